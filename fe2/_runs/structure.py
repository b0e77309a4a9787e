"""A structure through its load history."""

import hashlib
import json
import time
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fe2._cell.fields import Fields
from fe2._drivers.boundary import Boundary, Conditions
from fe2._drivers.loading import from_zero
from fe2._drivers.structure import StructureDriver
from fe2._fem.newton import DEFAULT_TOLERANCE, require_tolerance
from fe2._fem.regions import check_materials
from fe2._files import results
from fe2._files.checkpoint import Checkpoint
from fe2._materials.material import Material
from fe2._meshing.mesh import Mesh
from fe2._runs.auditing import audit
from fe2._runs.watching import Watch
from fe2._runtime.arrays import Floats, finite_array
from fe2._runtime.compiling import solve_clock
from fe2._runtime.errors import (
    AccuracyWarning,
    ConvergenceError,
    InputError,
    require_choice,
    require_positive,
)
from fe2._runtime.mpi import Comm, on_root, world
from fe2._runtime.progress import say
from fe2._runtime.storage import PathLike

SCHEMES = ("monolithic", "nested")
_COUNTS = ("solve_seconds", "newton_iterations", "step_cuts", "cell_factorizations")
_LARGE_STRAIN = 0.5
# A step is checkpointed unless that would take more than this share of the run's time.
_CHECKPOINT_SHARE = 0.1


@dataclass(frozen=True)
class StructureResult:
    """`reactions` maps each boundary to its force [steps + 1, 2] on the structure.

    `fields` are the structure's at the last step, and `zooms` those of the zoomed cells.
    """

    factors: Floats
    reactions: dict[str, Floats]
    fields: Fields
    zooms: list[Fields]
    summary: dict[str, Any]


@dataclass
class _Ledger:
    """Each finished step's load factor and reactions, and how many substeps led up to it."""

    rows: list[Floats]
    substeps: list[int] = field(default_factory=lambda: [0])
    counts: dict[str, Any] = field(default_factory=lambda: dict.fromkeys(_COUNTS, 0))

    @property
    def step(self) -> int:
        return len(self.rows) - 1


def solve_structure(
    mesh: Mesh,
    material: Material | Mapping[str, Material],
    boundaries: Sequence[Boundary],
    factors: ArrayLike,
    *,
    thickness: float = 1.0,
    tolerance: float = DEFAULT_TOLERANCE,
    scheme: str = "monolithic",
    zoom: ArrayLike = (),
    output: PathLike | None = None,
    resume: bool = False,
    overwrite: bool = False,
    check: bool = True,
    progress: bool = False,
    comm: Comm | None = None,
) -> StructureResult:
    """Load a structure of one material, or of one for each region, through the load `factors`.

    All ranks of `comm` (default: all) call this together, and each gets the result. `scheme` is
    how cells are iterated: `"monolithic"` or `"nested"`. `zoom` has the coordinates of cells to
    look into. `output` is a folder that grows as steps finish; earlier results there need `resume`
    or `overwrite`. `check` compares a surrogate with the material that it stands for. A
    `ConvergenceError` has the finished steps in its `result`.
    """
    comm = comm or world()
    factors = from_zero(finite_array("factors", factors))
    spots = finite_array("zoom", zoom, 2) if np.size(np.asarray(zoom, object)) else np.zeros((0, 2))
    require_positive("thickness", thickness)
    require_tolerance(tolerance)
    require_choice("scheme", scheme, SCHEMES)
    folder = None if output is None else Path(output)
    on_root(comm, lambda: _check_folder(folder, resume, overwrite))
    if isinstance(material, Mapping):
        names = sorted(material, key=str)
        materials, region_of = [material[name] for name in names], mesh._assign(map(str, names))
    else:
        materials, region_of = [material], np.zeros(mesh._starts[-1], np.int64)
    check_materials(mesh, materials)

    start = solve_clock()
    conditions = Conditions(mesh, boundaries)
    driver = StructureDriver(
        mesh, materials, region_of, conditions, tolerance, scheme == "nested", comm
    )
    watch = Watch(mesh, materials, driver, spots)
    columns = ["factor", *(f"{name}_f{axis}" for name in conditions.names for axis in "xy")]
    ledger = _Ledger([np.zeros(len(columns))])
    ledger.counts["solve_seconds"] = solve_clock() - start
    recorder = None
    if folder:
        case = {
            "mesh": _digest(mesh.points, *mesh.elements),
            "materials": [_digest(region_of), *(m.describe() for m in materials)],
            "boundaries": [
                *columns,
                _digest(conditions.unknown, conditions.displacement, conditions.load.astype("<f4")),
            ],
            "loading": _digest(factors),
            "zoom": spots.tolist(),
            **{"thickness": float(thickness), "tolerance": tolerance, "scheme": scheme},
        }
        recorder = _Recorder(
            folder, json.loads(json.dumps(case)), mesh, driver, ledger, len(factors) - 1, comm
        )
        recorder.start(columns, resume)

    shown = progress and comm.rank == 0
    failure = _march(driver, conditions, factors, thickness, ledger, recorder, shown)
    summary = {
        "converged": failure is None,
        "steps": ledger.step,
        **ledger.counts,
        "dofs": mesh.points.size,
        "points": len(driver.region_of),
        "ranks": comm.size,
        "zoom_points": watch.zoomed_positions(),
    }
    if (largest := driver.committed.peak_strain.max()) > _LARGE_STRAIN and not failure:
        text = f"strains reach {largest:.3g}, which is not small: the load may be past collapse"
        warnings.warn(text, AccuracyWarning, stacklevel=2)
    summary |= audit(watch.histories(), check and not failure, progress, comm)
    table = np.array(ledger.rows)
    reactions = {name: table[:, 1 + 2 * i : 3 + 2 * i] for i, name in enumerate(conditions.names)}
    fields = driver.fields()
    if recorder:
        recorder.finish(columns, fields, summary)
    zooms = watch.zooms(ledger.substeps, tolerance, folder, comm)
    result = StructureResult(table[:, 0], reactions, fields, zooms, summary)
    if failure:
        kept = f" The {ledger.step} finished steps are in {folder}" if folder else ""
        raise ConvergenceError(failure + kept, result)
    return result


