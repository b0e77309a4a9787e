"""Axes that vary within a phase, against a mesh with one region for each orientation."""

import json

import meshio
import numpy as np
import pytest
from helpers import SHEARED, answer_on, box, error, grid
from scipy.spatial.transform import Rotation

import fe2
from fe2._meshing.voxels import voxel_mesh

pytestmark = pytest.mark.filterwarnings("error::fe2.AccuracyWarning", "ignore:.*elements lock")

YARN = {"E1": 140.0, "E2": 10.0, "E3": 10.0, "nu12": 0.3, "nu13": 0.3, "nu23": 0.25}
YARN |= {"G12": 5.0, "G13": 5.0, "G23": 4.0}
SHEET = {"E": 70.0, "nu": 0.3, "yield_stress": 0.2, "hardening": 2.0}
SHEET |= {"ratios": [1.0, 1.3, 0.9, 0.7, 1.1, 1.2]}
ANGLES = np.array([20.0, 75.0, -40.0])
ROTATIONS = Rotation.random(3, rng=0).as_matrix()


def matrix(hypothesis):
    return fe2.J2(E=3.0, nu=0.35, yield_stress=0.02, hardening=0.3, hypothesis=hypothesis)


def twins(law, turns=None, **options):
    """A cell whose inclusion has three orientations in its cell data, and one with three phases."""
    if law.hypothesis == "3d":
        mesh = box((3, 2, 2), inclusion=lambda x, y, z: (y < 0.5) | (x < 0.3))
        key, turns = "axes", ROTATIONS[:, :2] if turns is None else turns
    else:
        mesh = grid(4, 3, shape="mixed", inclusion=lambda x, y: y < 0.6).second_order()
        key, turns = "angle", ANGLES
    inside = mesh.regions["inclusion"]
    choice = np.arange(sum(map(len, mesh.elements))) % 3
    values = turns.reshape(3, -1)[choice]
    values[mesh.regions["host"]] = np.nan
    regions = {f"{k}": inside[choice[inside] == k] for k in range(3)}
    regions["host"] = mesh.regions["host"]
    varying = fe2.Mesh(mesh.points, mesh.elements, regions=mesh.regions, cell_data={"a": values})
    split = fe2.Mesh(mesh.points, mesh.elements, regions=regions)
    host = {"host": options.pop("host", None) or matrix(law.hypothesis)}
    phases = {f"{k}": fe2.turned(law, **{key: turns[k]}) for k in range(3)}
    options = {"boundary": "periodic"} | options
    return (
        fe2.Cell(
            varying,
            host | {"inclusion": fe2.turned(law, **{key: "a"})},
            **options,
        ),
        fe2.Cell(split, host | phases, **options),
    )


def path_for(cell):
    corners = np.array([[4, -2, 6, 3, -5, 2], [-3, 1, 0, 4, 2, -3]]) * 2e-3
    return fe2.linear_path(corners[:, : len(cell.elastic_stiffness)], 3)


LAWS = {
    "yarn": lambda hypothesis: fe2.Orthotropic(**YARN, hypothesis=hypothesis),
    "sheet": lambda hypothesis: fe2.Hill(**SHEET, hypothesis=hypothesis),
    "hot yarn": lambda hypothesis: fe2.Orthotropic(
        **YARN, expansion=[-1e-6, 3e-5, 3e-5], hypothesis=hypothesis
    ),
}


@pytest.mark.parametrize(
    ("law", "hypothesis", "backend"),
    [
        ("yarn", "plane_strain", "compiled"),
        ("yarn", "3d", "dolfinx"),
        ("sheet", "plane_stress", "compiled"),
        ("sheet", "plane_strain", "compiled"),
        ("sheet", "3d", "compiled"),
        ("hot yarn", "plane_strain", "compiled"),
        ("hot yarn", "3d", "compiled"),
    ],
)
def test_a_cell_equals_one_with_a_region_for_each_orientation(law, hypothesis, backend):
    cells = twins(LAWS[law](hypothesis), backend=backend)
    path = path_for(cells[0])
    heat = np.linspace(0, 100, len(path)) if law == "hot yarn" else None
    varying, split = (
        fe2.solve_point(cell, path, temperature=heat, tolerance=1e-10) for cell in cells
    )
    assert error(varying.stress, split.stress) < 1e-8
    fields = [cells[0].fields(varying.state), cells[1].fields(split.state)]
    for ours, theirs in zip(*fields, strict=True):
        assert error(ours, theirs) < 1e-7


