"""A law that is written in 3D, in plane strain or plane stress."""

from typing import Any

import numpy as np

from fe2._materials.calling import respond, virgin_state
from fe2._materials.material import (
    Material,
    Response,
    State,
    given_step,
    largest_modulus,
    round_off_strain,
    strain_batch,
)
from fe2._materials.step import Step
from fe2._materials.traits import common_traits
from fe2._materials.voigt import IN_PLANE, OUT_OF_PLANE
from fe2._runtime.arrays import Floats
from fe2._runtime.errors import ConvergenceError

# Of the stress out of the plane, over that in it: tighter than any solver that calls this.
_TOLERANCE, _MOST_ITERATIONS = 1e-12, 30


class InPlane(Material):
    """In plane stress, Newton's method finds the strains out of the plane."""

    def __init__(self, solid: Material, hypothesis: str) -> None:
        self.solid = solid
        self.hypothesis = hypothesis
        self.traits = common_traits([solid.traits])

    def initial_state(self, count: int) -> State:
        further = {"solid strain": np.zeros((count, 6)), "solid sig_zz": np.zeros((count, 1))}
        return virgin_state(self.solid, count) | further

    def update(self, strain: Floats, state: State, step: Step | None = None) -> Response:
        step = given_step(self, step)
        inner = solid_state(state)
        whole = state["solid strain"].copy()
        is_plane_stress = self.hypothesis == "plane_stress"
        change = strain_batch(strain, state, 3) - whole[:, IN_PLANE]
        whole[:, IN_PLANE] = strain
        if is_plane_stress:
            whole[:, OUT_OF_PLANE] -= change @ out_of_plane_strains(self.solid.elastic_stiffness).T
        size = np.abs(whole).max(axis=1, initial=0) + round_off_strain(self)
        noise = 1e-15 * largest_modulus(self) * size
        for _ in range(_MOST_ITERATIONS):
            stress, tangent, new = respond(self.solid, whole, inner, step)
            residual = np.abs(stress[:, OUT_OF_PLANE]).max(axis=1)
            if (
                not is_plane_stress
                or (residual <= _TOLERANCE * np.abs(stress).max(axis=1) + 10 * noise).all()
            ):
                break
            across = tangent[:, OUT_OF_PLANE][:, :, OUT_OF_PLANE]
            whole[:, OUT_OF_PLANE] -= solved(across, stress[:, OUT_OF_PLANE, None])[..., 0]
        else:
            raise ConvergenceError("a law did not reach plane stress")
        rows = tangent[:, IN_PLANE]
        plane = rows[..., IN_PLANE] - (
            rows[..., OUT_OF_PLANE] @ out_of_plane_strains(tangent) if is_plane_stress else 0
        )
        new = new | {"solid strain": whole, "solid sig_zz": stress[:, 2:3]}
        return Response(stress.take(IN_PLANE, axis=1), np.ascontiguousarray(plane), new)

    def describe(self) -> dict[str, Any]:
        return self.solid.describe() | {"hypothesis": self.hypothesis}

    def output_fields(self, stress: Floats, state: State) -> State:
        whole = np.zeros((len(stress), 6))
        whole[:, IN_PLANE] = stress
        whole[:, 2:3] = state["solid sig_zz"]
        return self.solid.output_fields(whole, solid_state(state)) | {"sig_zz": whole[:, 2]}

    def thickness_strain(self, stress: Floats, state: State, rise: float) -> Floats:
        return state["solid strain"][:, 2]

    def _constituents(self) -> list[Material]:
        return [self.solid]


def solid_state(state: State) -> State:
    return {key: values for key, values in state.items() if not key.startswith("solid ")}


def out_of_plane_strains(tangent: Floats) -> Floats:
    """Minus the strains out of the plane that keep it free of stress, for each one in it."""
    rows = tangent[..., OUT_OF_PLANE, :]
    return solved(rows[..., OUT_OF_PLANE], rows[..., IN_PLANE])


def solved(matrices: Floats, loads: Floats) -> Floats:
    try:
        return np.linalg.solve(matrices, loads)
    except np.linalg.LinAlgError:
        raise ConvergenceError("a law has no stiffness out of the plane") from None
