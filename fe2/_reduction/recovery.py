"""A reduced cell's hot spots, which seldom lie at its own integration points.

The elements that were hottest in training are kept. Their strain is the elastic one, plus a
regression on the reduced cell's state that is fitted to the true cell's snapshots. The real laws
then follow that strain step by step, without acting back on the cell.
"""

from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, groupby
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from fe2._cell.cell import definition_of
from fe2._cell.hot_spots import QUANTITIES, averaging, element_values, field_names
from fe2._cell.local_fields import BATCH_POINTS, by_point
from fe2._fem.newton import cut_steps
from fe2._materials.calling import respond, virgin_state
from fe2._materials.committed import committed_stress
from fe2._materials.material import Material, State, constituents_of
from fe2._materials.points import create_points
from fe2._materials.step import INSTANT, Step, part_of
from fe2._reduction.cell import Recovery, ReducedCell
from fe2._reduction.snapshots import SnapshotCollector, Snapshots
from fe2._runtime.archive import Format
from fe2._runtime.arrays import Floats, Indices
from fe2._runtime.errors import ConvergenceError

# An element is kept if it comes this close to its phase's peak, in any state of training.
_COVERED = 0.97
# Of elastic strain, so that a load unlike those of training still finds its first yield.
_DIRECTIONS = 60
# Of the largest singular value. Less follows the training histories, and others less well.
_RIDGE = 5e-3
_REPLAY_TOLERANCE = 1e-6
_MOST_EQUALS = 100  # elements that one history adds to a phase; without hardening, many are as hot


def features(model: ReducedCell, state: State) -> Floats:
    """[cells, features]: the macro strain, and what is zero as long as the cell is elastic.

    That is the modes' amplitudes, and the inelastic strains at its points. All are strains, so
    that they do not depend on the unit of stress.
    """
    root, _, weights, phase, *_ = model.reduction
    y, size = state["unknowns"], len(root)
    columns = [y[:, :size] @ np.linalg.inv(root).T, y[:, size:] / np.linalg.norm(root, 2)]
    for index, by_cell in zip(np.unique(phase).tolist(), model.local_strains(y), strict=True):
        law, strain = constituents_of(model)[index], by_cell.reshape(-1, size)
        stress = committed_stress(law, strain, by_point(Format.part(f"{index}/", state)))
        inelastic = strain - stress @ np.linalg.inv(law.elastic_stiffness).T
        scale = np.sqrt(weights[phase == index]).repeat(size)
        columns.append(inelastic.reshape(len(y), len(scale)) * scale)
    return np.hstack(columns)


def follow(
    law: Material, start: Floats, end: Floats, state: State, step: Step
) -> tuple[Floats, State]:
    """The stress and the state after a step between two strains, which is cut if need be."""
    stress = np.zeros_like(end)

    def attempt(first: float, last: float, on_plateau: bool) -> None:
        nonlocal stress, state
        strain = end if last == 1 else start + last * (end - start)
        stress, _, state = respond(law, strain, state, part_of(step, first, last))

    cut_steps(attempt, lambda: None)
    return stress, state


class _Phase(NamedTuple):
    number: int
    law: Material
    maps: Floats
    mean: csr_array


