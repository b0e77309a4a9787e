"""Fit a network to a material or a family: sample paths, solve them, train and test."""

import json
import math
import time
import warnings
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

import fe2
from fe2.plugins import (
    job,
    needs_of,
    on_root,
    require_choice,
    require_count,
    require_new,
    require_positive,
    solve_reduced,
    together,
)
from surrogate._data.dataset import Dataset, load_dataset
from surrogate._data.generation import Recipe, solve_samples
from surrogate._data.paths import structural_path
from surrogate._learning.coupled import train_coupled
from surrogate._learning.evaluation import evaluate
from surrogate._learning.sources import Source, expected_strain, subject_of
from surrogate._serving.model import Model, load_model
from surrogate._types import Comm, PathLike

# From this many paths on, it pays to reduce a solid cell and let that solve the training paths.
_FEWEST_PATHS_TO_REDUCE = 100
_MOST_HELD_OUT_SOLIDS = 12  # the real cell solves these: more give a surer error, but are slow
_REDUCED_ACCURACY = 0.005  # a tighter one gives truer training data, and takes longer
_TOLERANCE = 1e-4  # of the cells' Newton iterations
_STRIDE = 2  # a path keeps every second row for the coupled network, which needs no more
_HARDENING_LAWS = ("paraboloid", "drucker_prager", "hill")  # which need not be declared stable
_SAMPLES_SHARE = 0.65  # of a time budget


@job()
def fit(
    source: Source,
    output: PathLike,
    *,
    network: str | None = None,
    count: int = 500,
    max_strain: float | None = None,
    epochs: int | None = None,
    region: str | None = None,
    parameters: Mapping[str, Any] | None = None,
    minutes: float | None = None,
    seed: int = 0,
    overwrite: bool = False,
    progress: bool = False,
    comm: Comm | None = None,
) -> Model:
    """Solve random paths of a material or a family, train a network on them, and test it.

    A killed job goes on when it is called again.

    Parameters
    ----------
    source : Material, Family, PointCase, StructureCase or path-like
        What to learn, or a case that has it. A case's file gives the family over all its ranges.
    output : path-like
        The model's file.
    network : {"coupled", "return-map", "lstm"}, optional
        By default `"coupled"`, but `"return-map"` for one material that is odd and symmetric, if
        there is no time budget.
    count : int
        The number of paths. A tenth is held out for the test. In a family, each has a member
        of its own.
    max_strain : float, optional
        The paths' largest strain norm. A case gives a default.
    epochs : int, optional
        Passes over the data; by default the network's.
    region : str, optional
        Which material, if the case has several cells.
    parameters : mapping, optional
        Values for a case file's parameters, which are then held fixed.
    minutes : float, optional
        A budget of wall time. There are fewer paths and epochs if it would be exceeded.
    seed : int
        Decides every random choice.
    overwrite : bool
        Replace `output`.
    progress : bool
        Show the progress.
    comm : MPI communicator, optional
        The ranks that share the paths; by default all. One of them trains.

    Returns
    -------
    Model
        Its `about["held_out"]` has the test's errors, as `evaluate` gives them.
    """
    comm = comm or fe2.world()
    start = time.monotonic()
    require_count("count", count, 10**6, least=5)
    require_count("epochs", 1 if epochs is None else epochs, 10**6)
    require_count("seed", seed, 2**31, least=0)
    seconds = math.inf if minutes is None else 60 * require_positive("minutes", minutes)
    with together(comm):
        subject, source = subject_of(source, region, parameters)
        example = subject(**subject.middle) if isinstance(subject, fe2.Family) else subject
        is_finite_case = getattr(source, "kinematics", "small") == "finite"
        if is_finite_case and not isinstance(example, fe2.Cell):
            raise fe2.InputError("at large strain, only a cell can be learned")
        network = _choose_network(network, example, example is not subject, minutes is not None)
    if cause := _why_unrepresentable(example, network):
        warnings.warn(
            f"{cause}; `fe2 reduce` keeps the real law", fe2.AccuracyWarning, stacklevel=3
        )
    file = on_root(comm, lambda: require_new(output, overwrite))
    samples, checkpoint = (file.with_name(file.name + end) for end in (".samples.h5", ".partial"))
    on_root(comm, lambda: [require_new(each, True) for each in (samples, checkpoint)])
    if max_strain is None:
        max_strain = on_root(comm, lambda: expected_strain(source, subject, parameters))
    max_strain = require_positive("max_strain", max_strain)

    stride = _STRIDE if network == "coupled" else 1
    recipe = Recipe(subject, "structural", seed, max_strain, None, _TOLERANCE, stride)
    is_solid_cell = isinstance(subject, fe2.Cell) and subject.hypothesis == "3d"
    if is_solid_cell and count >= _FEWEST_PATHS_TO_REDUCE and minutes is None:
        held_out = min(round(0.1 * count), _MOST_HELD_OUT_SOLIDS)
        test = _samples(recipe, samples, held_out, math.inf, progress, comm)
        training = _solve_by_reduced_cell(example, test, range(held_out, count), comm, progress)
    else:
        data = _samples(recipe, samples, count, start + _SAMPLES_SHARE * seconds, progress, comm)
        test, training = _split(data)

    def train_and_test() -> None:
        if network == "coupled":
            deadline = start + seconds
            model = train_coupled(
                training, example.traits, epochs, seed, checkpoint, deadline, progress
            )
        else:
            from surrogate._learning.training import train

            model = train(training, network=network, epochs=epochs, seed=seed, progress=progress)
        model.about["held_out"] = evaluate(model, test)
        model.save(file)
        samples.unlink()
        if network == "coupled":
            checkpoint.unlink(missing_ok=True)

    on_root(comm, train_and_test)
    return load_model(file)


