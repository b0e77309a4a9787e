"""What a back end gives the cell problem.

The displacement is that of the macro strain plus a fluctuation x, which is the unknown.
"""

from typing import NamedTuple, Protocol

from fe2._materials.material import Material, State
from fe2._runtime.arrays import Floats, Indices


class Part(NamedTuple):
    """The integration points of one phase and element shape that this rank holds."""

    phase: str
    label: str
    material: Material
    points: Indices


class System(Protocol):
    size: int
    parts: list[Part]

    def evaluate(
        self, strain: Floats, x: Floats, states: list[State]
    ) -> tuple[Floats, Floats, list[State]]:
        """The forces on x, the integral of the stress, and each part's new state."""

    def factorize(self) -> None:
        """Assemble and factorise K_xx at the last evaluation."""

    def solve(self, load: Floats) -> Floats: ...

    def coupling(self, transposed: bool = False) -> tuple[Floats, Floats]:
        """The last evaluation's two results, differentiated by the strain: [3, size], [3, 3].

        `transposed` takes every point's tangent transposed.
        """

    def nodal(self, strain: Floats, x: Floats) -> Floats:
        """The fluctuation at every node of the mesh."""
