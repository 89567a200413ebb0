"""Sets of entities, as masks on which all ranks agree, and connected pieces. Every function is collective."""

from mpi4py import MPI

import numpy as np
from dolfinx.common import IndexMap
from dolfinx.mesh import Mesh, exterior_facet_indices

from dolfinx_vi4.arrays import EPSILON, Ints, Mask
from dolfinx_vi4.mesh.cells import cell_nodes, edge_ends, entities_of_cells, local_cells
from dolfinx_vi4.parallel.halo import local_size, reduce_over_ghosts

# Copies of a node that are this fraction of an edge apart differ only by rounding in a file.
_SAME_PLACE = 1e-4


def boundary_facets(mesh: Mesh) -> Mask:
    mesh.topology.create_connectivity(1, 2)
    return entity_mask(mesh, 1, exterior_facet_indices(mesh.topology))


def periodic_facets(mesh: Mesh) -> Mask:
    """The facets whose two cells put them in different places."""
    edges, nodes = entities_of_cells(mesh, 1), cell_nodes(mesh, local_cells(mesh))
    start, end = (nodes[0] + 1j * nodes[1]).T[edge_ends(mesh).T].swapaxes(1, 2)
    middles, of_one_side = (start + end) / 2, np.empty(local_size(mesh.topology.index_map(1)), complex)
    of_one_side[edges] = middles
    slack = _SAME_PLACE * np.abs(end - start) + 16 * EPSILON * np.abs(middles)
    return entity_mask(mesh, 1, edges[np.abs(of_one_side[edges] - middles) > slack])


def entity_mask(mesh: Mesh, dimension: int, entities: Ints) -> Mask:
    """The entities that any rank lists."""
    index_map = mesh.topology.index_map(dimension)
    marks = np.zeros(local_size(index_map), np.int8)
    marks[entities] = 1
    reduce_over_ghosts(mesh.comm, index_map, marks, MPI.MAX)
    return marks.astype(bool)


def vertices_of(mesh: Mesh, facets: Mask | Ints) -> Mask:
    """The ends of ``facets``, as a mask over the vertices."""
    mesh.topology.create_connectivity(1, 0)
    return entity_mask(mesh, 0, mesh.topology.connectivity(1, 0).array.reshape(-1, 2)[facets].ravel())


def connected_pieces(mesh: Mesh) -> tuple[int, Ints]:
    """The number of pieces that shared edges make of the cells, and the piece of each owned cell."""
    beside, cells = mesh.topology.connectivity(1, 2), mesh.topology.index_map(2)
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
