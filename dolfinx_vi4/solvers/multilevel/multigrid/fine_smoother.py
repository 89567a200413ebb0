"""The smoother of the problem's own level: Gauss–Seidel on points, and on overlapping blocks."""

import numpy as np

from dolfinx_vi4.arrays import Floats, Indices, Ints, Mask, offsets
from dolfinx_vi4.linalg.blocks import BlockMatrix
from dolfinx_vi4.linalg.jit import in_place_kernel, inlined
from dolfinx_vi4.linalg.rows import OwnedRows
from dolfinx_vi4.linalg.simd import prefetch
from dolfinx_vi4.linalg.skyline import Submatrices, substitute
from dolfinx_vi4.parallel.collective import anywhere
from dolfinx_vi4.parallel.halo import Halo
from dolfinx_vi4.solvers.multilevel.multigrid.mesh_survey import Blocks
from dolfinx_vi4.solvers.multilevel.multigrid.smoother import Smoother

# A block's rows are scattered in memory, so they are fetched this many rows before they are used.
_AHEAD = 8


class FineSmoother:
    """Point Gauss–Seidel, unless blocks cover the mesh, and then block Gauss–Seidel.

    Every method is collective. Vectors are as for ``Smoother``.

    Attributes:
        diagonal, is_active: As last given to ``set_diagonal``.
    """

    def __init__(self, rows: OwnedRows, diagonal: Floats, blocks: Blocks, is_covered: bool) -> None:
        self.halo, self.is_covered = rows.halo, is_covered
        self._points = None if is_covered else Smoother(rows.matrix, rows.halo)
        has_blocks = anywhere(rows.halo.comm, len(blocks.members))
        self._blocks = BlockSmoother(rows, blocks, diagonal) if has_blocks else None
        self.set_diagonal(diagonal, np.zeros(len(diagonal), bool))

    def zeros(self) -> Floats:
        return np.zeros(self.halo.size)

    def set_matrix(self, rows: OwnedRows, diagonal: Floats) -> None:
        """Take the values of a matrix of the first one's pattern, with no unknown active."""
        self.halo = rows.halo
        if self._points:
            self._points.set_matrix(rows.matrix, rows.halo)
        if self._blocks:
            self._blocks.set_matrix(rows, diagonal)
        self.set_diagonal(diagonal, np.zeros(len(diagonal), bool))

    def set_diagonal(self, diagonal: Floats, is_active: Mask) -> None:
        """Replace the matrix's diagonal, and hold the active unknowns at zero."""
        self.diagonal, self.is_active, self._active = diagonal, is_active, np.flatnonzero(is_active)
        if self._points:
            self._points.set_diagonal(diagonal, is_active)
        if self._blocks:
            self._blocks.set_diagonal(np.where(is_active, np.inf, diagonal))

    def presmooth(self, x: Floats, residual: Floats) -> None:
        """Improve x, and keep its ``residual`` up to date."""
        if self._points:
            self._points.presmooth(x, residual)
        if self._blocks:
            self._blocks.forward(x, residual)
        residual[self._active] = 0

    def postsmooth(self, x: Floats, right_side: Floats) -> None:
        """The adjoint of ``presmooth``."""
        x[self._active] = 0
        if self._blocks:
            self._blocks.backward(x, right_side)
        if self._points:
            self._points.postsmooth(x, right_side)

    def failed_pivots(self) -> int:
        """Of this rank's blocks. A definite matrix has none, unless rounding spoils them."""
        return self._blocks.failed_pivots() if self._blocks else 0

    def destroy(self) -> None:
        if self._blocks:
            self._blocks.destroy()


