"""Progress, on standard error."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import TYPE_CHECKING

from fe2._runtime.lazy import defer_imports

if TYPE_CHECKING:
    from rich import console, progress
defer_imports(globals())

# A log shows that the run is alive, but stays short.
_SECONDS_BETWEEN_LINES = 20
_SECONDS_OF_A_LONG_SOLVE = 10


@dataclass
class _Watch:
    """When there was last a sign of life, and what is being solved."""

    last_sign: float
    label: str = ""


_watch: ContextVar[_Watch | None] = ContextVar("watch", default=None)


def printable(text: str) -> str:
    """The text with control characters spelt out, as users' names must not steer the terminal."""
    return "".join(c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in text)


def say(text: str) -> None:
    """Print a line of progress on standard error.

    Parameters
    ----------
    text
        The line. Every rank that calls this prints it.
    """
    print(printable(text), file=sys.stderr, flush=True)
    _note_sign_of_life()


def _note_sign_of_life() -> None:
    if watch := _watch.get():
        watch.last_sign = time.monotonic()


@contextmanager
def watching_long_solves() -> Iterator[None]:
    """A call of `show_long_solves` holds until the end of this block."""
    token = _watch.set(_watch.get())
    try:
        yield
    finally:
        _watch.reset(token)


def show_long_solves(shown: bool) -> None:
    """From now on, an iterative solve prints a line if nothing else has for a while."""
    if shown:
        _watch.set(_Watch(time.monotonic()))


@contextmanager
def long_solve(label: str) -> Iterator[None]:
    """Name the solve in those lines."""
    watch = _watch.get() or _Watch(0.0)
    outer = watch.label
    watch.label = f"{outer}{label}: "
    try:
        yield
    finally:
        watch.label = outer


def report_iteration(text: str) -> None:
    """A solver calls this at every iteration."""
    watch = _watch.get()
    if watch and time.monotonic() > watch.last_sign + _SECONDS_OF_A_LONG_SOLVE:
        say(watch.label + text)


@contextmanager
def progress_bar(label: str, total: int, shown: bool) -> Iterator[Callable[[int], None]]:
    """Show a bar on a terminal. A log gets a line now and then instead.

    Parameters
    ----------
    label
        What is counted.
    total
        The count at the end.
    shown
        Whether this rank shows anything.

    Yields
    ------
    A function that takes the count so far.
    """
    if shown and sys.stderr.isatty():
        with progress.Progress(
            progress.TextColumn(label),
            progress.BarColumn(),
            progress.MofNCompleteColumn(),
            progress.TimeRemainingColumn(),
            console=console.Console(stderr=True),
        ) as bar:
            task = bar.add_task(label, total=total)

            def move(done: int) -> None:
                bar.update(task, completed=done)
                _note_sign_of_life()

            yield move
        return
    last_line = time.monotonic()

    def log(done: int) -> None:
        nonlocal last_line
        if shown and (done == total or time.monotonic() > last_line + _SECONDS_BETWEEN_LINES):
            say(f"{label} {done}/{total}")
            last_line = time.monotonic()

    yield log
