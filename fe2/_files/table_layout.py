"""Which lines of a table are its header, its units, its numbers, and mere remarks."""

import csv
import re
from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

from fe2._files.columns import is_strain, is_unit, meaning
from fe2._files.table_numbers import is_number
from fe2._runtime.errors import InputError, warn

_DELIMITERS = ("\t", ";", "|", ",", " ")
_COMMENT = re.compile(r"""^[\s"]*+(#|//|%|!)+""")
_TRAILING_COMMENT = re.compile(r"""(?<=\S)\s++(#|//)\s[^"]*+$""")
_OPEN_QUOTE = re.compile(r'(^|[\t;|,]) *"(?:[^"]|"")*+$')
_SPREADSHEET_ERROR = re.compile(r"#(N/?[A-Z/]\.?|[^\W\d][\w/¡¿]*[!?]|[¡¿][\w/]+[!?]|#{2,})")
_MOST_LINES_IN_A_CELL = 50
_LONGEST_LINE = 100_000
_SAMPLE_LINES = 200  # that tell the delimiter and the header; more would be slower, and no surer
_SUMMARY = re.compile(
    r"(?i)\W*(mean|average|avg|median|sum|total|std\.? ?(dev)?\w*|mittelwert|summe|moyenne)\W*"
)
_EXTREME = re.compile(r"(?i)\W*(max|min|count)\w*\W*")
_SCALE_WORDS = re.compile(r"(?i)\bin %|[\[(]%[\])]|percent|prozent|micro-?strain|[µμ](m/m|ε)")


class Row(NamedTuple):
    """`after_gap` says that an empty row or a repeated header comes before it."""

    line: int
    cells: list[str]
    after_gap: bool = False


def _cells(line: str, delimiter: str) -> list[str]:
    line = _TRAILING_COMMENT.sub("", line) if "#" in line or "//" in line else line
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


def _count_numbers(cells: list[str]) -> int:
    return sum(map(is_number, cells))


def trimmed(cells: list[str]) -> list[str]:
    """Without the empty ones at the end."""
    return cells[: max((i + 1 for i, cell in enumerate(cells) if cell), default=0)]


def _names_columns(cells: list[str]) -> bool:
    return sum(meaning(cell) is not None for cell in cells[:500]) >= 2


def _records(text: str) -> Iterator[tuple[int, str]]:
    """Lines with their numbers. A quoted cell may go on over several."""
    lines = text.split("\n")
    start = 0
    while start < len(lines):
        line = lines[start]
        end = start + 1
        if len(line) > _LONGEST_LINE:
            raise InputError(f"line {start + 1} is past the limit of {_LONGEST_LINE:,} characters")
        if line.count('"') % 2 and _OPEN_QUOTE.search(line):
            following = enumerate(lines[end : end + _MOST_LINES_IN_A_CELL], end + 1)
            end = next((number for number, later in following if later.count('"') % 2), end)
            for quoted in lines[start + 1 : end - 1]:
                if _count_numbers(re.split(r"[\t;|, ]", quoted[:500])) > 2:
                    raise InputError(
                        f"line {start + 1}: a quote opens here, and takes in rows of numbers"
                    )
            line = " ".join(lines[start:end])
        yield start + 1, line
        start = end


def _delimiter(records: list[tuple[int, str]], fewest: int) -> str:
    """The one that turns the most lines into rows of `fewest` numbers, with the least left over."""
    plain = (line for _, line in records if line.strip() and not _COMMENT.match(line))
    lines = list(islice(plain, _SAMPLE_LINES)) or [line for _, line in records[:_SAMPLE_LINES]]

    def score(delimiter: str) -> tuple[int, ...]:
        split = [trimmed(_cells(line[:5000], delimiter)) for line in lines]
        numbers = [_count_numbers(cells) for cells in split]
        texts = [len(cells) - n for cells, n in zip(split, numbers, strict=True) if n >= fewest]
        left_over = sum(texts) if delimiter in ", " else 0
        return len(texts), -left_over, sum(numbers), sum(map(_names_columns, split))

    return max(_DELIMITERS, key=score)


