"""A cell's geometry and laws on the other meshes and elements that tell its mesh's error."""

import warnings
from typing import NamedTuple

import numpy as np

from fe2._cell.cell import Cell, arguments_of, definition_of, has_former_defaults, similar_cell
from fe2._materials.local_axes import LocallyTurned
from fe2._materials.material import Material
from fe2._materials.orientation import TurnedByMesh
from fe2._meshing.basis import Basis
from fe2._meshing.cells import BYTES_PER_UNKNOWN
from fe2._meshing.mesh import Mesh, connectivity_of, extras_of, with_automatic_formulation
from fe2._meshing.packings import is_slice
from fe2._meshing.recipes import recipe_of, remade
from fe2._meshing.subdividing import subdivided
from fe2._meshing.voxels import grid_of
from fe2._runtime.arrays import Floats, Indices
from fe2._runtime.errors import AccuracyWarning, InputError
from fe2._runtime.limits import require_memory

# The error is taken to fall as this power of the size. In plastic flow, powers from 0.7 to 2 were
# measured; with 1.25, none of them is misjudged by more than a factor of 1.5.
_RATE = 1.25
_VOXEL_RATE = 1.0
# Second-order elements are taken to leave this share of the error of first-order ones.
_LEFT_AT_SECOND_ORDER = 0.15
# Beyond these unknowns, a built-in solid is meshed anew, with 3.4 times as many in the place of 8.
_MOST_SUBDIVIDED = 50_000
_REMESHING = 1.5
_LEAST_REMESHING = 1.3  # a smaller step would be lost in the scatter between two meshes


class Variants(NamedTuple):
    """Any of the first three may be the same object.

    Attributes
    ----------
    own
        The cell itself.
    unlocked
        With mean dilatation in the phases that need it.
    plain
        With none, if that matters: the gap between the two shows errors that would cancel.
    finer
        `unlocked`, on a finer mesh.
    """

    own: Cell
    unlocked: Cell
    plain: Cell
    finer: Cell


class Refined(NamedTuple):
    """The finer cell has this `remainder` of the error of the unlocked one."""

    cells: Variants
    remainder: float


def convergence_rate(mesh: Mesh) -> float:
    return _RATE if grid_of(mesh) is None else _VOXEL_RATE


def has_linear_simplices(mesh: Mesh) -> bool:
    if mesh.order == 2 or grid_of(mesh) is not None:
        return False
    return any(kind.is_simplex for kind in connectivity_of(mesh).kinds)


def refined(cell: Cell, is_shared: bool) -> Refined:
    """The cells are not yet solved. They keep the ranks of `cell` if it `is_shared`."""
    _require_refinable(cell, definition_of(cell).ranks if is_shared else 1)
    mesh = with_automatic_formulation(cell.mesh)
    comm = arguments_of(cell)["comm"] if is_shared else None

    def on(mesh: Mesh, **changes: object) -> Cell:
        former = has_former_defaults(cell)
        return similar_cell(cell, mesh=mesh, comm=comm, _former_defaults=former, **changes)

    with warnings.catch_warnings(action="ignore", category=AccuracyWarning):  # given for `cell`
        own = cell if comm is arguments_of(cell)["comm"] else on(cell.mesh)
        unlocked = _or_alike(own, on(mesh))
        plain = _or_alike(own, on(mesh.with_formulation("full"))) if mesh.order == 2 else unlocked
        finer_mesh, parent, remainder = _finer_mesh(mesh, _may_remesh(cell))
        phases = arguments_of(cell)["phases"]
        backend = arguments_of(cell)["backend"]
        finer = on(
            finer_mesh,
            phases={name: _inherited(law, parent) for name, law in phases.items()},
            backend="auto" if backend == "compiled" else backend,  # which knows what fits
        )
    return Refined(Variants(own, unlocked, plain, finer), remainder)


def _or_alike(cell: Cell, other: Cell) -> Cell:
    """The first, if both have the same elements."""
    first, second = (definition_of(each).basis.mean_dilatation for each in (cell, other))
    return cell if np.array_equal(first, second) else other


