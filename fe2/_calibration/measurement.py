"""A measured curve, and its features: scatter, reversals, the toe and the fracture."""

from dataclasses import dataclass, field, replace
from itertools import product
from typing import NamedTuple, Self

import numpy as np
from scipy.ndimage import median_filter, uniform_filter1d

from fe2._drivers.timeline import Timeline
from fe2._runtime.arrays import Floats, Indices
from fe2._runtime.errors import warn

# A feature counts beyond this many standard deviations of the scatter. Fewer find finer features,
# and mistake more noise for them.
_SIGNIFICANT = 5.0
# The straight part of a curve is sought in bands of stress, as shares of the first peak.
_BAND_STARTS = (0.0, 0.02, 0.05, 0.1, 0.15, 0.2, 0.3)
_BAND_WIDTHS = (0.2, 0.4)
_LEAST_OFFSET = 1e-3  # of the first peak, in stress; less is within a gauge's linearity
_SMOOTH_ROWS = 100  # between that many rows, a first loading bends too little to pass for noise
_NECKING = 0.03  # the fall of the stress, as a share of its peak, that is more than a serration


@dataclass(frozen=True, eq=False)
class Measurement:
    """One component's strain and stress, row by row. All other stresses are zero.

    The timeline has only what the material depends on. `offset` has been taken off the strain,
    and the fit corrects it by up to `offset_margin`.
    """

    name: str
    component: str
    strain: Floats
    stress: Floats
    timeline: Timeline = field(default_factory=Timeline)
    offset: float = 0.0
    offset_margin: float = 0.0

    @property
    def peak(self) -> float:
        return float(np.abs(self.stress).max())

    @property
    def is_isothermal(self) -> bool:
        """To within what a laboratory's climate varies."""
        temperature = self.timeline.temperature
        return temperature is None or bool(np.ptp(temperature) < 2)

    def __getitem__(self, rows: Indices | slice) -> Self:
        return replace(
            self, strain=self.strain[rows], stress=self.stress[rows], timeline=self.timeline[rows]
        )


class Line(NamedTuple):
    """A straight line through rows from `first` on. `origin` is its strain at zero stress."""

    slope: float
    origin: float
    first: int
    slope_error: float
    origin_error: float


def scatter(values: Floats, stride: int = 1) -> float:
    """The noise's standard deviation, by second differences of rows that are `stride` apart."""
    if len(values) < 8:
        return 0.0
    differences = values[2 * stride :] - 2 * values[stride:-stride] + values[: -2 * stride]
    # The upper quartile passes over corners, and unlike the median it sees coarse rounding.
    return float(np.quantile(np.abs(differences), 0.75) / (1.15 * np.sqrt(6)))


def _whole_scatter(values: Floats) -> float:
    """With the noise that neighbouring rows share, as they do behind a machine's filter."""
    return max(scatter(values), scatter(values, _stride(values)))


def _scatter_for_means(values: Floats) -> float:
    """That of independent rows which would leave as much error in a mean."""
    whole = _whole_scatter(values)
    alike_rows = (whole / scatter(values)) ** 2 if scatter(values) else np.inf
    return float(whole * np.sqrt(min(alike_rows, 2 * _stride(values) - 1)))


