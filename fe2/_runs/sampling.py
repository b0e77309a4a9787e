"""`--samples`: the mean and the scatter of a random cell's constants, over seeds."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from fe2._accuracy.finer_cells import require_free_of_elements
from fe2._accuracy.inner_cells import cells_in, models_in, only_cell, with_cell
from fe2._accuracy.replays import map_over_ranks
from fe2._cell.cell import similar_cell
from fe2._materials.material import Material
from fe2._meshing.recipes import is_random, recipe_of, remade
from fe2._runtime.errors import AccuracyWarning, InputError, blaming, require_count, warn
from fe2._runtime.mpi import Comm
from fe2._runtime.progress import say

_MOST_SAMPLES = 10_000
_CONSTANTS = ("E_", "G_", "nu_", "stiffness", "fractions", "expansion", "conductivity")
_YIELD_STRESSES = ("yield_stress", "compressive_yield_stress")

type Report = dict[str, Any]


def seeds_for(material: Material, count: int) -> range:
    """From the cell's own on. A material that cannot be drawn again is refused."""
    require_count("--samples", count, _MOST_SAMPLES, least=2)
    with blaming("--samples"):
        if not any(cells_in(material)):
            raise InputError("there is no cell to draw at random")
        if models_in(material):
            raise InputError("a surrogate stands for one cell; give the cell itself")
        cell = only_cell(material)
        if not is_random(cell.mesh):
            raise InputError(
                "this cell is not random, so all samples would be the same. Random ones are "
                '`short_fibres`, and `fibres` and `particles` with arrangement = "random"'
            )
        require_free_of_elements(cell)
    first = recipe_of(cell.mesh)["seed"]
    return range(first, first + count)


def sample_statistics(
    material: Material,
    seeds: range,
    first: Report,
    report_of: Callable[[Material], Report],
    progress: bool,
    comm: Comm,
) -> Report:
    """Collective. `first` is the report on `material`. A rank solves each other sample alone."""
    cell = only_cell(material)

    def solve(seed: int) -> tuple[Report, list[str]]:
        if progress and comm.rank == 0:
            say(f"sample {seeds.index(seed) + 1}/{len(seeds)}")
        with blaming(f"--samples: seed {seed}"), warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("ignore")  # the first cell has given those of its making
            other = with_cell(
                material, similar_cell(cell, mesh=remade(cell.mesh, seed=seed), comm=None)
            )
            warnings.simplefilter("always", AccuracyWarning)
            return _constants(report_of(other)), [str(each.message) for each in caught]

    reports, cautions = zip(*map_over_ranks(comm, solve, seeds[1:]), strict=True)
    for text in dict.fromkeys(text for of_sample in cautions for text in of_sample):
        warn(text)
    samples = [_constants(first), *reports]
    return {
        "count": len(seeds),
        "seeds": list(seeds),
        "mean": _statistic(samples, lambda values: values.mean(axis=0)),
        "deviation": _statistic(samples, lambda values: values.std(axis=0, ddof=1)),
    }


def _constants(report: Report) -> Report:
    names = (*_CONSTANTS, *_YIELD_STRESSES)
    return {name: value for name, value in report.items() if name.startswith(names)}


def _statistic(samples: Sequence[Any], reduce: Callable[[Any], Any]) -> Any:
    """In the layout of one sample. It is None where any sample has no value."""
    if isinstance(samples[0], dict):
        return {key: _statistic([each[key] for each in samples], reduce) for key in samples[0]}
    return None if None in samples else reduce(np.array(samples)).tolist()


def largest_scatter(samples: Report) -> tuple[float, str]:
    """Of the moduli and yield stresses: the largest deviation over its mean, and whose it is."""

    def by_name(constants: Report) -> Report:
        moduli = {name: value for name, value in constants.items() if name.startswith(("E_", "G_"))}
        return moduli | {
            f"{kind}.{name}": value
            for kind in _YIELD_STRESSES
            for name, value in constants.get(kind, {}).items()
        }

    mean, deviation = by_name(samples["mean"]), by_name(samples["deviation"])
    return max(((deviation[k] / mean[k], k) for k in mean if mean[k]), default=(0.0, "any modulus"))
