"""Gauss–Seidel on a distributed symmetric matrix, of which only the lower triangle is stored.

Each pass over the triangle gathers along a row and scatters along its mirror image, so a forward sweep
gives the new residual for nothing. Sweeps are true Gauss–Seidel on any number of ranks: rows that touch no
rank of a lower colour go first, everywhere at once, and the few others follow, colour by colour.
"""

from typing import Any

import numpy as np

from dolfinx_vi4.arrays import Floats, Indices, Ints, Mask
from dolfinx_vi4.linalg.blocks import BlockMatrix, diagonals
from dolfinx_vi4.linalg.jit import in_place_kernel, inlined
from dolfinx_vi4.linalg.simd import load, row_sums, store, terms, transposed_times, zero
from dolfinx_vi4.linalg.skyline import Skyline
from dolfinx_vi4.parallel.halo import Halo

# A node that covers few unknowns has a singular block; this much of its diagonal makes it invertible.
_SHIFT = 1e-9
# Sweeps each way. One is too weak for a fourth-order operator, and a third saves too little.
_SWEEPS = 2


class Smoother:
    """Vectors have room for the halo's ghosts. Right-hand sides and residuals keep zeros there."""

    def __init__(self, matrix: BlockMatrix, halo: Halo) -> None:
        colours = halo.rank_colours()
        self._colour, self._colours = int(colours[halo.comm.rank]), int(colours.max()) + 1
        earlier = np.zeros(halo.size, bool)
        earlier[halo.owned :] = colours[halo.ghost_owners] < self._colour
        late = np.zeros(halo.owned, bool)
        if earlier.any():
            late[matrix.rows_of(np.flatnonzero(earlier[matrix.columns]))] = True
        self._order = np.concatenate([np.flatnonzero(~late), np.flatnonzero(late)]).astype(np.uint32)
        self._early = halo.owned - int(np.count_nonzero(late))
        # Each row's place in the sweep. A ghost comes before all of them, or after.
        self._turn = np.where(earlier, np.int32(-1), np.int32(halo.owned))
        self._turn[self._order] = np.arange(len(self._order), dtype=np.int32)
        self._lower = BlockMatrix(np.zeros_like(matrix.indptr), *map(np.empty_like, matrix[1:]))
        self._vector_shape = (halo.size, *matrix.values.shape[2:])
        self._change = self.zeros()
        self.set_matrix(matrix, halo)
        # The surplus is never touched, but it would hold on to the rest of a huge page.
        for array in self._lower[1:]:
            array.resize((self._lower.indptr[-1], *array.shape[1:]), refcheck=False)

    def set_matrix(self, matrix: BlockMatrix, halo: Halo) -> None:
        """Take the values of a matrix of the first one's pattern, whose halo may be a copy of the first."""
        self.halo, self.diagonal = halo, np.zeros((halo.owned, *matrix.values.shape[1:]))
        _split(*matrix, self._order, self._turn, *self._lower, self.diagonal)
        if self.diagonal.ndim == 1:
            self._inverse = np.divide(1, self.diagonal, out=np.zeros(halo.owned), where=self.diagonal != 0)
        else:
            self._shift = _SHIFT * diagonals(self.diagonal)
            self._inverse = self._inverted(np.arange(halo.owned))

    def zeros(self) -> Floats:
        return np.zeros(self._vector_shape)

    def set_diagonal(self, diagonal: Floats, is_active: Mask) -> None:
        """Replace a scalar matrix's diagonal, and let sweeps skip the active unknowns."""
        self.diagonal, self._inverse = diagonal, np.where(is_active, 0.0, 1 / diagonal)

    def add(self, change: BlockMatrix) -> None:
        """Add a block matrix whose pattern lies within this one's."""
        rows = change.filled_rows()
        stored_at = np.zeros(self.halo.size, np.uint32)
        if not _accumulate(*change, rows, self._turn, *self._lower, self.diagonal, stored_at):
            raise IndexError("A change has an entry outside the pattern of the grid's matrix.")
        self._inverse[rows] = self._inverted(rows)

    def subtract_product(self, x: Floats, result: Floats) -> None:
        """result −= A x."""
        self.halo.forward(x)
        _subtract_product(*self._lower, self._order, self.diagonal, x, result)
        self.halo.collect(result)

    def presmooth(self, x: Floats, residual: Floats) -> None:
        """Improve x, and keep its ``residual`` up to date."""
        for _ in range(_SWEEPS):
            self.forward(x, residual)

    def postsmooth(self, x: Floats, right_side: Floats) -> None:
        """The adjoint of ``presmooth``."""
        for _ in range(_SWEEPS):
            self.backward(x, right_side)

    def forward(self, x: Floats, residual: Floats) -> None:
        """A sweep that improves x and keeps its ``residual`` up to date."""
        arguments = *self._lower, self._order, self._inverse, self.diagonal, x, residual, self._change
        _forward(*arguments, 0, self._early)
        for colour in range(1, self._colours):
            self.halo.forward(self._change)
            if colour == self._colour:
                _forward(*arguments, self._early, len(self._order))
        self.halo.collect(residual)

    def backward(self, x: Floats, right_side: Floats) -> None:
        """The adjoint sweep."""
        self.halo.forward(x)
        rest = self._change
        rest[:] = right_side
        arguments = *self._lower, self._order, self._inverse, self.diagonal, x, rest
        for colour in range(self._colours - 1, 0, -1):
            if colour == self._colour:
                _backward(*arguments, self._early, len(self._order))
            self.halo.collect(rest)
        _backward(*arguments, 0, self._early)

    def _inverted(self, rows: Ints) -> Floats:
        """The inverses of some diagonal blocks, which pass over coefficients with no energy."""
        tiles = self.diagonal.take(rows, axis=0)
        diagonals(tiles)[:] += self._shift.take(rows, axis=0)
        Skyline(np.arange(len(rows) + 1), tiles).factorise(smallest=_SHIFT / 2)
        return np.ascontiguousarray(tiles.swapaxes(1, 2)) @ tiles


