"""Stored models in the place of a case's materials."""

import os
from collections.abc import Mapping
from importlib.metadata import entry_points
from pathlib import Path
from typing import TYPE_CHECKING, Any

from fe2._materials.family import Family
from fe2._materials.material import Material
from fe2._materials.orientation import turned_like, unturned
from fe2._runtime.errors import InputError
from fe2._runtime.launcher import launched_rank
from fe2._runtime.lazy import defer_imports
from fe2._runtime.progress import say
from fe2._runtime.storage import PathLike

if TYPE_CHECKING:
    from fe2._accuracy.approximation import cell_behind
    from fe2._reduction.models import FORMAT, ReducedModel
defer_imports(globals())


def load_reduced(path: PathLike, cell: Material) -> Material:
    """Load a reduced cell that `fe2 reduce` has stored.

    Parameters
    ----------
    path
        Its file.
    cell
        The cell that it was made from. Any other is an error.

    Returns
    -------
    A material that stands for `cell`.
    """
    return ReducedModel(Path(path)).material(cell)


def swapped[M: Material | Family](materials: Mapping[str, M], surrogate: Any) -> dict[str, M]:
    """Replace each material or family that the model was made for. There must be one."""
    models, refusals = stand_ins(materials, surrogate)
    replaces_cells = refusals and any(_has_cell(materials[name]) for name in models)
    for name, reason in refusals.items():
        if replaces_cells and _has_cell(materials[name]) and launched_rank() == 0:
            say(f"region '{name}' keeps its real cell: {reason}")
    return {**materials, **models}


def stand_ins[M: Material | Family](
    materials: Mapping[str, M], surrogate: Any
) -> tuple[dict[str, M], dict[str, InputError]]:
    """The model for each material that it was made for, and why it does not fit the others."""
    if surrogate is None:
        return {}, {}
    if isinstance(surrogate, str | os.PathLike) and FORMAT.claims(Path(surrogate)):
        model = ReducedModel(Path(surrogate))
    else:
        model = entry_points(group="fe2.models")["surrogate"].load()(surrogate)
    models: dict[str, Any] = {}
    refusals = {}
    for name, material in materials.items():
        try:
            models[name] = _stand_in(model, material)
        except InputError as error:
            refusals[name] = error
    if not models:
        raise refusals[max(refusals, key=lambda name: _has_cell(materials[name]))]
    examples: Any = (unturned(_example(fitted))[0] for fitted in models.values())
    if len(materials) > 1 and any(each.reference is None for each in examples):
        raise InputError(
            'a model of imported data fits any region: name it in one, with type = "surrogate"'
        )
    return models, refusals


def _stand_in(model: Any, material: Material | Family) -> Material | Family:
    if isinstance(material, Material):
        return turned_like(material, model.material(unturned(material)[0]))
    models = model.family(material)
    _example(models)  # for its error, if the model is not one of this family
    return models


def _example(material: Material | Family) -> Material:
    if isinstance(material, Material):
        return material
    return material(**{name: low for name, (low, _) in material.ranges.items()})


def _has_cell(material: Material | Family) -> bool:
    return cell_behind(_example(material)) is not None
