"""The stated size limits that more than one layer checks."""

import os
from contextlib import suppress
from pathlib import Path

from fe2._runtime.errors import InputError
from fe2._runtime.launcher import ranks_on_machine

MOST_NODES = 5_000_000
MOST_MESH_BYTES = 1e9
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def require_few_nodes(count: int) -> None:
    """Refuse a mesh past the limit, before it fills the memory."""
    if count > MOST_NODES:
        raise InputError(f"{count:,} nodes are past the limit of {MOST_NODES:,}")


def machine_memory() -> float:
    """In bytes: the physical memory, or a container's limit."""
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    for file in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):  # there is none, or it is "max"
            limits.append(int(Path(file).read_text()))
    return min(limits)


def require_memory(size: float, task: str, remedy: str) -> None:
    """Refuse a task that needs so many bytes on each rank, before it fills the memory."""
    ranks = ranks_on_machine()
    if size * ranks > (memory := machine_memory()):
        on_each = f" on each of {ranks} ranks" if ranks > 1 else ""
        raise InputError(
            f"{task} would need about {size / 1e9:.3g} GB{on_each}, and this machine has "
            f"{memory / 1e9:.3g} GB: {remedy}"
        )
