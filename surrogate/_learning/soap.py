"""SOAP (Vyas and others, 2024): Adam, in the eigenbases of the gradient's covariances."""

import numpy as np

from surrogate._types import Arrays, Floats

_MOMENTUM = 0.9
_MEMORY = 0.99  # of the squares and the covariances
_UPDATES_BETWEEN_BASES = 20


def initial_moments(shape: tuple[int, ...]) -> Arrays:
    """For one array of weights, with a covariance and a basis for each of its axes."""
    moments = {"mean": np.zeros(shape), "square": np.zeros(shape)}
    for axis, length in enumerate(shape):
        moments[f"covariance{axis}"] = np.zeros((length, length))
        moments[f"basis{axis}"] = np.eye(length)
    return moments


def direction(gradient: Floats, moments: Arrays, update: int) -> Floats:
    """The weights' change at a rate of -1. It advances the `moments`; updates count from 0."""
    axes = range(gradient.ndim)
    for axis in axes:
        rows = gradient.swapaxes(0, axis).reshape(gradient.shape[axis], -1)
        moments[f"covariance{axis}"] = _MEMORY * moments[f"covariance{axis}"] + rows @ rows.T
        if update % _UPDATES_BETWEEN_BASES == 0:
            _renew_basis(moments, axis)
    bases = [moments[f"basis{axis}"] for axis in axes]
    moments["mean"] += (1 - _MOMENTUM) * (gradient - moments["mean"])
    moments["square"] += (1 - _MEMORY) * (_turned(gradient, bases) ** 2 - moments["square"])
    mean = _turned(moments["mean"], bases) / (1 - _MOMENTUM ** (update + 1))
    spread = np.sqrt(moments["square"] / (1 - _MEMORY ** (update + 1)))
    return _turned(mean / (spread + 1e-10), [basis.T for basis in bases])


def _renew_basis(moments: Arrays, axis: int) -> None:
    """The squares go over to the new basis as if their components were independent."""
    basis = np.linalg.eigh(moments[f"covariance{axis}"])[1]
    shares = (moments[f"basis{axis}"].T @ basis) ** 2
    square = moments["square"].swapaxes(axis, -1) @ shares
    moments["square"] = np.ascontiguousarray(square.swapaxes(axis, -1))
    moments[f"basis{axis}"] = np.ascontiguousarray(basis)


def _turned(values: Floats, bases: list[Floats]) -> Floats:
    """Each product turns the first axis, and makes it the last."""
    shape = values.shape
    for basis in bases:
        values = values.reshape(len(basis), -1).T @ basis
    return values.reshape(shape)
