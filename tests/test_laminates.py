"""Laminates, against classical lamination theory and against their plies."""

import json

import numpy as np
import pytest
from helpers import PULLED, answer_on, error, grid, read_csv, tangent_by_differences

import fe2

CARBON = {"E1": 140e3, "E2": 10e3, "nu12": 0.3, "G12": 5e3}
EPOXY = {"E": 3.5e3, "nu": 0.35, "yield_stress": 60.0, "hardening": 300.0}
FIBRE_PLY = """
type = "cell"
mesh = { type = "fibres", fraction = "$fraction", arrangement = "square", size = 0.35 }
[material.TABLE.phases.fibre]
type = "elastic"
E = 72e3
nu = 0.22
expansion = 5e-6
conductivity = 1.0
[material.TABLE.phases.matrix]
type = "j2"
E = 3.5e3
nu = 0.35
yield_stress = 60.0
expansion = 6e-5
conductivity = 0.2
[parameters]
fraction = 0.5
"""


def lamination_theory(E1, E2, nu12, G12, layup, expansion=(0.0, 0.0)):
    """A over the thickness, and the free expansion, by the textbooks' expanded formulas."""
    q11, q22, q12 = np.array([E1, E2, nu12 * E2]) / (1 - nu12**2 * E2 / E1)
    stiffness, thermal_stress = np.zeros((3, 3)), np.zeros(3)
    for angle in np.radians(layup):
        c, s = np.cos(angle), np.sin(angle)
        xx = q11 * c**4 + 2 * (q12 + 2 * G12) * c**2 * s**2 + q22 * s**4
        yy = q11 * s**4 + 2 * (q12 + 2 * G12) * c**2 * s**2 + q22 * c**4
        xy = (q11 + q22 - 4 * G12) * c**2 * s**2 + q12 * (c**4 + s**4)
        ss = (q11 + q22 - 2 * q12 - 2 * G12) * c**2 * s**2 + G12 * (c**4 + s**4)
        xs = (q11 - q12 - 2 * G12) * c**3 * s + (q12 - q22 + 2 * G12) * c * s**3
        ys = (q11 - q12 - 2 * G12) * c * s**3 + (q12 - q22 + 2 * G12) * c**3 * s
        ply = np.array([[xx, xy, xs], [xy, yy, ys], [xs, ys, ss]]) / len(layup)
        stiffness += ply
        thermal_stress += ply @ [[c**2, s**2], [s**2, c**2], [2 * c * s, -2 * c * s]] @ expansion
    return stiffness, np.linalg.solve(stiffness, thermal_stress)


def fibre_cell(**matrix):
    mesh = fe2.fibre_mesh(fraction=0.4, arrangement="square", size=0.45, dimension=3)
    fibre = fe2.Elastic(E=72e3, nu=0.22, hypothesis="3d")
    return fe2.Cell(mesh, {"fibre": fibre, "matrix": fe2.J2(**EPOXY, hypothesis="3d", **matrix)})


@pytest.mark.parametrize("seed", range(4))
def test_any_layup_follows_lamination_theory(seed):
    half = np.random.default_rng(seed).integers(-180, 180, 3).tolist() if seed else [0, 90]
    layup, expansion = half + half[::-1], (-5e-7, 3e-5)
    stiffness, free_expansion = lamination_theory(**CARBON, layup=layup, expansion=expansion)
    linear = fe2.Laminate(fe2.Orthotropic(**CARBON), layup)
    assert linear.traits.linear and error(linear.elastic_stiffness, stiffness) < 1e-12
    solid = {"E3": 10e3, "nu13": 0.3, "nu23": 0.45, "G13": 5e3, "G23": 3e3, "hypothesis": "3d"}
    for more in ({}, solid):
        ply = fe2.Orthotropic(**CARBON, **more, expansion=[*expansion, 3e-5])
        laminate = fe2.Laminate(ply, layup)
        report = fe2.find_properties(laminate)
        assert error(report["stiffness"], stiffness) < 1e-10
        assert error(report["expansion"], free_expansion) < 1e-8
        cooled = fe2.solve_point(
            laminate, np.zeros((2, 3)), temperature=[180, 20], control=["stress"] * 3
        )
        assert error(cooled.strain[-1], -160 * free_expansion) < 1e-8


def test_a_cross_ply_of_a_fibre_cell_follows_lamination_theory(cli, tmp_path):
    (tmp_path / "ply.toml").write_text(
        'hypothesis = "3d"\n[material]' + FIBRE_PLY.replace(".TABLE", "")
    )
    (tmp_path / "plate.toml").write_text(
        '[material]\ntype = "laminate"\nlayup = [0, "$angle", 0]\n[material.ply]'
        + FIBRE_PLY.replace("TABLE", "ply")
        + "angle = 45"
    )
    assert cli("properties", "ply.toml", "--no-plastic").code == 0
    done = cli("properties", "plate.toml", "--no-plastic", "--set", "angle=90")
    assert done.code == 0 and "warning" not in done.err, done
    ply, plate = (
        json.loads((tmp_path / f"results/{name}/properties.json").read_text())
        for name in ("ply", "plate")
    )
    constants = ply["E_z"], ply["E_x"], ply["nu_zx"], ply["G_xz"]
    along, across = ply["expansion"][2], ply["expansion"][0]
    stiffness, expansion = lamination_theory(*constants, [0, 90, 0], (along, across))
    assert error(plate["stiffness"], stiffness) < 1e-4
    assert error(plate["expansion"], expansion) < 1e-4
    along, across = ply["conductivity"][2][2], ply["conductivity"][0][0]
    assert (
        error(plate["conductivity"], np.diag([2 * along + across, along + 2 * across]) / 3) < 1e-3
    )


