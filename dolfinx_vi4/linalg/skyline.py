"""Cholesky factorisation A = L Lᵀ of small or banded matrices, in 4×4 tiles of their lower envelope.

Fill stays inside the envelope. An unknown whose diagonal entry is infinite is fixed at zero.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from dolfinx_vi4.arrays import Floats, Ints
from dolfinx_vi4.linalg.jit import in_place_kernel
from dolfinx_vi4.linalg.simd import load, store, times, transposed_times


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
        return _factorise(self.starts, self.tiles, rows, smallest, np.empty((2, 4, 4)))

    def solve(self, x: Floats) -> None:
        """Replace x, of shape (rows of tiles, 4), by A⁻¹x."""
        substitute(self.starts, self.tiles, 0, len(x), x)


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
    from scipy.sparse.csgraph import reverse_cuthill_mckee  # slow to import, and not always needed

    return reverse_cuthill_mckee(pattern, symmetric_mode=True).astype(np.int64)


@in_place_kernel
def _factorise(starts: Ints, tiles: Floats, rows: Ints, smallest: float, work: Floats) -> int:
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
