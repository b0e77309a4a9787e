"""A UMAT's Fortran as people save it, made into one text that gfortran reads."""

import re
from pathlib import Path
from typing import NamedTuple

from fe2._runtime.errors import InputError, blaming
from fe2._runtime.storage import require_file
from fe2._runtime.text import read_text

SUFFIXES = ("f", "for", "ftn", "f77", "fpp", "f90", "f95", "f03", "f08")
FILE_AND_SYMBOL = re.compile(rf"(?i)(.+\.(?:{'|'.join(SUFFIXES)}|so(?:\.\d+)*))(?::(\w+))?")
"""The `type` by which a case names a UMAT."""
_MOST_BYTES = 20e6
_INCLUDE = re.compile(r"""(?i)\s*#?\s*include\s*['"<]([^'">]+)['">]""")
_ABA_PARAM = "      IMPLICIT REAL*8 (A-H,O-Z)\n      PARAMETER (NPRECD=2)"
_DECLARATION = re.compile(
    r"(recursive|pure)?subroutine|dimension|real|double|integer|character|intent|implicit"
)
# The places, in the UMAT's arguments, of those that a run may be unable to give.
_ARGUMENTS = {
    "DTIME": 13,
    "TEMP": 14,
    "DTEMP": 15,
    "PREDEF": 16,
    "COORDS": 25,
    "CELENT": 28,
    "DFGRD1": 30,
    "NOEL": 31,
}


class Source(NamedTuple):
    """Fortran with its includes in place. Marks in it keep the user's file names and lines."""

    text: str
    is_free_form: bool
    is_preprocessed: bool


def read_source(file: Path) -> Source:
    is_free_form = file.suffix.lower() in (".f90", ".f95", ".f03", ".f08")
    directive = r"(?im)^\s*[!c](dir|dec)\$\s*freeform"
    is_free_form |= bool(re.search(directive, _read(file)))
    text = _with_includes([file], is_free_form)
    return Source(text, is_free_form, bool(re.search(r"(?m)^#\s*[a-z]", text)))


def _read(file: Path) -> str:
    require_file(file, _MOST_BYTES)
    with blaming(file):
        return read_text(file).replace("\xa0", " ")  # as in code from a web page


def _with_includes(chain: list[Path], is_free_form: bool) -> str:
    """The last file of `chain`, in which each one includes the next."""
    file = chain[-1]
    lines = _read(file).split("\n")
    if not is_free_form and _ends_at_column_72(lines):
        lines = [line[:72] for line in lines]
    name = file.name.replace('"', "")
    for index, line in enumerate(lines):
        if not (include := _INCLUDE.match(line)):
            continue
        included = _find(include[1], [file.parent, chain[0].parent])
        if included and any(included.samefile(outer) for outer in chain):
            raise InputError(f"{file}, line {index + 1}: {included.name} includes itself")
        if included:
            inner = _with_includes([*chain, included], is_free_form)
        elif re.search(r"(?i)(^|[/\\])aba_param(_dp)?\.inc$", include[1].strip()):
            inner = _ABA_PARAM
        else:
            continue  # the compiler knows where else to look, and whether it is needed
        lines[index] = f'{inner}\n# {index + 2} "{name}"'
    return "\n".join([f'# 1 "{name}"', *lines, ""])


def _ends_at_column_72(lines: list[str]) -> bool:
    """Whether what follows is only card numbers, or the & of a file for both forms."""
    tails = [line[72:].strip() for line in lines if line.strip() and line[0] not in "cC*!#"]
    numbered = sum(bool(re.fullmatch(r"[\w ]{0,7}\d", tail)) for tail in tails)
    return numbered > len(tails) / 2 or set(tails) == {"", "&"}


def _find(name: str, folders: list[Path]) -> Path | None:
    """As Windows would find it, too: with backslashes, and in any letter case."""
    relative = name.strip().replace("\\", "/")
    for folder in folders:
        if (folder / relative).is_file():
            return folder / relative
        if not Path(relative).is_absolute():
            alike = list(folder.glob(relative, case_sensitive=False))
            if len(alike) > 1:
                raise InputError(f"'{name}' could be {alike[0]} or {alike[1]}")
            if alike:
                return alike[0]
    return None


def _statements(source: Source) -> str:
    """One a line, in lower case, without comments, texts, blanks and continuations."""
    text = re.sub(r"(?m)^#.*", "", source.text.lower())
    if not source.is_free_form:
        text = re.sub(r"(?m)^[c*d].*", "", text)
    text = re.sub(r"""'[^'\n]*'|"[^"\n]*"|(?<!\n {5})!.*""", "", text)
    continuation = r"&\s*\n\s*&?" if source.is_free_form else r"\s*\n( {5}[^\s0]|\t[1-9])"
    return re.sub(r"[ \t]", "", re.sub(continuation, "", text)).replace(";", "\n")


def routines_in(source: Source) -> set[str]:
    return {name.upper() for name in re.findall(r"(?m)^subroutine(\w+)", _statements(source))}


def used_arguments(source: Source) -> set[str]:
    """Those of `_ARGUMENTS` that the routine UMAT names beyond declarations and output."""
    statements = _statements(source)
    pattern = r"(?ms)subroutineumat\((.*?)\)(.*?)(^end(subroutine\w*)?$|\Z)"
    if not (routine := re.search(pattern, statements)):
        return set()
    arguments = routine[1].split(",")
    actions = [
        re.sub(r"\b(write\(|print\*).*", "", statement)
        for statement in routine[2].split("\n")
        if not _DECLARATION.match(statement) or re.match(r"\w+(\([^=]*\))?=", statement)
    ]
    words = set(re.findall(r"\w+", " ".join(actions)))
    used = {name for name, at in _ARGUMENTS.items() if words.intersection(arguments[at : at + 1])}
    # The element's number bears on the answer where it indexes an array that outlives the call.
    has_memory = re.search(r"(?m)^(common|save|module|data)|,save\b", statements)
    return used if has_memory else used - {"NOEL"}
