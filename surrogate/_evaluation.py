"""A model's errors on data that it has not seen."""

import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from fe2._files.columns import STRESS_COLUMNS
from fe2._runtime.arrays import Floats
from fe2._runtime.errors import AccuracyWarning, InputError
from fe2._runtime.ownership import require_ours
from fe2._runtime.storage import PathLike, write_report
from surrogate._data.dataset import Dataset, counted_rows, load_dataset, sample_hashes
from surrogate._matching import differences
from surrogate._model import Model, load_model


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
    for k, name in enumerate(STRESS_COLUMNS):
        if (loaded := size[:, k] > 0).any():
            report["components"][name] = _statistics(np.sqrt(misfit[loaded, k] / size[loaded, k]))
    if output is not None:
        figures, picture = (require_ours(Path(output, f"evaluation.{e}")) for e in ("json", "png"))
        _draw(picture, data, predicted, errors)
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
        for difference in differences(about["material"], data.about["material"]):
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


def _draw(path: Path, data: Dataset, predicted: Floats, errors: Floats) -> None:
    from fe2._files import pictures

    figure, axes = pictures.panels(2, 3)
    ranked = np.argsort(errors)
    for column, (label, rank) in enumerate(
        (("best", 0), ("median", len(ranked) // 2), ("worst", -1))
    ):
        i = ranked[rank]
        rows = slice(data.length[i])
        pictures.draw_path(axes[0, column], data.strain[i, rows], f"{label} path: {errors[i]:.2%}")
        pictures.draw_comparison(axes[1, column], data.stress[i, rows], predicted[i, rows])
    pictures.save(figure, path)
