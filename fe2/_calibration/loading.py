"""The load history that a measurement stands for, and steps in which to solve it.

A place on the history is a `position`. Where time and temperature play no part, that is the strain
travelled, so jitter and pauses cost no steps. Otherwise it is the time, or else the row's number.
"""

from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.interpolate import PchipInterpolator, make_lsq_spline

from fe2._calibration.measurement import Measurement, first_direction, reversals, scatter
from fe2._drivers.timeline import Timeline
from fe2._runtime.arrays import Floats, Indices
from fe2._runtime.errors import InputError, warn

_MOST_CORNERS = 2000
# How closely straight legs follow a strain over time, as a share of its span. Closer takes more.
_STRAIGHTNESS = 2e-4
_KINK = 0.4  # what is left of the slope beyond it, at most


@dataclass(frozen=True, eq=False)
class Loading:
    """Straight legs from the unloaded state. `corners` and `rows` are positions.

    `strain` and `timeline` are those of the corners. `jitter` is the noise in the rows' positions,
    and `reversal_errors` are the deviations that it leaves in the inner corners' strains.
    """

    corners: Floats
    strain: Floats
    timeline: Timeline
    rows: Floats
    is_timed: bool
    jitter: float = 0.0
    reversal_errors: tuple[float, ...] = ()

    def at(self, steps: Floats) -> tuple[Floats, Timeline]:
        """The strain and the timeline at these positions."""
        columns = {
            name: np.interp(steps, self.corners, values)
            for name, values in self.timeline.columns.items()
        }
        return np.interp(steps, self.corners, self.strain), Timeline(**columns)

    def smoothly_at_rows(self, steps: Floats, stress: Floats) -> Floats:
        """The stress at the measured rows, from that at `steps`, which include the corners.

        It is closer than straight lines, but at a kink it is too touchy to be differentiated.
        """
        result = np.empty(len(self.rows))
        ends = np.searchsorted(steps, self.corners)
        leg_of_row = np.searchsorted(self.corners[1:-1], self.rows)
        for leg, (first, last) in enumerate(pairwise(ends)):
            on_leg = leg_of_row == leg
            curve = PchipInterpolator(steps[first : last + 1], stress[first : last + 1])
            result[on_leg] = curve(self.rows[on_leg])
        before = self.rows < steps[0]  # jitter about the unloaded state
        slope = (stress[1] - stress[0]) / (steps[1] - steps[0])
        result[before] = stress[0] + slope * (self.rows[before] - steps[0])
        return result

    def steps_for(
        self, positions: Floats, stress: Floats, tolerance: float, is_smooth: bool = True
    ) -> Floats:
        """Few of the rising `positions`, between which `stress` is straight to `tolerance`."""
        candidates = np.union1d(positions, self.corners)
        values = np.interp(candidates, positions, stress)[:, None] / tolerance
        corners = np.searchsorted(candidates, self.corners)
        kept = _simplified(candidates, values, corners)
        # A step that ends on a kink would spread what moves the kink over all of its length.
        slopes = np.abs(np.diff(values[:, 0]) / np.diff(candidates))
        inner = np.setdiff1d(kept, corners)
        kinks = inner[slopes[inner] < _KINK * slopes[inner - 1]] if is_smooth else inner[:0]
        steps = candidates[np.unique([*kept, *(kinks - 1), *(kinks + 1)])]
        # A long step would be blind to a bend that other parameters put there.
        longest = np.ptp(self.corners) / 6
        return subdivided(steps, np.ceil(np.diff(steps) / longest).astype(int))


def subdivided(steps: Floats, parts: int | Indices) -> Floats:
    """With each step cut into equal parts."""
    counts = np.broadcast_to(parts, len(steps) - 1)
    pieces = [
        np.linspace(start, end, count, endpoint=False)
        for (start, end), count in zip(pairwise(steps), counts, strict=True)
    ]
    return np.concatenate([*pieces, steps[-1:]])


def loading_of(test: Measurement) -> Loading:
    is_timed = test.timeline.time is not None or not test.is_isothermal
    loading = _over_time(test) if is_timed else _over_strain(test)
    if len(loading.corners) > _MOST_CORNERS:
        raise InputError(
            f"the loading has more than {_MOST_CORNERS:,} legs; use a part of the test"
        )
    return loading


def _over_strain(test: Measurement) -> Loading:
    jitter = scatter(test.strain) if _goes_back_and_forth(test.strain) else 0.0
    directions = first_direction(test) * (-1.0) ** np.arange(len(turns := reversals(test)) + 1)
    bounds = [0, *turns, len(test.strain)]
    apexes = [
        _apex(test.strain, before, row, after, jitter)
        for before, row, after in zip(bounds, bounds[1:], bounds[2:], strict=False)
    ]
    last_leg = test.strain[bounds[-2] :]
    end = last_leg.max() if directions[-1] > 0 else last_leg.min()
    strain = np.array([0.0, *(apex.strain for apex in apexes), end])
    lengths = directions * np.diff(strain)
    if lengths.min() <= 0:
        raise InputError(
            "the strain does not follow the stress. Check the columns, their signs and the order "
            "of the rows"
        )
    corners = np.append(0, np.cumsum(lengths))
    leg = np.searchsorted([apex.row for apex in apexes], np.arange(len(test.strain)))
    rows = corners[leg] + directions[leg] * (test.strain - strain[leg])
    rows = np.clip(rows, np.where(leg, corners[leg], -np.inf), corners[leg + 1])
    temperature = test.timeline.temperature
    constant = None if temperature is None else np.full(len(corners), np.median(temperature))
    errors = tuple(apex.error for apex in apexes)
    return Loading(corners, strain, Timeline(temperature=constant), rows, False, jitter, errors)


