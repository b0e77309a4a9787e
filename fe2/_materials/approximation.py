"""Materials that stand in for others, and so are audited after a run."""

from abc import abstractmethod
from typing import NamedTuple

from fe2._materials.material import Material
from fe2._runtime.arrays import Floats
from fe2._runtime.mpi import Comm


class History(NamedTuple):
    """The strain [rows, points, 3] of some points from step 0, the area that each stands for,
    and the largest size of each strain component at any point."""

    strain: Floats
    weight: Floats
    peak_strain: Floats


class Audit(NamedTuple):
    """The relative error of the stress (None if unchecked), a line on it, and any warnings."""

    error: float | None
    verdict: str
    warnings: list[str]


class Approximation(Material):
    @abstractmethod
    def _audit(self, history: History, replay: bool, comm: Comm) -> Audit:
        """Collective. Without `replay`, only the training range is checked."""
