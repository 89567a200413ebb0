"""The cells about each vertex, across the borders between ranks."""

import numpy as np
from dolfinx.mesh import Mesh
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from dolfinx_vi4.arrays import Ints, Mask, spans
from dolfinx_vi4.mesh.cells import edge_ends, entities_of_cells
from dolfinx_vi4.parallel.collective import Route


class CellLayers:
    """This rank's own cells, followed by the cells of other ranks within ``layers`` vertex stars of them.

    DOLFINx's ghost cells share an edge with an owned cell, which is too few for a patch. Construction and
    ``extended`` are collective.

    Attributes:
        owned: The number of owned cells.
        vertices: The vertices (cell, corner), numbered from zero.
    """

    def __init__(self, mesh: Mesh, layers: int) -> None:
        self._comm = comm = mesh.comm
        cell_map = mesh.topology.index_map(2)
        self.owned, self.layers, self._ends = cell_map.size_local, layers, edge_ends(mesh)
        self._ranges = np.cumsum([0, *comm.allgather(self.owned)])
        own_vertices, own_edges = (_global_entities(mesh, dimension) for dimension in (0, 1))

        # Rank v mod size keeps the list of the cells at vertex v.
        cells = np.repeat(np.arange(*cell_map.local_range), own_vertices.shape[1])
        pairs = np.column_stack([own_vertices.ravel(), cells])
        directory = Route(comm, pairs[:, 0] % comm.size).send(pairs)
        directory = directory[np.argsort(directory[:, 0])]
        foreign, vertices = np.empty(0, np.int64), own_vertices
        for _ in range(layers):
            found = self._foreign_cells_at(np.unique(vertices), directory)
            foreign = np.union1d(foreign, found)
            self._fetch_from(foreign)
            vertices = self.extended(own_vertices)[self.owned :]

        self.vertices: Ints = np.unique(self.extended(own_vertices), return_inverse=True)[1]
        edges = self.extended(own_edges)
        order = np.argsort(edges, axis=None)
        twins = np.flatnonzero(np.diff(edges.ravel()[order]) == 0)
        # For each side (cell, edge), the flat index of the other side of its edge, or else of itself.
        self._across: Ints = np.arange(edges.size).reshape(edges.shape)
        self._across.flat[order[twins]], self._across.flat[order[twins + 1]] = order[twins + 1], order[twins]
        starts = self.vertices[:, self._ends[:, 0]]
        self._same_direction: Mask = starts == starts.ravel()[self._across]

    def extended[T: np.generic](self, rows: NDArray[T]) -> NDArray[T]:
        """Given a row for each owned cell, a row for each cell."""
        return np.concatenate([rows, self._route.reply(rows[self._requested])])

    def opposite[T: np.generic](self, values: NDArray[T]) -> NDArray[T]:
        """Given values (cell, edge, point, …) at symmetric points along each side, the other side's.

        A side on the boundary keeps its own.
        """
        other = values.reshape(-1, *values.shape[2:])[self._across]
        other[~self._same_direction] = other[~self._same_direction][:, ::-1]
        return other

    def sectors(self, cuts: Mask) -> Ints:
        """A label (cell, corner), shared by the corners at a vertex that no cut (cell, edge) separates."""
        corners = np.arange(self.vertices.size).reshape(self.vertices.shape)[:, self._ends]
        here, there = corners[~cuts].ravel(), self.opposite(corners)[~cuts].ravel()
        links = sparse.csr_array((np.ones(len(here), bool), (here, there)), (self.vertices.size,) * 2)
        return connected_components(links, directed=False)[1].reshape(self.vertices.shape)

    def are_in_strips(self, cuts: Mask) -> Mask:
        """Whether all of a cell's vertices lie on the boundary or on cuts."""
        is_border = cuts | (self._across == np.arange(cuts.size).reshape(cuts.shape))
        return np.asarray(np.isin(self.vertices, self.vertices[:, self._ends][is_border]).all(axis=1))

    def _foreign_cells_at(self, vertices: Ints, directory: Ints) -> Ints:
        """The global numbers of other ranks' cells at the vertices."""
        route = Route(self._comm, vertices % self._comm.size)
        asked = route.send(vertices)
        first, last = (np.searchsorted(directory[:, 0], asked, side) for side in ("left", "right"))
        cells, askers = directory[spans(first, last - first), 1], np.repeat(route.sources, last - first)
        is_foreign = self._owners(cells) != askers
        return Route(self._comm, askers[is_foreign]).send(cells[is_foreign])

    def _fetch_from(self, cells: Ints) -> None:
        owners = self._owners(cells)
        self._route = Route(self._comm, owners)
        self._requested = self._route.send(cells - self._ranges[owners])

    def _owners(self, cells: Ints) -> Ints:
        return np.searchsorted(self._ranges, cells, "right") - 1


def _global_entities(mesh: Mesh, dimension: int) -> Ints:
    local = entities_of_cells(mesh, dimension)[: mesh.topology.index_map(2).size_local]
    return mesh.topology.index_map(dimension).local_to_global(local.ravel()).reshape(local.shape)
