"""A material under a stress of fixed direction, up to and beyond its yield point."""

from typing import NamedTuple

import numpy as np

from fe2._drivers.point import PointDriver
from fe2._drivers.timeline import Timeline, wanted_by
from fe2._materials.material import Material
from fe2._materials.orientation import Turned
from fe2._materials.step import Step
from fe2._materials.voigt import IN_PLANE, von_mises
from fe2._runtime.arrays import Floats
from fe2._runtime.errors import ConvergenceError

OFFSET = 0.002  # the plastic strain that defines the yield stress
_LARGEST_STRAIN = 0.1  # a material that has not yielded by then is taken not to yield
# Backward Euler lags behind a viscous law. Smaller steps of strain lag less, and cost more.
_VISCOUS_STEP = OFFSET / 10


class StressPath(NamedTuple):
    """Strain and stress by step, the stress at `OFFSET` if that was reached, and why it failed."""

    strain: Floats
    stress: Floats
    yield_stress: Floats | None = None
    failure: str | None = None
    timeline: Timeline = Timeline()

    def opposite(self) -> "StressPath":
        yield_stress = None if self.yield_stress is None else -self.yield_stress
        return self._replace(strain=-self.strain, stress=-self.stress, yield_stress=yield_stress)


def load_proportionally(
    material: Material,
    direction: Floats,
    last_plastic_strain: float,
    tolerance: float,
    strain_rate: float,
) -> StressPath:
    """Load with a stress along `direction`, up to an equivalent plastic strain.

    That is the plastic strain that does work with the von Mises stress. The strain along the
    `direction` is what is prescribed, so that a material that does not harden can follow. It
    grows at `strain_rate`, and the temperature stays as it is.
    """
    size = len(direction)
    in_3d = np.zeros((1, 6))
    in_3d[0, IN_PLANE if size == 3 else slice(None)] = direction
    direction = direction / von_mises(in_3d)[0]
    compliance = direction @ np.linalg.pinv(material.elastic_stiffness, rcond=1e-14) @ direction
    # In these axes, the first stress is the von Mises stress, and the first strain works with it.
    axes = np.linalg.inv(np.vstack([direction, np.linalg.svd(direction[None])[2][1:]]))
    driver = PointDriver(Turned(material, axes), ["strain"] + ["stress"] * (size - 1), tolerance)
    strain, stress, plastic = [driver.strain], [0.0], [0.0]
    is_viscous = "time" in wanted_by(material)
    failure = None
    try:
        while plastic[-1] < last_plastic_strain and driver.strain[0] < _LARGEST_STRAIN:
            target = _next_strain(driver.strain[0], plastic[-1])
            if is_viscous:
                target = min(target, driver.strain[0] + max(_VISCOUS_STEP, driver.strain[0] / 20))
            duration = (target - driver.strain[0]) / strain_rate
            driver.advance(np.eye(size)[0] * target, Step(target / strain_rate, duration))
            strain.append(axes @ driver.strain)
            stress.append(driver.stress[0])
            plastic.append(driver.strain[0] - stress[-1] * compliance)
    except ConvergenceError as error:
        failure = str(error)
    past = int(np.argmax(np.array(plastic) >= OFFSET))  # zero if the offset was not reached
    around = slice(past - 1, past + 1)
    yield_stress = np.interp(OFFSET, plastic[around], stress[around]) * direction if past else None
    timeline = Timeline(np.array(strain) @ direction / strain_rate if is_viscous else None)
    stresses = np.outer(stress, direction)
    return StressPath(np.array(strain), stresses, yield_stress, failure, timeline)


def _next_strain(strain: float, plastic: float) -> float:
    """Small steps near the offset, where the yield stress is interpolated, and else growing ones.

    The plastic strain grows no faster than the total, so no step goes far past the offset.
    """
    if (remaining := OFFSET - plastic) <= 0:
        return strain + max(OFFSET / 2, plastic / 5)
    just_past = min(remaining + OFFSET / 20, OFFSET / 2)
    return strain + max(just_past, min(strain / 10, remaining))
