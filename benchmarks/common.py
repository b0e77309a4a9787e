"""What the benchmarks share. Import it first: it limits every library to one thread."""

import json
import os
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

for _name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ[_name] = "1"

CASES = Path(__file__).parents[1] / "tests/cases"


def seconds(task: Callable[[], object], repeats: int = 1) -> float:
    """The shortest of some runs, as other load only ever adds time."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        task()
        times.append(time.perf_counter() - start)
    return min(times)


def peak_megabytes() -> float:
    """This process's peak resident memory. Unlike getrusage, this does not inherit the parent's."""
    lines = Path("/proc/self/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith("VmHWM")) * 1024 / 1e6


def on_ranks(ranks: int, script: str, *arguments: object, **variables: str) -> Any:
    """Run a script afresh under MPI, and return the JSON on its last line."""
    command = ["mpirun", "-n", str(ranks), sys.executable, script, *map(str, arguments)]
    done = subprocess.run(command, check=True, stdout=subprocess.PIPE, env=os.environ | variables)
    return json.loads(done.stdout.splitlines()[-1])
