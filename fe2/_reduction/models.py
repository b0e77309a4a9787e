"""Reduced cells in a file."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from fe2._accuracy.approximation import cell_behind
from fe2._accuracy.former_defaults import as_made
from fe2._accuracy.matching import differences
from fe2._cell.cell import Cell
from fe2._materials.family import Family
from fe2._materials.local_axes import in_law_axes
from fe2._materials.material import Material, is_elastic
from fe2._reduction.basis import Reduction
from fe2._reduction.cell import Recovery, ReducedCell
from fe2._reduction.finite_cell import FiniteReducedCell
from fe2._runtime.archive import Format
from fe2._runtime.arrays import Arrays
from fe2._runtime.errors import InputError

FORMAT = Format("fe2-reduced-cell", 1)
_LINEAR = ("elastic", "anisotropic")


def save_reduced(path: Path, models: Sequence[ReducedCell], about: dict[str, Any]) -> None:
    """Write the models, each with the description of its true cell."""
    arrays: Arrays = {}
    cells = []
    for index, model in enumerate(models):
        cell = cell_behind(model)
        assert cell
        stiffness = np.array([law.elastic_stiffness for law in cell.phases.values()])
        arrays |= Format.nested(f"{index}/", model.reduction._asdict() | {"stiffness": stiffness})
        if model.recovery:
            arrays |= Format.nested(f"recovery {index}/", model.recovery._asdict())
        cells.append(cell.describe())
    FORMAT.write(
        path,
        arrays,
        about | {"cells": cells, "reach": [np.asarray(model.reach).tolist() for model in models]},
    )


class ReducedModel:
    """The laws are not in the file: they come from the cell that a reduced one stands for."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._arrays, self.about = FORMAT.read(path)

    def material(self, reference: Material) -> Material:
        """The stored model that suits this cell best."""
        if not isinstance(reference, Cell):
            raise InputError(f"{self._path} holds a reduced cell, so it can only stand for a cell")
        models, refusals = [], []
        for index in range(len(self.about["cells"])):
            try:
                models.append(self._fitted(index, reference))
            except InputError as error:
                refusals.append(error)
        if not models:
            raise refusals[0]
        return min(models, key=lambda model: len(model.notes))

    def family(self, cells: Family) -> Family:
        """The same for each member."""
        return Family(lambda **values: self.material(cells(**values)), cells.ranges)

    def _fitted(self, index: int, cell: Cell) -> ReducedCell:
        """The modes rest on the mesh and the elastic constants. Other parameters may differ."""
        stored = self.about["cells"][index]
        cell = as_made(cell, stored, self._path)
        actual = cell.describe()
        arrays = Format.part(f"{index}/", self._arrays)
        laws = [in_law_axes(law) for law in cell.phases.values()]
        if mismatches := differences(_without_laws(stored), _without_laws(actual))[1]:
            raise InputError(f"{self._path} was reduced for {mismatches[0]}")
        before, now = arrays.pop("stiffness"), np.array([law.elastic_stiffness for law in laws])
        unit = now[0, 0, 0] / before[0, 0, 0]
        for name, old, new in zip(cell.phases, unit * before, now, strict=True):
            if np.abs(new - old).max() > 1e-3 * np.abs(old).max():
                raise InputError(
                    f"{self._path} was reduced for other elastic constants of '{name}'"
                )
        notes = [f"{self._path} was reduced for {text}" for text in differences(stored, actual)[1]]
        for name, law in zip(cell.phases, laws, strict=True):
            phase = stored["phases"][name]
            has_no_points = phase.get("type") in _LINEAR and "expansion" not in phase
            has_no_points &= "kinematics" not in stored
            if has_no_points and not law.traits.linear:
                lack = " that does not expand" if is_elastic(law) else ""
                raise InputError(f"{self._path} was reduced with an elastic phase '{name}'{lack}")
        arrays |= {"root": arrays["root"] * unit**0.5, "maps": arrays["maps"] / unit**0.5}
        reach = self.about.get("reach")
        reach = reach and np.array(reach[index])
        kind = FiniteReducedCell if "kinematics" in stored else ReducedCell
        model = kind(Reduction(**arrays), laws, cell, notes, reach)
        model.recovery = Recovery.stored(f"recovery {index}/", self._arrays)
        return model


def _without_laws(cell: dict[str, Any]) -> dict[str, Any]:
    """But with any axes that vary, as the modes are in those."""
    phases = {name: {"axes": phase.get("axes")} for name, phase in cell["phases"].items()}
    return cell | {"phases": phases}
