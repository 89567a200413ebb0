"""Small symmetric matrices on sets of dofs, and their sum as compressed rows.

Each row is formed at once from the matrices that have its dof, so no pattern is built beforehand and no entry
is searched for. Entries (i, j) and (j, i) add the same numbers in the same order, even on different ranks, so
the sum is exactly symmetric.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
from dolfinx.common import IndexMap

from dolfinx_vi4.arrays import Floats, Indices, Ints
from dolfinx_vi4.linalg.blocks import BlockMatrix, transpose
from dolfinx_vi4.linalg.jit import exact_kernel
from dolfinx_vi4.linalg.rows import GlobalRows
from dolfinx_vi4.parallel.collective import Route
from dolfinx_vi4.parallel.halo import Halo


class LocalMatrices(NamedTuple):
    """k symmetric matrices of order m. No other rank has the same ones.

    Attributes:
        dofs: Shape (k, m): the local dofs, ghosts included, of each matrix.
        fill: Writes the lower triangles, row by row, into an array of shape (k, m(m + 1)/2).
        annul_constants: Whether each row sums to zero, but for rounding.
    """

    dofs: Ints
    fill: Callable[[Floats], None]
    annul_constants: bool = True


class MatrixSum:
    """The sum of all ranks' local matrices. Every method is collective.

    A matrix with a ghost dof is sent to each rank that owns one of its dofs. Each rank can then form its rows
    by itself.

    Args:
        groups: As many on each rank, with the same orders.

    Attributes:
        on_constant: This rank's share of the sum's action on the constant function, for each local dof.
    """

    def __init__(self, comm: MPI.Comm, index_map: IndexMap, groups: Sequence[LocalMatrices]) -> None:
        self._comm, self._owned = comm, index_map.size_local
        self._first = first = index_map.local_range[0]
        shipments = [_Shipment(comm, index_map, group.dofs) for group in groups] if comm.size > 1 else []
        arrived = np.concatenate([np.zeros(0, np.int64), *(each.dofs.ravel() for each in shipments)])
        self._ghosts = np.unique(arrived[(arrived < first) | (arrived >= first + self._owned)])
        dofs = [group.dofs for group in groups] + [self._local(each.dofs) for each in shipments]

        counts, orders = np.array([each.shape for each in dofs]).T
        widths = orders * (orders + 1) // 2
        flat = np.concatenate([each.ravel() for each in dofs], dtype=np.int32).view(np.uint32)
        self._pattern = BlockMatrix(_starts(counts, orders, np.uint32), flat, np.empty(0))
        self._value_starts = _starts(counts, widths, np.uint64)
        self._values = np.empty(self._value_starts[-1])
        parts = np.split(self._values, np.cumsum(counts * widths)[:-1])
        triangles = [part.reshape(-1, width) for part, width in zip(parts, widths, strict=True)]

        self.on_constant = np.zeros(self._owned + index_map.num_ghosts)
        for group, values in zip(groups, triangles, strict=False):
            group.fill(values)
            if not group.annul_constants:
                sums = values @ _row_sums(group.dofs.shape[1])
                self.on_constant += np.bincount(group.dofs.ravel(), sums.ravel(), len(self.on_constant))
        is_kept = np.ones(counts.sum(), bool)
        for index, shipment in enumerate(shipments):
            triangles[len(groups) + index][:] = shipment.send(triangles[index])
            is_kept[counts[:index].sum() + shipment.sent] = False
        self._index = transpose(self._pattern, self._owned + len(self._ghosts), np.flatnonzero(is_kept))
        self._greatest_order = int(orders.max())

    def submatrix(self, dofs: Ints) -> GlobalRows:
        """The rows and the columns of some owned dofs, which are sorted."""
        halo = Halo(self._comm, self._owned, self._ghosts)
        numbers = np.full(halo.size, -1, np.int32)
        first = sum(self._comm.allgather(len(dofs))[: self._comm.rank])
        numbers[dofs] = np.arange(first, first + len(dofs), dtype=np.int32)
        halo.forward(numbers)
        halo.destroy()
        return GlobalRows(self._comm, len(dofs), *self._summed(dofs, numbers))

    def rows(self, dofs: Ints) -> GlobalRows:
        """The whole rows of some owned dofs."""
        owned = np.arange(self._first, self._first + self._owned, dtype=np.int32)
        numbers = np.concatenate([owned, self._ghosts], dtype=np.int32)
        return GlobalRows(self._comm, self._owned, *self._summed(dofs, numbers)[:3])

    def _local(self, dofs: Ints) -> Ints:
        is_owned = (dofs >= self._first) & (dofs < self._first + self._owned)
        return np.where(is_owned, dofs - self._first, self._owned + np.searchsorted(self._ghosts, dofs))

    def _summed(self, rows: Ints, numbers: Ints) -> tuple[Ints, Ints, Floats, Indices]:
        """Compressed ``rows`` and their diagonal's places. A dof's column is its number, or −1 for none."""
        first_uses = self._index.indptr
        # Pages of the surplus are never touched, so it costs nothing.
        most = self._greatest_order * int((first_uses[1:][rows] - first_uses[rows]).sum())
        indptr, columns, values = np.zeros(len(rows) + 1, np.int32), np.empty(most, np.int32), np.empty(most)
        diagonal_places, latest = np.empty(len(rows), np.uint32), np.zeros(len(numbers), np.uint32)
        matrices = self._pattern.indptr, self._pattern.columns, self._value_starts, self._values
        _sum_rows(*matrices, *self._index, rows, numbers, latest, indptr, columns, values, diagonal_places)
        return indptr, columns[: indptr[-1]], values[: indptr[-1]], diagonal_places


class _Shipment:
    """The local matrices of a group that have a ghost dof, on their way to the owners of their dofs.

    Attributes:
        sent: Their places in the group.
        dofs: The global dofs of those that arrive here.
    """

    def __init__(self, comm: MPI.Comm, index_map: IndexMap, dofs: Ints) -> None:
        self.sent = np.unique(np.flatnonzero(dofs >= index_map.size_local) // dofs.shape[1])
        shared = dofs[self.sent]
        ghosts = shared - index_map.size_local
        owners = np.where(ghosts < 0, comm.rank, index_map.owners[ghosts.clip(min=0)])
        places, ranks = np.divmod(np.unique(np.arange(len(shared))[:, None] * comm.size + owners), comm.size)
        self._route, self._copies = Route(comm, ranks), self.sent[places]
        numbers = index_map.local_to_global(shared.ravel()).reshape(shared.shape)
        self.dofs = self._route.send(numbers[places])

    def send(self, values: Floats) -> Floats:
        return self._route.send(values[self._copies])


def _row_sums(order: int) -> Floats:
    """The map from a symmetric matrix's lower triangle to its row sums."""
    rows, columns = np.tril_indices(order)
    return ((rows[:, None] == np.arange(order)) | (columns[:, None] == np.arange(order))).astype(float)


