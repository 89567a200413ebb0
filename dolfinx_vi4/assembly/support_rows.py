"""The rows of the carrier's matrix for the dofs near the supports."""

import numpy as np
from scipy.sparse import csc_array

from dolfinx_vi4.arrays import Floats, Ints
from dolfinx_vi4.elements.element import Subspace
from dolfinx_vi4.linalg.rows import GlobalRows, OwnedRows

# Basis functions are of order one, so they sum to one if they miss it by less than this.
_PARTITION_OF_UNITY = 1e-11


class SupportRows:
    """Couples the supports' values to the unknowns, and gives the supports' forces.

    Arrays hold owned entries of the carrier. Every method is collective.

    Args:
        rows: The rows ``near`` of the carrier's matrix. They are taken over.
        near: The owned dofs near the supports, sorted.
        on_constant: a(1, φ) for each basis function φ.
    """

    def __init__(self, rows: GlobalRows, near: Ints, on_constant: Floats) -> None:
        self._near = near
        self._rows = OwnedRows(rows)
        indptr, columns, values = self._rows.matrix
        shape = self._rows.halo.size, len(near)
        self._transpose = csc_array((values, columns.view(np.int32), indptr.view(np.int32)), shape)
        self._defect = self._rows.residual(on_constant[near], np.ones(len(on_constant)))

    def coupling(self, lift: Floats) -> Floats:
        """a(g, φ) for every φ, where g is zero away from the supports."""
        coupling = self._transpose @ lift[self._near]
        self._rows.halo.reverse(coupling)
        coupling[self._near] += self._defect * lift[self._near]
        return coupling[: len(lift)]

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