def test_properties_and_their_bounds():
    varying, split = (
        fe2.find_properties(cell, plastic=False)
        for cell in twins(LAWS["yarn"]("3d"), host=fe2.Elastic(E=3, nu=0.3, hypothesis="3d"))
    )
    for name in ("linear", "periodic"):
        assert error(varying[name]["stiffness"], split[name]["stiffness"]) < 1e-9
    for name, bound in varying["bounds"].items():
        assert error(bound["stiffness"], split["bounds"][name]["stiffness"]) < 1e-9


def test_voxels_take_their_directions():
    """Two layers, with the fibres along x and along z, which a pull along y strains alike."""
    axes = np.zeros((2, 2, 2, 3))
    axes[:, :, 0, 0] = axes[:, :, 1, 2] = 1
    mesh = voxel_mesh(np.zeros((2, 2, 2), int), ["fibre"], np.ones(3), cell_data={"axes": axes})
    law = fe2.Orthotropic(**YARN, hypothesis="3d")
    stiffness = fe2.Cell(mesh, {"fibre": law}, boundary="periodic").elastic_stiffness
    # G_xy of layers side by side, and G_yz of layers in series
    assert stiffness[3, 3] == pytest.approx((5 + 4) / 2)
    assert stiffness[5, 5] == pytest.approx(2 / (1 / 4 + 1 / 5))


def test_a_cell_and_a_structure_over_two_ranks():
    answer = answer_on(
        2,
        """
        from test_local_axes import LAWS, path_for, turned_plate, twins
        shared = twins(LAWS["sheet"]("plane_stress"), backend="dolfinx", comm=comm)[0]
        split = twins(LAWS["sheet"]("plane_stress"))[1]
        answer = [fe2.solve_point(c, path_for(c), tolerance=1e-9).stress for c in (shared, split)]
        answer += [each.fields.stress for each in turned_plate(LAWS["sheet"]("plane_stress"))]
        """,
    )
    assert error(*answer[:2]) < 1e-7
    assert error(*answer[2:]) < 1e-7


@pytest.mark.parametrize("law", ["yarn", "sheet"])
def test_a_reduced_cell(law):
    from fe2._reduction.training import Trainer

    varying, split = twins(LAWS[law]("plane_stress"))
    path = path_for(split)
    trainer = Trainer(varying, 1e-8, fe2.world())
    trainer.fit(trainer.collect([path, path[:, [1, 2, 0]]]), np.arange(2), 1e-3)
    reduced = fe2.solve_point(trainer.model, path, check=False).stress
    assert error(reduced, fe2.solve_point(split, path).stress) < 2e-3


def test_a_structure_of_such_cells_resumes_only_with_the_same_axes(tmp_path):
    law = LAWS["sheet"]("plane_stress")
    varying, split = twins(law)

    def solve(cell, **options):
        return fe2.solve_structure(grid(1, 1), cell, SHEARED, [0, 0.2, 0.4], **options)

    result = solve(varying, output=tmp_path, zoom=[[0.5, 0.5]])
    assert error(result.fields.stress, solve(split).fields.stress) < 1e-5
    again = solve(varying, output=tmp_path, zoom=[[0.5, 0.5]], resume=True)
    assert error(again.fields.stress, result.fields.stress) < 1e-12
    turned = fe2.turned(law, angle=varying.mesh.cell_data["a"] + 1)
    other = fe2.Cell(varying.mesh, varying.phases | {"inclusion": turned}, boundary="periodic")
    with pytest.raises(fe2.InputError, match="materials"):
        solve(other, output=tmp_path, zoom=[[0.5, 0.5]], resume=True)


