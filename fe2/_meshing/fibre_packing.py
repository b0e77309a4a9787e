"""Straight fibres in a periodic unit cube, moved and turned until none overlaps another.

They start at random, and descend the sum of their squared overlaps, plus penalties on the distance
of their orientation tensors from those wanted. The descent has momentum, which carries fibres
through one another: a line search jams them at a far lower fraction.
"""

import math
from typing import NamedTuple

import numpy as np

from fe2._meshing.fibre_contacts import list_pairs, push
from fe2._runtime.arrays import Floats

# Between fibres, in diameters. With a wide gap, fewer voxels touch; dense packings take the next.
_GAPS = (0.2, 0.1, 0.0)
_MARGIN = 0.03  # fibres repel this much further, so that the search ends in few steps
_SKIN = 1.0  # in diameters: a thicker one lists more neighbours, but less often
_STEP = 0.1  # times the gradient; twice as much is unstable
_STABLE_CONTACTS = 8  # a fibre with more takes shorter steps
_MOMENTUM = 0.985  # more packs denser, but takes longer to settle
# A gap is given up if so many steps gain under a tenth. More would pack denser, and refuse later.
_PATIENCE = 150
_HOPELESS = 0.1  # energy a fibre. Packings that succeeded had a tenth of it after so many steps
_MOST_STEPS = 4000
_TENSOR_TOLERANCE = 2e-3
_ENOUGH_FIBRES = 24  # fewer cannot meet both tensors so closely
# Of the second- and fourth-order tensors, against an overlap of a diameter for each fibre.
_TENSOR_WEIGHTS = (10.0, 1.0)
_QUADRATURE = 200  # directions along each angle of an octant
# Past these, no search is started. It never got beyond 0.6 and 11.5, at aspects from 2 to 40.
_MOST_FRACTION = 0.72
_MOST_CROWDING = 14.0
_PLANAR = 0.01  # an entry of the orientation. Below it, fibres settle in layers however crowded


class Fibres(NamedTuple):
    centres: Floats
    directions: Floats
    gap: float
    """The least between two fibres is no smaller, in diameters."""


def pack(
    count: int, length: float, diameter: float, orientation: Floats, seed: int
) -> Fibres | None:
    """None if no arrangement was found. `orientation` is the second-order tensor's diagonal."""
    variances, fourth_order = _angular_gaussian(orientation)
    random = np.random.default_rng(seed)
    centres = random.random((count, 3))
    directions = _unit(random.standard_normal((count, 3)) * np.sqrt(variances))
    for gap in _GAPS:
        search = _Search(length, diameter, gap, orientation, fourth_order)
        centres, directions = search.run(centres, directions)
        if search.is_valid:
            return Fibres(centres, directions, gap)
    return None


def jamming_fraction(aspect: float, orientation: Floats) -> float:
    """One that no search reaches.

    The crowding is how many fibres would overlap one, if they were placed at random. That is the
    fraction times Onsager's excluded volume, over a fibre's own.
    """
    if orientation.min() < _PLANAR:
        return _MOST_FRACTION
    variances = _angular_gaussian(orientation)[0]
    normal = np.random.default_rng(0).standard_normal((2, 10_000, 3)) * np.sqrt(variances)
    mean_sine = np.linalg.norm(np.cross(_unit(normal[0]), _unit(normal[1])), axis=1).mean()
    excluded = 8 / math.pi * aspect * mean_sine + 8 + 16 / (3 * aspect)
    return min(_MOST_CROWDING / excluded, _MOST_FRACTION)


def _angular_gaussian(orientation: Floats) -> tuple[Floats, Floats]:
    """The directions of a normal vector, with this second-order tensor.

    Returns the vector's variances, and the fourth-order tensor as [9, 9]. This is the distribution
    that a flow gives to slender fibres that start isotropic.
    """
    middles = (np.arange(_QUADRATURE) + 0.5) / _QUADRATURE
    height, angle = (grid.ravel() for grid in np.meshgrid(middles, middles * np.pi / 2))
    ring = 1 - height**2
    uniform = np.column_stack([ring * np.cos(angle) ** 2, ring * np.sin(angle) ** 2, height**2])
    variances = orientation.copy()
    for _ in range(100):
        squares = uniform * variances / (uniform @ variances)[:, None]
        means = squares.mean(axis=0)
        if np.abs(means - orientation).max() < _TENSOR_TOLERANCE / 100:
            break
        variances *= orientation / np.where(orientation > 0, means, 1)
    moments = squares.T @ squares / len(squares)
    tensor = np.zeros((3, 3, 3, 3))
    for i, j in np.ndindex(3, 3):
        tensor[i, i, j, j] = tensor[i, j, i, j] = tensor[i, j, j, i] = moments[i, j]
    return variances, tensor.reshape(9, 9)


