"""Thermal strain: one wrapper for any law, and the base class that puts fe2's laws in it."""

import inspect
from abc import ABCMeta
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from types import MethodType
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fe2._materials.calling import respond, virgin_state
from fe2._materials.conductivity import conducting
from fe2._materials.in_plane import InPlane
from fe2._materials.material import Material, Response, State, given_step, strain_batch, strain_size
from fe2._materials.step import Step
from fe2._materials.traits import common_traits
from fe2._materials.voigt import IN_PLANE
from fe2._runtime.arrays import Floats, finite_array
from fe2._runtime.errors import InputError


class Expanding(Material):
    """`law` sees the strain less `thermal_strain` times the rise since the first temperature."""

    needs = ("temperature",)

    def __init__(self, law: Material, solid_thermal_strain: Floats) -> None:
        self.law = law
        self.hypothesis = law.hypothesis
        self.solid_thermal_strain = solid_thermal_strain
        self.thermal_strain = solid_thermal_strain[
            slice(None) if law.hypothesis == "3d" else IN_PLANE
        ]

    @cached_property
    def traits(self) -> Any:
        return replace(common_traits([self.law.traits]), odd=False)

    @cached_property
    def elastic_stiffness(self) -> Floats:
        return self.law.elastic_stiffness

    def initial_state(self, count: int) -> State:
        return virgin_state(self.law, count)

    def update(self, strain: Floats, state: State, step: Step | None = None) -> Response:
        step = given_step(self, step)
        thermal = self.thermal_strain * (step.temperature - step.initial_temperature)
        mechanical = strain_batch(strain, state, strain_size(self)) - thermal
        return Response(*respond(self.law, mechanical, state, step))

    def output_fields(self, stress: Floats, state: State) -> State:
        return self.law.output_fields(stress, state)

    def thickness_strain(self, stress: Floats, state: State, rise: float) -> Floats:
        return self.law.thickness_strain(stress, state, rise) + self.solid_thermal_strain[2] * rise

    def describe(self) -> dict[str, Any]:
        return self.law.describe() | {"expansion": self.thermal_strain.tolist()}

    def _constituents(self) -> list[Material]:
        return [self.law]


def expanding(create: Callable[[str], Material], hypothesis: str, expansion: ArrayLike) -> Material:
    """The law of `create(hypothesis)`, with thermal strain.

    In plane strain the thermal strain along z is held back, which only the 3D law can feel.
    """
    law = create("3d" if hypothesis == "plane_strain" else hypothesis)
    wrapped = _with_expansion(law, expansion)
    return wrapped if law.hypothesis != "3d" or hypothesis == "3d" else InPlane(wrapped, hypothesis)


def _with_expansion(law: Material, expansion: Any) -> Expanding:
    if law.hypothesis == "plane_strain":
        raise InputError("expansion in plane strain needs a law that is written in 3D")
    listed: Any = [expansion] * 3 if np.isscalar(expansion) else expansion
    by_axis = finite_array("expansion", listed)
    if len(by_axis) == 2 and law.hypothesis == "plane_stress":
        by_axis = by_axis[[0, 1, 1]]  # as in a ply or a fibre, if it is turned out of the plane
    if len(by_axis) != 3:
        raise InputError("expansion must be a number, or a list with one for each axis")
    return Expanding(law, np.pad(by_axis, (0, 3)))


class LawType(ABCMeta):
    """Lets each of fe2's laws take the keys `expansion`, which wraps it, and `conductivity`."""

    @property
    def __signature__(cls) -> inspect.Signature:
        """That of `__init__`, which `__call__` would hide."""
        return inspect.signature(MethodType(cls.__init__, cls))  # type: ignore[misc]

    def __call__(cls, *arguments: Any, **keys: Any) -> Any:
        conductivity = keys.get("conductivity")
        if "conductivity" in keys and "conductivity" not in cls.__signature__.parameters:
            del keys["conductivity"]
        return conducting(cls._create(arguments, keys), conductivity)

    def _create(cls, arguments: tuple[Any, ...], keys: dict[str, Any]) -> Any:
        has_own_key = "expansion" in keys and "expansion" in cls.__signature__.parameters
        expansion = None if has_own_key else keys.pop("expansion", None)
        if expansion is None:
            law = super().__call__(*arguments, **keys)
            law._finish_setup()  # noqa: SLF001
            return law
        if "hypothesis" not in keys:
            return _with_expansion(cls(*arguments, **keys), expansion)
        return expanding(
            lambda hypothesis: cls(*arguments, **keys | {"hypothesis": hypothesis}),
            keys["hypothesis"],
            expansion,
        )


class Law(Material, metaclass=LawType):
    """The base of fe2's own laws."""

    def _finish_setup(self) -> None:
        """Called after `__init__`, which a subclass may extend."""
