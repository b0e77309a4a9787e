"""The voxel back end, against the back ends that list the mesh, closed forms and FANS."""

import json

import numpy as np
import pytest
from helpers import CASES, answer_on, error, stresses, summary, tangent_by_differences

import fe2
from fe2._meshing.voxels import VOID, voxel_mesh
from fe2._runtime import limits
from fe2._voxels import layout

pytestmark = pytest.mark.filterwarnings("ignore:.*first-order elements lock")

SOLID = {"hypothesis": "3d"}
PULL = ["strain"] + ["stress"] * 5


def random_grid(shape=(5, 4, 9), voids=0.08, axes=False):
    rng = np.random.default_rng(1)
    labels = rng.choice([VOID, 0, 1], shape, p=[voids, 0.7 - voids, 0.3])
    directions = None
    if axes:
        directions = rng.normal(size=(*shape, 3))
        directions[..., len(shape) :] = 0
    cell_data = {} if directions is None else {"axes": directions}
    spacing = np.array([0.3, 0.2, 0.25][: len(shape)])
    return voxel_mesh(labels, ["matrix", "grain"], spacing, cell_data=cell_data)


def metal(hypothesis="3d", **keys):
    keys = {"hardening": 2e3} | keys
    return fe2.J2(E=70e3, nu=0.3, yield_stress=200, hypothesis=hypothesis, **keys)


def ceramic(hypothesis="3d", **keys):
    return fe2.Elastic(E=400e3, nu=0.2, hypothesis=hypothesis, **keys)


def winding(size):
    corners = [[8, -3, -3, 2, 0, 1], [-2, 2, -2, 8, 4, -3]]
    return fe2.linear_path(1e-3 * np.array(corners)[:, :size], 2)


def assert_same_path(mesh, phases, boundary="periodic", peer="compiled", path=None, **options):
    path = winding(3 * mesh.dimension - 3) if path is None else path
    cells = [fe2.Cell(mesh, phases, boundary=boundary, backend=name) for name in ("voxel", peer)]
    ours, theirs = (fe2.solve_point(cell, path, **options) for cell in cells)
    assert ours.summary["backend"] == "voxel" and not ours.summary["step_cuts"]
    assert error(*(cell.elastic_stiffness for cell in cells)) < 3e-7
    assert error(ours.stress, theirs.stress) < 1e-6
    assert error(ours.strain, theirs.strain) < 1e-6
    assert error(ours.tangent, theirs.tangent) < 1e-4
    return cells[0].fields(ours.state), cells[1].fields(theirs.state)


@pytest.mark.parametrize("boundary", ["periodic", "linear"])
@pytest.mark.parametrize("hypothesis", ["3d", "plane_strain", "plane_stress"])
def test_it_agrees_with_dolfinx(boundary, hypothesis):
    mesh = random_grid() if hypothesis == "3d" else random_grid((7, 10))
    phases = {"matrix": metal(hypothesis), "grain": ceramic(hypothesis)}
    ours, theirs = assert_same_path(mesh, phases, boundary, "dolfinx")
    for name in ("strain", "stress", "von_mises", "equivalent_plastic_strain", "weight"):
        assert error(getattr(ours, name), getattr(theirs, name)) < 1e-5, name
    moved = [fields.displacement - fields.displacement[0] for fields in (ours, theirs)]
    assert error(*moved) < 1e-5


def test_fans_answers(cli, tmp_path):
    assert cli("point", CASES / "voxels.toml", "-o", "path").code == 0
    assert summary(tmp_path / "path")["backend"] == "voxel"
    assert error(stresses("path/response.csv"), stresses(CASES / "voxels.expected.csv")) < 1e-7
    assert cli("properties", CASES / "voxels.toml", "--no-plastic", "-o", "constants").code == 0
    report = json.loads((tmp_path / "constants/properties.json").read_text())
    for name, expected in json.loads((CASES / "voxels.expected.json").read_text()).items():
        assert error(report[name], expected) < 2e-7


class Stiffening(fe2.Material):
    hypothesis = "3d"

    def update(self, strain, state):
        tangent = (5e4 + 3e8 * strain**2)[:, :, None] * np.eye(6)
        return fe2.Response(5e4 * strain + 1e8 * strain**3, tangent, state)


def paraboloid():
    keys = {"compression_ratio": 1.3, "plastic_nu": 0.3, "hardening": 5e3}
    return fe2.Paraboloid(E=70e3, nu=0.3, yield_stress=200, **keys, **SOLID)


