"""Integrals of gradients by one quadrature rule, as arrays and without the form compiler."""

from mpi4py import MPI

import basix
import numpy as np
from dolfinx import fem

from dolfinx_vi4.arrays import Floats, Ints
from dolfinx_vi4.mesh.cells import determinants, is_affine, jacobians, owned_cells
from dolfinx_vi4.parallel.halo import local_size, reduce_over_ghosts


class CellQuadrature:
    """A rule on the owned cells. Values at its points have the shape (…, cell, point).

    Attributes:
        points: In the reference cell.
        weights: With the cells' areas in them.
        inverse: ∂Xₐ/∂xᵢ, indexed (a, i, cell, point). On straight triangles it has one point.
    """

    def __init__(self, space: fem.FunctionSpace, degree: int) -> None:
        self.mesh = mesh = space.mesh
        self.cells = owned_cells(mesh)
        self.points, self.reference_weights = basix.make_quadrature(mesh.basix_cell(), degree)
        jacobian = jacobians(mesh, self.points[:1] if is_affine(mesh) else self.points, self.cells)
        (a, b), (c, d) = jacobian
        self.inverse = np.array([[d, -b], [-c, a]]) / determinants(jacobian)
        self.weights = np.abs(determinants(jacobian)) * self.reference_weights

    def integral(self, first: Floats, second: Floats) -> float:
        """∫first·second, over all ranks. Collective."""
        return float(self.mesh.comm.allreduce(np.einsum("kcq,kcq,cq->", first, second, self.weights)))


class Gradients:
    """The gradients of a scalar Lagrange space's functions, at the points of a rule.

    Attributes:
        dofs: Those of each owned cell.
    """

    def __init__(self, space: fem.FunctionSpace, rule: CellQuadrature) -> None:
        self._rule, self._function, self._map = rule, fem.Function(space), space.dofmap.index_map
        self.dofs = space.dofmap.list[: len(rule.cells)]
        self._table = table = space.element.basix_element.tabulate(1, rule.points)[1:, :, :, 0]
        self._products = np.einsum("aqi,bqj->abqij", table, table).reshape(4 * table.shape[1], -1)

    def of(self, owned: Floats) -> Floats:
        """∇u, given the values at the owned dofs. Collective."""
        self._function.x.array[: len(owned)] = owned
        self._function.x.scatter_forward()
        values, inverse = self._function.x.array[self.dofs], self._rule.inverse
        by_x, by_y = (values - values[:, :1]) @ self._table.transpose(0, 2, 1)
        return inverse[0] * by_x + inverse[1] * by_y

    def tested(self, flux: Floats) -> Floats:
        """∫flux·∇φ for the basis functions φ of the owned dofs. Collective."""
        (x, y), inverse = flux * self._rule.weights, self._rule.inverse
        local = sum((inverse[a, 0] * x + inverse[a, 1] * y) @ self._table[a] for a in range(2))
        total = np.bincount(self.dofs.ravel(), np.ravel(local), local_size(self._map)).astype(
            float, copy=False
        )
        reduce_over_ghosts(self._rule.mesh.comm, self._map, total, MPI.SUM)
        return total[: self._map.size_local]

    def matrices(self, tensor: Floats, cells: Ints) -> Floats:
        """∫∇φᵢ·tensor ∇φⱼ on some cells, indexed (cell, i, j), given the tensor (2, 2, …) on those."""
        inverse, order = self._rule.inverse[:, :, cells], self.dofs.shape[1]
        half = inverse[:, None, 0] * tensor[0] + inverse[:, None, 1] * tensor[1]
        pulled = (half[:, None, 0] * inverse[:, 0] + half[:, None, 1] * inverse[:, 1]) * self._rule.weights[
            cells
        ]
        factors = np.moveaxis(pulled, 2, 0).reshape(len(cells), len(self._products))
        return (factors @ self._products).reshape(len(cells), order, order)
