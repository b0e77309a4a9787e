"""What the demos of the paper's Parts 2 and 3 share: its three kinds of path, and one figure."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray

import fe2

type Rows = NDArray[np.float64]

TIME = np.linspace(0, 1, 101)
END = np.array([0.03, -0.02, 0.05])


def paths(seed: int) -> dict[str, Rows]:
    knots = np.random.default_rng(seed).uniform(-1, 1, (6, 3)) * [0.05, 0.05, 0.1]
    knots[0] = 0
    polynomial = np.polynomial.polynomial.polyfit(TIME[::20], knots, 5)
    polynomial[0] = 0
    return {
        "monotonic": np.outer(TIME, END),
        "loading-unloading": np.outer(1 - np.abs(2 * TIME - 1), END),
        "random": np.polynomial.polynomial.polyval(TIME, polynomial).T,
    }


def compare(
    file: Path, label: str, tests: Sequence[tuple[str, fe2.Material, fe2.Material, Rows]]
) -> list[tuple[Rows, Rows]]:
    """Solve each (name, material, network, path) both ways, print the errors, and draw them."""
    figure = Figure(figsize=(4.2 * len(tests), 6.4), layout="constrained")
    pairs = []
    for (above, below), (name, material, network, path) in zip(
        figure.subplots(2, len(tests)).T, tests, strict=True
    ):
        true = fe2.solve_point(material, path, tolerance=1e-5).stress
        predicted = fe2.solve_point(network, path, check=False).stress
        title = (
            f"{name}, {label}: error {np.linalg.norm(predicted - true) / np.linalg.norm(true):.2%}"
        )
        print(title)
        above.plot(path, label=["eps_xx", "eps_yy", "gamma_xy"])
        above.set(ylabel="strain", title=title)
        below.plot(true, label=["sig_xx", "sig_yy", "sig_xy"])
        below.plot(predicted, "k--", linewidth=0.9, label=["LSTM", "_", "_"])
        below.set(xlabel="step", ylabel="stress (GPa)")
        pairs.append((true, predicted))
    for last in (above, below):
        last.legend(loc="upper left", bbox_to_anchor=(1.01, 1), frameon=False)
    file.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(file, dpi=100)
    return pairs
