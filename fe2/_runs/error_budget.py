"""The table that ends a run: each source of error that a cell brings, measured or not."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, NamedTuple

from fe2._accuracy.inner_cells import cells_in, models_in
from fe2._materials.material import Material
from fe2._runtime.lazy import defer_imports

if TYPE_CHECKING:
    from fe2._accuracy.approximation import Approximation
    from fe2._cell.cell import Cell
    from fe2._meshing.recipes import is_random, recipe_of
    from fe2._reduction.cell import ReducedCell
    from fe2._runs.sampling import largest_scatter
defer_imports(globals())

type _Summary = dict[str, Any]


class _Line(NamedTuple):
    """The `error` is None if it was not measured. The remark then says what would measure it."""

    error: float | None
    remark: str


def budget_entries(materials: Iterable[Material], summary: _Summary) -> _Summary:
    """For a summary that has all its other entries. Laws alone have no budget."""
    distinct = list({id(each): each for each in materials}.values())
    cells = [cell for material in distinct for cell in cells_in(material)]
    models = [model for material in distinct for model in models_in(material)]
    if not (cells or models):
        return {}
    lines = _of_models(models, summary)
    if cells:
        lines |= {"cell mesh": _of_mesh(summary), "sampling": _of_sampling(cells, summary)}
    return {"error_budget": {source: line._asdict() for source, line in lines.items()}}


def _of_models(models: list[Approximation], summary: _Summary) -> dict[str, _Line]:
    if not models:
        return {"reduction": _Line(0.0, "true cells")}
    is_reduced = all(isinstance(model, ReducedCell) for model in models)
    source = "reduction" if is_reduced else "network"
    if (error := summary.get("surrogate_error")) is not None:
        return {source: _Line(error, "in stress")}
    if any(model.reference is None for model in models):
        return {source: _Line(None, "there is no real material behind this model")}
    if any("fails" in verdict for verdict in summary.get("surrogate_check", ())):
        return {source: _Line(None, "a replay failed")}
    return {source: _Line(None, "--check, on a point or a run that converges")}


def _of_mesh(summary: _Summary) -> _Line:
    if not (verdicts := summary.get("mesh_check")):
        return _Line(None, "--check-mesh")
    advice = [
        each["advice"] if len(verdicts) == 1 else f"{name}: {each['advice']}"
        for name, each in verdicts.items()
    ]
    return _Line(summary["mesh_error"], "; ".join(advice))


def _of_sampling(cells: list[Cell], summary: _Summary) -> _Line:
    if samples := summary.get("samples"):
        scatter, name = largest_scatter(samples)
        of_mean = f"{100 * scatter / samples['count'] ** 0.5:.2f} %"
        return _Line(
            scatter, f"of one cell, in {name}; {of_mean} for the mean of {samples['count']}"
        )
    if any(is_random(cell.mesh) for cell in cells):
        return _Line(None, "fe2 properties --samples N")
    if all(recipe_of(cell.mesh) for cell in cells):
        return _Line(0.0, "the cell is not random")
    return _Line(None, "a given mesh or image is one sample; compare others")
