"""Any material, turned."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fe2._materials.calling import respond, virgin_state
from fe2._materials.conductivity import pass_on_conductivity
from fe2._materials.elastic import Anisotropic, solid_stiffness
from fe2._materials.expansion import Expanding
from fe2._materials.in_plane import InPlane
from fe2._materials.material import (
    Material,
    Response,
    State,
    constituents_of,
    given_step,
    strain_batch,
    strain_size,
)
from fe2._materials.points import MaterialPoints, balanced_strain, create_points
from fe2._materials.step import Step
from fe2._materials.voigt import IN_PLANE, strain_tensor, strain_vector
from fe2._runtime.arrays import Floats, finite_array
from fe2._runtime.errors import InputError, require_number

_SKEW = 0.01  # the cosine between two axes that the rounding of their data can explain
_AXIS_LENGTH = {2: 2, 3: 3, 4: 2, 6: 3, 9: 3}  # by the count of an element's numbers


def turned(
    material: Material, *, angle: ArrayLike | str | None = None, axes: ArrayLike | str | None = None
) -> Material:
    """A material with an orientation. Give one of `angle` and `axes`.

    For a phase of a cell or a material of a structure, either may vary. Give the name of the
    mesh's cell data, or an array with a row for each of the mesh's elements.

    Parameters
    ----------
    material
        Any material. Its state stays in its own axes.
    angle
        In degrees, anticlockwise about z.
    axes
        The directions of its first two axes. An element's row may have only that of the first.
    """
    if (angle is None) == (axes is None):
        raise InputError("give either angle or axes")
    if isinstance(material, TurnedByMesh):
        raise InputError("a material that takes its axes from a mesh cannot be turned again")
    if angle is not None and _varies(angle, 0):
        return TurnedByMesh(material, "angle", angle)
    if axes is not None and _varies(axes, 2):
        return TurnedByMesh(material, "axes", axes)
    if angle is not None:
        radians = np.radians(require_number("angle", angle))
        axes = [[np.cos(radians), np.sin(radians)], [-np.sin(radians), np.cos(radians)]]
    rotation = _rotation(finite_array("axes", np.asarray(axes, object), (2, 3)))
    turned_material = _turned(material, rotation)
    pass_on_conductivity(material, turned_material, rotation)
    return turned_material


def _turned(material: Material, rotation: Floats) -> Material:
    change = strain_change(rotation)
    if isinstance(material, Anisotropic) and (solid := solid_stiffness(material)) is not None:
        solid = change.T @ solid @ change
        if strain_size(material) == 6 or np.abs(solid[:4, 4:]).max() < 1e-9 * solid.max():
            return Anisotropic(solid, material.hypothesis)
    leaves_plane = strain_size(material) == 3 and np.abs(rotation[:2, 2]).max() > 1e-9
    if leaves_plane and isinstance(material, Expanding):
        thermal_strain = np.linalg.solve(change, material.solid_thermal_strain)
        return Expanding(_turned(material.law, rotation), thermal_strain)
    if leaves_plane and isinstance(material, InPlane):
        return InPlane(_turned(material.solid, rotation), material.hypothesis)
    if strain_size(material) == 3:
        if leaves_plane:
            raise InputError(
                "these axes leave the plane. That needs hypothesis = '3d', or an orthotropic law "
                "with all nine constants and one axis along z"
            )
        change = change[np.ix_(IN_PLANE, IN_PLANE)]
    inner, earlier = unturned(material)
    return Turned(inner, earlier @ change)


def _varies(values: Any, ranks: int) -> bool:
    """Whether this names or has a value for each element, where one value has so many `ranks`."""
    if isinstance(values, str):
        return True
    shape = np.shape(np.asarray(values, object))
    # Three rows are more likely a whole rotation than the directions of three elements.
    return len(shape) > ranks or (len(shape) == ranks == 2 and shape[0] > 3)


def _rotation(axes: Floats) -> Floats:
    """Its rows are the material's axes."""
    lengths = np.linalg.norm(axes, axis=1, keepdims=True)
    if len(axes) != 2 or not lengths.all() or abs(axes[0] @ axes[1]) > _SKEW * lengths.prod():
        raise InputError("axes must be two directions at a right angle")
    return rotations_from(axes.reshape(1, -1))[0]


def rotations_from(rows: Floats) -> Floats:
    """[rows, 3, 3], whose own rows are the axes.

    A row has axis 1, or axes 1 and 2, or all three. Where it has only axis 1, axis 2 is normal to
    z; or it is x, if axis 1 is z.
    """
    count, width = rows.shape
    if width not in _AXIS_LENGTH:
        raise InputError(
            f"axes need 2 or 3 numbers an element for axis 1, or 4, 6 or 9 for more, not {width}"
        )
    given = rows.reshape(count, -1, _AXIS_LENGTH[width])
    lengths = np.linalg.norm(given, axis=2, keepdims=True)
    if not (np.isfinite(lengths) & (lengths > 0)).all():
        raise InputError("some of the axes have no length, or are not finite")
    given = np.pad(given / lengths, [(0, 0), (0, 0), (0, 3 - given.shape[2])])
    if np.abs(given @ given.mT - np.eye(given.shape[1])).max() > _SKEW:
        raise InputError("the axes of some elements are not at a right angle")
    first = given[:, 0]
    if given.shape[1] > 1:
        second = given[:, 1]
    else:
        second = np.cross([0.0, 0.0, 1.0], first)
        second[np.linalg.norm(second, axis=1) < 1e-9] = [1, 0, 0]
    third = np.cross(first, second)
    third /= np.linalg.norm(third, axis=1, keepdims=True)
    return np.stack([first, np.cross(third, first), third], axis=1)


