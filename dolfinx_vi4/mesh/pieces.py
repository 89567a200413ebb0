"""The connected pieces of a mesh."""

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import Mesh

from dolfinx_vi4.arrays import Ints
from dolfinx_vi4.parallel.ghosts import reduce_over_ghosts


def connected_pieces(mesh: Mesh) -> tuple[int, Ints]:
    """The number of pieces that shared edges make of the cells, and the piece of each owned cell."""
    beside, cells = mesh.topology.connectivity(1, 2), mesh.topology.index_map(2)
    first = beside.offsets[:-1][np.diff(beside.offsets) == 2]
    count, local = _components(cells.size_local + cells.num_ghosts, beside.array[[first, first + 1]])
    counts = mesh.comm.allgather(count)
    local = local + sum(counts[: mesh.comm.rank])
    least = local.copy()
    reduce_over_ghosts(mesh.comm, cells, least, MPI.MIN)
    links = np.unique(np.array([local, least])[:, local != least], axis=1)
    count, joined = _components(sum(counts), np.hstack(mesh.comm.allgather(links)))
    return count, joined[local[: cells.size_local]]


def _components(size: int, links: Ints) -> tuple[int, Ints]:
    # Imported here because it takes longer than setting up a small plate that is held all round.
    from scipy.sparse import coo_array, csgraph

    graph = coo_array((np.ones(links.shape[1]), tuple(links)), shape=(size, size))
    return csgraph.connected_components(graph, directed=False)
