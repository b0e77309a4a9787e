"""Training of the coupled network. Its adjoint is compiled, so this needs no PyTorch."""

import hashlib
import math
import time
from pathlib import Path
from typing import Any

import numpy as np

from fe2 import ConvergenceError, InputError, Traits
from fe2.plugins import Format, note_saved, say, versions
from surrogate._coupled.adjoint import errors_and_gradients
from surrogate._data.dataset import Dataset, sample_hashes
from surrogate._data.polynomials import exponents, fit_polynomial, terms
from surrogate._data.ranges import Ranges
from surrogate._learning import soap
from surrogate._networks.coupled import (
    Constants,
    Design,
    initial_weights,
    stiffness_entries,
    stiffness_roots,
)
from surrogate._serving.members import varying_entries
from surrogate._serving.model import Model
from surrogate._types import Arrays, Floats, Indices

_CHECKPOINT = Format("fe2-fit-checkpoint", 1)
_SECONDS_BETWEEN_REPORTS = 10  # each writes a checkpoint: time spent writing, against work lost
_BATCH = 16
_UPDATES = 4000
_RATES = {"maps": 0.03, "laws": 0.05}
# Of the weights that tell members apart, for each degree. It keeps a few paths from being learned
# by heart.
_DECAY = 0.03
_DEGREE = 2
_PATHS_PER_TERM = 15  # at least, or the weights' degree is lowered


def train_coupled(
    data: Dataset,
    traits: Traits,
    epochs: int | None,
    seed: int,
    checkpoint: Path,
    deadline: float,
    progress: bool,
) -> Model:
    """A network for the `data`, none of which failed, of a material with these `traits`.

    A family's data have their members' descriptions and traits, in `about["members"]`.
    """
    about = dict(data.about)
    members = about.pop("members", [])
    ranges = Ranges(about["descriptors"], about.get("ranges", []))
    design = Design.default(
        data.strain.shape[2], [traits, *(Traits(**member["traits"]) for member in members)]
    )
    epochs = epochs or math.ceil(_UPDATES / math.ceil(len(data) / _BATCH))
    trainer = CoupledTrainer(data, ranges, design, epochs, seed)
    result = trainer.run(checkpoint, deadline, progress)
    reach = np.abs(data.strain).max(axis=(0, 1))
    descriptions = [member["description"] for member in members]
    return Model(
        trainer.weights,
        {key: about[key] for key in ("family", "descriptors", "material")}
        | {
            "network": "coupled",
            "options": trainer.options,
            "range": {"strain": reach.tolist(), "descriptors": ranges.ends.tolist()},
            "varying": varying_entries(ranges, data.descriptors, descriptions),
            "elastic_stiffness": None if members else data.elastic_stiffness[0].tolist(),
            "data": [about | {"samples": len(data)}],
            "seen": sorted(set(sample_hashes(data))),
            "training": {"epochs": epochs, "seed": seed},
            "result": result,
            "versions": versions(),
        },
    )


