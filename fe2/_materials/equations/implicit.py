"""A law from its state variables and their residuals."""

from abc import abstractmethod
from collections.abc import Mapping
from functools import cached_property
from types import MappingProxyType, SimpleNamespace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fe2._materials.equations.law import EquationLaw
from fe2._materials.equations.program import Regime, unknowns
from fe2._materials.equations.tracing import Vector, at_guess
from fe2._materials.material import State, initial_tangent
from fe2._materials.step import Step
from fe2._materials.voigt import IN_PLANE, OUT_OF_PLANE
from fe2._runtime.arrays import Floats
from fe2._runtime.errors import ConvergenceError, InputError

_OUT_OF_PLANE_STRAIN = "out_of_plane_strain"


class ImplicitLaw(EquationLaw):
    """A law from its `variables`, their `residuals` and the `stress`, written once in 3D.

    Write these in plain Python and NumPy. At each point, fe2 solves

        residuals(strain, new, old, step) = 0

    for the `new` variables by Newton's method, starting from the `old` ones. It differentiates
    the equations for that and for the consistent tangent, and compiles them. Strain and stress
    run xx, yy, zz, xy, xz, yz, with engineering shear strains.

    Parameters
    ----------
    E, nu, lam, mu
        The elastic constants, as for `Elastic`. `self.stiffness` [6, 6] is made from them.
    expansion
        The thermal strain per degree: a number, or one for each axis.
    conductivity
        For `find_properties`: a number, or one for each axis.
    hypothesis
        `"plane_stress"`, `"plane_strain"` or `"3d"`.
    **keys
        They become attributes. Make a new law to change one.

    Attributes
    ----------
    variables
        The names of the state variables, each with its first value: a number or an array.
    """

    variables: Mapping[str, ArrayLike] = MappingProxyType({})

    @property
    def stiffness(self) -> Floats:
        """Hooke's, in 3D."""
        return self._solid

    @abstractmethod
    def stress(self, strain: Vector, new: Any) -> Vector:
        """At the end of the step. `new` has the variables as attributes."""

    def residuals(self, strain: Vector, new: Any, old: Any, step: Step) -> Mapping[str, Any]:
        """For each variable, an equation that determines it, in its unit, as in
        `new.x - old.x - step.duration * rate`."""
        return {}

    @cached_property
    def elastic_stiffness(self) -> Floats:
        """Not Hooke's, as the variables may start anywhere."""
        try:
            return initial_tangent(self)
        except ConvergenceError as error:
            raise InputError(
                f"{error}, with no strain and in a step of no duration. Multiply a rate by "
                "`step.duration`, and do not divide by it"
            ) from None

    def thickness_strain(self, stress: Floats, state: State, rise: float) -> Floats:
        return state[_OUT_OF_PLANE_STRAIN][:, 0]

    def _variables(self) -> dict[str, Floats]:
        further: dict[str, Any] = {
            "plane_stress": {_OUT_OF_PLANE_STRAIN: np.zeros(3)},
            "plane_strain": {"sig_zz": np.zeros(())},
        }
        variables = {name: np.array(value, float) for name, value in self.variables.items()}
        return variables | further.get(self.hypothesis, {})

    def _regimes(self, strain: Vector, old: dict[str, Any], step: Step) -> list[Regime]:
        """In plane stress, the strains out of the plane are three more unknowns."""
        guess = np.concatenate(
            [np.zeros(0), *(np.ravel([v]) for k, v in old.items() if k != "sig_zz")]
        )
        values = unknowns(len(guess))
        new = self._unpacked(np.append(values, 0))  # in plane strain, the last place is sig_zz's
        strain_norm = np.sqrt(strain @ strain)
        if self.hypothesis == "plane_stress":
            whole = np.zeros(6, object)
            whole[IN_PLANE], whole[OUT_OF_PLANE] = strain, new[_OUT_OF_PLANE_STRAIN]
            strain = whole
        stress = np.asarray(self.stress(strain, SimpleNamespace(**new)), object)
        if stress.shape != (6,):
            raise InputError(f"{type(self).__name__}.stress must return six components")
        equations = self.residuals(strain, SimpleNamespace(**new), SimpleNamespace(**old), step)
        residuals = []
        for name in self.variables:
            if name not in equations or np.shape([equations[name]]) != np.shape([old[name]]):
                raise InputError(
                    f"{type(self).__name__}.residuals must return an entry in the shape of '{name}'"
                )
            residuals += np.ravel([equations[name]]).tolist()
        if self.hypothesis == "plane_stress":
            residuals += (stress[OUT_OF_PLANE] / self.E).tolist()
        new_state = [*values, stress[2]] if self.hypothesis == "plane_strain" else values
        # A residual is small against its variable's old value, itself at the guess, or the strain.
        first = [at_guess(residual) for residual in residuals]
        scales = [
            abs(start) + abs(value) + strain_norm for start, value in zip(guess, first, strict=True)
        ]
        shown = stress[IN_PLANE] if self.hypothesis == "plane_stress" else stress
        return [Regime(shown, new_state, guess=guess, residuals=residuals, scales=scales)]
