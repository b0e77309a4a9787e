"""Materials, meshes and paths from the tables of a case file."""

import difflib
import glob
import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from importlib.metadata import entry_points
from pathlib import Path
from typing import TYPE_CHECKING, Any

from fe2._drivers.finite_point import from_rest, rest_row
from fe2._drivers.loading import MOST_STEPS, from_zero, straight_legs
from fe2._drivers.point import stress_controlled
from fe2._drivers.timeline import Timeline
from fe2._fem.engine import BACKENDS, Preferences
from fe2._files import schema
from fe2._files.columns import SHEARS
from fe2._files.parameters import Parameter, Parameters, substituted
from fe2._files.schema import Table, parse
from fe2._files.tables import read_table, read_yield_curve
from fe2._materials.elastic import Elastic, Orthotropic
from fe2._materials.family import Family
from fe2._materials.kinematics import require_kinematics, strain_names, stress_names
from fe2._materials.material import Material
from fe2._materials.orientation import turned
from fe2._materials.umat.source import FILE_AND_SYMBOL
from fe2._runtime.arrays import Floats, finite_array
from fe2._runtime.errors import InputError, blaming, require_choice, warn
from fe2._runtime.lazy import defer_imports
from fe2._runtime.mpi import MPI, Comm, on_root, together

if TYPE_CHECKING:
    from fe2._cell.cell import Cell
    from fe2._fem.formulation import would_lock
    from fe2._files.users_laws import load_law
    from fe2._materials.hyperelastic import NeoHooke
    from fe2._materials.j2 import J2
    from fe2._materials.laminate import Laminate
    from fe2._materials.umat.law import Umat
    from fe2._materials.viscoelastic import Viscoelastic
    from fe2._materials.yield_criteria import DruckerPrager, Hill, Paraboloid
    from fe2._meshing.basis import relative_thickness
    from fe2._meshing.cells import layered_mesh, void_mesh
    from fe2._meshing.images import image_mesh
    from fe2._meshing.lattices import lattice_mesh
    from fe2._meshing.mesh import Mesh, extras_of
    from fe2._meshing.packings import fibre_mesh, particle_mesh
    from fe2._meshing.reading import read_mesh
    from fe2._meshing.short_fibres import short_fibre_mesh
defer_imports(globals())

# For each `type` of a case file: what builds it, and its keys.
LAWS: dict[str, tuple[Any, Any]] = {
    "elastic": (Elastic, schema.ElasticKeys),
    "j2": (J2, schema.J2Keys),
    "orthotropic": (Orthotropic, schema.OrthotropicKeys),
    "hill": (Hill, schema.HillKeys),
    "paraboloid": (Paraboloid, schema.ParaboloidKeys),
    "drucker_prager": (DruckerPrager, schema.DruckerPragerKeys),
    "viscoelastic": (Viscoelastic, schema.ViscoelasticKeys),
    "neo_hooke": (NeoHooke, schema.NeoHookeKeys),
}
MESHES: dict[str, tuple[Any, Any]] = {
    "void": (void_mesh, schema.VoidKeys),
    "layered": (layered_mesh, schema.LayeredKeys),
    "fibres": (fibre_mesh, schema.FibreKeys),
    "particles": (particle_mesh, schema.PackingKeys),
    "image": (image_mesh, schema.ImageKeys),
    "lattice": (lattice_mesh, schema.LatticeKeys),
    "short_fibres": (short_fibre_mesh, schema.ShortFibreKeys),
}
_SOLID_MESHES = ("particles", "lattice", "short_fibres")
_ORIENTATION_KEYS = ("angle", "axes")


