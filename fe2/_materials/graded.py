"""A material whose parameters change from element to element of a structure."""

from collections.abc import Callable, Mapping

import numpy as np
from numpy.typing import ArrayLike

from fe2._materials.family import member_of
from fe2._materials.material import Material
from fe2._runtime.arrays import Floats, Indices
from fe2._runtime.errors import InputError


class Graded:
    """What a structure takes in place of a material, if that varies from element to element.

    Elements with equal values share one material.

    Parameters
    ----------
    family
        A `Family`, or any function that makes a material from parameters given by name.
    values
        For each parameter, a number for each element of the whole mesh, or one for all.
    """

    def __init__(self, family: Callable[..., Material], values: Mapping[str, ArrayLike]) -> None:
        if not values:
            raise InputError("a graded material needs the values of at least one parameter")
        self.family = family
        self.values = dict(values)
        self._members: dict[tuple[float, ...], Material] = {}

    def members(self, elements: Indices, count: int) -> tuple[list[Material], Indices]:
        """The distinct materials of some of a mesh's `count` elements, and which each one has."""
        columns = [values_at(name, each, elements, count) for name, each in self.values.items()]
        distinct, index = np.unique(np.column_stack(columns), axis=0, return_inverse=True)
        rows = list(map(tuple, distinct.tolist()))
        for row in rows:
            if row not in self._members:
                named = dict(zip(self.values, row, strict=True))
                self._members[row] = member_of(self.family, named)
        return [self._members[row] for row in rows], index.ravel()


def values_at(name: str, values: ArrayLike, elements: Indices, count: int) -> Floats:
    """A parameter's checked values in some of a mesh's `count` elements."""
    array = np.asarray(values)
    if array.dtype.kind not in "fiu" or array.shape not in ((), (count,), (count, 1)):
        raise InputError(
            f"{name} needs one number for each of the {count} elements, not an array of "
            f"{array.dtype.name} in the shape {array.shape}"
        )
    chosen = np.broadcast_to(array.ravel(), count)[elements].astype(float)
    if len(missing := elements[~np.isfinite(chosen)]):
        raise InputError(
            f"{name} has no finite value in {len(missing)} of its material's elements; the first "
            f"is element {missing[0]}, counted from zero"
        )
    return chosen