class RecoveredCells:
    """The kept elements of `count` reduced cells.

    `state` has a row for each cell. Its `peaks` are the hot spots, as [cells, quantities, phases].
    """

    def __init__(self, model: ReducedCell, count: int) -> None:
        recovery = model.recovery
        assert recovery
        self._laws = constituents_of(model)
        self._size = recovery.maps.shape[1]
        self._phases = []
        self.state = {
            "amplitudes": np.zeros((count, recovery.maps.shape[2])),
            "peaks": np.zeros((count, len(QUANTITIES), len(self._laws))),
        }
        for number in np.unique(recovery.phase).tolist():
            inside = recovery.phase == number
            law = self._laws[number]
            maps = recovery.maps[inside].reshape(-1, recovery.maps.shape[2]).T.copy()
            mean = averaging(recovery.weights[inside], recovery.element[inside])
            self._phases.append(_Phase(number, law, maps, mean))
            for key, values in virgin_state(law, inside.sum()).items():
                self.state[f"{number}/{key}"] = np.repeat(values[None], count, axis=0)

    def advance(self, amplitudes: Floats, step: Step) -> None:
        """Follow a load step."""
        peaks = self.state["peaks"]
        for number, law, maps, mean in self._phases:
            state = Format.part(f"{number}/", self.state)
            batch = max(1, BATCH_POINTS // mean.shape[1])
            for first in range(0, len(amplitudes), batch):
                cells = slice(first, first + batch)
                start, end = (
                    (each[cells] @ maps).reshape(-1, self._size)
                    for each in (self.state["amplitudes"], amplitudes)
                )
                before = by_point({key: values[cells] for key, values in state.items()})
                stress, after = follow(law, start, end, before, step)
                for key, values in state.items():
                    values[cells] = after[key].reshape(values[cells].shape)
                peaks[cells, :, number] = element_values(law, stress, after, mean).max(axis=2).T
        self.state["amplitudes"] = amplitudes


def fit_recovery(
    model: ReducedCell, collector: SnapshotCollector, snapshots: Sequence[Snapshots]
) -> Recovery:
    """From the histories that the model was trained on. No true cell is solved for it."""
    basis, size = definition_of(collector.cell).basis, collector.size
    points = np.flatnonzero(np.isin(basis.point_elements, _hot_elements(collector, snapshots)))
    known = [np.zeros((0, features(model, model.initial_state(1)).shape[1]))]
    wanted = [np.zeros((0, len(points) * size))]
    for each, rows in _replayed(model, snapshots):
        known.append(rows[each.rows])
        elastic = collector.localization[points] @ known[-1][:, :size].T
        beyond = collector.local_strains(each)[points] - elastic
        wanted.append(beyond.reshape(-1, len(each.rows)).T)
    inputs, outputs = np.vstack(known), np.vstack(wanted)
    # Early rows count for more than their size, but for less than the late ones.
    sizes = np.linalg.norm(inputs, axis=1, keepdims=True)
    weight = (sizes + 0.01 * sizes.max(initial=0) + 1e-300) ** -0.5
    left, singular, right = np.linalg.svd(weight * inputs[:, size:], full_matrices=False)
    ridge = _RIDGE * singular.max(initial=0)
    kept = singular > ridge / 3
    gain = singular[kept] / (singular[kept] ** 2 + ridge**2)
    inelastic = ((weight * outputs).T @ left[:, kept] * gain).reshape(len(points), size, kept.sum())
    return Recovery(
        directions=right[kept],
        maps=np.concatenate([collector.localization[points], inelastic], axis=2),
        weights=basis.weights[points],
        element=basis.point_elements[points],
        phase=collector.phase_of[points],
    )


def amplitudes_of(model: ReducedCell, state: State) -> Floats:
    """[cells, amplitudes], which the recovery's maps take to strains."""
    recovery = model.recovery
    assert recovery
    if not len(state["unknowns"]):
        return np.zeros((0, recovery.maps.shape[2]))
    return _amplitudes(recovery, features(model, state))


def _amplitudes(recovery: Recovery, rows: Floats) -> Floats:
    macro_strain, inelastic = np.hsplit(rows, [recovery.maps.shape[1]])
    return np.hstack([macro_strain, inelastic @ recovery.directions.T])


def _replayed(
    model: ReducedCell, snapshots: Sequence[Snapshots]
) -> Iterator[tuple[Snapshots, Floats]]:
    """Each history that the model can follow, with its `features` in every row."""

    def steps_of(each: Snapshots) -> list[Step]:
        return [each.timeline.step(row) for row in range(1, len(each.strain))]

    for steps, group in groupby(snapshots, steps_of):
        batch = list(group)
        cells = create_points(model, len(batch), _REPLAY_TOLERANCE, "nested")
        rows = [features(model, cells.state)]
        try:
            for row, step in enumerate(steps, 1):
                cells.evaluate(np.array([each.strain[row] for each in batch]), step)
                cells.commit()
                rows.append(features(model, cells.state))
        except ConvergenceError:
            continue  # the others must do
        yield from zip(batch, np.stack(rows, axis=1), strict=True)


def _whole_cell(
    collector: SnapshotCollector, strains: Iterable[Floats], steps: Iterable[Step]
) -> dict[int, Floats]:
    """Each phase's [rows, quantities, elements], along rows of the strain at all points."""
    basis = definition_of(collector.cell).basis
    inside = {k: np.flatnonzero(collector.phase_of == k) for k in np.unique(collector.phase_of)}
    means = {k: averaging(basis.weights[v], basis.point_elements[v]) for k, v in inside.items()}
    states = {k: virgin_state(collector.laws[k], len(points)) for k, points in inside.items()}
    values: dict[int, list[Floats]] = {phase: [] for phase in inside}
    start = np.zeros((len(basis.weights), collector.size))
    for end, step in zip(strains, steps, strict=True):
        for phase, points in inside.items():
            law = collector.laws[phase]
            stress, states[phase] = follow(law, start[points], end[points], states[phase], step)
            values[phase].append(element_values(law, stress, states[phase], means[phase])[:, 0])
        start = end
    return {phase: np.array(rows) for phase, rows in values.items()}


def _steps_to_rows(snapshots: Snapshots) -> list[Step]:
    timeline = snapshots.timeline[np.append(0, snapshots.rows)]
    return [timeline.step(row + 1) for row in range(len(snapshots.rows))]


def _along(collector: SnapshotCollector, snapshots: Snapshots) -> dict[int, Floats]:
    strains = np.moveaxis(collector.local_strains(snapshots), 2, 0)
    return _whole_cell(collector, strains, _steps_to_rows(snapshots))


def _hot_elements(collector: SnapshotCollector, snapshots: Sequence[Snapshots]) -> Indices:
    """Those that come close to their phase's peak, in training or under any elastic load."""
    root = np.linalg.cholesky(np.linalg.inv(collector.cell.elastic_stiffness))
    directions = np.random.default_rng(0).normal(size=(_DIRECTIONS, collector.size)) @ root.T
    directions *= 1e-7 / np.abs(directions).max()  # far below any yield
    strains = (collector.localization @ each for each in directions)
    elastic = _whole_cell(collector, strains, [INSTANT] * _DIRECTIONS)
    elements = definition_of(collector.cell).basis.point_elements
    hot = []
    for history in chain([elastic], (_along(collector, each) for each in snapshots)):
        for phase, values in history.items():
            peak = values.max(axis=2, keepdims=True)
            is_hot = ((values >= _COVERED * peak) & (peak > 0)).any(axis=(0, 1))
            kept = np.unique(elements[collector.phase_of == phase])[is_hot]
            hot.append(kept[:: 1 + len(kept) // _MOST_EQUALS])
    return np.unique(np.concatenate(hot))


def recovery_misfits(
    model: ReducedCell, collector: SnapshotCollector, snapshots: Sequence[Snapshots]
) -> dict[str, tuple[float, float]]:
    """For each hot-spot field, its largest error along these histories, and its true peak."""
    assert model.recovery
    misfit, peak = np.zeros((2, len(QUANTITIES), len(collector.laws)))
    for each, rows in _replayed(model, snapshots):
        cell, true = RecoveredCells(model, 1), _along(collector, each)
        amplitudes = _amplitudes(model.recovery, rows[each.rows])
        for row, step in enumerate(_steps_to_rows(each)):
            cell.advance(amplitudes[row, None], step)
            for phase, values in true.items():
                peaks = values[row].max(axis=1)
                error = np.abs(cell.state["peaks"][0, :, phase] - peaks)
                misfit[:, phase] = np.fmax(misfit[:, phase], error)
                peak[:, phase] = np.fmax(peak[:, phase], peaks)
    pairs = zip(misfit.ravel().tolist(), peak.ravel().tolist(), strict=True)
    return dict(zip(field_names(collector.cell.phases), pairs, strict=True))
