"""Which columns of a table are strains and stresses, and in which shear convention."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from fe2._runtime.errors import InputError

# Columns that say which path a row is in, and where in it.
ORDERING = ("path", "step", "increment", "time")
# The factor that gives engineering shear strain, for each convention.
SHEARS = {"engineering": 1.0, "tensor": 2.0}

_GREEK = {
    "\N{GREEK SMALL LETTER EPSILON}": "eps",
    "\N{GREEK SMALL LETTER GAMMA}": "gamma",
    "\N{GREEK SMALL LETTER SIGMA}": "sig",
    "\N{GREEK SMALL LETTER TAU}": "tau",
}
_NORMAL = {"xx": "xx?|11", "yy": "yy?|22", "zz": "zz?|33"}
_SHEAR = {"xy": "xy|12|yx|21", "xz": "xz|13|zx|31", "yz": "yz|23|zy|32"}
_PATTERNS = {
    **{f"eps_{k}": f"(eps|epsilon|strain|e|le|ne)({v})" for k, v in _NORMAL.items()},
    **{f"gamma_{k}": f"(gamma|gam|g|le|ne)({v})" for k, v in _SHEAR.items()},
    **{f"eps_{k}": f"(eps|epsilon)({v})" for k, v in _SHEAR.items()},
    # Abaqus's E12 is engineering shear, but others' is not.
    **{f"shear_{k}": f"(strain|e)({v})" for k, v in _SHEAR.items()},
    **{f"sig_{k}": f"(sig|sigma|stress|s)({v})" for k, v in _NORMAL.items()},
    **{f"sig_{k}": f"(sig|sigma|stress|s|tau)({v})" for k, v in _SHEAR.items()},
    "eps_plastic": r"(equivalent|equiv|eq|effective|true)*plastic(strain)?|peeq|e(ps)?pl?",
    "sig_yield": r"(true|yield|flow)*(stress|sigma|sig)|sig(ma)?yield",
    "path": r"(path|sample|curve)(id|no|number)?",
    "step": r"(load)?step(no|number)?",
    "increment": r"inc|increment|frame|substep",
    "time": r"t|(total)?time",
}
_PATTERNS["gamma_xy"] += "|gamma"
_MEANINGS = re.compile("|".join(f"(?P<{name}>{pattern})" for name, pattern in _PATTERNS.items()))
_HARMLESS = re.compile(r"|unnamed\d*|i|n|no|nr|id|idx|index|row|(load)?factor|(von)?mises")
_UNIT = re.compile(r"[\[(]([^\[(]*)[\])]|(%)")
_DEGREES = re.compile(r"[°℃]|[\[(] *(deg ?)?[CFK] *[\])]")  # so T is a temperature
_TEMPERATURE = re.compile(r"temp(erature)?(deg)?[cfk]?|theta|nt(11)?")
_STRAIN_UNITS = {
    **dict.fromkeys(("", "-", "1", "m/m", "mm/mm", "in/in", "unitless", "dimensionless"), 1.0),
    "%": 1e-2,
    "percent": 1e-2,
    "% strain": 1e-2,
    "strain": 1.0,
    **{f"1e-{zero}{n}": 10.0**-n for n in range(2, 7) for zero in ("", "0")},
    "mm/m": 1e-3,
    "microstrain": 1e-6,
    "μm/m": 1e-6,
    "um/m": 1e-6,
    "με": 1e-6,
}
_STRESS_UNITS = {
    **{unit.lower(): unit for unit in ("Pa", "kPa", "MPa", "GPa", "psi", "ksi")},
    "n/m2": "Pa",
    "n/mm2": "MPa",
    "kn/mm2": "GPa",
}


class Column(NamedTuple):
    """`scale` turns its numbers into plain strains, with engineering shear."""

    position: int
    scale: float = 1.0
    stress_unit: str = ""
    repeats: tuple["Column", ...] = ()  # other columns of the same quantity, which must agree


def bare_name(heading: str) -> str:
    """Only its letters and digits, in lower case and without the unit."""
    name = _UNIT.sub("", unicodedata.normalize("NFKC", heading[:200]).lower())
    name = re.sub(r"^\s*(\w+)[.:]\s*(?=\1\d\d)", "", name)  # Abaqus's reports write S.S11
    return re.sub(r"[\W_]", "", name.translate(str.maketrans(_GREEK)))


def meaning(heading: str) -> str | None:
    """fe2's name for the column, such as `eps_xx` for `LE11`."""
    match = _MEANINGS.fullmatch(bare_name(heading))
    if match is None or (match.lastgroup == "time" and _DEGREES.search(heading)):
        return None
    return match.lastgroup


