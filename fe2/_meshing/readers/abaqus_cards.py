"""An Abaqus input file as keywords with their data lines."""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from fe2._runtime.errors import InputError
from fe2._runtime.storage import require_file
from fe2._runtime.text import read_text

MOST_BYTES = 1e9
_DEEPEST_INCLUDE = 8


class Line(NamedTuple):
    where: str
    cells: list[str]

    def numbers[T: (int, float)](self, kind: type[T], cells: list[str] | None = None) -> list[T]:
        try:
            return [
                kind(c.lower().replace("d", "e") or "0")
                for c in (self.cells if cells is None else cells)
            ]
        except ValueError:
            raise InputError(
                f"{self.where}: expected numbers, not '{', '.join(self.cells)[:60]}'"
            ) from None


class Card(NamedTuple):
    """The keyword and the options' names are in lower case, without spaces."""

    where: str
    keyword: str
    options: dict[str, str]
    lines: list[Line]

    @property
    def end(self) -> str:
        return self.lines[-1].where if self.lines else self.where

    def option(self, name: str) -> str:
        if not self.options.get(name):
            raise InputError(f"{self.where}: *{self.keyword} needs {name}=")
        return self.options[name]


def read_cards(path: Path) -> list[Card]:
    cards: list[Card] = []
    for item in _items(path, 0):
        if isinstance(item, Card):
            cards.append(item)
        elif cards:
            cards[-1].lines.append(item)
    return cards


def _items(path: Path, depth: int) -> Iterator[Card | Line]:
    pending = ""
    lines = read_text(path).split("\n")
    for number, line in enumerate(map(str.strip, lines), 1):
        where = f"line {number} of {path.name}" if depth else f"line {number}"
        if not line or line.startswith("**"):
            continue
        if pending and "=" in line and not line.startswith("*"):
            line = pending + line
        elif pending:
            yield from _card(pending, where, path, depth)
        pending = ""
        if not line.startswith("*"):
            yield Line(
                where, [cell.strip().strip('"') for cell in line.removesuffix(",").split(",")]
            )
        elif line.endswith(","):  # its options may go on in the next line
            pending = line
        else:
            yield from _card(line, where, path, depth)


def _card(line: str, where: str, path: Path, depth: int) -> Iterator[Card | Line]:
    keyword, *listed = line[1:].split(",")
    pairs = (option.partition("=") for option in listed)
    options = {"".join(name.lower().split()): value.strip().strip('"') for name, _, value in pairs}
    card = Card(where, "".join(keyword.lower().split()), options, [])
    if card.keyword != "include":
        yield card
    if "input" in options:
        if depth == _DEEPEST_INCLUDE:
            raise InputError(f"{where}: the included files go round in a circle")
        included = path.parent / options["input"].replace("\\", "/")
        yield from _items(require_file(included, MOST_BYTES), depth + 1)
