"""Gmsh's 4.1 meshes and `.geo` scripts, through gmsh itself."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from fe2._meshing.gmsh_session import gmsh_model
from fe2._meshing.mesh import MOST_NODES
from fe2._meshing.readers.raw import NOT_PLANE, RawMesh
from fe2._runtime.errors import InputError

# Gmsh's element types, and their nodes.
_NODES = {15: 1, 1: 2, 8: 3, 2: 3, 9: 6, 3: 4, 16: 8, 10: 9}


def read_msh(path: Path) -> RawMesh:
    with gmsh_model({}) as gmsh:
        _call(gmsh.merge, str(path), "truncated or damaged")
        return _extract(gmsh.model, grouped_only=False)


def read_geo(path: Path, script: str) -> RawMesh:
    if re.search(r"\b(System|SystemCall|NonBlockingSystemCall)\b", re.sub(r"//.*", "", script)):
        raise InputError("it runs a shell command; mesh it with gmsh yourself and give the .msh")
    with gmsh_model({"General.AbortOnError": 0}) as gmsh:
        # By default an error aborts the parser, which then spoils the next script of the process.
        gmsh.logger.start()
        _call(gmsh.merge, str(path), "gmsh cannot read it")
        try:
            problems = [line for line in gmsh.logger.get() if line.startswith("Error")]
        except UnicodeDecodeError as error:  # it quoted half of a character
            problems = [error.object.decode(errors="replace")]
        gmsh.logger.stop()
        if problems:
            raise InputError(f"gmsh cannot read it ({_without_folder(problems[0])})")
        gmsh.option.setNumber("General.AbortOnError", 2)
        if gmsh.model.getEntities(3):
            raise InputError(NOT_PLANE.format("it has volumes"))
        if gmsh.model.getEntities(2) and not len(gmsh.model.mesh.getElementTypes(2)):
            _refuse_huge(gmsh)
            _call(gmsh.model.mesh.generate, 2, "gmsh cannot mesh it")
        return _extract(gmsh.model, grouped_only=bool(gmsh.model.getPhysicalGroups(2)))


def _without_folder(message: object) -> str:
    return re.sub(r"[^ ']*fe2-mesh-[^/]*/", "", str(message))


def _call(function: Any, argument: Any, problem: str) -> None:
    try:
        function(argument)
    except Exception as error:  # gmsh raises nothing more specific
        raise InputError(f"{problem} ({_without_folder(error)})") from None


def _refuse_huge(gmsh: Any) -> None:
    """Estimate the nodes from the curves' meshes, themselves held to a harmless size."""
    box = np.reshape(gmsh.model.getBoundingBox(-1, -1), (2, 3))
    least = gmsh.option.getNumber("Mesh.MeshSizeMin")
    gmsh.option.setNumber("Mesh.MeshSizeMin", max(least, np.ptp(box, axis=0).max() / 2e4))
    _call(gmsh.model.mesh.generate, 1, "gmsh cannot mesh it")
    nodes = 0.0
    for surface in gmsh.model.getEntities(2):
        curves = [tag for _, tag in gmsh.model.getBoundary([surface], oriented=False)]
        segments = sum(
            len(tags) for curve in curves for tags in gmsh.model.mesh.getElements(1, curve)[1]
        )
        extent = np.sort(np.ptp(np.reshape(gmsh.model.getBoundingBox(*surface), (2, 3)), axis=0))[
            1:
        ]
        nodes += extent.prod() * (segments / (2 * extent.sum())) ** 2
    if nodes > MOST_NODES:
        raise InputError(
            f"its mesh would have over {nodes:.0e} nodes, past the limit of {MOST_NODES:,}"
        )
    gmsh.model.mesh.clear()
    gmsh.option.setNumber("Mesh.MeshSizeMin", least)


def _extract(model: Any, grouped_only: bool) -> RawMesh:
    if len(model.mesh.getElementTypes(3)):
        raise InputError(NOT_PLANE.format("it has volume elements"))
    tags, coordinates, _ = model.mesh.getNodes(returnParametricCoord=False)
    order = np.argsort(tags)
    tags, raw = tags[order], RawMesh(coordinates.reshape(-1, 3)[order])
    for dim, entity in sorted(model.getEntities(), key=lambda e: -e[0]):
        groups = model.getPhysicalGroupsForEntity(dim, entity)
        if dim == 3 or (not len(groups) and (dim < 2 or grouped_only)):
            continue
        for kind, _, listed in zip(*model.mesh.getElements(dim, entity), strict=True):
            if kind not in _NODES:
                name = model.mesh.getElementProperties(kind)[0]
                raise InputError(f"{name} elements are not supported: use order 1 or 2")
            nodes = np.searchsorted(tags, listed).reshape(-1, _NODES[kind])
            parts = (raw.node_sets, raw.edges, raw.regions)[dim]
            members = raw.add_elements(nodes) if dim == 2 else nodes[:, :2] if dim else nodes[:, 0]
            for group in groups if len(groups) else [0]:
                name = (model.getPhysicalName(dim, group) if group else "") or str(group)
                parts[name].append(members)
                (raw.region_aliases if dim == 2 else raw.edge_aliases).setdefault(str(group), name)
    return raw
