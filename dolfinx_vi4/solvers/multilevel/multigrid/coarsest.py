"""The direct solve at the bottom of a cycle. Every rank repeats it, which saves sending the answer."""

import numpy as np
from scipy.sparse import bsr_array, csr_array

from dolfinx_vi4.arrays import Floats, offsets
from dolfinx_vi4.linalg import skyline
from dolfinx_vi4.linalg.blocks import BlockMatrix
from dolfinx_vi4.parallel.halo import Halo
from dolfinx_vi4.system.operator import IndefiniteError

# Coarse functions can be dependent, so the diagonal is raised by the first of these fractions that serves.
_SHIFTS = (1e-13, 1e-11, 1e-9, 1e-7, 1e-5)
# Some vanish on the mesh altogether, and are shifted as if they had this much of a typical diagonal.
_VANISHING = 1e-8


class CoarsestSolver:
    """Every method is collective.

    Args:
        matrix: The owned rows.
        halo: Their layout.
        sweep: A coordinate of each owned node, by which the matrix is ordered into a band.
    """

    def __init__(self, matrix: BlockMatrix, halo: Halo, sweep: Floats) -> None:
        self._halo = halo
        self._counts = 4 * np.diff(halo.ranges)
        nodes = np.argsort(np.concatenate(halo.comm.allgather(sweep)), kind="stable")
        gathered = self._gather(matrix)
        self._order = skyline.narrow_order(gathered, (4 * nodes[:, None] + np.arange(4)).ravel())
        self._position = np.argsort(self._order)
        self._starts = skyline.envelope(gathered, self._position)
        self._values = skyline.fill(gathered, self._position, self._starts)
        diagonal = self._values[self._starts[1:] - 1]
        self._shift_scale = np.abs(diagonal) + _VANISHING * np.abs(diagonal).mean()
        self._factor: Floats | None = self._factorise()

    def add(self, change: BlockMatrix) -> None:
        """Add a matrix whose pattern lies within this one's."""
        gathered = self._gather(change)
        if gathered.nnz:
            self._values += skyline.fill(gathered, self._position, self._starts)
            self._factor = None

    def solve(self, right_side: Floats) -> Floats:
        if self._factor is None:
            self._factor = self._factorise()
        halo, whole = self._halo, np.empty(len(self._order))
        halo.comm.Allgatherv(right_side[: halo.owned], [whole, self._counts])
        ordered = whole[self._order]
        skyline.forward(self._starts, self._factor, len(ordered), ordered)
        skyline.backward(self._starts, self._factor, len(ordered), ordered)
        solution = np.zeros_like(right_side)
        solution[: halo.owned].flat = ordered[self._position[4 * halo.first : 4 * (halo.first + halo.owned)]]
        return solution

    def _gather(self, matrix: BlockMatrix) -> csr_array:
        halo = self._halo
        parts = halo.comm.allgather((np.diff(matrix.indptr), halo.to_global(matrix.columns), matrix.values))
        lengths, columns, values = (np.concatenate(part) for part in zip(*parts, strict=True))
        pattern = columns.astype(np.int32), offsets(lengths).astype(np.int32)
        return bsr_array((values, *pattern), shape=(self._counts.sum(),) * 2, blocksize=(4, 4)).tocsr()

    def _factorise(self) -> Floats:
        for shift in _SHIFTS:
            factor = self._values.copy()
            factor[self._starts[1:] - 1] += shift * self._shift_scale
            if skyline.eliminate(self._starts, factor, len(self._order)):
                return factor
        raise IndefiniteError
