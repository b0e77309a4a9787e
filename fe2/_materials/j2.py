"""Von Mises plasticity."""

from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fe2._materials.elastic import Isotropic
from fe2._materials.hardening import Hardening, hardening_from
from fe2._materials.material import Response, State, strain_batch, strain_size
from fe2._materials.plane_return_map import plane_return_map, stays_elastic
from fe2._materials.return_map import Deviator, deviator, return_map
from fe2._materials.traits import Traits
from fe2._runtime.arrays import Floats
from fe2._runtime.errors import ConvergenceError, InputError


class J2(Isotropic):
    """Von Mises plasticity, integrated by backward Euler, with its consistent tangent.

    It yields where the von Mises value of the stress less the backstresses X reaches

        yield_stress + hardening p + Q (1 - exp(-b p))

    with dX = 2/3 C d(plastic strain) - gamma X dp.

    Parameters
    ----------
    E, nu, lam, mu
        The elastic constants, as for `Elastic`.
    yield_stress, kappa
        One of them: the first yield stress, or the radius of the yield surface.
    hardening
        The slope of the yield stress over the equivalent plastic strain p.
    yield_curve
        In the place of those three, rows of `[p, stress]`. It stays level after the last.
    voce
        `[Q, b]`.
    backstress
        Rows of Chaboche's `[C, gamma]`.
    norton
        `[K, n]` makes it viscous: dp/dt = (overstress / K)^n.
    expansion
        The thermal strain per degree: a number, or one for each axis.
    conductivity
        For `find_properties`: a number, or one for each axis.
    hypothesis
        `"plane_stress"`, `"plane_strain"` or `"3d"`.
    """

    def __new__(cls, *arguments: Any, **keys: Any) -> Any:
        """The kernels here are written by hand, for speed, and know no viscosity."""
        if keys.get("norton") is None or cls is not J2:
            return super().__new__(cls)
        from fe2._materials.yield_criteria import ViscousJ2  # slow to load

        return ViscousJ2(**keys)

    def __init__(
        self,
        *,
        E: float | None = None,
        nu: float | None = None,
        lam: float | None = None,
        mu: float | None = None,
        yield_stress: float | None = None,
        kappa: float | None = None,
        hardening: float | None = None,
        yield_curve: ArrayLike | None = None,
        voce: ArrayLike | None = None,
        backstress: ArrayLike | None = None,
        norton: ArrayLike | None = None,
        hypothesis: str = "plane_stress",
    ) -> None:
        if norton is not None:
            raise InputError("for a viscous law of your own, subclass fe2.Plasticity")
        super().__init__(E=E, nu=nu, lam=lam, mu=mu, hypothesis=hypothesis)
        self._hardening = hardening_from(
            yield_stress, kappa, hardening, yield_curve, voce, backstress
        )
        self._segments = self._hardening.segments
        self.yield_stress = float(self._segments[0, 1])
        self._deviator = deviator(self._solid, self.elastic_stiffness, hypothesis)
        self._terms = len(self._hardening.backstress)
        self._fast = hypothesis != "3d" and not self._terms and not self._hardening.voce[0]
        if hypothesis == "plane_stress":
            biaxial = self.E / (2 * (1 - self.nu))
            self._moduli = (self.mu, biaxial, biaxial, 0.0)
        else:
            self._moduli = (self.mu, self.mu, 3 * self.mu, self.lam + 2 * self.mu / 3)

    def initial_state(self, count: int) -> State:
        state: State = {
            "plastic_strain": np.zeros((count, strain_size(self))),
            "equivalent_plastic_strain": np.zeros(count),
        }
        return state | ({"backstress": self._no_backstress(count)} if self._terms else {})

    def _no_backstress(self, count: int) -> Floats:
        return np.zeros((count, self._terms, len(self._deviator.moduli)))

    def update(self, strain: Floats, state: State) -> Response:
        strain = strain_batch(strain, state, strain_size(self))
        history = state["plastic_strain"], state["equivalent_plastic_strain"]
        if self._fast:
            converged, stress, tangent, plastic, equivalent = plane_return_map(
                strain, *history, self._moduli, self._segments
            )
        else:
            back = state["backstress"] if self._terms else self._no_backstress(len(strain))
            converged, stress, tangent, plastic, equivalent, back = return_map(
                strain, *history, back, self._deviator, self._hardening
            )
        if not converged:
            raise ConvergenceError("the J2 return map did not converge")
        new = {"plastic_strain": plastic, "equivalent_plastic_strain": equivalent}
        return Response(stress, tangent, new | {"backstress": back} if self._terms else new)

    @cached_property
    def traits(self) -> Traits:
        recovers = self._hardening.backstress[:, 1].any()
        return Traits(
            elastic_range=True, odd=True, symmetric=not recovers, stable=True, rate_free=True
        )

    def stays_elastic(self, strain: Floats, state: State) -> bool:
        if not self._fast:
            return super().stays_elastic(strain, state)
        history = state["plastic_strain"], state["equivalent_plastic_strain"]
        return stays_elastic(strain, *history, self._moduli, self._segments)

    def output_fields(self, stress: Floats, state: State) -> State:
        fields = super().output_fields(stress, state)
        if self.hypothesis == "plane_strain":
            # The elastic strain along z undoes the plastic one, which keeps the volume.
            elastic_zz = state["plastic_strain"][:, :2].sum(axis=1)
            fields["sig_zz"] = self.nu * stress[:, :2].sum(axis=1) + self.E * elastic_zz
        return fields

    def thickness_strain(self, stress: Floats, state: State, rise: float) -> Floats:
        plastic = state["plastic_strain"][:, :2].sum(axis=1)
        return -self.nu / self.E * stress[:, :2].sum(axis=1) - plastic

    def describe(self) -> dict[str, Any]:
        return self._described("j2") | self._hardening.describe()


def return_map_constants(law: J2) -> tuple[Deviator, Hardening]:
    """For the return map's twin in Fortran."""
    return law._deviator, law._hardening  # noqa: SLF001
