"""The mean sig_zz of a reduced cell in plane strain."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from fe2._cell.cell import Cell, problem_of
from fe2._cell.local_fields import mean_stresses
from fe2._materials.calling import respond
from fe2._materials.local_axes import LocallyTurned
from fe2._materials.material import Material, State
from fe2._materials.step import INSTANT
from fe2._runtime.arrays import Floats
from fe2._runtime.errors import warn
from fe2._runtime.lazy import defer_imports

if TYPE_CHECKING:
    from fe2._cell.voxels.fields import voxel_mean_stresses
    from fe2._cell.voxels.problem import VoxelProblem
defer_imports(globals())

_ELASTIC_STRAIN = 1e-8  # far below any yield strain
_ALIKE = 0.01  # Poisson's ratios this close share one `ratio` with no error to speak of


class MeanSigZz:
    """The elastic phases have no points. They carry the part of the macro stress that the points
    do not, and their sig_zz is linear in that:

        mean sig_zz = points' sig_zz + ratio . (macro stress - points' stress)

    With several elastic phases, `ratio` shares the load among them as in the elastic range. A last
    term, linear in the macro stress, removes the cubature's error in that range.

    `point_sums` gives the weighted sig_xx, sig_yy, sig_xy and sig_zz of each reduced cell's points.
    The mean is those times `point_factors`, plus the macro stress times `stress_factors`.
    """

    def __init__(
        self, reduced: Material, cell: Cell, point_sums: Callable[[State], Floats]
    ) -> None:
        self._point_sums = point_sums
        strain = _ELASTIC_STRAIN * np.eye(3)
        cell_state = respond(cell, strain, cell.initial_state(3), INSTANT)[2]
        problem = problem_of(cell)
        if isinstance(problem, VoxelProblem):
            elastic, inelastic = voxel_mean_stresses(problem, cell_state, slice(None))
        else:
            elastic, inelastic = mean_stresses(problem, cell_state, slice(None))
        exact = elastic + inelastic
        # Without elastic phases any ratio is right, and the cell's leaves least to the cubature.
        carried = elastic if elastic.any() else exact
        ratio = np.linalg.lstsq(carried[:, :3], carried[:, 3])[0]
        turning = [law.law for law in cell.phases.values() if isinstance(law, LocallyTurned)]
        if not all(law.traits.linear for law in turning):
            ratio[:] = 0  # the points' stresses are in their own axes, so they cannot be summed
        self.point_factors = np.append(-ratio, 1)
        stress, _, state = respond(reduced, strain, reduced.initial_state(3), INSTANT)
        remainder = exact[:, 3] - point_sums(state) @ self.point_factors
        self.stress_factors = np.linalg.lstsq(stress, remainder)[0]
        laws = [law for law in cell.phases.values() if law.traits.linear]
        ratios = [law.output_fields(np.eye(3), {})["sig_zz"] for law in laws]
        differ = bool(laws) and np.ptp(ratios, axis=0).max() > _ALIKE
        if elastic.any() and inelastic.any() and (differ or turning):
            cause = "axes that vary" if turning else "elastic phases of different Poisson's ratios"
            warn(
                f"the reduced cell has {cause}, so after yield the fields' sig_zz and von_mises "
                "may be several percent off"
            )

    def __call__(self, stress: Floats, state: State) -> Floats:
        return self._point_sums(state) @ self.point_factors + stress @ self.stress_factors
