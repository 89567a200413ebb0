"""The direct solve at the bottom of a cycle. Every rank repeats it, which saves sending the answer."""

import numpy as np
from scipy.sparse import csr_array

from dolfinx_vi4.arrays import Floats, Ints, offsets
from dolfinx_vi4.linalg import skyline
from dolfinx_vi4.linalg.blocks import BlockMatrix, diagonals
from dolfinx_vi4.parallel.halo import Halo
from dolfinx_vi4.system.operator import IndefiniteError

# Coarse functions can be dependent, so the diagonal is raised by the first of these fractions that serves.
_SHIFTS = tuple(10.0**-k for k in range(15, 4, -1))
# Some vanish on the mesh altogether, and are shifted as if they had this much of a typical diagonal.
_VANISHING = 1e-8


class CoarsestSolver:
    """A banded Cholesky factorisation of a grid's matrix, gathered on every rank. Every method is collective.

    Args:
        matrix: The owned rows.
        halo: Their layout.
        sweep: A coordinate of each owned node, by which the matrix may be ordered into a band.
    """

    def __init__(self, matrix: BlockMatrix, halo: Halo, sweep: Floats) -> None:
        self._halo = halo
        lengths, columns = np.diff(matrix.indptr), halo.to_global(matrix.columns)
        lengths, columns, sweep = self._gathered(lengths, columns, sweep)
        graph = csr_array((np.ones(len(columns), bool), columns, offsets(lengths)), shape=(len(lengths),) * 2)
        self._order = skyline.narrow_order(graph, np.argsort(sweep, kind="stable"), enough=2.0)
        self._position = np.argsort(self._order)
        self._position_here = self._position[halo.to_global(np.arange(halo.size))]
        self._matrix = skyline.Skyline.of_lengths(skyline.row_lengths(graph, self._order))
        self._diagonal_tiles = self._matrix.starts[1:] - 1
        self.set_matrix(matrix)

    def set_matrix(self, matrix: BlockMatrix) -> None:
        """Take the values of a matrix of the first one's pattern."""
        self._shifts = _SHIFTS
        self._factor: skyline.Skyline | None = None
        self._matrix.tiles[:] = 0
        self.add(matrix)
        diagonal = np.abs(diagonals(self._matrix.tiles)[self._diagonal_tiles])
        self._shift_scale = diagonal + _VANISHING * np.median(diagonal[diagonal > 0])

    def add(self, change: BlockMatrix) -> None:
        """Add a matrix whose entries are distinct and lie within this one's pattern."""
        i, j = self._position_here[change.columns], self._position_here[change.row_of_entries()]
        lower = np.flatnonzero(j <= i)
        places = self._diagonal_tiles[i] - (i - j)
        places, tiles = self._gathered(places[lower], change.values[lower])
        if len(places):
            self._matrix.tiles[places] += tiles
            self._factor = None

    def factor(self) -> skyline.Skyline:
        """It is computed only when needed, as several changes may come first."""
        if self._factor is None:
            self._factor = self._factorise()
        return self._factor

    def solve(self, right_side: Floats) -> Floats:
        halo, whole = self._halo, right_side
        if halo.comm.size > 1:
            whole = np.empty((len(self._order), 4))
            halo.comm.Allgatherv(right_side[: halo.owned], [whole, 4 * np.diff(halo.ranges)])
        ordered = whole.take(self._order, axis=0)
        self.factor().solve(ordered)
        solution = ordered.take(self._position_here, axis=0)
        solution[halo.owned :] = 0
        return solution

    def _gathered(self, *arrays: Floats | Ints) -> list[np.ndarray]:
        comm = self._halo.comm
        if comm.size == 1:
            return list(arrays)
        return [np.concatenate(parts) for parts in zip(*comm.allgather(arrays), strict=True)]

    def _factorise(self) -> skyline.Skyline:
        while self._shifts:
            factor = self._matrix._replace(tiles=self._matrix.tiles.copy())
            diagonals(factor.tiles)[self._diagonal_tiles] += self._shifts[0] * self._shift_scale
            if not factor.factorise():
                return factor
            self._shifts = self._shifts[1:]
        raise IndefiniteError