def _march(
    driver: StructureDriver,
    conditions: Conditions,
    factors: Floats,
    thickness: float,
    ledger: _Ledger,
    recorder: "_Recorder | None",
    shown: bool,
) -> str | None:
    """Solve the remaining steps. Returns why one failed."""

    def counters() -> Floats:
        return np.array(
            [solve_clock(), driver.iterations, driver.cuts, driver.cell_factorizations()]
        )

    for step in range(ledger.step + 1, len(factors)):
        before, factor = counters(), float(factors[step])
        try:
            driver.advance(factor)
        except ConvergenceError as error:
            return (
                f"step {step} of {len(factors) - 1}, to load factor {factor:g}: {error}. The "
                f"load may be past collapse; it carried a factor of {driver.committed.factor:g}."
            )
        finally:
            seconds, *others = (counters() - before).tolist()
            spent = [seconds, *map(round, others)]
            for key, amount in zip(_COUNTS, spent, strict=True):
                ledger.counts[key] += amount
        reactions = thickness * conditions.reactions(driver.committed.forces, factor)
        ledger.rows.append(np.append(factor, reactions))
        ledger.substeps.append(len(driver.committed.watched_strain))
        if recorder:
            recorder.record()
        if shown:
            say(
                f"step {step:>4}/{len(factors) - 1}  factor {factor:<9.4g} "
                f"{spent[1]:>2} iterations  residual {driver.residuals[-1]:.0e}  "
                f"{spent[2]} cuts  {seconds:.2f} s"
            )
    return None


def _digest(*arrays: NDArray[Any]) -> str:
    return hashlib.sha256(b"".join(array.tobytes() for array in arrays)).hexdigest()[:16]


def _check_folder(folder: Path | None, resume: bool, overwrite: bool) -> None:
    if resume and (overwrite or folder is None):
        raise InputError("resume needs an output folder, and excludes overwrite")
    if folder and results.earlier_results(folder) and not (resume or overwrite):
        raise InputError(
            f"{folder} holds earlier results. Go on with --resume, replace them with --overwrite, "
            "or choose another folder."
        )


class _Recorder:
    def __init__(
        self,
        folder: Path,
        case: dict[str, Any],
        mesh: Mesh,
        driver: StructureDriver,
        ledger: _Ledger,
        steps: int,
        comm: Comm,
    ) -> None:
        self._folder, self._mesh, self._driver, self._ledger = folder, mesh, driver, ledger
        self._steps, self._comm = steps, comm
        self._checkpoint = Checkpoint(folder / "checkpoint", case, comm)
        self._series = results.FieldSeries(folder / "fields", mesh, steps)
        self._next_checkpoint = 0.0

    def start(self, columns: list[str], resume: bool) -> None:
        ledger, table = self._ledger, self._folder / "reactions.csv"
        if resume and self._checkpoint.exists():
            arrays, ledger.counts = self._checkpoint.read(self._driver)
            ledger.rows, ledger.substeps = list(arrays["rows"]), arrays["substeps"].tolist()
        else:
            if resume and on_root(self._comm, table.exists):
                raise InputError(f"cannot resume: {self._folder} has results, but no checkpoint")
            on_root(self._comm, lambda: results.clear_results(self._folder))
            self._save_checkpoint()
            self._next_checkpoint = 0.0

        def open_table() -> None:
            self._table = results.GrowingTable(table, columns, ledger.rows)

        on_root(self._comm, open_table)
        if ledger.step == 0:
            self._write_fields()

    def record(self) -> None:
        ledger = self._ledger
        on_root(self._comm, lambda: self._table.append(ledger.step, ledger.rows[-1]))
        self._write_fields()
        if (
            self._comm.bcast(time.monotonic() >= self._next_checkpoint)
            or ledger.step == self._steps
        ):
            self._save_checkpoint()

    def _write_fields(self) -> None:
        if self._series.wants(self._ledger.step):
            fields = self._driver.fields()
            on_root(self._comm, lambda: self._series.write(self._ledger.step, fields))

    def _save_checkpoint(self) -> None:
        start, ledger = time.monotonic(), self._ledger
        arrays = {"rows": np.array(ledger.rows), "substeps": np.array(ledger.substeps)}
        self._checkpoint.write(ledger.step, self._driver, arrays, ledger.counts)
        self._next_checkpoint = start + (time.monotonic() - start) / _CHECKPOINT_SHARE

    def finish(self, columns: list[str], fields: Fields, summary: dict[str, Any]) -> None:
        def write() -> None:
            from fe2._files import pictures  # Matplotlib takes long to load

            results.write_summary(self._folder, summary)
            pictures.save_reactions(
                self._folder / "reactions.png", columns, np.array(self._ledger.rows)
            )
            title = f"load factor {self._driver.committed.factor:g}"
            pictures.save_fields(self._folder / "fields.png", self._mesh, fields, title)

        on_root(self._comm, write)
