"""A structure's fields, for its results."""

import numpy as np

from fe2._drivers.structure import StructureDriver
from fe2._fem.fields import DetailedFields, gather_fields, point_values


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
    return gather_fields(
        driver.partition.local,
        driver.displacement(),
        driver.assembler.strain(driver.displacement()),
        driver.committed.stress,
        [(np.arange(len(driver.region_of)), values)],
    )
