"""What `calibration.json` holds, and what the user must be told of it."""

from typing import Any

import numpy as np

from fe2._calibration.fitting import Fit
from fe2._calibration.uncertainty import Uncertainty
from fe2._materials.family import Family

# A value is at a bound within this share of its deviation, or of its range if that is less.
_AT_BOUND = 0.02, 1e-3
_STRONG = 0.99  # the correlation from which two values are known far better together than alone


def report_of(family: Family, fit: Fit, uncertainty: Uncertainty) -> dict[str, Any]:
    simulator = fit.objective.simulator
    names = simulator.names
    count = len(names)
    deviation = uncertainty.deviation[:count]
    near = np.minimum(_AT_BOUND[0] * deviation, _AT_BOUND[1])
    at_bound = np.minimum(fit.x, 1 - fit.x)[:count] <= near
    parameters = {
        name: {
            "value": value,
            "deviation": float(deviation[i] * simulator.rates(fit.x)[i]),
            "range": list(family.ranges[name]),
            "determined": bool(uncertainty.determined[i]),
            "at_bound": bool(at_bound[i]),
        }
        for i, (name, value) in enumerate(simulator.values(fit.x).items())
    }
    groups = [[names[i] for i in group if i < count] for group in uncertainty.together]
    report = {
        "parameters": parameters,
        "undetermined": [name for name in names if not parameters[name]["determined"]],
        "together": [group for group in groups if len(group) > 1],
        "at_bound": [name for name in names if parameters[name]["at_bound"]],
        "alternatives": [simulator.values(x) for x in uncertainty.rivals],
        "correlation": uncertainty.correlation[:count, :count].round(6).tolist(),
        "fits": fit.fits,
        "converged": fit.settled,
        "tests": [
            {
                "name": test.name,
                "component": test.component,
                "rows": int(np.count_nonzero(noise.weights)),
                "spikes": int(np.sum(noise.weights == 0)),
                "offset": float(test.offset + simulator.shift(fit.x, index)),
                "error": noise.error,
                "scatter": noise.scatter,
                "fits": noise.fits,
            }
            for index, (test, noise) in enumerate(zip(simulator.tests, fit.noises, strict=True))
        ],
        "solves": simulator.solves,
    }
    return report | {"warnings": _warnings(report)}


def _listed(names: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))


def _warnings(report: dict[str, Any]) -> list[str]:
    texts = []
    for test in report["tests"]:
        if not test["fits"]:
            texts.append(
                f"the model does not fit {test['name']}: it is {test['error']:.1%} of the peak "
                f"stress off, while the rows scatter by {test['scatter']:.2%}. The values are a "
                "compromise, and their deviations mean little. Look at the picture, and check the "
                "law, the ranges and the fixed values"
            )
        if test["spikes"]:
            texts.append(f"{test['name']}: rows that are spikes are left out: {test['spikes']}")
    for group in report["together"]:
        texts.append(
            f"{_listed(group)} only act together: the data cannot determine each of them, only a "
            "combination. Give one a value, or add a test that tells them apart"
        )
    grouped = {name for group in report["together"] for name in group}
    for name in report["undetermined"]:
        if name not in grouped:
            texts.append(
                f"the data cannot determine {name}: values in much of its range fit as well. Give "
                "it a value, or add a test in which it matters"
            )
    names = list(report["parameters"])
    for i, j in np.argwhere(np.abs(np.triu(report["correlation"], 1)) > _STRONG):
        if not {names[i], names[j]} & set(report["undetermined"]):
            texts.append(
                f"{names[i]} and {names[j]} nearly make up for each other, with a correlation of "
                f"{report['correlation'][i][j]:.4f}: use them together, and do not round one alone"
            )
    for name in report["at_bound"]:
        entry = report["parameters"][name]
        texts.append(
            f"{name} ends at a bound of its range, {entry['value']:.5g}. The best value may lie "
            "beyond it, and then the others make up for that"
        )
    for values in report["alternatives"]:
        listed = ", ".join(f"{name} = {value:.4g}" for name, value in values.items())
        texts.append(
            f"other values fit as well, which the deviations do not cover: {listed}. Narrow the "
            "ranges to choose"
        )
    if not report["converged"]:
        texts.append("the fit has not settled, so the values may be further off than they seem")
    return texts