def _goes_back_and_forth(strain: Floats) -> bool:
    """Uneven rows of a steady loading are no jitter."""
    changes = np.sign(np.diff(strain))
    return bool(np.mean(changes[1:] * changes[:-1] < 0) > 0.02)


class _Apex(NamedTuple):
    row: int
    strain: float
    error: float


def _apex(strain: Floats, before: int, row: int, after: int, jitter: float) -> _Apex:
    """A reversal, where two fitted lines meet. The farthest of noisy rows would be too far."""
    beyond = before + np.flatnonzero(np.abs(strain[before:after] - strain[row]) > 20 * jitter)
    first = beyond[beyond < row].max(initial=before)
    last = beyond[beyond > row].min(initial=after - 1)
    rows = np.arange(first, last + 1)
    if not jitter or len(rows) < 8:
        return _Apex(row, float(strain[row]), jitter)
    fits = []
    for apex in np.unique(np.linspace(first + 1, last - 1, 200).astype(int)):
        legs = [np.ones(len(rows)), np.minimum(rows - apex, 0), np.maximum(rows - apex, 0)]
        factors, squares, *_ = np.linalg.lstsq(np.transpose(legs), strain[rows])
        fits.append((squares.sum(), int(apex), float(factors[0])))
    return _Apex(*min(fits)[1:], error=2 * jitter / np.sqrt(len(rows)))


def _over_time(test: Measurement) -> Loading:
    columns = {"strain": test.strain, **test.timeline.columns}
    if "time" in columns:
        columns["time"] = _without_rounding(columns["time"])
    noise = {
        name: scatter(values) * _goes_back_and_forth(values) for name, values in columns.items()
    }
    added = int(abs(test.strain[0]) > 4 * noise["strain"])
    if added:
        start = {name: values[0] for name, values in columns.items()} | {"strain": 0.0}
        if "time" in columns:
            start["time"] = _time_of_start(columns["time"], test.strain)
        columns = {name: np.append(start[name], values) for name, values in columns.items()}
    positions = np.arange(len(columns["strain"]), dtype=float)
    if "time" in columns:
        durations = np.diff(columns["time"])
        if not durations.any():
            raise InputError("the time does not change")
        # A jump takes no time, but needs a length to have a place.
        jump = max(1e-3 * durations[durations > 0].min(), 1e-9 * durations.sum())
        positions = np.append(0, np.cumsum(np.maximum(durations, jump)))
    followed = [name for name in columns if name != "time" and np.ptp(columns[name])]
    tolerances = [max(5 * noise[name], _STRAIGHTNESS * np.ptp(columns[name])) for name in followed]
    values = np.transpose([columns[name] for name in followed])
    kept = _simplified(positions, values / tolerances, np.array([0, len(positions) - 1]))
    corners = positions[kept]
    at_corners = {name: column[kept] for name, column in columns.items()}
    for name in followed:
        if noise[name]:  # a corner's own row is chosen for being far out
            knots = np.concatenate([corners[:1], corners, corners[-1:]])
            at_corners[name] = make_lsq_spline(positions, columns[name], knots, k=1).c
    strain = at_corners.pop("strain")
    strain[0] = 0
    return Loading(corners, strain, Timeline(**at_corners), positions[added:], is_timed=True)


def _without_rounding(time: Floats) -> Floats:
    """A clock that is coarser than the sampling stamps several rows alike."""
    stamps, first_rows = np.unique(time, return_index=True)
    if not 2 < len(stamps) < 0.8 * len(time):
        return time
    beyond = 2 * stamps[-1] - stamps[-2]
    return np.interp(np.arange(len(time)), [*first_rows, len(time)], [*stamps, beyond])


def _time_of_start(time: Floats, strain: Floats) -> float:
    """When the loading began, for a record that starts under load."""
    doubled = np.flatnonzero(strain / strain[0] >= 1.99)
    if len(doubled):
        row = doubled[0]
        return float(time[0] - strain[0] * (time[row] - time[0]) / (strain[row] - strain[0]))
    start = float(min(time[0], 0))
    warn(
        f"the first row is under load. The strain is taken to rise to it from the time {start:g}; "
        "add a first row with no load to say otherwise"
    )
    return start


def _simplified(x: Floats, y: Floats, kept: Indices) -> Indices:
    """The rows of a polyline within 1 of each column of y, by Douglas and Peucker's splitting."""
    rows = set(kept.tolist())
    pending = list(pairwise(sorted(rows)))
    while pending:
        first, last = pending.pop()
        share = (x[first : last + 1] - x[first]) / (x[last] - x[first])
        chord = y[first] + share[:, None] * (y[last] - y[first])
        distance = np.abs(y[first : last + 1] - chord).max(axis=1)
        if distance.max() > 1 and 0 < (farthest := int(distance.argmax())) < last - first:
            rows.add(first + farthest)
            pending += [(first, first + farthest), (first + farthest, last)]
    return np.array(sorted(rows))
