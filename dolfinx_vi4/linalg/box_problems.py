"""Many small obstacle problems, on principal submatrices of one sparse matrix, solved one after another.

Each is solved by block principal pivoting: all unknowns that pass a bound or pull away from one change sides
at once. If their number stops falling, only the last of them changes, and that rule cannot cycle.
"""

from typing import Any, NamedTuple

import numpy as np

from dolfinx_vi4.arrays import EPSILON, Floats, Indices, Ints
from dolfinx_vi4.linalg.blocks import BlockMatrix
from dolfinx_vi4.linalg.jit import in_place_kernel, inlined
from dolfinx_vi4.linalg.simd import load, store, times, transposed_times
from dolfinx_vi4.linalg.skyline import Submatrices, factorise_rows, substitute

# Exchanges without a new low in their number, before they are made one at a time.
_PATIENCE = 3
# A problem that takes more exchanges than this is left to its neighbours and to the next sweep.
_MOST_EXCHANGES = 100
# A violation within this fraction of the unknown itself is rounding.
_ROUNDING = 8 * EPSILON


class _Local(NamedTuple):
    """Room for one problem, in the step w. Vectors have the shape (rows of tiles, 4).

    Attributes:
        starts, factor: The ``Skyline`` of its matrix, with the active unknowns fixed.
        sides: +1 or −1 where the upper or the lower bound is active, and else 0.
    """

    starts: Ints
    factor: Floats
    rows: Ints
    pivots: Floats
    step: Floats
    residual: Floats
    change: Floats
    sides: Ints


class BoxProblems:
    """Minimises ½xᵀAx − bᵀx within bounds, over one block of unknowns at a time. It does not communicate.

    Args:
        matrix: A, with a row for every member of a block.
        diagonal: What stands for its diagonal, with an entry for every column.
        members, bounds: The blocks, as for ``Submatrices``.
        negligible: The violation by one unknown that needs no exchange, over the step, in the energy norm.
    """

    def __init__(
        self, matrix: BlockMatrix, diagonal: Floats, members: Ints, bounds: Ints, negligible: float
    ) -> None:
        self._negligible = negligible
        self._blocks = blocks = Submatrices(matrix, len(diagonal), members.astype(np.uint32), bounds)
        self._diagonal, self._is_filled = diagonal, np.zeros(len(bounds) - 1, bool)
        rows = np.diff(blocks.tile_bounds).max(initial=0)
        tiles = np.diff(blocks.factors.starts[blocks.tile_bounds]).max(initial=0)
        step, residual, change = np.zeros((3, rows, 4))
        layout = np.zeros(rows + 1, np.int64), np.zeros((tiles, 4, 4)), np.arange(rows)
        self._local = _Local(*layout, np.zeros((2, 4, 4)), step, residual, change, np.zeros(4 * rows, int))

    def sweep(self, chosen: Ints, x: Floats, residual: Floats, lower: Floats, upper: Floats) -> None:
        """Solve the ``chosen`` problems in turn, and update x, which need not be feasible, and b − Ax."""
        blocks = self._blocks
        blocks.fill(self._diagonal, chosen[~self._is_filled[chosen]])
        self._is_filled[chosen] = True
        layout = blocks.members, blocks.bounds, blocks.tile_bounds
        problems = *blocks.matrix, self._diagonal, *layout, *blocks.factors, self._local, self._negligible
        arguments: Any = *problems, chosen, x, residual, lower, upper
        _sweep(*arguments)


@inlined
def _subtract_product(starts: Ints, tiles: Floats, size: int, w: Floats, result: Floats) -> None:
    """result −= A w, for a matrix of this size whose lower triangle is in the ``tiles``."""
    for i in range(len(starts) - 1):
        diagonal, rest = starts[i + 1] - 1, load(result, i)
        for place in range(starts[i], diagonal):
            j = i - diagonal + place
            rest = rest - transposed_times(load(tiles, place), load(w, j))
            store(result, j, load(result, j) - times(load(tiles, place), load(w, i)))
        store(result, i, rest)
        for k in range(min(4, size - 4 * i)):
            result[i, k] -= tiles[diagonal, k, k] * w[i, k]
            for other in range(k):
                result[i, k] -= tiles[diagonal, other, k] * w[i, other]
                result[i, other] -= tiles[diagonal, other, k] * w[i, k]


