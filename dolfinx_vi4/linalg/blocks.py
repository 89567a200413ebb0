"""Sparse matrices of small dense blocks, on one rank, and their products."""

from typing import Any, NamedTuple

import numpy as np

from dolfinx_vi4.arrays import Floats, Indices, Ints, offsets, spans
from dolfinx_vi4.linalg.jit import in_place_kernel, inlined
from dolfinx_vi4.linalg.simd import load, prefetch, row_sums, store, terms, times, transposed_times, zero

# Room for each row of a triple product, to begin with. Pages of the surplus are never touched.
_BLOCKS_IN_A_ROW = 256
# Rows that are scattered in memory are asked for this many rows before they are used.
_AHEAD = 4
# Doubles in a cache line, and the most lines of a row to ask for. The processor foresees the rest.
_LINE, _LINES = 8, 10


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

    def rows_of(self, entries: Ints) -> Ints:
        """The rows of a few entries."""
        return np.searchsorted(self.indptr, entries.astype(np.uint32), "right") - 1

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


def diagonals(blocks: Floats) -> Floats:
    """A writeable view of the diagonal of each 4 × 4 block."""
    return np.einsum("nii->ni", blocks)


def transpose(matrix: BlockMatrix, width: int, rows: Ints) -> Transposed:
    """The index of the given rows, which increase."""
    most = len(matrix.columns)
    result = Transposed(np.zeros(width + 2, np.uint32), np.empty(most, np.uint32), np.empty(most, np.uint32))
    _transpose(matrix.indptr, matrix.columns, rows, *result)
    return result._replace(indptr=result.indptr[:-1])


def product(left: BlockMatrix, right: BlockMatrix, width: int) -> BlockMatrix:
    """left · right, where ``right`` has ``width`` columns of 4 × 4 blocks."""
    # Pages of the surplus are never touched. NumPy asks for huge ones, which numba would not.
    most = int(np.diff(right.indptr)[left.columns].sum(dtype=np.int64))
    values = np.empty((most, *left.values.shape[1:]))
    result = BlockMatrix(np.zeros_like(left.indptr), np.empty(most, np.uint32), values)
    _product(*left, *right, *result, np.zeros(width, np.uint32))
    return result.top(left.height)


class TripleProduct:
    """The Galerkin product (PᵀA)P. It is cheap if most rows of A are empty.

    Only one row of PᵀA exists at a time, so that factor takes no memory.

    Args:
        matrix: A.
        prolongation: P, with a row for each of A's columns.
        width: The number of P's columns.
    """

    def __init__(self, matrix: BlockMatrix, prolongation: BlockMatrix, width: int) -> None:
        self._matrix, self._prolongation = matrix, prolongation
        self._by_column = transpose(prolongation, width, matrix.filled_rows())

    def rows(self, first: int, addend: BlockMatrix, width: int) -> BlockMatrix:
        """As many rows as ``addend`` has, from ``first`` on, plus that matrix of ``width`` columns."""
        filled = int(np.count_nonzero(np.diff(self._by_column.indptr[first : first + addend.height + 1])))
        result = BlockMatrix(np.zeros_like(addend.indptr), addend.columns[:0], addend.values[:0])
        done, room = 0, _BLOCKS_IN_A_ROW * filled + len(addend.columns)
        inner = self._prolongation.height
        half_block = (4,) if self._matrix.values.ndim == 1 else (4, 4)
        longest = min(inner, len(self._matrix.columns))
        while done < addend.height:
            so_far = result.top(done)
            result = BlockMatrix(result.indptr, np.empty(room, np.uint32), _aligned_blocks(room))
            result.columns[: len(so_far.columns)], result.values[: len(so_far.columns)] = so_far[1:]
            half = np.empty(longest, np.uint32), np.empty((longest, *half_block))
            latest = np.zeros(width, np.uint32), np.zeros(inner, np.uint32)
            factors = *self._matrix, *self._prolongation, *self._by_column
            arrays: Any = *factors, *addend, *result, *half, *latest
            done = _triple_rows(first, done, *arrays)
            room *= 4
        return result.top(addend.height)


def _aligned_blocks(count: int) -> Floats:
    """Room for 4 × 4 blocks that start on cache lines, which are a third quicker to add to."""
    room = np.empty(16 * count + _LINE)
    return room[-room.ctypes.data // room.itemsize % _LINE :][: 16 * count].reshape(count, 4, 4)


@inlined
def fetch_row(indptr: Indices, columns: Indices, values: Floats, row: int) -> None:
    """Ask for the cache lines of a row that will soon be needed."""
    size, first = values.strides[0] >> 3, np.int64(indptr[row])
    prefetch(columns, first)
    prefetch(columns, first + 2 * _LINE)
    place, end = first * size, np.int64(indptr[row + 1]) * size
    for _ in range(_LINES):
        prefetch(values, place if place < end else end)
        place += _LINE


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
def _add_to_row(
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
                end = _add_to_row(latest, columns, values, start, end, right_columns[other], term)
        indptr[row + 1] = end


@in_place_kernel
def _triple_rows(
    first: int, done: int,
    a_indptr: Indices, a_columns: Indices, a_values: Floats,
    p_indptr: Indices, p_columns: Indices, p_values: Floats,
    pt_indptr: Indices, pt_rows: Indices, pt_entries: Indices,
    addend_indptr: Indices, addend_columns: Indices, addend_values: Floats,
    indptr: Indices, columns: Indices, values: Floats,
    half_columns: Indices, half_values: Floats, latest: Indices, half_latest: Indices,
) -> int:  # fmt: skip
    """Go on from row ``done`` until the result is whole or out of room. Returns the rows that it has.

    The ``half`` arrays hold the row of PᵀA, with its blocks transposed.
    """
    for row in range(done, len(indptr) - 1):
        start = end = np.int64(indptr[row])
        origin = length = start - end  # zero, but not a literal, for which numba would compile again
        last_link = np.int64(pt_indptr[first + row + 1])
        for link in range(pt_indptr[first + row], pt_indptr[first + row + 1]):
            if link + _AHEAD < last_link:
                fetch_row(a_indptr, a_columns, a_values, pt_rows[link + _AHEAD])
                prefetch(p_values, pt_entries[link + _AHEAD] * (p_values.strides[0] >> 3))
            fine, weights = pt_rows[link], load(p_values, pt_entries[link])
            for entry in range(a_indptr[fine], a_indptr[fine + 1]):
                term = transposed_times(load(a_values, entry), weights)
                length = _add_to_row(
                    half_latest, half_columns, half_values, origin, length, a_columns[entry], term
                )
        for place in range(length):
            fine, factor = half_columns[place], load(half_values, place)
            half_latest[fine] = 0
            if place + _AHEAD < length:
                fetch_row(p_indptr, p_columns, p_values, half_columns[place + _AHEAD])
            if end + p_indptr[fine + 1] - p_indptr[fine] + len(addend_columns) > len(columns):
                return row
            for entry in range(p_indptr[fine], p_indptr[fine + 1]):
                block = transposed_times(factor, load(p_values, entry))
                end = _add_to_row(latest, columns, values, start, end, p_columns[entry], block)
        for entry in range(addend_indptr[row], addend_indptr[row + 1]):
            end = _add_to_row(
                latest, columns, values, start, end, addend_columns[entry], load(addend_values, entry)
            )
        indptr[row + 1] = end
    return len(indptr) - 1
