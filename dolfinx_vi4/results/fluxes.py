"""The moments that the discrete equations keep in equilibrium.

Let j be the jump of ∂ₙu on an inner edge, or its excess over a given slope. The interior penalty form is

    a(u, v) = Σ_T ∫_T (M − lifting of j):∇²v − Σ_e ∫_e F [∂ₙv],    F = {M_nn} − σ j.

So the flux F and the corrected cell moments, not M = C(∇²u − κ) itself, balance the load. Other elements
have no terms on edges, which is j = 0. Everything here has the sign of M, the opposite of the engineers'.
"""

from collections.abc import Sequence

import basix
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl.core.expr import Expr

from dolfinx_vi4.arrays import Floats, Ints, Mask
from dolfinx_vi4.elements.bending_energy import BendingEnergy
from dolfinx_vi4.mesh.cells import (
    along_edges,
    basis_values,
    batches,
    cell_nodes,
    edge_ends,
    entities_of_cells,
    owned_cells,
    positions,
)
from dolfinx_vi4.mesh.topology import boundary_facets
from dolfinx_vi4.model.term import Term
from dolfinx_vi4.results.cell_layers import CellLayers
from dolfinx_vi4.results.patch_fit import Samples

# A nonconforming element's cell moments have an error of order h, so they serve only to steady the fit.
_FLUX_WEIGHT = 1000


class Fluxes:
    """The fluxes and the cell moments of a solution ``u`` of degree p. Every method is collective.

    Both are reduced to polynomials of degree p − 2, since their higher parts are mostly error.
    """

    def __init__(
        self, u: fem.Function, energy: BendingEnergy, terms: Sequence[Term], layers: CellLayers
    ) -> None:
        self._mesh = mesh = u.function_space.mesh
        self._layers, degree = layers, u.ufl_element().degree
        self._points, weights = basix.make_quadrature(mesh.basix_cell(), 2 * degree - 2)
        self._fractions, edge_weights = basix.make_quadrature(basix.CellType.interval, 2 * degree - 1)
        fewer, self._weights = basix.make_quadrature(basix.CellType.interval, 2 * degree - 3)
        self._fewer_points = along_edges(mesh, fewer).reshape(-1, 2)
        at_fewer, at_all = (
            _legendre(basix.CellType.interval, degree - 2, s) for s in (fewer, self._fractions)
        )
        self._reduction = at_fewer.T @ (at_all * edge_weights)

        # The test functions are orthonormal in the mean over the cell, as the edges' weights add up to 1.
        scale, on_edges = np.sqrt(weights.sum()), along_edges(mesh, self._fractions)
        self._tests = _legendre(mesh.basix_cell(), degree - 2, self._points) * weights / scale
        traces = _legendre(mesh.basix_cell(), degree - 2, on_edges.reshape(-1, 2))
        self._test_traces = traces.reshape(-1, *on_edges.shape[:2]) * edge_weights / scale

        self._facets = entities_of_cells(mesh, 1)[: layers.owned]
        self._on_boundary = boundary_facets(mesh)[self._facets]
        self._slope_given = self._among(
            [bc.facets for term in terms for bc in term.bcs if bc.slope is not None]
        )
        self._penalised = energy.penalised
        self._is_c1 = energy.is_c1
        self._is_stiffened = energy.law is not energy.bending
        self._moments_known = not any(term.applies_moments for term in terms)

        moment, normal = energy.bending.elastic_moment(u), ufl.FacetNormal(mesh)
        self._in_cells = fem.Expression(ufl.as_vector(components(moment)), self._points, mesh.comm)
        quantities, slopes = [*normal, ufl.dot(moment * normal, normal)], []
        if self._penalised is not None:
            edges, slopes = self._penalised.edges, self._penalised.slopes
            ratio = abs(ufl.classes.FacetJacobianDeterminant(mesh) / ufl.JacobianDeterminant(mesh))
            lifted = components(ratio * energy.bending.apply(ufl.outer(normal, normal)))
            penalty = edges.one_sided
            if self._is_stiffened:
                # A user's terms carry the rest of the flux.
                penalty *= energy.bending.normal_stiffness(normal) / energy.law.normal_stiffness(normal)
            quantities += [edges.slope(u), penalty, *lifted]
        self._on_sides = _SideExpression(mesh, quantities, self._fractions)
        self._slopes = [self._on_facets(*each) for each in slopes]
        moments = [moment for term in terms if (moment := term.edge_moment(u)) is not None]
        self._edge_moments = [self._on_facets(*each) for each in moments]

    def samples(self, cuts: Mask) -> tuple[Samples, Floats]:
        """The samples in all cells of the layers, and each owned cell's root mean square of F − M_nn.

        That is infinite if a flux is unknown.

        Args:
            cuts: The sides (cell, edge) where something jumps.
        """
        mesh, cells, extended = self._mesh, owned_cells(self._mesh), self._layers.extended
        cell_values = np.empty((len(cells), len(self._tests), 3))
        for batch in batches(mesh.comm, cells):
            moments = self._in_cells.eval(mesh, batch).reshape(len(batch), len(self._points), 3)
            cell_values[batch] = self._tests @ moments
        sides = self._on_sides(np.ones(self._facets.shape, bool))
        normals, normal_moments = sides[..., :2], sides[..., 2]
        is_one_sided = (self._on_boundary | self._slope_given)[..., None]
        shares = np.where(is_one_sided, 1, 0.5)
        fluxes = np.where(is_one_sided, normal_moments, self._mean(normal_moments))
        is_free_to_rotate = self._on_boundary & ~self._slope_given
        is_inner_cut = cuts[: len(cells)] & ~is_one_sided[..., 0]
        # A user's terms may carry a part of the moment there, so that the plate's own part jumps.
        is_unknown = (is_free_to_rotate | is_inner_cut) & (not self._moments_known)

        if self._penalised is not None:
            jumps = self._slope_jumps(sides[..., 3], is_one_sided)
            penalties, lifted = sides[..., 4], sides[..., 5:]
            two_sided = self._mean(penalties) / (2 if self._penalised.penalty is None else 1)
            fluxes -= np.where(is_one_sided, penalties, two_sided) * jumps
            lifted = (shares * jumps)[..., None] * lifted
            cell_values -= np.tensordot(self._test_traces, lifted, ((1, 2), (1, 2))).swapaxes(0, 1)
        elif not self._is_c1:
            # Across a cut, the stiff side's error would swamp the soft side's moment.
            is_unknown |= is_inner_cut
            is_unknown |= self._is_stiffened
            shares *= _FLUX_WEIGHT
        else:
            # With continuous slopes the traces are no fluxes, and are less accurate than the cells' moments.
            is_unknown |= ~is_free_to_rotate

        fluxes[is_free_to_rotate] = 0
        for where, density in self._edge_moments:
            fluxes -= density(where & is_free_to_rotate)[..., 0]
            is_unknown |= where & ~is_one_sided[..., 0]

        normals = self._reduction @ normals
        weights = np.where(is_unknown[..., None], 0, shares) * self._weights
        shape = len(cells), len(self._fewer_points)
        misfits = np.where(is_unknown[..., None], np.inf, (fluxes - normal_moments) @ self._reduction.T)
        samples = Samples(
            cell_points=extended(np.moveaxis(positions(mesh, self._points, cells), 0, 2)),
            tests=self._tests,
            cell_values=extended(cell_values),
            edge_points=extended(np.moveaxis(positions(mesh, self._fewer_points, cells), 0, 2)),
            normals=extended((normals / np.linalg.norm(normals, axis=3, keepdims=True)).reshape(*shape, 2)),
            fluxes=extended((fluxes @ self._reduction.T).reshape(shape)),
            weights=extended(weights.reshape(shape)),
        )
        return samples, np.sqrt((misfits**2).mean(axis=(1, 2)))

    def misfits(
        self, samples: Samples, element: basix.finite_element.FiniteElement, moments: Floats
    ) -> Floats:
        """How far each owned cell's ``moments`` (cell, node, 3) of an ``element`` are from its samples."""
        owned = slice(len(moments))
        xx, yy, xy = np.moveaxis(basis_values(element, self._fewer_points) @ moments, 2, 0)
        x, y = np.moveaxis(samples.normals[owned], 2, 0)
        on_edges = np.abs(samples.fluxes[owned] - xx * x**2 - yy * y**2 - 2 * xy * x * y)
        on_edges = (on_edges * (samples.weights[owned] > 0)).max(axis=1)
        if self._penalised is None and not self._is_c1:
            return on_edges
        in_cells = samples.cell_values[owned] - samples.tests @ basis_values(element, self._points) @ moments
        return np.maximum(on_edges, np.sqrt((in_cells**2).sum(axis=1) @ [1, 1, 2]))

    def _slope_jumps(self, slopes: Floats, is_one_sided: Mask) -> Floats:
        """j, from the outward slope on each side."""
        excess = slopes * self._slope_given[..., None]
        for where, given in self._slopes:
            excess -= given(where)[..., 0]
        return np.where(is_one_sided, excess, 2 * self._mean(slopes))

    def _mean(self, values: Floats) -> Floats:
        """The mean over the two sides of each edge."""
        return (values + self._layers.opposite(self._layers.extended(values))[: len(values)]) / 2

    def _among(self, facets: Sequence[Ints]) -> Mask:
        return np.isin(self._facets, np.concatenate([np.zeros(0, np.int32), *facets]))

    def _on_facets(self, facets: Ints, quantity: Expr) -> tuple[Mask, "_SideExpression"]:
        return self._among([facets]), _SideExpression(self._mesh, [quantity], self._fractions)


