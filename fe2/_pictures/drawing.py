"""Meshes and fields on Matplotlib axes. A solid is seen from the front, the right and above."""

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection, PolyCollection, TriMesh
from matplotlib.colors import Normalize, to_rgb
from matplotlib.patches import Patch
from matplotlib.tri import Triangulation
from numpy.typing import ArrayLike

from fe2._meshing.elements import ELEMENTS, element_of
from fe2._meshing.mesh import Mesh, connectivity_of
from fe2._meshing.names import edge_sides, region_numbers
from fe2._meshing.topology import Sides, corner_keys
from fe2._pictures.figures import literal
from fe2._pictures.surface import Surface
from fe2._runtime.arrays import Floats, Indices, Mask

REGION_COLOURS = ("#c9d6e3", "#f2b880", "#a8d5ba", "#e3b5d3", "#efe39b", "#b9b4e3", "#d9c3b0")
# Rows: to the right, upwards, and towards the eye.
_VIEW = np.array([[0.866, 0, -0.5], [-0.187, 0.927, -0.324], [0.464, 0.375, 0.803]])
_LIGHT = np.array([-0.35, 0.45, 0.82])
_MOST_KEYS = 12  # of regions, and of named parts: a longer legend would not fit


def viewed(points: Floats) -> Floats:
    """In the picture's axes; for a solid, the third points towards the eye."""
    return points if points.shape[-1] == 2 else points @ _VIEW.T


def _shaded(polygons: Floats, colours: Floats, on_top: Any = False) -> tuple[Any, Floats]:
    """Viewed polygons that face the eye, from back to front, and their shaded colours."""
    if polygons.shape[-1] == 2:
        return polygons, colours
    arms = polygons - polygons[:, :1]
    normal = np.cross(arms[:, :-1], arms[:, 1:]).sum(axis=1)
    normal /= np.linalg.norm(normal, axis=1, keepdims=True) + 1e-300
    normal[on_top] = _VIEW[:, 2]  # its slivers would each catch the light
    order = np.argsort(np.where(on_top, np.inf, polygons[..., 2].mean(axis=1)), kind="stable")
    order = order[normal[order, 2] > 0]
    shade = 0.6 + 0.45 * (normal[order] @ _LIGHT).clip(0, 0.88)
    return polygons[order, :, :2], (colours[order].T * shade).T


def _frame(axes: Axes, title: str, seen: Floats, solid: bool) -> None:
    """Fit the axes round the polygons. A solid gets three arrows in place of scales."""
    axes.update_datalim([seen.min(axis=(0, 1)), seen.max(axis=(0, 1))])
    axes.set(aspect="equal", title=title, xmargin=0.02, ymargin=0.02)
    axes.autoscale_view()
    if solid:
        axes.set_axis_off()
        for name, direction in zip("xyz", _VIEW[:2].T, strict=True):
            axes.annotate(
                name,
                xy=(-0.04, 0.02),
                xycoords="axes fraction",
                xytext=24 * direction,
                textcoords="offset points",
                arrowprops={"arrowstyle": "<-", "shrinkA": 0, "shrinkB": 0, "color": "0.3"},
                ha="center",
                va="center",
            )


def _along(points: Floats, lines: Indices) -> Floats:
    """Places on straight or curved lines [..., nodes]."""
    element = ELEMENTS["interval", lines.shape[-1] - 1]
    return element.values(np.linspace(0, 1, 4 * element.order - 2)[:, None]) @ points[lines]


def _polygons(points: Floats, block: Indices, dimension: int = 2) -> Floats:
    """The outlines of plane elements, or of faces."""
    sides = _along(points, block[:, element_of(dimension, block).sides])
    return sides[:, :, :-1].reshape(len(block), -1, points.shape[1])


def _faces_of_back_half(mesh: Mesh) -> Sides:
    depth = np.concatenate([mesh.points[block, 2].mean(axis=1) for block in mesh.elements])
    sides = connectivity_of(mesh).sides()
    return sides.take(depth[sides.element] <= (depth.min() + depth.max()) / 2).free()


