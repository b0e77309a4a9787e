"""What a back end gives the cell problem. A new back end is a new `System`.

The displacement is that of the macro strain plus a fluctuation x, which is the unknown.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from fe2._materials.calling import respond
from fe2._materials.material import Material, State
from fe2._materials.step import Step
from fe2._runtime.arrays import Floats, Indices


class Part(NamedTuple):
    """Integration points of one phase on this rank. Their state goes by `label` in the cell's."""

    phase: str
    label: str
    material: Material
    points: Indices


class System(ABC):
    size: int
    """Of this rank's part of x."""
    numbering: Indices
    """Decides which entry of x belongs to which node."""
    patience = 0
    """How many iterations an old factor is worth, where a new one costs far more."""
    symmetrizes = True
    """Whether it factorises only the symmetric part of the stiffness."""
    is_reciprocal = True
    """Whether the matrix that it last factorised is symmetric."""
    has_factor = True
    """Whether it keeps one, which may serve for more than one iteration."""
    parts: list[Part]
    stresses: list[Floats]
    """Of each part's points, at the last evaluation."""

    @abstractmethod
    def evaluate(
        self, strain: Floats, x: Floats, states: list[State], step: Step
    ) -> tuple[Floats, Floats, list[State]]:
        """The forces on x, the integral of the stress, and each part's new state."""

    @abstractmethod
    def stays_elastic(self, strain: Floats, x: Floats, states: list[State]) -> bool:
        """Whether no point on this rank yields. All laws must have an elastic range."""

    @abstractmethod
    def factorize(self) -> None:
        """Assemble and factorise K_xx at the last evaluation."""

    @abstractmethod
    def solve(self, load: Floats) -> Floats:
        """K_xx^-1 load"""

    @abstractmethod
    def linearize(self, load: Floats) -> tuple[Floats, Floats, Floats]:
        """With that factor: K_ee - K_ex K_xx^-1 K_xe, the modes -K_xx^-1 K_xe as rows, and
        `solve(load)`. Here e is the macro strain."""

    def require_stable(self) -> None:  # noqa: B027
        """With that factor: at large strain, refuse a cell that has buckled or closed up."""

    @abstractmethod
    def nodal(self, strain: Floats, x: Floats) -> Floats:
        """The fluctuation at every node of the mesh."""


class AssembledSystem(System):
    """One that calls each part's law on all its points at once, and keeps their `tangents`."""

    def evaluate(
        self, strain: Floats, x: Floats, states: list[State], step: Step
    ) -> tuple[Floats, Floats, list[State]]:
        self.stresses, self.tangents, new_states = self._respond(
            self._strains(strain, x), states, step
        )
        return *self._integrate(strain, x, self.stresses), new_states

    def _respond(
        self, strains: list[Floats], states: list[State], step: Step
    ) -> tuple[list[Floats], list[Floats], list[State]]:
        stresses, tangents, new_states = [], [], []
        for part, strain, state in zip(self.parts, strains, states, strict=True):
            stress, tangent, new_state = respond(part.material, strain, state, step)
            stresses.append(stress)
            tangents.append(tangent)
            new_states.append(new_state)
        return stresses, tangents, new_states

    def product(self, strain: Floats, x: Floats) -> tuple[Floats, Floats]:
        """The change in those forces and that integral, to first order, for a change in both."""
        pairs = zip(self.tangents, self._strains(strain, x), strict=True)
        return self._integrate(strain, x, [np.einsum("pij,pj->pi", *pair) for pair in pairs])

    def stays_elastic(self, strain: Floats, x: Floats, states: list[State]) -> bool:
        trials = zip(self.parts, self._strains(strain, x), states, strict=True)
        return all(part.material.stays_elastic(local, state) for part, local, state in trials)

    @abstractmethod
    def _strains(self, strain: Floats, x: Floats) -> list[Floats]:
        """At the points of each part."""

    @abstractmethod
    def _integrate(
        self, strain: Floats, x: Floats, stresses: list[Floats]
    ) -> tuple[Floats, Floats]:
        """The forces on x and the integral of the stress, with those of any eliminated elements."""
