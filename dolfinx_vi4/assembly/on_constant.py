"""The action a(1, ·) of a bilinear form on the constant function, free of cancellation."""

import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives, extract_coefficients
from ufl.classes import Grad


def on_constant(form: ufl.Form) -> ufl.Form | None:
    """The linear form a(1, v), or ``None`` if the trial function appears only in derivatives.

    Derivatives of the trial function become those of a Function that is zero, and so vanish exactly. They
    stay in the form, which therefore gets the same quadrature rules as the matrix.
    """
    trial = form.arguments()[1]
    one, zero = (fem.Function(trial.ufl_function_space()) for _ in range(2))
    one.x.array[:] = 1
    integrals = ufl.replace(expand_derivatives(form), {Grad(trial): Grad(zero), trial: one}).integrals()
    kinds = {each.integral_type() for each in integrals if one in extract_coefficients(each.integrand())}
    return ufl.Form([each for each in integrals if each.integral_type() in kinds]) if kinds else None
