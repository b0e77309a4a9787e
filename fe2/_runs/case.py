"""A case file as an object that can be changed and solved."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from fe2._drivers.loading import from_zero, load_histories, straight_legs
from fe2._drivers.timeline import Timeline, wanted_by
from fe2._fem.engine import Preferences
from fe2._fem.newton import require_tolerance
from fe2._files import schema
from fe2._files.building import Builder, axes_names_in, without_orientation
from fe2._files.parameters import names_in, read_parameters, substituted, warn_outside_ranges
from fe2._files.schema import CaseKeys, SolverKeys, parse
from fe2._files.swapping import swapped
from fe2._materials.family import Family
from fe2._materials.kinematics import KINEMATICS
from fe2._materials.material import HYPOTHESES, Material
from fe2._runs.point import PointResult, solve_point
from fe2._runtime.arrays import Floats, finite_array
from fe2._runtime.errors import InputError, blaming, require_choice, require_positive, warn
from fe2._runtime.jobs import job
from fe2._runtime.lazy import defer_imports
from fe2._runtime.mpi import MPI, Comm, on_root, world
from fe2._runtime.ownership import guarding_inputs
from fe2._runtime.storage import PathLike, require_file

if TYPE_CHECKING:
    from fe2._drivers.boundary import Boundary, Conditions
    from fe2._drivers.probes import probe_matrix
    from fe2._files.structure_materials import structure_materials
    from fe2._meshing.mesh import Mesh, extras_of
    from fe2._runs import structure
    from fe2._runs.reducing import reduce_cells, reduce_near_path
    from fe2._runs.refining import require_accuracy
    from fe2._runs.structure import StructureResult, solve_structure
    from fe2._runs.structure_problem import StructureProblem
defer_imports(globals())

_MOST_BYTES = 10e6  # a larger file is no case, but a mesh or a table given by mistake
_STRUCTURE_KEYS = (
    "mesh",
    "order",
    "formulation",
    "thickness",
    "materials",
    "boundary",
    "body_force",
    "loading",
    "output",
)


class _Case:
    """Knows the files that it was read from, so that no output replaces them."""

    __slots__ = ("_inputs",)

    def _guarded(self) -> AbstractContextManager[set[Path]]:
        return guarding_inputs(getattr(self, "_inputs", ()))

    def __getstate__(self) -> dict[str, Any]:
        return vars(self)


@dataclass(frozen=True, kw_only=True)
class PointCase(_Case):
    """Arguments of `solve_point`, which describes them. Change them with `dataclasses.replace`."""

    material: Material
    path: Floats
    control: Sequence[str]
    tolerance: float
    time: Floats | None = None
    temperature: Floats | None = None
    kinematics: str = "small"

    def solve(self, **options: Any) -> PointResult:
        """Solve the case.

        Parameters
        ----------
        **options
            Further arguments of `solve_point`, or others in place of the case's.

        Returns
        -------
        What `solve_point` returns.
        """
        with self._guarded():
            return solve_point(**vars(self) | options)

    @job()
    def reduce(
        self,
        output: PathLike,
        *,
        accuracy: float | None = None,
        overwrite: bool = False,
        progress: bool = False,
        comm: Comm | None = None,
    ) -> dict[str, Any]:
        """Store a reduced cell for paths like this one.

        Parameters
        ----------
        output
            The file to write.
        accuracy
            The relative error to stay within. The default is 0.005.
        overwrite
            Whether to replace an earlier file of fe2's.
        progress
            Whether to show progress on standard error.
        comm
            The ranks that call this together; by default, all.

        Returns
        -------
        A summary, with the model's size in `reduced` and its error in `surrogate_error`.
        """
        if self.kinematics == "finite":
            raise InputError("at large strain, a cell is reduced on a structure, not on a path")
        # Where stresses are prescribed, only a solve tells the strains; a rough one will do.
        mixed = "stress" in self.control
        strain = self.solve(tolerance=1e-4).strain if mixed else from_zero(np.asarray(self.path))
        timeline = Timeline.of(self.time, self.temperature, len(strain))
        timeline.require_for([self.material], "path")
        with self._guarded():
            return reduce_near_path(
                self.material,
                strain,
                timeline,
                output,
                accuracy,
                overwrite,
                progress,
                comm or world(),
            )


@dataclass(frozen=True, kw_only=True)
class StructureCase(_Case):
    """Arguments of `solve_structure`, which describes them. `dataclasses.replace` changes them."""

    mesh: Mesh
    material: Any
    boundaries: Sequence[Boundary]
    factors: Floats
    thickness: float
    tolerance: float
    scheme: str
    zoom: Sequence[Sequence[float] | str]
    accuracy: float | None = None
    body_force: Sequence[float] | None = None
    probes: Mapping[str, Sequence[float]] | None = None
    backend: str = "auto"
    linear_solver: str = "auto"
    petsc_options: Mapping[str, object] | None = None
    time: Floats | None = None
    temperature: Floats | None = None
    kinematics: str = "small"

    def solve(self, **options: Any) -> StructureResult:
        """Solve the case.

        Parameters
        ----------
        **options
            Further arguments of `solve_structure`, or others in place of the case's.

        Returns
        -------
        What `solve_structure` returns.
        """
        with self._guarded():
            return solve_structure(**vars(self) | options)

    @job()
    def reduce(
        self,
        output: PathLike,
        *,
        accuracy: float | None = None,
        overwrite: bool = False,
        progress: bool = False,
        comm: Comm | None = None,
    ) -> dict[str, Any]:
        """Store the reduced cells that this case needs, and say how good they are.

        Parameters
        ----------
        output
            The file to write.
        accuracy
            The relative error to stay within. The default is the case's, or 0.005.
        overwrite
            Whether to replace an earlier file of fe2's.
        progress
            Whether to show progress on standard error.
        comm
            The ranks that call this together; by default, all.

        Returns
        -------
        A summary, with the model's size in `reduced` and its error in `surrogate_error`.
        """
        loads = self.boundaries, self.factors, self.body_force, self.thickness
        task = StructureProblem.of(
            self.mesh,
            self.material,
            *loads,
            self.tolerance,
            comm,
            progress,
            self.time,
            self.temperature,
            self.kinematics,
        )
        task = replace(
            task,
            preferences=Preferences(self.backend, self.linear_solver, self.petsc_options or {}),
        )
        with self._guarded():
            return reduce_cells(
                task, output, self.accuracy if accuracy is None else accuracy, overwrite
            )


def load_case(
    path: PathLike,
    *,
    parameters: Mapping[str, Any] | None = None,
    surrogate: Any = None,
    backend: str = "auto",
    linear_solver: str = "auto",
    comm: Comm | None = None,
) -> PointCase | StructureCase:
    """Read a TOML case, and build its meshes and materials.

    Parameters
    ----------
    path
        The case file.
    parameters
        Values in place of those in its `[parameters]`. In a structure, one may be an array with a
        number for each element, or the name of cell data.
    surrogate
        A model, its file or a shipped model's name. It replaces each of the case's materials that
        it was trained for.
    backend
        "compiled" or "dolfinx", for the structure and every cell, in place of the case's choice.
    linear_solver
        "cholesky", "petsc-direct" or "petsc-multigrid", in place of the case's choice. It is the
        structure's, or that of a point's cell.
    comm
        The ranks that call this together; by default, all.

    Returns
    -------
    A `PointCase` if the file has a `path`, and otherwise a `StructureCase`.
    """
    with (
        guarding_inputs() as inputs,
        open_case(
            path, comm or world(), backend, linear_solver, parameters, takes_finite_strain=True
        ) as (keys, builder),
    ):
        build = _structure_case if keys.path is None else _point_case
        case = build(keys, builder, surrogate)
    object.__setattr__(case, "_inputs", frozenset(inputs))
    return case


def load_family(
    path: PathLike,
    *,
    region: str | None = None,
    parameters: Mapping[str, float | str] | None = None,
    comm: Comm | None = None,
) -> Family:
    """Read a case's material as a function of its parameters that have a range.

    Parameters
    ----------
    path
        The case file.
    region
        Which material, if the case has several.
    parameters
        Values that are held fixed.
    comm
        The ranks that call this together; by default, all.

    Returns
    -------
    A `Family`, whose members are in their own axes: `angle` and `axes` are left out.
    """
    with open_case(path, comm or world(), parameters=parameters, takes_finite_strain=True) as (
        keys,
        builder,
    ):
        table, key = region_table(keys, region)
        names = _ranged(table, builder, parameters or {})
        return _family(keys, builder, without_orientation(table), key, names)


def family_to_learn(
    path: PathLike, region: str | None, parameters: Mapping[str, Any]
) -> Family | None:
    """Like `load_family`, on one rank. Of several materials it takes the cell, if there is one.

    Parameters
    ----------
    path
        The case file.
    region
        Which material, if the case has several cells.
    parameters
        Values that are held fixed.

    Returns
    -------
    The `Family`, or None if that material has no range to learn.
    """
    with open_case(path, MPI.COMM_SELF, parameters=parameters, takes_finite_strain=True) as (
        keys,
        builder,
    ):
        if region is None and keys.material is None and keys.materials:
            cells = {k: v for k, v in keys.materials.items() if v.get("type") == "cell"}
            candidates = cells or keys.materials
            if not any(_ranged(table, builder, parameters) for table in candidates.values()):
                return None
            first, *others = map(without_orientation, candidates.values())
            region = next(iter(candidates)) if all(each == first for each in others) else None
        table, key = region_table(keys, region)
        if keys.kinematics == "finite" and table.get("type") != "cell":
            raise InputError("at large strain, only a cell can be learned")
        names = _ranged(table, builder, parameters)
        return _family(keys, builder, without_orientation(table), key, names) if names else None


def _ranged(table: schema.Table, builder: Builder, fixed: Iterable[str]) -> list[str]:
    """The parameters with a range that do more than turn a table's material."""
    varied = names_in(without_orientation(table)) - set(fixed)
    return [name for name, each in builder.parameters.items() if name in varied and each.range]


