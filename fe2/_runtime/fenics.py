"""The FEniCS libraries, in the order that they must be loaded."""

from fe2._runtime.mpi import PETSc

# isort: split
import basix
import basix.ufl
import dolfinx
import ufl

__all__ = ["PETSc", "basix", "dolfinx", "ufl"]
