"""Sparse matrices of small dense blocks, on one rank."""

from typing import Any, NamedTuple

import numpy as np

from dolfinx_vi4.arrays import Floats, Indices, Ints, Mask, offsets, spans
from dolfinx_vi4.linalg.jit import in_place_kernel, inlined
from dolfinx_vi4.linalg.simd import load, row_sums, store, terms, times, transposed_times, zero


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
        starts = self.indptr.take(rows)
        lengths = self.indptr[1:].take(rows) - starts
        entries = spans(starts, lengths)
        return BlockMatrix(offsets(lengths), self.columns.take(entries), self.values.take(entries, axis=0))


class Transposed(NamedTuple):
    """For each column of a matrix, its entries and their rows, by increasing row."""

    indptr: Indices
    rows: Indices
    entries: Indices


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


def rows_touching(matrix: BlockMatrix, first: int, is_marked: Mask) -> Mask:
    """Whether each row has an entry in a marked column. Those before ``first`` do not count."""
    is_touching = np.zeros(matrix.height, bool)
    if is_marked[first:].any():
        entries = np.flatnonzero(matrix.columns >= first)
        entries = entries[is_marked[matrix.columns[entries]]].astype(np.uint32)
        is_touching[np.searchsorted(matrix.indptr, entries, "right") - 1] = True
    return is_touching


def transpose(matrix: BlockMatrix, width: int, rows: Ints) -> Transposed:
    """The index of the given rows, which increase."""
    most = len(matrix.columns)
    result = Transposed(np.zeros(width + 2, np.uint32), np.empty(most, np.uint32), np.empty(most, np.uint32))
    _transpose(matrix.indptr, matrix.columns, rows, *result)
    return result._replace(indptr=result.indptr[:-1])


def product(left: BlockMatrix, right: BlockMatrix, width: int) -> BlockMatrix:
    """left · right, where ``right`` has ``width`` columns."""
    # Pages of the surplus are never touched. NumPy asks for huge ones, which numba would not.
    most = int(np.diff(right.indptr)[left.columns].sum(dtype=np.int64))
    values = np.empty((most, *product_block(left)))
    result = BlockMatrix(np.zeros_like(left.indptr), np.empty(most, np.uint32), values)
    _product(*left, *right, *result, np.zeros(width, np.uint32))
    return result.top(left.height)


def product_block(left: BlockMatrix) -> tuple[int, ...]:
    """The shape of the blocks of ``left`` times a matrix with four columns in a block."""
    return (4,) if left.values.ndim < 3 else (4, 4)


@in_place_kernel
def add_product(indptr: Indices, columns: Indices, values: Floats, x: Floats, y: Floats) -> None:
    """y += M x."""
    for row in range(len(indptr) - 1):
        total = zero(values)
        for entry in range(indptr[row], indptr[row + 1]):
            total = total + terms(load(values, entry), load(x, columns[entry]))
        store(y, row, load(y, row) + row_sums(total))


@in_place_kernel
def add_transposed_product(indptr: Indices, columns: Indices, values: Floats, x: Floats, y: Floats) -> None:
    """y += Mᵀx."""
    for row in range(len(indptr) - 1):
        factor = load(x, row)
        for entry in range(indptr[row], indptr[row + 1]):
            column = columns[entry]
            store(y, column, load(y, column) + transposed_times(load(values, entry), factor))


@in_place_kernel
def _transpose(
    indptr: Indices, columns: Indices, chosen: Ints, starts: Indices, rows: Indices, entries: Indices
) -> None:
    """``starts`` has one entry too many, so that it can count, then mark the next place, then stay."""
    for row in chosen:
        for entry in range(indptr[row], indptr[row + 1]):
            starts[columns[entry] + 2] += 1
    for column in range(1, len(starts)):
        starts[column] += starts[column - 1]
    for row in chosen:
        for entry in range(indptr[row], indptr[row + 1]):
            place = starts[columns[entry] + 1]
            rows[place], entries[place] = row, entry
            starts[columns[entry] + 1] = place + 1


@inlined
def add_to_row(
    latest: Indices, columns: Indices, values: Floats, start: Any, end: Any, column: int, block: Any
) -> Any:
    """Add a block to the row that runs from ``start`` to ``end``, and return where it ends now.

    ``latest`` is one more than the place of the latest entry in each column.
    """
    if latest[column] > start:
        place = np.uint64(latest[column] - 1)
        store(values, place, load(values, place) + block)
        return end
    columns[np.uint64(end)], latest[column] = column, end + 1
    store(values, end, block)
    return end + 1


@in_place_kernel
def _product(
    left_indptr: Indices, left_columns: Indices, left_values: Floats,
    right_indptr: Indices, right_columns: Indices, right_values: Floats,
    indptr: Indices, columns: Indices, values: Floats, latest: Indices,
) -> None:  # fmt: skip
    for row in range(len(indptr) - 1):
        start = end = np.int64(indptr[row])
        for entry in range(left_indptr[row], left_indptr[row + 1]):
            factor, middle = load(left_values, entry), left_columns[entry]
            for other in range(right_indptr[middle], right_indptr[middle + 1]):
                term = times(factor, load(right_values, other))
                end = add_to_row(latest, columns, values, start, end, right_columns[other], term)
        indptr[row + 1] = end
