"""The edges across which the true moments or shear forces jump, so that recovery must not smooth them."""

from collections.abc import Sequence

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl.algorithms import extract_coefficients
from ufl.core.expr import Expr

from dolfinx_vi4.arrays import Floats, Mask
from dolfinx_vi4.mesh.cells import along_edges, cell_nodes, edge_ends, entities_of_cells, owned_cells
from dolfinx_vi4.mesh.topology import entity_mask, periodic_facets
from dolfinx_vi4.model.bending import Bending
from dolfinx_vi4.model.term import Term
from dolfinx_vi4.results.cell_layers import CellLayers
from dolfinx_vi4.results.fluxes import components

# Relative jumps of the material. A large one is always real. A smaller one may be a step of a staircase, as
# when a DG0 Function stands for a smooth one: it is real if the jumps beside it are a small part of it.
_LARGE, _NEGLIGIBLE, _SMALL_PART = 0.25, 1e-3, 0.1


class Cuts:
    """Supports, line loads, edge moments, and jumps of the stiffness or the stress-free curvature.

    Every method is collective.
    """

    def __init__(self, u: fem.Function, bending: Bending, terms: Sequence[Term], layers: CellLayers) -> None:
        self._mesh = mesh = u.function_space.mesh
        self._layers = layers
        facets = [term.line_facets for term in terms] + [bc.facets for term in terms for bc in term.bcs]
        facets += [moment.facets for term in terms if (moment := term.edge_moment(u)) is not None]
        # A patch is fitted in one system of coordinates, which a periodic mesh's seam breaks.
        facets.append(np.flatnonzero(periodic_facets(mesh)))
        listed = entity_mask(mesh, 1, np.concatenate(facets))[entities_of_cells(mesh, 1)[: layers.owned]]
        self._fixed = listed | self._nearest_to(np.concatenate([term.line_segments for term in terms]))

        units = [ufl.as_matrix(unit) for unit in ([[1, 0], [0, 0]], [[0, 0], [0, 1]], [[0, 1], [1, 0]])]
        self._stiffness = self._at_midpoints([bending.apply(unit) for unit in units])
        self._curvature = None if bending.curvature is None else self._at_midpoints([bending.curvature])

    def find(self) -> Mask:
        """The sides (cell, edge) of the layers that are cuts, for the present material."""
        cuts = self._fixed.copy()
        if self._stiffness is not None:
            sizes, jumps = self._sizes_and_jumps(self._stiffness)
            cuts |= self._are_real(jumps / sizes)
        if self._curvature is not None:
            # It may pass through zero, so its jumps are compared with its largest value.
            sizes, jumps = self._sizes_and_jumps(self._curvature)
            cuts |= self._are_real(jumps / (self._mesh.comm.allreduce(sizes.max(initial=0), MPI.MAX) or 1))
        return self._layers.extended(cuts)

    def _nearest_to(self, segments: Floats) -> Mask:
        """The edges whose two cells have their centres on opposite sides of a segment."""
        layers = self._layers
        corners = layers.vertices.shape[1]
        centres = layers.extended(_centres(self._mesh, corners))
        here = np.repeat(centres[:, None, None], corners, axis=1)
        here, there = (points[: layers.owned, :, 0] for points in (here, layers.opposite(here)))
        crossed = np.zeros(here.shape[:2], bool)
        for start, end in segments:
            crossed |= _separates(start, end, here, there) & _separates(here, there, start, end)
        both = layers.extended(crossed)[..., None]
        return (both | layers.opposite(both))[: layers.owned, :, 0]

    def _at_midpoints(self, tensors: Sequence[Expr]) -> fem.Expression | None:
        """``None`` if the tensors are uniform."""
        stacked = ufl.as_vector([part for tensor in tensors for part in components(tensor)])
        if not extract_coefficients(stacked):
            return None
        return fem.Expression(stacked, along_edges(self._mesh, np.array([0.5]))[:, 0], self._mesh.comm)

    def _sizes_and_jumps(self, expression: fem.Expression) -> tuple[Floats, Floats]:
        """On each side of the layers: the larger norm of the two sides, and the norm of their difference."""
        here = self._layers.extended(expression.eval(self._mesh, owned_cells(self._mesh)))[:, :, None]
        there = self._layers.opposite(here)
        one, other, jumps = (np.linalg.norm(each[:, :, 0], axis=2) for each in (here, there, here - there))
        return np.maximum(one, other), jumps

    def _are_real(self, jumps: Floats) -> Mask:
        layers = self._layers
        at_vertices = np.zeros(layers.vertices.max(initial=-1) + 1)
        np.maximum.at(at_vertices, layers.vertices[:, edge_ends(self._mesh)], jumps[..., None])
        calmest = np.broadcast_to(at_vertices[layers.vertices].min(axis=1)[:, None, None], (*jumps.shape, 1))
        beside = np.maximum(calmest, layers.opposite(calmest))[..., 0]
        return ((jumps > _LARGE) | ((jumps > _NEGLIGIBLE) & (beside < _SMALL_PART * jumps)))[: layers.owned]


def _centres(mesh: Mesh, corners: int) -> Floats:
    return cell_nodes(mesh, owned_cells(mesh))[..., :corners].mean(axis=2).T


def _separates(start: Floats, end: Floats, one: Floats, other: Floats) -> Mask:
    """Whether the line through ``start`` and ``end`` has one point on its left, and the other not."""
    dx, dy = np.moveaxis(end - start, -1, 0)
    left, also_left = (dx * (point - start)[..., 1] - dy * (point - start)[..., 0] for point in (one, other))
    # A point on the line is not on its left, whatever rounding says.
    margin = 1e-6 * np.hypot(dx, dy) * np.linalg.norm(one - other, axis=-1)
    return (left > margin) != (also_left > margin)
