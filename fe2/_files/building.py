"""Materials, meshes and paths from the tables of a case file."""

import difflib
from dataclasses import dataclass, field, replace
from functools import partial
from importlib.metadata import entry_points
from pathlib import Path

from fe2._cell.cell import Cell
from fe2._drivers.loading import MOST_STEPS, from_zero, linear_path
from fe2._drivers.point import stress_controlled
from fe2._files import schema
from fe2._files.columns import SHEARS
from fe2._files.schema import Table, parse
from fe2._files.tables import read_table
from fe2._materials.elastic import Elastic
from fe2._materials.j2 import J2
from fe2._materials.material import Material
from fe2._materials.voigt import DIMENSION, STRAIN_NAMES, STRESS_NAMES
from fe2._meshing.cells import layered_mesh, void_mesh
from fe2._meshing.mesh import Mesh
from fe2._meshing.reading import read_mesh
from fe2._runtime.arrays import Floats, finite_array
from fe2._runtime.errors import InputError, blaming, require_choice, warn
from fe2._runtime.mpi import Comm, on_root


@dataclass(frozen=True)
class Builder:
    """Rank 0 of `comm` reads and meshes for all. `hypothesis` is None if the case is silent."""

    folder: Path
    hypothesis: str | None
    comm: Comm
    _files: dict[str, Mesh] = field(default_factory=dict)

    def implied_by(self, source: object, key: str) -> "Builder":
        """A solid mesh makes a silent case 3D."""
        solid = isinstance(source, str) and self._read(source, key).dimension == 3
        if solid and self.hypothesis not in (None, "3d"):
            raise InputError(f"{key}: this is a solid mesh, but the case is in {self.hypothesis}")
        return replace(self, hypothesis="3d") if solid else self

    def _read(self, name: str, key: str) -> Mesh:
        if name not in self._files:
            with blaming(key):
                self._files[name] = on_root(self.comm, lambda: read_mesh(self._file(name)))
        return self._files[name]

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
        mesh = self.mesh(keys.mesh, keys.order, keys.formulation, f"{key}.mesh")
        with blaming(key):
            comm = self.comm if partitioned else None
            return Cell(mesh, phases, boundary=keys.boundary, backend=keys.backend, comm=comm)

    def mesh(
        self, source: str | Table, order: int | None, formulation: str | None, key: str
    ) -> Mesh:
        if isinstance(source, str):
            mesh = self._read(source, key)
        else:
            kind, rest = _typed(source, key, ["void", "layered"])
            keys = parse(schema.VoidKeys if kind == "void" else schema.LayeredKeys, rest, f"{key}.")
            dimension = DIMENSION[self._components]
            create = void_mesh if kind == "void" else layered_mesh
            with blaming(key):
                mesh = on_root(self.comm, lambda: create(**keys.model_dump(), dimension=dimension))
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
        with blaming(key):
            mesh = mesh.second_order() if order == 2 else mesh
            return mesh if formulation is None else mesh.with_formulation(formulation)

    @property
    def _components(self) -> int:
        return 6 if self.hypothesis == "3d" else 3

    def path(self, keys: schema.PathKeys) -> Floats:
        with blaming("path"):
            size = self._components
            if size == 3 and {len(own) for own in (*(keys.points or ()), keys.control or ())} & {6}:
                raise InputError('six components need hypothesis = "3d"')
            free = stress_controlled(keys.control, size)
            wanted = [(STRESS_NAMES if i in free else STRAIN_NAMES)[size][i] for i in range(size)]
            if keys.file is not None and keys.points is None and keys.steps is None:
                file = self._file(keys.file)
                plane = self.hypothesis or "plane_stress"
                read = partial(read_table, hypothesis=plane, most_steps=MOST_STEPS)
                return from_zero(on_root(self.comm, lambda: read(file, wanted, keys.shear).values))
            if keys.file is None and keys.points is not None and keys.steps is None:
                raise InputError("points need steps, the number in each leg, as in steps = 20")
            if keys.file is not None or keys.points is None or keys.steps is None:
                raise InputError("give either file, or points and steps")
            require_choice("shear", shear := keys.shear or "engineering", SHEARS)
            scale = [SHEARS[shear] if name.startswith("gamma") else 1 for name in wanted]
            return linear_path(finite_array("points", keys.points, size), keys.steps) * scale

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
