"""Mesh files, by their ending."""

import lzma
import zlib
from collections.abc import Collection
from pathlib import Path
from xml.etree.ElementTree import ParseError

from fe2._materials.local_axes import AXES_DATA
from fe2._meshing.image_files.loading import IMAGE_ENDINGS
from fe2._meshing.images import image_mesh
from fe2._meshing.mesh import Mesh
from fe2._meshing.readers.abaqus import read_inp
from fe2._meshing.readers.gmsh_meshes import read_msh
from fe2._meshing.readers.gmsh_scripts import read_geo
from fe2._meshing.readers.vtk_legacy import read_vtk
from fe2._meshing.readers.vtk_xml import read_vtu
from fe2._meshing.readers.xdmf import read_xdmf
from fe2._runtime.errors import InputError, blaming, naming_warnings, require_choice
from fe2._runtime.limits import MOST_MESH_BYTES
from fe2._runtime.storage import PathLike, require_file

_READERS = {
    ".msh": read_msh,
    ".geo": read_geo,
    ".inp": read_inp,
    ".xdmf": read_xdmf,
    ".xmf": read_xdmf,
    ".vtk": read_vtk,
    ".vtu": read_vtu,
    ".pvtu": read_vtu,
}
# What numbers that do not add up, or end too soon, happen to cause.
_DAMAGE = (
    ValueError,
    LookupError,
    TypeError,
    OverflowError,
    ParseError,
    zlib.error,
    lzma.LZMAError,
)


def read_mesh(path: PathLike, *, data_names: Collection[str] = ()) -> Mesh:
    """Read Gmsh (`.msh`, `.geo`), Abaqus (`.inp`), XDMF, VTK or VTU, with the named parts.

    Parameters
    ----------
    path
        Its ending tells the format. An image is read as by `image_mesh`, with no voids.
    data_names
        The arrays of cell data that you will use as values or axes. They are not taken for
        regions, even if they hold whole numbers, and no warning calls them unused.

    Returns
    -------
    Mesh
        With the file's regions, edges, node sets and cell data.
    """
    if Path(path).suffix.lower() in IMAGE_ENDINGS:
        return image_mesh(path, data_names=data_names)
    file = require_file(path, MOST_MESH_BYTES)
    names = {AXES_DATA, *([data_names] if isinstance(data_names, str) else data_names)}
    with blaming(file), naming_warnings(file):
        require_choice("mesh format", file.suffix.lower(), [*_READERS, *IMAGE_ENDINGS])
        if not file.stat().st_size:
            raise InputError("the file is empty")
        try:
            raw = _READERS[file.suffix.lower()](file, names)
        except InputError:
            raise
        except _DAMAGE as error:
            raise InputError(f"truncated or damaged ({str(error)[:200]})") from None
        except OSError as error:
            raise InputError(f"it cannot be read ({error})") from None
        return raw.finish()
