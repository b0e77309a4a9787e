"""`calibrate`: the missing values of a case or a family, from test curves; and its outputs."""

import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from itertools import repeat
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from fe2._calibration.fitting import Fit, by_test, find_fits
from fe2._calibration.loading import loading_of
from fe2._calibration.measurement import Measurement
from fe2._calibration.report import report_of
from fe2._calibration.simulation import Simulator
from fe2._calibration.specimen import cells_in
from fe2._calibration.uncertainty import uncertainty_of
from fe2._calibration.units import unit_mismatch
from fe2._files.building import find_file
from fe2._files.calibrated_case import calibrated_case
from fe2._files.columns import common_stress_unit
from fe2._files.folder import set_aside
from fe2._files.measurements import PreparedTest
from fe2._files.parameters import names_in
from fe2._materials.family import Family
from fe2._materials.material import Material
from fe2._runs.case import open_case, region_family
from fe2._runtime.arrays import Floats
from fe2._runtime.errors import AccuracyWarning, ConvergenceError, InputError, blaming, warn
from fe2._runtime.interrupts import note_saved
from fe2._runtime.jobs import job
from fe2._runtime.lazy import defer_imports
from fe2._runtime.mpi import Comm, on_root, together, world
from fe2._runtime.progress import say
from fe2._runtime.storage import PathLike, require_new, write_report, write_whole

if TYPE_CHECKING:
    from fe2._pictures.calibration import FittedCurve, save_calibration
defer_imports(globals())

_REPORT = "calibration.json"
_PICTURE = "calibration.png"
_CASE = "calibrated.toml"
_DIGITS = 7  # of a value in the calibrated case: far more than any test determines

type Tests = Sequence[Mapping[str, Any]]


@job()
def calibrate(
    source: PathLike | Family,
    tests: Tests | None = None,
    *,
    parameters: Mapping[str, float | str] | None = None,
    region: str | None = None,
    output: PathLike | None = None,
    overwrite: bool = False,
    progress: bool = False,
    comm: Comm | None = None,
) -> dict[str, Any]:
    """Find the values of parameters from test curves, by weighted least squares on the stress.

    Parameters
    ----------
    source
        A case file, whose parameters without a value are sought; or a `Family`, all of whose are.
    tests
        Dicts with the keys of a case's `test`, in place of the case's. Instead of a `file`, they
        may have arrays for `strain`, `stress`, `time` and `temperature`.
    parameters
        Values that are held fixed, in a case.
    region
        Which material, if the case has several.
    output
        A folder for `calibration.json`, a picture and, from a case, `calibrated.toml`.
    overwrite
        Whether to replace an earlier calibration there. Otherwise it is moved aside.
    progress
        Whether to show the values so far on standard error.
    comm
        The ranks that call this together, and share the solves; by default, all.

    Returns
    -------
    dict
        What `calibration.json` holds, such as `["parameters"][NAME]["value"]` and `["deviation"]`.
        Each of its `warnings` is also raised as an `AccuracyWarning`.
    """
    comm = comm or world()
    if isinstance(source, Family):
        if parameters or region:
            raise InputError("parameters and region are for a case; a family has its own ranges")
        family = source
        names = [_REPORT, _PICTURE]
    else:
        family, case_tests = _read_case(Path(source), parameters, region, comm)
        tests = case_tests if tests is None else tests
        names = [_REPORT, _PICTURE, _CASE]
    _require_task(family, tests)
    members = _members(family, comm)
    prepared = on_root(comm, lambda: _prepare(tests or (), members[0]))
    files = [] if output is None else [Path(output, name) for name in names]
    on_root(comm, lambda: _require_writable(files))

    def tell(text: str) -> None:
        note_saved(f"Nothing was saved. The last values were those of the {text}.")
        if progress and comm.rank == 0:
            say(text)

    fit, report = _calibrated(family, prepared, members, tell, comm)
    if output is not None:
        curves = _curves(fit, prepared)
        found = {name: entry["value"] for name, entry in report["parameters"].items()}

        def write() -> None:
            folder = Path(output)
            if not overwrite and (earlier := [file for file in files if file.exists()]):
                set_aside(folder, earlier)
            note_saved(f"The results so far are in {folder}.")
            write_report(folder / _REPORT, report)
            if not isinstance(source, Family):
                values = {**(parameters or {}), **_rounded(found, family)}
                text = calibrated_case(Path(source), values, report["warnings"], folder)
                write_whole(folder / _CASE, text)
            save_calibration(folder / _PICTURE, curves, _captions(report))

        on_root(comm, write)
    for text in report["warnings"]:
        warn(text)
    return report


def _read_case(
    case: Path, given: Mapping[str, float | str] | None, region: str | None, comm: Comm
) -> tuple[Family, Tests]:
    with open_case(case, comm, parameters=given) as (keys, builder):
        missing = [name for name, each in builder.parameters.items() if each.value is None]
        if not missing:
            raise InputError(
                "there is nothing to calibrate. In [parameters], give each unknown a range and no "
                'value, as in strength = { range = [50.0, 400.0] }, and use it as "$strength"'
            )
        if keys.materials is not None:
            users = [name for name, table in keys.materials.items() if names_in(table) & {*missing}]
            if len(users) == 1:
                region = region or users[0]
            if region in keys.materials:
                used = names_in(keys.materials[region])
                if not (missing := [name for name in missing if name in used]):
                    raise InputError(f"materials.{region}: all of its parameters have a value")
        family = region_family(keys, builder, region, missing)
    tests = [
        entry | {"file": find_file(case.parent, entry["file"])}
        if isinstance(entry.get("file"), str)
        else entry
        for entry in keys.test
    ]
    return family, tests


