"""The sum of two distributed matrices, in the pattern of the first."""

from copy import copy

import numpy as np

from dolfinx_vi4.arrays import Floats, Indices, Ints
from dolfinx_vi4.linalg.jit import exact_kernel
from dolfinx_vi4.linalg.rows import OwnedRows
from dolfinx_vi4.parallel.collective import require
from dolfinx_vi4.parallel.halo import Halo


def summed(rows: OwnedRows, other: OwnedRows) -> OwnedRows:
    """New rows, which share their index arrays with ``rows``. Collective."""
    halo, values = rows.halo, rows.matrix.values.copy()
    # A ghost that ``rows`` lacks gets the position −1, for which ``latest`` has a spare entry.
    positions = np.concatenate([np.arange(halo.owned), halo.to_local(other.halo.ghosts)])
    latest = np.zeros(halo.size + 1, np.uint32)
    fits = _add(rows.matrix.indptr, rows.matrix.columns, values, *other.matrix, positions, latest)
    require(halo.comm, fits, "A matrix has an entry outside the pattern of the one that it is added to.")
    total = copy(rows)
    total.matrix, total.halo = rows.matrix._replace(values=values), Halo(halo.comm, halo.owned, halo.ghosts)
    return total


@exact_kernel
def _add(
    indptr: Indices, columns: Indices, values: Floats,
    other_indptr: Indices, other_columns: Indices, other_values: Floats, positions: Ints, latest: Indices,
) -> bool:  # fmt: skip
    """``latest`` holds, for each column, one more than the place of its latest entry."""
    for row in range(len(indptr) - 1):
        for entry in range(indptr[row], indptr[row + 1]):
            latest[columns[entry]] = entry + 1
        for entry in range(other_indptr[row], other_indptr[row + 1]):
            place = latest[positions[other_columns[entry]]]
            if place > indptr[row]:
                values[place - 1] += other_values[entry]
            elif other_values[entry] != 0:
                return False
    return True
