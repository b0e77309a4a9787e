"""A checked mesh with named parts."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import csr_array

from fe2._meshing import checks, geometry
from fe2._meshing.elements import Element, element_of, node_counts
from fe2._meshing.second_order import with_centres, with_middles
from fe2._meshing.ties import tie_matrix, tied_elements
from fe2._meshing.topology import Sides, sides_of
from fe2._runtime.arrays import Floats, Indices, Mask, finite_array
from fe2._runtime.errors import InputError, require_choice
from fe2._runtime.limits import require_few_nodes


@dataclass(frozen=True)
class Extras:
    """What a file or a mesher knows beyond the public arrays."""

    # Other names of the `regions`, `edges` and `node_sets`, such as the numbers of Gmsh's groups.
    aliases: dict[str, dict[str, str]] = field(default_factory=dict)
    with_unused_nodes: frozenset[str] = frozenset()  # edges and sets that have lost some
    hypothesis: str | None = None  # what the element types say
    thickness: Floats | None = None  # of each element's section
    ties: Indices | None = None  # rows of a hanging node, and the two that it stays between
    recipe: dict[str, Any] | None = None  # the arguments of a built-in cell's mesher
    unrefined_arguments: dict[str, Any] | None = None  # of `fibre_mesh`, if gaps were refined
    formulation: str | None = None
    box: Floats | None = None  # of an image, whose voids may lie anywhere; it starts at zero
    # Of an image, as (axis, low or high), before its loose islands were left out.
    faces_with_solid: frozenset[tuple[int, int]] = frozenset()
    # Of voxels: what their making came to, such as a threshold or an orientation, for reports.
    reached: dict[str, Any] = field(default_factory=dict)
    is_derived: bool = False  # from a user's mesh, by fe2, to check that one against

    @property
    def is_built_in(self) -> bool:
        """Whether fe2 made the mesh itself."""
        return self.recipe is not None or self.box is not None or self.is_derived


@dataclass(frozen=True)
class Connectivity:
    """How a mesh's elements hang together."""

    blocks: list[Indices]  # the mesh's `elements`
    kinds: list[Element]  # of each block
    outline: Sides
    tied_nodes: Indices
    ties: csr_array | None  # gives all nodes' displacements from those of the untied ones
    why_loose: str | None  # a message, if the mesh is not one piece

    @property
    def starts(self) -> Indices:
        """The first element of each block, and then the count of all."""
        return np.cumsum([0, *map(len, self.blocks)])

    def sides(self) -> Sides:
        """Of all elements. They take several times the mesh's own memory, so they are not kept."""
        return sides_of(self.kinds[0].dimension, self.blocks)


