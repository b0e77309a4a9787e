"""The fields of a solid at large strain, as they are shown: in the deformed shape."""

import numpy as np

from fe2._fem.deformed import DeformedPoints
from fe2._fem.fields import DetailedFields
from fe2._materials.deformation import rotated_strain
from fe2._materials.voigt import IN_PLANE, von_mises
from fe2._runtime.arrays import Floats
from fe2._runtime.errors import warn


def spatial_fields(
    fields: DetailedFields, deformed: DeformedPoints, thickness_strain: Floats | None
) -> DetailedFields:
    """With the Cauchy stress and ln V, from `fields` that have the materials' T and E.

    `thickness_strain` is for plane stress.
    """
    deformation = deformed.deformation
    further = dict(fields.further)
    log_volume = fields.strain[:, : deformation.dimension].sum(axis=1)
    if thickness_strain is not None:
        further["eps_zz"] = thickness_strain
        is_unknown = np.isnan(thickness_strain)
        if is_unknown.any():
            warn(
                "a material does not tell its thickness in plane stress, so the fields' Cauchy "
                "stress takes its volume as constant. Forces and displacements do not depend on it"
            )
        log_volume = np.where(is_unknown, 0, log_volume + thickness_strain)
    volume = np.exp(log_volume)
    stress = tensor = deformation.kirchhoff(fields.stress) / volume[:, None]
    further["sig_zz"] = further.get("sig_zz", volume) / volume
    if deformation.dimension == 2:
        tensor = np.zeros((len(stress), 6))
        tensor[:, IN_PLANE], tensor[:, 2] = stress, further["sig_zz"]
    further["sig_zz"] = tensor[:, 2]
    spatial = fields._replace(
        strain=rotated_strain(fields.strain, deformation.rotation()),
        stress=stress,
        von_mises=von_mises(tensor),
    )
    spatial.further = further
    return spatial
