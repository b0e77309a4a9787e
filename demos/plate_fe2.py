"""FE²: a perforated plate with a layered cell at every integration point.

mpirun -n 2 python demos/plate_fe2.py
"""

from pathlib import Path

from matplotlib.figure import Figure
from matplotlib.patches import ConnectionPatch

import fe2
from fe2.plot import draw_points

output = Path("results/plate_fe2")
case = fe2.load_case(Path(__file__).parent / "cases/plate.toml")
assert isinstance(case, fe2.StructureCase) and isinstance(case.material, fe2.Cell)

# Only the pull, so that the picture shows the peak load.
result = case.solve(factors=case.factors[:9], output=output, overwrite=True, progress=True)

if fe2.world().rank == 0:
    figure = Figure(figsize=(11.5, 6.4), layout="constrained")
    axes = figure.subplot_mosaic("P2C;P1C;P0C", width_ratios=[1.35, 1, 1.3])
    draw_points(
        axes["P"], case.mesh, result.fields.von_mises, title="plate: von Mises stress (GPa)"
    )
    for index, (spot, fields) in enumerate(
        zip(result.summary["zoom_points"], result.zooms, strict=True)
    ):
        zoom = axes[str(index)]
        title = "cells: plastic strain" if index == 2 else ""
        draw_points(zoom, case.material.mesh, fields.equivalent_plastic_strain, title=title)
        zoom.set_axis_off()
        axes["P"].plot(*spot, "o", color="tab:red")
        link = ConnectionPatch(spot, (0, 0.5), axes["P"].transData, zoom.transData, color="tab:red")
        figure.add_artist(link).set_in_layout(False)
    force = result.reactions["top"][:, 1]
    axes["C"].plot(0.2 * result.factors, force, "o-")
    axes["C"].set(
        xlabel="displacement (mm)", ylabel="force (kN)", title="load curve", box_aspect=1.2
    )
    figure.savefig(output / "two_scales.png", dpi=100)
    print(f"peak force {force.max():.4f} kN, {result.summary['points']} cells")
    print(f"Picture: {output / 'two_scales.png'}")
