"""A surrogate's check of itself: its training range, and a replay through the real material."""

from typing import NamedTuple

import numpy as np

import fe2
from fe2._files.columns import STRAIN_COLUMNS
from fe2._materials.approximation import Audit, History
from fe2._runtime.arrays import Floats, Indices
from fe2._runtime.mpi import Comm, summed, together
from surrogate._data.paths import is_of_paper_kind

_MOST_LOADED, _SAMPLED = 2, 12
_LARGE_ERROR = 0.02
_REPLAY_TOLERANCE = 1e-5


class Limits(NamedTuple):
    """The largest strains of the training, whether the network counts steps, and known cautions."""

    strain: Floats | None = None
    counts_steps: bool = False
    warnings: tuple[str, ...] | list[str] = ()


def audit(
    surrogate: "fe2.Material",
    reference: "fe2.Material | None",
    limits: Limits,
    history: History,
    replay: bool,
    comm: Comm,
) -> Audit:
    warnings = [
        *limits.warnings,
        *range_warnings(limits, history.peak_strain),
        *_path_warnings(limits, history),
    ]
    if reference is None or not replay:
        why = "there is no cell behind this model" if reference is None else "the check was skipped"
        return Audit(None, None, f"surrogate: this run is unchecked, as {why}", warnings)
    points, share = choose_points(history, reference.elastic_stiffness)
    replays = np.zeros((2, len(history.strain), len(points), 3))
    try:
        with together(comm):
            for index in range(comm.rank, len(points), comm.size):
                replays[:, :, index] = _replay(
                    surrogate, reference, history.strain[:, points[index]]
                )
    except fe2.ConvergenceError as error:
        verdict = (
            f"surrogate: this run is unchecked, as the real material fails on its strains ({error})"
        )
        return Audit(None, None, verdict, [*warnings, verdict])
    replays = summed(comm, replays)
    misfit, size = (replays**2).sum(axis=(1, 3)) @ share
    own = float(np.sqrt(misfit / size)) if size else float(misfit > 0)
    # Under load control a wrong material shows in the displacements, not the stress: warn on it.
    if own > _LARGE_ERROR:
        warnings.append(f"the surrogate's stress is {own:.1%} off the real material's")
    if history.surviving is None:
        return Audit(own, own, f"surrogate: stress error {own:.2%} on this path", warnings)
    field = own * history.surviving(points, replays[0])
    verdict = (
        f"surrogate: stress error about {field:.2%}; at the same strains, {len(points)} points "
        f"are {own:.2%} off the real material"
    )
    return Audit(field, own, verdict, warnings)


def range_warnings(limits: Limits, peak_strain: Floats) -> list[str]:
    if limits.strain is None:
        return []
    return [
        f"{name} reaches {reached:.3g}, outside the surrogate's training range of ±{limit:.3g}"
        for name, reached, limit in zip(STRAIN_COLUMNS, peak_strain, limits.strain, strict=True)
        if reached > limit * (1 + 1e-6)
    ]


def _path_warnings(limits: Limits, history: History) -> list[str]:
    warnings = []
    if limits.counts_steps and not (
        len(history.weight) == 1 and is_of_paper_kind(history.strain[:, 0])
    ):
        warnings.append(
            "this network counts steps, and is only accurate on paths of the paper's kind: 100 "
            "smooth steps with strains of a few percent. Use layered-lstm or `fe2 fit` instead."
        )
    return warnings


def choose_points(history: History, stiffness: Floats) -> tuple[Indices, Floats]:
    """The most loaded points and a sample of the others, with the area that each stands for.

    The sample is systematic, with chances in proportion to area times load (Horvitz-Thompson).
    """
    load = ((history.strain @ stiffness) * history.strain).sum(axis=(0, 2))
    if len(load) <= _MOST_LOADED + _SAMPLED or not load.any():
        few = np.arange(min(len(load), _MOST_LOADED + _SAMPLED))
        return few, history.weight[few]
    ranked = np.argsort(-np.round(load / load.max(), 7), kind="stable")
    certain, others = ranked[:_MOST_LOADED], ranked[_MOST_LOADED:]
    size = history.weight[others] * (load[others] + 1e-6 * load.max())
    chance = _SAMPLED * size / size.sum()
    draws = np.searchsorted(
        np.cumsum(chance), np.random.default_rng(0).random() + np.arange(_SAMPLED)
    )
    drawn, times = np.unique(draws, return_counts=True)
    share = history.weight[others[drawn]] * times / chance[drawn]
    return np.append(certain, others[drawn]), np.append(history.weight[certain], share)


def _replay(surrogate: "fe2.Material", reference: "fe2.Material", strain: Floats) -> Floats:
    """The misfit and the true stress [2, rows, 3]."""
    truth = fe2.solve_point(reference, strain, tolerance=_REPLAY_TOLERANCE).stress
    point, predicted = surrogate._create_lone_point(_REPLAY_TOLERANCE), np.zeros_like(truth)
    for row in range(1, len(strain)):
        predicted[row] = point.evaluate(strain[row : row + 1])[0]
        point.commit()
    return np.array([predicted - truth, truth])
