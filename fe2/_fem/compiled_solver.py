"""fe2's own Cholesky factorisations for an assembled matrix on one rank."""

from collections.abc import Callable

import numpy as np
from scipy.sparse import csr_array

from fe2._fem import cholesky, substitution
from fe2._fem.frontal import FrontalFactor
from fe2._fem.linear import DirectSolver, Pattern
from fe2._fem.symbolic import Layout, analyse, block_position, minimum_degree, row_length
from fe2._runtime.arrays import Floats, Indices
from fe2._runtime.compiling import kernel
from fe2._runtime.errors import ConvergenceError
from fe2._runtime.mpi import MPI

_PIVOT_FLOOR = 1e-14


class _TileFactor:
    """The plane factorisation, as a `FrontalFactor` is used."""

    def __init__(self, graph: csr_array) -> None:
        self._layout, self.slot, _ = analyse(graph, minimum_degree(graph), 0)
        self.size, self._last = (
            2 * int(self._layout.first_slot[-1]),
            len(self._layout.first_slot) - 1,
        )
        self.values = np.zeros(self._layout.first_value[-1] + self.size + 8)
        real = (2 * self.slot[:, None] + np.arange(2)).ravel()
        self._diagonal = self.positions(real, real)

    def positions(self, rows: Indices, columns: Indices) -> Indices:
        return _tile_positions(self._layout, rows, columns)

    def factorize(self) -> None:
        floor = _PIVOT_FLOOR * np.abs(self.values[self._diagonal]).max()
        cholesky.factorize(self._layout, self.values, 0, self._last, floor)
        if not self.values[self._diagonal].max() ** 2 * floor < 0.5:
            raise ConvergenceError("the tangent stiffness is singular")

    def solve(self, loads: Floats) -> Floats:
        x = np.append(loads, np.zeros(2))
        substitution.forward(self._layout, self.values, x, 0, self._last)
        substitution.backward(self._layout, self.values, x, 0, self._last)
        return x[None, :-2]


@kernel
def _tile_positions(layout: Layout, rows: Indices, columns: Indices) -> Indices:
    position = np.full(len(rows), layout.first_value[-1])
    for at, (i, j) in enumerate(zip(rows, columns)):  # noqa: B905
        if min(i, j) >= 0 and i // 2 <= j // 2:
            start = block_position(layout, i // 2, j // 2)
            position[at] = start + i % 2 * row_length(layout, i // 2) + j % 2
    return position


class CompiledSolver:
    """They work on whole nodes, so held components stay in, with a one on the diagonal.

    `homes` is each unknown's entry in a flat array of `d` values a node. A matrix that is not
    positive definite goes to PETSc.
    """

    def __init__(self, pattern: Callable[[], Pattern], homes: Indices, d: int) -> None:
        self._pattern, (rows, columns) = pattern, pattern()
        node = np.unique(homes // d, return_inverse=True)[1]
        kept = (rows >= 0) & (columns >= 0)
        graph = csr_array((np.ones(kept.sum()), (node[rows[kept]], node[columns[kept]])))
        self._factor = factor = _TileFactor(graph) if d == 2 else FrontalFactor(graph, d)
        self._slots = d * factor.slot[node] + homes % d
        slot = np.append(self._slots, -1)
        self._positions = factor.positions(slot[rows], slot[columns])
        blank = np.setdiff1d(d * factor.slot[:, None] + np.arange(d), self._slots)
        self._blanks = factor.positions(blank, blank)
        self._spare: DirectSolver | None = None
        self._definite = True

    def factorize(self, values: Floats) -> None:
        factor = self._factor
        factor.values[:] = 0
        np.add.at(factor.values, self._positions, values)
        factor.values[self._blanks] = np.abs(values[:1000]).max()
        try:
            factor.factorize()
            self._definite = True
        except ConvergenceError:
            size, self._definite = len(self._slots), False
            self._spare = self._spare or DirectSolver(size, *self._pattern(), True, MPI.COMM_SELF)
            self._spare.factorize(values)

    def solve(self, load: Floats, tolerance: float = 0.0) -> Floats:
        if self._spare and not self._definite:
            return self._spare.solve(load)
        whole = np.zeros((1, self._factor.size))
        whole[0, self._slots] = load
        return self._factor.solve(whole)[0, self._slots]
