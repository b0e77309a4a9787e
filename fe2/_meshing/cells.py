"""The two built-in cells: a unit square with a centred void, plain or in seven layers."""

import math
import os
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fe2._meshing.checks import place
from fe2._meshing.geometry import inverted, right_side_out
from fe2._meshing.gmsh_jobs.half_cell import Sizes, mesh_half_cell
from fe2._meshing.gmsh_jobs.running import run_job
from fe2._meshing.mesh import Extras, Mesh
from fe2._runtime.arrays import Floats, Indices, finite_array
from fe2._runtime.errors import InputError, require_number, require_positive
from fe2._runtime.launcher import launched_size

_VOID_SIZE, _LAYERED_SIZE = 0.06, 0.1
_SMALLEST_SIZE = 0.002
_BYTES_PER_UNKNOWN = 4000
_THINNEST_LAYER = 1e-3
_SMALLEST_VOID, _LARGEST_VOID = 1e-6, 0.78


def void_mesh(*, void_fraction: float = 0.15, size: float | None = None) -> Mesh:
    """A unit square with a centred circular void, in the one region `matrix`.

    `size` (default 0.06) is that of the largest six-node triangles.
    """
    size = _checked_size(_VOID_SIZE if size is None else size)
    recipe = {"type": "void", "void_fraction": _checked_void(void_fraction), "size": size}
    return _create([], ["matrix"], recipe, Sizes(size, size, size / 2, 0.2))


def layered_mesh(
    *,
    location: ArrayLike,
    thickness: ArrayLike,
    void_fraction: float = 0.15,
    size: float | None = None,
) -> Mesh:
    """The voided square as `host`, crossed by horizontal layers of `inclusion`.

    `location` has the layers' lower edges; three layers give the paper's cell. `size` (default
    0.1) is that of the largest six-node triangles. They are eight times smaller where an
    interface ends, since the stress is singular there.
    """
    lower, height = finite_array("location", location), finite_array("thickness", thickness)
    if len(lower) != len(height) or not 1 <= len(lower) <= 100:
        raise InputError("location and thickness need one entry for each of 1 to 100 layers")
    order = np.argsort(lower)
    lower, height = lower[order], height[order]
    upper = lower + height
    if height.min() < _THINNEST_LAYER:
        raise InputError(f"thickness must be at least {_THINNEST_LAYER}, not {height.min():g}")
    if lower[0] < _THINNEST_LAYER or upper.max() > 1 - _THINNEST_LAYER:
        raise InputError(
            f"the layers reach from {lower[0]:g} to {upper.max():g}, but must stay "
            f"{_THINNEST_LAYER} inside the unit cell"
        )
    for i in np.flatnonzero(lower[1:] - upper[:-1] < _THINNEST_LAYER):
        raise InputError(
            f"layers overlap or touch: the one at location {lower[i]:g} ends at {upper[i]:g}, and "
            f"the next starts at {lower[i + 1]:g}; leave at least {_THINNEST_LAYER} between them"
        )
    size = _checked_size(_LAYERED_SIZE if size is None else size)
    interfaces = np.column_stack([lower, upper]).ravel().tolist()
    names = ["host", "inclusion"] * len(lower) + ["host"]
    sizes = Sizes(size, size / 8, 0.6 * size, 0.75 * min(1, size / _LAYERED_SIZE) ** 0.5)
    recipe = {
        "type": "layered",
        "void_fraction": _checked_void(void_fraction),
        "location": lower.tolist(),
        "thickness": height.tolist(),
        "size": size,
    }
    return _create(interfaces, names, recipe, sizes)


def _checked_size(size: float) -> float:
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") * launched_size()
    smallest = max(_SMALLEST_SIZE, math.sqrt(8 * _BYTES_PER_UNKNOWN / memory))
    if require_positive("size", size) < smallest:
        raise InputError(
            f"size {size:g} would give about {8 / size / size:.0e} unknowns and exhaust the "
            f"memory; the smallest size here is {smallest:.2g}"
        )
    return float(size)


def _checked_void(void_fraction: float) -> float:
    if require_number("void_fraction", void_fraction) > _LARGEST_VOID:
        raise InputError(
            f"a void_fraction of {void_fraction:g} does not fit in the cell; the largest is "
            f"{_LARGEST_VOID}"
        )
    if void_fraction != 0 and void_fraction < _SMALLEST_VOID:
        raise InputError(
            f"void_fraction must be 0 or at least {_SMALLEST_VOID:g}, not {void_fraction:g}"
        )
    return float(void_fraction)


def _half(interfaces: list[float], radius: float, sizes: Sizes) -> tuple[Floats, Indices, Indices]:
    """Refined wherever a curved element would be inverted."""
    repairs: list[tuple[float, list[float]]] = []
    for _ in range(8):
        found = run_job(mesh_half_cell, interfaces, radius, sizes, repairs)
        points = found["points"]
        triangles = right_side_out(points, found["triangles"])
        bad = triangles[inverted(points, triangles)]
        if not len(bad):
            return points, triangles, found["layer"]
        for corners in points[bad[:, :3]]:
            size = float(np.linalg.norm(np.ptp(corners, axis=0))) / 3
            repairs.append((size, corners.mean(axis=0).tolist()))
    raise InputError(f"gmsh keeps making an inverted element at {place(points[bad[0, 0]] + 0.5)}")


def _create(
    interfaces: list[float], names: Sequence[str], recipe: dict[str, Any], sizes: Sizes
) -> Mesh:
    radius = math.sqrt(recipe["void_fraction"] / math.pi)
    points, triangles, layer = _half(interfaces, radius, sizes)
    # Mirroring halves the meshing time, keeps the cell's symmetry, and matches left with right.
    off_axis = points[:, 0] > 1e-12
    image = np.where(off_axis, len(points) + np.cumsum(off_axis) - 1, np.arange(len(points)))
    region = np.tile(np.array(names)[layer], 2)
    return Mesh(
        np.vstack([points, points[off_axis] * [-1, 1]]) + 0.5,
        [np.vstack([triangles, image[triangles]])],
        regions={name: np.flatnonzero(region == name) for name in dict.fromkeys(names)},
        _extras=Extras(recipe=recipe),
    )
