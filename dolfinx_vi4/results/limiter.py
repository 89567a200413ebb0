"""A limit on how far recovery may move a cell's own moments.

At high degrees a patch's polynomial is the less accurate one where the moments have a kink, as at the rim of
a contact set. Let e estimate the error of the cell's own moments, and d be their distance from the recovered
ones. If the two errors are independent, the best mixture takes the share e²/d² of the recovered moments.
"""

import basix
import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from dolfinx_vi4.arrays import Floats
from dolfinx_vi4.mesh.cells import basis_values, batches, owned_cells
from dolfinx_vi4.results.fluxes import components

# On smooth solutions of degree 3 and 4, e is about this over the degree, times the misfit of the fluxes.
_ERROR_PER_MISFIT = 3.2


class Limiter:
    """The limit about each cell's own ``moment``, at the nodes of a discontinuous ``space``. Collective."""

    def __init__(self, moment: Expr, space: fem.FunctionSpace) -> None:
        self._mesh, element = space.mesh, space.element.basix_element
        self._factor = _ERROR_PER_MISFIT / element.degree
        self._own = fem.Expression(ufl.as_vector(components(moment)), element.points, self._mesh.comm)
        points, weights = basix.make_quadrature(self._mesh.basix_cell(), 2 * element.degree)
        self._root_of_mass = np.sqrt(weights / weights.sum())[:, None] * basis_values(element, points)

    def apply(self, recovered: Floats, misfits: Floats) -> None:
        """Limit the moments (cell, node, 3) in place, given each cell's root mean square of F − M_nn."""
        for cells in batches(self._mesh.comm, owned_cells(self._mesh)):
            excess = recovered[cells] - self._own.eval(self._mesh, cells).reshape(recovered[cells].shape)
            distances = ((self._root_of_mass @ excess) ** 2).sum(axis=1) @ [1, 1, 2]
            errors = (self._factor * misfits[cells]) ** 2
            shares = np.divide(errors, distances, out=np.ones(len(cells)), where=distances > errors)
            recovered[cells] -= (1 - shares)[:, None, None] * excess
