"""A mesh partitioned by DOLFINx, and its stiffness in PETSc: the distributed machinery."""

import numpy as np

from fe2._fem.linear import create_solver
from fe2._meshing.mesh import Mesh
from fe2._runtime.arrays import Floats, Indices
from fe2._runtime.mpi import Comm, summed


class Assembler:
    """Every rank holds nodal vectors whole, and point values for its own `points`.

    `unknown` [nodes, 2] numbers the free components, with -1 for the held ones. Components that
    share a number move together. That one map serves Dirichlet and periodic conditions, and
    joins the triangles to the quadrilaterals, which DOLFINx keeps in separate meshes.
    """

    def __init__(self, mesh: Mesh, unknown: Indices, symmetric: bool, comm: Comm) -> None:
        from fe2._fem.forms import Forms  # loads DOLFINx

        self.comm, self.unknown, self.size = comm, unknown, int(unknown.max()) + 1
        self._forms = [Forms(mesh.points, block, comm) for block in mesh.elements]
        points = []
        for forms, start in zip(self._forms, mesh._starts, strict=False):
            first, following = np.searchsorted(mesh._point_elements, [start, start + 1])
            each = following - first
            points.append((first + forms.elements[:, None] * each + np.arange(each)).ravel())
        self.points = np.concatenate(points)
        ends = np.cumsum([len(part) for part in points])
        self._slices = [slice(end - len(part), end) for end, part in zip(ends, points, strict=True)]
        if self.size:
            number = np.append(unknown.ravel(), [-1, -1]).astype(np.int32)
            patterns = zip(*(forms.pattern() for forms in self._forms), strict=True)
            rows, columns = (np.concatenate([number[part] for part in parts]) for parts in patterns)
            self._solver = create_solver(self.size, rows, columns, symmetric, comm)

    def spread(self, x: Floats) -> Floats:
        """Unknowns as nodal values, with zero where a component is held."""
        return np.append(x, 0.0)[self.unknown]

    def reduce(self, nodal: Floats) -> Floats:
        """Nodal forces as forces on the unknowns."""
        return np.bincount(self.unknown.ravel() + 1, nodal.ravel(), self.size + 1)[1:]

    def strain(self, displacement: Floats) -> Floats:
        return np.concatenate([forms.strain(displacement) for forms in self._forms])

    def forces(self, stress: Floats) -> Floats:
        """The nodal forces of all ranks' stresses."""
        forces = np.zeros(self.unknown.shape)
        for forms, part in zip(self._forms, self._slices, strict=True):
            forms.add_forces(stress[part], forces)
        return summed(self.comm, forces)

    def factorize(self, tangent: Floats) -> None:
        if self.size:
            pairs = zip(self._forms, self._slices, strict=True)
            self._solver.factorize(
                np.concatenate([forms.stiffness(tangent[part]) for forms, part in pairs])
            )

    def solve(self, load: Floats) -> Floats:
        return self._solver.solve(load) if self.size else load.copy()
