"""Text files, however they were saved."""

import codecs
import re
from pathlib import Path
from xml.etree import ElementTree

from fe2._runtime.errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: Path) -> str:
    return decode_text(path.read_bytes())


def parse_xml(text: str) -> ElementTree.Element:
    """The text is decoded already, whatever its declaration says."""
    return ElementTree.fromstring(re.sub(r"\A\s*<\?xml.*?\?>", "", text))


def decode_text(raw: bytes) -> str:
    """With line feeds for line ends. A legacy code page is read as Windows-1252, which can only
    garble names and comments: digits and keywords are the same in all of them."""
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    if encoding is None and raw[:200].count(0) > len(raw[:200]) / 3:
        encoding = "utf-16-le" if raw[1:200:2].count(0) > raw[:200:2].count(0) else "utf-16-be"
    try:
        text = raw.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        if encoding:
            raise InputError(f"truncated or damaged {encoding} text") from None
        text = raw.decode("cp1252", errors="replace")
    text = text.replace("\ufeff", "").rstrip("\x1a\0")
    if "\0" in text:
        hint = "; save the sheet as CSV" if raw.startswith((b"PK", b"\xd0\xcf")) else ""
        raise InputError(f"not a text file{hint}")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
