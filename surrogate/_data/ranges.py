"""The ranges of a family's parameters."""

from collections.abc import Sequence

import numpy as np

from fe2 import Family, InputError
from surrogate._types import Floats

_WIDE = 5  # a range whose ends differ by more than this factor is taken by its logarithm
_SLACK = 1e-6  # cell data is often stored in single precision
# Below 1, members are drawn more often near the ends of a range, where a polynomial errs most.
_EVENNESS = 0.7


class Ranges:
    """A member's `values` are in the order of `names`. Its coordinates run from -1 to 1."""

    def __init__(self, names: Sequence[str], ends: Sequence[Sequence[float]]) -> None:
        self.names = list(names)
        self.ends = np.array(ends, float).reshape(-1, 2)
        self.low, self.high = self.ends.T
        self.is_logarithmic = (self.low > 0) & (self.high > _WIDE * self.low)
        start, end = self._stretched(self.ends.T)
        self.middle, self.half_width = (start + end) / 2, (end - start) / 2
        self.slack = _SLACK * np.abs(self.ends).max(axis=1)

    def _stretched(self, values: Floats) -> Floats:
        return np.log(values, out=np.array(values, float), where=self.is_logarithmic)

    def coordinates(self, values: Floats) -> Floats:
        return (self._stretched(values.clip(self.low, self.high)) - self.middle) / self.half_width

    def values(self, coordinates: Floats) -> Floats:
        stretched = self.middle + self.half_width * coordinates
        return np.exp(stretched, out=stretched, where=self.is_logarithmic).clip(self.low, self.high)

    def linear(self, values: Floats) -> Floats:
        """Like `coordinates`, but never by the logarithm, and outside the ranges too."""
        return (2 * values - self.low - self.high) / (self.high - self.low)

    def from_linear(self, coordinates: Floats) -> Floats:
        """Rounded, so that a value that was typed comes back as it was."""
        values = (coordinates * (self.high - self.low) + self.low + self.high) / 2
        digits = 10 - np.log10(np.abs(self.ends).max(axis=1)).astype(int)
        return np.array(list(map(round, values.tolist(), digits.tolist())))

    def draw(self, rng: np.random.Generator) -> Floats:
        return self.values(2 * rng.beta(_EVENNESS, _EVENNESS, len(self.names)) - 1)

    def named(self, values: Floats) -> dict[str, float]:
        return dict(zip(self.names, values.tolist(), strict=True))

    def require(self, values: Floats, model: str) -> None:
        """Refuse a member that the `model` has not learned."""
        inside = (values >= self.low - self.slack) & (values <= self.high + self.slack)
        if not inside.all():
            k = int(inside.argmin())
            raise InputError(
                f"{self.names[k]} = {values[k]:.7g} is outside the range that {model} has learned, "
                f"{self.low[k]:g} to {self.high[k]:g}"
            )


def ranges_of(family: Family) -> Ranges:
    return Ranges(list(family.ranges), list(family.ranges.values()))
