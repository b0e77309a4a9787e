"""The finite-element basis on a mesh: integration points, their weights, and shape gradients."""

import hashlib
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise, starmap

import numpy as np

from fe2._meshing import geometry
from fe2._meshing.elements import Element
from fe2._meshing.mesh import Mesh, can_use_mean_dilatation, connectivity_of, extras_of, submesh
from fe2._runtime.arrays import Floats, Indices, Mask

# Coordinates and thicknesses count to this many bits in a fingerprint, well above round-off.
FINGERPRINT_BITS = 24


@dataclass(frozen=True)
class Block:
    """The elements of one shape. `elements` and `points` are their places in the whole basis."""

    kind: Element
    coordinates: Floats  # of all the mesh's nodes
    nodes: Indices  # [elements, nodes]
    elements: slice
    points: slice
    thickness: Floats  # [elements]
    mean_dilatation: Mask  # [elements]

    @cached_property
    def volumes(self) -> Floats:
        """[elements, points], at unit thickness."""
        return geometry.point_volumes(self.coordinates, self.nodes)

    @property
    def weights(self) -> Floats:
        return self.volumes * self.thickness[:, None]

    @cached_property
    def gradients(self) -> Floats:
        """Of the shape functions: [elements, points, nodes, dimension]."""
        return geometry.shape_gradients(self.coordinates, self.nodes)

    @property
    def shape_values(self) -> Floats:
        """[points, nodes]"""
        return self.kind.values(self.kind.quadrature()[0])


class Basis:
    """Integration points are numbered element by element.

    `mean_dilatation` marks the elements that use it. By default that is all or none, as the mesh's
    formulation says, or else all for first-order bricks alone. `thickness` is each element's over
    that of the thinnest.
    """

    def __init__(
        self, mesh: Mesh, mean_dilatation: Mask | None = None, thickness: Floats | None = None
    ) -> None:
        self.mesh = mesh
        connectivity = connectivity_of(mesh)
        self.thickness = relative_thickness(mesh) if thickness is None else thickness
        if mean_dilatation is None:
            usual = "bbar" if (mesh.dimension, mesh.order) == (3, 1) else "full"
            wanted = (extras_of(mesh).formulation or usual) == "bbar"
            mean_dilatation = np.full(len(self.thickness), wanted and can_use_mean_dilatation(mesh))
        self.mean_dilatation = mean_dilatation
        counts = [len(kind.quadrature()[1]) for kind in connectivity.kinds]
        per_element = np.repeat(counts, np.diff(connectivity.starts))
        self.point_elements: Indices = np.repeat(np.arange(len(per_element)), per_element)
        first_points = np.searchsorted(self.point_elements, connectivity.starts)
        element_ranges = starmap(slice, pairwise(connectivity.starts))
        self.blocks = [
            Block(
                kind=connectivity.kinds[index],
                coordinates=mesh.points,
                nodes=mesh.elements[index],
                elements=elements,
                points=slice(*first_points[index : index + 2]),
                thickness=self.thickness[elements],
                mean_dilatation=mean_dilatation[elements],
            )
            for index, elements in enumerate(element_ranges)
        ]

    @cached_property
    def weights(self) -> Floats:
        """The area or volume of each point."""
        return np.concatenate([block.weights for block in self.blocks], axis=None)

    @cached_property
    def positions(self) -> Floats:
        places = [block.shape_values @ self.mesh.points[block.nodes] for block in self.blocks]
        return np.concatenate(places, axis=None).reshape(-1, self.mesh.dimension)

    def nodal_volumes(self) -> Floats:
        """The integral of each shape function."""
        volumes = np.zeros(len(self.mesh.points))
        for block in self.blocks:
            np.add.at(volumes, block.nodes, block.weights @ block.shape_values)
        return volumes

    def restricted(self, elements: Mask) -> tuple["Basis", Indices]:
        """The basis on some of the elements, and the numbers that its nodes have here."""
        if elements.all():
            return self, np.arange(len(self.mesh.points))
        mesh, nodes = submesh(self.mesh, elements)
        return Basis(mesh, self.mean_dilatation[elements], self.thickness[elements]), nodes

    def fingerprint(self) -> str:
        """The same for the same elements, wherever the mesh lies."""
        shifted = self.mesh.points - self.mesh.points.min(axis=0)
        rounded = np.round(shifted / shifted.max() * 2**FINGERPRINT_BITS)
        arrays = rounded, *self.mesh.elements, *self.special_features()
        content = b"".join(array.astype("<i8").tobytes() for array in arrays)
        return hashlib.sha256(content).hexdigest()[:16]

    def special_features(self) -> list[Indices]:
        """Ties, thicknesses and mean dilatation, each only where there is any: stored files hold
        checksums of these."""
        ties = extras_of(self.mesh).ties
        features = [] if ties is None else [ties]
        if self.thickness.max() > 1:
            features.append(np.round(self.thickness * 2**FINGERPRINT_BITS).astype(np.int64))
        averaged = self.mean_dilatation.astype(np.int64)
        if averaged.any():
            features.append(averaged[:1] if averaged.all() else averaged)
        return features


def relative_thickness(mesh: Mesh) -> Floats:
    """Of each element, over that of the thinnest."""
    given = extras_of(mesh).thickness
    return np.ones(connectivity_of(mesh).starts[-1]) if given is None else given / given.min()
