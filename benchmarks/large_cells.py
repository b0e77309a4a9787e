"""Time and memory of the Perić cell at three sizes, for five steps into the plastic range."""

from common import on_ranks, peak_megabytes

# isort: split
import json
import sys

import fe2

comm = fe2.world()


def solve(size: float, backend: str) -> fe2.PointResult:
    law = fe2.J2(E=70.0, nu=0.2, yield_stress=0.243, hardening=0.2)
    cell = fe2.Cell(fe2.void_mesh(size=size), {"matrix": law}, backend=backend, comm=comm)
    return fe2.solve_point(cell, fe2.linear_path([[0.0012, 0.0012, 0.004]], 5), tolerance=1e-6)


if len(sys.argv) > 1:
    solve(0.3, sys.argv[2])
    before = peak_megabytes()
    summary = solve(float(sys.argv[1]), sys.argv[2]).summary
    summary["megabytes"] = comm.allreduce(peak_megabytes() - before)
    if comm.rank == 0:
        print(json.dumps(summary))
else:
    print("unknowns  back end     ranks  factorisations  seconds  MB beyond start-up, all ranks")
    for size in (0.055, 0.0149, 0.0045):
        for backend, ranks in (("compiled", 1), ("distributed", 1), ("distributed", 2)):
            run = on_ranks(ranks, __file__, size, backend)
            print(
                f"{run['dofs']:8}  {backend:12} {ranks:5}  {run['cell_factorizations']:14}  "
                f"{run['solve_seconds']:7.2f}  {run['megabytes']:6.0f}",
                flush=True,
            )
