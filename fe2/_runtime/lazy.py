"""Public names that load on first use, so that `fe2 --help` starts no MPI, Numba or PyTorch."""

from collections.abc import Callable
from contextlib import suppress
from importlib import import_module
from typing import Any

from fe2._runtime.launcher import launched_size


def lazy_names(package: str, modules: dict[str, tuple[str, ...]]) -> Callable[[str], Any]:
    """A package's `__getattr__`, which imports each name from its module when it is first used."""
    if launched_size() > 1:
        # Starting MPI takes all ranks, and the package's import is the one line that all run.
        with suppress(ImportError):  # its first use reports that
            import_module("fe2._runtime.mpi")

    def load(name: str) -> Any:
        for module, names in modules.items():
            if name in names:
                return getattr(import_module(f"{package}.{module}"), name)
        raise AttributeError(f"module '{package}' has no attribute '{name}'")

    return load
