"""A step of the coupled network, whose blocks share hidden strains that are in equilibrium.

The scaled strain e, in which the elastic stiffness is I, follows the hidden strains w in
z = (w, e). Block k of `blocks` has the strain G_k z and the plastic strain c_k. The generalised
stress is

    S = z - sum_k G_k^T c_k

Newton's method finds the w whose part of S vanishes; the rest of S is the stress. So the network
has the form of a reduced cell, with w as the modes and the blocks as the points.

`maps` is G, as [block, its component, component of z]. The three tuples in `sizes` are as long as
a block's strain, w and z: Numba knows a tuple's length when it compiles, and so unrolls the loops.
"""

from typing import NamedTuple

import numpy as np

from fe2.plugins import inlined, kernel
from surrogate._coupled.blocks import return_block
from surrogate._types import Floats, Indices

type Sizes = tuple[tuple[int, ...], tuple[int, ...], tuple[int, ...]]

_MOST_TRIALS = 200
_TOLERANCE = 1e-11  # on the hidden stresses, over z
_BLOCK_TOLERANCE = 0.01  # as a share of that, so that the blocks' errors do not stall the iteration
# A step is shortened if the energy then rises along it by this share of its fall at the start.
_OVERSHOOT = 0.5


class Work(NamedTuple):
    """Arrays that `solve_step` fills. All steps and points share them."""

    z: Floats
    stress: Floats  # S
    tangent: Floats  # dS/dz, and then its factors
    g: Floats
    multipliers: Floats
    flow_by_strain: Floats
    direction: Floats
    yielding_maps: Floats
    yielding_flows: Floats


@inlined
def work_arrays(maps: Floats) -> Work:
    blocks, d, size = maps.shape
    return Work(
        np.zeros(size),
        np.zeros(size),
        np.zeros((size, size)),
        np.zeros((blocks, d)),
        np.zeros(blocks),
        np.zeros((blocks, d, d)),
        np.zeros(size),
        np.zeros((blocks * d, size)),
        np.zeros((blocks * d, size)),
    )


@inlined
def to_blocks(maps: Floats, z: Floats, sizes: Sizes, g: Floats) -> None:
    """Set g_k = G_k z."""
    for k in range(len(maps)):
        for j in range(len(sizes[0])):
            total = 0.0
            for a in range(len(sizes[2])):
                total += maps[k, j, a] * z[a]
            g[k, j] = total


@inlined
def subtract_from_blocks(maps: Floats, c: Floats, sizes: Sizes, total: Floats) -> None:
    """Subtract sum_k G_k^T c_k from `total`."""
    for k in range(len(maps)):
        for a in range(len(sizes[2])):
            part = 0.0
            for j in range(len(sizes[0])):
                part += maps[k, j, a] * c[k, j]
            total[a] -= part


@inlined
def _factorize(maps: Floats, sizes: Sizes, work: Work) -> None:
    """Assemble dS/dz = I - sum_k G_k^T (dc/dg) G_k, and eliminate w by LU factorisation.

    The last rows and columns are then the tangent by e. A stiffness needs no pivoting.
    """
    d, hidden, size = len(sizes[0]), len(sizes[1]), len(sizes[2])
    tangent, left, right = work.tangent, work.yielding_maps, work.yielding_flows
    rows = 0
    for k in range(len(maps)):
        if work.multipliers[k] > 0:
            for i in range(d):
                for a in range(size):
                    total = 0.0
                    for j in range(d):
                        total -= work.flow_by_strain[k, i, j] * maps[k, j, a]
                    right[rows + i, a] = total
                    left[rows + i, a] = maps[k, i, a]
            rows += d
    if rows:
        np.dot(left[:rows].T, right[:rows], tangent)
    else:
        tangent[:] = 0
    for a in range(size):
        tangent[a, a] += 1
    for pivot in range(hidden if rows else 0):
        inverse = 1 / tangent[pivot, pivot]
        for a in range(pivot + 1, size):
            tangent[a, pivot] *= inverse
            for b in range(pivot + 1, size):
                tangent[a, b] -= tangent[a, pivot] * tangent[pivot, b]


