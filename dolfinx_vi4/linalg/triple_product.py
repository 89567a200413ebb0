"""Rows of PᵀA P, as (PᵀA)P. Only one row of PᵀA exists at a time, so it takes no memory."""

from typing import Any

import numpy as np

from dolfinx_vi4.arrays import Floats, Indices
from dolfinx_vi4.linalg import blocks
from dolfinx_vi4.linalg.blocks import BlockMatrix, add_to_row
from dolfinx_vi4.linalg.jit import in_place_kernel
from dolfinx_vi4.linalg.simd import load, transposed_times

# Room for each row of the result, to begin with. Pages of the surplus are never touched.
_BLOCKS_IN_A_ROW = 64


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

    def rows(self, first: int, addend: BlockMatrix, width: int) -> BlockMatrix:
        """As many rows as ``addend`` has, from ``first`` on, plus that matrix of ``width`` columns."""
        filled = np.count_nonzero(np.diff(self._by_column.indptr[first : first + addend.height + 1]))
        result = BlockMatrix(np.zeros_like(addend.indptr), addend.columns[:0], addend.values[:0])
        done, room = 0, _BLOCKS_IN_A_ROW * filled + len(addend.columns)
        inner = self._prolongation.height
        longest = min(inner, len(self._matrix.columns))
        while done < addend.height:
            so_far = result.top(done)
            result = BlockMatrix(result.indptr, np.empty(room, np.uint32), np.empty((room, 4, 4)))
            result.columns[: len(so_far.columns)], result.values[: len(so_far.columns)] = so_far[1:]
            half = np.empty(longest, np.uint32), np.empty((longest, *blocks.product_block(self._matrix)))
            latest = np.zeros(width, np.uint32), np.zeros(inner, np.uint32)
            factors = *self._matrix, *self._prolongation, *self._by_column
            arrays: Any = *factors, *addend, *result, *half, *latest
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
    half_columns: Indices, half_values: Floats, latest: Indices, half_latest: Indices,
) -> int:  # fmt: skip
    """Go on from row ``done`` until the result is whole or out of room. Returns the rows that it has.

    The ``half`` arrays hold the row of PᵀA, with its blocks transposed.
    """
    for row in range(done, len(indptr) - 1):
        start = end = np.int64(indptr[row])
        none = length = start - end
        for link in range(pt_indptr[first + row], pt_indptr[first + row + 1]):
            fine, weights = pt_rows[link], load(p_values, pt_entries[link])
            for entry in range(a_indptr[fine], a_indptr[fine + 1]):
                term = transposed_times(load(a_values, entry), weights)
                length = add_to_row(
                    half_latest, half_columns, half_values, none, length, a_columns[entry], term
                )
        for place in range(length):
            fine, factor = half_columns[place], load(half_values, place)
            half_latest[fine] = 0
            if end + p_indptr[fine + 1] - p_indptr[fine] + len(addend_columns) > len(columns):
                return row
            for entry in range(p_indptr[fine], p_indptr[fine + 1]):
                block = transposed_times(factor, load(p_values, entry))
                end = add_to_row(latest, columns, values, start, end, p_columns[entry], block)
        for entry in range(addend_indptr[row], addend_indptr[row + 1]):
            end = add_to_row(
                latest, columns, values, start, end, addend_columns[entry], load(addend_values, entry)
            )
        indptr[row + 1] = end
    return len(indptr) - 1
