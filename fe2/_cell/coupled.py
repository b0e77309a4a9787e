"""Cells that iterate together with their structure (Lange, Hütter and Kiefer's monolithic scheme).

A cell that stays elastic is a sum of three stored modes, and only has yield checked. A trial moves
any other along its modes from where the last trial left it. If it is then out of balance it takes
about one factorisation, and reports the stress that it is heading for. The structure goes on until
all have settled.
"""

import math

import numpy as np

from fe2._cell.points import NestedCells
from fe2._fem.newton import newton
from fe2._materials.material import State
from fe2._runtime.arrays import Floats

# A cell stops once its residual has fallen to this share, and keeps its factor while an iteration
# multiplies the residual by less than _REUSE.
_ENOUGH = 0.03
_REUSE = 0.3
# A tangent serves until the strain has moved on by this share of the step.
_DRIFT = 0.03


class CoupledCells(NestedCells):
    def restore(self, state: State, count: int) -> None:
        if "guess/stress" not in state or not self._can_use_guess(state):
            size = self._problem.system.size
            # A stress that is not known is NaN, and has its cell's next step solved in full.
            state = state | {
                "guess/stress": np.where(state["peak_stress"][:, None], np.nan, np.zeros(3)),
                # Single precision is enough for a predictor, and this is the largest array.
                "guess/modes": np.zeros((count, 3, size), np.float32),
                "guess/tangent": np.zeros((count, 3, 3)),
                "guess/yielding": np.zeros(count, bool),
            }
        super().restore(state, count)
        self._linearized_at = np.zeros((count, 3))
        self._first_trial = True

    def evaluate(self, strain: Floats) -> Floats:
        stress = super().evaluate(strain)
        self._trial_state["guess/stress"][:], self._first_trial = stress, False
        return stress

    def commit(self) -> None:
        super().commit()
        self._first_trial = True

    def rollback(self) -> None:
        self._first_trial = True

    def _solve(self, i: int, strain: Floats) -> Floats:
        problem, old, new = self._problem, self.state, self._trial_state
        elastic, modes, step = problem.elastic, new["guess/modes"][i], strain - old["strain"][i]
        had_yielded = (old if self._first_trial else new)["guess/yielding"][i]
        drift = strain - self._linearized_at[i]
        outdated = self._first_trial or not had_yielded or drift @ drift > _DRIFT**2 * (step @ step)
        self._load(i, strain, linearizing=outdated)

        if self._first_trial or not had_yielded:
            x = old["guess/fluctuation"][i] + step @ elastic.modes
            stress = old["guess/stress"][i] + elastic.tangent @ step
            if not math.isnan(stress[0]) and problem.superpose(x, stress):
                new["guess/yielding"][i] = False
                self._stress[i], self._tangent[i] = stress, elastic.tangent
                return x
        else:
            x = new["guess/fluctuation"][i] + (strain - new["strain"][i]).astype(np.float32) @ modes
        if self._first_trial:
            if had_yielded:
                modes[:], new["guess/tangent"][i] = old["guess/modes"][i], old["guess/tangent"][i]
            x = self._predict(i, strain, modes if had_yielded else None)

        outcome = newton(problem, x, self._tolerance, reuse=_REUSE, enough=_ENOUGH)
        self.settled &= outcome.converged
        yielding = not (outcome.converged and problem.stayed_elastic())
        new["guess/yielding"][i] = yielding
        if not yielding:
            self._stress[i], self._tangent[i] = problem.stress, elastic.tangent
            return outcome.x
        if outdated:  # also for a cell that was in balance at once, as a uniform one always is
            new["guess/tangent"][i], modes[:] = problem.linearization or problem.linearize()
            self._linearized_at[i] = strain
        self._stress[i], self._tangent[i] = problem.balanced_stress(modes), new["guess/tangent"][i]
        return outcome.x
