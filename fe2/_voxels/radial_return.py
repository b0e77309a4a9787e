"""Von Mises plasticity in 3D with isotropic hardening, written for packs of voxels.

The general way to a law moves 36 numbers of tangent for each point. This one keeps 7, and is
several times faster. The algorithm is the radial return, as in Simo and Hughes's Box 3.2.
"""

import math
from typing import Any

import numpy as np

from fe2._materials.return_map import YIELD_MARGIN
from fe2._runtime.arrays import Array, Floats
from fe2._runtime.compiling import inlined
from fe2._voxels.lanes import WIDTH, threadable_kernel


@inlined
def _yield_stress(segments: Floats, voce: tuple[float, float], p: float) -> tuple[float, float]:
    """And its slope."""
    k = 0
    while k < len(segments) - 1 and p >= segments[k + 1, 0]:
        k += 1
    stress, slope = segments[k, 1] + segments[k, 2] * (p - segments[k, 0]), segments[k, 2]
    if voce[0]:
        unsaturated = voce[0] * math.exp(-voce[1] * p)
        return stress + voce[0] - unsaturated, slope + voce[1] * unsaturated
    return stress, slope


@inlined
def _plastic_step(
    segments: Floats, voce: tuple[float, float], mu: float, p: float, trial: float
) -> tuple[float, float]:
    """The dp for which trial - 3 mu dp is the yield stress, and the slope there. NaN if none."""
    dp, low, high = 0.0, 0.0, trial / (3 * mu)
    for _ in range(100):
        stress, slope = _yield_stress(segments, voce, p + dp)
        excess = trial - 3 * mu * dp - stress
        if abs(excess) < 1e-13 * trial:
            return dp, slope
        low, high = (dp, high) if excess > 0 else (low, dp)
        dp += excess / (3 * mu + slope)
        dp = dp if low < dp < high else (low + high) / 2
    return np.nan, np.nan


@threadable_kernel
def radial_return(
    packed: Floats,
    masks: Array,
    old: tuple[Floats, Floats],
    new: tuple[Floats, Floats],
    tangent: Array,
    constants: tuple[float, float, Floats, Any],
) -> float:
    """Turn the strains `packed` [packs, points, 6, lanes] into stresses, and fill the `tangent` of
    `Radial`. States are the plastic strain and its equivalent, voxel after voxel.

    Returns the sum over the points of the deviatoric tangent's trace, over its elastic value.
    """
    (plastic, equivalent), (new_plastic, new_equivalent) = old, new
    bulk, mu, segments, voce = constants
    is_linear = len(segments) == 1 and not voce[0]
    i = 0
    softness = 0.0
    for pack in range(len(masks)):
        for lane in range(WIDTH):
            if not masks[pack] >> lane & 1:
                continue
            for q in range(8):
                mean = (packed[pack, q, 0, lane] + packed[pack, q, 1, lane]) / 3
                mean += packed[pack, q, 2, lane] / 3
                yy = 2 * mu * (packed[pack, q, 1, lane] - mean - plastic[i, 1])
                zz = 2 * mu * (packed[pack, q, 2, lane] - mean - plastic[i, 2])
                xy = mu * (packed[pack, q, 3, lane] - plastic[i, 3])
                xz = mu * (packed[pack, q, 4, lane] - plastic[i, 4])
                yz = mu * (packed[pack, q, 5, lane] - plastic[i, 5])
                square = 3 * (yy * yy + yy * zz + zz * zz + xy * xy + xz * xz + yz * yz)
                radius, slope = _yield_stress(segments, voce, equivalent[i])
                dp = flow = along_flow = 0.0
                if square > YIELD_MARGIN * radius * radius:
                    trial = math.sqrt(square)
                    if is_linear:
                        dp = (trial - radius) / (3 * mu + slope)
                    else:
                        dp, slope = _plastic_step(segments, voce, mu, equivalent[i], trial)
                    inverse = 1 / trial
                    flow = 3 * dp * inverse
                    lost = 3 * mu / (3 * mu + slope) - mu * flow
                    along_flow = 3 * mu * lost * inverse * inverse
                    softness -= lost / 5
                kept = 1 - mu * flow
                softness += kept
                new_equivalent[i] = equivalent[i] + dp
                tangent[pack, q, 0, lane] = mu * kept
                tangent[pack, q, 1, lane] = along_flow
                for c, deviator in enumerate((-yy - zz, yy, zz, xy, xz, yz)):
                    is_normal = c < 3
                    packed[pack, q, c, lane] = kept * deviator + (
                        3 * bulk * mean if is_normal else 0
                    )
                    new_plastic[i, c] = plastic[i, c] + (flow / 2 if is_normal else flow) * deviator
                    if c:
                        tangent[pack, q, c + 1, lane] = deviator
                i += 1
    return softness
