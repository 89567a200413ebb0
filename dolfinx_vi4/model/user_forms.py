"""UFL forms that the user wrote."""

from collections.abc import Callable
from typing import Any

import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives
from ufl.algorithms.check_arities import ArityMismatch, check_form_arity
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes
from ufl.classes import Zero
from ufl.core.expr import Expr

from dolfinx_vi4.model.term import Term
from dolfinx_vi4.parallel.collective import failing_together

type ExtraForm = Callable[[ufl.Argument, ufl.Argument], ufl.Form]


class UserForms(Term):
    """A bilinear and a linear form, either of which may be absent. Nothing is known of their signs."""

    def __init__(self, a: ufl.Form | None, L: ufl.Form | None, why_indefinite: str) -> None:
        self._a, self._L = (None if form is None or is_zero(form) else form for form in (a, L))
        self._why_indefinite = why_indefinite

    def bilinear_form(self, u: Expr, v: ufl.Argument) -> ufl.Form | None:
        return _with_arguments(self._a, v, u)

    def linear_form(self, v: ufl.Argument) -> ufl.Form | None:
        return _with_arguments(self._L, v)

    def why_indefinite(self) -> str | None:
        return None if self._a is None else self._why_indefinite


def extra_term(extra_form: Any, space: fem.FunctionSpace) -> UserForms:
    """The terms of ``extra_form(u, v)``, split as ``ufl.lhs`` and ``ufl.rhs`` do. Collective."""
    mesh, u, v = space.mesh, ufl.TrialFunction(space), ufl.TestFunction(space)
    if not callable(extra_form) or isinstance(extra_form, ufl.Form | Expr):
        raise TypeError("extra_form must be a function of u and v, such as lambda u, v: k * u * v * ufl.dx.")
    form = extra_form(u, v)
    with failing_together(mesh.comm):
        a, L = (None, None) if is_zero(form) else _split(form, u, v)
        if a is not None and any(domain != mesh.ufl_domain() for domain in ufl.domain.extract_domains(form)):
            raise ValueError(
                "extra_form uses another mesh. Build its coefficients and measures on the plate's."
            )
    return UserForms(
        a,
        L,
        "With extra_form the plate's energy is not positive definite, so it has no minimum, as in buckling. "
        "Check the signs and the sizes of its bilinear terms.",
    )


def _split(form: Any, u: ufl.Argument, v: ufl.Argument) -> tuple[ufl.Form, ufl.Form]:
    message = (
        "extra_form must return a UFL form in which each term is linear in v, and is linear in u or free of "
        "it, such as (k * u - f) * v * ufl.dx."
    )
    if not isinstance(form, ufl.Form) or v not in form.arguments() or set(form.arguments()) - {u, v}:
        raise TypeError(message)
    try:
        a, L, rest = ufl.lhs(form), ufl.rhs(form), ufl.functional(form)
    except (ValueError, ArityMismatch) as error:
        raise TypeError(message) from error
    if not (is_zero(rest) and (is_zero(a) or is_linear_in(2, a)) and (is_zero(L) or is_linear_in(1, L))):
        raise TypeError(message)
    return a, L


def _with_arguments(form: ufl.Form | None, *arguments: Expr) -> ufl.Form | None:
    if form is None or form.arguments() == arguments:
        return form
    return ufl.replace(form, dict(zip(form.arguments(), arguments, strict=True)))


def is_linear_in(count: int, form: Any) -> bool:
    """The compiler would find an error here on rank 0 alone, and leave the other ranks waiting."""
    if not isinstance(form, ufl.Form) or len(form.arguments()) != count:
        return False
    try:
        check_form_arity(remove_complex_nodes(expand_derivatives(form)), form.arguments())
    except ArityMismatch:
        return False
    return True


def is_zero(form: Any) -> bool:
    """UFL drops the test function from a form such as 0·v dx."""
    if isinstance(form, ufl.Form):
        return all(isinstance(integral.integrand(), Zero) for integral in form.integrals())
    return isinstance(form, ufl.ZeroBaseForm)
