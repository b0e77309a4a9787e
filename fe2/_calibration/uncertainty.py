"""How well the data determine each value.

The covariance is the inverse of J'J, with J the weighted sensitivities. The errors of the steps,
of remeshing and of reversals are added. Each deviation is checked against the cost's actual rise.
"""

from collections.abc import Iterator, Sequence
from itertools import chain
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components

from fe2._calibration.fitting import Fit
from fe2._calibration.least_squares import MESH_STEP
from fe2._runtime.arrays import Floats

# A deviation above this share of the range says little more than the range, whose own is 0.29.
_UNDETERMINED = 0.25
# Effects that cancel to this share are taken to cancel exactly: differences are no more accurate.
_CANCELLING = 2e-4
_CANCELLING_WITH_MESH = 5e-3
_NEARLY_CANCELLING = 1e-2  # from here on, central differences are worth their solves
_TOGETHER = 0.9  # the correlation of undetermined values that make up for each other
_CHECKED_AT = 4.0  # standard deviations
_AS_GOOD = 9.0  # the rise in cost within which other values cannot be ruled out


class Uncertainty(NamedTuple):
    """Of the scaled unknowns. `together` lists the groups of which only a combination is known.

    `rivals` are other minima that fit as well.
    """

    deviation: Floats
    correlation: Floats
    determined: np.ndarray
    together: list[list[int]]
    rivals: list[Floats]


def uncertainty_of(fit: Fit, others: Sequence[Fit]) -> Uncertainty:
    objective = fit.objective
    jacobian = objective.weights[:, None] * fit.sensitivities
    if np.linalg.svd(_unit_columns(jacobian), compute_uv=False)[-1] < _NEARLY_CANCELLING:
        jacobian = objective.weights[:, None] * objective.sensitivities(fit.x, central=True)
    covariance, inverse = _covariance(jacobian, objective.remeshing)
    for error in chain([fit.step_error], _mesh_errors(fit), _reversal_errors(fit)):
        bias = inverse @ (objective.weights * error)
        covariance += np.outer(bias, bias)
    linear = np.sqrt(np.diag(covariance))
    correlation = covariance / np.outer(linear, linear)
    deviation = linear * _widening(fit, covariance)
    determined = deviation < _UNDETERMINED
    # A value that would be known if the others were has an effect, which they can undo.
    entangled = ~determined & (np.linalg.norm(jacobian, axis=0) > 1 / _UNDETERMINED)
    entangled &= linear >= _UNDETERMINED
    links = np.abs(correlation) > _TOGETHER
    links &= entangled[:, None] | entangled
    count, group_of = connected_components(links, directed=False)
    groups = [np.flatnonzero(group_of == group).tolist() for group in range(count)]
    together = [group for group in groups if len(group) > 1]
    for group in together:  # a narrow range is all that holds the other members
        determined[group] = False
    rivals: list[Floats] = []
    apart = np.maximum(5 * deviation, 0.02)
    for other in others:
        is_new = all((np.abs(other.x - x) > apart)[determined].any() for x in [fit.x, *rivals])
        if is_new and fit.cost_of(other.stress) < fit.cost + _AS_GOOD:
            rivals.append(other.x)
    return Uncertainty(deviation, correlation, determined, together, rivals)


def _unit_columns(jacobian: Floats) -> Floats:
    return jacobian / (np.linalg.norm(jacobian, axis=0) + 1e-300)


def _covariance(jacobian: Floats, remeshing: np.ndarray) -> tuple[Floats, Floats]:
    """Also the matrix that turns weighted errors in stress into errors of the unknowns."""
    by_row, sizes, by_unknown = np.linalg.svd(_unit_columns(jacobian), full_matrices=False)
    has_mesh = np.linalg.norm(by_unknown[:, remeshing], axis=1) > 0.1
    sizes[sizes < np.where(has_mesh, _CANCELLING_WITH_MESH, _CANCELLING)] = 0
    cleaned = (by_row * sizes) @ by_unknown * np.linalg.norm(jacobian, axis=0)
    # With no data, each deviation is ten ranges. That keeps it finite, and narrows no other.
    prior = np.eye(len(remeshing)) / 10
    inverse = np.linalg.pinv(np.vstack([cleaned, prior]), rcond=1e-15)
    return inverse @ inverse.T, inverse[:, : len(jacobian)]