@inlined
def _face_minimum(starts: Ints, tiles: Floats, size: int, first_changed: int, local: _Local) -> None:
    """Add ``change`` to the step, and minimise over the inactive unknowns. ``residual`` follows."""
    rows = len(starts) - 1
    for place in range(starts[first_changed >> 2], starts[rows]):
        store(local.factor, place - starts[0], load(tiles, place))
    for k in range(first_changed & ~3, size):
        if local.sides[k]:
            local.factor[local.starts[(k >> 2) + 1] - 1, k & 3, k & 3] = np.inf
    factorise_rows(local.starts, local.factor, local.rows[first_changed >> 2 : rows], 0.0, local.pivots)
    for is_solved in range(2):
        if is_solved:
            substitute(local.starts, local.factor, 0, rows, local.change)
        _subtract_product(starts, tiles, size, local.change, local.residual)
        for i in range(rows):
            store(local.step, i, load(local.step, i) + load(local.change, i))
            store(local.change, i, load(local.residual, i))


@in_place_kernel
def _sweep(
    indptr: Indices, columns: Indices, values: Floats, diagonal: Floats,
    all_members: Indices, bounds: Ints, tile_bounds: Ints, all_starts: Ints, tiles: Floats, local: _Local,
    negligible: float, chosen: Ints, x: Floats, residual: Floats, lower: Floats, upper: Floats,
) -> None:  # fmt: skip
    step, change, sides = local.step, local.change, local.sides
    for block in chosen:
        members = all_members[bounds[block] : bounds[block + 1]]
        starts, size = all_starts[tile_bounds[block] : tile_bounds[block + 1] + 1], len(members)
        for i in range(len(starts)):
            local.starts[i] = starts[i] - starts[0]
        for k in range(4 * len(starts) - 4):
            step[k >> 2, k & 3] = 0.0
            local.residual[k >> 2, k & 3] = residual[members[k]] if k < size else 0.0
        for k in range(size):
            row = members[k]
            sides[k] = 1 if x[row] >= upper[row] else -1 if x[row] <= lower[row] else 0

        first_changed, fewest, waited = 0, size + 1, 0
        for _ in range(_MOST_EXCHANGES):
            for k in range(4 * len(starts) - 4):
                change[k >> 2, k & 3] = 0.0
                if k < size and sides[k]:
                    bound = upper[members[k]] if sides[k] > 0 else lower[members[k]]
                    change[k >> 2, k & 3] = bound - x[members[k]] - step[k >> 2, k & 3]
            _face_minimum(starts, tiles, size, first_changed, local)
            square = 0.0
            for k in range(size):
                square += step[k >> 2, k & 3] * (residual[members[k]] - local.residual[k >> 2, k & 3])
            exchanges, first_changed = 0, size
            for k in range(size - 1, -1, -1):
                row = members[k]
                relaxed = x[row] + step[k >> 2, k & 3] + local.residual[k >> 2, k & 3] / diagonal[row]
                side = 1 if relaxed >= upper[row] else -1 if relaxed <= lower[row] else 0
                if side != sides[k] and lower[row] < upper[row]:
                    gap = relaxed - (upper[row] if (sides[k] or side) > 0 else lower[row])
                    if diagonal[row] * (gap**2 - (_ROUNDING * x[row]) ** 2) > negligible**2 * square:
                        if waited < _PATIENCE or not exchanges:
                            sides[k], first_changed = 0 if sides[k] else side, k
                        exchanges += 1
            if not exchanges:
                break
            fewest, waited = (exchanges, 0) if exchanges < fewest else (fewest, waited + 1)

        for k in range(size):
            row = members[k]
            # Adding a gap back to a value need not give the bound itself.
            new = x[row] + step[k >> 2, k & 3] if not sides[k] else np.inf * sides[k]
            new = min(max(new, lower[row]), upper[row])
            moved, x[row] = new - x[row], new
            if moved:
                own = residual[row] - diagonal[row] * moved
                for entry in range(indptr[row], indptr[row + 1]):
                    residual[columns[entry]] -= values[entry] * moved
                residual[row] = own
