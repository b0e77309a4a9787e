"""The paper's Part 2: one LSTM for a whole family of J2 materials, on its test materials."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from paper_figures import compare, paths

import fe2
import surrogate

# lambda, mu, H and kappa, in GPa
STRAIGHT = [
    (373.864, 34.087, 37.744, 0.385419),
    (296.172, 33.3992, 31.9616, 0.252254),
    (295.475, 28.1988, 39.22, 0.33431),
]
RANDOM = [
    (316.167, 33.1004, 21.4008, 0.293411),
    (259.166, 21.0334, 25.9741, 0.236702),
    (253.007, 21.36, 30.0251, 0.390431),
]

output = Path("results/paper_part2")
model = surrogate.load_model("paper-j2")
figure = Figure(figsize=(12.6, 3.6), layout="constrained")
for axes, kind in zip(figure.subplots(1, 3), paths(0), strict=True):
    tests = []
    for number, (lam, mu, hardening, kappa) in enumerate(
        RANDOM if kind == "random" else STRAIGHT, 1
    ):
        law = fe2.J2(lam=lam, mu=mu, hardening=hardening, kappa=kappa)
        tests.append((f"test {number}", law, model.material(law), paths(number)[kind]))
    for number, pair in enumerate(compare(output / f"{kind}.png", kind, tests), 1):
        true, predicted = (
            np.sqrt(xx**2 - xx * yy + yy**2 + 3 * xy**2)
            for xx, yy, xy in np.transpose(pair, (0, 2, 1))
        )
        axes.plot(true, label=f"test {number}")
        axes.plot(predicted, "k--", linewidth=0.9, label="LSTM" if number == 3 else None)
    axes.set(xlabel="step", ylabel="von Mises stress (GPa)", title=kind)
axes.legend(loc="upper left", bbox_to_anchor=(1.01, 1), frameon=False)
figure.savefig(output / "von_mises.png", dpi=100)
print(f"Pictures: {output}")
