"""The coefficients of forms, as arrays."""

from numbers import Real

import basix
import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl.algorithms import extract_coefficients
from ufl.classes import Expr, ScalarValue, Zero

from dolfinx_vi4.arrays import Floats, Ints
from dolfinx_vi4.model.bending import Bending, Coefficient, turned


def is_cell_polynomial(coefficient: Coefficient, mesh: Mesh) -> bool:
    """Whether it suits ``CellPolynomial``. Only the form compiler can evaluate other expressions."""
    if isinstance(coefficient, fem.Function):
        space = coefficient.function_space
        return bool(space.ufl_element().family_name == "P" and space.ufl_domain() == mesh.ufl_domain())
    return isinstance(coefficient, Real | ScalarValue | Zero | fem.Constant)


class CellPolynomial:
    """The present values of a number, a scalar Constant, or a scalar Lagrange or discontinuous Function.

    Attributes:
        degree: Its degree on this rank's cells: zero if it is constant on each, whatever its space. If the
            cells are curved it is that of its space, since the rule then shows in the integrals.
    """

    def __init__(self, coefficient: Coefficient, is_curved: bool) -> None:
        self.degree = 0
        if not isinstance(coefficient, fem.Function):
            self._values = np.array(float(coefficient))
            return
        space = coefficient.function_space
        self._element = space.ufl_element().basix_element
        self._values = coefficient.x.array[space.dofmap.list]
        if is_curved or (self._values != self._values[:, :1]).any():
            self.degree = self._element.degree

    def at(self, points: Floats, cells: Ints, frames: Ints | int = 0) -> Floats:
        """Values that broadcast to (point, cell), at ``points`` (frame, point, 2) of each cell's frame."""
        if not self.degree:
            return self._values[cells, 0] if self._values.ndim else self._values
        values = self._values[cells] @ self._element.tabulate(0, points.reshape(-1, 2))[0, ..., 0].T
        return values.reshape(len(cells), *points.shape[:2])[np.arange(len(cells)), frames].T


def along_sides(coefficient: Expr, points: Floats, cells: Ints, frames: Ints) -> Floats:
    """A Constant's or an ``EdgeFit``'s values (point, cell), at the ``points`` of each cell's edge frame."""
    if isinstance(coefficient, fem.Constant):
        return np.full((points.shape[1], len(cells)), coefficient.value)
    (field,) = extract_coefficients(coefficient)
    element, dofs = field.ufl_element().basix_element, field.function_space.dofmap.list[cells]
    basis = element.tabulate(0, points.reshape(-1, 2))[0, ..., 0].reshape(*points.shape[:2], -1)
    normals = basix.cell.facet_outward_normals(element.cell_type)[frames // 2]
    return np.einsum("cpn,cnx,cx->pc", basis[frames], field.x.array.reshape(-1, 2)[dofs], normals)


class BendingValues:
    """A bending law's present values. Symmetric tensors are triples (xx, yy, xy).

    Attributes:
        degree: The law's polynomial degree on this rank's cells.
    """

    def __init__(self, bending: Bending, is_curved: bool) -> None:
        self._bending = bending
        self._coefficients = [CellPolynomial(each, is_curved) for each in bending.coefficients]
        self.is_isotropic = bending.is_isotropic
        self.degree = bending.degree_with([each.degree for each in self._coefficients])

    def moduli(self, points: Floats, cells: Ints, frames: Ints | int = 0) -> tuple[Floats, ...]:
        return self._bending.moduli(*(each.at(points, cells, frames) for each in self._coefficients))

    def products(self, moduli: tuple[Floats, ...], left: Floats, right: Floats) -> Floats:
        """κ:Cκ' (a, b, point, cell) for the tensors κ of ``left`` (3, a, point, cell) and κ' of ``right``."""
        d11, d22, d12, d66, *angle = moduli
        left = left[:, :, None]
        k11, k22, k12 = left if self.is_isotropic else turned(*left, *angle)
        r11, r22, r12 = right if self.is_isotropic else turned(*right, *angle)
        return (d11 * k11 + d12 * k22) * r11 + (d12 * k11 + d22 * k22) * r22 + 4 * d66 * k12 * r12
