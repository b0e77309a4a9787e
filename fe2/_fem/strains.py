"""Strains at the integration points, as a matrix on the nodal displacements."""

import numpy as np
from scipy.sparse import csr_array, vstack

from fe2._materials.voigt import AXES, COMPONENTS
from fe2._meshing.mesh import Mesh


def strain_operator(mesh: Mesh) -> csr_array:
    """[points * components, nodes * dimension]"""
    d, parts = mesh.dimension, []
    terms = [{(i, j), (j, i)} for i, j in AXES[COMPONENTS[d]]]
    moved, across = np.array([pair for term in terms for pair in sorted(term)]).T
    for block, gradient in zip(mesh.elements, mesh._gradients, strict=True):
        values = gradient[..., across].transpose(0, 1, 3, 2)
        columns = np.broadcast_to(d * block[:, None, None] + moved[:, None], values.shape)
        lengths = np.tile(
            [len(term) * block.shape[1] for term in terms], len(block) * values.shape[1]
        )
        arrays = values.ravel(), columns.ravel(), np.append(0, np.cumsum(lengths))
        parts.append(csr_array(arrays, shape=(len(lengths), mesh.points.size)))
    return vstack(parts, format="csr")
