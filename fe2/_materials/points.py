"""Points of one material while a solver drives them."""

import numpy as np

from fe2._materials.calling import respond, virgin_state
from fe2._materials.material import Material, State
from fe2._materials.step import Step
from fe2._runtime.arrays import Floats
from fe2._runtime.errors import ConvergenceError


class MaterialPoints:
    """Any number of trials, then a commit or a rollback. Each trial is a call of `update`.

    Cells and networks have subclasses, which skip work that a converged trial does not need.
    `state` is the committed one, and `cost` each point's work in the last step.
    """

    settled = True
    """False while the last trial's stress still rests on unconverged inner unknowns."""
    factorizations = iterations = 0

    def __init__(self, material: Material, count: int) -> None:
        self.material = material
        self.restore(virgin_state(material, count), count)

    def restore(self, state: State, count: int) -> None:
        """Take `state` as the committed one."""
        self.state = self._trial_state = state
        self.cost = np.ones(count)

    def evaluate(self, strain: Floats, step: Step) -> Floats:
        """The stress of a trial."""
        stress, self._tangent, self._trial_state = respond(self.material, strain, self.state, step)
        return require_finite(stress)

    def tangent(self) -> Floats:
        """The tangent of the last trial."""
        return self._tangent

    def commit(self) -> None:
        self.state = self._trial_state

    def rollback(self) -> None:
        """Forget the trials since the last commit."""


def create_points(material: Material, count: int, tolerance: float, scheme: str) -> MaterialPoints:
    """Points that are driven in the quickest way that the material knows.

    `tolerance` and `scheme` are for cells. With `"nested"`, each trial is solved to the tolerance.
    With `"monolithic"`, they iterate together with their structure. `"path"` is for one point
    whose tangent is seldom asked for.
    """
    points = material._create_points(count, tolerance, scheme)  # noqa: SLF001
    return points or MaterialPoints(material, count)


def require_finite(stress: Floats) -> Floats:
    if not np.isfinite(stress).all():
        raise ConvergenceError("the material returned a stress that is not finite")
    return stress


def balanced_strain(
    points: MaterialPoints, strain: Floats, free: Floats, stress: Floats, step: Step
) -> Floats:
    """A better guess for one point than `strain`, from which it differs along the columns of
    `free`, if the point's stress must do the same work on those as `stress`.

    Only points with a method of this name have one.
    """
    method = getattr(points, "balanced_strain", None)
    return strain if method is None else method(strain, free, stress, step)
