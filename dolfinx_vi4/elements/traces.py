"""A support's data along straight edges, with the derivatives that a callable does not give."""

import numpy as np
import ufl
from dolfinx import fem
from numpy.polynomial import chebyshev

from dolfinx_vi4.elements.skeleton import Skeleton
from dolfinx_vi4.linalg.arrays import Floats, Ints
from dolfinx_vi4.linalg.collective import failing_together, require
from dolfinx_vi4.model.fields import Field

# Seven points, the midpoint among them, give one degree more than the trace of any element here.
_WITH_ENDS = (1 + chebyshev.chebpts2(7)) / 2
_WITHOUT_ENDS = (1 + chebyshev.chebpts1(7)) / 2


class Trace:
    """The polynomial that interpolates a datum's present values on each of some edges. Collective.

    Args:
        continuous: Whether the datum has one value at a vertex. A slope has two at a corner, so it is
            sampled inside the edges only.
    """

    def __init__(self, skeleton: Skeleton, edges: Ints, field: Field, *, continuous: bool) -> None:
        self._places = _WITH_ENDS if continuous else _WITHOUT_ENDS
        self._lengths = skeleton.edge_lengths[edges]
        #: Shape (edges, 7), in the direction of the tangent.
        self.samples = _sample(skeleton, edges, field, self._places)
        require(
            skeleton.mesh.comm,
            np.isfinite(self.samples).all(),
            f"A support's {field.name} is NaN or infinite somewhere on its edges. Make it finite there.",
        )

    @property
    def at_midpoints(self) -> Floats:
        return self.samples[:, len(self._places) // 2]

    def at_ends(self, order: int) -> Floats:
        """The derivative of this order along the tangent, with shape (edges, 2)."""
        coefficients = np.linalg.inv(chebyshev.chebvander(2 * self._places - 1, len(self._places) - 1))
        weights = chebyshev.chebval(np.array([-1.0, 1.0]), chebyshev.chebder(coefficients, order, scl=2))
        # Taking the level out first gives a constant no derivative at all, however large it is.
        level = self.at_midpoints[:, None]
        variation = (self.samples - level) @ weights
        return variation / self._lengths[:, None] ** order if order else variation + level


def _sample(skeleton: Skeleton, edges: Ints, field: Field, places: Floats) -> Floats:
    mesh, datum, shape = skeleton.mesh, field._datum, (len(edges), len(places))
    if isinstance(datum, float | int):
        return np.full(shape, float(datum))
    if isinstance(datum, fem.Constant):
        return np.full(shape, float(datum.value))
    if isinstance(datum, ufl.core.expr.Expr):
        # The position shows which way DOLFINx ran along each edge.
        located = ufl.as_vector([datum, *ufl.SpatialCoordinate(mesh)])
        expression = fem.Expression(located, places[:, None], mesh.comm)
        found = expression.eval(mesh, np.column_stack(skeleton.beside(edges)))
        forwards = np.einsum("ei,ei->e", found[:, -1, 1:3] - found[:, 0, 1:3], skeleton.tangents[edges]) > 0
        return np.where(forwards[:, None], found[..., 0], found[:, ::-1, 0])
    first, second = skeleton.points[skeleton.edge_vertices[edges]].T[..., None].swapaxes(0, 1)
    x = np.zeros((3, *shape))
    x[:2] = np.where(
        places < 0.5, first + places * (second - first), second + (1 - places) * (first - second)
    )
    x[2] = mesh.geometry.x[:1, 2].sum()
    values = np.empty(x[0].size)
    with failing_together(mesh.comm):
        if len(edges):
            values[:] = datum(x.reshape(3, -1))
    return values.reshape(shape)
