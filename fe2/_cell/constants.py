"""Engineering constants, and bounds on a cell's stiffness."""

from itertools import permutations

import numpy as np

from fe2._cell.cell import Cell
from fe2._materials.voigt import AXES, DIMENSION
from fe2._runtime.arrays import Floats


def engineering_constants(stiffness: Floats, hypothesis: str) -> dict[str, float]:
    """`nu_xy` is the contraction along y under a pull along x.

    A plane-strain test holds the length along z, so its ratios are not Young's and Poisson's, and
    their names say so.
    """
    compliance, d = np.linalg.pinv(stiffness, rcond=1e-14), DIMENSION[len(stiffness)]
    # A bound that has no stiffness has no constants but zeros.
    moduli = np.divide(1, compliance.diagonal(), np.zeros(len(stiffness)), where=compliance.any())
    suffix = "_plane_strain" * (hypothesis == "plane_strain")
    found = {f"E_{'xyz'[i]}{suffix}": moduli[i] for i in range(d)}
    for i, j in permutations(range(d), 2):
        found[f"nu_{'xyz'[i]}{'xyz'[j]}{suffix}"] = 0.0 - compliance[j, i] * moduli[i]
    for (i, j), modulus in zip(AXES[len(stiffness)][d:], moduli[d:], strict=True):
        found[f"G_{'xyz'[i]}{'xyz'[j]}"] = modulus
    return {name: float(value) for name, value in found.items()}


def fractions(cell: Cell) -> Floats:
    """Of the cell's volume, for each phase. The rest is void."""
    volumes = np.bincount(cell._phase_of[cell.mesh._point_elements], cell.mesh._weights)
    return volumes / cell._frame.extent.prod()


def bounds(cell: Cell) -> dict[str, Floats]:
    """The stiffness under a uniform strain, and under a uniform stress, which no void carries."""
    shares = fractions(cell)
    phases = np.array([phase.elastic_stiffness for phase in cell.phases.values()])
    reuss = np.linalg.inv(np.tensordot(shares, np.linalg.inv(phases), 1))
    return {"voigt": np.tensordot(shares, phases, 1), "reuss": reuss * (shares.sum() > 1 - 1e-8)}


def spread(stiff: Floats, soft: Floats) -> float:
    """By how much the first's energy exceeds the second's, for the strain where it does most."""
    return float(np.linalg.eigvals(np.linalg.solve(soft, stiff)).real.max() - 1)
