"""The reference back end's assembly: DOLFINx's mesh, spaces and UFL forms.

DOLFINx holds one shape in a mesh, so each block of a rank's elements is a mesh of its own. The
material is not in the forms: its stress and tangent are functions at the integration points.
"""

import weakref
from collections import deque
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.sparse import coo_array

from fe2._fem.dilatation import add_dilatation_terms, with_mean_trace
from fe2._fem.form_cache import compile_forms
from fe2._materials.voigt import AXES, COMPONENTS, component_table
from fe2._meshing.basis import Block
from fe2._runtime.arrays import Floats, Indices
from fe2._runtime.fenics import basix, dolfinx, ufl
from fe2._runtime.mpi import MPI

# Each set of DOLFINx objects holds about ten communicators, and MPICH has only 2,048.
_MOST_ALIVE = 64


def _mesh_of(block: Block) -> tuple[Any, Indices]:
    """DOLFINx's mesh, and its number for each of the block's elements."""
    used, cells = np.unique(block.nodes[:, block.kind.to_basix], return_inverse=True)
    mesh = dolfinx.mesh.create_mesh(
        MPI.COMM_SELF,
        cells.reshape(block.nodes.shape),
        block.kind.vector_element(),
        block.coordinates[used] - block.coordinates.min(axis=0),
    )
    return mesh, np.argsort(mesh.topology.original_cell_index).astype(np.int32)


def _block_nodes(block: Block, space: Any) -> Indices:
    """The block's number for each node of a function space."""
    used = np.unique(block.nodes)
    geometry = space.mesh.geometry
    nodes = np.zeros(len(used), np.int32)
    nodes[space.dofmap.list] = used[geometry.input_global_indices[geometry.dofmaps[0]]]
    return nodes


def conduction_matrix(block: Block, conductivity: Floats) -> coo_array:
    """Of grad(v) . k grad(T) on all the mesh's nodes, with a tensor k for each element."""
    fem = dolfinx.fem
    mesh, cells = _mesh_of(block)
    space = fem.functionspace(mesh, ("Lagrange", block.kind.order))
    k = fem.Function(fem.functionspace(mesh, ("DG", 0, conductivity.shape[1:])))
    k.x.array.reshape(conductivity.shape)[k.function_space.dofmap.list[cells, 0]] = conductivity
    dx = ufl.Measure("dx", mesh, metadata={"quadrature_degree": block.kind.quadrature_degree})
    flux = k * ufl.grad(ufl.TrialFunction(space))
    form = ufl.dot(flux, ufl.grad(ufl.TestFunction(space))) * dx
    compiled = compile_forms(lambda options: fem.form(form, jit_options=options))
    matrix = fem.assemble_matrix(compiled).to_scipy().tocoo(copy=True)
    nodes = _block_nodes(block, space)
    shape = (len(block.coordinates),) * 2
    return coo_array((matrix.data, (nodes[matrix.row], nodes[matrix.col])), shape=shape)


class _Objects:
    """`nodes`, `cells` and `point_dofs` lead from the block's numbers to DOLFINx's."""

    def __init__(self, block: Block, of_gradient: bool = False) -> None:
        element, fem = block.kind, dolfinx.fem
        self.mesh, self.cells = _mesh_of(block)
        space = fem.functionspace(self.mesh, element.vector_element())
        self.nodes = _block_nodes(block, space)
        self.cell_nodes = space.dofmap.list[self.cells][:, np.argsort(element.to_basix)]

        strain = _gradient if of_gradient else _strain
        size = element.dimension**2 if of_gradient else COMPONENTS[element.dimension]
        self.displacement = fem.Function(space)
        self.stress = quadrature_function(self.mesh, (size,), element.quadrature_degree)
        self.tangent = quadrature_function(self.mesh, (size, size), element.quadrature_degree)
        self.point_dofs = self.stress.function_space.dofmap.list[self.cells].ravel()
        dx = ufl.Measure("dx", self.mesh, metadata={"quadrature_degree": element.quadrature_degree})
        test, trial = strain(ufl.TestFunction(space)), strain(ufl.TrialFunction(space))
        forms = [ufl.dot(self.stress, test) * dx, ufl.dot(self.tangent * trial, test) * dx]
        self.strain, (self.force, self.stiffness) = compile_forms(
            lambda options: (
                fem.Expression(
                    strain(self.displacement), element.quadrature()[0], jit_options=options
                ),
                fem.form(forms, jit_options=options),
            )
        )
        self.matrix = fem.create_matrix(self.stiffness)


