"""One test of one material: a strain is prescribed, and all other stresses are zero."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from fe2._calibration.loading import Loading
from fe2._drivers.point import PointDriver
from fe2._materials.calling import respond
from fe2._materials.material import Material, State, constituents_of, strain_size
from fe2._materials.step import Step
from fe2._materials.voigt import STRESS_NAMES
from fe2._runtime.arrays import Floats
from fe2._runtime.errors import ConvergenceError

_MOST_ITERATIONS = 12


class Stresses(NamedTuple):
    """The loaded component, at the steps that were solved and at the measured rows."""

    at_steps: Floats
    at_rows: Floats
    is_interpolated: bool


def component_index(material: Material, component: str) -> int:
    return STRESS_NAMES[strain_size(material)].index(f"sig_{component}")


def cells_in(material: Material) -> list[Material]:
    inner = [cell for part in constituents_of(material) for cell in cells_in(part)]
    return [material, *inner] if hasattr(material, "mesh") else inner


def run_test(
    material: Material,
    component: str,
    loading: Loading,
    steps: Floats,
    shift: float,
    tolerance: float,
) -> Stresses:
    """`shift` is taken off all strains.

    Between the steps, a cell's stress is interpolated. A law yields with a kink, which that would
    round off; so each row is solved, in one more step from the last one before it.
    """
    loaded = component_index(material, component)
    axis = np.eye(strain_size(material))[loaded]
    driver = PointDriver(material, ["strain" if on else "stress" for on in axis], tolerance)
    targets, timeline = loading.at(steps)
    solves_rows = not loading.is_timed and not cells_in(material)
    stress = np.zeros(len(steps))
    strain = np.zeros((len(steps), len(axis)))
    states = []
    for index, target in enumerate(targets - shift):
        if index or target:
            driver.advance(target * axis, timeline.step(index))
        stress[index] = driver.stress[loaded]
        strain[index] = driver.strain
        if solves_rows:
            states.append({key: values.copy() for key, values in driver.points.state.items()})
    before = np.searchsorted(steps[1:-1], loading.rows)
    share = (loading.rows - steps[before]) / np.diff(steps)[before]
    at_rows = stress[before] + share * np.diff(stress)[before]
    if solves_rows:
        guess = strain[before] + share[:, None] * np.diff(strain, axis=0)[before]
        state = {key: np.concatenate([each[key] for each in states])[before] for key in states[0]}
        allowed = tolerance * np.abs(stress).max()
        with suppress(ConvergenceError, np.linalg.LinAlgError):
            solved = _free_of_stress(material, guess, state, timeline.step(0), loaded, allowed)
            return Stresses(stress, np.where(np.isnan(solved), at_rows, solved), False)
    return Stresses(stress, at_rows, is_interpolated=True)


def _free_of_stress(
    material: Material, strain: Floats, state: State, step: Step, loaded: int, allowed: float
) -> Floats:
    """The loaded stress of all rows, by Newton's method for the other strains; else NaN."""
    free = np.delete(np.arange(strain.shape[1]), loaded)
    for _ in range(_MOST_ITERATIONS):
        stress, tangent, _ = respond(material, strain, state, step)
        pending = np.abs(stress[:, free]).max(axis=1) > allowed
        if not pending.any():
            break
        rows = np.flatnonzero(pending)[:, None]
        stiffness = tangent[pending][:, free][:, :, free]
        strain[rows, free] -= np.linalg.solve(stiffness, stress[rows, free, None])[:, :, 0]
    return np.where(pending, np.nan, stress[:, loaded])
