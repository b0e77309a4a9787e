"""fe2's materials in a user's own DOLFINx forms."""

import re
from dataclasses import replace

import pytest
from helpers import ROOT, answer_on, error, reaction_error, run_python

import fe2
import surrogate

CUBE = """
import surrogate, ufl
from dolfinx import fem, mesh as meshing
mesh = meshing.create_unit_cube(comm, 3, 2, 2, ghost_mode=meshing.GhostMode.shared_facet)
u = fem.Function(fem.functionspace(mesh, ("Lagrange", 2, (3,))))
pairs = [(0, 0), (1, 1), (2, 2), (0, 1), (0, 2), (1, 2)]
strain = ufl.as_vector([u[i].dx(j) + (i != j) * u[j].dx(i) for i, j in pairs])
law = fe2.J2(**STEEL, backstress=[[20, 200]], hypothesis="3d")
points = fe2.QuadratureMaterial(law, strain)
every = np.arange(len(points.stress.function_space.dofmap.list), dtype=np.int32)
left = every[meshing.compute_midpoints(mesh, 3, every)[:, 0] < 0.3]
some = fe2.QuadratureMaterial(law, strain, cells=left)
state, gaps = law.initial_state(4 * len(every)), []
for level, turn in ((0.01, 0), (-0.02, 1)):
    for trial in (3 * level, level):
        u.interpolate(lambda x: trial * np.roll(x, turn + 1, 0) ** 2 + trial * x)
        points.update(); some.update()
    points.commit(); some.commit()
    places = points.stress.function_space.element.interpolation_points
    values = fem.Expression(strain, places).eval(mesh, every).reshape(-1, 6)
    stress, tangent, state = law.update(values, state)
    order = points.stress.function_space.dofmap.list
    inside = np.isin(every, left).repeat(4)[:, None]
    gaps += [
        error(points.stress.x.array.reshape(-1, 6)[order.ravel()], stress),
        error(points.tangent.x.array.reshape(-1, 6, 6)[order.ravel()], tangent),
        np.abs(some.stress.x.array.reshape(-1, 6)[order.ravel()] - inside * stress).max(),
    ]
answer = comm.allreduce(gaps), mesh.topology.index_map(3).num_ghosts, points.check()
"""


def test_a_solid_with_ghost_cells_a_region_and_rejected_trials():
    gaps, ghosts, check = answer_on(3, CUBE)
    assert max(gaps) < 1e-12 and ghosts > 0 and check is None


@pytest.mark.parametrize(("name", "ranks"), [("law", 1), ("lstm", 2)])
def test_the_demo_matches_a_run(name, ranks):
    case = fe2.load_case(ROOT / "demos/cases/plate.toml")
    lstm = surrogate.load_model("layered-lstm").material(case.material)
    material = lstm if name == "lstm" else case.material.phases["inclusion"]
    run = replace(case, material=material, tolerance=1e-10, zoom=()).solve()
    done = run_python(ROOT / "demos/own_solver.py", name, ranks=ranks)
    forces = list(map(float, re.findall(r"force (\S+)", done.stdout)))
    assert reaction_error(forces, run.reactions["top"][1:, 1]) < 1e-6, done.stderr
    if name == "lstm":
        found = float(re.search(r"is (\S+)% off", done.stdout)[1]) / 100
        assert error(found, run.summary["surrogate_material_error"]) < 0.05


def test_a_cell_and_mistakes():
    stress, messages = answer_on(
        2,
        """
        import ufl
        from dolfinx import fem, graph, mesh as meshing
        # One rank has no cell, which ParMETIS refuses.
        scotch = graph.partitioner_scotch()
        dealing = meshing.create_cell_partitioner(scotch, meshing.GhostMode.none, 2)
        quadrilateral = meshing.CellType.quadrilateral
        mesh = meshing.create_unit_square(comm, 1, 1, quadrilateral, partitioner=dealing)
        strain, messages = fem.Constant(mesh, np.zeros(3)), []
        points = fe2.QuadratureMaterial(coarse_cell(), strain, degree=1)
        for strain.value in WINDING[1:]:
            points.update()
            points.commit()
        stress = comm.allreduce(points.stress.x.array.reshape(-1, 3).sum(axis=0))
        strain.value = np.nan
        wrong = lambda: fe2.QuadratureMaterial(coarse_cell(), ufl.as_vector([strain[0]] * 4))
        for mistake in (points.commit, wrong, points.update):
            try:
                mistake()
            except (fe2.InputError, fe2.ConvergenceError) as caught:
                messages.append(f"{type(caught).__name__} {caught}")
        answer = error(stress, fe2.solve_point(coarse_cell(), WINDING).stress[-1]), messages
        """,
    )
    assert stress < 1e-7 and "update() first" in messages[0] and "gamma_xy]" in messages[1]
    assert messages[2].startswith("ConvergenceError")
