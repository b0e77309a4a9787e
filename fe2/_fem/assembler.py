"""A mesh partitioned by DOLFINx, and its stiffness in PETSc: the distributed machinery."""

from typing import Any

import numpy as np
from scipy.sparse import csr_array, eye_array, kron

from fe2._fem.compiled_solver import CompiledSolver
from fe2._fem.linear import create_solver, has_own_options
from fe2._fem.multigrid import MultigridSolver
from fe2._materials.voigt import COMPONENTS
from fe2._meshing.mesh import Mesh
from fe2._runtime.arrays import Floats, Indices
from fe2._runtime.mpi import Comm, summed

_MOST_DIRECT_UNKNOWNS = 40_000  # of a solid
_MOST_DIRECT_LINEAR = 300_000  # in the plane, where multigrid only wins without plasticity
_NEWTON_STEP = 3e-3


def follow(unknown: Indices, ties: csr_array | None) -> csr_array:
    """The matrix that takes the unknowns to all nodal values.

    `unknown` [nodes, dimension] numbers the free components, with -1 for held and tied ones.
    Components that share a number move together.
    """
    free = np.flatnonzero(unknown.ravel() >= 0)
    places, shape = (free, unknown.ravel()[free]), (unknown.size, unknown.max() + 1)
    matrix = csr_array((np.ones(len(free)), places), shape=shape)
    return matrix if ties is None else csr_array(kron(ties, eye_array(unknown.shape[1])) @ matrix)


class Assembler:
    """Every rank holds nodal vectors whole, and point values for its own `points`.

    The one map `spreading`, from `follow`, serves supports, periodic conditions and hanging nodes,
    and joins the triangles to the quadrilaterals, which DOLFINx keeps in separate meshes. With
    `compiled`, fe2's own factorisation takes the place of PETSc's where it can.
    """

    def __init__(
        self,
        mesh: Mesh,
        spreading: csr_array,
        symmetric: bool,
        comm: Comm,
        *,
        compiled: bool = False,
        linear: bool = False,
    ) -> None:
        from fe2._fem.forms import create_forms, partition  # loads DOLFINx

        self.comm, self.size, self._shape = comm, spreading.shape[1], mesh.points.shape
        self._spreading, self._reducing = spreading, spreading.T.tocsr()
        blocks, points = [], []
        for block, start in zip(mesh.elements, mesh._starts, strict=False):
            if len(own := partition(mesh.points, block, comm)):
                first, following = np.searchsorted(mesh._point_elements, [start, start + 1])
                each = following - first
                blocks.append(block[own])
                points.append((first + own[:, None] * each + np.arange(each)).ravel())
        self.points: Indices = np.concatenate([np.zeros(0, np.int64), *points])
        ends = np.cumsum([len(part) for part in points])
        slices = [slice(end - len(part), end) for end, part in zip(ends, points, strict=True)]
        self._parts = list(
            zip(create_forms(mesh.points, blocks, mesh._bbar, comm), slices, strict=True)
        )
        thickness = mesh._thickness[mesh._point_elements[self.points]]
        self._thickness = thickness[:, None] if mesh._thickness.max() > 1 else None
        most = (
            _MOST_DIRECT_UNKNOWNS
            if mesh.dimension == 3
            else _MOST_DIRECT_LINEAR
            if linear
            else np.inf
        )
        self.iterates = self.size > most
        self._solver: Any
        if self.iterates:
            self._solver = MultigridSolver(
                self._pattern, self._homes(), mesh.points, symmetric, comm
            )
        elif self.size and compiled and symmetric and comm.size == 1 and not has_own_options():
            self._solver = CompiledSolver(self._pattern, self._homes(), mesh.dimension)
        elif self.size:
            self._solver = create_solver(self.size, *self._pattern(), symmetric, comm)

    def _homes(self) -> Indices:
        """For each unknown, the first nodal value that equals it."""
        entries = self._reducing.tocoo()
        own = entries.data == 1
        return entries.col[own][np.unique(entries.row[own], return_index=True)[1]]

    def _pattern(self) -> tuple[Indices, Indices]:
        """The unknowns of each entry of the stiffness. Entries of tied nodes go to several."""
        d, spreading = self._shape[1], self._spreading
        pairs = [forms.pattern() for forms, _ in self._parts] or [(np.zeros(0, np.int32),) * 2]
        rows, columns = (
            (d * np.concatenate(nodes)[:, None] + within.astype(np.int32)).ravel()
            for nodes, within in zip(
                zip(*pairs, strict=True), np.divmod(np.arange(d * d), d), strict=True
            )
        )
        self._expansion: tuple[Indices, Floats] | None = None
        if np.diff(spreading.indptr).max() == 1 and (spreading.data == 1).all():
            number = np.full(spreading.shape[0], -1, np.int32)
            number[np.diff(spreading.indptr) > 0] = spreading.indices
            return number[rows], number[columns]
        by_row = spreading[rows].tocoo()
        both = spreading[columns[by_row.row]].tocoo()
        self._expansion = by_row.row[both.row], by_row.data[both.row] * both.data
        return by_row.col[both.row], both.col

    def spread(self, x: Floats) -> Floats:
        """Unknowns as nodal values, with zero where a component is held."""
        return (self._spreading @ x).reshape(self._shape)

    def reduce(self, nodal: Floats) -> Floats:
        """Nodal forces as forces on the unknowns."""
        return self._reducing @ nodal.ravel()

    def strain(self, displacement: Floats) -> Floats:
        strain = np.empty((len(self.points), COMPONENTS[self._shape[1]]))
        for forms, part in self._parts:
            strain[part] = forms.strain(displacement)
        return strain

    def forces(self, stress: Floats) -> Floats:
        """The nodal forces of all ranks' stresses."""
        forces = np.zeros(self._shape)
        stress = stress if self._thickness is None else stress * self._thickness
        for forms, part in self._parts:
            forms.add_forces(stress[part], forces)
        return summed(self.comm, forces)

    def factorize(self, tangent: Floats) -> None:
        if not self.size:
            return
        tangent = tangent if self._thickness is None else tangent * self._thickness[..., None]
        parts = [forms.stiffness(tangent[part]) for forms, part in self._parts]
        values = parts[0] if len(parts) == 1 else np.concatenate([np.zeros(0), *parts])
        if self._expansion:
            values = values[self._expansion[0]] * self._expansion[1]
        self._solver.factorize(values)

    def solve(self, load: Floats, tolerance: float = _NEWTON_STEP) -> Floats:
        """Only multigrid heeds the `tolerance`."""
        return self._solver.solve(load, tolerance) if self.size else load.copy()
