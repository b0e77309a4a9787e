"""A cell at large strain. By objectivity it only needs the macro stretch, U = exp(strain).

Its displacement gradient is U - 1 plus that of the fluctuation. The mean of P does work on U, and
the chain rule makes it the stress that does work on the logarithmic strain.
"""

import numpy as np

from fe2._cell.definition import CellDefinition
from fe2._cell.general import GeneralSystem
from fe2._fem.deformed import DeformedPoints
from fe2._fem.engine import Engine
from fe2._fem.finite_assembler import FiniteAssembler
from fe2._materials.deformation import tensor_entries
from fe2._materials.material import State
from fe2._materials.step import Step
from fe2._materials.strain_map import BIOT, StrainMap
from fe2._runtime.arrays import Floats
from fe2._runtime.errors import ConvergenceError
from fe2._runtime.mpi import summed, together

_CLOSED = 0.15  # a round pore is then a slit, whose ends start to overlap
_LEAST_POROSITY = 1e-3  # less is the error of curved elements


class FiniteSystem(GeneralSystem):
    """`stresses` and `tangents` are the laws' own. `piola` is P at each of this rank's points."""

    def __init__(self, cell: CellDefinition, engine: Engine) -> None:
        super().__init__(cell, engine)
        self._finite = FiniteAssembler(self._partition, engine.backend)
        self._to_tensor = tensor_entries(self._components)
        self.is_reciprocal = self._is_symmetric
        self._volume = float(cell.frame.extent.prod())
        self._pores = self._volume - cell.basis.weights.sum()
        self._dimension = cell.basis.mesh.dimension

    def evaluate(
        self, strain: Floats, x: Floats, states: list[State], step: Step
    ) -> tuple[Floats, Floats, list[State]]:
        self._volume_ratio = np.exp(strain[: self._dimension].sum())
        self._stretch = StrainMap(strain[None], BIOT)
        gradient = self._stretch.strain @ self._to_tensor + self._finite.strain(
            self._dofs.expand(x)
        )
        with together(self._comm):
            self._deformed = DeformedPoints(gradient, self._finite.averaging)
        strains = [self._deformed.strain.take(places, axis=0) for places in self._places]
        self.stresses, self.tangents, new_states = self._respond(strains, states, step)
        self._stress = self._by_point(self.stresses, 1)
        self.piola = self._deformed.piola(self._stress)
        forces, self._biot_integral = self._forces_and_integral(self.piola)
        return forces, self._stretch.stress(self._biot_integral[None])[0], new_states

    def _forces_and_integral(self, stress: Floats) -> tuple[Floats, Floats]:
        """Of P. The integral is of its symmetric part."""
        integral = summed(self._comm, self._partition.local.weights @ stress)
        return self._dofs.reduce(self._finite.forces(stress)), self._to_tensor @ integral

    def factorize(self) -> None:
        moduli = self._deformed.moduli(self._stress, self._by_point(self.tangents, 2))
        self._stiffness.factorize_entries(self._finite.entries(moduli))

    def _require_open_pores(self) -> None:
        if self._pores < _LEAST_POROSITY * self._volume:
            return
        ratios = np.exp(self._deformed.strain[:, : self._dimension].sum(axis=1))
        solid = summed(self._comm, np.array([self._partition.local.weights @ ratios]))[0]
        if self._volume_ratio * self._volume - solid < _CLOSED * self._pores:
            raise ConvergenceError(
                f"the cell's pores have closed to {_CLOSED:.0%} of their volume. There is no "
                "contact, so their walls would pass through each other"
            )

    def require_stable(self) -> None:
        self._require_open_pores()
        if not self._stiffness.is_stable():
            raise ConvergenceError(
                "the cell is unstable: it buckles, or forms a shear band. To follow it into a "
                "buckled shape, give its mesh an imperfection"
            )

    def linearize(self, load: Floats) -> tuple[Floats, Floats, Floats]:
        self.require_stable()
        schur, modes, solution = super().linearize(load)  # by U, and not yet by the strain
        return (
            self._stretch.tangent(self._biot_integral[None], schur[None])[0],
            self._stretch.derivative[0].T @ modes,
            solution,
        )

    def _coupling(self, tangent: Floats) -> tuple[Floats, Floats]:
        """By each component of U."""
        moduli = self._deformed.moduli(self._stress, tangent)
        return super()._coupling(self._deformed.piola_changes(moduli, self._to_tensor.T))
