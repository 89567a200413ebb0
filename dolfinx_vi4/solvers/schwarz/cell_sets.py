"""The shape of a mesh's cells, and sets of them."""

from functools import cached_property

import numpy as np
from dolfinx import fem, graph
from dolfinx.mesh import Mesh
from scipy.sparse import csr_array

from dolfinx_vi4.arrays import Floats, Ints, Mask
from dolfinx_vi4.mesh.cells import entities_of_cells, facet_corners, reference_corners
from dolfinx_vi4.parallel.products import product, transposed_product


class Cells:
    """This rank's own cells. Every method is collective.

    A family of sets of cells, or of other entities, is a matrix of zeros and ones with a row for each
    owned entity and a column for each set.

    Attributes:
        nodes: The geometry's points, shape (cell, point, d), with the corners first.
    """

    def __init__(self, mesh: Mesh) -> None:
        self.mesh, self.comm = mesh, mesh.comm
        self.dimension, self._map = mesh.topology.dim, mesh.topology.index_map(mesh.topology.dim)
        self.owned, self.count = self._map.size_local, self._map.size_global
        self.corners = len(reference_corners(mesh))
        self.nodes: Floats = mesh.geometry.x[mesh.geometry.dofmaps[0][: self.owned], : self.dimension]

    @cached_property
    def areas(self) -> Floats:
        """Of the polygons through the corners, in the plane."""
        first = self.nodes[:, self.corners - 1] - self.nodes[:, 0]
        second = self.nodes[:, 2] - self.nodes[:, 1]
        return np.abs(first[:, 0] * second[:, 1] - first[:, 1] * second[:, 0]) / 2

    @cached_property
    def vertex_space(self) -> fem.FunctionSpace:
        return fem.functionspace(self.mesh, ("Lagrange", 1))

    @cached_property
    def vertex_nodes(self) -> Ints:
        """The node of ``vertex_space`` at each vertex, ghosts included."""
        vertices = entities_of_cells(self.mesh, 0)
        nodes = np.empty(vertices.max(initial=-1) + 1, np.int32)
        nodes[vertices] = self.vertex_space.dofmap.list
        return nodes

    def grown(self, sets: csr_array) -> csr_array:
        """The sets with every cell that shares a vertex with them."""
        return _pattern(product(self.comm, self._incidence(0), self._round(0, sets)))

    def interior(self, dimension: int, sets: csr_array) -> csr_array:
        """The entities that have all their cells in a set."""
        if dimension == self.dimension:
            return sets
        inside = self._round(dimension, sets)
        total = self._round(dimension, csr_array(np.ones((self.owned, 1)))).toarray()[:, 0]
        return _pattern(inside, inside.data == np.repeat(total, np.diff(inside.indptr)))

    def spanned(self, vertices: csr_array) -> csr_array:
        """The cells that have all their vertices in a set of vertices."""
        inside = product(self.comm, self._incidence(0), vertices)
        return _pattern(inside, inside.data == self.corners)

    def partition(self, parts: int) -> Ints:
        """A part for each cell, from DOLFINx's graph partitioner."""
        if parts == 1:
            return np.zeros(self.owned, np.int64)
        first = self._map.local_range[0]
        own = membership(np.arange(self.owned) + first, self.count)
        facets = self.dimension - 1
        shared = product(self.comm, self._incidence(facets), self._round(facets, own))
        neighbours = _pattern(shared - len(facet_corners(self.mesh)) * own)
        links = graph.adjacencylist(neighbours.indices.astype(np.int64), neighbours.indptr.astype(np.int32))
        return np.array(graph.partitioner()(self.comm, parts, links._cpp_object, False).array, np.int64)

    def _round(self, dimension: int, sets: csr_array) -> csr_array:
        """How many cells of each set lie around each entity."""
        incidence = self._incidence(dimension)
        return transposed_product(
            self.comm, incidence, sets, self.mesh.topology.index_map(dimension).size_local
        )

    def _incidence(self, dimension: int) -> csr_array:
        local = entities_of_cells(self.mesh, dimension)[: self.owned]
        numbering = self.mesh.topology.index_map(dimension)
        return membership(
            numbering.local_to_global(local.ravel()).reshape(local.shape), numbering.size_global
        )


def membership(labels: Ints, count: int) -> csr_array:
    """The matrix with a one in row i at ``labels[i]``, which is one column or several."""
    width = 1 if labels.ndim == 1 else labels.shape[1]
    indptr = np.arange(len(labels) + 1) * width
    return csr_array((np.ones(labels.size), labels.ravel(), indptr), shape=(len(labels), count))


def _pattern(matrix: csr_array, kept: Mask | None = None) -> csr_array:
    matrix.data = np.array(matrix.data != 0 if kept is None else kept, float)
    matrix.eliminate_zeros()
    return matrix
