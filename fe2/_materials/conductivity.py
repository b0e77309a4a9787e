"""A law's conductivity. It has no part in the law's stress, nor in what `describe` says of it."""

from typing import Any

import numpy as np

from fe2._materials.material import Material
from fe2._runtime.arrays import Floats, finite_array
from fe2._runtime.errors import InputError, require_number

_ATTRIBUTE = "_conductivity"


def conducting[M: Material](law: M, conductivity: Any) -> M:
    """Give a new law the key's value, which is a number, one for each of its axes, or None."""
    if conductivity is None:
        return law
    if np.isscalar(conductivity):
        conductivity = [require_number("conductivity", conductivity)] * 3
    by_axis = finite_array("conductivity", conductivity)
    if len(by_axis) == 2 and law.hypothesis != "3d":
        by_axis = by_axis[[0, 1, 1]]  # as in a ply or a fibre, if it is turned out of the plane
    if len(by_axis) != 3:
        raise InputError("conductivity must be a number, or a list with one for each axis")
    if by_axis.min() < 0:
        raise InputError(f"conductivity cannot be negative, as {by_axis.min():g} is")
    setattr(law, _ATTRIBUTE, np.diag(by_axis))
    return law


def conductivity_of(material: Material) -> Floats | None:
    """The tensor [3, 3] that a law was given, if any."""
    return getattr(material, _ATTRIBUTE, None)


def pass_on_conductivity(law: Material, turned_law: Material, rotation: Floats) -> None:
    """The rows of `rotation` are the axes of `law` in `turned_law`."""
    if (tensor := conductivity_of(law)) is not None:
        setattr(turned_law, _ATTRIBUTE, rotation.T @ tensor @ rotation)


def under_hypothesis(tensors: Floats, hypothesis: str) -> Floats:
    """In plane strain nothing varies along z. In plane stress, nothing flows along it."""
    if hypothesis == "3d":
        return tensors
    plane = tensors[..., :2, :2]
    if hypothesis == "plane_strain":
        return plane
    coupling = tensors[..., :2, 2:] @ tensors[..., 2:, :2]
    return plane - coupling / np.maximum(tensors[..., 2:, 2:], 1e-300)
