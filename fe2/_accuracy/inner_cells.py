"""The cells that a material is made of or stands for, and the material with another one."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

from fe2._materials.laminate import Laminate
from fe2._materials.material import Material, constituents_of
from fe2._materials.orientation import turned_like, unturned
from fe2._runtime.errors import InputError
from fe2._runtime.lazy import defer_imports

if TYPE_CHECKING:
    from fe2._accuracy.approximation import Approximation
    from fe2._cell.cell import Cell
defer_imports(globals())


def cells_in(material: Material | None) -> Iterator[Cell]:
    """All that a material is made of or stands for, from the outside in."""
    if isinstance(material, Cell):
        yield material
    if isinstance(material, Approximation):
        yield from cells_in(material.reference)
    elif material is not None:
        for part in constituents_of(material):
            yield from cells_in(part)


def models_in(material: Material) -> list[Approximation]:
    """The reduced cells and networks that a material is made of."""
    if isinstance(material, Approximation):
        return [material]
    return [model for part in constituents_of(material) for model in models_in(part)]


def only_cell(material: Material) -> Cell:
    """Of a material that has one. It is refused unless another cell can take its place."""
    cell, *others = cells_in(material)
    if others:
        raise InputError("this material has cells within a cell or beside it; check each alone")
    with_cell(material, cell)
    return cell


def with_cell(material: Material, cell: Cell) -> Material:
    """The real material, with this cell in the place of its own."""
    inner = unturned(material)[0]
    if isinstance(inner, Approximation) and inner.reference is not None:
        return turned_like(material, with_cell(inner.reference, cell))
    if isinstance(inner, Laminate):
        return turned_like(material, Laminate(with_cell(inner.ply, cell), inner.layup))
    if not isinstance(inner, Cell):
        raise InputError(f"the cell inside a {type(inner).__name__} cannot be made anew")
    return turned_like(material, cell)