def _stride(values: Floats) -> int:
    return max(len(values) // _SMOOTH_ROWS, 1)


def reversals(test: Measurement) -> list[int]:
    """The rows at which the loading turns round. Both strain and stress must go back."""
    strain = test.strain.tolist()
    stress = test.stress.tolist()
    span = float(np.ptp(np.append(test.strain, 0)))
    # Coarse rows look like noise, hence the upper limits.
    least_strain = np.clip(_SIGNIFICANT * scatter(test.strain), 1e-4 * span, 0.05 * span)
    least_stress = np.clip(8 * scatter(test.stress), 0.02 * test.peak, 0.2 * test.peak)
    direction = first_direction(test)
    rows = []
    farthest = 0
    for row in range(len(strain)):
        retreat = direction * (strain[farthest] - strain[row])
        if retreat <= 0:
            farthest = row
        elif retreat > least_strain and direction * (stress[farthest] - stress[row]) > least_stress:
            rows.append(farthest)
            direction = -direction
            farthest += int(np.argmax(direction * test.strain[farthest : row + 1]))
    return rows


def first_direction(test: Measurement) -> float:
    """1 if the first load pulls, and -1 if it pushes."""
    return float(np.sign(test.stress[np.argmax(np.abs(test.stress) > 0.25 * test.peak)]))


def _first_loading(test: Measurement) -> tuple[Floats, Floats]:
    """Strain and stress up to the first peak, both as if in tension."""
    end = next(iter(reversals(test)), len(test.stress)) + 1
    stress = first_direction(test) * test.stress[:end]
    end = int(stress.argmax()) + 1
    return first_direction(test) * test.strain[:end], stress[:end]


def straight_part(test: Measurement) -> Line | None:
    """The steepest line in the lower half of the first loading, as if in tension.

    There is none if the rows are too coarse.
    """
    strain, stress = _first_loading(test)
    strain_noise = _scatter_for_means(strain)
    stress_noise = _scatter_for_means(stress)
    # Noise must not pick the rows, or it would tilt their line.
    smooth = uniform_filter1d(stress, 2 * (len(stress) // 400) + 1, mode="nearest")
    share = smooth / smooth[-1]
    lines = []
    for level, width in product(_BAND_STARTS, _BAND_WIDTHS):
        below = np.flatnonzero(share < level)
        first = int(below[-1]) + 1 if level and len(below) else 0
        end = max(int(np.argmax(share > level + width)), first + 3)
        if end > len(stress) or share[end - 1] > 0.75:
            continue
        # Both columns have noise, so each is fitted over the rows' numbers.
        numbers = np.arange(end - first) - (end - first - 1) / 2
        rise, run = (float(values[first:end] @ numbers) for values in (stress, strain))
        if rise <= 0 or run <= 0:
            continue
        slope = rise / run
        noise = np.hypot(slope * strain_noise, stress_noise)
        slope_error = noise * np.linalg.norm(numbers) / run
        mean = stress[first:end].mean()
        origin = strain[first:end].mean() - mean / slope
        origin_error = np.hypot(noise / np.sqrt(end - first), mean * slope_error / slope) / slope
        if slope_error < slope / 3:
            lines.append(Line(slope, origin, first, slope_error, origin_error))
    return max(lines, key=lambda line: line.slope - 3 * line.slope_error, default=None)


def zeroed(test: Measurement) -> Measurement:
    """Without the toe, and with no strain at zero stress, if the curve shows that it needs that.

    As in ASTM D638, the straight part is extended to zero stress. The fit refines that offset.
    """
    line = straight_part(test)
    if line is None:
        return test
    strain, stress = _first_loading(test)
    if stress[line.first :].max() <= 0 or _stiffens(strain, stress, line):
        return test
    noise = np.hypot(_whole_scatter(strain), _whole_scatter(stress) / line.slope)
    least = _LEAST_OFFSET * stress[-1] / line.slope
    # A curve that bends over from the origin on has its lines cut the axis before it, not after.
    starts_late = line.origin > max(least, _SIGNIFICANT * line.origin_error)
    lead = stress[0] / line.slope - strain[0]
    starts_early = lead > max(least, 3 * noise) and -line.origin > max(
        least, _SIGNIFICANT * line.origin_error
    )
    if not starts_late and not starts_early:
        return test
    off_line = np.abs(strain - line.origin - stress / line.slope)[: line.first]
    has_toe = (off_line > max(least, 3 * noise)).any()
    kept = test[line.first if has_toe else 0 :]
    offset = first_direction(test) * line.origin
    cause = f"a toe, whose {line.first} rows are left out" if has_toe else "slack or a preload"
    warn(
        f"the straight part meets zero stress at a strain of {offset:.3g}. That is taken for "
        f"{cause}, and the strain is counted from there. To use the curve as it is, set offset = 0"
    )
    margin = 0.1 * stress[-1] / line.slope + _SIGNIFICANT * line.origin_error
    return replace(kept, strain=kept.strain - offset, offset=offset, offset_margin=margin)


def _stiffens(strain: Floats, stress: Floats, line: Line) -> bool:
    """Whether the upper half is steeper still, so that the toe is the material's own."""
    half = int(np.argmax(stress > stress[-1] / 2))
    return bool(stress[-1] - stress[half] > 1.15 * line.slope * (strain[-1] - strain[half]) > 0)


def before_fracture(test: Measurement) -> Measurement:
    """Without a sudden, lasting loss of load that is neither an unloading nor a relaxation."""
    size = np.abs(test.stress)
    reach = max(2, len(size) // 100)  # the rows that a fracture may take
    highest_to_come = np.maximum.accumulate(size[::-1])[::-1]
    later = np.minimum(np.arange(len(size)) + reach, len(size) - 1)
    drops = np.flatnonzero((size > 0.3 * test.peak) & (highest_to_come[later] < 0.6 * size))
    if not len(drops):
        return test
    start = int(drops[0])
    end = int(later[start])
    sign = np.sign(test.stress[start])
    fall = sign * (test.stress[start] - test.stress[end])
    retreat = sign * (test.strain[start] - test.strain[end])
    line = straight_part(test)
    elastic_retreat = fall / line.slope if line else abs(retreat)
    if 0.5 * elastic_retreat < retreat < 2 * elastic_retreat:
        return test
    is_held = abs(retreat) <= _SIGNIFICANT * scatter(test.strain)
    if test.timeline.time is not None and is_held and size[-1] > 0.05 * test.peak:
        return test
    intact = size[start:end] > 0.98 * size[start] - 3 * scatter(test.stress)
    last = start + int(np.flatnonzero(intact)[-1])
    warn(
        f"the stress collapses at a strain of {test.strain[last]:.4g}. That is taken for "
        f"fracture, and the last {len(size) - last - 1} rows are left out"
    )
    return test[: last + 1]


def before_necking(test: Measurement) -> Measurement:
    """Up to the peak of the last loading, if the stress falls after it while the strain goes on."""
    start = next(reversed(reversals(test)), 0)
    direction = np.sign(test.strain[-1] - test.strain[start])
    window = 2 * ((len(test.stress) - start) // 100) + 1
    stress = median_filter(direction * test.stress[start:], window, mode="nearest")
    top = int(stress.argmax())
    if stress[top] - stress[-3:].max() < max(_NECKING * test.peak, 8 * scatter(test.stress)):
        return test
    warn(
        f"the stress falls beyond a strain of {test.strain[start + top]:.4g}, as in necking or "
        f"damage. This material cannot soften, so the last {len(stress) - top - 1} rows are left "
        "out"
    )
    return test[: start + top + 1]
