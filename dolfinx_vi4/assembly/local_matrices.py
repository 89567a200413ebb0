"""Small symmetric matrices on sets of dofs, and their sum as compressed rows.

The sum is formed one column after another, so each row comes out sorted, with no search and no preallocation.
Entries (i, j) and (j, i) add the same numbers in the same order, even on different ranks, so the sum is
exactly symmetric.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from dolfinx.common import IndexMap

from dolfinx_vi4.arrays import Floats, Indices, Ints, Mask, offsets, spans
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
        self._dofs = np.concatenate([each.ravel() for each in dofs], dtype=np.int32).view(np.uint32)
        self._starts = offsets(np.repeat(orders.astype(np.uint32), counts))
        self._value_starts = np.zeros(len(self._starts), np.uint64)
        np.cumsum(np.repeat(widths.astype(np.uint64), counts), out=self._value_starts[1:])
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
        self._index = _Index(
            np.zeros(self._owned + len(self._ghosts) + 2, np.uint32), np.empty(len(self._dofs), np.uint32)
        )
        _index(self._starts, self._dofs, is_kept, *self._index)

    def submatrix(self, dofs: Ints) -> GlobalRows:
        """The rows and the columns of some owned dofs, which are sorted."""
        halo = Halo(self._comm, self._owned, self._ghosts)
        numbers = np.full(halo.size, -1, np.int32)
        first = sum(self._comm.allgather(len(dofs))[: self._comm.rank])
        numbers[dofs] = np.arange(first, first + len(dofs), dtype=np.int32)
        halo.forward(numbers)
        halo.destroy()
        ghosts = self._owned + np.flatnonzero(numbers[self._owned :] >= 0)
        below = numbers[ghosts] < first
        columns = np.concatenate([ghosts[below], dofs, ghosts[~below]])
        return GlobalRows(self._comm, len(dofs), *self._summed(dofs, columns, numbers[columns]))

    def rows(self, dofs: Ints) -> GlobalRows:
        """The whole rows of some owned dofs. The work is in proportion to their number."""
        starts = self._index.starts[1:]
        matrices = self._index.matrices[
            spans(self._index.starts[dofs], starts[dofs] - self._index.starts[dofs])
        ]
        lengths = self._starts[matrices + 1] - self._starts[matrices]
        columns = np.unique(self._dofs[spans(self._starts[matrices], lengths)]).astype(np.int64)
        numbers = columns + self._first
        numbers[columns >= self._owned] = self._ghosts[columns[columns >= self._owned] - self._owned]
        order = np.argsort(numbers)
        *rows, _ = self._summed(dofs, columns[order], numbers[order].astype(np.int32))
        return GlobalRows(self._comm, self._owned, *rows)

    def _local(self, dofs: Ints) -> Ints:
        is_owned = (dofs >= self._first) & (dofs < self._first + self._owned)
        return np.where(is_owned, dofs - self._first, self._owned + np.searchsorted(self._ghosts, dofs))

    def _summed(self, rows: Ints, columns: Ints, numbers: Ints) -> tuple[Ints, Ints, Floats, Indices]:
        """Compressed ``rows`` and their diagonal's places. The ``columns`` get increasing ``numbers``."""
        # All other rows share one more, which is then dropped.
        row_of = np.full(self._owned + len(self._ghosts), len(rows), np.uint32)
        row_of[rows] = np.arange(len(rows), dtype=np.uint32)
        pattern = *self._index, self._starts, self._dofs, row_of, columns.astype(np.uint32)
        lengths = np.zeros(len(rows) + 1, np.uint32)
        _count(*pattern, np.full(len(lengths), -1, np.int32), lengths)
        indptr = offsets(lengths)
        result = np.empty(indptr[-1], np.int32), np.zeros(indptr[-1]), np.empty_like(lengths)
        latest = np.full(len(lengths), -1, np.int32)
        _add(*pattern, numbers, self._value_starts, self._values, latest, indptr[:-1].copy(), *result)
        return indptr[:-1].view(np.int32), result[0][: indptr[-2]], result[1][: indptr[-2]], result[2][:-1]


class _Index(NamedTuple):
    """For each dof, the local matrices that have it, in increasing order."""

    starts: Indices
    matrices: Indices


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


@exact_kernel
def _index(starts: Indices, dofs: Indices, is_kept: Mask, index_starts: Indices, matrices: Indices) -> None:
    for matrix in range(len(is_kept)):
        if is_kept[matrix]:
            for place in range(starts[matrix], starts[matrix + 1]):
                index_starts[dofs[place] + 2] += 1
    for dof in range(2, len(index_starts)):
        index_starts[dof] += index_starts[dof - 1]
    for matrix in range(len(is_kept)):
        if is_kept[matrix]:
            for place in range(starts[matrix], starts[matrix + 1]):
                matrices[index_starts[dofs[place] + 1]] = matrix
                index_starts[dofs[place] + 1] += 1


@exact_kernel
def _count(
    index_starts: Indices, matrices: Indices, starts: Indices, dofs: Indices, row_of: Indices,
    columns: Indices, latest: Ints, lengths: Indices,
) -> None:  # fmt: skip
    for k in range(len(columns)):
        column = columns[k]
        for use in range(index_starts[column], index_starts[column + 1]):
            matrix = matrices[use]
            for place in range(starts[matrix], starts[matrix + 1]):
                row = row_of[dofs[place]]
                lengths[row] += latest[row] != k
                latest[row] = k


@exact_kernel
def _add(
    index_starts: Indices, matrices: Indices, starts: Indices, dofs: Indices, row_of: Indices,
    columns: Indices, numbers: Ints, value_starts: Ints, values: Floats, latest: Ints, ends: Indices,
    sum_columns: Ints, sum_values: Floats, diagonal_places: Indices,
) -> None:  # fmt: skip
    one = np.uint64(1)
    for k in range(len(columns)):
        column, number = columns[k], numbers[k]
        for use in range(index_starts[column], index_starts[column + 1]):
            matrix = matrices[use]
            first = np.uint64(starts[matrix])
            own = np.uint64(0)
            while dofs[first + own] != column:
                own += one
            source = value_starts[matrix] + (own * (own + one) >> one)
            for other in range(np.uint64(starts[matrix + 1]) - first):
                row = row_of[dofs[first + other]]
                end = np.uint32(ends[row] + (latest[row] != number))
                ends[row], latest[row] = end, number
                sum_columns[end - one] = number
                sum_values[end - one] += values[source]
                source += one if other < own else other + one
        diagonal_places[row_of[column]] = ends[row_of[column]] - one
