"""Isotropic linear elasticity."""

from typing import Any

import numpy as np

from fe2._materials.material import HYPOTHESES, Material, Response, State, strain_batch
from fe2._materials.voigt import condensed
from fe2._runtime.arrays import Floats
from fe2._runtime.errors import InputError, require_choice, require_number, require_positive


class Isotropic(Material):
    """The elastic constants of a law: `E` and `nu`, or the 3D Lamé constants `lam` and `mu`."""

    def __init__(
        self,
        *,
        E: float | None = None,
        nu: float | None = None,
        lam: float | None = None,
        mu: float | None = None,
        hypothesis: str = "plane_stress",
    ) -> None:
        require_choice("hypothesis", hypothesis, HYPOTHESES)
        given = tuple(value is not None for value in (E, nu, lam, mu))
        if given == (False, False, True, True):
            lam, mu = require_number("lambda", lam), require_positive("mu", mu)
            if 3 * lam + 2 * mu <= 0:
                raise InputError(f"lambda must be above -2/3 mu, not {lam:g}")
            E, nu = mu * (3 * lam + 2 * mu) / (lam + mu), lam / (2 * (lam + mu))
        elif given != (True, True, False, False):
            raise InputError("give either E and nu, or lambda and mu")
        self.E, self.nu = require_positive("E", E), require_number("nu", nu)
        if not -1 < self.nu < 0.5:
            raise InputError(f"nu must be above -1 and below 0.5, not {self.nu:g}")
        self.hypothesis = hypothesis
        self.mu = self.E / (2 * (1 + self.nu))
        self.lam = 2 * self.mu * self.nu / (1 - 2 * self.nu)
        self._solid = np.diag([2.0] * 3 + [1.0] * 3) * self.mu
        self._solid[:3, :3] += self.lam
        self.elastic_stiffness = condensed(self._solid, hypothesis)

    def _stress_out_of_plane(self, stress: Floats, state: State) -> Floats:
        if self.hypothesis == "plane_stress":
            return np.zeros(len(stress))
        plastic = state.get("plastic_strain", np.zeros_like(stress))
        return self.nu * stress[:, :2].sum(axis=1) + self.E * plastic[:, :2].sum(axis=1)


class Elastic(Isotropic):
    """Hooke's law, from `E` and `nu` or from the 3D Lamé constants `lam` and `mu`."""

    def update(self, strain: Floats, state: State) -> Response:
        strain = strain_batch(strain, state, self._components)
        stiffness = self.elastic_stiffness
        return Response(strain @ stiffness, np.tile(stiffness, (len(strain), 1, 1)), state)

    def _stays_elastic(self, strain: Floats, state: State) -> bool:
        return type(self).update is Elastic.update

    def describe(self) -> dict[str, Any]:
        return {"type": "elastic", "hypothesis": self.hypothesis, "E": self.E, "nu": self.nu}
