"""Networks as materials."""

import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from fe2 import AccuracyWarning, InputError, Material, State
from fe2.plugins import Approximation, Routine, Trial
from surrogate._types import Floats


class Step(NamedTuple):
    """The tangent is a function, since a converged trial never needs it."""

    stress: Floats
    state: Floats
    tangent: Callable[[], Floats]


class Stepper(ABC):
    """A network for one material, taken a step at a time."""

    symmetric = False

    @abstractmethod
    def initial_state(self, count: int) -> Floats: ...

    @abstractmethod
    def respond(self, strain: Floats, state: Floats) -> Step: ...

    def routine(self, stress_unit: float) -> Routine:
        raise InputError(
            "this network cannot be exported; an lstm, a return-map network or a reduced cell can"
        )


class Limits(NamedTuple):
    """The largest strains of the training, whether the network counts steps, and known cautions."""

    strain: Floats | None = None
    counts_steps: bool = False
    warnings: Sequence[str] = ()


class SteppedMaterial(Approximation):
    """The network's hidden state is the material's, so only an accepted step keeps it."""

    def __init__(
        self,
        stepper: Stepper,
        identity: dict[str, Any],
        hypothesis: str,
        reference: Material | None,
        limits: Limits,
        stress_unit: float = 1.0,
    ) -> None:
        super().__init__(reference, hypothesis, limits.strain)
        self._stepper, self._identity, self.symmetric = stepper, identity, stepper.symmetric
        self._limits, self._stress_unit = limits, stress_unit
        # The first derivative loads half of PyTorch, which is start-up and not part of any solve.
        self.elastic_stiffness  # noqa: B018
        for text in limits.warnings:
            warnings.warn(text, AccuracyWarning, stacklevel=3)

    def initial_state(self, count: int) -> State:
        return {"hidden": self._stepper.initial_state(count)}

    def trial(self, strain: Floats, state: State) -> Trial:
        step, unit = self._stepper.respond(strain, state["hidden"]), self._stress_unit
        return Trial(unit * step.stress, lambda: unit * step.tangent(), {"hidden": step.state})

    def cautions(self, strain: Floats) -> list[str]:
        from surrogate._data.paths import is_of_paper_kind  # SciPy's part takes long to load

        found = list(self._limits.warnings)
        if self._limits.counts_steps and (
            strain.shape[1] > 1 or not is_of_paper_kind(strain[:, 0])
        ):
            found.append(
                "this network counts steps, and is only accurate on paths of the paper's kind: 100 "
                "smooth steps with strains of a few percent. Use layered-lstm or `fe2 fit` instead."
            )
        return found

    def routine(self) -> Routine:
        return self._stepper.routine(self._stress_unit)._replace(strain_range=self.strain_range)

    def describe(self) -> dict[str, Any]:
        return {
            "type": "network",
            "hypothesis": self.hypothesis,
            "unit": self._stress_unit,
        } | self._identity
