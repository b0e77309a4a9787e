"""The coupled network's weights, and the constants that they give for a member of a family.

Its step is in `_coupled`. Each weight is a polynomial in the member's coordinates. The maps G are
scaled so that I - G^T G is positive definite, and the blocks only harden: whatever the weights,
the network is exactly elastic at first, and dissipates.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from fe2 import Traits
from surrogate._coupled.blocks import CONSTANTS
from surrogate._types import Arrays, Floats, Mask

_R, _Q, _B, _D = map(CONSTANTS.index, ("r", "Q", "B", "D"))
_IS_STRESS = np.isin(np.arange(len(CONSTANTS)), [_R, _Q])  # these scale with the block's map


class Design(NamedTuple):
    """What a model's `options` say of its network.

    Only an `odd` material lets it mirror tension, and only a `symmetric` one lets its flow be
    associated and its hardening be free of recovery.
    """

    components: int
    units: int
    hidden: int
    odd: bool
    symmetric: bool

    @classmethod
    def of(cls, options: dict[str, Any]) -> "Design":
        return cls(*(options[name] for name in cls._fields))

    @classmethod
    def default(cls, components: int, traits: Sequence[Traits]) -> "Design":
        """For materials with these traits. More units fit a little better, and train slower."""
        odd = all(each.odd for each in traits)
        symmetric = odd and all(each.symmetric for each in traits)
        return cls(components, 16, 5 if components == 3 else 6, odd, symmetric)

    @property
    def block_size(self) -> int:
        """A plane material has a stress out of its plane too."""
        return 4 if self.components == 3 else 6

    @property
    def width(self) -> int:
        return self.hidden + self.components

    @property
    def sizes(self) -> tuple[tuple[int, ...], tuple[int, ...], tuple[int, ...]]:
        """As the kernels take them."""
        return (0,) * self.block_size, (0,) * self.hidden, (0,) * self.width

    @property
    def states(self) -> int:
        """Of one block."""
        return (1 if self.symmetric else 2) * self.block_size + 1

    @property
    def learned(self) -> Mask:
        """Which of a block's `CONSTANTS` it learns. Of the others, D is 1 and the rest are 0."""
        fixed = ["B"] if self.odd else []
        if self.symmetric:
            fixed += ["D", "F", "H", "gamma"]
        return np.array([name not in fixed for name in CONSTANTS])


def initial_weights(design: Design, terms: int, rng: np.random.Generator) -> Arrays:
    """All members start alike, with yield stresses far apart.

    `maps` has the rows of all blocks, and then those of the part that stays elastic.
    """
    rows = design.units * design.block_size
    maps = np.zeros((terms, rows + design.width, design.width))
    maps[0, :rows] = rng.normal(0, 0.5, (rows, design.width))
    maps[0, rows:] = 0.15 * rows**0.5 * np.eye(design.width)
    start = {"h": -3, "Q": -1.5, "b": 1, "A": -1, "D": 1, "F": -3, "H": -3, "gamma": 1}
    laws = np.zeros((terms, design.units, len(CONSTANTS)))
    laws[0] = [start.get(name, 0) for name in CONSTANTS]
    laws[0][:, _IS_STRESS] += np.log(np.geomspace(0.15, 0.8, design.units))[:, None]
    return {"maps": maps, "laws": laws}


class Constants:
    """The `maps` and `laws` of a batch of members, from their polynomials' `terms`."""

    def __init__(self, design: Design, weights: Arrays, terms: Floats) -> None:
        self._design, self._terms = design, terms
        stacked, raw = (_combined(terms, weights[name]) for name in ("maps", "laws"))
        self._inverse = np.linalg.inv(np.linalg.cholesky(stacked.mT @ stacked))
        self._orthonormal = stacked @ self._inverse.mT
        self.maps = np.ascontiguousarray(self._orthonormal[:, : -design.width]).reshape(
            len(terms), design.units, design.block_size, design.width
        )
        self._squares = np.square(self.maps).sum(axis=(2, 3))
        self.laws = np.exp(raw)
        self.laws[..., _IS_STRESS] *= np.sqrt(self._squares)[..., None]
        self.laws[..., _B] = raw[..., _B]
        self.laws[..., _D] /= 1 + self.laws[..., _D]
        self.laws[..., ~design.learned] = (np.arange(len(CONSTANTS)) == _D)[~design.learned]

    def gradients(self, by_maps: Floats, by_laws: Floats) -> Arrays:
        """A loss's derivatives by the weights, from those by each member's constants."""
        by_raw = by_laws * self.laws
        by_raw[..., _B] = by_laws[..., _B]
        by_raw[..., _D] *= 1 - self.laws[..., _D]
        by_raw *= self._design.learned
        by_norm = by_raw[..., _IS_STRESS].sum(axis=2) / self._squares
        q, width = self._orthonormal, self._design.width
        by_q = np.zeros_like(q)
        by_q[:, :-width] = (by_maps + by_norm[..., None, None] * self.maps).reshape(
            len(q), -1, width
        )
        # The adjoint of a QR factorisation whose R is not used.
        overlap = q.mT @ by_q
        by_stacked = (by_q - q @ (np.triu(overlap) + np.triu(overlap, 1).mT)) @ self._inverse
        return {
            "maps": _combined(self._terms.T, by_stacked),
            "laws": _combined(self._terms.T, by_raw),
        }


def _combined(factors: Floats, matrices: Floats) -> Floats:
    flat = factors @ matrices.reshape(len(matrices), -1)
    return flat.reshape(len(factors), *matrices.shape[1:])


def stiffness_entries(stiffness: Floats) -> Floats:
    """Of Cholesky's factor: the diagonal's logarithm, and the rest over its row's diagonal."""
    root = np.linalg.cholesky((stiffness + stiffness.mT) / 2).mT
    diagonal = root.diagonal(axis1=-2, axis2=-1)[..., None]
    return np.triu(root / diagonal, 1) + np.log(diagonal) * np.eye(root.shape[-1])


def stiffness_roots(coefficients: Floats, terms: Floats) -> Floats:
    """Upper triangles R, with R^T R the stiffness, from a polynomial of `stiffness_entries`."""
    entries = _combined(terms, coefficients)
    diagonal = entries.diagonal(axis1=1, axis2=2)[..., None]
    return np.exp(diagonal) * np.where(np.eye(entries.shape[1], dtype=bool), 1, entries)
