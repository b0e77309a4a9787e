"""How often the deviations of `fe2.calibrate` cover the truth, over many draws of the noise.

The curve is the closed form of Voce's hardening in tension. One deviation should cover the truth
in 68 % of the draws, and two in 95 %. The argument is the number of draws.
"""

import sys
import warnings

import numpy as np
from numpy.typing import NDArray

import fe2

TRUTH = {"E": 70e3, "strength": 200.0, "gain": 100.0, "rate": 80.0}
RANGES = {"E": (40e3, 120e3), "strength": (50, 400), "gain": (0, 300), "rate": (10, 300)}
# The number of rows, and the noise: constant, in proportion to the stress, and in the strain.
KINDS = {
    "constant": (100, 1.0, 0.0, 0.0),
    "proportional": (100, 0.0, 0.005, 0.0),
    "few rows": (25, 1.0, 0.0, 0.0),
    "jitter in strain": (2000, 1.0, 0.0, 3e-5),
    "filtered": (2000, 1.0, 0.0, 0.0),
}
FILTER = 10  # rows that share their noise


def law(E: float, strength: float, gain: float, rate: float) -> fe2.Material:
    return fe2.J2(E=E, nu=0.3, yield_stress=strength, voce=[gain, rate])


def exact_stress(strain: NDArray) -> NDArray:
    plastic = np.linspace(0, 0.03, 30_001)
    stress = TRUTH["strength"] + TRUTH["gain"] * (1 - np.exp(-TRUTH["rate"] * plastic))
    return np.interp(strain, [0, *(plastic + stress / TRUTH["E"])], [0, *stress])


def draw(kind: str, seed: int) -> tuple[list[float], bool]:
    """The errors over their deviations, and whether there was a warning."""
    rows, constant, proportional, jitter = KINDS[kind]
    random = np.random.default_rng(seed)
    strain = np.linspace(0, 0.02, rows + 1)
    stress = exact_stress(strain)
    width = FILTER if kind == "filtered" else 1
    noise = np.convolve(random.normal(size=rows + width), np.full(width, width**-0.5), "valid")
    test = {
        "component": "xx",
        "strain": strain + jitter * random.normal(size=rows + 1),
        "stress": stress + (constant + proportional * stress) * noise,
    }
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        entries = fe2.calibrate(fe2.Family(law, RANGES), [test])["parameters"]
    scores = [(entries[k]["value"] - value) / entries[k]["deviation"] for k, value in TRUTH.items()]
    return scores, bool(caught)


def main(draws: int) -> None:
    print("noise: within one deviation, within two, rms of each value's score; draws that warned")
    for kind in KINDS:
        scores, warned = zip(*(draw(kind, seed) for seed in range(draws)), strict=True)
        one, two = (np.mean(np.abs(scores) < width) for width in (1, 2))
        spread = np.sqrt(np.mean(np.square(scores), axis=0)).round(2)
        print(f"{kind}: {one:.0%}, {two:.0%}, {spread}; {sum(warned)} of {draws}", flush=True)


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 100)
