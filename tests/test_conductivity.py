"""The effective conductivity, against closed forms."""

import json

import numpy as np
import pytest
from helpers import STEEL, box, error, grid

import fe2
from fe2._fem import conduction

pytestmark = pytest.mark.filterwarnings("error::fe2.AccuracyWarning")


def law(conductivity, hypothesis="plane_stress"):
    return fe2.Elastic(E=1, nu=0.3, conductivity=conductivity, hypothesis=hypothesis)


def properties(mesh, phases, **options):
    return fe2.find_properties(fe2.Cell(mesh, phases, **options), plastic=False)


def rayleigh(fraction, ratio):
    """Cylinders in a square array, with the terms of Perrins, McKenzie and McPhedran (1979)."""
    t = (1 + ratio) / (1 - ratio)
    series = 0.305827 * fraction**4 * t / (t**2 - 1.402958 * fraction**8)
    return 1 - 2 * fraction / (t + fraction - series - 0.013362 * fraction**8 / t)


@pytest.mark.parametrize("ratio", [0.0, 20.0, 1e6])
def test_a_square_array_follows_rayleigh(ratio):
    mesh = fe2.fibre_mesh(fraction=0.5, arrangement="square", size=0.06)
    report = properties(mesh, {"matrix": law(1), "fibre": law(ratio)})
    assert error(report["conductivity"], rayleigh(0.5, ratio) * np.eye(2)) < 1e-4
    assert report["linear"]["conductivity"][0][0] > report["periodic"]["conductivity"][0][0]


def test_voids_do_not_conduct():
    mesh = fe2.void_mesh(void_fraction=0.2, size=0.08)
    report = properties(mesh, {"matrix": law(3)}, boundary="periodic")
    assert error(report["conductivity"], 3 * rayleigh(0.2, 0) * np.eye(2)) < 1e-4


def test_the_fibres_axis_1_is_along_them():
    mesh = fe2.fibre_mesh(fraction=0.4, arrangement="square", size=0.12, dimension=3)
    phases = {"matrix": law(1, "3d"), "fibre": law([50, 5, 5], "3d")}
    expected = np.diag([rayleigh(0.4, 5), rayleigh(0.4, 5), 0.6 + 0.4 * 50])
    assert properties(mesh, phases)["conductivity"] == pytest.approx(expected, 1e-3, 1e-4)


@pytest.mark.parametrize(
    ("backend", "most_direct"), [("compiled", 1000), ("dolfinx", 1000), ("compiled", 0)]
)
def test_layers(backend, most_direct, monkeypatch):
    monkeypatch.setitem(conduction._MOST_DIRECT, 3, most_direct)
    mesh = box((4, 3, 3), (2, 1, 3), inclusion=lambda x, y, z: x < 0.5)
    phases = {"host": law([2, 3, 4], "3d"), "inclusion": law(10, "3d")}
    report = properties(mesh, phases, boundary="periodic", backend=backend)
    expected = np.diag([1 / (0.25 / 10 + 0.75 / 2), 2.5 + 0.75 * 3, 2.5 + 0.75 * 4])
    assert error(report["conductivity"], expected) < 1e-9
    linear = np.diag(report["linear"]["conductivity"])
    assert expected[0, 0] < linear[0] < 2.5 + 0.75 * 2
    assert linear[1:] == pytest.approx(expected.diagonal()[1:])


@pytest.mark.parametrize("backend", ["compiled", "dolfinx"])
def test_layers_at_opposite_angles(backend):
    """The flux along x and the gradient along y are uniform, so k_yy loses k_xy^2 / k_xx, and
    regains only the square of its mean, which is zero."""
    mesh = grid(4, 2, shape="mixed").second_order()
    centres = np.concatenate([mesh.points[block, 0].mean(axis=1) for block in mesh.elements])
    ply = fe2.turned(law([9, 1]), angle=np.where(centres < 0.5, 45, -45))
    report = properties(mesh, {"all": ply}, boundary="periodic", backend=backend)
    assert error(report["conductivity"], np.diag([5, 5 - 4**2 / 5])) < 1e-9


def test_it_turns_with_a_law_or_a_cell():
    expected = [[5, 4], [4, 5]]
    steel = fe2.J2(**STEEL, conductivity=[9, 1, 2], expansion=1e-5, hypothesis="plane_strain")
    ply = fe2.Orthotropic(E1=9, E2=1, nu12=0.3, G12=1, conductivity=[9, 1])
    cell = fe2.Cell(grid(2, 2), {"all": ply})
    nested = fe2.Cell(grid(1, 1), {"all": fe2.turned(cell, angle=15)})
    for material, angle in ((steel, 45), (ply, 45), (cell, 45), (nested, 30)):
        report = fe2.find_properties(fe2.turned(material, angle=angle), plastic=False)
        assert error(report["conductivity"], expected) < 1e-9


def test_a_law_is_the_same_law_with_it():
    def described(**keys):
        phases = {"matrix": fe2.Hill(**STEEL, ratios=[1.0] * 6, **keys)}
        phases["fibre"] = fe2.Elastic(E=400, nu=0.2, **keys)
        mesh = fe2.fibre_mesh(fraction=0.3, arrangement="square", size=0.3)
        return fe2.Cell(mesh, phases).describe()

    assert described(conductivity=[5, 1, 1]) == described(conductivity=2.0) == described()


def test_a_case(cli, refused, tmp_path):
    (tmp_path / "law.py").write_text(
        "import fe2\ndef soft(hypothesis):\n    return fe2.Elastic(E=1, nu=0.3)\n"
    )
    np.save(tmp_path / "layers.npy", [[0, 0], [1, 1]])
    text = (
        '[material]\ntype = "cell"\nmesh = "layers.npy"\nboundary = "periodic"\n'
        'phases.0 = { type = "elastic", E = 2.0, nu = 0.3, conductivity = 6 }\n'
        'phases.1 = { type = "law.py:soft", conductivity = 2.0 }\n'
    )
    (tmp_path / "case.toml").write_text(text)
    done = cli("properties", "case.toml", "-o", "out")
    assert "conductivity xy" in done.out, done
    report = json.loads((tmp_path / "out/properties.json").read_text())
    assert sorted(np.diag(report["conductivity"])) == pytest.approx([3, 4])
    (tmp_path / "case.toml").write_text(text.replace("= 6", "= -6"))
    refused(["properties", "case.toml"], "phases.0", "negative")


def test_a_phase_without_one_is_named():
    mesh = grid(2, 1, inclusion=lambda x, y: x < 0.5)
    with pytest.warns(fe2.AccuracyWarning, match="host has no `conductivity`"):
        assert "conductivity" not in properties(mesh, {"host": law(None), "inclusion": law(1)})
