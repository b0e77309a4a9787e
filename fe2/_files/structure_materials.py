"""The materials of a case's structure: by region, graded, and swapped for their models."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from fe2._files.building import Builder, without_orientation
from fe2._files.parameters import Parameter, names_in, substituted, warn_outside_ranges
from fe2._files.schema import CaseKeys, Table
from fe2._files.swapping import swapped
from fe2._materials.family import Family
from fe2._materials.graded import Graded, values_at
from fe2._materials.material import Material
from fe2._meshing.mesh import Mesh, connectivity_of
from fe2._meshing.names import assign_regions
from fe2._runtime.arrays import Floats, Indices
from fe2._runtime.errors import InputError, blaming, suggest


def structure_materials(
    keys: CaseKeys, builder: Builder, mesh: Mesh, surrogate: Any
) -> Material | Graded | dict[str, Material | Graded]:
    """The one `material`, or those of `materials` by their regions' names."""
    if keys.materials is None:
        tables = {"material": keys.material or {}}
        table_of = np.zeros(connectivity_of(mesh).starts[-1], np.int64)
    else:
        tables = keys.materials
        with blaming("materials"):
            table_of = assign_regions(mesh, tables)
    table_keys = {name: f"materials.{name}" if keys.materials else name for name in tables}
    # Regions with equal tables share one material, so that a cell is meshed once.
    first_equal = {name: next(k for k in tables if tables[k] == tables[name]) for name in tables}
    built: dict[str, Material | Family] = {}
    values = {}
    for name in dict.fromkeys(first_equal.values()):
        is_equal = np.array([first == name for first in first_equal.values()])
        elements = np.flatnonzero(is_equal[table_of])
        values[name] = _graded_values(tables[name], builder, mesh, elements)
        built[name] = _built(tables[name], table_keys[name], builder, values[name], elements)
    inner = swapped({name: built[first] for name, first in first_equal.items()}, surrogate)
    materials = {
        name: _graded(inner[name], tables[name], table_keys[name], builder, values[first])
        for name, first in first_equal.items()
    }
    return materials["material"] if keys.materials is None else materials


def _graded_values(
    table: Table, builder: Builder, mesh: Mesh, elements: Indices
) -> dict[str, Floats]:
    """The table's parameters that differ between elements, checked in those that have it."""
    count = connectivity_of(mesh).starts[-1]
    graded = {}
    for name in sorted(names_in(table)):
        parameter = builder.parameters[name]
        if not parameter.is_graded:
            continue
        with blaming(f"parameters.{name}"):
            values = _cell_data(mesh, parameter.value)
            used = values_at(name, values, elements, count)
        warn_outside_ranges({name: replace(parameter, value=used)})
        graded[name] = np.ravel(values)
    return graded


def _cell_data(mesh: Mesh, value: Any) -> Floats:
    if not isinstance(value, str):
        return value
    if value not in mesh.cell_data:
        raise InputError(f"the mesh has no cell data '{value}'. {suggest(value, mesh.cell_data)}")
    return mesh.cell_data[value]


def _built(
    table: Table, key: str, builder: Builder, values: Mapping[str, Floats], elements: Indices
) -> Material | Family:
    """Without its orientation, if it is graded. Elements that are only turned share a material."""
    if not values:
        return builder.material(table, key)
    ranges = {name: (each[elements].min(), each[elements].max()) for name, each in values.items()}
    least = {name: Parameter(value=low) for name, (low, _) in ranges.items()}
    substituted(table, {**builder.parameters, **least})  # for its error, if one has no value
    inner = without_orientation(table)
    varied = {name: ends for name, ends in ranges.items() if name in names_in(inner)}
    return builder.family(inner, key, varied) if varied else builder.material(inner, key)


def _graded(
    inner: Material | Family, table: Table, key: str, builder: Builder, values: Mapping[str, Floats]
) -> Material | Graded:
    if isinstance(inner, Material) and not values:
        return inner

    def member(**numbers: float) -> Material:
        if isinstance(inner, Family):
            material = inner(**{name: numbers[name] for name in inner.ranges})
        else:
            material = inner
        return builder.at(numbers).oriented(material, table, key)

    return Graded(member, values)
