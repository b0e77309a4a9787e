"""Whether a model may stand for a material, and with which descriptors."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from fe2 import InputError, Material, plugins
from surrogate._data.families import layered_descriptors, shared_description
from surrogate._serving.members import Members
from surrogate._types import Floats

# As a share of a descriptor's range. Samples never quite reach the bounds that they were drawn in.
_RANGE_SLACK = 0.02


class Match(NamedTuple):
    """`stiffness` is in the model's units, of which the material's are `stress_unit` times."""

    descriptors: Floats
    stiffness: Floats | None = None
    stress_unit: float = 1.0
    warnings: Sequence[str] = ()


def match(about: dict[str, Any], name: str, reference: Material | None) -> Match:
    """What the model `name` needs in order to stand for `reference`; an InputError if it cannot."""
    family = about["family"]
    if reference is None and about["descriptors"]:
        whole = "a whole" if family == "own" else f"the whole '{family}'"
        raise InputError(
            f"{name} is a model of {whole} family, so it needs a material to stand "
            "for: keep the real material in the case, and use --surrogate"
        )
    if reference is not None and family == "own":
        return Match(Members(about, name).learned_values(reference.describe()))
    unit = 1.0
    if reference is not None:
        actual = (
            {"hypothesis": reference.hypothesis}
            if family == "imported"
            else shared_description(family, reference)
        )
        unit, mismatches = plugins.differences(about["material"], actual)
        if mismatches:
            raise InputError(f"{name} was trained for {mismatches[0]}")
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


def _descriptors(family: str, name: str, description: dict[str, Any]) -> Floats:
    """A material's descriptors, from its description, if it is a member of the family."""
    if family == "layered":
        mesh = description["mesh"]
        if len(mesh["location"]) != 3:
            raise InputError(
                f"{name} was trained for 3 inclusion layers, not {len(mesh['location'])}"
            )
        return layered_descriptors(mesh["location"], mesh["thickness"])
    if "voce_Q" in description or "backstress_C" in description:
        raise InputError(f"{name} was trained for linear hardening, not for voce or backstress")
    if len(description["yield_stress"]) != 1:
        raise InputError(f"{name} was trained for linear hardening, not for a yield_curve")
    mu = description["E"] / (2 * (1 + description["nu"]))
    lam = 2 * mu * description["nu"] / (1 - 2 * description["nu"])
    return np.array(
        [lam, mu, description["hardening"], description["yield_stress"][0] / math.sqrt(1.5)]
    )
