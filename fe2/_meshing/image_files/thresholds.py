"""Segmenting grey values: at the user's thresholds, or at those of Otsu (1979)."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from fe2._meshing.image_files.scan import MOST_VALUES, Pixels
from fe2._runtime.arrays import Floats
from fe2._runtime.errors import InputError, require_number, warn

type Threshold = float | str | Sequence[float | str]

_BINS = 1024  # of the histogram. Otsu's search takes their square in time and memory
# A histogram has no valley at a threshold where it keeps this share of the lower peak beside it.
_SHALLOW_VALLEY = 0.8
_SMOOTHING = 0.1  # of that histogram, in standard deviations of the grey values


def checked_thresholds(threshold: Threshold) -> list[Any]:
    """Rising numbers, or "otsu" once for each threshold to find."""
    entries: Any = threshold if np.iterable(threshold) else [threshold]
    entries = [threshold] if isinstance(threshold, str) else list(entries)
    if not 0 < len(entries) < MOST_VALUES:
        raise InputError(f"threshold must have from 1 to {MOST_VALUES - 1} entries")
    if any(isinstance(entry, str) for entry in entries):
        if {str(entry).lower() for entry in entries} != {"otsu"}:
            raise InputError(
                'threshold must be a number, a list of them, "otsu", or ["otsu", "otsu"] for '
                f"three phases, not {threshold!r}"
            )
        return ["otsu"] * len(entries)
    numbers = [require_number("threshold", entry) for entry in entries]
    if (np.diff(numbers) <= 0).any():
        raise InputError(f"threshold must rise from each value to the next, unlike {numbers}")
    return numbers


def segment(grey: Pixels, thresholds: list[Any]) -> tuple[Pixels, list[float]]:
    """The phases 0, 1, ... from dark to bright, and the thresholds at which the next one starts."""
    darkest = float(grey.min())
    brightest = float(grey.max())
    if not np.isfinite([darkest, brightest]).all():
        raise InputError("it has values that are NaN or infinite; `crop` them, or replace them")
    if thresholds[0] == "otsu":
        thresholds = _otsu(*_histogram(grey, darkest, brightest), len(thresholds))
    phases = np.zeros_like(grey, np.uint8)
    for threshold in thresholds:
        phases += grey >= threshold
    for phase in range(len(thresholds) + 1):
        if not (phases == phase).any():
            raise InputError(
                f"threshold: with {', '.join(f'{value:g}' for value in thresholds)}, no voxel is "
                f"of phase {phase}. The grey values run from {darkest:g} to {brightest:g}, and "
                "one that equals a threshold counts as above it."
            )
    return phases, thresholds


def _histogram(grey: Pixels, darkest: float, brightest: float) -> tuple[Floats, Floats]:
    """The counts, and the middles of their bins. Whole values have bins of whole widths."""
    if darkest == brightest:
        return np.array([float(grey.size)]), np.array([darkest])
    count = _BINS
    limits = (np.float64(darkest), np.float64(brightest))
    if grey.dtype.kind != "f":
        levels = brightest - darkest + 1
        width = np.ceil(levels / _BINS)
        count = int(np.ceil(levels / width))
        limits = (np.float64(darkest - 0.5), darkest - 0.5 + count * width)
    in_a_row = grey.ravel(order="K")
    counts, edges = np.histogram(
        in_a_row.view("u1") if grey.dtype == bool else in_a_row, count, limits
    )
    return counts.astype(float), (edges[1:] + edges[:-1]) / 2


def _otsu(counts: Floats, levels: Floats, wanted: int) -> list[float]:
    """The thresholds that give the largest variance between the phases' means.

    That variance is a sum over the phases, so dynamic programming finds its exact maximum.
    """
    used = np.flatnonzero(counts)
    if len(used) <= wanted:
        raise InputError(f"threshold: {len(used)} grey levels cannot make {wanted + 1} phases")
    deviations = levels[used] - np.average(levels, weights=counts)
    weight = np.append(0, np.cumsum(counts[used]))
    moment = np.append(0, np.cumsum(counts[used] * deviations))
    # gain[i, j] is the term of a phase with the used bins from i up to j.
    size = weight - weight[:, None]
    gain = np.where(size > 0, (moment - moment[:, None]) ** 2 / np.maximum(size, 1), -np.inf)
    best = gain[0]
    starts = []
    for _ in range(wanted):
        totals = best[:, None] + gain
        starts.append(totals.argmax(axis=0))
        best = totals.max(axis=0)
    cuts = [len(used)]
    for start in reversed(starts):
        cuts.insert(0, start[cuts[0]])
    between = [(used[cut - 1] + used[cut]) / 2 for cut in cuts[:-1]]
    thresholds = np.interp(between, np.arange(len(levels)), levels).tolist()
    _warn_unless_in_valleys(counts, levels, thresholds)
    return thresholds


def _warn_unless_in_valleys(counts: Floats, levels: Floats, thresholds: list[float]) -> None:
    """Otsu's method cuts even a single peak in two, as when a phase is rare or noise is high."""
    from scipy.ndimage import gaussian_filter1d

    deviation = np.sqrt(np.cov(np.arange(len(counts)), aweights=counts, ddof=0))
    density = gaussian_filter1d(counts, _SMOOTHING * deviation, mode="constant")
    peaks = [part.max() for part in np.split(density, np.searchsorted(levels, thresholds))]
    for index, threshold in enumerate(thresholds):
        depth = np.interp(threshold, levels, density) / min(peaks[index : index + 2])
        if depth > _SHALLOW_VALLEY and np.count_nonzero(counts) > len(peaks):
            warn(
                f"its grey values have no valley at Otsu's threshold, {threshold:.6g}, so the "
                "phases may be far off. Look at it with `fe2 mesh`, check a raw file's `dtype`, "
                "and give `threshold` as a number."
            )
