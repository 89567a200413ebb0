"""Splits each coarse function into the connected pieces of its support, and numbers them across ranks.

A grid laid over a slit or a narrow gap would otherwise tie together material that is not joined.
"""

import numpy as np

from dolfinx_vi4.arrays import Indices, Ints
from dolfinx_vi4.linalg import blocks
from dolfinx_vi4.linalg.blocks import BlockMatrix
from dolfinx_vi4.linalg.jit import inlined, kernel
from dolfinx_vi4.parallel.collective import Route, anywhere
from dolfinx_vi4.parallel.halo import Halo


def split_into_pieces(
    halo: Halo, graph: BlockMatrix, interpolation: BlockMatrix, nodes: Ints
) -> tuple[BlockMatrix, Halo, Ints]:
    """The prolongation, the halo of its columns, and the keys of the owned ones.

    Args:
        halo: The layout of the fine level.
        graph: Its matrix, whose pattern says what is joined.
        interpolation: The unsplit prolongation, whose ghost rows equal their owners'.
        nodes: The keys of its columns.
    """
    comm = halo.comm
    entries = halo.of_entries(interpolation.indptr)
    by_column = blocks.transpose(interpolation, len(nodes), np.arange(halo.size))
    piece_of, first_entry = _local_pieces(graph.indptr, graph.columns, *by_column, halo.size)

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
    place = np.where(mine, np.cumsum(mine), owned + np.cumsum(~mine)) - 1
    owned_nodes = nodes[interpolation.columns[distinct[mine] - entries.first]]
    entries.destroy()
    prolongation = interpolation._replace(columns=place[merged].astype(np.uint32)[piece_of])
    return prolongation, Halo(comm, owned, ghosts), owned_nodes


@inlined
def _root(parent: Ints, member: int) -> int:
    while parent[member] != member:
        parent[member] = parent[parent[member]]
        member = parent[member]
    return member


@kernel
def _local_pieces(
    indptr: Indices, neighbours: Indices, starts: Indices, rows: Indices, entries: Indices, size: int
) -> tuple[Indices, Ints]:
    """The piece of each entry, as far as this rank can see, and the first entry of each piece."""
    piece_of, first_entry, pieces = np.empty_like(entries), np.empty(len(entries), np.int64), 0
    member_at, parent = np.full(size, -1, np.int32), np.empty(size, np.int32)
    for column in range(len(starts) - 1):
        start, count = starts[column], np.int64(starts[column + 1]) - starts[column]
        for member in range(count):
            member_at[rows[start + member]] = parent[member] = member
        apart = count
        # One link for each member nearly always joins them all; only otherwise is every link looked at.
        for thorough in (False, True):
            for member in range(count):
                row = rows[start + member]
                if apart == 1 or row >= len(indptr) - 1:
                    break
                for link in range(indptr[row], indptr[row + 1]):
                    other = member_at[neighbours[link]]
                    if other >= 0:
                        a, b = _root(parent, member), _root(parent, other)
                        if a != b:
                            parent[max(a, b)] = min(a, b)
                            apart -= 1
                            if not thorough:
                                break
        for member in range(count):
            root = 0 if apart == 1 else _root(parent, member)
            if root == member:
                piece_of[entries[start + member]], first_entry[pieces] = pieces, entries[start + member]
                pieces += 1
            else:
                piece_of[entries[start + member]] = piece_of[entries[start + root]]
            member_at[rows[start + member]] = -1
    return piece_of, first_entry[:pieces].copy()
