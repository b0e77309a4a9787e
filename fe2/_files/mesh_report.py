"""What `fe2 mesh` says."""

import numpy as np

from fe2._cell.conditions import find_frame, number_nodes
from fe2._cell.mechanisms import resisted_strains
from fe2._meshing.basis import Basis
from fe2._meshing.checks import place
from fe2._meshing.mesh import Mesh, connectivity_of, extras_of
from fe2._meshing.names import region_numbers
from fe2._runtime.arrays import Floats
from fe2._runtime.errors import InputError


def describe_mesh(mesh: Mesh) -> list[str]:
    """Lines on the mesh's size, its named parts, and whether it can be a periodic cell."""
    shapes = ", ".join(
        f"{len(block)} {kind.shape}s".replace("hedrons", "hedra")
        for block, kind in zip(mesh.elements, connectivity_of(mesh).kinds, strict=True)
    )
    lines = [
        f"{len(mesh.points)} nodes, {shapes} of order {mesh.order}",
        f"from {place(mesh.points.min(axis=0))} to {place(mesh.points.max(axis=0))}",
    ]
    measure, side = ("area", "edge") if mesh.dimension == 2 else ("volume", "face")
    areas = np.concatenate([block.weights.sum(axis=1) for block in Basis(mesh).blocks])
    for name, members in mesh.regions.items():
        label = _with_number(mesh, "regions", name)
        lines.append(
            f"region {label}: {len(members)} elements, {measure} {areas[members].sum():.6g}"
        )
    for name, pairs in mesh.edges.items():
        lines.append(f"{side} {_with_number(mesh, 'edges', name)}: {len(pairs)} sides")
    for name, nodes in mesh.node_sets.items():
        lines.append(f"node set {_with_number(mesh, 'node_sets', name)}: {len(nodes)} nodes")
    lines += [f"cell data {name}: {_ranges(values)}" for name, values in mesh.cell_data.items()]
    try:
        frame = find_frame(mesh)
        ties = number_nodes(mesh, frame, list(range(mesh.dimension)), region_numbers(mesh))[1]
        resisted = resisted_strains(mesh, frame, "periodic")
    except InputError as error:
        return [*lines, f"periodic: no ({error})"]
    lines.append(
        "periodic: yes"
        if ties is connectivity_of(mesh).ties
        else "periodic: yes, though its nodes do not match"
    )
    if resisted.shape[1] < len(resisted):
        lines.append("as a periodic cell it has no stiffness in some direction")
    return lines


def _ranges(values: Floats) -> str:
    """Of an array of cell data, over all its components."""
    rows = values.reshape(len(values), -1)
    given = rows[~np.isnan(rows).any(axis=1)]
    parts = [f"{rows.shape[1]} components"] if values.ndim == 2 else []
    if len(given):
        parts.append(f"from {given.min():.6g} to {given.max():.6g}")
    if len(given) < len(rows):
        parts.append(f"no value in {len(rows) - len(given)} elements")
    return ", ".join(parts)


def _with_number(mesh: Mesh, kind: str, name: str) -> str:
    """A part's name, with the number that its file also gave it."""
    aliases = extras_of(mesh).aliases.get(kind, {}).items()
    numbers = [k for k, target in aliases if target == name != k and k.isdigit() and int(k)]
    return f"{name} ({numbers[0]})" if numbers else name
