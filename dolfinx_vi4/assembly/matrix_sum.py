"""The sum of local matrices, as compressed rows.

Each row is formed at once from the matrices that have its dof, so no pattern is built beforehand and no entry
is searched for. Entries (i, j) and (j, i) add the same numbers in the same order, even on different ranks, so
the sum is exactly symmetric.

Together the local matrices are larger than their sum. But DOLFINx numbers cells, edges and dofs along the
same front, so few are needed at any time, and only those exist.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from itertools import accumulate
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
from dolfinx.common import IndexMap

from dolfinx_vi4.arrays import Floats, Indices, Ints, Mask, spans
from dolfinx_vi4.linalg.blocks import BlockMatrix, transpose
from dolfinx_vi4.linalg.jit import exact_kernel
from dolfinx_vi4.linalg.rows import GlobalRows
from dolfinx_vi4.parallel.collective import Route
from dolfinx_vi4.parallel.halo import Halo

# The number of matrices that are made, and dropped, together.
_BATCH = 4096
# So many rows are summed at once. The local matrices that they need then stay in the cache.
_ROWS_AT_ONCE = 8192


class LocalMatrices(NamedTuple):
    """k symmetric matrices of order m. No other rank has the same ones.

    Attributes:
        dofs: Shape (k, m): the local dofs, ghosts included, of each matrix.
        fill: Writes the lower triangles of those at some places, row by row, into an array (·, m(m + 1)/2).
        annul_constants: Whether each row sums to zero, but for rounding.
    """

    dofs: Ints
    fill: Callable[[Ints, Floats], None]
    annul_constants: bool = True

    @property
    def width(self) -> int:
        """The number of entries in a triangle."""
        return int(self.dofs.shape[1] * (self.dofs.shape[1] + 1) // 2)

    def triangles(self, places: Ints) -> Floats:
        self.fill(places, result := np.empty((len(places), self.width)))
        return result


class MatrixPool:
    """The triangles of the local matrices that the present rows need. Each is computed once.

    Args:
        is_needed: For the matrices of each group in turn, and then those that have ``arrived``.

    Attributes:
        starts: For each of those, its place in ``values`` while it is held.
    """

    def __init__(self, groups: Sequence[LocalMatrices], is_needed: Mask, arrived: Sequence[Floats]) -> None:
        self._groups = groups
        self._offsets = list(accumulate((len(group.dofs) for group in groups), initial=0))
        self._waiting: list[tuple[int, int, int, Ints]] = []
        for index, group in enumerate(groups):
            for places in in_batches(
                np.flatnonzero(is_needed[self._offsets[index] : self._offsets[index + 1]])
            ):
                dofs = group.dofs.take(places, axis=0)
                self._waiting.append((int(dofs.min()), int(dofs.max()), index, places))
        self._waiting.sort(key=lambda batch: -batch[0])
        self._held: list[tuple[int, int, int]] = []
        self._vacant: list[list[int]] = [[] for _ in groups]

        self.starts = np.empty(len(is_needed), np.uint64)
        self._used: int = 0
        # Pages of the surplus are never touched.
        room = sum(_BATCH * groups[index].width for _, _, index, _ in self._waiting)
        self.values = np.empty(room + sum(each.size for each in arrived))
        first = self._offsets[-1]
        for triangles in arrived:
            self._room(first + np.arange(len(triangles)), triangles.shape[1], self._used)[:] = triangles
            first, self._used = first + len(triangles), self._used + triangles.size

    def hold(self, first_row: int, last_row: int) -> None:
        """Have the matrices with a dof in this range, which follows all earlier ones."""
        for last, index, start in self._held:
            if last < first_row:
                self._vacant[index].append(start)
        self._held = [batch for batch in self._held if batch[0] >= first_row]
        while self._waiting and self._waiting[-1][0] <= last_row:
            _, last, index, places = self._waiting.pop()
            group, vacant = self._groups[index], self._vacant[index]
            if not vacant:
                vacant.append(self._used)
                self._used += _BATCH * group.width
            self._held.append((last, index, start := vacant.pop()))
            group.fill(places, self._room(self._offsets[index] + places, group.width, start))

    def _room(self, matrices: Ints, width: int, start: int) -> Floats:
        self.starts[matrices] = start + width * np.arange(len(matrices))
        return self.values[start : start + width * len(matrices)].reshape(-1, width)


def in_batches(places: Ints) -> Iterator[Ints]:
    return (places[first : first + _BATCH] for first in range(0, len(places), _BATCH))


class MatrixSum:
    """The sum of all ranks' local matrices. Every method is collective.

    A matrix with a ghost dof is sent to each rank that owns one of its dofs. Each rank can then form its rows
    by itself.

    Args:
        groups: As many on each rank, with the same orders.
    """

    def __init__(self, comm: MPI.Comm, index_map: IndexMap, groups: Sequence[LocalMatrices]) -> None:
        self._comm, self._owned = comm, index_map.size_local
        self._first = first = index_map.local_range[0]
        shipments = [_Shipment(comm, index_map, group.dofs) for group in groups] if comm.size > 1 else []
        arrived = np.concatenate([np.zeros(0, np.int64), *(each.dofs.ravel() for each in shipments)])
        self._ghosts = np.unique(arrived[(arrived < first) | (arrived >= first + self._owned)])
        dofs = [group.dofs for group in groups] + [self._local(each.dofs) for each in shipments]

        counts, orders = np.array([each.shape for each in dofs]).T
        flat = np.concatenate([each.ravel() for each in dofs], dtype=np.int32).view(np.uint32)
        self._pattern = BlockMatrix(_starts(counts, orders, np.uint32), flat, np.empty(0))
        self._groups, self._is_kept, self._arrived = groups, np.ones(counts.sum(), bool), []
        for group, shipment, first in zip(groups, shipments, np.cumsum([0, *counts]), strict=False):
            self._arrived.append(shipment.send(group.triangles(shipment.sent)))
            self._is_kept[first + shipment.sent] = False
        self._index = transpose(self._pattern, self._owned + len(self._ghosts), np.flatnonzero(self._is_kept))
        self._greatest_order = int(orders.max())
        self._local_size = self._owned + index_map.num_ghosts

    @cached_property
    def on_constant(self) -> Floats:
        """This rank's share of the sum's action on the constant function, for each local dof."""
        action = np.zeros(self._local_size)
        for group in self._groups:
            for places in [] if group.annul_constants else in_batches(np.arange(len(group.dofs))):
                with np.errstate(over="ignore", invalid="ignore"):
                    sums = group.triangles(places) @ _row_sums(group.dofs.shape[1])
                    np.add.at(action, group.dofs[places].ravel(), sums.ravel())
        return action

    def submatrix(self, dofs: Ints) -> GlobalRows:
        """The rows and the columns of some owned dofs, which are sorted."""
        halo = Halo(self._comm, self._owned, self._ghosts)
        numbers = np.full(halo.size, -1, np.int32)
        first = sum(self._comm.allgather(len(dofs))[: self._comm.rank])
        numbers[dofs] = np.arange(first, first + len(dofs), dtype=np.int32)
        halo.forward(numbers)
        halo.destroy()
        return GlobalRows(self._comm, len(dofs), *self._summed(dofs, numbers, self._is_kept))

    def rows(self, dofs: Ints) -> GlobalRows:
        """The whole rows of some owned dofs."""
        owned = np.arange(self._first, self._first + self._owned, dtype=np.int32)
        numbers = np.concatenate([owned, self._ghosts], dtype=np.int32)
        first_uses, is_needed = self._index.indptr, np.zeros_like(self._is_kept)
        is_needed[self._index.rows[spans(first_uses[dofs], first_uses[dofs + 1] - first_uses[dofs])]] = True
        return GlobalRows(self._comm, self._owned, *self._summed(dofs, numbers, is_needed)[:3])

    def _local(self, dofs: Ints) -> Ints:
        is_owned = (dofs >= self._first) & (dofs < self._first + self._owned)
        return np.where(is_owned, dofs - self._first, self._owned + np.searchsorted(self._ghosts, dofs))

    def _summed(self, rows: Ints, numbers: Ints, is_needed: Mask) -> tuple[Ints, Ints, Floats, Indices]:
        """Compressed ``rows`` and their diagonal's places. A dof's column is its number, or −1 for none."""
        first_uses = self._index.indptr
        # Pages of the surplus are never touched, so it costs nothing.
        most = self._greatest_order * int((first_uses[1:][rows] - first_uses[rows]).sum())
        indptr, columns, values = np.zeros(len(rows) + 1, np.int32), np.empty(most, np.int32), np.empty(most)
        diagonal_places, latest = np.empty(len(rows), np.uint32), np.zeros(len(numbers), np.uint32)
        pool = MatrixPool(self._groups, is_needed, self._arrived)
        matrices = *self._pattern[:2], pool.starts, pool.values, *self._index, numbers, latest
        for first in range(0, len(rows), _ROWS_AT_ONCE):
            some = rows[first : first + _ROWS_AT_ONCE]
            # An overflow is refused later, when it has reached the entries.
            with np.errstate(over="ignore", invalid="ignore"):
                pool.hold(some[0], some[-1])
            arrays: Any = *matrices, some, indptr[first:], columns, values, diagonal_places[first:]
            _sum_rows(*arrays)
        for array in columns, values:
            array.resize(indptr[-1], refcheck=False)  # a slice would hold on to the rest of a huge page
        return indptr, columns, values, diagonal_places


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
        self._route, self._copies = Route(comm, ranks), places
        numbers = index_map.local_to_global(shared.ravel()).reshape(shared.shape)
        self.dofs = self._route.send(numbers[places])

    def send(self, values: Floats) -> Floats:
        """Given a row of ``values`` for each matrix that is sent, those of the matrices that arrive."""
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
    first_uses: Indices, matrices: Indices, places: Indices, numbers: Ints, latest: Indices,
    rows: Ints, indptr: Ints, columns: Ints, values: Floats, diagonal_places: Indices,
) -> None:  # fmt: skip
    """``latest`` holds, for each dof, one more than the place of the latest entry in its column."""
    one, end = np.uint64(1), np.uint64(indptr[0])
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
