"""The connected pieces of a mesh."""

from mpi4py import MPI

import numpy as np
from dolfinx.common import IndexMap
from dolfinx.mesh import Mesh

from dolfinx_vi4.arrays import Ints, Mask
from dolfinx_vi4.parallel.ghosts import local_size, reduce_over_ghosts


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
