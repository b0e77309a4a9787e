"""Which material each element of a structure has."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from fe2._accuracy.approximation import Approximation, cell_behind
from fe2._materials.graded import Graded
from fe2._materials.local_axes import AXES_DATA, LocallyTurned, with_local_axes
from fe2._materials.material import Material
from fe2._materials.orientation import TurnedByMesh, turned, unturned
from fe2._meshing.mesh import Mesh, connectivity_of
from fe2._meshing.names import assign_regions
from fe2._meshing.voxels import cell_data_of
from fe2._runtime.arrays import Indices
from fe2._runtime.errors import blaming, warn
from fe2._runtime.mpi import Comm, together

type StructureMaterial = Material | Graded | Mapping[str, Material | Graded]

_MOST_WARNINGS = 3  # from the members of one graded material, which may be thousands


class Layout(NamedTuple):
    """Each distinct member of a graded material is a region of its own.

    Attributes
    ----------
    materials
        Of each region.
    region_of
        Of each element.
    groups
        The regions of each material that was given: one, unless it is graded.
    names
        For each region, the name under which its material was given.
    """

    materials: list[Material]
    region_of: Indices
    groups: list[list[int]]
    names: list[str]


def lay_out(mesh: Mesh, material: StructureMaterial, comm: Comm) -> Layout:
    """Collective. Every rank builds all members."""
    count = connectivity_of(mesh).starts[-1]
    if isinstance(material, Mapping):
        names = sorted(material, key=str)
        given = [material[name] for name in names]
        given_of = assign_regions(mesh, map(str, names))
    else:
        names = ["all"]
        given = [material]
        given_of = np.zeros(count, np.int64)
    layout = Layout([], np.zeros(count, np.int64), [], [])
    for index, each in enumerate(given):
        elements = np.flatnonzero(given_of == index)
        if isinstance(each, Graded):
            with together(comm), _few_warnings():
                members, member_of = each.members(elements, count)
        else:
            members, member_of = [each], np.zeros(len(elements), np.int64)
        with together(comm), blaming(f"region '{names[index]}'"):
            members, member_of = _oriented(mesh, members, member_of, elements)
        first = len(layout.materials)
        layout.materials.extend(members)
        layout.names.extend([str(names[index])] * len(members))
        layout.region_of[elements] = first + member_of
        layout.groups.append(list(range(first, len(layout.materials))))
    return layout


def _oriented(
    mesh: Mesh, members: list[Material], member_of: Indices, elements: Indices
) -> tuple[list[Material], Indices]:
    """The members of these elements, turned by any axes that the elements have.

    One law takes all its axes at once. Otherwise each orientation makes a member, since a run
    knows how to reduce, check and zoom into a turned cell.
    """
    cell_data = cell_data_of(mesh)
    if AXES_DATA not in cell_data and not any(isinstance(m, TurnedByMesh) for m in members):
        return members, member_of
    oriented: list[Material] = []
    oriented_of = np.empty_like(member_of)
    for index, member in enumerate(members):
        is_member = member_of == index
        inside = np.zeros(connectivity_of(mesh).starts[-1], bool)
        inside[elements[is_member]] = True
        material = with_local_axes(member, cell_data, inside)
        oriented_of[is_member] = len(oriented)
        if isinstance(material, LocallyTurned) and (len(members) > 1 or _is_cell(material.law)):
            oriented_of[is_member] += material.choice[inside]
            oriented += [turned(material.law, axes=axes[:2]) for axes in material.rotations]
        else:
            oriented.append(material)
    return oriented, oriented_of


def _is_cell(material: Material) -> bool:
    """Or a model of one."""
    return isinstance(unturned(material)[0], Approximation) or cell_behind(material) is not None


def typical(group: Sequence[int]) -> int:
    """The region that stands for its group. Members are sorted by their values."""
    return group[len(group) // 2]


@contextmanager
def _few_warnings() -> Iterator[None]:
    """Show the first and the last of the block's warnings, which are those of extreme values."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        yield
    distinct = list({str(each.message): each.message for each in caught}.values())
    if len(distinct) > _MOST_WARNINGS:
        warn(f"the graded material's members bring {len(distinct)} warnings, such as these:")
        distinct = [distinct[0], distinct[-1]]
    for message in distinct:
        warnings.warn(message, stacklevel=1)
