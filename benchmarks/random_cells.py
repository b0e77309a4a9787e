"""1,000 random layered cells along random paths: failures, mesh error, and the rate over ranks."""

from common import on_ranks, seconds

# isort: split
import json
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np

import fe2
import surrogate
from fe2._meshing.geometry import determinants
from surrogate._data.families import create_member, sample_descriptors
from surrogate._data.paths import paper_path

COUNT, REFINED, FINE_SIZE, TIMED = 1000, 40, 0.02, 160
comm = fe2.world()


def solve(index: int) -> dict[str, float]:
    rng = np.random.default_rng([4242, index])
    descriptors, path = sample_descriptors("layered", rng), paper_path(rng)
    start = time.perf_counter()
    cell: Any = create_member("layered", descriptors)
    cell.initial_state(1)
    setup = time.perf_counter() - start
    result = fe2.solve_point(cell, path, tolerance=1e-4)
    share = setup / (time.perf_counter() - start)
    lattice = np.array([(i, j) for i in range(13) for j in range(13 - i)]) / 12
    jacobians = determinants(cell.mesh.points, cell.mesh.elements[0], lattice)
    row = {"set-up share": share, "inverted": int((jacobians <= 0).any(axis=1).sum())}
    row |= {key: result.summary[key] for key in ("dofs", "step_cuts")}
    if index < REFINED:
        fine = fe2.solve_point(
            create_member("layered", descriptors, FINE_SIZE), path, tolerance=1e-3
        )
        row["mesh error"] = np.linalg.norm(result.stress - fine.stress) / np.linalg.norm(
            fine.stress
        )
    return row


def survey() -> list[dict[str, float]]:
    """A failure raises, and so ends the benchmark."""
    rows = [solve(index) for index in range(comm.rank, COUNT, comm.size)]
    return [row for theirs in comm.allgather(rows) for row in theirs]


def rate() -> float:
    with tempfile.TemporaryDirectory() as folder:
        file = comm.bcast(Path(folder, "cells.h5"))

        def generate(count: int) -> None:
            surrogate.generate_dataset("layered", file, count=count, seed=4242, overwrite=True)

        generate(8)
        return TIMED / seconds(lambda: generate(TIMED))


if len(sys.argv) > 1:
    answer = survey() if sys.argv[1] == "survey" else rate()
    if comm.rank == 0:
        print(json.dumps(answer))
else:
    rows = on_ranks(2, __file__, "survey")
    print(f"{len(rows)} cells solved, none failed")
    for key in rows[0]:
        values = [row[key] for row in rows if key in row]
        print(
            f"{key:14} median {np.median(values):9.4g}  mean {np.mean(values):9.4g}  "
            f"largest {max(values):9.4g}"
        )
    one, two = (on_ranks(ranks, __file__, "rate") for ranks in (1, 2))
    print(f"data set: {one:.2f} cells/s on one rank, {two:.2f} on two: {two / one:.2f} x")
