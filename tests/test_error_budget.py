"""The error from a cell's mesh, the scatter of random cells, and the table that ends a run."""

import json
from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from helpers import PULLED, answer_on, error, grid, random_mesh, stress_history, summary

import fe2
from fe2._accuracy.mesh_error import replayed_rows
from fe2._drivers.timeline import Timeline
from fe2._meshing.basis import Basis
from fe2._meshing.subdividing import subdivided

pytestmark = pytest.mark.filterwarnings("ignore::fe2.AccuracyWarning")

PULL = fe2.linear_path([[0.02, 0, 0]], 4)
UNIAXIAL = {"control": ["strain", "stress", "stress"], "tolerance": 1e-5}
FIBRES = """
hypothesis = "plane_strain"
path = { points = [[0.02, 0.0, 0.0]], steps = 2 }
[material]
type = "cell"
mesh = { type = "fibres", fraction = 0.3, count = 2, seed = 5, size = 0.3 }
phases.matrix = { type = "j2", E = 3500.0, nu = 0.35, yield_stress = 30.0, hardening = 100.0 }
phases.fibre = { type = "elastic", E = 72e3, nu = 0.22 }
"""


def in_square(x, y):
    return (abs(x - 0.5) < 0.25) & (abs(y - 0.5) < 0.25)


def metal(hypothesis="plane_strain", yield_stress=250.0, **keys):
    host = fe2.J2(
        E=70e3, nu=0.33, yield_stress=yield_stress, hardening=2e3, hypothesis=hypothesis, **keys
    )
    return {"host": host, "inclusion": fe2.Elastic(E=400e3, nu=0.2, hypothesis=hypothesis)}


def square_cell(count=4, phases=None, shape="quad", fine=False):
    """A square inclusion, in a mesh of the user's. A `fine` one does not lock."""
    mesh = grid(count, count, shape=shape, inclusion=in_square)
    mesh = mesh.second_order().with_formulation("bbar") if fine else mesh
    return fe2.Cell(mesh, phases or metal(), boundary="periodic")


def assert_within_two(estimate, true):
    assert true > 0.003 and 0.5 < estimate / true < 2, (estimate, true)


@pytest.fixture(scope="module")
def converged():
    return fe2.solve_point(square_cell(24, fine=True), PULL, **UNIAXIAL).stress


@pytest.mark.parametrize(
    ("shape", "order"), list(product(["triangle", "quad", "tetrahedron", "brick"], [1, 2]))
)
def test_children_fill_their_parent_and_share_their_sides(shape, order):
    mesh = random_mesh(np.random.default_rng(1), shape, order)
    finer, parent = subdivided(mesh)
    coarse, fine = Basis(mesh), Basis(finer)
    volumes = np.bincount(parent[fine.point_elements], fine.weights)
    assert volumes == pytest.approx(np.bincount(coarse.point_elements, coarse.weights), rel=2e-3)
    assert np.isin(parent[finer.regions["inclusion"]], mesh.regions["inclusion"]).all()
    law = fe2.Elastic(E=1.0, nu=0.3, hypothesis="3d" if mesh.dimension == 3 else "plane_stress")
    uniform = fe2.Cell(finer, {"host": law, "inclusion": law}, boundary="periodic")
    assert error(uniform.elastic_stiffness, law.elastic_stiffness) < 1e-5


@pytest.mark.parametrize(
    ("shape", "advice"),
    [("quad", "times smaller"), ("mixed", 'order = 2 and formulation = "bbar"')],
)
def test_the_estimate_includes_locking(converged, shape, advice):
    result = fe2.solve_point(square_cell(shape=shape), PULL, check_mesh=True, **UNIAXIAL)
    assert_within_two(result.summary["mesh_error"], error(result.stress, converged))
    assert advice in result.summary["mesh_check"]["all"]["advice"]


def test_a_prescribed_stress_does_not_hide_the_error(converged):
    loads = fe2.solve_point(cell := square_cell(), PULL, **UNIAXIAL).stress * [1, 0, 0]
    result = fe2.solve_point(cell, loads, control=["stress"] * 3, check_mesh=True)
    assert_within_two(result.summary["mesh_error"], error(loads, converged))


def test_a_mesh_that_is_exact_has_no_error():
    layers = grid(2, 2, inclusion=lambda x, y: y > 0.5)
    cell = fe2.turned(fe2.Cell(layers, metal(), boundary="periodic"), angle=30)
    entries = fe2.solve_point(cell, PULL, check_mesh=True).summary
    assert entries["mesh_error"] < 1e-3 and entries["mesh_check"]["all"]["advice"] == "within 1 %"


def test_the_advised_size_meets_the_accuracy():
    def solve(size, **options):
        mesh = fe2.fibre_mesh(fraction=0.5, arrangement="square", size=size)
        phases = dict(zip(["matrix", "fibre"], metal().values(), strict=True))
        return fe2.solve_point(fe2.Cell(mesh.with_formulation("full"), phases), PULL, **options)

    coarse = solve(0.3, check_mesh=True, **UNIAXIAL)
    verdict = coarse.summary["mesh_check"]["all"]
    assert verdict["error"] > 0.01 and f"size = {verdict['size']}" in verdict["advice"]
    advised = solve(verdict["size"], **UNIAXIAL).stress
    assert error(advised, solve(0.03, **UNIAXIAL).stress) < 0.015


