"""A plate's ``extra_form``, and which elements are right for it."""

from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives, extract_arguments, extract_coefficients
from ufl.algorithms.check_arities import ArityMismatch
from ufl.classes import Conditional
from ufl.core.expr import Expr
from ufl.corealg.traversal import unique_pre_traversal

from dolfinx_vi4.arrays import Floats, Ints
from dolfinx_vi4.data.fields import Field
from dolfinx_vi4.mesh.cells import entities_of_cells, owned_cells
from dolfinx_vi4.mesh.measures import CellSums, each_cell
from dolfinx_vi4.mesh.topology import boundary_facets, entity_mask
from dolfinx_vi4.model.bending import Bending, StiffenedBending, unit_curvature
from dolfinx_vi4.model.compiler import Compile
from dolfinx_vi4.model.integrands import derivative_orders, highest_derivative, with_derivatives
from dolfinx_vi4.model.user_forms import UserForms, is_linear_in, is_zero
from dolfinx_vi4.parallel.collective import failing_together

type ExtraForm = Callable[[ufl.Argument, ufl.Argument], ufl.Form]

_NOT_DEFINITE = (
    "With extra_form the plate's energy is not positive definite, so it has no minimum, as in buckling. "
    "Check the signs and the sizes of its bilinear terms."
)
_USE_C1 = "Use element=Argyris() on triangles, or BognerFoxSchmit() on rectangles."
_ON_EDGES = (
    "extra_form has second derivatives on edges, as a rib has. C0IP and Morley can kink at each vertex at no "
    f"cost to such a term, so their answer is wrong on any mesh. {_USE_C1}"
)
_NO_TRACES = (
    "extra_form multiplies second derivatives by a Function that has values at quadrature points only. C0IP "
    f"needs it on edges too, so its answer is wrong on any mesh. Use a discontinuous Function. Or: {_USE_C1}"
)
_UNMATCHED = (
    "extra_form has interior penalty terms of its own, but not for all its second derivatives, so the answer "
    f"of C0IP is wrong on any mesh. Leave them out, and they are supplied. Or: {_USE_C1}"
)
_TOO_HIGH = (
    "extra_form has third derivatives, second derivatives across an edge, or derivatives at a point. A "
    "plate's energy does not control these, so no element is right, not even Argyris. Integrate by parts, "
    "and let a rib have only the derivatives of u and ∂ₙu along its own edges."
)
# A part of an integral that is less than this fraction of it may come from a polygon that stands for a curve.
_NEGLIGIBLE = 1e-2
_SOME_CURVATURE = [[1, 0.3, 0.2], [0.3, 0.6, 0.1], [0.2, 0.1, 0.8]]