@dataclass
class Builder:
    """Builds what a case file's tables describe. Rank 0 of `comm` reads and meshes for all.

    File names are relative to `folder`. `hypothesis` is None if the case does not give one.
    `preferences` are those of every cell. A method's `key` names its table in messages.
    """

    folder: Path
    hypothesis: str | None
    comm: Comm
    preferences: Preferences
    parameters: Parameters = field(default_factory=dict)
    axes_names: Collection[str] = ()  # of the cell data that turn the case's materials
    kinematics: str = "small"
    _meshes: dict[str, Mesh] = field(default_factory=dict)

    @property
    def _data_names(self) -> list[str]:
        """The cell data that parameters or axes name."""
        names = [name for each in self.parameters.values() for name in each.data_names]
        return [*names, *self.axes_names]

    def infer_hypothesis(self, source: Any, key: str) -> None:
        """Make the case 3D if this mesh, a file name or a table, is a solid."""
        kind = source.get("type") if isinstance(source, dict) else None
        is_file = isinstance(source, str) or kind == "image"
        if kind in _SOLID_MESHES or (is_file and self._read_or_mesh(source, key).dimension == 3):
            if self.hypothesis not in (None, "3d"):
                raise InputError(
                    f"{key}: this is a solid mesh, but the case is in {self.hypothesis}"
                )
            self.hypothesis = "3d"

    def material(self, table: Table, key: str, partitioned: bool = False) -> Material:
        """A law or a cell, turned as its table says. A large `partitioned` cell spans the ranks."""
        keys = substituted(without_orientation(table), self.parameters)
        if keys.get("type") == "cell":
            material: Material = self._cell(keys, key, partitioned)
        elif keys.get("type") == "laminate":
            material = self._laminate(keys, key)
        else:
            material = self._law(keys, key)
        with blaming(key):
            require_kinematics([material], self.kinematics)
        return self.oriented(material, table, key)

    def oriented(self, material: Material, table: Table, key: str) -> Material:
        """The material, turned as the table says."""
        orientation = {name: table[name] for name in _ORIENTATION_KEYS if name in table}
        if not orientation:
            return material
        keys = parse(schema.OrientationKeys, substituted(orientation, self.parameters), f"{key}.")
        with blaming(key):
            return turned(material, **keys.model_dump())

    def at(self, values: Mapping[str, float]) -> "Builder":
        """A builder that has these values for parameters."""
        changed = {name: Parameter(value=value) for name, value in values.items()}
        return replace(self, parameters={**self.parameters, **changed})

    def family(self, table: Table, key: str, ranges: Mapping[str, Sequence[float]]) -> Family:
        """A table's materials over these parameters. Each rank builds the members that it needs."""
        alone = replace(self, comm=MPI.COMM_SELF, _meshes=dict(self._meshes))
        return Family(lambda **values: alone.at(values).material(table, key), ranges)

    def _law(self, keys: Table, key: str) -> Material:
        """A built-in law, one from the user's file, or a plugin's material."""
        hypothesis = self.hypothesis or "plane_stress"
        if users_law := re.fullmatch(r"(?i)(?P<file>.+\.py):(?P<name>\w+)", str(keys.get("type"))):
            del keys["type"]
            with blaming(key), together(self.comm):
                return load_law(self._file(users_law["file"]), users_law["name"], keys, hypothesis)
        if umat := FILE_AND_SYMBOL.fullmatch(str(keys.get("type"))):
            del keys["type"]
            keys = parse(schema.UmatKeys, keys, f"{key}.").model_dump()
            with blaming(key), together(self.comm):
                file = self._file(umat[1])
                return Umat(file, symbol=umat[2] or "UMAT", hypothesis=hypothesis, **keys)
        plugins = entry_points(group="fe2.materials")
        kind, keys = _split_type(keys, key, [*LAWS, "cell", "laminate", *plugins.names])
        if kind not in LAWS:
            with blaming(key):
                return plugins[kind].load()(keys, hypothesis=hypothesis, folder=self.folder)
        create, allowed = LAWS[kind]
        keys = parse(allowed, keys, f"{key}.").model_dump()
        with blaming(key):
            if isinstance(name := keys.get("yield_curve"), str):
                keys["yield_curve"] = on_root(self.comm, lambda: read_yield_curve(self._file(name)))
            return create(**keys, hypothesis=hypothesis)

    def _laminate(self, table: Table, key: str) -> Laminate:
        """Its ply is in plane stress, unless it is a cell of fibres or has a solid mesh."""
        keys = parse(schema.LaminateKeys, _split_type(table, key, ["laminate"])[1], f"{key}.")
        if self.hypothesis not in (None, "plane_stress"):
            raise InputError(
                f"{key}: a laminate is in plane stress, but the case is in {self.hypothesis}. A "
                "ply that is a solid cell needs no `hypothesis`"
            )
        of_ply = replace(self, hypothesis=None)
        if keys.ply.get("type") == "cell":
            source = keys.ply.get("mesh")
            of_ply.infer_hypothesis(source, f"{key}.ply.mesh")
            if isinstance(source, dict) and source.get("type") == "fibres":
                of_ply.hypothesis = "3d"
        ply = of_ply.material(keys.ply, f"{key}.ply")
        with blaming(key):
            return Laminate(ply, keys.layup)

    def _cell(self, table: Table, key: str, partitioned: bool) -> Cell:
        keys = parse(schema.CellKeys, _split_type(table, key, ["cell"])[1], f"{key}.")
        phases = {
            name: self.material(phase, f"{key}.phases.{name}")
            for name, phase in keys.phases.items()
        }
        source = keys.mesh
        if isinstance(source, dict) and source.get("type") == "fibres":
            if self.hypothesis is None:
                warn(
                    "these fibres are solved in plane stress, as disks in a thin sheet. For long "
                    'fibres, set hypothesis = "3d" or "plane_strain"; for disks, "plane_stress".'
                )
            # Mean dilatation is too soft in a gap that one element spans.
            uses_mean_dilatation = (
                self.hypothesis == "plane_strain"
                and keys.formulation != "full"
                and any(would_lock(law, 2) for law in phases.values())
            )
            source = {"refine_gaps": uses_mean_dilatation} | source
        mesh = self.mesh(source, keys.order, keys.formulation, f"{key}.mesh")
        wanted = self.preferences
        with blaming(key):
            require_choice("backend", keys.backend, BACKENDS)
            return Cell(
                mesh,
                phases,
                kinematics=self.kinematics,
                boundary=keys.boundary,
                backend=keys.backend if wanted.backend == "auto" else wanted.backend,
                linear_solver=wanted.linear_solver,
                petsc_options=wanted.petsc_options,
                comm=self.comm if partitioned else None,
            )

    def mesh(
        self, source: str | Table, order: int | None, formulation: str | None, key: str
    ) -> Mesh:
        """The mesh of a file name or a table, with the case's order and formulation."""
        mesh = self._read_or_mesh(source, key)
        if order not in (None, mesh.order, 2):
            orders = "1 or 2" if mesh.order == 1 else "2"
            raise InputError(f"{key}: order must be {orders} for this mesh, not {order}")
        if extras_of(mesh).hypothesis == "plane_strain" and self.hypothesis is None:
            warn(
                f"{source} has plane-strain elements, but is solved in plane stress. Set "
                "`hypothesis` in the case to say which you mean."
            )
        has_sections = extras_of(mesh).thickness is not None
        if has_sections and (ratio := relative_thickness(mesh).max()) > 1:
            warn(
                f"the sections of {source} differ {ratio:g}-fold in thickness. "
                "That is kept, with the case's `thickness` as that of the thinnest."
            )
        with blaming(key):
            mesh = mesh.second_order() if order == 2 else mesh
            return mesh if formulation is None else mesh.with_formulation(formulation)

    def _read_or_mesh(self, source: str | Table, key: str) -> Mesh:
        """Each source is read or meshed once."""
        source = substituted(source, self.parameters)
        if isinstance(source, str):
            task = partial(read_mesh, self._file(source), data_names=self._data_names)
        else:
            kind, keys = _split_type(source, key, list(MESHES))
            create, allowed = MESHES[kind]
            keys = parse(allowed, keys, f"{key}.").model_dump()
            if kind == "image":
                keys["file"] = self._file(keys["file"])
                keys["data_names"] = self._data_names
            elif kind not in _SOLID_MESHES:
                keys["dimension"] = 3 if self.hypothesis == "3d" else 2
            task = partial(create, **keys)
        name = repr((source, task.keywords.get("dimension")))  # a ply's may differ from the case's
        if name not in self._meshes:
            with blaming(key):
                self._meshes[name] = on_root(self.comm, task)
        return self._meshes[name]

    @blaming("path")
    def path(self, keys: schema.PathKeys, needs: Collection[str] = ()) -> tuple[Floats, Timeline]:
        """The prescribed strains and stresses [steps + 1, components], with engineering shears.

        A table's time and temperature are read if a key names them, or they are among the `needs`.
        """
        given: Table = keys.model_dump(include={"time", "temperature"})
        headings = {name: value for name, value in given.items() if isinstance(value, str)}
        is_finite = self.kinematics == "finite"
        size = self._path_size(set(map(len, [*(keys.points or ()), keys.control or ()])))
        if is_finite and keys.shear is not None:
            raise InputError("shear: a deformation gradient has no convention for it")
        stresses = stress_controlled(keys.control, size)
        columns = [(stress_names if i in stresses else strain_names)(size)[i] for i in range(size)]

        def from_unloaded(rows: Floats) -> Floats:
            if not is_finite:
                return from_zero(rows)
            return from_zero(from_rest(rows, stresses)) + rest_row(size, stresses)

        if keys.file is not None and keys.points is None and keys.steps is None:
            read = partial(
                read_table,
                self._file(keys.file),
                columns,
                keys.shear,
                hypothesis=self.hypothesis or "plane_stress",
                most_steps=MOST_STEPS,
                timeline={name: None for name in sorted(needs) if given[name] is None} | headings,
            )
            table = on_root(self.comm, read)
            rows = from_unloaded(table.values)
            return rows, Timeline.of(**given | table.timeline, rows=len(rows))
        if keys.file is not None or keys.points is None:
            raise InputError("give either file, or points and steps")
        if keys.steps is None:
            raise InputError("points need steps, the number in each leg, as in steps = 20")
        if headings:
            raise InputError(f"{min(headings)}: with points, give a list with a value for each")
        shear = keys.shear or "engineering"
        require_choice("shear", shear, SHEARS)
        scale = [SHEARS[shear] if name.startswith("gamma") else 1 for name in columns]
        corners = from_unloaded(finite_array("points", keys.points, size))
        timeline = Timeline.of(**given, rows=len(corners))
        return straight_legs(corners, keys.steps) * scale, timeline.in_steps(keys.steps)

    def _path_size(self, given: set[int]) -> int:
        """The number of a path's components, with a hint if those `given` suit another case."""
        plane, solid = (4, 9) if self.kinematics == "finite" else (3, 6)
        if self.kinematics == "small" and given & {4, 9} and not given & {3, 6}:
            raise InputError(
                f"points must be rows of {solid if self.hypothesis == '3d' else plane} numbers. "
                'Those of a deformation gradient need kinematics = "finite"'
            )
        if self.hypothesis != "3d" and solid in given:
            raise InputError(f'{"six" if solid == 6 else "nine"} components need hypothesis = "3d"')
        return solid if self.hypothesis == "3d" else plane

    def _file(self, name: str) -> Path:
        return find_file(self.folder, name)


