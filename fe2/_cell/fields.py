"""A cell's local fields."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from fe2._materials.material import Material, State
from fe2._meshing.mesh import Mesh
from fe2._runtime.arrays import Floats, Indices


class Fields(NamedTuple):
    """`displacement` is by node. The rest is by integration point, element after element.

    `weight` is a point's area. `von_mises` is NaN where the stress out of the plane is unknown.
    """

    displacement: Floats
    strain: Floats
    stress: Floats
    von_mises: Floats
    equivalent_plastic_strain: Floats
    weight: Floats


def point_scalars(material: Material, stress: Floats, state: State) -> Floats:
    """The von Mises stress and the equivalent plastic strain [points, 2]."""
    xx, yy, xy = stress.T
    zz = material._stress_out_of_plane(stress, state)
    von_mises = np.sqrt(((xx - yy) ** 2 + (yy - zz) ** 2 + (zz - xx) ** 2) / 2 + 3 * xy**2)
    return np.column_stack([von_mises, material._plastic_strain(state, len(stress))])


def local_fields(
    mesh: Mesh,
    phases: Mapping[str, Material],
    phase_of: Indices,
    displacement: Floats,
    pieces: list[tuple[str, Indices, State]],
) -> Fields:
    """`pieces` are (phase, points, their state), from all ranks. Elastic phases need none."""
    strains = []
    for block, (gradient, _) in zip(mesh.elements, mesh._operators, strict=True):
        slope = (displacement[block].transpose(0, 2, 1)[:, None] @ gradient).reshape(-1, 4)
        strains.append(np.column_stack([slope[:, 0], slope[:, 3], slope[:, 1] + slope[:, 2]]))
    strain = np.concatenate(strains)
    stress, scalars = np.empty_like(strain), np.empty((len(strain), 2))
    for index, (name, material) in enumerate(phases.items()):
        points = np.flatnonzero(phase_of[mesh._point_elements] == index)
        state = material.initial_state(len(points))
        for phase, held, piece in pieces:
            for key in state if phase == name else ():
                state[key][np.searchsorted(points, held)] = piece[key]
        stress[points] = material.update(strain[points], state)[0]
        scalars[points] = point_scalars(material, stress[points], state)
    return Fields(displacement, strain, stress, scalars[:, 0], scalars[:, 1], mesh._weights)
