"""The `$ElementData` sections of a `.msh` file, which are the same in versions 2 and 4."""

from collections import defaultdict
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from fe2._meshing.readers.raw import CellArray, RawMesh
from fe2._meshing.readers.scanning import Scanner
from fe2._runtime.arrays import Floats, Indices
from fe2._runtime.errors import InputError, warn


class _View(NamedTuple):
    """One section: `values` [elements, components] for the elements with these `tags`."""

    name: str
    time_step: int
    tags: Indices
    values: Floats


def add_element_data(
    raw: RawMesh, sections: Sequence[bytes], byte_order: str, data_names: Collection[str]
) -> None:
    """Sections of one name are parts of one array. Of several time steps, the first counts."""
    views = defaultdict(list)
    for section in sections:
        try:
            view = _view(section, byte_order)
        except (ValueError, IndexError) as error:
            warn(f"an $ElementData section is damaged, and is left out ({error})")
            continue
        views[view.name].append(view)
    if raw.dimension < 2:
        return
    cell_tags = np.concatenate(raw.cell_tags[raw.dimension])
    for name, parts in views.items():
        first = [part for part in parts if part.time_step == parts[0].time_step]
        tags = np.concatenate([part.tags for part in first])
        values = np.concatenate([part.values for part in first])
        if name in data_names and len(first) < len(parts):
            warn(f"the $ElementData '{name}' has several time steps; the first one is used")
        distinct, rows, place = np.unique(tags, return_index=True, return_inverse=True)
        if name in data_names and not np.array_equal(values[rows][place], values, equal_nan=True):
            raise InputError(f"the $ElementData '{name}' gives an element two different values")
        cells = np.flatnonzero(np.isin(cell_tags, distinct))
        if len(cells):
            rows = rows[np.searchsorted(distinct, cell_tags[cells])]
            raw.cell_data[name] = CellArray(cells, values[rows])
    if unused := [name for name in views if name not in data_names]:
        warn(
            f"this $ElementData is not used: {', '.join(unused[:20])}. Regions come from the "
            "physical groups. A parameter or a material's `axes` may name an array."
        )


def _view(section: bytes, byte_order: str) -> _View:
    """Lists of texts, of real numbers and of integers come first, as text even in a binary file."""
    scanner = Scanner(section, 0, "", " of $ElementData")
    texts = [scanner.line().strip('"') for _ in range(int(scanner.words()[0]))]
    scanner.numbers(int(scanner.words()[0]), "f8")
    time_step, components, count = scanner.numbers(int(scanner.words()[0]), "i8")[:3].tolist()
    if not byte_order:
        table = scanner.numbers(count * (1 + components), "f8").reshape(count, 1 + components)
        return _View(texts[0], time_step, table[:, 0].astype(np.int64), table[:, 1:])
    scanner.line()
    scanner.byte_order = byte_order
    # Gmsh writes a tag in four bytes. Other programs use eight, as in $Elements.
    has_long_tags = len(section) - scanner.position >= count * 8 * (1 + components)
    record = [("tag", "i8" if has_long_tags else "i4"), ("values", "f8", (components,))]
    rows = scanner.numbers(count, record)
    return _View(texts[0], time_step, rows["tag"].astype(np.int64), rows["values"])