class BlockSmoother:
    """Multiplicative Schwarz sweeps, with each block solved exactly. Every method is collective.

    Blocks that no other rank feels are relaxed on all ranks at once. The shared ones follow, one colour of
    ranks at a time, so a sweep is multiplicative on any number of ranks. Vectors are as for ``Smoother``.
    """

    def __init__(self, rows: OwnedRows, blocks: Blocks, diagonal: Floats) -> None:
        halo = rows.halo
        self._owned = halo.owned
        self._shared: _Relaxation | None = None
        if halo.comm.size > 1:
            blocks, shared = _inner_and_shared(rows, blocks)
            self._share(rows, shared)
        self._inner = _Relaxation(rows.matrix, halo.size, blocks.members - halo.first, blocks.bounds)
        self.set_matrix(rows, diagonal)

    def set_matrix(self, rows: OwnedRows, diagonal: Floats) -> None:
        """Take the values of a matrix of the first one's pattern."""
        self._inner.set_matrix(rows.matrix, diagonal)
        if self._shared is not None:
            self._shared.set_matrix(self._copied_rows(*rows.fetch(self._members)), self._copies(diagonal))

    def set_diagonal(self, diagonal: Floats) -> None:
        """Replace the diagonal. Infinity fixes an unknown."""
        self._inner.diagonal = diagonal
        if self._shared is not None:
            self._shared.diagonal = self._copies(diagonal)

    def forward(self, x: Floats, residual: Floats) -> None:
        """A sweep that improves x and keeps its ``residual`` up to date."""
        self._inner.sweep(x, residual, False)
        if self._shared is not None:
            for colour in self._colours:
                before = self._copies(residual)
                step, after = np.zeros_like(before), before.copy()
                if colour == self._colour:
                    self._shared.sweep(step, after, False)
                self._add_to_owners(step, x)
                self._add_to_owners(after - before, residual)

    def backward(self, x: Floats, right_side: Floats) -> None:
        """The adjoint sweep."""
        if self._shared is not None:
            wanted = self._copies(right_side)
            for colour in reversed(self._colours):
                before = self._copies(x)
                after = before.copy()
                if colour == self._colour:
                    self._shared.sweep(after, wanted, True)
                self._add_to_owners(after - before, x)
        self._inner.sweep(x, right_side, True)

    def failed_pivots(self) -> int:
        return sum(each.factorise() for each in (self._inner, self._shared) if each is not None)

    def destroy(self) -> None:
        if self._shared is not None:
            self._halo.destroy()

    def _share(self, rows: OwnedRows, blocks: Blocks) -> None:
        """Copy what the shared blocks touch, this rank's own unknowns too, as the ghosts of a new halo."""
        comm = rows.halo.comm
        self._members, places = np.unique(blocks.members, return_inverse=True)
        lengths, columns, values = rows.fetch(self._members)
        ghosts = np.concatenate([self._members, np.setdiff1d(columns, self._members)])
        self._halo = Halo(comm, self._owned, ghosts)
        self._buffer = np.zeros(self._halo.size)
        colours = self._halo.rank_colours(writing=True)
        self._colour, self._colours = colours[comm.rank], range(colours.max() + 1)
        matrix = self._copied_rows(lengths, columns, values)
        self._shared = _Relaxation(matrix, len(ghosts), places, blocks.bounds)

    def _copied_rows(self, lengths: Ints, columns: Ints, values: Floats) -> BlockMatrix:
        """Fetched rows, whose global columns become positions among the copies."""
        order = np.argsort(self._halo.ghosts)
        places = order[np.searchsorted(self._halo.ghosts, columns, sorter=order)]
        return BlockMatrix(offsets(lengths), places.astype(np.uint32), values)

    def _copies(self, values: Floats) -> Floats:
        return self._halo.extended(values[: self._owned])[self._owned :]

    def _add_to_owners(self, change: Floats, values: Floats) -> None:
        self._buffer[: self._owned], self._buffer[self._owned :] = values[: self._owned], change
        self._halo.reverse(self._buffer)
        values[: self._owned] = self._buffer[: self._owned]


