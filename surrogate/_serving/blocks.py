"""The return-map network and the LSTM of `_networks`, a step at a time and without PyTorch."""

from pathlib import Path
from typing import Any

import numpy as np
from scipy.linalg import expm
from scipy.special import expit

from fe2 import InputError
from fe2.plugins import Routine
from surrogate._networks import memory
from surrogate._serving.material import Step, Stepper
from surrogate._types import Arrays, Floats

_ENCODER = [(f"encoder.{n}.weight", f"encoder.{n}.bias") for n in (0, 2, 4)]
_BATCH = 256  # points, whose arrays then stay in the cache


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
        self._flat_maps = np.ascontiguousarray(maps.T)
        self._maps = np.ascontiguousarray(maps.reshape(size, -1, blocks).swapaxes(0, 1))
        self._law = np.exp(scalars := scalars.reshape(5, blocks))
        self._law[:2] *= np.sqrt((self._maps**2).sum(axis=(0, 1)))
        self._law[4] = 0.6 * np.exp(np.tanh(scalars[4]))
        self._root = np.linalg.cholesky(stiffness).T / weights["energy_scale"]
        if options["learns_stiffness"]:
            self._root = expm(0.1 * weights["stiffness_change"]) @ self._root
        self._back = self._root * weights["energy_scale"] ** 2
        self._outward = np.kron(self._back, self._root)
        self._shape = len(self._maps) + 2, blocks

    def initial_state(self, count: int) -> Floats:
        return np.zeros((count, *self._shape))

    def respond(self, strain: Floats, state: Floats) -> Step:
        if state.shape[1:] != self._shape:
            raise InputError("this state belongs to another network")
        inner, new, gates = strain @ self._root.T, np.empty(state.shape), []
        batches = [slice(start, start + _BATCH) for start in range(0, len(strain), _BATCH)]
        stress = inner.copy()
        for some in batches:
            memory.step(inner[some], state[some], self._maps, self._law, new[some])
            gates.append(self._gates(new[some, -2]))
            hidden = new[some, :-2] * gates[-1][0][:, None]
            stress[some] -= hidden.reshape(len(hidden), -1) @ self._flat_maps

        def tangent() -> Floats:
            size = len(self._root)
            found = np.tile(np.eye(size), (len(inner), 1, 1))
            for some, own in zip(batches, gates, strict=True):
                found[some] -= self._softening(inner[some], new[some], own)
            return (found.reshape(-1, size * size) @ self._outward).reshape(found.shape)

        return Step(stress @ self._back, new, tangent)

    def _gates(self, clock: Floats) -> tuple[Floats, ...]:
        """The output gates, and then what their derivative needs."""
        return (np.ones(clock.shape),)

    def _softening(self, inner: Floats, new: Floats, gates: tuple[Floats, ...]) -> Floats:
        return memory.slopes(inner, new, self._maps, self._law, gates[0])[0]

    def _gate_layers(self) -> tuple[Floats, Floats, Floats, Floats]:
        """Two matrices, each with its bias. Zeros leave every gate at one."""
        blocks = self._shape[1]
        return np.zeros((blocks, 1)), np.zeros(1), np.zeros((1, blocks)), np.zeros(blocks)

    def routine(self, stress_unit: float) -> Routine:
        layers = self._gate_layers()
        constants = dict(zip(("W1", "B1", "W2", "B2"), layers, strict=True))
        constants |= {"ROOT": self._root, "BACK": stress_unit * self._back.T}
        constants |= {"MAPS": self._maps, "LAW": self._law}
        sizes = {"NCELL": len(self._maps), "NBLOCK": self._shape[1], "NGATE": len(layers[1])}
        return Routine(
            "a return-map network" if self.symmetric else "an LSTM",
            (len(self._maps) + 1) * self._shape[1],
            sizes | constants,
            Path(__file__).with_suffix(".f").read_text(),
        )


class GatedStepper(BlockStepper):
    symmetric = False

    @staticmethod
    def weight_names(descriptors: int) -> list[str]:
        gates = ["from_clocks.weight", "from_clocks.bias", "from_code.weight"]
        return [*BlockStepper.weight_names(descriptors), *gates, "to_gates.weight", "to_gates.bias"]

    def __init__(
        self, weights: Arrays, options: dict[str, Any], descriptors: Floats, stiffness: Floats
    ) -> None:
        """As in `StrainLSTM.output_gates`, with 2 sigmoid(x) = 1 + tanh(x / 2)."""
        super().__init__(weights, options, descriptors, stiffness)
        shift = 0 if self._code is None else weights["from_code.weight"] @ self._code
        self._layers = (
            0.3 * weights["from_clocks.weight"].T.copy(),
            0.3 * (weights["from_clocks.bias"] + shift),
            0.05 * weights["to_gates.weight"].T.copy(),
            0.05 * weights["to_gates.bias"],
        )

    def _gate_layers(self) -> tuple[Floats, Floats, Floats, Floats]:
        return self._layers

    def _gates(self, clock: Floats) -> tuple[Floats, ...]:
        first, first_bias, second, second_bias = self._layers
        ticks = 1 + 10 * clock
        mixed = np.tanh(np.log(ticks) @ first + first_bias)
        return 1 + np.tanh(mixed @ second + second_bias), mixed, ticks

    def _softening(self, inner: Floats, new: Floats, gates: tuple[Floats, ...]) -> Floats:
        (first, _, second, _), (gate, mixed, ticks) = self._layers, gates
        softening, change = memory.slopes(inner, new, self._maps, self._law, gate)
        rows = len(self._root) * len(inner)
        for slope, matrix in ((10 / ticks, first), (1 - mixed * mixed, second)):
            change *= slope[:, None]
            change = (change.reshape(rows, -1) @ matrix).reshape(*softening.shape[:2], -1)
        memory.add_gate_slopes(new, self._maps, gate, change, softening)
        return softening
