"""Sparse matrices of small dense blocks, on one rank."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dolfinx_vi4.linalg.arrays import Floats, Ints
from dolfinx_vi4.linalg.jit import inlined, kernel
from dolfinx_vi4.linalg.simd import load, store, times, transposed_times, zero

#: Unsigned, so that compiled loops need not allow for negative indices.
Indices = NDArray[np.uint32]


class BlockMatrix(NamedTuple):
    """Compressed rows. ``values`` has shape (entries,), (entries, 4) for 1×4 blocks, or (entries, 4, 4)."""

    indptr: Indices
    columns: Indices
    values: Floats

    @property
    def height(self) -> int:
        return len(self.indptr) - 1

    def row_of_entries(self) -> Ints:
        return np.repeat(np.arange(self.height, dtype=np.int32), np.diff(self.indptr))

    def filled_rows(self) -> Ints:
        return np.flatnonzero(self.indptr[1:] != self.indptr[:-1])

    def top(self, height: int) -> "BlockMatrix":
        """A view of the first rows."""
        end = self.indptr[height]
        return BlockMatrix(self.indptr[: height + 1], self.columns[:end], self.values[:end])

    def take(self, rows: Ints) -> "BlockMatrix":
        lengths = np.diff(self.indptr)[rows]
        entries = spans(self.indptr[rows], lengths)
        return BlockMatrix(offsets(lengths), self.columns[entries], self.values[entries])


class Transposed(NamedTuple):
    """For each column of a matrix, its entries and their rows, by increasing row."""

    indptr: Indices
    rows: Indices
    entries: Indices


def offsets(lengths: NDArray[np.integer]) -> Indices:
    result = np.zeros(len(lengths) + 1, np.uint32)
    np.cumsum(lengths, out=result[1:], dtype=np.uint32)
    return result


def spans(starts: NDArray[np.integer], lengths: NDArray[np.integer]) -> Ints:
    """The ranges ``start, …, start + length − 1``, one after another."""
    placed = offsets(lengths)
    return np.arange(placed[-1], dtype=np.int64) + np.repeat(starts.astype(np.int64) - placed[:-1], lengths)


def from_entries(rows: Ints, columns: Ints, values: Floats, height: int) -> BlockMatrix:
    """Entries at one place stay apart, and count as their sum."""
    order = np.argsort(rows, kind="stable")
    return BlockMatrix(
        offsets(np.bincount(rows, minlength=height)), columns[order].astype(np.uint32), values[order]
    )


def transpose(matrix: BlockMatrix, width: int, rows: Ints) -> Transposed:
    """The index of the given rows, which increase."""
    most = len(matrix.columns)
    result = Transposed(np.zeros(width + 1, np.uint32), np.empty(most, np.uint32), np.empty(most, np.uint32))
    _transpose(matrix.indptr, matrix.columns, rows, *result)
    return result


def product(left: BlockMatrix, right: BlockMatrix, width: int) -> BlockMatrix:
    """left · right, where ``right`` has ``width`` columns."""
    shape = (4,) if left.values.ndim < 3 else (4, 4)
    result = _allocate(_count_product(left.indptr, left.columns, right.indptr, right.columns, width), shape)
    _product(*left, *right, *result, *_accumulators(result.values, width))
    return result


def transposed_product(left: BlockMatrix, right: BlockMatrix, width: int) -> BlockMatrix:
    """leftᵀ · right, where both have ``width`` columns. It is cheap if most rows of ``right`` are empty."""
    by_column = transpose(left, width, right.filled_rows())
    result = _allocate(
        _count_product(by_column.indptr, by_column.rows, right.indptr, right.columns, width), (4, 4)
    )
    _transposed_product(*by_column, left.values, *right, *result, *_accumulators(result.values, width))
    return result


def total(first: BlockMatrix, second: BlockMatrix, width: int) -> BlockMatrix:
    """first + second, with one entry at each place."""
    entries = len(first.columns) + len(second.columns)
    result = BlockMatrix(np.zeros_like(first.indptr), np.empty(entries, np.uint32), np.empty((entries, 4, 4)))
    _total(*first, *second, *result, *_accumulators(result.values, width))
    return result.top(first.height)


def _allocate(indptr: Indices, shape: tuple[int, ...]) -> BlockMatrix:
    # NumPy asks for huge pages and numba does not, so large arrays are made out here.
    return BlockMatrix(indptr, np.empty(indptr[-1], np.uint32), np.empty((indptr[-1], *shape)))


@kernel
def add_product(indptr: Indices, columns: Indices, values: Floats, x: Floats, y: Floats) -> None:
    """y += M x."""
    for row in range(len(indptr) - 1):
        result = load(y, row)
        for entry in range(indptr[row], indptr[row + 1]):
            result = result + times(load(values, entry), load(x, columns[entry]))
        store(y, row, result)


@kernel
def add_transposed_product(indptr: Indices, columns: Indices, values: Floats, x: Floats, y: Floats) -> None:
    """y += Mᵀx."""
    for row in range(len(indptr) - 1):
        factor = load(x, row)
        for entry in range(indptr[row], indptr[row + 1]):
            column = columns[entry]
            store(y, column, load(y, column) + transposed_times(load(values, entry), factor))


@kernel
def _transpose(
    indptr: Indices, columns: Indices, chosen: Ints, starts: Indices, rows: Indices, entries: Indices
) -> None:
    for row in chosen:
        for entry in range(indptr[row], indptr[row + 1]):
            starts[columns[entry] + 1] += 1
    for column in range(len(starts) - 1):
        starts[column + 1] += starts[column]
    filled = starts.copy()
    for row in chosen:
        for entry in range(indptr[row], indptr[row + 1]):
            place = filled[columns[entry]]
            rows[place], entries[place] = row, entry
            filled[columns[entry]] += 1


@kernel
def _count_product(
    indptr: Indices, middles: Indices, right_indptr: Indices, right_columns: Indices, width: int
) -> Indices:
    starts, last_row, count = np.zeros_like(indptr), np.zeros(width, np.uint32), 0
    for row in range(1, len(indptr)):
        for entry in range(indptr[row - 1], indptr[row]):
            for other in range(right_indptr[middles[entry]], right_indptr[middles[entry] + 1]):
                count += last_row[right_columns[other]] != row
                last_row[right_columns[other]] = row
        starts[row] = count
    return starts


@kernel
def _product(
    indptr: Indices, middles: Indices, values: Floats,
    right_indptr: Indices, right_columns: Indices, right_values: Floats,
    out_indptr: Indices, out_columns: Indices, out_values: Floats,
    sums: Floats, last_row: Indices, found: Indices,
) -> None:  # fmt: skip
    for row in range(1, len(indptr)):
        count = 0
        for entry in range(indptr[row - 1], indptr[row]):
            factor = load(values, entry)
            for other in range(right_indptr[middles[entry]], right_indptr[middles[entry] + 1]):
                column = right_columns[other]
                store(sums, column, load(sums, column) + times(factor, load(right_values, other)))
                found[np.uint32(count)] = column
                count += last_row[column] != row
                last_row[column] = row
        _collect(sums, found, count, out_indptr[row - 1], out_columns, out_values)


@kernel
def _transposed_product(
    indptr: Indices, middles: Indices, entries: Indices, values: Floats,
    right_indptr: Indices, right_columns: Indices, right_values: Floats,
    out_indptr: Indices, out_columns: Indices, out_values: Floats,
    sums: Floats, last_row: Indices, found: Indices,
) -> None:  # fmt: skip
    for row in range(1, len(indptr)):
        count = 0
        for entry in range(indptr[row - 1], indptr[row]):
            for other in range(right_indptr[middles[entry]], right_indptr[middles[entry] + 1]):
                column = right_columns[other]
                term = transposed_times(load(values, entries[entry]), load(right_values, other))
                store(sums, column, load(sums, column) + term)
                found[np.uint32(count)] = column
                count += last_row[column] != row
                last_row[column] = row
        _collect(sums, found, count, out_indptr[row - 1], out_columns, out_values)


@kernel
def _total(
    indptr: Indices, columns: Indices, values: Floats,
    other_indptr: Indices, other_columns: Indices, other_values: Floats,
    out_indptr: Indices, out_columns: Indices, out_values: Floats,
    sums: Floats, last_row: Indices, found: Indices,
) -> None:  # fmt: skip
    for row in range(1, len(indptr)):
        count = 0
        for starts, places, blocks in (
            (indptr, columns, values),
            (other_indptr, other_columns, other_values),
        ):
            for entry in range(starts[row - 1], starts[row]):
                column = places[entry]
                store(sums, column, load(sums, column) + load(blocks, entry))
                found[np.uint32(count)] = column
                count += last_row[column] != row
                last_row[column] = row
        _collect(sums, found, count, out_indptr[row - 1], out_columns, out_values)
        out_indptr[row] = out_indptr[row - 1] + count


def _accumulators(like: Floats, width: int) -> tuple[Floats, Indices, Indices]:
    """A dense row of sums, the row (from 1) that last touched each column, and the columns touched."""
    return np.zeros((width, *like.shape[1:])), np.zeros(width, np.uint32), np.empty(width + 1, np.uint32)


@inlined
def _collect(sums: Floats, found: Indices, count: int, start: int, columns: Indices, values: Floats) -> None:
    for k in range(count):
        columns[start + k] = found[k]
        store(values, start + k, load(sums, found[k]))
        store(sums, found[k], zero(sums))
