"""Engineering constants, and bounds on a cell's stiffness."""

from itertools import permutations

import numpy as np

from fe2._cell.cell import Cell, definition_of
from fe2._cell.mechanisms import carries
from fe2._materials.local_axes import orientations_of
from fe2._materials.voigt import AXES, DIMENSION
from fe2._runtime.arrays import Floats


def engineering_constants(stiffness: Floats, hypothesis: str) -> dict[str, float | None]:
    """`nu_xy` is the contraction along y under a pull along x.

    A plane-strain test holds the length along z, so its ratios are not Young's and Poisson's, and
    their names say so. A stress that is not carried has a modulus of zero, and the strain that
    goes with it has no ratio.
    """
    compliance = np.linalg.pinv(stiffness, rcond=1e-14)
    d = DIMENSION[len(stiffness)]
    moduli = moduli_of(stiffness)
    suffix = "_plane_strain" if hypothesis == "plane_strain" else ""
    # A bound that has no stiffness at all has no constants but zeros.
    has_ratio = np.outer(moduli != 0, moduli != 0) | (not stiffness.any())
    ratios = 0.0 - compliance.T * moduli[:, None]  # never -0.0
    return {
        **{f"E_{'xyz'[i]}{suffix}": float(moduli[i]) for i in range(d)},
        **{
            f"nu_{'xyz'[i]}{'xyz'[j]}{suffix}": float(ratios[i, j]) if has_ratio[i, j] else None
            for i, j in permutations(range(d), 2)
        },
        **{
            f"G_{'xyz'[i]}{'xyz'[j]}": float(modulus)
            for (i, j), modulus in zip(AXES[len(stiffness)][d:], moduli[d:], strict=True)
        },
    }


def moduli_of(stiffness: Floats) -> Floats:
    """Under each component of stress alone. It is zero for one that is not carried."""
    compliance = np.linalg.pinv(stiffness, rcond=1e-14)
    carried = np.array([carries(stiffness, unit) for unit in np.eye(len(stiffness))])
    return np.divide(1, compliance.diagonal(), np.zeros(len(stiffness)), where=carried)


def fractions(cell: Cell) -> Floats:
    """Of the cell's volume, for each phase. The rest is void."""
    definition = definition_of(cell)
    return np.bincount(definition.phase_of, definition.element_fractions)


def bounds(cell: Cell) -> dict[str, Floats]:
    """Voigt's, for a uniform strain, and Reuss's, for a uniform stress, which no void carries."""
    definition = definition_of(cell)
    orientations = orientations_of(list(cell.phases.values()), definition.phase_of)
    phases = orientations.stiffness
    volume_fractions = np.bincount(
        orientations.of_element, definition.element_fractions, len(phases)
    )
    reuss = np.linalg.inv(np.tensordot(volume_fractions, np.linalg.inv(phases), 1))
    has_no_voids = volume_fractions.sum() > 1 - 1e-8
    return {"voigt": np.tensordot(volume_fractions, phases, 1), "reuss": reuss * has_no_voids}


def spread(stiff: Floats, soft: Floats) -> float | None:
    """By how much the first's energy exceeds the second's, for the strain where it does most.

    None if the second does not resist every strain.
    """
    if not all(carries(soft, unit) for unit in np.eye(len(soft))):
        return None
    return float(np.linalg.eigvals(np.linalg.solve(soft, stiff)).real.max() - 1)
