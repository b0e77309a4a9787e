"""A case's reduced cells, stored for later runs."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from fe2._cell.cell import Cell, similar_cell
from fe2._drivers.timeline import Timeline
from fe2._materials.laminate import Laminate, core_of
from fe2._materials.material import Material
from fe2._materials.orientation import unturned
from fe2._reduction.cell import ReducedCell
from fe2._reduction.models import save_reduced
from fe2._reduction.training import Trainer
from fe2._runs.paths import train_along
from fe2._runs.refining import Refinement, require_accuracy
from fe2._runs.structure_problem import StructureProblem
from fe2._runtime.arrays import Floats
from fe2._runtime.errors import ConvergenceError, InputError
from fe2._runtime.mpi import Comm, on_root
from fe2._runtime.storage import PathLike, require_new, versions

_DEFAULT_ACCURACY = 0.005
# The random paths around a given one, and their largest relative deviation. A wider family serves
# more loads, and needs a larger model.
_NEIGHBOURS = 60
_SCATTER = 0.2


def _accuracy_or_default(accuracy: float | None) -> float:
    require_accuracy(accuracy)
    return _DEFAULT_ACCURACY if accuracy is None else accuracy


def refuse_laminates_of_cells(materials: Iterable[Material]) -> None:
    """Their plies' histories are not kept, so nothing could train or check a reduced cell."""
    for material in materials:
        if isinstance(unturned(material)[0], Laminate) and isinstance(core_of(material), Cell):
            raise InputError(
                "the cell of a laminate cannot be reduced to an accuracy. Solve it without one, or "
                "train a network on the laminate with `fe2 fit`"
            )


def _store(file: Path, trainers: list[Trainer], entries: dict[str, Any], comm: Comm) -> None:
    for trainer in trainers:
        trainer.add_hot_spots()
    models = [trainer.model for trainer in trainers]
    about = {key: entries[key] for key in ("accuracy", "surrogate_error", "reduced")}
    on_root(comm, lambda: save_reduced(file, models, about | {"versions": versions()}))


def reduce_cells(
    problem: StructureProblem, output: PathLike, accuracy: float | None, overwrite: bool
) -> dict[str, Any]:
    """Solve a structure to the accuracy, and store its reduced cells."""
    accuracy = _accuracy_or_default(accuracy)
    refuse_laminates_of_cells(problem.materials)
    if not any(isinstance(unturned(material)[0], Cell) for material in problem.materials):
        raise InputError("there is no cell to reduce")
    file = on_root(problem.comm, lambda: require_new(output, overwrite))
    refinement = Refinement(problem, accuracy, always_reduce=True)
    solved, entries = refinement.solve(None, False)
    if solved.failure:
        raise ConvergenceError(solved.failure)
    for model, history in solved.watch.histories():
        if isinstance(model, ReducedCell):
            model.reach = np.maximum(history.peak_strain, 0 if model.reach is None else model.reach)
    _store(file, refinement.trainers, entries, problem.comm)
    return entries


def reduce_near_path(
    material: Material,
    strain: Floats,
    timeline: Timeline,
    output: PathLike,
    accuracy: float | None,
    overwrite: bool,
    progress: bool,
    comm: Comm,
) -> dict[str, Any]:
    """One path leaves nothing to check on, so the cell is trained on a random family around it."""
    accuracy = _accuracy_or_default(accuracy)
    refuse_laminates_of_cells([material])
    cell, turn = unturned(material)
    if not isinstance(cell, Cell):
        raise InputError("there is no cell to reduce")
    file = on_root(comm, lambda: require_new(output, overwrite))
    changes = np.random.default_rng(0).normal(0, _SCATTER, (_NEIGHBOURS, *turn.shape))
    paths = strain @ (turn.T + changes * np.linspace(0, 1, _NEIGHBOURS)[:, None, None])
    adaptive, _, error = train_along(
        similar_cell(cell, comm=None), paths, timeline, accuracy, comm, progress
    )
    if error.likely > accuracy or not (trainer := adaptive.trainer):
        raise ConvergenceError(f"cannot reduce to {accuracy:g}: the best is {error.likely:.2g}")
    about = {
        "accuracy": accuracy,
        "surrogate_error": error.likely,
        "reduced": {"modes": trainer.model.modes, "points": trainer.model.points},
    }
    trainer.model.reach = np.abs(paths).max(axis=(0, 1))
    _store(file, [trainer], about, comm)
    return about