def strain_change(rotations: Floats) -> Floats:
    """[..., 6, 6], which takes a strain to the axes that are the rows of a rotation."""
    columns = [rotations @ strain_tensor(unit) @ rotations.mT for unit in np.eye(6)]
    return np.stack([strain_vector(column) for column in columns], axis=-1)


def has_given_axes(material: Material) -> bool:
    """Whether it came from `turned`."""
    if isinstance(material, InPlane | Expanding):
        return has_given_axes(constituents_of(material)[0])
    return isinstance(material, Turned | TurnedByMesh) or type(material) is Anisotropic


def unturned(material: Material) -> tuple[Material, Floats]:
    """The material in its own axes, and the matrix that takes a strain to them.

    For a material that waits for a mesh's axes, that matrix is the identity.
    """
    if isinstance(material, Turned):
        return material.inner, material.change
    inner = material.law if isinstance(material, TurnedByMesh) else material
    return inner, np.eye(strain_size(material))


def turned_like(model: Material, inner: Material) -> Material:
    if isinstance(model, TurnedByMesh):
        return TurnedByMesh(inner, model.key, model.source)
    return Turned(inner, model.change) if isinstance(model, Turned) else inner


class TurnedByMesh(Material):
    """A `law` that waits for a mesh to give its axes; see `with_local_axes`.

    `key` is "angle" or "axes". `source` is the name of cell data, or has a row for each element.
    """

    def __init__(self, law: Material, key: str, source: Any) -> None:
        self.law = law
        self.key = key
        self.hypothesis = law.hypothesis
        self.traits = replace(law.traits, linear=False)
        try:
            self.source = source if isinstance(source, str) else np.array(source, np.float64)
        except (TypeError, ValueError):
            raise InputError(f"{key} must have a row of numbers for each element") from None

    @cached_property
    def elastic_stiffness(self) -> Floats:
        return self.law.elastic_stiffness

    def update(self, strain: Floats, state: State) -> Response:
        raise InputError(
            f"this material takes its {self.key} from each element, so it needs a mesh: make it a "
            "phase of a cell, or a material of a structure"
        )

    def describe(self) -> dict[str, Any]:
        return self.law.describe() | {self.key: "by element"}

    def _constituents(self) -> list[Material]:
        return [self.law]


class Turned(Material):
    """`inner` sees the strain `change` times the outer one. Its state stays in its own axes."""

    def __init__(self, inner: Material, change: Floats) -> None:
        self.inner, self.change = inner, change
        self.hypothesis = inner.hypothesis
        self.traits = inner.traits

    def outer_tangent(self, tangent: Floats) -> Floats:
        flat = tangent.reshape(-1, self.change.size) @ np.kron(self.change, self.change)
        return flat.reshape(tangent.shape)

    @cached_property
    def elastic_stiffness(self) -> Floats:
        return self.outer_tangent(self.inner.elastic_stiffness)

    def initial_state(self, count: int) -> State:
        return virgin_state(self.inner, count)

    def update(self, strain: Floats, state: State, step: Step | None = None) -> Response:
        strain = strain_batch(strain, state, strain_size(self)) @ self.change.T
        stress, tangent, state = respond(self.inner, strain, state, given_step(self, step))
        return Response(stress @ self.change, self.outer_tangent(tangent), state)

    def describe(self) -> dict[str, Any]:
        return self.inner.describe() | {"turn": (self.change.round(10) + 0.0).ravel().tolist()}

    def stays_elastic(self, strain: Floats, state: State) -> bool:
        return self.inner.stays_elastic(strain @ self.change.T, state)

    def output_fields(self, stress: Floats, state: State) -> State:
        return self.inner.output_fields(stress @ np.linalg.inv(self.change), state)

    def thickness_strain(self, stress: Floats, state: State, rise: float) -> Floats:
        return self.inner.thickness_strain(stress @ np.linalg.inv(self.change), state, rise)

    def _constituents(self) -> list[Material]:
        return [self.inner]

    def _create_points(self, count: int, tolerance: float, scheme: str) -> Any:
        return _TurnedPoints(self, create_points(self.inner, count, tolerance, scheme))


class _TurnedPoints:
    """The inner material's `MaterialPoints` in all but their strain and stress."""

    def __init__(self, material: Turned, inner: MaterialPoints) -> None:
        self.material, self._inner = material, inner

    def __getattr__(self, name: str) -> Any:
        return getattr(self._inner, name)

    def evaluate(self, strain: Floats, step: Step) -> Floats:
        return self._inner.evaluate(strain @ self.material.change.T, step) @ self.material.change

    def balanced_strain(self, strain: Floats, free: Floats, stress: Floats, step: Step) -> Floats:
        change = self.material.change
        given = change @ strain
        inner = balanced_strain(
            self._inner, given, change @ free, np.linalg.solve(change.T, stress), step
        )
        return strain + np.linalg.solve(change, inner - given)

    def tangent(self) -> Floats:
        return self.material.outer_tangent(self._inner.tangent())
