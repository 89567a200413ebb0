"""Sparse matrices of small dense blocks, on one rank."""

from typing import Any, NamedTuple

import numpy as np

from dolfinx_vi4.arrays import Floats, Indices, Ints, Mask, offsets, spans
from dolfinx_vi4.linalg.jit import inlined, kernel
from dolfinx_vi4.linalg.simd import load, store, times, transposed_times, zero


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


class RowSums(NamedTuple):
    """A dense row in which a sparse one is summed, and the columns that have been touched."""

    sums: Floats
    is_filled: Mask
    columns: Indices

    @classmethod
    def of(cls, width: int, block: tuple[int, ...]) -> "RowSums":
        return cls(np.zeros((width, *block)), np.zeros(width, bool), np.empty(width + 1, np.uint32))


def from_entries(rows: Ints, columns: Ints, values: Floats, height: int) -> BlockMatrix:
    """Entries at one place stay apart, and count as their sum."""
    order = np.argsort(rows, kind="stable")
    return BlockMatrix(
        offsets(np.bincount(rows, minlength=height)), columns[order].astype(np.uint32), values[order]
    )


def diagonal_matrix(diagonal: Floats) -> BlockMatrix:
    """Rows whose entry is zero stay empty."""
    filled = np.flatnonzero(diagonal)
    return BlockMatrix(offsets(diagonal != 0), filled.astype(np.uint32), diagonal[filled])


def transpose(matrix: BlockMatrix, width: int, rows: Ints) -> Transposed:
    """The index of the given rows, which increase."""
    most = len(matrix.columns)
    result = Transposed(np.zeros(width + 1, np.uint32), np.empty(most, np.uint32), np.empty(most, np.uint32))
    _transpose(matrix.indptr, matrix.columns, rows, *result)
    return result


def product(left: BlockMatrix, right: BlockMatrix, width: int) -> BlockMatrix:
    """left · right, where ``right`` has ``width`` columns."""
    # Pages of the surplus are never touched. NumPy asks for huge ones, which numba would not.
    most = int(np.diff(right.indptr)[left.columns].sum(dtype=np.int64))
    values = np.empty((most, *product_block(left)))
    result = BlockMatrix(np.zeros_like(left.indptr), np.empty(most, np.uint32), values)
    _product(left, right, result, RowSums.of(width, product_block(left)))
    return result.top(left.height)


def product_block(left: BlockMatrix) -> tuple[int, ...]:
    """The shape of the blocks of ``left`` times a matrix with four columns in a block."""
    return (4,) if left.values.ndim < 3 else (4, 4)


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


@inlined
def add_to_row(row: RowSums, count: int, column: int, block: Any) -> int:
    """Add a block to a row that has ``count`` columns so far, and return how many it has now."""
    store(row.sums, column, load(row.sums, column) + block)
    row.columns[np.uint32(count)] = column
    count += not row.is_filled[column]
    row.is_filled[column] = True
    return count


@inlined
def move_row(row: RowSums, count: int, columns: Indices, values: Floats, start: int) -> None:
    """Empty a row into compressed storage."""
    for k in range(count):
        column = columns[np.uint32(start + k)] = row.columns[k]
        store(values, start + k, load(row.sums, column))
        store(row.sums, column, zero(row.sums))
        row.is_filled[column] = False


@inlined
def sum_product_row(left: BlockMatrix, right: BlockMatrix, index: int, row: RowSums) -> int:
    """Put a row of left · right into the empty ``row``, and return its number of columns."""
    count = 0
    for entry in range(left.indptr[index], left.indptr[index + 1]):
        factor, middle = load(left.values, entry), left.columns[entry]
        for other in range(right.indptr[middle], right.indptr[middle + 1]):
            count = add_to_row(row, count, right.columns[other], times(factor, load(right.values, other)))
    return count


@kernel
def _product(left: BlockMatrix, right: BlockMatrix, result: BlockMatrix, row: RowSums) -> None:
    for index in range(len(left.indptr) - 1):
        count = sum_product_row(left, right, index, row)
        move_row(row, count, result.columns, result.values, result.indptr[index])
        result.indptr[index + 1] = result.indptr[index] + count
