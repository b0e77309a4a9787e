"""Which member of the user's family a material is, going by its `describe()`.

A model keeps one member's description, and a polynomial for each number in it that depends on the
parameters. So it knows a member however that was made, and refuses any other material.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from fe2 import InputError, plugins
from surrogate._data.polynomials import fit_polynomial, terms
from surrogate._data.ranges import Ranges
from surrogate._types import Floats

# Both are shares of a number's largest size in the family.
_PREDICTABLE = 1e-4
_TOLERANCE = 1e-3
_ITERATIONS = 20  # of Gauss and Newton's method; one will do where a parameter stands as it is
_PROBE = 1e-4

type Place = tuple[str | int, ...]


def _leaves(entry: Any, place: Place = ()) -> Iterator[tuple[Place, Any]]:
    if isinstance(entry, dict | list | tuple):
        for key, value in entry.items() if isinstance(entry, dict) else enumerate(entry):
            yield from _leaves(value, (*place, key))
    else:
        yield place, entry


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float) and bool(np.isfinite(value))


def varying_entries(
    ranges: Ranges, values: Floats, descriptions: Sequence[dict[str, Any]]
) -> list[dict[str, Any]]:
    """The entries in which these members differ, as JSON. One that is erratic has only a place."""
    members = [dict(_leaves(description)) for description in descriptions]
    entries = []
    for place in dict.fromkeys(place for member in members for place in member):
        column = [member.get(place) for member in members]
        if all(each == column[0] for each in column):
            continue
        entry: dict[str, Any] = {"place": list(place)}
        if all(map(_is_number, column)):
            numbers = np.array(column, float)[:, None]
            size = np.abs(numbers).max()
            degree, coefficients, error = fit_polynomial(ranges.linear(values), numbers / size)
            if error < _PREDICTABLE:
                entry |= {"size": size, "degree": degree, "terms": coefficients[:, 0].tolist()}
        entries.append(entry)
    return entries


class Members:
    """The family of the model `name`, from its `about`."""

    def __init__(self, about: dict[str, Any], name: str) -> None:
        self.ranges = Ranges(about["descriptors"], about["range"]["descriptors"])
        self._name = name
        self._example = about["material"]
        self._entries = {tuple(entry["place"]): entry for entry in about["varying"]}

    def learned_values(self, description: dict[str, Any]) -> Floats:
        """Those of the member with this description, which must be within the ranges."""
        values = self.values(description, {})
        self.ranges.require(values, self._name)
        return values

    def values(self, description: dict[str, Any], given: Mapping[str, float]) -> Floats:
        """Those of the member with this description, of which some may be `given`."""
        actual = dict(_leaves(description))
        self._require_same_otherwise(description, actual)
        known = {
            place: entry
            for place, entry in self._entries.items()
            if "terms" in entry and _is_number(actual.get(place))
        }
        wanted = np.array([actual[place] / entry["size"] for place, entry in known.items()])

        def misfit(x: Floats) -> Floats:
            return [terms(x, entry["degree"]) @ entry["terms"] for entry in known.values()] - wanted

        ranges = self.ranges
        x = ranges.linear(np.array([given.get(name, np.nan) for name in ranges.names]))
        free = np.flatnonzero(np.isnan(x))
        x[free] = 0
        for _ in range(_ITERATIONS if len(free) else 0):
            probes = _PROBE * np.eye(len(x))[free]
            slopes = np.array([misfit(x + p) - misfit(x - p) for p in probes]).T / (2 * _PROBE)
            if not known or np.linalg.matrix_rank(slopes, 1e-8) < len(free):
                raise InputError(
                    f"{self._name} cannot tell this material's {', '.join(ranges.names)} from its "
                    "description. In Python, name them: model.family(family)(**values)"
                )
            change = np.linalg.lstsq(slopes, misfit(x))[0]
            x[free] -= change
            if np.abs(change).max() < 1e-12:
                break
        for (place, entry), error in zip(known.items(), misfit(x), strict=True):
            if not abs(error) <= _TOLERANCE:
                raise InputError(
                    f"{self._name} was trained for material.{'.'.join(map(str, place))} = "
                    f"{actual[place] + error * entry['size']:.6g} in such a member, but here it is "
                    f"{actual[place]:.6g}"
                )
        return ranges.from_linear(x)

    def _require_same_otherwise(
        self, description: dict[str, Any], actual: dict[Place, Any]
    ) -> None:
        def expected(entry: Any, place: Place) -> Any:
            """The example, with this material's values wherever members differ."""
            if isinstance(entry, dict):
                return {key: expected(value, (*place, key)) for key, value in entry.items()}
            if isinstance(entry, list | tuple):
                return [expected(value, (*place, index)) for index, value in enumerate(entry)]
            return actual.get(place, entry) if place in self._entries else entry

        unit, mismatches = plugins.differences(expected(self._example, ()), description)
        if mismatches:
            raise InputError(f"{self._name} was trained for {mismatches[0]}")
        if abs(unit - 1) > _TOLERANCE:
            raise InputError(f"{self._name} was trained for moduli {1 / unit:.4g} times these")
