"""The effective conductivity of a grid of voxels, by the solver of its stiffness."""

import numpy as np

from fe2._cell.voxels.definition import VoxelDefinition
from fe2._runtime.arrays import Floats, Indices
from fe2._voxels.layout import Layout
from fe2._voxels.linear import (
    LINEAR_ACCURACY,
    effective_stiffness,
    geometric_mean,
    uniform_response,
    varying_response,
)
from fe2._voxels.solver import Solver, contrast_of


def voxel_conductivity(
    cell: VoxelDefinition, tensors: Floats, choice: Indices, negligible: float
) -> Floats:
    """Element e conducts by `tensors[choice[e]]`. A phase below `negligible` counts as void."""
    layout = Layout(cell.labels.shape, cell.grid.spacing, cell.periodic, components=1)
    responses = []
    means = []
    examples = []
    for index, voxels in enumerate(layout.phases(cell.labels, len(cell.laws))):
        chosen = choice[cell.phase_of == index]
        example = tensors[chosen[0]]  # the phase's others differ only in their axes
        if example.max() <= negligible:
            continue
        if np.ptp(chosen):
            responses.append((voxels, varying_response(voxels, tensors, chosen, averaged=False)))
        else:
            responses.append((voxels, uniform_response(example, averaged=False, is_elastic=False)))
        means.append(np.average(tensors, 0, np.bincount(chosen, minlength=len(tensors))))
        examples.append(example)
    if not responses:
        return np.zeros_like(tensors[0])
    solver = Solver(layout, contrast_of(examples))
    reference = geometric_mean(np.array(means), [voxels.count for voxels, _ in responses])
    solver.set_stiffness(responses, reference, averaged=False, symmetric=True)
    poorest = min(example.max() for example in examples)
    return effective_stiffness(solver, LINEAR_ACCURACY, poorest, cell.load_comm)[0]
