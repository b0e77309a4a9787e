"""Tasks on threads. How work is split never depends on their number, so neither do results."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from functools import cache

from fe2._runtime.launcher import cores_per_rank

# On a smaller grid, waking a thread takes as long as its task.
_LEAST_THREADED_VOXELS = 200_000


def thread_count(voxels: int) -> int:
    """This rank's cores, or fewer if OMP_NUM_THREADS says so."""
    if voxels < _LEAST_THREADED_VOXELS:
        return 1
    limit = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0]
    cores = int(cores_per_rank())
    return max(1, min(cores, int(limit)) if limit.isdecimal() else cores)


@cache
def _pool(threads: int, process: int) -> ThreadPoolExecutor:
    """A forked process has lost its parent's threads, and needs a pool of its own."""
    return ThreadPoolExecutor(threads - 1, "fe2")


def shares(count: int, threads: int) -> list[slice]:
    """At most `threads` runs that cover `count` items."""
    runs = max(1, min(count, threads))
    return [slice(count * run // runs, count * (run + 1) // runs) for run in range(runs)]


def map_over_threads[T, R](threads: int, task: Callable[[T], R], items: Sequence[T]) -> list[R]:
    def run(share: slice) -> list[R]:
        return [task(item) for item in items[share]]

    first, *others = shares(len(items), threads)
    futures = [_pool(threads, os.getpid()).submit(run, share) for share in others]
    try:
        results = run(first)
    finally:
        wait(futures)  # or they would write to arrays that the next task uses
    return results + [result for future in futures for result in future.result()]
