"""A reduced cell as a material: a few modes, with the real laws at a few points."""

import zlib
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from fe2._accuracy.approximation import Approximation, Routine, Trial, cell_behind
from fe2._cell.local_fields import plastic_strain_sum, stress_sum
from fe2._materials.calling import respond, virgin_state
from fe2._materials.committed import keeping_stress
from fe2._materials.material import Material, Response, State, given_step, strain_batch, strain_size
from fe2._materials.points import MaterialPoints, require_finite
from fe2._materials.step import INSTANT, Step
from fe2._materials.traits import common_traits
from fe2._reduction.basis import Reduction
from fe2._reduction.kernels import BALANCED, BUSY, iterate, pack_softening
from fe2._reduction.out_of_plane import MeanSigZz
from fe2._reduction.routine import reduced_routine
from fe2._runtime.archive import Format
from fe2._runtime.arrays import Arrays, Floats, Indices, Mask
from fe2._runtime.errors import ConvergenceError

_UPDATE_TOLERANCE = 1e-11  # of `update`, whose caller names none
_SINGLE_PRECISION_FROM = 1e-8  # from this tolerance on, single precision will do for the stiffness
_MOST_ITERATIONS = 60
_BATCH_POINTS = 6_000  # of all cells in a batch, so that its arrays stay in the cache
# While the structure iterates, a cell stops at this relative residual, which each trial lowers.
# Lower values cost iterations of the cells, and higher ones iterations of the structure.
_LOOSE_TOLERANCE = 0.03
_TIGHTENING = 0.3
# A cell that expands freely has no stress to measure its residual by, so this share of the elastic
# stress of its strain stands in. A larger one loosens the tolerance of a cell that has flowed far.
FREE_EXPANSION_FORCE = 0.03


class _Phase(NamedTuple):
    """`maps` is [points * components, unknowns], and `weighted` the same times the weights."""

    prefix: str
    law: Material
    weights: Floats
    maps: Floats
    weighted: Floats


class Recovery(NamedTuple):
    """What gives the strain in a cell's hottest elements; see `recovery`.

    `directions` take a state's inelastic features to amplitudes. With the macro strain in front of
    those, `maps` [points, components, amplitudes] give the strains. The rest is of each point.
    """

    directions: Floats
    maps: Floats
    weights: Floats
    element: Indices
    phase: Indices

    @classmethod
    def stored(cls, prefix: str, arrays: Arrays) -> "Recovery | None":
        """The files of earlier releases have none."""
        return cls(**part) if (part := Format.part(prefix, arrays)) else None


