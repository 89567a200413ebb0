"""The coefficients of forms, as arrays."""

from numbers import Real

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl.classes import ScalarValue, Zero

from dolfinx_vi4.arrays import Floats, Ints
from dolfinx_vi4.model.bending import Coefficient


def is_cell_polynomial(coefficient: Coefficient, mesh: Mesh) -> bool:
    """Whether it suits ``CellPolynomial``. Only the form compiler can evaluate other expressions."""
    if isinstance(coefficient, fem.Function):
        space = coefficient.function_space
        return bool(space.ufl_element().family_name == "P" and space.ufl_domain() == mesh.ufl_domain())
    return isinstance(coefficient, Real | ScalarValue | Zero | fem.Constant)


class CellPolynomial:
    """The present values of a number, a scalar Constant, or a scalar Lagrange or discontinuous Function.

    Attributes:
        degree: Its degree on this rank's cells: zero if it is constant on each, whatever its space.
    """

    def __init__(self, coefficient: Coefficient) -> None:
        self.degree = 0
        if not isinstance(coefficient, fem.Function):
            self._values = np.array(float(coefficient))
            return
        space = coefficient.function_space
        self._element = space.ufl_element().basix_element
        self._values = coefficient.x.array[space.dofmap.list]
        if (self._values != self._values[:, :1]).any():
            self.degree = self._element.degree

    def at(self, points: Floats, cells: Ints, frames: Ints | int = 0) -> Floats:
        """Values that broadcast to (point, cell), at ``points`` (frame, point, 2) of each cell's frame."""
        if not self.degree:
            return self._values[cells, 0] if self._values.ndim else self._values
        values = self._values[cells] @ self._element.tabulate(0, points.reshape(-1, 2))[0, ..., 0].T
        return values.reshape(len(cells), *points.shape[:2])[np.arange(len(cells)), frames].T
