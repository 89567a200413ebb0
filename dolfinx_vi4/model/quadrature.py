"""The integral of a datum against the basis functions."""

import basix
import numpy as np
from dolfinx import fem

from dolfinx_vi4.arrays import Floats
from dolfinx_vi4.mesh.cells import basis_values, batches, determinants, is_affine, jacobians, owned_cells
from dolfinx_vi4.model.fields import Field
from dolfinx_vi4.model.sources import ASSUMED_DEGREE
from dolfinx_vi4.model.term import Functional
from dolfinx_vi4.parallel.ghosts import local_size


def distributed_load(space: fem.FunctionSpace, density: Field) -> Functional:
    """∫ density·v. It is summed batch by batch, so needs neither a compiler nor storage for its samples."""
    mesh, element = space.mesh, space.element.basix_element
    degree = element.degree + (ASSUMED_DEGREE if density.degree is None else density.degree)
    curvature = 0 if is_affine(mesh) else 2 * mesh.geometry.cmaps[0].degree - 1
    points, weights = density.rule or basix.make_quadrature(mesh.basix_cell(), degree + curvature)
    weighted_basis = weights[:, None] * basis_values(element, points)

    def assemble() -> Floats:
        vector = np.zeros(local_size(space.dofmap.index_map))
        for cells in batches(mesh.comm, owned_cells(mesh)):
            area = np.abs(determinants(jacobians(mesh, points if curvature else points[:1], cells)))
            terms = (density.sample(points, cells) * area) @ weighted_basis
            np.add.at(vector, space.dofmap.list[cells].ravel(), terms.ravel())
        return vector

    return assemble