@contextmanager
def open_case(
    path: PathLike,
    comm: Comm,
    backend: str = "auto",
    linear_solver: str = "auto",
    parameters: Mapping[str, Any] | None = None,
    takes_finite_strain: bool = False,
) -> Iterator[tuple[CaseKeys, Builder]]:
    """A case's keys, and a builder for its tables. The block's input errors name the file."""
    wanted = Preferences(backend, linear_solver)  # an error in these is not the file's
    file = on_root(comm, lambda: require_file(path, _MOST_BYTES))
    with blaming(file):
        keys = parse(CaseKeys, on_root(comm, lambda: schema.read_toml(file)), "")
        if keys.hypothesis is not None:
            require_choice("hypothesis", keys.hypothesis, HYPOTHESES)
        require_choice("kinematics", keys.kinematics, KINEMATICS)
        if keys.kinematics == "finite" and not takes_finite_strain:
            raise InputError(
                'this command is for small strain, and not for kinematics = "finite". `fe2 point` '
                "gives a material's curves"
            )
        solver = solver_keys(keys)
        with blaming("solver"):
            require_tolerance(solver.tolerance)
            if {"scheme", "accuracy"} & solver.model_fields_set:
                require_choice("scheme", solver.scheme, structure.SCHEMES)
                require_accuracy(solver.accuracy)
            wanted = replace(
                wanted,
                linear_solver=solver.linear_solver if linear_solver == "auto" else linear_solver,
                petsc_options=solver.petsc_options,
            )
        declared = read_parameters(keys, parameters or {})
        warn_outside_ranges(declared)
        axes_names = axes_names_in(keys.material) | axes_names_in(keys.materials)
        yield (
            keys,
            Builder(
                file.parent, keys.hypothesis, comm, wanted, declared, axes_names, keys.kinematics
            ),
        )


