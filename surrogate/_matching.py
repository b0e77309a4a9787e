"""Whether a model may stand for a material, and with which descriptors."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from fe2._materials.material import Material
from fe2._runtime.arrays import Floats
from fe2._runtime.errors import InputError
from surrogate._data.families import layered_descriptors, shared_description

_STRESS_KEYS = ("E", "yield_stress", "hardening")
# The same material, typed as E and nu or as Lamé constants, differs in the fifth digit.
_SAME = 1e-3
_RANGE_SLACK = 0.02


class Match(NamedTuple):
    """`stiffness` is in the model's units, of which the material's are `stress_unit` times."""

    descriptors: Floats
    stiffness: Floats
    stress_unit: float
    warnings: list[str]


def match(about: dict[str, Any], name: str, reference: Material | None) -> Match:
    family, trained = about["family"], about["material"]
    if reference is None and about["descriptors"]:
        raise InputError(
            f"{name} is a model of the whole '{family}' family, so it needs a material to stand "
            "for: keep the real material in the case, and use --surrogate"
        )
    unit = 1.0
    if reference is not None:
        actual = (
            {"hypothesis": reference.hypothesis}
            if family == "imported"
            else shared_description(family, reference)
        )
        unit = _first_modulus(actual) / _first_modulus(trained)
        for difference in (
            *_stiffness_ratios(trained, actual),
            *differences(trained, actual, unit),
        ):
            raise InputError(f"{name} was trained for {difference}")
    if reference is None or not about["descriptors"]:
        return Match(np.zeros(0), np.array(about["elastic_stiffness"]), unit, [])
    descriptors = _descriptors(family, name, reference.describe())
    warnings = [
        f"{label} = {value:.4g} is outside the training range of {name}, {low:.4g} to {high:.4g}"
        for label, value, (low, high) in zip(
            about["descriptors"], descriptors, about["range"]["descriptors"], strict=True
        )
        if abs(value - (low + high) / 2) > (0.5 + _RANGE_SLACK) * (high - low)
    ]
    return Match(descriptors, reference.elastic_stiffness / unit, unit, warnings)


def differences(
    trained: Any, actual: Any, unit: float = 1.0, key: str = "material"
) -> Iterator[str]:
    """Where two descriptions of materials disagree. Mesh sizes may."""
    if isinstance(trained, dict) and isinstance(actual, dict):
        if "fingerprint" in trained | actual and trained != actual:
            kind = f"the built-in '{trained['type']}' mesh" if "type" in trained else "another mesh"
            yield f"{kind}; `fe2 fit` makes a model for this one"
        for name in sorted(
            (trained | actual).keys() - {"size"}, key=lambda name: (name != "type", name)
        ):
            yield from differences(trained.get(name), actual.get(name), unit, f"{key}.{name}")
        return
    scale = unit if key.rpartition(".")[2] in _STRESS_KEYS else 1
    if _is_numeric(trained) and _is_numeric(actual):
        expected = np.multiply(trained, scale)
        if expected.shape != np.shape(actual) or not np.allclose(
            actual, expected, rtol=_SAME, atol=0
        ):
            yield f"{key} = {_brief(expected)}, but here it is {_brief(actual)}"
    elif trained != actual:
        yield f"{key} = {_brief(trained)}, but here it is {_brief(actual)}"


def _stiffness_ratios(trained: dict[str, Any], actual: dict[str, Any]) -> Iterator[str]:
    """Any unit of stress will do, so no single modulus is to blame."""
    moduli = [
        {name: phase["E"] for name, phase in own.get("phases", {}).items() if "E" in phase}
        for own in (trained, actual)
    ]
    first, *others = sorted(moduli[0].keys() & moduli[1].keys()) or [""]
    for other in others:
        wanted, given = (own[first] / own[other] for own in moduli)
        if not math.isclose(wanted, given, rel_tol=_SAME):
            yield f"{first}.E / {other}.E = {wanted:.4g}, but here it is {given:.4g}"


def _is_numeric(value: Any) -> bool:
    return np.asarray(value, object).size > 0 and np.asarray(value).dtype.kind in "fi"


def _brief(value: Any) -> str:
    if _is_numeric(value):
        return ", ".join(f"{number:.6g}" for number in np.ravel(value)[:8])
    return (
        "absent" if value is None else str(value.get("type") if isinstance(value, dict) else value)
    )


def _first_modulus(description: dict[str, Any]) -> float:
    """Scaling every modulus and strength alike only changes the unit of stress."""
    phases = description.get("phases") or {"": description}
    return phases[min(phases)].get("E", 1.0)


def _descriptors(family: str, name: str, description: dict[str, Any]) -> Floats:
    if family == "layered":
        mesh = description["mesh"]
        if len(mesh["location"]) != 3:
            raise InputError(
                f"{name} was trained for 3 inclusion layers, not {len(mesh['location'])}"
            )
        return layered_descriptors(mesh["location"], mesh["thickness"])
    if len(description["yield_stress"]) != 1:
        raise InputError(f"{name} was trained for linear hardening, not for a yield_curve")
    mu = description["E"] / (2 * (1 + description["nu"]))
    lam = 2 * mu * description["nu"] / (1 - 2 * description["nu"])
    return np.array(
        [lam, mu, description["hardening"], description["yield_stress"][0] / math.sqrt(1.5)]
    )