@pytest.mark.parametrize(
    "law",
    [Stiffening, paraboloid, lambda: metal(voce=[80, 300]), lambda: metal(backstress=[[2e4, 100]])],
)
def test_other_laws(law):
    assert_same_path(random_grid((4, 3, 4)), {"matrix": law(), "grain": ceramic()})


@pytest.mark.parametrize("law", [metal, paraboloid])
def test_uniaxial_stress(law):
    path = fe2.linear_path([[0.01, 0, 0, 0, 0, 0], [0, 0, 0, 30, 0, 0]], 2)
    phases = {"matrix": law(), "grain": ceramic()}
    assert_same_path(random_grid((4, 3, 4)), phases, path=path, control=PULL)


def test_free_cooling_with_creep():
    phases = {"matrix": metal(expansion=23e-6, norton=[300, 3]), "grain": ceramic(expansion=4e-6)}
    timeline = {"time": [0, 10, 20, 500], "temperature": [400, 200, 20, 20]}
    path = np.outer([0, 0, 0.001, 0.001], np.eye(6)[3])
    control = ["stress"] * 3 + ["strain"] * 3
    assert_same_path(random_grid((4, 3, 4)), phases, path=path, control=control, **timeline)


@pytest.mark.filterwarnings("ignore:the axes give only", "ignore:the cell's expansion is left")
def test_axes_that_vary():
    along = {"E1": 9e5, "nu12": 0.2, "nu13": 0.2, "G12": 5e4, "G13": 5e4}
    across = {"E2": 1e5, "E3": 1e5, "nu23": 0.25, "G23": 4e4}
    thermal = {"expansion": [0, 1e-5, 1e-5], "conductivity": [9, 2, 2]}
    fibre = fe2.Orthotropic(**along, **across, **thermal, **SOLID)
    ratios = [1.5, 1, 1, 0.8, 0.8, 1]
    keys = {"yield_stress": 200, "hardening": 2e3, "ratios": ratios, "conductivity": 1}
    phases = {"matrix": fe2.Hill(E=70e3, nu=0.3, **keys, **SOLID), "grain": fibre}
    mesh = random_grid((4, 3, 4), axes=True)
    ours, theirs = assert_same_path(mesh, phases, temperature=[0, 10, 20, 30, 40])
    assert error(ours.stress, theirs.stress) < 1e-5
    assert_same_conductivity(mesh, phases)


def test_the_tangent_is_the_derivative_of_the_stress():
    phases = {"matrix": metal("plane_strain"), "grain": ceramic("plane_strain")}
    cell = fe2.Cell(random_grid((6, 5)), phases, boundary="linear", backend="voxel")
    strain, state = np.array([[0.01, -0.004, 0.003]]), cell.initial_state(1)
    expected = tangent_by_differences(cell, strain, state)
    assert error(cell.update(strain, state).tangent, expected) < 1e-5


@pytest.mark.parametrize("contrast", [1e-6, 1e-3, 1e3, 1e6])
@pytest.mark.parametrize("boundary", ["periodic", "linear"])
def test_high_contrasts(contrast, boundary):
    phases = {
        "matrix": fe2.Elastic(E=1, nu=0.45, **SOLID),
        "grain": fe2.Elastic(E=contrast, nu=0.2, **SOLID),
    }
    mesh = random_grid((6, 7, 5))
    cells = [fe2.Cell(mesh, phases, boundary=boundary, backend=b) for b in ("voxel", "compiled")]
    assert error(*(cell.elastic_stiffness for cell in cells)) < 1e-6


@pytest.mark.parametrize("shape", [(1, 1, 1), (6, 5, 1), (1, 5, 2), (2, 1)])
@pytest.mark.parametrize("boundary", ["periodic", "linear"])
def test_grids_of_one_layer(shape, boundary):
    mesh = random_grid(shape, voids=0)
    hypothesis = "3d" if len(shape) == 3 else "plane_stress"
    laws = {"matrix": metal(hypothesis), "grain": ceramic(hypothesis)}
    assert_same_path(mesh, {name: laws[name] for name in mesh.regions}, boundary)


