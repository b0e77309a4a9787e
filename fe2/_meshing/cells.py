"""The two built-in cells: a unit square or cube with a centred void, plain or in seven layers."""

import math
import os
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fe2._meshing.checks import place
from fe2._meshing.geometry import inverted, right_side_out, untangled
from fe2._meshing.gmsh_jobs.half_cell import Sizes, mesh_half_cell
from fe2._meshing.gmsh_jobs.running import run_mesher
from fe2._meshing.gmsh_jobs.solids import mesh_quarter_cell
from fe2._meshing.mesh import Extras, Mesh
from fe2._runtime.arrays import Floats, Indices, finite_array
from fe2._runtime.errors import InputError, require_count, require_number, require_positive
from fe2._runtime.launcher import launched_size

_THINNEST_LAYER = 1e-3
# By dimension. The default sizes trade the error of a cell's stresses against its time.
_VOID_SIZE = {2: 0.06, 3: 0.2}
_LAYERED_SIZE = {2: 0.1, 3: 0.2}
_SMALLEST_SIZE = {2: 0.002, 3: 0.015}
_VOID_RANGE = {2: (1e-6, 0.78), 3: (1e-5, 0.5)}  # a void touches the faces at pi/4 or pi/6
# Rough figures, to refuse a size that would exhaust the memory.
_UNKNOWNS_AT_UNIT_SIZE = {2: 8, 3: 18}
BYTES_PER_UNKNOWN = {2: 4000, 3: 9000}


def void_mesh(
    *, void_fraction: float = 0.15, size: float | None = None, dimension: int = 2
) -> Mesh:
    """A unit square with a centred circular void, in the one region `matrix`.

    Parameters
    ----------
    void_fraction
        The void's part of the area or volume. It may be 0.
    size
        Of the largest elements. Default: 0.06, or 0.2 in 3D.
    dimension
        With 3, it is a cube with a spherical void.

    Returns
    -------
    Mesh
        Of six-node triangles or ten-node tetrahedra.
    """
    size = checked_size(size, _VOID_SIZE, dimension)
    recipe = {
        "type": "void",
        "void_fraction": _checked_void(void_fraction, dimension),
        "size": size,
    }
    sizes = Sizes(largest=size, at_interface_ends=size, on_void=size / 2, growth=0.2)
    return _voided_cell([], ["matrix"], recipe, sizes, dimension)


def layered_mesh(
    *,
    location: ArrayLike,
    thickness: ArrayLike,
    void_fraction: float = 0.15,
    size: float | None = None,
    dimension: int = 2,
) -> Mesh:
    """The voided square as `host`, crossed by horizontal layers of `inclusion`.

    Parameters
    ----------
    location
        The y of each layer's lower edge. Three layers give the paper's cell.
    thickness
        Of each layer.
    void_fraction
        The void's part of the area or volume. It may be 0.
    size
        Of the largest elements. Default: 0.1, or 0.2 in 3D. Triangles are eight times smaller
        where an interface ends, since the stress is singular there.
    dimension
        With 3, it is a cube with layers normal to y, and the elements are not graded.

    Returns
    -------
    Mesh
        Of six-node triangles or ten-node tetrahedra.
    """
    lower = finite_array("location", location)
    height = finite_array("thickness", thickness)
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
    if (too_close := lower[1:] - upper[:-1] < _THINNEST_LAYER).any():
        i = too_close.argmax()
        raise InputError(
            f"layers overlap or touch: the one at location {lower[i]:g} ends at {upper[i]:g}, and "
            f"the next starts at {lower[i + 1]:g}; leave at least {_THINNEST_LAYER} between them"
        )
    size = checked_size(size, _LAYERED_SIZE, dimension)
    interfaces = np.column_stack([lower, upper]).ravel().tolist()
    names = ["host", "inclusion"] * len(lower) + ["host"]
    sizes = Sizes(
        largest=size,
        at_interface_ends=size / 8,
        on_void=0.6 * size,
        growth=0.75 * min(1, size / _LAYERED_SIZE[2]) ** 0.5,
    )
    recipe = {
        "type": "layered",
        "void_fraction": _checked_void(void_fraction, dimension),
        "location": lower.tolist(),
        "thickness": height.tolist(),
        "size": size,
    }
    return _voided_cell(interfaces, names, recipe, sizes, dimension)


