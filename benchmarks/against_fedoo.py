"""speed.toml on one core: fe2's two back ends beside fedoo with simcoon and Pardiso.

Times include each solver's set-up from the mesh on, but no imports, reading or compiling.
"""

from common import CASES, seconds

# isort: split
import cProfile
import pstats
from collections import Counter
from typing import Any

import fedoo
import numpy as np

import fe2

TOLERANCE = 1e-3

case: Any = fe2.load_case(CASES / "speed.toml")
mesh, phases = case.material.mesh, case.material.phases
expected = np.loadtxt(CASES / "speed.expected.csv", delimiter=",", skiprows=1)[:, 4:]


def with_fe2(backend: str, tolerance: float = TOLERANCE) -> Any:
    cell = fe2.Cell(
        fe2.Mesh(mesh.points, mesh.elements, regions=mesh.regions), phases, backend=backend
    )
    return fe2.solve_point(cell, case.path, tolerance=tolerance).stress


def with_fedoo() -> Any:
    fedoo.ModelingSpace("2Dstress")
    grid = fedoo.Mesh(mesh.points.copy(), mesh.elements[0].copy(), "tri6")
    # E, nu, thermal expansion, yield stress, hardening and its exponent; the host never yields.
    host, inclusion = phases["host"], phases["inclusion"]
    properties = np.tile([host.E, host.nu, 0, 1e9, 0, 1], (grid.n_elements, 1))
    hardening = inclusion.describe()["hardening"]
    properties[mesh.regions["inclusion"]] = [
        inclusion.E,
        inclusion.nu,
        0,
        inclusion.yield_stress,
        hardening,
        1,
    ]
    law = fedoo.constitutivelaw.Simcoon("EPICP", np.asfortranarray(np.tile(properties.T, 3)))
    assembly = fedoo.Assembly.create(fedoo.weakform.StressEquilibrium(law), grid, n_elm_gp=3)
    problem = fedoo.problem.NonLinear(assembly)
    problem.set_solver("pardiso")
    problem.set_nr_criterion("Force", tol=TOLERANCE, max_subiter=30)
    outer = np.flatnonzero((np.abs(mesh.points - 0.5) > 0.5 - 1e-9).any(axis=1))
    x, y = mesh.points[outer].T
    stresses = [np.zeros(3)]

    steps = len(case.path) - 1

    def along_path(displacements: Any) -> Any:
        """fedoo's own time functions only scale one pattern, so its increments are replaced."""
        return lambda now=1, before=None: (
            displacements[round(now * steps)] - displacements[round((before or 0) * steps)]
        )

    def record(_: Any) -> None:
        stress = np.asarray(assembly.sv["Stress"].asarray())[[0, 1, 3]]
        stresses.append(np.array([grid.integrate_field(part, "GaussPoint") for part in stress]))

    xx, yy, shear = case.path.T[:, :, None]
    for name, values in (("DispX", xx * x + shear / 2 * y), ("DispY", shear / 2 * x + yy * y)):
        condition = problem.bc.add("Dirichlet", outer, name, np.ones(len(outer)))
        condition.get_value = along_path(values)
    problem.nlsolve(
        dt=1 / steps,
        tmax=1,
        update_dt=False,
        print_info=0,
        callback=record,
        exec_callback_at_each_iter=True,
    )
    return np.array(stresses[-steps - 1 :])


solvers = {
    "fedoo, 1e-3": with_fedoo,
    "fe2 compiled, 1e-3": lambda: with_fe2("compiled"),
    "fe2 distributed, 1e-3": lambda: with_fe2("distributed"),
    "fe2 compiled, 1e-8": lambda: with_fe2("compiled", 1e-8),
    "fe2 distributed, 1e-8": lambda: with_fe2("distributed", 1e-8),
}
errors = {
    name: np.linalg.norm(solve() - expected) / np.linalg.norm(expected)
    for name, solve in solvers.items()
}
rounds = [{name: seconds(solve) for name, solve in solvers.items()} for _ in range(5)]
best = {name: min(times[name] for times in rounds) for name in solvers}
print(f"{'solver, tolerance':24}{'seconds':>9}{'error':>10}{'x fedoo':>9}")
for name, time in best.items():
    print(f"{name:24}{time:9.3f}{errors[name]:10.1e}{best['fedoo, 1e-3'] / time:9.1f}")

profile = cProfile.Profile()
profile.runcall(lambda: [with_fe2("compiled") for _ in range(10)])
stats: Any = pstats.Stats(profile)
spent = Counter[str]()
for (file, _, function), (_, _, _, cumulative, _) in stats.stats.items():
    spent[f"{file.rpartition('/')[2]}:{function}"] += cumulative
print("\nWhere the compiled back end's time goes:")
for label, keys in {
    "set-up: mesh checks, ordering, condensation": [
        "mesh.py:__init__",
        "cell.py:__init__",
        "compiled.py:__init__",
    ],
    "assembly and factorisation": ["compiled.py:factorize"],
    "strains, return map and forces": ["compiled.py:evaluate"],
    "triangular solves": ["compiled.py:solve"],
}.items():
    print(f"{sum(spent[key] for key in keys) / stats.total_tt:6.0%}  {label}")
