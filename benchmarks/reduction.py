"""A run to 0.5 % beside full FE², on one core. Name the cases to run, or get all of them."""

from common import CASES

# isort: split
import sys
from dataclasses import replace
from pathlib import Path
from typing import Any

from problems import errors, solved
from structures import plate_mesh

import fe2

ACCURACY = 0.005
plate: Any = fe2.load_case(CASES / "plate_fe2.toml")
peric: Any = fe2.load_case(CASES / "plate_peric.toml")
cases = {
    "readme": lambda: fe2.load_case(Path(__file__).parents[1] / "demos/cases/yielding_plate.toml"),
    "plate": lambda: plate,
    "peric": lambda: peric,
    "periodic": lambda: replace(
        peric, material=fe2.Cell(peric.material.mesh, peric.material.phases, boundary="periodic")
    ),
    "large-plate": lambda: replace(plate, mesh=plate_mesh(0.31)),
    "large-cell": lambda: replace(
        peric, material=fe2.Cell(fe2.void_mesh(size=0.0149), peric.material.phases)
    ),
}


def report(label: str, run: Any, truth: Any) -> None:
    (stress, curve, *_), summary = errors(run, truth), run.summary
    full = truth.summary["solve_seconds"]
    print(
        f"{label:12}{stress:8.2%}{curve:7.2%}{summary['surrogate_error']:9.2%}"
        f"{summary['solve_seconds']:9.2f}{full:8.0f}{full / summary['solve_seconds']:7.0f}",
        summary.get("reduced", ""),
        flush=True,
    )


solved(**vars(plate) | {"accuracy": 0.05})  # loads the compiled code
print("case          stress  curve estimate  seconds    full  ratio")
for name in sys.argv[1:] or cases:
    problem = vars(cases[name]()) | {"zoom": ()}
    run = solved(**problem | {"accuracy": ACCURACY})
    if name.startswith("large"):
        # Full FE² would take up to an hour, so it is timed on fewer points and scaled.
        few = solved(**problem | {"mesh": plate_mesh(2 if name == "large-plate" else 8)}).summary
        full = few["solve_seconds"] * run.summary["points"] / few["points"]
        own = run.summary["solve_seconds"]
        print(
            f"{name:27}{run.summary['surrogate_error']:9.2%}{own:9.2f}{full:8.0f}{full / own:7.0f}",
            f"{run.summary['reduced']}; full is scaled from {few['points']} points",
        )
        continue
    report(name, run, truth := solved(**problem))
    if name == "readme":
        import surrogate

        network = surrogate.load_model("layered-lstm").material(problem["material"])
        report("  its LSTM", solved(**problem | {"material": network}), truth)
