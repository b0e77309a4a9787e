"""What fe2 finds through its entry points."""

from pathlib import Path
from typing import Any

from fe2._materials.material import Material
from fe2._runtime.errors import InputError, suggest
from fe2._runtime.launcher import launched_rank
from fe2._runtime.progress import say
from surrogate._model import load_model


def create_material(table: dict[str, Any], *, hypothesis: str, folder: Path) -> Material:
    """`type = "surrogate"` with `model = FILE`: a model as a material of its own."""
    for key in table.keys() - {"model"}:
        raise InputError(f"unknown key '{key}'. {suggest(key, ['model'])}")
    if not isinstance(name := table.get("model"), str):
        raise InputError("a surrogate needs `model`, the name of its file")
    material = load_model(
        folder / name if (folder / name).exists() or Path(name).suffix else name
    ).material()
    if material.hypothesis != hypothesis:
        raise InputError(
            f"{name} was trained for {material.hypothesis}, but the case is in {hypothesis}"
        )
    return material


def create_swap(surrogate: Any, materials: dict[str, Material]) -> dict[str, Material]:
    """Replace each material that the model was trained for. There must be one."""
    model, swapped, refusals = load_model(surrogate), {}, {}
    for name, material in materials.items():
        try:
            swapped[name] = model.material(material)
        except InputError as error:
            refusals[name] = error
    if not swapped:
        raise refusals[max(refusals, key=lambda name: materials[name]._cell is not None)]
    if model.about["family"] == "imported" and len(materials) > 1:
        raise InputError(
            'a model of imported data fits any region: name it in one, with type = "surrogate"'
        )
    for name in refusals if model.about["material"].get("type") == "cell" else ():
        if materials[name]._cell is not None and launched_rank() == 0:
            say(f"region '{name}' keeps its real cell: {refusals[name]}")
    return materials | swapped
