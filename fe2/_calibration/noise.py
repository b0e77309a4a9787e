"""The noise of a test, from what the fit leaves over. It weights the rows, and sets the deviations.

A row's variance has three parts: a constant one, one that grows with the square of the stress, and
the jitter in strain times the curve's slope. Rows whose errors are alike count as fewer.
"""

from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.ndimage import median_filter
from scipy.special import chdtri

from fe2._runtime.arrays import Floats

# No curve is taken to be more exact than this share of its peak, as no simulation is.
_LEAST_NOISE = 1e-4
# The second and third part's sizes that are tried, as multiples of the constant one.
_RATIOS = (0.0, 1.0, 4.0, 16.0, 64.0, 256.0, 1e3, 1e4)
_FALSE_ALARM = 1e-3  # the chance that independent errors are taken for alike ones, at each length
_SPIKE = 8.0  # standard deviations; no Gaussian noise gets that far
# A systematic error counts from this share of the peak on: a load cell of class 0.5 may have less.
_MISFIT = 0.005
_GROSS_MISFIT = 0.05  # of any error, for rows that are too few to tell its kind
_FEWEST_BLOCKS = 6


class Noise(NamedTuple):
    """`weights` turn residuals into independent errors of unit variance; a spike has none.

    `error` is the residuals' root mean square, `scatter` the part of it that changes from row to
    row, and `systematic` the part that many rows share. All three are shares of the peak.
    """

    weights: Floats
    error: float
    scatter: float
    systematic: float
    fits: bool


def estimate_noise(residual: Floats, stress: Floats, slope: Floats, leverage: Floats) -> Noise:
    """`stress` and `slope` are the model's. `leverage` is how far each row has drawn the fit."""
    peak = np.abs(stress + residual).max()
    # A fit follows the rows that decide it, and so hides a part of their noise.
    errors = residual / np.sqrt(1 - np.minimum(leverage, 0.9))
    variance = _variances(errors, stress, slope) + (_LEAST_NOISE * peak) ** 2
    sound = ~_spikes(errors / np.sqrt(variance), np.abs(errors) > 0.02 * peak)
    errors = errors[sound]
    error = np.sqrt(np.mean(residual[sound] ** 2)) / peak
    scatter = np.sqrt(np.mean(np.diff(residual[sound]) ** 2) / 2) / peak
    variance = _variances(errors, stress[sound], slope[sound])
    alike = _alike_rows(errors / np.sqrt(variance))
    systematic = _shared_part(residual[sound] / peak, scatter) if alike > 1 else 0.0
    has_few_rows = len(errors) < 4 * _FEWEST_BLOCKS
    fits = systematic < _MISFIT and not (has_few_rows and error > _GROSS_MISFIT)
    if not fits:  # such weights would only hide the part of the curve that is missed
        variance = np.full(len(errors), np.mean(errors**2))
        alike = _alike_rows(errors)
    weights = np.zeros(len(residual))
    weights[sound] = 1 / np.sqrt(alike * variance + (_LEAST_NOISE * peak) ** 2)
    return Noise(weights, float(error), float(scatter), systematic, bool(fits))


def _variances(errors: Floats, stress: Floats, slope: Floats) -> Floats:
    """The mean over all mixtures of the three parts, each weighted by its likelihood.

    The likeliest alone would trust a few rows too much if they happened to lie close.
    """
    by_stress, by_slope = ((v / max(np.abs(v).max(), 1e-300)) ** 2 for v in (stress, slope))
    count = len(errors)
    total = np.zeros(count)
    log_total = -np.inf
    for stress_ratio, slope_ratio in product(_RATIOS, repeat=2):
        shape = 1 + stress_ratio * by_stress + slope_ratio * by_slope
        squares = np.sum(errors**2 / shape) + 1e-200
        # Beforehand, a part is as likely to be absent as to have any of its sizes.
        prior = np.log(len(_RATIOS) - 1) * ((stress_ratio == 0) + (slope_ratio == 0))
        log_likelihood = prior - (count * np.log(squares) + np.log(shape).sum()) / 2
        log_total = np.logaddexp(log_total, log_likelihood)
        share = np.exp(log_likelihood - log_total)
        total += share * (shape * squares / max(count - 2, 1) - total)
    return total


def _spikes(errors: Floats, is_large: np.ndarray) -> np.ndarray:
    """Single rows that are far from both the model and their neighbours."""
    apart = np.abs(errors - median_filter(errors, 5, mode="mirror"))
    typical = np.quantile(np.abs(errors), 0.9) / 1.645
    return is_large & (np.minimum(apart, np.abs(errors)) > _SPIKE * typical)


def _block_means(values: Floats, length: int) -> Floats:
    return values[: len(values) // length * length].reshape(-1, length).mean(axis=1)


def _alike_rows(errors: Floats) -> float:
    """How many rows are worth one independent row, by the variance of means over blocks."""
    variance = np.mean(errors**2) + 1e-300
    alike = last_ratio = 1.0
    length = 2
    while (blocks := len(errors) // length) >= _FEWEST_BLOCKS:
        ratio = length * np.mean(_block_means(errors, length) ** 2) / variance
        # Independent errors give a ratio of 1, and alike ones give the block's length at most.
        limit = 1 + (chdtri(blocks, _FALSE_ALARM) / blocks - 1) * np.sqrt(1 - 1 / length)
        if ratio > limit:
            # A block misses what reaches over its ends, by half as much as one of half its length.
            alike = max(alike, float(ratio), float(2 * ratio - last_ratio))
        last_ratio = ratio
        length *= 2
    return alike


def _shared_part(errors: Floats, scatter: float) -> float:
    """The root mean square of what is left when a twentieth of the rows are averaged."""
    length = max(len(errors) // 20, 2)
    shared = np.mean(_block_means(errors, length) ** 2) - scatter**2 / length
    return float(np.sqrt(max(shared, 0)))