class CoupledTrainer:
    """Lowers the mean path error in the complementary energy norm, where soft directions count.

    `options` and `weights` are the model's. The rate falls to zero, so the last weights are kept.
    """

    def __init__(
        self, data: Dataset, ranges: Ranges, design: Design, epochs: int, seed: int
    ) -> None:
        self._design, self._epochs, self._seed = design, epochs, seed
        variables = len(ranges.names)
        coordinates = ranges.coordinates(data.descriptors)
        entries = stiffness_entries(data.elastic_stiffness)
        stiffness_degree, flat, _ = fit_polynomial(coordinates, entries.reshape(len(data), -1))
        stiffness = flat.reshape(-1, *entries.shape[1:])
        roots = stiffness_roots(stiffness, terms(coordinates, stiffness_degree))
        stress = data.stress @ np.linalg.inv(roots)
        scale = np.median(np.linalg.norm(stress, axis=2).max(axis=1))
        self._strain, self._stress = data.strain @ roots.mT / scale, stress / scale
        self._length = data.length

        degree = _DEGREE
        while degree > 1 and _PATHS_PER_TERM * math.comb(variables + degree, degree) > len(data):
            degree -= 1
        powers = exponents(variables, degree)
        self._terms = terms(coordinates, degree)
        self._decay = _DECAY * powers.sum(axis=1)[:, None, None]
        self.options = design._asdict() | {
            "degree": degree,
            "stiffness_degree": stiffness_degree,
            "ranges": {"names": ranges.names, "ends": ranges.ends.tolist()},
        }
        learned = initial_weights(design, len(powers), np.random.default_rng(seed))
        self._moments = {name: soap.initial_moments(each.shape) for name, each in learned.items()}
        self.weights: Arrays = learned | {"stiffness": stiffness, "energy_scale": np.array(scale)}
        self._identity = self.options | {
            "epochs": epochs,
            "seed": seed,
            "data": hashlib.sha256(data.stress.tobytes()).hexdigest(),
        }
        self._status = {"epochs": 0, "updates": 0, "done": 0.0, "seconds": 0.0, "loss": math.inf}

    def run(self, checkpoint: Path, deadline: float, progress: bool) -> dict[str, Any]:
        """Go on from the `checkpoint` if it is this training's, and hurry for the `deadline`."""
        self._resume(checkpoint)
        self._gradients(np.arange(1))  # compiles the kernel, which says nothing of an epoch's time
        status = self._status
        reported = start = time.monotonic()
        first_epoch = status["epochs"]
        while status["done"] < 1 - 1e-9:
            now = time.monotonic()
            share = 1 / self._epochs
            if timed := status["epochs"] - first_epoch:
                seconds = (now - start) / timed
                share = max(share, (1 - status["done"]) * seconds / max(deadline - now, seconds))
            self._train_epoch(min(share, 1 - status["done"]))
            status["seconds"] += time.monotonic() - now
            if time.monotonic() > reported + _SECONDS_BETWEEN_REPORTS:
                reported = time.monotonic()
                self._save(checkpoint)
                if progress:
                    say(f"training {status['done']:.0%}  path error {status['loss']:.2%}")
        return {key: status[key] for key in ("epochs", "seconds", "loss")}

    def _gradients(self, paths: Indices) -> tuple[Floats, Arrays]:
        constants = Constants(self._design, self.weights, self._terms[paths])
        errors, by_maps, by_laws = errors_and_gradients(
            self._strain[paths],
            self._stress[paths],
            self._length[paths],
            constants.maps,
            constants.laws,
            self._design.states,
            self._design.sizes,
        )
        return errors, constants.gradients(by_maps / len(paths), by_laws / len(paths))

    def _train_epoch(self, share: float) -> None:
        """One pass over the paths, which takes this `share` of the rate's schedule."""
        status = self._status
        # An epoch's randomness comes from its number, so a resumed run repeats an unbroken one.
        rng = np.random.default_rng([self._seed, int(status["epochs"])])
        order = rng.permutation(len(self._length))
        batches = np.array_split(order, math.ceil(len(order) / _BATCH))
        seen = []
        for index, paths in enumerate(batches):
            done = status["done"] + share * (index + 0.5) / len(batches)
            # A short warm-up, then a straight line down to zero.
            schedule = min(done / 0.03, 1 - done)
            errors, gradients = self._gradients(paths)
            seen.append(errors[np.isfinite(errors)])
            if not all(np.isfinite(each).all() for each in gradients.values()):
                continue
            for name, gradient in gradients.items():
                change = soap.direction(gradient, self._moments[name], int(status["updates"]))
                change += self._decay * self.weights[name]
                self.weights[name] -= _RATES[name] * schedule * change
            status["updates"] += 1
        if 2 * len(followed := np.concatenate(seen)) < len(order):
            raise ConvergenceError("training diverged; try another seed")
        status["epochs"] += 1
        status["done"] += share
        status["loss"] = float(followed.mean())

    def _save(self, path: Path) -> None:
        arrays = Format.nested("weights/", self.weights)
        for name, moments in self._moments.items():
            arrays |= Format.nested(f"{name}/", moments)
        _CHECKPOINT.write(path, arrays, {"identity": self._identity, "status": self._status})
        note_saved(f"The training so far is saved in {path}. Repeat the command to go on.")

    def _resume(self, path: Path) -> None:
        if not _CHECKPOINT.claims(path):
            return
        try:
            arrays, header = _CHECKPOINT.read(path)
        except InputError as error:
            raise InputError(f"{error}. Delete it to train anew.") from None
        if header["identity"] == self._identity:
            self.weights = Format.part("weights/", arrays)
            self._moments = {name: Format.part(f"{name}/", arrays) for name in self._moments}
            self._status = header["status"]