def solver_keys(keys: CaseKeys) -> SolverKeys:
    """The case's `solver` table, with its defaults."""
    return parse(SolverKeys, keys.solver, "solver.")


def region_material(keys: CaseKeys, builder: Builder, region: str | None) -> Material:
    """A case's material alone, or that of one of its regions. The rest of the case is not built."""
    table, key = region_table(keys, region)
    return _with_hypothesis(keys, builder, table, key).material(table, key)


def region_family(
    keys: CaseKeys, builder: Builder, region: str | None, names: Iterable[str]
) -> Family:
    """The same, as a function of the parameters with these names."""
    return _family(keys, builder, *region_table(keys, region), names)


def _family(
    keys: CaseKeys, builder: Builder, table: schema.Table, key: str, names: Iterable[str]
) -> Family:
    ranges = {}
    for name in names:
        if (ends := builder.parameters[name].range) is None:
            raise InputError(f"parameters.{name}: it needs a range, or else a value")
        ranges[name] = ends
    builder = builder.at({name: sum(ends) / 2 for name, ends in ranges.items()})
    substituted(table, builder.parameters)  # for its error, if another parameter has no value
    return _with_hypothesis(keys, builder, table, key).family(table, key, ranges)


def region_table(keys: CaseKeys, region: str | None) -> tuple[schema.Table, str]:
    """A material's table, and its name for messages."""
    table = keys.material
    key = "material"
    if table is None and keys.materials is not None:
        if region is None and len(keys.materials) != 1:
            raise InputError(f"choose a material with --region: {', '.join(keys.materials)}")
        region = region or next(iter(keys.materials))
        require_choice("region", region, keys.materials)
        table = keys.materials[region]
        key = f"materials.{region}"
    if table is None:
        raise InputError("material: this key is missing")
    return table, key


