"""An energy, or a residual, that the user wrote in UFL."""

from functools import cached_property
from itertools import combinations
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives, extract_coefficients
from ufl.algorithms.analysis import extract_type
from ufl.classes import Abs, Conditional, Grad, MaxValue, MinValue
from ufl.core.expr import Expr

from dolfinx_vi4.arrays import Floats
from dolfinx_vi4.model.integrands import highest_derivative, with_derivatives
from dolfinx_vi4.model.term import Term
from dolfinx_vi4.model.user_forms import is_zero
from dolfinx_vi4.parallel.collective import bounding_box


class UserEnergy:
    """The forms that Newton's method needs, all with the same quadrature rules. Collective.

    Args:
        form: An energy or a residual, in the Function ``given``.

    Attributes:
        u: A Function of our own, which takes the place of that one.
        energy: ``None`` if a residual was given.
        convexifier: A semidefinite form that covers what is negative, point by point, in the Hessian's terms
            with values and slopes. It includes ``shift`` times the H¹ ``product``.
    """

    def __init__(self, form: ufl.Form, given: fem.Function) -> None:
        space = given.function_space
        self.u, self.shift = fem.Function(space), fem.Constant(space.mesh, 0.0)
        trial, test = ufl.TrialFunction(space), ufl.TestFunction(space)
        is_energy = not form.arguments()
        form = ufl.replace(expand_derivatives(form), {given: self.u} | dict.fromkeys(form.arguments(), test))
        form = ufl.Form([_with_rule(each, self.u, is_energy) for each in form.integrals()])
        self.energy = form if is_energy else None
        self.residual = expand_derivatives(ufl.derivative(form, self.u, test)) if is_energy else form
        self.hessian = expand_derivatives(ufl.derivative(self.residual, self.u, trial))
        low, high = bounding_box(space.mesh.comm, space.mesh.geometry.x)
        self.diameter = float(np.linalg.norm(high - low))
        # Roughly the length over which the lowest modes vary.
        length = fem.Constant(space.mesh, self.diameter / 6)
        product = trial * test + length**2 * ufl.dot(ufl.grad(trial), ufl.grad(test))
        self.product = product * ufl.dx
        if any(each.ufl_domain() != space.ufl_domain() for each in form.integrals()):
            # The space is on a submesh, and one form can have only one mesh of integration.
            in_cells = self.hessian.integrals_by_type("cell")
            self.product = ufl.Form([each.reconstruct(product, metadata={}) for each in in_cells])
        covers = [
            each.reconstruct(_cover(each.integrand(), trial, test, length))
            for each in self.hessian.integrals()
            if each.integral_type() in ("cell", "exterior_facet")
        ]
        shifts = [each.reconstruct(self.shift * each.integrand()) for each in self.product.integrals()]
        self.convexifier = ufl.Form([*shifts, *covers])

    @cached_property
    def kinks(self) -> bool:
        """Whether the residual may have a kink or a jump in u."""
        switches = extract_type(self.residual, (Abs, Conditional, MaxValue, MinValue))
        return any(self.u in extract_coefficients(each) for each in switches)

    @cached_property
    def is_quadratic(self) -> bool:
        return not self.kinks and self.u not in self.hessian.coefficients()

    @cached_property
    def convexifier_size(self) -> ufl.Form:
        """A functional that vanishes only with the convexifier: that for a unit value and a unit slope."""
        test, trial = self.convexifier.arguments()
        unit = {0: ufl.as_ufl(1.0), 1: ufl.unit_vector(0, self.u.function_space.mesh.geometry.dim)}
        return ufl.Form(
            [
                each.reconstruct(
                    with_derivatives(with_derivatives(each.integrand(), trial, unit), test, unit)
                )
                for each in self.convexifier.integrals()
            ]
        )

    def at_zero(self, form: ufl.Form) -> ufl.Form:
        """What is left of one of these forms where u = 0."""
        derivatives = [each for each in extract_type(form, Grad) if self.u in extract_coefficients(each)]
        return ufl.replace(form, {each: ufl.zero(each.ufl_shape) for each in (self.u, *derivatives)})

    def data(self) -> list[Floats]:
        """Copies of the present values of the user's Constants and Functions."""
        functions = [each.x.array for each in self.residual.coefficients() if each is not self.u]
        return [np.array(each) for each in (*functions, *(each.value for each in self.residual.constants()))]


