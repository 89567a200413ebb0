"""The bending energy of a Kirchhoff plate."""

from dataclasses import dataclass

import ufl
from ufl.core.expr import Expr


@dataclass(frozen=True, eq=False)
class Bending:
    """The law M(u) = D[(1 − ν)∇²u + νΔu I]. With ν = 1 its energy is that of the Laplacian, ∫D Δu Δv."""

    stiffness: Expr | float
    poisson: Expr | float

    def moment(self, u: Expr) -> Expr:
        """M(u). The bending moments of engineers have the opposite sign."""
        hessian = ufl.grad(ufl.grad(u))
        return self.stiffness * (
            (1 - self.poisson) * hessian + self.poisson * ufl.tr(hessian) * ufl.Identity(2)
        )

    def form(self, u: Expr, v: Expr) -> ufl.Form:
        """Σ_T ∫_T M(u):∇²v."""
        return ufl.inner(self.moment(u), ufl.grad(ufl.grad(v))) * ufl.dx


def hessian_form(u: Expr, v: Expr, *, stiffness: Expr | float = 1, poisson: Expr | float = 0) -> ufl.Form:
    """The plate's form, cell by cell: Σ_T ∫_T D[(1 − ν) ∇²u:∇²v + ν Δu Δv].

    Args:
        u, v: Usually the trial and the test function.
        stiffness: D, a number or a UFL expression.
        poisson: ν, likewise.
    """
    return Bending(stiffness, poisson).form(u, v)
