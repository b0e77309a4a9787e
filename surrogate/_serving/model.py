"""A trained network with what it was trained on, and its file."""

import pkgutil
import zlib
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from fe2 import Family, InputError, Material, plugins
from fe2.plugins import Format, require_choice, require_new
from surrogate._serving.matching import Match, match
from surrogate._serving.material import SteppedMaterial
from surrogate._serving.members import Members
from surrogate._types import Arrays, PathLike

# By name, so that a model imports only the code of its network.
_STEPPERS = {
    "paper": "surrogate._serving.paper:PaperStepper",
    "lstm": "surrogate._serving.return_map:LSTMStepper",
    "coupled": "surrogate._serving.coupled:CoupledStepper",
    "return-map": "surrogate._serving.return_map:ReturnMapStepper",
}
_FORMAT = Format("fe2-model", 1)
_SHIPPED = Path(__file__).parents[1] / "models"


class Model:
    """A trained network. It comes from `train`, `fit` or `load_model`.

    Parameters
    ----------
    weights : dict of ndarray
        By their names in the model's file.
    about : dict
        The kind of network, the material that it stands for, its range and its training.
    name : str
        What messages call the model.

    Each is kept as an attribute of that name.
    """

    def __init__(self, weights: Arrays, about: dict[str, Any], name: str = "the model") -> None:
        require_choice("network", about["network"], _STEPPERS)
        self._stepper_class = pkgutil.resolve_name(_STEPPERS[about["network"]])
        expected = self._stepper_class.weight_names(len(about["descriptors"]))
        if wrong := sorted(weights.keys() ^ set(expected)):
            raise InputError(
                f"the weights '{wrong[0]}' are {'unknown' if wrong[0] in weights else 'missing'}"
            )
        self.weights = {key: weights[key].astype(np.float64) for key in expected}
        self.about = about
        self.name = name

    def save(self, path: PathLike) -> None:
        """Write the model as safetensors, in single precision.

        Parameters
        ----------
        path : path-like
            The file. An earlier one that fe2 wrote is replaced.
        """
        weights = {name: values.astype(np.float32) for name, values in self.weights.items()}
        _FORMAT.write(require_new(path, True), weights, self.about)

    def material(self, reference: Material | None = None) -> Material:
        """The network as a material.

        Parameters
        ----------
        reference : Material, optional
            The material that it stands for, and that runs are checked against. A model of a family
            takes its descriptors from it. Any other model can do without, and then runs unchecked.

        Returns
        -------
        Material
        """
        if reference is not None and self.about["family"] != "own":
            reference = plugins.as_made(reference, self.about["material"], self.name)
        matched = match(self.about, self.name, reference)
        is_imported = self.about["family"] == "imported"
        return self._material(matched, None if is_imported else reference, self._checksum())

    def family(self, members: Family) -> Family:
        """The network in the place of each member of a family, as for an `fe2.Graded`.

        Parameters
        ----------
        members : Family
            The real materials. If its parameters are among those that `fit` has learned, a real
            member is only built when a run is checked against it.

        Returns
        -------
        Family
        """
        if (values := self._shared_values(members)) is None:
            return Family(lambda **named: self.material(members(**named)), members.ranges)
        learned = Members(self.about, self.name)
        checksum = self._checksum()

        def real(named: dict[str, float]) -> Material:
            material = members(**named)
            learned.values(material.describe(), values | named)  # for its error
            return material

        def member(**named: float) -> Material:
            descriptors = np.array(list((values | named).values()))
            learned.ranges.require(descriptors, self.name)
            return self._material(Match(descriptors), partial(real, named), checksum)

        return Family(member, members.ranges)

    def _shared_values(self, members: Family) -> dict[str, float] | None:
        """All learned parameters of one member, if the others differ only in those that they name.

        That is tried at both ends of the ranges.
        """
        if self.about["family"] != "own" or members.ranges.keys() - set(self.about["descriptors"]):
            return None
        learned = Members(self.about, self.name)
        low, high = ({name: ends[end] for name, ends in members.ranges.items()} for end in (0, 1))
        try:
            values = learned.ranges.named(learned.values(members(**low).describe(), low))
            last = learned.values(members(**high).describe(), values | high)
        except InputError:
            return None  # each member is then matched by its description, or refused
        learned.ranges.require(last, self.name)
        return values

    def _checksum(self) -> int:
        return zlib.crc32(b"".join(values.tobytes() for values in self.weights.values()))

    def _material(
        self, matched: Match, reference: Material | Callable[[], Material] | None, checksum: int
    ) -> Material:
        return SteppedMaterial(
            self._stepper_class(
                self.weights, self.about["options"], matched.descriptors, matched.stiffness
            ),
            identity={"weights": checksum, "descriptors": matched.descriptors.tolist()},
            hypothesis=self.about["material"]["hypothesis"],
            reference=reference,
            strain_range=np.array(self.about["range"]["strain"]),
            range_warnings=matched.warnings,
            stress_unit=matched.stress_unit,
            kinematics=self.about["material"].get("kinematics", "small"),
        )


def load_model(model: "PathLike | Model") -> Model:
    """Read a model.

    Parameters
    ----------
    model : path-like or Model
        A model's file, or a shipped model's name. A `Model` is returned as it is.

    Returns
    -------
    Model
    """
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
        return Model(arrays, about, str(model))
    except (KeyError, InputError) as error:
        raise InputError(f"{path}: this fe2 cannot build its network ({error})") from None