class Mesh:
    """A mesh of one order, with named parts.

    It is of triangles (3 or 6 nodes) and quadrilaterals (4, 8 or 9), or of tetrahedra (4 or 10),
    or of bricks (8, 20 or 27). Unused nodes are dropped, elements that are inside out are turned,
    and second-order ones of 8 or 20 nodes get centre nodes.

    Parameters
    ----------
    points
        [nodes, 2] or [nodes, 3].
    elements
        A connectivity array for each shape, in Gmsh's node order and counted from zero. Elements
        are numbered through the list.
    regions
        The elements of each named region. Default: the one region `all`.
    edges
        The corner nodes of the sides of each named edge, which in 3D is a face.
    node_sets
        The nodes of each named set.
    cell_data
        Named arrays, [elements] or [elements, components], with NaN where an element has no value.
    """

    def __init__(
        self,
        points: ArrayLike,
        elements: Sequence[ArrayLike],
        *,
        regions: Mapping[str, ArrayLike] | None = None,
        edges: Mapping[str, ArrayLike] | None = None,
        node_sets: Mapping[str, ArrayLike] | None = None,
        cell_data: Mapping[str, ArrayLike] | None = None,
        _extras: Extras | None = None,
    ) -> None:
        coordinates = finite_array("the node coordinates", points, (2, 3))
        node_count, dimension = coordinates.shape
        blocks = [_indices("an element", block, node_count) for block in elements]
        _check_kinds(dimension, blocks)
        sets = {
            str(k): _indices(f"node set '{k}'", v, node_count) for k, v in (node_sets or {}).items()
        }
        coordinates, blocks, sets = with_centres(coordinates, blocks, sets)
        used = np.bincount(np.concatenate(blocks, axis=None), minlength=len(coordinates)) > 0
        require_few_nodes(int(used.sum()))
        number = np.where(used, np.cumsum(used) - 1, -1)
        self.points: Floats = coordinates[used]
        self.elements = [geometry.right_side_out(self.points, number[block]) for block in blocks]
        count = sum(map(len, blocks))
        self.regions: dict[str, Indices] = {
            str(name): np.unique(_indices(f"region '{name}'", members, count))
            for name, members in (regions or {"all": np.arange(count)}).items()
        }
        self.cell_data: dict[str, Floats] = {
            str(name): _element_values(name, values, count)
            for name, values in (cell_data or {}).items()
        }
        self.edges: dict[str, Indices] = {}
        with_unused_nodes = {name for name, nodes in sets.items() if not used[nodes].all()}
        width = element_of(dimension, blocks[0]).side.corners
        for name, sides in (edges or {}).items():
            corners = _indices(f"edge '{name}'", sides, node_count)
            if corners.size % width or corners.shape[1:] not in ((), (width,)):
                raise InputError(f"edge '{name}' must be rows of {width} corner nodes")
            corners = number[corners].reshape(-1, width)
            self.edges[str(name)] = corners[(corners >= 0).all(axis=1)]
            if (corners < 0).any():
                with_unused_nodes.add(str(name))
        self.node_sets = {name: np.setdiff1d(number[nodes], -1) for name, nodes in sets.items()}
        extras = _extras or Extras()
        self._extras = replace(
            extras,
            with_unused_nodes=extras.with_unused_nodes | with_unused_nodes,
            ties=None if extras.ties is None else number[extras.ties],
        )
        self._connectivity = _connect(self.points, self.elements, self._extras)

    @property
    def order(self) -> int:
        """Of the elements: 1 or 2."""
        return self._connectivity.kinds[0].order

    @property
    def dimension(self) -> int:
        """2 or 3."""
        return self.points.shape[1]

    def second_order(self) -> "Mesh":
        """The same mesh with a node in the middle of every edge.

        Returns
        -------
        Mesh
            With the same names and cell data. A mesh of second order is returned as it is.
        """
        if self.order == 2:
            return self
        if self._extras.ties is not None:
            raise InputError("order = 2 cannot be used on a mesh with constraints between nodes")
        points, blocks, sets = with_middles(
            self.points, self.elements, self.node_sets, self.regions
        )
        return Mesh(
            points,
            blocks,
            regions=self.regions,
            edges=self.edges,
            node_sets=sets,
            cell_data=self.cell_data,
            _extras=self._extras,
        )

    def with_formulation(self, formulation: str) -> "Mesh":
        """The same mesh with one formulation in all elements.

        Without this, each material gets the one that suits it.

        Parameters
        ----------
        formulation
            `"full"` integration, or `"bbar"`, the mean dilatation of Nagtegaal, Parks and Rice
            (1974), which does not lock.

        Returns
        -------
        Mesh
            A copy that shares this one's arrays.
        """
        require_choice("formulation", formulation, ("full", "bbar"))
        if formulation == "bbar" and not can_use_mean_dilatation(self):
            raise InputError(
                "formulation 'bbar' does nothing for first-order triangles and tetrahedra; "
                "set order = 2 as well"
            )
        return _copy_with(self, _extras=replace(self._extras, formulation=formulation))


# The two ways from the rest of fe2 to what a mesh does not show its users.
def extras_of(mesh: Mesh) -> Extras:
    return mesh._extras  # noqa: SLF001


def connectivity_of(mesh: Mesh) -> Connectivity:
    return mesh._connectivity  # noqa: SLF001


def with_automatic_formulation(mesh: Mesh) -> Mesh:
    """The same mesh, on which each material gets the formulation that suits it."""
    return _copy_with(mesh, _extras=replace(extras_of(mesh), formulation=None, is_derived=True))


def can_use_mean_dilatation(mesh: Mesh) -> bool:
    """The dilatation of first-order triangles and tetrahedra is constant anyway."""
    if extras_of(mesh).box is not None:  # an image, whose elements need not be listed for this
        return True
    return mesh.order == 2 or not all(kind.is_simplex for kind in connectivity_of(mesh).kinds)


