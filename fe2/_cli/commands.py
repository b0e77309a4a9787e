"""The simulator's commands: thin layers on the Python API."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option, Typer

import fe2
from fe2 import plugins
from fe2._cli.printing import print_table, print_text, speaks
from fe2._runtime.errors import InputError, blaming
from fe2._runtime.lazy import defer_imports
from fe2._runtime.progress import say

if TYPE_CHECKING:
    from fe2._accuracy.estimate import tolerance_for
    from fe2._cli.exporting import export_case
    from fe2._drivers.timeline import Timeline
    from fe2._files.mesh_report import describe_mesh
    from fe2._files.parameters import parameter_values
    from fe2._materials.kinematics import strain_names, stress_names
    from fe2._meshing.voxel_report import describe_voxels
    from fe2._pictures.mesh_figures import save_mesh
    from fe2._runs.case import open_case, region_material, solver_keys
    from fe2._runs.refining import require_accuracy
    from fe2._runtime.mpi import on_root
defer_imports(globals())

# The arguments that several commands share.
Case = Annotated[Path, Argument(metavar="CASE", help="A TOML case file.", show_default=False)]
OutputFolder = Annotated[
    Path | None,
    Option("-o", "--output", metavar="DIR", help="Default: results/ and the case's name."),
]
OutputFile = Annotated[Path, Option("-o", "--output", metavar="FILE", help="The file to write.")]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace earlier results.")]
Quiet = Annotated[
    bool, Option("--quiet", "-q", help="Show no progress; only results and warnings.")
]
Surrogate = Annotated[
    str | None,
    Option(metavar="MODEL", help="A model's file or name, to stand in for the material."),
]
Set = Annotated[
    list[str] | None,
    Option("--set", metavar="NAME=VALUE", help="Give a parameter its value. It may be repeated."),
]
Check = Annotated[bool, Option(help="Measure a surrogate's error against the real material.")]
CheckMesh = Annotated[
    bool, Option("--check-mesh", help="Estimate the error that the cell's mesh causes.")
]
Backend = Annotated[
    str,
    Option(metavar="NAME", help="auto, compiled, voxel for images, or dolfinx, the reference."),
]
LinearSolver = Annotated[
    str, Option(metavar="NAME", help="auto, cholesky, petsc-direct or petsc-multigrid.")
]
Region = Annotated[str | None, Option(help="Which material, if the case has several.")]
Accuracy = Annotated[
    float | None, Option(metavar="A", help="The relative error to stay within, such as 0.005.")
]


def point(
    case: Case,
    output: OutputFolder = None,
    surrogate: Surrogate = None,
    check: Check = True,
    check_mesh: CheckMesh = False,
    backend: Backend = "auto",
    linear_solver: LinearSolver = "auto",
    overwrite: Overwrite = False,
    quiet: Quiet = False,
    settings: Set = None,
) -> None:
    """Drive one material, such as a cell, along a path."""
    loaded = fe2.load_case(
        case,
        parameters=parameter_values(settings),
        surrogate=surrogate,
        backend=backend,
        linear_solver=linear_solver,
    )
    if not isinstance(loaded, fe2.PointCase):
        raise InputError(f"{case}: this is a structure, with no `path`; solve it with `fe2 run`")
    folder = output or Path("results", case.stem)
    _skip_matplotlib_help()
    with _naming(case):
        result = loaded.solve(
            output=folder,
            overwrite=overwrite,
            check=check,
            check_mesh=check_mesh,
            progress=not quiet,
        )
    last = len(result.strain) - 1
    steps = sorted({round(last * tenth / 10) for tenth in range(1, 11)})
    size = result.strain.shape[1]
    columns = ["step", *strain_names(size), *stress_names(size)]
    timeline = Timeline(loaded.time, loaded.temperature)
    print_table(
        [*columns, *timeline.columns],
        [[step, *result.strain[step], *result.stress[step], *timeline.at(step)] for step in steps],
    )
    _conclude(result.summary, folder, quiet)


def run(
    case: Case,
    output: OutputFolder = None,
    surrogate: Surrogate = None,
    accuracy: Accuracy = None,
    resume: Annotated[bool, Option("--resume", help="Go on from the folder's checkpoint.")] = False,
    zoom: Annotated[
        list[str] | None, Option(metavar="X,Y[,Z]", help="Also write the cell here, or the worst.")
    ] = None,
    check: Check = True,
    check_mesh: CheckMesh = False,
    backend: Backend = "auto",
    linear_solver: LinearSolver = "auto",
    overwrite: Overwrite = False,
    quiet: Quiet = False,
    settings: Set = None,
) -> None:
    """Solve a structure whose material is a law, a cell (FE²) or a network."""
    try:
        spots = [
            spot if spot == "worst" else [float(number) for number in spot.split(",")]
            for spot in zoom or []
        ]
    except ValueError:
        raise InputError(
            "--zoom takes a point's coordinates, as in --zoom 5.2,0.1, or worst"
        ) from None
    loaded = fe2.load_case(
        case,
        parameters=parameter_values(settings),
        surrogate=surrogate,
        backend=backend,
        linear_solver=linear_solver,
    )
    if not isinstance(loaded, fe2.StructureCase):
        raise InputError(f"{case}: this is one point along a `path`; solve it with `fe2 point`")
    folder = output or Path("results", case.stem)
    with _naming(case):
        result = loaded.solve(
            zoom=[*loaded.zoom, *spots],
            accuracy=loaded.accuracy if accuracy is None else accuracy,
            output=folder,
            resume=resume,
            gather=False,
            overwrite=overwrite,
            check=check,
            check_mesh=check_mesh,
            progress=not quiet,
        )
    _conclude(result.summary, folder, quiet)


def reduce(
    case: Case,
    output: OutputFile,
    accuracy: Accuracy = None,
    backend: Backend = "auto",
    overwrite: Overwrite = False,
    quiet: Quiet = False,
    settings: Set = None,
) -> None:
    """Store a case's reduced cells, for later runs with --surrogate."""
    loaded = fe2.load_case(case, parameters=parameter_values(settings), backend=backend)
    with _naming(case):
        report = loaded.reduce(output, overwrite=overwrite, progress=not quiet, accuracy=accuracy)
    print_text(
        f"{report['reduced']['modes']} modes and {report['reduced']['points']} points, within "
        f"{report['surrogate_error']:.2%} on this case. Use it with --surrogate {output}"
    )


