"""Gmsh's part of a built-in solid cell: its quarter of x, z > 0, about the void's centre."""

from itertools import pairwise
from typing import Any

import numpy as np

from fe2._runtime.arrays import Arrays

_TETRAHEDRON10 = 11


def mesh_quarter_cell(gmsh: Any, interfaces: list[float], radius: float, size: float) -> Arrays:
    """`points`, ten-node `elements`, and the `layer` of each."""
    model, shapes = gmsh.model, gmsh.model.occ
    levels = [-0.5, *(y - 0.5 for y in interfaces), 0.5]
    slabs = [(3, shapes.addBox(0, low, 0, 0.5, high - low, 0.5)) for low, high in pairwise(levels)]
    if radius:
        # Its poles lie along y, so that the interfaces cut it in parallels.
        void = [(3, shapes.addSphere(0, 0, 0, radius))]
        shapes.rotate(void, 0, 0, 0, 1, 0, 0, np.pi / 2)
        slabs = shapes.cut(slabs, void)[0]
    if len(slabs) > 1:
        shapes.fragment(slabs, [])
    shapes.synchronize()
    bottom, top = (
        [tag for _, tag in model.getEntitiesInBoundingBox(-1, y - 1e-5, -1, 1, y + 1e-5, 1, 2)]
        for y in (-0.5, 0.5)
    )
    shift = np.eye(4)
    shift[1, 3] = 1
    model.mesh.setPeriodic(2, top, bottom, shift.ravel().tolist())
    options = {
        "ElementOrder": 2,
        "MeshSizeMax": size,
        "MeshSizeFromCurvature": 2.4 / min(size, 0.2),
    }
    for name, value in (options | {"MeshSizeMin": min(size, radius) / 3}).items():
        gmsh.option.setNumber(f"Mesh.{name}", value)
    model.mesh.generate(3)
    tags, coordinates, _ = model.mesh.getNodes(returnParametricCoord=False)
    points = np.zeros((int(tags.max()) + 1, 3))
    points[tags] = coordinates.reshape(-1, 3)
    volumes = [tag for _, tag in model.getEntities(3)]
    parts = [model.mesh.getElementsByType(_TETRAHEDRON10, tag)[1] for tag in volumes]
    layers = [np.searchsorted(levels, shapes.getCenterOfMass(3, tag)[1]) - 1 for tag in volumes]
    return {
        "points": points,
        "elements": np.concatenate(parts).reshape(-1, 10).astype(np.int64),
        "layer": np.repeat(layers, [len(part) // 10 for part in parts]),
    }
