"""One material point, driven by strain, by stress, or by some of each."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from fe2._drivers.thermal import ThermalResponse, thermal_response
from fe2._fem.newton import LONGEST_PLATEAU, PLATEAU_STIFFNESS, Residual, cut_steps, newton
from fe2._materials.material import Material, largest_modulus, round_off_strain, strain_size
from fe2._materials.points import balanced_strain, create_points
from fe2._materials.step import INSTANT, Step, part_of
from fe2._runtime.arrays import Floats
from fe2._runtime.errors import ConvergenceError, InputError, require_choice
from fe2._runtime.lazy import defer_imports
from fe2._runtime.mpi import MPI, dot_over

if TYPE_CHECKING:
    from fe2._cell.mechanisms import unresisted_strains
defer_imports(globals())

_COUNTS = {3: "three", 4: "four", 6: "six", 9: "nine"}


def stress_controlled(control: Sequence[str] | None, size: int) -> list[int]:
    """The components whose stress is prescribed. With no `control`, there are none."""
    if control is None:
        return []
    if isinstance(control, str) or len(control) != size:
        raise InputError(f"control needs {_COUNTS[size]} entries, each 'strain' or 'stress'")
    for entry in control:
        require_choice("control", entry, ("strain", "stress"))
    return [i for i, entry in enumerate(control) if entry == "stress"]


class PointDriver:
    """Newton's problem for the free strains, which are those whose stress is prescribed.

    `strain` and `stress` are those of the last finished step.
    """

    def __init__(self, material: Material, control: Sequence[str] | None, tolerance: float) -> None:
        size = self._size(material)
        self._free = stress_controlled(control, size)
        self._tolerance = tolerance
        self.points = create_points(material, 1, tolerance, "path")
        self.strain, self.stress, self._last_target = np.zeros((3, size))
        self.iterations = self.cuts = 0
        self.dot = dot_over(MPI.COMM_SELF)
        self._modulus = largest_modulus(material)
        self._round_off_strain = round_off_strain(material)
        self._peak_stress = 0.0
        self._thermal: ThermalResponse | None = None  # found when the temperature first changes
        modes = unresisted_strains(self._elastic_tangent(), self._free) if self._free else np.eye(0)
        self._onto_mechanisms = modes @ modes.T
        # Columns that span the free strains but for those mechanisms.
        resisted = np.linalg.eigh(self._onto_mechanisms)[1][:, : len(modes) - modes.shape[1]]
        self._resisted = np.eye(size)[:, self._free] @ resisted

    def _size(self, material: Material) -> int:
        return strain_size(material)

    def advance(self, target: Floats, step: Step = INSTANT) -> None:
        """Solve and commit a step. Each component of `target` is a strain or a stress."""
        if self._free and self._loads_a_mechanism(target[self._free]):
            raise ConvergenceError("the material has no stiffness to carry the prescribed stress")
        change = target - self._last_target

        def attempt(start: float, end: float, on_plateau: bool) -> None:
            self._on_plateau = on_plateau
            self._substep = part_of(step, start, end)
            self._target = target - (1 - end) * change
            if self._free:
                self._find_free_strains()
            else:
                self._try(self._target)
            self._commit()

        cut_steps(attempt, self._roll_back)

    def _commit(self) -> None:
        self.points.commit()
        self.strain, self.stress = self._trial_strain, self._trial_stress
        self._last_target = self._target

    def _loads_a_mechanism(self, stress: Floats) -> bool:
        return bool(np.linalg.norm(self._onto_mechanisms @ stress) > 1e-9 * np.linalg.norm(stress))

    def _roll_back(self) -> None:
        self.points.rollback()
        self.cuts += 1

    def _try(self, strain: Floats) -> None:
        self._trial_strain = strain
        self._trial_stress = self._stress_at(strain)

    def _stress_at(self, strain: Floats) -> Floats:
        return self.points.evaluate(strain[None], self._substep)[0]

    def tangent(self) -> Floats:
        """That of the last trial."""
        return self.points.tangent()[0]

    def _elastic_tangent(self) -> Floats:
        return self.points.material.elastic_stiffness

    def _thermal_stress(self, thermal: ThermalResponse) -> Floats:
        return thermal.stress

    def _find_free_strains(self) -> None:
        """From an elastic predictor, which is safe at a reversal."""
        self._tangent = self._elastic_tangent()
        change = self._target - self.strain
        change[self._free] = 0
        stress = self.stress + self._tangent @ change
        if (step := self._substep).temperature_change:
            self._thermal = self._thermal or thermal_response(
                self.points.material, step.initial_temperature
            )
            stress += self._thermal_stress(self._thermal) * step.temperature_change
            rise = abs(step.temperature - step.initial_temperature)
            self._peak_stress = max(self._peak_stress, self._thermal.scale * rise)
        missing_stress = (self._target - stress)[self._free]
        predictor = self.strain[self._free] + self.solve(missing_stress)
        if not self._on_plateau:
            predictor = self._balanced(predictor)
        outcome = newton(self, predictor, self._tolerance, on_plateau=self._on_plateau)
        self.iterations += len(outcome.residuals) - 1
        self._peak_stress = max(self._peak_stress, float(np.linalg.norm(self._trial_stress)))

    def _balanced(self, free_strains: Floats) -> Floats:
        """Some materials can find the free strains by themselves, and more quickly."""
        strain = self._target.copy()
        strain[self._free] = free_strains
        better = balanced_strain(self.points, strain, self._resisted, self._target, self._substep)
        return better[self._free]

    def evaluate(self, x: Floats) -> Residual:
        if self._on_plateau and np.abs(x - self.strain[self._free]).max() > LONGEST_PLATEAU:
            raise ConvergenceError("the strains grow without bound")
        strain = self._target.copy()
        strain[self._free] = x
        self._try(strain)
        return Residual(
            (self._trial_stress - self._target)[self._free],
            scale=max(self._peak_stress, float(np.linalg.norm(self._trial_stress))),
            noise=1e-14 * self._modulus * (np.abs(strain).max() + self._round_off_strain),
        )

    def factorize(self) -> None:
        self._tangent = self.tangent()
        if self._on_plateau:
            self._tangent = self._tangent + PLATEAU_STIFFNESS * self._elastic_tangent()

    def _spring_stiffness(self, load: Floats) -> float:
        """No stress decides the strain of a mechanism, so a spring keeps it as it is."""
        return np.abs(self._tangent).max()

    def solve(self, load: Floats) -> Floats:
        springs = self._spring_stiffness(load) * self._onto_mechanisms
        try:
            return np.linalg.solve(self._tangent[np.ix_(self._free, self._free)] + springs, load)
        except np.linalg.LinAlgError:
            raise ConvergenceError("the material cannot carry the prescribed stress") from None
