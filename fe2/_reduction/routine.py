"""A reduced cell's constants and laws, as `routine.f` takes them."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from fe2._accuracy.approximation import Routine
from fe2._fortran.laws import COMPONENTS, law_code
from fe2._materials.material import Material
from fe2._reduction.basis import Reduction
from fe2._reduction.out_of_plane import MeanSigZz

_CALL = """        CASE ({number})
          CALL {name}(
     &      EPS, STATE(AT:), FE2_STEP, SIG, MODULI, NEW(AT:), OK)"""


def reduced_routine(
    reduction: Reduction, laws: Sequence[Material], mean_sig_zz: MeanSigZz | None
) -> Routine:
    """The Fortran of a reduced cell, with a subroutine for each law that has points."""
    root, maps, weights, phase, constant, *_ = reduction
    size, width = maps.shape[1:]
    names = {index: f"{{name}}_L{index + 1}" for index in np.unique(phase).tolist()}
    codes = {index: law_code(laws[index], name) for index, name in names.items()}
    point_sums = 4 if mean_sig_zz else 0
    parts = [
        np.zeros(width - size + 1),
        *(codes[index].initial_state for index in phase),
        np.zeros(point_sums),
    ]
    initial_state = np.concatenate(parts)
    constants = {
        "M": COMPONENTS[laws[0].hypothesis],
        "NY": width,
        "NPOINT": len(maps),
        "NSUM": point_sums,
        "ROOT": root,
        "CONST": constant,
        "MAPS": maps,
        "WEIGHT": weights,
        "PHASE": phase + 1,
        "START": 1 + np.cumsum([len(part) for part in parts[:-2]]),
        "STIFF": [law.elastic_stiffness.T for law in laws],
    }
    calls = "\n".join(_CALL.format(number=index + 1, name=name) for index, name in names.items())
    sig_zz = None
    if mean_sig_zz:
        sig_zz = np.zeros(2 * size + len(initial_state))
        sig_zz[size : 2 * size] = mean_sig_zz.stress_factors
        sig_zz[-point_sums:] = mean_sig_zz.point_factors
    return Routine(
        f"a reduced cell of {width - size} modes and {len(maps)} points",
        len(initial_state),
        constants,
        Path(__file__).with_suffix(".f").read_text().format(calls=calls),
        sig_zz=sig_zz,
        initial_state=initial_state,
        subroutines="".join(code.source for code in codes.values()),
    )
