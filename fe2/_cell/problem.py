"""Equilibrium of one cell at a given macro strain, on either back end."""

import math
from typing import NamedTuple

import numpy as np

from fe2._cell.system import System
from fe2._fem.newton import Residual
from fe2._materials.material import State
from fe2._runtime.arrays import Floats


class Linearization(NamedTuple):
    """The homogenised tangent, and the fluctuation per unit of each macro strain [3, size]."""

    tangent: Floats
    modes: Floats


class CellProblem:
    """A Newton problem. After `evaluate`, `stress` and `states` belong to that trial."""

    def __init__(self, system: System, volume: float, face_nodes: int, symmetric: bool) -> None:
        self.system, self._volume, self._symmetric = system, volume, symmetric
        # The norm of the boundary forces that a unit stress makes, roughly.
        self._force_per_stress = math.sqrt(volume / face_nodes) * 2
        self.factorizations = self.evaluations = 0
        self.load(
            np.zeros(3),
            [part.material.initial_state(len(part.points)) for part in system.parts],
            0.0,
        )
        self.virgin = self._committed
        self.evaluate(np.zeros(system.size))
        self.elastic = self.linearize()

    def load(
        self, strain: Floats, committed: list[State], peak: float, linearizing: bool = False
    ) -> None:
        """Set the next solve. `peak`, the largest stress so far, scales the residual at unloading.

        If `linearizing`, every factorisation leaves its `linearization`.
        """
        self._strain, self._committed, self._peak = strain, committed, peak
        self._linearizing = linearizing
        self.linearization: Linearization | None = None

    def evaluate(self, x: Floats) -> Residual:
        force, integral, self.states = self.system.evaluate(self._strain, x, self._committed)
        self.evaluations += 1
        self.stress = integral / self._volume
        self.force, self.peak = force, max(self._peak, math.hypot(*self.stress.tolist()))
        return Residual(force, self.peak * self._force_per_stress)

    def factorize(self) -> None:
        self.system.factorize()
        self.factorizations += 1
        if self._linearizing:
            self.linearization = self._schur_complement()

    def solve(self, load: Floats) -> Floats:
        return self.system.solve(load)

    def linearize(self) -> Linearization:
        """The exact tangent at the last evaluation."""
        self.factorize()
        return self.linearization or self._schur_complement()

    def _schur_complement(self) -> Linearization:
        """(K_ee - K_ex K_xx^-1 K_xe) / V, by three solves.

        With linear conditions that is D (K_bb - K_ba K_aa^-1 K_ab) D^T / V.
        """
        columns, direct = self.system.coupling()
        modes = np.array([self.system.solve(-column) for column in columns])
        rows = columns if self._symmetric else self.system.coupling(transposed=True)[0]
        return Linearization((direct + rows @ modes.T) / self._volume, modes)

    def balanced_stress(self, modes: Floats) -> Floats:
        """The stress once the remaining residual has relaxed, to first order, by reciprocity."""
        return self.stress + (modes @ self.force) / self._volume if self._symmetric else self.stress

    def stayed_elastic(self) -> bool:
        """Whether the last trial left every point's state as it was, on this rank."""
        return all(
            (new[key] == old[key]).all()
            for new, old in zip(self.states, self._committed, strict=True)
            for key in old
        )
