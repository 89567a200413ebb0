"""Cholesky factorisation of small symmetric matrices, stored by rows of their lower envelope.

Row i is ``values[starts[i]:starts[i + 1]]`` and ends at the diagonal. Fill stays inside the envelope.
"""

import numpy as np
from scipy.sparse import csr_array

from dolfinx_vi4.arrays import Floats, Ints
from dolfinx_vi4.linalg.jit import inlined, kernel


def narrow_order(matrix: csr_array, order: Ints) -> Ints:
    """``order`` if it is as narrow as a sweep across a square, else the better of it and Cuthill–McKee."""

    def entries(candidate: Ints) -> int:
        return int(envelope(matrix, np.argsort(candidate))[-1])

    if entries(order) <= 6 * len(order) ** 1.5:
        return order
    from scipy.sparse.csgraph import reverse_cuthill_mckee  # slow to import, and seldom needed

    return min(order, reverse_cuthill_mckee(matrix, symmetric_mode=True).astype(np.int64), key=entries)


def envelope(matrix: csr_array, position: Ints) -> Ints:
    """The row starts once unknown i has moved to ``position[i]``."""
    return _envelope(*_pattern(matrix), position)


def fill(matrix: csr_array, position: Ints, starts: Ints) -> Floats:
    """The values, for an envelope that holds the matrix."""
    return _fill(*_pattern(matrix), matrix.data, position, starts)


def _pattern(matrix: csr_array) -> tuple[Ints, Ints]:
    return matrix.indptr.astype(np.int32, copy=False), matrix.indices.astype(np.int32, copy=False)


@kernel
def _envelope(indptr: Ints, columns: Ints, position: Ints) -> Ints:
    starts = np.zeros(len(position) + 1, np.int64)
    for row in range(len(position)):
        first = position[row]
        for entry in range(indptr[row], indptr[row + 1]):
            first = min(first, position[columns[entry]])
        starts[position[row] + 1] = position[row] - first + 1
    for row in range(len(position)):
        starts[row + 1] += starts[row]
    return starts


@kernel
def _fill(indptr: Ints, columns: Ints, entries: Floats, position: Ints, starts: Ints) -> Floats:
    values = np.zeros(starts[-1])
    for row in range(len(position)):
        i = position[row]
        for entry in range(indptr[row], indptr[row + 1]):
            j = position[columns[entry]]
            if j <= i:
                values[starts[i + 1] - 1 - i + j] = entries[entry]
    return values


@inlined
def _dot(x: Floats, x_start: int, y: Floats, y_start: int, count: int) -> float:
    total = 0.0
    for k in range(count):
        total += x[np.uint64(x_start + k)] * y[np.uint64(y_start + k)]
    return total


@inlined
def _subtract_multiple(y: Floats, y_start: int, factor: float, x: Floats, x_start: int, count: int) -> None:
    for k in range(count):
        y[np.uint64(y_start + k)] -= factor * x[np.uint64(x_start + k)]


@kernel
def eliminate(starts: Ints, values: Floats, leading: int) -> bool:
    """Factorise the ``leading`` columns in place, leaving the Schur complement in the others.

    The factor's diagonal is stored inverted. Returns whether every pivot was positive.
    """
    for i in range(len(starts) - 1):
        row = starts[i + 1] - 1 - i
        first = starts[i] - row
        for j in range(first, i + 1):
            other = starts[j + 1] - 1 - j
            begin = max(first, starts[j] - other)
            rest = values[row + j] - _dot(values, row + begin, values, other + begin, min(j, leading) - begin)
            if j >= leading:
                values[row + j] = rest
            elif j < i:
                values[row + j] = rest * values[other + j]
            elif rest > 0:
                values[row + j] = 1 / np.sqrt(rest)
            else:
                return False
    return True


@kernel
def forward(starts: Ints, values: Floats, leading: int, x: Floats) -> None:
    """Forward substitution; the trailing entries become the Schur complement's right-hand side."""
    for i in range(len(starts) - 1):
        first = i + 1 - (starts[i + 1] - starts[i])
        x[i] -= _dot(values, starts[i], x, first, min(i, leading) - first)
        if i < leading:
            x[i] *= values[starts[i + 1] - 1]


@kernel
def backward(starts: Ints, values: Floats, leading: int, x: Floats) -> None:
    """Back substitution, given the trailing entries of the solution."""
    for i in range(len(starts) - 2, -1, -1):
        first = i + 1 - (starts[i + 1] - starts[i])
        if i < leading:
            x[i] *= values[starts[i + 1] - 1]
        _subtract_multiple(x, first, x[i], values, starts[i], min(i, leading) - first)


@kernel
def subtract_trailing_product(starts: Ints, values: Floats, leading: int, x: Floats, y: Floats) -> None:
    """y −= S x for the Schur complement S."""
    for k in range(len(x)):
        diagonal = starts[leading + k + 1] - 1
        count = min(k, diagonal - starts[leading + k])
        y[k] -= _dot(values, diagonal - count, x, k - count, count + 1)
        _subtract_multiple(y, k - count, x[k], values, diagonal - count, count)


@kernel
def principal_part(starts: Ints, values: Floats, kept: Ints) -> tuple[Ints, Floats]:
    """The submatrix on the increasing indices ``kept``."""
    new_starts = np.zeros(len(kept) + 1, np.int64)
    for k, i in enumerate(kept):
        first, begin = i + 1 - (starts[i + 1] - starts[i]), k
        while begin > 0 and kept[begin - 1] >= first:
            begin -= 1
        new_starts[k + 1] = new_starts[k] + k + 1 - begin
    new_values = np.empty(new_starts[-1])
    for k, i in enumerate(kept):
        for back in range(new_starts[k + 1] - new_starts[k]):
            new_values[new_starts[k + 1] - 1 - back] = values[starts[i + 1] - 1 - i + kept[k - back]]
    return new_starts, new_values
