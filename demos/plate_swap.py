"""The swap: one plate by FE² and by the shipped LSTM, side by side."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import fe2
import surrogate
from fe2.plot import draw_points

output = Path("results/plate_swap")
case = fe2.load_case(Path(__file__).parent / "cases/plate.toml")
assert isinstance(case, fe2.StructureCase) and isinstance(case.material, fe2.Cell)

network = surrogate.load_model("layered-lstm").material(case.material)
runs = {"FE²": case.solve(zoom=(), progress=True), "LSTM": case.solve(zoom=(), material=network)}

if fe2.world().rank == 0:
    real, fast = runs.values()
    force, fast_force = (run.reactions["top"][:, 1] for run in (real, fast))
    error = np.abs(fast_force - force).max() / np.abs(force).max()
    speedup = real.summary["solve_seconds"] / fast.summary["solve_seconds"]
    print(
        f"reaction error {error:.2%}, self-check {fast.summary['surrogate_error']:.2%}, "
        f"{speedup:.0f} times faster"
    )

    figure = Figure(figsize=(14, 4.6), layout="constrained")
    curves, *maps, difference = figure.subplots(1, 4, width_ratios=[1.5, 1, 1, 1])
    for axes, style, (name, run) in zip(maps, ("-", "k."), runs.items(), strict=True):
        label = f"{name}: {run.summary['solve_seconds']:.2f} s"
        curves.plot(0.2 * run.factors, run.reactions["top"][:, 1], style, label=label)
        draw_points(axes, case.mesh, run.fields.von_mises, title=f"{name}: von Mises (GPa)")
    curves.set(xlabel="displacement (mm)", ylabel="force (kN)", title=f"reaction error {error:.2%}")
    curves.legend(loc="upper center", bbox_to_anchor=(0.5, -0.16), ncols=2, frameon=False)
    misfit = np.linalg.norm(fast.fields.stress - real.fields.stress, axis=1)
    draw_points(
        difference,
        case.mesh,
        100 * misfit / real.fields.von_mises.max(),
        title="difference (% of peak)",
    )
    output.mkdir(parents=True, exist_ok=True)
    figure.savefig(output / "swap.png", dpi=100)
    print(f"Picture: {output / 'swap.png'}")
