"""Exported UMATs against fe2's own materials."""

import re
import shutil
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from helpers import CASES, ROOT, STEEL, box, coarse_cell, edited_case, error, grid, run_python
from umat_host import Point, compiled

import fe2
import surrogate

pytestmark = [
    pytest.mark.skipif(not shutil.which("gfortran"), reason="there is no gfortran"),
    pytest.mark.filterwarnings("ignore::fe2.AccuracyWarning"),
]
CYCLIC = {"E": 100, "nu": 0.3, "voce": [0.05, 30], "backstress": [[20, 200], [3, 0]]}
CYCLIC["yield_curve"] = [[0, 0.15], [0.002, 0.2], [0.05, 0.3]]


def random_path(size, seed, reach):
    return fe2.linear_path(np.random.default_rng(seed).uniform(-reach, reach, (4, size)), 6)[1:]


def trained(network, hypothesis, folder):
    law = fe2.J2(**STEEL, hypothesis=hypothesis)
    data = surrogate.generate_dataset(law, folder / "d.h5", count=8, paths="structural")
    return surrogate.train(data, network=network, units=5, epochs=20).material(law)


def reduced(hypothesis, folder, second=CYCLIC):
    def inclusion(x, y, *_):
        return x + y / 2 < 0.6

    solid = hypothesis == "3d"
    mesh = box((3, 2, 2), inclusion=inclusion) if solid else grid(4, 4, inclusion=inclusion)
    law = (fe2.J2 if "voce" in second else fe2.Elastic)(**second, hypothesis=hypothesis)
    cell = fe2.Cell(mesh, {"host": fe2.J2(**STEEL, hypothesis=hypothesis), "inclusion": law})
    path = random_path(6 if solid else 3, 9, 0.01)[::3]
    case = fe2.PointCase(material=cell, path=path, control=["strain"], tolerance=1e-6)
    case.reduce(folder / "model", accuracy=0.03)
    return fe2.load_reduced(folder / "model", cell)


MODELS = {
    "shipped lstm": lambda _: surrogate.load_model("layered-lstm").material(coarse_cell()),
    "solid lstm": lambda folder: trained("lstm", "3d", folder),
    "return map": lambda folder: trained("return-map", "plane_strain", folder),
    "turned reduced": lambda folder: fe2.turned(reduced("plane_stress", folder), angle=25),
    "plain reduced": lambda folder: reduced("plane_strain", folder, {"E": 300, "nu": 0.2}),
    "solid reduced": lambda folder: reduced("3d", folder),
}


@pytest.mark.parametrize("name", MODELS)
def test_a_umat_follows_fe2_along_random_paths_on_several_threads(name, tmp_path):
    material = MODELS[name](tmp_path)
    states = fe2.export_umat(material, tmp_path / "umat.f")
    library, size = compiled(tmp_path / "umat.f"), len(material.elastic_stiffness)
    paths = [random_path(size, seed, 0.01 if "reduced" in name else 0.04) for seed in range(4)]

    def follow(path):
        point = Point(library, material.hypothesis, states)
        return [point.step(strain) for strain in path]

    for path, answers in zip(paths, ThreadPoolExecutor(4).map(follow, paths), strict=True):
        state = material.initial_state(1)
        for strain, (stress, tangent, cut) in zip(path, answers, strict=True):
            expected, slope, state = material.update(strain[None], state)
            assert cut == 1 and error(stress, expected[0]) < 1e-8
            assert error(tangent, slope[0]) < 1e-8
        assert error(tangent, material.elastic_stiffness) > 1e-3
    header = (tmp_path / "umat.f").read_text()[:2000]
    assert ("UNSYMM" in header) != material.symmetric and f"*DEPVAR\nC     {states}\n" in header


@pytest.fixture(scope="module")
def strained(tmp_path_factory):
    folder = tmp_path_factory.mktemp("umat")
    material = reduced("plane_strain", folder, {"E": 300, "nu": 0.2})
    states = fe2.export_umat(material, folder / "umat.f")
    return compiled(folder / "umat.f"), "plane_strain", states


def test_leaving_the_range_is_flagged_for_good(strained):
    point, flags = Point(*strained), []
    for reach in (0.001, 0.05, 0.001):
        point.step([0, 0, reach])
        flags.append(point.state[0])
    assert flags == [0, 1, 1]


@pytest.mark.parametrize("strain", [np.nan, 1e6])
def test_a_hopeless_step_is_handed_back(strained, strain):
    point = Point(*strained)
    stress, state = point.step([0.01, 0, 0])[0], point.state.copy()
    after, tangent, cut = point.step([strain, 0, 0])
    assert cut < 1 and (after == stress).all() and (point.state == state).all()
    assert np.linalg.eigvalsh(tangent)[0] > 0


@pytest.mark.parametrize(
    ("hypothesis", "lacking", "hoop", "words"),
    [
        ("plane_stress", 0, 0, "is for plane strain elements"),
        ("plane_strain", 1, 0, "*DEPVAR must be at least"),
        ("plane_strain", 0, 0.01, "out of its plane"),
    ],
)
def test_misuse_stops_with_a_message(strained, hypothesis, lacking, hoop, words):
    point = f"Point({str(strained[0])!r}, {hypothesis!r}, {strained[2] - lacking})"
    done = run_python("-c", f"from umat_host import *; {point}.step(0, {hoop})", cwd=ROOT / "tests")
    assert done.returncode == 1 and words in done.stdout


def test_the_command_keeps_a_users_text_in_comments(cli, refused, tmp_path):
    case = edited_case(tmp_path, "plate_fe2").rename("a\n      STOP é\\ " + "x" * 90 + "\\")
    command = ["export", case, "--surrogate", "layered-lstm", "-o", "umat.f"]
    assert "129 state variables" in cli(*command).out
    text = (tmp_path / "umat.f").read_text("ascii")
    assert "\\" not in text and max(map(len, text.splitlines())) <= 72
    assert {line[0] for line in re.findall(r".*(?:STOP _|xxx).*", text)} == {"C"}
    refused(command, "--overwrite")
    assert cli(*command, "--overwrite").code == 0
    (tmp_path / "umat.f").write_text("C     My own.")
    refused([*command, "--overwrite"], "cannot tell that it wrote")


def test_what_cannot_be_exported_is_named(refused):
    refused(["export", CASES / "j2.toml", "-o", "u.f"], "--surrogate")
    refused(["export", CASES / "j2.toml", "--surrogate", "paper-j2", "-o", "u.f"], "cannot be")
