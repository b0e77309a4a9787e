"""The equilibrium of a structure, step by step. It does not know what its materials are."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np

from fe2._drivers.boundary import Conditions
from fe2._drivers.loads import Loads
from fe2._drivers.monitor import Monitor
from fe2._drivers.region_points import RegionPoints, rebalance
from fe2._drivers.thermal import thermal_response
from fe2._fem.assembler import Assembler
from fe2._fem.dofmap import DofMap, constraint_matrix
from fe2._fem.engine import Preferences, choose_backend, choose_engine
from fe2._fem.newton import LONGEST_PLATEAU, PLATEAU_STIFFNESS, Residual, cut_steps, newton
from fe2._fem.partition import Partition
from fe2._fem.stiffness import Stiffness
from fe2._materials.local_axes import in_law_axes, orientations_of
from fe2._materials.material import Material, largest_modulus
from fe2._materials.step import INSTANT, Step, part_of
from fe2._meshing.basis import Basis
from fe2._meshing.mesh import connectivity_of
from fe2._runtime.arrays import Floats, Indices
from fe2._runtime.errors import ConvergenceError
from fe2._runtime.mpi import Comm, dot_over, summed, together

# With fewer unknowns each, more ranks only slow the structure's own linear algebra down.
_UNKNOWNS_PER_RANK = 10_000
# An iterate beyond this strain is given up, before it can overflow in a law.
_RUNAWAY_STRAIN = 1e3
# Where time or temperature has moved a structure too, its last substep is a poor guide to one that
# is more than this many times as large.
_MOST_EXTRAPOLATION = 2.0


@dataclass(frozen=True, kw_only=True)
class Structure:
    """What is in equilibrium, and how to solve it. `region_of` gives each element's material."""

    basis: Basis
    materials: Sequence[Material]
    region_of: Indices
    conditions: Conditions
    tolerance: float
    comm: Comm
    scheme: str = "monolithic"
    kinematics: str = "small"
    preferences: Preferences = field(default_factory=Preferences)


@dataclass
class Committed:
    """A structure after a substep, apart from its materials' states.

    The names are the keys in checkpoints. A rank has its part of the first five, which are by
    unknown, node and point, and all of the others. `x_step` and `factor_step` are the changes of
    the unknowns `x` and of the load factors in that substep. `forces` are the internal ones.
    """

    x: Floats
    x_step: Floats
    forces: Floats
    stress: Floats
    peak_strain: Floats
    factor: Floats
    factor_step: Floats
    peak_force: float = 0.0
    # What the `Monitor` has noted at each substep. `answers` are the rows of the load curve.
    watched_strain: list[Floats] = field(default_factory=list)
    watched_stress: list[Floats] = field(default_factory=list)
    answers: list[Floats] = field(default_factory=list)
    # The time and the temperature of each substep.
    steps: list[Step] = field(default_factory=list)


