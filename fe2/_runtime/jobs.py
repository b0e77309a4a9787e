"""What holds while any long task of fe2 runs."""

from collections.abc import Iterator
from contextlib import contextmanager

from fe2._runtime.interrupts import explaining_interrupts
from fe2._runtime.ownership import guarding_inputs
from fe2._runtime.progress import watching_long_solves
from fe2._runtime.threads import sharing_cores


@contextmanager
def job() -> Iterator[None]:
    """Mark a long task, as a block or a decorator.

    Within it, threads are held to this rank's cores, no output replaces a file that was read, and
    a `KeyboardInterrupt` says what is saved.
    """
    with sharing_cores(), guarding_inputs(), explaining_interrupts(), watching_long_solves():
        yield
