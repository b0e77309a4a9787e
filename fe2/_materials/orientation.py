"""Any material, turned."""

from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fe2._materials.calling import respond, virgin_state
from fe2._materials.elastic import Anisotropic
from fe2._materials.material import Material, Points, Response, State, strain_batch
from fe2._materials.voigt import IN_PLANE, strain_tensor, strain_vector
from fe2._runtime.arrays import Floats, finite_array
from fe2._runtime.errors import InputError, require_number


def turned(
    material: Material, *, angle: float | None = None, axes: ArrayLike | None = None
) -> Material:
    """`material` turned by `angle` degrees anticlockwise about z, or with its first two `axes`
    along these directions."""
    if (angle is None) == (axes is None):
        raise InputError("give either angle or axes")
    if angle is not None:
        phase = np.exp(1j * np.radians(require_number("angle", angle)))
        axes = [[phase.real, phase.imag], [-phase.imag, phase.real]]
    rotation = _rotation(finite_array("axes", np.asarray(axes, object), (2, 3)))
    change = strain_vector(rotation @ np.array(list(map(strain_tensor, np.eye(6)))) @ rotation.T).T
    if isinstance(material, Anisotropic) and material._solid is not None and material._is_linear:
        solid = change.T @ material._solid @ change
        if material._components == 6 or np.abs(solid[:4, 4:]).max() < 1e-9 * solid.max():
            return Anisotropic(solid, material.hypothesis)
    if material._components == 3:
        if np.abs(rotation[:2, 2]).max() > 1e-9:
            raise InputError(
                "these axes leave the plane. That needs hypothesis = '3d', or an orthotropic law "
                "with all nine constants and one axis along z"
            )
        change = change[np.ix_(IN_PLANE, IN_PLANE)]
    inner, earlier = unturned(material)
    return Turned(inner, earlier @ change)


def _rotation(axes: Floats) -> Floats:
    """Its rows are the material's axes."""
    lengths = np.linalg.norm(axes, axis=1, keepdims=True)
    if len(axes) != 2 or not lengths.all() or abs(axes[0] @ axes[1]) > 0.01 * lengths.prod():
        raise InputError("axes must be two directions at a right angle")
    first, second = np.pad(axes / lengths, [(0, 0), (0, 3 - axes.shape[1])])
    third = np.cross(first, second)
    third /= np.linalg.norm(third)
    return np.array([first, np.cross(third, first), third])


def unturned(material: Material) -> tuple[Material, Floats]:
    """The material in its own axes, and the matrix that takes a strain to them."""
    if isinstance(material, Turned):
        return material.inner, material.change
    return material, np.eye(material._components)


def turned_like(model: Material, inner: Material) -> Material:
    return Turned(inner, model.change) if isinstance(model, Turned) else inner


class Turned(Material):
    """`inner` sees the strain `change` times the outer one. Its state stays in its own axes."""

    def __init__(self, inner: Material, change: Floats) -> None:
        self.inner, self.change = inner, change
        self.hypothesis, self.symmetric = inner.hypothesis, inner.symmetric

    def outer_tangent(self, tangent: Floats) -> Floats:
        flat = tangent.reshape(-1, self.change.size) @ np.kron(self.change, self.change)
        return flat.reshape(tangent.shape)

    @cached_property
    def elastic_stiffness(self) -> Floats:
        return self.outer_tangent(self.inner.elastic_stiffness)

    def initial_state(self, count: int) -> State:
        return virgin_state(self.inner, count)

    def update(self, strain: Floats, state: State) -> Response:
        strain = strain_batch(strain, state, self._components) @ self.change.T
        stress, tangent, state = respond(self.inner, strain, state)
        return Response(stress @ self.change, self.outer_tangent(tangent), state)

    def describe(self) -> dict[str, Any]:
        return self.inner.describe() | {"turn": (self.change.round(10) + 0.0).ravel().tolist()}

    @property
    def _cell(self) -> Any:
        return self.inner._cell

    @property
    def _stiffest(self) -> float:
        return self.inner._stiffest

    @property
    def _is_linear(self) -> bool:
        return self.inner._is_linear

    @property
    def _nearly_symmetric(self) -> bool:
        return self.inner._nearly_symmetric

    def _stress_out_of_plane(self, stress: Floats, state: State) -> Floats:
        return self.inner._stress_out_of_plane(stress @ np.linalg.inv(self.change), state)

    def _plastic_strain(self, state: State, count: int) -> Floats:
        return self.inner._plastic_strain(state, count)

    def _variables(self, state: State) -> State:
        return self.inner._variables(state)

    def _stays_elastic(self, strain: Floats, state: State) -> bool:
        return self.inner._stays_elastic(strain @ self.change.T, state)

    def _create_points(self, count: int, tolerance: float, nested: bool) -> Any:
        return _TurnedPoints(self, self.inner._create_points(count, tolerance, nested))

    def _create_lone_point(self, tolerance: float) -> Any:
        return _TurnedPoints(self, self.inner._create_lone_point(tolerance))


class _TurnedPoints:
    """The inner material's `Points` in all but their strain and stress."""

    def __init__(self, material: Turned, inner: Points) -> None:
        self.material, self._inner = material, inner

    def __getattr__(self, name: str) -> Any:
        return getattr(self._inner, name)

    def evaluate(self, strain: Floats) -> Floats:
        return self._inner.evaluate(strain @ self.material.change.T) @ self.material.change

    def tangent(self) -> Floats:
        return self.material.outer_tangent(self._inner.tangent())
