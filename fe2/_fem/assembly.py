"""Element kernels that work straight on a factor's layout. A node's 2 x 2 block is one Quad."""

from typing import NamedTuple

import numpy as np

from fe2._fem.simd import add_pairs, lane, load, load_pairs, load_splat, pack, splat, store
from fe2._fem.symbolic import Layout, block_position, row_length
from fe2._runtime.arrays import Floats, Indices
from fe2._runtime.compiling import kernel


class Group(NamedTuple):
    """Elements of one shape and one material. Each one's nodes are sorted by slot."""

    gradient: Floats  # [elements, points, nodes, 2]
    weight: Floats  # [elements, points]
    unknown: Indices  # [elements, nodes]: the first of the node's two
    position: Indices  # [elements, nodes, 1 + nodes]: the row length, then each block's start


def create_group(layout: Layout, gradient: Floats, weight: Floats, slots: Indices) -> Group:
    order = np.argsort(slots, axis=1)
    slots = np.take_along_axis(slots, order, axis=1)
    gradient = np.ascontiguousarray(np.take_along_axis(gradient, order[:, None, :, None], axis=2))
    return Group(gradient, weight, (2 * slots).astype(np.uint32), _positions(layout, slots))


@kernel
def _positions(layout: Layout, slots: Indices) -> Indices:
    elements, nodes = slots.shape
    position = np.empty((elements, nodes, 1 + nodes), np.uint32)
    for e in range(elements):
        for a in range(nodes):
            position[e, a, 0] = row_length(layout, slots[e, a])
            for b in range(nodes):
                position[e, a, 1 + b] = block_position(layout, slots[e, a], slots[e, b])
    return position


@kernel
def strains(gradient: Floats, unknown: Indices, x: Floats, macro: Floats) -> Floats:
    """The macro strain plus B x, at every point."""
    elements, points, nodes, _ = gradient.shape
    strain = np.empty((elements * points, 3))
    for e in range(elements):
        for q in range(points):
            i = np.uint64(e * points + q)
            total = splat(0.0)  # du/dx, dv/dy, dv/dx, du/dy
            for a in range(nodes):
                at = 2 * (np.int64(i) * nodes + a)
                w = load_pairs(x, unknown[e, a], unknown[e, a])
                u, v = lane(w, 0), lane(w, 1)
                total = total + pack(u, v, v, u) * load_pairs(gradient, at, at)
            strain[i, 0], strain[i, 1] = macro[0] + lane(total, 0), macro[1] + lane(total, 1)
            strain[i, 2] = macro[2] + lane(total, 2) + lane(total, 3)
    return strain


@kernel
def add_forces(
    gradient: Floats, weight: Floats, unknown: Indices, stress: Floats, force: Floats
) -> None:
    """Add the integral of B^T stress, and to the last three entries that of the stress."""
    elements, points, nodes, _ = gradient.shape
    integral = splat(0.0)
    for e in range(elements):
        for q in range(points):
            i = np.uint64(e * points + q)
            s = pack(stress[i, 0], stress[i, 1], stress[i, 2], stress[i, 2]) * splat(weight[e, q])
            integral = integral + s
            for a in range(nodes):
                at = 2 * (np.int64(i) * nodes + a)
                f = s * load_pairs(gradient, at, at)
                force[unknown[e, a]] += lane(f, 0) + lane(f, 3)
                force[unknown[e, a] + np.uint32(1)] += lane(f, 1) + lane(f, 2)
    for k in range(3):
        force[k - 3] += lane(integral, k)


@kernel
def reset(matrix: Floats, places: Indices, values: Floats) -> None:
    """To zero, but for `values` at `places`. That is faster than copying a whole one."""
    for k in range(len(matrix)):
        matrix[k] = 0.0
    for k in range(len(places)):
        matrix[places[k]] = values[k]


@kernel
def add_stiffness(
    gradient: Floats, weight: Floats, position: Indices, tangent: Floats, matrix: Floats
) -> None:
    """Add the upper triangle of the integral of B^T C B."""
    elements, points, nodes, _ = gradient.shape
    products = np.empty(8 * points * nodes)  # C B: the rows that d/dx and d/dy each multiply
    for e in range(elements):
        base = 2 * e * points * nodes
        for q in range(points):
            i, w = np.uint64(e * points + q), splat(weight[e, q])
            c00, c01, c02 = tangent[i, 0, 0], tangent[i, 0, 1], tangent[i, 0, 2]
            c11, c12, c22 = tangent[i, 1, 1], tangent[i, 1, 2], tangent[i, 2, 2]
            xx, xy = pack(c00, c02, c02, c22) * w, pack(c02, c01, c22, c12) * w
            yx, yy = pack(c02, c22, c01, c12) * w, pack(c22, c12, c12, c11) * w
            for at in range(2 * q * nodes, 2 * (q + 1) * nodes, 2):
                gx, gy = load_splat(gradient, base + at), load_splat(gradient, base + at + 1)
                store(products, 4 * at, gx * xx + gy * xy)
                store(products, 4 * at + 4, gx * yx + gy * yy)
        for a in range(nodes):
            for b in range(nodes):
                start = position[e, a, b + 1]
                # Periodic images share a slot, and then both their blocks go on the diagonal.
                if b < a and start != position[e, a, a + 1]:
                    continue
                by_x = by_y = splat(0.0)
                for q in range(points):
                    left, right = base + 2 * (q * nodes + a), 8 * (q * nodes + b)
                    by_x = by_x + load_splat(gradient, left) * load(products, right)
                    by_y = by_y + load_splat(gradient, left + 1) * load(products, right + 4)
                add_pairs(matrix, start, start + position[e, a, 0], by_x + by_y)