class StructureDriver:
    """Newton's problem for the displacements, under one load factor for each load history.

    Arrays by point, node or unknown have this rank's rows, and `index_maps` says which those are.
    All ranks make every call together.
    """

    _noise = 0.0  # in the residual, beyond that of the displacements

    def __init__(self, structure: Structure) -> None:
        self._tolerance = structure.tolerance
        self._comm = structure.comm
        self.dot = dot_over(self._comm)
        mesh = structure.basis.mesh
        self.partition = partition = Partition(
            structure.basis, self._comm, mesh.points.size // _UNKNOWNS_PER_RANK
        )
        self.loads = Loads(structure.conditions, partition)
        self.monitor = Monitor(partition, self.loads)
        point_regions = structure.region_of[structure.basis.point_elements]
        self.region_of = point_regions[partition.points.owned]
        by_region = np.argsort(point_regions, kind="stable")
        starts = np.searchsorted(point_regions[by_region], range(len(structure.materials) + 1))
        self.regions = [
            RegionPoints(
                material, by_region[start:end], partition, self._tolerance, structure.scheme, start
            )
            for material, (start, end) in zip(structure.materials, pairwise(starts), strict=True)
        ]
        self._dofs = DofMap(
            partition, constraint_matrix(structure.conditions.unknown, connectivity_of(mesh).ties)
        )
        self.index_maps = {
            "unknowns": self._dofs.index_map,
            "nodes": partition.nodes,
            "points": partition.points,
        }
        self._set_up_engine(structure)
        self._solve_elastic(structure)
        self._materials = structure.materials
        self._thermal_x: Floats | None = None  # found when the temperature first changes
        self._thermal_scale = 0.0
        no_load = np.zeros(len(structure.conditions.load))
        x = np.zeros(self._dofs.size)
        stress = np.zeros_like(self.elastic_strain)
        self.committed = Committed(x, x, self.loads.load(no_load), stress, stress, no_load, no_load)
        self.iterations = self.cuts = 0

    def _set_up_engine(self, structure: Structure) -> None:
        wanted, mesh, partition = structure.preferences, structure.basis.mesh, self.partition
        backend = choose_backend(wanted, mesh, "structure", partition.ranks)
        self.engine = self._comm.bcast(
            choose_engine(
                wanted, backend, mesh, self._dofs.global_size, False, partition.active_comm
            )
        )
        self.assembler = Assembler(partition, self.engine.backend)
        self._matrix = Stiffness(
            partition,
            self.assembler,
            self._dofs,
            self.engine.linear_solver,
            wanted,
            symmetric=self._is_symmetric(structure),
        )

    def _is_symmetric(self, structure: Structure) -> bool:
        return all(material.traits.symmetric for material in structure.materials)

    def _solve_elastic(self, structure: Structure) -> None:
        """The elastic response to each load history, which serves as a predictor."""
        with together(self._comm):
            self._orientations = orientations_of(structure.materials, structure.region_of)
        self._stiffness = self._orientations.stiffness
        elements = structure.basis.point_elements[self.partition.points.owned]
        self._orientation_of = self._orientations.of_element[elements]
        stiffness = self._stiffness[self._orientation_of]
        self._matrix.factorize(stiffness)

        def response(factor: Floats) -> Floats:
            strain = self.assembler.strain(self.loads.displacement(factor))
            forces = self.assembler.forces(np.einsum("pij,pj->pi", stiffness, strain))
            return self.solve(self._dofs.reduce(self.loads.load(factor) - forces))

        unit_factors = np.eye(len(structure.conditions.load))
        self._elastic_x = np.array([response(factor) for factor in unit_factors])
        displacement = self._displacement(self._elastic_x.sum(axis=0), unit_factors.sum(axis=0))
        self.elastic_strain = self.assembler.strain(displacement)

        # Residuals cannot fall below the round-off of stiffness times displacement.
        point_volume = self._comm.allreduce(self.partition.local.weights.sum()) / len(
            structure.basis.point_elements
        )
        nodal_stiffness = max(map(largest_modulus, structure.materials)) * point_volume ** (
            1 - 2 / structure.basis.mesh.dimension
        )
        self._scale_per_displacement = float(1e-14 * nodal_stiffness / self._tolerance)
        self._least_scale = self._round_off_scale(displacement)

    def _round_off_scale(self, displacement: Floats) -> float:
        return self._scale_per_displacement * self._norm(displacement[self.partition.owned_nodes])

    def _solve_thermal(self, temperature: float) -> None:
        """The elastic response to one degree, and the least scale of the residual for each."""
        with together(self._comm):
            responses = [thermal_response(in_law_axes(m), temperature) for m in self._materials]
        stresses, scales = map(np.array, zip(*responses, strict=True))
        material, change = self._orientations[:2]
        stress = np.einsum("ri,rij->rj", stresses[material], change)[self._orientation_of]
        scale = scales[self.region_of]
        self._matrix.factorize(self._stiffness[self._orientation_of])
        self._thermal_x = self.solve(-self._dofs.reduce(self.assembler.forces(stress)))
        self._thermal_scale = max(
            self._norm(self.assembler.forces(scale[:, None] * np.ones_like(stress))),
            self._round_off_scale(self._dofs.expand(self._thermal_x)),
        )

    def advance(self, factor: Floats, step: Step = INSTANT) -> None:
        """Solve and commit a step to these load factors, in substeps if it must be cut."""
        change = factor - self.committed.factor

        def attempt(start: float, end: float, on_plateau: bool) -> None:
            self._on_plateau = on_plateau
            self._substep = part_of(step, start, end)
            self._factor = factor - (1 - end) * change
            if step.temperature_change and self._thermal_x is None:
                self._solve_thermal(step.initial_temperature)
            self._solve_substep()

        cut_steps(attempt, self._roll_back)

    def _roll_back(self) -> None:
        for region in self.regions:
            region.points.rollback()
        self.cuts += 1

    def _predict(self, change: Floats) -> Floats:
        """Go on as in the last substep, but take a reversal or another load as elastic."""
        last = self.committed
        overlap = float(change @ last.factor_step)
        continues = overlap > 0 and not self._on_plateau
        ratio = overlap / float(last.factor_step @ last.factor_step) if continues else 0.0
        before = last.steps[-1] if last.steps else INSTANT
        if before.duration or before.temperature_change:
            ratio = min(ratio, _MOST_EXTRAPOLATION)
        x = last.x + ratio * last.x_step + (change - ratio * last.factor_step) @ self._elastic_x
        if self._thermal_x is None:
            return x
        heating = self._substep.temperature_change - ratio * before.temperature_change
        return x + heating * self._thermal_x

    def _solve_substep(self) -> None:
        last = self.committed
        change = self._factor - last.factor
        self._load = self.loads.load(self._factor)
        rise = abs(self._substep.temperature - self._substep.initial_temperature)
        self._peak_force = max(last.peak_force, self._thermal_scale * rise)
        self._most_strain = (
            self.largest_strain() + LONGEST_PLATEAU if self._on_plateau else _RUNAWAY_STRAIN
        )
        x = self._equilibrium(self._predict(change))
        self.committed = Committed(
            x=x,
            x_step=x - last.x,
            forces=self._forces,
            stress=self._stress,
            peak_strain=np.maximum(last.peak_strain, np.abs(self._strain)),
            factor=self._factor,
            # The jump across a plateau is no trend to go on with.
            factor_step=np.zeros_like(change) if self._on_plateau else change,
            peak_force=max(self._peak_force, self._norm(self._forces)),
            watched_strain=[*last.watched_strain, self.monitor.at_watched(self._strain)],
            watched_stress=[*last.watched_stress, self.monitor.at_watched(self._stress)],
            answers=[
                *last.answers,
                self.monitor.curve_row(change, self._forces - self._load, self._trial_displacement),
            ],
            steps=[*last.steps, self._substep],
        )
        for region in self.regions:
            region.points.commit()
        rebalance(self.regions, self._comm)

    def _equilibrium(self, predictor: Floats) -> Floats:
        x, _, self.residuals = newton(self, predictor, self._tolerance, on_plateau=self._on_plateau)
        return x

    def _strain_at(self, displacement: Floats) -> Floats:
        return self.assembler.strain(displacement)

    def _forces_of(self, stress: Floats) -> Floats:
        return self.assembler.forces(stress)

    def _factorize_with(self, tangent: Floats) -> None:
        self._matrix.factorize(tangent)

    def evaluate(self, x: Floats) -> Residual:
        self._trial_displacement = self._displacement(x, self._factor)
        self._strain = self._strain_at(self._trial_displacement)
        strains = [region.scatter.forward(self._strain) for region in self.regions]
        with together(self._comm):
            if not all(np.abs(strain).max(initial=0) < self._most_strain for strain in strains):
                raise ConvergenceError("the strains grow without bound")
            stresses = [
                region.points.evaluate(strain, self._substep) if len(strain) else strain
                for region, strain in zip(self.regions, strains, strict=True)
            ]
        self._stress = self.to_elements(stresses)
        self._forces = self._forces_of(self._stress)
        unsettled = sum(not region.points.settled for region in self.regions if len(region.ids))
        # One message carries both sums.
        square, unsettled = summed(
            self._comm, np.array([np.vdot(self._forces, self._forces), unsettled])
        )
        floor = max(self._peak_force, self._least_scale * np.abs(self._factor).max())
        unbalanced = self._dofs.reduce(self._forces - self._load)
        return Residual(unbalanced, max(floor, square**0.5), not unsettled, self._noise)

    def factorize(self) -> None:
        with together(self._comm):
            tangents = [
                region.points.tangent() if len(region.ids) else self._stiffness[:0]
                for region in self.regions
            ]
        self.iterations += 1
        tangent = self.to_elements(tangents)
        if self._on_plateau:
            tangent += PLATEAU_STIFFNESS * self._stiffness[self._orientation_of]
        self._factorize_with(tangent)

    def to_elements(self, by_region: Sequence[Floats]) -> Floats:
        """From values at the points that this rank solves, to those at its elements' points."""
        values = np.zeros((len(self.region_of), *by_region[0].shape[1:]))
        for region, solved in zip(self.regions, by_region, strict=True):
            region.scatter.reverse_add(solved, values)
        return values

    def solve(self, load: Floats) -> Floats:
        return self._matrix.solve(load[None])[0]

    def displacement(self) -> Floats:
        return self._displacement(self.committed.x, self.committed.factor)

    def reactions(self) -> Floats:
        """The force of each named boundary on the structure."""
        return self.loads.reactions(self.committed.forces, self.committed.factor)

    def largest_strain(self) -> float:
        return self._comm.allreduce(self.committed.peak_strain.max(initial=0), op=max)

    def balanced_share(self, stresses: Iterable[Floats]) -> float:
        """How much of these stress fields is left when the elastic structure relaxes under them."""
        assembler, weights = self.assembler, self.partition.local.weights
        stiffness, before, after = self._stiffness[self._orientation_of], 0.0, 0.0
        self._matrix.factorize(stiffness)
        for stress in stresses:
            x = self.solve(self._dofs.reduce(assembler.forces(stress)))
            left = stress - np.einsum(
                "pij,pj->pi", stiffness, assembler.strain(self._dofs.expand(x))
            )
            before += self.dot(weights, (stress**2).sum(axis=1))
            after += self.dot(weights, (left**2).sum(axis=1))
        return float(np.sqrt(after / before)) if before else 1.0

    def cell_factorizations(self) -> int:
        local = sum(region.points.factorizations for region in self.regions)
        return int(summed(self._comm, np.array([local], float))[0])

    def _norm(self, values: Floats) -> float:
        return float(self.dot(values.ravel(), values.ravel())) ** 0.5

    def _displacement(self, x: Floats, factor: Floats) -> Floats:
        return self._dofs.expand(x) + self.loads.displacement(factor)
