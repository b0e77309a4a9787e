"""A cell's local fields."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from fe2._fem.dilatation import averaged
from fe2._materials.calling import respond
from fe2._materials.material import Material, State
from fe2._materials.voigt import IN_PLANE, strain_vector, von_mises
from fe2._meshing.mesh import Mesh
from fe2._runtime.arrays import Floats, Indices


class Fields(NamedTuple):
    """`displacement` is by node. The rest is by integration point, element after element.

    `weight` is a point's area or volume. `von_mises` is NaN where `sig_zz` is unknown.
    """

    displacement: Floats
    strain: Floats
    stress: Floats
    von_mises: Floats
    equivalent_plastic_strain: Floats
    weight: Floats


def point_scalars(material: Material, stress: Floats, state: State) -> Floats:
    """The von Mises stress and the equivalent plastic strain [points, 2]."""
    whole = stress
    if material._components == 3:
        whole = np.zeros((len(stress), 6))
        whole[:, IN_PLANE], whole[:, 2] = stress, material._stress_out_of_plane(stress, state)
    return np.column_stack([von_mises(whole), material._plastic_strain(state, len(stress))])


def point_strains(mesh: Mesh, displacement: Floats) -> Floats:
    """At every integration point."""
    slopes = [
        displacement[block].mT[:, None] @ gradient
        for block, gradient in zip(mesh.elements, mesh._gradients, strict=True)
    ]
    strains = [strain_vector(own.reshape(-1, *own.shape[2:])) for own in slopes]
    return np.concatenate(
        list(map(averaged, strains, mesh._block_weights)) if mesh._bbar else strains
    )


def local_fields(
    mesh: Mesh,
    phases: Mapping[str, Material],
    phase_of: Indices,
    displacement: Floats,
    pieces: list[tuple[str, Indices, State]],
) -> Fields:
    """`pieces` are (phase, points, their state), from all ranks. Elastic phases need none."""
    strain = point_strains(mesh, displacement)
    stress, scalars = np.empty_like(strain), np.empty((len(strain), 2))
    for index, (name, material) in enumerate(phases.items()):
        points = np.flatnonzero(phase_of[mesh._point_elements] == index)
        state = material.initial_state(len(points))
        for phase, held, piece in pieces:
            for key in state if phase == name else ():
                state[key][np.searchsorted(points, held)] = piece[key]
        stress[points] = respond(material, strain[points], state)[0]
        scalars[points] = point_scalars(material, stress[points], state)
    return Fields(displacement, strain, stress, scalars[:, 0], scalars[:, 1], mesh._weights)