class ReducedCell(Approximation):
    """A cell whose strain is the elastic one plus a few modes, integrated at a few points.

    Parameters
    ----------
    reduction
        The modes and the points.
    laws
        Those of all the cell's phases.
    reference
        The true cell.
    notes
        Warnings that every run with it gives.
    reach
        The largest strains of the run that it was made in.
    """

    def __init__(
        self,
        reduction: Reduction,
        laws: Sequence[Material],
        reference: Material | None,
        notes: Sequence[str] = (),
        reach: Floats | None = None,
    ) -> None:
        super().__init__(reference, laws[0].hypothesis)
        self.reduction = reduction
        self._laws = laws
        self.notes = list(notes)
        self.reach = reach
        # Only a run that shows hot spots pays for fitting it.
        self.recovery: Recovery | None = None
        self.traits = common_traits(law.traits for law in laws)
        self.elastic_stiffness = reduction.root.T @ reduction.root
        self.points, _, self.width = reduction.maps.shape
        self.modes = self.width - len(reduction.root)
        self._phases = []
        for index in np.unique(reduction.phase).tolist():
            maps, weights = (values[reduction.phase == index] for values in reduction[1:3])
            flat = (each.reshape(-1, self.width) for each in (maps, weights[:, None, None] * maps))
            self._phases.append(_Phase(f"{index}/", keeping_stress(laws[index]), weights, *flat))
        self._prepare_assembly()

    def _prepare_assembly(self) -> None:
        size = strain_size(self)
        self._entries = np.unique(self._numbering(size), return_index=True)[1]
        self.places = self._numbering(self.width)
        products = [np.zeros((0, self.places.max() + 1))]
        for phase in self._phases:
            by_point = (each.reshape(-1, size, self.width) for each in (phase.maps, phase.weighted))
            products.append(self._products_of(*by_point))
        self._products = np.vstack(products)
        self._single_products = self._products.astype(np.float32)

    def _numbering(self, size: int) -> Indices:
        """Of a matrix's distinct entries."""
        number = np.arange(size * size).reshape(size, size)
        number = np.minimum(number, number.T) if self.traits.symmetric else number
        return np.unique(number, return_inverse=True)[1].reshape(size, size)

    def _products_of(self, maps: Floats, weighted: Floats) -> Floats:
        """What each entry of each point's tangent adds to each entry of the stiffness."""
        i, j = np.divmod(np.unique(self.places, return_index=True)[1], self.width)
        test, trial = weighted[..., i], maps[..., j]
        products = np.empty((len(maps), len(self._entries), len(i)))
        for at, (a, b) in enumerate(zip(*np.divmod(self._entries, maps.shape[1]), strict=True)):
            np.multiply(test[:, a], trial[:, b], out=products[:, at])
            if self.traits.symmetric and a != b:
                products[:, at] += test[:, b] * trial[:, a]
        return products.reshape(-1, len(i))

    def initial_state(self, count: int) -> State:
        state = {key: np.zeros((count, self.width)) for key in ("unknowns", "last_step")}
        for phase in self._phases:
            for key, values in virgin_state(phase.law, len(phase.weights)).items():
                state[phase.prefix + key] = np.repeat(values[None], count, axis=0)
        return state | {"peak_force": np.zeros(count)}

    def update(self, strain: Floats, state: State, step: Step | None = None) -> Response:
        stress, tangent, new_state = self.trial(
            strain_batch(strain, state, strain_size(self)), state, given_step(self, step)
        )
        return Response(stress, tangent(), new_state)

    def trial(self, strain: Floats, state: State, step: Step = INSTANT) -> Trial:
        cells = self._create_points(0, _UPDATE_TOLERANCE, "nested")
        cells.restore(state, len(strain))
        stress = cells.evaluate(strain, step)
        cells.commit()
        return Trial(stress, cells.tangent, cells.state)

    def cautions(self, strain: Floats) -> list[str]:
        return self.notes

    def routine(self) -> Routine:
        sig_zz = self._mean_sig_zz if self.hypothesis == "plane_strain" else None
        return reduced_routine(self.reduction, self._laws, sig_zz)._replace(strain_range=self.reach)

    def describe(self) -> dict[str, Any]:
        return {
            "type": "reduced cell",
            "hypothesis": self.hypothesis,
            "maps": zlib.crc32(self.reduction.maps.tobytes()),
            "laws": [law.describe() for law in self._laws],
        }

    def output_fields(self, stress: Floats, state: State) -> State:
        """Means over the cell."""
        by_phase = (
            plastic_strain_sum(law, Format.part(prefix, state), weights, len(stress))
            for prefix, law, weights, *_ in self._phases
        )
        fields = {"equivalent_plastic_strain": sum(by_phase, np.zeros(len(stress)))}
        if self.hypothesis == "plane_strain":
            sig_zz = self._mean_of_sig_zz(stress, state)
            fields |= {} if sig_zz is None else {"sig_zz": sig_zz}
        return fields

    def _mean_of_sig_zz(self, stress: Floats, state: State) -> Floats | None:
        return self._mean_sig_zz(stress, state) if self._mean_sig_zz else None

    def local_strains(self, y: Floats) -> list[Floats]:
        """[cells, points, components] of each phase that has points."""
        size = strain_size(self)
        return [(y @ phase.maps.T).reshape(len(y), -1, size) for phase in self._phases]

    @staticmethod
    def extrapolated(state: State, macro: Floats) -> Floats:
        """The unknowns, with as much of the last step repeated as one to `macro` shares."""
        start, last, size = state["unknowns"], state["last_step"], macro.shape[1]
        overlap = ((macro - start[:, :size]) * last[:, :size]).sum(axis=1)
        fraction = overlap / ((last[:, :size] ** 2).sum(axis=1) + 1e-300)
        return start + fraction.clip(0, 4)[:, None] * last

    @cached_property
    def _mean_sig_zz(self) -> MeanSigZz | None:
        cell = cell_behind(self)
        if (
            cell is None
            or np.isnan(cell.output_fields(np.zeros((1, 3)), cell.initial_state(1))["sig_zz"]).any()
        ):
            return None
        return MeanSigZz(self, cell, self._point_sums)

    def _point_sums(self, state: State) -> Floats:
        y = state["unknowns"]
        by_phase = (
            stress_sum(phase.law, Format.part(phase.prefix, state), phase.weights, strain)
            for phase, strain in zip(self._phases, self.local_strains(y), strict=True)
        )
        return sum(by_phase, np.zeros((len(y), 4)))

    def _constituents(self) -> list[Material]:
        return list(self._laws)

    def _create_points(self, count: int, tolerance: float, scheme: str) -> MaterialPoints:
        return _ReducedPoints(self, count, tolerance, scheme != "monolithic")

    def forces(
        self, y: Floats, old: State, new: State, cells: Indices | slice, single: bool, step: Step
    ) -> tuple[Floats, Floats, Mask]:
        """The forces, the softening of the stiffness of the cells that yield, and which do."""
        count, size = len(y), strain_size(self)
        start = 0
        force = y @ self.reduction.constant.T
        products: Any = self._single_products if single else self._products
        packed = np.empty((count, len(products)), products.dtype)
        yielding = np.zeros(count, bool)
        for prefix, law, weights, maps, weighted in self._phases:
            before = {k: v[cells] for k, v in Format.part(prefix, old).items()}
            flat = {k: v.reshape(-1, *v.shape[2:]) for k, v in before.items()}
            stress, tangent, after = respond(law, (y @ maps.T).reshape(-1, size), flat, step)
            for key, values in before.items():
                new[prefix + key][cells] = after[key].reshape(values.shape)
            force += stress.reshape(count, -1) @ weighted
            tangent = tangent.reshape(count, -1, size**2)
            pack_softening(
                tangent, law.elastic_stiffness.ravel(), self._entries, packed, start, yielding
            )
            start += len(weights) * len(self._entries)
        return (
            require_finite(force),
            (packed if yielding.all() else packed[yielding]) @ products,
            yielding,
        )


