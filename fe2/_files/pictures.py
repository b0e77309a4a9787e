"""Pictures of meshes, fields and curves. No window and no global Matplotlib state is used."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from fe2._cell.fields import Fields
from fe2._files.columns import STRAIN_COLUMNS, STRESS_COLUMNS
from fe2._files.results import element_means
from fe2._meshing.mesh import Mesh
from fe2._runtime.arrays import Floats
from fe2._runtime.ownership import require_ours
from fe2._runtime.storage import PathLike, atomic

_REGION_COLOURS = ("#c9d6e3", "#f2b880", "#a8d5ba", "#e3b5d3", "#efe39b", "#b9b4e3", "#d9c3b0")
_TRIANGLES = {
    3: [[0, 1, 2]],
    6: [[0, 3, 5], [3, 1, 4], [5, 4, 2], [3, 4, 5]],
    4: [[0, 1, 2], [0, 2, 3]],
    9: [[0, 4, 8], [4, 1, 8], [1, 5, 8], [5, 2, 8], [2, 6, 8], [6, 3, 8], [3, 7, 8], [7, 0, 8]],
}


def panels(rows: int, columns: int, width: float = 4.2, height: float = 3.4) -> tuple[Figure, Any]:
    """A figure and its axes [rows, columns]."""
    figure = Figure(figsize=(width * columns, height * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False)


def _fix_margins(figure: Figure, right: float, top: float, across: float) -> None:
    """Inches. Every run draws these pictures, and an automatic layout would draw them twice."""
    wide, high = figure.get_size_inches()
    figure.set_layout_engine(None)
    figure.subplots_adjust(
        0.85 / wide, 0.55 / high, 1 - right / wide, 1 - top / high, across, 2 / high
    )


def save_figure(figure: Figure, path: PathLike) -> None:
    """As a PNG file that fe2 will know for its own."""
    with atomic(require_ours(Path(path)), durable=False) as scratch:
        figure.savefig(
            scratch, dpi=100, metadata={"Software": "fe2"}, pil_kwargs={"compress_level": 3}
        )


def literal(text: str) -> str:
    """A user's text, kept from being read as a formula or as a hidden legend entry."""
    text = "".join(c if c.isprintable() else " " for c in text)
    return text.replace("$", r"\$").replace("_", " _", text.startswith("_"))


def _polygons(mesh: Mesh) -> list[Floats]:
    outlines: list[Floats] = []
    for block, element in zip(mesh.elements, mesh._kinds, strict=True):
        ring = np.arange(element.corners * element.order).reshape(element.order, -1).T.ravel()
        outlines.extend(mesh.points[block[:, ring]])
    return outlines


def _frame(axes: Axes, title: str) -> None:
    axes.set(aspect="equal", title=title)
    axes.margins(0.02)
    axes.autoscale_view()


def draw_mesh(axes: Axes, mesh: Mesh, title: str = "", *, named_parts: bool = False) -> None:
    """The elements, coloured by region; with `named_parts`, also edges, sets and a legend."""
    colours, keys = np.full(mesh._starts[-1], "#ffffff"), list[Patch]()
    for name, members in mesh.regions.items():
        if (colours[members] == "#ffffff").any():
            colours[members] = _REGION_COLOURS[len(keys) % len(_REGION_COLOURS)]
            keys.append(Patch(color=colours[members[0]], label=literal(name)))
    width = min(0.3, 15 / len(colours) ** 0.5)
    axes.add_collection(
        PolyCollection(_polygons(mesh), facecolors=colours, edgecolors="0.3", linewidths=width)
    )
    _frame(axes, title)
    if not named_parts:
        return
    handles: list[Any] = keys[:12]
    for index, (name, part) in enumerate([*mesh.edges.items(), *mesh.node_sets.items()][:12]):
        style: dict[str, Any] = {"color": f"C{index}", "label": literal(name)}
        if part.ndim == 2:
            lines = LineCollection(list(mesh.points[part]), linewidths=2.5, **style)
            handles.append(axes.add_collection(lines))
        elif len(part) < len(mesh.points):
            handles += axes.plot(*mesh.points[part].T, ".", **style)
    axes.legend(handles=handles, loc="upper left", bbox_to_anchor=(1.02, 1), frameon=False)


