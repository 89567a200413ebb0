"""In-plane forces."""

import ufl
from dolfinx.mesh import Mesh
from ufl.core.expr import Expr

from dolfinx_vi4.model.tensor_fields import TensorDatum, TensorField
from dolfinx_vi4.model.term import Term


class Tension(Term):
    """The energy ½∫∇u·N∇u of the in-plane force per length N.

    Attributes:
        force: N, as a 2×2 coefficient.
    """

    def __init__(self, mesh: Mesh, tension: TensorDatum, degree: int) -> None:
        self._field = TensorField("tension", tension, mesh)
        self.fields, self.is_zero = self._field.fields, self._field.is_zero
        self.force = self._field.in_form(degree)

    def refresh(self) -> None:
        self._field.require_symmetry()
        super().refresh()

    def bilinear_form(self, u: Expr, v: ufl.Argument) -> ufl.Form:
        return ufl.dot(self.force * ufl.grad(u), ufl.grad(v)) * ufl.dx

    def why_indefinite(self) -> str | None:
        if self._field.is_semidefinite():
            return None
        return (
            "tension is a compression at or beyond the plate's buckling load, so the plate buckles and has "
            "no stable equilibrium. Reduce the compression, or make the plate or its supports stiffer. "
            "Obstacles, Resting supports and a tensionless foundation do not raise the buckling load."
        )
