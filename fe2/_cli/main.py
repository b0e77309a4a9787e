"""The `fe2` command: its plugins, its messages and its exit codes."""

import atexit
import gc
import os
import sys
import traceback
import warnings
from functools import cache
from importlib import metadata
from typing import Annotated

from typer import Exit, Option, Typer

from fe2._cli import commands, starting
from fe2._cli.printing import print_text, speaks
from fe2._runtime.errors import AccuracyWarning, ConvergenceError, InputError
from fe2._runtime.interrupts import ending_on_signals
from fe2._runtime.launcher import is_launched
from fe2._runtime.ownership import guarding_inputs
from fe2._runtime.progress import say


def _version(asked: bool) -> None:
    if asked:
        print_text(f"fe2 {metadata.version('fe2')}")
        raise Exit


def _root(
    version: Annotated[
        bool, Option("--version", callback=_version, help="Show the version.")
    ] = False,
) -> None:
    """Two-scale simulation of materials: cells, FE² structures and neural surrogates."""


def create_app() -> Typer:
    """The application, with fe2's commands and those of its plugins."""
    app = Typer(
        add_completion=False,
        no_args_is_help=True,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
    )
    app.callback()(_root)
    commands.register(app)
    starting.register(app)
    for plugin in metadata.entry_points(group="fe2.commands"):
        plugin.load()(app)
    return app


def _tell(kind: str, text: object) -> None:
    if speaks():
        say(f"{kind}: {text}")


def main(arguments: list[str] | None = None) -> None:
    """Exits with 2 for bad input, and with 1 for a solve or a write that fails."""
    # Loading the libraries makes millions of lasting objects, not worth scanning for garbage.
    gc.set_threshold(200_000)
    atexit.register(gc.freeze)
    if not is_launched():
        # MPI's UCX library is slow to set up its watch on memory, which only serves a network.
        os.environ.setdefault("UCX_MEM_EVENTS", "no")
    try:
        with warnings.catch_warnings(), ending_on_signals(speaks()), guarding_inputs():
            warnings.simplefilter("always", AccuracyWarning)
            tell_once = cache(_tell)
            warnings.showwarning = lambda message, *_: tell_once("warning", str(message))
            create_app()(arguments, prog_name="fe2")
    except (InputError, ImportError, ConvergenceError) as error:
        _tell("error", error)
        sys.exit(1 if isinstance(error, ConvergenceError) else 2)
    except OSError as error:
        cause = f"{error.filename}: {error.strerror}" if error.filename else error
        _tell("error", f"{cause}. What was finished before is kept.")
        sys.exit(1)
    except Exception as error:
        if isinstance(error, MemoryError):
            say(f"error: out of memory ({error}); use a coarser mesh or more nodes")
        else:
            traceback.print_exc()
        # This may have hit one rank alone, and the others would wait for it for ever.
        if (mpi := sys.modules.get("mpi4py.MPI")) and mpi.COMM_WORLD.size > 1:
            mpi.COMM_WORLD.Abort(1)
        sys.exit(1)