def draw_nodal(axes: Axes, mesh: Mesh, values: Floats, title: str = "") -> None:
    """Values at nodes, interpolated."""
    triangles = np.concatenate([b[:, _TRIANGLES[b.shape[1]]].reshape(-1, 3) for b in mesh.elements])
    x, y = mesh.points.T
    image = axes.tripcolor(x, y, values, triangles=triangles, shading="gouraud", cmap="coolwarm")
    _frame(axes, title)
    axes.figure.colorbar(image, cax=axes.inset_axes((1.04, 0, 0.05, 1)))


def draw_points(axes: Axes, mesh: Mesh, values: Floats, title: str = "") -> None:
    """Values at integration points, as a colour for each element."""
    means = element_means(mesh, values)
    image = PolyCollection(_polygons(mesh), array=means, edgecolors="face", linewidths=0.2)
    image.set_clim(min(0, means.min()), means.max() or 1)
    axes.add_collection(image)
    _frame(axes, title)
    axes.figure.colorbar(image, cax=axes.inset_axes((1.04, 0, 0.05, 1)))


def save_fields(path: Path, mesh: Mesh, fields: Fields, title: str) -> None:
    wide, high = np.ptp(mesh.points, axis=0)
    figure, axes = panels(2, 2, 4.8, float(np.clip(0.7 + 3.2 * high / wide, 1.8, 5)))
    draw_nodal(axes[0, 0], mesh, fields.displacement[:, 0], "displacement x")
    draw_nodal(axes[0, 1], mesh, fields.displacement[:, 1], "displacement y")
    if np.isfinite(fields.von_mises).all():
        draw_points(axes[1, 0], mesh, fields.von_mises, "von Mises stress")
    else:
        draw_points(axes[1, 0], mesh, np.linalg.norm(fields.stress, axis=1), "norm of the stress")
    if fields.equivalent_plastic_strain.any():
        draw_points(axes[1, 1], mesh, fields.equivalent_plastic_strain, "equivalent plastic strain")
    else:
        draw_points(axes[1, 1], mesh, np.linalg.norm(fields.strain, axis=1), "norm of the strain")
    figure.suptitle(title)
    _fix_margins(figure, 1.1, 0.7, 0.55)
    save_figure(figure, path)


def save_response(path: Path, strain: Floats, stress: Floats) -> None:
    figure, ((by_strain, by_step),) = panels(1, 2)
    for k, label in enumerate(STRESS_COLUMNS):
        by_strain.plot(strain[:, k], stress[:, k], label=f"{label} over {STRAIN_COLUMNS[k]}")
        by_step.plot(stress[:, k], label=label)
    for axes, across in ((by_strain, "strain"), (by_step, "step")):
        axes.set(xlabel=across, ylabel="stress")
        axes.locator_params(axis="x", nbins=5)
        axes.grid(alpha=0.3)
        axes.legend()
    _fix_margins(figure, 0.2, 0.2, 0.28)
    save_figure(figure, path)


def save_reactions(path: Path, columns: Sequence[str], rows: Floats) -> None:
    """The first column is the load factor. Forces that stay zero are left out."""
    figure, ((axes,),) = panels(1, 1, 6, 4.2)
    peaks = np.abs(rows[:, 1:]).max(axis=0)
    for index in (np.flatnonzero(peaks >= 1e-5 * peaks.max()) + 1).tolist():
        axes.plot(rows[:, 0], rows[:, index], ".-", label=literal(columns[index]))
    axes.set(xlabel="load factor", ylabel="force on the structure")
    axes.grid(alpha=0.3)
    axes.legend()
    save_figure(figure, path)