def _require_task(family: Family, tests: Tests | None) -> None:
    if not tests or isinstance(tests, Mapping) or not all(isinstance(t, Mapping) for t in tests):
        raise InputError(
            'list the tests, as in test = [{ file = "curve.csv", component = "xx" }]. In a case, '
            "that line goes above the first [table]"
        )
    if not family.ranges:
        raise InputError("there is nothing to calibrate: the family has no parameters")
    for name, (low, high) in family.ranges.items():
        if low == high:
            raise InputError(f"the ends of the range of {name} are equal")


def _members(family: Family, comm: Comm) -> list[Material]:
    """From the middle of the ranges and from near their corners, as far as they can be built."""
    members: list[Material] = []
    failures = []

    def add(shares: Iterable[float]) -> None:
        ranges = zip(family.ranges.items(), shares, strict=False)
        try:
            members.append(
                family(**{name: a + share * (b - a) for (name, (a, b)), share in ranges})
            )
        except (InputError, ConvergenceError) as error:
            failures.append(error)

    low, high = 1e-6, 1 - 1e-6
    with together(comm), warnings.catch_warnings(action="ignore", category=AccuracyWarning):
        for share in (0.5, low, high, 0.25, 0.75):
            if len(members) < 3:
                add(repeat(share))
        # One parameter may stiffen the material where the others soften it.
        for is_high in np.eye(len(family.ranges)) if len(family.ranges) > 1 else ():
            add(np.where(is_high, high, low).tolist())
        if not members:
            raise failures[0]
    return members


def _prepare(tests: Tests, material: Material) -> list[PreparedTest]:
    prepared = [PreparedTest(entry, number, material) for number, entry in enumerate(tests, 1)]
    try:
        common_stress_unit(test.stress_unit for test in prepared)
    except InputError as error:
        raise InputError(f"{error}, or give a test the `stress_scale` that converts it") from None
    return prepared


def _require_writable(files: Sequence[Path]) -> None:
    for file in files:
        if file.parent.is_file():
            raise InputError(f"{file.parent} is a file; the output needs a folder of that name")
        require_new(file, overwrite=True)


def _calibrated(
    family: Family,
    prepared: Sequence[PreparedTest],
    members: Sequence[Material],
    tell: Callable[[str], None],
    comm: Comm,
) -> tuple[Fit, dict[str, Any]]:
    tests = [test.used for test in prepared]
    mismatches = [unit_mismatch(test, members) for test in tests]
    loadings = []
    for test, mismatch in zip(tests, mismatches, strict=True):
        if mismatch and mismatch.certain:
            raise InputError(mismatch.message)
        with blaming(test.name):
            loadings.append(loading_of(test))
    simulator = Simulator(family, tests, loadings, comm)
    if (rows := sum(len(test.stress) for test in tests)) < simulator.size + 2:
        raise InputError(f"{rows} rows under load are too few for {simulator.size} unknowns")
    best, *others = find_fits(simulator, not cells_in(members[0]), tell)
    for mismatch in filter(None, mismatches):
        if not best.fits:
            raise InputError(mismatch.message)
        warn(mismatch.message)
    report = report_of(family, best, uncertainty_of(best, others))
    simulator.repeat_with_warnings(best.x, best.objective.steps, best.objective.tolerance)
    return best, report


def _rounded(values: Mapping[str, float], family: Family) -> dict[str, float]:
    return {
        name: float(np.clip(float(f"{value:.{_DIGITS}g}"), *family.ranges[name]))
        for name, value in values.items()
    }


def _captions(report: Mapping[str, Any]) -> list[str]:
    return [
        f"{name} = {entry['value']:.5g} "
        + (f"± {entry['deviation']:.2g}" if entry["determined"] else "(not determined)")
        for name, entry in report["parameters"].items()
    ]


def _curves(fit: Fit, prepared: Sequence[PreparedTest]) -> list[FittedCurve]:
    simulator = fit.objective.simulator
    curves = []
    for index, model in enumerate(by_test(simulator, fit.stress)):
        test = prepared[index].used
        recorded = prepared[index].recorded
        shift = simulator.shift(fit.x, index)
        name, rows = _abscissa(test, shift)
        is_unused = ~np.isin(recorded.stress, test.stress) & (recorded.stress != 0)
        unused = _abscissa(recorded, shift, name)[1][is_unused], recorded.stress[is_unused]
        verdict = "" if fit.noises[index].fits else ": does not fit"
        curves.append(
            FittedCurve(
                title=f"{test.name}, {fit.noises[index].error:.2%} off{verdict}",
                x_label=f"strain {test.component}" if name == "strain" else name,
                y_label=f"stress {test.component}",
                x=rows,
                measured=test.stress,
                model=model,
                unused=unused,
            )
        )
    return curves


def _abscissa(test: Measurement, shift: float, name: str | None = None) -> tuple[str, Floats]:
    """The strain, unless that is held for much of the test."""
    columns = {"strain": test.strain - shift, **test.timeline.columns}
    if name is None:
        is_held = np.ptp(np.quantile(test.strain, [0.45, 0.75])) <= 0.03 * np.abs(test.strain).max()
        changing = [name for name, values in test.timeline.columns.items() if np.ptp(values)]
        name = changing[-1] if is_held and changing else "strain"
    return name, columns[name]