def _starts(counts: Ints, sizes: Ints, kind: type[np.unsignedinteger]) -> Any:
    """The offsets of ``counts[g]`` items of ``sizes[g]`` for each g in turn, and their end."""
    ends = np.cumsum(counts * sizes)
    groups = zip(ends - counts * sizes, ends, sizes, strict=True)
    return np.concatenate([*(np.arange(*group, dtype=kind) for group in groups), ends[-1:].astype(kind)])


@exact_kernel
def _sum_rows(
    starts: Indices, dofs: Indices, value_starts: Ints, triangles: Floats,
    first_uses: Indices, matrices: Indices, places: Indices, rows: Ints, numbers: Ints, latest: Indices,
    indptr: Ints, columns: Ints, values: Floats, diagonal_places: Indices,
) -> None:  # fmt: skip
    """``latest`` holds, for each dof, one more than the place of the latest entry in its column."""
    one, end = np.uint64(1), np.uint64(0)
    for index in range(len(rows)):
        row, start = np.uint64(rows[index]), end
        for use in range(first_uses[row], first_uses[row + one]):
            matrix = matrices[use]
            first = np.uint64(starts[matrix])
            own = places[use] - first
            source = value_starts[matrix] + (own * (own + one) >> one)
            for other in range(starts[matrix + one] - first):
                dof = dofs[first + other]
                if latest[dof] > start:
                    values[latest[dof] - one] += triangles[source]
                elif numbers[dof] >= 0:
                    columns[end], values[end] = numbers[dof], triangles[source]
                    end += one
                    latest[dof] = end
                # Along the triangle's row as far as the diagonal, then down its column.
                source += one if other < own else other + one
        indptr[index + 1], diagonal_places[index] = end, latest[row] - one
