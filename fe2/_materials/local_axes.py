"""A material whose axes vary from element to element, as in a yarn or a short fibre."""

import zlib
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from fe2._materials.calling import is_built_in, respond, virgin_state
from fe2._materials.expansion import Expanding
from fe2._materials.in_plane import InPlane
from fe2._materials.material import Material, Response, State, given_step, strain_batch, strain_size
from fe2._materials.orientation import (
    TurnedByMesh,
    has_given_axes,
    rotations_from,
    strain_change,
    turned,
)
from fe2._materials.step import Step
from fe2._materials.voigt import IN_PLANE
from fe2._runtime.arrays import Floats, Indices, Mask
from fe2._runtime.errors import InputError, suggest, warn

AXES_DATA = "axes"
"""The cell data that turns every material which is given no axes."""
ELEMENT_KEY = "element of the axes"

_ISOTROPIC_TYPES = ("elastic", "j2", "paraboloid", "drucker_prager", "viscoelastic", "neo_hooke")
# A law whose stiffness changes by less when it is turned about its axis 1 needs no second axis.
_SAME_STIFFNESS = 0.01


class LocallyTurned(Material):
    """`law`, which element e turns by `rotations[choice[e]]`. A rotation's rows are the axes.

    A point's state holds the number of its element, so start it with `state_in_elements`. The
    rest of the state stays in the law's axes, and so does `elastic_stiffness`.
    """

    def __init__(self, law: Material, rotations: Floats, choice: Indices) -> None:
        self.law = law
        self.rotations = rotations
        self.choice = choice
        self.hypothesis = law.hypothesis
        # No single stiffness holds for all its points.
        self.traits = replace(law.traits, linear=False)

    @cached_property
    def changes(self) -> Floats:
        """For each rotation, the matrix that takes a strain to the law's axes."""
        changes = strain_change(self.rotations)
        return changes if strain_size(self) == 6 else changes[:, IN_PLANE][:, :, IN_PLANE]

    @cached_property
    def stiffnesses(self) -> Floats:
        """For each rotation, the elastic stiffness along x, y and z."""
        return self.changes.mT @ self.law.elastic_stiffness @ self.changes

    @cached_property
    def elastic_stiffness(self) -> Floats:
        return self.law.elastic_stiffness

    def initial_state(self, count: int) -> State:
        return virgin_state(self.law, count) | {ELEMENT_KEY: np.full(count, -1, np.int32)}

    def update(self, strain: Floats, state: State, step: Step | None = None) -> Response:
        strain = strain_batch(strain, state, strain_size(self))
        chosen = self._chosen(state)
        if self.law.traits.linear:
            tangent = self.stiffnesses[chosen]
            return Response(_times(tangent, strain), tangent, state)
        change = self.changes[chosen]
        stress, tangent, new_state = respond(
            self.law, _times(change, strain), _law_state(state), given_step(self, step)
        )
        new_state = new_state | {ELEMENT_KEY: state[ELEMENT_KEY]}
        return Response(_times(change.mT, stress), change.mT @ tangent @ change, new_state)

    def stays_elastic(self, strain: Floats, state: State) -> bool:
        return self.law.traits.linear or self.law.stays_elastic(
            _times(self.changes[self._chosen(state)], strain), _law_state(state)
        )

    def output_fields(self, stress: Floats, state: State) -> State:
        return self.law.output_fields(self._law_stress(stress, state), _law_state(state))

    def thickness_strain(self, stress: Floats, state: State, rise: float) -> Floats:
        return self.law.thickness_strain(self._law_stress(stress, state), _law_state(state), rise)

    def _law_stress(self, stress: Floats, state: State) -> Floats:
        return _times(np.linalg.inv(self.changes).mT[self._chosen(state)], stress)

    def describe(self) -> dict[str, Any]:
        """The checksum is of six digits, so that round-off does not change it."""
        rounded = np.round(self.rotations * 1e6).astype("<i4")
        checksum = zlib.crc32(self.choice.astype("<i4").tobytes(), zlib.crc32(rounded.tobytes()))
        return self.law.describe() | {"axes": f"by element ({checksum:08x})"}

    def _chosen(self, state: State) -> Indices:
        elements = state[ELEMENT_KEY]
        if elements.min(initial=0) < 0:
            raise InputError("this material's axes vary, and these points lie in no element")
        return self.choice[elements]

    def _constituents(self) -> list[Material]:
        return [self.law]


def _times(matrices: Floats, vectors: Floats) -> Floats:
    return np.einsum("pij,pj->pi", matrices, vectors, order="C")


def _law_state(state: State) -> State:
    return {key: values for key, values in state.items() if key != ELEMENT_KEY}


def state_in_elements(material: Material, elements: Indices) -> State:
    """The virgin state of any material's points, which lie in these elements."""
    state = virgin_state(material, len(elements))
    return state | {ELEMENT_KEY: elements.astype(np.int32)} if ELEMENT_KEY in state else state


def in_law_axes(material: Material) -> Material:
    """Without any axes that vary."""
    return material.law if isinstance(material, LocallyTurned | TurnedByMesh) else material


class Orientations(NamedTuple):
    """A row for each material of a mesh, or for each of its rotations if its axes vary."""

    material: Indices  # the row's place among the materials
    change: Floats  # takes a strain to the axes of that material's `in_law_axes`
    stiffness: Floats  # the elastic one, along x, y and z
    of_element: Indices  # each element's row


