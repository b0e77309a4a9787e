"""Von Mises plasticity with isotropic hardening."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fe2._materials.elastic import Isotropic
from fe2._materials.material import Response, State, strain_batch
from fe2._materials.return_map import return_map, stays_elastic
from fe2._runtime.arrays import Floats, finite_array
from fe2._runtime.errors import ConvergenceError, InputError, require_number, require_positive


class J2(Isotropic):
    """Von Mises plasticity, integrated by backward Euler, with its consistent tangent.

    Give `yield_stress` (or `kappa`, the radius of the yield surface) and `hardening`, the slope
    of the yield stress over the equivalent plastic strain. Or give `yield_curve`, rows of
    `[plastic strain, stress]`; the stress stays constant after the last row.
    """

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
        hypothesis: str = "plane_stress",
    ) -> None:
        super().__init__(E=E, nu=nu, lam=lam, mu=mu, hypothesis=hypothesis)
        if sum(value is not None for value in (yield_stress, kappa, yield_curve)) != 1:
            raise InputError("give exactly one of yield_stress, kappa and yield_curve")
        if yield_curve is not None:
            if hardening is not None:
                raise InputError("yield_curve replaces hardening: give only one of them")
            self._segments = _segments_of(finite_array("yield_curve", yield_curve, 2))
        else:
            if kappa is not None:
                yield_stress = math.sqrt(1.5) * require_positive("kappa", kappa)
            slope = 0.0 if hardening is None else require_number("hardening", hardening)
            if slope < 0:
                raise InputError(f"hardening must not be negative, not {slope:g}")
            self._segments = np.array([[0, require_positive("yield_stress", yield_stress), slope]])
        self.yield_stress = float(self._segments[0, 1])
        if hypothesis == "plane_stress":
            biaxial = self.E / (2 * (1 - self.nu))
            self._moduli = (self.mu, biaxial, biaxial, 0.0)
        else:
            self._moduli = (self.mu, self.mu, 3 * self.mu, self.lam + 2 * self.mu / 3)

    def initial_state(self, count: int) -> State:
        return {
            "plastic_strain": np.zeros((count, 3)),
            "equivalent_plastic_strain": np.zeros(count),
        }

    def update(self, strain: Floats, state: State) -> Response:
        strain = strain_batch(strain, state, self._components)
        converged, stress, tangent, plastic, equivalent = return_map(
            strain,
            state["plastic_strain"],
            state["equivalent_plastic_strain"],
            self._moduli,
            self._segments,
        )
        if not converged:
            raise ConvergenceError("the J2 return map did not converge")
        return Response(
            stress, tangent, {"plastic_strain": plastic, "equivalent_plastic_strain": equivalent}
        )

    def _stays_elastic(self, strain: Floats, state: State) -> bool:
        if type(self).update is not J2.update:
            return False
        history = state["plastic_strain"], state["equivalent_plastic_strain"]
        return stays_elastic(strain, *history, self._moduli, self._segments)

    def describe(self) -> dict[str, Any]:
        return {
            "type": "j2",
            "hypothesis": self.hypothesis,
            "E": self.E,
            "nu": self.nu,
            "plastic_strain": self._segments[:, 0].tolist(),
            "yield_stress": self._segments[:, 1].tolist(),
            "hardening": float(self._segments[-1, 2]),
        }


def _segments_of(curve: Floats) -> Floats:
    """Rows of (plastic strain, yield stress, slope from there on)."""
    if len(curve) == 0 or curve[0, 0] != 0 or curve[0, 1] <= 0:
        raise InputError(
            "yield_curve must start with [0, yield stress]: its rows are [plastic strain, stress]"
        )
    run, rise = np.diff(curve, axis=0).T
    if (run <= 0).any():
        raise InputError(f"yield_curve: plastic strain must rise in row {np.argmax(run <= 0) + 2}")
    if (rise < 0).any():
        raise InputError(
            f"yield_curve: stress falls in row {np.argmax(rise < 0) + 2}; softening would make "
            "the answer depend on the mesh"
        )
    return np.column_stack([curve, np.append(rise / run, 0.0)])
