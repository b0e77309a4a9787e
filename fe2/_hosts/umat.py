"""A network or a reduced cell as one Fortran file with Abaqus's UMAT interface."""

import re
import textwrap
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from fe2._accuracy.approximation import Approximation, Routine
from fe2._materials.material import Material
from fe2._materials.orientation import unturned
from fe2._materials.voigt import STRAIN_NAMES
from fe2._runtime.errors import InputError
from fe2._runtime.storage import PathLike, require_new, write_whole

# The elements' name, NDI, NSHR, and where the model's components are among the host's.
_ELEMENTS = {
    "plane_stress": ("plane stress", 2, 1, [1, 2, 3]),
    "plane_strain": ("plane strain", 3, 1, [1, 2, 4]),
    "3d": ("solid", 3, 3, [1, 2, 3, 4, 5, 6]),
}
_NUMBERS_IN_A_STATEMENT = 36  # old compilers take only 19 continuation lines
_UNBOUNDED = 1e3


def export_umat(
    material: Material, output: PathLike, *, source: str = "", overwrite: bool = False
) -> int:
    """Write an LSTM, a return-map network or a reduced cell as a UMAT, and return its `*DEPVAR`.

    `source` is a remark for the header.
    """
    inner, turn = unturned(material)
    if not isinstance(inner, Approximation):
        raise InputError(
            "only a model can be exported: make one with `fe2 reduce` or `fe2 fit`, and name it "
            "with --surrogate"
        )
    routine, (elements, direct, shear, places) = inner.routine(), _ELEMENTS[inner.hypothesis]
    reach = routine.strain_range
    sizes = {"N": len(turn), "NSTATE": routine.states}
    own = {"NDIR": direct, "NSHEAR": shear, "PLACES": places, "TURN": turn}
    own["ELAST"] = material.elastic_stiffness
    own["REACH"] = np.full(len(turn), _UNBOUNDED) if reach is None else reach
    code = (
        Path(__file__)
        .with_suffix(".f")
        .read_text()
        .format(
            constants="\n".join(_declared(sizes | own)),
            step_constants="\n".join(_declared({**sizes, **routine.constants})),
            source=routine.source.rstrip(),
            elements=elements,
        )
    )
    header = "".join(f"C     {line}".rstrip() + "\n" for line in _header(inner, routine, source))
    write_whole(require_new(output, overwrite), header + code)
    return routine.states + 1


def _header(model: Approximation, routine: Routine, source: str) -> Iterator[str]:
    elements, stiffness = _ELEMENTS[model.hypothesis][0], model.elastic_stiffness[0, 0]
    # Hosts run the C preprocessor, to which a backslash or /* means something even here.
    remark = re.sub(r"[^\w .,;:+=()'/-]", "_", source[:2000], flags=re.ASCII)
    yield "A UMAT written by fe2."
    yield from textwrap.wrap(f"It is {routine.title}. {remark}", 66)
    yield from ("", "In the input deck, after *MATERIAL, NAME=...:", "")
    yield f"*USER MATERIAL, CONSTANTS=1{', UNSYMM' * (not model.symmetric)}"
    yield from ("0.", "*DEPVAR", str(routine.states + 1), "")
    yield from textwrap.wrap(
        f"The constant is not used. The tangent is {'un' * (not model.symmetric)}symmetric. "
        f"Use {elements} elements and small strains. "
        + "S33 is not known, and is returned as zero. "
        * (model.hypothesis == "plane_strain")
        + f"Units: stress is in those of the case, in which the elastic C11 is {stiffness:.6g}. "
        "STATEV(1) becomes 1 where a strain has left the range that the model was made for:",
        66,
    )
    if routine.strain_range is None:
        yield "  never, as this model does not know its range"
    else:
        for name, limit in zip(STRAIN_NAMES[model._components], routine.strain_range, strict=True):
            yield f"  {name} within +-{limit:.4g}"
    yield ""


def _declared(constants: Mapping[str, Any]) -> Iterator[str]:
    """They are only ever read, so threads can share them."""
    for name, value in constants.items():
        if isinstance(value, int):
            yield f"      INTEGER, PARAMETER :: {name} = {value}"
            continue
        array = np.asarray(value, float)
        yield f"      DOUBLE PRECISION {name}({','.join(map(str, array.shape[::-1]))})"
        for index in np.ndindex(array.shape[:-1]):
            others = "".join(f",{i + 1}" for i in index[::-1])
            for start in range(0, array.shape[-1], _NUMBERS_IN_A_STATEMENT):
                some = array[index][start : start + _NUMBERS_IN_A_STATEMENT]
                numbers = ", ".join(f"{x:.16E}".replace("E", "D") for x in some)
                yield f"      DATA {name}({start + 1}:{start + len(some)}{others}) /"
                yield from (f"     & {line}" for line in textwrap.wrap(f"{numbers} /", 64))
