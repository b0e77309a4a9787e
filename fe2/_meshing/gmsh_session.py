"""A quiet gmsh model that leaves a user's own gmsh work as it was."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

_BASE_OPTIONS = {"General.Terminal": 0, "General.NumThreads": 1}


@contextmanager
def gmsh_model(options: Mapping[str, float]) -> Iterator[Any]:
    try:
        import gmsh
    except OSError as error:
        raise ImportError(
            f"gmsh cannot load a system library ({error}). On Debian or Ubuntu: apt-get install "
            "libglu1-mesa libgl1 libxrender1 libxcursor1 libxft2 libxinerama1 libgomp1"
        ) from None
    ours = not gmsh.isInitialized()
    if ours:
        gmsh.initialize(readConfigFiles=False, interruptible=False)
    current = gmsh.model.getCurrent()
    wanted = {**_BASE_OPTIONS, **options}
    before = {name: gmsh.option.getNumber(name) for name in wanted}
    for name, value in wanted.items():
        gmsh.option.setNumber(name, value)
    gmsh.model.add("fe2")
    try:
        yield gmsh
    finally:
        if ours:
            gmsh.finalize()
        else:
            gmsh.model.remove()
            gmsh.model.setCurrent(current)
            for name, value in before.items():
                gmsh.option.setNumber(name, value)
