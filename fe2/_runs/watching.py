"""The points of a structure whose strain histories are kept, for zooms and surrogates' checks."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.linalg import inv

from fe2._accuracy.approximation import Approximation, cell_behind
from fe2._accuracy.history import History, candidates
from fe2._accuracy.replays import map_over_ranks, replay_rows
from fe2._drivers.structure import StructureDriver
from fe2._drivers.timeline import Timeline
from fe2._fem.fields import Fields
from fe2._materials.laminate import Laminate
from fe2._materials.orientation import unturned
from fe2._meshing.checks import place
from fe2._meshing.mesh import Mesh, connectivity_of
from fe2._runs.cell_output import CellOutput
from fe2._runs.layout import typical
from fe2._runs.structure_problem import StructureProblem
from fe2._runtime.arrays import Floats, Indices
from fe2._runtime.errors import InputError
from fe2._runtime.mpi import Comm

_RELAXED_ROWS = 20  # of a history, for the self-check; each costs a solve of the structure


class _Audited(NamedTuple):
    """The watched points of a `group` of regions: their regions, columns and volumes."""

    group: Sequence[int]
    regions: Indices
    columns: slice
    weight: Floats


class Watch:
    """The zoomed points are the first watched ones. Histories are in their material's axes."""

    def __init__(self, problem: StructureProblem, driver: StructureDriver) -> None:
        self._materials, turns = zip(*map(unturned, problem.materials), strict=True)
        self._turns = np.array(turns)
        self._driver = driver
        self._problem = problem
        self._positions = problem.basis.positions if len(problem.zoom) else problem.zoom
        self._zoomed = [self._nearest(problem.mesh, spot) for spot in problem.zoom]
        self._audited: list[_Audited] = []
        watched = np.array(self._zoomed, np.int64)
        groups = [
            g for g in problem.groups if g and isinstance(self._materials[g[0]], Approximation)
        ]
        if groups:
            point_map = driver.partition.points
            load = point_map.gathered(np.linalg.norm(driver.elastic_strain, axis=1))
            volume = point_map.gathered(driver.partition.local.weights)
            point_regions = problem.region_of[problem.basis.point_elements]
        for group in groups:
            inside = np.flatnonzero(np.isin(point_regions, group))
            chosen, stands_for = candidates(load[inside])
            points = inside[chosen]
            columns = slice(len(watched), len(watched) + len(points))
            weight = stands_for * volume[points]
            self._audited.append(_Audited(group, point_regions[points], columns, weight))
            watched = np.append(watched, points)
        driver.monitor.watch(watched)

    def _nearest(self, mesh: Mesh, spot: Floats) -> int:
        distance = np.linalg.norm(self._positions - spot, axis=1)
        point = int(distance.argmin())
        element = self._problem.basis.point_elements[point]
        block = np.searchsorted(connectivity_of(mesh).starts, element, side="right") - 1
        nodes = mesh.points[mesh.elements[block][element - connectivity_of(mesh).starts[block]]]
        if distance[point] > np.linalg.norm(np.ptp(nodes, axis=0)):
            raise InputError(f"zoom: {place(spot)} is outside the structure")
        material = self._materials[self._region_at(point)]
        if isinstance(material, Laminate):
            raise InputError(f"zoom: cannot look into the plies of the laminate at {place(spot)}")
        if cell_behind(material) is None:
            raise InputError(f"zoom: the material at {place(spot)} has no cell to look into")
        return point

    def _region_at(self, point: int) -> int:
        return self._problem.region_of[self._problem.basis.point_elements[point]]

    def _from_zero(self, rows: list[Floats]) -> Floats:
        shape = len(self._driver.monitor.watched), self._driver.elastic_strain.shape[1]
        return np.array([np.zeros(shape), *rows])

    def _timeline(self) -> Timeline:
        """With a row for each substep, and only what the run was given."""
        whole = Timeline.through(self._driver.committed.steps).columns
        return Timeline(**{name: whole[name] for name in self._problem.timeline.columns})

    def histories(self) -> list[tuple[Approximation, History]]:
        """Collective. For each group of regions, a typical model and the group's history."""
        last = self._driver.committed
        strain, stress = map(self._from_zero, (last.watched_strain, last.watched_stress))
        histories = []
        for audited in self._audited:
            turns = self._turns[audited.regions]
            turned_strain = np.einsum("pij,rpj->rpi", turns, strain[:, audited.columns])
            turned_stress = np.einsum("rpi,pij->rpj", stress[:, audited.columns], inv(turns))
            peak = np.abs(turned_strain).max(axis=(0, 1), initial=0)
            if (self._turns[audited.group] == np.eye(len(peak))).all():
                inside = np.isin(self._driver.region_of, audited.group)
                here = last.peak_strain[inside].max(axis=0, initial=0)
                peak = self._problem.comm.allreduce(here, op=np.maximum)
            history = History(
                turned_strain,
                turned_stress,
                audited.weight,
                peak,
                partial(self._unrelaxed_fraction, audited),
                self._timeline(),
                models=[self._materials[region] for region in audited.regions],
            )
            histories.append((self._typical(audited), history))
        return histories

    def _typical(self, audited: _Audited) -> Any:
        return self._materials[typical(audited.group)]

    def _unrelaxed_fraction(self, audited: _Audited, replayed: Indices, misfit: Floats) -> float:
        """Each point gets the misfit of the replayed point with the nearest elastic strain."""
        strain = self._driver.elastic_strain
        inside = np.isin(self._driver.region_of, audited.group)
        known = self._driver.monitor.at_watched(strain)[audited.columns][replayed]
        overlap = strain[inside] @ known.T
        square = (known**2).sum(axis=1)
        # To an odd material, the opposite strain is as good a match.
        likeness = np.abs(overlap) if self._typical(audited).reference.traits.odd else overlap
        nearest = (square - 2 * likeness).argmin(axis=1)
        scale = (overlap / np.where(square > 0, square, np.inf))[np.arange(len(nearest)), nearest]
        misfit = np.einsum("rpi,pij->rpj", misfit, self._turns[audited.regions[replayed]])

        def spread(row: Floats) -> Floats:
            field = np.zeros_like(strain)
            field[inside] = scale[:, None] * row[nearest]
            return field

        return self._driver.balanced_share(
            map(spread, misfit[:: -max(1, len(misfit) // _RELAXED_ROWS)])
        )

    def zooms(
        self, step_rows: Sequence[int], tolerance: float, folder: Path | None, comm: Comm
    ) -> list[Fields]:
        """Replay each zoomed point through its cell. `step_rows` are the rows that end a step."""
        strain = self._from_zero(self._driver.committed.watched_strain)[: step_rows[-1] + 1]
        step_of = {row: step for step, row in enumerate(step_rows)}
        timeline = self._timeline()
        last_step = len(step_rows) - 1

        def zoom(index: int) -> Fields:
            point = self._zoomed[index]
            region = self._region_at(point)
            cell: Any = cell_behind(self._materials[region])
            output = folder and CellOutput(folder / f"zoom-{index + 1}", cell, max(1, last_step))
            for row, driver in replay_rows(
                cell, strain[:, index] @ self._turns[region].T, timeline, tolerance
            ):
                if output and row in step_of and output.series.wants(step_of[row]):
                    output.series.write(step_of[row], output.fields(driver.points.state))
            if output:
                title = f"the cell at {place(self._positions[point])}, step {last_step}"
                output.save_picture(output.fields(driver.points.state), title)
            return cell.fields(driver.points.state)

        return map_over_ranks(comm, zoom, range(len(self._zoomed)))

    def zoomed_positions(self) -> list[list[float]]:
        """Of the integration points nearest to the places that were asked for."""
        return self._positions[self._zoomed].tolist()
