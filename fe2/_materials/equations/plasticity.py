"""A plastic law from its yield function."""

import inspect
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fe2._materials.equations.law import EquationLaw
from fe2._materials.equations.program import Regime
from fe2._materials.equations.return_mapping import ReturnMapping
from fe2._materials.equations.tracing import Scalar, Vector, naming_the_line
from fe2._materials.material import State
from fe2._materials.probing import probed_traits
from fe2._materials.step import Step
from fe2._runtime.arrays import Floats, finite_array
from fe2._runtime.errors import InputError, warn

# The potential is checked at stresses of this elastic strain. An equivalent stress then grows
# about as the stress does: by a factor between this and its inverse.
_PROBE_STRAIN, _LEAST_SLOPE = 0.01, 0.15


class Plasticity(EquationLaw):
    """A plastic law from its `yield_function` f and its `potential` g, written once in 3D.

    Write these in plain Python and NumPy. fe2 integrates

        stress = C (strain - plastic strain),    d(plastic strain) = dp dg/d stress,    f <= 0

    by backward Euler (Simo and Hughes, Computational Inelasticity, 1998). It differentiates the
    equations for the return map and its consistent tangent, and compiles them.

    Parameters
    ----------
    E, nu, lam, mu
        The elastic constants, as for `Elastic`.
    norton
        `[K, n]` makes the law viscous, with dp/dt = (f / K)^n in the place of f <= 0.
    expansion
        The thermal strain per degree: a number, or one for each axis.
    conductivity
        For `find_properties`: a number, or one for each axis.
    hypothesis
        `"plane_stress"`, `"plane_strain"` or `"3d"`.
    **keys
        They become attributes. Make a new law to change one.
    """

    _backstress: Floats = np.zeros((0, 2))  # rows of Chaboche's C and gamma

    def __init__(
        self, *, norton: ArrayLike | None = None, hypothesis: str = "plane_stress", **keys: Any
    ) -> None:
        super().__init__(hypothesis=hypothesis, **keys)
        self.norton = None if norton is None else finite_array("norton", norton)
        if self.norton is not None and (
            len(self.norton) != 2 or self.norton[0] <= 0 or self.norton[1] < 1
        ):
            raise InputError("norton must be [K, n], with K positive and n at least 1")

    @abstractmethod
    def yield_function(self, stress: Vector, p: Scalar) -> Scalar:
        """Negative in the elastic range: the equivalent stress less the yield stress.

        Parameters
        ----------
        stress
            xx, yy, zz, xy, xz, yz.
        p
            The equivalent plastic strain. Add an argument `temperature` after it to get that too.
        """

    def potential(self, stress: Vector, p: Scalar) -> Scalar:
        """Its gradient is the direction of plastic flow. The default is associated flow."""
        return self.yield_function(stress, p)

    def _finish_setup(self) -> None:
        """Two slips give a plausible but wrong answer: the wrong sign, and a squared form."""
        super()._finish_setup()
        if "temperature" in self.needs:
            return
        name, pull = type(self).__name__, _PROBE_STRAIN * self.E * np.eye(6)[0]
        unyielded = np.float64(0)
        with np.errstate(all="ignore"), naming_the_line(self):
            if self.yield_function(1e-15 * pull, unyielded) > 0:
                raise InputError(
                    f"{name}.yield_function is positive without any load. It must be negative in "
                    "the elastic range: the equivalent stress less the yield stress"
                )
            values = np.array(
                [
                    [self.potential(sign * k * pull, unyielded) for k in (1, 2, 3)]
                    for sign in (1, -1)
                ],
                float,
            )
        near, far = np.abs(np.diff(values, axis=1)).max(axis=0) / pull[0]
        if far > 1.3 * near or not _LEAST_SLOPE < near < 1 / _LEAST_SLOPE:
            warn(
                f"the potential of {name} is not an equivalent stress, as it is squared or scaled. "
                "So p is not the equivalent plastic strain, and any hardening is rescaled"
            )

    def _variables(self) -> dict[str, Floats]:
        variables = {"plastic_strain": np.zeros(6), "equivalent_plastic_strain": np.zeros(())}
        terms = len(self._backstress)
        return variables | ({"backstress": np.zeros((terms, 6))} if terms else {})

    def _regimes(self, strain: Vector, old: dict[str, Any], step: Step) -> list[Regime]:
        is_associated = type(self).potential is Plasticity.potential
        mapping = ReturnMapping(
            yield_function=_at_temperature(self.yield_function, step),
            potential=_at_temperature(
                self.yield_function if is_associated else self.potential, step
            ),
            stiffness=self.elastic_stiffness if self.hypothesis == "plane_stress" else self._solid,
            norton=self.norton,
            backstress=self._backstress,
            strain=strain,
            old=old,
            duration=step.duration,
        )
        return [mapping.elastic(), *self._corner_regimes(mapping), mapping.plastic()]

    def _corner_regimes(self, mapping: ReturnMapping) -> list[Regime]:
        """Returns to places where the yield surface has no normal."""
        return []

    @cached_property
    def traits(self) -> Any:
        return replace(
            probed_traits(self), elastic_range=not self.needs, rate_free="time" not in self.needs
        )

    def output_fields(self, stress: Floats, state: State) -> State:
        fields = super().output_fields(stress, state)
        if self.hypothesis == "plane_strain":
            fields["sig_zz"] = (
                self.nu * stress[:, :2].sum(axis=1) - self.E * state["plastic_strain"][:, 2]
            )
        return fields

    def thickness_strain(self, stress: Floats, state: State, rise: float) -> Floats:
        return state["plastic_strain"][:, 2] - self.nu / self.E * stress[:, :2].sum(axis=1)


def _at_temperature(
    function: Callable[..., Scalar], step: Step
) -> Callable[[Vector, Scalar], Scalar]:
    options = (
        {"temperature": step.temperature}
        if "temperature" in inspect.signature(function).parameters
        else {}
    )

    def checked(stress: Vector, p: Scalar) -> Scalar:
        value = np.ravel([function(stress, p, **options)])
        if len(value) != 1 or value[0] is None:
            raise InputError(f"{function.__qualname__} must return one number")
        return value[0]

    return checked
