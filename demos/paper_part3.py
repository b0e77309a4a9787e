"""The paper's Part 3: one LSTM for all layered cells, on its three test cells."""

from pathlib import Path

from matplotlib.figure import Figure
from paper_figures import compare, paths

import fe2
import surrogate
from fe2.plot import draw_mesh, draw_nodal

# The inclusion layers' lower edges and thicknesses. The first two cells are nearly alike.
LAYERS = {
    "Micro 1": ([0.282, 0.532, 0.672], [0.137, 0.0835, 0.069]),
    "Micro 2": ([0.282, 0.532, 0.672], [0.137, 0.084, 0.067]),
    "Micro 3": ([0.0792, 0.631, 0.801], [0.421, 0.064, 0.065]),
}

output = Path("results/paper_part3")
model = surrogate.load_model("paper-layered")
phases = {
    "host": fe2.Elastic(lam=51.0836, mu=26.3158),
    "inclusion": fe2.J2(lam=1.8244, mu=0.9398, kappa=0.039, hardening=0.2),
}
cells = {
    name: fe2.Cell(fe2.layered_mesh(location=location, thickness=thickness), phases)
    for name, (location, thickness) in LAYERS.items()
}
for kind in paths(0):
    tests = [
        (name, cell, model.material(cell), paths(seed)[kind])
        for seed, (name, cell) in enumerate(cells.items())
    ]
    compare(output / f"{kind}.png", kind, tests)

figure = Figure(figsize=(15, 9.6), layout="constrained")
axes = figure.subplots(3, 4)
for row, style, (name, cell) in zip(axes, ("-", "--", "-"), cells.items(), strict=True):
    result = fe2.solve_point(cell, paths(0)["monotonic"])
    displacement = cell.fields(result.state).displacement
    draw_mesh(row[0], cell.mesh, title=name)
    draw_nodal(row[1], cell.mesh, displacement[:, 0], title="displacement x")
    draw_nodal(row[2], cell.mesh, displacement[:, 1], title="displacement y")
    for k, component in enumerate(("xx", "yy", "xy")):
        axes[k, 3].plot(result.stress[:, k], style, label=name)
        axes[k, 3].set(xlabel="step", ylabel=f"sig_{component} (GPa)")
axes[0, 3].legend(loc="upper left", bbox_to_anchor=(1.01, 1), frameon=False)
figure.savefig(output / "three_cells.png", dpi=90)
print(f"Pictures: {output}")
