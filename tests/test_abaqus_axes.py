"""An Abaqus file's orientations and distributions."""

import numpy as np
import pytest
from helpers import box, error
from test_local_axes import ROTATIONS, YARN

import fe2

pytestmark = pytest.mark.filterwarnings("error::fe2.AccuracyWarning")

BRICKS = box((3, 1, 1), (3, 1, 1))
MESH = "*Node\n" + "".join(f"{n}, {x}, {y}, {z}\n" for n, (x, y, z) in enumerate(BRICKS.points, 1))
MESH += "*Element, Type=C3D8R, ElSet=All\n"
MESH += "".join(
    f"{10 * n}, {', '.join(map(str, nodes + 1))}\n" for n, nodes in enumerate(BRICKS.elements[0], 1)
)
SECTION = "*Solid Section, elset=All, material=M, orientation=Ori\n"
TEXGEN = """*** ORIENTATIONS ***
*Distribution Table, Name=TexGenOrientationVectors
COORD3D,COORD3D
*Distribution, Location=Element, Table=TexGenOrientationVectors, Name=TexGenOrientationVectors, \
Input=weave.ori
*Orientation, Name=TexGenOrientations, Definition=coordinates
TexGenOrientationVectors
1, 0
*ElSet, ElSet=Matrix
20
*ElSet, ElSet=Yarn0
10, 30
"""
TEXGEN_SECTIONS = """*Solid Section, ElSet=Matrix, Material=Mat0
1.0,
*Solid Section, ElSet=Yarn0, Material=Mat1, Orientation=TexGenOrientations
1.0,
"""


@pytest.mark.parametrize("sections", [TEXGEN_SECTIONS, ""])
def test_texgen(read, tmp_path, sections):
    with pytest.raises(fe2.InputError, match=r"weave\.ori"):
        read("weave.inp", MESH + TEXGEN + sections)
    rows = [", ".join(f"{x:.6g}" for x in rotation[:2].ravel()) for rotation in ROTATIONS]
    (tmp_path / "weave.ori").write_text(
        f"****\n** Orientation vectors\n, 1.0, 0.0, 0.0,   0.0, 1.0, 0.0\n"
        f"10, {rows[0]}\n30, {rows[2]}\n"
    )
    mesh = read("weave.inp", MESH + TEXGEN + sections)
    resin = fe2.Elastic(E=3, nu=0.35, hypothesis="3d")
    yarn = fe2.Orthotropic(**YARN, hypothesis="3d")
    phases = {f"{k}": fe2.turned(yarn, axes=ROTATIONS[k, :2]) for k in (0, 2)} | {"1": resin}
    split = fe2.Mesh(BRICKS.points, BRICKS.elements, regions={f"{k}": [k] for k in range(3)})

    def stiffness(mesh, phases):
        cell = fe2.Cell(mesh, phases, boundary="periodic")
        return fe2.find_properties(cell, plastic=False)["stiffness"]

    assert error(stiffness(mesh, {"Matrix": resin, "Yarn0": yarn}), stiffness(split, phases)) < 1e-5
    with pytest.warns(fe2.AccuracyWarning, match="take the place of the mesh's"):
        overridden = stiffness(mesh, {"Matrix": resin, "Yarn0": phases["0"]})
    assert error(overridden, stiffness(split, phases | {"2": phases["0"]})) < 1e-9


@pytest.mark.parametrize(
    ("cards", "axes"),
    [
        ("\n0, 2, 0, -1, 5, 0", [0, 1, 0, -1, 0, 0]),
        ("\n1, 3, 1, 1, 1, 2, 1, 1, 1", [0, 1, 0, 0, 0, 1]),
        ("\n1, 0, 0, 0, 1, 0\n3, 90", [0, 1, 0, -1, 0, 0]),
        ("\n1, 0, 0, 0, 1, 0\n2, 90", [0, 0, -1, 0, 1, 0]),
        ("\n1,0,0,0,1,0\n1, D\n*Distribution, name=D\n, 0\nAll, 90", [1, 0, 0, 0, 0, 1]),
        (", system=Z Rectangular\n1, 0, 0, 0, 1, 0", [0, 1, 0, 0, 0, 1]),
        (", system=cyl\n0.5, -1, 0, 0.5, -1, 1", [0, 1, 0, -1, 0, 0]),
        (", system=spherical\n-1, 0.5, 0.5, -1, 0.5, 2", [1, 0, 0, 0, 1, 0]),
        (", definition=nodes\n2, 3", [0, 0, 1, 0, 1, 0]),
        (", definition=offset to nodes\n4, 5", [0, 1, 0, 0, 0, 1]),
    ],
)
def test_the_axes_of_the_first_element(read, cards, axes):
    mesh = read("m.inp", f"{MESH}{SECTION}*Orientation, name=Ori{cards}\n")
    assert mesh.cell_data["axes"][0] == pytest.approx(axes)


def test_axes_move_with_their_instance(read):
    text = (
        f"*Part, name=P\n{MESH}*Orientation, name=Ori\n1, 0, 0, 0, 1, 0\n{SECTION}*End Part\n"
        "*Assembly, name=A\n*Instance, name=I, part=P\n5, 0, 0\n0, 0, 0, 0, 0, 1, 90\n"
        "*End Instance\n*End Assembly\n"
    )
    assert read("m.inp", text).cell_data["axes"][2] == pytest.approx([0, 1, 0, -1, 0, 0])


def test_a_distribution_is_cell_data(read, tmp_path):
    with pytest.warns(fe2.AccuracyWarning, match="not used: Strength"):
        read("m.inp", MESH + "*Distribution, name=Strength, location=element\n30, 7\n10, 5\n")
    mesh = fe2.read_mesh(tmp_path / "m.inp", data_names=["strength"])
    assert mesh.cell_data["strength"] == pytest.approx([5, np.nan, 7], nan_ok=True)


@pytest.mark.parametrize(
    ("cards", "words"),
    [
        ("*Orientation, name=Ori\n0, 1, 0, 1, 0, 0", "turns nothing"),
        (SECTION + "*Orientation, name=Ori, system=user", "cannot follow"),
    ],
)
def test_an_orientation_that_is_left_out_is_named(read, cards, words):
    with pytest.warns(fe2.AccuracyWarning, match=words):
        assert not read("m.inp", MESH + cards).cell_data


@pytest.mark.parametrize(
    ("data", "words"),
    [
        ("1, 0, 0, 2, 0, 0", "in line"),
        ("D", "no distribution 'D'"),
        ("D\n*Distribution, name=D\n10, 1, 0, 0, 0, 1, 0", "no value for element 20"),
        ("D\n*Distribution, name=D\n, 1, 0, 0, 0, 1, 0\n10, 1, 0", "an element and 6 numbers"),
        ("D\n*Distribution, name=D\n, 1, 0, 0, 0, 1, 0\n11, 0, 1, 0, 1", "11 does not exist"),
    ],
)
def test_a_broken_orientation_is_refused(read, data, words):
    with pytest.raises(fe2.InputError, match=words):
        read("m.inp", f"{MESH}{SECTION}*Orientation, name=Ori\n{data}\n")
