"""A network as a material, and the `Stepper` interface through which it is evaluated."""

import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from fe2 import AccuracyWarning, InputError, Material, State, Traits
from fe2.plugins import Approximation, Routine, Trial
from surrogate._types import Floats


class Step(NamedTuple):
    """The result of one step. The tangent is a function, since a converged trial never needs it."""

    stress: Floats
    state: Floats
    tangent: Callable[[], Floats]


class Stepper(ABC):
    """A network for one material, taken a step at a time."""

    symmetric = False

    @abstractmethod
    def initial_state(self, count: int) -> Floats:
        """The hidden state of `count` unloaded points."""

    @abstractmethod
    def respond(self, strain: Floats, state: Floats) -> Step:
        """The step to the total `strain`. It leaves `state` as it was."""

    def cautions(self, strain: Floats) -> list[str]:
        """Why not to trust the network on the histories `strain` [steps, points, components]."""
        return []

    def routine(self, stress_unit: float) -> Routine:
        """The network in Fortran, for a UMAT."""
        raise InputError(
            "this network cannot be exported; those of `fe2 fit` and reduced cells can"
        )


class SteppedMaterial(Approximation):
    """The network's hidden state is the material's, so only an accepted step keeps it.

    `identity` tells networks apart in checkpoints. `strain_range` has the training's largest
    strains, and `range_warnings` names the descriptors that lie outside its range. The network's
    stress is multiplied by `stress_unit`.
    """

    def __init__(
        self,
        stepper: Stepper,
        identity: dict[str, Any],
        hypothesis: str,
        reference: Material | Callable[[], Material] | None,
        *,
        strain_range: Floats | None = None,
        range_warnings: Sequence[str] = (),
        stress_unit: float = 1.0,
        kinematics: str = "small",
    ) -> None:
        super().__init__(reference, hypothesis, strain_range, kinematics)
        self.traits = Traits(symmetric=stepper.symmetric)
        self._stepper = stepper
        self._identity = identity
        self._range_warnings = range_warnings
        self._stress_unit = stress_unit
        # The first derivative loads half of PyTorch, which is start-up and not part of any solve.
        self.elastic_stiffness  # noqa: B018
        for text in range_warnings:
            warnings.warn(text, AccuracyWarning, stacklevel=3)

    def initial_state(self, count: int) -> State:
        return {"hidden": self._stepper.initial_state(count)}

    def trial(self, strain: Floats, state: State) -> Trial:
        step = self._stepper.respond(strain, state["hidden"])
        unit = self._stress_unit
        return Trial(unit * step.stress, lambda: unit * step.tangent(), {"hidden": step.state})

    def cautions(self, strain: Floats) -> list[str]:
        return [*self._range_warnings, *self._stepper.cautions(strain)]

    def routine(self) -> Routine:
        return self._stepper.routine(self._stress_unit)._replace(strain_range=self.strain_range)

    def describe(self) -> dict[str, Any]:
        return {
            "type": "network",
            "hypothesis": self.hypothesis,
            "unit": self._stress_unit,
        } | self._identity
