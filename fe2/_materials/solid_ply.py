"""A solid, such as a cell, in plane stress.

`InPlane` solves its law anew in each iteration, and to round-off. A cell is too dear for that: here
it stays in its `MaterialPoints`, and the strains out of the plane iterate together with it.
"""

from functools import cached_property
from typing import Any

import numpy as np

from fe2._materials.calling import virgin_state
from fe2._materials.in_plane import out_of_plane_strains, solid_state, solved
from fe2._materials.material import Material, Response, State, given_step, strain_batch
from fe2._materials.points import MaterialPoints, create_points
from fe2._materials.step import Step
from fe2._materials.traits import common_traits
from fe2._materials.voigt import IN_PLANE, OUT_OF_PLANE
from fe2._runtime.arrays import Floats
from fe2._runtime.errors import ConvergenceError, InputError

_UPDATE_TOLERANCE = 1e-10  # of `update`, whose caller names none
_MOST_ITERATIONS = 30
# While a structure iterates, a correction of this share of the step may wait for the next trial. A
# smaller one trades the structure's iterations for the ply's.
_LOOSE_TOLERANCE = 0.1


class SolidPly(Material):
    """Newton's method finds the strains that leave the `solid` free of stress out of the plane."""

    def __init__(self, solid: Material) -> None:
        self.solid = solid
        self.traits = common_traits([solid.traits])

    @cached_property
    def elastic_stiffness(self) -> Floats:
        stiffness = self.solid.elastic_stiffness
        across = stiffness[np.ix_(OUT_OF_PLANE, OUT_OF_PLANE)]
        if np.linalg.matrix_rank(across, 1e-12 * np.abs(stiffness).max()) < len(across):
            raise InputError("this ply has no stiffness against some strain out of its plane")
        return _condensed(stiffness)

    def initial_state(self, count: int) -> State:
        further = {"solid strain": np.zeros((count, 6)), "solid peak strain": np.zeros(count)}
        return virgin_state(self.solid, count) | further

    def update(self, strain: Floats, state: State, step: Step | None = None) -> Response:
        points = _SolidPlyPoints(self, 0, _UPDATE_TOLERANCE, "nested")
        points.restore(state, len(strain))
        stress = points.evaluate(strain_batch(strain, state, 3), given_step(self, step))
        points.commit()
        return Response(stress, points.tangent(), points.state)

    def describe(self) -> dict[str, Any]:
        return self.solid.describe() | {"hypothesis": self.hypothesis}

    def output_fields(self, stress: Floats, state: State) -> State:
        whole = np.zeros((len(stress), 6))
        whole[:, IN_PLANE] = stress
        return self.solid.output_fields(whole, solid_state(state))

    def _constituents(self) -> list[Material]:
        return [self.solid]

    def _create_points(self, count: int, tolerance: float, scheme: str) -> MaterialPoints:
        return _SolidPlyPoints(self, count, tolerance, scheme)


def _condensed(tangent: Floats) -> Floats:
    rows = tangent[..., IN_PLANE, :]
    return rows[..., IN_PLANE] - rows[..., OUT_OF_PLANE] @ out_of_plane_strains(tangent)


def _times(matrices: Floats, vectors: Floats) -> Floats:
    return (matrices @ vectors[..., None])[..., 0]


class _SolidPlyPoints(MaterialPoints):
    material: SolidPly

    def __init__(self, ply: SolidPly, count: int, tolerance: float, scheme: str) -> None:
        self._solid = create_points(ply.solid, 0, tolerance, scheme)
        self._tolerance = tolerance
        self._may_lag = scheme == "monolithic"
        super().__init__(ply, count)

    def restore(self, state: State, count: int) -> None:
        self._solid.restore(solid_state(state), count)
        self._take(state["solid strain"], state["solid peak strain"])

    def _take(self, strain: Floats, peak_strain: Floats) -> None:
        """As the committed state, together with the solid's."""
        self.state = self._solid.state | {"solid strain": strain, "solid peak strain": peak_strain}
        self.cost = self._solid.cost
        self._start_step()

    def _start_step(self) -> None:
        """The first trial is predicted elastically, which is safe at a reversal."""
        self._balanced_strain = self.state["solid strain"]
        self._predictor = self.material.solid.elastic_stiffness

    def evaluate(self, strain: Floats, step: Step) -> Floats:
        whole = self._balanced_strain.copy()
        change = strain - whole[:, IN_PLANE]
        whole[:, IN_PLANE] = strain
        whole[:, OUT_OF_PLANE] -= _times(out_of_plane_strains(self._predictor), change)
        for _ in range(_MOST_ITERATIONS):
            self._strain = whole.copy()
            stress = self._solid.evaluate(self._strain, step)
            self._tangent = self._solid.tangent()
            self.factorizations = self._solid.factorizations
            self.iterations = self._solid.iterations
            by_out_of_plane = self._tangent[..., OUT_OF_PLANE]
            across = by_out_of_plane[:, OUT_OF_PLANE]
            correction = -solved(across, stress[:, OUT_OF_PLANE, None])[..., 0]
            whole[:, OUT_OF_PLANE] += correction
            if self._suffices(np.abs(correction).max(axis=1)):
                self._balanced_strain = whole
                self._predictor = self._tangent
                return (stress + _times(by_out_of_plane, correction))[:, IN_PLANE]
        raise ConvergenceError("a ply did not reach plane stress")

    def _suffices(self, correction: Floats) -> bool:
        """Whether the trial may end here. It is `settled` once no correction is left."""
        self._peak_strain = np.maximum(
            self.state["solid peak strain"], np.abs(self._strain).max(axis=1)
        )
        allowed = self._tolerance * self._peak_strain
        self.settled = self._solid.settled and bool((correction <= allowed).all())
        step_size = np.abs(self._strain - self.state["solid strain"]).max(axis=1)
        is_close = bool((correction <= allowed + _LOOSE_TOLERANCE * step_size).all())
        return self.settled or (self._may_lag and is_close)

    def tangent(self) -> Floats:
        return _condensed(self._tangent)

    def commit(self) -> None:
        self._solid.commit()
        self._take(self._strain, self._peak_strain)

    def rollback(self) -> None:
        self._solid.rollback()
        self._start_step()
