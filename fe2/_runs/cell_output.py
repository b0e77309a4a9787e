"""What is written of one cell along a path: frames for ParaView, and a picture."""

from pathlib import Path
from typing import TYPE_CHECKING

from fe2._cell.cell import Cell, definition_of, problem_of
from fe2._fem.fields import Fields
from fe2._files.frames import FieldSeries
from fe2._materials.material import State
from fe2._meshing.packings import is_slice
from fe2._meshing.voxel_basis import VoxelBasis
from fe2._runtime.lazy import defer_imports

if TYPE_CHECKING:
    from fe2._cell.voxels.fields import voxel_fields
    from fe2._cell.voxels.problem import VoxelProblem
    from fe2._files.voxel_frames import VoxelSeries
    from fe2._pictures.mesh_figures import save_fields
    from fe2._pictures.slices import save_slices
    from fe2._pictures.surface_fields import surface_fields
defer_imports(globals())


class CellOutput:
    """`STEM.pvd` with its frames, and `STEM.png`. The voxel back end writes images and slices."""

    def __init__(self, stem: Path, cell: Cell, steps: int) -> None:
        self._stem = stem
        self._cell = cell
        self._basis = basis = definition_of(cell).basis
        self.series: FieldSeries = (
            VoxelSeries(stem, basis, steps)
            if isinstance(basis, VoxelBasis)
            else FieldSeries(stem, basis, steps)
        )

    def fields(self, state: State) -> Fields:
        """For the series and the picture. All the cell's ranks call this."""
        problem = problem_of(self._cell)
        if isinstance(problem, VoxelProblem):
            return voxel_fields(problem, state)
        return self._cell.fields(state)

    def save_picture(self, fields: Fields, title: str) -> None:
        path = self._stem.with_suffix(".png")
        if isinstance(self._basis, VoxelBasis):
            save_slices(path, self._basis.grid, fields, title)
        else:
            mesh = self._cell.mesh  # a slice shows its inside on its face
            save_fields(path, surface_fields(mesh, fields, cut=not is_slice(mesh)), title)
