"""Conjugate gradients with PETSc's algebraic multigrid (GAMG), for large solids."""

from collections.abc import Callable

import numpy as np

from fe2._fem.linear import DirectSolver, Pattern, free_garbage
from fe2._meshing.geometry import rigid_motions
from fe2._runtime.arrays import Floats, Indices
from fe2._runtime.errors import warn
from fe2._runtime.fenics import PETSc
from fe2._runtime.mpi import Comm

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

    `homes` is each unknown's entry in the flattened `points`. If the iteration ever fails, the
    direct solver takes over.
    """

    def __init__(
        self,
        pattern: Callable[[], Pattern],
        homes: Indices,
        points: Floats,
        symmetric: bool,
        comm: Comm,
    ) -> None:
        self._pattern, self._symmetric, self._comm = pattern, symmetric, comm
        self._direct: DirectSolver | None = None
        d, (nodes, node_of) = points.shape[1], np.unique(homes // points.shape[1], False, True)
        order = _along_curve(points[nodes])
        self._slots = d * np.argsort(order)[node_of] + homes % d
        size, slot = d * len(nodes), np.append(self._slots, -1).astype(PETSc.IntType)
        blank = np.setdiff1d(np.arange(size), slot)[comm.rank :: comm.size].astype(PETSc.IntType)
        self._blanks = len(blank)
        free_garbage(comm)
        self._matrix = PETSc.Mat().createAIJ((size, size), d, comm=comm)
        self._matrix.setPreallocationCOO(*(np.append(slot[own], blank) for own in pattern()))
        self._matrix.setOption(PETSc.Mat.Option.SYMMETRIC, symmetric)
        self._matrix.setOption(PETSc.Mat.Option.SYMMETRY_ETERNAL, True)
        self._load, self._solution = self._matrix.createVecs()
        self._owned = slice(*self._load.getOwnershipRange())
        self._counts = comm.allgather(self._owned.stop - self._owned.start)
        motions = np.linalg.qr(rigid_motions(points[nodes[order]]).reshape(-1, size).T)[0].T
        vectors = [self._load.duplicate() for _ in motions]
        for vector, motion in zip(vectors, motions, strict=True):
            vector.array[:] = motion[self._owned]
        self._matrix.setNearNullSpace(PETSc.NullSpace().create(vectors=vectors, comm=comm))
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
        whole = np.zeros(sum(self._counts))
        whole[self._slots] = load
        self._load.array[:] = whole[self._owned]
        self._krylov.setTolerances(tolerance, 1e-300, max_it=_MOST_ITERATIONS)
        self._krylov.solve(self._load, self._solution)
        if self._krylov.getConvergedReason() > 0:
            self._comm.Allgatherv(self._solution.array_r, (whole, self._counts))
            return whole[self._slots]
        warn("multigrid does not converge here, so the direct solver takes over, with more memory")
        self._krylov.destroy()
        self._matrix.destroy()
        self._direct = DirectSolver(len(load), *self._pattern(), self._symmetric, self._comm)
        self._direct.factorize(self._values)
        return self._direct.solve(load, tolerance)


def _along_curve(points: Floats) -> Indices:
    """Morton's order, which keeps neighbours together in memory and on a rank."""
    shifted = points - points.min(axis=0)
    cell, d = (shifted / shifted.max() * 1023).astype(np.int64), points.shape[1]
    bits = [(cell[:, axis] >> n & 1) << (d * n + axis) for n in range(10) for axis in range(d)]
    return np.argsort(np.sum(bits, axis=0), kind="stable")
