"""A trained network with what it was trained on, and its file."""

import copy
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from fe2 import InputError, Material
from fe2.plugins import Format, require_choice, require_new
from surrogate._data.dataset import Dataset
from surrogate._networks.base import Network
from surrogate._networks.catalogue import create_network
from surrogate._serving.matching import match
from surrogate._serving.material import Limits, SteppedMaterial
from surrogate._torch import Tensor, own_defaults, torch
from surrogate._types import Arrays, Floats, PathLike

_FORMAT = Format("fe2-model", 1)
_SHIPPED = Path(__file__).parents[1] / "models"


class Model:
    """Comes from `train`, `fit` or `load_model`. `about` holds its range and provenance."""

    def __init__(self, network: Network, about: dict[str, Any], name: str = "the model") -> None:
        self._network = copy.deepcopy(network).to("cpu", torch.float64).eval().requires_grad_(False)
        self._name = name
        self.about = about

    def save(self, path: PathLike) -> None:
        weights = {name: values.float() for name, values in self._network.state_dict().items()}
        _FORMAT.write(require_new(path, True), as_arrays(weights), self.about)

    @own_defaults()
    def material(self, reference: Material | None = None) -> Material:
        """The network as a material that stands for `reference`, and is checked against it.

        A model of a family takes its descriptors from `reference`. A model of one material, or of
        imported data, can do without, and then runs unchecked.
        """
        fit = match(self.about, self._name, reference)
        stepper = self._network.stepper(torch.tensor(fit.descriptors), torch.tensor(fit.stiffness))
        limits = Limits(
            np.array(self.about["range"]["strain"]), self._network.counts_steps, fit.warnings
        )
        weights = b"".join(
            values.numpy().tobytes() for values in self._network.state_dict().values()
        )
        identity = {"weights": zlib.crc32(weights), "descriptors": fit.descriptors.tolist()}
        hypothesis = self.about["material"]["hypothesis"]
        checked = None if self.about["family"] == "imported" else reference
        return SteppedMaterial(stepper, identity, hypothesis, checked, limits, fit.stress_unit)

    @own_defaults()
    def _predict(self, data: Dataset) -> Floats:
        parts = []
        for start in range(0, len(data), 128):
            chunk = data[start : start + 128]
            inputs = (chunk.strain, chunk.descriptors, chunk.elastic_stiffness)
            parts.append(self._network(*map(torch.tensor, inputs)).numpy())
        return np.concatenate(parts)


def load_model(model: "PathLike | Model") -> Model:
    """A model from its file, or a shipped one by its name."""
    if isinstance(model, Model):
        return model
    shipped = {file.stem: file for file in _SHIPPED.glob("*.safetensors")}
    path = Path(model)
    if not path.is_file():
        try:
            require_choice("model", str(model), shipped)
        except InputError as error:
            raise InputError(f"{model}: no such file or shipped model: {error}") from None
        path = shipped[str(model)]
    if Format("fe2-reduced-cell", 1).claims(path):
        raise InputError(
            f"{path} is a reduced cell, which takes its laws from a real one: keep the cell in the "
            "case and use --surrogate, or call fe2.load_reduced"
        )
    arrays, about = _FORMAT.read(path)
    try:
        with torch.random.fork_rng(devices=[]), own_defaults():
            network = create_network(about["network"], len(about["descriptors"]), about["options"])
        network.load_state_dict(as_tensors(arrays))
    except (KeyError, RuntimeError, InputError) as error:
        raise InputError(f"{path}: this fe2 cannot build its network ({error})") from None
    return Model(network, about, str(model))


def as_arrays(tensors: dict[str, Tensor]) -> Arrays:
    return {name: values.detach().cpu().numpy().copy() for name, values in tensors.items()}


def as_tensors(arrays: Arrays) -> dict[str, Tensor]:
    return {name: torch.tensor(values) for name, values in arrays.items()}
