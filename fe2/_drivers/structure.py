"""A structure under a load factor. It does not know what its materials are."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fe2._cell.fields import Fields, point_scalars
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
    factor: float = 0.0
    factor_step: float = 0.0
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
        self._leaping = False
        self._solve_elastic(stiffness[self.region_of[self._assembler.points]])
        # Residuals cannot fall below the round-off of stiffness times displacement.
        reach = np.linalg.norm(self._displacement(self._elastic_x, 1.0))
        spacing = mesh._weights.mean() ** ((mesh.dimension - 2) / mesh.dimension)
        stiffest = max(material._stiffest for material in materials)
        self._least_scale = float(1e-14 * stiffest * spacing * reach / tolerance)
        x, stress = np.zeros(self._assembler.size), np.zeros((len(self.region_of), self._size))
        self.committed = Committed(x, x, np.zeros(mesh.points.shape), stress, stress)
        self.watched: Indices = np.zeros(0, np.int64)
        self.iterations = self.cuts = 0
        self.residuals: list[float] = []

    def _solve_elastic(self, stiffness: Floats) -> None:
        assembler, conditions = self._assembler, self._conditions
        stress = np.einsum("pij,pj->pi", stiffness, assembler.strain(conditions.displacement))
        assembler.factorize(stiffness)
        self._elastic_x = self.solve(assembler.reduce(conditions.load - assembler.forces(stress)))
        self.elastic_strain = self._strain_of(self._elastic_x, 1.0)

    def advance(self, factor: float) -> None:
        start = self.committed.factor

        def attempt(part: float, leaping: bool) -> None:
            self._leaping = leaping
            self._step(factor - (1 - part) * (factor - start))

        cut_steps(attempt, self._cut)

    def _cut(self) -> None:
        for region in self.regions:
            region.points.rollback()
        self.cuts += 1

    def _step(self, factor: float) -> None:
        last, self._factor = self.committed, factor
        change = factor - last.factor
        # Go on as in the last step, but start a reversal from the elastic response.
        rate = last.x_step / last.factor_step if change * last.factor_step > 0 else self._elastic_x
        start = last.x + change * (self._elastic_x if self._leaping else rate)
        x, _, self.residuals = newton(self, start, self._tolerance, leaping=self._leaping)
        self.committed = Committed(
            x,
            x - last.x,
            self._forces,
            self._stress,
            np.maximum(last.peak_strain, np.abs(self._strain)),
            factor,
            0.0 if self._leaping else change,
            max(last.peak_force, float(np.linalg.norm(self._forces))),
            [*last.watched_strain, self._strain[self.watched]],
            [*last.watched_stress, self._stress[self.watched]],
            [*last.answers, self._answer(x, change)],
        )
        for region in self.regions:
            region.points.commit()
            region.rebalance()

    def _answer(self, x: Floats, change: float) -> Floats:
        conditions = self._conditions
        held = np.vdot(self._forces - self._factor * conditions.load, conditions.displacement)
        return np.abs([change, held, np.vdot(conditions.load, self._displacement(x, self._factor))])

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
        vector = self._assembler.reduce(self._forces - self._factor * self._conditions.load)
        floor = max(self.committed.peak_force, self._least_scale * abs(self._factor))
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
        last, scalars = self.committed, np.zeros((len(self.region_of), 2))
        for region in self._busy_regions():
            points = region.points
            scalars[region.ids] = point_scalars(
                points.material, last.stress[region.ids], points.state
            )
        von_mises, plastic = summed(self._comm, scalars).T
        displacement, strain = (
            self._displacement(last.x, last.factor),
            self._strain_of(last.x, last.factor),
        )
        return Fields(displacement, strain, last.stress, von_mises, plastic, self._mesh._weights)

    def balanced_share(self, stresses: Iterable[Floats]) -> float:
        """How much of these stress fields is left when the elastic structure relaxes under them."""
        assembler, weights = self._assembler, self._mesh._weights
        stiffness = self._stiffness[self.region_of]
        assembler.factorize(stiffness[assembler.points])
        before = after = 0.0
        for stress in stresses:
            x = self.solve(assembler.reduce(assembler.forces(stress[assembler.points])))
            left = stress - np.einsum("pij,pj->pi", stiffness, self._strain_of(x, 0.0))
            before += float(weights @ (stress**2).sum(axis=1))
            after += float(weights @ (left**2).sum(axis=1))
        return float(np.sqrt(after / before)) if before else 1.0

    def cell_factorizations(self) -> int:
        return self._comm.allreduce(sum(region.points.factorizations for region in self.regions))

    def _busy_regions(self) -> list[SpreadPoints]:
        return [region for region in self.regions if len(region.ids)]

    def _displacement(self, x: Floats, factor: float) -> Floats:
        return self._assembler.spread(x) + factor * self._conditions.displacement

    def _strain_of(self, x: Floats, factor: float) -> Floats:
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
