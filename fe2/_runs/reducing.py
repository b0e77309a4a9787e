"""A structure's reduced cells, stored for later runs."""

from typing import Any

from fe2._cell.cell import Cell
from fe2._materials.orientation import unturned
from fe2._reduction.models import save_reduced
from fe2._runs.refining import Refinement, require_accuracy
from fe2._runs.task import Task
from fe2._runtime.errors import ConvergenceError, InputError
from fe2._runtime.mpi import on_root
from fe2._runtime.storage import PathLike, require_new, versions

_DEFAULT_ACCURACY = 0.005


def reduce_cells(
    task: Task, output: PathLike, accuracy: float | None, overwrite: bool
) -> dict[str, Any]:
    comm, accuracy = task.comm, _DEFAULT_ACCURACY if accuracy is None else accuracy
    require_accuracy(accuracy)
    if not any(isinstance(unturned(own)[0], Cell) for own in task.materials):
        raise InputError("there is no cell to reduce")
    file = on_root(comm, lambda: require_new(output, overwrite))
    refinement = Refinement(task, accuracy, insisting=True)
    solved, entries = refinement.solve(None, False)
    if solved.failure:
        raise ConvergenceError(solved.failure)
    models = [learner.model for learner in refinement.learners]
    about = {key: entries[key] for key in ("accuracy", "surrogate_error", "reduced")}
    on_root(comm, lambda: save_reduced(file, models, about | {"versions": versions()}))
    return entries
