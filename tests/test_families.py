"""The coupled network: `fe2 fit` over parameters' ranges, and on laws that are not J2."""

import itertools

import numpy as np
import pytest
from helpers import (
    SHEARED,
    answer_on,
    error,
    grid,
    reaction_error,
    stresses,
    tangent_by_differences,
)
from umat_host import Point, compiled

import fe2
import surrogate
from surrogate._data.generation import Recipe
from surrogate._data.ranges import Ranges
from surrogate._learning import coupled
from surrogate._networks.coupled import Design
from surrogate._serving.coupled import CoupledStepper

CASE = """
path = { points = [[0.012, 0, 0.004], [-0.008, 0.003, 0]], steps = 12 }
[parameters]
strength = { range = [0.15, 0.35] }
modulus = { range = [50.0, 90.0] }
[material]
type = "j2"
E = "$modulus"
nu = 0.3
yield_stress = "$strength"
hardening = 3.0
"""
REVERSAL = fe2.linear_path([[0.012, 0, 0.004], [-0.008, 0.003, 0]], 12)
SMALL = {"count": 20, "epochs": 6, "max_strain": 0.02}
STEELS = fe2.Family(
    lambda strength: fe2.J2(E=70.0, nu=0.3, yield_stress=strength, hardening=3.0),
    {"strength": (0.15, 0.35)},
)


def steel(strength=0.2, modulus=80.0, nu=0.3):
    return fe2.J2(E=modulus, nu=nu, yield_stress=strength, hardening=3.0)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("family")
    (folder / "case.toml").write_text(CASE)
    surrogate.fit(folder / "case.toml", folder / "model.safetensors", count=200, epochs=100)
    return folder


@pytest.fixture(scope="module")
def model(folder):
    return surrogate.load_model(folder / "model.safetensors")


def path_error(network, true, path, **options):
    return error(
        *(fe2.solve_point(m, path, check=False, **options).stress for m in (network, true))
    )


def test_unseen_members_are_learned(model, folder):
    assert model.about["held_out"]["mean"] < 0.02
    assert sorted(file.name for file in folder.glob("model*")) == ["model.safetensors"]
    for member in (steel(0.17, 85.0), steel(0.33, 55.0)):
        assert path_error(model.material(member), member, REVERSAL) < 0.02


@pytest.mark.parametrize(
    ("material", "words"),
    [(steel(strength=0.4), "strength"), (steel(modulus=40.0), "modulus"), (steel(nu=0.2), "nu")],
)
def test_a_material_outside_the_family_is_refused(model, material, words):
    with pytest.raises(fe2.InputError, match=words):
        model.material(material)


def test_the_command_line_sets_a_member(cli, folder):
    chosen = [folder / "case.toml", "--set", "strength=0.3", "--set", "modulus=60"]
    assert cli("point", *chosen, "-o", "true").code == 0
    assert cli("point", *chosen, "-o", "net", "--surrogate", folder / "model.safetensors").code == 0
    assert 0 < error(stresses("net/response.csv"), stresses("true/response.csv")) < 0.02


def test_a_graded_part_takes_the_network_and_checks_it(model):
    mesh, factors = grid(3, 2), fe2.linear_path([0.5, -0.2], 4)
    family = fe2.Family(steel, {"strength": (0.15, 0.35), "modulus": (50, 90)})
    values = {"strength": np.linspace(0.16, 0.34, 6), "modulus": np.linspace(88, 52, 6)}
    network, true = (
        fe2.solve_structure(mesh, fe2.Graded(each, values), SHEARED, factors)
        for each in (model.family(family), family)
    )
    assert 0 < reaction_error(network.reactions["top"], true.reactions["top"]) < 0.015
    assert 0 < network.summary["surrogate_error"] < 0.03


@pytest.mark.parametrize(
    "law",
    [
        fe2.Paraboloid(
            E=70.0, nu=0.3, yield_stress=0.2, hardening=3.0, compression_ratio=1.5, plastic_nu=0.3
        ),
        fe2.J2(E=70.0, nu=0.3, yield_stress=0.2, backstress=[[30.0, 200.0]]),
    ],
)
def test_laws_that_are_not_j2_are_learned(law, tmp_path):
    network = surrogate.fit(law, tmp_path / "m", count=120, epochs=150, max_strain=0.02).material(
        law
    )
    for peaks in ([1], [-1], [1, -1, 1, -1]):
        path = fe2.linear_path(np.outer(peaks, [0.01, 0, 0]), 12)
        assert path_error(network, law, path, control=["strain", "stress", "stress"]) < 0.02
    state = network.update(np.array([[0.006, -0.001, 0.003]]), network.initial_state(1)).state
    strain = np.array([[0.008, 0.001, 0.002]])
    tangent = network.update(strain, state).tangent
    assert error(tangent, tangent_by_differences(network, strain, state)) < 1e-4


