"""A structure's finished steps, and the output folder that grows with them."""

import time
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from fe2._cell.fields import Fields
from fe2._drivers.structure import StructureDriver
from fe2._files import results
from fe2._files.checkpoint import Checkpoint
from fe2._files.folder import OutputFolder
from fe2._meshing.mesh import Mesh
from fe2._runtime.arrays import Arrays, Floats
from fe2._runtime.errors import InputError
from fe2._runtime.mpi import on_root
from fe2._runtime.storage import write_report

COUNTS = ("solve_seconds", "newton_iterations", "step_cuts", "cell_factorizations")
# A step is checkpointed unless that would take more than this share of the run's time.
_CHECKPOINT_SHARE = 0.1


@dataclass
class Ledger:
    """Each finished step's load factor and reactions, and how many substeps led up to it."""

    rows: list[Floats]
    substeps: list[int] = field(default_factory=lambda: [0])
    counts: dict[str, Any] = field(default_factory=lambda: dict.fromkeys(COUNTS, 0))

    @property
    def step(self) -> int:
        return len(self.rows) - 1


def check_folder(folder: Path | None, resume: bool, overwrite: bool, zooms: int) -> None:
    if resume and (overwrite or folder is None):
        raise InputError("resume needs an output folder, and excludes overwrite")
    if (
        folder
        and OutputFolder(folder, "reactions", zooms=zooms, resuming=resume).earlier
        and not (resume or overwrite)
    ):
        raise InputError(
            f"{folder} holds earlier results. Go on with --resume, replace them with --overwrite, "
            "or choose another folder."
        )
    table, index = "reactions.csv", "checkpoint/index.safetensors"
    if folder and resume and (folder / table).exists() and not (folder / index).exists():
        raise InputError(f"cannot resume: {folder} has results, but no checkpoint")


class Recorder:
    """`aside` are arrays and notes that go into each checkpoint."""

    def __init__(
        self,
        checkpoint: Checkpoint,
        mesh: Mesh,
        driver: StructureDriver,
        ledger: Ledger,
        steps: int,
        aside: tuple[Arrays, dict[str, Any]],
    ) -> None:
        self._folder = folder = checkpoint.folder.parent
        self._mesh, self._driver, self._ledger = mesh, driver, ledger
        self._checkpoint, self._comm = checkpoint, checkpoint.comm
        self._steps, self._aside = steps, aside
        self._series = results.FieldSeries(folder / "fields", mesh, steps)
        self._next_checkpoint = 0.0

    def start(self, columns: list[str], resume: bool) -> None:
        ledger, table = self._ledger, self._folder / "reactions.csv"
        if resume and self._checkpoint.exists():
            arrays, notes = self._checkpoint.read(self._driver)
            ledger.counts = notes["counts"]
            ledger.rows, ledger.substeps = list(arrays["rows"]), arrays["substeps"].tolist()
            on_root(self._comm, lambda: self._output().clear(".png"))
        else:
            on_root(self._comm, lambda: self._output().clear())
            self._save_checkpoint()
            self._next_checkpoint = 0.0

        def open_table() -> None:
            self._table = results.GrowingTable(table, columns, ledger.rows)

        on_root(self._comm, open_table)
        if ledger.step == 0:
            self._write_fields()

    def _output(self) -> OutputFolder:
        return OutputFolder(self._folder, "reactions")

    def record(self) -> None:
        ledger = self._ledger
        on_root(self._comm, lambda: self._table.append(ledger.step, ledger.rows[-1]))
        self._write_fields()
        if (
            self._comm.bcast(time.monotonic() >= self._next_checkpoint)
            or ledger.step == self._steps
        ):
            self._save_checkpoint()

    def _write_fields(self) -> None:
        if self._series.wants(self._ledger.step):
            fields = self._driver.fields()
            on_root(self._comm, lambda: self._series.write(self._ledger.step, fields))

    def _save_checkpoint(self) -> None:
        start, ledger = time.monotonic(), self._ledger
        arrays = {"rows": np.array(ledger.rows), "substeps": np.array(ledger.substeps)}
        notes = {"counts": ledger.counts, **self._aside[1]}
        self._checkpoint.write(ledger.step, self._driver, arrays | self._aside[0], notes)
        self._next_checkpoint = start + (time.monotonic() - start) / _CHECKPOINT_SHARE

    def finish(self, columns: list[str], fields: Fields, summary: dict[str, Any]) -> None:
        def write() -> None:
            from fe2._pictures import figures  # Matplotlib takes long to load

            write_report(self._folder / "summary.json", summary)
            figures.save_reactions(
                self._folder / "reactions.png", columns, np.array(self._ledger.rows)
            )
            title = f"load factor {self._driver.committed.factor:g}"
            figures.save_fields(self._folder / "fields.png", self._mesh, fields, title)

        on_root(self._comm, write)