def _choose_network(
    network: str | None, material: "fe2.Material", is_family: bool, has_budget: bool
) -> str:
    if needs := needs_of(material):
        raise fe2.InputError(
            "a network sees only strains, but this material depends on "
            f"{' and '.join(sorted(needs))}. Use `fe2 reduce`, or --accuracy"
        )
    if network is None:
        is_like_j2 = material.traits.odd and material.traits.symmetric
        network = "return-map" if is_like_j2 and not is_family and not has_budget else "coupled"
    require_choice("network", network, ("coupled", "return-map", "lstm"))
    if network == "coupled":
        return network
    if is_family:
        raise fe2.InputError(
            "only the coupled network learns ranges of parameters. Leave out --network, or hold "
            "each parameter fixed by --set"
        )
    if has_budget:
        raise fe2.InputError("only the coupled network takes a time budget")
    import_module("surrogate._torch")  # so that its absence shows before the paths are solved
    return network


def _why_unrepresentable(material: "fe2.Material", network: str) -> str | None:
    """Why the network may be unable to learn this material or one of its phases, if so."""
    if isinstance(material, fe2.Cell):
        causes = (_why_unrepresentable(phase, network) for phase in material.phases.values())
        return next(filter(None, causes), None)
    description, traits = material.describe(), material.traits
    law = description.get("type")
    if network == "coupled":
        if traits.rate_free and (traits.stable or law in _HARDENING_LAWS):
            return None
        return f"the network only hardens, alike at any rate, so it may not represent the law {law}"
    if any(description.get("backstress_gamma", ())):
        return "only the coupled network can represent the ratcheting of a backstress that recovers"
    if traits.odd and traits.stable and traits.rate_free:
        return None
    return (
        "this network only hardens, alike in tension and compression and at any rate, so it may "
        f"not be able to represent the law {law}"
    )


def _samples(
    recipe: Recipe, file: Path, count: int, deadline: float, progress: bool, comm: Comm
) -> Dataset:
    """Collective. Those of an earlier call that was stopped in its training, or else new ones."""

    def earlier() -> Dataset | None:
        if not file.exists():
            return None
        with suppress(fe2.InputError):
            data = load_dataset(file)
            is_enough = len(data) == count or (len(data) < count and deadline < math.inf)
            settings = {"stride": 1} | json.loads(json.dumps(recipe.describe()))
            if is_enough and settings.items() <= ({"stride": 1} | data.about).items():
                return data
        file.unlink()
        return None

    return on_root(comm, earlier) or solve_samples(
        recipe, file, count, True, progress, comm, deadline
    )


def _split(data: Dataset) -> tuple[Dataset, Dataset]:
    """The samples to test on, and those to train on. Failed ones have been warned of."""
    data = data[data.length > 0]
    if len(data) < 3:
        cause = next(iter(data.about["failures"].values()))
        raise fe2.ConvergenceError(f"too few samples are left to train on; one failed as {cause}")
    held_out = max(1, round(0.1 * len(data)))
    training = data[held_out:]
    if "members" in data.about:
        members = data.about["members"][held_out:]
        training = replace(training, about=data.about | {"members": members})
    return data[:held_out], training


def _solve_by_reduced_cell(
    cell: Any, held_out: Dataset, samples: range, comm: Comm, progress: bool
) -> Dataset:
    """Further samples with the settings of `held_out`."""
    about = held_out.about
    generators = (np.random.default_rng([about["seed"], index]) for index in samples)
    strain = np.array(
        [structural_path(rng, cell.elastic_stiffness, about["max_strain"]) for rng in generators]
    )[:, :: about.get("stride", 1)]
    stress, error = solve_reduced(cell, strain, _REDUCED_ACCURACY, comm, progress)
    return Dataset(
        strain,
        stress,
        length=np.full(len(samples), strain.shape[1]),
        descriptors=np.zeros((len(samples), 0)),
        elastic_stiffness=np.tile(cell.elastic_stiffness, (len(samples), 1, 1)),
        about=about | {"failures": {}, "reduced_cell_error": error},
    )
