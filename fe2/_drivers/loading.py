"""Load histories: rows of load factors or of strains, which start at zero."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from fe2._runtime.arrays import Floats, finite_array
from fe2._runtime.errors import InputError, require_count

MOST_STEPS = 1_000_000


def unit_gradient(size: int) -> Floats:
    return np.eye(2 if size == 4 else 3).ravel()


def linear_path(points: ArrayLike, steps: int | Sequence[int]) -> Floats:
    """A load history of straight legs, in equal steps.

    Parameters
    ----------
    points
        The corners: load factors, or rows of three or six components. The path starts at zero,
        with one more leg if the first corner is elsewhere. Rows of a deformation gradient, with
        four or nine components, must start with the unloaded one.
    steps
        The number of steps in every leg, or a list with one number for each leg.

    Returns
    -------
    ndarray
        A row for each step, after the row of zeros.
    """
    rows = np.asarray(points, dtype=object)
    flat = rows.ndim == 1 and rows.size and np.isscalar(rows[0])
    if rows.ndim == 2 and rows.shape[1] in (4, 9):
        corners = finite_array("points", points, (4, 9))
        unit = unit_gradient(corners.shape[1])
        if len(corners) < 2 or not ((corners[0] == unit) | (corners[0] == 0)).all():
            raise InputError("points of a deformation gradient must start with the unloaded row")
        return straight_legs(corners, steps)
    return straight_legs(from_zero(finite_array("points", points, () if flat else (3, 6))), steps)


def straight_legs(corners: Floats, steps: int | Sequence[int]) -> Floats:
    legs = len(corners) - 1
    counts = list(steps) if isinstance(steps, Sequence) else [steps] * legs
    if len(counts) != legs:
        raise InputError(f"steps has {len(counts)} entries, but there are {legs} legs")
    total = sum(require_count("steps", count, MOST_STEPS) for count in counts)
    require_count("the total of steps", total, MOST_STEPS)
    parts = [np.linspace(corners[i], corners[i + 1], n + 1)[1:] for i, n in enumerate(counts)]
    return np.concatenate([corners[:1], *parts])


def from_zero(history: Floats) -> Floats:
    """The history with the unloaded step 0 in front, unless it is there already."""
    if len(history) and np.any(history[0]):
        history = np.concatenate([np.zeros_like(history[:1]), history])
    if not 2 <= len(history) <= MOST_STEPS + 1:
        raise InputError(f"a load history needs from 1 to {MOST_STEPS:,} steps after the start")
    return history


def load_histories(common: ArrayLike, named: Sequence[tuple[str, ArrayLike]]) -> Floats:
    """[rows, histories] from zero: the common factors, and those of the named boundaries."""
    columns = [
        finite_array("factors", common),
        *(finite_array(f"the factors of '{name}'", factors) for name, factors in named),
    ]
    if len(set(map(len, columns))) > 1:
        columns = [from_zero(column) for column in columns]
    for (name, _), column in zip(named, columns[1:], strict=True):
        if len(column) != len(columns[0]):
            raise InputError(
                f"boundary on '{name}': give as many factors as the common loading has, "
                f"{len(columns[0])} with the zero in front, not {len(column)}"
            )
    return from_zero(np.column_stack(columns))
