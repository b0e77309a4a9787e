"""Several ranks against one."""

import os

import pytest
from helpers import CASES, answer_on, coarse_cell, edited_case, error, run_python

SOLVES = """
import fe2._drivers.structure, fe2._fem.solvers.petsc
answer = {}
# The first is small enough to be factorised on one rank; the second is made to go through MUMPS.
for boundary, fe2._fem.solvers.petsc._MOST_GATHERED in (("linear", 8000), ("periodic", 100)):
    cell = coarse_cell(backend="distributed", boundary=boundary, comm=comm)
    result = fe2.solve_point(cell, WINDING, tolerance=1e-11)
    answer |= {boundary: result.stress, boundary + " tangent": result.tangent}
    answer[boundary + " fields"] = cell.fields(result.state).equivalent_plastic_strain

def solve(*problem, **options):
    return fe2.solve_structure(*problem, fe2.linear_path([1, -1], 3), tolerance=1e-11, **options)

regions = grid(2, 2, inclusion=lambda x, y: x + y > 1.2)
materials = {"host": coarse_cell(), "inclusion": fe2.J2(**STEEL)}
result = solve(regions, materials, SHEARED, zoom=[[0, 0], [1, 0]])
answer |= {"fe2": result.reactions["top"], "zoom": result.zooms[1].stress}

# From here on DOLFINx partitions the structure too: over two ranks of three, then over all.
for unknowns in (70, 1):
    fe2._drivers.structure._UNKNOWNS_PER_RANK = unknowns
    mesh = grid(9, 8, shape="mixed")
    answer[f"law {unknowns}"] = solve(mesh, fe2.J2(**STEEL), SHEARED).fields.stress
two_elements = grid(1, 1, shape="triangle")
answer["idle rank"] = solve(two_elements, coarse_cell(), PULLED).reactions["top"]
"""


@pytest.fixture(scope="module")
def serial():
    return answer_on(1, SOLVES)


@pytest.mark.parametrize("ranks", [2, 3])
def test_ranks_agree(serial, ranks):
    parallel = answer_on(ranks, SOLVES)
    assert {
        name: gap for name in serial if (gap := error(parallel[name], serial[name])) > 1e-9
    } == {}


def test_a_cell_that_fails_on_one_rank_cuts_the_step_on_all():
    cuts, cut, halves = answer_on(
        2,
        """
        class Flaky(fe2.J2):
            armed = comm.rank == 1
            def update(self, strain, state):
                if self.armed and state["equivalent_plastic_strain"].any():
                    self.armed = False
                    raise fe2.ConvergenceError("once")
                return super().update(strain, state)

        def solve(law, factors):
            cell = fe2.Cell(fe2.void_mesh(size=0.3), {"matrix": law(**STEEL)})
            return fe2.solve_structure(grid(1, 2), cell, SHEARED, factors, tolerance=1e-10)

        cut, halves = solve(Flaky, [0.1, 0.2]), solve(fe2.J2, [0.1, 0.15, 0.2])
        answer = comm.allgather(cut.summary["step_cuts"]), cut.fields.stress, halves.fields.stress
        """,
    )
    assert cuts == [1, 1] and error(cut, halves) < 1e-8


def test_work_is_shared_even_if_dealing_puts_all_yielding_on_one_rank():
    held, work = answer_on(
        2,
        """
        from fe2._meshing.basis import Basis
        from fe2._drivers.region_points import RegionPoints, rebalance
        from fe2._fem.partition import Partition
        share = Partition(Basis(grid(5, 1)), comm, 1)
        region = RegionPoints(coarse_cell(), np.arange(20), share, 1e-8, "monolithic")
        for level in (0.02, 0.025):
            region.points.evaluate(np.outer(region.ids % 2, [0, level, 0]), fe2.Step())
            region.points.commit()
            work = comm.allgather(region.points.cost.sum())
            rebalance([region], comm)
        answer = comm.allreduce(region.ids.tolist()), work
        """,
    )
    assert sorted(held) == list(range(20)) and max(work) < 1.3 * min(work)


def test_triangles_scattered_among_quadrilaterals_go_with_their_neighbours():
    shared_nodes, dealt = answer_on(
        2,
        """
        from fe2._meshing.basis import Basis
        from fe2._fem.partition import _local_rows
        from fe2._fem.partition import Partition
        plain = grid(40, 40)
        quads, cut = plain.elements[0], np.random.default_rng(0).random(1600) < 0.1
        triangles = np.vstack([quads[cut, :3], quads[cut][:, [0, 2, 3]]])
        partition = Partition(Basis(fe2.Mesh(plain.points, [triangles, quads[~cut]])), comm, 2)
        lone = _local_rows(plain.points, quads[::2, :3], comm)  # no two share a side
        shared = int(sum(partition.nodes.rank_of < partition.highest_rank))
        answer = shared, comm.allreduce(lone.tolist())
        """,
    )
    assert shared_nodes < 2 * 41 and sorted(dealt) == list(range(800))  # a straight cut has 41


def test_one_rank_may_use_a_cell_alone():
    code = "answer = comm.rank or coarse_cell(backend='distributed').elastic_stiffness[0, 0]"
    expected = coarse_cell().elastic_stiffness[0, 0]
    assert answer_on(2, code + "\ncomm.Barrier()") == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize(
    ("command", "name", "change", "words"),
    [
        ("point", "peric", ("0.15", "0.9"), "does not fit"),
        ("run", "plate_j2", ('"top"', '"tpo"'), "Did you mean 'top'"),
    ],
)
def test_bad_input_ends_every_rank_with_one_message(tmp_path, command, name, change, words):
    done = run_python(
        "-m", "fe2", command, edited_case(tmp_path, name, change), ranks=3, cwd=tmp_path
    )
    assert done.returncode == 2 and done.stderr.count("error:") == 1
    assert words in done.stderr and "Traceback" not in done.stderr


def test_a_launcher_of_another_mpi_is_detected(tmp_path):
    foreign = os.environ | {"OMPI_COMM_WORLD_SIZE": "4", "OMPI_COMM_WORLD_RANK": "0"}
    done = run_python("-m", "fe2", "point", CASES / "j2.toml", env=foreign, cwd=tmp_path)
    assert done.returncode == 2 and "another MPI" in done.stderr
