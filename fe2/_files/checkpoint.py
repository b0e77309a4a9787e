"""A structure's checkpoint: one file for each rank's part, then an index that makes it valid."""

from pathlib import Path
from typing import Any

import numpy as np

from fe2._drivers.region_points import rebalance
from fe2._drivers.structure import Committed, StructureDriver
from fe2._drivers.timeline import Timeline
from fe2._files.folder import SHARD
from fe2._materials.step import INSTANT, Step
from fe2._runtime.archive import Format
from fe2._runtime.arrays import Arrays, Floats
from fe2._runtime.errors import InputError
from fe2._runtime.exchange import IndexMap
from fe2._runtime.interrupts import note_saved
from fe2._runtime.mpi import Comm, on_root, together
from fe2._runtime.ownership import forget_input

_FORMAT = Format("fe2-checkpoint", 3)
USERS_LAWS = "users' laws"  # a part of the case that earlier checkpoints lack
_INDEX = "index.safetensors"
# What the rows of a driver's committed arrays stand for. The rest is the same on all ranks.
_ROWS = {
    "x": "unknowns",
    "x_step": "unknowns",
    "forces": "nodes",
    "stress": "points",
    "peak_strain": "points",
}


class Checkpoint:
    """`case` describes the run, part by part; only the same run may resume."""

    def __init__(
        self, folder: Path, case: dict[str, Any], factors: Floats, comm: Comm, timeline: Timeline
    ) -> None:
        self.folder = folder
        self._case = case
        self.factors = factors
        self.comm = comm
        self.timeline = timeline

    def exists(self) -> bool:
        return on_root(self.comm, (self.folder / _INDEX).exists)

    def write(
        self,
        step: int,
        driver: StructureDriver,
        local_arrays: Arrays,
        arrays: Arrays,
        notes: dict[str, Any],
    ) -> None:
        """`local_arrays` are further arrays of this rank's, named `nodes/...` or `points/...`."""
        comm = self.comm
        committed = {key: np.asarray(value) for key, value in vars(driver.committed).items()}
        if not self.timeline.columns:
            del committed["steps"]
        shards = [
            f"step-{step}-rank-{rank}-of-{comm.size}.safetensors" for rank in range(comm.size)
        ]
        with together(comm):
            shard = local_arrays | {
                f"{kind}/{key}": committed.pop(key) for key, kind in _ROWS.items()
            }
            shard |= {
                f"{kind}/ids": index_map.owned for kind, index_map in driver.index_maps.items()
            }
            for index, region in enumerate(driver.regions):
                shard[f"{index}/ids"] = region.ids
                shard |= Format.nested(f"{index}/state/", region.points.state)
            _FORMAT.write(self.folder / shards[comm.rank], shard, {"step": step})

        def publish() -> None:
            about = {"case": self._case, "step": step, "shards": shards, **notes}
            _FORMAT.write(
                self.folder / _INDEX,
                arrays
                | {"factors": self.factors}
                | self.timeline.columns
                | Format.nested("structure/", committed),
                about,
            )
            self._announce(step)
            for stale in self.folder.iterdir():
                if SHARD.fullmatch(stale.name) and stale.name not in shards:
                    stale.unlink()

        on_root(comm, publish)

    def _announce(self, step: int) -> None:
        note_saved(f"Step {step} is saved in {self.folder.parent}. Go on with --resume.")

    def fits(self) -> bool:
        """Whether the stored run is this one."""
        return not self._changes(*on_root(self.comm, lambda: self._read(_INDEX)))

    def _changes(self, arrays: Arrays, about: dict[str, Any]) -> list[str]:
        """The parts of the case that differ from the stored ones."""
        stored = {USERS_LAWS: self._case[USERS_LAWS]} | about["case"]
        # The loading may have grown. Version 1 has only the factors of the finished steps.
        earlier = arrays.get("factors", arrays["rows"][:, :1])
        if _begins_with(self.factors, earlier):
            stored["loading"] = self._case["loading"]
        for name, values in self.timeline.columns.items():
            if name in arrays and _begins_with(values, arrays[name]):
                stored[name] = self._case[name]
        return [part for part in stored | self._case if stored.get(part) != self._case.get(part)]

    def index(self) -> tuple[Arrays, dict[str, Any]]:
        """The arrays and notes that were given to `write`, among others."""
        arrays, about = on_root(self.comm, lambda: self._read(_INDEX))
        if changed := self._changes(arrays, about):
            raise InputError(
                f"cannot resume: the case has changed in {', '.join(changed)} since the checkpoint "
                f"in {self.folder}. Undo the change, or start anew in another folder."
            )
        return arrays, about

    def read(self, driver: StructureDriver) -> tuple[Arrays, dict[str, Any]]:
        """Put the driver in the stored state. Returns all that was given to `write`."""
        comm = self.comm
        arrays, about = self.index()
        with together(comm):
            shards = [self._read(name)[0] for name in about["shards"][comm.rank :: comm.size]]
        if "structure/x" in arrays:
            arrays |= _owned_rows(arrays, driver)
        else:
            for kind, index_map in driver.index_maps.items():
                pieces = [Format.part(f"{kind}/", shard) for shard in shards]
                arrays |= Format.nested(f"{kind}/", _redistributed(pieces, index_map, comm))
        stored = Format.part("structure/", arrays)
        stored |= {key: arrays[f"{kind}/{key}"] for key, kind in _ROWS.items()}
        # Version 1 lacks what only a run to an accuracy needs.
        strain = stored["watched_strain"]
        stored = {"watched_stress": 0 * strain, "answers": np.zeros((len(strain), 3))} | stored
        for key in ("watched_strain", "watched_stress") if len(strain) else ():
            # Earlier versions lack the last points, which only a check of the cells' mesh reads.
            lacking = len(driver.monitor.watched) - strain.shape[1]
            stored[key] = np.pad(
                stored[key], [(0, 0), (0, lacking), (0, 0)], constant_values=np.nan
            )
        values: dict[str, Any] = {k: v if v.ndim else float(v) for k, v in stored.items()}
        values |= {
            key: list(values[key]) for key in ("watched_strain", "watched_stress", "answers")
        }
        values |= {key: np.atleast_1d(values[key]) for key in ("factor", "factor_step")}
        steps = values.get("steps", np.tile(INSTANT, (len(strain), 1)))
        values["steps"] = [Step(*row) for row in steps.tolist()]
        driver.committed = Committed(**values)
        by_prefix = list(map(_by_prefix, shards))
        for index, region in enumerate(driver.regions):
            parts = [shard[str(index)] for shard in by_prefix]
            region.adopt([(part["ids"], Format.part("state/", part)) for part in parts])
        rebalance(driver.regions, comm)
        self._announce(about["step"])
        return arrays, about

    def _read(self, name: str) -> tuple[Arrays, dict[str, Any]]:
        try:
            return _FORMAT.read(self.folder / name)
        except InputError as error:
            raise InputError(
                f"cannot resume from the checkpoint: {error}. The results so far are untouched; "
                "restore the file, or start anew in another folder."
            ) from None
        finally:
            forget_input(self.folder / name)


