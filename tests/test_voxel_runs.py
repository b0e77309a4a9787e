"""A cell on the voxel back end in whole runs: its files, structures, checkpoints and reduction."""

import numpy as np
import pytest
from helpers import PULLED, error, grid
from test_voxel_backend import ceramic, metal, random_grid, winding

import fe2
from fe2._meshing.voxels import grid_of
from fe2._runtime import progress
from fe2._runtime.mpi import MPI
from fe2.plugins import solve_reduced

pytestmark = pytest.mark.filterwarnings("ignore:.*first-order elements lock")


def plane_cell(backend, hypothesis="plane_stress"):
    phases = {"matrix": metal(hypothesis), "grain": ceramic(hypothesis)}
    return fe2.Cell(random_grid((6, 7)), phases, boundary="periodic", backend=backend)


def appended_arrays(file):
    """[z, y, x] runs along each array's rows."""
    from xml.etree import ElementTree

    header, data = file.read_bytes().split(b'<AppendedData encoding="raw">\n_')
    arrays = {}
    for array in ElementTree.fromstring(header + b"</VTKFile>").iterfind(".//Piece//DataArray"):
        start = int(array.get("offset")) + 8
        content = data[start : start + int.from_bytes(data[start - 8 : start], "little")]
        values = np.frombuffer(content, array.get("type").lower())
        arrays[array.get("Name")] = values.reshape(-1, int(array.get("NumberOfComponents")))
    return arrays


@pytest.mark.parametrize("shape", [(5, 4, 3), (6, 7)])
def test_fields_go_out_as_images(tmp_path, shape):
    hypothesis = "3d" if len(shape) == 3 else "plane_strain"
    mesh = random_grid(shape)
    phases = {"matrix": metal(hypothesis), "grain": ceramic(hypothesis)}
    cell = fe2.Cell(mesh, phases, boundary="periodic", backend="voxel")
    for _ in range(2):  # the second run must know the first one's files
        path = winding(3 * len(shape) - 3)
        result = fe2.solve_point(cell, path, output=tmp_path, overwrite=True)
    assert "fields/step-00004.vti" in (tmp_path / "fields.pvd").read_text()
    assert (tmp_path / "fields.png").exists()
    file = tmp_path / "fields/step-00004.vti"
    arrays, fields, solid = appended_arrays(file), cell.fields(result.state), grid_of(mesh).solid
    assert error(arrays["stress"].mean(axis=0), result.stress[-1]) < 1e-6
    by_voxel = arrays["von_mises"].reshape(shape, order="F")[solid]
    assert error(by_voxel, fields.von_mises.reshape(len(by_voxel), -1).mean(axis=1)) < 1e-6
    assert np.array_equal(arrays["vtkGhostType"].reshape(shape, order="F") == 0, solid)
    nodal = arrays["displacement"].reshape(*np.add(shape, 1), 3, order="F")
    assert error(nodal[grid_of(mesh).solid_nodes()][:, : len(shape)], fields.displacement) < 1e-6
    read = grid_of(fe2.image_mesh(file, array="region", void=[-1]))
    assert np.array_equal(read.labels, grid_of(mesh).labels)
    assert read.spacing == pytest.approx(grid_of(mesh).spacing / 0.2)


@pytest.mark.parametrize("scheme", ["monolithic", "nested"])
def test_a_structure_with_a_zoom(tmp_path, scheme):
    options = {"scheme": scheme, "zoom": [[0.5, 0.5]]}
    ours, theirs = (
        fe2.solve_structure(
            grid(1, 1),
            plane_cell(name, "plane_strain"),
            PULLED,
            [0.2, 0.4],
            output=tmp_path / name if name == "voxel" else None,
            **options,
        )
        for name in ("voxel", "compiled")
    )
    assert error(ours.reactions["top"], theirs.reactions["top"]) < 1e-6
    assert error(ours.fields.von_mises, theirs.fields.von_mises) < 1e-6
    assert error(ours.zooms[0].stress, theirs.zooms[0].stress) < 1e-5
    assert (tmp_path / "voxel/zoom-1/step-00002.vti").exists()


@pytest.mark.parametrize("backends", [("compiled", "voxel"), ("voxel", "compiled")])
def test_a_checkpoint_goes_on_with_another_back_end(tmp_path, backends):
    first, second = map(plane_cell, backends)
    factors = [0.2, 0.4, 0.1]
    fe2.solve_structure(grid(1, 1), first, PULLED, factors[:2], output=tmp_path)
    resumed = fe2.solve_structure(grid(1, 1), second, PULLED, factors, output=tmp_path, resume=True)
    whole = fe2.solve_structure(grid(1, 1), plane_cell("compiled"), PULLED, factors)
    assert error(resumed.reactions["top"], whole.reactions["top"]) < 1e-6


def test_a_reduced_cell():
    cell = plane_cell("voxel", "plane_strain")
    path = winding(3)
    stress = solve_reduced(cell, path[None], 0.01, MPI.COMM_SELF)[0]
    assert error(stress[0], fe2.solve_point(cell, path).stress) < 0.01


def test_a_long_solve_shows_progress(monkeypatch, capsys):
    monkeypatch.setattr(progress, "_SECONDS_OF_A_LONG_SOLVE", 0)
    fe2.find_properties(plane_cell("voxel"), plastic=False, progress=True)
    assert "stiffness, periodic: unit load 3/3: iteration 2" in capsys.readouterr().err
    fe2.find_properties(plane_cell("voxel"), plastic=False)
    assert not capsys.readouterr().err
