"""Lattices and short fibres, against their topology, brute force and closed forms."""

import itertools
import json

import numpy as np
import pytest
from scipy.spatial import KDTree

import fe2
from fe2._meshing import short_fibres
from fe2._meshing.fibre_packing import pack
from fe2._meshing.voxel_report import voxel_report
from fe2._meshing.voxels import grid_of

pytestmark = pytest.mark.filterwarnings("error::fe2.AccuracyWarning")

# Of one period: 2 - 2 genus for a minimal surface, and joints less struts for a truss.
EULER = {"primitive": -4, "gyroid": -8, "diamond": -16, "octet": 4 - 24, "bcc": 2 - 8}


def euler_characteristic(solid):
    """Corners - edges + faces - voxels, of a periodic grid."""
    total = 0
    for count in range(4):
        for shared_along in itertools.combinations(range(3), count):
            touched = solid
            for axis in shared_along:
                touched = touched | np.roll(touched, 1, axis)
            total += (-1) ** (3 - count) * touched.sum()
    return total


@pytest.mark.parametrize("shape", EULER)
def test_a_lattices_topology_symmetry_and_fraction(shape):
    mesh = fe2.lattice_mesh(shape, fraction=0.25, voxels=48)
    solid = grid_of(mesh).solid
    assert euler_characteristic(solid) == EULER[shape]
    assert np.array_equal(solid, solid.transpose(1, 2, 0))
    assert voxel_report(mesh)["fractions"]["solid"] == solid.mean() == pytest.approx(0.25, 0.01)


def test_a_struts_thickness():
    """Halfway between two joints, a plane of constant z cuts four struts of bcc as ellipses."""
    mesh = fe2.lattice_mesh("bcc", fraction=0.1, voxels=98)
    area = grid_of(mesh).solid[:, :, 24].mean() / 4
    assert area == pytest.approx(3**0.5 * np.pi / 4 * voxel_report(mesh)["thickness"] ** 2, 0.05)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"shape": "giroid"}, "gyroid"),
        ({"fraction": 20}, "between 0 and 1"),
        ({"fraction": 0.05, "voxels": 32}, "fall apart. Set voxels = 187"),
        ({"voxels": 513}, "512"),
    ],
)
def test_lattices_that_are_refused(keys, words):
    with pytest.raises(fe2.InputError, match=words):
        fe2.lattice_mesh(**{"shape": "gyroid", "fraction": 0.3} | keys)


def test_a_coarse_lattice_warns():
    with pytest.warns(fe2.AccuracyWarning, match="2.1 voxels thick"):
        fe2.lattice_mesh("gyroid", fraction=0.2, voxels=32)


@pytest.mark.parametrize("orientation", [[1 / 3] * 3, [0.7, 0.2, 0.1], [0.5, 0, 0.5], [0, 1, 0]])
def test_packed_fibres_keep_their_gap(orientation):
    """Beads along the axes measure it, across the faces too."""
    count, diameter = 40, 0.09  # a fraction of 0.18
    fibres = pack(count, 8 * diameter, diameter, np.array(orientation), seed=1)
    along = np.linspace(-4, 4, 60)[:, None, None] * diameter
    beads = (fibres.centres + along * fibres.directions).reshape(-1, 3) % 1
    tree = KDTree(beads, boxsize=1)
    for reach, touches in ((1 + fibres.gap, False), (1.1 + fibres.gap, True)):
        first, second = tree.query_pairs(reach * diameter, output_type="ndarray").T % count
        assert (first != second).any() == touches
    tensor = fibres.directions.T @ fibres.directions / count
    assert tensor == pytest.approx(np.diag(orientation), abs=2e-3)


def test_isotropic_fibres_have_the_isotropic_fourth_moment():
    directions = pack(40, 0.5, 0.05, np.full(3, 1 / 3), seed=0).directions
    probes = np.array([[1, 0, 0], [0, 0.6, 0.8], [2 / 3, -2 / 3, 1 / 3]])
    assert np.mean((directions @ probes.T) ** 4, axis=0) == pytest.approx(1 / 5, abs=0.01)


