"""A structure under load factors, one for each history. It does not know what its materials are."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fe2._cell.fields import Fields, gather_fields, point_values
from fe2._drivers.boundary import Conditions
from fe2._drivers.spreading import SpreadPoints
from fe2._fem.assembler import Assembler, follow
from fe2._fem.newton import LEAP_STIFFNESS, LONGEST_LEAP, Residual, cut_steps, newton
from fe2._materials.material import Material
from fe2._meshing.mesh import Mesh
from fe2._runtime.arrays import Floats, Indices
from fe2._runtime.errors import ConvergenceError
from fe2._runtime.mpi import MPI, Comm, summed, together

# With fewer unknowns each, more ranks only slow the structure's own linear algebra down.
_UNKNOWNS_PER_RANK = 10_000
_RUNAWAY_STRAIN = 1e3


@dataclass
class Committed:
    """What the structure is after a step, apart from its material points. All ranks have it."""

    x: Floats
    x_step: Floats
    forces: Floats
    stress: Floats
    peak_strain: Floats
    factor: Floats
    factor_step: Floats
    peak_force: float = 0.0
    # For each (sub)step. `answers` has the rows of a `Curve`.
    watched_strain: list[Floats] = field(default_factory=list)
    watched_stress: list[Floats] = field(default_factory=list)
    answers: list[Floats] = field(default_factory=list)


class StructureDriver:
    """A Newton problem. The points in `watched` are noted for every (sub)step."""

    def __init__(
        self,
        mesh: Mesh,
        materials: Sequence[Material],
        region_of: Indices,
        conditions: Conditions,
        tolerance: float,
        nested: bool,
        comm: Comm,
    ) -> None:
        self._mesh, self._conditions, self._tolerance, self._comm = (
            mesh,
            conditions,
            tolerance,
            comm,
        )
        self.region_of = region_of[mesh._point_elements]
        self.regions = [
            SpreadPoints(material, np.flatnonzero(self.region_of == index), tolerance, nested, comm)
            for index, material in enumerate(materials)
        ]
        symmetric = all(material.symmetric for material in materials)
        team = _team(comm, mesh.points.size // _UNKNOWNS_PER_RANK)
        spreading = follow(conditions.unknown, mesh._ties)
        self._assembler = Assembler(mesh, spreading, symmetric, team, compiled=True)
        with together(comm):
            stiffness = np.array([material.elastic_stiffness for material in materials])
        self._stiffness, self._size = stiffness, stiffness.shape[1]
        self._leaping, unit = False, np.ones(len(conditions.load))
        self._solve_elastic(stiffness[self.region_of[self._assembler.points]])
        # Residuals cannot fall below the round-off of stiffness times displacement.
        reach = np.linalg.norm(self._displacement(self._elastic_x.sum(axis=0), unit))
        spacing = mesh._weights.mean() ** ((mesh.dimension - 2) / mesh.dimension)
        stiffest = max(material._stiffest for material in materials)
        self._least_scale = float(1e-14 * stiffest * spacing * reach / tolerance)
        x, stress = np.zeros(self._assembler.size), np.zeros((len(self.region_of), self._size))
        self.committed = Committed(
            x, x, np.zeros(mesh.points.shape), stress, stress, 0 * unit, 0 * unit
        )
        self.watched: Indices = np.zeros(0, np.int64)
        self.iterations = self.cuts = 0
        self.residuals: list[float] = []

    def _solve_elastic(self, stiffness: Floats) -> None:
        assembler, conditions, answers = self._assembler, self._conditions, []
        assembler.factorize(stiffness)
        for displacement, load in zip(conditions.displacement, conditions.load, strict=True):
            stress = np.einsum("pij,pj->pi", stiffness, assembler.strain(displacement))
            answers.append(self.solve(assembler.reduce(load - assembler.forces(stress))))
        self._elastic_x = np.array(answers)
        self.elastic_strain = self._strain_of(self._elastic_x.sum(axis=0), np.ones(len(answers)))

    def advance(self, factor: Floats) -> None:
        start = self.committed.factor

        def attempt(part: float, leaping: bool) -> None:
            self._leaping = leaping
            self._step(factor - (1 - part) * (factor - start))

        cut_steps(attempt, self._cut)

    def _cut(self) -> None:
        for region in self.regions:
            region.points.rollback()
        self.cuts += 1

    def _step(self, factor: Floats) -> None:
        last, self._factor = self.committed, factor
        change = factor - last.factor
        # Go on as in the last step, but start a reversal or another load from the elastic response.
        shared = 0.0 if self._leaping else max(0.0, float(change @ last.factor_step))
        share = shared and shared / float(last.factor_step @ last.factor_step)
        start = last.x + share * last.x_step + (change - share * last.factor_step) @ self._elastic_x
        self._load = self._conditions.at_factors(factor)[1]
        x, _, self.residuals = newton(self, start, self._tolerance, leaping=self._leaping)
        self.committed = Committed(
            x,
            x - last.x,
            self._forces,
            self._stress,
            np.maximum(last.peak_strain, np.abs(self._strain)),
            factor,
            change * (not self._leaping),
            max(last.peak_force, float(np.linalg.norm(self._forces))),
            [*last.watched_strain, self._strain[self.watched]],
            [*last.watched_stress, self._stress[self.watched]],
            [*last.answers, self._answer(x, change)],
        )
        for region in self.regions:
            region.points.commit()
            region.rebalance()

    def _answer(self, x: Floats, change: Floats) -> Floats:
        size = np.linalg.norm(change)
        moving, loading = self._conditions.at_factors(change / (size or 1))
        held = np.vdot(self._forces - self._load, moving)
        return np.abs([size, held, np.vdot(loading, self._displacement(x, self._factor))])

    def evaluate(self, x: Floats) -> Residual:
        self._strain = self._strain_of(x, self._factor)
        most = self.committed.peak_strain.max() + LONGEST_LEAP if self._leaping else _RUNAWAY_STRAIN
        if not np.abs(self._strain).max() < most:
            raise ConvergenceError("the strains grow without bound")
        # The last row counts the ranks whose points have not settled.
        shared = np.zeros((len(self._strain) + 1, self._size))
        with together(self._comm):
            for region in self._busy_regions():
                shared[region.ids] = region.points.evaluate(self._strain[region.ids])
                shared[-1] += not region.points.settled
        self._stress = summed(self._comm, shared)[:-1]
        self._forces = self._agreed(self._assembler.forces(self._stress[self._assembler.points]))
        vector = self._assembler.reduce(self._forces - self._load)
        floor = max(self.committed.peak_force, self._least_scale * np.abs(self._factor).max())
        return Residual(vector, max(floor, float(np.linalg.norm(self._forces))), not shared[-1, 0])

    def factorize(self) -> None:
        tangent = np.zeros((len(self._strain), self._size, self._size))
        with together(self._comm):
            for region in self._busy_regions():
                tangent[region.ids] = region.points.tangent()
        self.iterations += 1
        tangent = summed(self._comm, tangent)
        if self._leaping:
            tangent += LEAP_STIFFNESS * self._stiffness[self.region_of]
        self._assembler.factorize(tangent[self._assembler.points])

    def solve(self, load: Floats) -> Floats:
        return self._agreed(self._assembler.solve(load))

    def fields(self) -> Fields:
        """Of the last finished step, on every rank."""
        last = self.committed
        pieces = [
            (own.ids, point_values(own.points.material, last.stress[own.ids], own.points.state))
            for own in self._busy_regions()
        ]
        if self._comm.size > 1:
            pieces = [piece for theirs in self._comm.allgather(pieces) for piece in theirs]
        strain = self._strain_of(last.x, last.factor)
        return gather_fields(self._mesh, self.displacement(), strain, last.stress, pieces)

    def displacement(self) -> Floats:
        return self._displacement(self.committed.x, self.committed.factor)

    def balanced_share(self, stresses: Iterable[Floats]) -> float:
        """How much of these stress fields is left when the elastic structure relaxes under them."""
        assembler, weights = self._assembler, self._mesh._weights
        stiffness = self._stiffness[self.region_of]
        assembler.factorize(stiffness[assembler.points])
        before = after = 0.0
        for stress in stresses:
            x = self.solve(assembler.reduce(assembler.forces(stress[assembler.points])))
            left = stress - np.einsum(
                "pij,pj->pi", stiffness, self._strain_of(x, 0 * self.committed.factor)
            )
            before += float(weights @ (stress**2).sum(axis=1))
            after += float(weights @ (left**2).sum(axis=1))
        return float(np.sqrt(after / before)) if before else 1.0

    def cell_factorizations(self) -> int:
        return self._comm.allreduce(sum(region.points.factorizations for region in self.regions))

    def _busy_regions(self) -> list[SpreadPoints]:
        return [region for region in self.regions if len(region.ids)]

    def _displacement(self, x: Floats, factor: Floats) -> Floats:
        return self._assembler.spread(x) + np.tensordot(factor, self._conditions.displacement, 1)

    def _strain_of(self, x: Floats, factor: Floats) -> Floats:
        strain = np.zeros((len(self.region_of), self._size))
        strain[self._assembler.points] = self._assembler.strain(self._displacement(x, factor))
        return summed(self._assembler.comm, strain)

    def _agreed(self, values: Floats) -> Floats:
        """The first team's result, so that round-off cannot send the teams different ways."""
        if self._assembler.comm.size < self._comm.size:
            self._comm.Bcast(values)
        return values


def _free_teams(_: MPI.Comm, __: int, teams: dict[int, Comm]) -> None:
    for team in teams.values():
        team.Free()


_TEAMS = MPI.Comm.Create_keyval(delete_fn=_free_teams)


def _team(comm: Comm, size: int) -> Comm:
    """The ranks that share this rank's copy of the structure's own finite elements."""
    if size >= comm.size:
        return comm
    if size <= 1:
        return MPI.COMM_SELF
    # Kept with `comm` and freed with it, so that a long study never runs out of communicators.
    if comm.Get_attr(_TEAMS) is None:
        comm.Set_attr(_TEAMS, {})
    teams: Any = comm.Get_attr(_TEAMS)
    if size not in teams:
        teams[size] = comm.Split(comm.rank // size)
    return teams[size]
