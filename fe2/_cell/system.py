"""What a back end gives the cell problem.

The displacement is that of the macro strain plus a fluctuation x, which is the unknown.
"""

from typing import NamedTuple, Protocol

import numpy as np
from scipy.sparse import csr_array

from fe2._materials.calling import respond
from fe2._materials.material import Material, State
from fe2._meshing.mesh import Mesh
from fe2._runtime.arrays import Floats, Indices

SOLID_PATIENCE = 12


class Part(NamedTuple):
    """The integration points of one phase and element shape that this rank holds."""

    phase: str
    label: str
    material: Material
    points: Indices


class System(Protocol):
    size: int
    """Of this rank's part of x."""
    numbering: Indices
    """Decides which entry of x belongs to which node."""
    patience: int
    """How many iterations an old factor is worth, where a new one costs far more."""
    symmetrizes: bool
    """Whether it factorises only the symmetric part of the stiffness."""
    parts: list[Part]

    @property
    def stresses(self) -> list[Floats]:
        """Of each part, at the last evaluation."""

    def evaluate(
        self, strain: Floats, x: Floats, states: list[State]
    ) -> tuple[Floats, Floats, list[State]]:
        """The forces on x, the integral of the stress, and each part's new state."""

    def product(self, strain: Floats, x: Floats) -> tuple[Floats, Floats]:
        """The change in those forces and that integral, to first order, for a change in both."""

    def factorize(self) -> None:
        """Assemble and factorise K_xx at the last evaluation."""

    def solve(self, load: Floats) -> Floats: ...

    def linearize(self, load: Floats) -> tuple[Floats, Floats, Floats]:
        """With that factor: K_ee - K_ex K_xx^-1 K_xe, the modes -K_xx^-1 K_xe as rows, and
        `solve(load)`. Here e is the macro strain."""

    def stays_elastic(self, strain: Floats, x: Floats, states: list[State]) -> bool:
        """True only if no point yields in this trial. It is far cheaper than an evaluation."""

    def nodal(self, strain: Floats, x: Floats) -> Floats:
        """The fluctuation at every node of the mesh."""


def responses(
    parts: list[Part], strains: list[Floats], states: list[State]
) -> tuple[list[Floats], list[Floats], list[State]]:
    """The parts' stresses, their tangents, and their new states."""
    stresses, tangents, new_states = [], [], []
    for i, part in enumerate(parts):
        stress, tangent, state = respond(part.material, strains[i], states[i])
        stresses.append(stress)
        tangents.append(tangent)
        new_states.append(state)
    return stresses, tangents, new_states


def linear_stresses(tangents: list[Floats], strains: list[Floats]) -> list[Floats]:
    return [np.einsum("pij,pj->pi", *pair) for pair in zip(tangents, strains, strict=True)]


def incidence(rows: Indices, columns: Indices, shape: tuple[int, int]) -> csr_array:
    return csr_array((np.ones(len(rows)), (rows, columns)), shape=shape)


def free_nodes_of_elements(mesh: Mesh, free_node: Indices) -> csr_array:
    node = np.concatenate([free_node[block].ravel() for block in mesh.elements])
    widths = np.concatenate([np.full(len(block), block.shape[1]) for block in mesh.elements])
    element, free = np.repeat(np.arange(len(widths)), widths), node >= 0
    return incidence(element[free], node[free], (len(widths), int(free_node.max()) + 1))