class ExtraEnergy(Term):
    """A plate's ``extra_energy``. As a term it only tells estimates its stiffness at the latest solution."""

    def __init__(self, extra_energy: Any, space: fem.FunctionSpace) -> None:
        self.solution = u = fem.Function(space)
        form = (
            extra_energy(u)
            if callable(extra_energy) and not isinstance(extra_energy, ufl.Form | Expr)
            else None
        )
        if not isinstance(form, ufl.Form) or form.arguments() or u not in form.coefficients():
            raise TypeError(
                "extra_energy must be a function of u that returns a UFL integral of it, with no test "
                "function, such as lambda u: k * u**4 * ufl.dx."
            )
        if any(domain != space.ufl_domain() for domain in ufl.domain.extract_domains(form)):
            raise ValueError(
                "extra_energy uses another mesh. Build its coefficients and measures on the plate's."
            )
        self.forms = UserEnergy(form, u)
        integrals = self.forms.residual.integrals()
        if highest_derivative(integrals) > 1 or any(
            each.integral_type() not in ("cell", "exterior_facet") for each in integrals
        ):
            raise ValueError(
                "extra_energy may have u and its gradient, on cells and on the boundary, but no second "
                "derivatives and no other measure. Put such terms in extra_form, or use NonlinearVIProblem."
            )
        self.applies_moments = highest_derivative(self.forms.residual.integrals_by_type("exterior_facet")) > 0

    def coefficient_arrays(self) -> list[Floats]:
        return [self.solution.x.array]

    def bearing_form(self, u: Expr, v: ufl.Argument) -> ufl.Form | None:
        if is_zero(hessian := self.forms.hessian):
            return None
        return ufl.replace(
            hessian, {self.forms.u: self.solution} | dict(zip(hessian.arguments(), (v, u), strict=True))
        )


def _with_rule(integral: ufl.Integral, u: fem.Function, is_energy: bool) -> ufl.Integral:
    """With the rule that the compiler would choose for the residual, unless the user chose one."""
    if "quadrature_degree" in integral.metadata():
        return integral
    form = ufl.Form([integral])
    residual = expand_derivatives(ufl.derivative(form, u)) if is_energy else form
    degree = estimate_total_polynomial_degree(form if is_zero(residual) else residual)
    return integral.reconstruct(metadata=integral.metadata() | {"quadrature_degree": int(np.max(degree))})


def _cover(integrand: Expr, trial: ufl.Argument, test: ufl.Argument, length: Expr) -> Expr:
    """By Gershgorin's theorem, for the blocks of values and of slopes."""
    d = trial.ufl_function_space().mesh.topology.dim
    jets = [{0: ufl.as_ufl(1.0)}, *({1: ufl.as_vector(unit)} for unit in np.eye(d).tolist())]

    def entry(i: int, j: int) -> Expr:
        return with_derivatives(with_derivatives(integrand, trial, jets[i]), test, jets[j])

    diagonal = {i: entry(i, i) for i in range(1, d + 1)}
    # No eigenvalue is further from their mean than √(d − 1) standard deviations. That is sharp if d ≤ 2.
    pairs = combinations(diagonal, 2)
    variance = sum(((diagonal[i] - diagonal[j]) / d) ** 2 + 2 / d * entry(i, j) ** 2 for i, j in pairs)
    least = sum(diagonal.values()) / d - ufl.sqrt((d - 1) * variance)
    mixed = sum(abs(entry(0, i)) for i in diagonal)
    of_values, of_slopes = (
        ufl.max_value(mixed / length - entry(0, 0), 0),
        ufl.max_value(mixed * length - least, 0),
    )
    return of_values * trial * test + of_slopes * ufl.dot(ufl.grad(trial), ufl.grad(test))