def properties(
    case: Case,
    output: OutputFolder = None,
    region: Region = None,
    plastic: Annotated[bool, Option(help="Also find the curves and the yield surface.")] = True,
    strain_rate: Annotated[
        float, Option(metavar="RATE", help="Of a viscous material's curves, per unit of its time.")
    ] = 1e-3,
    check_mesh: CheckMesh = False,
    samples: Annotated[
        int | None, Option(metavar="N", help="Of a random cell: the mean and scatter of N seeds.")
    ] = None,
    accuracy: Accuracy = None,
    backend: Backend = "auto",
    linear_solver: LinearSolver = "auto",
    overwrite: Overwrite = False,
    quiet: Quiet = False,
    settings: Set = None,
) -> None:
    """Find a material's elastic constants and their bounds, its curves and its yield surface."""
    require_accuracy(accuracy)
    values = parameter_values(settings)
    with open_case(case, fe2.world(), backend, linear_solver, values) as (keys, builder):
        material = region_material(keys, builder, region)
    solver = solver_keys(keys)
    options: dict[str, Any] = {"output": output or Path("results", case.stem), "plastic": plastic}
    options |= {"check_mesh": check_mesh, "samples": samples}
    # The paths are too few for a reduced cell to pay, so an accuracy only loosens the iteration.
    if wanted := accuracy or solver.accuracy:
        options |= {"accuracy": wanted, "tolerance": tolerance_for(wanted)}
    elif "tolerance" in solver.model_fields_set:
        options["tolerance"] = solver.tolerance
    with _naming(case):
        report = fe2.find_properties(
            material, strain_rate=strain_rate, overwrite=overwrite, progress=not quiet, **options
        )
    columns = {"value": _named_constants(report)}
    if samples:
        columns |= {key: _named_constants(report["samples"][key]) for key in ("mean", "deviation")}
    print_table(
        ["property", *columns],
        [[name, *(column.get(name) for column in columns.values())] for name in columns["value"]],
    )
    if "elastic_constants" in report:
        at_rate = f" It yields as shown at a strain rate of {strain_rate:g} (--strain-rate)."
        print_text(
            "The material depends on time: its elastic constants are the instantaneous ones."
            + (at_rate if plastic else "")
        )
    _print_geometry(report)
    _print_budget(report)
    print_text(f"{_engines(report)}. Results: {options['output']}")


def calibrate(
    case: Case,
    output: OutputFolder = None,
    settings: Set = None,
    region: Region = None,
    overwrite: Overwrite = False,
    quiet: Quiet = False,
) -> None:
    """Find the parameters that have no value, from the case's test curves."""
    folder = output or Path("results", case.stem)
    report = fe2.calibrate(
        case,
        parameters=parameter_values(settings),
        region=region,
        output=folder,
        overwrite=overwrite,
        progress=not quiet,
    )
    rows = [
        [name, entry["value"], float(f"{entry['deviation']:.2g}") if entry["determined"] else None]
        for name, entry in report["parameters"].items()
    ]
    print_table(["parameter", "value", "deviation"], rows)
    errors = ", ".join(f"{test['error']:.2%} in {test['name']}" for test in report["tests"])
    print_text(f"The stress is off by {errors}. Results: {folder}")


def export(
    case: Case,
    output: OutputFile,
    surrogate: Surrogate = None,
    region: Annotated[str | None, Option(help="One region's material. Default: all.")] = None,
    subroutine: Annotated[
        str, Option(metavar="NAME", help="Another name, for your own UMAT to call.")
    ] = "UMAT",
    check: Check = True,
    overwrite: Overwrite = False,
    settings: Set = None,
) -> None:
    """Write the case's laws, or models of its cells, as a Fortran UMAT, for Abaqus or CalculiX."""
    values = parameter_values(settings)
    export_case(case, output, surrogate, region, subroutine, check, overwrite, values)


