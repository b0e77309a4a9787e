"""FE² on plate_fe2.toml: the two schemes, one and two ranks, and ten times the points."""

from common import CASES, on_ranks, peak_megabytes

# isort: split
import json
import sys
from typing import Any

from structures import plate_mesh

import fe2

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
    print("scheme      ranks  points  iterations  factorisations  seconds  kB/point  law only")
    for scheme, ranks, size in (
        ("nested", 1, "case"),
        ("monolithic", 1, "case"),
        ("monolithic", 2, "case"),
        ("monolithic", 2, "large"),
    ):
        run = on_ranks(ranks, __file__, scheme, size)
        print(
            f"{scheme:11} {ranks:5}  {run['points']:6}  {run['newton_iterations']:10}  "
            f"{run['cell_factorizations']:14}  {run['solve_seconds']:7.1f}  "
            f"{1e3 * run['megabytes'] / run['points']:8.0f}  {run['structure_seconds']:8.2f}",
            flush=True,
        )
