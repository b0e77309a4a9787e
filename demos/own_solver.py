"""The demos' plate in a DOLFINx script of your own, with any of fe2's materials.

Run it as `python demos/own_solver.py law`, or with `cell` or `lstm`.
"""

import sys
from pathlib import Path
from typing import Any

import fe2
import surrogate

comm = fe2.world()  # starts MPI, which must come before DOLFINx

import numpy as np
import ufl
from dolfinx import fem, io
from dolfinx.fem.petsc import LinearProblem

here = Path(__file__).parent
case: Any = fe2.load_case(here / "cases/plate.toml")
cell = case.material
lstm = surrogate.load_model("layered-lstm").material(cell)
materials = {"law": cell.phases["inclusion"], "cell": cell, "lstm": lstm}

plate = io.gmsh.read_from_msh(here.parent / "meshes/plate.msh", comm, gdim=2)
space = fem.functionspace(plate.mesh, ("Lagrange", 2, (2,)))
u, du, v = fem.Function(space), ufl.TrialFunction(space), ufl.TestFunction(space)


def strain(w: Any) -> Any:
    return ufl.as_vector([w[0].dx(0), w[1].dx(1), w[0].dx(1) + w[1].dx(0)])


def dofs(edge: str, axis: int) -> Any:
    facets = plate.facet_tags.find(plate.physical_groups[edge].tag)
    return fem.locate_dofs_topological(space.sub(axis), 1, facets)


points = fe2.QuadratureMaterial(materials[sys.argv[1]], strain(u), degree=2)
force = ufl.dot(points.stress, strain(v)) * points.dx
stiffness = ufl.dot(points.tangent * strain(du), strain(v)) * points.dx

lift, probe = fem.Constant(plate.mesh, 0.0), fem.Function(space)
supports = [("left", 0, 0.0), ("bottom", 1, 0.0), ("top", 1, lift)]
held = [fem.dirichletbc(value, dofs(edge, i), space.sub(i)) for edge, i, value in supports]
direct = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
newton = LinearProblem(stiffness, -force, bcs=held, petsc_options=direct, petsc_options_prefix="a")
probe.x.array[dofs("top", 1)] = 1
reaction = fem.form(ufl.action(force, probe))

for step in np.diff(case.factors):
    lift.value = 0.2 * step
    for _ in range(25):
        change = newton.solve().x
        u.x.array[:] += change.array
        lift.value = 0.0
        points.update()
        if comm.allreduce(change.array @ change.array) < 1e-14:
            break
    else:
        sys.exit("no convergence")
    points.commit()
    total = comm.allreduce(fem.assemble_scalar(reaction))
    if comm.rank == 0:
        print(f"force {total:.9f}")

if (error := points.check()) is not None and comm.rank == 0:
    print(f"the network is {error:.2%} off the cell")
