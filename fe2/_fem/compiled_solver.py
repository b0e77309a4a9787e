"""fe2's own Cholesky factorisations for an assembled matrix that is spread over ranks."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.sparse import coo_array, csr_array

from fe2._fem import cholesky, substitution
from fe2._fem.frontal import FrontalFactor
from fe2._fem.linear import DirectSolver, Pattern, Unknowns, create_solver
from fe2._fem.symbolic import Layout, analyse, block_position, minimum_degree, row_length
from fe2._runtime.arrays import Floats, Indices
from fe2._runtime.compiling import kernel
from fe2._runtime.errors import ConvergenceError
from fe2._runtime.mpi import dot_over, together

_PIVOT_FLOOR = 1e-14
_MOST_TILED_NODES = 20_000
# A refined solution leaves this share of its load. Each pass must leave less than the second.
_REFINED, _SLOWEST = 1e-3, 0.5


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

    def solve(self, loads: Floats, on_kept: None) -> Floats:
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


@kernel
def _add_up(target: Floats, positions: Indices, values: Floats, share: float) -> None:
    for at in range(len(values)):
        target[np.uint64(positions[at])] += share * values[at]


class _Interface:
    """The unknowns that ranks share. Their matrix is the sum of all ranks' complements."""

    def __init__(self, unknowns: Unknowns, places: Indices) -> None:
        """`places` are the shared unknowns' rows in this rank's complement."""
        self._link, self._shared, self._places = unknowns.link, unknowns.shared, places
        self._owned, comm = unknowns.shared[: unknowns.owned], unknowns.comm
        size = int(self._owned.sum())
        number = self._from_owners(comm.scan(size) - size + np.arange(size)).astype(np.int64)
        i, j = np.nonzero(number[:, None] <= number)  # MUMPS reads only the upper triangle
        self._entries = np.minimum(places[i], places[j]), np.maximum(places[i], places[j])
        self._solver = DirectSolver(size, number[i], number[j], True, comm)

    def _from_owners(self, values: Any) -> Floats:
        own = np.zeros(len(self._owned))
        own[self._owned] = values
        return self._link.fetch(own)[self._shared]

    def factorize(self, complement: Floats) -> None:
        self._solver.factorize(complement[self._entries])

    def solve(self, load: Floats) -> Floats:
        touched, solution = np.zeros(len(self._shared)), np.zeros(len(load))
        touched[self._shared] = load[self._places]
        found = self._solver.solve(self._link.total(touched)[self._owned])
        solution[self._places] = self._from_owners(found)
        return solution


class CompiledSolver:
    """Each rank eliminates the unknowns that it has to itself, and MUMPS solves for the rest.

    The factors work on whole nodes of `d` values, so held components stay in, with a one on the
    diagonal. Of a matrix that is not symmetric, the symmetric part is factorised and the solution
    refined. If that fails, or it is not positive definite, PETSc takes it.
    """

    def __init__(
        self, pattern: Callable[[], Pattern], unknowns: Unknowns, d: int, symmetric: bool
    ) -> None:
        self._pattern, self._unknowns, self._symmetric = pattern, unknowns, symmetric
        (rows, columns), homes, comm = pattern(), unknowns.homes, unknowns.comm
        key = homes // d + unknowns.shared * (1 + homes.max(initial=0))  # shared nodes come last
        nodes, node = np.unique(key, return_inverse=True)
        kept = len(np.unique(node[unknowns.shared]))
        graph = _node_graph(rows, columns, node, len(nodes))
        tiled = d == 2 and comm.size == 1 and len(nodes) <= _MOST_TILED_NODES
        factor: Any = _TileFactor(graph) if tiled else FrontalFactor(graph, d, kept)
        self._factor, self._slots = factor, d * factor.slot[node] + homes % d
        slot = np.append(self._slots, -1).astype(np.int32)
        orders = [(rows, columns)] if symmetric else [(rows, columns), (columns, rows)]
        self._positions = [factor.positions(slot[i], slot[j]) for i, j in orders]
        blank = np.setdiff1d(d * factor.slot[:, None] + np.arange(d), self._slots)
        self._blanks = factor.positions(blank, blank)
        self._interface = None
        if comm.allreduce(kept):
            places = self._slots[unknowns.shared] - (factor.size - d * kept)
            self._interface = _Interface(unknowns, places)
        if not symmetric:
            held = [np.where(own < 0, len(homes), own) for own in (rows, columns)]
            self._matrix = coo_array((np.zeros(len(rows)), held), shape=(len(homes) + 1,) * 2)
        self._spare: Any = None
        self._dot, self._sparing = dot_over(comm), False

    def factorize(self, values: Floats) -> None:
        factor, self._values, self._sparing = self._factor, values, False
        factor.values[:] = 0
        for positions in self._positions:
            _add_up(factor.values, positions, values, 1 / len(self._positions))
        factor.values[self._blanks] = np.abs(values[:1000]).max(initial=0)
        try:
            with together(self._unknowns.comm):
                factor.factorize()
            if self._interface:
                self._interface.factorize(factor.complement)
        except ConvergenceError:
            self._hand_over()

    def _hand_over(self) -> None:
        self._spare = self._spare or create_solver(self._pattern(), self._unknowns, self._symmetric)
        self._sparing = True
        self._spare.factorize(self._values)

    def solve(self, load: Floats, tolerance: float = 0.0) -> Floats:
        if self._sparing:
            return self._spare.solve(load)
        x = self._substitute(load)
        if self._symmetric:
            return x
        link, self._matrix.data = self._unknowns.link, self._values
        first = last = self._dot(load, load)
        while True:
            left = load - link.total((self._matrix @ np.append(link.fetch(x), 0))[:-1])
            if (square := self._dot(left, left)) <= _REFINED**2 * first:
                return x
            if not square < _SLOWEST**2 * last:
                self._hand_over()
                return self._spare.solve(load)
            x, last = x + self._substitute(left), square

    def _substitute(self, load: Floats) -> Floats:
        whole, owned = np.zeros((1, self._factor.size)), self._slots[: len(load)]
        whole[0, owned] = load
        return self._factor.solve(whole, self._interface and self._interface.solve)[0, owned]


def _node_graph(rows: Indices, columns: Indices, node: Indices, count: int) -> csr_array:
    """One unknown of each node is enough to tell its neighbours."""
    first = np.zeros(len(node) + 1, bool)
    first[np.unique(node, return_index=True)[1]] = True
    used = first[rows] & first[columns]
    return csr_array((np.ones(used.sum()), (node[rows[used]], node[columns[used]])), (count, count))
