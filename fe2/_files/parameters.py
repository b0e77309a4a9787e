"""A case's `[parameters]`, and the `$name` that stands for one in a material's table."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fe2._files.schema import CaseKeys, ParameterKeys, parse
from fe2._materials.family import require_range
from fe2._runtime.arrays import Floats
from fe2._runtime.errors import InputError, blaming, require_number, suggest, warn

_REFERENCE = re.compile(r"\$(\w+)")
FILE_KEYS = ("type", "file", "mesh", "model", "yield_curve")  # a $ may be part of their text


@dataclass(frozen=True)
class Parameter:
    """`value` is a number, the name of the structure's cell data, or a number for each element.

    `data_names` has the cell data that it names, or did before it was set: those are no regions.
    """

    range: tuple[float, float] | None = None
    value: float | str | Floats | None = None
    data_names: tuple[str, ...] = ()

    def with_value(self, name: str, value: Any) -> "Parameter":
        if isinstance(value, str):
            return replace(self, value=value, data_names=(*self.data_names, value))
        checked = np.asarray(value) if np.ndim(value) else require_number(name, value)
        return replace(self, value=checked)

    @property
    def is_graded(self) -> bool:
        return isinstance(self.value, str | np.ndarray)


type Parameters = Mapping[str, Parameter]


def read_parameters(keys: CaseKeys, given: Mapping[str, Any]) -> dict[str, Parameter]:
    """The case's parameters, with the `given` values in place of its own."""
    parameters = {name: _declared(name, entry) for name, entry in keys.parameters.items()}
    used = names_in([keys.material, keys.materials])
    if name := min(used - parameters.keys(), default=None):
        raise InputError(f"${name} is not listed in [parameters]. {suggest(name, parameters)}")
    if name := min(parameters.keys() - used, default=None):
        raise InputError(f'parameters.{name}: no material uses it; write "${name}" for a number')
    for name, value in given.items():
        if name not in parameters:
            raise InputError(f"there is no parameter '{name}' to set. {suggest(name, parameters)}")
        parameters[name] = parameters[name].with_value(name, value)
    return parameters


def _declared(name: str, entry: Any) -> Parameter:
    """From a table, or from a bare value."""
    if not name.isidentifier():
        raise InputError(f"parameters.{name}: a name has only letters, digits and underscores")
    table = entry if isinstance(entry, dict) else {"value": entry}
    if isinstance(table.get("value"), list):
        raise InputError(
            f"parameters.{name}: a value is a number, or the name of cell data. For a range, "
            f"write {name} = {{ range = [LOW, HIGH] }}"
        )
    keys = parse(ParameterKeys, table, f"parameters.{name}.")
    with blaming(f"parameters.{name}"):
        ends = None if keys.range is None else require_range(name, keys.range)
        if ends and ends[0] == ends[1]:
            raise InputError("the ends of its range are equal; give it a value instead")
        return (
            Parameter(ends) if keys.value is None else Parameter(ends).with_value(name, keys.value)
        )


def parameter_values(settings: Iterable[str] | None) -> dict[str, float | str]:
    """Read the arguments of `--set`.

    Parameters
    ----------
    settings
        Texts of the form `NAME=VALUE`. A value that is no number names cell data.

    Returns
    -------
    The values by name, as `load_case` takes them.
    """
    values: dict[str, float | str] = {}
    for setting in settings or ():
        name, _, text = (part.strip() for part in setting.partition("="))
        name = name.removeprefix("$")
        if not name or not text or "=" in text or re.fullmatch(r"[-+\d.]*[,%][\d.]*", text):
            raise InputError(
                f"--set takes one NAME=VALUE, as in --set fraction=0.4; not '{setting}'"
            )
        if name in values:
            raise InputError(f"--set gives {name} twice")
        values[name] = _number_or_text(text)
    return values


def _number_or_text(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def names_in(entry: Any, key: str = "") -> set[str]:
    """The parameters that a table uses, at any depth."""
    if isinstance(entry, dict):
        return set().union(*(names_in(value, name) for name, value in entry.items()))
    if isinstance(entry, list):
        return set().union(*map(names_in, entry))
    if not isinstance(entry, str) or not _REFERENCE.search(entry):
        return set()
    if _REFERENCE.fullmatch(entry):
        return {entry[1:]}
    if key in FILE_KEYS:
        return set()
    raise InputError(f'"{entry}": a parameter stands alone for a number, with no arithmetic')


def substituted(entry: Any, parameters: Parameters) -> Any:
    """A copy of a table, with a number for each `$name`."""
    if isinstance(entry, dict):
        return {key: substituted(value, parameters) for key, value in entry.items()}
    if isinstance(entry, list):
        return [substituted(value, parameters) for value in entry]
    if not isinstance(entry, str) or not _REFERENCE.fullmatch(entry):
        return entry
    name = entry[1:]
    if parameters[name].value is None:
        raise InputError(
            f"parameter '{name}' has no value. Give it one in [parameters], or by --set {name}=..."
        )
    if parameters[name].is_graded:
        raise InputError(
            f"parameter '{name}' has a value for each element of a structure, but one material is "
            f"needed here. Choose it by --set {name}=..."
        )
    number = float(np.asarray(parameters[name].value))
    # A count or a seed must be an integer, and any other key takes one too.
    return int(number) if number.is_integer() and abs(number) < 2**53 else number


def warn_outside_ranges(parameters: Parameters) -> None:
    """Such a value is used, but it is more likely a slip than a wish."""
    for name, parameter in parameters.items():
        if parameter.range is None or parameter.value is None or isinstance(parameter.value, str):
            continue
        low, high = parameter.range
        values = np.ravel(parameter.value)
        # Cell data is often stored in single precision.
        slack = 1e-6 * max(abs(low), abs(high))
        outside = values[(values < low - slack) | (values > high + slack)]
        if len(outside):
            farthest = outside[np.abs(outside - (low + high) / 2).argmax()]
            count = f"; so are {len(outside):,} of its {len(values):,} values" * (len(values) > 1)
            warn(f"{name} = {farthest:g} is outside its range, {low:g} to {high:g}{count}")
