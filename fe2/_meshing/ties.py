"""Hanging nodes, each tied to the line between two others."""

import numpy as np
from scipy.sparse import csr_array

from fe2._meshing.checks import place
from fe2._meshing.topology import Sides
from fe2._runtime.arrays import Floats, Indices
from fe2._runtime.errors import InputError

_LONGEST_CHAIN = 8


def tie_matrix(points: Floats, ties: Indices) -> csr_array:
    """Takes nodal values to those in which the tied nodes follow the others."""
    if (ties < 0).any():
        raise InputError("a constraint ties a node that no element uses")
    node, start, end = ties.T
    line, offset = points[end] - points[start], points[node] - points[start]
    length = np.linalg.norm(line, axis=1)
    share = (offset * line).sum(axis=1) / np.where(length > 0, length**2, 1)
    misfit = np.linalg.norm(offset - share[:, None] * line, axis=1)
    for astray in node[(misfit > 1e-3 * length) | (np.bincount(node)[node] > 1)]:
        raise InputError(
            f"the node at {place(points[astray])} must be tied once, to a line that it lies on"
        )
    free = np.setdiff1d(np.arange(len(points)), node)
    weights = np.concatenate([np.ones(len(free)), 1 - share, share])
    places = np.concatenate([free, node, node]), np.concatenate([free, start, end])
    matrix = step = csr_array((weights, places), shape=(len(points), len(points)))
    for _ in range(_LONGEST_CHAIN):
        if not matrix[:, node].nnz:
            return matrix
        matrix = matrix @ step
    raise InputError("the constraints between nodes go round in a circle")


def tied_elements(sides: Sides, ties: Indices) -> Indices:
    """Pairs of elements that the ties join."""
    owner = np.zeros(sides.nodes.max() + 1, np.int64)
    owner[sides.nodes] = sides.element[:, None]
    return np.concatenate([owner[ties[:, [0, 1]]], owner[ties[:, [0, 2]]]])
