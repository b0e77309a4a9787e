"""Materials that stand in for others, and so are audited after a run."""

from abc import abstractmethod
from collections.abc import Callable
from typing import NamedTuple

from fe2._materials.material import Material
from fe2._runtime.arrays import Floats, Indices
from fe2._runtime.mpi import Comm


class History(NamedTuple):
    """The strain [rows, points, 3] of some points from step 0, the area that each stands for,
    and the largest size of each strain component at any point.

    `surviving(points, misfit [rows, points, 3])` is the share of such a misfit in the material
    that is left in the stress field once the structure has found its balance. It is collective.
    """

    strain: Floats
    weight: Floats
    peak_strain: Floats
    surviving: Callable[[Indices, Floats], float] | None = None


class Audit(NamedTuple):
    """The relative error of the stress field and of the material at the run's strains (None if
    unchecked), a line on them, and any warnings."""

    error: float | None
    material_error: float | None
    verdict: str
    warnings: list[str]


class Approximation(Material):
    @abstractmethod
    def _audit(self, history: History, replay: bool, comm: Comm) -> Audit:
        """Collective. Without `replay`, only the training range is checked."""
