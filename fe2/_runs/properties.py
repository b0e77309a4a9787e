"""`find_properties`: a material's elastic constants, stress-strain curves and yield surface."""

import warnings
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from fe2._accuracy.approximation import cell_behind
from fe2._accuracy.replays import map_over_ranks
from fe2._accuracy.timeless import refuse_timeless_models
from fe2._cell.cell import Cell, similar_cell
from fe2._cell.conditions import BOUNDARIES
from fe2._cell.conduction import (
    effective_conductivity,
    element_conductivities,
    has_conductivity,
    lacking_conductivity,
    tensor_of,
    turned_tensor,
)
from fe2._cell.constants import bounds, engineering_constants, fractions, spread
from fe2._cell.mechanisms import carries, warn_of_mechanisms
from fe2._drivers.thermal import held_stress
from fe2._drivers.timeline import wanted_by
from fe2._drivers.yielding import OFFSET, StressPath, load_proportionally
from fe2._fem.newton import require_tolerance
from fe2._materials.conductivity import under_hypothesis
from fe2._materials.elastic import Anisotropic
from fe2._materials.kinematics import require_small_strain
from fe2._materials.laminate import Laminate, core_of
from fe2._materials.local_axes import LocallyTurned, in_law_axes
from fe2._materials.material import (
    Material,
    initial_tangent,
    is_elastic,
    laws_in,
    needs_of,
    strain_size,
)
from fe2._materials.orientation import turned_like, unturned
from fe2._materials.voigt import DIMENSION, STRAIN_NAMES, STRESS_NAMES
from fe2._runs.auditing import engine_entries, geometry_entries, method_caption
from fe2._runs.error_budget import budget_entries
from fe2._runs.mesh_check import MeshCheck
from fe2._runs.sampling import sample_statistics, seeds_for
from fe2._runtime.arrays import Floats
from fe2._runtime.errors import AccuracyWarning, InputError, require_positive, warn
from fe2._runtime.jobs import job
from fe2._runtime.mpi import MPI, Comm, on_root, together, world
from fe2._runtime.progress import long_solve, say, show_long_solves
from fe2._runtime.storage import PathLike, require_new, write_report, write_whole

# In each plane of stresses. More draw a smoother yield surface, and each costs a path.
_DIRECTIONS = 24
_CURVE_PLASTIC_STRAIN = 0.02  # where the stress-strain curves end
_FILES = ("properties.json", "properties.png", "yield_surface.csv", "curves.csv")


@job()
def find_properties(
    material: Material,
    *,
    plastic: bool = True,
    tolerance: float = 1e-4,
    strain_rate: float = 1e-3,
    check_mesh: bool = False,
    accuracy: float | None = None,
    samples: int | None = None,
    output: PathLike | None = None,
    overwrite: bool = False,
    progress: bool = False,
    comm: Comm | None = None,
) -> dict[str, Any]:
    """Find a material's elastic constants and their bounds, its conductivity, and where it yields.

    The yield stress is the stress at an equivalent plastic strain of 0.2 %, under a stress of
    fixed direction and at a constant temperature. The elastic constants and the expansion are the
    instantaneous ones.

    Parameters
    ----------
    material
        A law, a cell or a surrogate.
    plastic
        If false, only the elastic properties are found.
    tolerance
        The relative residual at which Newton's method stops.
    strain_rate
        Of the curves and the yield stresses of a viscous material, per unit of its time.
    check_mesh
        Whether to estimate the error that a cell's mesh causes, as `mesh_error`.
    accuracy
        The relative error for which that check advises a size. The default is 0.01.
    samples
        Of a random cell: how many seeds, from its own on, give `samples.mean` and
        `samples.deviation`.
    output
        A folder for `properties.json`, the tables of the curves and the yield surface, and a
        picture.
    overwrite
        Whether to replace earlier results there.
    progress
        Whether to print a line for each direction of stress.
    comm
        The ranks that make this call together, and share the work. The default is all.

    Returns
    -------
    dict
        What `properties.json` holds.
    """
    require_small_strain([material], "find_properties")
    comm = comm or world()
    material = in_law_axes(material)  # a structure's mesh may turn it
    require_tolerance(tolerance)
    require_positive("strain_rate", strain_rate)
    refuse_timeless_models([material], temperature_changes=False)
    if accuracy is not None:
        require_positive("accuracy", accuracy)
    seeds = None if samples is None else seeds_for(material, samples)
    mesh_check = check_mesh and MeshCheck({"all": material}, accuracy, progress, comm)
    files = output is not None and on_root(
        comm, lambda: [require_new(Path(output, name), overwrite) for name in _FILES]
    )
    show_long_solves(progress and comm.rank == 0)
    real = cell_behind(material) or material
    if any("temperature" in law.needs for law in laws_in(real)):
        warn(
            "a law depends on the temperature, and these properties are those at a temperature of 0"
        )
    solve = partial(_properties, plastic=plastic, tolerance=tolerance, strain_rate=strain_rate)
    report, paths = solve(material, comm, with_curves=True, progress=progress)
    if mesh_check:
        report |= mesh_check.of_properties(paths[: strain_size(material)])
    if seeds:
        report["samples"] = sample_statistics(
            material, seeds, report, lambda other: solve(other, MPI.COMM_SELF)[0], progress, comm
        )
    report |= budget_entries([material], report)
    if files:
        on_root(comm, lambda: _write(files, material, report, paths))
    return report