def components(tensor: Expr) -> list[Expr]:
    return [tensor[0, 0], tensor[1, 1], tensor[0, 1]]


class _SideExpression:
    """Scalar expressions on the edges of cells, at ``fractions`` (n, 1) that ascend symmetrically."""

    def __init__(self, mesh: Mesh, quantities: Sequence[Expr], fractions: Floats) -> None:
        self._mesh, self._shape = mesh, (len(fractions), len(quantities))
        stacked = ufl.as_vector([*ufl.SpatialCoordinate(mesh), *quantities])
        self._expression = fem.Expression(stacked, fractions, mesh.comm)

    def __call__(self, where: Mask) -> Floats:
        """The values (cell, edge, point, quantity) on the sides ``where``, and zero elsewhere."""
        result = np.zeros((*where.shape, *self._shape))
        for sides in batches(self._mesh.comm, np.argwhere(where).astype(np.int32)):
            if len(sides):
                cells, edges = sides.T
                values = self._expression.eval(self._mesh, np.ascontiguousarray(sides))
                # DOLFINx orders the points by the edge's global direction, and here the cell's is wanted.
                ends = cell_nodes(self._mesh, cells)[:, np.arange(len(cells)), edge_ends(self._mesh)[edges].T]
                sampled_way, own_way = (values[:, -1, :2] - values[:, 0, :2]).T, ends[:, 1] - ends[:, 0]
                backwards = (sampled_way * own_way).sum(axis=0) < 0
                values[backwards] = values[backwards, ::-1]
                result[cells, edges] = values[..., 2:]
        return result


def _legendre(cell: basix.CellType, degree: int, points: Floats) -> Floats:
    return basix.tabulate_polynomials(basix.PolynomialType.legendre, cell, degree, points)
