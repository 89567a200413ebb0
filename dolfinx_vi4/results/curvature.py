"""Quantities that are made of a solution's second derivatives, cell by cell."""

from collections.abc import Callable

from dolfinx import fem
from ufl.core.expr import Expr

from dolfinx_vi4.mesh.cells import is_affine


def curvature_result(
    u: fem.Function, quantity: Expr, material_degree: int = 0
) -> tuple[fem.Function, Callable[[], None]]:
    """A discontinuous Function for a quantity made of the second derivatives of ``u``, cell by cell."""
    mesh, degree = u.function_space.mesh, u.ufl_element().degree
    degree = min(degree - 2 + material_degree, degree) if is_affine(mesh) else degree
    function = fem.Function(fem.functionspace(mesh, ("DG", degree, quantity.ufl_shape or None)))
    expression = fem.Expression(quantity, function.function_space.element.interpolation_points, mesh.comm)

    def fill() -> None:
        function.interpolate(expression)
        function.x.scatter_forward()

    return function, fill
