"""The bending energy, cell by cell."""

from functools import cached_property

import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl.core.expr import Expr

from dolfinx_vi4.model.bending import Bending
from dolfinx_vi4.model.term import Term


class BendingEnergy(Term):
    """½Σ_T ∫_T (∇²u − κ):C(∇²u − κ), which is all that an element with continuous slopes needs.

    Attributes:
        law: The law that was given. It includes what a user's terms add, and those integrate their own part.
        bending: The plate's own part of it, C.

    Args:
        quadrature_degree: For the bilinear form, if UFL's own estimate would be too high.
    """

    def __init__(self, mesh: Mesh, bending: Bending, quadrature_degree: int | None = None) -> None:
        self.mesh, self.law, self.bending = mesh, bending, bending.plate
        self._quadrature_degree = quadrature_degree

    def bilinear_form(self, u: Expr, v: ufl.Argument) -> ufl.Form:
        form = self.bending.form(u, v)
        if self._quadrature_degree is None:
            return form
        metadata = {"quadrature_degree": self._quadrature_degree}
        return ufl.Form([integral.reconstruct(metadata=metadata) for integral in form.integrals()])

    def linear_form(self, v: ufl.Argument) -> ufl.Form | None:
        if self.bending.curvature is None:
            return None
        return ufl.inner(self.bending.curvature, self.bending.moment(v)) * ufl.dx

    def constant_energy(self) -> float:
        if self._compiled_constant is None:
            return 0.0
        return float(self.mesh.comm.allreduce(fem.assemble_scalar(self._compiled_constant)))

    def _constant_form(self) -> ufl.Form | None:
        if (curvature := self.bending.curvature) is None:
            return None
        return ufl.inner(curvature, self.bending.apply(curvature)) / 2 * ufl.dx(self.mesh)

    @cached_property
    def _compiled_constant(self) -> fem.Form | None:
        form = self._constant_form()
        return None if form is None else fem.form(form)
