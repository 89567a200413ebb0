"""A support's data along straight edges, with the derivatives that a callable does not give."""

import numpy as np
from numpy.polynomial import chebyshev

from dolfinx_vi4.arrays import Floats, Ints
from dolfinx_vi4.mesh.cells import edge_ends
from dolfinx_vi4.mesh.skeleton import Skeleton
from dolfinx_vi4.model.fields import Field

# Seven points, the midpoint among them, give one degree more than the trace of any element here.
_WITH_ENDS = (1 + chebyshev.chebpts2(7)) / 2
_WITHOUT_ENDS = (1 + chebyshev.chebpts1(7)) / 2


class Trace:
    """The polynomial that interpolates a datum's present values on each of some sorted edges. Collective.

    Args:
        continuous: Whether the datum has one value at a vertex. A slope has two at a corner, so it is
            sampled inside the edges only.
    """

    def __init__(self, skeleton: Skeleton, edges: Ints, field: Field, *, continuous: bool) -> None:
        self._places = _WITH_ENDS if continuous else _WITHOUT_ENDS
        self._lengths = skeleton.edge_lengths[edges]
        #: Shape (edges, 7), in the direction of the tangent.
        self.samples = np.empty((len(edges), len(self._places)))
        starts = edge_ends(skeleton.mesh)[:, 0]
        for place, cells, values in field.on(edges).on_edges(self._places):
            found = skeleton.cell_edges[cells, place]
            forwards = skeleton.cell_vertices[cells, starts[place]] == skeleton.edge_vertices[found, 0]
            self.samples[np.searchsorted(edges, found)] = np.where(forwards[:, None], values, values[:, ::-1])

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
