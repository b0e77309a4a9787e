"""Plies that share one strain: a laminate as a material in plane stress."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fe2._materials.calling import respond, virgin_state
from fe2._materials.material import Material, Response, State, given_step, strain_batch
from fe2._materials.orientation import TurnedByMesh, turned, unturned
from fe2._materials.points import MaterialPoints, create_points
from fe2._materials.solid_ply import SolidPly
from fe2._materials.step import Step
from fe2._runtime.arrays import Floats, finite_array
from fe2._runtime.errors import InputError, warn

_FIBRE_CELL_AXES = [[0, 1, 0], [0, 0, 1]]  # its x and y in the ply, so that its z is axis 1
_MOST_PLIES = 1000


class Laminate(Material):
    """Equally thick plies of one material, all with the same strain, in plane stress.

    The stress is the mean over the thickness, so the stiffness is lamination theory's A over the
    thickness. The plate does not bend: an unsymmetric layup acts as if it were held flat.

    Parameters
    ----------
    ply
        Any material in plane stress or in 3D. A solid is left free of stress out of the plane.
        A cell of `fibre_mesh` must be a solid, and its fibres are laid along the ply's axis 1.
    layup
        The angle of each ply's axis 1, in degrees anticlockwise from x.
    """

    def __init__(self, ply: Material, layup: ArrayLike) -> None:
        self.ply = ply
        self.layup = finite_array("layup", layup)
        if not 0 < len(self.layup) <= _MOST_PLIES:
            raise InputError(f"layup needs 1 to {_MOST_PLIES} angles, as in [0, 90, 90, 0]")
        # Plies of one direction have one history, and are solved once.
        self.angles, direction_of = np.unique(self.layup.round(9) % 180, return_inverse=True)
        self.fractions = np.bincount(direction_of) / len(self.layup)
        heights = np.arange(len(self.layup)) - (len(self.layup) - 1) / 2
        if np.bincount(direction_of, heights).any():
            warn(
                "this layup is not symmetric, so a free plate of it would curl and be softer. fe2 "
                "holds it flat: the results are those of the layup followed by its mirror image."
            )
        self.laid = _laid_flat(ply)
        plane = SolidPly(self.laid) if self.laid.hypothesis == "3d" else self.laid
        self.plies = [turned(plane, angle=angle) for angle in self.angles.tolist()]
        self.traits = plane.traits

    @cached_property
    def elastic_stiffness(self) -> Floats:
        return self.mean([ply.elastic_stiffness for ply in self.plies])

    def mean(self, by_ply: Sequence[Floats] | Floats) -> Floats:
        """Over the thickness, of values for each of `plies`."""
        return np.tensordot(self.fractions, by_ply, 1)

    def ply_states(self, state: State) -> list[State]:
        """Of each of `plies`."""
        states: list[State] = [{} for _ in self.plies]
        for key, values in state.items():
            index, _, name = key.removeprefix("ply ").partition("/")
            states[int(index)][name] = values
        return states

    def initial_state(self, count: int) -> State:
        return _joined([virgin_state(ply, count) for ply in self.plies])

    def update(self, strain: Floats, state: State, step: Step | None = None) -> Response:
        strain = strain_batch(strain, state, 3)
        step = given_step(self, step)
        pairs = zip(self.plies, self.ply_states(state), strict=True)
        responses = [respond(ply, strain, ply_state, step) for ply, ply_state in pairs]
        stresses, tangents, states = zip(*responses, strict=True)
        return Response(self.mean(stresses), self.mean(tangents), _joined(states))

    def describe(self) -> dict[str, Any]:
        return {
            "type": "laminate",
            "hypothesis": self.hypothesis,
            "angles": self.angles.tolist(),
            "fractions": self.fractions.tolist(),
            "ply": self.ply.describe(),
        }

    def output_fields(self, stress: Floats, state: State) -> State:
        """Means over the thickness. A ply's stress is not kept, so what needs that is unknown."""
        unknown = np.full_like(stress, np.nan)
        pairs = zip(self.plies, self.ply_states(state), strict=True)
        by_ply = [ply.output_fields(unknown, ply_state) for ply, ply_state in pairs]
        return {name: self.mean([fields[name] for fields in by_ply]) for name in by_ply[0]}

    def _constituents(self) -> list[Material]:
        return [self.ply]

    def _create_points(self, count: int, tolerance: float, scheme: str) -> MaterialPoints:
        plies = [create_points(ply, count, tolerance, scheme) for ply in self.plies]
        return _LaminatePoints(self, plies)  # type: ignore[return-value]


def core_of(material: Material) -> Material:
    """The law, the cell or the surrogate that is inside any turns and laminates."""
    inner = unturned(material)[0]
    return core_of(inner.ply) if isinstance(inner, Laminate) else inner


def _laid_flat(ply: Material) -> Material:
    """In the ply's axes, of which the third is normal to the plate."""
    if not isinstance(ply, Material):
        raise InputError(f"ply must be an fe2.Material, not {ply!r}")
    if ply.hypothesis == "plane_strain":
        raise InputError("a ply must be in plane stress or in 3D, not in plane strain")
    if isinstance(ply, TurnedByMesh):
        raise InputError(f"give the {ply.key} of each element to the laminate, not to its ply")
    inner = unturned(ply)[0]
    if hasattr(inner, "reference"):  # a surrogate, which a run only checks if it sees its strains
        warn("a surrogate that is a ply is not checked. One of the whole laminate would be.")
        inner = inner.reference
    mesh = inner.describe().get("mesh") if inner is not None else None
    if not isinstance(mesh, dict) or mesh.get("type") != "fibres":
        return ply
    if ply.hypothesis != "3d":
        raise InputError("a ply of fibres must be a solid: make its mesh with dimension=3")
    if inner is not ply:
        raise InputError("a ply of fibres takes no angle or axes: the layup gives their directions")
    return turned(ply, axes=_FIBRE_CELL_AXES)


def _joined(ply_states: Sequence[State]) -> State:
    return {
        f"ply {index}/{key}": values
        for index, state in enumerate(ply_states)
        for key, values in state.items()
    }


class _LaminatePoints:
    """Acts as `MaterialPoints`. Each ply keeps its own, and with them a cell's shortcuts."""

    def __init__(self, material: Laminate, plies: list[MaterialPoints]) -> None:
        self.material = material
        self._plies = plies

    @property
    def state(self) -> State:
        return _joined([ply.state for ply in self._plies])

    @property
    def settled(self) -> bool:
        return all(ply.settled for ply in self._plies)

    @property
    def cost(self) -> Floats:
        return np.sum([ply.cost for ply in self._plies], axis=0)

    @property
    def factorizations(self) -> int:
        return sum(ply.factorizations for ply in self._plies)

    @property
    def iterations(self) -> int:
        return sum(ply.iterations for ply in self._plies)

    def restore(self, state: State, count: int) -> None:
        for ply, ply_state in zip(self._plies, self.material.ply_states(state), strict=True):
            ply.restore(ply_state, count)

    def evaluate(self, strain: Floats, step: Step) -> Floats:
        return self.material.mean([ply.evaluate(strain, step) for ply in self._plies])

    def tangent(self) -> Floats:
        return self.material.mean([ply.tangent() for ply in self._plies])

    def commit(self) -> None:
        for ply in self._plies:
            ply.commit()

    def rollback(self) -> None:
        for ply in self._plies:
            ply.rollback()
