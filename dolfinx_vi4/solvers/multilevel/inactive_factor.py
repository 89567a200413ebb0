"""The Cholesky factor of the inactive part of a matrix, where that costs less than multigrid on the whole.

In a damage step all but a thin band round the crack is on its bound, and a band has a narrow envelope. Every
rank factorises the whole of it, so the cost is weighed against one rank's share of a cycle.
"""

import numpy as np
from scipy.sparse import csr_array

from dolfinx_vi4.arrays import Floats, Mask, offsets
from dolfinx_vi4.linalg.blocks import BlockMatrix
from dolfinx_vi4.linalg.skyline import Submatrices, narrow_order, row_lengths
from dolfinx_vi4.system.nonlinear import Hessian, LinearMap

# With more inactive unknowns than this fraction of a rank's share, the envelope is not worth measuring.
_LARGEST_SHARE = 1 / 3
# For each entry of the matrix, the Galerkin update and the cycles of a Newton step take as long as a
# factorisation whose rows' squared lengths add up to this.
_STEP_COST = 300


def inactive_factor(hessian: Hessian, active: Mask) -> LinearMap | None:
    """The inverse of the Hessian's sparse matrix less the ``active`` unknowns, if it is cheap. Collective."""
    operator, inactive = hessian.operator, np.flatnonzero(~active)
    comm, rows = operator.comm, operator.rows
    counts, entries = np.array(comm.allgather((len(inactive), len(rows.matrix.columns)))).T
    if not 0 < counts.sum() <= _LARGEST_SHARE * rows.halo.ranges[-1] / comm.size:
        return None

    def gathered(values: np.ndarray) -> np.ndarray:
        return values if comm.size == 1 else np.concatenate(comm.allgather(values))

    first = counts[: comm.rank].sum()
    ours = slice(first, first + len(inactive))
    numbers = np.full(rows.halo.size, -1, np.int32)
    numbers[inactive] = np.arange(ours.start, ours.stop)
    rows.halo.forward(numbers)
    indptr, columns, values = rows.submatrix(inactive, numbers)
    matrix = BlockMatrix(offsets(gathered(np.diff(indptr))), gathered(columns), gathered(values))

    pattern = csr_array(
        (matrix.values, matrix.columns.view(np.int32), matrix.indptr.view(np.int32)), (matrix.height,) * 2
    )
    points = gathered(operator.unknowns.points[inactive])
    order = narrow_order(pattern, np.argsort(points[:, np.ptp(points, axis=0).argmax()], kind="stable"), 0.0)
    if np.square(row_lengths(pattern, order), dtype=float).sum() > _STEP_COST * entries.mean():
        return None
    block = Submatrices(matrix, matrix.height, order.astype(np.uint32), np.array([0, matrix.height]))
    diagonal = gathered(operator.diagonal[inactive] + hessian.added_diagonal[inactive])
    if block.factorise(diagonal, np.zeros(1, np.int64)):
        return None

    def solve(residual: Floats) -> Floats:
        whole, tiled = gathered(residual[inactive]), np.zeros((block.tile_bounds[-1], 4))
        tiled.flat[: len(order)] = whole[order]
        block.factors.solve(tiled)
        whole[order] = tiled.ravel()[: len(order)]
        solution = np.zeros(len(residual))
        solution[inactive] = whole[ours]
        return solution

    return solve
