"""The isoparametric elements and their quadrature, from Basix. Both back ends use these."""

from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from fe2._runtime.arrays import Floats, Indices
from fe2._runtime.fenics import basix


@dataclass(frozen=True)
class Element:
    """Nodes are in the order of Gmsh, VTK and Abaqus: corners, middles of sides, centre."""

    shape: str
    order: int
    quadrature_degree: int
    to_basix: list[int]
    reversed: list[int]

    @property
    def corners(self) -> int:
        return 3 if self.shape == "triangle" else 4

    def quadrature(self) -> tuple[Floats, Floats]:
        return basix.make_quadrature(basix.CellType[self.shape], self.quadrature_degree)

    def lattice(self) -> Floats:
        """Points all over the element, its outline included."""
        return basix.create_lattice(
            basix.CellType[self.shape], 3 * self.order - 2, basix.LatticeType.equispaced, True
        )

    def derivatives(self, reference_points: Floats) -> Floats:
        """Of the shape functions by the reference coordinates: [points, 2, nodes]."""
        return self._tabulate(reference_points)[:, 1:]

    def values(self, reference_points: Floats) -> Floats:
        return self._tabulate(reference_points)[:, 0]

    def _tabulate(self, reference_points: Floats) -> Floats:
        table = _lagrange(self.shape, self.order).tabulate(1, reference_points)[..., 0]
        return table.transpose(1, 0, 2)[:, :, np.argsort(self.to_basix)]


ELEMENTS = {
    3: Element("triangle", 1, 1, [0, 1, 2], [0, 2, 1]),
    6: Element("triangle", 2, 2, [0, 1, 2, 4, 5, 3], [0, 2, 1, 5, 4, 3]),
    4: Element("quadrilateral", 1, 2, [0, 1, 3, 2], [0, 3, 2, 1]),
    9: Element("quadrilateral", 2, 4, [0, 1, 3, 2, 4, 7, 5, 6, 8], [0, 3, 2, 1, 7, 6, 5, 4, 8]),
}


@cache
def _lagrange(shape: str, order: int) -> Any:
    family, variant = basix.ElementFamily.P, basix.LagrangeVariant.equispaced
    return basix.create_element(family, basix.CellType[shape], order, variant)


def element_of(block: Indices) -> Element:
    return ELEMENTS[block.shape[1]]


def _jacobians(points: Floats, block: Indices, derivatives: Floats) -> tuple[Floats, ...]:
    """dx/dr, dx/ds, dy/dr and dy/ds, each [elements, points]."""
    local = points[block] - points[block[:, :1]]  # keeps the digits of a mesh far from the origin
    return tuple(local[:, :, i] @ derivatives[:, j].T for i in range(2) for j in range(2))


def determinants(points: Floats, block: Indices, reference_points: Floats) -> Floats:
    xr, xs, yr, ys = _jacobians(points, block, element_of(block).derivatives(reference_points))
    return xr * ys - xs * yr


def strain_operator(points: Floats, block: Indices) -> tuple[Floats, Floats]:
    """Shape function gradients [elements, points, nodes, 2] and weights [elements, points]."""
    reference_points, weights = element_of(block).quadrature()
    derivatives = element_of(block).derivatives(reference_points)
    xr, xs, yr, ys = (part[..., None] for part in _jacobians(points, block, derivatives))
    det, by_r, by_s = xr * ys - xs * yr, derivatives[:, 0], derivatives[:, 1]
    gradient = np.stack([(ys * by_r - yr * by_s) / det, (xr * by_s - xs * by_r) / det], axis=-1)
    return gradient, det[..., 0] * weights


def sides(block: Indices) -> Indices:
    """Each element's sides in turn, as (start, end) or (start, end, middle)."""
    element = element_of(block)
    start = np.arange(element.corners)
    columns = [start, np.roll(start, -1), start + element.corners][: element.order + 1]
    return block[:, np.column_stack(columns)].reshape(-1, element.order + 1)
