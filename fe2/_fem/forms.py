"""DOLFINx's mesh, spaces and forms for the elements of one shape."""

from pathlib import Path
from typing import Any

import numpy as np

from fe2._meshing.elements import element_of
from fe2._runtime.arrays import Floats, Indices
from fe2._runtime.compiling import cache_folder, compile_lock
from fe2._runtime.fenics import basix, dolfinx, ufl
from fe2._runtime.mpi import MPI, Comm

_FEWEST_CELLS_TO_PARTITION = 20  # per rank; graph partitioners fail on less


class Forms:
    """This rank's share of a block. Nodal arrays are [all nodes, 2]; the others are by point.

    `elements` are the block's rows that this rank holds. `rows` and `columns` are the entries of
    `stiffness`, numbered 2 node + component.
    """

    def __init__(self, points: Floats, block: Indices, comm: Comm) -> None:
        element = element_of(block)
        used, cells = np.unique(block[:, element.to_basix], return_inverse=True)
        shape = basix.ufl.element("Lagrange", element.shape, element.order, shape=(2,))
        self._mesh = mesh = _create_mesh(points[used], cells.reshape(block.shape), shape, comm)
        self.elements = np.asarray(mesh.topology.original_cell_index)
        self._cells = np.arange(len(self.elements), dtype=np.int32)

        fem = dolfinx.fem
        space = fem.functionspace(mesh, shape)
        self._displacement = fem.Function(space)
        self._nodes = np.zeros(len(self._displacement.x.array) // 2, np.int64)
        inputs = mesh.geometry.input_global_indices[mesh.geometry.dofmaps[0]]
        self._nodes[space.dofmap.list] = used[inputs]

        degree = element.quadrature_degree
        spaces = [
            fem.functionspace(
                mesh, basix.ufl.quadrature_element(element.shape, value_shape=value, degree=degree)
            )
            for value in ((3,), (3, 3))
        ]
        self._stress, self._tangent = map(fem.Function, spaces)
        self._point_dofs = [quadrature.dofmap.list.ravel() for quadrature in spaces]
        dx = ufl.Measure("dx", mesh, metadata={"quadrature_degree": degree})
        test, trial = _voigt(ufl.TestFunction(space)), _voigt(ufl.TrialFunction(space))
        with compile_lock():
            options = {
                "jit_options": {
                    "cache_dir": _clean_cache(),
                    "cffi_extra_compile_args": ["-O2", "-g0"],
                }
            }
            self._strain = fem.Expression(
                _voigt(self._displacement), element.quadrature()[0], MPI.COMM_SELF, **options
            )
            self._force, self._stiffness = fem.form(
                [ufl.dot(self._stress, test) * dx, ufl.dot(self._tangent * trial, test) * dx],
                jit_comm=MPI.COMM_SELF,
                **options,
            )
        self._matrix = fem.create_matrix(self._stiffness)

    def pattern(self) -> tuple[Indices, Indices]:
        """The row and the column of each value of `stiffness`, as 2 node + component."""
        matrix = self._matrix
        # Columns can be nodes that only other ranks' cells touch; this rank adds nothing there.
        nodes = np.append(self._nodes, -1)
        rows: Any = np.repeat(self._nodes, np.diff(matrix.indptr))
        columns = nodes[np.minimum(matrix.indices, len(self._nodes))]
        return (2 * rows[:, None] + [0, 0, 1, 1]).ravel(), (
            2 * columns[:, None] + [0, 1, 0, 1]
        ).ravel()

    def strain(self, displacement: Floats) -> Floats:
        self._displacement.x.array[:] = displacement[self._nodes].ravel()
        if not len(self._cells):
            return np.zeros((0, 3))
        return self._strain.eval(self._mesh, self._cells).reshape(-1, 3)

    def add_forces(self, stress: Floats, forces: Floats) -> None:
        self._stress.x.array.reshape(-1, 3)[self._point_dofs[0]] = stress
        local = np.zeros(2 * len(self._nodes))
        dolfinx.fem.assemble_vector(local, self._force)
        forces[self._nodes] += local.reshape(-1, 2)

    def stiffness(self, tangent: Floats) -> Floats:
        self._tangent.x.array.reshape(-1, 3, 3)[self._point_dofs[1]] = tangent
        self._matrix.data[:] = 0
        dolfinx.fem.assemble_matrix(self._matrix, self._stiffness)
        return self._matrix.data


def _voigt(u: Any) -> Any:
    return ufl.as_vector([u[0].dx(0), u[1].dx(1), u[0].dx(1) + u[1].dx(0)])


def _create_mesh(points: Floats, cells: Indices, shape: Any, comm: Comm) -> Any:
    def keep_in_place(_: Comm, parts: int, types: Any, topology: list[Indices]) -> Any:
        count = topology[0].size // (3 if cells.shape[1] % 3 == 0 and cells.shape[1] < 9 else 4)
        return dolfinx.graph.adjacencylist(np.full(count, comm.rank, np.int32))._cpp_object

    few = len(cells) < _FEWEST_CELLS_TO_PARTITION * comm.size
    mine = np.array_split(cells.astype(np.int64), comm.size)[comm.rank]
    coordinates = np.array_split(points - points.min(axis=0), comm.size)[comm.rank]
    partitioner = keep_in_place if few and comm.size > 1 else None
    return dolfinx.mesh.create_mesh(comm, mine, shape, coordinates, partitioner)


def _clean_cache() -> Path:
    """FFCx takes a C file with no mark beside it for a compile in progress, and waits for it.

    Under our lock, such a file can only be left from a killed process.
    """
    folder = cache_folder() / "forms"
    for source in folder.glob("*.c"):
        if not source.with_suffix(".c.cached").exists():
            for leftover in folder.glob(f"{source.stem}.*"):
                leftover.unlink(missing_ok=True)
    return folder
