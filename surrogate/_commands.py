"""The plugin's commands: thin layers on its Python API, which they import only when run."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option, Typer

import fe2
import surrogate
from fe2 import plugins  # its names load on first use, so `fe2 --help` loads none

Case = Annotated[Path, Argument(metavar="CASE", help="A TOML case file.", show_default=False)]
OutputFile = Annotated[Path, Option("-o", "--output", metavar="FILE", help="The file to write.")]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace earlier results.")]
Quiet = Annotated[
    bool, Option("--quiet", "-q", help="Show no progress; only results and warnings.")
]
Seed = Annotated[int, Option(help="Decides every random choice.")]
Epochs = Annotated[int | None, Option(help="Passes over the data. Default: the network's own.")]
ReportFolder = Annotated[
    Path, Option("-o", "--output", metavar="DIR", help="The folder for the report.")
]


def dataset(
    source: Annotated[
        str, Argument(help="The family j2 or layered, or a case file for its material.")
    ],
    output: OutputFile,
    count: Annotated[
        int | None, Option(help="Samples. Default: the paper's 14,000 or 8,000; 500 for a case.")
    ] = None,
    paths: Annotated[str, Option(help="paper, monotonic, unloading or structural.")] = "paper",
    seed: Seed = 0,
    max_strain: Annotated[
        float, Option(help="The largest strain norm of structural paths.")
    ] = 0.15,
    size: Annotated[float | None, Option(help="The layered cells' mesh size.")] = None,
    tolerance: Annotated[float, Option(help="Newton's relative residual.")] = 1e-4,
    overwrite: Overwrite = False,
    quiet: Quiet = False,
    settings: plugins.Set = None,
) -> None:
    """Solve random materials along random paths. Repeat the command to resume it."""
    from mpi4py import MPI

    material: Any = source
    values = plugins.parameter_values(settings)
    if values and not Path(source).suffix:
        raise fe2.InputError(f"--set is for a case file, and '{source}' is none")
    if Path(source).suffix:
        with plugins.together(fe2.world()):
            case = fe2.load_case(source, parameters=values, comm=MPI.COMM_SELF)
        material = case.material
        if case.kinematics == "finite":
            raise fe2.InputError(f'{source}: a data set is not for kinematics = "finite"')
        if not isinstance(material, fe2.Material):
            raise fe2.InputError(f"{source}: a data set needs a case with one material")
    default_count = {"j2": 14_000, "layered": 8_000}.get(source, 500)
    data = surrogate.generate_dataset(
        material,
        output,
        count=default_count if count is None else count,
        paths=paths,
        seed=seed,
        max_strain=max_strain,
        size=size,
        tolerance=tolerance,
        overwrite=overwrite,
        progress=not quiet,
    )
    plugins.print_text(f"{len(data)} samples, {len(data.about['failures'])} failed: {output}")


def import_(
    tables: Annotated[list[Path], Argument(help="Tables of strains and stresses.")],
    output: OutputFile,
    shear: Annotated[
        str | None, Option(help="engineering or tensor, where no header says.")
    ] = None,
    rows_per_path: Annotated[
        int | None, Option(help="Where nothing else separates the paths.")
    ] = None,
    hypothesis: Annotated[str, Option(help="plane_stress, plane_strain or 3d.")] = "plane_stress",
    test: Annotated[
        Path | None, Option(metavar="FILE", help="Put the last paths here instead.")
    ] = None,
    test_share: Annotated[float, Option(min=0, max=1, help="The share of paths for --test.")] = 0.2,
    overwrite: Overwrite = False,
) -> None:
    """Make a data set of stress-strain paths from another solver."""
    data = surrogate.import_paths(
        tables, shear=shear, rows_per_path=rows_per_path, hypothesis=hypothesis
    )
    split = len(data) - round(test_share * len(data)) if test else len(data)
    if test and (test.resolve() == output.resolve() or not 0 < split < len(data)):
        raise fe2.InputError(
            "--test needs a file of its own, and a share that leaves paths in both"
        )
    parts = {output: data[:split]} | ({test: data[split:]} if test else {})
    for file in parts:  # both names are checked before either file is written
        plugins.require_new(file, overwrite)
    for file, part in parts.items():
        part.save(file)
        plugins.print_text(f"{len(part)} paths of up to {part.length.max() - 1} steps: {file}")


def train(
    data: Annotated[list[Path], Argument(help="Data sets of one family.")],
    output: OutputFile,
    network: Annotated[
        str | None, Option(help="paper (the default for j2 and layered), lstm or return-map.")
    ] = None,
    epochs: Epochs = None,
    batch_size: Annotated[int | None, Option(help="Paths in a batch.")] = None,
    learning_rate: Annotated[float | None, Option(help="Adam's highest rate.")] = None,
    validation: Annotated[
        float, Option(help="The share of paths that picks the best epoch.")
    ] = 0.1,
    units: Annotated[int | None, Option(help="Units of a layer, or memory blocks.")] = None,
    slope: Annotated[float | None, Option(help="Of the paper's LeakyReLU.")] = None,
    averaged_strain: Annotated[bool | None, Option(help="The paper's extra input.")] = None,
    start_from: Annotated[
        str | None, Option(metavar="MODEL", help="Start from its weights; its width may differ.")
    ] = None,
    seed: Seed = 0,
    overwrite: Overwrite = False,
    quiet: Quiet = False,
) -> None:
    """Train a network. Repeat the command to resume it."""
    if fe2.world().size > 1:
        raise fe2.InputError("training runs in one process: start it without mpirun")
    options: dict[str, Any] = {"units": units, "slope": slope, "averaged_strain": averaged_strain}
    model = surrogate.train(
        data,
        output,
        network=network,
        epochs=epochs,
        batch_size=batch_size,
        learning_rate=learning_rate,
        validation=validation,
        seed=seed,
        start_from=start_from,
        overwrite=overwrite,
        progress=not quiet,
        **{name: value for name, value in options.items() if value is not None},
    )
    result = model.about["result"]
    plugins.print_text(
        f"validation loss {result['validation_loss']:.3e} in epoch {result['best_epoch']}: {output}"
    )


def evaluate(
    model: Annotated[str, Argument(help="A model's file, or a shipped model's name.")],
    data: Annotated[Path, Argument(help="A data set that the model has not seen.")],
    output: ReportFolder = Path("results/evaluation"),
) -> None:
    """Measure a model's path errors, and draw its best, median and worst path."""
    _print_errors(surrogate.evaluate(model, data, output=output))
    plugins.print_text(f"Report: {output}")


