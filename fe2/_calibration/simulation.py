"""The tests, simulated with trial values of the unknowns.

The unknowns are the family's parameters, and then the corrections of the tests' offsets in strain.
Each is scaled to run from 0 to 1 over its range.
"""

import gc
import warnings
from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from fe2._accuracy.replays import map_over_ranks
from fe2._calibration.loading import Loading
from fe2._calibration.measurement import Measurement
from fe2._calibration.specimen import Stresses, cells_in, run_test
from fe2._materials.family import Family
from fe2._materials.material import Material
from fe2._runtime.arrays import Floats
from fe2._runtime.errors import AccuracyWarning, ConvergenceError, InputError
from fe2._runtime.mpi import Comm, together

# A range whose ends are this far apart in ratio is searched in the logarithm.
_WIDE = 20.0
_KEPT_MEMBERS = 2  # enough for one trial's tests to share a cell; each more holds its memory
_KEPT_TRIALS = 60  # more save a few repeated solves, and take memory if the rows are many
_PROBE = 0.07  # of a range: enough to change a coarse voxel mesh


class Simulator:
    """Deals the solves to the ranks, and remembers them. All ranks make the same calls.

    `failure` is the first reason for which a trial could not be built or solved.
    """

    def __init__(
        self,
        family: Family,
        tests: Sequence[Measurement],
        loadings: Sequence[Loading],
        comm: Comm,
    ) -> None:
        self.tests = tests
        self.loadings = loadings
        self.names = list(family.ranges)
        self._shifted = [index for index, test in enumerate(tests) if test.offset_margin]
        self.size = len(self.names) + len(self._shifted)
        self.solves = 0
        self.failure: Exception | None = None
        self.comm = comm
        self._low, self._high = np.transpose(list(family.ranges.values()))
        self._is_wide = (self._low > 0) & (self._high >= _WIDE * self._low)
        self._member = lru_cache(_KEPT_MEMBERS)(family)
        self._solved: dict[tuple, Stresses | Exception] = {}

    def values(self, x: Floats) -> dict[str, float]:
        """The parameters, from the scaled unknowns."""
        share = x[: len(self.names)]
        linear = self._low + share * (self._high - self._low)
        geometric = self._low * np.exp(share * self._log_spans())
        values = np.clip(np.where(self._is_wide, geometric, linear), self._low, self._high)
        values = np.where(share == 1, self._high, values)
        return dict(zip(self.names, values.tolist(), strict=True))

    def rates(self, x: Floats) -> Floats:
        """The derivative of each parameter by its scaled unknown."""
        values = np.array(list(self.values(x).values()))
        return np.where(self._is_wide, values * self._log_spans(), self._high - self._low)

    def _log_spans(self) -> Floats:
        ones = np.ones(len(self.names))
        return np.log(np.divide(self._high, self._low, out=ones, where=self._is_wide))

    def shift(self, x: Floats, test: int) -> float:
        """What is to be taken off a test's strain, beyond its first offset."""
        if test not in self._shifted:
            return 0.0
        share = x[len(self.names) + self._shifted.index(test)]
        return float((2 * share - 1) * self.tests[test].offset_margin)

    def member(self, x: Floats) -> Material:
        return self._member(**self.values(x))

    def remeshing(self, x: Floats) -> np.ndarray:
        """Whether each unknown changes a cell's mesh, and with it the response by small jumps."""
        moved = [x + np.where(x < 0.5, _PROBE, -_PROBE) * axis for axis in np.eye(self.size)]
        meshes = map_over_ranks(self.comm, self._meshes, [x, *moved])
        return np.array([other not in (None, meshes[0]) for other in meshes[1:]])

    def _meshes(self, x: Floats) -> list[object] | None:
        try:
            with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
                material = self.member(x)
        except (InputError, ConvergenceError):
            return None
        return [cell.describe().get("mesh") for cell in cells_in(material)]

    def stresses(
        self, trials: Sequence[Floats], steps: Sequence[Floats], tolerance: float
    ) -> list[list[Stresses] | None]:
        """For each trial, each test's stress when solved at `steps`; or None, if one fails."""
        keys = [
            [
                (test, *self.values(x).values(), self.shift(x, test), at.tobytes(), tolerance)
                for test, at in enumerate(steps)
            ]
            for x in trials
        ]
        tasks = {
            key: (x, test, steps[test], tolerance)
            for x, row in zip(trials, keys, strict=True)
            for test, key in enumerate(row)
            if key not in self._solved
        }
        outcomes = map_over_ranks(self.comm, lambda task: self._try(*task), list(tasks.values()))
        self._solved.update(zip(tasks, outcomes, strict=True))
        self.solves += len(tasks)
        failures = (outcome for outcome in outcomes if isinstance(outcome, Exception))
        self.failure = self.failure or next(failures, None)
        solved = [
            [s for key in row if isinstance(s := self._solved[key], Stresses)] for row in keys
        ]
        for key in list(self._solved)[: -_KEPT_TRIALS * len(steps)]:
            del self._solved[key]
        return [curves if len(curves) == len(steps) else None for curves in solved]

    def repeat_with_warnings(self, x: Floats, steps: Sequence[Floats], tolerance: float) -> None:
        """Build and solve the result once more, for the warnings that trials hold back."""
        self._member.cache_clear()
        gc.collect()  # a family does not build a member again while that exists
        with together(self.comm):
            for test, at in enumerate(steps):
                self._solve(x, test, at, tolerance)

    def _solve(self, x: Floats, test: int, steps: Floats, tolerance: float) -> Stresses:
        component = self.tests[test].component
        shift = self.shift(x, test)
        return run_test(self.member(x), component, self.loadings[test], steps, shift, tolerance)

    def _try(self, x: Floats, test: int, steps: Floats, tolerance: float) -> Stresses | Exception:
        try:
            # What a trial warns of need not hold for the result.
            with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
                return self._solve(x, test, steps, tolerance)
        except InputError as error:
            return InputError(str(error))
        except ConvergenceError as error:
            return ConvergenceError(f"{self.tests[test].name}: {error}")
