import numpy as np
import pytest
from helpers import STEEL, error, tangent_by_differences

import fe2

UNIAXIAL = ("strain", "stress", "stress")
CURVE = [[0, 0.2], [0.002, 0.25], [0.004, 0.26], [0.01, 0.4]]
HYPOTHESES = ["plane_stress", "plane_strain"]


def laws(hypothesis):
    return [
        fe2.J2(**STEEL, hypothesis=hypothesis),
        fe2.J2(E=70, nu=0.45, yield_stress=0.2, hypothesis=hypothesis),
        fe2.J2(E=70, nu=0.3, yield_curve=CURVE, hypothesis=hypothesis),
    ]


def test_uniaxial_stress_is_bilinear():
    result = fe2.solve_point(fe2.J2(**STEEL), fe2.linear_path([[0.02, 0, 0]], 10), control=UNIAXIAL)
    strain = result.strain[:, 0]
    expected = np.minimum(70 * strain, 0.243 + 70 * 0.2 / 70.2 * (strain - 0.243 / 70))
    assert np.allclose(result.stress, np.outer(expected, [1, 0, 0]), atol=1e-8)
    assert np.allclose(result.strain[:, 1], -0.2 * expected / 70 - (strain - expected / 70) / 2)


@pytest.mark.parametrize("steps", [1, 25])
def test_uniaxial_stress_follows_the_yield_curve_and_stays_level_after_it(steps):
    law = fe2.J2(E=70, nu=0.3, yield_curve=CURVE)
    result = fe2.solve_point(
        law, fe2.linear_path([[0.012, 0, 0], [0.03, 0, 0]], steps), control=UNIAXIAL
    )
    plastic, stress = np.transpose(CURVE)
    expected = np.interp(result.strain[:, 0], [0, *(plastic + stress / 70)], [0, *stress])
    assert np.allclose(result.stress[:, 0], expected, atol=1e-8)


def test_plane_strain_equals_the_three_dimensional_radial_return():
    law = fe2.J2(**STEEL, hypothesis="plane_strain")
    path = np.vstack([np.zeros(3), np.random.default_rng(0).normal(0, 0.004, (30, 3)).cumsum(0)])
    mu, bulk, plastic, radius, expected = 70 / 2.4, 70 / 1.8, np.zeros((3, 3)), 0.243, []
    for xx, yy, gamma in path:
        strain = np.array([[xx, gamma / 2, 0], [gamma / 2, yy, 0], [0, 0, 0]])
        deviator = 2 * mu * (strain - np.eye(3) * (xx + yy) / 3 - plastic)
        mises = np.sqrt(1.5 * (deviator**2).sum()) or 1e-30
        slip = max(0, mises - radius) / (3 * mu + 0.2)
        plastic, radius = plastic + 1.5 * slip * deviator / mises, radius + 0.2 * slip
        stress = deviator * (1 - 3 * mu * slip / mises) + bulk * (xx + yy) * np.eye(3)
        expected.append(stress[[0, 1, 0], [0, 1, 1]])
    assert error(fe2.solve_point(law, path).stress, expected) < 1e-12


@pytest.mark.parametrize("hypothesis", HYPOTHESES)
def test_tangent_matches_finite_differences(hypothesis):
    first, second = np.random.default_rng(1).normal(0, 0.005, (2, 50, 3))
    for law in laws(hypothesis):
        state = law.update(first, law.initial_state(50)).state
        response = law.update(second, state)
        assert (response.state["plastic_strain"] != state["plastic_strain"]).mean() > 0.5
        assert error(response.tangent, tangent_by_differences(law, second, state, 1e-8)) < 1e-6


@pytest.mark.parametrize("size", [1e-3, 1e-2, 1.0, 100.0])
def test_stress_ends_on_the_yield_surface_and_the_old_state_is_kept(size):
    law, strain = fe2.J2(**STEEL), np.random.default_rng(2).normal(0, size, (500, 3))
    virgin = law.initial_state(500)
    stress, _, state = law.update(strain, virgin)
    xx, yy, xy = stress.T
    slip = state["equivalent_plastic_strain"]
    ratio = np.sqrt(xx**2 - xx * yy + yy**2 + 3 * xy**2) / (0.243 + 0.2 * slip)
    assert ratio.max() < 1 + 1e-9 and np.allclose(ratio[slip > 0], 1, atol=1e-9, rtol=0)
    assert np.allclose(stress, (strain - state["plastic_strain"]) @ law.elastic_stiffness)
    assert not any(values.any() for values in virgin.values())


def test_a_zero_step_after_yielding_is_elastic():
    law, strain = fe2.J2(**STEEL), np.random.default_rng(3).normal(0, 0.02, (200, 3))
    state = law.update(strain, law.initial_state(200)).state
    assert np.allclose(law.update(strain, state).tangent, law.elastic_stiffness)


def test_stress_control_stops_at_the_limit_load_and_keeps_its_steps():
    law = fe2.J2(E=70, nu=0.3, yield_stress=0.25)
    with pytest.raises(fe2.ConvergenceError, match="step 3 of 3") as caught:
        fe2.solve_point(law, fe2.linear_path([[0.3, 0, 0]], 3), control=["stress"] * 3)
    assert caught.value.result.strain[:, 0] == pytest.approx(np.array([0, 0.1, 0.2]) / 70)


def test_misshapen_batches_are_refused():
    law = fe2.J2(**STEEL)
    with pytest.raises(fe2.InputError, match="shape"):
        law.update(np.zeros(3), law.initial_state(1))
    with pytest.raises(fe2.InputError, match="states for 1"):
        law.update(np.zeros((5, 3)), law.initial_state(1))