def quadrature_function(mesh: Any, shape: tuple[int, ...], degree: int) -> Any:
    element = basix.ufl.quadrature_element(mesh.basix_cell(), shape, degree=degree)
    return dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, element))


def _strain(u: Any) -> Any:
    axes = AXES[COMPONENTS[len(u)]]
    return ufl.as_vector([u[i].dx(j) + u[j].dx(i) if i != j else u[i].dx(i) for i, j in axes])


def _gradient(u: Any) -> Any:
    return ufl.as_vector([u[i].dx(j) for i in range(len(u)) for j in range(len(u))])


_objects = weakref.WeakKeyDictionary["BlockForms", _Objects]()
_by_age = deque[weakref.ref["BlockForms"]]()


class BlockForms:
    """The assembler's `Forms`."""

    def __init__(self, block: Block, of_gradient: bool = False) -> None:
        self._of_gradient = of_gradient
        plain = np.zeros_like(block.mean_dilatation)
        self._block = replace(block, mean_dilatation=plain) if of_gradient else block
        self._built()

    def _built(self) -> _Objects:
        """Made again if many other meshes have come since."""
        if self not in _objects:
            _objects[self] = _Objects(self._block, self._of_gradient)
            _by_age.append(weakref.ref(self))
            if len(_by_age) > _MOST_ALIVE and (oldest := _by_age.popleft()()):
                del _objects[oldest]
        return _objects[self]

    def pattern(self) -> tuple[Indices, Indices]:
        built, dimension = self._built(), self._block.kind.dimension
        row_nodes = np.repeat(built.nodes, np.diff(built.matrix.indptr))[:, None]
        column_nodes = built.nodes[built.matrix.indices, None]
        i, j = np.divmod(np.arange(dimension**2, dtype=np.int32), dimension)
        return (dimension * row_nodes + i).ravel(), (dimension * column_nodes + j).ravel()

    def strain(self, displacement: Floats) -> Floats:
        built = self._built()
        built.displacement.x.array[:] = displacement[built.nodes].ravel()
        strain = built.strain.eval(built.mesh, built.cells).reshape(len(built.point_dofs), -1)
        return with_mean_trace(strain, self._block)

    def add_forces(self, stress: Floats, forces: Floats) -> None:
        built = self._built()
        built.stress.x.array.reshape(stress.shape)[built.point_dofs] = with_mean_trace(
            stress, self._block
        )
        assembled = np.zeros(built.displacement.x.array.shape)
        dolfinx.fem.assemble_vector(assembled, built.force)
        forces[built.nodes] += assembled.reshape(len(built.nodes), -1)

    def stiffness(self, tangent: Floats) -> Floats:
        built, block = self._built(), self._block
        built.tangent.x.array.reshape(tangent.shape)[built.point_dofs] = tangent
        built.matrix.data[:] = 0
        dolfinx.fem.assemble_matrix(built.matrix, built.stiffness)
        if block.mean_dilatation.any():
            add_dilatation_terms(
                block.gradients,
                block.volumes,
                block.mean_dilatation,
                tangent,
                component_table(tangent.shape[1]),
                built.cell_nodes,
                (built.matrix.indptr, built.matrix.indices, built.matrix.data),
            )
        return built.matrix.data