def _gradient_meaning(heading: str) -> str:
    """For a column of the deformation gradient or of the first Piola-Kirchhoff stress."""
    match = re.fullmatch(r"([fp])([xyz123]{2})", bare_name(heading))
    return f"{match[1].upper()}_{match[2].translate(str.maketrans('123', 'xyz'))}" if match else ""


def timeline_column(name: str, heading: str | None, headings: Sequence[str]) -> Column | None:
    """That of the time or of the temperature: the one with this `heading`, or else by its name."""
    if heading is not None:
        positions = [i for i, other in enumerate(headings) if other.strip() == heading.strip()]
        positions = positions or [
            i for i, h in enumerate(headings) if bare_name(h) == bare_name(heading)
        ]
        if not positions:
            raise InputError(
                f"{name}: there is no column '{heading}'; the header has {', '.join(headings[:20])}"
            )
    else:
        positions = [i for i, other in enumerate(headings) if timeline_meaning(other) == name]
        if not positions and "T" in headings:
            raise InputError(
                f"'T' could be a time or a temperature; if it is the {name}, set {name} = \"T\""
            )
    if len(positions) > 1:
        first, second = (headings[position] for position in positions[:2])
        raise InputError(
            f"two columns could be the {name}, '{first}' and '{second}'; name one in `path.{name}`"
        )
    return Column(positions[0]) if positions else None


def timeline_meaning(heading: str) -> str | None:
    name = bare_name(heading)
    if _TEMPERATURE.fullmatch(name) or (name in ("t", "tc", "tf") and _DEGREES.search(heading)):
        return "temperature"
    return None if heading == "T" else meaning(heading)


def is_stress(name: str) -> bool:
    return name.startswith("sig")


def is_strain(name: str) -> bool:
    return name.startswith(("eps", "gamma", "shear"))


def is_harmless(heading: str) -> bool:
    """A column that only counts the rows, or that follows from the others."""
    return bool(meaning(heading) or _HARMLESS.fullmatch(bare_name(heading)))


def is_unit(text: str) -> bool:
    unit = unicodedata.normalize("NFKC", text).lower()
    return unit in _STRAIN_UNITS | _STRESS_UNITS or bool(re.fullmatch(r"[\[(].*[\])]|s", unit))


def unit_in(heading: str) -> str:
    matches = _UNIT.findall(unicodedata.normalize("NFKC", heading[:200]).lower())
    units = {"".join(parts).strip() for parts in matches} - {""}
    if len(units) > 1:
        raise InputError(f"'{heading[:200]}' has two units")
    return "".join(units)


def stress_unit_in(heading: str) -> str:
    unit = re.sub(r"[ ^]", "", unit_in(heading))
    return _STRESS_UNITS.get(unit, "")


def common_stress_unit(units: Iterable[str]) -> str:
    """Stresses are never converted, so all that state a unit must agree."""
    stated = sorted(set(units) - {""})
    if len(stated) > 1:
        raise InputError(f"the stresses are in {' and '.join(stated)}; give all in one unit")
    return "".join(stated)


def strain_scale(heading: str) -> float:
    unit = unit_in(heading)
    if unit not in _STRAIN_UNITS:
        raise InputError(f"'{heading}' has an unknown unit; give plain strains, or [%]")
    return _STRAIN_UNITS[unit]


def curve_columns(headings: Sequence[str], starts_at_zero: Sequence[bool]) -> list[Column]:
    """The plastic strain and the stress of a yield curve."""
    strain = _only_column("eps_plastic", headings)
    stress = _only_column("sig_yield", headings)
    if len(starts_at_zero) == 2:
        if strain is None and sum(starts_at_zero) == 1:
            strain = starts_at_zero.index(True)  # Abaqus has the stress first, others the strain
        if strain is not None:
            stress = 1 - strain
    if strain is None or stress is None:
        raise InputError(
            "a yield curve needs the columns `plastic strain` and `stress`, and starts with no "
            "plastic strain at the yield stress. Take the elastic part off a total strain."
        )
    return [Column(strain, strain_scale(headings[strain]) if headings else 1), Column(stress)]


