"""What large strain costs in a cell, and what `accuracy` saves in a plate of such cells."""

from common import CASES, seconds

# isort: split
import numpy as np
from structures import block

import fe2
from fe2 import Boundary


def phases(hypothesis: str, inclusion: str) -> dict[str, fe2.Material]:
    return {
        "matrix": fe2.J2(E=3500, nu=0.35, yield_stress=50, hardening=400, hypothesis=hypothesis),
        inclusion: fe2.Elastic(E=72e3, nu=0.22, hypothesis=hypothesis),
    }


def iteration_seconds(mesh: fe2.Mesh, laws: dict[str, fe2.Material], kinematics: str) -> float:
    """Of a stretch by 5 % in five steps."""
    cell = fe2.Cell(mesh, laws, boundary="periodic", kinematics=kinematics)
    unit = np.eye(mesh.dimension)
    change = np.diag([0.05, -0.04, 0][: mesh.dimension])
    corners = [np.append(change.diagonal(), np.zeros(2 * mesh.dimension - 3))]
    if kinematics == "finite":
        corners = [unit.ravel(), (unit + change).ravel()]
    results = []

    def solve() -> None:
        path = fe2.linear_path(corners, 5)
        results.append(fe2.solve_point(cell, path, kinematics=kinematics, tolerance=1e-6))

    return seconds(solve, repeats=2) / results[-1].summary["newton_iterations"]


fibres = fe2.fibre_mesh(fraction=0.4, arrangement="square", size=0.12)
cells = {
    "fibres": (fibres, phases("plane_strain", "fibre")),
    "sphere": (
        fe2.read_mesh(CASES.parents[1] / "meshes/sphere.msh").with_formulation("full"),
        phases("3d", "particle"),
    ),
}
for name, (mesh, laws) in cells.items():
    small, finite = (iteration_seconds(mesh, laws, each) for each in ("small", "finite"))
    print(f"{name}: an iteration takes {1e3 * small:.1f} and {1e3 * finite:.1f} ms", flush=True)

cell = fe2.Cell(*cells["fibres"], kinematics="finite")
loads = [Boundary("bottom", ux=0, uy=0), Boundary("top", ux=0.1, uy=0.08)]
plate = block(2, 1, 10, 5).with_formulation("bbar")
reduced, full = (
    fe2.solve_structure(
        plate,
        cell,
        loads,
        fe2.linear_path([1], 10),
        kinematics="finite",
        tolerance=1e-6,
        accuracy=a,
    )
    for a in (0.01, None)
)
stress = np.linalg.norm(reduced.fields.stress - full.fields.stress)
force = np.abs(reduced.reactions["top"] - full.reactions["top"]).max()
print(
    f"plate of {full.summary['points']} cells, {reduced.summary['reduced']}: stress "
    f"{stress / np.linalg.norm(full.fields.stress):.2%}, "
    f"reactions {force / np.abs(full.reactions['top']).max():.2%}"
)
for key in ("cell_factorizations", "solve_seconds"):
    print(f"{key}: {reduced.summary[key]:.0f} against {full.summary[key]:.0f}")
