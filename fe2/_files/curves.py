"""The columns of a test curve, as a testing machine or a spreadsheet saves them."""

import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from fe2._files.columns import (
    SHEARS,
    bare_name,
    is_strain,
    is_stress,
    is_unit,
    meaning,
    strain_scale,
    stress_unit_in,
    timeline_meaning,
    unit_in,
)
from fe2._files.table_layout import Row, split_lines, trimmed, with_brackets_joined, without_footer
from fe2._files.table_numbers import is_number, parse_numbers
from fe2._runtime.arrays import Floats
from fe2._runtime.errors import InputError, warn
from fe2._runtime.storage import PathLike, require_file
from fe2._runtime.text import read_text

_MOST_BYTES = 50e6
_MOST_LINES_ABOVE = 500  # of a machine's notes on the specimen
_MOST_HEADER_LINES = 3
_WORDS = {
    "strain": re.compile(
        r"strain|dehnung|stauchung|gleitung|d[eé]forma[tcz]|^(eps(ilon)?|e|gamma)(eng|true|nom)?$"
    ),
    "stress": re.compile(r"stress|spannung|contrainte|esfuerzo|^(sig(ma)?|s|tau)(eng|true|nom)?$"),
    "time": re.compile(r"^(test|elapsed|total|running|prüf)?(time|zeit|temps)(s|sec)?$"),
    "temperature": re.compile(r"temp[eé]ratur"),
}
_OTHER_QUANTITY = re.compile(r"rate|trans|lateral|quer|width|plastic|volum|hoop|radial|mises")
_SHEAR_WORDS = re.compile(r"shear|schub|scher|gleitung|cisaill|^(gamma|tau)")
_NORMAL_WORDS = re.compile(r"tensile|axial|compressi|^zug|^druck")
# Units that stand in a heading with no brackets, as in `stress_MPa` or `Strain in percent`.
_LOOSE_UNIT = re.compile(
    r"(?i)[\s_/,]+(?:in[\s_]+)?([kMG]?Pa|[pk]si|k?N/mm\^?[2²]|percent|pct|microstrain"
    r"|[mµμu]?m/m|mm/mm|[µμu][eε])\s*$"
)
_UNIT_SPELLINGS = {"pct": "%", "ue": "microstrain", "µe": "microstrain", "μe": "microstrain"}
_MISSING = re.compile(r"(?i)|-+|[+-]?nan|#?n/?a|null")
# Another stress counts as zero below this share of the loaded one.
_NEGLIGIBLE = 0.02

type Choice = str | int | None
"""A column's heading, or its number from 1. With None, it is found by its usual names."""


class Curve(NamedTuple):
    """`columns` has the strain and the stress, and what else was asked for and is there.

    Strains are plain numbers, with engineering shear. `notes` is the text above the header.
    """

    columns: dict[str, Floats]
    headings: dict[str, str]
    notes: str = ""

    @property
    def stress_unit(self) -> str:
        return stress_unit_in(self.headings.get("stress", ""))


def read_curve(
    path: PathLike, component: str, choices: Mapping[str, Choice], scales: Mapping[str, float]
) -> Curve:
    """`choices` has an entry for each wanted column. `scales` replace the units of the header."""
    lines = split_lines(read_text(require_file(path, _MOST_BYTES)), fewest_columns=2)
    header, above, rows = _split(lines, choices)
    headings = header.cells if header else []
    width = len(trimmed(headings or rows[0].cells))
    positions = {
        name: position
        for name, choice in choices.items()
        if (position := _position(name, choice, headings, width, component)) is not None
    }
    if len(set(positions.values())) < len(positions):
        raise InputError("one column is given for two quantities")
    named = {name: headings[i] for name, i in positions.items() if i < len(headings)}
    factors = [_scale(name, named.get(name, ""), component, scales.get(name)) for name in positions]
    rows = _complete(without_footer(rows), list(positions.values()), width)
    cells = [(row.line, row.cells[i]) for row in rows for i in positions.values()]
    columns = dict(zip(positions, parse_numbers(cells, factors).T, strict=True))
    if choices["stress"] is None:
        _require_one_stress(headings, rows, positions["stress"])
    return Curve(columns, named, " ".join(cell for row in above for cell in row.cells))


def _is_data(row: Row) -> bool:
    numbers = sum(map(is_number, row.cells))
    return numbers >= 2 and numbers >= len(trimmed(row.cells)) / 2


