"""Linear elasticity."""

from functools import cached_property
from typing import Any

import numpy as np

from fe2._materials.calling import is_symmetric
from fe2._materials.expansion import Law
from fe2._materials.material import HYPOTHESES, Material, Response, State, strain_batch, strain_size
from fe2._materials.traits import Traits
from fe2._materials.voigt import IN_PLANE, condensed
from fe2._runtime.arrays import Floats
from fe2._runtime.errors import InputError, require_choice, require_number, require_positive


class Isotropic(Law):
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

    @cached_property
    def elastic_stiffness(self) -> Floats:
        return condensed(self._solid, self.hypothesis)

    def _described(self, kind: str) -> dict[str, Any]:
        return {"type": kind, "hypothesis": self.hypothesis, "E": self.E, "nu": self.nu}


class Linear(Law):
    """Stress is `elastic_stiffness` times strain. `_solid` is that in space, if it is known."""

    _solid: Any

    def update(self, strain: Floats, state: State) -> Response:
        strain = strain_batch(strain, state, strain_size(self))
        stiffness = self.elastic_stiffness
        return Response(strain @ stiffness.T, np.tile(stiffness, (len(strain), 1, 1)), state)

    @cached_property
    def traits(self) -> Traits:
        symmetric = is_symmetric(self.elastic_stiffness, 1e-9)
        return Traits(
            linear=True,
            elastic_range=True,
            odd=True,
            symmetric=symmetric,
            stable=symmetric,
            rate_free=True,
        )

    def stays_elastic(self, strain: Floats, state: State) -> bool:
        return True

    def output_fields(self, stress: Floats, state: State) -> State:
        fields = super().output_fields(stress, state)
        if self.hypothesis == "plane_strain" and self._solid is not None:
            factors = np.linalg.solve(self.elastic_stiffness, self._solid[2, IN_PLANE])
            fields["sig_zz"] = stress @ factors
        return fields

    def thickness_strain(self, stress: Floats, state: State, rise: float) -> Floats:
        if self._solid is None:
            return super().thickness_strain(stress, state, rise)
        return stress @ np.linalg.inv(self._solid)[2, IN_PLANE]


def solid_stiffness(law: Material) -> Floats | None:
    """The stiffness [6, 6] of a linear law that was given by its constants in space."""
    return law._solid if isinstance(law, Linear) and law.traits.linear else None  # noqa: SLF001


class Elastic(Isotropic, Linear):
    """Hooke's law: stress = lam tr(strain) I + 2 mu strain. Give one of the two pairs.

    Parameters
    ----------
    E, nu
        Young's modulus and Poisson's ratio.
    lam, mu
        Lamé's constants, in 3D.
    expansion
        The thermal strain per degree: a number, or one for each axis.
    conductivity
        For `find_properties`: a number, or one for each axis.
    hypothesis
        `"plane_stress"`, `"plane_strain"` or `"3d"`.
    """

    def describe(self) -> dict[str, Any]:
        return self._described("elastic")


class Anisotropic(Linear):
    """From a stiffness in the hypothesis's components, or from a solid's."""

    def __init__(self, stiffness: Floats, hypothesis: str) -> None:
        self.hypothesis, self._solid = hypothesis, stiffness if len(stiffness) == 6 else None
        self.elastic_stiffness = (
            condensed(stiffness, hypothesis) if len(stiffness) == 6 else stiffness
        )

    def describe(self) -> dict[str, Any]:
        stiffness = self.elastic_stiffness
        return {
            "type": "anisotropic",
            "hypothesis": self.hypothesis,
            "E": float(stiffness[0, 0]),
            "shape": (stiffness / stiffness[0, 0]).round(10).ravel().tolist(),
        }


class Orthotropic(Anisotropic):
    """Orthotropic elasticity, from its engineering constants. Plane stress needs the first four.

    Parameters
    ----------
    E1, E2, E3
        Young's moduli along the axes.
    nu12, nu13, nu23
        `nu12` is the contraction along 2 under a pull along 1.
    G12, G13, G23
        The shear moduli.
    expansion
        The thermal strain per degree: a number, or one for each axis.
    conductivity
        For `find_properties`: a number, or one for each axis.
    hypothesis
        `"plane_stress"`, `"plane_strain"` or `"3d"`.
    """

    _caution_at_finite_strain: str | None = (
        "at large strain, an orthotropic law's axes only turn rigidly, and do not follow fibres "
        "that shear against each other. Past a shear of about 10 %, use a cell of those fibres"
    )

    def __init__(
        self,
        *,
        E1: float,
        E2: float,
        nu12: float,
        G12: float,
        E3: float | None = None,
        nu13: float | None = None,
        nu23: float | None = None,
        G13: float | None = None,
        G23: float | None = None,
        hypothesis: str = "plane_stress",
    ) -> None:
        require_choice("hypothesis", hypothesis, HYPOTHESES)
        further = {"E3": E3, "nu13": nu13, "nu23": nu23, "G13": G13, "G23": G23}
        missing = [name for name, value in further.items() if value is None]
        if missing and hypothesis != "plane_stress":
            raise InputError(
                f"beyond plane stress, an orthotropic law also needs {', '.join(missing)}"
            )
        given = {"E1": E1, "E2": E2, "nu12": nu12, "G12": G12} | further
        constants = {
            name: (require_number if name.startswith("nu") else require_positive)(name, value)
            for name, value in given.items()
            if value is not None or name not in further
        }
        moduli = [constants.get(name, 1.0) for name in ("E1", "E2", "E3", "G12", "G13", "G23")]
        compliance = np.diag(np.reciprocal(moduli))
        for i, j in ((0, 1), (0, 2), (1, 2)):
            compliance[i, j] = compliance[j, i] = -constants.get(f"nu{i + 1}{j + 1}", 0) / moduli[i]
        compliance = compliance[np.ix_(IN_PLANE, IN_PLANE)] if missing else compliance
        if np.linalg.eigvalsh(compliance)[0] <= 0:
            raise InputError(
                "these Poisson's ratios are too large for these moduli: no stable material has "
                "them. nu12 is the contraction along 2 under a pull along 1."
            )
        super().__init__(np.linalg.inv(compliance), hypothesis)
