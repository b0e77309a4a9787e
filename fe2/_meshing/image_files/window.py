"""Cropping and binning, layer by layer, so that a scan may be larger than the memory."""

import math
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Sequence
from itertools import batched
from typing import Any, NamedTuple

import numpy as np

from fe2._meshing.image_files.scan import Pixels, require_segmented
from fe2._runtime.errors import InputError, require_count, warn

LONGEST_SIDE = {2: 4096, 3: 512}  # of the largest square and cube; the limit is on their count
_MOST_DECODED_BYTES = 2e9  # of a file that can only be decoded as a whole
# Binning may change a phase's volume by this share of itself without a warning.
_FRACTION_DRIFT = 0.02
_AVERAGED_DRIFT = 0.05  # the same for grey levels, whose noise also leaves with the binning
_SAMPLE = 400_000  # voxels that show the fractions before that

type Box = tuple[slice, ...]
type Layers = Callable[[Box], Iterable[Pixels]]


class Stored(NamedTuple):
    """A file's voxels, not yet read."""

    shape: Sequence[int]
    """In the file's order, with the slowest axis first. Any components follow, and are not here."""
    axes: str
    """Their names in the cell, as in "zyx"."""
    layers: Layers
    """Reads a box of it, layer by layer along the slowest axis."""
    mirrored: str = ""
    """The axes that run backwards in the file."""

    def in_cell_axes(self, values: Pixels) -> Pixels:
        """A view that is indexed [x, y(, z)]."""
        backwards = [index for index, axis in enumerate(self.axes) if axis in self.mirrored]
        components = range(len(self.axes), values.ndim)
        return np.flip(values, tuple(backwards)).transpose(
            *np.argsort(list(self.axes)), *components
        )


def in_memory(values: Pixels, axes: str, mirrored: str = "") -> Stored:
    return Stored(values.shape[: len(axes)], axes, values.__getitem__, mirrored)


def stated_axes(axis_order: str | None, default: str) -> str:
    """The user's order of an array's axes, checked against the format's `default`."""
    if axis_order is None:
        return default
    if not isinstance(axis_order, str) or sorted(axis_order.lower()) != sorted(default):
        raise InputError(
            f"axis_order must name each axis once, as in '{default}' or '{default[::-1]}', "
            f"not {axis_order!r}"
        )
    return axis_order.lower()