def _with_hypothesis(keys: CaseKeys, builder: Builder, table: schema.Table, key: str) -> Builder:
    builder = replace(builder)  # one region's mesh does not decide another's hypothesis
    source = table.get("mesh") if table.get("type") == "cell" else keys.mesh
    builder.infer_hypothesis(source, f"{key}.mesh")
    return builder


def _point_case(keys: CaseKeys, builder: Builder, surrogate: Any) -> PointCase:
    solver = solver_keys(keys)
    if solver.accuracy:
        raise InputError("solver: accuracy is for a structure; a single point is solved in full")
    if misplaced := [name for name in _STRUCTURE_KEYS if name in keys.model_fields_set]:
        raise InputError(
            f"{misplaced[0]}: this key is for a structure, but `path` makes the case a point"
        )
    if keys.material is None:
        raise InputError("material: this key is missing")
    path_keys = parse(schema.PathKeys, keys.path or {}, "path.")
    if keys.material.get("type") == "cell":
        builder.infer_hypothesis(keys.material.get("mesh"), "material.mesh")
    # Corners are checked before a cell is meshed. A table's columns depend on the material.
    path = builder.path(path_keys) if path_keys.file is None else None
    material = builder.material(keys.material, "material", partitioned=surrogate is None)
    rows, timeline = path or builder.path(path_keys, wanted_by(material))
    return PointCase(
        material=swapped({"material": material}, surrogate)["material"],
        path=rows,
        control=path_keys.control or ["strain"] * rows.shape[1],
        tolerance=solver.tolerance,
        kinematics=keys.kinematics,
        **timeline.columns,
    )


def _structure_case(keys: CaseKeys, builder: Builder, surrogate: Any) -> StructureCase:
    if keys.mesh is None or keys.loading is None:
        raise InputError("a case needs `path` for a point, or `mesh` and `loading` for a structure")
    if (keys.material is None) == (keys.materials is None):
        raise InputError("give either `material`, or `materials.REGION` for each region")
    solver = solver_keys(keys)
    boundaries, factors, timeline = _loads(keys.boundary, keys.loading)
    output = parse(schema.OutputKeys, keys.output, "output.")

    # The linear solver that a case names is its structure's. The cells choose theirs.
    preferences = builder.preferences
    builder.preferences = Preferences(preferences.backend)
    builder.infer_hypothesis(keys.mesh, "mesh")
    mesh = builder.mesh(keys.mesh, keys.order, keys.formulation, "mesh")
    sections = extras_of(mesh).thickness
    if sections is not None and sections.min() != 1 and "thickness" not in keys.model_fields_set:
        warn(f"{keys.mesh} is {sections.min():g} thick, but 1 is used; set `thickness`")
    # Built only for their errors, which should name this file and come before a cell is meshed.
    Conditions(mesh, boundaries, keys.body_force)
    probe_matrix(mesh, output.probes)

    return StructureCase(
        mesh=mesh,
        material=structure_materials(keys, builder, mesh, surrogate),
        boundaries=boundaries,
        factors=factors,
        thickness=require_positive("thickness", keys.thickness),
        tolerance=solver.tolerance,
        scheme=solver.scheme,
        kinematics=keys.kinematics,
        zoom=[output.zoom] if isinstance(output.zoom, str) else output.zoom,
        body_force=keys.body_force,
        probes=output.probes,
        accuracy=solver.accuracy,
        time=timeline.time,
        temperature=timeline.temperature,
        **vars(preferences),
    )


def _loads(
    boundary_tables: list[schema.Table], loading_table: schema.Table
) -> tuple[list[Boundary], Floats, Timeline]:
    """The boundaries and the common load factor, with a value for each step, not each corner."""
    boundaries = [
        Boundary(None if keys.on is None else str(keys.on), **keys.model_dump(exclude={"on"}))
        for keys in [parse(schema.BoundaryKeys, table, "boundary.") for table in boundary_tables]
    ]
    loading = parse(schema.LoadingKeys, loading_table, "loading.")
    with blaming("loading"):
        if not len(finite_array("factors", loading.factors)):
            raise InputError("factors is empty; give the load factor's corners, as in [0.0, 1.0]")
        corners = load_histories(
            loading.factors, [(b.name, b.factors) for b in boundaries if b.factors is not None]
        )
        common, *separate = straight_legs(corners, loading.steps).T
        timeline = Timeline.of(loading.time, loading.temperature, len(corners))
    stepped = [b if b.factors is None else replace(b, factors=separate.pop(0)) for b in boundaries]
    return stepped, common, timeline.in_steps(loading.steps)