def submesh(mesh: Mesh, chosen: Mask) -> tuple[Mesh, Indices]:
    """Some elements as a mesh to assemble, write or draw, and its nodes' numbers in the whole.

    It has the regions, cell data and outline of the whole, and nothing for boundary conditions.
    """
    whole = connectivity_of(mesh)
    masks = np.split(chosen, whole.starts[1:-1])
    blocks = [block[mask] for block, mask in zip(mesh.elements, masks, strict=True)]
    nodes = np.unique(np.concatenate(blocks, axis=None))
    blocks = [np.searchsorted(nodes, block) for block in blocks]
    number = np.cumsum(chosen) - 1
    outer = whole.outline.take(chosen[whole.outline.element])
    outline = Sides(
        np.searchsorted(nodes, outer.nodes),
        np.searchsorted(nodes, outer.corners),
        number[outer.element],
    )
    part = _copy_with(
        mesh,
        points=mesh.points[nodes],
        elements=blocks,
        regions={name: number[members[chosen[members]]] for name, members in mesh.regions.items()},
        cell_data={name: values[chosen] for name, values in mesh.cell_data.items()},
        edges={},
        node_sets={},
        _connectivity=replace(whole, blocks=blocks, outline=outline),
        grid=None,  # a part of an image is no grid of voxels
    )
    return part, nodes


def _copy_with(mesh: Mesh, **attributes: Any) -> Mesh:
    """Without the checks of a new mesh."""
    changed = copy.copy(mesh)
    vars(changed).update(attributes)
    return changed


def _connect(points: Floats, blocks: list[Indices], extras: Extras) -> Connectivity:
    """Check the elements' shapes, and find how they hang together."""
    checks.check_shapes(points, blocks)
    sides = sides_of(points.shape[1], blocks)
    neighbours = checks.neighbours(points, sides)
    ties = None if extras.ties is None else tie_matrix(points, extras.ties)
    if extras.ties is not None:
        neighbours = np.vstack([neighbours, tied_elements(sides, extras.ties)])
    connectivity = Connectivity(
        blocks=blocks,
        kinds=[element_of(points.shape[1], block) for block in blocks],
        outline=sides.free(),
        tied_nodes=np.zeros(0, np.int64) if extras.ties is None else extras.ties[:, 0],
        ties=ties,
        why_loose=checks.loose_pieces(points, sides, neighbours),
    )
    if not extras.is_built_in:
        checks.warn_of_hanging_nodes(points, connectivity.outline, connectivity.tied_nodes)
    return connectivity


def _check_kinds(dimension: int, blocks: Sequence[Indices]) -> None:
    counts = node_counts(dimension)
    if not blocks or any(b.ndim != 2 or b.shape[1] not in counts or not len(b) for b in blocks):
        listed = f"{', '.join(map(str, counts[:-1]))} or {counts[-1]}"
        hint = "; give a plane mesh two coordinates a node" if dimension == 3 else ""
        raise InputError(f"elements must be a list of arrays with {listed} nodes a row{hint}")
    kinds = [element_of(dimension, block) for block in blocks]
    if len({kind.order for kind in kinds}) > 1:
        raise InputError("the mesh mixes elements of first and second order")
    if len({kind.side for kind in kinds}) > 1:
        raise InputError("the mesh mixes tetrahedra and bricks, whose faces cannot match")


def _element_values(name: str, values: ArrayLike, count: int) -> Floats:
    wanted = f"cell data '{name}' must have a number, or a row of them, for each element"
    try:
        array = np.array(values, np.float64)
    except (TypeError, ValueError):
        raise InputError(wanted) from None
    if array.ndim not in (1, 2) or len(array) != count or not array.size:
        raise InputError(f"{wanted}: there are {count}, but its shape is {array.shape}")
    return array[:, 0] if array.shape[1:] == (1,) else array


def _indices(what: str, values: ArrayLike, count: int) -> Indices:
    array = np.asarray(values)
    if array.size and (array.dtype.kind not in "iu" or array.min() < 0 or array.max() >= count):
        raise InputError(f"{what} refers to a node or an element that does not exist")
    return array.astype(np.int64)
