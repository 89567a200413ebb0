"""Gauss–Seidel on a distributed symmetric matrix, of which only the lower triangle is stored.

Each pass over the triangle gathers along a row and scatters along its mirror image, so a forward sweep
gives the new residual for nothing. Sweeps are true Gauss–Seidel on any number of ranks: rows that touch no
rank of a lower colour go first, everywhere at once, and the few others follow, colour by colour.
"""

import numpy as np

from dolfinx_vi4.arrays import Floats, Indices, Ints, Mask
from dolfinx_vi4.linalg.blocks import BlockMatrix
from dolfinx_vi4.linalg.jit import kernel
from dolfinx_vi4.linalg.simd import load, store, times, transposed_times
from dolfinx_vi4.parallel.halo import Halo

# A node that covers few unknowns has a singular block; this much of its diagonal makes it invertible.
_SHIFT = 1e-9


class Smoother:
    """Vectors have room for the halo's ghosts. Right-hand sides and residuals keep zeros there."""

    def __init__(self, matrix: BlockMatrix, halo: Halo) -> None:
        self.halo = halo
        colours = halo.rank_colours()
        self._colour, self._colours = int(colours[halo.comm.rank]), int(colours.max()) + 1
        earlier = np.zeros(halo.size, bool)
        earlier[halo.owned :] = colours[halo.ghost_owners] < self._colour
        late = (
            _rows_touching(matrix.indptr, matrix.columns, earlier) if self._colour else earlier[: halo.owned]
        )
        self._order = np.concatenate([np.flatnonzero(~late), np.flatnonzero(late)]).astype(np.uint32)
        self._early = halo.owned - int(np.count_nonzero(late))
        self._turn = np.where(earlier, -1, halo.owned).astype(np.int32)
        self._turn[self._order] = np.arange(halo.owned)
        # Pages of the surplus are never touched, so it costs nothing.
        most = len(matrix.columns) + 1
        lower = BlockMatrix(
            np.zeros_like(matrix.indptr),
            np.empty(most, np.uint32),
            np.empty((most, *matrix.values.shape[1:])),
        )
        self.diagonal = np.zeros((halo.owned, *matrix.values.shape[1:]))
        _split(*matrix, self._order, self._turn, *lower, self.diagonal)
        self._lower = lower.top(halo.owned)
        self._vector_shape = (halo.size, *matrix.values.shape[2:])
        self._change = self.zeros()
        if self.diagonal.ndim == 1:
            self._inverse = 1 / self.diagonal
        else:
            self._shift = _SHIFT * np.einsum("nii->ni", self.diagonal)
            self._inverse = np.empty_like(self.diagonal)
            _invert(self.diagonal, self._shift, np.arange(halo.owned), self._inverse)

    def zeros(self) -> Floats:
        return np.zeros(self._vector_shape)

    def hold(self, held: Mask) -> None:
        """Let sweeps skip these scalar unknowns."""
        self._inverse = np.where(held, 0.0, 1 / self.diagonal)

    def add(self, change: BlockMatrix) -> None:
        """Add a block matrix whose pattern lies within this one's."""
        rows = change.filled_rows()
        _accumulate(*change, rows, self._turn, *self._lower, self.diagonal)
        _invert(self.diagonal, self._shift, rows, self._inverse)

    def subtract_product(self, x: Floats, result: Floats) -> None:
        """result −= A x."""
        self.halo.forward(x)
        _subtract_product(*self._lower, self._order, self.diagonal, x, result)
        self.halo.collect(result)

    def forward(self, x: Floats, residual: Floats) -> None:
        """A sweep that improves x and keeps its ``residual`` up to date."""
        arguments = *self._lower, self._order, self._inverse, self.diagonal, x, residual, self._change
        _forward(*arguments, 0, self._early)
        for colour in range(1, self._colours):
            self.halo.forward(self._change)
            if colour == self._colour:
                _forward(*arguments, self._early, self.halo.owned)
        self.halo.collect(residual)

    def backward(self, x: Floats, right_side: Floats) -> None:
        """The adjoint sweep."""
        self.halo.forward(x)
        rest = self._change
        rest[:] = right_side
        arguments = *self._lower, self._order, self._inverse, self.diagonal, x, rest
        for colour in range(self._colours - 1, 0, -1):
            if colour == self._colour:
                _backward(*arguments, self._early, self.halo.owned)
            self.halo.collect(rest)
        _backward(*arguments, 0, self._early)


