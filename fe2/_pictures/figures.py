"""Figures as PNG files, and the curves that commands write. No mesh code is loaded for them."""

from collections.abc import Mapping, Sequence
from itertools import compress
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from fe2._materials.kinematics import stress_names
from fe2._runtime.arrays import Floats
from fe2._runtime.ownership import require_ours
from fe2._runtime.storage import PathLike, atomic


def literal(text: str) -> str:
    """A user's text, kept from being read as a formula or as a hidden legend entry."""
    text = "".join(c if c.isprintable() else " " for c in text).replace("$", r"\$")
    return f" {text}" if text.startswith("_") else text


def panels(rows: int, columns: int, width: float = 4.2, height: float = 3.4) -> tuple[Figure, Any]:
    """A figure and its axes [rows, columns]."""
    figure = Figure(figsize=(width * columns, height * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False)


def fix_margins(figure: Figure, *, right: float, top: float, between: float) -> None:
    """For the pictures that every run draws: an automatic layout would draw them twice.

    `right` and `top` are in inches, and `between` the columns is in widths of a panel.
    """
    width, height = figure.get_size_inches()
    figure.set_layout_engine(None)
    figure.subplots_adjust(
        left=0.85 / width,
        bottom=0.55 / height,
        right=1 - right / width,
        top=1 - top / height,
        wspace=between,
        hspace=2 / height,
    )


def save_figure(figure: Figure, path: PathLike) -> None:
    """Write a PNG file that is marked as fe2's, so that a later run may replace it.

    Parameters
    ----------
    figure
        Matplotlib's.
    path
        A file there that fe2 did not write is an error.
    """
    with atomic(require_ours(Path(path)), durable=False) as scratch:
        figure.savefig(
            scratch, dpi=100, metadata={"Software": "fe2"}, pil_kwargs={"compress_level": 3}
        )


def _finish_curves(axes: Axes, x_label: str, y_label: str, legend: bool = True) -> None:
    """The legend stands beside the axes, where it hides nothing."""
    axes.set(xlabel=x_label, ylabel=y_label)
    axes.locator_params(axis="x", nbins=5)
    axes.grid(alpha=0.3)
    if legend:
        axes.legend(loc="upper left", bbox_to_anchor=(1.01, 1), frameon=False)


def _changing(timeline: Mapping[str, Floats] | None) -> dict[str, Floats]:
    return {name: values for name, values in (timeline or {}).items() if np.ptp(values)}


def save_response(
    path: Path,
    strain: Floats,
    stress: Floats,
    title: str = "",
    timeline: Mapping[str, Floats] | None = None,
) -> None:
    """Each stress over its strain, and over the steps.

    With a `timeline`, stress and strain are also drawn over each of its columns that changes.
    """
    changing = _changing(timeline)
    measure = "strain" if strain.shape[1] in (3, 6) else "deformation gradient"
    figure, ((by_strain, by_step), *others) = panels(1 + len(changing), 2, 5)
    for (name, values), (of_strain, of_stress) in zip(changing.items(), others, strict=True):
        of_strain.plot(values, strain)
        of_stress.plot(values, stress)
        _finish_curves(of_strain, name, measure, legend=False)
        _finish_curves(of_stress, name, "stress", legend=False)
    for k, label in enumerate(stress_names(stress.shape[1])):
        by_strain.plot(strain[:, k], stress[:, k])
        by_step.plot(stress[:, k], label=label)
    _finish_curves(by_strain, f"{measure}, of the same component", "stress", legend=False)
    _finish_curves(by_step, "step", "stress")
    figure.suptitle(title)
    fix_margins(figure, right=1.2, top=0.4, between=0.28)
    save_figure(figure, path)


def save_reactions(
    path: Path,
    columns: Sequence[str],
    rows: Floats,
    moves: Floats,
    title: str,
    timeline: Mapping[str, Floats] | None = None,
) -> None:
    """Each force over its boundary's mean displacement. The first column is the load factor.

    Supports that stand still are left out, unless all do, as under a body force. With a `timeline`,
    forces and displacements are also drawn over each of its columns that changes.
    """
    changing = _changing(timeline)
    figure, grid = panels(1 + len(changing), 2, 6, 3.4) if changing else panels(1, 1, 6.4, 4.2)
    axes = grid[0, 0]
    forces = rows[:, 1:]
    travel = np.abs(moves).max(axis=0)
    loaded = np.abs(forces).max(axis=0) >= 1e-5 * np.abs(forces).max()
    moving = loaded & (travel > 1e-9 * travel.max())
    for index in np.flatnonzero(moving if moving.any() else loaded).tolist():
        abscissa = moves[:, index] if moving.any() else rows[:, 0]
        axes.plot(abscissa, forces[:, index], ".-", label=literal(columns[1 + index]))
    label = "displacement of its boundary" if moving.any() else "load factor"
    _finish_curves(axes, label, "force on the structure")
    axes.set_title(title)
    if changing:
        grid[0, 1].remove()
    for (name, values), (of_force, of_move) in zip(changing.items(), grid[1:], strict=True):
        for index in np.flatnonzero(loaded).tolist():
            of_force.plot(values, forces[:, index], ".-", label=literal(columns[1 + index]))
        for index in np.flatnonzero(travel >= 1e-9 * travel.max()).tolist():
            boundary, _, axis = columns[1 + index].rpartition("_f")
            of_move.plot(values, moves[:, index], ".-", label=literal(f"{boundary}_u{axis}"))
        _finish_curves(of_force, name, "force on the structure")
        _finish_curves(of_move, name, "mean displacement")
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
    reuss, values, voigt = np.transpose(list(moduli.values()))
    first.barh(
        list(moduli), voigt - reuss, height=0.4, left=reuss, color="0.85", label="Reuss\nto Voigt"
    )
    first.plot(values, list(moduli), "o", label="this cell")
    for name, value in zip(moduli, values, strict=True):
        # Near the frame, a number only has room before its dot.
        offset, alignment = (-7, "right") if value > 0.8 * voigt.max() else (7, "left")
        first.annotate(
            f"{value:.5g}", (value, name), (offset, -3), textcoords="offset points", ha=alignment
        )
    first.set(xlim=(0, 1.18 * voigt.max()), ylim=(len(values) - 0.5, -0.5))
    _finish_curves(first, "modulus", "")
    for name, curve in curves.items():
        others[0].plot(*curve.T, label=name)
    for panel, points, y_label in zip(others[1:], surface, ("sig_yy", "sig_xy"), strict=False):
        panel.plot(*np.vstack([points, points[:1]]).T, ".-")
        panel.set(aspect="equal", adjustable="datalim", title="yield surface at 0.2 % offset")
        _finish_curves(panel, "sig_xx", y_label, legend=False)
    if curves:
        peaks = np.array([curve[:, 1].max() for curve in curves.values()])
        if not (
            is_usual := peaks <= 5 * np.median(peaks[peaks > 0] if peaks.any() else 0)
        ).all():  # as along elastic fibres
            reach = max(curve[:, 0].max() for curve in compress(curves.values(), is_usual))
            others[0].set(xlim=(0, 1.05 * reach), ylim=(0, 1.3 * peaks[is_usual].max()))
        _finish_curves(others[0], "strain", "stress, with the others at zero")
    figure.suptitle(literal(title))
    save_figure(figure, path)
