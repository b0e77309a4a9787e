"""A structure's reduced cells, stored for later runs."""

from collections.abc import Mapping, Sequence
from typing import Any

from numpy.typing import ArrayLike

from fe2._cell.cell import Cell
from fe2._drivers.boundary import Boundary
from fe2._materials.material import Material
from fe2._meshing.mesh import Mesh
from fe2._reduction.models import save_reduced
from fe2._runs.marching import Task
from fe2._runs.refining import Refinement, require_accuracy
from fe2._runtime.errors import ConvergenceError, InputError
from fe2._runtime.jobs import job
from fe2._runtime.mpi import Comm, on_root, world
from fe2._runtime.storage import PathLike, require_new, versions

_DEFAULT_ACCURACY = 0.005


@job()
def reduce_cells(
    mesh: Mesh,
    material: Material | Mapping[str, Material],
    boundaries: Sequence[Boundary],
    factors: ArrayLike,
    tolerance: float,
    output: PathLike,
    *,
    accuracy: float | None = None,
    overwrite: bool = False,
    progress: bool = False,
    comm: Comm | None = None,
) -> dict[str, Any]:
    comm, accuracy = comm or world(), _DEFAULT_ACCURACY if accuracy is None else accuracy
    require_accuracy(accuracy)
    task = Task.of(mesh, material, boundaries, factors, tolerance, comm, progress)
    if not any(isinstance(own, Cell) for own in task.materials):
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
