"""The transfer of vectors and matrices between two levels, and the numbering of the coarser."""

from typing import Any

import numpy as np

from dolfinx_vi4.arrays import Floats, Indices, Ints
from dolfinx_vi4.linalg import blocks
from dolfinx_vi4.linalg.blocks import BlockMatrix, TripleProduct
from dolfinx_vi4.linalg.jit import in_place_kernel
from dolfinx_vi4.parallel.collective import Route, anywhere
from dolfinx_vi4.parallel.halo import Halo


class Transfer:
    """A prolongation P, whose columns are positions in the halo ``coarse``. Every method is collective.

    Args:
        prolongation: The rows that this rank owns, then any that it borrows.
        owned: The number of the former.
        coarse: The halo.
    """

    def __init__(self, prolongation: BlockMatrix, owned: int, coarse: Halo) -> None:
        self.coarse = coarse
        self.with_ghost_rows = prolongation
        self.prolongation = prolongation.top(owned)

    def restrict(self, fine: Floats) -> Floats:
        """Pᵀ fine, with zeros for ghosts."""
        result = np.zeros((self.coarse.size, 4))
        blocks.add_transposed_product(*self.prolongation, fine, result)
        self.coarse.collect(result)
        return result

    def add_prolonged(self, coarse: Floats, fine: Floats) -> None:
        """fine += P coarse."""
        self.coarse.forward(coarse)
        blocks.add_product(*self.prolongation, coarse, fine)

    def means(self, fine: Floats) -> Floats:
        """For each owned node, the mean of one number for each fine row, weighted by the node's function."""
        rows, coarse = self.prolongation, self.coarse
        node_values = rows.values[:, 0] if rows.values.ndim == 2 else rows.values[:, 0, 0]
        weights = np.abs(node_values) + 1e-12
        sums = np.empty((coarse.size, 2))
        sums[:, 0] = np.bincount(rows.columns, weights * np.repeat(fine, np.diff(rows.indptr)), coarse.size)
        sums[:, 1] = np.bincount(rows.columns, weights, coarse.size)
        coarse.collect(sums)
        return sums[: coarse.owned, 0] / sums[: coarse.owned, 1]

    def galerkin(self, matrix: BlockMatrix) -> BlockMatrix:
        """The owned rows of Pᵀ matrix P. The first call may add ghosts to ``coarse``, replacing it."""
        coarse = self.coarse
        product = TripleProduct(matrix, self.with_ghost_rows, coarse.size)
        arrived = _no_entries(coarse.owned)
        if coarse.comm.size > 1:
            foreign = product.rows(coarse.owned, _no_entries(len(coarse.ghosts)), coarse.size)
            rows = coarse.ghosts[foreign.row_of_entries()]
            route = Route(coarse.comm, coarse.owners(rows))
            rows, columns = route.send(np.column_stack([rows, coarse.to_global(foreign.columns)])).T
            arrived = blocks.from_entries(
                rows - coarse.first, self._positions(columns), route.send(foreign.values), coarse.owned
            )
        return product.rows(0, arrived, self.coarse.size)

    def _positions(self, columns: Ints) -> Ints:
        old = self.coarse
        missing = np.unique(columns[old.to_local(columns) < 0])
        if old.comm.allreduce(len(missing)):
            self.coarse = Halo(old.comm, old.owned, np.concatenate([old.ghosts, missing]))
            old.destroy()
        return self.coarse.to_local(columns)


def _no_entries(height: int) -> BlockMatrix:
    return BlockMatrix(np.zeros(height + 1, np.uint32), np.empty(0, np.uint32), np.empty((0, 4, 4)))