class Window(NamedTuple):
    """The part of a scan that becomes the cell, and how coarsely. It has the cell's axes."""

    crop: Sequence[Sequence[int]] | None = None
    bin: int | Sequence[int] = 1
    averages: bool = False
    """Whether the values are grey levels. Otherwise a bin takes its commonest value."""
    data_names: Collection[str] = ()
    """Of the further arrays to keep, if the file has them."""
    unbinned: list[Pixels] | None = None
    """If given, it receives an even sample of the grey levels that are averaged."""

    def factors(self, dimension: int) -> list[int]:
        """The bin's sides."""
        sides: Any = self.bin if np.iterable(self.bin) else [self.bin] * dimension
        if len(sides) != dimension:
            raise InputError(f"bin must be one whole number, or {dimension}: one for each axis")
        return [require_count("bin", side, most=10_000) for side in sides]

    def require_decodable(self, shape: Sequence[int], bytes_each: int) -> None:
        """For a file that is decoded as a whole, before that."""
        if self.crop is None and len(shape) in LONGEST_SIDE:
            self._require_small(shape)
        if (size := math.prod(shape) * bytes_each) > _MOST_DECODED_BYTES:
            raise InputError(
                f"{_listed(shape)} voxels take {size / 1e9:,.1f} GB, past the limit of "
                f"{_MOST_DECODED_BYTES / 1e9:g} GB for a file that must be decoded whole. Save it "
                "as NRRD, MetaImage, HDF5 or a stack of grey TIFF pages, for `crop` or `bin`."
            )

    def require_fit(self, shape: Sequence[int]) -> None:
        """Check the window against a scan's extent along x, y and z."""
        self._require_small([len(span) for span in self._spans(shape)])

    def read(self, stored: Stored) -> Pixels:
        """[x, y] or [x, y, z]."""
        names = "xyz"[: len(stored.shape)]
        extent = [stored.shape[stored.axes.index(axis)] for axis in names]
        self.require_fit(extent)
        factors = self.factors(len(names))
        spans = dict(zip(names, _whole_bins(self._spans(extent), factors), strict=True))
        box = []
        for axis, length in zip(stored.axes, stored.shape, strict=True):
            span = spans[axis]
            if axis in stored.mirrored:
                span = range(length - span.stop, length - span.start)
            box.append(slice(span.start, span.stop))
        steps = [factors[names.index(axis)] for axis in stored.axes]
        shape = [len(spans[axis]) // step for axis, step in zip(stored.axes, steps, strict=True)]

        counts: Counter[Any] = Counter()
        values = np.empty(0)
        rng = np.random.default_rng(0)
        slabs = batched(stored.layers(tuple(box)), steps[0])
        for index, layers in zip(range(shape[0]), slabs, strict=True):
            slab = stored.in_cell_axes(np.stack(layers))
            if slab.dtype.kind not in "biuf":
                raise InputError(f"its values must be real numbers, not {slab.dtype}")
            if max(factors) > 1 and self.unbinned is not None:
                drawn = rng.integers(slab.size, size=1 + _SAMPLE // shape[0])
                self.unbinned.append(slab.flat[drawn])
            if max(factors) > 1:
                slab = _mean(slab, factors) if self.averages else _commonest(slab, factors, counts)
            if index == 0:
                components = slab.shape[len(shape) :]
                values = np.empty([*shape, *components], slab.dtype.newbyteorder("="))
            stored.in_cell_axes(values[index : index + 1])[...] = slab
        _warn_of_changed_fractions(counts, values)
        return stored.in_cell_axes(values)

    def _spans(self, shape: Sequence[int]) -> list[range]:
        if self.crop is None:
            return [range(length) for length in shape]
        pairs: Any = self.crop if np.iterable(self.crop) else ()
        if len(pairs) != len(shape) or any(np.shape(pair) != (2,) for pair in pairs):
            raise InputError(
                "crop must be a start and an end for each axis. The whole image is "
                f"{[[0, int(length)] for length in shape]}."
            )
        spans = []
        for axis, length, (start, end) in zip("xyz", shape, pairs, strict=False):
            start = require_count(f"crop: the start along {axis}", start, length - 1, least=0)
            end = require_count(f"crop: the end along {axis}", end, length, least=start + 1)
            spans.append(range(start, end))
        return spans

    def _require_small(self, cropped: Sequence[int]) -> None:
        side = LONGEST_SIDE[len(cropped)]
        most = side ** len(cropped)
        factors = self.factors(len(cropped))
        shape = [int(length) // factor for length, factor in zip(cropped, factors, strict=True)]
        if (count := math.prod(shape)) <= most:
            return
        enough = math.ceil((math.prod(map(int, cropped)) / most) ** (1 / len(shape)) - 1e-12)
        raise InputError(
            f"{_listed(shape)} = {count:,} voxels are past the limit of {most:,} "
            f"({_listed([side] * len(shape))}). Take a part of it with `crop`, or coarsen it with "
            f"`bin = {enough}`."
        )


def _listed(shape: Sequence[int]) -> str:
    return " x ".join(map(str, shape))


def _whole_bins(spans: Sequence[range], factors: Sequence[int]) -> list[range]:
    rests = []
    for axis, span, factor in zip("xyz", spans, factors, strict=False):
        if factor > len(span):
            raise InputError(f"bin: {factor} is more than the {len(span)} voxels along {axis}")
        if rest := len(span) % factor:
            rests.append(f"{rest} of {len(span)} along {axis}")
    if rests:
        warn(f"the last voxels fill no whole bin, and are left out: {', '.join(rests)}")
    return [span[: len(span) // f * f] for span, f in zip(spans, factors, strict=True)]


def _sums(slab: Pixels, factors: Sequence[int], kind: type) -> Pixels:
    """Over each bin. Adding strided views is several times faster than a sum over short axes."""
    for axis, factor in enumerate(factors):
        along = np.moveaxis(slab, axis, 0)
        total: Pixels = along[::factor].astype(kind)
        for start in range(1, factor):
            total += along[start::factor]
        slab = np.moveaxis(total, 0, axis)
    return slab


def _mean(slab: Pixels, factors: Sequence[int]) -> Pixels:
    mean = _sums(slab, factors, np.float64) / math.prod(factors)
    return mean.astype(np.result_type(slab.dtype, np.float32))


def _commonest(slab: Pixels, factors: Sequence[int], counts: Counter[Any]) -> Pixels:
    """Each bin's commonest value. The slab's voxels are added to the `counts` of each value."""
    listed = np.unique(slab)
    require_segmented(np.union1d(listed, np.array(list(counts), slab.dtype)))
    corners = slab[tuple(slice(None, None, factor) for factor in factors)]
    scores = []
    for value in listed:
        votes = _sums(slab == value, factors, np.int32)
        counts[value] += int(votes.sum())
        scores.append(2 * votes + (corners == value))  # a corner breaks ties, and favours no phase
    return listed[np.argmax(scores, axis=0)]


def _warn_of_changed_fractions(counts: Counter[Any], binned: Pixels) -> None:
    changes = []
    for value, count in sorted(counts.items()):
        before = count / counts.total()
        after = np.count_nonzero(binned == value) / binned.size
        if abs(after - before) > _FRACTION_DRIFT * before:
            changes.append(f"of value {int(value)} from {before:.2%} to {after:.2%}")
    if changes:
        warn(f"`bin` loses fine features: it changes the fraction {', and '.join(changes)}")


def warn_of_averaged_fractions(unbinned: Pixels, thresholds: list[float], phases: Pixels) -> None:
    """A mean of grey levels loses thin layers, and puts a middle phase between two others."""
    counts = np.bincount(np.digitize(unbinned, thresholds), minlength=len(thresholds) + 1)
    changes = []
    for phase, count in enumerate(counts):
        before = count / len(unbinned)
        after = np.count_nonzero(phases == phase) / phases.size
        chance = 4 * math.sqrt(count + 1) / len(unbinned)
        if abs(after - before) > max(_AVERAGED_DRIFT * before, chance):
            changes.append(f"of phase {phase} from {before:.1%} to {after:.1%}")
    if changes:
        warn(
            f"`bin` changes the fraction {', and '.join(changes)}. Unless that was noise, it "
            "loses fine features"
        )
