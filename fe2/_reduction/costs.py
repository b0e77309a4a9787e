"""Rough costs of the work, in seconds of one core, by which a run decides if reduction pays.

They are formulas and not timings, so that a run takes the same course on every machine.
"""

from fe2._cell.cell import Cell
from fe2._meshing.mesh import Mesh
from fe2._reduction.cell import ReducedCell


def structure_step(mesh: Mesh) -> float:
    """A load step of the structure's own finite elements."""
    return 2e-3 + 2 * _factorization(mesh.points.size, mesh.dimension) + 4e-6 * mesh.points.size


def _factorization(unknowns: float, dimension: int) -> float:
    return 1.5e-7 * unknowns**1.3 if dimension == 2 else 4e-8 * unknowns**1.65


class Costs:
    """`step` is a load step of one yielding cell in FE², and `replay` one of a lesson."""

    def __init__(self, cell: Cell, inelastic_points: int) -> None:
        mesh, self._size = cell.mesh, cell._components
        self._points = len(mesh._weights)
        unknowns = mesh.points.size * inelastic_points / self._points
        compiled = 1 if cell.backend == "compiled" else 5
        self.step = compiled * (7e-4 + 0.5 * _factorization(unknowns, mesh.dimension))
        self.replay = self.step + 3e-4

    def full(self, points: float, yielding: float) -> float:
        """A load step of all cells of a structure, of which a share yields."""
        return points * self.step * (0.12 + 0.88 * yielding)

    def reduced(self, model: ReducedCell, count: float) -> float:
        """A load step of `count` reduced cells."""
        each = model.points * self._size * (3e-8 + 4e-11 * self._size * model.width**2)
        return 6e-4 + (count + 10) * (1e-6 + each)

    def spans(self, lessons: int) -> float:
        return 1e-7 * self._points * self._size * lessons * (1 + lessons / 20)

    def building(self, modes: int, points: int) -> float:
        return 5e-3 + 2e-6 * points**2 + 5e-9 * points**3 + 1e-8 * self._points * modes
