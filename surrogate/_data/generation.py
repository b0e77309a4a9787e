"""Sample materials and paths, and solve them on ranks that take work as they become free."""

import itertools
import json
import math
import time
import warnings
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

import fe2
from fe2.plugins import (
    as_made,
    job,
    on_root,
    progress_bar,
    require_choice,
    require_count,
    require_new,
    require_positive,
    solve_strains,
    together,
)
from surrogate._data.dataset import Dataset, load_dataset
from surrogate._data.families import (
    DESCRIPTORS,
    create_member,
    sample_descriptors,
    shared_description,
)
from surrogate._data.journal import Journal, Sample
from surrogate._data.paths import PATH_KINDS, paper_path, structural_path
from surrogate._data.ranges import ranges_of
from surrogate._types import Comm, Floats, PathLike

_FEWEST_IN_TIME = 20  # samples that are solved even if the time is up


@dataclass(frozen=True)
class Recipe:
    """The settings of a data set. With a sample's index, they decide its material and its path.

    A path keeps one row in every `stride`.
    """

    source: "str | fe2.Material | fe2.Family"
    paths: str
    seed: int
    max_strain: float
    size: float | None
    tolerance: float
    stride: int = 1

    def material(self, rng: np.random.Generator) -> tuple["fe2.Material", Floats]:
        """A sample's material and its descriptors."""
        if isinstance(self.source, fe2.Family):
            ranges = ranges_of(self.source)
            values = ranges.draw(rng)
            return self.source(**ranges.named(values)), values
        if not isinstance(self.source, str):
            return self.source, np.zeros(0)
        descriptors = sample_descriptors(self.source, rng)
        return create_member(self.source, descriptors, self.size), descriptors

    def solve(self, index: int) -> Sample:
        """The sample as the journal keeps it. A failure is recorded, not raised."""
        rng = np.random.default_rng([self.seed, index])
        try:
            material, descriptors = self.material(rng)
            strain = (
                structural_path(rng, material.elastic_stiffness, self.max_strain)
                if self.paths == "structural"
                else paper_path(rng, self.paths, len(material.elastic_stiffness))
            )[:: self.stride]
            if "kinematics" in material.describe():  # a point's path would be F
                stress = solve_strains(material, strain, self.tolerance)
            else:
                stress = fe2.solve_point(material, strain, tolerance=self.tolerance).stress
        except (fe2.ConvergenceError, fe2.InputError) as error:
            return {"index": index, "failure": str(error)}
        sample = {
            "index": index,
            "descriptors": descriptors.tolist(),
            "elastic_stiffness": material.elastic_stiffness.tolist(),
            "strain": strain.tolist(),
            "stress": stress.tolist(),
        }
        if isinstance(self.source, fe2.Family):
            sample["member"] = {"description": material.describe(), "traits": vars(material.traits)}
        return sample

    def describe(self) -> dict[str, Any]:
        """The settings as a data set's `about` keeps them."""
        member, _ = self.material(np.random.default_rng(0))
        family = self.source if isinstance(self.source, str) else "fixed"
        about = {
            "family": family,
            "descriptors": list(DESCRIPTORS[family]),
            "material": shared_description(family, member),
            "mesh_size": member.describe().get("mesh", {}).get("size"),
            "paths": self.paths,
            "max_strain": self.max_strain if self.paths == "structural" else None,
            "seed": self.seed,
            "tolerance": self.tolerance,
        }
        if isinstance(self.source, fe2.Family):
            ranges = ranges_of(self.source)
            about |= {"family": "own", "descriptors": ranges.names, "ranges": ranges.ends.tolist()}
        return about | ({"stride": self.stride} if self.stride > 1 else {})


