"""What holds while any long task of fe2 runs."""

from collections.abc import Iterator
from contextlib import contextmanager

from fe2._runtime.compiling import cache_folder
from fe2._runtime.interrupts import explaining_interrupts
from fe2._runtime.ownership import guarding_inputs
from fe2._runtime.threads import sharing_cores


@contextmanager
def job() -> Iterator[None]:
    """A block or a decorator. Within it, threads are held to this rank's cores, no output replaces
    a file that was read, and a `KeyboardInterrupt` says what is saved."""
    cache_folder().mkdir(parents=True, exist_ok=True)  # it may have been deleted since the last
    with sharing_cores(), guarding_inputs(), explaining_interrupts():
        yield
