"""UFL forms that the user wrote."""

from typing import Any

import ufl
from ufl.algorithms import expand_derivatives
from ufl.algorithms.check_arities import ArityMismatch, check_form_arity
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes
from ufl.classes import Zero
from ufl.core.expr import Expr

from dolfinx_vi4.model.term import Term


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
