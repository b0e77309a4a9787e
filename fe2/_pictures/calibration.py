"""The picture of a calibration: each test with its fit, and below it what the fit leaves over."""

from collections.abc import Sequence
from itertools import batched
from pathlib import Path
from typing import NamedTuple

from fe2._pictures.figures import literal, panels, save_figure
from fe2._runtime.arrays import Floats

_COLUMNS = 4


class FittedCurve(NamedTuple):
    """The measured and the model's stress over `x`, and the points that were left out."""

    title: str
    x_label: str
    y_label: str
    x: Floats
    measured: Floats
    model: Floats
    unused: tuple[Floats, Floats]


def save_calibration(path: Path, curves: Sequence[FittedCurve], values: Sequence[str]) -> None:
    columns = min(len(curves), _COLUMNS)
    bands = -(-len(curves) // columns)
    figure, axes = panels(2 * bands, columns, 6.0 if columns == 1 else 4.8, 2.7)
    axes[0, 0].get_gridspec().set_height_ratios([2.5, 1] * bands)
    pairs = list(zip(axes[::2].flat, axes[1::2].flat, strict=True))
    for curve, (top, bottom) in zip(curves, pairs, strict=False):
        size = 3 if len(curve.x) < 500 else 1
        top.plot(curve.x, curve.measured, "o", markersize=size, label="measured")
        if len(curve.unused[0]):
            top.plot(*curve.unused, "x", markersize=3, color="0.6", label="left out", zorder=1)
        top.plot(curve.x, curve.model, color="C3", linewidth=1.2, label="calibrated")
        top.set(title=literal(curve.title), ylabel=curve.y_label)
        top.legend(loc="best" if len(curve.x) < 20_000 else "lower right", frameon=False)
        bottom.sharex(top)
        bottom.axhline(0, color="C3", linewidth=1)
        bottom.plot(curve.x, curve.measured - curve.model, "o", markersize=size)
        bottom.set(xlabel=curve.x_label, ylabel="measured less\ncalibrated")
        for panel in (top, bottom):
            panel.locator_params(axis="x", nbins=5)
            panel.grid(alpha=0.3)
    for pair in pairs[len(curves) :]:
        for panel in pair:
            panel.remove()
    lines = [literal(",   ".join(line)) for line in batched(values, 2 * columns)]
    figure.suptitle("\n".join(lines), fontsize="medium")
    save_figure(figure, path)
