"""A structure through its load history."""

import hashlib
import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fe2._cell.cell import Cell
from fe2._cell.fields import Fields
from fe2._drivers.boundary import Boundary, Conditions
from fe2._drivers.loading import from_zero
from fe2._drivers.structure import StructureDriver
from fe2._fem.newton import DEFAULT_TOLERANCE, require_tolerance
from fe2._fem.regions import check_materials
from fe2._materials.material import Material
from fe2._meshing.mesh import Mesh
from fe2._runs.auditing import audit, warn_of_large_strain
from fe2._runs.recording import COUNTS, Ledger, Recorder, check_folder
from fe2._runs.watching import Watch
from fe2._runtime.arrays import Floats, finite_array
from fe2._runtime.compiling import solve_clock
from fe2._runtime.errors import (
    ConvergenceError,
    require_choice,
    require_positive,
)
from fe2._runtime.interrupts import explaining_interrupts
from fe2._runtime.mpi import Comm, on_root, world
from fe2._runtime.progress import say
from fe2._runtime.storage import PathLike
from fe2._runtime.threads import sharing_cores

SCHEMES = ("monolithic", "nested")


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


@sharing_cores()
@explaining_interrupts()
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
    on_root(comm, lambda: check_folder(folder, resume, overwrite, len(spots)))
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
    ledger = Ledger([np.zeros(len(columns))])
    ledger.counts["solve_seconds"] = solve_clock() - start
    recorder = None
    if folder:
        case = {
            "mesh": _digest(mesh.points, *mesh.elements, *mesh._peculiarities()),
            "materials": [_digest(region_of), *(m.describe() for m in materials)],
            # A built-in cell is described by its recipe, which another gmsh may mesh differently.
            "cell meshes": [m.mesh._fingerprint() for m in materials if isinstance(m, Cell)],
            "boundaries": [
                *columns,
                _digest(conditions.unknown, conditions.displacement, conditions.load.astype("<f4")),
            ],
            "loading": _digest(factors),
            "zoom": spots.tolist(),
            **{"thickness": float(thickness), "tolerance": tolerance, "scheme": scheme},
        }
        recorder = Recorder(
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
    if not failure:
        warn_of_large_strain(driver.committed.peak_strain.max(), "the load may be past collapse")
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
    ledger: Ledger,
    recorder: Recorder | None,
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
            for key, amount in zip(COUNTS, spent, strict=True):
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
