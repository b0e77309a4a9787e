"""A run's fields for ParaView."""

import math
import re
from pathlib import Path
from xml.sax.saxutils import quoteattr

import meshio
import numpy as np

from fe2._fem.fields import DetailedFields, Fields
from fe2._files.folder import FRAME
from fe2._materials.voigt import COMPONENTS, STRAIN_NAMES, STRESS_NAMES, component_table
from fe2._meshing.basis import Basis
from fe2._meshing.mesh import connectivity_of
from fe2._meshing.names import region_numbers
from fe2._meshing.readers.raw import to_vtk_order
from fe2._meshing.voxels import regions_of
from fe2._runtime.arrays import Array, Arrays, Floats, Indices, Mask
from fe2._runtime.mpi import MPI, Comm, on_root, together
from fe2._runtime.ownership import is_ours
from fe2._runtime.storage import atomic

_CELL_TYPES = {
    2: {3: "triangle", 6: "triangle6", 4: "quad", 9: "quad9"},
    3: {4: "tetra", 10: "tetra10", 8: "hexahedron", 27: "hexahedron27"},
}
# More frames would give a smoother film, but fill the disk and take longer than the solve.
_MOST_FRAMES = 400
_MOST_NODES_IN_ALL_FRAMES = 10_000_000
MARK = "\n<!-- written by fe2 -->"


def _first_points(basis: Basis) -> Indices:
    return np.flatnonzero(np.diff(basis.point_elements, prepend=-1))


def element_means(basis: Basis, values: Floats) -> Floats:
    """Values at integration points, averaged over each element."""
    starts = _first_points(basis)
    weights = basis.weights.reshape(-1, *[1] * (values.ndim - 1))
    return np.add.reduceat(values * weights, starts) / np.add.reduceat(weights, starts)