def _mesh_errors(fit: Fit) -> list[Floats]:
    """Samples of the jumps in stress that remeshing causes, whose squares sum to their variance."""
    remeshing = fit.objective.remeshing
    if not remeshing.any():
        return []
    shares = np.array([-0.3, -0.15, 0.15, 0.3])
    trials = np.clip(fit.x + np.outer(shares, MESH_STEP * remeshing), 0, 1)
    jumps = fit.objective.stresses(list(trials)) - fit.stress
    jumps -= (trials - fit.x) @ fit.sensitivities.T
    jumps = jumps[np.isfinite(jumps).all(axis=1)]
    return list(jumps / np.sqrt(max(len(jumps), 1)))


def _reversal_errors(fit: Fit) -> Iterator[Floats]:
    """A reversal at a slightly wrong strain moves all of the leg after it."""
    first = 0
    for loading, slopes in zip(fit.objective.simulator.loadings, fit.slopes, strict=True):
        leg_of_row = np.searchsorted(loading.corners[1:-1], loading.rows)
        for leg, deviation in enumerate(loading.reversal_errors, 1):
            if deviation:
                error = np.zeros(len(fit.stress))
                error[first : first + len(slopes)] = deviation * slopes * (leg_of_row == leg)
                yield error
        first += len(slopes)


def _widening(fit: Fit, covariance: Floats) -> Floats:
    """The factor on each deviation, where the cost rises more slowly than its slope foretold.

    A yield stress just at the end of an elastic curve seems exact, but any higher one fits too.
    """
    deviation = np.sqrt(np.diag(covariance))
    widening = np.ones(len(deviation))
    jacobian = fit.objective.weights[:, None] * fit.sensitivities
    # Unknowns that are free anyway stay put, as a long straight move would leave their valley.
    is_held = deviation < _UNDETERMINED
    for index in np.flatnonzero(is_held).tolist():
        along = _CHECKED_AT * covariance[index] / deviation[index] * is_held
        for move in (along, -along):
            expected = np.sum((jacobian @ move) ** 2)
            widening[index] = max(widening[index], _reach(fit, move, index, expected))
        if widening[index] > 1:  # far off, the others' share of the move may be what was ruled out
            widening[index] = max(widening[index], _free_distance(fit, index) / deviation[index])
    return widening


def _free_distance(fit: Fit, index: int) -> float:
    """To the farther bound of one unknown that fits as well, with the others held; or else 0."""
    trials = np.tile(fit.x, (2, 1))
    trials[:, index] = bounds = np.array([0.0, 1.0])
    fits = np.array(fit.objective.costs(list(trials))) < fit.cost + _AS_GOOD
    return float(np.abs(bounds - fit.x[index])[fits].max(initial=0))


def _reach(fit: Fit, move: Floats, index: int, expected: float) -> float:
    """By how much `move` falls short of ruling the values out; 1 if it is about as `expected`."""
    room = ((move[index] > 0) - fit.x[index]) / move[index]
    enough = _AS_GOOD * min(expected / _CHECKED_AT**2, 1)
    multiple = 1.0
    while multiple < room:
        rise = fit.objective.costs([np.clip(fit.x + multiple * move, 0, 1)])[0] - fit.cost
        if rise >= enough:
            return multiple
        multiple *= 1.5 if multiple == 1 else 3
    # The data allow all of the range on this side.
    return 1.0 if multiple == 1 else _CHECKED_AT * room
