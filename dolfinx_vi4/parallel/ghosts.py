"""Agreement between ranks on the entities and nodes that they share."""

from typing import Any

from mpi4py import MPI

from dolfinx.common import IndexMap
from numpy.typing import NDArray

from dolfinx_vi4.parallel.halo import Halo


def local_size(index_map: IndexMap) -> int:
    """The number of owned and ghost entries."""
    return index_map.size_local + index_map.num_ghosts


def reduce_over_ghosts(comm: MPI.Comm, index_map: IndexMap, values: NDArray[Any], operation: MPI.Op) -> None:
    """Replace every copy of an entry by ``operation`` over all its copies. Collective."""
    if comm.size > 1:
        halo = Halo(comm, index_map.size_local, index_map.ghosts)
        halo.reverse(values, operation)
        halo.forward(values)
        halo.destroy()
