"""Weighted least squares on a simulation in few steps."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize import least_squares, lsq_linear

from fe2._calibration.simulation import Simulator
from fe2._runtime.arrays import Floats

# A difference step, as a share of the range, over the solver's tolerance. A smaller one has more
# of the solver's noise, and a larger one more of the curvature.
_STEP_OVER_TOLERANCE = 3e3
# That of a parameter that changes the mesh, whose jumps in stress are about 1e-3 or less.
MESH_STEP = 0.04
_MOST_TRIALS = 40


@dataclass(frozen=True, eq=False)
class Objective:
    """The misfit of the stress at all rows, when the tests are solved at `steps`.

    `correction` is added to that stress. It is what fine steps gave more at a point nearby, which
    changes little with the unknowns. `remeshing` says which of them change a mesh.
    """

    simulator: Simulator
    steps: Sequence[Floats]
    tolerance: float
    weights: Floats
    remeshing: np.ndarray
    correction: Floats | float = 0.0

    @property
    def measured(self) -> Floats:
        return np.concatenate([test.stress for test in self.simulator.tests])

    def stresses(self, trials: Sequence[Floats]) -> Floats:
        """[trials, rows]. A trial that fails has NaN."""
        solved = self.simulator.stresses(trials, self.steps, self.tolerance)
        result = np.full((len(trials), len(self.weights)), np.nan)
        for row, curves in zip(result, solved, strict=True):
            if curves is not None:
                row[:] = np.concatenate([curve.at_rows for curve in curves])
        return result + self.correction

    def residual(self, x: Floats) -> Floats:
        return self.weights * (self.stresses([x])[0] - self.measured)

    def costs(self, trials: Sequence[Floats]) -> Floats:
        """The sums of weighted squares. That of a trial that fails is infinite."""
        squares = np.sum((self.weights * (self.stresses(trials) - self.measured)) ** 2, axis=1)
        return np.nan_to_num(squares, nan=np.inf)

    def sensitivities(self, x: Floats, central: bool = False) -> Floats:
        """[rows, unknowns], the derivatives of the stress, by differences within the ranges."""
        sizes = np.where(self.remeshing, MESH_STEP, _STEP_OVER_TOLERANCE * self.tolerance)
        moves = np.diag(np.where(x + sizes <= 1, sizes, -sizes))
        middle, *ahead = self.stresses([x, *(x + moves)])
        failed = np.isnan(ahead).any(axis=1)
        opposite = np.clip(x - moves, 0, 1)
        behind = np.where((central | self.remeshing | failed)[:, None], opposite, x)
        result = np.zeros((len(middle), len(x)))
        for i, stress in enumerate(self.stresses(list(behind))):
            ends = [(x[i] + moves[i, i], ahead[i]), (x[i], middle), (behind[i, i], stress)]
            solved = [end for end in ends if np.isfinite(end[1]).all()]
            if solved and (width := solved[0][0] - solved[-1][0]):
                result[:, i] = (solved[0][1] - solved[-1][1]) / width
        return result

    def minimum(self, start: Floats, gain: float) -> Floats:
        """The nearest one. It stops once an iteration gains less than this share of the cost."""
        # SciPy takes its first trust region from the size of the unknowns, so they start at 1.
        inside = np.clip(start, 1e-6, 1 - 1e-6)
        if not np.isfinite(self.residual((inside + 1) - 1)).all():
            return start
        outcome = least_squares(
            lambda y: self.residual(y - 1),
            inside + 1,
            lambda y: self.weights[:, None] * self.sensitivities(y - 1),
            bounds=(1, 2),
            x_scale=0.2,
            ftol=gain,
            xtol=3e-4 if self.remeshing.any() else 1e-7,
            gtol=1e-12,
            max_nfev=_MOST_TRIALS,
        )
        return outcome.x - 1


def gauss_newton_step(jacobian: Floats, residual: Floats, x: Floats) -> Floats:
    """Within the ranges. A weak spring keeps what the data do not determine where it is."""
    springs = np.diag(np.maximum(1e-4 * np.linalg.norm(jacobian, axis=0), 1.0))
    load = np.append(-residual, np.zeros(len(x)))
    return lsq_linear(np.vstack([jacobian, springs]), load, (-x, 1 - x), method="bvls").x
