"""A run's tables, and its fields for ParaView."""

import csv
import io
import os
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from xml.sax.saxutils import quoteattr

import meshio
import numpy as np

from fe2._cell.fields import DetailedFields, Fields
from fe2._fem.dilatation import component_table
from fe2._meshing.mesh import Mesh
from fe2._meshing.readers.raw import to_vtk_order
from fe2._runtime.arrays import Floats
from fe2._runtime.storage import atomic, write_whole

_CELL_TYPES = {
    2: {3: "triangle", 6: "triangle6", 4: "quad", 9: "quad9"},
    3: {4: "tetra", 10: "tetra10", 8: "hexahedron", 27: "hexahedron27"},
}
_MOST_FRAMES, _MOST_NODES_IN_ALL_FRAMES = 400, 10_000_000


class GrowingTable:
    """A CSV file that gains a row as each step finishes, and never ends in half a row."""

    def __init__(self, path: Path, columns: Sequence[str], rows: Iterable[Floats]) -> None:
        self._path = path
        header = io.StringIO()
        # A spreadsheet would run a name that starts like a formula.
        names = [f"'{name}" if name.lstrip()[:1] in "=+-@" else name for name in columns]
        csv.writer(header).writerow(["step", *names])  # its line end has both kinds quoted
        lines = [_line(step, row) for step, row in enumerate(rows)]
        write_whole(path, header.getvalue()[:-2] + "\n" + "".join(lines))

    def append(self, step: int, row: Floats) -> None:
        size = self._path.stat().st_size
        try:
            with self._path.open("a") as file:
                file.write(_line(step, row))
        except OSError as error:
            os.truncate(self._path, size)
            raise OSError(error.errno, error.strerror, str(self._path)) from None


def _line(step: int, row: Floats) -> str:
    return ",".join([str(step), *(f"{value + 0.0:.15g}" for value in row)]) + "\n"


def element_means(mesh: Mesh, values: Floats) -> Floats:
    """Values at integration points, averaged over each element."""
    starts = np.flatnonzero(np.diff(mesh._point_elements, prepend=-1))
    weights = mesh._weights.reshape(-1, *[1] * (values.ndim - 1))
    return np.add.reduceat(values * weights, starts) / np.add.reduceat(weights, starts)


class FieldSeries:
    """`NAME.pvd`, and a VTU file for each frame in `NAME/`. Long runs get evenly spaced frames."""

    def __init__(self, stem: Path, mesh: Mesh, steps: int) -> None:
        self._stem, self._mesh, self._steps = stem, mesh, steps
        frames = max(2, min(_MOST_FRAMES, _MOST_NODES_IN_ALL_FRAMES // len(mesh.points)))
        self._stride = -(-steps // frames)
        # A resumed run may be longer now, and so have another stride.
        earlier = (re.fullmatch(r"step-(\d+)", file.stem) for file in stem.glob("*.vtu"))
        self._written = sorted(int(found[1]) for found in earlier if found)
        self._region = mesh._region_numbers.astype(np.int32)

    def _region_names(self) -> bytes:
        """As field data, which meshio does not write. Each array holds its region's number."""
        names = (
            "".join(c if c.isprintable() else " " for c in name) for name in self._mesh.regions
        )
        arrays = [
            f'<DataArray type="Int32" Name={quoteattr(name)} NumberOfTuples="1" format="ascii">'
            f"{number}</DataArray>"
            for number, name in enumerate(names)
        ]
        return f"\n<FieldData>{''.join(arrays)}</FieldData>".encode("ascii", "xmlcharrefreplace")

    def wants(self, step: int) -> bool:
        return step % self._stride == 0 or step == self._steps

    def write(self, step: int, fields: Fields) -> None:
        mesh = self._mesh
        names = ("strain", "stress", "von_mises", "equivalent_plastic_strain")
        data = {name: element_means(mesh, getattr(fields, name)) for name in names}
        further = fields.further if isinstance(fields, DetailedFields) else {}
        stress = data["stress"]
        if mesh.dimension == 2:
            stress = np.insert(
                np.pad(stress, [(0, 0), (0, 2)]), 2, element_means(mesh, further["sig_zz"]), 1
            )
        data["stress_tensor"] = stress[:, component_table(6).ravel()]
        for name in sorted(further.keys() - {"sig_zz"}):
            data[re.sub(r"\W", "_", name, flags=re.ASCII)] = element_means(mesh, further[name])
        types, padding = _CELL_TYPES[mesh.dimension], [(0, 0), (0, 3 - mesh.dimension)]
        frame = meshio.Mesh(
            np.pad(mesh.points, padding),
            [(types[b.shape[1]], to_vtk_order(b).astype(np.int32)) for b in mesh.elements],
            point_data={"displacement": np.pad(fields.displacement, padding)},
            cell_data={
                k: np.split(v, mesh._starts[1:-1])
                for k, v in (data | {"region": self._region}).items()
            },
        )
        with atomic(self._stem / f"step-{step:05d}.vtu", durable=False) as scratch:
            meshio.vtu.write(scratch, frame, compression=None)
            grid = b"<UnstructuredGrid>"
            scratch.write_bytes(scratch.read_bytes().replace(grid, grid + self._region_names(), 1))
        self._written = [n for n in self._written if n < step] + [step]
        entries = [
            f'<DataSet timestep="{n}" file="{self._stem.name}/step-{n:05d}.vtu"/>\n'
            for n in self._written
        ]
        with atomic(self._stem.with_suffix(".pvd"), durable=False) as scratch:
            scratch.write_text(
                '<?xml version="1.0"?>\n<VTKFile type="Collection" version="0.1">\n<Collection>\n'
                f"{''.join(entries)}</Collection>\n</VTKFile>\n"
            )