def turned_plate(material, **options):
    """The results of a plate with three angles in its cell data `axes`, and with three regions."""
    mesh = grid(3, 2)
    choice = np.arange(6) % 3
    directions = np.column_stack([np.cos(np.radians(ANGLES)), np.sin(np.radians(ANGLES))])
    regions = {f"{k}": np.flatnonzero(choice == k) for k in range(3)}
    parts = {"points": mesh.points, "elements": mesh.elements, "edges": mesh.edges}
    materials = {f"{k}": fe2.turned(material, angle=ANGLES[k]) for k in range(3)}
    loads = {"boundaries": SHEARED, "factors": [0, 0.2, 0.4], "tolerance": 1e-9} | options
    return (
        fe2.solve_structure(
            fe2.Mesh(**parts, cell_data={"axes": directions[choice]}), material, **loads
        ),
        fe2.solve_structure(fe2.Mesh(**parts, regions=regions), materials, **loads),
    )


@pytest.mark.parametrize("kind", ["sheet", "hot yarn", "cell"])
def test_a_structure_takes_its_meshs_axes(kind):
    material = (
        twins(LAWS["yarn"]("plane_stress"))[1] if kind == "cell" else LAWS[kind]("plane_stress")
    )
    heat = [0, 100, 300] if kind == "hot yarn" else None
    varying, split = turned_plate(material, temperature=heat)
    for ours, theirs in zip(varying.fields, split.fields, strict=True):
        assert ours == pytest.approx(theirs, rel=1e-6, abs=1e-10)
    assert varying.summary["newton_iterations"] == split.summary["newton_iterations"]


def test_a_case_names_whole_numbers_as_its_angles(cli, tmp_path):
    """Strips at 0 and 90 degrees, whose shear modulus is that of the ply."""
    mesh = grid(2, 1)
    points = np.pad(mesh.points, [(0, 0), (0, 1)])
    data = {"lay": [np.array([0, 90])]}
    meshio.Mesh(points, [("quad", mesh.elements[0])], cell_data=data).write(tmp_path / "m.vtu")
    (tmp_path / "case.toml").write_text(
        '[material]\ntype = "cell"\nmesh = "m.vtu"\nboundary = "periodic"\n[material.phases.all]\n'
        'type = "orthotropic"\nE1 = 9.0\nE2 = 1.0\nnu12 = 0.0\nG12 = 0.5\nangle = "lay"\n'
    )
    done = cli("properties", "case.toml", "-o", "out")
    assert (done.code, done.err) == (0, "")
    report = json.loads((tmp_path / "out/properties.json").read_text())
    assert [report["E_x"], report["E_y"], report["G_xy"]] == pytest.approx([1.8, 5, 0.5])


@pytest.mark.parametrize(
    ("axes", "words"),
    [
        ("b", "no cell data 'b'.*Known: a"),
        ("a", "no value in 1 of"),
        (np.ones((5, 2)), "5 rows, but there are 4 elements"),
        (np.zeros((4, 2)), "no length"),
        (np.ones((4, 2, 2)), "right angle"),
        (np.ones((4, 5)), "not 5"),
        (np.eye(4, 3) + 1, "must lie in the plane"),
    ],
)
def test_bad_axes(axes, words):
    mesh = grid(2, 2)
    mesh.cell_data["a"] = np.array([[1, 0], [0, 1], [1, 1], [np.nan, np.nan]])
    law = fe2.turned(LAWS["yarn"]("plane_stress"), axes=axes)
    with pytest.raises(fe2.InputError, match=words):
        fe2.Cell(mesh, {"all": law})
    with pytest.raises(fe2.InputError, match="needs a mesh"):
        fe2.solve_point(law, [[0.01, 0, 0]])


def test_one_direction_is_too_few_for_an_orthotropic_solid():
    law = fe2.Orthotropic(**YARN | {"E3": 30.0}, hypothesis="3d")
    with pytest.warns(fe2.AccuracyWarning, match="not isotropic about it"):
        fe2.Cell(box((4, 1, 1)), {"all": fe2.turned(law, axes=np.eye(4, 3) + 1)})
