"""Headers of text, which binary data may follow."""

from collections.abc import Iterator
from pathlib import Path

from fe2._runtime.text import decode_text

_MOST_BYTES = 2**20


def header_lines(path: Path) -> Iterator[tuple[str, int]]:
    """Each line, and where in the file the next one starts. Stop before the data."""
    with path.open("rb") as file:
        start = file.read(_MOST_BYTES)
    if start.startswith((b"\xff\xfe", b"\xfe\xff")) or b"\0" in start[:2]:
        start = decode_text(start).encode()  # a detached header that an editor saved as UTF-16
    end = 0
    for line in start.splitlines(keepends=True):
        end += len(line)
        yield decode_text(line).rstrip(), end
