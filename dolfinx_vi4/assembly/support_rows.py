"""The rows of the carrier's matrix for the dofs near the supports."""

from petsc4py import PETSc

import numpy as np

from dolfinx_vi4.arrays import Floats, Ints
from dolfinx_vi4.elements.element import Subspace
from dolfinx_vi4.linalg.rows import OwnedRows
from dolfinx_vi4.parallel.products import multiply

# Basis functions are of order one, so they sum to one if they miss it by less than this.
_PARTITION_OF_UNITY = 1e-11


class SupportRows:
    """Couples the supports' values to the unknowns, and gives the supports' forces.

    Arrays hold owned entries of the carrier. Every method is collective.

    Args:
        matrix: The rows ``near`` of the carrier's matrix. It is taken over.
        near: The owned dofs near the supports, sorted.
        on_constant: a(1, φ) for each basis function φ.
    """

    def __init__(self, matrix: PETSc.Mat, near: Ints, on_constant: Floats) -> None:
        self._matrix = matrix
        self._near = near
        self._rows = OwnedRows(self._matrix)
        self._defect = self._rows.residual(on_constant[near], np.ones(len(on_constant)))

    def coupling(self, lift: Floats) -> Floats:
        """a(g, φ) for every φ, where g is zero away from the supports."""
        coupling = multiply(self._matrix, lift[self._near], transposed=True)
        coupling[self._near] += self._defect * lift[self._near]
        return coupling

    def reduced_action(self, subspace: Subspace, on_constant: Floats) -> Floats:
        """TᵀA T c, where T c is the constant function less its part on the supports."""
        supported = 1 - subspace.extend(np.array(subspace.unknowns.functionals[:, 0]))
        supported[np.abs(supported) < _PARTITION_OF_UNITY] = 0
        return subspace.restrict(on_constant - self.coupling(supported))

    def forces(self, u: Floats, load_near: Floats) -> Floats:
        """a(u, φ) − L(φ) for the φ near the supports, in the difference form."""
        return self._defect * u[self._near] - self._rows.residual(load_near, u)

    def destroy(self) -> None:
        self._rows.destroy()
        self._matrix.destroy()