def checked_size(
    size: float | None, defaults: dict[int, float], dimension: int, is_slice: bool = False
) -> float:
    """Of the elements of a unit cell, or of a slice that is one element thick."""
    require_count("dimension", dimension, 3, least=2)
    size = require_positive("size", defaults[dimension] if size is None else size)
    dimension = 2 if is_slice else dimension
    memory = machine_memory()
    unknowns = _UNKNOWNS_AT_UNIT_SIZE[dimension] * (10 if is_slice else 1)
    fitting = (unknowns * BYTES_PER_UNKNOWN[dimension] / memory) ** (1 / dimension)
    if size < (smallest := max(_SMALLEST_SIZE[dimension], fitting)):
        raise InputError(
            f"size {size:g} would give about {unknowns / max(size, 1e-99) ** dimension:.0e} "
            f"unknowns and exhaust the memory; the smallest size here is {smallest:.2g}"
        )
    return size


def machine_memory() -> int:
    """In bytes, if each rank had a machine like this one."""
    return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") * launched_size()


def _checked_void(void_fraction: float, dimension: int) -> float:
    least, most = _VOID_RANGE[dimension]
    if require_number("void_fraction", void_fraction) > most:
        raise InputError(
            f"a void_fraction of {void_fraction:g} does not fit in the cell; the largest is {most}"
        )
    if void_fraction != 0 and void_fraction < least:
        raise InputError(f"void_fraction must be 0 or at least {least:g}, not {void_fraction:g}")
    return float(void_fraction)


def _voided_cell(
    interfaces: list[float],
    names: list[str],
    recipe: dict[str, Any],
    sizes: Sizes,
    dimension: int,
) -> Mesh:
    """`names` are the regions of the layers between the `interfaces`, from below.

    Half a square or a quarter of a cube is meshed, and mirrored in x and z. That saves meshing,
    keeps the cell's symmetry, and makes opposite faces match.
    """
    if dimension == 2:
        radius = math.sqrt(recipe["void_fraction"] / math.pi)
        points, block, layer = _half_square(interfaces, radius, sizes)
    else:
        radius = (0.75 * recipe["void_fraction"] / math.pi) ** (1 / 3)
        points, block, layer = run_mesher(mesh_quarter_cell, interfaces, radius, sizes.largest)
        points = untangled(points, block)
        recipe = recipe | {"dimension": 3}
    for axis in range(0, dimension, 2):
        off_axis = points[:, axis] > 1e-12
        image = np.where(off_axis, len(points) + np.cumsum(off_axis) - 1, np.arange(len(points)))
        flip = np.where(np.arange(dimension) == axis, -1, 1)
        points = np.vstack([points, points[off_axis] * flip])
        block = np.vstack([block, image[block]])
        layer = np.tile(layer, 2)
    region = np.array(names)[layer]
    regions = {name: np.flatnonzero(region == name) for name in dict.fromkeys(names)}
    return Mesh(points + 0.5, [block], regions=regions, _extras=Extras(recipe=recipe))


def _half_square(
    interfaces: list[float], radius: float, sizes: Sizes
) -> tuple[Floats, Indices, Indices]:
    """Points, triangles and their layers; refined wherever a curved one would be inverted."""
    repairs: list[tuple[float, list[float]]] = []
    for _ in range(8):
        points, triangles, layer = run_mesher(mesh_half_cell, interfaces, radius, sizes, repairs)
        triangles = right_side_out(points, triangles)
        bad = triangles[inverted(points, triangles)]
        if not len(bad):
            return points, triangles, layer
        for corners in points[bad[:, :3]]:
            size = float(np.linalg.norm(np.ptp(corners, axis=0))) / 3
            repairs.append((size, corners.mean(axis=0).tolist()))
    raise InputError(f"gmsh keeps making an inverted element at {place(points[bad[0, 0]] + 0.5)}")
