"""Which columns of a table are strains and stresses, and in which shear convention."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from fe2._runtime.errors import InputError

STRAIN_COLUMNS = ("eps_xx", "eps_yy", "gamma_xy")
STRESS_COLUMNS = ("sig_xx", "sig_yy", "sig_xy")
SHEARS = {"engineering": 1.0, "tensor": 2.0}

_GREEK = {
    "\N{GREEK SMALL LETTER EPSILON}": "eps",
    "\N{GREEK SMALL LETTER GAMMA}": "gamma",
    "\N{GREEK SMALL LETTER SIGMA}": "sig",
    "\N{GREEK SMALL LETTER TAU}": "tau",
}
_PATTERNS = {
    "eps_xx": r"(eps|epsilon|strain|e)(xx?|11)",
    "eps_yy": r"(eps|epsilon|strain|e)(yy?|22)",
    "gamma_xy": r"(gamma|gam|g)(xy|12)|gamma",
    "eps_xy": r"(eps|epsilon)(xy|12)",
    "shear": r"(strain|e)(xy|12)",  # Abaqus's E12 is engineering shear, but others' is not
    "sig_xx": r"(sig|sigma|stress|s)(xx?|11)",
    "sig_yy": r"(sig|sigma|stress|s)(yy?|22)",
    "sig_xy": r"(sig|sigma|stress|s|tau)(xy|12)",
    "path": r"(path|sample|curve)(id|no|number)?",
    "step": r"step|increment",
}
_UNIT = re.compile(r"[\[(](.*)[\])]|(%)")
_STRAIN_UNITS = {
    **dict.fromkeys(("", "-", "1", "m/m", "mm/mm", "in/in", "unitless", "dimensionless"), 1.0),
    "%": 1e-2,
    "percent": 1e-2,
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
    position: int
    scale: float = 1.0
    stress_unit: str = ""


def meaning(heading: str) -> str | None:
    name = _UNIT.sub("", unicodedata.normalize("NFKC", heading).lower())
    name = re.sub(r"[\W_]", "", name.translate(str.maketrans(_GREEK)))
    return next((key for key, pattern in _PATTERNS.items() if re.fullmatch(pattern, name)), None)


def is_unit(text: str) -> bool:
    unit = unicodedata.normalize("NFKC", text).lower()
    return unit in _STRAIN_UNITS | _STRESS_UNITS or bool(re.fullmatch(r"[\[(].*[\])]|s", unit))


def _unit(heading: str) -> str:
    found = _UNIT.search(unicodedata.normalize("NFKC", heading).lower())
    return (found[1] or found[2] or "").strip() if found else ""


def _stress_unit(heading: str) -> str:
    unit = re.sub(r"[ ^]", "", _unit(heading))
    return _STRESS_UNITS.get(unit, "")


def common_stress_unit(units: Iterable[str]) -> str:
    """Stresses are never converted, so all that state a unit must agree."""
    stated = sorted(set(units) - {""})
    if len(stated) > 1:
        raise InputError(f"the stresses are in {' and '.join(stated)}; give all in one unit")
    return "".join(stated)


def _strain_scale(heading: str) -> float:
    unit = _unit(heading)
    if unit not in _STRAIN_UNITS:
        raise InputError(f"'{heading}' has an unknown unit; give plain strains, or [%]")
    return _STRAIN_UNITS[unit]


def by_position(wanted: Sequence[str], width: int, shear: str | None) -> dict[str, Column]:
    """The columns of a table with no header."""
    if width != len(wanted):
        raise InputError(
            f"a table with no header must have exactly the {len(wanted)} columns "
            f"{', '.join(wanted)}, but this one has {width}. Add a header."
        )
    if "gamma_xy" in wanted and shear is None:
        raise _unknown_shear("the table has no header")
    return {
        n: Column(i, SHEARS[str(shear)] if n == "gamma_xy" else 1) for i, n in enumerate(wanted)
    }


def by_heading(
    wanted: Sequence[str], headings: Sequence[str], shear: str | None
) -> dict[str, Column]:
    """The wanted columns, and `path` and `step` if they are there."""
    found: dict[str, Column] = {}
    for position, heading in enumerate(headings):
        if name := meaning(heading):
            if name in found and name in (*wanted, "eps_xy", "shear"):
                raise InputError(f"two columns are {name}")
            scale = 1 if name.startswith(("sig", "path", "step")) else _strain_scale(heading)
            found[name] = Column(position, scale, _stress_unit(heading))
    name = next((name for name in ("gamma_xy", "eps_xy", "shear") if name in found), None)
    if "gamma_xy" in wanted and name:
        position, scale, _ = found[name]
        stated = {"gamma_xy": "engineering", "eps_xy": "tensor"}.get(name, shear)
        if stated is None:
            raise _unknown_shear(f"'{headings[position]}' could be either shear")
        if shear not in (None, stated):
            raise InputError(
                f"'{headings[position]}' is {stated} shear, but shear is given as '{shear}'"
            )
        found["gamma_xy"] = Column(position, scale * SHEARS[stated])
    if missing := [name for name in wanted if name not in found]:
        raise InputError(
            f"there is no column {', '.join(missing)}; the header has {', '.join(headings[:20])}"
        )
    return {name: found[name] for name in (*wanted, "path", "step") if name in found}


def _unknown_shear(reason: str) -> InputError:
    return InputError(
        f"{reason}. Name the shear column gamma_xy or eps_xy, or give shear as 'engineering' "
        "(gamma_xy = 2 eps_xy) or 'tensor'"
    )