def _properties(
    material: Material,
    comm: Comm,
    *,
    plastic: bool,
    tolerance: float,
    strain_rate: float,
    with_curves: bool = False,
    progress: bool = False,
) -> tuple[dict[str, Any], list[StressPath]]:
    """The report, and the paths. Without curves, they only find the yield stresses in it."""
    real = cell_behind(material) or material
    report = _elastic(material, comm) | _expansion(material) | geometry_entries([material])
    _add_conductivity(report, material, comm)
    is_viscous = "time" in wanted_by(real)
    if is_viscous:
        report["elastic_constants"] = "instantaneous"
    paths: list[StressPath] = []
    if plastic and not is_elastic(real):
        paths, compressions = _stress_paths(
            material, tolerance, strain_rate, with_curves, progress, comm
        )
        size = strain_size(material)
        report["yield_stress"] = _yield_stresses(paths[:size], size)
        report["compressive_yield_stress"] = _yield_stresses(compressions, size)
        if is_viscous:
            report["strain_rate"] = float(strain_rate)
    return report, paths


def _yield_stresses(paths: list[StressPath], size: int) -> dict[str, float | None]:
    """Their magnitudes, from a path along each of the first components."""
    return {
        STRESS_NAMES[size][k]: None
        if path.yield_stress is None
        else abs(float(path.yield_stress[k]))
        for k, path in enumerate(paths)
    }


def _expansion(material: Material) -> dict[str, list[float]]:
    """The strain per degree that leaves no mean stress, if all phases expand."""
    cell = cell_behind(core_of(material))
    phases = cell.phases if cell else {"material": material}
    lacking = [name for name, law in phases.items() if "temperature" not in needs_of(law)]
    if 0 < len(lacking) < len(phases):
        warn(
            f"the cell's expansion is left out, since {', '.join(lacking)} has no `expansion`. "
            "Set it to 0 in a phase that does not expand."
        )
    if lacking:
        return {}
    laminate, turn = unturned(material)
    if not isinstance(laminate, Laminate):
        return {"expansion": _free_expansion(material).tolist()}
    # By lamination theory, from the very constants that are reported of its ply.
    linear = _linear_laminate(laminate)
    pairs = zip(linear.plies, laminate.plies, strict=True)
    stress = linear.mean([each.elastic_stiffness @ _free_expansion(ply) for each, ply in pairs])
    strain = np.linalg.pinv(linear.elastic_stiffness, rcond=1e-14) @ stress
    return {"expansion": np.linalg.solve(turn, strain).tolist()}


def _free_expansion(material: Material) -> Floats:
    compliance = np.linalg.pinv(material.elastic_stiffness, rcond=1e-14)
    return 0.0 - compliance @ held_stress(material, 0.0)


def _add_conductivity(report: dict[str, Any], material: Material, comm: Comm) -> None:
    """If all phases have one. A cell's is found under each kind of conditions that it can have."""
    cell = cell_behind(core_of(material))
    if cell and (lacking := lacking_conductivity(cell)):
        if len(lacking) < len(cell.phases):
            warn(
                f"the cell's conductivity is left out, since {', '.join(lacking)} has no "
                "`conductivity`. Set it to 0 in an insulator."
            )
        return
    if cell is None or isinstance(unturned(material)[0], Laminate):
        if has_conductivity(material):
            tensor = on_root(comm, lambda: tensor_of(material))
            report["conductivity"] = under_hypothesis(tensor, material.hypothesis).tolist()
        return
    with together(comm):
        conductivities = element_conductivities(cell)
    boundaries = [name for name in BOUNDARIES if report.get(name)] or [cell.boundary]

    def conductivity_under(boundary: str, ranks: Comm | None) -> list[list[float]]:
        with warnings.catch_warnings(action="ignore", category=AccuracyWarning):  # given before
            similar = similar_cell(cell, boundary=boundary, comm=ranks)
        with long_solve(f"conductivity, {boundary}"):
            effective = effective_conductivity(similar, conductivities)
        return turned_tensor(effective, unturned(material)[1]).tolist()

    matrices = _under_each(cell, conductivity_under, boundaries, comm)
    for boundary, matrix in zip(boundaries, matrices, strict=True):
        if boundary in report:
            report[boundary]["conductivity"] = matrix
    report["conductivity"] = matrices[boundaries.index(cell.boundary)]


