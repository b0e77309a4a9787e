"""One period of a lattice of sheets or struts, as voxels."""

import itertools
import math
import warnings
from collections.abc import Callable

import numpy as np

from fe2._meshing.image_files.window import LONGEST_SIDE
from fe2._meshing.mesh import Mesh
from fe2._meshing.voxel_report import warn_of_missed_fraction
from fe2._meshing.voxels import VOID, grid_of, voxel_mesh
from fe2._runtime.arrays import Floats, Mask
from fe2._runtime.errors import (
    AccuracyWarning,
    InputError,
    require_choice,
    require_count,
    require_number,
    warn,
)


def _gyroid(x: Floats, y: Floats, z: Floats) -> Floats:
    return np.sin(x) * np.cos(y) + np.sin(y) * np.cos(z) + np.sin(z) * np.cos(x)


def _primitive(x: Floats, y: Floats, z: Floats) -> Floats:
    return np.cos(x) + np.cos(y) + np.cos(z)


def _diamond(x: Floats, y: Floats, z: Floats) -> Floats:
    return np.sin(x) * np.cos(y - z) + np.cos(x) * np.sin(y + z)


# A sheet lies about the zeros of a function of period 2 pi. The number is their area in the cell.
_SHEETS: dict[str, tuple[Callable[[Floats, Floats, Floats], Floats], float]] = {
    "gyroid": (_gyroid, 3.09),
    "primitive": (_primitive, 2.35),
    "diamond": (_diamond, 3.84),
}
# The joints in one octant of the unit cube, which the others mirror. A strut joins each pair.
_JOINTS = {
    "octet": np.array([[0, 0, 0], [0, 0.5, 0.5], [0.5, 0, 0.5], [0.5, 0.5, 0]]),
    "bcc": np.array([[0, 0, 0], [0.5, 0.5, 0.5]]),
}
# In voxels. Below them, the stiffness is off by over a tenth; see docs/images.md.
_THINNEST = {"walls": 3, "struts": 5}
_DIGITS = 9  # voxels that symmetry makes alike agree to as many


def lattice_mesh(shape: str, *, fraction: float, voxels: int = 64) -> Mesh:
    """One period of a lattice in the unit cube. Its only region is `solid`.

    Parameters
    ----------
    shape
        The sheet `"gyroid"`, `"primitive"` or `"diamond"`, or the struts `"octet"` or `"bcc"`.
    fraction
        Of the solid: the relative density. The voxels come as near as the symmetry allows.
    voxels
        Along a side.

    Returns
    -------
    Mesh
        One linear brick for each voxel of the solid.
    """
    require_choice("shape", shape, [*_SHEETS, *_JOINTS])
    if not 0 < require_number("fraction", fraction) < 1:
        raise InputError(f"fraction must lie between 0 and 1, not {fraction:g}")
    voxels = require_count("voxels", voxels, LONGEST_SIDE[3], least=4)
    centres = (np.arange(voxels) + 0.5) / voxels
    if shape in _SHEETS:
        members = "walls"
        solid, thickness = _sheet(shape, centres, fraction)
    else:
        members = "struts"
        solid, thickness = _struts(_JOINTS[shape], centres, fraction)

    reached = float(solid.mean())
    with warnings.catch_warnings(action="ignore", category=AccuracyWarning):  # of loose islands
        mesh = voxel_mesh(
            np.where(solid, np.int8(0), np.int8(VOID)),
            ["solid"],
            np.full(3, 1 / voxels),
            recipe={"type": "lattice", "shape": shape, "fraction": fraction, "voxels": voxels},
            reached={"thickness": thickness},
        )
    size = f"the lattice's {members} are {thickness * voxels:.2g} voxels thick"
    enough = max(math.ceil(_THINNEST[members] / thickness), voxels + 1)
    remedy = f"Set voxels = {enough} or more."
    if enough > LONGEST_SIDE[3]:
        remedy = f"Raise `fraction`: it would take {enough} voxels, past the limit."
    if thickness * voxels < 1 or not np.array_equal(grid_of(mesh).solid, solid):  # type: ignore[union-attr]
        raise InputError(f"{size}, and fall apart. {remedy}")
    if thickness * voxels < _THINNEST[members]:
        warn(f"{size}, so its stiffness may be off by over 10 %. {remedy}")
    warn_of_missed_fraction(fraction, reached)
    return mesh


def _sheet(shape: str, centres: Floats, fraction: float) -> tuple[Mask, float]:
    """The solid, and its walls' mean thickness."""
    function, area = _SHEETS[shape]
    angles = 2 * np.pi * centres
    height = np.abs(function(*np.ix_(angles, angles, angles))).round(_DIGITS)
    solid = _lowest(height, fraction)
    return solid, float(solid.mean()) / area


def _struts(joints: Floats, centres: Floats, fraction: float) -> tuple[Mask, float]:
    """The solid, and its struts' diameter."""
    mirrored = np.minimum(np.arange(len(centres)), np.arange(len(centres))[::-1])
    octant = np.ix_(*[centres[: mirrored.max() + 1]] * 3)
    to_strut = to_joint = np.array(np.inf)  # squared distances
    for start, end in itertools.permutations(joints, 2):
        offsets = [x - x0 for x, x0 in zip(octant, start, strict=True)]
        direction = (end - start) / np.linalg.norm(end - start)
        square = sum(offset**2 for offset in offsets)
        along = sum(offset * cosine for offset, cosine in zip(offsets, direction, strict=True))
        to_strut = np.minimum(to_strut, square - along**2)
        to_joint = np.minimum(to_joint, square)
    # Whole rows of voxels are equally far from a strut. Those nearer a joint are filled first.
    order = to_strut.round(_DIGITS) + 10.0**-_DIGITS * to_joint.round(_DIGITS - 3)
    order = order[np.ix_(mirrored, mirrored, mirrored)]
    solid = _lowest(order, fraction)
    # Thin struts' diameter follows from their volume, which the joints' overlaps do not yet cut.
    length = 8 * sum(math.dist(*pair) for pair in itertools.combinations(joints, 2))
    length /= 2 if len(joints) > 2 else 1  # the octet's lie between two octants
    return solid, 2 * math.sqrt(max(order[solid].max(), fraction / (math.pi * length)))


def _lowest(values: Floats, fraction: float) -> Mask:
    """About this fraction of them. Equal values stay together, which keeps the symmetry."""
    rank = int(fraction * values.size)
    level = np.partition(values, rank, axis=None)[rank]
    choices = [chosen for chosen in (values <= level, values < level) if chosen.any()]
    return min(choices, key=lambda chosen: abs(chosen.mean() - fraction))
