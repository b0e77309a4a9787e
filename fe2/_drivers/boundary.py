"""A structure's boundary conditions, and its reactions."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass

import numpy as np

from fe2._meshing.checks import place
from fe2._meshing.geometry import rigid_motions, side_integrals
from fe2._meshing.mesh import Mesh
from fe2._runtime.arrays import Floats, Indices, finite_array
from fe2._runtime.errors import InputError, blaming, require_number


@dataclass(frozen=True)
class Boundary:
    """Displacements `ux`, `uy` and `uz`, or a `traction` (force per area), on a named edge, face
    or node set.

    Each is multiplied by the load factor.
    """

    on: str
    _: KW_ONLY
    ux: float | None = None
    uy: float | None = None
    uz: float | None = None
    traction: Sequence[float] | None = None


class Conditions:
    """`unknown`, `displacement` and `load` are [nodes, dimension], at load factor 1 and unit
    thickness."""

    def __init__(self, mesh: Mesh, boundaries: Sequence[Boundary]) -> None:
        if mesh._why_loose:
            raise InputError(mesh._why_loose)
        self._mesh, self.axes = mesh, "xyz"[: mesh.dimension]
        self.names = list(dict.fromkeys(str(boundary.on) for boundary in boundaries))
        self.displacement, self.load = np.zeros((2, *mesh.points.shape))
        self._holds = np.zeros((len(self.names), *mesh.points.shape), bool)
        self._applied = np.zeros((len(self.names), mesh.dimension))
        for boundary in boundaries:
            with blaming(f"boundary on '{boundary.on}'"):
                self._add(boundary, self.names.index(str(boundary.on)))
        self._holds[:, mesh._tied_nodes] = False
        self._holders = self._holds.sum(axis=0)
        free = self._holders == 0
        if mesh._ties is not None:
            free[mesh._tied_nodes] = False
            self.displacement = mesh._ties @ self.displacement
        self.unknown: Indices = np.where(free, np.cumsum(free).reshape(free.shape) - 1, -1)
        self._check_supports()

    def reactions(self, internal: Floats, factor: float) -> Floats:
        """The force of each named boundary on the structure. Shared supports share it."""
        support, ties = internal - factor * self.load, self._mesh._ties
        support = (support if ties is None else ties.T @ support) / np.maximum(self._holders, 1)
        return (
            np.array([(support * held).sum(axis=0) for held in self._holds])
            + factor * self._applied
        )

    def _add(self, boundary: Boundary, index: int) -> None:
        mesh = self._mesh
        nodes, sides = mesh._boundary(self.names[index])
        if not len(nodes):
            raise InputError("it has no node of the mesh")
        given = {"ux": boundary.ux, "uy": boundary.uy, "uz": boundary.uz}
        if boundary.uz is not None and mesh.dimension == 2:
            raise InputError("uz needs a solid mesh, and this one is plane")
        if all(value is None for value in (*given.values(), boundary.traction)):
            raise InputError(f"give {', '.join(f'u{axis}' for axis in self.axes)} or traction")
        for axis, (key, value) in enumerate(given.items()):
            if value is None:
                continue
            differs = self.displacement[nodes, axis] != require_number(key, value)
            for other, clash in np.argwhere(self._holds[:, nodes, axis] & differs)[:1]:
                earlier = self.displacement[nodes[clash], axis]
                raise InputError(
                    f"{key} = {value:g} contradicts {key} = {earlier:g} "
                    f"of '{self.names[other]}' at the node {place(mesh.points[nodes[clash]])}"
                )
            self._holds[index, nodes, axis], self.displacement[nodes, axis] = True, value
        if boundary.traction is not None:
            traction = finite_array("traction", boundary.traction)
            if len(traction) != mesh.dimension:
                raise InputError(f"traction must be [{', '.join(f't{a}' for a in self.axes)}]")
            if not len(sides.nodes):
                raise InputError("a traction needs an edge or a face, and these nodes form none")
            areas = (
                side_integrals(mesh.points, sides.nodes)[0] * mesh._thickness[sides.element, None]
            )
            forces = areas[..., None] * traction
            np.add.at(self.load, sides.nodes, forces)
            self._applied[index] += forces.sum(axis=(0, 1))
        for axis in np.flatnonzero(self._applied[index] * self._holds[index].any(axis=0)).tolist():
            raise InputError(
                f"a traction in {self.axes[axis]} contradicts u{self.axes[axis]} on the same edge"
            )

    def _check_supports(self) -> None:
        held = self._holders > 0
        motions = [
            f"move in {name}" for name, own in zip(self.axes, held.T, strict=True) if not own.any()
        ]
        stopped = rigid_motions(self._mesh.points)[:, held]
        if not motions and np.linalg.matrix_rank(stopped, rtol=1e-9) < len(stopped):
            motions = ["rotate"]
        if motions:
            raise InputError(
                f"boundary: the structure is free to {' and to '.join(motions)}; "
                f"hold it with {' or '.join(f'u{axis}' for axis in self.axes)}"
            )