def _quantity(heading: str) -> str | None:
    """Strain, stress, time or temperature, if the heading says so."""
    known = timeline_meaning(heading) or ""
    if known in ("time", "temperature"):
        return known
    name = bare_name(heading)
    if _OTHER_QUANTITY.search(name) or known == "eps_plastic" or is_number(heading):
        return None
    if is_strain(known) or is_stress(known):
        return "strain" if is_strain(known) else "stress"
    matches = [quantity for quantity, words in _WORDS.items() if words.search(name)]
    return matches[0] if len(matches) == 1 else None


def _split(
    lines: list[Row], choices: Mapping[str, Choice]
) -> tuple[Row | None, list[Row], list[Row]]:
    """The header with its units, the notes above it, and the rows of numbers."""
    # Notes may have numbers too, so the data start where several such rows follow each other.
    starts = [
        index
        for index in range(min(len(lines), _MOST_LINES_ABOVE))
        if all(map(_is_data, lines[index : index + 2]))
        and not (index and _is_data(lines[index - 1]))
    ]
    if not starts:
        raise InputError("there are no rows with a strain and a stress")
    candidates = [
        (first, start)
        for start in starts
        for first in range(start - 1, max(start - _MOST_HEADER_LINES, 0) - 1, -1)
        if _names_curve(lines[first], choices)
    ]
    if candidates:
        first, start = candidates[0]
    else:
        start = starts[0]
        first = start - 2 if start > 1 and _is_units(lines[start - 1]) else start - 1
        width = len(trimmed(lines[start].cells))
        if (
            first < 0
            or len(trimmed(with_brackets_joined(lines[first], lines[start]).cells)) < width
        ):
            return None, lines[:start], lines[start:]
    headings = with_brackets_joined(lines[first], lines[start]).cells
    headings = [_LOOSE_UNIT.sub(r" [\1]", heading) for heading in headings]
    for row in lines[first + 1 : start]:
        if _is_units(row):
            units = [*row.cells, *[""] * len(headings)]
            headings = [
                f"{heading} [{unit.strip('[]()')}]" if unit else heading
                for heading, unit in zip(headings, units, strict=False)
            ]
        elif any(map(is_number, row.cells)):
            start = min(start, lines.index(row))  # a first row with a value missing
    if len(trimmed(headings)) > len(lines[start].cells) == len(lines[-1].cells):
        raise InputError(
            f"line {lines[first].line}: the header has more names than the rows have values. "
            "Separate the columns by commas, semicolons or tabs"
        )
    return Row(lines[first].line, headings), lines[:first], lines[start:]


def _is_units(row: Row) -> bool:
    return any(is_unit(cell) for cell in row.cells if cell and not is_number(cell))


def _names_curve(row: Row, choices: Mapping[str, Choice]) -> bool:
    headings = [_LOOSE_UNIT.sub("", cell) for cell in row.cells[:500]]
    return all(
        bare_name(choice) in map(bare_name, [*headings, *row.cells[:500]])
        if isinstance(choice := choices[name], str)
        else name in map(_quantity, headings)
        for name in ("strain", "stress")
    )


def _position(
    name: str, choice: Choice, headings: Sequence[str], width: int, component: str
) -> int | None:
    """Of the column for one quantity. Only the time and the temperature may be absent."""
    if isinstance(choice, int):
        if not 1 <= choice <= width:
            raise InputError(f"{name}: there is no column {choice}; they count from 1 to {width}")
        return choice - 1
    listed = f"the header has {', '.join(headings[:20])}" if headings else "there is no header"
    if choice is not None:
        wanted = _LOOSE_UNIT.sub(r" [\1]", choice.strip())
        matches = [i for i, heading in enumerate(headings) if heading == wanted] or [
            i for i, heading in enumerate(headings) if bare_name(heading) == bare_name(wanted)
        ]
    elif not headings and width == 2 and name in ("strain", "stress"):
        return 0 if name == "strain" else 1
    else:
        matches = _by_usual_names(name, headings, component)
    if len(matches) > 1:
        first, second = (f"'{headings[i]}' (column {i + 1})" for i in matches[:2])
        # A number as the temperature is the temperature itself.
        example = f'"{headings[matches[0]]}"' if name == "temperature" else matches[0] + 1
        raise InputError(
            f"both {first} and {second} could be the {name}. Choose one in the test, as in "
            f"{name} = {example}"
        )
    if matches:
        return matches[0]
    if choice is not None:
        raise InputError(f"{name}: there is no column '{choice}'; {listed}")
    if name in ("strain", "stress"):
        raise InputError(
            f"no column is known as the {name} {component}; {listed}. Name it in the test, as in "
            f'{name} = "HEADING" or {name} = 2. A force or a displacement also needs '
            "`stress_scale` or `strain_scale`: one over the area, or over the gauge length"
        )
    return None


