"""A rank's rows of a matrix, widened by rings of its neighbours' rows."""

from typing import NamedTuple

import numpy as np

from dolfinx_vi4.arrays import Floats, Indices, Ints, offsets
from dolfinx_vi4.linalg import keys
from dolfinx_vi4.linalg.blocks import BlockMatrix
from dolfinx_vi4.linalg.jit import inlined
from dolfinx_vi4.linalg.rows import OwnedRows
from dolfinx_vi4.parallel.collective import Route
from dolfinx_vi4.parallel.halo import Halo


class WideRows(NamedTuple):
    """Row i belongs to position i of a halo. The rows of ``borrowed`` follow those of ``owned``."""

    owned: BlockMatrix
    borrowed: BlockMatrix


def widened(rows: OwnedRows, rings: int) -> tuple[WideRows, Halo]:
    """The owned rows, those within ``rings`` links of them, and a new halo for their columns. Collective."""
    halo = rows.halo
    ghosts, ring, fetched = halo.ghosts, halo.ghosts, []
    for _ in range(rings):
        fetched.append(fetch_rows(rows, ring))
        columns = keys.number(fetched[-1][1])[0]
        ring = np.setdiff1d(columns[halo.owners(columns) != halo.comm.rank], ghosts)
        ghosts = np.concatenate([ghosts, ring])
    wide = Halo(halo.comm, halo.owned, ghosts)
    lengths, columns, values = (np.concatenate(part) for part in zip(*fetched, strict=True))
    distinct, places = keys.number(columns)
    borrowed = BlockMatrix(offsets(lengths), wide.to_local(distinct).astype(np.uint32).take(places), values)
    return WideRows(rows.matrix, borrowed), wide


@inlined
def row_of(rows: WideRows, row: int) -> tuple[Indices, Floats, int, int]:
    """The arrays of columns and values that hold a row, and its range there."""
    matrix, owned = rows.owned, len(rows.owned.indptr) - 1
    if row >= owned:
        matrix, row = rows.borrowed, row - owned
    return matrix.columns, matrix.values, matrix.indptr[row], matrix.indptr[row + 1]


def fetch_rows(rows: OwnedRows, wanted: Ints) -> tuple[Ints, Ints, Floats]:
    """The lengths, global columns and values of any ranks' rows, given in increasing order. Collective."""
    halo = rows.halo
    requests = Route(halo.comm, halo.owners(wanted))
    asked = rows.matrix.take(requests.send(wanted) - halo.first)
    lengths = np.diff(asked.indptr)
    back = Route(halo.comm, np.repeat(requests.sources, lengths))
    return (
        requests.reply(lengths),
        back.send(halo.to_global(asked.columns)),
        back.send(asked.values),
    )
