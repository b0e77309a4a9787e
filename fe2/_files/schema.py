"""The keys of a case file and their types. Their values are checked by what they build."""

import re
import tomllib
from pathlib import Path
from typing import Any

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from fe2._fem.newton import DEFAULT_TOLERANCE
from fe2._runtime.errors import InputError, suggest
from fe2._runtime.text import read_text

type Table = dict[str, Any]

# TOML would read the backslashes of a Windows path as escapes. Those of characters stay.
_FILE_NAME = re.compile(r'(\b(?:mesh|file|model|type|yield_curve)\s*=\s*")([^"\n]*)')
_SEPARATOR = re.compile(r"\\\\|\\(?!u[0-9a-fA-F]{4}|U[0-9a-fA-F]{8})")
# What to say if the line that TOML refuses has this pattern.
_HINTS = {
    r"^\s*(```|~~~)": "remove the Markdown fence, the lines of ``` or ~~~ around the case",
    r"[\u201c\u201d]": "use straight quotes",
    r"\d\.(?![\d\w])|(?<![\w\"'.])\.\d": "write a digit on both sides of a point, as in 70.0",
    r"=\s*-?\d+,\d": "write a decimal point, not a comma",
    r"^\s*\[boundary\]": "write [[boundary]], in double brackets, above each boundary",
    r"=\s*(?!true|false|nan|inf)[A-Za-z]": "put text in quotes",
}


class _Keys(BaseModel):
    """A table's keys. Its checks are only built if a case has such a table."""

    model_config = ConfigDict(extra="forbid", strict=True, defer_build=True)


class _LawKeys(_Keys):
    expansion: float | list[float] | None = None
    conductivity: float | list[float] | None = None


class ElasticKeys(_LawKeys):
    E: float | None = None
    nu: float | None = None
    lam: float | None = Field(None, alias="lambda")
    mu: float | None = None


class J2Keys(ElasticKeys):
    yield_stress: float | None = None
    kappa: float | None = None
    hardening: float | None = None
    yield_curve: list[list[float]] | str | None = None
    voce: list[float] | None = None
    backstress: list[list[float]] | None = None
    norton: list[float] | None = None


class HillKeys(J2Keys):
    ratios: list[float]


class ParaboloidKeys(J2Keys):
    compression_ratio: float
    plastic_nu: float


class DruckerPragerKeys(J2Keys):
    friction_angle: float
    dilation_angle: float


class ViscoelasticKeys(ElasticKeys):
    prony: list[list[float]]


class NeoHookeKeys(_LawKeys):
    mu: float
    bulk: float


class OrthotropicKeys(_LawKeys):
    E1: float
    E2: float
    nu12: float
    G12: float
    E3: float | None = None
    nu13: float | None = None
    nu23: float | None = None
    G13: float | None = None
    G23: float | None = None


class UmatKeys(_LawKeys):
    props: list[float] = []
    states: int = 0
    name: str = "MATERIAL-1"


class OrientationKeys(_Keys):
    angle: float | str | None = None
    axes: list[list[float]] | str | None = None


class PackingKeys(_Keys):
    fraction: float
    arrangement: str = "random"
    count: int | None = None
    seed: int = 0
    size: float | None = None


class FibreKeys(PackingKeys):
    refine_gaps: bool = False


class ImageKeys(_Keys):
    file: str
    void: list[int | str] = []
    spacing: list[float] | None = None
    threshold: Any = None
    crop: list[list[int]] | None = None
    bin: Any = 1
    array: str | None = None
    axis_order: str | None = None
    shape: list[int] | None = None
    dtype: str | None = None


class LatticeKeys(_Keys):
    shape: str
    fraction: float
    voxels: int = 64


class ShortFibreKeys(_Keys):
    fraction: float
    aspect: float
    orientation: list[float] = [1 / 3, 1 / 3, 1 / 3]
    voxels: int | None = None
    count: int | None = None
    seed: int = 0


class VoidKeys(_Keys):
    void_fraction: float = 0.15
    size: float | None = None


class LayeredKeys(VoidKeys):
    location: list[float]
    thickness: list[float]


class CellKeys(_Keys):
    mesh: str | Table
    phases: dict[str, Table]
    boundary: str | None = None
    order: int | None = None
    formulation: str | None = None
    backend: str = "auto"


class LaminateKeys(_Keys):
    ply: Table
    layup: list[float]


