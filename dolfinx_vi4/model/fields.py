"""Users' data, in any of its accepted kinds, as a coefficient of a form or as values at nodes."""

from collections.abc import Callable
from numbers import Real
from typing import Any

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh

from dolfinx_vi4.linalg.arrays import Floats
from dolfinx_vi4.linalg.collective import failing_together

#: A number, a callable of x as ``Function.interpolate`` takes, a Constant, a Function or a UFL expression.
type Datum = float | Callable[[Floats], Any] | fem.Constant | fem.Function | ufl.core.expr.Expr


class Field:
    """A scalar datum on a mesh. It is read anew on each use, so changes to it are seen."""

    def __init__(self, name: str, datum: Datum, mesh: Mesh) -> None:
        if not (isinstance(datum, Real | ufl.core.expr.Expr) or callable(datum)):
            raise TypeError(
                f"{name} must be a number, a callable of x, a Constant, a Function or a UFL expression, "
                f"not {type(datum).__name__}."
            )
        self.name = name
        self.mesh = mesh
        self._datum: Any = fem.Constant(mesh, float(datum)) if isinstance(datum, Real) else datum
        self._samples: list[fem.Function] = []

    def in_form(self, degree: int) -> ufl.core.expr.Expr:
        """The datum for use in any integral; a callable is interpolated cell by cell at ``degree``."""
        return self._coefficient(basix.ufl.element("DG", self.mesh.basix_cell(), degree))

    def in_cell_integral(self, degree: int) -> ufl.core.expr.Expr:
        """The datum for use in cell integrals; a callable is sampled at a quadrature rule of ``degree``."""
        return self._coefficient(basix.ufl.quadrature_element(self.mesh.basix_cell(), degree=degree))

    def refresh(self) -> None:
        """Sample a callable again for the forms that use it. Collective."""
        for sample in self._samples:
            self.interpolate_into(sample)

    def at_nodes(self, space: fem.FunctionSpace) -> Floats:
        """The values at the nodes of a Lagrange space, ghosts included. Collective."""
        function = fem.Function(space)
        self.interpolate_into(function)
        return function.x.array

    def interpolate_into(self, function: fem.Function) -> None:
        datum, space = self._datum, function.function_space
        if isinstance(datum, fem.Constant):
            function.x.array[:] = datum.value
        elif isinstance(datum, ufl.core.expr.Expr):
            function.interpolate(fem.Expression(datum, space.element.interpolation_points, self.mesh.comm))
        else:
            with failing_together(self.mesh.comm):
                function.interpolate(lambda x: np.array(np.broadcast_to(datum(x), x.shape[1:]), float))
        function.x.scatter_forward()

    def _coefficient(self, element: Any) -> ufl.core.expr.Expr:
        if isinstance(self._datum, ufl.core.expr.Expr):
            return self._datum
        self._samples.append(fem.Function(fem.functionspace(self.mesh, element)))
        self.interpolate_into(self._samples[-1])
        return self._samples[-1]
