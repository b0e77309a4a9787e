"""The error in stress that a cell's mesh causes, by Richardson's extrapolation.

The limit is extrapolated from two meshes whose elements do not lock. The cell's own distance from
that limit therefore includes its locking, which a finer mesh of its own elements would share.
"""

import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from fe2._accuracy.finer_cells import (
    Refined,
    convergence_rate,
    effective_size,
    has_linear_simplices,
    unknowns_of,
)
from fe2._accuracy.history import coarse_rows
from fe2._accuracy.inner_cells import with_cell
from fe2._cell.cell import Cell, definition_of
from fe2._drivers.timeline import Timeline
from fe2._materials.material import Material
from fe2._meshing.mesh import extras_of
from fe2._meshing.recipes import recipe_of
from fe2._runtime.arrays import Floats, Indices
from fe2._runtime.errors import AccuracyWarning

# With mean dilatation, second-order elements are too soft in their pressure and too stiff in their
# displacements. The two can cancel between the meshes, so the error is taken to be at least this
# share of the gap to plain elements. On random fibres, it was 0.08 to 0.3 of that.
_SHARE_OF_GAP = 0.1
_ROWS = 8  # of a replayed history, at least
_CHORD_ERROR = 0.05  # by which the replayed rows may cut a history's corners
_LOCKING = 2.0  # mean dilatation is advised if it divides the error by this


class Responses(NamedTuple):
    """The stresses of a cell's variants, and those of an infinitely fine mesh."""

    own: Floats
    unlocked: Floats
    plain: Floats
    limit: Floats


class MeshError(NamedTuple):
    """Of the cell as it is, and with elements that do not lock."""

    own: float
    unlocked: float


def responses_of(
    material: Material, refined: Refined, respond: Callable[[Material], Floats]
) -> Responses:
    """`respond` gives the stresses of a material, in any shape."""
    distinct = {id(cell): cell for cell in refined.cells}
    with warnings.catch_warnings(action="ignore", category=AccuracyWarning):  # the run gave them
        stresses = {key: respond(with_cell(material, cell)) for key, cell in distinct.items()}
    own, unlocked, plain, finer = (stresses[id(cell)] for cell in refined.cells)
    limit = (finer - refined.remainder * unlocked) / (1 - refined.remainder)
    return Responses(own, unlocked, plain, limit)


def mesh_error(responses: Sequence[Responses], weight: Floats, least_norm: float = 0) -> MeshError:
    """Over weighted histories, relative to the norm of the limit's stress or to the least one."""
    own, unlocked, plain, limit = map(np.array, zip(*responses, strict=True))

    def norm(stress: Floats) -> float:
        return float(np.sqrt(weight @ (stress.reshape(len(weight), -1) ** 2).sum(axis=1)))

    scale = max(norm(limit), least_norm) or 1.0
    hidden = _SHARE_OF_GAP * norm(plain - unlocked)
    return MeshError(*(max(norm(stress - limit), hidden) / scale for stress in (own, unlocked)))


def replayed_rows(material: Material, strain: Floats, timeline: Timeline) -> Indices:
    """Of histories [rows, ...]: few, as long as straight lines between them follow the rest."""
    every = np.arange(len(strain))
    flat = strain.reshape(len(strain), -1)
    count = _ROWS
    while material.traits.rate_free and count < len(strain):
        rows = coarse_rows(strain, count, timeline)
        chords = np.column_stack([np.interp(every, rows, column) for column in flat[rows].T])
        if np.linalg.norm(chords - flat) <= _CHORD_ERROR * np.linalg.norm(flat - flat.mean(0)):
            return rows
        count *= 2
    return every


def verdict(refined: Refined, error: MeshError, accuracy: float) -> dict[str, Any]:
    """For a summary: the error, and the keys of the cell that would meet the accuracy."""
    own, _, _, finer = refined.cells
    mesh = own.mesh
    entries: dict[str, Any] = {
        "error": error.own,
        "accuracy": accuracy,
        "unknowns": [unknowns_of(mesh), unknowns_of(finer.mesh)],
    }
    target = f"{100 * accuracy:g} %"
    if error.own <= accuracy:
        return entries | {"advice": f"within {target}"}
    if has_linear_simplices(mesh):
        locks = definition_of(finer).basis.mean_dilatation.any()
        keys = 'order = 2 and formulation = "bbar"' if locks else "order = 2"
        return entries | {"advice": f"for {target}, set {keys}, and check again"}
    changes = []
    remaining = error.own
    if error.own > _LOCKING * error.unlocked:
        remaining = error.unlocked
        is_default = extras_of(mesh).is_built_in and extras_of(mesh).formulation
        changes.append("leave out `formulation`" if is_default else 'set formulation = "bbar"')
    if remaining > accuracy:
        factor = (remaining / accuracy) ** (1 / convergence_rate(mesh))
        keys_needed, change = _finer_keys(own, factor)
        entries |= {"refinement": factor, **keys_needed}
        changes.append(change)
    return entries | {"advice": f"for {target}, {' and '.join(changes)}"}


def _finer_keys(cell: Cell, factor: float) -> tuple[dict[str, float], str]:
    """What makes the elements so many times smaller, and the same in words."""
    recipe = recipe_of(cell.mesh)
    if "size" in recipe:
        size = float(f"{effective_size(cell.mesh) / factor:.2g}")
        return {"size": size}, f"set size = {size:g}"
    if "voxels" in recipe:
        voxels = math.ceil(recipe["voxels"] * factor)
        return {"voxels": voxels}, f"set voxels = {voxels}"
    parts = "elements" if extras_of(cell.mesh).box is None else "voxels"
    return {}, f"use {parts} {math.ceil(10 * factor) / 10:g} times smaller"
