"""What `fit` is to learn from what it is given, and up to which strain."""

import os
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from mpi4py import MPI

import fe2
from fe2.plugins import family_to_learn, require_choice, unturned
from surrogate._types import Floats, PathLike

type Source = fe2.Material | fe2.Family | fe2.PointCase | fe2.StructureCase | PathLike


def subject_of(
    source: Source, region: str | None, parameters: Mapping[str, Any] | None
) -> tuple["fe2.Material | fe2.Family", Source]:
    """The material or the family to learn; and the source, loaded if that was needed."""
    if isinstance(source, str | os.PathLike):
        if family := family_to_learn(source, region, parameters or {}):
            return family, source
        source = fe2.load_case(source, parameters=parameters, comm=MPI.COMM_SELF)
    elif parameters:
        raise fe2.InputError("parameters are for a case file; give the file's name")
    if not isinstance(source, fe2.Family):
        return _material_of(source, region), source
    for name, (low, high) in source.ranges.items():
        if low == high:
            raise fe2.InputError(f"the ends of the range of {name} are equal; leave it out")
    return source if source.ranges else source(), source


def _material_of(
    source: "fe2.Material | fe2.PointCase | fe2.StructureCase", region: str | None
) -> "fe2.Material":
    """The only material, that of `region`, or the cell that all regions with cells have."""
    material = source if isinstance(source, fe2.Material) else source.material
    if not isinstance(material, Mapping):
        return _in_own_axes(material)
    if region is not None:
        require_choice("region", region, material)
        return _in_own_axes(material[region])
    cells = [_in_own_axes(each) for each in material.values() if isinstance(_first(each), fe2.Cell)]
    if not cells or any(cell.describe() != cells[0].describe() for cell in cells):
        raise fe2.InputError(f"choose the material to fit with --region: {', '.join(material)}")
    return cells[0]


def _least_values(material: "fe2.Graded") -> dict[str, float]:
    return {name: float(np.nanmin(np.asarray(each))) for name, each in material.values.items()}


def _first(material: "fe2.Material | fe2.Graded") -> "fe2.Material":
    """In its own axes. Of a graded one, the member with the least values."""
    if isinstance(material, fe2.Graded):
        material = material.family(**_least_values(material))
    return unturned(material)[0]


def _in_own_axes(material: "fe2.Material | fe2.Graded") -> "fe2.Material":
    """A graded one will do if its elements only turn it."""
    first = _first(material)
    if isinstance(material, fe2.Material):
        return first
    for name, values in material.values.items():
        largest = float(np.nanmax(np.asarray(values)))
        other = material.family(**_least_values(material) | {name: largest})
        if unturned(other)[0].describe() != first.describe():
            raise fe2.InputError(
                f"{name} differs from element to element, so `fit` must learn its range. Give it "
                "the file of a case in which that has a `range`, or an fe2.Family"
            )
    return first


class _Linearized(fe2.Material):
    """A material's elastic response, at any strain."""

    def __init__(self, material: "fe2.Material") -> None:
        self.elastic_stiffness = material.elastic_stiffness
        self.traits = fe2.Traits(symmetric=material.traits.symmetric)
        self.hypothesis = material.hypothesis

    def update(self, strain: Floats, state: "fe2.State") -> "fe2.Response":
        stiffness = self.elastic_stiffness
        return fe2.Response(strain @ stiffness.T, np.tile(stiffness, (len(strain), 1, 1)), state)


def _linearized(material: Any) -> Any:
    """The same for a structure's materials, in whichever form."""
    if isinstance(material, Mapping):
        return {region: _linearized(each) for region, each in material.items()}
    if isinstance(material, fe2.Graded):
        return fe2.Graded(lambda **values: _Linearized(material.family(**values)), material.values)
    return _Linearized(material)


def _logarithmic(gradients: Floats) -> Floats:
    """The principal strains of rows of F, with the size that they have as engineering shear."""
    side = 2 if gradients.shape[1] == 4 else 3
    return 2**0.5 * np.log(np.linalg.svd(gradients.reshape(-1, side, side), compute_uv=False))


def expected_strain(
    source: Source, subject: "fe2.Material | fe2.Family", parameters: Mapping[str, Any] | None
) -> float:
    """The largest strain norm that the case is likely to see, to two digits.

    A wider margin keeps more runs in the training range, and spreads the samples thinner.
    """
    if isinstance(source, str | os.PathLike) and isinstance(subject, fe2.Family):
        values = {**subject.middle, **(parameters or {})}
        try:
            source = fe2.load_case(source, parameters=values, comm=MPI.COMM_SELF)
        except fe2.InputError as error:
            raise fe2.InputError(f"{error}\nOr give --max-strain: only that needs it") from None
    is_finite = getattr(source, "kinematics", "small") == "finite"
    if isinstance(source, fe2.PointCase):
        strain = source.solve(tolerance=1e-4).strain
        strain = 1.5 * (_logarithmic(strain) if is_finite else strain)
    elif isinstance(source, fe2.StructureCase):
        result = source.solve(
            material=_linearized(source.material),
            factors=[np.abs(source.factors).max() or 1],
            boundaries=[
                boundary
                if boundary.factors is None
                else replace(boundary, factors=[np.abs(boundary.factors).max()])
                for boundary in source.boundaries
            ],
            kinematics="small",
            zoom=(),
            accuracy=None,
            comm=MPI.COMM_SELF,
        )
        # Yielding concentrates strain beyond what an elastic structure shows. At large strain the
        # margin is smaller, as cells that are strained far beyond their use buckle.
        strain = (1.5 if is_finite else 3.0) * result.fields.strain
    else:
        raise fe2.InputError(
            "give max_strain: a material alone does not say how far it is strained"
        )
    if not strain.any():
        raise fe2.InputError("the case has no strain to go by; give max_strain")
    return float(f"{np.linalg.norm(strain, axis=1).max():.2g}")
