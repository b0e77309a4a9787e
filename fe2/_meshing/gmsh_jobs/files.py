"""Meshes from Gmsh's 4.1 files and from `.geo` scripts."""

import json
import math
from contextlib import suppress
from typing import Any

import numpy as np

from fe2._runtime.arrays import Arrays
from fe2._runtime.errors import InputError
from fe2._runtime.limits import MOST_NODES

# A trial mesh that gains this many nodes predicts the final count. More would take longer to tell.
_NODES_TO_PREDICT = 20_000
# Fewer give only its order of magnitude: enough to refuse a mesh that is far past the limit.
_NODES_TO_GUESS = 2_000
_FAR_PAST_LIMIT = 100


def open_mesh(gmsh: Any, path: str) -> Arrays:
    try:
        gmsh.merge(path)
    except Exception as error:  # gmsh raises nothing more specific
        cause = str(error).replace(f" '{path}'", "")  # the user does not know this copy
        raise InputError(f"truncated or damaged ({cause})") from None
    return list_mesh(gmsh.model)


def run_script(gmsh: Any, path: str) -> Arrays:
    gmsh.option.setNumber("General.AbortOnError", 0)
    gmsh.logger.start()
    with suppress(Exception):  # the log has the first error, which is the cause
        gmsh.merge(path)
    try:
        problems = [line for line in gmsh.logger.get() if line.startswith("Error")]
    except UnicodeDecodeError as error:  # it quoted half of a character
        problems = [error.object.decode(errors="replace")]
    gmsh.logger.stop()
    if problems:
        raise InputError(f"gmsh cannot read it ({problems[0]})")
    gmsh.option.setNumber("General.AbortOnError", 2)
    dimension = 3 if gmsh.model.getEntities(3) else 2
    if gmsh.model.getEntities(dimension) and not len(gmsh.model.mesh.getElementTypes(dimension)):
        if _rough_nodes(gmsh, dimension) > MOST_NODES:
            _refuse_if_huge(gmsh, dimension)
        gmsh.model.mesh.generate(dimension)
    listing = list_mesh(gmsh.model)
    listing["points"] *= gmsh.option.getNumber("Mesh.ScalingFactor")
    return listing | {"save all": np.array(gmsh.option.getNumber("Mesh.SaveAll"))}


def _rough_nodes(gmsh: Any, dimension: int) -> float:
    """As if the finest curve's size held everywhere. The curves are kept to a harmless size."""
    model = gmsh.model
    least = gmsh.option.getNumber("Mesh.MeshSizeMin")
    box = np.sort(np.ptp(np.reshape(model.getBoundingBox(-1, -1), (2, 3)), axis=0))
    gmsh.option.setNumber("Mesh.MeshSizeMin", max(least, box[-1] / 2e4))
    model.mesh.generate(1)
    finest = box[-1]
    for curve in model.getEntities(1):
        reach = np.ptp(np.reshape(model.getBoundingBox(*curve), (2, 3)), axis=0).max()
        if (segments := sum(map(len, model.mesh.getElements(*curve)[1]))) > 1:
            finest = min(finest, reach / segments)
    model.mesh.clear()
    gmsh.option.setNumber("Mesh.MeshSizeMin", least)
    return float(np.prod(box[-dimension:] / finest)) * 2**dimension


def _refuse_if_huge(gmsh: Any, dimension: int) -> None:
    """Mesh ever less coarsely, until the count tells how it will end."""
    mesh = gmsh.model.mesh
    size_factor = gmsh.option.getNumber("Mesh.MeshSizeFactor")
    flexible = gmsh.option.getNumber("Mesh.FlexibleTransfinite")
    gmsh.option.setNumber("Mesh.FlexibleTransfinite", 1)  # so that these curves coarsen too
    counts = [0, 0]
    for coarsening in 2.0 ** np.array([24, 20, 17, *range(14, 0, -1)]):
        gmsh.option.setNumber("Mesh.MeshSizeFactor", size_factor * coarsening)
        with suppress(Exception):  # curves may cross in a mesh that is too coarse
            mesh.generate(dimension)
            counts.append(len(mesh.getNodes(returnParametricCoord=False)[0]))
        mesh.clear()
        added = counts[-1] - counts[-2]
        if added <= _NODES_TO_GUESS or not counts[-2]:
            continue
        is_reliable = added > _NODES_TO_PREDICT
        growth = min(counts[-1] / counts[-2], 2**dimension)  # for each halving of the size
        predicted = counts[-1] * growth ** math.log2(coarsening)
        if predicted > MOST_NODES * (1 if is_reliable else _FAR_PAST_LIMIT):
            raise InputError(
                f"its mesh would have about {predicted:.0e} nodes, past the limit of {MOST_NODES:,}"
            )
        if is_reliable and growth > 0.8 * 2**dimension:  # it can hardly grow faster
            break
    gmsh.option.setNumber("Mesh.MeshSizeFactor", size_factor)
    gmsh.option.setNumber("Mesh.FlexibleTransfinite", flexible)


def list_mesh(model: Any) -> Arrays:
    """`points`, their `tags`, blocks of nodes by number, and `blocks`: their types and groups.

    `tags N` are those of the elements in block N.
    """
    tags, coordinates, _ = model.mesh.getNodes(returnParametricCoord=False)
    order = np.argsort(tags)
    tags = tags[order]
    listing = {"points": coordinates.reshape(-1, 3)[order], "tags": tags}
    blocks: list[Any] = []
    for dimension, entity in sorted(model.getEntities(), key=lambda e: -e[0]):
        # A minus sign only turns the entity round within its group.
        numbers = sorted({abs(int(n)) for n in model.getPhysicalGroupsForEntity(dimension, entity)})
        groups = [(number, model.getPhysicalName(dimension, number)) for number in numbers]
        for kind, elements, nodes in zip(*model.mesh.getElements(dimension, entity), strict=True):
            listing[str(len(blocks))] = np.searchsorted(tags, nodes).reshape(len(elements), -1)
            listing[f"tags {len(blocks)}"] = elements.astype(np.int64)
            blocks.append((int(kind), groups))
    return listing | {"blocks": np.array(json.dumps(blocks))}