@job()
def generate_dataset(
    source: "str | fe2.Material",
    output: PathLike,
    *,
    count: int,
    paths: str = "paper",
    seed: int = 0,
    max_strain: float = 0.15,
    size: float | None = None,
    tolerance: float = 1e-4,
    overwrite: bool = False,
    progress: bool = False,
    comm: Comm | None = None,
) -> Dataset:
    """Solve materials along random strain paths. A killed job goes on when it is called again.

    Parameters
    ----------
    source : {"j2", "layered"} or Material
        A family to draw materials from, or one material.
    output : path-like
        The HDF5 file to write.
    count : int
        The number of samples.
    paths : {"paper", "monotonic", "unloading", "structural"}
        The kind of strain path.
    seed : int
        Sample i depends only on this and on i, not on the number of ranks.
    max_strain : float
        The largest strain norm of structural paths.
    size : float, optional
        The mesh size of layered cells.
    tolerance : float
        Newton's relative residual.
    overwrite : bool
        Replace `output`, and discard an unfinished data set with other settings.
    progress : bool
        Show a progress bar.
    comm : MPI communicator, optional
        The ranks that share the samples; by default all.

    Returns
    -------
    Dataset
    """
    comm = comm or fe2.world()
    if isinstance(source, str):
        require_choice("family", source, ("j2", "layered"))
    require_choice("kind of path", paths, PATH_KINDS)
    require_count("count", count, 10**6)
    require_count("seed", seed, 2**63 - 1, least=0)
    if not 1e-14 <= require_positive("tolerance", tolerance) <= 0.1:
        raise fe2.InputError(f"tolerance must be from 1e-14 to 0.1, not {tolerance:g}")
    max_strain = require_positive("max_strain", max_strain)
    file = on_root(comm, lambda: require_new(output, overwrite))
    if not isinstance(source, str) and not overwrite:
        source = as_made(source, on_root(comm, Journal(file).material), f"the unfinished {file}")
    recipe = Recipe(source, paths, seed, max_strain, size, tolerance)
    return solve_samples(recipe, file, count, overwrite, progress, comm)


def solve_samples(
    recipe: Recipe,
    file: Path,
    count: int,
    overwrite: bool,
    progress: bool,
    comm: Comm,
    deadline: float = math.inf,
) -> Dataset:
    """Collective. There are fewer samples if `time.monotonic` passes the `deadline`."""
    journal = Journal(file)
    about = on_root(comm, recipe.describe)
    done = on_root(comm, lambda: journal.open(about, overwrite))
    pending = [index for index in range(count) if index not in done]
    with progress_bar("samples", count, progress and comm.rank == 0) as report:
        with together(comm):
            try:
                while (position := journal.claim_next()) < len(pending):
                    report(count - len(pending) + position)
                    journal.append(comm.rank, recipe.solve(pending[position]))
                    if time.monotonic() > deadline and pending[position] + 1 >= _FEWEST_IN_TIME:
                        break
            except Exception:
                with suppress(OSError):
                    journal.claim_next(len(pending))  # leave no work, so that all ranks stop
                raise
        if deadline < math.inf:
            solved = on_root(comm, lambda: set(journal.read()))
            count = min(count, next(index for index in itertools.count() if index not in solved))
        report(count)

    def finish() -> None:
        _collect(journal, count, about).save(file)
        journal.remove()

    on_root(comm, finish)
    data = on_root(comm, lambda: load_dataset(file))
    if failures := data.about["failures"]:
        index, cause = next(iter(failures.items()))
        warnings.warn(
            f"{len(failures)} of {count} samples failed and are recorded so in {file}; "
            f"sample {index}: {cause}",
            fe2.AccuracyWarning,
            stacklevel=3,
        )
    return data


def _collect(journal: Journal, count: int, about: dict[str, Any]) -> Dataset:
    """The journal's samples as a data set."""
    texts = journal.read()
    if lost := [index for index in range(count) if index not in texts]:
        raise fe2.InputError(
            f"sample {lost[0]} is missing from the journal: all ranks must see the same folder"
        )
    failures = {}
    members = []  # of the user's family, for the samples that did not fail
    arrays = {}
    length = np.zeros(count, np.int64)
    for index in range(count):
        sample = json.loads(texts[index])
        if "failure" in sample:
            failures[str(index)] = sample["failure"]
            continue
        members += [sample["member"]] if "member" in sample else []
        length[index] = len(sample["strain"])
        for name in ("strain", "stress", "descriptors", "elastic_stiffness"):
            if name not in arrays:
                arrays[name] = np.zeros((count, *np.shape(sample[name])))
            arrays[name][index] = sample[name]
    if not arrays:
        raise fe2.ConvergenceError(f"every sample failed; the first: {failures['0']}")
    about = about | {"failures": failures} | ({"members": members} if members else {})
    return Dataset(**arrays, length=length, about=about)
