"""Degrees of freedom that are derivatives at vertices and slopes across edges."""

from collections.abc import Iterator
from dataclasses import dataclass

import basix
import numpy as np
from dolfinx import fem
from scipy import sparse

from dolfinx_vi4.arrays import Floats, Ints, Mask
from dolfinx_vi4.mesh.cells import along_edges, batches, local_cells, reference_corners
from dolfinx_vi4.mesh.skeleton import Skeleton
from dolfinx_vi4.parallel.halo import local_size
from dolfinx_vi4.system.unknowns import DERIVATIVES

#: The order of each of ``DERIVATIVES``.
ORDERS = np.sum(DERIVATIVES, axis=1)

_CELLS_AT_ONCE = 4096
# A basis function is of order one, so a value below this is a zero that rounding has blurred.
_BLURRED_ZERO = 1e-13


@dataclass(frozen=True)
class DofLayout:
    """An element, as the degrees of freedom that determine a polynomial of its carrier on one cell.

    Attributes:
        name: The public class's.
        shape: The cells it needs, as ``Skeleton.shape`` names them.
        carrier: The family and degree of the DOLFINx space that holds it.
        at_vertices: Which of ``DERIVATIVES`` each vertex has; the value comes first.
        edge_slopes: Whether each edge has the normal derivative at its midpoint.
    """

    name: str
    shape: str
    carrier: tuple[str, int]
    at_vertices: tuple[int, ...]
    edge_slopes: bool


class HermiteDofs:
    """A layout's degrees of freedom on a mesh, before any support, with this rank's ghosts.

    Those of the vertices come first, vertex by vertex, then those of the edges. A derivative of order k
    is multiplied by the k-th power of its vertex's or edge's length.

    Attributes:
        dimensions, entities: The entity that each belongs to.
        owned: Whether this rank owns that entity.
        of_cells: Each cell's, in the order of its vertices and then of its edges.
    """

    def __init__(self, skeleton: Skeleton, layout: DofLayout) -> None:
        self.skeleton, self.layout = skeleton, layout
        self.width = width = len(layout.at_vertices)
        self.first_on_edges = width * skeleton.counts[0]
        edges = np.arange(skeleton.counts[1] if layout.edge_slopes else 0)
        self.entities: Ints = np.concatenate([np.repeat(np.arange(skeleton.counts[0]), width), edges])
        self.dimensions: Ints = (np.arange(len(self.entities)) >= self.first_on_edges).astype(np.int8)
        self.owned: Mask = self.entities < np.array(skeleton.owned)[self.dimensions]
        self._corners = skeleton.cell_vertices.shape[1]
        self.of_cells: Ints = np.repeat(width * skeleton.cell_vertices, width, axis=1)
        self.of_cells += np.tile(np.arange(width, dtype=np.int32), self._corners)
        if layout.edge_slopes:
            self.of_cells = np.hstack([self.of_cells, self.first_on_edges + skeleton.cell_edges])

    def __len__(self) -> int:
        return len(self.entities)

    @property
    def is_value(self) -> Mask:
        return (self.dimensions == 0) & (np.arange(len(self)) % self.width == 0)

    def points(self) -> Floats:
        skeleton = self.skeleton
        return np.vstack([np.repeat(skeleton.points, self.width, axis=0), skeleton.midpoints])[: len(self)]

    def functionals(self) -> Floats:
        """Each as a combination of ``DERIVATIVES`` at its point."""
        skeleton, chosen = self.skeleton, list(self.layout.at_vertices)
        at_vertices = np.eye(len(ORDERS))[chosen] * skeleton.vertex_lengths[:, None, None] ** ORDERS
        on_edges = np.zeros((len(self) - self.first_on_edges, len(ORDERS)))
        on_edges[:, ORDERS == 1] = (skeleton.normals * skeleton.edge_lengths[:, None])[: len(on_edges)]
        return np.vstack([at_vertices.reshape(-1, len(ORDERS)), on_edges])

    def basis(self, carrier: fem.FunctionSpace) -> sparse.csr_array:
        """Their basis functions (columns) at the carrier's owned nodes (rows). Collective."""
        nodes, owned = carrier.dofmap.list, carrier.dofmap.index_map.size_local
        computed_in = np.empty(local_size(carrier.dofmap.index_map), np.int32)
        computed_in[nodes] = np.arange(len(nodes))[:, None]
        reaches = self._reach(carrier.element.basix_element)
        corners = np.arange(self._corners)
        entries = _Entries((owned, len(self)))
        for cells, measured in self._measure(carrier):
            values = np.linalg.inv(measured) * reaches
            # Bounds are set on the vertex values, so these must reach the carrier to the last bit.
            values[:, corners, corners * self.width] = 1.0
            wanted = (computed_in[nodes[cells]] == cells[:, None]) & (nodes[cells] < owned)
            values *= wanted[..., None] & (np.abs(values) > _BLURRED_ZERO)
            entries.add(nodes[cells], self.of_cells[cells], values)
        return entries.matrix()

    def averages(self, space: fem.FunctionSpace) -> sparse.csr_array:
        """This rank's terms of the map from a function's nodes to each one's mean over its cells.

        ``space`` is a Lagrange space, or a discontinuous one whose cells agree at the vertices. Collective.
        """
        skeleton, nodes = self.skeleton, space.dofmap.list
        sharing = [
            skeleton.count_at(dimension, of_cell[: skeleton.owned[2]])
            for dimension, of_cell in enumerate((skeleton.cell_vertices, skeleton.cell_edges))
        ]
        shares = 1 / np.concatenate([np.repeat(sharing[0], self.width), sharing[1]])[: len(self)]
        # A mean of equal numbers can be off by a bit, so a vertex's value comes from one cell of its owner.
        is_value = self.is_value
        read_in = np.empty(len(self), np.int32)
        read_in[self.of_cells] = np.arange(len(nodes))[:, None]
        entries = _Entries((len(self), local_size(space.dofmap.index_map)))
        for cells, measured in self._measure(space):
            own, column = self.of_cells[cells], cells[:, None]
            weights = np.where(
                is_value[own],
                self.owned[own] & (read_in[own] == column),
                shares[own] * (column < skeleton.owned[2]),
            )
            entries.add(own, nodes[cells], measured * weights[..., None])
        return entries.matrix()

    def _measure(self, space: fem.FunctionSpace) -> Iterator[tuple[Ints, Floats]]:
        """Batches of cells, each with its degrees of freedom (rows) of the space's basis (columns)."""
        mesh = space.mesh
        places = (
            np.repeat(reference_corners(mesh), self.width, axis=0),
            along_edges(mesh, np.array([0.5]))[:, 0],
        )
        table = space.element.basix_element.tabulate(2, np.vstack(places)[: self.of_cells.shape[1]])[..., 0]
        table = np.where(np.abs(table - np.rint(table)) < 1e-12, np.rint(table), table)
        functionals = self.functionals()
        for cells in batches(mesh.comm, local_cells(mesh), _CELLS_AT_ONCE):
            pulled_back = functionals[self.of_cells[cells]] @ _chain_rule(self.skeleton.jacobians[cells])
            yield cells, (pulled_back.swapaxes(0, 1) @ table.swapaxes(0, 1)).swapaxes(0, 1)

    def _reach(self, element: basix.finite_element.FiniteElement) -> Mask:
        """Which of a cell's basis functions (columns) can be nonzero at each of its nodes (rows)."""
        reaches = np.ones((element.dim, element.dim), bool)
        for dimension in (0,) if element.discontinuous else (0, 1):
            for place, ends in enumerate(basix.topology(element.cell_type)[dimension]):
                nodes = element.entity_dofs[dimension][place] if dimension else [place]
                reaches[nodes] = False
                for end in ends if dimension else ():
                    reaches[nodes, end * self.width : (end + 1) * self.width] = True
        return reaches


