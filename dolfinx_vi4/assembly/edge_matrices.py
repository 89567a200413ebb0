"""The interior penalty method's edge terms, as local matrices and loads."""

from functools import cached_property, partial

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray

from dolfinx_vi4.arrays import Floats, Ints
from dolfinx_vi4.assembly.coefficients import BendingValues, CellPolynomial, along_sides
from dolfinx_vi4.assembly.matrix_sum import LocalMatrices
from dolfinx_vi4.assembly.reference_tensors import edge_frames, edge_shapes, edge_tensor, edge_traces
from dolfinx_vi4.elements.bending_energy import InteriorPenaltyEnergy
from dolfinx_vi4.mesh.cells import (
    edge_ends,
    entities_of_cells,
    geometry_element,
    is_simplex,
    node_table,
)
from dolfinx_vi4.parallel.halo import local_size

_EDGES_AT_ONCE = 4096


class EdgeMatrices:
    """∫ σ j(u) j(v) − m(u) j(v) − m(v) j(u) on the owned edges.

    j is the sum of the outward slopes and m the mean of the moments M_nn, over the edge's sides: its two
    cells, or one cell where the slope is given. A side is named by its place in the cells' table of edges.
    """

    def __init__(
        self, term: InteriorPenaltyEnergy, space: fem.FunctionSpace, law: BendingValues, is_curved: bool
    ) -> None:
        self._term, self._space, self._law = term, space, law
        self._element = space.ufl_element().basix_element
        # The degree that UFL adds for the line element and the normals, and that of all but the basis.
        self._bend = 5 * geometry_element(space.mesh).degree - 2 * is_simplex(space.mesh) if is_curved else 0
        self._degree = law.degree + self._bend
        self._frames = edge_frames(self._element)
        self._nodes, self._x = node_table(space.mesh), space.mesh.geometry.x[:, :2].copy().view(complex)
        self._strength = (
            None if term.edges.strength is None else CellPolynomial(term.edges.strength, is_curved)
        )

    def groups(self) -> list[LocalMatrices]:
        """The matrices of the edges with two sides, and of those with one."""
        first, last = self._sides
        clamped, inner = self._term.clamped[: len(first)], ~self._term.boundary[: len(first)]
        joined = np.flatnonzero(inner & ~clamped)
        return [
            self._group(np.array([first[joined], last[joined]])),
            self._group(np.concatenate([first[clamped], last[clamped & inner]])[None]),
        ]

    def given_slopes(self) -> tuple[Floats, float]:
        """This rank's shares of ∫ g (σ j(φ) − m(φ)) for each φ, and of ½∫σg², for the given slopes g."""
        dofmap, first = self._space.dofmap, self._sides[0]
        load, constant = np.zeros(local_size(dofmap.index_map)), 0.0
        traces = edge_traces(self._element, 1, self._degree + 2)
        for facets, coefficient in self._term.slopes:
            facets = facets[(facets < len(first)) & self._term.boundary[facets]]
            cells, frames = self._placed(first[facets][None])
            slopes, moments, penalty, square = self._weights(traces.points, cells, frames)
            g = along_sides(coefficient, traces.points, cells[0], frames[0])
            weighted = g * traces.weights[:, None]
            factors = -weighted * moments
            factors[: len(slopes)] += weighted * penalty * slopes
            derivatives = np.concatenate([traces.first, traces.second])
            terms = np.tensordot(derivatives, factors / np.sqrt(square), ((0, 1), (0, 1)))
            dofs = _in_frames(dofmap.list, cells[0], frames[0], self._frames.dofs)
            np.add.at(load, dofs, terms)
            constant += float((weighted * g * penalty).sum()) / 2
        return load, constant

    @cached_property
    def _sides(self) -> Ints:
        """The first and the last side of each owned edge. On the boundary they are the same."""
        edges = entities_of_cells(self._space.mesh, 1).ravel()
        places, sides = (
            np.arange(len(edges), dtype=np.int32),
            np.empty((2, len(self._term.boundary)), np.int32),
        )
        sides[0][edges[::-1]], sides[1][edges] = places[::-1], places
        return sides[:, : self._space.mesh.topology.index_map(1).size_local]

    def _placed(self, sides: Ints) -> tuple[Ints, Ints]:
        """The cells of ``sides`` (side, edge), and frames in which all sides of an edge run the same way."""
        starts = entities_of_cells(self._space.mesh, 0)[:, edge_ends(self._space.mesh)[:, 0]]
        cells = sides // starts.shape[1]
        frames = (2 * (sides - cells * starts.shape[1])).astype(np.int8)
        frames[1:] += starts.take(sides[1:]) != starts.take(sides[0])
        return cells, frames

    def _group(self, sides: Ints) -> LocalMatrices:
        table, order, (cells, frames) = self._space.dofmap.list, self._frames.dofs, self._placed(sides)
        others = order[:, self._frames.on_edge :]
        dofs = np.empty((sides.shape[1], order.shape[1] + (len(sides) - 1) * others.shape[1]), np.int32)
        for first in range(0, len(dofs), _EDGES_AT_ONCE):
            batch = slice(first, first + _EDGES_AT_ONCE)
            parts = zip(cells[:, batch], frames[:, batch], (order, others), strict=False)
            dofs[batch] = np.concatenate([_in_frames(table, *part) for part in parts]).T
        tensor = edge_tensor(self._element, len(sides), self._degree)

        def factors(batch: Ints) -> Floats:
            """The weights of the derivatives in j, times those in σj − 2m, times the edge's length."""
            slopes, moments, penalty, square = self._weights(
                tensor.points, cells.take(batch, axis=1), frames.take(batch, axis=1)
            )
            partners = -2 * moments
            partners[: len(slopes)] += penalty * slopes
            return (slopes / square)[:, None] * partners

        return LocalMatrices(dofs, partial(tensor.combine, factors))

    def _weights(self, points: Floats, cells: Ints, frames: Ints) -> tuple[Floats, Floats, Floats, Floats]:
        """The weights (derivative, point, edge) of the first derivatives in |e|j, and of the first and the
        second in |e|²m; then |e|σ and |e|². |e| is the line element of the first side.
        """
        count, size = cells.shape
        slopes = np.zeros((1 + count, points.shape[1] if self._bend else 1, size))
        moments = np.zeros((2 + 3 * count, points.shape[1] if self._degree else 1, size))
        (first, second), penalty = np.split(moments, [1 + count]), np.zeros(moments.shape[1:])
        for side, (cell, frame) in enumerate(zip(cells, frames, strict=True)):
            # Each side has its own map, since a periodic mesh puts them in two places.
            tangent, inwards, *bends = self._map_derivatives(points.shape[1], cell, frame)
            length, to_frame = np.abs(tangent), 1 / tangent
            if side == 0:
                measure = length
            stretch = measure / length
            # With the edge as the unit of the real axis, the frame's other axis is foot + i height. Then the
            # derivatives along and across the edge are ∂X and (∂Y − foot ∂X)/height, over its length.
            inwards = inwards * to_frame
            foot, per_height = inwards.real, 1 / inwards.imag
            slopes[1 + side] = -np.abs(per_height) * stretch
            slopes[0] -= foot * slopes[1 + side]
            moduli = self._law.moduli(points, cell, frame)
            across, along, twist = self._normal_moment(moduli, to_frame, length)
            normal, mixed = across * (per_height * stretch) ** 2, twist * per_height * stretch**2
            weights = (normal * foot - mixed) * foot + along * stretch**2, mixed - 2 * normal * foot, normal
            second[0] += weights[0]
            second[1 + 2 * side], second[2 + 2 * side] = weights[1:]
            if bends:
                # A linear function has the map's second derivatives, and no moment.
                bend = sum(weight * each for weight, each in zip(weights, bends, strict=True)) * to_frame
                first[1 + side] = -bend.imag * per_height
                first[0] -= bend.real + foot * first[1 + side]
            if self._strength is None:
                penalty += across * (self._term.penalty / count) * stretch
            else:
                penalty += across / count**2 * self._strength.at(points, cell) * (measure * length)
        return slopes, moments / count, penalty, measure**2

    def _map_derivatives(self, points: int, cells: Ints, frames: Ints) -> NDArray[np.complex128]:
        """∂X and ∂Y of x + iy in the frames, indexed (derivative, point, cell). If curved, the next three."""
        if not self._bend:
            corners = self._x.take(_in_frames(self._nodes, cells, frames, self._frames.corners))
            return (corners[1:] - corners[0])[:, None]
        geometry = geometry_element(self._space.mesh)
        nodes = self._x.take(_in_frames(self._nodes, cells, frames, edge_frames(geometry).dofs))
        return edge_shapes(geometry, points) @ (nodes - nodes[0])

    def _normal_moment(
        self, moduli: tuple[Floats, ...], to_frame: NDArray[np.complex128], length: Floats
    ) -> tuple[Floats, ...]:
        """The coefficients of ∂ₙₙ, ∂ₜₜ and ∂ₙₜ in M_nn, where n is t turned anticlockwise."""
        if self._law.is_isotropic:
            return moduli[0], moduli[2], np.zeros(())
        tx, ty = to_frame.real * length, -to_frame.imag * length
        xx, yy, xy = tx * tx, ty * ty, tx * ty
        tensors = np.array([[yy, xx, -2 * xy], [xx, yy, 2 * xy], [-xy, xy, xx - yy]])
        return tuple(self._law.products(moduli, tensors[:, :1], tensors)[0])


def _in_frames(table: Ints, cells: Ints, frames: Ints, places: Ints) -> Ints:
    """``table[cell, places[frame, k]]``, indexed (k, cell)."""
    return table.take(places.T.take(frames, axis=1) + cells * np.int64(table.shape[1]))
