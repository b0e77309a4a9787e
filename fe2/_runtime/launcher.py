"""What the environment says of the MPI launcher. Nothing here starts MPI."""

import os
import re
import shutil
from pathlib import Path

_SIZE_VARIABLES = (
    "OMPI_COMM_WORLD_SIZE",
    "PMI_SIZE",
    "MV2_COMM_WORLD_SIZE",
    "SLURM_STEP_NUM_TASKS",
)
_RANK_VARIABLES = ("OMPI_COMM_WORLD_RANK", "PMI_RANK", "PMIX_RANK", "SLURM_PROCID")
_LOCAL_SIZE_VARIABLES = (
    *("OMPI_COMM_WORLD_LOCAL_SIZE", "MPI_LOCALNRANKS"),
    *("SLURM_STEP_TASKS_PER_NODE", "SLURM_NTASKS_PER_NODE"),
)


def _first_number(names: tuple[str, ...], default: int) -> int:
    """Slurm writes four tasks on each of two nodes as `4(x2)`."""
    values = (re.match(r"\d+", os.environ.get(name, "")) for name in names)
    return next((int(value[0]) for value in values if value), default)


def environment_without_launcher() -> dict[str, str]:
    """For a child process, which must not take itself for a rank."""
    return {name: value for name, value in os.environ.items() if name not in _SIZE_VARIABLES}


def is_launched() -> bool:
    """Whether a launcher has started this process, alone or with others."""
    return any(name in os.environ for name in _RANK_VARIABLES + _SIZE_VARIABLES)


def launched_size() -> int:
    """The number of processes that the launcher has started, or 1 without one."""
    return _first_number(_SIZE_VARIABLES, 1)


def launched_rank() -> int:
    """This process's number among them."""
    return _first_number(_RANK_VARIABLES, 0)


def has_little_shared_memory() -> bool:
    """As in a container, where /dev/shm has 64 MB."""
    return Path("/dev/shm").is_dir() and shutil.disk_usage("/dev/shm").total < 256e6


def ranks_on_machine() -> int:
    """How many of the launcher's processes share this one's node."""
    return _first_number(_LOCAL_SIZE_VARIABLES, 1) if launched_size() > 1 else 1


def cores_per_rank() -> float:
    """Below one where the ranks of this node outnumber its cores."""
    machine = os.cpu_count() or 1
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else machine
    return min(allowed, machine / ranks_on_machine())