def _is_empty(line: str, cells: list[str]) -> bool:
    """Or a mere rule, or the fence of a block in Markdown."""
    return not any(cells) or set(line) <= set("-=+|: ") or line.startswith("```")


def split_table(text: str, fewest_columns: int = 3) -> tuple[Row | None, list[Row]]:
    """The header, with any units in it, and the rows of numbers."""
    records = list(_records(text))
    delimiter = _delimiter(records, fewest_columns)
    header, above, start = _above_numbers(records, delimiter)
    rows: list[Row] = []
    gap = False
    for number, line in records[start:]:
        cells = _cells(line, delimiter)
        if _COMMENT.match(line) and not _only_looks_like_comment(Row(number, cells), header):
            continue
        if _is_empty(line, cells) or (header and cells == header.cells):
            gap = True
        elif header and rows and _names_columns(cells) and not _count_numbers(cells):
            raise InputError(f"line {number}: a second header, unlike that in line {header.line}")
        else:
            rows.append(Row(number, cells, gap))
            gap = False
    if not rows:
        raise InputError("there are no rows of numbers")
    # A line of unknown names, or a broken first row, must not pass for a title.
    titles = [row for row in above if not _COMMENT.match(row.cells[0])]
    if titles and not header:
        adjacent = delimiter != " " or titles[-1].line == rows[0].line - 1
        if adjacent and len(trimmed(titles[-1].cells)) == len(trimmed(rows[0].cells)):
            header = titles[-1]
    if header:
        header = _with_units(with_brackets_joined(header, rows[0]), above, rows)
    for row in above:
        if words := _SCALE_WORDS.search(" ".join(row.cells)):
            warn(f"line {row.line} says '{words[0]}', but only a column's own unit is applied")
    return header, without_footer(rows)


def split_lines(text: str, fewest_columns: int) -> list[Row]:
    """All lines that are not empty, whatever they hold, for a reader that finds its own header."""
    records = list(_records(text))
    delimiter = _delimiter(records, fewest_columns)
    rows = []
    for number, line in records:
        is_unit_row = re.match(r'[\s"]*%[\s"]*([,;|\t]|\s\w*(Pa|si|mm.)\s*$)', line)
        is_comment = _COMMENT.match(line) and not (is_unit_row or _SPREADSHEET_ERROR.match(line))
        cells = _cells(_COMMENT.sub("", line) if is_comment else line, delimiter)
        # A comment may be the header, but its numbers are no data.
        if not _is_empty(line, cells) and not (is_comment and _count_numbers(cells)):
            rows.append(Row(number, cells))
    return rows


def _above_numbers(
    records: list[tuple[int, str]], delimiter: str
) -> tuple[Row | None, list[Row], int]:
    """The header, the other lines above the numbers, and the index of the first row of numbers.

    The others may be titles, comments and units. A comment is the header only if no plain line is.
    """
    plain = (line for _, line in records[:_SAMPLE_LINES] if not _COMMENT.match(line))
    has_plain_header = any(_names_columns(_cells(line, delimiter)) for line in plain)
    header = None
    above: list[Row] = []
    for index, (number, line) in enumerate(records):
        row = Row(number, _cells(line, delimiter))
        if _is_empty(line, row.cells):
            continue
        commented = _COMMENT.match(line)
        names = _cells(_COMMENT.sub("", line), delimiter) if commented else row.cells
        count = _count_numbers(row.cells)
        width = len(trimmed(row.cells))
        if (
            _names_columns(names)
            and not (commented and has_plain_header)
            and not (header and count)
        ):
            header = Row(number, names)
        elif (commented and not _only_looks_like_comment(row, header)) or (
            header and _units(row, header)
        ):
            above.append(row)
        elif header or count == width > 2 or (not has_plain_header and count > max(1, width / 2)):
            return header, above, index
        else:
            above.append(row)
    return header, above, len(records)


