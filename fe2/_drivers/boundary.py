"""A structure's boundary conditions: as users give them, and as arrays by node."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from fe2._meshing.basis import Basis, relative_thickness
from fe2._meshing.checks import place
from fe2._meshing.geometry import rigid_motions, side_integrals
from fe2._meshing.mesh import Mesh, connectivity_of
from fe2._meshing.names import find_boundary
from fe2._meshing.topology import Sides, corner_keys
from fe2._runtime.arrays import Floats, Indices, finite_array
from fe2._runtime.errors import InputError, blaming, require_number


@dataclass(frozen=True)
class Boundary:
    """Supports and loads on one part of a structure. Each value is multiplied by the load factor.

    Parameters
    ----------
    on
        The name of an edge, a face or a node set.
    ux, uy, uz
        Prescribed displacements.
    traction
        A force per undeformed area.
    pressure
        A force per area that pushes into the body. At finite strain it follows the face.
    force
        A total force, spread by area, or evenly over nodes that form no edge or face.
    at
        In place of `on`: coordinates. The condition acts on the nearest node.
    factors
        This condition's load factors, with one entry for each of the common ones.
    """

    on: str | None = None
    _: KW_ONLY
    ux: float | None = None
    uy: float | None = None
    uz: float | None = None
    traction: Sequence[float] | None = None
    pressure: float | None = None
    force: Sequence[float] | None = None
    at: Sequence[float] | None = None
    factors: ArrayLike | None = None

    @property
    def name(self) -> str:
        """The name of its reactions in the results."""
        if (self.on is None) == (self.at is None):
            raise InputError("boundary: give either `on`, a name, or `at`, a place")
        if self.at is None:
            return str(self.on)
        return "_".join(["at", *(f"{x:g}" for x in finite_array("at", self.at))])


class Pressure(NamedTuple):
    """`boundary` is the place of its name."""

    history: int
    boundary: int
    value: float
    sides: Sides


class Conditions:
    """All boundaries of a structure, checked and turned into arrays.

    The first load history is the common one. Then comes one for each boundary with `factors`.

    Attributes
    ----------
    unknown : [nodes, dimension]
        The number of each nodal value among the unknowns, or -1 if it is prescribed or tied.
    displacement, load : [histories, nodes, dimension]
        At a load factor of 1 and unit thickness.
    supports : [names, nodes, dimension]
        Which nodal values each named boundary prescribes.
    applied : [histories, names, dimension]
        Each named boundary's total load.
    area_fractions : [names, nodes]
        Each node's part of a named boundary's area.
    pressures
        Those among the loads, which follow their faces at large strain.
    """

    def __init__(
        self,
        mesh: Mesh,
        boundaries: Sequence[Boundary],
        body_force: ArrayLike | None = None,
        thickness: float = 1.0,
    ) -> None:
        connectivity = connectivity_of(mesh)
        if connectivity.why_loose:
            raise InputError(connectivity.why_loose)
        self._mesh = mesh
        self.axes = "xyz"[: mesh.dimension]
        self.thickness = thickness
        self.names = list(dict.fromkeys(boundary.name for boundary in boundaries))
        has_factors = np.array([boundary.factors is not None for boundary in boundaries], bool)
        self.displacement, self.load = np.zeros((2, 1 + has_factors.sum(), *mesh.points.shape))
        self.supports = np.zeros((len(self.names), *mesh.points.shape), bool)
        self.applied = np.zeros((len(self.load), len(self.names), mesh.dimension))
        self.area_fractions = np.zeros((len(self.names), len(mesh.points)))
        self.pressures: list[Pressure] = []
        for boundary, history in zip(boundaries, has_factors * has_factors.cumsum(), strict=True):
            with blaming(f"boundary on '{boundary.name}'"):
                self._add(boundary, self.names.index(boundary.name), history)
        if body_force is not None:
            self.load[0] += np.outer(
                Basis(mesh).nodal_volumes(), self._vector("body_force", body_force)
            )
        self.supports[:, connectivity.tied_nodes] = False
        free = ~self.supports.any(axis=0)
        free[connectivity.tied_nodes] = False
        if (ties := connectivity.ties) is not None:
            self.displacement = np.array([ties @ values for values in self.displacement])
        self.unknown: Indices = np.where(free, np.cumsum(free).reshape(free.shape) - 1, -1)
        self._require_no_rigid_motion()

    def _vector(self, key: str, value: ArrayLike) -> Floats:
        if len(vector := finite_array(key, value)) != len(self.axes):
            letter = {"at": "", "traction": "t"}.get(key, "f")
            raise InputError(f"{key} must be [{', '.join(letter + axis for axis in self.axes)}]")
        return vector

    def _add(self, boundary: Boundary, index: int, history: int) -> None:
        """`index` is that of its name."""
        nodes, sides = (
            find_boundary(self._mesh, boundary.name)
            if boundary.at is None
            else self._nearest_node(self._vector("at", boundary.at))
        )
        if not len(nodes):
            raise InputError("it has no node of the mesh")
        if boundary.uz is not None and self._mesh.dimension == 2:
            raise InputError("uz needs a solid mesh, and this one is plane")
        displacements = boundary.ux, boundary.uy, boundary.uz
        loads = boundary.traction, boundary.pressure, boundary.force
        if all(value is None for value in displacements + loads):
            raise InputError(f"give u{', u'.join(self.axes)} or traction, pressure or force")
        for axis, value in enumerate(displacements):
            if value is not None:
                self._prescribe(index, history, nodes, axis, value)
        self._add_loads(boundary, index, history, nodes, sides)
        loaded_and_held = self.applied[:, index].any(axis=0) & self.supports[index].any(axis=0)
        if boundary.pressure is None and loaded_and_held.any():
            name = self.axes[loaded_and_held.argmax()]
            raise InputError(f"a traction in {name} contradicts u{name} on the same edge")

    def _nearest_node(self, spot: Floats) -> tuple[Indices, Sides]:
        """As a boundary of one node and no sides."""
        mesh = self._mesh
        distance = np.linalg.norm(mesh.points - spot, axis=1)
        distance[connectivity_of(mesh).tied_nodes] = np.inf
        node = int(distance.argmin())
        around = np.concatenate([b[(b == node).any(axis=1)].ravel() for b in mesh.elements])
        if distance[node] > np.linalg.norm(mesh.points[around] - mesh.points[node], axis=1).max():
            raise InputError(f"{place(spot)} is outside the structure")
        return np.array([node]), connectivity_of(mesh).outline.take(np.zeros(0, np.int64))

    def _prescribe(self, index: int, history: int, nodes: Indices, axis: int, value: float) -> None:
        key = f"u{self.axes[axis]}"
        value = require_number(key, value)
        wanted = np.where(np.arange(len(self.load)) == history, value, 0)[:, None]
        present = self.displacement[:, nodes, axis]
        clashes = np.argwhere(self.supports[:, nodes, axis] & (present != wanted).any(axis=0))
        if len(clashes):
            other, node = clashes[0]
            raise InputError(
                f"{key} = {value:g} contradicts {key} = {present[:, node].sum():g} of "
                f"'{self.names[other]}' at the node {place(self._mesh.points[nodes[node]])}"
                + (", which has other factors" if present[:, node].sum() == value else "")
            )
        self.supports[index, nodes, axis] = True
        self.displacement[history, nodes, axis] = value

    def _add_loads(
        self, boundary: Boundary, index: int, history: int, nodes: Indices, sides: Sides
    ) -> None:
        mesh = self._mesh
        forces = np.zeros(mesh.points.shape)
        areas, normals = side_integrals(mesh.points, sides.nodes)
        thickness = relative_thickness(mesh)[sides.element, None]
        areas = np.bincount(sides.nodes.ravel(), (areas * thickness).ravel(), len(forces))
        if not len(sides.nodes):
            if boundary.traction is not None or boundary.pressure is not None:
                raise InputError(
                    "a traction needs an edge or a face, as does a pressure; these nodes form none"
                )
            areas = np.bincount(nodes, minlength=len(forces)).astype(float)
        self.area_fractions[index] = areas / areas.sum()
        if boundary.traction is not None:
            forces += np.outer(areas, self._vector("traction", boundary.traction))
        if boundary.force is not None:
            forces += np.outer(
                self.area_fractions[index], self._vector("force", boundary.force) / self.thickness
            )
        if boundary.pressure is not None:
            if not np.isin(
                corner_keys(sides.corners), corner_keys(connectivity_of(mesh).outline.corners)
            ).all():
                raise InputError("a pressure needs an outer surface, but this lies inside the body")
            pressure = require_number("pressure", boundary.pressure)
            np.subtract.at(forces, sides.nodes, pressure * normals * thickness[..., None])
            self.pressures.append(Pressure(history, index, pressure, sides))
        self.load[history] += forces
        self.applied[history, index] += forces.sum(axis=0)

    def _require_no_rigid_motion(self) -> None:
        held = self.supports.any(axis=0)
        translations = [f"move in {self.axes[axis]}" for axis in np.flatnonzero(~held.any(axis=0))]
        at_supports = rigid_motions(self._mesh.points)[:, held]
        if translations or np.linalg.matrix_rank(at_supports, rtol=1e-9) < len(at_supports):
            raise InputError(
                f"boundary: the structure is free to {' and to '.join(translations) or 'rotate'}; "
                f"hold it with u{' or u'.join(self.axes)}"
            )
