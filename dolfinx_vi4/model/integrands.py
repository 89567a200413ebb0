"""Which derivatives of the trial and test functions a user's form has, and what multiplies them."""

from collections.abc import Iterable, Mapping

import ufl
from ufl.algorithms import expand_derivatives
from ufl.classes import Argument, Grad, Product
from ufl.core.expr import Expr
from ufl.corealg.traversal import unique_post_traversal

#: The orders of the derivatives in one product, ascending: (0, 2) for u_xx·v, and (1,) for f·v_x.
type Orders = tuple[int, ...]


def derivative_orders(integrals: Iterable[ufl.Integral]) -> set[Orders]:
    """Those of all products in the integrands."""
    return {orders for each in integrals for orders in _orders_in(expand_derivatives(each.integrand()))}


def highest_derivative(integrals: Iterable[ufl.Integral]) -> int:
    return max((max(orders) for orders in derivative_orders(integrals)), default=0)


def with_derivatives(expression: Expr, argument: Argument, values: Mapping[int, Expr]) -> Expr:
    """The expression with ``values`` for the argument's derivatives of those orders, and zero for others."""
    expression, changes = expand_derivatives(expression), {}
    derivative: Expr = argument
    for order in range(max(map(max, _orders_in(expression)), default=0) + 1):
        changes[derivative] = values.get(order, ufl.zero(derivative.ufl_shape))
        derivative = Grad(derivative)
    return ufl.replace(expression, changes)


def _orders_in(expression: Expr) -> set[Orders]:
    """Derivatives must have been expanded, so that only ``Grad`` takes them, and only of terminals."""
    found: dict[Expr, set[Orders]] = {}
    for node in unique_post_traversal(expression):
        parts = [found[operand] for operand in node.ufl_operands if found[operand]]
        if isinstance(node, Argument):
            found[node] = {(0,)}
        elif isinstance(node, Grad):
            found[node] = {(order + 1,) for part in parts for (order,) in part}
        elif isinstance(node, Product) and len(parts) == 2:
            found[node] = {tuple(sorted(one + other)) for one in parts[0] for other in parts[1]}
        else:
            found[node] = set().union(*parts)
    return found[expression]
