"""A right-looking supernodal Cholesky factorisation, K = U^T U, in place on a fixed layout.

Every kernel works on the supernodes `first` to `last`. Factorising only the leading ones leaves
their Schur complement in the rest. The diagonal of U is stored as its inverse.
`benchmarks/factorization.py` compares this with the libraries.
"""

import numpy as np

from fe2._fem.simd import Quad, add_pairs, lane, load, load_pairs, load_splat, pack, splat, store
from fe2._fem.symbolic import Layout
from fe2._runtime.arrays import Floats, Indices
from fe2._runtime.compiling import inlined, kernel

type Tile = tuple[Quad, Quad, Quad, Quad]


@inlined
def _panel(layout: Layout, s: int) -> tuple[int, int, int]:
    """Where a panel starts, its height and its width."""
    height = 2 * (layout.first_slot[s + 1] - layout.first_slot[s])
    return layout.first_value[s], height, 2 * (layout.first_column[s + 1] - layout.first_column[s])


@inlined
def _rows(u: Floats, at: int, width: int) -> Tile:
    return load(u, at), load(u, at + width), load(u, at + 2 * width), load(u, at + 3 * width)


@inlined
def _minus_outer(tile: Tile, u: Floats, left: int, right: Quad) -> Tile:
    return (
        tile[0] - load_splat(u, left) * right,
        tile[1] - load_splat(u, left + 1) * right,
        tile[2] - load_splat(u, left + 2) * right,
        tile[3] - load_splat(u, left + 3) * right,
    )


@inlined
def _update(tile: Tile, u: Floats, top: int, width: int, depth: int, i: int, j: int) -> Tile:
    """tile - U[:depth, i:i+4]^T U[:depth, j:j+4]"""
    for _ in range(depth):
        tile = _minus_outer(tile, u, top + i, load(u, top + j))
        top += width
    return tile


@inlined
def _update_two(
    tile: Tile, other: Tile, u: Floats, top: int, width: int, depth: int, i: int, j: int
) -> tuple[Tile, Tile]:
    """The same for two tiles side by side: eight sums in flight keep the multipliers busy."""
    for _ in range(depth):
        tile = _minus_outer(tile, u, top + i, load(u, top + j))
        other = _minus_outer(other, u, top + i, load(u, top + j + 4))
        top += width
    return tile, other


@inlined
def _inverse_root(pivot: float, floor: float) -> float:
    return 1 / np.sqrt(max(pivot, floor))


@inlined
def _factor_diagonal(tile: Tile, u: Floats, at: int, width: int, floor: float) -> None:
    for r in range(4):
        scale = _inverse_root(lane(tile[0], r), floor)
        row = tile[0] * splat(scale)
        store(u, at + r * width, row)
        u[np.uint64(at + r * width + r)] = scale
        tile = (
            tile[1] - splat(lane(row, (r + 1) % 4)) * row,
            tile[2] - splat(lane(row, (r + 2) % 4)) * row,
            tile[3] - splat(lane(row, (r + 3) % 4)) * row,
            row,
        )


@inlined
def _substitute(tile: Tile, u: Floats, diagonal: int, width: int) -> Tile:
    """The tile under the inverse of the transposed diagonal tile."""
    d0, d1, d2, d3 = diagonal, diagonal + width, diagonal + 2 * width, diagonal + 3 * width
    a = tile[0] * load_splat(u, d0)
    b = (tile[1] - load_splat(u, d0 + 1) * a) * load_splat(u, d1 + 1)
    c = (tile[2] - load_splat(u, d0 + 2) * a - load_splat(u, d1 + 2) * b) * load_splat(u, d2 + 2)
    d = tile[3] - load_splat(u, d0 + 3) * a - load_splat(u, d1 + 3) * b - load_splat(u, d2 + 3) * c
    return a, b, c, d * load_splat(u, d3 + 3)


@inlined
def _finish(tile: Tile, u: Floats, at: int, diagonal: int, width: int) -> None:
    tile = _substitute(tile, u, diagonal, width)
    store(u, at, tile[0])
    store(u, at + width, tile[1])
    store(u, at + 2 * width, tile[2])
    store(u, at + 3 * width, tile[3])


@inlined
def _scatter(tile: Tile, u: Floats, targets: Indices, at: int, upper: int, lower: int) -> None:
    a, b = targets[np.uint64(at)], targets[np.uint64(at + 2)]
    add_pairs(u, a, b, tile[0])
    add_pairs(u, a + upper, b + upper, tile[1])
    a, b = targets[np.uint64(at + 1)], targets[np.uint64(at + 3)]
    add_pairs(u, a, b, tile[2])
    add_pairs(u, a + lower, b + lower, tile[3])