@kernel
def add_coupling(
    gradient: Floats, weight: Floats, unknown: Indices, tangent: Floats, rows: Floats
) -> None:
    """`add_forces` for all three columns of the tangent at once, into rows of four."""
    elements, points, nodes, _ = gradient.shape
    sum_xx = sum_yy = sum_xy = splat(0.0)
    for e in range(elements):
        for q in range(points):
            i, w = np.uint64(e * points + q), splat(weight[e, q])
            xx = pack(tangent[i, 0, 0], tangent[i, 0, 1], tangent[i, 0, 2], 0.0) * w
            yy = pack(tangent[i, 1, 0], tangent[i, 1, 1], tangent[i, 1, 2], 0.0) * w
            xy = pack(tangent[i, 2, 0], tangent[i, 2, 1], tangent[i, 2, 2], 0.0) * w
            sum_xx, sum_yy, sum_xy = sum_xx + xx, sum_yy + yy, sum_xy + xy
            for a in range(nodes):
                at, row = 2 * (np.int64(i) * nodes + a), 4 * np.int64(unknown[e, a])
                gx, gy = load_splat(gradient, at), load_splat(gradient, at + 1)
                store(rows, row, load(rows, row) + gx * xx + gy * xy)
                store(rows, row + 4, load(rows, row + 4) + gx * xy + gy * yy)
    for k, total in enumerate((sum_xx, sum_yy, sum_xy)):
        at = rows.size - 12 + 4 * k
        store(rows, at, load(rows, at) + total)


@kernel
def extract_blocks(layout: Layout, matrix: Floats, first: int) -> tuple[Indices, Indices, Floats]:
    """The nonzero 2 x 2 blocks from supernode `first` on, by rows, with the diagonal halved."""
    slots, most = len(layout.supernode), (layout.first_value[-1] - layout.first_value[first]) // 4
    starts, columns = np.zeros(slots + 1, np.uint32), np.empty(most, np.uint32)
    blocks, count = np.empty(4 * most), 0
    for row in range(layout.first_slot[first], slots):
        s, length = layout.supernode[row], row_length(layout, row)
        at = block_position(layout, row, row)
        for j in range(
            layout.first_column[s] + row - layout.first_slot[s], layout.first_column[s + 1]
        ):
            a, b, c, d = matrix[at], matrix[at + 1], matrix[at + length], matrix[at + length + 1]
            if layout.columns[j] == row:
                a, c, d = a / 2, 0.0, d / 2
            if a != 0 or b != 0 or c != 0 or d != 0:
                store(blocks, 4 * count, pack(a, b, c, d))
                columns[count] = 2 * layout.columns[j]
                count += 1
            at += 2
        starts[row + 1] = count
    return starts, columns[:count].copy(), blocks[: 4 * count].copy()


@kernel
def add_product(
    starts: Indices, columns: Indices, blocks: Floats, x: Floats, force: Floats
) -> None:
    """Add (A + A^T) x, for the blocks A of `extract_blocks`."""
    for row in range(len(starts) - 1):
        if starts[row] == starts[row + 1]:
            continue
        own, total = pack(x[2 * row], x[2 * row], x[2 * row + 1], x[2 * row + 1]), splat(0.0)
        for k in range(starts[row], starts[row + 1]):
            block, j = load(blocks, 4 * k), columns[k]
            total, back = total + block * load_pairs(x, j, j), block * own
            force[j] += lane(back, 0) + lane(back, 2)
            force[j + np.uint32(1)] += lane(back, 1) + lane(back, 3)
        force[2 * row] += lane(total, 0) + lane(total, 1)
        force[2 * row + 1] += lane(total, 2) + lane(total, 3)


@kernel
def add_macro_terms(coupling: Floats, macro: Floats, x: Floats, force: Floats) -> None:
    """Add the forces and the stress integral of a constant `coupling`, which ends with `force`."""
    tail = force[len(force) - coupling.shape[1] :]
    for k in range(3):
        row, integral = coupling[k], 0.0
        for i in range(len(row)):
            tail[i] += macro[k] * row[i]
        for i in range(len(x)):
            integral += row[i] * x[i]
        force[k - 3] += integral