class _Search:
    """For one gap. Its lengths are in diameters."""

    def __init__(
        self, length: float, diameter: float, gap: float, orientation: Floats, fourth_order: Floats
    ) -> None:
        self._half = length / diameter / 2
        self._side = 1 / diameter
        self._reach = 1 + gap + _MARGIN
        self._orientation = orientation
        self._fourth_order = fourth_order
        self._listed_ends = np.array(np.inf)
        self._room = np.empty((0, 5), np.int64)  # for the pairs
        self.is_valid = False
        """Whether the last fibres keep the gap, and have the second-order tensor."""

    def run(self, centres: Floats, directions: Floats) -> tuple[Floats, Floats]:
        """The centres in the unit cube, and the directions, at which it ends."""
        centres = centres * self._side
        inertia = max(self._half / 2, 2.5) ** 2  # makes turning a fibre as stiff as moving it
        velocity = np.zeros_like(centres)
        spin = np.zeros_like(centres)
        least = earlier = math.inf
        for step in range(1, _MOST_STEPS + 1):
            energy, by_centre, by_direction = self._energy(centres, directions)
            if self.is_valid and self._fourth_order_error < _TENSOR_TOLERANCE:
                break
            least = min(least, energy)
            if step % _PATIENCE == 0:
                if least > min(0.9 * earlier, _HOPELESS * len(centres)) or step == _MOST_STEPS:
                    break
                earlier = least
            velocity = _MOMENTUM * velocity - _STEP * by_centre
            spin = _MOMENTUM * spin - _STEP / inertia * by_direction
            centres = centres + velocity
            directions = _unit(directions + spin)
        return centres / self._side % 1, directions

    def _energy(self, centres: Floats, directions: Floats) -> tuple[float, Floats, Floats]:
        """And its gradients over each fibre's mass. It also notes whether these fibres would do."""
        count = len(centres)
        self._list_neighbours(centres, directions)
        overlap, by_centre, by_direction = push(
            centres, directions, self._half, self._side, self._reach, self._pairs
        )
        energy = overlap @ overlap / 2

        dyads = (directions[:, :, None] * directions[:, None, :]).reshape(count, 9)
        error2 = dyads.mean(axis=0).reshape(3, 3) - np.diag(self._orientation)
        error4 = dyads.T @ dyads / count - self._fourth_order
        weight2, weight4 = _TENSOR_WEIGHTS
        energy += count * (weight2 * np.sum(error2**2) + weight4 * np.sum(error4**2)) / 2
        by_direction += 2 * weight2 * directions @ error2
        contracted = (dyads @ error4).reshape(count, 3, 3)
        by_direction += 4 * weight4 * np.einsum("nij,nj->ni", contracted, directions)

        by_direction -= directions * np.sum(by_direction * directions, axis=1, keepdims=True)
        by_direction[:, self._orientation == 0] = 0  # planar or aligned fibres stay exactly so
        self._fourth_order_error = np.abs(error4).max()
        tolerance = _TENSOR_TOLERANCE * max(_ENOUGH_FIBRES / count, 1) ** 2
        self.is_valid = bool(overlap.max(initial=0) <= _MARGIN and np.abs(error2).max() < tolerance)
        contacts = np.bincount(self._pairs[overlap > 0, :2].ravel(), minlength=count)
        mass = np.maximum(contacts / _STABLE_CONTACTS, 1)[:, None]
        return float(energy), by_centre / mass, by_direction / mass

    def _list_neighbours(self, centres: Floats, directions: Floats) -> None:
        """The pairs that may touch, each with the periodic shift of its second fibre."""
        ends = np.stack([centres - self._half * directions, centres + self._half * directions])
        if np.linalg.norm(ends - self._listed_ends, axis=2).max() < _SKIN / 2:
            return
        self._listed_ends = ends
        fibres = centres, directions, self._half, self._side, self._reach + _SKIN
        while (count := list_pairs(*fibres, self._room)) > len(self._room):
            self._room = np.empty((2 * count, 5), np.int64)
        self._pairs = self._room[:count]


def _unit(vectors: Floats) -> Floats:
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)
