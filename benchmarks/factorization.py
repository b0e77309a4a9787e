"""fe2's own Cholesky kernel beside the libraries', on the whole matrix of speed.toml.

Nothing is condensed here, and every solver reuses its ordering and symbolic factor.
"""

from common import CASES, seconds

# isort: split
from typing import Any

import numpy as np
import pypardiso
from scipy.sparse import coo_array, csr_matrix, triu

import fe2
from fe2._fem.forms import Forms
from fe2._runtime.fenics import PETSc

case: Any = fe2.load_case(CASES / "speed.toml")
mesh, law = case.material.mesh, case.material.phases["inclusion"]
cell = fe2.Cell(mesh, dict.fromkeys(mesh.regions, law))
own = cell._problem.system

forms = Forms(mesh.points, mesh.elements[0])
values = forms.stiffness(np.tile(law.elastic_stiffness, (len(mesh._weights), 1, 1)))
free = np.repeat(cell._free_node >= 0, 2)
rows, columns = forms.pattern()
places = (2 * rows[:, None] + [0, 0, 1, 1]).ravel(), (2 * columns[:, None] + [0, 1, 0, 1]).ravel()
stiffness = csr_matrix(coo_array((values, places)))[free][:, free]


def with_petsc(package: str, ordering: str | None) -> float:
    matrix = PETSc.Mat().createAIJ(
        stiffness.shape,
        csr=(
            stiffness.indptr.astype(PETSc.IntType),
            stiffness.indices.astype(PETSc.IntType),
            stiffness.data,
        ),
    )
    factor = PETSc.PC().create()
    factor.setOperators(matrix)
    factor.setType("cholesky")
    factor.setFactorSolverType(package)
    if ordering:
        factor.setFactorOrdering(ordering)

    def again() -> None:
        matrix.scale(1.001)
        factor.setUp()

    return seconds(again, 50)


def with_pardiso() -> float:
    solver, upper = pypardiso.PyPardisoSolver(mtype=2), csr_matrix(triu(stiffness))
    load = np.zeros((upper.shape[0], 1))
    solver.factorize(upper)
    solver.set_phase(22)
    return seconds(lambda: solver._call_pardiso(upper, load), 50)


times = {
    "fe2, assembly included": seconds(own.factorize, 50),
    "PETSc": with_petsc("petsc", "qmd"),
    "MUMPS": with_petsc("mumps", None),
    "Pardiso": with_pardiso(),
}
for name, time in times.items():
    print(f"{name:24}{1e3 * time:7.2f} ms{time / times['fe2, assembly included']:7.1f} x")
