"""FE² on plate_fe2.toml: the two schemes, one and two ranks, and ten times the points."""

from common import CASES, on_ranks, peak_megabytes

# isort: split
import json
import sys
from typing import Any

from structures import plate_mesh

import fe2

ROUNDS = 3
comm = fe2.world()

if len(sys.argv) > 1:
    case: Any = fe2.load_case(CASES / "plate_fe2.toml")
    case.solve(mesh=plate_mesh(8), factors=[0.5])
    mesh = plate_mesh(0.31) if sys.argv[2] == "large" else case.mesh
    before = peak_megabytes()
    summary = case.solve(mesh=mesh, scheme=sys.argv[1]).summary
    summary["megabytes"] = comm.allreduce(peak_megabytes() - before)
    summary["structure_seconds"] = case.solve(
        mesh=mesh, material=case.material.phases["inclusion"], factors=3 * case.factors
    ).summary["solve_seconds"]
    if comm.rank == 0:
        print(json.dumps(summary))
else:
    kinds = [("nested", 1, "case"), ("monolithic", 1, "case"), ("monolithic", 2, "case")]
    runs: dict[tuple[str, int, str], list[Any]] = {}
    # The kinds take turns, so that a busy spell of the machine does not fall on one alone.
    for scheme, ranks, size in [*kinds * ROUNDS, ("monolithic", 2, "large")]:
        runs.setdefault((scheme, ranks, size), []).append(on_ranks(ranks, __file__, scheme, size))
    print("scheme      ranks  points  iterations  factorisations  kB/point  law only  seconds")
    for (scheme, ranks, _), rounds in runs.items():
        run = min(rounds, key=lambda run: run["solve_seconds"])
        print(
            f"{scheme:11} {ranks:5}  {run['points']:6}  {run['newton_iterations']:10}  "
            f"{run['cell_factorizations']:14}  {1e3 * run['megabytes'] / run['points']:8.0f}  "
            f"{run['structure_seconds']:8.2f} ",
            *(f"{each['solve_seconds']:.1f}" for each in rounds),
        )
