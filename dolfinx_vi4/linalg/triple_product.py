"""Rows of PᵀA P, without ever storing A P, which is larger than A."""

import math
from typing import NamedTuple

import numpy as np

from dolfinx_vi4.arrays import Floats, Indices, Ints
from dolfinx_vi4.linalg import blocks
from dolfinx_vi4.linalg.blocks import BlockMatrix, RowSums, Transposed, add_to_row, move_row, sum_product_row
from dolfinx_vi4.linalg.jit import kernel
from dolfinx_vi4.linalg.simd import load, transposed_times

# Room for each row of the result, to begin with.
_BLOCKS_IN_A_ROW = 32


class _Recent(NamedTuple):
    """The latest rows of A P, in a ring. ``starts`` and ``written[0]`` count all blocks ever written."""

    columns: Indices
    values: Floats
    starts: Ints
    lengths: Indices
    written: Ints


class TripleProduct:
    """It is cheap if most rows of A are empty.

    Args:
        matrix: A.
        prolongation: P, with a row for each of A's columns.
        width: The number of P's columns.
    """

    def __init__(self, matrix: BlockMatrix, prolongation: BlockMatrix, width: int) -> None:
        self._factors = matrix, prolongation, blocks.transpose(prolongation, width, matrix.filled_rows())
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
        filled = np.count_nonzero(np.diff(self._factors[2].indptr[first : first + addend.height + 1]))
        result = BlockMatrix(np.zeros_like(addend.indptr), addend.columns[:0], addend.values[:0])
        outer, done, room = RowSums.of(width, (4, 4)), 0, _BLOCKS_IN_A_ROW * filled + len(addend.columns)
        while done < addend.height:
            so_far = result.top(done)
            result = BlockMatrix(result.indptr, np.empty(room, np.uint32), np.empty((room, 4, 4)))
            result.columns[: len(so_far.columns)], result.values[: len(so_far.columns)] = so_far[1:]
            done = _rows(*self._factors, first, done, addend, result, self._recent, self._inner, outer)
            room *= 2
        return result.top(addend.height)


@kernel
def _rows(
    matrix: BlockMatrix, prolongation: BlockMatrix, by_column: Transposed, first: int, done: int,
    addend: BlockMatrix, result: BlockMatrix, recent: _Recent, inner: RowSums, outer: RowSums,
) -> int:  # fmt: skip
    """Go on from row ``done`` until the result is whole or out of room. Returns the rows that it has."""
    ring, written = len(recent.columns), recent.written[0]
    while done < len(addend.indptr) - 1:
        count = 0
        for entry in range(addend.indptr[done], addend.indptr[done + 1]):
            count = add_to_row(outer, count, addend.columns[entry], load(addend.values, entry))
        for link in range(by_column.indptr[first + done], by_column.indptr[first + done + 1]):
            fine = by_column.rows[link]
            if written - recent.starts[fine] > ring:
                length = recent.lengths[fine] = sum_product_row(matrix, prolongation, fine, inner)
                if (written & ring - 1) + length > ring:
                    written += ring - (written & ring - 1)
                move_row(inner, length, recent.columns, recent.values, (written & ring - 1))
                recent.starts[fine] = written
                written += length
            weights, start = (
                load(prolongation.values, by_column.entries[link]),
                recent.starts[fine] & ring - 1,
            )
            for place in range(np.uint32(start), np.uint32(start + recent.lengths[fine])):
                term = transposed_times(weights, load(recent.values, place))
                count = add_to_row(outer, count, recent.columns[place], term)
        if result.indptr[done] + count > len(result.columns):
            move_row(outer, count, outer.columns, np.empty((count, 4, 4)), 0)
            break
        move_row(outer, count, result.columns, result.values, result.indptr[done])
        result.indptr[done + 1] = result.indptr[done] + count
        done += 1
    recent.written[0] = written
    return done
