"""Cholesky factorisation A = L Lᵀ of small or banded matrices, in 4×4 tiles of their lower envelope.

Fill stays inside the envelope. An unknown whose diagonal entry is infinite is fixed at zero.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from dolfinx_vi4.arrays import Floats, Indices, Ints, spans
from dolfinx_vi4.linalg.blocks import BlockMatrix
from dolfinx_vi4.linalg.jit import in_place_kernel
from dolfinx_vi4.linalg.simd import load, store, times, transposed_times, zero

_ABSENT = np.iinfo(np.uint32).max


class Skyline(NamedTuple):
    """Row i of tiles is ``tiles[starts[i]:starts[i + 1]]``, and ends at the diagonal.

    Each tile is stored transposed. ``factorise`` replaces the tiles by those of L, and those on the
    diagonal by their inverses.
    """

    starts: Ints
    tiles: Floats

    @classmethod
    def of_lengths(cls, lengths: Ints) -> "Skyline":
        """A matrix of zeros with so many tiles in each row."""
        starts = np.zeros(len(lengths) + 1, np.int64)
        np.cumsum(lengths, out=starts[1:])
        return cls(starts, np.zeros((starts[-1], 4, 4)))

    def factorise(self, rows: Ints | None = None, smallest: float = 0.0) -> int:
        """Factorise in place, and return the number of failed pivots. Their unknowns are fixed at zero.

        Args:
            rows: The rows of tiles, in increasing order, of whole diagonal blocks. The default is all.
            smallest: A pivot fails unless it is above this fraction of its diagonal entry.
        """
        rows = np.arange(len(self.starts) - 1) if rows is None else rows
        return factorise_rows(self.starts, self.tiles, rows, smallest, np.empty((2, 4, 4)))

    def solve(self, x: Floats) -> None:
        """Replace x, of shape (rows of tiles, 4), by A⁻¹x."""
        substitute(self.starts, self.tiles, 0, len(x), x)


class Submatrices:
    """Cholesky factors of principal submatrices of a sparse symmetric matrix.

    Submatrix k has the rows and columns ``members[bounds[k]:bounds[k + 1]]``, in that order.

    Args:
        matrix: A scalar matrix with a row for every member, and no entry twice.
        width: Its number of columns.

    Attributes:
        factors: One block-diagonal matrix. Submatrix k has the rows of tiles from ``tile_bounds[k]`` on.
    """

    def __init__(self, matrix: BlockMatrix, width: int, members: Indices, bounds: Ints) -> None:
        self.matrix, self.members, self.bounds = matrix, members, bounds
        self.tile_bounds = np.zeros_like(bounds)
        sizes = bounds[1:] - bounds[:-1]
        np.cumsum((sizes + 3) // 4, out=self.tile_bounds[1:])
        self._position = np.full(width, _ABSENT, np.uint32)
        lengths = np.zeros(self.tile_bounds[-1], np.int64)
        _measure(matrix.indptr, matrix.columns, members, bounds, self.tile_bounds, self._position, lengths)
        self.factors = Skyline.of_lengths(lengths)

    def fill(self, diagonal: Floats, chosen: Ints) -> None:
        """Put the lower triangles of some submatrices in ``factors``, with ``diagonal`` for their own."""
        layout = self.members, self.bounds, self.tile_bounds, self._position
        arguments: Any = *self.matrix, diagonal, chosen, *layout, *self.factors
        _fill(*arguments)

    def factorise(self, diagonal: Floats, chosen: Ints) -> int:
        """Fill and factorise some submatrices. Returns the number of failed pivots."""
        self.fill(diagonal, chosen)
        if len(chosen) == len(self.bounds) - 1:
            return self.factors.factorise()
        first, end = self.tile_bounds[chosen], self.tile_bounds[chosen + 1]
        return self.factors.factorise(spans(first, end - first))


def row_lengths(pattern: csr_array, order: Ints) -> Ints:
    """The envelope of a pattern with no empty row, once its rows and columns are put in ``order``."""
    position = np.empty(len(order), np.int32)
    position[order] = np.arange(len(order))
    first = np.minimum.reduceat(position.take(pattern.indices), pattern.indptr[:-1])
    return np.arange(1, len(order) + 1) - first[order]


def narrow_order(pattern: csr_array, order: Ints, enough: float) -> Ints:
    """``order`` if its mean row is at most ``enough`` √n long, else the better of it and Cuthill–McKee's."""
    entries = row_lengths(pattern, order).sum()
    if entries <= enough * len(order) ** 1.5:
        return order
    other = cuthill_mckee(pattern)
    return other if row_lengths(pattern, other).sum() < entries else order


def cuthill_mckee(pattern: csr_array) -> Ints:
    """The reverse Cuthill–McKee order of a symmetric pattern."""
    from scipy.sparse.csgraph import reverse_cuthill_mckee  # slow to import

    return reverse_cuthill_mckee(pattern, symmetric_mode=True).astype(np.int64)


@in_place_kernel
def factorise_rows(starts: Ints, tiles: Floats, rows: Ints, smallest: float, work: Floats) -> int:
    """``Skyline.factorise``, with two tiles of ``work``. Earlier rows of a block must be factorised."""
    failures = 0
    for i in rows:
        diagonal = starts[i + 1] - 1
        for place in range(starts[i], diagonal + 1):
            j = i - (diagonal - place)
            other = starts[j + 1] - 1
            shared, rest = place - starts[i], load(tiles, place)
            if other - starts[j] < shared:
                shared = other - starts[j]
            for back in range(-shared, 0):
                rest = rest - transposed_times(load(tiles, other + back), load(tiles, place + back))
            if j < i:
                store(tiles, place, times(load(tiles, other), rest))
            else:
                store(work, 0, rest)
        # Elimination turns the pair (what is left of the tile, I) into (Lᵀ, L⁻¹).
        for k in range(4):
            for column in range(4):
                work[1, k, column] = k == column
        for k in range(4):
            pivot, entry = work[0, k, k], tiles[diagonal, k, k]
            scale = pivot**-0.5 if pivot > smallest * entry and pivot > 0 else 0.0
            failures += scale == 0 and entry != np.inf
            for column in range(4):
                work[1, k, column] *= scale
            for later in range(k + 1, 4):
                factor = work[0, k, later] * scale
                for column in range(4):
                    work[0, later, column] -= factor * scale * work[0, k, column]
                    work[1, later, column] -= factor * work[1, k, column]
        store(tiles, diagonal, load(work, 1))
    return failures


@in_place_kernel
def substitute(starts: Ints, tiles: Floats, begin: int, end: int, x: Floats) -> None:
    """Solve in place with the diagonal block in the rows of tiles from ``begin`` to ``end``."""
    for i in range(end - begin):
        first, diagonal = starts[begin + i], starts[begin + i + 1] - 1
        rest = load(x, i)
        for place in range(first, diagonal):
            rest = rest - transposed_times(load(tiles, place), load(x, i - diagonal + place))
        store(x, i, times(load(tiles, diagonal), rest))
    for i in range(end - begin - 1, -1, -1):
        first, diagonal = starts[begin + i], starts[begin + i + 1] - 1
        solved = transposed_times(load(tiles, diagonal), load(x, i))
        store(x, i, solved)
        for place in range(diagonal - 1, first - 1, -1):
            j = i - diagonal + place
            store(x, j, load(x, j) - times(load(tiles, place), solved))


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