def _by_prefix(shard: Arrays) -> dict[str, Arrays]:
    """In one pass, since a graded structure has thousands of regions."""
    parts: dict[str, Arrays] = {}
    for key, values in shard.items():
        prefix, _, name = key.partition("/")
        parts.setdefault(prefix, {})[name] = values
    return parts


def _begins_with(history: Floats, earlier: Floats) -> bool:
    start = history[: len(earlier)]
    return start.shape == earlier.shape and np.allclose(start, earlier, rtol=1e-12, atol=1e-14)


def _redistributed(pieces: list[Arrays], index_map: IndexMap, comm: Comm) -> Arrays:
    """This rank's rows, whichever ranks wrote them and have read them."""
    # A rank that has read no file still needs the arrays' names and shapes.
    empty = comm.bcast({key: values[:0] for key, values in pieces[0].items()} if pieces else None)
    rows = {key: np.concatenate([piece[key] for piece in (empty, *pieces)]) for key in empty}
    scatter = index_map.scatter(rows.pop("ids"))
    return {key: scatter.reverse_add(values) for key, values in rows.items()}


def _owned_rows(arrays: Arrays, driver: StructureDriver) -> Arrays:
    """Up to version 2, the index held the structure's arrays whole."""
    whole = {f"{kind}/{key}": arrays[f"structure/{key}"] for key, kind in _ROWS.items()}
    for key, values in Format.part("peak/", arrays).items():
        if key != "step":
            whole[f"{'nodes' if key == 'displacement' else 'points'}/peak/{key}"] = values
    return {
        key: values[driver.index_maps[key.split("/")[0]].owned] for key, values in whole.items()
    }