def mesh(
    file: Annotated[
        Path,
        Argument(metavar="FILE", help="A .msh, .geo, .inp, .xdmf, .vtk or .vtu file, or an image."),
    ],
    output: Annotated[
        Path | None,
        Option(
            "-o",
            "--output",
            metavar="PNG",
            help="The picture, or a folder for it. Default: the mesh's name, here.",
        ),
    ] = None,
    threshold: Annotated[
        list[str] | None,
        Option(metavar="VALUE", help="Of a grey scan: a value, or otsu. It may be repeated."),
    ] = None,
    bin: Annotated[int, Option(metavar="N", help="Of a scan: make one voxel of N a side.")] = 1,
) -> None:
    """List a mesh's regions, edges, sets and data, say if it is periodic, and draw it."""
    picture = (
        output
        if output and output.suffix.lower() == ".png"
        else (output or Path()) / f"{file.stem}.mesh.png"
    )

    def describe() -> None:
        if threshold or bin != 1:
            levels = list(map(_grey_level, threshold or ()))
            loaded = fe2.image_mesh(file, threshold=levels or None, bin=bin)
        else:
            loaded = fe2.read_mesh(file)
        print_text("\n".join(describe_mesh(loaded)))
        save_mesh(picture, loaded, file.name)
        print_text(f"picture: {picture}")

    on_root(fe2.world(), describe)


def _grey_level(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def _skip_matplotlib_help() -> None:
    """A third of Matplotlib's import goes on tables for its docstrings, which no command shows."""
    if speaks():  # the other ranks draw nothing
        from matplotlib import artist

        artist.kwdoc = lambda artist: ""


@contextmanager
def _naming(case: Path) -> Iterator[None]:
    """Put the case file in front of the block's errors."""
    try:
        with blaming(case):
            yield
    except fe2.ConvergenceError as error:
        raise fe2.ConvergenceError(f"{case}: {error}") from None


def _conclude(summary: dict[str, Any], folder: Path, quiet: bool) -> None:
    if quiet and speaks():  # otherwise they came with the progress
        for verdict in summary.get("surrogate_check", ()):
            say(verdict)
    _print_geometry(summary)
    for name, spot in summary.get("hot_spots", {}).items():
        place = ", ".join(f"{x:.4g}" for x in spot["at"])
        print_text(f"{name} ends at {spot['value']:.4g}, at ({place}), on this cell mesh")
    _print_budget(summary)
    print_text(
        f"{summary['steps']} steps in {summary['solve_seconds']:.2f} s, "
        f"{summary['newton_iterations']} iterations, {summary['step_cuts']} cuts. "
        f"{_engines(summary)}. Results: {folder}"
    )


def _named_constants(report: dict[str, Any]) -> dict[str, Any]:
    rows = {name: value for name, value in report.items() if isinstance(value, float)}
    rows |= {f"yield {name}": value for name, value in report.get("yield_stress", {}).items()}
    rows = {name: value for name, value in rows.items() if not name.startswith("mesh_")}
    in_compression = report.get("compressive_yield_stress", {})
    rows |= {f"compressive yield {name}": value for name, value in in_compression.items()}
    if expansion := report.get("expansion"):
        names = [f"expansion {name}" for name in plugins.STRAIN_NAMES[len(expansion)]]
        rows |= zip(names, expansion, strict=True)
    for i, row in enumerate(report.get("conductivity", ())):
        rows |= {f"conductivity {'xyz'[i]}{'xyz'[j]}": row[j] for j in range(i, len(row))}
    return rows


def _print_geometry(summary: dict[str, Any]) -> None:
    for report in summary.get("geometry", ()):
        print_text(describe_voxels(report))


def _print_budget(summary: dict[str, Any]) -> None:
    lines = summary.get("error_budget", {})
    width = max(map(len, ["error from", *lines]))
    if lines:
        print_text(f"{'error from':{width}}  {'estimate':>12}")
    for source, line in lines.items():
        error = line["error"]
        size = "not measured" if error is None else f"{100 * error:.2f} %" if error else "none"
        print_text(f"{source:{width}}  {size:>12}  {line['remark']}")


def _engines(summary: dict[str, Any]) -> str:
    """The back end and the linear solver; each scale's, if they differ."""
    texts = {
        scale: f"{engine['backend']}, solver {engine['linear_solver']}"
        for scale, engine in (summary["engines"] or {"material": summary}).items()
    }
    if len(set(texts.values())) == 1:
        return f"Backend {texts.popitem()[1]}"
    return "Backend " + "; ".join(f"{text} ({scale})" for scale, text in texts.items())


def register(app: Typer) -> None:
    """Add these commands to the application."""
    for command in (point, run, reduce, properties, calibrate, export, mesh):
        app.command()(command)
