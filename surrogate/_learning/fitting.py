"""A surrogate for one cell, in one go."""

import os
import warnings
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

import fe2
from fe2.plugins import (
    job,
    on_root,
    require_choice,
    require_count,
    require_new,
    solve_reduced,
    together,
    unturned,
)
from surrogate._data.dataset import Dataset
from surrogate._data.generation import generate_dataset
from surrogate._data.paths import structural_path
from surrogate._learning.evaluation import evaluate
from surrogate._learning.training import train
from surrogate._serving.model import Model, load_model
from surrogate._types import Comm, Floats, PathLike

_HELD_OUT = 0.1
# A solid cell is so slow that a reduced one solves the paths to train on, if there are many.
_MANY, _MOST_HELD_OUT_SOLIDS, _DATA_ACCURACY = 100, 12, 0.005
# Yielding concentrates strain beyond what an elastic structure shows.
_BEYOND_ELASTIC, _BEYOND_PATH = 3.0, 1.5


@job()
def fit(
    source: "fe2.Material | fe2.PointCase | fe2.StructureCase | PathLike",
    output: PathLike,
    *,
    network: str = "return-map",
    count: int = 500,
    max_strain: float | None = None,
    epochs: int | None = None,
    region: str | None = None,
    seed: int = 0,
    overwrite: bool = False,
    progress: bool = False,
    comm: Comm | None = None,
) -> Model:
    """Solve `count` paths of a material, or of a case's cell, over the ranks, and train on them.

    `max_strain` is the largest strain norm; a case gives its default. `region` picks among several
    cells. A tenth of the paths is held out, and their errors are in `about["held_out"]`.
    """
    comm = comm or fe2.world()
    require_choice("network", network, ("return-map", "lstm"))
    require_count("count", count, 10**6, least=5)
    require_count("epochs", 1 if epochs is None else epochs, 10**6)
    with together(comm):
        if isinstance(source, str | os.PathLike):
            source = fe2.load_case(source, comm=MPI.COMM_SELF)
        material = unturned(_material_of(source, region))[0]
    if doubt := _beyond_networks(material.describe()):
        warnings.warn(
            f"{doubt}; `fe2 reduce` keeps the real law", fe2.AccuracyWarning, stacklevel=3
        )
    file = on_root(comm, lambda: require_new(output, overwrite))
    reach = on_root(comm, lambda: _reach(source)) if max_strain is None else max_strain
    samples = file.with_name(file.name + ".samples.h5")
    held = max(1, round(_HELD_OUT * count))
    reducing = isinstance(material, fe2.Cell) and material.hypothesis == "3d" and count >= _MANY
    held = min(held, _MOST_HELD_OUT_SOLIDS) if reducing else held
    data = generate_dataset(
        material,
        samples,
        count=held if reducing else count,
        paths="structural",
        seed=seed,
        max_strain=reach,
        overwrite=True,
        progress=progress,
        comm=comm,
    )
    training = data[held:]
    if reducing and isinstance(material, fe2.Cell):
        training = _by_reduction(material, data, range(held, count), comm, progress)

    def learn() -> None:
        model = train(training, network=network, epochs=epochs, seed=seed, progress=progress)
        model.about["held_out"] = evaluate(model, data[:held])
        model.save(file)
        Path(samples).unlink()

    on_root(comm, learn)
    return load_model(file)


def _beyond_networks(description: dict[str, Any]) -> str | None:
    if any(description.get("backstress_gamma", ())):
        return "the networks cannot represent the ratcheting of a backstress that recovers"
    if description.get("type") not in ("elastic", "anisotropic", "j2", "cell"):
        return (
            "the networks only harden, alike in tension and compression, so they may not be able "
            f"to represent the law {description.get('type')}"
        )
    return next(filter(None, map(_beyond_networks, description.get("phases", {}).values())), None)


def _by_reduction(
    cell: "fe2.Cell", like: Dataset, samples: range, comm: Comm, progress: bool
) -> Dataset:
    seed, reach, stiffness = like.about["seed"], like.about["max_strain"], cell.elastic_stiffness
    generators = (np.random.default_rng([seed, index]) for index in samples)
    strain = np.array([structural_path(rng, stiffness, reach) for rng in generators])
    stress, error = solve_reduced(cell, strain, _DATA_ACCURACY, comm, progress)
    count, about = len(strain), like.about | {"failures": {}, "reduced_cell_error": error}
    lengths, none = np.full(count, strain.shape[1]), np.zeros((count, 0))
    return Dataset(strain, stress, lengths, none, np.tile(stiffness, (count, 1, 1)), about)


def _material_of(
    source: "fe2.Material | fe2.PointCase | fe2.StructureCase", region: str | None
) -> "fe2.Material":
    material = source if isinstance(source, fe2.Material) else source.material
    if not isinstance(material, Mapping):
        return material
    if region is not None:
        require_choice("region", region, material)
        return material[region]
    inner = [unturned(candidate)[0] for candidate in material.values()]
    cells = [candidate for candidate in inner if isinstance(candidate, fe2.Cell)]
    if not cells or any(cell.describe() != cells[0].describe() for cell in cells):
        raise fe2.InputError(f"choose the material to fit with --region: {', '.join(material)}")
    return cells[0]


class _Linearized(fe2.Material):
    def __init__(self, material: "fe2.Material") -> None:
        self.elastic_stiffness, self.symmetric = material.elastic_stiffness, material.symmetric
        self.hypothesis = material.hypothesis

    def update(self, strain: Floats, state: "fe2.State") -> "fe2.Response":
        stiffness = self.elastic_stiffness
        return fe2.Response(strain @ stiffness.T, np.tile(stiffness, (len(strain), 1, 1)), state)


def _reach(source: object) -> float:
    """The largest strain norm that the case is likely to see."""
    if isinstance(source, fe2.PointCase):
        strain = _BEYOND_PATH * source.solve(tolerance=1e-4).strain
    elif isinstance(source, fe2.StructureCase):
        real = source.material
        linear = (
            {k: _Linearized(m) for k, m in real.items()}
            if isinstance(real, Mapping)
            else _Linearized(real)
        )
        result = source.solve(
            material=linear,
            factors=[np.abs(source.factors).max() or 1],
            boundaries=[
                own if own.factors is None else replace(own, factors=[np.abs(own.factors).max()])
                for own in source.boundaries
            ],
            zoom=(),
            accuracy=None,
            comm=MPI.COMM_SELF,
        )
        strain = _BEYOND_ELASTIC * result.fields.strain
    else:
        raise fe2.InputError(
            "give max_strain: a material alone does not say how far it is strained"
        )
    if not strain.any():
        raise fe2.InputError("the case has no strain to go by; give max_strain")
    return float(f"{np.linalg.norm(strain, axis=1).max():.2g}")