def _under_each[T](
    cell: Cell, task: Callable[[str, Comm | None], T], boundaries: Sequence[str], comm: Comm
) -> list[T]:
    """The ranks take a kind of conditions each, or share the unit loads of a cell of voxels."""
    if cell.backend == "voxel":
        return [task(boundary, comm) for boundary in boundaries]
    return map_over_ranks(comm, lambda boundary: task(boundary, None), boundaries)


def _elastic(material: Material, comm: Comm) -> dict[str, Any]:
    cell, turn = unturned(material)

    def described(stiffness: Floats) -> dict[str, Any]:
        outer = turn.T @ stiffness @ turn
        return {"stiffness": outer.tolist(), **engineering_constants(outer, material.hypothesis)}

    report: dict[str, Any] = {"hypothesis": material.hypothesis, **engine_entries([material])}
    if isinstance(cell, Laminate):
        cell = _linear_laminate(cell)
    if not isinstance(cell, Cell):
        return report | described(initial_tangent(cell))
    phases = _linear_phases(cell)

    def stiffness_under(boundary: str, ranks: Comm | None) -> Floats | str:
        """Or why this kind of boundary condition does not apply."""
        try:
            similar = similar_cell(cell, phases=phases, boundary=boundary, comm=ranks)
            with long_solve(f"stiffness, {boundary}"):
                return similar.elastic_stiffness
        except InputError as error:
            return str(error)

    with warnings.catch_warnings(action="ignore", category=AccuracyWarning):  # given before
        by_boundary = dict(
            zip(BOUNDARIES, _under_each(cell, stiffness_under, BOUNDARIES, comm), strict=True)
        )
    if isinstance(stiffness := by_boundary[cell.boundary], str):
        raise InputError(stiffness)
    warn_of_mechanisms(stiffness)
    linear, periodic = by_boundary["linear"], by_boundary["periodic"]
    excess = None
    if isinstance(linear, str) or isinstance(periodic, str):
        cause = linear if isinstance(linear, str) else periodic
        warn(f"there is no spread between linear and periodic conditions, as {cause}")
    elif (excess := spread(linear, periodic)) is None and cell.boundary != "periodic":
        warn(
            "the cell's solid does not connect in some direction: it has no stiffness there under "
            "periodic conditions, and what it has under linear ones comes from its held faces"
        )
    return report | {
        "boundary": cell.boundary,
        **described(stiffness),
        "fractions": dict(zip(cell.phases, fractions(cell).tolist(), strict=True)),
        "bounds": {name: described(bound) for name, bound in bounds(cell).items()},
        **{name: None if isinstance(k, str) else described(k) for name, k in by_boundary.items()},
        "spread": excess,
    }


def _linear_laminate(laminate: Laminate) -> Laminate:
    """With its cell as `_elastic` takes one, and so without the mean dilatation of plastic flow."""
    cell = unturned(laminate.ply)[0]
    if not isinstance(cell, Cell):
        return laminate
    with warnings.catch_warnings(action="ignore", category=AccuracyWarning):  # given before
        linear = similar_cell(cell, phases=_linear_phases(cell))
        return Laminate(turned_like(laminate.ply, linear), laminate.layup)


def _linear_phases(cell: Cell) -> dict[str, Material]:
    return {name: _linearized(law) for name, law in cell.phases.items()}


def _linearized(law: Material) -> Material:
    linear = Anisotropic(initial_tangent(in_law_axes(law)), law.hypothesis)
    if isinstance(law, LocallyTurned):
        return LocallyTurned(linear, law.rotations, law.choice)
    return linear


