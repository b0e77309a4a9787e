"""FE²: a perforated plate with a layered cell at every integration point.

mpirun -n 2 python demos/plate_fe2.py
"""

from pathlib import Path

from matplotlib.figure import Figure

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
    spots = result.summary["zoom_points"]
    draw_points(
        axes["P"], case.mesh, result.fields.von_mises, "plate: von Mises stress (GPa)", marks=spots
    )
    for index, fields in enumerate(result.zooms):
        zoom, title = axes[str(index)], f"cell {index + 1}: plastic strain"
        draw_points(zoom, case.material.mesh, fields.equivalent_plastic_strain, title)
        zoom.set_axis_off()
    force = result.reactions["top"][:, 1]
    axes["C"].plot(0.2 * result.factors, force, "o-")
    axes["C"].set(
        xlabel="displacement (mm)", ylabel="force (kN)", title="load curve", box_aspect=1.2
    )
    figure.savefig(output / "two_scales.png", dpi=100)
    print(f"peak force {force.max():.4f} kN, {result.summary['points']} cells")
    print(f"Picture: {output / 'two_scales.png'}")
