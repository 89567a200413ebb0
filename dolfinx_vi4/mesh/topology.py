"""Sets of entities, as masks on which all ranks agree, and connected pieces. Every function is collective."""

from mpi4py import MPI

import numpy as np
from dolfinx.common import IndexMap
from dolfinx.mesh import Mesh, exterior_facet_indices

from dolfinx_vi4.arrays import EPSILON, Ints, Mask
from dolfinx_vi4.mesh.cells import cell_nodes, facet_corners, facets_of_cells, lengths, local_cells
from dolfinx_vi4.parallel.halo import local_size, reduce_over_ghosts

# Copies of a node that are this fraction of an edge apart differ only by rounding in a file.
_SAME_PLACE = 1e-4


def boundary_facets(mesh: Mesh) -> Mask:
    d = mesh.topology.dim
    mesh.topology.create_connectivity(d - 1, d)
    return entity_mask(mesh, d - 1, exterior_facet_indices(mesh.topology))


def periodic_facets(mesh: Mesh) -> Mask:
    """The facets whose two cells put them in different places."""
    facets, corners = facets_of_cells(mesh), facet_corners(mesh)
    nodes = cell_nodes(mesh, local_cells(mesh))
    middles = nodes @ np.eye(nodes.shape[2])[corners].mean(axis=1).T
    of_one_side, gaps = np.empty(count_facets(mesh)), np.zeros(facets.shape)
    for coordinates in middles:
        of_one_side[facets] = coordinates
        gaps += np.abs(of_one_side[facets] - coordinates)
    cells, sides = np.nonzero(gaps)
    # A facet that is a point has no size, so its cell's stands in.
    first, second = corners[sides, :2].T if mesh.topology.dim > 1 else (0, 1)
    sizes = lengths(nodes[:, cells, second] - nodes[:, cells, first])
    slack = _SAME_PLACE * sizes + 16 * EPSILON * lengths(middles[:, cells, sides])
    return facet_mask(mesh, facets[cells, sides][gaps[cells, sides] > slack])


def count_facets(mesh: Mesh) -> int:
    """The number of this rank's facets, ghosts included."""
    mesh.topology.create_entities(mesh.topology.dim - 1)
    return local_size(mesh.topology.index_map(mesh.topology.dim - 1))


def facet_mask(mesh: Mesh, facets: Ints) -> Mask:
    """The facets that any rank lists."""
    return entity_mask(mesh, mesh.topology.dim - 1, facets)


def facet_vertices(mesh: Mesh) -> Ints:
    """The vertices of each facet, a row to a facet."""
    d = mesh.topology.dim
    mesh.topology.create_connectivity(d - 1, 0)
    return mesh.topology.connectivity(d - 1, 0).array.reshape(-1, facet_corners(mesh).shape[1])


def entity_mask(mesh: Mesh, dimension: int, entities: Ints) -> Mask:
    """The entities that any rank lists."""
    index_map = mesh.topology.index_map(dimension)
    marks = np.zeros(local_size(index_map), np.int8)
    marks[entities] = 1
    reduce_over_ghosts(mesh.comm, index_map, marks, MPI.MAX)
    return marks.astype(bool)


def vertices_of(mesh: Mesh, facets: Mask | Ints) -> Mask:
    """The corners of ``facets``, as a mask over the vertices."""
    return entity_mask(mesh, 0, facet_vertices(mesh)[facets].ravel())


def connected_pieces(mesh: Mesh) -> tuple[int, Ints]:
    """The number of pieces that shared facets make of the cells, and the piece of each owned cell."""
    d = mesh.topology.dim
    beside, cells = mesh.topology.connectivity(d - 1, d), mesh.topology.index_map(d)
    first = beside.offsets[:-1][np.diff(beside.offsets) == 2]
    links = beside.array[[first, first + 1]]
    count, pieces = connected_components(mesh.comm, cells, links, np.ones(local_size(cells), bool))
    return count, pieces[: cells.size_local]


def connected_components(comm: MPI.Comm, entities: IndexMap, links: Ints, members: Mask) -> tuple[int, Ints]:
    """The number of components of a distributed graph, and the component of each member. Collective.

    Args:
        entities: The layout of its nodes.
        links: The two ends (2, n) of its edges, which are members.
        members: The nodes that belong to it, ghosts included.
    """
    count, local = _components(int(members.sum()), (np.cumsum(members) - 1)[links])
    counts = comm.allgather(count)
    labels = np.zeros(len(members), np.int64)
    labels[members] = local + sum(counts[: comm.rank])
    least = labels.copy()
    reduce_over_ghosts(comm, entities, least, MPI.MIN)
    merged = np.unique(np.array([labels, least])[:, labels != least], axis=1)
    count, joined = _components(sum(counts), np.hstack(comm.allgather(merged)))
    return count, joined[labels[members]]


def _components(size: int, links: Ints) -> tuple[int, Ints]:
    # Imported here because it takes longer than setting up a small plate that is supported all round.
    from scipy.sparse import coo_array, csgraph

    graph = coo_array((np.ones(links.shape[1]), tuple(links)), shape=(size, size))
    return csgraph.connected_components(graph, directed=False)