def _planes(size: int) -> list[Floats]:
    """Directions of sig_xx with sig_yy, and with sig_xy."""
    angles = np.arange(_DIRECTIONS) * 2 * np.pi / _DIRECTIONS
    circle = np.column_stack([np.cos(angles), np.sin(angles)]).round(15)
    return [circle @ np.eye(size)[[0, other]] for other in (1, DIMENSION[size])]


def _stress_paths(
    material: Material,
    tolerance: float,
    strain_rate: float,
    with_curves: bool,
    progress: bool,
    comm: Comm,
) -> tuple[list[StressPath], list[StressPath]]:
    """A long path for each component of stress, and then those of the `_planes`, up to yield.

    The second list has the compression along each axis.
    """
    size = strain_size(material)
    planes = _planes(size) if with_curves else []
    directions = np.vstack([np.eye(size), *planes, -np.eye(size)[: DIMENSION[size]]])
    is_odd = all(law.traits.odd for law in laws_in(material))  # with no thermal strain
    # Each direction is solved once. For an odd material, that also gives the opposite one.
    cosines = directions @ directions.T
    alike = np.isclose(np.abs(cosines) if is_odd else cosines, 1)
    first_alike = alike.argmax(axis=1).tolist()
    distinct = sorted(set(first_alike))

    def solve(index: int) -> StressPath:
        if progress and comm.rank == 0:
            say(f"stress direction {distinct.index(index) + 1}/{len(distinct)}")
        if not carries(material.elastic_stiffness, directions[index]):
            return StressPath(np.zeros((1, size)), np.zeros((1, size)))
        end = _CURVE_PLASTIC_STRAIN if with_curves and index < size else OFFSET
        return load_proportionally(material, directions[index], end, tolerance, strain_rate)

    solved = dict(zip(distinct, map_over_ranks(comm, solve, distinct), strict=True))
    for index, path in solved.items():
        # A path of no steps is a stress that the cell cannot carry, as it has said.
        if path.failure or (path.yield_stress is None and len(path.strain) > 1):
            cause = f"the path ends early ({path.failure})" if path.failure else "it does not yield"
            warn(f"under a stress along {(directions[index].round(2) + 0.0).tolist()}, {cause}")
    paths = [
        solved[first] if cosines[index, first] > 0 else solved[first].opposite()
        for index, first in enumerate(first_alike)
    ]
    return paths[: -DIMENSION[size]], paths[-DIMENSION[size] :]


def _write(
    files: list[Path], material: Material, report: dict[str, Any], paths: list[StressPath]
) -> None:
    from fe2._pictures.figures import save_properties  # Matplotlib takes long to load

    report_file, picture, surface_table, curve_table = files
    write_report(report_file, report)
    size = strain_size(material)
    names = STRESS_NAMES[size]
    yields = [path.yield_stress for path in paths[size:]]
    _table(
        surface_table,
        [*names, "direction"],
        [[*stress, index] for index, stress in enumerate(yields) if stress is not None],
    )
    steps = [
        [k + 1, step, *strain, *stress]
        for k, path in enumerate(paths[:size])
        for step, (strain, stress) in enumerate(zip(path.strain, path.stress, strict=True))
    ]
    _table(curve_table, ["path", "step", *STRAIN_NAMES[size], *names], steps)
    limits = report.get("bounds", {"reuss": report, "voigt": report})
    moduli = {
        name: [limits["reuss"][name], value, limits["voigt"][name]]
        for name, value in report.items()
        if name.startswith(("E_", "G_"))
    }
    curves = {
        names[k]: np.column_stack([path.strain[:, k], path.stress[:, k]])
        for k, path in enumerate(paths[:size])
    }
    points = np.array([np.full(size, np.nan) if stress is None else stress for stress in yields])
    surface = (
        [points[:_DIRECTIONS, [0, 1]], points[_DIRECTIONS:, [0, DIMENSION[size]]]] if paths else []
    )
    title = material.hypothesis.replace("_", " ").replace("3d", "3D") + method_caption([material])
    if "strain_rate" in report:
        title += f"; strain rate {report['strain_rate']:g}"
    if report.get("spread") is not None:
        title += f"; linear conditions are up to {report['spread']:.1%} stiffer than periodic ones"
    save_properties(picture, moduli, curves, surface, title)


def _table(path: Path, columns: list[str], rows: list[list[Any]]) -> None:
    """With no rows, an earlier run's table must not stay."""
    path.unlink(missing_ok=True)
    if rows:
        lines = (",".join(f"{value + 0.0:.12g}" for value in row) for row in rows)
        write_whole(path, "\n".join([",".join(columns), *lines, ""]))