def split_into_pieces(
    halo: Halo, graph: BlockMatrix, interpolation: BlockMatrix, nodes: Ints
) -> tuple[Transfer, Ints]:
    """Split each coarse function into the connected pieces of its support, and number them. Collective.

    A grid laid over a slit or a narrow gap would otherwise tie together material that is not joined.

    Args:
        halo: The layout of the fine level.
        graph: Its matrix, whose pattern says what is joined.
        interpolation: The unsplit prolongation, whose ghost rows equal their owners'.
        nodes: The keys of its columns.

    Returns:
        The transfer, and the keys of the pieces that this rank owns.
    """
    comm = halo.comm
    piece_of, first_entry = _local_pieces(graph, interpolation, len(nodes))
    entries = halo.of_entries(interpolation.indptr)

    # A piece is named by its lowest entry on any rank, and belongs to the rank of that entry.
    names = entries.to_global(first_entry)
    shared = piece_of[entries.owned :]
    while comm.size > 1:
        before, of_entries = names.copy(), names[piece_of]
        entries.forward(of_entries)
        np.minimum.at(names, shared, of_entries[entries.owned :])
        if not anywhere(comm, names != before):
            break
    distinct, merged = np.unique(names, return_inverse=True)
    mine = entries.owners(distinct) == comm.rank
    owned = int(np.count_nonzero(mine))
    questions = Route(comm, entries.owners(distinct[~mine]))
    first = sum(comm.allgather(owned)[: comm.rank])
    ghosts = questions.reply(first + np.searchsorted(distinct[mine], questions.send(distinct[~mine])))
    place = np.empty(len(distinct), np.uint32)
    place[mine], place[~mine] = np.arange(owned), np.arange(owned, len(distinct))
    owned_nodes = nodes[interpolation.columns[distinct[mine] - entries.first]]
    entries.destroy()
    prolongation = interpolation._replace(columns=place[merged][piece_of])
    return Transfer(prolongation, halo.owned, Halo(comm, owned, ghosts)), owned_nodes


def _local_pieces(graph: BlockMatrix, interpolation: BlockMatrix, width: int) -> tuple[Indices, Ints]:
    """The piece of each entry, as far as this rank can see, and each piece's first entry."""
    size, count = interpolation.height, len(interpolation.columns)
    by_column = blocks.transpose(interpolation, width, np.arange(size))
    piece_of, first_entry = np.empty(count, np.uint32), np.empty(count, np.int64)
    work = np.full(size, -1, np.int32), np.empty(size, np.int32)
    pieces = _unite(graph.indptr, graph.columns, *by_column, *work, piece_of, first_entry)
    return piece_of, first_entry[:pieces]


@in_place_kernel
def _unite(
    indptr: Indices, neighbours: Indices, starts: Indices, rows: Indices, entries: Indices,
    member_at: Ints, parent: Ints, piece_of: Indices, first_entry: Ints,
) -> int:  # fmt: skip
    """Union–find on the rows of each column. A parent always comes before its child."""
    pieces = 0
    for column in range(len(starts) - 1):
        start, count = starts[column], np.int64(starts[column + 1]) - starts[column]
        for member in range(count):
            member_at[rows[start + member]] = parent[member] = member
        apart = count
        # One link for each member nearly always joins them all; only otherwise is every link looked at.
        for is_thorough in range(2):
            for member in range(count):
                row = rows[start + member]
                if apart == 1 or row >= len(indptr) - 1:
                    break
                for link in range(indptr[row], indptr[row + 1]):
                    a: Any = member
                    b: Any = np.int64(member_at[neighbours[link]])
                    if b < 0:
                        continue
                    # Rem's method climbs from the later of the two, and shortens its path on the way.
                    while parent[a] != parent[b]:
                        if parent[a] < parent[b]:
                            a, b = b, a
                        above, parent[a] = parent[a], parent[b]
                        if above == a:
                            apart, b = apart - 1, -1
                            break
                        a = above
                    if b < 0 and not is_thorough:
                        break
        for member in range(count):
            entry = entries[start + member]
            if parent[member] == member:
                piece_of[entry], first_entry[pieces] = pieces, entry
                pieces += 1
            else:
                piece_of[entry] = piece_of[entries[start + parent[member]]]
            member_at[rows[start + member]] = -1
    return pieces
