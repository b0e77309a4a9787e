"""Structures whose elements are spread over the ranks: answers, files and resuming."""

from xml.etree import ElementTree

import meshio
import numpy as np
import pytest
from helpers import answer_on, error

import fe2

SET_UP = """
import fe2._drivers.structure
from fe2._drivers.structure import StructureDriver
fe2._drivers.structure._UNKNOWNS_PER_RANK = 1
answer = {}
"""
SOLVES = """
def keep(name, *problem, **options):
    result = fe2.solve_structure(*problem, [0.5, 1, -0.3], tolerance=1e-11, **options)
    answer[name], answer[name + " moves"] = result.fields.stress, result.fields.displacement
    answer[name + " forces"] = np.array(list(result.reactions.values()))
    answer.update({name + " probe": moves for moves in result.probes.values()})

solid, wall = STEEL | {"hypothesis": "3d", "hardening": 5}, Boundary("left", ux=0, uy=0, uz=0)
laws = {"host": fe2.J2(**solid), "inclusion": fe2.Elastic(E=200, nu=0.3, hypothesis="3d")}
loads = [wall, Boundary("top", pressure=0.03), Boundary("right", force=[0.1, 0, 0.02])]
mesh = box((5, 3, 3), (2, 1, 1), inclusion=lambda x, y, z: x > 1.7)
keep("solid", mesh, laws, loads, body_force=[0, 0, 0.01], probes={"p": [1.1, 0.4, 0.3]})

cyclic = fe2.J2(**STEEL, backstress=[[20, 100]])
keep("not symmetric", grid(6, 6, shape="triangle").second_order(), cyclic, SHEARED)

import surrogate
cell = fe2.Cell(fe2.layered_mesh(**LAYERS), phases())
network = surrogate.load_model("layered-lstm").material(cell)
keep("network", grid(6, 6), network, SHEARED, check=False)
"""
RUN = """
mesh = grid(7, 6, shape="mixed", inclusion=lambda x, y: x > 0.7)
materials = {"host": fe2.J2(**STEEL), "inclusion": fe2.Cell(grid(1, 1), {"all": fe2.J2(**STEEL)})}
result = fe2.solve_structure(mesh, materials, SHEARED, FACTORS, tolerance=1e-11, **OPTIONS)
answer = {"top": result.reactions["top"], **result.fields._asdict()}
"""


@pytest.fixture(scope="module")
def serial():
    return answer_on(1, SET_UP + SOLVES)


@pytest.mark.parametrize("ranks", [2, 3])
def test_ranks_agree(serial, ranks):
    parallel = answer_on(ranks, SET_UP + SOLVES)
    assert {k: gap for k in serial if (gap := error(parallel[k], serial[k])) > 1e-9} == {}


def test_pieces_hold_the_fields_and_a_run_resumes_on_any_ranks(tmp_path):
    def run(ranks, steps, **options):
        given = f"FACTORS, OPTIONS = {[0.5, 1, 0.6, 0.2][:steps]}, {options}"
        return answer_on(ranks, SET_UP + given + RUN)

    folder = {"output": str(tmp_path), "resume": True}
    assert run(3, 2, gather=False, **folder)["stress"] == []
    run(1, 3, **folder)
    resumed, whole = run(2, 4, **folder), run(1, 4)
    assert {k: gap for k in whole if (gap := error(resumed[k], whole[k])) > 1e-9} == {}

    series = ElementTree.parse(tmp_path / "fields.pvd").iter("DataSet")
    files = [tmp_path / entry.get("file") for entry in series]
    assert [file.suffix for file in files] == [".pvtu"] * 3 + [".vtu", ".pvtu"]
    assert fe2.read_mesh(files[1]).points.shape == (8 * 7, 2)
    names = [piece.get("Source") for piece in ElementTree.parse(files[-1]).iter("Piece")]
    pieces = [meshio.read(files[-1].with_name(name)) for name in names]
    assert len(pieces) == 2 and sum(len(b) for piece in pieces for b in piece.cells) == 63
    for piece in pieces:
        nodes = np.rint(piece.points[:, :2] * [7, 6]).astype(int) @ [7, 1]
        moves = np.array(whole["displacement"])[nodes]
        assert error(piece.point_data["displacement"][:, :2], moves) < 1e-9
    assert (tmp_path / "fields-peak.png").exists()
