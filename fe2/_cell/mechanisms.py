"""Macro strains that a cell does not resist, because its solid does not connect."""

from itertools import combinations_with_replacement

import numpy as np
from scipy.linalg import null_space

from fe2._cell.conditions import Frame, network_periods, node_pieces
from fe2._materials.voigt import AXES, COMPONENTS, STRAIN_NAMES
from fe2._meshing.mesh import Mesh, extras_of
from fe2._runtime.arrays import Floats, Indices
from fe2._runtime.errors import InputError, warn

# Of the softest phase's stiffness: above round-off, and below a wall of one pixel that bends.
_NO_STIFFNESS = 1e-12


def resisted_strains(mesh: Mesh, frame: Frame, boundary: str) -> Floats:
    """Orthonormal columns that span the macro strains which deform the solid.

    Under periodic conditions, a network resists only the stretches of its periods and the angles
    between them. It follows any other strain as a rigid body.
    """
    size = COMPONENTS[mesh.dimension]
    if boundary != "periodic" or (extras_of(mesh).box is None and not node_pieces(mesh).any()):
        return np.eye(size)
    return strains_resisted_by(network_periods(mesh, frame), frame.extent)


def strains_resisted_by(networks: list[Indices], extent: Floats) -> Floats:
    """The same, from the periods of each network."""
    size = COMPONENTS[len(extent)]
    dyads = []
    for periods in networks:
        vectors = periods * extent
        vectors /= np.linalg.norm(vectors, axis=1, keepdims=True)
        dyads += [
            [a[i] * b[j] + a[j] * b[i] for i, j in AXES[size]]
            for a, b in combinations_with_replacement(vectors, 2)
        ]
    if not dyads:
        raise InputError(
            "the cell has no stiffness under periodic conditions: its solid does not connect "
            "through any pair of opposite faces"
        )
    free = null_space(np.transpose(dyads) @ dyads, rcond=1e-12)
    return null_space(free.T) if free.size else np.eye(size)


def without_mechanisms(stiffness: Floats, resisted: Floats, softest: float) -> Floats:
    """The stiffness with zeros where it has only round-off, and a warning that names them."""
    moduli, modes = np.linalg.eigh(resisted.T @ (stiffness + stiffness.T) @ resisted / 2)
    # Pieces that meet at single nodes can also turn about those.
    resisted = resisted @ modes[:, np.abs(moduli) > _NO_STIFFNESS * softest]
    if resisted.shape[1] == len(stiffness):
        return stiffness
    projection = resisted @ resisted.T
    projection[np.abs(projection) < 1e-9] = 0
    stiffness = projection @ stiffness @ projection
    warn_of_mechanisms(stiffness)
    return stiffness


def unresisted_strains(stiffness: Floats, components: list[int] | slice = slice(None)) -> Floats:
    """Orthonormal columns that span the strains of these `components` which meet no stiffness."""
    _, moduli, modes = np.linalg.svd(stiffness[components][:, components])
    return modes[moduli <= 1e-14 * np.linalg.norm(stiffness, 2)].T


def carries(stiffness: Floats, stress: Floats) -> bool:
    """Whether some strain causes this stress."""
    unresisted = unresisted_strains(stiffness.T)
    return bool(np.linalg.norm(stress @ unresisted) <= 1e-6 * np.linalg.norm(stress))


def warn_of_mechanisms(stiffness: Floats) -> None:
    units = zip(STRAIN_NAMES[len(stiffness)], np.eye(len(stiffness)), strict=True)
    if names := [name for name, unit in units if not carries(stiffness, unit)]:
        aligned = len(names) == np.count_nonzero(~stiffness.any(axis=0))
        strains = ", ".join(names) if aligned else f"a combination of {', '.join(names)}"
        warn(
            f"the cell has no stiffness against {strains}, as its solid does not connect that "
            "way. It carries no such load, and no stress determines such a strain."
        )
