"""Newton's method with a line search, and step cutting. Both scales use it."""

import math
from collections.abc import Callable
from typing import NamedTuple, Protocol

from fe2._runtime.arrays import Floats
from fe2._runtime.errors import ConvergenceError, InputError, require_positive

DEFAULT_TOLERANCE = 1e-8
_MOST_FACTORIZATIONS = 30
_MOST_ITERATIONS = 120
_MOST_SEARCHES = 6
_SMALLEST_STEP = 2.0**-10


class Residual(NamedTuple):
    """Out-of-balance forces, and the force that they are measured against."""

    vector: Floats
    scale: float
    settled: bool = True


class Problem(Protocol):
    def evaluate(self, x: Floats) -> Residual: ...

    def factorize(self) -> None:
        """Factorise the tangent of the last evaluation."""

    def solve(self, load: Floats) -> Floats: ...


class Outcome(NamedTuple):
    """The last point evaluated, and the relative residual of every iterate."""

    x: Floats
    converged: bool
    residuals: list[float]


def require_tolerance(tolerance: float) -> None:
    if not 1e-14 <= require_positive("tolerance", tolerance) <= 0.1:
        raise InputError(f"tolerance must be from 1e-14 to 0.1, not {tolerance:g}")


def newton(
    problem: Problem,
    x: Floats,
    tolerance: float,
    *,
    reuse: float = 0.0,
    enough: float = 0.0,
) -> Outcome:
    """Iterate from the predictor `x` until the relative residual is below `tolerance`.

    A factor is kept, and improved by BFGS updates, while each iteration multiplies the residual
    by less than `reuse`. The iteration may end unconverged once the residual has fallen to
    `enough` times the first.
    """
    residual = problem.evaluate(x)
    norm = first = _norm(residual.vector)
    history: list[float] = []
    updates: list[tuple[Floats, Floats, float]] = []
    factorizations, factorized = 0, False
    while True:
        history.append(norm / residual.scale if residual.scale else norm and math.inf)
        if history[-1] <= tolerance and residual.settled:
            return Outcome(x, True, history)
        if norm < enough * first:
            return Outcome(x, False, history)
        if factorizations > _MOST_FACTORIZATIONS or len(history) > _MOST_ITERATIONS:
            raise ConvergenceError(f"Newton's method stalled at a residual of {history[-1]:.1e}")
        if not factorized:
            problem.factorize()
            factorizations += 1
            updates.clear()
        before, norm_before = residual.vector, norm
        step = _direction(problem, before, updates)
        step, x, residual, norm = _search(problem, x, step, before, norm, tolerance)
        factorized = norm < reuse * norm_before
        if factorized:
            change = residual.vector - before
            if (curvature := step.dot(change)) > 0:
                updates.append((step, change, curvature))


def _norm(vector: Floats) -> float:
    norm = math.sqrt(vector.dot(vector))
    if not math.isfinite(norm):
        raise ConvergenceError("the residual is not finite")
    return norm


def _direction(
    problem: Problem, residual: Floats, updates: list[tuple[Floats, Floats, float]]
) -> Floats:
    """The two-loop recursion of BFGS; with no updates, Newton's own step."""
    load = -residual
    weights = []
    for step, change, curvature in reversed(updates):
        weights.append(step.dot(load) / curvature)
        load -= weights[-1] * change
    direction = problem.solve(load)
    for step, change, curvature in updates:
        direction += (weights.pop() - change.dot(direction) / curvature) * step
    return direction


def _search(
    problem: Problem, x: Floats, step: Floats, start: Floats, start_norm: float, tolerance: float
) -> tuple[Floats, Floats, Residual, float]:
    """Shorten a step that overshoots the energy's minimum along it, by regula falsi."""
    for _ in range(_MOST_SEARCHES):
        taken, trial = step, x + step
        residual = problem.evaluate(trial)
        norm = _norm(residual.vector)
        if norm < 0.7 * start_norm or norm <= tolerance * residual.scale:
            break
        descent, slope = -step.dot(start), step.dot(residual.vector)
        if slope <= 0.5 * descent or (descent <= 0 and norm < start_norm):
            break
        step = step * (max(0.1, descent / (descent + slope)) if descent > 0 else 0.5)
    return taken, trial, residual, norm


def cut_steps(attempt: Callable[[float], None], on_cut: Callable[[], None]) -> None:
    """Call `attempt(fraction)` with rising fractions of a step up to 1, halving on failure."""
    done, size = 0.0, 1.0
    while done < 1:
        size = min(size, 1 - done)
        try:
            attempt(done + size)
        except ConvergenceError as error:
            on_cut()
            size /= 2
            if size < _SMALLEST_STEP:
                raise ConvergenceError(
                    f"no convergence beyond {done:.1%} of the step, even when it is cut to "
                    f"1/{1 / _SMALLEST_STEP:.0f} ({error})"
                ) from None
        else:
            done += size
            size *= 2
