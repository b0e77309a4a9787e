"""The voxel back end's time and memory by size, each in a process of its own on one thread."""

from common import on_ranks, peak_megabytes, seconds

# isort: split
import json
import math
import sys
import tempfile
from pathlib import Path

import numpy as np
from particle_images import particles

import fe2


def measure(job: str, voxels: int) -> dict[str, float]:
    phases = {
        "0": fe2.J2(E=70e3, nu=0.3, yield_stress=200, hardening=2000, hypothesis="3d"),
        "1": fe2.Elastic(E=400e3, nu=0.2, hypothesis="3d"),
    }
    with tempfile.TemporaryDirectory() as folder:
        np.save(image := Path(folder, "image.npy"), particles(voxels))
        cell = fe2.Cell(fe2.image_mesh(image), phases, boundary="periodic")
    path, control = fe2.linear_path([[0.05, 0, 0, 0, 0, 0]], 20), ["strain"] + ["stress"] * 5
    tasks = {
        "stiffness": lambda: cell.elastic_stiffness,
        "tension": lambda: fe2.solve_point(cell, path, control=control),
    }
    return {"seconds": seconds(tasks[job]), "megabytes": peak_megabytes()}


if sys.argv[1:]:
    print(json.dumps(measure(sys.argv[1], int(sys.argv[2]))))
else:
    on_ranks(1, __file__, "tension", 16)  # compiles the kernels
    print("job        voxels  seconds     MB  ns / (n log2 n)")
    for job, side in [("stiffness", 64), ("stiffness", 128), ("stiffness", 256), ("tension", 64)]:
        run = on_ranks(1, __file__, job, side)
        scaled = 1e9 * run["seconds"] / (side**3 * math.log2(side**3))
        print(
            f"{job:10} {side:6} {run['seconds']:8.1f} {run['megabytes']:6.0f} {scaled:16.0f}",
            flush=True,
        )
