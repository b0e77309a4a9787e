"""A periodic cell of straight short fibres, as voxels."""

import itertools
import math
import zlib
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from fe2._materials.local_axes import AXES_DATA
from fe2._meshing.fibre_packing import Fibres, jamming_fraction, pack
from fe2._meshing.image_files.window import LONGEST_SIDE
from fe2._meshing.mesh import Mesh
from fe2._meshing.voxel_report import warn_of_missed_fraction
from fe2._meshing.voxels import voxel_mesh
from fe2._runtime.arrays import Floats
from fe2._runtime.errors import InputError, require_count, require_number, warn

_LONGEST = 0.8  # of the cell's side. A longer fibre would lie close behind its own image
_USUAL_COUNT = 32  # fewer cannot have the fourth-order tensor of many
_LEAST_COUNT = 8
_MOST_COUNT = 3000
_ROUNDED = 0.02  # by which the orientation's sum may miss 1, as with three times 0.33
# Voxels across a fibre: by default, and the fewest without a warning; see docs/images.md.
_USUAL_WIDTH = 4
_THINNEST = 3


def short_fibre_mesh(
    *,
    fraction: float,
    aspect: float,
    orientation: Sequence[float] = (1 / 3, 1 / 3, 1 / 3),
    voxels: int | None = None,
    count: int | None = None,
    seed: int = 0,
) -> Mesh:
    """Equal cylinders that do not overlap, in a periodic unit cube.

    The regions are `matrix` and `fibre`, whose axis 1 follows each fibre. The fibres do not
    depend on `voxels`.

    Parameters
    ----------
    fraction
        Of the fibres' volume.
    aspect
        A fibre's length over its diameter.
    orientation
        The diagonal of the second-order orientation tensor, which sums to 1.
    voxels
        Along a side. Default: enough for 4 across a fibre.
    count
        Of the fibres. Default: 32, or as many as keep them shorter than 0.8 sides.
    seed
        Of the random arrangement.

    Returns
    -------
    Mesh
        One linear brick for each voxel.
    """
    if not 0 < require_number("fraction", fraction) < 1:
        raise InputError(f"fraction must lie between 0 and 1, not {fraction:g}")
    if not 1 <= require_number("aspect", aspect) <= 1000:
        raise InputError(f"aspect, length over diameter, must be from 1 to 1,000, not {aspect:g}")
    diagonal = _checked_orientation(orientation)
    seed = require_count("seed", seed, 2**63, least=0)
    if fraction > (most := jamming_fraction(aspect, diagonal)):
        raise _jammed(fraction, aspect, diagonal, f"they jam below {most:.2g}")
    count = _checked_count(count, fraction, aspect)
    diameter = (fraction / (count * aspect * math.pi / 4)) ** (1 / 3)
    voxels = _checked_voxels(voxels, diameter)

    fibres = pack(count, aspect * diameter, diameter, diagonal, seed)
    if fibres is None:
        raise _jammed(fraction, aspect, diagonal, "they jammed before that")
    owner = _owners(fibres, aspect * diameter, diameter, voxels)
    volumes = np.bincount(owner[owner > 0] - 1, minlength=count)
    warn_of_missed_fraction(fraction, volumes.sum() / owner.size)
    tensor = (fibres.directions.T * volumes) @ fibres.directions / volumes.sum()
    recipe = {
        "type": "short_fibres",
        "fraction": fraction,
        "aspect": aspect,
        "orientation": diagonal.tolist(),
        "voxels": voxels,
        "count": count,
        "seed": seed,
        # Round-off may lead another machine to another packing, which a stored state must notice.
        "fingerprint": f"{zlib.crc32(owner.data):08x}",
    }
    directions = np.vstack([np.zeros(3), fibres.directions]).astype(np.float32)
    return voxel_mesh(
        (owner > 0).view(np.int8),
        ["matrix", "fibre"],
        np.full(3, 1 / voxels),
        cell_data={AXES_DATA: directions[owner]},
        recipe=recipe,
        reached={
            "orientation": tensor.tolist(),
            "count": count,
            "diameter": diameter,
            "length": aspect * diameter,
            "gap": fibres.gap * diameter,
        },
    )


