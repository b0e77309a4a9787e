"""The best values: a search in a few rough steps, and then a refinement to the true response."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import maximum_filter1d, median_filter
from scipy.stats import qmc

from fe2._calibration.least_squares import Objective, gauss_newton_step
from fe2._calibration.loading import Loading, subdivided
from fe2._calibration.measurement import scatter
from fe2._calibration.noise import Noise, estimate_noise
from fe2._calibration.simulation import Simulator
from fe2._calibration.specimen import Stresses
from fe2._runtime.arrays import Floats
from fe2._runtime.errors import ConvergenceError

# Of Newton's method. Tighter ones cost iterations, and allow smaller difference steps.
_SEARCH_TOLERANCE = 1e-6
_TOLERANCE = 3e-8
# How far the stress may bend within a step, as a share of its peak. Less takes more steps.
_SEARCH_BEND = 0.02
_BEND = 0.004
# The true response has each step cut into parts, until they cause less error than this.
_STEP_ERROR = 2e-4
_FEWEST_PARTS = 4
_MOST_PARTS = 32
_MOST_STEPS = 3000
_MOST_ROUNDS = 6
_SETTLED = 0.5  # standard deviations; a step that small is as good as linear
_SAME_MINIMUM = 0.03  # of a range


@dataclass(frozen=True, eq=False)
class Fit:
    """`stress` is the true response at the rows, and `step_error` what its steps may be off by.

    `slopes` are its derivatives by the strain, test by test.
    """

    x: Floats
    objective: Objective
    stress: Floats
    sensitivities: Floats
    step_error: Floats
    slopes: list[Floats]
    noises: list[Noise]
    settled: bool

    @property
    def fits(self) -> bool:
        return all(noise.fits for noise in self.noises)

    @property
    def cost(self) -> float:
        return self.cost_of(self.stress)

    def cost_of(self, stress: Floats) -> float:
        return float(np.sum((self.objective.weights * (stress - self.objective.measured)) ** 2))


def by_test(simulator: Simulator, rows: Floats) -> list[Floats]:
    return np.split(rows, np.cumsum([len(test.stress) for test in simulator.tests])[:-1])


def find_fits(simulator: Simulator, is_cheap: bool, tell: Callable[[str], None]) -> list[Fit]:
    """The best fit, and then those of other minima that came close to it.

    A material that `is_cheap` is searched from several starts, and any other from one. More
    follow if no minimum fits.
    """
    objective = _rough_objective(simulator)
    starts = _starts(objective, is_cheap)
    objective = replace(objective, remeshing=simulator.remeshing(starts[0]))
    minima: list[Floats] = []
    fits: list[Fit] = []
    for batch in [starts[:4], starts[4:12]] if is_cheap else [starts[:1], starts[1:4]]:
        known = len(minima)
        for start in batch:
            x = objective.minimum(start, gain=0.01)
            if all(np.abs(x - other).max() > _SAME_MINIMUM for other in minima):
                minima.append(x)
                tell(f"search: {_caption(simulator, x, np.sqrt(objective.costs([x])[0]))}")
        costs = objective.costs(minima)
        # Rough steps can only tell minima apart that are far from equal.
        close = [i for i in np.argsort(costs) if i >= known and costs[i] < 3 * costs.min() + 1e-5]
        fits += [fit for i in close[:3] if (fit := _refined(objective, minima[i], tell))]
        if any(fit.fits for fit in fits):
            break
    if not fits:
        raise ConvergenceError(
            f"the best values cannot be solved in fine steps: {simulator.failure}"
        )
    # Each fit has weights of its own, so they are ranked by the likelihood of their errors.
    return sorted(fits, key=_log_error)


def _log_error(fit: Fit) -> float:
    return sum(len(noise.weights) * np.log(noise.error + 1e-9) for noise in fit.noises)


def _caption(simulator: Simulator, x: Floats, error: float) -> str:
    values = ", ".join(f"{name} = {value:.5g}" for name, value in simulator.values(x).items())
    return f"{values}; {error:.2%} off"


def _rough_objective(simulator: Simulator) -> Objective:
    """In steps that follow the measured curves. All tests count alike, until noise is known."""
    steps = []
    weights = []
    for test, loading in zip(simulator.tests, simulator.loadings, strict=True):
        positions, rows = np.unique(np.maximum(loading.rows, 0), return_index=True)
        window = 2 * (len(rows) // (60 * len(loading.corners))) + 1
        stress = median_filter(test.stress[rows], window, mode="nearest")
        if positions[0] > 0:
            positions = np.append(0, positions)
            stress = np.append(0, stress)
        bend = max(_SEARCH_BEND * test.peak, 5 * scatter(test.stress[rows]) / np.sqrt(window))
        steps.append(
            loading.steps_for(positions, stress, min(bend, 0.15 * test.peak), is_smooth=False)
        )
        count = len(test.stress)
        weights.append(np.full(count, 1 / (test.peak * np.sqrt(count * len(simulator.tests)))))
    remeshing = np.zeros(simulator.size, bool)
    return Objective(simulator, steps, _SEARCH_TOLERANCE, np.concatenate(weights), remeshing)


def _starts(objective: Objective, is_cheap: bool) -> list[Floats]:
    """Points all over the ranges that can be solved, with the closest to the data first."""
    simulator = objective.simulator
    count = len(simulator.names)
    wanted = 8 * count if is_cheap else 2 * count
    # Sobol's sequence starts in a corner, which is passed over, and goes on with the middle.
    points = np.full((255, simulator.size), 0.5)
    points[:, :count] = qmc.Sobol(count, scramble=False).random(256)[1:]
    for tried in (wanted, 4 * wanted):
        costs = objective.costs(list(points[:tried]))
        if np.isfinite(costs).any():
            return [points[i] for i in np.argsort(costs) if np.isfinite(costs[i])]
    raise type(simulator.failure or ConvergenceError())(
        f"no values within the ranges could be solved. The first failure: {simulator.failure}"
    )


def _refined(rough: Objective, x: Floats, tell: Callable[[str], None]) -> Fit | None:
    """Rounds of a true solve, which corrects the steps and the weights, and of least squares."""
    simulator = rough.simulator
    objective = replace(rough, tolerance=_TOLERANCE)
    parts = np.full(len(simulator.tests), _FEWEST_PARTS)
    sensitivities = rough.sensitivities(x)
    fit = None
    for index in range(_MOST_ROUNDS):
        fine = [subdivided(steps, n) for steps, n in zip(objective.steps, parts, strict=True)]
        (curves,) = simulator.stresses([x], fine, _TOLERANCE)
        if curves is None:
            break
        stress = np.concatenate(list(map(_best_at_rows, simulator.loadings, fine, curves)))
        slopes = list(map(_slopes, simulator.loadings, fine, curves))
        noises = _noises(objective, sensitivities, stress, slopes)
        steps = objective.steps
        if index < 3:  # thereafter they stay, so that the rounds can settle
            steps = [
                loading.steps_for(at, curve.at_steps, _BEND * test.peak)
                for test, loading, at, curve in zip(
                    simulator.tests, simulator.loadings, fine, curves, strict=True
                )
            ]
        step_error = _step_error(objective, x, curves, parts)
        wanted_parts = _parts(simulator, steps, parts, step_error)
        weights = np.concatenate([noise.weights for noise in noises])
        objective = replace(objective, steps=steps, weights=weights, correction=0.0)
        objective = replace(objective, correction=stress - objective.stresses([x])[0])
        if not np.isfinite(objective.correction).all():
            break
        tell(f"fit: {_caption(simulator, x, max(noise.error for noise in noises))}")
        if index:
            sensitivities = objective.sensitivities(x)
        jacobian = weights[:, None] * sensitivities
        move = gauss_newton_step(jacobian, objective.residual(x), x)
        fit = Fit(x, objective, stress, sensitivities, step_error, slopes, noises, settled=False)
        is_accurate = index and (wanted_parts <= 2 * parts).all()
        if is_accurate and np.linalg.norm(jacobian @ move) < _SETTLED:
            return replace(_moved(fit, move), settled=True)
        parts = np.maximum(parts, wanted_parts)
        better = objective.minimum(x, gain=0.2 / max(fit.cost, 1))
        # Jumps of a mesh, or kinks of a law, leave a slope along which nothing is to be gained.
        if is_accurate and fit.cost - objective.costs([better])[0] < _SETTLED**2:
            return replace(fit, settled=True)
        x = better
    return fit


def _moved(fit: Fit, move: Floats) -> Fit:
    """After a last small step, which also puts a value exactly on its bound."""
    x = np.clip(fit.x + move, 0, 1)
    x = np.where(np.minimum(x, 1 - x) < 1e-9, np.round(x), x)
    (stress,) = fit.objective.stresses([x])
    return replace(fit, x=x, stress=stress) if fit.cost_of(stress) <= fit.cost + 0.01 else fit


def _best_at_rows(loading: Loading, steps: Floats, curve: Stresses) -> Floats:
    return (
        loading.smoothly_at_rows(steps, curve.at_steps) if curve.is_interpolated else curve.at_rows
    )


def _slopes(loading: Loading, steps: Floats, curve: Stresses) -> Floats:
    """Of the stress over the strain, by row. Where the clock places the rows, it plays no part."""
    if loading.is_timed:
        return np.zeros(len(loading.rows))
    slopes = np.abs(np.diff(curve.at_steps) / np.diff(steps))
    return slopes[np.searchsorted(steps[1:-1], loading.rows)]


def _noises(
    objective: Objective, sensitivities: Floats, stress: Floats, slopes: Sequence[Floats]
) -> list[Noise]:
    simulator = objective.simulator
    directions, sizes, _ = np.linalg.svd(objective.weights[:, None] * sensitivities, False)
    leverages = by_test(simulator, np.sum(directions[:, sizes > 1e-6 * sizes[0]] ** 2, axis=1))
    noises = []
    for index, model in enumerate(by_test(simulator, stress)):
        loading = simulator.loadings[index]
        # Jitter may carry a row over a bend or a reversal, to where the curve is steep.
        reach = int(3 * loading.jitter * len(model) / loading.corners[-1])
        slope = maximum_filter1d(slopes[index], 2 * reach + 1)
        residual = simulator.tests[index].stress - model
        noises.append(estimate_noise(residual, model, slope, leverages[index]))
    return noises


def _step_error(
    objective: Objective, x: Floats, fine: Sequence[Stresses], parts: np.ndarray
) -> Floats:
    """Of the `fine` curves at the rows, by Richardson's estimate for a scheme of first order."""
    simulator = objective.simulator
    (coarse,) = simulator.stresses([x], objective.steps, objective.tolerance)
    if coarse is None:
        return np.zeros(len(objective.weights))
    return np.concatenate(
        [
            np.interp(loading.rows, at, (rough.at_steps - curve.at_steps[::count]) / (count - 1))
            for loading, at, rough, curve, count in zip(
                simulator.loadings, objective.steps, coarse, fine, parts, strict=True
            )
        ]
    )


def _parts(
    simulator: Simulator, steps: Sequence[Floats], parts: np.ndarray, step_error: Floats
) -> np.ndarray:
    """Into how many parts each test's steps should be cut."""
    errors = [
        np.sqrt(np.mean(error**2)) / test.peak
        for test, error in zip(simulator.tests, by_test(simulator, step_error), strict=True)
    ]
    most = np.clip([_MOST_STEPS // len(at) for at in steps], _FEWEST_PARTS, _MOST_PARTS)
    return np.clip(np.ceil(parts * np.array(errors) / _STEP_ERROR), _FEWEST_PARTS, most).astype(int)
