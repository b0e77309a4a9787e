"""The hot spots of reduced cells at an accuracy of 1 %, against those of true cells.

Each error is the largest in any element and frame, over the field's peak. The arguments are seeds.
"""

from problems import random_problem

# isort: split
import sys
import tempfile
from pathlib import Path
from typing import Any

import meshio
import numpy as np

import fe2


def hot_spots(problem: dict[str, Any]) -> tuple[dict[str, np.ndarray], dict[str, float]]:
    """The fields and their estimated errors. Empty if true cells took over from reduced ones."""
    with tempfile.TemporaryDirectory() as folder:
        summary = fe2.solve_structure(**problem, output=folder).summary
        frames = [meshio.read(file) for file in sorted(Path(folder).glob("fields/*.vtu"))]
    if summary.get("reduced", {}).get("true_cells"):
        return {}, {}
    fields = {
        name: np.array([np.concatenate(frame.cell_data[name]) for frame in frames])
        for name in summary["hot_spots"]
    }
    return fields, summary.get("reading_errors", {})


if __name__ == "__main__":
    for seed in map(int, sys.argv[1:] or range(4200, 4212)):
        problem, _, label = random_problem(seed)
        reduced, estimates = hot_spots(problem | {"accuracy": 0.01, "probes": None})
        print(seed, label, flush=True)
        for name, true in hot_spots(problem)[0].items() if reduced else ():
            error = np.abs(reduced[name] - true).max() / true.max()
            print(f"    {name}: {error:.1%}, estimated as {estimates[name]:.1%}")