def orientations_of(materials: Sequence[Material], material_of: Indices) -> Orientations:
    """`material_of` has each element's place in `materials`."""
    unchanged = np.eye(strain_size(materials[0]))[None]
    changes = [law.changes if isinstance(law, LocallyTurned) else unchanged for law in materials]
    counts = list(map(len, changes))
    of_element = np.cumsum([0, *counts])[material_of]
    for index, law in enumerate(materials):
        if isinstance(law, LocallyTurned):
            of_element += np.where(material_of == index, law.choice, 0)
    material = np.repeat(np.arange(len(materials)), counts)
    change = np.concatenate(changes)
    in_own_axes = np.array([law.elastic_stiffness for law in materials])[material]
    return Orientations(material, change, change.mT @ in_own_axes @ change, of_element)


def with_local_axes(material: Material, cell_data: Mapping[str, Floats], members: Mask) -> Material:
    """The material of the elements `members`, turned by the axes that it or the mesh has for them.

    It is only a `LocallyTurned` if they vary, and matter.
    """
    if isinstance(material, LocallyTurned):  # a phase of another cell
        if len(material.choice) != len(members):
            raise InputError("its axes are those of another mesh")
        return material
    law = in_law_axes(material)
    if law is material and (AXES_DATA not in cell_data or is_isotropic(law)):
        return law
    local = local_rotations(material, cell_data, members)
    if local is None or is_isotropic(law):
        return law
    rotations, choice = local
    if len(rotations) == 1:
        is_turned = not np.allclose(rotations[0], np.eye(3), rtol=0, atol=1e-12)
        return turned(law, axes=rotations[0, :2]) if is_turned else law
    if strain_size(law) == 3 and np.abs(rotations[:, :2, 2]).max() > 1e-9:
        raise InputError("axes that vary must lie in the plane, unless hypothesis = '3d'")
    return LocallyTurned(law, rotations, choice)


def local_rotations(
    material: Material, cell_data: Mapping[str, Floats], members: Mask
) -> tuple[Floats, Indices] | None:
    """The distinct rotations of the `members`, and which one each element has. None if none."""
    if isinstance(material, LocallyTurned):
        return material.rotations, material.choice
    axes = (
        _named_axes(material, cell_data, members)
        if isinstance(material, TurnedByMesh)
        else _default_axes(material, cell_data, members)
    )
    if axes is None:
        return None
    distinct, place = _distinct_rows(axes.reshape(len(axes), -1))
    rotations = rotations_from(distinct)
    if distinct.shape[1] == 3 and np.abs(rotations[:, 0, 2]).max() > 1e-6:
        _warn_of_second_axis(in_law_axes(material))
    choice = np.zeros(len(members), np.int32)
    choice[members] = place
    return rotations, choice


def _distinct_rows(rows: Floats) -> tuple[Floats, Indices]:
    """In the order of their first use. Neighbours are often alike, and are sorted only once."""
    starts_run = np.append(True, (rows[1:] != rows[:-1]).any(axis=1))
    heads = rows[starts_run].astype(float)
    _, first, place = np.unique(heads, return_index=True, return_inverse=True, axis=0)
    place = np.argsort(np.argsort(first))[place.ravel()]
    return heads[np.sort(first)], place[np.cumsum(starts_run) - 1]


def _named_axes(material: TurnedByMesh, cell_data: Mapping[str, Floats], members: Mask) -> Floats:
    """A row for each of the `members`, all of which must have one."""
    source = material.source
    label = material.key
    if isinstance(source, str):
        if source not in cell_data:
            raise InputError(
                f"{label}: the mesh has no cell data '{source}'. {suggest(source, cell_data)}"
            )
        label = f"the cell data '{source}'"
        source = cell_data[source]
    if len(source) != len(members):
        raise InputError(f"{label} has {len(source)} rows, but there are {len(members)} elements")
    values = source.reshape(len(source), -1)[members]
    if missing := np.count_nonzero(~np.isfinite(values).all(axis=1)):
        raise InputError(f"{label} has no value in {missing} of this material's elements")
    if material.key == "axes":
        return values
    if values.shape[1] != 1:
        raise InputError(f"angle needs one number an element, and {label} has {values.shape[1]}")
    return np.hstack([np.cos(np.radians(values)), np.sin(np.radians(values))])


def _default_axes(
    material: Material, cell_data: Mapping[str, Floats], members: Mask
) -> Floats | None:
    """As in Abaqus, an element without axes has x, y and z."""
    if AXES_DATA not in cell_data:
        return None
    values = cell_data[AXES_DATA].reshape(len(members), -1)[members]
    is_missing = np.isnan(values).all(axis=1) | ~values.any(axis=1)
    if is_missing.all():
        return None
    if has_given_axes(material):
        warn("a material's own `angle` or `axes` take the place of the mesh's orientations")
        return None
    width = values.shape[1]
    values[is_missing] = np.resize(np.eye(2 if width == 4 else 3), width)
    return values


def is_isotropic(law: Material) -> bool:
    """Whether its stress is known not to depend on its axes."""
    if isinstance(law, InPlane):
        return is_isotropic(law.solid)
    if isinstance(law, Expanding):
        return not np.ptp(law.solid_thermal_strain[:3]) and is_isotropic(law.law)
    return is_built_in(type(law)) and law.describe().get("type") in _ISOTROPIC_TYPES


def _warn_of_second_axis(law: Material) -> None:
    if strain_size(law) == 3:
        return
    stiffness = law.elastic_stiffness
    change = strain_change(rotations_from(np.array([[1, 0, 0, 0, 0.8, 0.6]])))[0]
    difference = np.abs(change.T @ stiffness @ change - stiffness).max()
    if difference > _SAME_STIFFNESS * stiffness.diagonal()[1:].max():
        warn(
            "the axes give only the direction of axis 1, but the law is not isotropic about it. "
            "Axis 2 is taken normal to z; give both axes to choose it."
        )
