"""A structure's fields, for its results."""

import numpy as np

from fe2._drivers.finite_structure import FiniteStructureDriver
from fe2._drivers.structure import StructureDriver
from fe2._fem.fields import DetailedFields, gather_fields, point_values
from fe2._fem.finite_assembler import deformed_points
from fe2._fem.finite_fields import spatial_fields
from fe2._materials.material import State
from fe2._materials.step import INSTANT
from fe2._runtime.arrays import Floats


def structure_fields(driver: StructureDriver) -> DetailedFields:
    """Collective. Of the last finished step, on this rank's part of the mesh."""
    stresses = [region.scatter.forward(driver.committed.stress) for region in driver.regions]
    local = [
        point_values(region.points.material, stress, region.points.state) if len(stress) else {}
        for region, stress in zip(driver.regions, stresses, strict=True)
    ]
    values = {}
    # A rank without points of a region must still take part in each exchange.
    for name in sorted(set().union(*driver.partition.comm.allgather(set().union(*local)))):
        values[name] = driver.to_elements(
            [
                shown[name] if name in shown else np.full(len(stress), np.nan)
                for shown, stress in zip(local, stresses, strict=True)
            ]
        )
    if not isinstance(driver, FiniteStructureDriver):
        return _gathered(driver, driver.assembler.strain(driver.displacement()), values)
    deformed = deformed_points(driver.partition.local, driver.displacement())
    fields = _gathered(driver, deformed.strain, values)
    return spatial_fields(fields, deformed, _thickness_strain(driver, stresses))


def _thickness_strain(driver: StructureDriver, stresses: list[Floats]) -> Floats | None:
    if driver.regions[0].points.material.hypothesis != "plane_stress":
        return None
    step = driver.committed.steps[-1] if driver.committed.steps else INSTANT
    rise = step.temperature - step.initial_temperature
    return driver.to_elements(
        [
            region.points.material.thickness_strain(stress, region.points.state, rise)
            if len(stress)
            else np.zeros(0)
            for region, stress in zip(driver.regions, stresses, strict=True)
        ]
    )


def _gathered(driver: StructureDriver, strain: Floats, values: State) -> DetailedFields:
    return gather_fields(
        driver.partition.local,
        driver.displacement(),
        strain,
        driver.committed.stress,
        [(np.arange(len(driver.region_of)), values)],
    )