def test_an_image_against_the_same_picture_in_smaller_pixels(tmp_path):
    picture = np.random.default_rng(2).random((6, 6)) < 0.4
    laws = {str(k): fe2.Elastic(E=modulus, nu=0.3) for k, modulus in enumerate([1.0, 20.0])}

    def properties(times, **options):
        np.save(tmp_path / "cell.npy", np.kron(picture, np.ones((times, times), np.uint8)))
        cell = fe2.Cell(fe2.image_mesh(tmp_path / "cell.npy"), laws, boundary="periodic")
        return fe2.find_properties(cell, **options)

    coarse, fine = properties(2, check_mesh=True), properties(16)
    true = max(abs(coarse[name] / fine[name] - 1) for name in ("E_x", "E_y", "G_xy"))
    assert_within_two(coarse["mesh_error"], true)
    assert "voxels" in coarse["mesh_check"]["all"]["advice"]


def test_properties_check_their_curves(converged):
    cell = square_cell()
    elastic = fe2.find_properties(cell, plastic=False, check_mesh=True)["mesh_error"]
    plastic = fe2.find_properties(cell, check_mesh=True)["mesh_error"]
    in_tension = error(fe2.solve_point(cell, PULL, **UNIAXIAL).stress, converged)
    assert plastic > max(elastic, in_tension / 2)


def test_axes_by_element_pass_to_the_finer_mesh():
    ply = fe2.Orthotropic(E1=100.0, E2=10.0, nu12=0.3, G12=4.0)

    def solve(count, **options):
        mesh = grid(count, count)
        x, y = mesh.points[mesh.elements[0]].mean(axis=1).T
        cell = fe2.Cell(mesh, {"all": fe2.turned(ply, angle=60.0 * in_square(x, y))})
        return fe2.solve_point(cell, PULL[:2], **options)

    coarse = solve(4, check_mesh=True)
    assert_within_two(coarse.summary["mesh_error"], error(coarse.stress, solve(40).stress))


def test_thermal_stress_and_creep_are_replayed_in_time():
    def solve(cell_keys, **options):
        phases = metal(norton=[500.0, 2.0], expansion=2e-5)
        phases["inclusion"] = fe2.Elastic(E=4e5, nu=0.2, expansion=0.0, hypothesis="plane_strain")
        timeline = {"time": [0, 1, 2, 9], "temperature": [0, 50, 100, 100]}
        cell = square_cell(phases=phases, **cell_keys)
        return fe2.solve_point(cell, PULL[[0, 1, 2, 2]], **timeline, **UNIAXIAL, **options)

    coarse = solve({}, check_mesh=True)
    true = error(coarse.stress, solve({"count": 16, "fine": True}).stress)
    assert_within_two(coarse.summary["mesh_error"], true)


def test_replays_keep_the_shape_of_a_winding_history():
    angle = np.linspace(0, 16 * np.pi, 801)
    circles = np.column_stack([np.sin(angle), 1 - np.cos(angle), 0 * angle])
    assert 8 * 8 < len(replayed_rows(metal()["host"], circles, Timeline())) < 300
    assert len(replayed_rows(metal()["host"], np.outer(angle, [1, 0, 0]), Timeline())) == 9


def plate(material, **options):
    sheared = [replace(PULLED[0], uy=0), fe2.Boundary("right", ux=0.02, uy=0.01)]
    return fe2.solve_structure(grid(2, 1), material, sheared, [0, 0.5, 1], **options)


def sheet(yield_stress=250.0, **keys):
    return square_cell(phases=metal("plane_stress", yield_stress), **keys)


@pytest.fixture(scope="module")
def checked_plate():
    return stress_history(lambda: plate(sheet(), check_mesh=True))


def test_a_structure_against_one_of_finer_cells(checked_plate):
    result, stress = checked_plate
    finer = stress_history(lambda: plate(sheet(count=24), tolerance=1e-5))[1]
    assert_within_two(result.summary["mesh_error"], error(stress, finer))


def test_reduced_and_graded_cells_have_the_error_of_their_mesh(checked_plate, tmp_path):
    expected = pytest.approx(checked_plate[0].summary["mesh_error"], rel=0.2)
    graded = fe2.Graded(sheet, {"yield_stress": [245.0, 255.0]})
    assert plate(graded, check_mesh=True).summary["mesh_error"] == expected
    case = fe2.PointCase(material=sheet(), path=PULL, control=["strain"] * 3, tolerance=1e-6)
    case.reduce(tmp_path / "model.safetensors", accuracy=0.05)
    reduced = fe2.load_reduced(tmp_path / "model.safetensors", case.material)
    true, model = (
        case.solve(material=m, check_mesh=True).summary for m in (case.material, reduced)
    )
    assert model["mesh_error"] == pytest.approx(true["mesh_error"])
    assert model["error_budget"]["reduction"]["error"] == model["surrogate_error"] > 0


