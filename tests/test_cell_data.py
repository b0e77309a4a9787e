"""Each element gets its own values from a file, wherever the reader puts that element."""

import gmsh
import meshio
import numpy as np
import pytest

import fe2
from fe2._meshing.mesh import submesh

pytestmark = pytest.mark.filterwarnings("error::fe2.AccuracyWarning")

POINTS = np.array([(x, y, 0.0) for y in (0, 1) for x in range(4)])
# Shapes alternate and a line comes first, so the mesh's order is not the file's.
CELLS = [
    ("line", [[0, 4]]),
    ("quad", [[0, 1, 5, 4]]),
    ("triangle", [[1, 2, 6], [1, 6, 5]]),
    ("quad", [[2, 3, 7, 6]]),
]


def centres(mesh):
    return np.concatenate([mesh.points[block].mean(axis=1) for block in mesh.elements])


def check(mesh):
    """`place` is an element's centre, and `strength` a whole number that follows from it."""
    assert list(mesh.regions) == ["all"]
    assert mesh.cell_data["place"][:, :2] == pytest.approx(centres(mesh))
    assert mesh.cell_data["strength"] == pytest.approx(6 * centres(mesh)[:, 0])


def written_by_meshio(file, **options):
    place = [POINTS[nodes].mean(axis=1) for _, nodes in CELLS]
    strength = [np.round(6 * block[:, 0]).astype(np.int32) for block in place]
    data = {"place": place, "strength": strength}
    meshio.Mesh(POINTS, CELLS, cell_data=data).write(file, **options)
    return file


@pytest.mark.parametrize(
    ("name", "options"),
    [("m.vtu", {}), ("m.vtk", {}), ("m.vtk", {"binary": False}), ("m.xdmf", {})],
)
def test_vtk_and_xdmf(tmp_path, name, options):
    file = written_by_meshio(tmp_path / name, **options)
    mesh = fe2.read_mesh(file, data_names=["strength", "place"])
    check(mesh)
    assert "left" in mesh.edges
    check(mesh.second_order().with_formulation("bbar"))
    check(submesh(mesh, np.array([True, False, False, True]))[0])
    assert len(fe2.read_mesh(file).regions) == 4


@pytest.mark.parametrize("binary", [0, 1])
@pytest.mark.parametrize("version", [2.2, 4.1])
def test_gmsh(tmp_path, version, binary):
    file = str(tmp_path / "m.msh")
    gmsh.initialize(interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        gmsh.option.setNumber("Mesh.MshFileVersion", version)
        gmsh.option.setNumber("Mesh.Binary", binary)
        model = gmsh.model
        model.add("m")
        model.addDiscreteEntity(1, 1)
        model.addDiscreteEntity(2, 1)
        model.mesh.addNodes(2, 1, range(1, 9), POINTS.ravel())
        tags = iter([30, 50, 10, 40, 20])
        places = {}
        for shape, block in CELLS:
            for nodes in block:
                tag = next(tags)
                kind = {"line": 1, "triangle": 2, "quad": 3}[shape]
                model.mesh.addElementsByType(1, kind, [tag], np.add(nodes, 1))
                places[tag] = POINTS[nodes].mean(axis=0)
        arrays = {
            "place": places,
            "strength": {tag: [6 * place[0]] for tag, place in places.items()},
            "one part": {20: [7.5]},
        }
        for index, (name, values) in enumerate(arrays.items()):
            view = gmsh.view.add(name)
            gmsh.view.addModelData(view, 0, "m", "ElementData", list(values), list(values.values()))
            gmsh.option.setNumber("PostProcessing.SaveMesh", index == 0)
            gmsh.view.write(view, file, append=index > 0)
    finally:
        gmsh.finalize()
    mesh = fe2.read_mesh(file, data_names=arrays)
    check(mesh)
    expected = np.where(centres(mesh)[:, 0] > 2, 7.5, np.nan)
    assert mesh.cell_data["one part"] == pytest.approx(expected, nan_ok=True)
    with pytest.warns(fe2.AccuracyWarning, match="not used: place, one part"):
        fe2.read_mesh(file, data_names=["strength"])


def test_the_command_lists_ranges(cli, tmp_path):
    done = cli("mesh", written_by_meshio(tmp_path / "m.vtu"))
    assert "cell data place: 3 components, from 0 to 2.5\n" in done.out
    assert "cell data strength: from 3 to 15\n" in done.out


@pytest.mark.parametrize("values", [[1, 2], ["soft"], 3.0])
def test_an_array_must_fit_the_elements(values):
    with pytest.raises(fe2.InputError, match="cell data 'a' must have a number"):
        fe2.Mesh(POINTS[:, :2], [[[0, 1, 5, 4]]], cell_data={"a": values})