def test_each_fibres_voxels_are_a_cylinder_along_their_axes():
    keys = {"fraction": 0.1, "aspect": 5, "orientation": [0.6, 0.3, 0.1], "count": 20}
    mesh = fe2.short_fibre_mesh(**keys, voxels=64)
    report = voxel_report(mesh)
    inside = grid_of(mesh).labels == grid_of(mesh).names.index("fibre")
    axes = grid_of(mesh).cell_data["axes"][inside].astype(float)
    assert report["fractions"]["fibre"] == inside.mean() == pytest.approx(0.1, 0.01)
    assert report["orientation"] == pytest.approx(axes.T @ axes / len(axes), abs=1e-6)
    assert np.diag(report["orientation"]) == pytest.approx(keys["orientation"], abs=0.005)
    directions, fibre = np.unique(axes, axis=0, return_inverse=True)
    assert len(directions) == 20
    for index, direction in enumerate(directions):
        places = np.argwhere(inside)[fibre == index] / 64
        centre = np.angle(np.exp(2j * np.pi * places).mean(axis=0)) / (2 * np.pi)
        moments, principal = np.linalg.eigh(np.cov((places - centre + 0.5).T % 1))
        assert abs(principal[:, 2] @ direction) > 0.999
        length, diameter = np.sqrt([12 * moments[2], 8 * moments[:2].sum()])
        assert [length, length / diameter] == pytest.approx([report["length"], 5], 0.05)
    again, other = (fe2.short_fibre_mesh(**keys, voxels=64, seed=seed) for seed in (0, 1))
    assert np.array_equal(grid_of(again).labels, inside)
    assert not np.array_equal(grid_of(other).labels, inside)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"fraction": 0.5, "aspect": 20}, "cannot be packed.*jam below 0.29"),
        ({"fraction": 0.8, "orientation": [1, 0, 0]}, "cannot be packed"),
        ({"aspect": 500, "fraction": 0.01}, "limit of 3,000"),
        ({"orientation": [0.5, 0.5, 0.5]}, "sum to 1"),
        ({"orientation": [0.5, 0.5]}, "3 numbers"),
        ({"aspect": 0.1}, "length over diameter"),
        ({"count": 9}, "shorter than the cell"),
        ({"voxels": 8}, "fall apart"),
    ],
)
def test_fibres_that_are_refused_without_a_search(keys, words, monkeypatch):
    monkeypatch.setattr(short_fibres, "pack", None)
    with pytest.raises(fe2.InputError, match=words):
        fe2.short_fibre_mesh(**{"fraction": 0.1, "aspect": 10} | keys)


def test_a_search_that_jams():
    with pytest.raises(fe2.InputError, match=r"cannot be packed.*jammed before"):
        fe2.short_fibre_mesh(fraction=0.6, aspect=2)


def test_a_case_of_fibres_that_conduct_a_little_better_along_their_length(cli, tmp_path):
    """To first order, the cell gains the fraction times the orientation tensor."""
    (tmp_path / "case.toml").write_text("""
        [material]
        type = "cell"
        phases.matrix = { type = "elastic", E = 1.0, nu = 0.3, conductivity = 1.0 }
        phases.fibre = { type = "elastic", E = 1.0, nu = 0.3, conductivity = [1.01, 1.0, 1.0] }
        [material.mesh]
        type = "short_fibres"
        fraction = 0.25
        aspect = 2.0
        orientation = [0.2, 0.7, 0.1]
        count = 8
        voxels = 12
    """)
    done = cli("properties", "case.toml", "-o", "out")
    assert "8 fibres, 3.3 voxels thick; orientation" in done.out, done
    report = json.loads((tmp_path / "out/properties.json").read_text())
    (cell,) = report["geometry"]
    gain = (np.array(report["conductivity"]) - np.eye(3)) / 0.01 / cell["fractions"]["fibre"]
    assert report["boundary"] == "periodic"
    assert gain == pytest.approx(np.array(cell["orientation"]), abs=0.005)
    assert gain == pytest.approx(np.diag([0.2, 0.7, 0.1]), abs=0.04)