def _jammed(fraction: float, aspect: float, orientation: Floats, cause: str) -> InputError:
    return InputError(
        f"straight fibres of aspect {aspect:g} and orientation {orientation.round(3).tolist()} "
        f"cannot be packed to a fraction of {fraction:g}: {cause}. Lower `fraction`, bring "
        "`aspect` nearer to 3, or align them more."
    )


def _checked_orientation(orientation: Sequence[float]) -> Floats:
    if not np.iterable(orientation) or len(orientation) != 3:
        raise InputError("orientation must be 3 numbers: the tensor's xx, yy and zz")
    diagonal = np.array([require_number("orientation", value) for value in orientation])
    if diagonal.min() < 0 or abs(diagonal.sum() - 1) > _ROUNDED:
        raise InputError(
            f"orientation must be 3 numbers from 0 to 1 that sum to 1, not {diagonal.tolist()}"
        )
    return diagonal / diagonal.sum()


def _checked_count(count: int | None, fraction: float, aspect: float) -> int:
    least = max(math.ceil(fraction * aspect**2 / (_LONGEST**3 * math.pi / 4)), _LEAST_COUNT)
    if least > _MOST_COUNT:
        raise InputError(
            f"a cell that is longer than these fibres holds {least:,} of them, past the limit of "
            f"{_MOST_COUNT:,}. Lower `aspect` or `fraction`."
        )
    if count is None:
        return max(least, _USUAL_COUNT)
    return require_count("count, for fibres shorter than the cell,", count, _MOST_COUNT, least)


def _checked_voxels(voxels: int | None, diameter: float) -> int:
    if voxels is None:  # multiples of 16 suit the FFT
        voxels = min(16 * math.ceil(_USUAL_WIDTH / diameter / 16), LONGEST_SIDE[3])
    voxels = require_count("voxels", voxels, LONGEST_SIDE[3], least=4)
    size = f"the fibres are {diameter * voxels:.2g} voxels thick"
    remedy = "Lower `aspect`."
    if (enough := math.ceil(_THINNEST / diameter)) <= LONGEST_SIDE[3]:
        remedy = f"Set voxels = {enough} or more, or lower `aspect`."
    if diameter * voxels < 1:
        raise InputError(f"{size}, and fall apart. {remedy}")
    if diameter * voxels < _THINNEST:
        warn(f"{size}, so the stiffness may be off by over 10 %. {remedy}")
    return voxels


def _owners(fibres: Fibres, length: float, diameter: float, voxels: int) -> NDArray[np.int16]:
    """The fibre, from 1, in which each voxel's centre lies; 0 in the matrix."""
    owner = np.zeros((voxels,) * 3, np.int16)
    radius = diameter * voxels / 2
    half = length * voxels / 2
    # A slanting fibre fills little of the box around it, so it is taken in pieces.
    cuts = np.linspace(-half, half, math.ceil(length / diameter / 4) + 1)
    centres = fibres.centres * voxels - 0.5
    for number, (centre, direction) in enumerate(zip(centres, fibres.directions, strict=True), 1):
        for ends in itertools.pairwise(centre + cuts[:, None] * direction):
            low = np.ceil(np.minimum(*ends) - radius).astype(int)
            high = np.floor(np.maximum(*ends) + radius).astype(int)
            box = np.ix_(*map(np.arange, low, high + 1))
            offsets = [index - middle for index, middle in zip(box, centre, strict=True)]
            along = sum(offset * cosine for offset, cosine in zip(offsets, direction, strict=True))
            across_squared = sum(offset**2 for offset in offsets) - along**2
            inside = np.argwhere((np.abs(along) <= half) & (across_squared <= radius**2))
            owner[tuple(((low + inside) % voxels).T)] = number
    return owner
