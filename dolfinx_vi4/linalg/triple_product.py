"""Rows of PᵀA P, without ever storing A P.

A ring of its latest rows saves about 290 bytes for each quadratic unknown, a fifth of the peak memory.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from dolfinx_vi4.arrays import Floats, Indices, Ints, Mask
from dolfinx_vi4.linalg import blocks
from dolfinx_vi4.linalg.blocks import BlockMatrix, RowSums, add_to_row, move_row
from dolfinx_vi4.linalg.jit import in_place_kernel
from dolfinx_vi4.linalg.simd import load, times, transposed_times

# Room for each row of the result, to begin with. Pages of the surplus are never touched.
_BLOCKS_IN_A_ROW = 64


class _Recent(NamedTuple):
    """The latest rows of A P, in a ring. ``starts`` and ``written[0]`` count all blocks ever written."""

    columns: Indices
    values: Floats
    starts: Ints
    lengths: Indices
    written: Ints


class TripleProduct:
    """The Galerkin product PᵀA P. It is cheap if most rows of A are empty.

    Args:
        matrix: A.
        prolongation: P, with a row for each of A's columns.
        width: The number of P's columns.
    """

    def __init__(self, matrix: BlockMatrix, prolongation: BlockMatrix, width: int) -> None:
        self._matrix, self._prolongation = matrix, prolongation
        self._by_column = blocks.transpose(prolongation, width, matrix.filled_rows())
        block = blocks.product_block(matrix)
        # A row of A P is wanted again for as long as it takes to sweep twice across a plane grid.
        ring = 1 << (width + 40 * matrix.height // math.isqrt(width + 1)).bit_length()
        starts, lengths = np.zeros(matrix.height, np.int64), np.empty(matrix.height, np.uint32)
        self._recent = _Recent(
            np.empty(ring, np.uint32), np.empty((ring, *block)), starts, lengths, np.array([2 * ring])
        )
        self._inner = RowSums.of(width, block)

    def rows(self, first: int, addend: BlockMatrix, width: int) -> BlockMatrix:
        """As many rows as ``addend`` has, from ``first`` on, plus that matrix of ``width`` columns."""
        filled = np.count_nonzero(np.diff(self._by_column.indptr[first : first + addend.height + 1]))
        result = BlockMatrix(np.zeros_like(addend.indptr), addend.columns[:0], addend.values[:0])
        done, room = 0, _BLOCKS_IN_A_ROW * filled + len(addend.columns)
        while done < addend.height:
            so_far = result.top(done)
            result = BlockMatrix(result.indptr, np.empty(room, np.uint32), np.empty((room, 4, 4)))
            result.columns[: len(so_far.columns)], result.values[: len(so_far.columns)] = so_far[1:]
            factors = *self._matrix, *self._prolongation, *self._by_column
            arrays: Any = *factors, *addend, *result, *self._recent, *self._inner, *RowSums.of(width, (4, 4))
            done = _rows(first, done, *arrays)
            room *= 4
        return result.top(addend.height)


@in_place_kernel
def _rows(
    first: int, done: int,
    a_indptr: Indices, a_columns: Indices, a_values: Floats,
    p_indptr: Indices, p_columns: Indices, p_values: Floats,
    pt_indptr: Indices, pt_rows: Indices, pt_entries: Indices,
    addend_indptr: Indices, addend_columns: Indices, addend_values: Floats,
    indptr: Indices, columns: Indices, values: Floats,
    ring_columns: Indices, ring_values: Floats, starts: Ints, lengths: Indices, written: Ints,
    inner_sums: Floats, inner_is_filled: Mask, inner_filled: Indices,
    sums: Floats, is_filled: Mask, filled: Indices,
) -> int:  # fmt: skip
    """Go on from row ``done`` until the result is whole or out of room. Returns the rows that it has."""
    ring = len(ring_columns)
    for row in range(done, len(indptr) - 1):
        count: Any = np.int64(0)
        for entry in range(addend_indptr[row], addend_indptr[row + 1]):
            count = add_to_row(
                sums, is_filled, filled, count, addend_columns[entry], load(addend_values, entry)
            )
        for link in range(pt_indptr[first + row], pt_indptr[first + row + 1]):
            fine = pt_rows[link]
            if written[0] - starts[fine] > ring:
                length: Any = np.int64(0)
                for entry in range(a_indptr[fine], a_indptr[fine + 1]):
                    factor, middle = load(a_values, entry), a_columns[entry]
                    for other in range(p_indptr[middle], p_indptr[middle + 1]):
                        product = times(factor, load(p_values, other))
                        length = add_to_row(
                            inner_sums, inner_is_filled, inner_filled, length, p_columns[other], product
                        )
                start = written[0]
                if (start & ring - 1) + length > ring:
                    start += ring - (start & ring - 1)
                move_row(
                    inner_sums,
                    inner_is_filled,
                    inner_filled,
                    length,
                    ring_columns,
                    ring_values,
                    start & ring - 1,
                )
                starts[fine], lengths[fine], written[0] = start, length, start + length
            weights, begin = load(p_values, pt_entries[link]), np.uint32(starts[fine] & ring - 1)
            for place in range(begin, np.uint32(begin + lengths[fine])):
                term = transposed_times(weights, load(ring_values, place))
                count = add_to_row(sums, is_filled, filled, count, ring_columns[place], term)
        if indptr[row] + count > len(columns):
            return row
        row_start: Any = np.int64(indptr[row])
        move_row(sums, is_filled, filled, count, columns, values, row_start)
        indptr[row + 1] = indptr[row] + count
    return len(indptr) - 1
