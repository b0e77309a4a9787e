"""The equilibrium of a structure at large strain."""

import numpy as np

from fe2._drivers.follower import FollowerLoads
from fe2._drivers.structure import Structure, StructureDriver
from fe2._fem.deformed import DeformedPoints
from fe2._fem.finite_assembler import FiniteAssembler
from fe2._materials.material import round_off_strain
from fe2._runtime.arrays import Floats
from fe2._runtime.errors import ConvergenceError
from fe2._runtime.mpi import together

# On a smooth path, a step's compliance lies between those before and after it. One that exceeds
# both by this factor has jumped. A smaller factor cuts more steps that only start to yield.
_JUMP = 2.0


class FiniteStructureDriver(StructureDriver):
    """Its strains and stresses are the materials': logarithmic, and along the undeformed axes.

    The small-strain `assembler` still gives the elastic predictors. Only a stable equilibrium is
    accepted, so steps are cut until they end just before a buckling load or a limit point.
    """

    loads: FollowerLoads

    def __init__(self, structure: Structure) -> None:
        super().__init__(structure)
        self._finite = FiniteAssembler(self.partition, self.engine.backend)
        self.loads = self.monitor.loads = FollowerLoads(
            structure.conditions, self.partition, self._finite
        )
        self._is_rate_free = all(material.traits.rate_free for material in structure.materials)
        if any(map(round_off_strain, structure.materials)):
            mesh = structure.basis.mesh
            spacing = np.ptp(mesh.points, axis=0).max() / len(mesh.points) ** (1 / mesh.dimension)
            round_off = self._scale_per_displacement * self._tolerance
            self._noise = round_off * spacing * mesh.points.size**0.5

    def _is_symmetric(self, structure: Structure) -> bool:
        return super()._is_symmetric(structure) and not structure.conditions.pressures

    def _strain_at(self, displacement: Floats) -> Floats:
        gradient = self._finite.strain(displacement)
        with together(self._comm):
            self._deformed = DeformedPoints(gradient, self._finite.averaging)
        self.loads.move(displacement)
        self._load = self.loads.load(self._factor)
        return self._deformed.strain

    def _forces_of(self, stress: Floats) -> Floats:
        return self._finite.forces(self._deformed.piola(stress))

    def _factorize_with(self, tangent: Floats) -> None:
        values = self._finite.entries(self._deformed.moduli(self._stress, tangent))
        self.loads.add_stiffness(values, self._factor)
        self._matrix.factorize_entries(values)

    def _equilibrium(self, predictor: Floats) -> Floats:
        iterations = self.iterations
        x = super()._equilibrium(predictor)
        # Newton's last matrix is close to the solution's, so it serves unless it raises a doubt.
        if self._on_plateau or self.iterations == iterations or not self._matrix.is_stable():
            self._on_plateau, on_plateau = False, self._on_plateau
            self.factorize()
            self._on_plateau = on_plateau
            if not self._matrix.is_stable():
                raise ConvergenceError(
                    "the equilibrium is unstable: the structure buckles, or passes a limit point. "
                    "To follow it into a buckled shape, give it an imperfection"
                )
        if self._has_jumped(predictor, x):
            raise ConvergenceError(
                "the structure snaps through at a limit point. To follow it, prescribe a "
                "displacement"
            )
        return x

    def _has_jumped(self, predictor: Floats, x: Floats) -> bool:
        """Whether Newton's method has found a far equilibrium, in a step of forces alone."""
        last, step = self.committed, self._substep
        change = self._factor - last.factor
        has_other_causes = step.temperature_change or (step.duration and not self._is_rate_free)
        if has_other_causes or self._norm(self.loads.displacement(change)):
            return False
        load = self._dofs.reduce(self.loads.load(change))
        before, during, after = (
            abs(self.dot(load, move)) for move in (predictor - last.x, x - last.x, self.solve(load))
        )
        return during > _JUMP * max(before, after)

    def reactions(self) -> Floats:
        self.loads.move(self.displacement())
        return super().reactions()