class FieldSeries:
    """`NAME.pvd`, and a VTU file for each frame in `NAME/`. Long runs get evenly spaced frames.

    With several ranks in `comm`, `basis` is each one's part. It writes that as a piece, and a PVTU
    file lists the pieces.
    """

    _suffix = "vtu"

    def __init__(
        self, stem: Path, basis: Basis, steps: int, comm: Comm = MPI.COMM_SELF, nodes: int = 0
    ) -> None:
        self._stem = stem
        self._basis = basis
        self._steps = steps
        self._comm = comm
        affordable_frames = _MOST_NODES_IN_ALL_FRAMES // (nodes or len(basis.mesh.points))
        self._stride = math.ceil(steps / np.clip(affordable_frames, 2, _MOST_FRAMES))
        # A resumed run may be longer now, and so have another stride.
        names = [] if comm.rank else [file.name for file in stem.glob("step-*")]
        earlier = filter(None, (re.fullmatch(r"step-(\d+)\.p?vt[ui]", name) for name in names))
        self._written = {int(match[1]): match[0] for match in earlier}
        self._regions = regions_of(basis.mesh)
        self._region = region_numbers(basis.mesh).astype(np.int32)

    def _region_names(self) -> bytes:
        """As field data, which meshio does not write. Each array holds its region's number."""
        names = ("".join(c if c.isprintable() else " " for c in name) for name in self._regions)
        arrays = [
            f'<DataArray type="Int32" Name={quoteattr(name)} NumberOfTuples="1" format="ascii">'
            f"{number}</DataArray>"
            for number, name in enumerate(names)
        ]
        return f"\n<FieldData>{''.join(arrays)}</FieldData>".encode("ascii", "xmlcharrefreplace")

    def wants(self, step: int) -> bool:
        """Whether this step gets a frame."""
        return step % self._stride == 0 or step == self._steps

    def write(self, step: int, fields: Fields, peaks: Arrays | None = None) -> None:
        """Collective. Write a frame, and list it in the PVD file.

        Of `peaks`, which are by point, each element gets the largest and not the mean.
        """
        comm = self._comm
        name = f"step-{step:05d}"
        pieces = [f"{name}.{self._suffix}"]
        if comm.size > 1:
            # A rank without elements writes no piece.
            pieces = comm.allgather(f"{name}-{comm.rank}.vtu" if len(self._region) else "")
        with together(comm):
            data = self._element_values(fields)
            for field, values in (peaks or {}).items():
                label = ":".join(map(_plain, field.split(":", 1)))
                data[label] = np.maximum.reduceat(values, _first_points(self._basis))
        data = self._known_fields(data) | {"region": self._region}
        with together(comm):
            if pieces[comm.rank]:
                self._write_piece(pieces[comm.rank], fields.displacement, data)

        def publish() -> None:
            files = list(filter(None, pieces))
            if comm.size > 1:
                self._write_text(self._stem / f"{name}.pvtu", self._piece_list(files, data))
                files.append(f"{name}.pvtu")
            if step in self._written:  # before a resume, perhaps by other ranks
                for file in self._stem.glob(f"{name}[-.]*"):
                    if file.name not in files and FRAME.fullmatch(file.name) and is_ours(file):
                        file.unlink()
            self._written[step] = files[-1]
            entries = [
                f'<DataSet timestep="{n}" file="{self._stem.name}/{file}"/>\n'
                for n, file in sorted(self._written.items())
                if n <= step
            ]
            listing = f"<Collection>\n{''.join(entries)}</Collection>\n"
            self._write_text(self._stem.with_suffix(".pvd"), listing)

        on_root(comm, publish)

    @staticmethod
    def _write_text(path: Path, element: str) -> None:
        kind = re.split(r"\W", element)[1]
        with atomic(path, durable=False) as scratch:
            scratch.write_text(
                f'<?xml version="1.0"?>\n<VTKFile type="{kind}" version="0.1">\n'
                f"{element}</VTKFile>\n"
            )

    def _means(self, values: Floats) -> Floats:
        return element_means(self._basis, values)

    def _element_values(self, fields: Fields) -> Arrays:
        names = ("strain", "stress", "von_mises", "equivalent_plastic_strain")
        data = {name: self._means(getattr(fields, name)) for name in names}
        further = fields.further if isinstance(fields, DetailedFields) else {}
        stress = data["stress"]
        if self._basis.mesh.dimension == 2:
            xx, yy, xy = stress.T
            zero = np.zeros_like(xx)
            zz = self._means(further["sig_zz"])
            stress = np.column_stack([xx, yy, zz, xy, zero, zero])
        data["stress_tensor"] = stress[:, component_table(6).ravel()]
        for variable in sorted(further.keys() - {"sig_zz"}):
            name = _plain(variable)
            while name in data or name == "region":
                name = f"state_{name}"
            data[name] = self._means(further[variable])
        return data

    def _known_fields(self, data: Arrays) -> Arrays:
        """Collective. A field that no material knows is left out. One that only some regions have
        becomes `NAME:REGION`, and is padded with zeros, as VTK needs a number for each element."""
        written = {}
        for name, values in data.items():
            unknown = np.isnan(values).any(axis=tuple(range(1, values.ndim)))
            missing, present = self._comm.allreduce(np.array([unknown.sum(), (~unknown).sum()]))
            if not present:
                continue
            if missing and (regions := self._regions_covering(~unknown)):
                padded = values.copy()
                padded[unknown] = 0
                written[f"{name}:{'+'.join(map(_plain, regions))}"] = padded
            else:  # any NaN here is a value that a law gave
                written[name] = values
        return written

    def _regions_covering(self, chosen: Mask) -> list[str]:
        """Collective. Regions that together are just the chosen elements; none if there are not."""
        regions = self._regions
        counts = [[len(members), chosen[members].sum()] for members in regions.values()]
        size, inside = self._comm.allreduce(np.array(counts)).T
        names = [name for name, n, m in zip(regions, size, inside, strict=True) if 0 < n == m]
        uncovered = chosen.copy()
        for name in names:
            uncovered[regions[name]] = False
        return [] if self._comm.allreduce(int(uncovered.sum())) else names

    def _name_attributes(self, name: str) -> str:
        """Unnamed, ParaView would take six components for xx, yy, zz, xy, yz, xz, and three for a
        vector's."""
        size = COMPONENTS[self._basis.mesh.dimension]
        components = {
            "strain": STRAIN_NAMES[size],
            "stress": STRESS_NAMES[size],
            "stress_tensor": tuple(i + j for i in "XYZ" for j in "XYZ"),
        }.get(name.partition(":")[0], ())
        labels = [f'ComponentName{index}="{label}"' for index, label in enumerate(components)]
        return " ".join([f'Name="{name}"', *labels])

    def _write_piece(self, name: str, displacement: Floats, data: Arrays) -> None:
        mesh = self._basis.mesh
        padding = [(0, 0), (0, 3 - mesh.dimension)]  # VTK's points and vectors are 3D
        blocks = [block for block in mesh.elements if len(block)]
        frame = meshio.Mesh(
            np.pad(mesh.points, padding),
            [
                (_CELL_TYPES[mesh.dimension][b.shape[1]], to_vtk_order(b).astype(np.int32))
                for b in blocks
            ],
            point_data={"displacement": np.pad(displacement, padding)},
            cell_data={
                k: np.split(v, np.unique(connectivity_of(mesh).starts)[1:-1])
                for k, v in data.items()
            },
        )
        with atomic(self._stem / name, durable=False) as scratch:
            meshio.vtu.write(scratch, frame, compression=None)
            content = scratch.read_bytes()
            for array in data:
                bare = f'Name="{array}"'
                content = content.replace(bare.encode(), self._name_attributes(array).encode(), 1)
            grid = b"<UnstructuredGrid>"
            scratch.write_bytes(
                content.replace(grid, grid + MARK.encode() + self._region_names(), 1)
            )

    def _piece_list(self, files: list[str], data: Arrays) -> str:
        def declared(name: str, values: Array) -> str:
            kind = values.dtype.name.title()
            width = np.prod(values.shape[1:], dtype=int)
            names = self._name_attributes(name)
            return f'<PDataArray type="{kind}" {names} NumberOfComponents="{width}"/>\n'

        vectors = np.zeros((0, 3))
        pieces = "".join(f'<Piece Source="{file}"/>\n' for file in files)
        return (
            f'<PUnstructuredGrid GhostLevel="0">{MARK}\n'
            f"<PPoints>\n{declared('Points', vectors)}</PPoints>\n"
            f"<PPointData>\n{declared('displacement', vectors)}</PPointData>\n"
            f"<PCellData>\n{''.join(map(declared, data, data.values()))}</PCellData>\n"
            f"{pieces}</PUnstructuredGrid>\n"
        )


def _plain(name: str) -> str:
    """meshio does not escape an array's name."""
    return re.sub(r"\W", "_", name, flags=re.ASCII)