@kernel
def factorize(layout: Layout, u: Floats, first: int, last: int, floor: float) -> None:
    """Pivots are raised to `floor`: blank slots have none, nor has a perfectly plastic mode."""
    zero, targets = (splat(0.0), splat(0.0), splat(0.0), splat(0.0)), layout.targets
    for s in range(first, last):
        top, height, width = _panel(layout, s)
        for i in range(0, height, 4):
            row = top + i * width
            tile = _update(_rows(u, row + i, width), u, top, width, i, i, i)
            _factor_diagonal(tile, u, row + i, width, floor)
            for j in range(i + 4, width - 4, 8):
                tile, other = _rows(u, row + j, width), _rows(u, row + j + 4, width)
                tile, other = _update_two(tile, other, u, top, width, i, i, j)
                _finish(tile, u, row + j, row + i, width)
                _finish(other, u, row + j + 4, row + i, width)
            if (width - i) % 8 == 0:
                tile = _update(_rows(u, row + width - 4, width), u, top, width, i, i, width - 4)
                _finish(tile, u, row + width - 4, row + i, width)
        at = layout.first_target[s]
        for i in range(height, width, 4):
            upper, lower = targets[at], targets[at + 1]
            for j in range(i, width - 4, 8):
                tile, other = _update_two(zero, zero, u, top, width, height, i, j)
                _scatter(tile, u, targets, at + 2 + j - i, upper, lower)
                _scatter(other, u, targets, at + 6 + j - i, upper, lower)
            if (width - i) % 8:
                tile = _update(zero, u, top, width, height, i, width - 4)
                _scatter(tile, u, targets, at - 2 + width - i, upper, lower)
            at += 2 + width - i


@inlined
def _pair_of(columns: Indices, at: int) -> tuple[int, int]:
    return 2 * columns[np.uint64(at)], 2 * columns[np.uint64(at + 1)]


@kernel
def forward(layout: Layout, u: Floats, x: Floats, first: int, last: int) -> None:
    """x becomes U^-T x."""
    for s in range(first, last):
        top, height, width = _panel(layout, s)
        own, listed = 2 * layout.first_slot[s], layout.first_column[s]
        for j in range(0, width, 4):
            # Four sums, so that each waits less for the one before.
            a = b = c = d = splat(0.0)
            for i in range(0, min(j, height), 4):
                rows = _rows(u, top + i * width + j, width)
                a, b = (
                    a - rows[0] * load_splat(x, own + i),
                    b - rows[1] * load_splat(x, own + i + 1),
                )
                c, d = (
                    c - rows[2] * load_splat(x, own + i + 2),
                    d - rows[3] * load_splat(x, own + i + 3),
                )
            if j < height:
                y = load(x, own + j) + ((a + b) + (c + d))
                tile = splat(lane(y, 0)), splat(lane(y, 1)), splat(lane(y, 2)), splat(lane(y, 3))
                a, b, c, d = _substitute(tile, u, top + j * width + j, width)
                store(x, own + j, pack(lane(a, 0), lane(b, 0), lane(c, 0), lane(d, 0)))
            else:
                low, high = _pair_of(layout.columns, listed + j // 2)
                add_pairs(x, low, high, (a + b) + (c + d))


@inlined
def _total(value: Quad) -> float:
    return (lane(value, 0) + lane(value, 2)) + (lane(value, 1) + lane(value, 3))


@kernel
def backward(layout: Layout, u: Floats, x: Floats, first: int, last: int) -> None:
    """x becomes U^-1 x."""
    for s in range(last - 1, first - 1, -1):
        top, height, width = _panel(layout, s)
        own, listed = 2 * layout.first_slot[s], layout.first_column[s]
        for i in range(height - 4, -1, -4):
            row = top + i * width
            a = b = c = d = splat(0.0)
            for j in range(width - 4, i, -4):
                low, high = _pair_of(layout.columns, listed + j // 2)
                known, rows = load_pairs(x, low, high), _rows(u, row + j, width)
                a, b, c, d = (
                    a + rows[0] * known,
                    b + rows[1] * known,
                    c + rows[2] * known,
                    d + rows[3] * known,
                )
            y, (r0, r1, r2, r3) = load(x, own + i), _rows(u, row + i, width)
            x3 = (lane(y, 3) - _total(d)) * lane(r3, 3)
            x2 = (lane(y, 2) - _total(c) - lane(r2, 3) * x3) * lane(r2, 2)
            x1 = (lane(y, 1) - _total(b) - lane(r1, 3) * x3 - lane(r1, 2) * x2) * lane(r1, 1)
            x0 = lane(y, 0) - _total(a) - lane(r0, 3) * x3 - lane(r0, 2) * x2 - lane(r0, 1) * x1
            store(x, own + i, pack(x0 * lane(r0, 0), x1, x2, x3))


def solve(layout: Layout, u: Floats, x: Floats, first: int, last: int) -> None:
    """x becomes K^-1 x."""
    forward(layout, u, x, first, last)
    backward(layout, u, x, first, last)