def draw_mesh(
    axes: Axes, mesh: Mesh, title: str = "", *, named_parts: bool = False, cut: bool = False
) -> None:
    """Draw the elements, coloured by region.

    Parameters
    ----------
    axes
        Matplotlib's plane axes, also for a solid.
    mesh
        What to draw.
    title
        Above the axes.
    named_parts
        Also show the edges, the node sets and a legend.
    cut
        Leave out the front half of a solid.
    """
    palette = np.array([to_rgb(colour) for colour in REGION_COLOURS])
    shown, index = np.unique(region_numbers(mesh), return_inverse=True)
    colours = palette[index % len(palette)]
    keys: list[Any] = [
        Patch(color=palette[i % len(palette)], label=literal(list(mesh.regions)[region]))
        for i, region in enumerate(shown[:_MOST_KEYS])
    ]
    parts = [*mesh.edges.items(), *mesh.node_sets.items()][:_MOST_KEYS] if named_parts else []
    points = viewed(mesh.points)
    solid = mesh.dimension == 3
    if solid:
        faces = _faces_of_back_half(mesh) if cut else connectivity_of(mesh).outline
        colours = colours[faces.element]
        for i, (_, part) in enumerate(parts):
            if part.ndim == 2:
                colours[np.isin(corner_keys(faces.corners), corner_keys(part))] = to_rgb(f"C{i}")
        polygons, colours = _shaded(_polygons(points, faces.nodes), colours)
    else:
        polygons = [polygon for block in mesh.elements for polygon in _polygons(points, block)]
    width = min(0.3, 15 / len(colours) ** 0.5)
    axes.add_collection(PolyCollection(polygons, fc=colours, ec="0.3", linewidths=width))
    for i, (name, part) in enumerate(parts):
        style: dict[str, Any] = {"color": f"C{i}", "label": literal(name)}
        if part.ndim == 2:
            lines = [] if solid else list(_along(points, edge_sides(mesh, name).nodes))
            keys.append(axes.add_collection(LineCollection(lines, linewidths=2.5, **style)))
        elif len(part) < len(points):
            keys += axes.plot(*points[part, :2].T, ".", markersize=3 if solid else 6, **style)
    _frame(axes, title, points[None, :, :2], solid)
    if named_parts:
        axes.legend(handles=keys, loc="upper left", bbox_to_anchor=(1.02, 1), frameon=False)


def draw_nodal(
    axes: Axes,
    mesh: Mesh,
    values: Floats,
    title: str = "",
    *,
    displacement: Floats | None = None,
    cut: bool = False,
) -> None:
    """Draw values at the nodes, on a scale that is centred on zero.

    Parameters
    ----------
    axes
        Matplotlib's plane axes, also for a solid.
    mesh
        What to draw on.
    values
        One for each node. NaN is painted grey.
    title
        Above the axes.
    displacement
        [nodes, dimension], by which the mesh is moved.
    cut
        Open a solid at its middle in z.
    """
    surface = Surface(mesh, cut)
    paint(
        axes,
        surface.moved(displacement),
        surface.section,
        surface.nodal(values[:, None])[..., 0],
        title,
        signed=True,
    )


def draw_points(
    axes: Axes,
    mesh: Mesh,
    values: Floats,
    title: str = "",
    *,
    displacement: Floats | None = None,
    cut: bool = False,
    marks: ArrayLike = (),
) -> None:
    """Draw values at the integration points, smoothed within each region.

    Parameters
    ----------
    axes
        Matplotlib's plane axes, also for a solid.
    mesh
        What to draw on.
    values
        One for each integration point. NaN is painted grey.
    title
        Above the axes.
    displacement
        [nodes, dimension], by which the mesh is moved.
    cut
        Open a solid at its middle in z.
    marks
        Places to number from 1.
    """
    surface = Surface(mesh, cut)
    paint(
        axes,
        surface.moved(displacement),
        surface.section,
        surface.pointwise(values),
        title,
        signed=bool((values < 0).any()),
    )
    for number, place in enumerate(viewed(np.reshape(marks, (-1, mesh.dimension))), 1):
        axes.annotate(
            str(number),
            place[:2],
            ha="center",
            va="center",
            size=8,
            bbox={"boxstyle": "circle,pad=0.15", "fc": "white", "ec": "0.2"},
        )


def paint(
    axes: Axes, corners: Floats, section: Mask, values: Floats, title: str, *, signed: bool
) -> None:
    """Triangles with values at their corners, and a colour bar. NaN is unknown, and grey."""
    top = np.nanmax(np.abs(values), initial=0) or 1
    palette = colormaps["coolwarm" if signed else "viridis"].with_extremes(bad="0.6")
    scale = ScalarMappable(Normalize(-top if signed else 0, top), palette)
    colours = scale.to_rgba(values.ravel())[:, :3].reshape(-1, 3, 3)
    seen, colours = _shaded(viewed(corners), colours, section)
    x, y = seen.reshape(-1, 2).T
    triangles = TriMesh(Triangulation(x, y, np.arange(len(x)).reshape(-1, 3)))
    triangles.set_facecolor(np.column_stack([colours.reshape(-1, 3), np.ones(len(x))]))  # type: ignore[arg-type]
    axes.add_collection(triangles, autolim=False)
    _frame(axes, title, seen, corners.shape[-1] == 3)
    if not np.isnan(values).all():
        axes.figure.colorbar(scale, cax=axes.inset_axes((1.04, 0, 0.05, 1)))