def _require_refinable(cell: Cell, sharing_ranks: int) -> None:
    mesh = cell.mesh
    if extras_of(mesh).ties is not None:
        raise InputError("a mesh with constraints between its nodes cannot be refined")
    if "voxels" in recipe_of(mesh):
        require_free_of_elements(cell)
    growth = _REMESHING**3 if _may_remesh(cell) else 2**mesh.dimension
    unknowns = growth * unknowns_of(mesh)
    if cell.backend != "voxel":  # which needs far less, and checks that itself
        require_memory(
            unknowns * BYTES_PER_UNKNOWN[mesh.dimension] / sharing_ranks,
            f"the finer mesh, of {unknowns:.2g} unknowns,",
            "check a coarser or a smaller cell, which tells what size is needed",
        )


def unknowns_of(mesh: Mesh) -> int:
    """Without listing the nodes of a grid."""
    grid = grid_of(mesh)
    return mesh.points.size if grid is None else mesh.dimension * int(grid.solid_nodes().sum())


def require_free_of_elements(cell: Cell) -> None:
    """Refuse a cell whose phases would not fit another mesh of its recipe."""
    if names := _phases_by_element(cell):
        raise InputError(f"{names[0]} has axes for each element, which no other mesh can take over")


def _phases_by_element(cell: Cell) -> list[str]:
    phases = arguments_of(cell)["phases"]
    return [name for name, law in phases.items() if _has_rows_by_element(law)]


def _has_rows_by_element(law: Material) -> bool:
    has_array = isinstance(law, TurnedByMesh) and not isinstance(law.source, str)
    return has_array or isinstance(law, LocallyTurned)


def _inherited(law: Material, parent: Indices | None) -> Material:
    """Each element has the axes of its `parent`."""
    if isinstance(law, LocallyTurned):
        return LocallyTurned(law.law, law.rotations, law.choice[parent])
    if isinstance(law, TurnedByMesh) and not isinstance(law.source, str):
        return TurnedByMesh(law.law, law.key, law.source[parent])
    return law


def _may_remesh(cell: Cell) -> bool:
    mesh = cell.mesh
    if "size" not in recipe_of(mesh) or mesh.dimension == 2 or _phases_by_element(cell):
        return False
    return 8 * mesh.points.size > _MOST_SUBDIVIDED


def _finer_mesh(mesh: Mesh, may_remesh: bool) -> tuple[Mesh, Indices | None, float]:
    """With each element's parent, if it has one, and the share of the error that is left."""
    rate = convergence_rate(mesh)
    if voxels := recipe_of(mesh).get("voxels"):  # the shape gets finer too
        return remade(mesh, voxels=2 * voxels), None, 0.5**rate
    if has_linear_simplices(mesh):  # they lock at any size
        same = np.arange(connectivity_of(mesh).starts[-1])
        return mesh.second_order(), same, _LEFT_AT_SECOND_ORDER
    if may_remesh:
        finer = remade(mesh, size=effective_size(mesh) / _REMESHING)
        growth = connectivity_of(finer).starts[-1] / connectivity_of(mesh).starts[-1]
        step = growth ** (1 / 2 if is_slice(mesh) else 1 / 3)
        # Where gmsh fails on a random arrangement, the mesher draws another.
        if step > _LEAST_REMESHING and np.allclose(_centroids(finer), _centroids(mesh), atol=2e-3):
            return with_automatic_formulation(finer), None, step**-rate
    return *subdivided(mesh), 0.5**rate


def effective_size(mesh: Mesh) -> float:
    """A built-in mesh's `size`, or less if its curves keep all of its elements below that."""
    edges = mesh.points[mesh.elements[0][:, connectivity_of(mesh).kinds[0].edges]]
    lengths = np.linalg.norm(edges[:, :, 0] - edges[:, :, 1], axis=2)
    return min(recipe_of(mesh)["size"], float(np.quantile(lengths, 0.9)))


def _centroids(mesh: Mesh) -> Floats:
    """Of each region, along x and y."""
    basis = Basis(mesh)
    inside = [np.isin(basis.point_elements, members) for members in mesh.regions.values()]
    return np.array([np.average(basis.positions[:, :2], 0, basis.weights * i) for i in inside])