def second_derivative(first: Floats, second: Floats) -> Floats:
    """The coefficients of ∂xx, ∂xy and ∂yy in the derivative along two directions, for many pairs."""
    (ax, ay), (bx, by) = first.T, second.T
    return np.column_stack([ax * bx, ax * by + ay * bx, ay * by])


def _chain_rule(jacobians: Floats) -> Floats:
    """For each cell, ``DERIVATIVES`` (rows) in terms of the same on the reference cell (columns)."""
    x, y = np.moveaxis(np.linalg.inv(jacobians), 2, 0)
    rule = np.zeros((len(jacobians), len(ORDERS), len(ORDERS)))
    rule[:, 0, 0] = 1
    rule[:, 1, 1:3], rule[:, 2, 1:3] = x, y
    for row, directions in enumerate([(x, x), (x, y), (y, y)], 3):
        rule[:, row, 3:] = second_derivative(*directions)
    return rule


class _Entries:
    """Gathers the nonzero entries of dense blocks into a sparse matrix."""

    def __init__(self, shape: tuple[int, int]) -> None:
        self._shape = shape
        self._parts = [(np.empty(0), np.empty(0, np.int32), np.empty(0, np.int32))]

    def add(self, rows: Ints, columns: Ints, blocks: Floats) -> None:
        block, row, column = np.nonzero(blocks)
        self._parts.append((blocks[block, row, column], rows[block, row], columns[block, column]))

    def matrix(self) -> sparse.csr_array:
        values, rows, columns = map(np.concatenate, zip(*self._parts, strict=True))
        return sparse.csr_array((values, (rows, columns)), self._shape)
