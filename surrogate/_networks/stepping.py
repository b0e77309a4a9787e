"""A network taken one step at a time, as a material point needs it."""

import copy
from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from fe2 import InputError
from surrogate._torch import Tensor, nn, torch
from surrogate._types import Floats


class Step(NamedTuple):
    """The tangent is a function, since a converged trial never needs it."""

    stress: Floats
    state: Floats
    tangent: Callable[[], Floats]


class Stepper(Protocol):
    symmetric: bool

    def initial_state(self, count: int) -> Floats: ...

    def respond(self, strain: Floats, state: Floats) -> Step: ...


def _jacobian(outputs: Tensor, inputs: Tensor) -> Floats:
    """[n, outputs, inputs], for rows that do not depend on each other."""
    seeds = torch.eye(outputs.shape[1], dtype=outputs.dtype)[:, None].expand(-1, *outputs.shape)
    rows = [torch.autograd.grad(outputs, inputs, seed, retain_graph=True)[0] for seed in seeds]
    return torch.stack(rows, dim=1).numpy()


class ModuleStepper:
    """Any module with `forward(strain, state) -> (stress, state)`, differentiated by autograd."""

    symmetric = False

    def __init__(self, module: nn.Module, state_size: int = 0) -> None:
        self.module = copy.deepcopy(module).to("cpu", torch.float64).eval().requires_grad_(False)
        self._state_size = state_size

    def initial_state(self, count: int) -> Floats:
        if (own := getattr(self.module, "initial_state", None)) is not None:
            return own(count).detach().double().numpy()
        return np.zeros((count, self._state_size))

    @torch.inference_mode(False)
    def respond(self, strain: Floats, state: Floats) -> Step:
        # Copies, so that a module that writes in place cannot touch the committed state.
        inputs = torch.tensor(strain, requires_grad=True)
        with torch.enable_grad():
            result = self.module(inputs.clone(), torch.tensor(state))
        if not isinstance(result, tuple) or [x.shape for x in result] != [
            strain.shape,
            state.shape,
        ]:
            raise InputError(
                f"{type(self.module).__name__}.forward(strain, state) must return the stress "
                f"{strain.shape} and the new state {state.shape}"
            )
        stress, new_state = result
        if not stress.requires_grad:
            raise InputError(
                f"the stress of {type(self.module).__name__} is not differentiable by the strain"
            )
        return Step(
            stress.detach().numpy(), new_state.detach().numpy(), lambda: _jacobian(stress, inputs)
        )