class ExtraTerm(UserForms):
    """The terms of ``extra_form(u, v)``, split as ``ufl.lhs`` and ``ufl.rhs`` do. Collective."""

    def __init__(self, extra_form: Any, space: fem.FunctionSpace, compiler: Compile = fem.form) -> None:
        self._compiler = compiler
        self._mesh, self._degree = space.mesh, space.ufl_element().degree
        self._u, self._v = u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
        if not callable(extra_form) or isinstance(extra_form, ufl.Form | Expr):
            raise TypeError(
                "extra_form must be a function of u and v, such as lambda u, v: k * u * v * ufl.dx."
            )
        form = extra_form(u, v)
        with failing_together(self._mesh.comm):
            parts = ([], []) if is_zero(form) else _split(form, u, v)
        self._fits: dict[Expr, Field] = {}
        a, L = ([self._fitted(each) if _bends(each) else each for each in part] for part in parts)
        super().__init__(ufl.Form(a), ufl.Form(L), _NOT_DEFINITE)
        self.fields, self._integrals = list(self._fits.values()), a + L
        self._moments = [self._moment_in(part) for part in (a, L)]

        on_edges = _of_type(a + L, "exterior_facet", "interior_facet")
        orders = derivative_orders(on_edges)
        self._is_too_high = self._bends_across(on_edges) or any(map(_is_too_high, a + L))
        self._why_c1 = None
        # A moment times a slope, or a shear force times a value, is Nitsche's method. So is (2,) then.
        if orders & {(2, 2), (0, 2)} or ((2,) in orders and (1, 2) not in orders):
            self._why_c1 = _ON_EDGES
        elif any(highest_derivative([each]) == 2 and not _bends(each) for each in _of_type(a + L, "cell")):
            self._why_c1 = _NO_TRACES
        elif (1, 2) in derivative_orders(inside := _of_type(a, "interior_facet")):
            self._why_c1 = None if self._balance_the_cells(inside) else _UNMATCHED
            self._moments = [None, None]
        self.needs_c1, self.lacks_edge_terms = self._why_c1 is not None, self._why_c1 is _UNMATCHED
        self.applies_moments = (
            highest_derivative(_of_type(a + L, "cell")) > 1 or highest_derivative(on_edges) > 0
        )

    @cached_property
    def line_facets(self) -> Ints:  # type: ignore[override]
        """The inner edges that tags name, and those between cells on which another integral acts."""
        inner = _of_type(self._integrals, "interior_facet")
        found = [np.zeros(0, np.int32), *map(_tagged, inner)]
        if everywhere := [each for each in inner if isinstance(each.subdomain_id(), str)]:
            # Penalties on jumps see a kink, but no smooth function.
            smooth = {
                0: ufl.as_ufl(0.8),
                1: ufl.as_vector([1, 0.7]),
                2: ufl.as_matrix([[1, 0.3], [0.3, 0.6]]),
            }
            acts, penalises = (
                self._by_cell(everywhere, jet) for jet in (smooth, {1: ufl.FacetNormal(self._mesh)})
            )
            edges = entities_of_cells(self._mesh, 1)[: len(acts)]
            is_idle = entity_mask(self._mesh, 1, edges[acts <= 1e-9 * penalises].ravel())
            found.append(np.flatnonzero(~is_idle & ~boundary_facets(self._mesh)))
        return np.concatenate(found)

    def why_wrong(self, is_c1: bool) -> str | None:
        return _TOO_HIGH if self._is_too_high else None if is_c1 else self._why_c1

    def added_to(self, plate: Bending) -> Bending:
        """The plate's law, with the moments that the terms in cells add."""
        if all(moment is None for moment in self._moments):
            return plate
        return StiffenedBending.of(plate, self._u, *self._moments)

    def _fitted(self, integral: ufl.Integral) -> ufl.Integral:
        """With its conditionals fitted cell by cell, as other data are, so that an edge has two values."""
        integrand, changes = expand_derivatives(integral.integrand()), {}
        for node in unique_pre_traversal(integrand):
            if not isinstance(node, Conditional):
                continue
            if node.ufl_shape or node.ufl_free_indices or extract_arguments(node):
                condition = node.ufl_operands[0]
                changes[condition] = ufl.gt(self._fit(ufl.conditional(condition, 1, 0), 0), 0.5)
            else:
                changes[node] = self._fit(node, self._degree)
        return integral.reconstruct(ufl.replace(integrand, changes))

    def _fit(self, datum: Expr, degree: int) -> Expr:
        if datum not in self._fits:
            self._fits[datum] = Field("A conditional in extra_form", datum, self._mesh)
        return self._fits[datum].in_form(degree)

    def _moment_in(self, integrals: Sequence[ufl.Integral]) -> Expr | None:
        """The symmetric tensor that multiplies ∇²v in the cells."""
        density = sum(self._indicator(each) * each.integrand() for each in integrals if _bends(each))
        if not isinstance(density, Expr):
            return None
        axes, moment = range(self._mesh.topology.dim), {}
        for i, j in combinations_with_replacement(axes, 2):
            unit = unit_curvature(i, j, len(axes))
            moment[i, j] = moment[j, i] = with_derivatives(density, self._v, {2: unit})
        return ufl.as_matrix([[moment[i, j] for j in axes] for i in axes])

    def _indicator(self, integral: ufl.Integral) -> Expr | int:
        """1 in the cells of its measure, and 0 in others."""
        if isinstance(wanted := integral.subdomain_id(), str):
            return 1
        indicator = fem.Function(fem.functionspace(self._mesh, ("DG", 0)))
        # In DOLFINx, the tags of one measure serve all others of its kind in the form.
        known = (each.subdomain_data() for each in _of_type(self._integrals, "cell"))
        tags = next((data for data in (integral.subdomain_data(), *known) if data is not None), ())
        for tag in np.atleast_1d(wanted):
            cells = tags.find(tag) if hasattr(tags, "find") else dict(tags).get(tag, [])
            indicator.x.array[indicator.function_space.dofmap.list[cells, 0]] = 1
        indicator.x.scatter_forward()
        return indicator

    def _bends_across(self, on_edges: Sequence[ufl.Integral]) -> bool:
        """Whether a term resists ∂ₙₙu on a plate's edge."""
        ribs = [each for each in on_edges if (2, 2) in derivative_orders([each])]
        if not ribs or self._mesh.topology.dim != 2:
            return False
        normal = ufl.FacetNormal(self._mesh)
        across, oblique = (
            abs(self._total(ribs, {2: ufl.outer(way, way)}, {2: ufl.outer(way, way)}))
            for way in (normal, normal + ufl.perp(normal))
        )
        return across > _NEGLIGIBLE * oblique

    def _balance_the_cells(self, inside: Sequence[ufl.Integral]) -> bool:
        """Whether integrals on inner edges contain −{M_nn(u)}[∂ₙv], for some quadratic u."""
        if (moment := self._moments[0]) is None:
            return False
        normal, d = ufl.FacetNormal(self._mesh), self._mesh.topology.dim
        curvature = {2: ufl.as_matrix([row[:d] for row in _SOME_CURVATURE[:d]])}
        needed = ufl.avg(ufl.dot(moment * normal, normal)) * ufl.jump(ufl.grad(self._v), normal) * ufl.dS
        given, wanted = (self._total(each, curvature, {1: normal}) for each in (inside, needed.integrals()))
        return abs(given + wanted) <= _NEGLIGIBLE * abs(wanted)

    def _by_cell(self, integrals: Iterable[ufl.Integral], jet: dict[int, Expr]) -> Floats:
        """The integrals' size on each owned cell's inner edges, for functions with only this jet."""
        densities = [
            with_derivatives(with_derivatives(each.integrand(), self._u, jet), self._v, jet)
            for each in integrals
        ]
        form = sum(map(abs, densities)) * ufl.avg(each_cell(self._mesh)) * ufl.dS(self._mesh)
        return np.zeros(len(owned_cells(self._mesh))) if is_zero(form) else CellSums(form)()

    def _total(self, integrals: Iterable[ufl.Integral], u: dict[int, Expr], v: dict[int, Expr]) -> float:
        """The integrals' sum, for functions that have only these derivatives."""
        form = ufl.Form(
            [
                each.reconstruct(with_derivatives(with_derivatives(each.integrand(), self._u, u), self._v, v))
                for each in integrals
            ]
        )
        if is_zero(form):
            return 0.0
        self.refresh()
        return float(self._mesh.comm.allreduce(fem.assemble_scalar(self._compiler(form))))


