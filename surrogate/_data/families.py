"""The families of materials that one network can stand for, and their descriptors."""

from typing import Any

import numpy as np

import fe2
from surrogate._types import Floats

DESCRIPTORS = {
    "j2": ("lambda", "mu", "hardening", "kappa"),
    "layered": (
        "fraction",
        *("thickness 1", "thickness 2", "thickness 3"),
        *("location 1", "location 2", "location 3"),
    ),
    "fixed": (),
    "imported": (),
    "own": (),  # the user's, whose data and models name their parameters
}

_THINNEST_LAYER = 0.05


def sample_descriptors(family: str, rng: np.random.Generator, evenness: float = 1.0) -> Floats:
    """A random member's descriptors, in the order of `DESCRIPTORS`."""
    if family == "j2":
        return rng.uniform([200, 20, 20, 0.2], [400, 40, 40, 0.4])
    # At an evenness of 1, uniform over all stacks of seven layers of at least the least thickness.
    layers = _THINNEST_LAYER + (1 - 7 * _THINNEST_LAYER) * rng.dirichlet(np.full(7, evenness))
    return layered_descriptors(np.cumsum(layers)[0:6:2], layers[1::2])


def layered_descriptors(location: Floats, thickness: Floats) -> Floats:
    """From the inclusion layers' lower faces and thicknesses."""
    return np.concatenate([[np.sum(thickness)], thickness, location])


def create_member(family: str, descriptors: Floats, size: float | None = None) -> "fe2.Material":
    """The paper's material with these descriptors, in GPa."""
    if family == "j2":
        lam, mu, hardening, kappa = descriptors
        return fe2.J2(lam=lam, mu=mu, hardening=hardening, kappa=kappa)
    phases = {
        "host": fe2.Elastic(lam=51.0836, mu=26.3158),
        "inclusion": fe2.J2(lam=1.8244, mu=0.9398, kappa=0.039, hardening=0.2),
    }
    mesh = fe2.layered_mesh(location=descriptors[4:], thickness=descriptors[1:4], size=size)
    return fe2.Cell(mesh, phases)


def shared_description(family: str, member: "fe2.Material") -> dict[str, Any]:
    """What all members of the family have in common with this one."""
    description = member.describe()
    if family == "j2":
        return {key: description.get(key) for key in ("type", "hypothesis")}
    if family == "layered" and "type" in description.get("mesh", {}):
        mesh = description["mesh"]
        return description | {"mesh": {key: mesh.get(key) for key in ("type", "void_fraction")}}
    return description
