"""Names for the types of arrays and paths."""

import os
from typing import Any

import numpy as np
from numpy.typing import NDArray

type Floats = NDArray[np.float64]
type Indices = NDArray[np.integer[Any]]
type Mask = NDArray[np.bool_]
type Arrays = dict[str, NDArray[Any]]
type PathLike = str | os.PathLike[str]
type Comm = Any  # mpi4py's, which must not be imported before fe2 has started it