class PathKeys(_Keys):
    file: str | None = None
    points: list[list[float]] | None = None
    steps: int | list[int] | None = None
    control: list[str] | None = None
    shear: str | None = None
    time: list[float] | str | None = None
    temperature: list[float] | float | str | None = None


class BoundaryKeys(_Keys):
    on: str | int | None = None
    at: list[float] | None = None
    ux: float | None = None
    uy: float | None = None
    uz: float | None = None
    traction: list[float] | None = None
    pressure: float | None = None
    force: list[float] | None = None
    factors: list[float] | None = None


class LoadingKeys(_Keys):
    factors: list[float]
    steps: int | list[int] = 1
    time: list[float] | None = None
    temperature: list[float] | float | None = None


class SolverKeys(_Keys):
    tolerance: float = DEFAULT_TOLERANCE
    scheme: str = "monolithic"
    accuracy: float | None = None
    linear_solver: str = "auto"
    petsc_options: dict[str, str | int | float | bool] = {}


class OutputKeys(_Keys):
    zoom: list[list[float] | str] | str = []
    probes: dict[str, list[float]] = {}


class ParameterKeys(_Keys):
    range: list[float] | None = None
    value: float | str | None = None


class MeasurementKeys(_Keys):
    component: str
    file: str | None = None
    strain: str | int | None = None
    stress: str | int | None = None
    time: str | int | None = None
    temperature: str | float | None = None
    strain_rate: float | None = None
    strain_scale: float | None = None
    stress_scale: float | None = None
    time_scale: float | None = None
    compression: bool | None = None
    measure: str | None = None
    offset: float | None = None
    max_strain: float | None = None


class CaseKeys(_Keys):
    """With `path`, a point; with `mesh`, a structure."""

    hypothesis: str | None = None
    kinematics: str = "small"
    parameters: Table = {}
    test: list[Table] = []
    material: Table | None = None
    solver: Table = {}
    path: Table | None = None
    mesh: str | None = None
    order: int | None = None
    formulation: str | None = None
    thickness: float = 1.0
    materials: dict[str, Table] | None = None
    boundary: list[Table] = []
    body_force: list[float] | None = None
    loading: Table | None = None
    output: Table = {}


def toml_text(path: Path) -> str:
    """A case file's text, without what editors and Windows put there and TOML refuses."""
    text = _FILE_NAME.sub(lambda m: m[1] + _SEPARATOR.sub("/", m[2]), read_text(path))
    return text.replace("\xa0", " ")


def read_toml(path: Path) -> Table:
    """A case file's tables. A syntax error gets a hint, if its kind is a common one."""
    text = toml_text(path)
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        at = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(at[1]) - 1 if at else -1]
        hint = next((f"; {hint}" for sign, hint in _HINTS.items() if re.search(sign, line)), "")
        raise InputError(f"not valid TOML: {error}{hint}") from None
    except RecursionError:
        raise InputError("not valid TOML: it is nested too deeply") from None


def parse[K: _Keys](keys: type[K], table: Table, prefix: str) -> K:
    """A table's checked keys. `prefix` is the table's name with a dot, for the message."""
    try:
        return keys.model_validate(table)
    except ValidationError as error:
        # A misspelt key also makes one go missing; the misspelling is the cause.
        problem = min(error.errors(), key=lambda entry: entry["type"] != "extra_forbidden")
    name = str(problem["loc"][0])
    if problem["type"] == "extra_forbidden":
        known = [field.alias or key for key, field in keys.model_fields.items()]
        raise InputError(f"{prefix}{name}: unknown key. {suggest(name, known)}")
    if problem["type"] == "missing":
        raise InputError(f"{prefix}{name}: this key is missing")
    if problem["type"] == "list_type" and isinstance(problem["input"], dict):
        raise InputError(f"{prefix}{name}: write [[{name}]], in double brackets, above each one")
    if problem["type"] == "list_type" and len(problem["loc"]) > 1:
        raise InputError(f"{prefix}{name}: should be a list of rows, in double brackets: [[...]]")
    if isinstance(problem["input"], str) and problem["input"].startswith("$"):
        raise InputError(f"{prefix}{name}: a parameter may only stand for a number of a material")
    wanted = (
        problem["msg"]
        .removeprefix("Input ")
        .replace("a valid integer", "a whole number")
        .replace("a valid", "a")
        .replace("dictionary", "table")
    )
    raise InputError(f"{prefix}{name}: {wanted}, not {repr(problem['input'])[:60]}")
