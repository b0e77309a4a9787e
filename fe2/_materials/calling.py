"""Calls to a material that may be a user's own, with its mistakes named."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from fe2._runtime.arrays import Arrays, Floats
from fe2._runtime.errors import ConvergenceError, InputError, warn

_OUR_PACKAGES = ("fe2", "surrogate")


def _is_ours(method: Any) -> bool:
    return method.__module__.partition(".")[0] in _OUR_PACKAGES


def virgin_state(material: Any, count: int) -> Arrays:
    state = material.initial_state(count)
    if not isinstance(state, Mapping) or any(np.shape(v)[:1] != (count,) for v in state.values()):
        raise InputError(
            f"{type(material).__name__}.initial_state(count) must return a dict of arrays, each "
            "with one leading entry per point"
        )
    return {key: np.asarray(values) for key, values in state.items()}


def respond(material: Any, strain: Floats, state: Arrays) -> tuple[Floats, Floats, Arrays]:
    """`material.update`, checked."""
    if _is_ours(material.update):
        return material.update(strain, state)
    name, (count, size) = f"{type(material).__name__}.update", strain.shape
    # Copies, so that a law that writes in place cannot spoil the committed state.
    answer = material.update(strain.copy(), {key: values.copy() for key, values in state.items()})
    if (
        not isinstance(answer, tuple | list)
        or len(answer) != 3
        or not isinstance(answer[2], Mapping)
    ):
        raise InputError(f"{name} must return fe2.Response(stress, tangent, state)")
    stress, tangent = (np.array(values, np.float64, order="C") for values in answer[:2])
    if tangent.shape == (size, size):
        tangent = np.tile(tangent, (count, 1, 1))
    if stress.shape != strain.shape or tangent.shape != (count, size, size):
        raise InputError(
            f"{name} must return stress (n, {size}) and tangent (n, {size}, {size}), not "
            f"{stress.shape} and {tangent.shape}"
        )
    for what, values in (("stress", stress), ("tangent", tangent)):
        if not np.isfinite(values).all():
            raise ConvergenceError(f"{name} returned a {what} that is not finite")
    if material.symmetric and np.abs(tangent - tangent.mT).max(initial=0) > 1e-4 * np.abs(
        tangent
    ).max(initial=0):
        warn(f"{name} returns a tangent that is not symmetric; set `symmetric = False`")
    return stress, tangent, _checked_state(name, state, answer[2])


def _checked_state(name: str, old: Arrays, new: Mapping[str, Any]) -> Arrays:
    for key in sorted(old.keys() - new.keys()):
        raise InputError(f"{name} must return the whole state, but '{key}' is missing")
    for key in sorted(new.keys() - old.keys()):
        warn(f"{name} returns '{key}', which `initial_state` lacks; a cell does not keep it")
    checked = {key: np.array(values) for key, values in new.items()}
    for key, values in old.items():
        if checked[key].shape != values.shape:
            raise InputError(
                f"{name} returns '{key}' in the shape {checked[key].shape}, not {values.shape}"
            )
        if values.dtype.kind in "iub" and checked[key].dtype.kind == "f":
            raise InputError(f"{name} returns fractions in '{key}'; start it as floats")
    return checked
