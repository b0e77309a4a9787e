"""A built-in cell's mesh made again, with another seed or another size."""

from collections.abc import Callable
from typing import Any

from fe2._meshing.cells import layered_mesh, void_mesh
from fe2._meshing.lattices import lattice_mesh
from fe2._meshing.mesh import Mesh, extras_of
from fe2._meshing.packings import fibre_mesh, particle_mesh
from fe2._meshing.short_fibres import short_fibre_mesh

# For each `type` of a recipe: its mesher, and the entries that are no arguments of it.
_MESHERS: dict[str, tuple[Callable[..., Mesh], tuple[str, ...]]] = {
    "void": (void_mesh, ()),
    "layered": (layered_mesh, ()),
    "fibres": (fibre_mesh, ()),
    "particles": (particle_mesh, ("dimension",)),
    "lattice": (lattice_mesh, ()),
    "short_fibres": (short_fibre_mesh, ("fingerprint",)),
}


def recipe_of(mesh: Mesh) -> dict[str, Any]:
    """Empty for a mesh from a file or an image."""
    return extras_of(mesh).recipe or {}


def is_random(mesh: Mesh) -> bool:
    """Whether another seed gives another cell."""
    recipe = recipe_of(mesh)
    return "seed" in recipe and recipe.get("arrangement", "random") == "random"


def remade(mesh: Mesh, **changes: Any) -> Mesh:
    """With these arguments changed. It has the same order and formulation."""
    recipe = recipe_of(mesh)
    mesher, others = _MESHERS[recipe["type"]]
    arguments = {name: value for name, value in recipe.items() if name not in ("type", *others)}
    new = mesher(**arguments | changes)
    new = new.second_order() if mesh.order == 2 else new
    formulation = extras_of(mesh).formulation
    return new.with_formulation(formulation) if formulation else new