def _only_column(name: str, headings: Sequence[str]) -> int | None:
    positions = [i for i, heading in enumerate(headings) if meaning(heading) == name]
    if len(positions) > 1:
        first, second = (headings[position] for position in positions[:2])
        raise InputError(f"two columns could be meant, '{first}' and '{second}'; keep one")
    return positions[0] if positions else None


def by_position(wanted: Sequence[str], width: int, shear: str | None) -> dict[str, Column]:
    """The columns of a table with no header."""
    if width != len(wanted):
        raise InputError(
            f"a table with no header must have exactly the {len(wanted)} columns "
            f"{', '.join(wanted)}, but this one has {width}. Add a header."
        )
    if shear is None and any(name.startswith("gamma") for name in wanted):
        raise _unknown_shear("the table has no header")
    return {
        name: Column(position, SHEARS[str(shear)] if name.startswith("gamma") else 1)
        for position, name in enumerate(wanted)
    }


def by_heading(
    wanted: Sequence[str], headings: Sequence[str], shear: str | None
) -> dict[str, Column]:
    """All columns with a meaning. The wanted ones must be among them."""
    columns: dict[str, Column] = {}
    for position, heading in enumerate(headings):
        if (entry := _gradient_meaning(heading)) in wanted:
            if entry in columns or (entry.startswith("F") and strain_scale(heading) != 1):
                raise InputError(f"'{heading}': give {entry} in one column, as plain numbers")
            columns[entry] = Column(position, 1, stress_unit_in(heading))
        elif name := meaning(heading):
            scale = strain_scale(heading) if is_strain(name) else 1
            column = Column(position, scale, stress_unit_in(heading))
            is_used = name in wanted or (is_strain(name) and f"gamma_{name[-2:]}" in wanted)
            if name in columns and is_used:
                column = columns[name]._replace(repeats=(*columns[name].repeats, column))
            columns[name] = column
    for pair in _SHEAR:
        if f"gamma_{pair}" in wanted and (gamma := _shear_strain(pair, columns, headings, shear)):
            columns[f"gamma_{pair}"] = gamma
    if missing := [name for name in wanted if name not in columns]:
        raise InputError(
            f"there is no column {', '.join(missing)}; the header has {', '.join(headings[:20])}"
        )
    return columns


def _shear_strain(
    pair: str, columns: dict[str, Column], headings: Sequence[str], shear: str | None
) -> Column | None:
    """The column that gives the engineering shear strain of a `pair` of axes, such as `xy`."""
    conventions = {f"gamma_{pair}": "engineering", f"eps_{pair}": "tensor", f"shear_{pair}": shear}
    present = [name for name in conventions if name in columns]
    if not present:
        return None
    column = columns[present[0]]
    heading = headings[column.position]
    convention = conventions[present[0]]
    indices = {bare_name(headings[other.position])[-2:] for other in (column, *column.repeats)}
    if convention is None and any(both[::-1] in indices for both in indices):
        convention = "tensor"  # only a tensor has both 12 and 21
    if convention is None:
        raise _unknown_shear(f"'{heading}' could be either shear")
    if shear not in (None, convention):
        raise InputError(f"'{heading}' is {convention} shear, but shear is given as '{shear}'")
    repeats = [other._replace(scale=other.scale * SHEARS[convention]) for other in column.repeats]
    if present[:2] == [f"gamma_{pair}", f"eps_{pair}"]:
        tensor = columns[f"eps_{pair}"]
        repeats.append(tensor._replace(scale=tensor.scale * SHEARS["tensor"]))
    return Column(column.position, column.scale * SHEARS[convention], repeats=tuple(repeats))


def _unknown_shear(reason: str) -> InputError:
    return InputError(
        f"{reason}. Name the shear column gamma_xy or eps_xy, or give shear as 'engineering' "
        "(gamma_xy = 2 eps_xy) or 'tensor'"
    )
