"""A structure, its loads, and how to solve it; and what identifies it in a checkpoint."""

import hashlib
import json
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fe2._accuracy.former_defaults import warn_of_former_defaults, with_former_defaults
from fe2._accuracy.timeless import refuse_timeless_models
from fe2._cell.cell import Cell, definition_of
from fe2._drivers.boundary import Boundary, Conditions
from fe2._drivers.loading import load_histories
from fe2._drivers.structure import Structure
from fe2._drivers.timeline import Timeline
from fe2._fem.formulation import create_basis
from fe2._fem.newton import require_tolerance
from fe2._fem.regions import check_materials
from fe2._files.checkpoint import USERS_LAWS, Checkpoint
from fe2._materials.calling import is_built_in
from fe2._materials.kinematics import require_kinematics
from fe2._materials.laminate import core_of
from fe2._materials.material import Material, laws_in
from fe2._meshing.basis import Basis
from fe2._meshing.mesh import Mesh
from fe2._runs.layout import StructureMaterial, lay_out, typical
from fe2._runtime.arrays import Floats
from fe2._runtime.errors import InputError, require_positive
from fe2._runtime.mpi import Comm, world
from fe2._runtime.progress import say


@dataclass(frozen=True, kw_only=True)
class StructureProblem(Structure):
    """`factors` has a row for each step, and a column for each load history.

    `timeline` has the same rows. `groups` are the regions whose models are checked as one. `names`
    has, for each region, the name under which its material was given.
    """

    factors: Floats
    groups: Sequence[Sequence[int]]
    names: Sequence[str]
    progress: bool
    timeline: Timeline = field(default_factory=Timeline)
    zoom: Floats = field(default_factory=lambda: np.zeros((0, 2)))
    zooms_worst: bool = False
    probes: Mapping[str, ArrayLike] = field(default_factory=dict)

    @property
    def mesh(self) -> Mesh:
        return self.basis.mesh

    @classmethod
    def of(
        cls,
        mesh: Mesh,
        material: StructureMaterial,
        boundaries: Sequence[Boundary],
        factors: ArrayLike,
        body_force: ArrayLike | None,
        thickness: float,
        tolerance: float,
        comm: Comm | None = None,
        progress: bool = False,
        time: ArrayLike | None = None,
        temperature: ArrayLike | None = None,
        kinematics: str = "small",
        **options: Any,
    ) -> Self:
        """From the arguments of `solve_structure`, checked. `options` are further fields."""
        require_tolerance(tolerance)
        if mesh.dimension == 3 and thickness != 1:
            raise InputError("thickness is for plane structures, and this mesh is a solid")
        histories = load_histories(
            factors, [(b.name, b.factors) for b in boundaries if b.factors is not None]
        )
        comm = comm or world()
        materials, region_of, groups, names = lay_out(mesh, material, comm)
        hypothesis = check_materials(mesh, materials)
        require_kinematics(materials, kinematics)
        has_pressure = any(boundary.pressure is not None for boundary in boundaries)
        if has_pressure and (kinematics, hypothesis) == ("finite", "plane_stress"):
            raise InputError(
                "a pressure cannot follow a thinning edge, in plane stress with kinematics = "
                '"finite". Use a traction, plane strain, or a solid'
            )
        timeline = Timeline.of(time, temperature, len(histories))
        refuse_timeless_models(
            [materials[typical(group)] for group in groups if group], timeline.temperature_changes
        )
        timeline.require_for(materials, "loading")
        return cls(
            basis=create_basis(mesh, materials, region_of, "structure"),
            materials=materials,
            region_of=region_of,
            groups=groups,
            names=names,
            conditions=Conditions(
                mesh, boundaries, body_force, require_positive("thickness", thickness)
            ),
            factors=histories,
            timeline=timeline,
            tolerance=tolerance,
            comm=comm,
            progress=progress,
            kinematics=kinematics,
            **options,
        )

    def typical_materials(self) -> dict[str, Material]:
        """One for each that was given, by its name."""
        regions = [typical(group) for group in self.groups if group]
        return {self.names[region]: self.materials[region] for region in regions}

    def columns(self, names: Iterable[str], letter: str) -> list[str]:
        """The header of a table of forces, with the `letter` f, or of displacements, with u."""
        return ["factor", *(f"{n}_{letter}{axis}" for n in names for axis in self.conditions.axes)]

    def say(self, text: str) -> None:
        if self.progress and self.comm.rank == 0:
            say(text)

    def as_checkpointed(self, folder: Path, accuracy: float | None) -> Self:
        """This problem with former defaults, if the checkpoint in `folder` was made with those."""
        checkpoint = self.checkpoint(folder, accuracy)
        if not checkpoint.exists() or checkpoint.fits():
            return self
        former = replace(
            self,
            basis=Basis(self.mesh),
            materials=[with_former_defaults(material) for material in self.materials],
        )
        if not former.checkpoint(folder, accuracy).fits():
            return self
        warn_of_former_defaults(checkpoint.folder)
        return former

    def checkpoint(self, folder: Path, accuracy: float | None) -> Checkpoint:
        """The checkpoint in an output folder. Only a run of the same case may resume from it."""
        conditions = self.conditions
        inner = [core_of(material) for material in self.materials]
        case = {
            "mesh": _digest(self.mesh.points, *self.mesh.elements, *self.basis.special_features()),
            "materials": [_digest(self.region_of), *(m.describe() for m in self.materials)],
            # A built-in cell is described by its recipe, which another gmsh may mesh differently.
            "cell meshes": [
                definition_of(m).basis.fingerprint() for m in inner if isinstance(m, Cell)
            ],
            USERS_LAWS: [
                _identity(law)
                for m in self.materials
                for law in laws_in(m)
                if not is_built_in(type(law))
            ],
            "boundaries": [
                *self.columns(conditions.names, "f"),
                _digest(conditions.unknown, conditions.displacement, conditions.load.astype("<f4")),
            ],
            "loading": _digest(self.factors),
            "zoom": self.zoom.tolist() + ["worst"] * self.zooms_worst,
            "probes": [[k, np.ravel(v).tolist()] for k, v in self.probes.items()] or None,
            "thickness": conditions.thickness,
            "tolerance": self.tolerance,
            "scheme": self.scheme,
            "accuracy": accuracy,
        }
        if self.kinematics == "finite":  # only then, so that earlier checkpoints still fit
            case["kinematics"] = [
                [int(p.history), p.boundary, p.value] for p in conditions.pressures
            ]
        if len(self.groups) < len(self.materials):  # thousands of members would swell each index
            case["materials"] = _digest(np.frombuffer(json.dumps(case["materials"]).encode(), "B"))
        case |= {name: _digest(values) for name, values in self.timeline.columns.items()}
        # Through JSON, as the stored case that it is compared with has been.
        return Checkpoint(
            folder / "checkpoint",
            json.loads(json.dumps(case)),
            self.factors,
            self.comm,
            self.timeline,
        )


def _identity(law: Material) -> dict[str, Any]:
    """What `describe` may leave out of a user's law: its source, and what a subclass has added."""
    added = Material.describe(law) if is_built_in(law.describe) else {}
    return added | {"source": getattr(law, "source_checksum", None)}


def _digest(*arrays: NDArray[Any]) -> str:
    return hashlib.sha256(b"".join(array.tobytes() for array in arrays)).hexdigest()[:16]
