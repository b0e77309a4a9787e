"""The shipped LSTM's solve beside full FE², on one core: `plate_fe2.toml`, and a finer mesh.

The finer one's FE² is scaled by the points. `plate.py` shows that this understates it.
"""

from common import CASES

# isort: split
import warnings
from typing import Any

import numpy as np
from structures import plate_mesh

import fe2
import surrogate

warnings.simplefilter("ignore", fe2.AccuracyWarning)
case: Any = fe2.load_case(CASES / "plate_fe2.toml")
network = surrogate.load_model("layered-lstm").material(case.material)
meshes = case.mesh, plate_mesh(0.31)


def swapped(mesh: fe2.Mesh) -> dict[str, Any]:
    return case.solve(mesh=mesh, material=network, check=False).summary


case.solve(mesh=plate_mesh(8), factors=[0.5])  # loads the compiled code
points, full, own = np.array([swapped(mesh)["points"] for mesh in meshes]), [], []
for _ in range(3):  # in turns, as the machine's speed wanders
    full.append(case.solve().summary["solve_seconds"])
    own += [[swapped(mesh)["solve_seconds"] for mesh in meshes] for _ in range(5)]
print("points  LSTM s  FE2 s  ratio   (medians)")
for count, seconds in zip(points, np.median(own, axis=0), strict=True):
    scaled = np.median(full) * count / points[0]
    print(f"{count:6}{seconds:8.3f}{scaled:7.0f}{scaled / seconds:7.0f}")
