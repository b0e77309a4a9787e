"""Whether a curve is in the case's units, by its initial slope. A case does not state its units."""

from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from fe2._calibration.measurement import Measurement, straight_part
from fe2._calibration.specimen import component_index
from fe2._materials.material import Material

_MARGIN = 3.0  # on the moduli; less than the 6.9 between ksi and MPa
_HOPELESS = 300.0  # no plastic or viscous flow makes the lower part of a curve that much softer
_USUAL_SLIPS = {
    1e-6: "stress_scale = 1e-6 for Pa in a case in MPa",
    1e-3: "stress_scale = 1e-3 for MPa in a case in GPa, or kPa in one in MPa",
    6.895e-3: "stress_scale = 0.006895 for psi in a case in MPa",
    6.895: "stress_scale = 6.895 for ksi in a case in MPa",
    1e2: "strain_scale = 0.01 for a strain in percent",
    1e3: "stress_scale = 1e3 for GPa in a case in MPa",
    1e6: "stress_scale = 1e6 for MPa in a case in Pa, or strain_scale = 1e-6 for microstrain",
}


class Mismatch(NamedTuple):
    """One that is not `certain` may also come of rows that are too coarse for the elastic range."""

    message: str
    certain: bool


def unit_mismatch(test: Measurement, members: Sequence[Material]) -> Mismatch | None:
    """`members` span the ranges."""
    if not test.is_isothermal:
        return None
    moduli = []
    for member in members:
        index = component_index(member, test.component)
        with suppress(np.linalg.LinAlgError):
            moduli.append(1 / np.linalg.inv(member.elastic_stiffness)[index, index])
    if not moduli or min(moduli) <= 0:
        return None
    line = straight_part(test)
    row = int(np.argmax(np.abs(test.stress) > 0.3 * test.peak))
    if line is None and not test.strain[row]:
        return None
    slope = line.slope if line else abs(test.stress[row] / test.strain[row])
    if line and slope > max(moduli):
        slope = max(slope - 3 * line.slope_error, max(moduli))
    factor = float(np.clip(slope, min(moduli), max(moduli)) / slope)
    # A viscous material is softer than its instantaneous modulus.
    most = _MARGIN if test.timeline.time is None else 10 * _MARGIN
    if 1 / _MARGIN < factor < most:
        return None
    slip = min(_USUAL_SLIPS, key=lambda usual: abs(np.log(usual / factor)))
    ends = dict.fromkeys(f"{modulus:.3g}" for modulus in (min(moduli), max(moduli)))
    return Mismatch(
        f"{test.name}: the curve starts with a slope of {slope:.3g}, but the material's modulus is "
        f"{' to '.join(ends)}. Check the ranges and the units. A test takes {_USUAL_SLIPS[slip]}",
        certain=factor < 1 or (factor > _HOPELESS and line is not None),
    )
