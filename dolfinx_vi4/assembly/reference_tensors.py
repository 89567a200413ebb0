"""Integrals of products of derivatives on the reference cell, of which local matrices are combinations.

On an affine cell each physical derivative is a combination of the reference derivatives Dₐ, with weights that
are constant on the cell. So a local matrix is Σ gₐᵦ ∫Dₐφᵢ Dᵦφⱼ, and those of many cells are one matrix
product. This is the tensor representation. If the data vary within cells, or the cells are curved, each
quadrature point has its gₐᵦ.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import basix
import numpy as np
from basix.finite_element import FiniteElement

from dolfinx_vi4.arrays import Floats, Ints

# Rows of Basix's table: no derivative; ∂X and ∂Y; ∂XX, ∂XY and ∂YY.
_OF_ORDER = slice(0, 1), slice(1, 3), slice(3, 6)
# The factors of this many local matrices stay in the processor's cache.
_FACTORS_AT_ONCE = 100_000


class ReferenceTensor(NamedTuple):
    """The lower triangles of ½(Dₐφᵢ Dᵦφⱼ + Dₐφⱼ Dᵦφᵢ), times the quadrature weights.

    Attributes:
        table: Shape (a, b, point, entry). For data that are constant on cells, it is summed to one point.
        points: Shape (frame, point, 2): where to evaluate the data. Cells have one frame.
    """

    table: Floats
    points: Floats

    def combine(self, factors: Callable[[Ints], Floats], places: Ints, triangles: Floats) -> None:
        """Fill the ``triangles`` of the matrices at ``places``, given their g (a, b, point, matrix)."""
        table = self.table.reshape(-1, self.table.shape[-1])
        size = _FACTORS_AT_ONCE // len(table) + 1
        for first in range(0, len(triangles), size):
            batch = slice(first, first + size)
            np.matmul(factors(places[batch]).reshape(len(table), -1).T, table, out=triangles[batch])


class EdgeFrames(NamedTuple):
    """The symmetries of the reference cell, as coordinates (X, Y) in which a given edge is Y = 0.

    Frame 2e runs along the edge e from its first corner to its second, and frame 2e + 1 runs back. Lagrange
    nodes have the same symmetries, so one reference tensor serves every edge of every cell.

    Attributes:
        corners: Shape (frame, 3): the corners at (0, 0), (1, 0) and (0, 1).
        dofs: Shape (frame, dof): the cell's dofs, in an order that is the same in every frame.
        on_edge: The number of dofs on the edge. They come first.
    """

    corners: Ints
    dofs: Ints
    on_edge: int


class EdgeTraces(NamedTuple):
    """Derivatives (derivative, point, dof) along an edge. The dofs are its own, then each cell's others.

    Attributes:
        first: ∂X, then each cell's ∂Y.
        second: ∂XX, then each cell's ∂XY and ∂YY.
        weights, points: The quadrature rule. Its points (frame, point, 2) are given in every frame.
    """

    first: Floats
    second: Floats
    weights: Floats
    points: Floats


@cache
def cell_tensor(element: FiniteElement, order: int, data_degree: int, is_curved: bool) -> ReferenceTensor:
    """The integrals over the cell of products of the derivatives that make up those of one ``order``."""
    lost = 2 * order if element.cell_type == basix.CellType.triangle else 0
    points, weights = basix.make_quadrature(element.cell_type, 2 * element.degree - lost + data_degree)
    rows = slice(1, 6) if is_curved and order == 2 else _OF_ORDER[order]
    derivatives = element.tabulate(order, points)[rows, ..., 0]
    return ReferenceTensor(_products(derivatives, derivatives, weights, data_degree), points[None])


@cache
def edge_tensor(element: FiniteElement, sides: int, data_degree: int) -> ReferenceTensor:
    """The integrals over an edge with one or two cells, of first derivatives times first and second ones."""
    first, second, weights, points = edge_traces(element, sides, data_degree)
    return ReferenceTensor(_products(first, np.concatenate([first, second]), weights, data_degree), points)


@cache
def edge_traces(element: FiniteElement, sides: int, data_degree: int) -> EdgeTraces:
    """On a rule that is exact for the product of two basis functions and the data."""
    frames = edge_frames(element)
    along, weights = basix.make_quadrature(basix.CellType.interval, 2 * element.degree + data_degree)
    start, end, _ = basix.geometry(element.cell_type)[frames.corners.T]
    points = np.column_stack([along, 0 * along])
    table = element.tabulate(2, points)[..., _edge_first(element), 0]
    shared, others = frames.on_edge, element.dim - frames.on_edge
    on_sides = np.zeros((sides, *table.shape[:2], shared + sides * others))
    for side, values in enumerate(on_sides):
        values[..., :shared] = table[..., :shared]
        values[..., shared + side * others :][..., :others] = table[..., shared:]
    # Derivatives along the edge see only its own dofs.
    tangential = on_sides[0] * (np.arange(on_sides.shape[-1]) < shared)
    first = np.array([tangential[1], *on_sides[:, 2]])
    second = np.array([tangential[3], *np.concatenate(on_sides[:, 4:])])
    return EdgeTraces(first, second, weights, start[:, None] + along * (end - start)[:, None])


@cache
def edge_shapes(geometry: FiniteElement, points: int) -> Floats:
    """∂X, ∂Y, ∂XX, ∂XY and ∂YY (derivative, point, node in its frame) of a cell's map, at Gauss points."""
    along = basix.make_quadrature(basix.CellType.interval, 2 * points - 1)[0]
    return geometry.tabulate(2, np.column_stack([along, 0 * along]))[1:, ..., 0][..., _edge_first(geometry)]


@cache
def edge_frames(element: FiniteElement) -> EdgeFrames:
    edges = basix.topology(element.cell_type)[1]
    corners = np.array(
        [
            (start, end, next(sum(other) - start for other in edges if start in other and end not in other))
            for edge in edges
            for start, end in (edge, edge[::-1])
        ]
    )
    vertices = basix.geometry(element.cell_type)[corners]
    images = vertices[:, :1] + element.points[_edge_first(element)] @ (vertices[:, 1:] - vertices[:, :1])
    dofs = np.linalg.norm(images[:, :, None] - element.points, axis=3).argmin(axis=2)
    return EdgeFrames(corners, dofs, element.degree + 1)


def _edge_first(element: FiniteElement) -> Ints:
    """The element's dofs, with those on the edge Y = 0 first."""
    return np.argsort(element.points[:, 1] > 1e-12, kind="stable")


def _products(left: Floats, right: Floats, weights: Floats, data_degree: int) -> Floats:
    i, j = np.tril_indices(left.shape[-1])
    left = left[:, None] * weights[:, None] / 2
    table = left[..., i] * right[..., j] + left[..., j] * right[..., i]
    return np.ascontiguousarray(table if data_degree else table.sum(axis=2, keepdims=True))