@pytest.mark.parametrize("is_like_j2", [True, False])
def test_the_adjoint_matches_differences(tmp_path, is_like_j2):
    data = surrogate.generate_dataset(steel(), tmp_path / "d.h5", count=3, max_strain=0.02)
    design = Design(3, 4, 5, is_like_j2, is_like_j2)
    trainer = coupled.CoupledTrainer(data, Ranges([], []), design, epochs=1, seed=0)
    paths, rng = np.arange(3), np.random.default_rng(0)
    for name, gradient in trainer._gradients(paths)[1].items():
        start = trainer.weights[name]
        change = 1e-4 * (np.sign(gradient) + 0.5 * rng.normal(size=start.shape))
        losses = []
        for sign in (1, -1):
            trainer.weights[name] = start + sign * change
            losses.append(trainer._gradients(paths)[0].mean())
        trainer.weights[name] = start
        assert (losses[0] - losses[1]) / 2 == pytest.approx(np.vdot(gradient, change), rel=0.05)


def test_the_umat_takes_its_member_from_the_deck(cli, folder, model, tmp_path):
    done = cli(
        "export", folder / "case.toml", "--surrogate", folder / "model.safetensors", "-o", "u.f"
    )
    header = (tmp_path / "u.f").read_text()
    assert done.code == 0 and "Constant 2 is modulus, from 50 to 90" in header
    library = compiled(tmp_path / "u.f")
    for constants in ([0.16, 88.0], [0.3, 60.0]):
        point = Point(library, "plane_stress", 200)
        point.constants = constants
        expected = fe2.solve_point(model.material(steel(*constants)), REVERSAL, check=False)
        assert error([point.step(row)[0] for row in expected.strain], expected.stress) < 1e-7


def test_an_export_builds_in_no_value_that_was_not_chosen(refused, folder, tmp_path):
    turned = CASE.replace("[material]", 'turn = { range = [0, 90] }\n[material]\nangle = "$turn"')
    (tmp_path / "turned.toml").write_text(turned)
    model = folder / "model.safetensors"
    refused(["export", "turned.toml", "--surrogate", model, "-o", "u.f"], "--set turn=")


def test_a_stopped_fit_goes_on_to_the_same_model(tmp_path, monkeypatch):
    whole = surrogate.fit(STEELS, tmp_path / "whole", **SMALL)
    train_epoch, epochs = coupled.CoupledTrainer._train_epoch, itertools.count(1)

    def stopping(trainer, share):
        if next(epochs) == 4:
            raise RuntimeError("stopped")
        train_epoch(trainer, share)

    monkeypatch.setattr(coupled, "_SECONDS_BETWEEN_REPORTS", -1)
    monkeypatch.setattr(coupled.CoupledTrainer, "_train_epoch", stopping)
    with pytest.raises(RuntimeError, match="stopped"):
        surrogate.fit(STEELS, tmp_path / "m", **SMALL)
    monkeypatch.delattr(Recipe, "solve")
    resumed = surrogate.fit(STEELS, tmp_path / "m", **SMALL)
    assert next(epochs) == 8 and error(resumed.weights["maps"], whole.weights["maps"]) < 1e-12


def test_a_time_budget_cuts_the_epochs(tmp_path):
    model = surrogate.fit(STEELS, tmp_path / "m", **SMALL | {"epochs": 10**6}, minutes=0.03)
    assert model.about["result"]["epochs"] < 10**6


def test_ranks_share_the_paths(folder, tmp_path):
    code = """
import surrogate
answer = surrogate.fit({!r}, {!r}, count=20, epochs=3).about["held_out"]["mean"]
"""
    one, two = (
        answer_on(ranks, code.format(str(folder / "case.toml"), str(tmp_path / f"m{ranks}")))
        for ranks in (1, 2)
    )
    assert one == pytest.approx(two, rel=1e-6)


@pytest.mark.parametrize("share", [0.3, 0.0])
def test_evaluation_cuts_a_step_that_fails_or_says_so(model, share, tmp_path, monkeypatch):
    data = surrogate.generate_dataset(steel(), tmp_path / "d.h5", count=2, max_strain=0.01)
    longest = share * np.linalg.norm(np.diff(data.strain, axis=1), axis=2).max()
    respond, last = CoupledStepper.respond, {}

    def fragile(stepper, strain, state, member):
        step = respond(stepper, strain, state, member)
        step.stress[np.linalg.norm(strain - last.get(stepper, 0), axis=1) > longest] = np.nan
        last[stepper] = strain
        return step

    monkeypatch.setattr(CoupledStepper, "respond", fragile)
    if longest:
        assert surrogate.evaluate(model, data)["worst"] < 0.05
        assert len(last) > 1
    else:
        with pytest.warns(fe2.AccuracyWarning, match="fails on 2 of 2 paths"):
            assert surrogate.evaluate(model, data)["worst"] > 0.9