@in_place_kernel
def _split(
    indptr: Indices, columns: Indices, values: Floats, order: Indices, turn: Ints,
    lower_indptr: Indices, lower_columns: Indices, lower_values: Floats, diagonal: Floats,
) -> None:  # fmt: skip
    count = 0
    for place in range(len(order)):
        row = order[place]
        for entry in range(indptr[row], indptr[row + 1]):
            column = columns[entry]
            if turn[column] < place:
                lower_columns[count] = column
                store(lower_values, count, load(values, entry))
                count += 1
            elif column == row:
                store(diagonal, row, load(values, entry))
        lower_indptr[place + 1] = count


@in_place_kernel
def _accumulate(
    indptr: Indices, columns: Indices, values: Floats, rows: Ints, turn: Ints,
    lower_indptr: Indices, lower_columns: Indices, lower_values: Floats, diagonal: Floats, stored_at: Indices,
) -> bool:  # fmt: skip
    """Returns whether every entry had a place. ``stored_at`` may hold anything: each look-up is checked."""
    for row in rows:
        first, end = lower_indptr[turn[row]], lower_indptr[turn[row] + 1]
        for entry in range(first, end):
            stored_at[lower_columns[entry]] = entry
        for entry in range(indptr[row], indptr[row + 1]):
            column = columns[entry]
            if column == row:
                store(diagonal, row, load(diagonal, row) + load(values, entry))
            elif turn[column] < turn[row]:
                place = stored_at[column]
                if place < first or place >= end or lower_columns[place] != column:
                    return False
                store(lower_values, place, load(lower_values, place) + load(values, entry))
    return True


@in_place_kernel
def _subtract_product(
    indptr: Indices, columns: Indices, values: Floats, order: Indices, diagonal: Floats,
    x: Floats, result: Floats,
) -> None:  # fmt: skip
    for place in range(len(order)):
        row = order[place]
        own = load(x, row)
        gathered = terms(load(diagonal, row), own)
        for entry in range(indptr[place], indptr[place + 1]):
            block, column = load(values, entry), columns[entry]
            gathered = gathered + terms(block, load(x, column))
            store(result, column, load(result, column) - transposed_times(block, own))
        store(result, row, load(result, row) - row_sums(gathered))


@inlined
def _gathered(columns: Indices, values: Floats, x: Floats, entry: Any, stop: Any, step: Any) -> Any:
    """The sum of the ``terms`` for a range of entries. Two partial sums halve the wait for each addition."""
    even = odd = zero(values)
    while (stop - entry) * step > 1:
        even = even + terms(load(values, entry), load(x, columns[np.uint64(entry)]))
        odd = odd + terms(load(values, entry + step), load(x, columns[np.uint64(entry + step)]))
        entry += 2 * step
    if entry != stop:
        even = even + terms(load(values, entry), load(x, columns[np.uint64(entry)]))
    return even + odd


@in_place_kernel
def _forward(
    indptr: Indices, columns: Indices, values: Floats, order: Indices, inverse: Floats,
    diagonal: Floats, x: Floats, residual: Floats, change: Floats, begin: int, end: int,
) -> None:  # fmt: skip
    for place in range(np.uint32(begin), np.uint32(end)):
        row, first, end_of_row = order[place], np.int64(indptr[place]), np.int64(indptr[place + 1])
        rest = load(residual, row) - row_sums(
            _gathered(columns, values, change, first, end_of_row, np.int64(1))
        )
        # Both blocks are symmetric, and the transposed product needs fewer shuffles.
        step = transposed_times(load(inverse, row), rest)
        store(change, row, step)
        store(x, row, load(x, row) + step)
        store(residual, row, rest - transposed_times(load(diagonal, row), step))
        for entry in range(indptr[place], indptr[place + 1]):
            column = columns[entry]
            store(residual, column, load(residual, column) - transposed_times(load(values, entry), step))


@in_place_kernel
def _backward(
    indptr: Indices, columns: Indices, values: Floats, order: Indices, inverse: Floats, diagonal: Floats,
    x: Floats, right_side: Floats, begin: int, end: int,
) -> None:  # fmt: skip
    # Entries go backwards too: one descending stream is what the processor's prefetcher can follow.
    for place in range(end - 1, begin - 1, -1):
        row = order[np.uint32(place)]
        first, last = np.int64(indptr[np.uint32(place)]), np.int64(indptr[np.uint32(place + 1)]) - 1
        old = load(x, row)
        gathered = terms(load(diagonal, row), old) + _gathered(
            columns, values, x, last, first - 1, np.int64(-1)
        )
        new = old + transposed_times(load(inverse, row), load(right_side, row) - row_sums(gathered))
        store(x, row, new)
        for entry in range(np.uint32(first), np.uint32(last + 1)):
            column = columns[entry]
            store(right_side, column, load(right_side, column) - transposed_times(load(values, entry), new))
