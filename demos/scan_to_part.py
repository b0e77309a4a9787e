"""From a grey scan to constants, to a reduced cell, to a bracket that is solved to 1 %.

    python demos/scan_to_part.py [VOXELS]

The scan is made up: bright particles in aluminium, blurred and noisy as a CT scan is.
"""

import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy.ndimage import gaussian_filter

import fe2
from fe2.plot import draw_points

VOXELS = int(sys.argv[1]) if sys.argv[1:] else 48
output = Path("results/scan_to_part")
output.mkdir(parents=True, exist_ok=True)

rng = np.random.default_rng(0)
waves = gaussian_filter(rng.normal(size=(VOXELS,) * 3), VOXELS / 12, mode="wrap")
is_particle = waves > np.quantile(waves, 0.8)
grey = gaussian_filter(np.where(is_particle, 30e3, 12e3), 0.7, mode="wrap")
scan = rng.normal(grey, 1500).astype(np.uint16)
np.save(output / "scan.npy", scan)

mesh = fe2.image_mesh(output / "scan.npy", threshold="otsu", bin=2)
phases = {
    "0": fe2.J2(E=70e3, nu=0.33, yield_stress=200, hardening=1000, hypothesis="3d"),
    "1": fe2.Elastic(E=400e3, nu=0.2, hypothesis="3d"),
}
cell = fe2.Cell(mesh, phases, boundary="periodic")
moduli = 1 / np.linalg.inv(cell.elastic_stiffness).diagonal()[:3]
print("Young's moduli along x, y and z (MPa):", *moduli.round())

# An accuracy makes the run reduce the cell, and check the reduced one against it.
bracket = fe2.read_mesh(Path(__file__).parents[1] / "meshes/bracket.msh")
boundaries = [fe2.Boundary("wall", ux=0, uy=0, uz=0), fe2.Boundary("tip", uy=0.6)]
result = fe2.solve_structure(
    bracket, cell, boundaries, fe2.linear_path([1], 6), accuracy=0.01, tolerance=1e-5, progress=True
)
force, error = result.reactions["tip"][-1, 1], result.summary["surrogate_error"]
print(f"force {force:.0f} N, within {error:.2%}")

figure = Figure(figsize=(13, 4), layout="constrained")
picture, whole, curve = figure.subplots(1, 3, width_ratios=[1, 1.7, 1])
picture.imshow(scan[:, :, VOXELS // 2].T, "gray", origin="lower")
picture.set(title="a slice of the scan", xticks=[], yticks=[])
draw_points(whole, bracket, result.fields.equivalent_plastic_strain, "bracket: plastic strain")
curve.plot(0.6 * result.factors, result.reactions["tip"][:, 1], ".-")
curve.set(xlabel="displacement of the tip (mm)", ylabel="force (N)", box_aspect=1)
figure.savefig(output / "scan_to_part.png", dpi=100)
print(f"Picture: {output / 'scan_to_part.png'}")
