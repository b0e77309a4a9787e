"""The pictures that commands write."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from fe2._materials.voigt import STRESS_NAMES
from fe2._meshing.mesh import Mesh
from fe2._pictures.drawing import draw_mesh, literal, paint, viewed
from fe2._pictures.sheets import Sheet
from fe2._runtime.arrays import Floats
from fe2._runtime.ownership import require_ours
from fe2._runtime.storage import PathLike, atomic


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


def _aspect(points: Floats) -> float:
    wide, high = np.ptp(viewed(points), axis=0)[:2]
    return high / wide


def save_mesh(path: Path, mesh: Mesh, title: str) -> None:
    """A solid is also shown cut open."""
    solid = mesh.dimension == 3
    high = float(np.clip(1 + 5 * _aspect(mesh.points), 2.5, 8)) * (0.8 if solid else 1)
    figure, (axes,) = panels(1, 1 + solid, 6 if solid else 8, high)
    draw_mesh(axes[0], mesh, literal(title), named_parts=True)
    if solid:
        draw_mesh(axes[1], mesh, "without its front half", cut=True)
    save_figure(figure, path)


def save_fields(path: Path, sheet: Sheet, title: str) -> None:
    corners, section, shown, factor = sheet
    points = corners.reshape(-1, corners.shape[-1])
    figure, axes = panels(
        2, points.shape[1], 4.8, float(np.clip(0.8 + 3.2 * _aspect(points), 1.8, 5))
    )
    for panel, (name, values) in zip(axes.flat, shown.items(), strict=True):
        paint(panel, corners, section, values, name, name.startswith(("displacement", "mean")))
    figure.suptitle(f"{title}; deformed{f' {factor:g} times' if factor > 1 else ''}")
    _fix_margins(figure, 1.1, 0.8, 0.55)
    save_figure(figure, path)


def _finish_curves(axes: Axes, across: str, up: str, legend: bool = True) -> None:
    """The legend stands beside the axes, where it hides nothing."""
    axes.set(xlabel=across, ylabel=up)
    axes.locator_params(axis="x", nbins=5)
    axes.grid(alpha=0.3)
    if legend:
        axes.legend(loc="upper left", bbox_to_anchor=(1.01, 1), frameon=False)


def save_response(path: Path, strain: Floats, stress: Floats, title: str = "") -> None:
    figure, ((by_strain, by_step),) = panels(1, 2, 5)
    for k, label in enumerate(STRESS_NAMES[stress.shape[1]]):
        by_strain.plot(strain[:, k], stress[:, k])
        by_step.plot(stress[:, k], label=label)
    _finish_curves(by_strain, "strain, of the same component", "stress", legend=False)
    _finish_curves(by_step, "step", "stress")
    figure.suptitle(title)
    _fix_margins(figure, 1.2, 0.4, 0.28)
    save_figure(figure, path)


def save_reactions(
    path: Path, columns: Sequence[str], rows: Floats, moves: Floats, title: str
) -> None:
    """Each force over its boundary's mean displacement. The first column is the load factor.

    Supports that stand still are left out, unless all do, as under a body force.
    """
    figure, ((axes,),) = panels(1, 1, 6.4, 4.2)
    forces, travel = rows[:, 1:], np.abs(moves).max(axis=0)
    loaded = np.abs(forces).max(axis=0) >= 1e-5 * np.abs(forces).max()
    moving = loaded & (travel > 1e-9 * travel.max())
    for index in np.flatnonzero(moving if moving.any() else loaded).tolist():
        across = moves[:, index] if moving.any() else rows[:, 0]
        axes.plot(across, forces[:, index], ".-", label=literal(columns[1 + index]))
    label = "displacement of its boundary" if moving.any() else "load factor"
    _finish_curves(axes, label, "force on the structure")
    axes.set_title(title)
    save_figure(figure, path)


def save_properties(
    path: Path,
    moduli: dict[str, list[float]],
    curves: dict[str, Floats],
    surface: list[Floats],
    title: str,
) -> None:
    """`moduli` are each [Reuss, cell, Voigt], and `curves` rows of a strain and its stress. The
    `surface` has rows of sig_xx with sig_yy, and of sig_xx with sig_xy."""
    figure, axes = panels(2, 2, 5.4, 4) if curves else panels(1, 1, 7, 3.6)
    first, *others = axes.flat
    low, own, high = np.transpose(list(moduli.values()))
    first.barh(list(moduli), high - low, 0.4, low, color="0.85", label="Reuss\nto Voigt")
    first.plot(own, list(moduli), "o", label="this cell")
    for name, value in zip(moduli, own, strict=True):
        first.annotate(f"{value:.5g}", (value, name), (7, -3), textcoords="offset points")
    first.set(xlim=(0, 1.18 * high.max()), ylim=(len(own) - 0.5, -0.5))
    _finish_curves(first, "modulus", "")
    for name, curve in curves.items():
        others[0].plot(*curve.T, label=name)
    for panel, points, up in zip(others[1:], surface, ("sig_yy", "sig_xy"), strict=False):
        panel.plot(*np.vstack([points, points[:1]]).T, ".-")
        panel.set_aspect("equal", "datalim")
        panel.set_title("yield surface at 0.2 % offset")
        _finish_curves(panel, "sig_xx", up, legend=False)
    if curves:
        _finish_curves(others[0], "strain", "stress, with the others at zero")
    figure.suptitle(literal(title))
    save_figure(figure, path)
