"""Networks as materials."""

import warnings
import zlib
from collections.abc import Sequence
from typing import Any, NamedTuple

from fe2 import AccuracyWarning, Material, State
from fe2.plugins import Approximation, Trial, require_count
from surrogate._data.paths import is_of_paper_kind
from surrogate._networks.stepping import ModuleStepper, Stepper
from surrogate._torch import nn
from surrogate._types import Floats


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
        found = list(self._limits.warnings)
        if self._limits.counts_steps and (
            strain.shape[1] > 1 or not is_of_paper_kind(strain[:, 0])
        ):
            found.append(
                "this network counts steps, and is only accurate on paths of the paper's kind: 100 "
                "smooth steps with strains of a few percent. Use layered-lstm or `fe2 fit` instead."
            )
        return found

    def describe(self) -> dict[str, Any]:
        return {
            "type": "network",
            "hypothesis": self.hypothesis,
            "unit": self._stress_unit,
        } | self._identity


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
        stepper = ModuleStepper(module, require_count("state_size", state_size, 10**6, least=0))
        weights = b"".join(
            values.numpy().tobytes() for values in stepper.module.state_dict().values()
        )
        identity = {"module": type(module).__qualname__, "weights": zlib.crc32(weights)}
        super().__init__(stepper, identity, hypothesis, reference, Limits())
