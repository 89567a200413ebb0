"""The matrices of linear functions on straight simplices, made without the form compiler.

They restate ∫k ∇u·∇v + c u v, whose UFL form remains the definition. In a solid, DOLFINx would take longer
to assemble that than all the rest of a control problem's set-up.
"""

from petsc4py import PETSc

import basix
import numpy as np
from dolfinx import fem

from dolfinx_vi4.arrays import Floats, Ints
from dolfinx_vi4.assembly.matrix_sum import LocalMatrices, MatrixSum
from dolfinx_vi4.mesh.cells import adjugates, basis_values, determinants, jacobians, owned_cells
from dolfinx_vi4.model.control_terms import Diffusion


def diffusion_matrix(space: fem.FunctionSpace, diffusion: Diffusion) -> PETSc.Mat:
    """A new matrix on the whole space, for the coefficients' present values. Collective."""
    mesh, index_map, d = space.mesh, space.dofmap.index_map, space.mesh.topology.dim
    rows, columns = np.tril_indices(d + 1)
    points, weights = basix.make_quadrature(mesh.basix_cell(), 2 + diffusion.degree)
    hats = basis_values(space.element.basix_element, points)
    products = weights[:, None] * hats[:, rows] * hats[:, columns]

    def integrals(coefficient: fem.Constant | fem.Function, cells: Ints, table: Floats) -> Floats:
        """Its values at the points of each cell, times a table with a row for each point."""
        if isinstance(coefficient, fem.Constant):
            return coefficient.value * table.sum(axis=0)
        own = coefficient.function_space
        basis = basis_values(own.element.basix_element, points)
        return coefficient.x.array[own.dofmap.list[cells]] @ (basis.T @ table)

    def fill(cells: Ints, triangles: Floats) -> None:
        jacobian = jacobians(mesh, points[:1], cells)[..., 0]
        scale = np.abs(determinants(jacobian))
        entries = np.atleast_2d(integrals(diffusion.reaction, cells, products)).T * scale
        if diffusion.conductivity is not None:
            others = adjugates(jacobian)
            gradients = np.concatenate([-others.sum(axis=0, keepdims=True), others])
            weighted = gradients * (integrals(diffusion.conductivity, cells, weights) / scale)
            for entry, row, column in zip(entries, rows, columns, strict=True):
                entry += np.einsum("ic,ic->c", weighted[row], gradients[column])
        triangles[:] = entries.T

    matrices = LocalMatrices(space.dofmap.list[: len(owned_cells(mesh))], fill)
    return MatrixSum(mesh.comm, index_map, [matrices]).submatrix(np.arange(index_map.size_local)).to_petsc()
