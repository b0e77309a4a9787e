"""The FEniCS libraries, in the order that they must be loaded."""

import fe2._runtime.mpi  # noqa: F401

# isort: split
import basix
import basix.ufl
import dolfinx
import ufl
from petsc4py import PETSc

__all__ = ["PETSc", "basix", "dolfinx", "ufl"]
