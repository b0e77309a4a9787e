"""Materials, meshes and paths from the tables of a case file."""

import difflib
from dataclasses import dataclass
from functools import partial
from importlib.metadata import entry_points
from pathlib import Path

from fe2._cell.cell import Cell
from fe2._drivers.loading import MOST_STEPS, from_zero, linear_path
from fe2._drivers.point import stress_controlled
from fe2._files import schema
from fe2._files.columns import SHEARS, STRAIN_COLUMNS, STRESS_COLUMNS
from fe2._files.schema import Table, parse
from fe2._files.tables import read_table
from fe2._materials.elastic import Elastic
from fe2._materials.j2 import J2
from fe2._materials.material import Material
from fe2._meshing.cells import layered_mesh, void_mesh
from fe2._meshing.mesh import Mesh
from fe2._meshing.reading import read_mesh
from fe2._runtime.arrays import Floats
from fe2._runtime.errors import InputError, blaming, require_choice, warn
from fe2._runtime.mpi import Comm, on_root


@dataclass(frozen=True)
class Builder:
    """Rank 0 of `comm` reads and meshes for all. `hypothesis` is None if the case is silent."""

    folder: Path
    hypothesis: str | None
    comm: Comm

    def material(self, table: Table, key: str, partitioned: bool = False) -> Material:
        """A `partitioned` cell, if it is large, is spread over the ranks."""
        plugins = entry_points(group="fe2.materials")
        kind, rest = _typed(table, key, ["elastic", "j2", "cell", *plugins.names])
        hypothesis = self.hypothesis or "plane_stress"
        if kind == "cell":
            return self._cell(parse(schema.CellKeys, rest, f"{key}."), key, partitioned)
        if kind in ("elastic", "j2"):
            keys = parse(schema.J2Keys if kind == "j2" else schema.ElasticKeys, rest, f"{key}.")
            with blaming(key):
                return (J2 if kind == "j2" else Elastic)(**keys.model_dump(), hypothesis=hypothesis)
        with blaming(key):
            return plugins[kind].load()(rest, hypothesis=hypothesis, folder=self.folder)

    def _cell(self, keys: schema.CellKeys, key: str, partitioned: bool) -> Cell:
        phases = {name: self.material(t, f"{key}.phases.{name}") for name, t in keys.phases.items()}
        mesh = self.mesh(keys.mesh, keys.order, f"{key}.mesh")
        with blaming(key):
            comm = self.comm if partitioned else None
            return Cell(mesh, phases, boundary=keys.boundary, backend=keys.backend, comm=comm)

    def mesh(self, source: str | Table, order: int | None, key: str) -> Mesh:
        if isinstance(source, str):
            with blaming(key):
                mesh = on_root(self.comm, lambda: read_mesh(self._file(source)))
        else:
            kind, rest = _typed(source, key, ["void", "layered"])
            keys = parse(schema.VoidKeys if kind == "void" else schema.LayeredKeys, rest, f"{key}.")
            create = void_mesh if kind == "void" else layered_mesh
            with blaming(key):
                mesh = on_root(self.comm, lambda: create(**keys.model_dump()))
        if order not in (None, mesh.order, 2):
            raise InputError(
                f"{key}: order must be {'1 or ' * (mesh.order == 1)}2 for this mesh, not {order}"
            )
        if mesh._extras.hypothesis == "plane_strain" and self.hypothesis is None:
            warn(
                f"{source} has plane-strain elements, but is solved in plane stress. Set "
                "`hypothesis` in the case to say which you mean."
            )
        if mesh._thickness.max() > 1:
            warn(
                f"the sections of {source} differ {mesh._thickness.max():g}-fold in thickness. "
                "That is kept, with the case's `thickness` as that of the thinnest."
            )
        return mesh.second_order() if order == 2 else mesh

    def path(self, keys: schema.PathKeys) -> Floats:
        with blaming("path"):
            free = stress_controlled(keys.control, 3)
            if keys.file is not None and keys.points is None and keys.steps is None:
                wanted = [(STRESS_COLUMNS if i in free else STRAIN_COLUMNS)[i] for i in range(3)]
                file = self._file(keys.file)
                plane = self.hypothesis or "plane_stress"
                read = partial(read_table, hypothesis=plane, most_steps=MOST_STEPS)
                return from_zero(on_root(self.comm, lambda: read(file, wanted, keys.shear).values))
            if keys.file is None and keys.points is not None and keys.steps is None:
                raise InputError("points need steps, the number in each leg, as in steps = 20")
            if keys.file is not None or keys.points is None or keys.steps is None:
                raise InputError("give either file, or points and steps")
            require_choice("shear", shear := keys.shear or "engineering", SHEARS)
            return linear_path(keys.points, keys.steps) * [1, 1, 1 if 2 in free else SHEARS[shear]]

    def _file(self, name: str) -> Path:
        """As Windows would find it, too: with backslashes, and in any letter case."""
        path = self.folder / name.replace("\\", "/")
        if path.exists() or Path(name).is_absolute():
            return path
        alike = (
            list(self.folder.glob(name.replace("\\", "/"), case_sensitive=False))
            if not set(name) & set("*?[")
            else []
        )
        return alike[0] if len(alike) == 1 else path


def _typed(table: Table, key: str, types: list[str]) -> tuple[str, Table]:
    rest = dict(table)
    if "type" not in rest:
        for name in difflib.get_close_matches("type", rest, n=1, cutoff=0.7):
            raise InputError(f"{key}.{name}: unknown key. Did you mean 'type'?")
        raise InputError(f"{key}.type: this key is missing. Known: {', '.join(types)}.")
    with blaming(f"{key}.type"):
        require_choice("type", rest["type"], types)
    return rest.pop("type"), rest
