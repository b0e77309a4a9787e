"""Tables of numbers, as people and their spreadsheets save them."""

import csv
import math
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fe2._files.columns import (
    SHEARS,
    Column,
    by_heading,
    by_position,
    common_stress_unit,
    is_unit,
    meaning,
)
from fe2._runtime.arrays import Floats, Indices
from fe2._runtime.errors import InputError, blaming, require_choice
from fe2._runtime.storage import PathLike, require_file
from fe2._runtime.text import read_text

_MOST_BYTES, _MOST_LINES = 300e6, 3_000_000
_DELIMITERS = ("\t", ";", "|", ",", " ")
# Neither a spreadsheet's error value nor a row of units is a comment.
_COMMENT = re.compile(
    r"""^[\s"]*(?!#(N/A|DIV/|VALUE!|REF!|NUM!|NAME\?|#+[,;\t])|%\s*[,;\t]|% +[%-] )(#|//|%|!)+"""
)
_TRAILING_COMMENT = re.compile(r"""\s+(#|//)\s[^"]*$""")
_NUMBER = re.compile(
    r"[+-]?(\d([\d.,']*[\d.])?|[.,]\d+)([ed][+-]?\d+)?%?|[+-]?(nan|inf|infinity)", re.I
)
_GROUPED = {mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+(?!\d)") for mark in ".,"}
_TYPOGRAPHY = str.maketrans(
    {"\u2212": "-", "\u2013": "-", "\xa0": None, "\u202f": None, "\u200b": None, "\u2019": "'"}
)


class Table(NamedTuple):
    """The wanted columns, with engineering shear, and the rows at which a new path starts."""

    values: Floats
    starts: Indices
    stress_unit: str


class _Row(NamedTuple):
    line: int
    cells: list[str]
    after_gap: bool


def read_table(path: PathLike, wanted: Sequence[str], shear: str | None = None) -> Table:
    """`shear` says which shear strain the table has, where its header does not."""
    if shear is not None:
        require_choice("shear", shear, SHEARS)
    file = require_file(path, _MOST_BYTES)
    with blaming(file):
        text = read_text(file)
        if text.count("\n") > _MOST_LINES:
            raise InputError(f"past the limit of {_MOST_LINES:,} lines")
        lines = text.split("\n")
        header, rows = _split(lines, _delimiter(lines))
        if not rows:
            raise InputError("there are no rows of numbers")
        with blaming(f"line {(header or rows[0]).line}"):
            if header:
                columns = by_heading(wanted, _headings(header, rows[0]), shear)
            else:
                columns = by_position(wanted, len(_trimmed(rows[0].cells)), shear)
            chosen = [columns[name] for name in wanted]
            unit = common_stress_unit(column.stress_unit for column in chosen)
        _check_widths(header, rows, columns)
        return Table(_numbers(rows, chosen), _starts(rows, columns), unit)


def _cells(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        line = " ".join(line.split())
    try:
        cells = (
            next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
            if '"' in line
            else line.split(delimiter)
        )
    except csv.Error:
        cells = [line]
    return [cell.strip() for cell in cells]


def _plain(cell: str) -> str:
    """Without typography, or the marks that make a spreadsheet keep a number as text."""
    return cell.translate(_TYPOGRAPHY).removeprefix("=").strip("\"' ").replace(" %", "%")


def _numeric(cells: list[str]) -> int:
    return sum(bool(_NUMBER.fullmatch(_plain(cell))) for cell in cells)


def _trimmed(cells: list[str]) -> list[str]:
    while cells and not cells[-1]:
        cells = cells[:-1]
    return cells


def _delimiter(lines: list[str]) -> str:
    """The one that turns the most lines into rows of numbers, with the least left over."""
    sample = [line[:5000] for line in lines if line.strip() and not _COMMENT.match(line)][:200]

    def score(delimiter: str) -> tuple[int, int, int]:
        split = [_trimmed(_cells(_TRAILING_COMMENT.sub("", line), delimiter)) for line in sample]
        rows = [(len(cells), count) for cells in split if (count := _numeric(cells)) >= 3]
        left_over = sum(width - count for width, count in rows if delimiter in ", ")
        return len(rows), -left_over, sum(map(_numeric, split))

    return max(_DELIMITERS, key=score)


def _names_columns(cells: list[str]) -> bool:
    return sum(meaning(cell) is not None for cell in cells) >= 2


def _split(lines: list[str], delimiter: str) -> tuple[_Row | None, list[_Row]]:
    """The header, and the rows of numbers after it."""

    def cells_of(line: str) -> list[str]:
        return _cells(_TRAILING_COMMENT.sub("", _COMMENT.sub("", line)), delimiter)

    def is_empty(line: str, cells: list[str]) -> bool:
        return not any(cells) or set(line) <= set("-=+|: ")

    # Above the numbers may be titles, comments, the header (perhaps commented out) and units.
    headed = any(_names_columns(cells_of(line)) for line in lines[:200] if not _COMMENT.match(line))
    header, above, start = None, None, len(lines)
    for index, line in enumerate(lines):
        cells, commented = cells_of(line), _COMMENT.match(line)
        if is_empty(line, cells) or (commented and (headed or not _names_columns(cells))):
            continue
        count, width = _numeric(cells), len(_trimmed(cells))
        if header and all(map(is_unit, cells)) and len(cells) == len(header.cells):
            units = zip(header.cells, cells, strict=True)
            header.cells[:] = [f"{name} [{unit.strip('[]()')}]" for name, unit in units]
        elif _names_columns(cells) and not (header and count):
            header = _Row(index + 1, cells, False)
        elif header or count == width > 2 or (not headed and count > max(1, width / 2)):
            start = index
            break
        else:
            above = _Row(index + 1, cells, False)
    rows, gap = list[_Row](), False
    for number, line in enumerate(lines[start:], start + 1):
        if _COMMENT.match(line):
            continue
        cells = cells_of(line)
        if is_empty(line, cells) or (header and cells == header.cells):
            gap = True
        else:
            rows.append(_Row(number, cells, gap))
            gap = False
    # A line of unknown names, or a broken first row, must not pass for a title.
    if not header and above and rows and len(_trimmed(above.cells)) == len(_trimmed(rows[0].cells)):
        header = above if delimiter != " " or above.line == start else None
    return header, rows


def _headings(header: _Row, first: _Row) -> list[str]:
    """Join units to their names where spaces split them off: `eps_xx [%]`."""
    headings: list[str] = []
    for cell in header.cells:
        if headings and cell.startswith(("[", "(")) and len(header.cells) > len(first.cells):
            headings[-1] += f" {cell}"
        else:
            headings.append(cell)
    header.cells[:] = headings
    return headings


def _check_widths(header: _Row | None, rows: list[_Row], columns: dict[str, Column]) -> None:
    """Only trailing text, such as a remark, may be missing from a row."""
    most = len(header.cells) if header else len(columns)
    last_number = max((i for i, cell in enumerate(rows[0].cells) if _numeric([cell])), default=0)
    least = 1 + max(min(last_number, most - 1), *(column.position for column in columns.values()))
    for row in rows:
        if len(row.cells) < least or any(row.cells[most:]):
            raise InputError(
                f"line {row.line}: the table is ragged or truncated: {len(_trimmed(row.cells))} "
                f"values where {most} are expected"
            )


def _decimal_mark(cells: list[tuple[int, str]]) -> str:
    """From the numbers that can only be read one way."""
    evidence: dict[str, tuple[int, str]] = {}
    doubtful = None
    for line, cell in cells:
        mark = "," if cell.rfind(",") > cell.rfind(".") else "."
        if mark in evidence or mark not in cell:
            continue
        if not _GROUPED[mark].fullmatch(cell):
            evidence[mark] = line, cell
        elif mark == ",":
            doubtful = doubtful or (line, cell)
    if len(evidence) == 2:
        (line, cell), (other_line, other) = sorted(evidence.values(), reverse=True)
        raise InputError(
            f"line {line}: '{cell}' has another decimal mark than '{other}' in line {other_line}"
        )
    if doubtful and not evidence:
        raise InputError(
            f"line {doubtful[0]}: the comma in '{doubtful[1]}' could mark decimals or "
            "thousands; use a point"
        )
    return next(iter(evidence), ".")


def _numbers(rows: list[_Row], columns: list[Column]) -> Floats:
    cells = [(row.line, _plain(row.cells[column.position])) for row in rows for column in columns]
    for line, cell in cells:
        if not _NUMBER.fullmatch(cell):
            raise InputError(
                f"line {line}: "
                + (f"'{cell[:40]}' is not a number" if cell else "a value is missing")
            )
    mark = _decimal_mark(cells)
    grouping = "," if mark == "." else "."
    values = np.empty(len(cells))
    for index, (line, cell) in enumerate(cells):
        digits = cell.replace(grouping, "") if _GROUPED[grouping].match(cell) else cell
        try:
            if grouping in digits:
                raise ValueError
            value = float(
                digits.replace(mark, ".").replace("'", "").lower().replace("d", "e").rstrip("%")
            )
        except ValueError:
            raise InputError(f"line {line}: '{cell[:40]}' is not a number") from None
        if not math.isfinite(value):
            raise InputError(f"line {line}: '{cell}' is not a finite number (NaN or infinity)")
        column = columns[index % len(columns)]
        values[index] = (
            value * column.scale / (100 if cell.endswith("%") and column.scale >= 1 else 1)
        )
    return values.reshape(len(rows), len(columns))


def _starts(rows: list[_Row], columns: dict[str, Column]) -> Indices:
    """A path ends where its `path` changes, or else where `step` falls, or else at an empty row."""
    if "path" in columns:
        names = np.array([row.cells[columns["path"].position] for row in rows])
        breaks = (names[1:] != names[:-1]) & (names[1:] != "")
    elif "step" in columns and all(_numeric([row.cells[columns["step"].position]]) for row in rows):
        breaks = np.diff(_numbers(rows, [columns["step"]])[:, 0]) < 0
    else:
        breaks = np.array([row.after_gap for row in rows[1:]], bool)
    return np.flatnonzero(np.append(True, breaks))