def find_file(folder: Path, name: str) -> Path:
    """As Windows would find it, too: with backslashes, and in any letter case."""
    name = name.replace("\\", "/")
    path = folder / name
    if path.exists() or Path(name).is_absolute() or glob.escape(name) != name:
        return path
    alike = list(folder.glob(name, case_sensitive=False))
    return alike[0] if len(alike) == 1 else path


def axes_names_in(entry: Any) -> set[str]:
    """The cell data that `angle` or `axes` name in a table, at any depth."""
    if not isinstance(entry, dict):
        return set()
    names = {entry[key] for key in _ORIENTATION_KEYS if isinstance(entry.get(key), str)}
    return names.union(*map(axes_names_in, entry.values()))


def without_orientation(table: Table) -> Table:
    return {name: value for name, value in table.items() if name not in _ORIENTATION_KEYS}


def _split_type(table: Table, key: str, types: list[str]) -> tuple[str, Table]:
    """A table's `type`, which must be one of `types`, and its other keys."""
    if "type" not in table:
        if misspelt := difflib.get_close_matches("type", table, n=1, cutoff=0.7):
            raise InputError(f"{key}.{misspelt[0]}: unknown key. Did you mean 'type'?")
        raise InputError(f"{key}.type: this key is missing. Known: {', '.join(types)}.")
    with blaming(f"{key}.type"):
        require_choice("type", table["type"], types)
    return table["type"], {name: value for name, value in table.items() if name != "type"}
