"""Three lattices' stiffness against their density.

    python demos/lattices.py [VOXELS]

The gyroid's sheets and the octet's struts mostly stretch. The struts of the body-centred cell
bend, so its modulus falls far faster with the density.
"""

import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import fe2

VOXELS = int(sys.argv[1]) if sys.argv[1:] else 64
FRACTIONS = (0.15, 0.2, 0.3, 0.4)
solid = fe2.Elastic(E=1.0, nu=0.3, hypothesis="3d")

figure = Figure(figsize=(5.5, 4.4), layout="constrained")
axes = figure.subplots()
for shape in ("gyroid", "octet", "bcc"):
    densities, moduli = [], []
    for fraction in FRACTIONS:
        mesh = fe2.lattice_mesh(shape, fraction=fraction, voxels=VOXELS)
        stiffness = fe2.Cell(mesh, {"solid": solid}).elastic_stiffness
        densities.append(len(mesh.elements[0]) / VOXELS**3)
        moduli.append(1 / np.linalg.inv(stiffness)[0, 0])
    exponent = np.polyfit(np.log(densities), np.log(moduli), 1)[0]
    print(f"{shape}: the modulus grows as the density to the power {exponent:.2f}")
    axes.loglog(densities, moduli, "o-", label=f"{shape}, exponent {exponent:.1f}")
axes.set(xlabel="relative density", ylabel="Young's modulus along x, over the solid's")
axes.set_xticks(FRACTIONS, map(str, FRACTIONS))
axes.set_xticks([], minor=True)
axes.legend(frameon=False)
picture = Path("results/lattices.png")
picture.parent.mkdir(exist_ok=True)
figure.savefig(picture, dpi=120)
print(f"Picture: {picture}")
