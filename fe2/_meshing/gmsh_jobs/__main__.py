"""The child: it answers each line of JSON with the length and the bytes of an `.npz` archive."""

import io
import json
import os
import sys
import threading
import time
from importlib import import_module
from typing import Any

import numpy as np

from fe2._runtime.errors import InputError


def _leave_with_parent(parent: int) -> None:
    while os.getppid() == parent:
        time.sleep(0.5)
    os._exit(1)


def _answer(module: str, name: str, arguments: list[Any]) -> dict[str, Any]:
    try:
        import gmsh
    except (OSError, ImportError) as error:
        return {"no gmsh": str(error)}
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    gmsh.option.setNumber("General.Terminal", 0)
    gmsh.option.setNumber("General.NumThreads", 1)
    try:
        return getattr(import_module(module), name)(gmsh, *arguments)
    except InputError as error:
        return {"refusal": str(error)}
    except Exception as error:  # gmsh raises nothing more specific
        return {"refusal": f"gmsh cannot mesh it ({error})"}
    finally:
        gmsh.finalize()


threading.Thread(target=_leave_with_parent, args=(os.getppid(),), daemon=True).start()
with os.fdopen(os.dup(1), "wb") as _answers:
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)  # OpenCASCADE prints there
    for _request in sys.stdin:
        np.savez(_archive := io.BytesIO(), allow_pickle=False, **_answer(*json.loads(_request)))
        _answers.write(_archive.tell().to_bytes(8) + _archive.getvalue())
        _answers.flush()
os._exit(0)