def test_columns_have_no_stiffness_across():
    labels = np.full((6, 6, 3), VOID)
    labels[1:4, 2:4] = 0
    mesh = voxel_mesh(labels, ["solid"], np.ones(3))
    cell = fe2.Cell(mesh, {"solid": metal(hardening=0)}, boundary="periodic", backend="voxel")
    path = fe2.linear_path([[0, 0, 0.01, 0, 0, 0]], 2)
    with pytest.warns(fe2.AccuracyWarning):
        report = fe2.find_properties(cell, plastic=False)
        result = fe2.solve_point(cell, path, control=np.roll(PULL, 2).tolist())
    assert (report["E_x"], report["E_z"]) == (0, pytest.approx(70e3 / 6))
    assert result.stress[-1, 2] == pytest.approx(200 / 6)


def assert_same_conductivity(mesh, phases):
    ours, theirs = (
        fe2.find_properties(fe2.Cell(mesh, phases, backend=name), plastic=False)
        for name in ("voxel", "compiled")
    )
    for boundary in ("periodic", "linear"):
        assert error(ours[boundary]["conductivity"], theirs[boundary]["conductivity"]) < 3e-7


@pytest.mark.parametrize("conductivity", [0, [30, 2, 5], 1e6])
@pytest.mark.parametrize("hypothesis", ["3d", "plane_stress"])
def test_conductivity(conductivity, hypothesis):
    phases = {
        "matrix": ceramic(hypothesis, conductivity=1),
        "grain": ceramic(hypothesis, conductivity=conductivity),
    }
    assert_same_conductivity(random_grid() if hypothesis == "3d" else random_grid((7, 10)), phases)


def test_threads_do_not_change_the_answer(monkeypatch):
    mesh = random_grid((40, 30, 24))

    def stress_on(threads):
        monkeypatch.setattr(layout, "thread_count", lambda voxels: threads)
        cell = fe2.Cell(mesh, {"matrix": metal(), "grain": ceramic()}, boundary="periodic")
        return cell.elastic_stiffness

    assert np.array_equal(stress_on(1), stress_on(3))


def test_ranks_share_the_unit_loads():
    program = """
        from test_voxel_backend import *
        phases = {"matrix": metal(conductivity=3), "grain": ceramic(conductivity=1)}
        cell = fe2.Cell(random_grid(), phases, backend="voxel", comm=comm)
        report = fe2.find_properties(cell, plastic=False)
        result = fe2.solve_point(cell, winding(6), comm=comm)
        answer = [report["stiffness"], report["conductivity"], result.stress, result.tangent]
        """
    phases = {"matrix": metal(conductivity=3), "grain": ceramic(conductivity=1)}
    cell = fe2.Cell(random_grid(), phases, backend="voxel")
    report = fe2.find_properties(cell, plastic=False)
    result = fe2.solve_point(cell, winding(6))
    alone = [report["stiffness"], report["conductivity"], result.stress, result.tangent]
    assert max(map(error, answer_on(2, program), alone)) < 1e-9


def test_auto_takes_it_for_a_large_grid_and_lists_no_mesh(tmp_path):
    phases = {"matrix": metal(), "grain": ceramic()}
    assert fe2.Cell(random_grid(), phases, boundary="periodic").backend == "compiled"
    mesh = random_grid((14, 14, 14))
    cell = fe2.Cell(mesh, phases, boundary="periodic")
    result = fe2.solve_point(cell, winding(6)[:2], output=tmp_path)
    assert cell.backend == "voxel" and "points" not in vars(mesh)
    assert not [key for key in result.state if key.startswith("grain")]


def test_what_it_cannot_take_is_refused(monkeypatch):
    with pytest.raises(fe2.InputError, match="needs a cell of first-order voxels"):
        fe2.Cell(fe2.void_mesh(size=0.3), {"matrix": metal("plane_stress")}, backend="voxel")
    monkeypatch.setattr(limits, "machine_memory", lambda: 1e4)
    with pytest.raises(fe2.InputError, match=r"5 x 4 x 9 voxels would need about .* GB.*`bin`"):
        cell = fe2.Cell(random_grid(), {"matrix": metal(), "grain": ceramic()}, backend="voxel")
        fe2.find_properties(cell)


@pytest.mark.parametrize("backend", ["voxel", "compiled"])
@pytest.mark.parametrize("start", [0, 1])
def test_a_fibre_along_a_face_is_a_cut_inclusion(backend, start, tmp_path, recwarn):
    image = np.zeros((4, 4, 4), np.uint8)
    image[start : start + 2, 1:3] = 1
    np.save(tmp_path / "image.npy", image)
    fe2.Cell(
        fe2.image_mesh(tmp_path / "image.npy"), {"0": metal(), "1": ceramic()}, backend=backend
    )
    assert any("cut elastic inclusions" in str(each.message) for each in recwarn) == (start == 0)