def _by_usual_names(name: str, headings: Sequence[str], component: str) -> list[int]:
    matches = [i for i, heading in enumerate(headings) if _quantity(heading) == name]
    if name not in ("strain", "stress"):
        return matches
    if not matches:  # a unit may tell, as in `Standard force [MPa]` or `Elongation [%]`
        return [
            i
            for i, heading in enumerate(headings)
            if (stress_unit_in(heading) if name == "stress" else unit_in(heading) == "%")
            and not _OTHER_QUANTITY.search(bare_name(heading))
            and re.search(r"force|load|kraft|elong|extens", bare_name(heading))
        ]
    components = {i: _component_of(headings[i]) for i in matches}
    kind = "normal" if component[0] == component[1] else "shear"
    return [i for i in matches if components[i] == component] or [
        i for i in matches if components[i] in (kind, None)
    ]


def _component_of(heading: str) -> str | None:
    """Such as `xx`; or `normal` or `shear`, if the heading says no more."""
    name = bare_name(heading)
    if re.fullmatch(r"\w+_[xyz]{2}", known := meaning(heading) or "") and name != "gamma":
        return known[-2:]
    if _SHEAR_WORDS.search(name):
        return "shear"
    return "normal" if _NORMAL_WORDS.search(name) else None


def _scale(name: str, heading: str, component: str, given: float | None) -> float:
    """What turns a column's numbers into the case's units, with engineering shear."""
    if name != "strain":
        return given or 1.0
    is_tensor_shear = component[0] != component[1] and meaning(heading) == f"eps_{component}"
    return (given or _unit_of_strain(heading)) * (SHEARS["tensor"] if is_tensor_shear else 1)


def _unit_of_strain(heading: str) -> float:
    unit = unit_in(heading)
    try:
        scale = strain_scale(f"[{_UNIT_SPELLINGS.get(unit, unit)}]")
    except InputError:
        raise InputError(
            f"'{heading}' has no unit of strain. Give the test a `strain_scale`, which turns its "
            "numbers into plain strains"
        ) from None
    return 1e-6 if "micro" in bare_name(heading) and not unit else scale


def _complete(rows: list[Row], positions: Sequence[int], width: int) -> list[Row]:
    """Those with all wanted values. A gauge that is taken off leaves its column empty."""
    complete: list[Row] = []
    incomplete: list[Row] = []
    for row in rows:
        cells = [row.cells[i] if i < len(row.cells) else "" for i in positions]
        if not any(map(is_number, row.cells)) and any(map(_quantity, row.cells)):
            raise InputError(f"line {row.line}: a second header. Give each test its own file")
        if sum(map(is_number, row.cells[width:])):
            raise InputError(f"line {row.line}: there are more values than the {width} columns")
        (incomplete if any(map(_MISSING.fullmatch, cells)) else complete).append(row)
    if not complete:
        raise InputError("no row has all of its values")
    if incomplete:
        warn(
            f"rows that lack a value are left out: {len(incomplete)}, from line "
            f"{incomplete[0].line} on"
        )
    return complete


def _require_one_stress(headings: Sequence[str], rows: list[Row], loaded: int) -> None:
    """A table of several components must be of a test in which the others are free."""

    def peak(position: int) -> float:
        cells = [(row.line, row.cells[position]) for row in rows if position < len(row.cells)]
        numbers = [cell for cell in cells if is_number(cell[1])]
        return float(np.abs(parse_numbers(numbers, [1.0])).max(initial=0))

    for position, heading in enumerate(headings):
        is_component = re.fullmatch(r"sig_[xyz]{2}", meaning(heading) or "")
        if is_component and position != loaded and peak(position) > _NEGLIGIBLE * peak(loaded):
            raise InputError(
                f"'{heading}' is not zero, but a test has only one stress, here "
                f"'{headings[loaded]}'. To ignore the others, set stress = {loaded + 1}"
            )