def test_a_finished_run_is_checked_on_resuming(checked_plate, tmp_path):
    assert "mesh_error" not in plate(sheet(), output=tmp_path).summary
    plate(sheet(), output=tmp_path, resume=True, check_mesh=True)
    assert summary(tmp_path)["mesh_error"] == pytest.approx(checked_plate[0].summary["mesh_error"])


def random_cell(seed):
    laws = {"matrix": metal("plane_stress")["host"], "fibre": fe2.Elastic(E=4e5, nu=0.2)}
    return fe2.Cell(fe2.fibre_mesh(fraction=0.3, count=2, seed=seed, size=0.4), laws)


@pytest.fixture(scope="module")
def sampled():
    return fe2.find_properties(random_cell(7), samples=3)["samples"]


def test_samples_are_the_cells_of_the_next_seeds(sampled):
    alone = [fe2.find_properties(random_cell(seed)) for seed in (7, 8, 9)]
    assert sampled["seeds"] == [7, 8, 9]
    for pick in (
        lambda report: report["E_x"],
        lambda report: report["stiffness"],
        lambda report: report["yield_stress"]["sig_xy"],
        lambda report: report["compressive_yield_stress"]["sig_yy"],
    ):
        values = list(map(pick, alone))
        assert error(pick(sampled["mean"]), np.mean(values, axis=0)) < 1e-9
        assert error(pick(sampled["deviation"]), np.std(values, axis=0, ddof=1)) < 1e-6


def test_two_ranks_give_the_same(sampled, checked_plate):
    code = """
        from test_error_budget import plate, random_cell, sheet
        samples = fe2.find_properties(random_cell(7), samples=3)["samples"]
        answer = samples, plate(sheet(), check_mesh=True).summary["mesh_error"]
    """
    samples, mesh_error = answer_on(2, code)
    assert samples == sampled
    assert mesh_error == pytest.approx(checked_plate[0].summary["mesh_error"], rel=1e-4)


def test_the_table_names_the_flags_and_then_their_results(cli, tmp_path):
    (tmp_path / "case.toml").write_text(FIBRES)
    table = [" ".join(line.split()) for line in cli("point", "case.toml").out.splitlines()[-4:-1]]
    assert table == [
        "reduction none true cells",
        "cell mesh not measured --check-mesh",
        "sampling not measured fe2 properties --samples N",
    ]
    done = cli("properties", "case.toml", "--no-plastic", "--check-mesh", "--samples", 2, "-o", "p")
    report = json.loads((tmp_path / "p/properties.json").read_text())
    assert "not measured" not in done.out and f"{100 * report['mesh_error']:.2f} %" in done.out
    assert f"{report['samples']['deviation']['G_xy']:.5g}" in done.out


def test_what_cannot_be_checked_is_refused_before_any_work(refused, tmp_path):
    (tmp_path / "law.toml").write_text(
        FIBRES.split("[material]")[0] + 'material = { type = "elastic", E = 1.0, nu = 0.3 }'
    )
    refused(["point", "law.toml", "--check-mesh"], "--check-mesh", "no cell")
    refused(["properties", "law.toml", "--samples", 3], "--samples", "no cell")
    (tmp_path / "case.toml").write_text(FIBRES.replace("count = 2", 'arrangement = "square"'))
    refused(["properties", "case.toml", "--samples", 3], "not random")
    refused(["properties", "case.toml", "--samples", 1], "--samples", "from 2")
    assert not (tmp_path / "results").exists()
    nested = square_cell(phases=metal() | {"inclusion": square_cell()})
    with pytest.raises(fe2.InputError, match="within a cell"):
        fe2.solve_point(nested, PULL, check_mesh=True)


@pytest.mark.filterwarnings("ignore::fe2.AccuracyWarning")
def test_built_in_voxels_and_laminates_are_made_anew():
    solid, stiff = (fe2.Elastic(E=E, nu=0.3, hypothesis="3d") for E in (1, 10))
    fibres = fe2.short_fibre_mesh(fraction=0.1, aspect=2, count=8, voxels=8)
    cell = fe2.Cell(fibres, {"matrix": solid, "fibre": stiff})
    report = fe2.find_properties(cell, samples=2, check_mesh=True)
    assert 0 < report["samples"]["deviation"]["E_x"] < 0.2 and 0.001 < report["mesh_error"] < 0.2
    lattice = fe2.Cell(fe2.lattice_mesh("gyroid", fraction=0.5, voxels=12), {"solid": solid})
    ply = fe2.Cell(fe2.void_mesh(size=0.3), {"matrix": fe2.Elastic(E=1, nu=0.3)})
    for material, strain in ((lattice, np.eye(6)[:1]), (fe2.Laminate(ply, [30, 30]), [[1, 0, 0]])):
        result = fe2.solve_point(material, 1e-3 * np.array(strain), check_mesh=True)
        assert 0 < result.summary["mesh_error"] < 0.5
