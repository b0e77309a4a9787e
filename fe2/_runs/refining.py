"""A structure to a stated accuracy: train reduced cells, solve, check, and go round again."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from fe2._accuracy.audit import cautions_on
from fe2._accuracy.estimate import Curve, Estimate, Plan, estimate, tolerable_misfit, tolerance_for
from fe2._accuracy.flow import flows_freely, guided_plan, unguided_plan
from fe2._accuracy.history import History, coarse_rows, free_expansion_stress, joined
from fe2._cell.cell import Cell
from fe2._files.checkpoint import Checkpoint
from fe2._materials.material import Material, laws_in
from fe2._materials.orientation import turned_like, unturned
from fe2._reduction.cell import ReducedCell
from fe2._reduction.costs import structure_step
from fe2._runs.adaptive_material import AdaptiveMaterial, adaptive_materials, yielding_share
from fe2._runs.analysis import Analysis
from fe2._runs.comparing import ALLOWANCES, magnification, reading_differences
from fe2._runs.sensitivity import LoadSensitivity
from fe2._runs.structure_problem import StructureProblem
from fe2._runtime.archive import Format
from fe2._runtime.arrays import Arrays
from fe2._runtime.compiling import solve_clock
from fe2._runtime.errors import ConvergenceError, InputError, require_positive, warn

# Of a pilot analysis. More steps give truer histories to train on, and make each replay dearer.
_PILOT_STEPS = 8
# Replays in a sample, and samples in a check. More narrow the margin, at a true cell's cost each.
_SAMPLE = 8
_MOST_SAMPLES = 3
_MOST_ROUNDS = 8
# The share of the cost of full FE² that reduction may use up. If it fails, FE² comes on top.
_BUDGET = 0.35
_LEAST_REPLAYS = 13  # of whole histories, that a run needs
# A reading's error over its difference between two reduced cells, which share their training.
_READING_MARGIN = 2.0
_HOT_SPOT_ALLOWANCE = 5.0  # times the accuracy
_MOST_READING_ROUNDS = 4  # after these, a run that meets all else only warns of its readings
_TOO_COSTLY = "reduction would cost more than it saves"

type _Histories = dict[AdaptiveMaterial, History]


def require_accuracy(accuracy: float | None) -> None:
    """Refuse one that makes no sense. None asks for full FE²."""
    if accuracy is not None and require_positive("accuracy", accuracy) >= 0.5:
        raise InputError(f"accuracy is a fraction below 0.5, as 0.005 for 0.5 %; not {accuracy:g}")


def _allows_coarse_steps(material: Material) -> bool:
    """A law with a fixed time step would see less time in fewer steps."""
    return material.traits.rate_free or all(
        law.traits.rate_free or "time" in law.needs for law in laws_in(material)
    )


def _is_firm(material: AdaptiveMaterial, history: History) -> bool:
    """Whether it neither softens nor flows freely."""
    true = material.true
    # A cell at large strain is not declared stable as it may buckle, but a replay would show that.
    is_stable = true.traits.stable or (
        isinstance(true, Cell) and all(law.traits.stable for law in true.phases.values())
    )
    return is_stable and not flows_freely(history, true.elastic_stiffness)


@dataclass
class _Progress:
    """How a run has gone so far. The names are keys of its checkpoint.

    Attributes
    ----------
    rounds
        The analyses with approximate materials, pilots apart.
    caution
        A factor on the error that training aims at. Each failed check lowers it.
    spent, full
        The estimated costs of the analyses so far, and of full FE².
    seconds, check_seconds
        The time of everything, and of the checks.
    why_true
        Why true cells took over, if they did.
    """

    rounds: int = 0
    caution: float = 1.0
    spent: float = 0.0
    full: float = 0.0
    seconds: float = 0.0
    check_seconds: float = 0.0
    why_true: str = ""


class _Comparison(NamedTuple):
    """The structure, solved again with a second reduced cell."""

    model: ReducedCell
    analysis: Analysis


class _GiveUpError(Exception):
    """Says why true cells must take over."""


class Refinement:
    """Analyses of one structure with ever better models, until one meets the accuracy.

    With `always_reduce`, cells are reduced whatever that costs, and never replaced by true ones.
    """

    def __init__(
        self, problem: StructureProblem, accuracy: float, always_reduce: bool = False
    ) -> None:
        self._problem = problem
        self._accuracy = accuracy
        self._always_reduce = always_reduce
        self._progress = _Progress()
        # Of the last check: each material's `_Comparison`, and the errors of the `ALLOWANCES`.
        self._comparisons: dict[AdaptiveMaterial, _Comparison | None] = {}
        self._readings: dict[str, float] = {}
        self._unvouched = False
        self._tolerance = tolerance_for(accuracy, bool(problem.conditions.load.any()))
        with self._timed():
            self._material_of = adaptive_materials(problem, self._tolerance)
        self._materials = list(dict.fromkeys(self._material_of))
        self.trainers = [each.trainer for each in self._materials if each.trainer]

    @contextmanager
    def _timed(self) -> Iterator[None]:
        start = solve_clock()
        try:
            # Threads would change the round-off, and with it the choice of points.
            with threadpool_limits(1):
                yield
        finally:
            self._progress.seconds += solve_clock() - start

    @property
    def _approximated(self) -> list[AdaptiveMaterial]:
        return [material for material in self._materials if material.stage != "true"]

    @property
    def _stages(self) -> set[str]:
        return {material.stage for material in self._approximated}

    def solve(self, checkpoint: Checkpoint | None, resume: bool) -> tuple[Analysis, dict[str, Any]]:
        """The last analysis, and the entries for its summary."""
        resume = resume and checkpoint is not None and checkpoint.exists()
        if checkpoint and resume:
            self._restore(*checkpoint.index())
        elif "reduced" in self._stages:
            with self._timed(), self._falling_back():
                self._train_on_pilots()
        while True:
            with threadpool_limits(1 if self._approximated else None):
                if not resume and (checkpoint or self._problem.zooms_worst):
                    self._add_hot_spots()
                solved = Analysis(self._with_models())
                solved.record(checkpoint, resume, self._stored()).run()
            self._progress.seconds += solved.log.counts["solve_seconds"]
            if not self._approximated:
                return solved, self._entries(solved, Estimate(0.0, 0.0, 0.0))
            resume = False
            self._progress.rounds += 1
            self._progress.spent += self._analysis_cost(len(solved.log.rows))
            with self._timed(), self._falling_back():
                error = self._check(solved)
                if error.bound > self._accuracy or solved.failure:
                    self._improve(solved, error)
                elif not self._tightens_for_readings(solved, error):
                    break
        return solved, self._entries(solved, error)

    def _add_hot_spots(self) -> None:
        for material in self._approximated:
            if material.stage == "reduced" and material.trainer:
                material.trainer.add_hot_spots()

    def _with_models(self) -> StructureProblem:
        """The problem with each material's present model."""
        materials = [
            turned_like(material, adaptive.model_for(unturned(material)[0]))
            for material, adaptive in zip(self._problem.materials, self._material_of, strict=True)
        ]
        groups = [
            [region for region in group if self._material_of[region] is adaptive]
            for group in self._problem.groups
            for adaptive in dict.fromkeys(self._material_of[region] for region in group)
        ]
        # Nothing checks an analysis with true cells, so it must be full FE² itself. Near a limit
        # load, a small residual hides a large error in the displacements.
        tolerance = self._tolerance if self._approximated else self._problem.tolerance
        return replace(self._problem, materials=materials, groups=groups, tolerance=tolerance)

    def _histories(self, solved: Analysis) -> _Histories:
        by_region = solved.watch.histories()
        histories = {}
        for material in self._approximated:
            if regions := [history for model, history in by_region if model is material.model]:
                history = joined(regions)
                least_stress = free_expansion_stress(history, material.true.elastic_stiffness)
                histories[material] = history._replace(least_stress=least_stress)
        return histories

    def _train_on_pilots(self) -> None:
        """Train on rough analyses: an elastic one, and then one with a first reduced cell."""
        factors = self._problem.factors
        timeline = self._problem.timeline
        if all(_allows_coarse_steps(material.true) for material in self._materials):
            rows = coarse_rows(factors, _PILOT_STEPS, timeline)
            factors, timeline = factors[rows], timeline[rows]
        for is_elastic in (True, False):
            rough = replace(
                self._with_models(),
                factors=factors,
                timeline=timeline,
                tolerance=1e-3,
                progress=False,
            )
            pilot = Analysis(rough).run()
            self._progress.spent += self._analysis_cost(len(factors)) * (0.3 if is_elastic else 1)
            histories = {
                material: history
                for material, history in self._histories(pilot).items()
                if material.stage == "reduced"
            }
            self._train(pilot, histories, is_elastic)

    def _full_step_cost(self, solved: Analysis, histories: _Histories) -> float:
        """Of a load step of full FE²."""
        iterations = solved.log.counts["newton_iterations"] / max(1, solved.log.step)
        cells = sum(
            trainer.costs.full(
                material.points,
                yielding_share(trainer, history, self._problem.comm),
                float(np.clip(iterations, 2, 4)),
            )
            for material, history in histories.items()
            if (trainer := material.trainer)
        )
        return structure_step(self._problem.mesh) + cells

    def _analysis_cost(self, rows: int) -> float:
        cells = sum(
            material.trainer.costs.reduced(material.trainer.model, material.points)
            for material in self._approximated
            if material.trainer
        )
        return rows * (structure_step(self._problem.mesh) + cells)

    def _budget(self) -> float:
        """What remains for training, beyond one more analysis."""
        spent = self._progress.spent + sum(trainer.spent for trainer in self.trainers)
        reserved = self._analysis_cost(len(self._problem.factors))
        return np.inf if self._always_reduce else _BUDGET * self._progress.full - spent - reserved

    def _train(self, solved: Analysis, histories: _Histories, is_elastic: bool = False) -> None:
        """Improve each model, or give up if that cannot pay. An elastic pilot gives a first one."""
        rows = len(self._problem.factors)
        self._progress.full = rows * self._full_step_cost(solved, histories)
        first_replays = sum(each.trainer.costs.step for each in histories if each.trainer)
        if self._budget() < (rows * first_replays * _LEAST_REPLAYS if is_elastic else 0):
            raise _GiveUpError(_TOO_COSTLY)
        check_cost = sum(trainer.costs.step for trainer in self.trainers) * rows * _SAMPLE
        for material, history in histories.items():
            slack = tolerable_misfit(history, material.true.elastic_stiffness, solved.curve())
            target = np.inf if is_elastic else self._accuracy * self._progress.caution * slack
            if not material.improve(history, target, self._budget() - check_cost):
                raise _GiveUpError("no reduced cell is that accurate")
            if trainer := material.trainer:
                if self._budget() < check_cost:
                    raise _GiveUpError(_TOO_COSTLY)
                self._problem.say(
                    f"learned {len(trainer.training_strains)} histories: "
                    f"{trainer.model.modes} modes, {trainer.model.points} points"
                )

    def _check(self, solved: Analysis) -> Estimate:
        """More replays are drawn while only the margin stands in the way."""
        start = solve_clock()
        curve, histories = self._curve_and_histories(solved)
        self._comparisons, self._readings, self._unvouched = {}, {}, False
        plans = {each: self._plan(solved, each, history) for each, history in histories.items()}
        error = Estimate(np.inf, np.inf, np.inf)
        for index in range(_MOST_SAMPLES if len(curve.step) else 0):
            seed = _MOST_SAMPLES * self._progress.rounds + index
            misfits = [each.check(histories[each], curve, plans[each], seed) for each in histories]
            error = estimate(misfits, curve)
            # What more samples could make of it: a margin falls with the root of their number.
            narrowed = error.likely + (error.bound - error.likely) * np.sqrt((index + 1) / 4)
            if error.bound <= self._accuracy or narrowed > self._accuracy or self._budget() < 0:
                break
        self._progress.check_seconds += solve_clock() - start
        return error

    def _curve_and_histories(self, solved: Analysis) -> tuple[Curve, _Histories]:
        """With time or temperature, the steps no longer show how the strains follow the load."""
        histories = self._histories(solved)
        problem = solved.problem
        if solved.failure or not (problem.timeline.columns and problem.factors.any()):
            return solved.curve(), histories
        sensitivity = LoadSensitivity(solved)
        self._progress.spent += self._analysis_cost(len(solved.log.rows))
        for material, relieved in self._histories(sensitivity.relieved).items():
            virtual_strain = sensitivity.virtual_strain(histories[material], relieved)
            histories[material] = histories[material]._replace(virtual_strain=virtual_strain)
        return sensitivity.curve, histories

    def _plan(self, solved: Analysis, material: AdaptiveMaterial, history: History) -> Plan:
        """The short check only holds for a structure that does not magnify a misfit."""
        stiffness = material.true.elastic_stiffness
        if _is_firm(material, history):
            return Plan(_SAMPLE)
        if not ((comparison := self._compare(solved, material)) and material.trainer):
            return unguided_plan(history, stiffness)
        second, again = comparison
        try:
            difference = material.trainer.squared_difference(second, history)
        except ConvergenceError:
            return unguided_plan(history, stiffness)
        regions = [region for model, region in again.watch.histories() if model is second]
        factor = magnification((solved, again), (history, joined(regions)), difference)
        return guided_plan(difference.sum(axis=0), factor)

    def _compare(self, solved: Analysis, material: AdaptiveMaterial) -> _Comparison | None:
        """None if there is no second reduced cell that converges."""
        if material.stage != "reduced" or not (trainer := material.trainer):
            return None
        if material not in self._comparisons:
            second = trainer.second_model()
            materials = [
                turned_like(each, second) if unturned(each)[0] is trainer.model else each
                for each in solved.problem.materials
            ]
            factors = solved.problem.factors[: solved.log.step + 1]
            problem = replace(solved.problem, materials=materials, factors=factors, progress=False)
            again = Analysis(problem).run()
            cells = trainer.costs.reduced(second, material.points)
            self._progress.spent += len(factors) * (structure_step(problem.mesh) + cells)
            self._comparisons[material] = None if again.failure else _Comparison(second, again)
        return self._comparisons[material]

    def _check_readings(self, solved: Analysis) -> float:
        """The largest share of its allowance that a reading's error takes.

        Prescribed displacements hold a hardening structure so that it magnifies no misfit. It is
        only solved again for its probes.
        """
        start = solve_clock()
        problem = solved.problem
        for material, history in self._histories(solved).items():
            is_held = not problem.conditions.load.any() and _is_firm(material, history)
            if is_held and not problem.probes:
                continue
            if comparison := self._compare(solved, material):
                for name, value in reading_differences(solved, comparison.analysis).items():
                    self._readings[name] = self._readings.get(name, 0) + _READING_MARGIN * value
            else:
                self._unvouched = True
        self._progress.check_seconds += solve_clock() - start
        shares = [error / ALLOWANCES[name] for name, error in self._readings.items()]
        return max(shares, default=0) / self._accuracy

    def _tightens_for_readings(self, solved: Analysis, error: Estimate) -> bool:
        """Whether they need another round. If no model could meet them, the run only warns.

        So does one that stores its cells, since other runs have other readings.
        """
        excess = self._check_readings(solved)
        if excess <= 1 or self._always_reduce or self._progress.rounds >= _MOST_READING_ROUNDS:
            return False
        models = [trainer.model for trainer in self.trainers]
        try:
            self._improve(solved, error._replace(bound=excess * self._accuracy))
        except _GiveUpError as cause:
            if str(cause) == _TOO_COSTLY:  # then true cells cost little more
                raise _GiveUpError(f"{cause}, for the displacements, probes and peaks") from None
            for trainer, model in zip(self.trainers, models, strict=True):
                trainer.model = model
            return False
        return True

    def _hot_spot_errors(self, solved: Analysis) -> dict[str, float]:
        """As shares of each field's peak, if the run shows them."""
        errors: dict[str, float] = {}
        if not (solved.hot_spots and self._approximated):
            return errors
        hottest = solved.hot_spots.hottest_points()
        for material in self._approximated if hottest else ():
            try:
                misfits = material.hot_spot_misfits()
            except ConvergenceError as error:
                warn(f"the hot spots could not be checked: {error}")
                continue
            for name, (misfit, peak) in misfits.items():
                if name in hottest:
                    errors[name] = max(errors.get(name, 0), misfit / max(peak, hottest[name][1]))
        return errors

    def _doubts(self) -> list[str]:
        """Of the readings that this run cannot vouch for."""
        if self._unvouched:
            return [
                "the accuracy holds for stresses and forces. Displacements, probes, the peak von "
                "Mises stress and the peak plastic strain are not vouched for, as there is no "
                "second reduced cell to compare with. For those, use true or newly reduced cells"
            ]
        return [
            f"the accuracy holds for stresses and forces, but not for the {name}: two reduced "
            f"cells put the error at {error:.1%}. For that, run without an accuracy"
            for name, error in self._readings.items()
            if error > ALLOWANCES[name] * self._accuracy
        ]

    def _improve(self, solved: Analysis, error: Estimate) -> None:
        """After a failed check: better models, or true cells."""
        rounds = self._progress.rounds
        outcome = "a step failed" if solved.failure else f"the error may be {error.bound:.2%}"
        model = " with the surrogate" if "given" in self._stages else ""
        self._problem.say(f"round {rounds}: {outcome}{model}; going on")
        if "given" not in self._stages:
            if solved.failure and (error.material <= self._accuracy or rounds > 1):
                raise _GiveUpError("a step failed with reduced cells")
            if rounds >= _MOST_ROUNDS:
                raise _GiveUpError(f"reduction did not get there in {rounds} rounds")
            self._progress.caution *= float(np.clip(self._accuracy / error.bound, 0.5, 0.8))
        elif not solved.log.step:  # the surrogate gave no history to train on
            for material in self._approximated:
                material.stage = "reduced" if material.trainer else "true"
            self._train_on_pilots()
            return
        self._train(solved, self._histories(solved))

    @contextmanager
    def _falling_back(self) -> Iterator[None]:
        """True cells take over if the block gives up, or if a replay in it fails."""
        try:
            yield
        except (_GiveUpError, ConvergenceError) as cause:
            why = str(cause) if isinstance(cause, _GiveUpError) else f"a replay failed ({cause})"
            if self._always_reduce:
                raise ConvergenceError(
                    f"cannot reduce to {self._accuracy:g}: {why}. `fe2 run` shows whether true "
                    "cells carry this load"
                ) from None
            self._progress.why_true = why
            for material in self._approximated:
                material.stage = "true"
            self._problem.say(f"true cells take over, as {why}")

    def _stored(self) -> tuple[Arrays, dict[str, Any]]:
        by_material, notes = zip(*(each.stored() for each in self._materials), strict=True)
        arrays = {
            f"stand-in {index}/{key}": values
            for index, part in enumerate(by_material)
            for key, values in part.items()
        }
        return arrays, {"course": asdict(self._progress), "stand-ins": list(notes)}

    def _restore(self, arrays: Arrays, notes: dict[str, Any]) -> None:
        self._progress = _Progress(**notes["course"])
        for index, material in enumerate(self._materials):
            material.restore(Format.part(f"stand-in {index}/", arrays), notes["stand-ins"][index])

    def _entries(self, solved: Analysis, error: Estimate) -> dict[str, Any]:
        """Say the verdict and the warnings, and give the summary's entries."""
        progress, stages = self._progress, self._stages
        if stages:
            verdict = (
                f"with {'the surrogate' if 'given' in stages else 'reduced cells'}, the error is "
                f"about {error.likely:.3%}, and {error.bound:.3%} with the sample's margin"
            )
        else:
            verdict = (
                f"the true material solved this run, as {progress.why_true or 'it has no cell'}"
            )
        verdict = f"accuracy {100 * self._accuracy:g}%: {verdict}"
        self._problem.say(verdict)
        cautions = [text for pair in solved.watch.histories() for text in cautions_on(*pair)]
        cautions += self._doubts() if stages else []
        hot_spot_errors = self._hot_spot_errors(solved)
        cautions += [
            f"the accuracy does not hold for {name}: at the points that were checked, it is off by "
            f"up to {error:.0%} of its peak. A zoom has the true value"
            for name, error in hot_spot_errors.items()
            if error > _HOT_SPOT_ALLOWANCE * self._accuracy
        ]
        for text in cautions:
            warn(text)
        models = [trainer.model for trainer in self.trainers] if "reduced" in stages else []
        replay_work = sum(trainer.factorizations for trainer in self.trainers)
        return {
            "solve_seconds": progress.seconds,
            "cell_factorizations": solved.log.counts["cell_factorizations"] + replay_work,
            "accuracy": self._accuracy,
            "reduced": {
                "modes": max((model.modes for model in models), default=0),
                "points": max((model.points for model in models), default=0),
                "replays": sum(trainer.replays for trainer in self.trainers),
                "rounds": progress.rounds,
                "true_cells": bool(progress.why_true),
            },
            "surrogate_error": error.bound,
            "surrogate_material_error": error.material,
            "reading_errors": (self._readings if stages else {}) | hot_spot_errors,
            "surrogate_check": [verdict],
            "surrogate_warnings": cautions,
            "check_seconds": progress.check_seconds,
        }
