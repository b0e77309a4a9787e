"""Conjugate gradients with PETSc's algebraic multigrid (GAMG), for large solids."""

from collections.abc import Callable
from typing import Any

import numpy as np

from fe2._fem.linear import Pattern, Unknowns, create_solver
from fe2._runtime.arrays import Floats, Indices
from fe2._runtime.errors import warn
from fe2._runtime.exchange import free_garbage
from fe2._runtime.fenics import PETSc

_MOST_ITERATIONS = 600
_PREFIX = "fe2_multigrid_"
_DEFAULTS = {
    "pc_gamg_reuse_interpolation": "true",
    "pc_gamg_coarse_eq_limit": "1000",
    "mg_levels_ksp_max_it": "1",
    "mg_levels_pc_type": "sor",
    "mg_levels_ksp_type": "richardson",
}


class MultigridSolver:
    """GAMG needs whole nodes, so held components stay in the matrix, with a one on the diagonal.

    If the iteration ever fails, the direct solver takes over.
    """

    def __init__(
        self, pattern: Callable[[], Pattern], unknowns: Unknowns, points: Floats, symmetric: bool
    ) -> None:
        self._pattern, self._unknowns, self._symmetric = pattern, unknowns, symmetric
        self._comm = comm = unknowns.comm
        self._direct: Any = None
        d, homes = points.shape[1], unknowns.homes[: unknowns.owned]
        nodes, node_of = np.unique(homes // d, False, True)
        order, size = _along_curve(points[nodes]), d * len(nodes)
        self._slots, start = d * np.argsort(order)[node_of] + homes % d, comm.scan(size) - size
        slot = np.append(unknowns.link.fetch(self._slots + float(start)), -1).astype(PETSc.IntType)
        blank = (start + np.setdiff1d(np.arange(size), self._slots)).astype(PETSc.IntType)
        self._blanks = len(blank)
        free_garbage(comm)
        self._matrix = PETSc.Mat().createAIJ(((size, None),) * 2, d, comm=comm)
        self._matrix.setPreallocationCOO(*(np.append(slot[own], blank) for own in pattern()))
        self._matrix.setOption(PETSc.Mat.Option.SYMMETRIC, symmetric)
        self._matrix.setOption(PETSc.Mat.Option.SYMMETRY_ETERNAL, True)
        self._load, self._solution = self._matrix.createVecs()
        self._load.array[:] = (points[nodes[order]] - points[0]).ravel()
        self._matrix.setNearNullSpace(PETSc.NullSpace().createRigidBody(self._load))
        self._krylov = self._create_krylov()

    def _create_krylov(self) -> "PETSc.KSP":
        options, krylov = PETSc.Options(_PREFIX), PETSc.KSP().create(self._comm)
        for name, value in _DEFAULTS.items():
            if not options.hasName(name):
                options[name] = value
        krylov.setOptionsPrefix(_PREFIX)
        krylov.setOperators(self._matrix)
        krylov.setType("cg" if self._symmetric else "bcgs")
        krylov.setNormType(PETSc.KSP.NormType.UNPRECONDITIONED)
        krylov.getPC().setType("gamg")
        krylov.setFromOptions()
        return krylov

    def factorize(self, values: Floats) -> None:
        self._values = values
        if self._direct:
            self._direct.factorize(values)
        else:
            # In the stiffness's units, as the coarse levels add them to it.
            unit = self._comm.allreduce(float(values[:10_000].max(initial=0)), op=max)
            whole = np.append(values, np.full(self._blanks, unit)) if self._blanks else values
            self._matrix.setValuesCOO(whole)

    def solve(self, load: Floats, tolerance: float) -> Floats:
        if self._direct:
            return self._direct.solve(load, tolerance)
        self._load.array[:] = 0
        self._load.array[self._slots] = load
        self._krylov.setTolerances(tolerance, 1e-300, max_it=_MOST_ITERATIONS)
        self._krylov.solve(self._load, self._solution)
        if self._krylov.getConvergedReason() > 0:
            return self._solution.array_r[self._slots]
        warn("multigrid does not converge here, so the direct solver takes over, with more memory")
        self._krylov.destroy()
        self._matrix.destroy()
        self._direct = create_solver(self._pattern(), self._unknowns, self._symmetric)
        self._direct.factorize(self._values)
        return self._direct.solve(load, tolerance)


def _along_curve(points: Floats) -> Indices:
    """Morton's order, which keeps neighbours together in memory."""
    shifted = points - points.min(axis=0, initial=np.inf)
    cell, d = (shifted / shifted.max(initial=1e-300) * 1023).astype(np.int64), points.shape[1]
    bits = [(cell[:, axis] >> n & 1) << (d * n + axis) for n in range(10) for axis in range(d)]
    return np.argsort(np.sum(bits, axis=0), kind="stable")
