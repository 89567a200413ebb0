"""A rank's rows of a matrix, widened by rings of its neighbours' rows."""

import numpy as np

from dolfinx_vi4.linalg.arrays import Floats, Ints
from dolfinx_vi4.linalg.blocks import BlockMatrix, offsets
from dolfinx_vi4.linalg.collective import Route
from dolfinx_vi4.linalg.halo import Halo
from dolfinx_vi4.linalg.rows import OwnedRows


def widened(rows: OwnedRows, rings: int) -> tuple[BlockMatrix, Halo]:
    """The owned rows, those within ``rings`` links of them, and a new halo for their columns. Collective.

    Row i of the matrix belongs to position i of the halo, whose last positions have no row.
    """
    matrix, halo = rows.matrix, rows.halo
    ghosts, ring, fetched = halo.ghosts, halo.ghosts, []
    for _ in range(rings if halo.comm.size > 1 else 0):
        fetched.append(_fetch(rows, ring))
        columns = np.unique(fetched[-1][1])
        ring = np.setdiff1d(columns[halo.owners(columns) != halo.comm.rank], ghosts)
        ghosts = np.concatenate([ghosts, ring])
    wide = Halo(halo.comm, halo.owned, ghosts)
    if fetched:
        lengths, columns, values = (np.concatenate(part) for part in zip(*fetched, strict=True))
        matrix = BlockMatrix(
            offsets(np.concatenate([np.diff(matrix.indptr), lengths])),
            np.concatenate([matrix.columns, wide.to_local(columns).astype(np.uint32)]),
            np.concatenate([matrix.values, values]),
        )
    return matrix, wide


def _fetch(rows: OwnedRows, wanted: Ints) -> tuple[Ints, Ints, Floats]:
    """The lengths, global columns and values of other ranks' rows, given in increasing order."""
    halo = rows.halo
    requests = Route(halo.comm, halo.owners(wanted))
    asked = rows.matrix.take(requests.send(wanted) - halo.first)
    lengths = np.diff(asked.indptr)
    back = Route(halo.comm, np.repeat(requests.sources, lengths))
    return (
        requests.reply(lengths),
        back.send(halo.to_global(asked.columns.astype(np.int64))),
        back.send(asked.values),
    )
