"""The return-map network and the LSTM of `_networks`, a step at a time and without PyTorch."""

from pathlib import Path
from typing import Any

import numpy as np
from scipy.linalg import expm
from scipy.special import expit

from fe2 import InputError
from fe2.plugins import Routine
from surrogate._networks.stepping import Blocks, step
from surrogate._serving.material import Step, Stepper
from surrogate._types import Arrays, Floats

_ENCODER = [(f"encoder.{n}.weight", f"encoder.{n}.bias") for n in (0, 2, 4)]


def _code(weights: Arrays, descriptors: Floats, stiffness: Floats) -> Floats:
    diagonal = stiffness.diagonal()
    features = [*descriptors, *np.log(diagonal), *1 / diagonal[1:], stiffness[0, 1] / diagonal[1]]
    code = (features - weights["feature_mean"]) / weights["feature_spread"]
    for matrix, bias in _ENCODER:
        code = weights[matrix] @ code + weights[bias]
        code *= expit(code)
    return code


class BlockStepper(Stepper):
    symmetric = True

    @staticmethod
    def weight_names(descriptors: int) -> list[str]:
        names = ["weights", "stiffness_change", "feature_mean", "feature_spread", "energy_scale"]
        family = [*(name for layer in _ENCODER for name in layer), "variation.weight"]
        return names + family * bool(descriptors)

    def __init__(
        self, weights: Arrays, options: dict[str, Any], descriptors: Floats, stiffness: Floats
    ) -> None:
        """As in `ReturnMapNetwork.member`."""
        blocks, size, own = options["units"], len(stiffness), weights["weights"]
        self._code = _code(weights, descriptors, stiffness) if len(descriptors) else None
        if self._code is not None:
            own = own + 0.3 * weights["variation.weight"] @ self._code
        maps, scalars, spring = np.split(own, [-5 * blocks - size**2, -(size**2)])
        stacked = np.append(maps, spring).reshape(-1, size)
        maps = np.linalg.solve(np.linalg.cholesky(stacked.T @ stacked), stacked[:-size].T)
        maps = np.ascontiguousarray(maps.reshape(size, -1, blocks).swapaxes(0, 1))
        law = np.exp(scalars := scalars.reshape(5, blocks))
        law[:2] *= np.sqrt((maps**2).sum(axis=(0, 1)))
        law[4] = 0.6 * np.exp(np.tanh(scalars[4]))
        counters = (0,) * len(maps), (0,) * size
        self._blocks = Blocks(maps, law, *self._gate_layers(weights, blocks), counters)
        self._root = np.linalg.cholesky(stiffness).T / weights["energy_scale"]
        if options["learns_stiffness"]:
            self._root = expm(0.1 * weights["stiffness_change"]) @ self._root
        self._back = self._root * weights["energy_scale"] ** 2
        self._outward = np.kron(self._back, self._root)
        self._shape = len(maps) + 2, blocks

    def _gate_layers(self, weights: Arrays, blocks: int) -> tuple[Floats, Floats, Floats, Floats]:
        return np.zeros((blocks, 0)), np.zeros(0), np.zeros((blocks, 0)), np.zeros(blocks)

    def initial_state(self, count: int) -> Floats:
        return np.zeros((count, *self._shape))

    def respond(self, strain: Floats, state: Floats) -> Step:
        if state.shape[1:] != self._shape:
            raise InputError("this state belongs to another network")
        stress, slope, new = step(strain @ self._root.T, np.ascontiguousarray(state), self._blocks)
        flat = slope.reshape(len(slope), len(self._outward))
        return Step(stress @ self._back, new, lambda: (flat @ self._outward).reshape(slope.shape))

    def routine(self, stress_unit: float) -> Routine:
        maps, law, first, first_bias, second, second_bias, _ = self._blocks
        if not len(first_bias):  # Fortran's data cannot be empty
            first = second = np.zeros((len(first), 1))
            first_bias = np.zeros(1)
        constants = {"W1": first, "B1": first_bias, "W2": second.T, "B2": second_bias}
        constants |= {"ROOT": self._root, "BACK": stress_unit * self._back.T}
        constants |= {"MAPS": maps, "LAW": law}
        sizes = {"NCELL": len(maps), "NBLOCK": len(first), "NGATE": len(first_bias)}
        return Routine(
            "a return-map network" if self.symmetric else "an LSTM",
            (len(maps) + 1) * len(first),
            sizes | constants,
            Path(__file__).with_suffix(".f").read_text(),
        )


class GatedStepper(BlockStepper):
    symmetric = False

    @staticmethod
    def weight_names(descriptors: int) -> list[str]:
        gates = ["from_clocks.weight", "from_clocks.bias", "from_code.weight"]
        return [*BlockStepper.weight_names(descriptors), *gates, "to_gates.weight", "to_gates.bias"]

    def _gate_layers(self, weights: Arrays, blocks: int) -> tuple[Floats, Floats, Floats, Floats]:
        """As in `StrainLSTM.output_gates`, with 2 sigmoid(x) = 1 + tanh(x / 2)."""
        shift = 0 if self._code is None else weights["from_code.weight"] @ self._code
        return (
            0.3 * weights["from_clocks.weight"].T.copy(),
            0.3 * (weights["from_clocks.bias"] + shift),
            0.05 * weights["to_gates.weight"],
            0.05 * weights["to_gates.bias"],
        )
