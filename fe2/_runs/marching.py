"""One pass of a structure through its load history, with given materials."""

import hashlib
import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fe2._accuracy.estimate import Curve
from fe2._cell.cell import Cell
from fe2._drivers.boundary import Boundary, Conditions
from fe2._drivers.loading import from_zero
from fe2._drivers.structure import StructureDriver
from fe2._fem.newton import require_tolerance
from fe2._fem.regions import check_materials
from fe2._files.checkpoint import Checkpoint
from fe2._materials.material import Material
from fe2._meshing.mesh import Mesh
from fe2._runs.recording import COUNTS, Ledger, Recorder
from fe2._runs.watching import Watch
from fe2._runtime.arrays import Arrays, Floats, Indices, finite_array
from fe2._runtime.compiling import solve_clock
from fe2._runtime.errors import ConvergenceError
from fe2._runtime.mpi import Comm
from fe2._runtime.progress import say


@dataclass(frozen=True)
class Task:
    """A structure, its loads, and how to solve it. `region_of` gives each element its material."""

    mesh: Mesh
    materials: Sequence[Material]
    region_of: Indices
    conditions: Conditions
    factors: Floats
    tolerance: float
    comm: Comm
    progress: bool
    zoom: Floats
    thickness: float = 1.0
    scheme: str = "monolithic"

    @classmethod
    def of(
        cls,
        mesh: Mesh,
        material: Material | Mapping[str, Material],
        boundaries: Sequence[Boundary],
        factors: ArrayLike,
        tolerance: float,
        comm: Comm,
        progress: bool,
    ) -> Self:
        require_tolerance(tolerance)
        history = from_zero(finite_array("factors", factors))
        if isinstance(material, Mapping):
            names = sorted(material, key=str)
            materials, region_of = [material[name] for name in names], mesh._assign(map(str, names))
        else:
            materials, region_of = [material], np.zeros(mesh._starts[-1], np.int64)
        check_materials(mesh, materials)
        conditions, zoom = Conditions(mesh, boundaries), np.zeros((0, mesh.dimension))
        return cls(mesh, materials, region_of, conditions, history, tolerance, comm, progress, zoom)

    @property
    def columns(self) -> list[str]:
        names, axes = self.conditions.names, self.conditions.axes
        return ["factor", *(f"{name}_f{axis}" for name in names for axis in axes)]

    def say(self, text: str) -> None:
        if self.progress and self.comm.rank == 0:
            say(text)

    def checkpoint(self, folder: Path, accuracy: float | None) -> Checkpoint:
        mesh, materials, conditions = self.mesh, self.materials, self.conditions
        case = {
            "mesh": _digest(mesh.points, *mesh.elements, *mesh._peculiarities()),
            "materials": [_digest(self.region_of), *(m.describe() for m in materials)],
            # A built-in cell is described by its recipe, which another gmsh may mesh differently.
            "cell meshes": [m.mesh._fingerprint() for m in materials if isinstance(m, Cell)],
            "boundaries": [
                *self.columns,
                _digest(conditions.unknown, conditions.displacement, conditions.load.astype("<f4")),
            ],
            "loading": _digest(self.factors),
            "zoom": self.zoom.tolist(),
            **{"thickness": self.thickness, "tolerance": self.tolerance, "scheme": self.scheme},
            "accuracy": accuracy,
        }
        return Checkpoint(folder / "checkpoint", json.loads(json.dumps(case)), self.comm)


class Pass:
    """`failure` says why a step failed."""

    def __init__(self, task: Task) -> None:
        self.task, start = task, solve_clock()
        self.driver = StructureDriver(
            task.mesh,
            task.materials,
            task.region_of,
            task.conditions,
            task.tolerance,
            task.scheme == "nested",
            task.comm,
        )
        self.watch = Watch(task.mesh, task.materials, self.driver, task.zoom)
        self.ledger = Ledger([np.zeros(len(task.columns))])
        self.ledger.counts["solve_seconds"] = solve_clock() - start
        self.recorder: Recorder | None = None
        self.failure: str | None = None

    def record(
        self,
        checkpoint: Checkpoint | None,
        resume: bool,
        aside: tuple[Arrays, dict[str, Any]] = ({}, {}),
    ) -> Self:
        """Write the checkpoint's folder as steps finish."""
        if checkpoint:
            mesh, steps = self.task.mesh, len(self.task.factors) - 1
            self.recorder = Recorder(checkpoint, mesh, self.driver, self.ledger, steps, aside)
            self.recorder.start(self.task.columns, resume)
        return self

    def march(self) -> Self:
        """Solve the remaining steps."""
        task, driver, ledger = self.task, self.driver, self.ledger
        steps = len(task.factors) - 1
        for step in range(ledger.step + 1, steps + 1):
            before, factor = self._counters(), float(task.factors[step])
            try:
                driver.advance(factor)
            except ConvergenceError as error:
                self.failure = (
                    f"step {step} of {steps}, to load factor {factor:g}: {error}. The load may be "
                    f"past collapse; it carried a factor of {driver.committed.factor:g}."
                )
                break
            finally:
                seconds, *others = (self._counters() - before).tolist()
                spent = [seconds, *map(round, others)]
                for key, amount in zip(COUNTS, spent, strict=True):
                    ledger.counts[key] += amount
            reactions = task.conditions.reactions(driver.committed.forces, factor)
            ledger.rows.append(np.append(factor, task.thickness * reactions))
            ledger.substeps.append(len(driver.committed.watched_strain))
            if self.recorder:
                self.recorder.record()
            task.say(
                f"step {step:>4}/{steps}  factor {factor:<9.4g} {spent[1]:>2} iterations  "
                f"residual {driver.residuals[-1]:.0e}  {spent[2]} cuts  {seconds:.2f} s"
            )
        return self

    def _counters(self) -> Floats:
        own = self.driver
        return np.array([solve_clock(), own.iterations, own.cuts, own.cell_factorizations()])

    def curve(self) -> Curve:
        return Curve(*np.reshape(self.driver.committed.answers, (-1, 3)).T)


def _digest(*arrays: NDArray[Any]) -> str:
    return hashlib.sha256(b"".join(array.tobytes() for array in arrays)).hexdigest()[:16]
