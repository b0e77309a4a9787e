"""A model's errors on data that it has not seen."""

import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from fe2 import AccuracyWarning, InputError
from fe2.plugins import STRESS_NAMES, differences, require_new, write_report
from surrogate._data.dataset import Dataset, counted_rows, load_dataset, sample_hashes
from surrogate._serving.model import Model, load_model
from surrogate._types import Floats, PathLike


def evaluate(
    model: Model | PathLike, data: Dataset | PathLike, *, output: PathLike | None = None
) -> dict[str, Any]:
    """The mean, median, 95th percentile and largest path error, overall and by component.

    A path's error is |predicted - true| / |true| in the 2-norm over its steps and components.
    Paths that the model was trained on are left out. The folder `output` gets the figures as
    `evaluation.json`, and a picture of the best, the median and the worst path.
    """
    model = load_model(model)
    data = _unseen(model, data if isinstance(data, Dataset) else load_dataset(data))
    predicted, counted = model._predict(data), counted_rows(data)[..., None]
    misfit, size = (
        ((x * counted) ** 2).sum(axis=1) for x in (predicted - data.stress, data.stress)
    )
    errors = np.sqrt(misfit.sum(axis=1) / size.sum(axis=1))
    report: dict[str, Any] = {"paths": len(data), **_statistics(errors), "components": {}}
    for k, name in enumerate(STRESS_NAMES[size.shape[1]]):
        if (loaded := size[:, k] > 0).any():
            report["components"][name] = _statistics(np.sqrt(misfit[loaded, k] / size[loaded, k]))
    if output is not None:
        figures, picture = (
            require_new(Path(output, f"evaluation.{e}"), True) for e in ("json", "png")
        )
        from surrogate._learning.pictures import save_paths  # Matplotlib takes long to load

        save_paths(picture, data, predicted, errors)
        write_report(figures, report)
    return report


def _unseen(model: Model, data: Dataset) -> Dataset:
    about = model.about
    if about["family"] != data.about["family"] and (
        about["descriptors"] or data.about["descriptors"]
    ):
        raise InputError(
            f"{model._name} is for the family '{about['family']}', "
            f"but the data are '{data.about['family']}'"
        )
    if "imported" not in (about["family"], data.about["family"]):
        unit, found = differences(about["material"], data.about["material"])
        for difference in found + ["another unit of stress"] * (abs(unit - 1) > 1e-3):
            raise InputError(f"{model._name} was trained for {difference}")
    seen = np.isin(sample_hashes(data), about["seen"])
    usable = ~seen & data.stress.any(axis=(1, 2))
    if not usable.any():
        raise InputError(
            f"{model._name} was trained on these paths; evaluate it on others, from another seed"
        )
    if not usable.all():
        text = (
            f"left out: {seen.sum()} paths that the model was trained on, and "
            f"{(~seen & ~usable).sum()} that failed or have no stress"
        )
        warnings.warn(text, AccuracyWarning, stacklevel=3)
    data = data[usable]
    if about["descriptors"]:
        return data
    return replace(data, elastic_stiffness=np.tile(about["elastic_stiffness"], (len(data), 1, 1)))


def _statistics(errors: Floats) -> dict[str, float]:
    median, p95, worst = np.percentile(errors, [50, 95, 100]).tolist()
    return {"mean": float(errors.mean()), "median": median, "p95": p95, "worst": worst}