@pytest.mark.parametrize("hypothesis", ["plane_stress", "3d"])
def test_isotropic_plies_creep_as_their_law_does(hypothesis):
    keys = {"E": 3.5e3, "nu": 0.35, "prony": [[0.5, 0.1, 2.0]]}
    law = fe2.Viscoelastic(**keys)
    laminate = fe2.Laminate(fe2.Viscoelastic(**keys, hypothesis=hypothesis), [0, 37, 110, 37, 0])
    path = fe2.linear_path([[0.04, -0.01, 0.03], [0.04, -0.01, 0.03], [0, 0, 0]], 3)
    results = [fe2.solve_point(m, path, time=np.arange(10.0)) for m in (laminate, law)]
    assert error(results[0].stress, results[1].stress) < 1e-7
    assert error(results[0].tangent, results[1].tangent) < 1e-6


def test_a_yielding_fibre_ply_is_its_cell_with_no_stress_out_of_the_plane():
    cell = fibre_cell()
    path = fe2.linear_path([[0.004, 0.02, 0.03], [0.0, 0.0, 0.0]], 3)
    ply = fe2.solve_point(fe2.Laminate(cell, [0]), path)
    in_plane = [2, 0, 4]  # the cell's zz, xx and xz
    control = ["strain" if k in in_plane else "stress" for k in range(6)]
    solid = fe2.solve_point(cell, path @ np.eye(6)[in_plane], control=control)
    assert error(ply.stress, solid.stress[:, in_plane]) < 1e-6
    assert error(ply.stress[3], ply.summary["elastic_stiffness"] @ path[3]) > 0.1

    laminate = fe2.Laminate(cell, [30])
    strain, state = path[3:4], laminate.initial_state(1)
    tangent = laminate.update(strain, state).tangent
    assert error(tangent, tangent_by_differences(laminate, strain, state, 1e-6)) < 1e-5


def test_a_plate_of_fibre_plies_is_its_point_and_resumes(tmp_path):
    laminate = fe2.Laminate(fibre_cell(), [45, -45, -45, 45])
    factors = [0.5, 1.0, 1.5]
    point = fe2.solve_point(
        laminate, np.outer(factors, [0, 0.02, 0]), control=["stress", "strain", "stress"]
    )
    fe2.solve_structure(grid(1, 1), laminate, PULLED, factors[:2], output=tmp_path)
    plate = fe2.solve_structure(grid(1, 1), laminate, PULLED, factors, output=tmp_path, resume=True)
    assert error(read_csv(tmp_path / "reactions.csv")["top_fy"], point.stress[:, 1]) < 1e-4
    assert plate.fields.equivalent_plastic_strain.min() > 1e-3
    assert plate.summary["cell_factorizations"] > 0 and "cell 1" in plate.summary["engines"]
    other = fe2.Laminate(laminate.ply, [30, -30, -30, 30])
    with pytest.raises(fe2.InputError, match="changed in materials"):
        fe2.solve_structure(grid(1, 1), other, PULLED, factors, output=tmp_path, resume=True)


def test_ranks_share_a_laminates_cells():
    code = """
        plate = fe2.Laminate(coarse_cell(), [0, 60, 0])
        answer = [
            fe2.solve_structure(grid(2, 1), plate, SHEARED, [0.5, 1, 0.2], comm=c).reactions["top"]
            for c in (comm, comm.Split(comm.rank))
        ]
    """
    assert error(*answer_on(2, code)) < 1e-6


def test_an_unsymmetric_layup_is_held_flat_and_says_so():
    ply = fe2.Orthotropic(**CARBON)
    with pytest.warns(fe2.AccuracyWarning, match="not symmetric.*holds it flat"):
        unsymmetric = fe2.Laminate(ply, [0, 90])
    assert unsymmetric.describe() == fe2.Laminate(ply, [180, -90, 90, 0]).describe()


LAW = 'ply = { type = "elastic", E = 1.0, nu = 0.3 }\n'


@pytest.mark.parametrize(
    ("top", "keys", "words"),
    [
        ("", LAW + "layup = []", ["material", "layup needs"]),
        ("", LAW + 'layup = "[0/90]s"', ["material.layup", "list"]),
        ("", LAW + "layup = [0, nan]", ["layup", "NaN"]),
        ("", "layup = [0]", ["material.ply", "missing"]),
        ("", LAW.replace("E =", "e =") + "layup = [0]", ["material.ply.e"]),
        ("", LAW.replace("}", ', angle = "a" }') + "layup = [0]", ["not to its ply"]),
        ('hypothesis = "3d"', LAW + "layup = [0]", ["a laminate is in plane stress"]),
    ],
)
def test_bad_laminates_are_refused(refused, tmp_path, top, keys, words):
    (tmp_path / "case.toml").write_text(f'{top}\n[material]\ntype = "laminate"\n{keys}')
    refused(["properties", "case.toml"], *words)


def test_what_a_laminate_of_cells_cannot_do_is_refused_before_any_work(tmp_path):
    cell = fibre_cell()
    plate = fe2.Laminate(cell, [0])
    with pytest.raises(fe2.InputError, match="laminate cannot be reduced"):
        fe2.solve_structure(grid(1, 1), plate, PULLED, [1], accuracy=0.01, output=tmp_path / "out")
    assert not (tmp_path / "out").exists()
    with pytest.raises(fe2.InputError, match="zoom: cannot look into the plies"):
        fe2.solve_structure(grid(1, 1), plate, PULLED, [1], zoom=[[0.5, 0.5]])
    with pytest.raises(fe2.InputError, match="takes no angle or axes"):
        fe2.Laminate(fe2.turned(cell, angle=10), [0])