class _ReducedPoints(MaterialPoints):
    """Unless they are `nested`, the cells iterate together with their structure."""

    material: ReducedCell

    def __init__(self, cell: ReducedCell, count: int, tolerance: float, nested: bool) -> None:
        self._tolerance = tolerance
        self._loose_tolerance = 0.0 if nested else _LOOSE_TOLERANCE
        super().__init__(cell, count)

    def restore(self, state: State, count: int) -> None:
        for key, values in self.material.initial_state(1).items():
            if key not in state:  # an earlier release did not store the stresses
                state = state | {key: np.full((count, *values.shape[1:]), np.nan)}
        self.state = state
        self.cost = np.ones(count)
        self._trials = 0
        self._trial_state = {key: np.empty_like(values) for key, values in state.items()}
        self._condensed = np.empty((count, self.material.width, strain_size(self.material) + 1))

    def evaluate(self, strain: Floats, step: Step) -> Floats:
        cell = self.material
        count, size = strain.shape
        y = self._predict(strain @ cell.reduction.root.T)
        self._peak_force = self.state["peak_force"]
        if step.temperature != step.initial_temperature:
            least_force = FREE_EXPANSION_FORCE * np.linalg.norm(y, axis=1)
            self._peak_force = np.maximum(self._peak_force, least_force)
        work = y, np.zeros_like(y), np.zeros((count, 2)), self._peak_force, self._condensed
        limits = self._tolerance, self._loose_tolerance * _TIGHTENING**self._trials
        batch = max(100, _BATCH_POINTS // max(1, cell.points))
        single = self._tolerance >= _SINGLE_PRECISION_FROM
        status = np.full(count, BUSY)
        busy = np.arange(count)
        for _ in range(_MOST_ITERATIONS):
            for start in range(0, len(busy), batch):
                cells = busy[start : start + batch]
                rows = slice(start, start + batch) if len(busy) == count else cells
                assembled = cell.forces(y[rows], self.state, self._trial_state, rows, single, step)
                status[rows] = iterate(cells, *assembled, cell.places, limits, work)
            if not len(busy := busy[status[busy] == BUSY]):
                self.settled = bool((status == BALANCED).all())
                self._trials += 1
                return self._condensed[:, :size, 0] @ cell.reduction.root
        raise ConvergenceError("a reduced cell did not converge")

    def _predict(self, macro: Floats) -> Floats:
        """First repeat as much of the last step as this one shares. Later, follow the tangent."""
        size = macro.shape[1]
        y = self._trial_state["unknowns"]
        if self._trials:
            moves = self._condensed[:, size:]
            y[:, size:] -= moves[..., 0] + np.einsum(
                "nij,nj->ni", moves[..., 1:], macro - y[:, :size]
            )
        else:
            y[:] = self.material.extrapolated(self.state, macro)
        y[:, :size] = macro
        return y

    def tangent(self) -> Floats:
        root = self.material.reduction.root
        condensed = self._condensed[:, : len(root), 1:].reshape(-1, root.size)
        return (condensed @ np.kron(root, root)).reshape(-1, *root.shape)

    def commit(self) -> None:
        old, new = self.state, self._trial_state
        np.subtract(new["unknowns"], old["unknowns"], out=new["last_step"])
        np.maximum(
            self._peak_force,
            np.linalg.norm(self._condensed[:, : strain_size(self.material), 0], axis=1),
            out=new["peak_force"],
        )
        self.state, self._trial_state = new, old
        self._trials = 0

    def rollback(self) -> None:
        self._trials = 0
