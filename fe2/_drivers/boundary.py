"""A structure's boundary conditions, and its reactions."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass

import numpy as np

from fe2._meshing.checks import place
from fe2._meshing.mesh import Mesh
from fe2._runtime.arrays import Floats, Indices, finite_array
from fe2._runtime.errors import InputError, blaming, require_number


@dataclass(frozen=True)
class Boundary:
    """Displacements `ux` and `uy`, or a `traction` (force per area), on a named edge or node set.

    Each is multiplied by the load factor.
    """

    on: str
    _: KW_ONLY
    ux: float | None = None
    uy: float | None = None
    traction: Sequence[float] | None = None


class Conditions:
    """`unknown`, `displacement` and `load` are [nodes, 2], at load factor 1 and unit thickness."""

    def __init__(self, mesh: Mesh, boundaries: Sequence[Boundary]) -> None:
        self._mesh = mesh
        self.names = list(dict.fromkeys(str(boundary.on) for boundary in boundaries))
        self.displacement, self.load = np.zeros((2, *mesh.points.shape))
        self._holds = np.zeros((len(self.names), *mesh.points.shape), bool)
        self._applied = np.zeros((len(self.names), 2))
        for boundary in boundaries:
            with blaming(f"boundary on '{boundary.on}'"):
                self._add(boundary, self.names.index(str(boundary.on)))
        self._holders = self._holds.sum(axis=0)
        free = self._holders == 0
        self.unknown: Indices = np.where(free, np.cumsum(free).reshape(free.shape) - 1, -1)
        self._check_supports()

    def reactions(self, internal: Floats, factor: float) -> Floats:
        """The force [names, 2] of each boundary on the structure. Shared supports share it."""
        support = (internal - factor * self.load) / np.maximum(self._holders, 1)
        return (
            np.array([(support * held).sum(axis=0) for held in self._holds])
            + factor * self._applied
        )

    def _add(self, boundary: Boundary, index: int) -> None:
        nodes, sides = self._mesh._boundary(self.names[index])
        if not len(nodes):
            raise InputError("it has no node of the mesh")
        if boundary.ux is None and boundary.uy is None and boundary.traction is None:
            raise InputError("give ux, uy or traction")
        for axis, (key, value) in enumerate((("ux", boundary.ux), ("uy", boundary.uy))):
            if value is None:
                continue
            differs = self.displacement[nodes, axis] != require_number(key, value)
            for other, clash in np.argwhere(self._holds[:, nodes, axis] & differs)[:1]:
                earlier = self.displacement[nodes[clash], axis]
                raise InputError(
                    f"{key} = {value:g} contradicts {key} = {earlier:g} "
                    f"of '{self.names[other]}' at the node {place(self._mesh.points[nodes[clash]])}"
                )
            self._holds[index, nodes, axis], self.displacement[nodes, axis] = True, value
        if boundary.traction is not None:
            traction = finite_array("traction", boundary.traction)
            if len(traction) != 2:
                raise InputError("traction must be [tx, ty]")
            if not len(sides):
                raise InputError("a traction needs an edge, and these nodes form none")
            forces = _side_weights(self._mesh.points, sides)[..., None] * traction
            np.add.at(self.load, sides, forces)
            self._applied[index] += forces.sum(axis=(0, 1))
        for axis in np.flatnonzero(self._applied[index] * self._holds[index].any(axis=0)).tolist():
            raise InputError(
                f"a traction in {'xy'[axis]} contradicts u{'xy'[axis]} on the same edge"
            )

    def _check_supports(self) -> None:
        points, held = self._mesh.points, self._holders > 0
        motions = [f"move in {'xy'[axis]}" for axis in range(2) if not held[:, axis].any()]
        # Holding x at two heights, or y at two places along x, stops a rotation.
        if not motions and all(
            np.ptp(points[held[:, axis], 1 - axis]) <= 1e-9 * np.ptp(points, axis=0).max()
            for axis in range(2)
        ):
            motions = ["rotate"]
        if motions:
            raise InputError(
                f"boundary: the structure is free to {' and to '.join(motions)}; "
                "hold it with ux or uy"
            )


def _side_weights(points: Floats, sides: Indices) -> Floats:
    """The integral of each shape function along each side, which may be curved."""
    s, weights = np.polynomial.legendre.leggauss(4)
    if sides.shape[1] == 2:
        shapes, slopes = np.array([1 - s, 1 + s]) / 2, np.outer([-0.5, 0.5], np.ones(4))
    else:
        shapes = np.array([s * (s - 1) / 2, s * (s + 1) / 2, 1 - s * s])
        slopes = np.array([s - 0.5, s + 0.5, -2 * s])
    stretch = np.linalg.norm(np.einsum("sad,aq->sqd", points[sides], slopes), axis=2)
    return (stretch * weights) @ shapes.T
