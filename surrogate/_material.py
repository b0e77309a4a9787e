"""Networks as materials."""

import warnings
import zlib
from typing import Any

import numpy as np

from fe2._materials.approximation import Approximation, Audit, History
from fe2._materials.material import (
    HYPOTHESES,
    Material,
    Points,
    Response,
    State,
    require_finite,
    strain_batch,
)
from fe2._runtime.arrays import Floats
from fe2._runtime.errors import AccuracyWarning, require_choice, require_count
from fe2._runtime.mpi import Comm
from surrogate._checking import Limits, audit, range_warnings
from surrogate._networks.stepping import ModuleStepper, Stepper
from surrogate._torch import nn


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
        self._stepper, self._identity, self._reference = stepper, identity, reference
        self._limits, self._stress_unit = limits, stress_unit
        self._has_warned = False
        self.hypothesis, self.symmetric = hypothesis, stepper.symmetric
        # The first derivative loads half of PyTorch, which is start-up and not part of any solve.
        self.elastic_stiffness = self.update(np.zeros((1, 3)), self.initial_state(1)).tangent[0]
        for text in limits.warnings:
            warnings.warn(text, AccuracyWarning, stacklevel=3)

    def initial_state(self, count: int) -> State:
        return {"hidden": self._stepper.initial_state(count)}

    def update(self, strain: Floats, state: State) -> Response:
        strain, unit = strain_batch(strain, state), self._stress_unit
        outside = range_warnings(self._limits, np.abs(strain).max(axis=0, initial=0))
        if outside and not self._has_warned:
            self._has_warned = True
            warnings.warn(outside[0], AccuracyWarning, stacklevel=2)
        trial = self._stepper.respond(strain, state["hidden"])
        return Response(unit * trial.stress, unit * trial.tangent(), {"hidden": trial.state})

    def describe(self) -> dict[str, Any]:
        return {
            "type": "network",
            "hypothesis": self.hypothesis,
            "unit": self._stress_unit,
        } | self._identity

    @property
    def _cell(self) -> Any:
        return self._reference and self._reference._cell

    def _create_points(self, count: int, tolerance: float, nested: bool) -> Points:
        return _NetworkPoints(self, count)

    def _audit(self, history: History, replay: bool, comm: Comm) -> Audit:
        return audit(self, self._reference, self._limits, history, replay, comm)


class _NetworkPoints(Points):
    """Differentiates only the trials whose tangent is asked for."""

    material: SteppedMaterial

    def evaluate(self, strain: Floats) -> Floats:
        self._trial = self.material._stepper.respond(strain, self.state["hidden"])
        self._trial_state = {"hidden": self._trial.state}
        return require_finite(self.material._stress_unit * self._trial.stress)

    def tangent(self) -> Floats:
        return self.material._stress_unit * self._trial.tangent()


class NetworkMaterial(SteppedMaterial):
    """Your own `torch.nn.Module` as a material, in double precision, with its tangent by autograd.

    `module(strain [n, 3], state [n, state_size])` returns the stress and the new state, each row
    from its own inputs alone. The state starts at zero, or at `module.initial_state(n)`. Runs are
    checked against `reference`, if there is one.
    """

    def __init__(
        self,
        module: nn.Module,
        *,
        state_size: int = 0,
        reference: Material | None = None,
        hypothesis: str = "plane_stress",
    ) -> None:
        require_choice("hypothesis", hypothesis, HYPOTHESES)
        stepper = ModuleStepper(module, require_count("state_size", state_size, 10**6, least=0))
        weights = b"".join(
            values.numpy().tobytes() for values in stepper.module.state_dict().values()
        )
        identity = {"module": type(module).__qualname__, "weights": zlib.crc32(weights)}
        super().__init__(stepper, identity, hypothesis, reference, Limits())
