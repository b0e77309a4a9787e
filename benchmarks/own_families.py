"""`fe2 fit` with its defaults on the cases in `families/`, judged by true cells.

python benchmarks/own_families.py [NAME...]
"""

import common  # noqa: F401

# isort: split
import itertools
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from structures import block

import fe2
import surrogate
from fe2 import Boundary

FAMILIES = Path(__file__).with_name("families")
MEMBERS = 5
REACH = 0.6  # of the strain that the network was trained up to


def path_error(network: fe2.Material, true: fe2.Material, peaks: list[float]) -> float:
    """In uniaxial stress along x."""
    size = len(true.elastic_stiffness)
    path = fe2.linear_path(np.outer(peaks, np.eye(size)[0]), 12)
    control = ["strain", *["stress"] * (size - 1)]
    ours, truth = (fe2.solve_point(m, path, control=control, check=False) for m in (network, true))
    return float(np.linalg.norm(ours.stress - truth.stress) / np.linalg.norm(truth.stress))


def bricks(count: int) -> fe2.Mesh:
    """A row of unit cubes along x."""
    points = np.array(list(itertools.product(range(count + 1), (0, 1), (0, 1))), float)
    cubes = 4 * np.arange(count)[:, None] + [0, 4, 6, 2, 1, 5, 7, 3]
    face = np.arange(4)
    return fe2.Mesh(points, [cubes], node_sets={"left": face, "right": face + 4 * count})


def graded_error(model: surrogate.Model, family: fe2.Family, strain: float) -> float:
    """The reaction error of a cantilever whose every element is another member."""
    if family(**family.middle).hypothesis == "3d":
        mesh, clamp = bricks(3), Boundary("left", ux=0, uy=0, uz=0)
    else:
        mesh, clamp = block(3, 1, 6, 2), Boundary("left", ux=0, uy=0)
    rng = np.random.default_rng(1)
    count = len(mesh.elements[0])
    values = {name: rng.uniform(*ends, count) for name, ends in family.ranges.items()}
    loads = [clamp, Boundary("right", uy=2 * strain)], fe2.linear_path([1, -0.3], 8)
    ours, truth = (
        fe2.solve_structure(mesh, fe2.Graded(each, values), *loads, check=False).reactions["right"]
        for each in (model.family(family), family)
    )
    return float(np.abs(ours - truth)[:, 1].max() / np.abs(truth[:, 1]).max())


def measure(case: Path) -> None:
    start = time.process_time()
    with tempfile.TemporaryDirectory() as folder:
        model = surrogate.fit(case, Path(folder, "model.safetensors"))
    held_out = model.about["held_out"]
    print(f"{case.stem}: {time.process_time() - start:.0f} CPU s")
    print(f"  held out: mean {held_out['mean']:.2%}, worst {held_out['worst']:.2%}")

    family = fe2.load_family(case)
    strain = REACH * model.about["data"][0]["max_strain"]
    rng = np.random.default_rng(0)
    members = [
        family(**{name: rng.uniform(*ends) for name, ends in family.ranges.items()})
        for _ in range(MEMBERS if family.ranges else 1)
    ]
    loads = {"tension": [1.0], "compression": [-1.0], "cycles": [0.7, -0.7, 1, -1]}
    for name, peaks in loads.items():
        errors = [path_error(model.material(m), m, [strain * p for p in peaks]) for m in members]
        print(f"  {name}: worst of {len(errors)}, {max(errors):.2%}", flush=True)
    if family.ranges:
        print(f"  graded cantilever: {graded_error(model, family, strain):.2%}", flush=True)


if __name__ == "__main__":
    for name in sys.argv[1:] or ["fibres", "porous", "epoxy", "particles"]:
        measure(FAMILIES / f"{name}.toml")