def _inner_and_shared(rows: OwnedRows, blocks: Blocks) -> tuple[Blocks, Blocks]:
    """The blocks whose rows lie wholly on this rank, and the others."""
    positions = blocks.members - rows.halo.first
    is_shared = (positions < 0) | (positions >= rows.halo.owned)
    is_shared[~is_shared] = rows.is_border[positions[~is_shared]]
    has_shared = np.logical_or.reduceat(is_shared, blocks.bounds[:-1])
    return blocks.take(~has_shared), blocks.take(has_shared)


class _Relaxation:
    """Blocks on one rank. They are factorised only when needed, as the first active set changes many."""

    def __init__(self, pattern: BlockMatrix, width: int, members: Ints, bounds: Ints) -> None:
        self._blocks = Submatrices(pattern, width, members.astype(np.uint32), bounds)
        self._work = np.zeros((np.diff(self._blocks.tile_bounds).max(initial=0), 4))

    def set_matrix(self, matrix: BlockMatrix, diagonal: Floats) -> None:
        self._blocks.matrix = matrix
        self.diagonal = self._matrix_diagonal = diagonal
        self._factorised: Floats | None = None

    def sweep(self, x: Floats, right_side: Floats, is_backward: bool) -> None:
        if self._factorised is not self.diagonal:
            self.factorise()
        blocks = self._blocks
        layout = blocks.members, blocks.bounds, blocks.tile_bounds
        _sweep(*blocks.matrix, self._added, *layout, *blocks.factors, self._work, x, right_side, is_backward)

    def factorise(self) -> int:
        """The blocks whose diagonal has changed. Returns the number of failed pivots."""
        blocks, diagonal = self._blocks, self.diagonal
        chosen = np.arange(len(blocks.bounds) - 1)
        if self._factorised is not None:
            is_changed = (diagonal != self._factorised).take(blocks.members)
            chosen = np.flatnonzero(np.logical_or.reduceat(is_changed, blocks.bounds[:-1]))
        # A pivot that rounding has spoilt only leaves its unknown to the other blocks and levels.
        failures = blocks.factorise(diagonal, chosen)
        self._factorised = diagonal
        self._added = np.where(diagonal < np.inf, diagonal - self._matrix_diagonal, 0.0)
        return failures


@inlined
def _fetch(indptr: Indices, columns: Indices, values: Floats, row: int) -> None:
    """Ask for a row's cache lines, which hold 8 values or 16 columns."""
    entry = np.int64(indptr[row])
    while entry < indptr[row + 1]:
        prefetch(values, entry)
        prefetch(values, entry + 8)
        prefetch(columns, entry)
        entry += 16


@in_place_kernel
def _sweep(
    indptr: Indices, columns: Indices, values: Floats, added: Floats, members: Indices, bounds: Ints,
    tile_bounds: Ints, starts: Ints, tiles: Floats, work: Floats, x: Floats, right_side: Floats,
    is_backward: bool,
) -> None:  # fmt: skip
    """Going forward, ``right_side`` is the residual of x, and is updated."""
    for turn in range(len(bounds) - 1):
        block = len(bounds) - 2 - turn if is_backward else turn
        first, size = bounds[block], bounds[block + 1] - bounds[block]
        for k in range(size - 1, -1, -1):
            row = members[first + k]
            rest = right_side[row]
            if is_backward:
                _fetch(indptr, columns, values, members[first + k - _AHEAD if first + k >= _AHEAD else 0])
                rest -= added[row] * x[row]
                for entry in range(indptr[row], indptr[row + 1]):
                    rest -= values[entry] * x[columns[entry]]
            work[k >> 2, k & 3] = rest
        substitute(starts, tiles, tile_bounds[block], tile_bounds[block + 1], work)
        for k in range(size):
            row, step = members[first + k], work[k >> 2, k & 3]
            x[row] += step
            if not is_backward:
                ahead = first + k + _AHEAD
                _fetch(indptr, columns, values, members[ahead if ahead < len(members) else 0])
                right_side[row] -= added[row] * step
                for entry in range(indptr[row], indptr[row + 1]):
                    right_side[columns[entry]] -= values[entry] * step
