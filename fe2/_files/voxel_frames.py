"""The fields of a cell of voxels for ParaView, as VTK's image data."""

import math
from pathlib import Path

import numpy as np

from fe2._files.frames import MARK, FieldSeries
from fe2._meshing.voxel_basis import VoxelBasis
from fe2._runtime.arrays import Array, Arrays, Floats
from fe2._runtime.storage import atomic

_HIDDEN_CELL = 32  # in VTK's array of ghost types
_TYPES = {"float32": "Float32", "int32": "Int32", "uint8": "UInt8"}


class VoxelSeries(FieldSeries):
    """Its `Fields` have one point for each solid voxel, and the displacement at all the grid's
    corners, [x, y(, z), component]. Voids are hidden, with zeros, and -1 as their region."""

    _suffix = "vti"

    def __init__(self, stem: Path, basis: VoxelBasis, steps: int) -> None:
        self._grid = basis.grid
        super().__init__(stem, basis, steps, nodes=math.prod(np.add(basis.grid.labels.shape, 1)))

    def _means(self, values: Floats) -> Floats:
        return values

    def _write_piece(self, name: str, displacement: Floats, data: Arrays) -> None:
        grid = self._grid
        flat = 3 - grid.labels.ndim
        ghosts = np.zeros(len(self._region), np.uint8)
        data = data if grid.solid.all() else data | {"vtkGhostType": ghosts}
        displacement = np.pad(displacement, [(0, 0)] * grid.labels.ndim + [(0, flat)])
        offset = 0

        def declared(name: str, values: Array, count: int, components: int) -> str:
            nonlocal offset
            start = offset
            offset += 8 + count * components * values.itemsize
            return (
                f'<DataArray type="{_TYPES[values.dtype.name]}" {self._name_attributes(name)} '
                f'NumberOfComponents="{components}" format="appended" offset="{start}"/>\n'
            )

        at_nodes = declared("displacement", displacement, displacement.size // 3, 3)
        in_voxels = [declared(k, v, grid.labels.size, v[0].size) for k, v in data.items()]
        extent = " ".join(f"0 {count}" for count in [*grid.labels.shape, *[0] * flat])
        spacing = " ".join(map(repr, np.pad(grid.spacing, (0, flat), "minimum").tolist()))
        header = (
            '<?xml version="1.0"?>\n'
            '<VTKFile type="ImageData" version="1.0" byte_order="LittleEndian" '
            'header_type="UInt64">\n'
            f'<ImageData WholeExtent="{extent}" Origin="0 0 0" Spacing="{spacing}">{MARK}'
            f'{self._region_names().decode()}\n<Piece Extent="{extent}">\n'
            f'<PointData Vectors="displacement">\n{at_nodes}</PointData>\n'
            f"<CellData>\n{''.join(in_voxels)}</CellData>\n"
            '</Piece>\n</ImageData>\n<AppendedData encoding="raw">\n_'
        )
        # For each voxel in VTK's order, its element, or else the row that is added for voids.
        element = np.full(grid.labels.shape, len(self._region), np.int32)
        element[grid.solid] = np.arange(len(self._region))
        element = element.ravel(order="F")
        with atomic(self._stem / name, durable=False) as scratch, scratch.open("wb") as file:

            def append(values: Array) -> None:
                file.write(values.nbytes.to_bytes(8, "little"))
                file.write(np.ascontiguousarray(values, values.dtype.newbyteorder("<")).data)

            file.write(header.encode())
            append(displacement.swapaxes(0, -2))
            for key, values in data.items():
                void = {"region": -1, "vtkGhostType": _HIDDEN_CELL}.get(key, 0)
                rows = np.concatenate([values, np.full_like(values[:1], void)])
                append(rows.take(element, axis=0))
            file.write(b"\n</AppendedData>\n</VTKFile>\n")
