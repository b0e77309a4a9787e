"""A model's errors on data that it has not seen."""

import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from fe2 import AccuracyWarning, InputError
from fe2.plugins import STRESS_NAMES, differences, require_new, write_report
from surrogate._data.dataset import Dataset, counted_rows, load_dataset, sample_hashes
from surrogate._serving.members import Members
from surrogate._serving.model import Model, load_model
from surrogate._types import Floats, PathLike


def evaluate(
    model: Model | PathLike, data: Dataset | PathLike, *, output: PathLike | None = None
) -> dict[str, Any]:
    """Measure a model's path errors on paths that it was not trained on.

    A path's error is |predicted - true| / |true|, in the 2-norm over its steps and components.

    Parameters
    ----------
    model : Model or path-like
        A model, its file, or a shipped model's name.
    data : Dataset or path-like
        Paths that the model was trained on are left out, with a warning.
    output : path-like, optional
        A folder for `evaluation.json`, and a picture of the best, the median and the worst path.

    Returns
    -------
    dict
        The number of `paths`; their `mean`, `median`, 95th percentile `p95` and `worst` error;
        and the same four for each of the stress's `components`.
    """
    model = load_model(model)
    data = _unseen(model, data if isinstance(data, Dataset) else load_dataset(data))
    predicted = predict(model, data)
    counted = counted_rows(data)[..., None]
    if failed := np.count_nonzero((np.isnan(predicted) & (counted > 0)).any(axis=(1, 2))):
        message = f"the network fails on {failed} of {len(data)} paths; that counts as no stress"
        warnings.warn(message, AccuracyWarning, stacklevel=2)
    predicted = np.nan_to_num(predicted)
    # Squared norms, as [samples, components].
    misfit = np.square((predicted - data.stress) * counted).sum(axis=1)
    size = np.square(data.stress * counted).sum(axis=1)
    errors = np.sqrt(misfit.sum(axis=1) / size.sum(axis=1))
    report: dict[str, Any] = {"paths": len(data), **_statistics(errors), "components": {}}
    for k, name in enumerate(STRESS_NAMES[size.shape[1]]):
        if (loaded := size[:, k] > 0).any():
            report["components"][name] = _statistics(np.sqrt(misfit[loaded, k] / size[loaded, k]))
    if output is not None:
        from surrogate._learning.pictures import save_paths  # Matplotlib takes long to load

        report_file = require_new(Path(output, "evaluation.json"), True)
        save_paths(require_new(Path(output, "evaluation.png"), True), data, predicted, errors)
        write_report(report_file, report)
    return report


def predict(model: Model, data: Dataset) -> Floats:
    """The stress along whole paths, of many materials at once."""
    if model.about["network"] == "coupled":
        from surrogate._serving.coupled import stress_along

        return stress_along(model.weights, model.about["options"], data.descriptors, data.strain)
    # Only these networks need PyTorch.
    from surrogate._networks.catalogue import restore_network
    from surrogate._torch import torch

    network = restore_network(model.about, model.weights)
    inputs = data.strain, data.descriptors, data.elastic_stiffness
    chunks = (torch.tensor(values).split(128) for values in inputs)  # to bound the memory
    return torch.cat(list(map(network, *chunks))).numpy()


def _unseen(model: Model, data: Dataset) -> Dataset:
    """The samples that are a fair test of the model. Data of another material are refused."""
    about = model.about
    data = _of_its_material(model, data)
    seen = np.isin(sample_hashes(data), about["seen"])
    usable = ~seen & data.stress.any(axis=(1, 2))
    if not usable.any():
        raise InputError(
            f"{model.name} was trained on these paths; evaluate it on others, from another seed"
        )
    if not usable.all():
        warnings.warn(
            f"left out: {seen.sum()} paths that the model was trained on, and "
            f"{(~seen & ~usable).sum()} that failed or have no stress",
            AccuracyWarning,
            stacklevel=3,
        )
    data = data[usable]
    if about["descriptors"]:
        return data
    return replace(data, elastic_stiffness=np.tile(about["elastic_stiffness"], (len(data), 1, 1)))


def _of_its_material(model: Model, data: Dataset) -> Dataset:
    """For a model of the user's family, one member's data get that member's descriptors."""
    about = model.about
    if about["family"] == "own" and data.about["family"] == "fixed":
        values = Members(about, model.name).learned_values(data.about["material"])
        return replace(data, descriptors=np.tile(values, (len(data), 1)))
    if about["family"] != data.about["family"] and (
        about["descriptors"] or data.about["descriptors"]
    ):
        raise InputError(
            f"{model.name} is for the family '{about['family']}', "
            f"but the data are '{data.about['family']}'"
        )
    if "imported" not in (about["family"], data.about["family"]):
        unit, mismatches = differences(about["material"], data.about["material"])
        if mismatches or abs(unit - 1) > 1e-3:
            cause = mismatches[0] if mismatches else "another unit of stress"
            raise InputError(f"{model.name} was trained for {cause}")
    return data


def _statistics(errors: Floats) -> dict[str, float]:
    median, p95, worst = np.percentile(errors, [50, 95, 100]).tolist()
    return {"mean": float(errors.mean()), "median": median, "p95": p95, "worst": worst}