def _split(form: Any, u: ufl.Argument, v: ufl.Argument) -> tuple[Sequence[ufl.Integral], ...]:
    """The bilinear and the linear integrals."""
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
    if any(domain != v.ufl_function_space().ufl_domain() for domain in ufl.domain.extract_domains(form)):
        raise ValueError("extra_form uses another mesh. Build its coefficients and measures on the plate's.")
    return tuple(() if is_zero(part) else part.integrals() for part in (a, L))


def _of_type(integrals: Iterable[ufl.Integral], *types: str) -> list[ufl.Integral]:
    return [each for each in integrals if each.integral_type() in types]


def _tagged(integral: ufl.Integral) -> Ints:
    """The entities of its measure, if tags name them."""
    tags, wanted = integral.subdomain_data(), integral.subdomain_id()
    if not hasattr(tags, "find") or isinstance(wanted, str):
        return np.zeros(0, np.int32)
    return np.concatenate([tags.find(tag) for tag in np.atleast_1d(wanted)])


def _bends(integral: ufl.Integral) -> bool:
    """Whether it gives moments in cells, which can be evaluated on their edges too."""
    return (
        integral.integral_type() == "cell"
        and highest_derivative([integral]) == 2
        and not any(each.ufl_element().is_quadrature for each in extract_coefficients(integral.integrand()))
    )


def _is_too_high(integral: ufl.Integral) -> bool:
    kind = integral.integral_type()
    if kind.endswith("facet"):
        return any(max(orders) > 2 and orders != (0, 3) for orders in derivative_orders([integral]))
    return highest_derivative([integral]) > (2 if kind == "cell" else 0)
