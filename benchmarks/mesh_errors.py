"""`mesh_error` beside the true error, on ten plane cells that are pulled to 3 %.

The truth is extrapolated from two far finer meshes, of elements that do not lock.
"""

import common  # noqa: F401

# isort: split
import warnings
from collections.abc import Callable
from functools import partial

import numpy as np

import fe2

PATH = fe2.linear_path([[0.03, 0, 0]], 6)
FINER = (4, 8)
fibres = partial(fe2.fibre_mesh, count=3, seed=7)
square = partial(fe2.fibre_mesh, arrangement="square")
# The mesh as a function of its size, that size, the hypothesis, and any formulation.
CELLS: dict[str, tuple[Callable[..., fe2.Mesh], float, str, str | None]] = {
    "void": (fe2.void_mesh, 0.25, "plane_stress", None),
    "void, finer": (fe2.void_mesh, 0.1, "plane_stress", None),
    "void, plane strain": (partial(fe2.void_mesh, void_fraction=0.3), 0.2, "plane_strain", None),
    "void, locking": (fe2.void_mesh, 0.25, "plane_strain", "full"),
    "square": (partial(square, fraction=0.3), 0.2, "plane_stress", None),
    "square, dense": (partial(square, fraction=0.6), 0.15, "plane_strain", None),
    "square, locking": (partial(square, fraction=0.6), 0.15, "plane_strain", "full"),
    "random": (partial(fibres, fraction=0.4), 0.15, "plane_stress", None),
    "random, plane strain": (partial(fibres, fraction=0.5), 0.12, "plane_strain", None),
    "random, locking": (partial(fibres, fraction=0.5), 0.12, "plane_strain", "full"),
}


def pulled(mesh: fe2.Mesh, hypothesis: str, check_mesh: bool = False) -> fe2.PointResult:
    laws = {
        "matrix": fe2.J2(E=3500, nu=0.35, yield_stress=60, hardening=100, hypothesis=hypothesis),
        "fibre": fe2.Elastic(E=72e3, nu=0.22, hypothesis=hypothesis),
    }
    cell = fe2.Cell(mesh, {name: laws[name] for name in mesh.regions}, boundary="periodic")
    control = ["strain", "stress", "stress"]
    return fe2.solve_point(cell, PATH, control=control, tolerance=1e-5, check_mesh=check_mesh)


warnings.simplefilter("ignore", fe2.AccuracyWarning)
print("cell                   estimate    true")
for name, (mesh_of, size, hypothesis, formulation) in CELLS.items():
    mesh = mesh_of(size=size)
    run = pulled(mesh.with_formulation(formulation) if formulation else mesh, hypothesis, True)
    fine, finest = (pulled(mesh_of(size=size / factor), hypothesis).stress for factor in FINER)
    limit = finest + (finest - fine) / (2**1.5 - 1)
    error = np.linalg.norm(run.stress - limit) / np.linalg.norm(limit)
    print(f"{name:22} {run.summary['mesh_error']:8.2%} {error:7.2%}", flush=True)
