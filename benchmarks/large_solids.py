"""A periodic cell of bricks with a stiff sphere, five steps into the plastic range, by size."""

from common import on_ranks, peak_megabytes

# isort: split
import json
import sys

import numpy as np

import fe2

if len(sys.argv) > 2:
    n = int(sys.argv[2])
    number = np.arange((n + 1) ** 3).reshape((n + 1,) * 3)
    points = np.indices(number.shape).reshape(3, -1).T / n
    corners = [(i, j, k) for k in (0, 1) for i, j in ((0, 0), (1, 0), (1, 1), (0, 1))]
    bricks = np.stack([number[i : n + i, j : n + j, k : n + k].ravel() for i, j, k in corners], 1)
    inside = np.linalg.norm(points[bricks].mean(axis=1) - 0.5, axis=1) < 0.34
    regions = {"matrix": np.flatnonzero(~inside), "particle": np.flatnonzero(inside)}
    phases = {
        "matrix": fe2.J2(E=70e3, nu=0.33, yield_stress=200, hardening=1000, hypothesis="3d"),
        "particle": fe2.Elastic(E=400e3, nu=0.2, hypothesis="3d"),
    }
    mesh, path = fe2.Mesh(points, [bricks], regions=regions), [[4e-3, -1.5e-3, -1.5e-3, 1e-3, 0, 0]]
    cell = fe2.Cell(mesh, phases, boundary="periodic", comm=fe2.world())
    result = fe2.solve_point(cell, fe2.linear_path(path, 5), tolerance=1e-4)
    plastic = result.stress[-1, 0] / (cell.elastic_stiffness @ path[0])[0]
    print(json.dumps(result.summary | {"megabytes": peak_megabytes(), "secant": plastic}))
else:
    print("unknowns  iterations  seconds     MB  stress/elastic")
    for n in map(int, sys.argv[1].split(",")) if len(sys.argv) > 1 else (32, 47, 70):
        run = on_ranks(1, __file__, "cell", n)
        print(
            f"{run['dofs']:8} {run['newton_iterations']:11} {run['solve_seconds']:8.0f} "
            f"{run['megabytes']:6.0f} {run['secant']:15.3f}",
            flush=True,
        )