def fit(
    case: Case,
    output: OutputFile,
    network: Annotated[
        str | None, Option(help="coupled, return-map or lstm. Default: by the material.")
    ] = None,
    count: Annotated[int, Option(help="Paths to solve; a tenth is held out.")] = 500,
    max_strain: Annotated[
        float | None, Option(help="The largest strain norm. Default: from the case.")
    ] = None,
    epochs: Epochs = None,
    region: Annotated[
        str | None, Option(help="Which material, if the case has several cells.")
    ] = None,
    seed: Seed = 0,
    overwrite: Overwrite = False,
    quiet: Quiet = False,
    minutes: Annotated[
        float | None, Option(help="A time budget, which may cut the paths and the epochs.")
    ] = None,
    settings: plugins.Set = None,
) -> None:
    """Make a network for a case's cell, over its parameters' ranges. Repeat it to resume it."""
    model = surrogate.fit(
        case,
        output,
        network=network,
        count=count,
        max_strain=max_strain,
        epochs=epochs,
        region=region,
        parameters=plugins.parameter_values(settings),
        minutes=minutes,
        seed=seed,
        overwrite=overwrite,
        progress=not quiet,
    )
    about = model.about
    ranges = [
        f"{name} from {low:g} to {high:g}"
        for name, (low, high) in zip(
            about["descriptors"], about["range"]["descriptors"], strict=True
        )
    ]
    _print_errors(about["held_out"], ", each of a member that it has not seen" if ranges else "")
    if ranges:
        plugins.print_text(f"It has learned {', '.join(ranges)}.")
    plugins.print_text(
        f"Trained up to a strain norm of {about['data'][0]['max_strain']:g}. "
        f"Use it with --surrogate {output}"
    )
    if about["held_out"]["mean"] > 0.01:
        remedy = "a larger --count, narrower ranges" if ranges else "`fe2 reduce`"
        plugins.print_text(
            f"That is over 1 %. Try {remedy}, or `fe2 run --accuracy`, for less error."
        )


def study(
    name: Annotated[str, Argument(help="averaged-strain or sweep.")],
    data: Annotated[Path, Argument(help="The data set to train on.")],
    tests: Annotated[list[Path], Argument(help="Data sets to measure on.")],
    output: ReportFolder = Path("results/study"),
    samples: Annotated[int, Option(help="How many of the data's samples to use.")] = 2000,
    units: Annotated[int, Option(help="Units of a layer.")] = 32,
    epochs: Annotated[int, Option(help="Passes over the data.")] = 10,
    seeds: Annotated[int, Option(help="Trainings of each setting.")] = 3,
    overwrite: Overwrite = False,
    quiet: Quiet = False,
) -> None:
    """Repeat one of the paper's two studies of its network, at a smaller budget."""
    from surrogate._learning.studies import run_study

    rows = run_study(
        name,
        data,
        tests,
        output,
        samples=samples,
        units=units,
        epochs=epochs,
        seeds=seeds,
        progress=not quiet,
        overwrite=overwrite,
    )

    def mean_and_range(errors: tuple[float, ...]) -> str:
        extremes = f" ({min(errors):.2%} to {max(errors):.2%})" if seeds > 1 else ""
        return f"{sum(errors) / len(errors):.2%}{extremes}"

    plugins.print_table(
        ["option", "value", "stress", *(test.stem for test in tests)],
        [
            [
                row["option"],
                row["value"],
                component,
                *map(mean_and_range, zip(*row[key], strict=True)),
            ]
            for component, key in (("all", "errors"), ("sig_xy", "shear_errors"))
            for row in rows
        ],
    )


def _print_errors(report: dict[str, Any], remark: str = "") -> None:
    columns = ["mean", "median", "p95", "worst"]
    rows = {"all": report, **report["components"]}
    plugins.print_text(f"Path error on {report['paths']} held-out paths{remark}:")
    plugins.print_table(
        ["", *columns], [[name, *(f"{row[c]:.2%}" for c in columns)] for name, row in rows.items()]
    )


def register(app: Typer) -> None:
    """Add these commands to `fe2`. This is the entry point `fe2.commands`."""
    for command in (fit, dataset, import_, train, evaluate, study):
        app.command(command.__name__.rstrip("_"))(command)
