"""What supports ask of derivatives at vertices and of slopes across edges.

Along a straight edge with tangent t and normal n, a given value fixes ∂ₜu and ∂ₜₜu at both ends, and a
given slope fixes ∂ₙu and ∂ₜₙu. A vertex gathers the conditions of all its edges, which other ranks may
hold, as normal equations. Their null space is what stays free: no case is made of corners or angles.
"""

from collections.abc import Sequence

import numpy as np
from numpy.polynomial import chebyshev
from scipy import sparse

from dolfinx_vi4.arrays import Floats, Ints, Mask
from dolfinx_vi4.data.fields import Field
from dolfinx_vi4.elements.dofs import ORDERS, HermiteDofs, second_derivative
from dolfinx_vi4.mesh.cells import edge_ends
from dolfinx_vi4.mesh.skeleton import Skeleton
from dolfinx_vi4.model.term import BoundaryCondition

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


class Constraints:
    """The degrees of freedom that meet the supports, as ``free_basis @ x + values()``. Collective.

    Where supports overlap, the last to give a value or a slope decides it. Where slopes contradict values
    at a corner, the values are kept.

    Attributes:
        free: The columns of ``free_basis`` that are not zero.
        free_basis: Square, with a block for each entity; the free columns are orthonormal.
        fixed, clamped: For vertices and for edges, where the value is given, and where the slope is.
        constrained: The vertices where either is.
    """

    def __init__(self, dofs: HermiteDofs, bcs: Sequence[BoundaryCondition]) -> None:
        self._dofs, self._bcs = dofs, bcs
        self._skeleton = skeleton = dofs.skeleton
        sources = np.full((2, skeleton.counts[1]), -1)
        for index, bc in enumerate(bcs):
            for source, datum in zip(sources, (bc.value, bc.slope), strict=True):
                source[bc.facets] = -1 if datum is None else index
        self._value_sources, self._slope_sources = sources[:, : skeleton.owned[1]]
        self.fixed, self.clamped = ((self._touched(given), given) for given in sources >= 0)
        self.constrained = self.fixed[0] | self.clamped[0]
        self._vertices = np.flatnonzero(self.constrained)

        tolerance = skeleton.in_line[self._vertices]
        projectors = np.tile(np.eye(dofs.width), (len(tolerance), 1, 1))
        projectors[self.fixed[0][self._vertices], 0, 0] = 0
        self._stages = []
        for slopes, given in enumerate(sources[:, : skeleton.owned[1]] >= 0):
            edges = np.flatnonzero(given)
            rows = self._conditions(edges, bool(slopes))
            gram = self._gather(edges, (rows.swapaxes(1, 2) @ rows)[:, None])
            inverse, fixed = _pseudo_inverse(projectors @ gram @ projectors, tolerance)
            self._stages.append((gram, inverse))
            projectors = projectors - fixed
        self.free_basis = self._assemble(_orthonormal_columns(projectors))
        self.free: Mask = self.free_basis.diagonal() != 0

    def values(self) -> Floats:
        """The smallest degrees of freedom that meet the supports' present data. Collective."""
        skeleton, dofs = self._skeleton, self._dofs
        at_vertices = np.zeros((len(self._vertices), dofs.width))
        moments = np.zeros((2, *at_vertices.shape))
        on_edges = np.zeros(skeleton.counts[1])
        for index, bc in enumerate(self._bcs):
            if bc.value is not None:
                edges = np.flatnonzero(self._value_sources == index)
                value = Trace(skeleton, edges, bc.value, continuous=True)
                count = self._gather(edges, np.ones((1, 1)))
                total = self._gather(edges, value.samples[:, [0, -1]])
                np.divide(total, count, out=at_vertices[:, 0], where=count > 0)
                moments[0] += self._moments(edges, False, value.at_ends(1), value.at_ends(2))
            if bc.slope is not None:
                edges = np.flatnonzero(self._slope_sources == index)
                slope = Trace(skeleton, edges, bc.slope, continuous=False)
                signs = skeleton.outward_signs(edges)
                moments[1] += self._moments(edges, True, *(signs[:, None] * slope.at_ends(k) for k in (0, 1)))
                on_edges += skeleton.sum_at(1, edges, signs * slope.at_midpoints)
        for (gram, inverse), moment in zip(self._stages, moments, strict=True):
            at_vertices += (inverse @ (moment[..., None] - gram @ at_vertices[..., None]))[..., 0]
        values = np.zeros((skeleton.counts[0], dofs.width))
        values[self._vertices] = at_vertices
        return np.concatenate([values.ravel(), on_edges * skeleton.edge_lengths])[: len(dofs)]

    def _touched(self, edges: Mask) -> Mask:
        return self._skeleton.count_at(0, self._skeleton.edge_vertices[edges]) > 0

    def _gather(self, edges: Ints, terms: Floats) -> Floats:
        """Terms for both ends of some owned edges, summed at each constrained vertex."""
        return self._skeleton.sum_at(0, self._skeleton.edge_vertices[edges], terms)[self._vertices]

    def _conditions(self, edges: Ints, slopes: bool) -> Floats:
        """For each edge, the first and the second derivative that it fixes, in a vertex's dofs."""
        tangents = self._skeleton.tangents[edges]
        directions = self._skeleton.normals[edges] if slopes else tangents
        rows = np.zeros((len(edges), 2, len(ORDERS)))
        rows[:, 0, ORDERS == 1] = directions
        rows[:, 1, ORDERS == 2] = second_derivative(tangents, directions)
        return rows[..., list(self._dofs.layout.at_vertices)]

    def _moments(self, edges: Ints, slopes: bool, first: Floats, second: Floats) -> Floats:
        """The right side of the normal equations, from those two derivatives at the edges' ends."""
        lengths = self._skeleton.vertex_lengths[self._skeleton.edge_vertices[edges]]
        scaled = np.stack([first * lengths, second * lengths**2], axis=2)
        return self._gather(edges, scaled @ self._conditions(edges, slopes))

    def _assemble(self, blocks: Floats) -> sparse.csr_array:
        dofs = self._dofs
        untouched = np.concatenate([np.repeat(~self.constrained, dofs.width), ~self.clamped[1]])
        block, row, column = np.nonzero(blocks)
        first = dofs.width * self._vertices[block]
        turned = sparse.csr_array(
            (blocks[block, row, column], (first + row, first + column)), 2 * (len(dofs),)
        )
        return turned + sparse.diags_array(untouched[: len(dofs)].astype(float), shape=turned.shape)


def _pseudo_inverse(grams: Floats, tolerance: Floats) -> tuple[Floats, Floats]:
    """The inverses on the directions that the conditions fix, and the projectors on to those."""
    squares, directions = np.linalg.eigh(grams)
    fixed = squares > tolerance[:, None] ** 2
    inverted = np.divide(1, squares, out=np.zeros_like(squares), where=fixed)
    inverses, projectors = ((directions * w[:, None]) @ directions.swapaxes(1, 2) for w in (inverted, fixed))
    return inverses, projectors


def _orthonormal_columns(projectors: Floats) -> Floats:
    """N with N Nᵀ = P, by Cholesky steps: unlike eigenvectors, these follow the axes where they can."""
    columns, left = np.zeros_like(projectors), projectors.copy()
    for k in range(projectors.shape[1]):
        # What is left is a projector, so a direction remains only if some diagonal entry is 1/6 or more.
        taken = left[:, k, k] > 0.1
        columns[taken, :, k] = left[taken, :, k] / np.sqrt(left[taken, k, k, None])
        left -= columns[:, :, k, None] * columns[:, None, :, k]
    return np.where(np.abs(columns) > 1e-14, columns, 0.0)
