"""The arrays beside a scan's image, which give each voxel its axes."""

import json

import numpy as np
import pytest

import fe2
from fe2._meshing.voxels import grid_of
from fe2._runtime.hdf5 import h5py

pytestmark = pytest.mark.filterwarnings("error::fe2.AccuracyWarning")

PHASES = np.indices((4, 3, 2)).sum(axis=0) % 2
VECTORS = np.random.default_rng(0).random((4, 3, 2, 3)).round(3)


def write_vti(file, direction="1 0 0 0 1 0 0 0 1", **arrays):
    extent = " ".join(f"0 {count}" for count in next(iter(arrays.values())).shape[:3])
    listed = "".join(
        f'<DataArray type="Float64" Name="{name}" NumberOfComponents="{values[0, 0, 0].size}">'
        f"{' '.join(map(str, values.swapaxes(0, 2).ravel()))}</DataArray>"
        for name, values in arrays.items()
    )
    file.write_text(
        f'<VTKFile type="ImageData"><ImageData WholeExtent="{extent}" Direction="{direction}">'
        f'<Piece Extent="{extent}"><CellData>{listed}</CellData></Piece></ImageData></VTKFile>'
    )


def write_hdf5(file, **arrays):
    with h5py.File(file, "w") as stored:
        stored.attrs["axis_order"] = "zyx"
        for name, values in arrays.items():
            stored[name] = values.swapaxes(0, 2)


WRITERS = {"vti": write_vti, "h5": write_hdf5, "npz": np.savez}


@pytest.mark.parametrize("ending", WRITERS)
def test_arrays_follow_the_image(tmp_path, ending):
    file = tmp_path / f"scan.{ending}"
    WRITERS[ending](file, phases=PHASES, axes=np.asfortranarray(VECTORS), tilt=VECTORS[..., 0])
    mesh = fe2.image_mesh(file, crop=[[1, 4], [0, 2], [0, 2]], data_names=["tilt"])
    voxel = (mesh.points[mesh.elements[0]].mean(axis=1) + np.array([1, 0, 0])).astype(int)
    assert np.array_equal(mesh.cell_data["axes"], VECTORS[tuple(voxel.T)])
    assert np.array_equal(mesh.cell_data["tilt"], VECTORS[(*voxel.T, 0)])
    with pytest.raises(fe2.InputError, match="`bin` cannot average the cell data 'axes'"):
        fe2.image_mesh(file, array="phases", bin=[2, 1, 1])
    WRITERS[ending](file, phases=PHASES, fibre_direction=VECTORS)
    with pytest.warns(fe2.AccuracyWarning, match="not used: fibre_direction"):
        fe2.read_mesh(file)


def test_a_grid_that_is_stored_along_other_axes(tmp_path):
    stored = {"phases": PHASES[::-1].swapaxes(0, 1), "axes": VECTORS[::-1].swapaxes(0, 1)}
    write_vti(file := tmp_path / "a.vti", "0 -1 0 1 0 0 0 0 1", **stored)
    assert np.array_equal(grid_of(fe2.read_mesh(file)).cell_data["axes"], VECTORS)
    write_vti(file, ".6 -.8 0 .8 .6 0 0 0 1", **stored)
    with pytest.raises(fe2.InputError, match="either axes"):
        fe2.read_mesh(file)


def test_components_must_come_last(tmp_path):
    np.savez(tmp_path / "a.npz", phases=PHASES, axes=np.moveaxis(VECTORS, -1, 0))
    with pytest.raises(fe2.InputError, match=r"\(3, 4, 3, 2\).*components last"):
        fe2.read_mesh(tmp_path / "a.npz")


def test_euler_angles_of_dream3d(tmp_path):
    """The first two rows of Bunge's matrix are a crystal's axes 1 and 2."""
    with h5py.File(file := tmp_path / "a.dream3d", "w") as stored:
        image = stored.create_group("DataStructure/A")
        image.attrs.update(_DIMENSIONS=[4, 3, 2], _SPACING=[1, 1, 1])
        image["CellData/Phases"] = PHASES.T[..., None]
        image["CellData/EulerAngles"] = 3 * VECTORS.swapaxes(0, 2)
    c1, c, c2 = np.cos(3 * VECTORS).reshape(-1, 3).T
    s1, s, s2 = np.sin(3 * VECTORS).reshape(-1, 3).T
    first = [c1 * c2 - s1 * s2 * c, s1 * c2 + c1 * s2 * c, s2 * s]
    second = [-c1 * s2 - s1 * c2 * c, -s1 * s2 + c1 * c2 * c, c2 * s]
    mesh = fe2.read_mesh(file, data_names=["EulerAngles"])
    assert mesh.cell_data["EulerAngles"] == pytest.approx(np.transpose(first + second))


@pytest.mark.parametrize("mesh", ['"plies.npz"', '{ type = "image", file = "plies.npz" }'])
def test_a_case_names_a_pictures_angles(cli, tmp_path, mesh):
    """Strips side by side, with their fibres along and across them, and no Poisson's effect."""
    np.savez(tmp_path / "plies.npz", ply=np.ones((4, 2), int), tilt=[[0, 0]] + [[90, 90]] * 3)
    (tmp_path / "case.toml").write_text(f"""
        [material]
        type = "cell"
        boundary = "periodic"
        mesh = {mesh}
        [material.phases.1]
        type = "orthotropic"
        E1 = 140.0
        E2 = 10.0
        nu12 = 0.0
        G12 = 5.0
        angle = "tilt"
    """)
    assert cli("properties", "case.toml", "-o", "out").code == 0
    report = json.loads((tmp_path / "out/properties.json").read_text())
    assert report["E_y"] == pytest.approx(0.25 * 10 + 0.75 * 140)
    assert report["E_x"] == pytest.approx(1 / (0.25 / 140 + 0.75 / 10))
