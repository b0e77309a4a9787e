"""What a cell of voxels really is, which may differ from what was asked for."""

from typing import Any

import numpy as np

from fe2._meshing.mesh import Mesh, extras_of
from fe2._meshing.voxels import VOID, grid_of
from fe2._runtime.errors import warn

_MISSED_FRACTION = 0.05  # of the one asked for


def voxel_report(mesh: Mesh) -> dict[str, Any]:
    """An entry of a summary's `geometry`. It is empty for a mesh that is not one of voxels."""
    if (grid := grid_of(mesh)) is None:
        return {}
    labels = {name: index for index, name in enumerate(grid.names)} | {"void": VOID}
    counts = {name: np.count_nonzero(grid.labels == label) for name, label in labels.items()}
    return {
        "voxels": list(grid.labels.shape),
        "spacing": grid.spacing.tolist(),
        "fractions": {name: int(n) / grid.labels.size for name, n in counts.items() if n},
        **extras_of(mesh).reached,
    }


def describe_voxels(report: dict[str, Any]) -> str:
    """That report in a line."""
    parts = [f"Cell of {' x '.join(map(str, report['voxels']))} voxels"]
    if len(set(report["spacing"])) > 1:
        parts[0] += f", each {' x '.join(f'{side:.4g}' for side in report['spacing'])}"
    if "threshold" in report:
        parts.append(f"threshold {', '.join(f'{value:.6g}' for value in report['threshold'])}")
    fractions = (f"{name}: {value:.4f}" for name, value in report["fractions"].items())
    parts.append(f"fractions {', '.join(fractions)}")
    if "thickness" in report:
        parts.append(f"thickness {report['thickness'] / report['spacing'][0]:.1f} voxels")
    if "orientation" in report:
        diagonal = ", ".join(f"{value:.3f}" for value in np.diag(report["orientation"]))
        across = report["diameter"] / report["spacing"][0]
        parts.append(f"{report['count']} fibres, {across:.1f} voxels thick")
        parts.append(f"orientation {diagonal}")
    return "; ".join(parts)


def warn_of_missed_fraction(wanted: float, reached: float) -> None:
    if abs(reached - wanted) > _MISSED_FRACTION * wanted:
        warn(f"its voxels reach a fraction of {reached:.4g}, not {wanted:g}. Raise `voxels`.")
