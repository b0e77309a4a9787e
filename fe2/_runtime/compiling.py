"""Just-in-time compilation that many ranks can share and a kill cannot wedge."""

import fcntl
import hashlib
import os
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba

_depth = 0
_compile_seconds = 0.0


@cache
def cache_folder() -> Path:
    home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    folder = Path(os.environ.get("FE2_CACHE") or home / "fe2")
    with suppress(OSError):
        folder.mkdir(parents=True, exist_ok=True)
    return folder if os.access(folder, os.W_OK) else Path(tempfile.mkdtemp(prefix="fe2-"))


@contextmanager
def compile_lock() -> Iterator[None]:
    """One process compiles while the others wait. The system frees the lock of a killed one."""
    global _depth, _compile_seconds
    if _depth:
        yield
        return
    start = time.perf_counter()
    cache_folder().mkdir(parents=True, exist_ok=True)  # it may be deleted at any time
    with (cache_folder() / "lock").open("a") as lock:
        with suppress(OSError):  # some cluster file systems have no locks
            fcntl.flock(lock, fcntl.LOCK_EX)
        _depth += 1
        try:
            yield
        finally:
            _depth -= 1
            _compile_seconds += time.perf_counter() - start


def solve_clock() -> float:
    """Seconds on a clock that stands still while code is compiled or loaded."""
    return time.perf_counter() - _compile_seconds


# Reordering and fusing are allowed; assuming that there is no NaN is not.
_OPTIONS: dict[str, Any] = {
    "error_model": "numpy",
    "fastmath": {"contract", "reassoc", "nsz", "arcp"},
}


@cache
def _digest(folder: Path) -> str:
    """Numba watches only a kernel's own file, but its helpers may be anywhere in that folder."""
    sources = [Path(__file__), *sorted(folder.glob("*.py"))]
    return hashlib.sha256(b"".join(file.read_bytes() for file in sources)).hexdigest()[:12]


def kernel[F: Callable[..., Any]](function: F) -> F:
    """Compile a function with Numba on first use, and keep it in fe2's cache.

    Only Python may call it. A kernel that another one calls is optimised twice, and the process
    that compiles it then runs a copy that rounds differently from the cached one.
    """
    folder = cache_folder() / "kernels" / _digest(Path(function.__code__.co_filename).parent)
    users_folder, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(folder)
    try:
        dispatcher = numba.njit(cache=True, **_OPTIONS)(function)
    finally:
        numba.config.CACHE_DIR = users_folder
    dispatcher.compile = compile_lock()(dispatcher.compile)
    return dispatcher


def inlined[F: Callable[..., Any]](function: F) -> F:
    """A helper that becomes part of the kernels that call it."""
    return numba.njit(forceinline=True, **_OPTIONS)(function)