def _only_looks_like_comment(row: Row, header: Row | None) -> bool:
    """Whether a line that starts like a comment is a row: its first cell may be a note such as
    `#1 peak`, or a spreadsheet's error value. A row that was commented out starts with a number."""
    first = row.cells[0]
    rest = trimmed(row.cells)[1:]
    if _SPREADSHEET_ERROR.fullmatch(first) and _count_numbers(rest):
        return True
    if header is None or _count_numbers(rest) < 2 or len(row.cells) > len(header.cells) + 1:
        return False
    if meaning(header.cells[0]) not in (None, "path") or len(rest) >= len(header.cells):
        return False
    if re.match(r"\W+\s", first):
        warn(f"line {row.line} is taken for a comment, though it could be a row")
        return False
    return not is_number(first.lstrip("#/%!")) or re.fullmatch(r"#\d+", first) is not None


def _units(row: Row, header: Row) -> list[str] | None:
    """The cells of a row of units, which may be commented out."""
    width = len(trimmed(header.cells))
    first, *rest = row.cells
    readings = [rest]  # the first cell is only a comment's mark, or a label such as `Units`
    if first not in ("#", "//", "!") or len(row.cells) <= width:
        readings.insert(0, [first.lstrip("#/! ").strip('"') or first, *rest])
    for cells in readings:
        if len(trimmed(cells)) <= width <= len(cells):
            # A 1 may be a unit or a number, so it tells nothing.
            pairs = zip(cells, header.cells, strict=False)
            telling = [cell for cell, name in pairs if meaning(name) and cell not in ("", "1")]
            return cells[:width] if sum(map(is_unit, telling)) > _count_numbers(telling) else None
    return None


def with_brackets_joined(header: Row, first: Row) -> Row:
    """Join units to their names where spaces split them off: `eps_xx [%]`."""
    headings: list[str] = []
    for cell in header.cells:
        if headings and cell.startswith(("[", "(")) and len(header.cells) > len(first.cells):
            headings[-1] += f" {cell}"
        else:
            headings.append(cell)
    return Row(header.line, headings)


def _with_units(header: Row, above: list[Row], rows: list[Row]) -> Row:
    """Takes the rows of units out of `above`, and one of factors such as `1e-6` out of `rows`."""
    unit_rows = [(row, units) for row in above if (units := _units(row, header))]
    strains = [i for i, name in enumerate(header.cells) if is_strain(meaning(name) or "")]
    factors = [cell for i, cell in enumerate(rows[0].cells) if i in strains]
    if factors and all(re.fullmatch(r"(?i)1(\.0*)?e-0*[2-6]", cell) for cell in factors):
        later = [cell for row in rows[1:] for i, cell in enumerate(row.cells) if i in strains]
        if any(re.fullmatch(r"[+-]?[1-9][\d.,]*", cell) for cell in later):  # 100 % or more
            units = [cell if i in strains else "" for i, cell in enumerate(rows[0].cells)]
            unit_rows.append((rows.pop(0), units))
    if not unit_rows:
        return header
    (row, units), *others = unit_rows
    if others:
        raise InputError(f"lines {row.line} and {others[0][0].line} both give units")
    above[:] = [other for other in above if other is not row]
    names = [
        f"{name} [{unit.strip('[]()')}]" if unit else name
        for name, unit in zip(header.cells, units, strict=False)
    ]
    return Row(header.line, names + header.cells[len(names) :])


def without_footer(rows: list[Row]) -> list[Row]:
    """`Mean` and the like are no steps, nor are rows with `Max` in a number's place."""
    numeric = [i for i, cell in enumerate(rows[0].cells) if is_number(cell)]

    def odd_text(row: Row) -> list[str]:
        return [c for i, c in enumerate(row.cells) if i in numeric and c and not is_number(c)]

    end = len(rows)
    while end > 1 and (
        any(map(_SUMMARY.fullmatch, rows[end - 1].cells))
        or any(map(_EXTREME.fullmatch, odd_text(rows[end - 1])))
    ):
        end -= 1
    if end < len(rows):
        warn(f"from line {rows[end].line} on, the rows sum the table up, and are left out")
    return rows[:end]