@kernel
def _rows_touching(indptr: Indices, columns: Indices, marked: Mask) -> Mask:
    touching = np.zeros(len(indptr) - 1, np.bool_)
    for row in range(len(touching)):
        for entry in range(indptr[row], indptr[row + 1]):
            touching[row] |= marked[columns[entry]]
    return touching


@kernel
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


@kernel
def _accumulate(
    indptr: Indices, columns: Indices, values: Floats, rows: Ints, turn: Ints,
    lower_indptr: Indices, lower_columns: Indices, lower_values: Floats, diagonal: Floats,
) -> None:  # fmt: skip
    stored_at = np.empty(len(turn), np.uint32)
    for row in rows:
        for entry in range(lower_indptr[turn[row]], lower_indptr[turn[row] + 1]):
            stored_at[lower_columns[entry]] = entry
        for entry in range(indptr[row], indptr[row + 1]):
            column = columns[entry]
            if column == row:
                store(diagonal, row, load(diagonal, row) + load(values, entry))
            elif turn[column] < turn[row]:
                store(
                    lower_values,
                    stored_at[column],
                    load(lower_values, stored_at[column]) + load(values, entry),
                )


@kernel
def _invert(diagonal: Floats, shift: Floats, rows: Ints, inverse: Floats) -> None:
    """Gauss–Jordan elimination that passes over coefficients with no energy."""
    for row in rows:
        store(inverse, row, load(diagonal, row))
        for k in range(4):
            inverse[row, k, k] += shift[row, k]
        for k in range(4):
            pivot = inverse[row, k, k]
            reciprocal = 1 / pivot if pivot > max(shift[row, k] / 2, 0.0) else 0.0
            inverse[row, k, k] = 1.0
            for j in range(4):
                inverse[row, k, j] *= reciprocal
            for i in range(4):
                if i != k:
                    factor, inverse[row, i, k] = inverse[row, i, k], 0.0
                    for j in range(4):
                        inverse[row, i, j] -= factor * inverse[row, k, j]


@kernel
def _subtract_product(
    indptr: Indices,
    columns: Indices,
    values: Floats,
    order: Indices,
    diagonal: Floats,
    x: Floats,
    result: Floats,
) -> None:
    for place in range(len(order)):
        row = order[place]
        own = load(x, row)
        gathered = times(load(diagonal, row), own)
        for entry in range(indptr[place], indptr[place + 1]):
            block, column = load(values, entry), columns[entry]
            gathered = gathered + times(block, load(x, column))
            store(result, column, load(result, column) - transposed_times(block, own))
        store(result, row, load(result, row) - gathered)


@kernel
def _forward(
    indptr: Indices, columns: Indices, values: Floats, order: Indices, inverse: Floats,
    diagonal: Floats, x: Floats, residual: Floats, change: Floats, begin: int, end: int,
) -> None:  # fmt: skip
    for place in range(np.uint32(begin), np.uint32(end)):
        row = order[place]
        rest = load(residual, row)
        for entry in range(indptr[place], indptr[place + 1]):
            rest = rest - times(load(values, entry), load(change, columns[entry]))
        step = times(load(inverse, row), rest)
        store(change, row, step)
        store(x, row, load(x, row) + step)
        store(residual, row, rest - times(load(diagonal, row), step))
        for entry in range(indptr[place], indptr[place + 1]):
            column = columns[entry]
            store(residual, column, load(residual, column) - transposed_times(load(values, entry), step))


@kernel
def _backward(
    indptr: Indices, columns: Indices, values: Floats, order: Indices, inverse: Floats, diagonal: Floats,
    x: Floats, right_side: Floats, begin: int, end: int,
) -> None:  # fmt: skip
    # Entries go backwards too: one descending stream is what the processor's prefetcher can follow.
    for place in range(end - 1, begin - 1, -1):
        row = order[np.uint32(place)]
        first, last = np.int64(indptr[np.uint32(place)]), np.int64(indptr[np.uint32(place + 1)]) - 1
        old = load(x, row)
        gathered = times(load(diagonal, row), old)
        for entry in range(last, first - 1, -1):
            gathered = gathered + times(load(values, entry), load(x, columns[np.uint32(entry)]))
        new = old + times(load(inverse, row), load(right_side, row) - gathered)
        store(x, row, new)
        for entry in range(last, first - 1, -1):
            column = columns[np.uint32(entry)]
            store(right_side, column, load(right_side, column) - transposed_times(load(values, entry), new))
