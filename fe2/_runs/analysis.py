"""One analysis of a structure through its load history. A run to an accuracy makes several."""

from typing import TYPE_CHECKING, Any, Self

import numpy as np

from fe2._accuracy.estimate import Curve
from fe2._accuracy.inner_cells import cells_in
from fe2._drivers.finite_structure import FiniteStructureDriver
from fe2._drivers.probes import probe_matrix
from fe2._drivers.structure import StructureDriver
from fe2._fem.operators import point_gradients
from fe2._files.checkpoint import Checkpoint
from fe2._runs.recording import Recorder, StepLog
from fe2._runs.structure_problem import StructureProblem
from fe2._runs.watching import Watch
from fe2._runtime.arrays import Arrays
from fe2._runtime.compiling import solve_clock
from fe2._runtime.errors import ConvergenceError
from fe2._runtime.lazy import defer_imports
from fe2._runtime.mpi import summed

if TYPE_CHECKING:
    from fe2._runs.hot_spots import HotSpots
defer_imports(globals())


class Analysis:
    """Solves the steps and logs them. `failure` says why a step failed, if one has."""

    def __init__(self, problem: StructureProblem) -> None:
        start = solve_clock()
        self.problem = problem
        probes = probe_matrix(problem.mesh, problem.probes)
        is_finite = problem.kinematics == "finite"
        self.driver = (FiniteStructureDriver if is_finite else StructureDriver)(problem)
        self._collapse = "a limit point or a buckling load" if is_finite else "collapse"
        self._farthest = np.zeros(self.driver.partition.local.mesh.points.shape)
        self._reach = 0.0  # the square of that displacement
        self._probes = probes[:, self.driver.partition.nodes.owned]
        self.watch = Watch(problem, self.driver)
        self.log = StepLog()
        self._log_step()
        self.log.counts["solve_seconds"] = solve_clock() - start
        self.recorder: Recorder | None = None
        self.hot_spots: HotSpots | None = None
        self.failure: str | None = None

    def record(
        self,
        checkpoint: Checkpoint | None,
        resume: bool,
        extras: tuple[Arrays, dict[str, Any]] = ({}, {}),
    ) -> Self:
        """Write the checkpoint's folder as steps finish. `extras` go into each checkpoint."""
        problem = self.problem
        has_cells = any(any(cells_in(each)) for each in problem.typical_materials().values())
        if has_cells and (checkpoint or problem.zooms_worst):
            self.hot_spots = HotSpots(problem, self.driver)
        if checkpoint:
            self.recorder = Recorder(
                checkpoint, problem, self.driver, self.log, self.hot_spots, extras
            )
            self.recorder.start(resume)
        return self

    def run(self) -> Self:
        """Solve the remaining steps."""
        driver = self.driver
        steps = len(self.problem.factors) - 1
        for step in range(self.log.step + 1, steps + 1):
            factors = self.problem.factors[step]
            before = self._counts()
            try:
                driver.advance(factors, self.problem.timeline.step(step))
            except ConvergenceError as error:
                self.failure = (
                    f"step {step} of {steps}, to load factor {factors[0]:g}"
                    f"{self.problem.timeline.caption(step)}: {error}. The load may "
                    f"be past {self._collapse}; it carried a factor of "
                    f"{driver.committed.factor[0]:g}."
                )
                break
            finally:
                spent = {key: count - before[key] for key, count in self._counts().items()}
                self.log.counts = {key: self.log.counts[key] + spent[key] for key in spent}
            self._log_step()
            if self.hot_spots:
                self.hot_spots.advance(self.problem.timeline.step(step))
            if self.recorder:
                self.recorder.record()
            self.problem.say(
                f"step {step:>4}/{steps}  factor {factors[0]:<9.4g} "
                f"{spent['newton_iterations']:>2} iterations  residual {driver.residuals[-1]:.0e}  "
                f"{spent['step_cuts']} cuts  {spent['solve_seconds']:.2f} s"
            )
        return self

    def _log_step(self) -> None:
        loads, last = self.driver.loads, self.driver.committed
        local = self.driver.displacement()
        displacement = local[self.driver.partition.owned_nodes]
        if (square := self.driver.dot(displacement.ravel(), displacement.ravel())) > self._reach:
            self._farthest, self._reach = local, square
        probed = summed(self.problem.comm, self._probes @ displacement)
        self.log.rows.append(np.append(last.factor[0], self.driver.reactions()))
        self.log.displacements.append(np.vstack([loads.mean_displacements(displacement), probed]))
        self.log.substeps.append(len(last.watched_strain))

    def _counts(self) -> dict[str, float]:
        return {
            "solve_seconds": solve_clock(),
            "newton_iterations": self.driver.iterations,
            "step_cuts": self.driver.cuts,
            "cell_factorizations": self.driver.cell_factorizations(),
        }

    def largest_rotation(self) -> float:
        """Collective. In radians as small strain has them, when the structure had moved most."""
        basis = self.driver.partition.local
        gradient = point_gradients(basis, self._farthest).reshape(-1, *[basis.mesh.dimension] * 2)
        return self.problem.comm.allreduce(
            np.abs(gradient - gradient.mT).max(initial=0) / 2, op=max
        )

    def curve(self) -> Curve:
        return Curve(*np.reshape(self.driver.committed.answers, (-1, 3)).T)
