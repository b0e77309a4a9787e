"""The coupled network's errors along whole paths, and their derivatives by its constants.

The symbols are those of `equilibrium`, and `by_y` is the derivative of a path's error by y.
"""

import numpy as np

from fe2.plugins import inlined, kernel
from surrogate._coupled.blocks import back_propagate
from surrogate._coupled.equilibrium import (
    Sizes,
    solve_step,
    subtract_from_blocks,
    to_blocks,
    work_arrays,
)
from surrogate._types import Floats, Indices

_TOLERANCE = 1e-3  # on the hidden stresses; a tighter one costs iterations, and fits no better


@inlined
def _solve_transposed(factors: Floats, by_z: Floats, hidden: int, by_stress: Floats) -> None:
    """Set the hidden part of `by_stress`, so that that of `by_z` + (dS/dz)^T `by_stress` is 0."""
    for a in range(hidden):
        by_stress[a] = -by_z[a]
        for b in range(a):
            by_stress[a] -= factors[b, a] * by_stress[b]
        by_stress[a] /= factors[a, a]
    for a in range(hidden - 1, -1, -1):
        for b in range(a + 1, len(by_stress)):
            by_stress[a] -= factors[b, a] * by_stress[b]


@kernel
def errors_and_gradients(
    strain: Floats,
    stress: Floats,
    length: Indices,
    maps: Floats,
    laws: Floats,
    states: int,
    sizes: Sizes,
) -> tuple[Floats, Floats, Floats]:
    """Each path's relative error, and its derivatives by that path's `maps` and `laws`.

    `strain` and `stress` are scaled, as [paths, rows, n], and `states` is the length of a block's
    state. A path that the network cannot follow has an error of NaN, and no derivatives.
    """
    paths, rows, n = strain.shape
    blocks, d, hidden, size = maps.shape[1], len(sizes[0]), len(sizes[1]), len(sizes[2])
    errors = np.zeros(paths)
    by_maps, by_laws = np.zeros_like(maps), np.zeros_like(laws)
    work = work_arrays(maps[0])
    # What the way back needs of each row.
    state = np.zeros((rows, blocks, states))
    z, misfit = np.zeros((rows, size)), np.zeros((rows, n))
    multipliers, factors = np.zeros((rows, blocks)), np.zeros((rows, size, size))
    by_state, by_g = np.zeros((blocks, states)), np.zeros((blocks, d))
    held_state, held_law = np.zeros((blocks, states)), np.zeros_like(laws[0])
    by_stress, by_z, by_relief = np.zeros(size), np.zeros(size), np.zeros((blocks, d))
    for path in range(paths):
        path_maps, law, by_map, by_law = maps[path], laws[path], by_maps[path], by_laws[path]
        work.z[:] = 0
        work.multipliers[:] = 0
        misfit_square = stress_square = 0.0
        for row in range(1, length[path]):
            # While the strain goes on as before, so do the hidden strains.
            before = max(row - 2, 0)
            along, last_square = 0.0, 1e-300
            for i in range(n):
                work.z[hidden + i] = strain[path, row, i]
                last = strain[path, row - 1, i] - strain[path, before, i]
                along += last * (strain[path, row, i] - strain[path, row - 1, i])
                last_square += last * last
            for a in range(hidden):
                work.z[a] += min(max(along / last_square, 0), 2) * (z[row - 1, a] - z[before, a])
            if not solve_step(path_maps, law, state[row - 1], state[row], sizes, _TOLERANCE, work):
                misfit_square = np.nan
                break
            for i in range(n):
                misfit[row, i] = work.stress[hidden + i] - stress[path, row, i]
                misfit_square += misfit[row, i] ** 2
                stress_square += stress[path, row, i] ** 2
            for a in range(size):
                z[row, a] = work.z[a]
                for b in range(size):
                    factors[row, a, b] = work.tangent[a, b]
            for k in range(blocks):
                multipliers[row, k] = work.multipliers[k]
        errors[path] = np.sqrt(misfit_square / stress_square)
        if not errors[path] > 1e-12:
            continue

        by_state[:] = 0
        for row in range(length[path] - 1, 0, -1):
            old = state[row - 1]
            to_blocks(path_maps, z[row], sizes, work.g)
            # First what later rows ask of the hidden strains, whose equilibrium then answers.
            by_g[:] = 0
            for k in range(blocks):
                if multipliers[row, k] > 0:
                    for j in range(states):
                        held_state[k, j] = -by_state[k, j]
                    x = multipliers[row, k]
                    back_propagate(work.g, old, law, k, d, x, held_state, by_g, held_law)
            by_z[:] = 0
            subtract_from_blocks(path_maps, by_g, sizes, by_z)
            for i in range(n):
                by_stress[hidden + i] = misfit[row, i] / (errors[path] * stress_square)
            _solve_transposed(factors[row], by_z, hidden, by_stress)

            to_blocks(path_maps, by_stress, sizes, by_relief)
            for k in range(blocks):
                for j in range(d):
                    by_state[k, j] -= by_relief[k, j]
                if multipliers[row, k] > 0:
                    x = multipliers[row, k]
                    back_propagate(work.g, old, law, k, d, x, by_state, by_g, by_law)
                for j in range(d):
                    for a in range(size):
                        by_map[k, j, a] += by_g[k, j] * z[row, a] - state[row, k, j] * by_stress[a]
    return errors, by_maps, by_laws