@inlined
def solve_step(
    maps: Floats, law: Floats, old: Floats, new: Floats, sizes: Sizes, tolerance: float, work: Work
) -> bool:
    """From the strain and a guess of w in `work.z` to the `new` state. False if it fails."""
    d, hidden, size = len(sizes[0]), len(sizes[1]), len(sizes[2])
    z, stress, direction, factors = work.z, work.stress, work.direction, work.tangent
    g, multipliers, flow_by_strain = work.g, work.multipliers, work.flow_by_strain
    length = first_slope = 0.0
    for _ in range(_MOST_TRIALS):
        to_blocks(maps, z, sizes, g)
        for k in range(len(maps)):
            multipliers[k] = return_block(
                g, old, law, k, d, multipliers[k], _BLOCK_TOLERANCE * tolerance, new, flow_by_strain
            )
            if np.isnan(multipliers[k]):
                return False
        scale = residual = slope = 0.0
        for a in range(size):
            stress[a] = z[a]
            scale += z[a] * z[a]
        subtract_from_blocks(maps, new, sizes, stress)
        for a in range(hidden):
            residual += stress[a] * stress[a]
            slope += stress[a] * direction[a]
        is_balanced = residual <= tolerance * tolerance * scale
        if not is_balanced and first_slope < 0 and slope > -_OVERSHOOT * first_slope:
            shorter = length * max(first_slope / (first_slope - slope), 0.1)
            for a in range(hidden):
                z[a] += (shorter - length) * direction[a]
            length = shorter
            continue

        _factorize(maps, sizes, work)
        for a in range(size):
            direction[a] = -stress[a]
            for b in range(min(a, hidden)):
                direction[a] -= factors[a, b] * direction[b]
        if is_balanced:
            for a in range(hidden, size):  # as one more iteration would leave it
                stress[a] = -direction[a]
            return True
        length, first_slope = 1.0, 0.0
        for a in range(hidden - 1, -1, -1):
            for b in range(a + 1, hidden):
                direction[a] -= factors[a, b] * direction[b]
            direction[a] /= factors[a, a]
            first_slope += stress[a] * direction[a]
            z[a] += direction[a]
    return False


@kernel
def step(
    strain: Floats,
    state: Floats,
    member: Indices,
    all_maps: Floats,
    laws: Floats,
    roots: Floats,
    sizes: Sizes,
) -> tuple[Floats, Floats, Floats]:
    """The stress, the tangent and the new state of many points. A failure gives a stress of NaN.

    Point p has the constants of `member[p]`. Its scaled strain is `root` @ strain, and its stress
    is `root`.T @ the scaled one.
    """
    hidden = len(sizes[1])
    n = len(sizes[2]) - hidden
    stress = np.zeros((len(strain), n))
    tangent = np.zeros((len(strain), n, n))
    new = np.empty_like(state)
    work = work_arrays(all_maps[0])
    for p in range(len(strain)):
        maps, law, root = all_maps[member[p]], laws[member[p]], roots[member[p]]
        # The hidden strains start from their equilibrium with the old plastic strains.
        work.multipliers[:] = 0
        work.stress[:] = 0
        subtract_from_blocks(maps, state[p], sizes, work.stress)
        for a in range(hidden):
            work.z[a] = -work.stress[a]
        for a in range(n):
            work.z[hidden + a] = 0
            for i in range(n):
                work.z[hidden + a] += root[a, i] * strain[p, i]
        if not solve_step(maps, law, state[p], new[p], sizes, _TOLERANCE, work):
            stress[p] = np.nan
        for i in range(n):
            for b in range(n):
                stress[p, i] += root[b, i] * work.stress[hidden + b]
                total = 0.0
                for a in range(n):
                    total += root[a, i] * work.tangent[hidden + a, hidden + b]
                for j in range(n):
                    tangent[p, i, j] += total * root[b, j]
    return stress, tangent, new
