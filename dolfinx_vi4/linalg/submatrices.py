"""Cholesky factors of principal submatrices of a sparse symmetric matrix."""

from typing import Any

import numpy as np

from dolfinx_vi4.arrays import Floats, Indices, Ints
from dolfinx_vi4.linalg.blocks import BlockMatrix
from dolfinx_vi4.linalg.jit import in_place_kernel
from dolfinx_vi4.linalg.simd import store, zero
from dolfinx_vi4.linalg.skyline import Skyline

_ABSENT = np.iinfo(np.uint32).max


class Submatrices:
    """Submatrix k has the rows and columns ``members[bounds[k]:bounds[k + 1]]``, in that order.

    Args:
        matrix: A scalar matrix with a row for every member, and no entry twice.
        width: Its number of columns.

    Attributes:
        factors: One block-diagonal matrix. Submatrix k has the rows of tiles from ``tile_bounds[k]`` on.
    """

    def __init__(self, matrix: BlockMatrix, width: int, members: Indices, bounds: Ints) -> None:
        self.matrix, self.members, self.bounds = matrix, members, bounds
        self.tile_bounds = np.zeros_like(bounds)
        np.cumsum((bounds[1:] - bounds[:-1] + 3) >> 2, out=self.tile_bounds[1:])
        self._position = np.full(width, _ABSENT, np.uint32)
        lengths = np.zeros(self.tile_bounds[-1], np.int64)
        _measure(matrix.indptr, matrix.columns, members, bounds, self.tile_bounds, self._position, lengths)
        self.factors = Skyline.of_lengths(lengths)

    def factorise(self, diagonal: Floats, chosen: Ints, tile_rows: Ints | None = None) -> int:
        """Factorise some submatrices, with ``diagonal`` for the matrix's own. Returns the failed pivots.

        ``tile_rows`` are their rows of tiles, unless all are chosen.
        """
        layout = self.members, self.bounds, self.tile_bounds, self._position
        arguments: Any = *self.matrix, diagonal, chosen, *layout, *self.factors
        _fill(*arguments)
        return self.factors.factorise(tile_rows)


@in_place_kernel
def _measure(
    indptr: Indices, columns: Indices, members: Indices, bounds: Ints, tile_bounds: Ints, position: Indices,
    lengths: Ints,
) -> None:  # fmt: skip
    for block in range(len(bounds) - 1):
        for k in range(bounds[block + 1] - bounds[block]):
            row, first = members[bounds[block] + k], np.uint32(k)
            for entry in range(indptr[row], indptr[row + 1]):
                other = position[columns[entry]]
                first = other if other < first else first
            position[row], tile_row = k, tile_bounds[block] + (k >> 2)
            length = (k >> 2) - (np.int64(first) >> 2) + 1
            if length > lengths[tile_row]:
                lengths[tile_row] = length
        for member in range(bounds[block], bounds[block + 1]):
            position[members[member]] = _ABSENT


@in_place_kernel
def _fill(
    indptr: Indices, columns: Indices, values: Floats, diagonal: Floats, chosen: Ints,
    members: Indices, bounds: Ints, tile_bounds: Ints, position: Indices, starts: Ints, tiles: Floats,
) -> None:  # fmt: skip
    for block in chosen:
        for k in range(bounds[block + 1] - bounds[block]):
            row, tile_row, lane = members[bounds[block] + k], tile_bounds[block] + (k >> 2), k & 3
            last = starts[tile_row + 1] - 1
            if lane == 0:
                for place in range(starts[tile_row], last + 1):
                    store(tiles, place, zero(tiles))
                tiles[last, 1, 1] = tiles[last, 2, 2] = tiles[last, 3, 3] = np.inf
            for entry in range(indptr[row], indptr[row + 1]):
                # Entries outside the lower triangle land on the diagonal, which is cheaper than a branch.
                j: Any = np.int64(position[columns[entry]])
                j = j if j < k else k
                tiles[np.uint64(last - (k >> 2) + (j >> 2)), j & 3, lane] = values[entry]
            tiles[last, lane, lane], position[row] = diagonal[row], k
        for member in range(bounds[block], bounds[block + 1]):
            position[members[member]] = _ABSENT
