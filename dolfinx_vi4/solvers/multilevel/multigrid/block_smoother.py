"""Block Gauss–Seidel (multiplicative Schwarz) on the fine level, with overlapping blocks solved exactly."""

import numpy as np

from dolfinx_vi4.arrays import Floats, Indices, Ints, offsets, spans
from dolfinx_vi4.linalg.blocks import BlockMatrix
from dolfinx_vi4.linalg.jit import in_place_kernel, inlined
from dolfinx_vi4.linalg.overlap import fetch_rows
from dolfinx_vi4.linalg.rows import OwnedRows
from dolfinx_vi4.linalg.simd import prefetch
from dolfinx_vi4.linalg.skyline import substitute
from dolfinx_vi4.linalg.submatrices import Submatrices
from dolfinx_vi4.parallel.collective import anywhere
from dolfinx_vi4.parallel.halo import Halo
from dolfinx_vi4.solvers.multilevel.multigrid.stars import Blocks

# A block's rows are scattered in memory, so they are fetched this many rows before they are used.
_AHEAD = 8


class BlockSmoother:
    """Sweeps over blocks, in one order or its reverse. Every method is collective.

    Blocks that no other rank feels are relaxed on all ranks at once. The shared ones follow, one colour of
    ranks at a time, so a sweep is multiplicative on any number of ranks. Vectors are as for ``Smoother``.

    Args:
        diagonal: That of ``rows``.
    """

    def __init__(self, rows: OwnedRows, blocks: Blocks, diagonal: Floats) -> None:
        halo = rows.halo
        self._owned = halo.owned
        self._shared: _Relaxation | None = None
        if halo.comm.size > 1 and anywhere(halo.comm, len(blocks.members)):
            blocks, shared = _inner_and_shared(rows, blocks)
            self._share(rows, shared, diagonal)
        self._inner = _Relaxation(
            rows.matrix, halo.size, blocks.members - halo.first, blocks.bounds, diagonal
        )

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

    def destroy(self) -> None:
        if self._shared is not None:
            self._halo.destroy()

    def _share(self, rows: OwnedRows, blocks: Blocks, diagonal: Floats) -> None:
        """Copy what the shared blocks touch, this rank's own unknowns too, as the ghosts of a new halo."""
        comm = rows.halo.comm
        wanted, members = np.unique(blocks.members, return_inverse=True)
        lengths, columns, values = fetch_rows(rows, wanted)
        ghosts = np.concatenate([wanted, np.setdiff1d(columns, wanted)])
        order = np.argsort(ghosts)
        places = order[np.searchsorted(ghosts, columns, sorter=order)].astype(np.uint32)
        self._halo = Halo(comm, self._owned, ghosts)
        self._buffer = np.zeros(self._halo.size)
        colours = self._halo.rank_colours(writing=True)
        self._colour, self._colours = colours[comm.rank], range(colours.max() + 1)
        matrix = BlockMatrix(offsets(lengths), places, values)
        self._shared = _Relaxation(matrix, len(ghosts), members, blocks.bounds, self._copies(diagonal))

    def _copies(self, values: Floats) -> Floats:
        return self._halo.extended(values[: self._owned])[self._owned :]

    def _add_to_owners(self, change: Floats, values: Floats) -> None:
        self._buffer[: self._owned], self._buffer[self._owned :] = values[: self._owned], change
        self._halo.reverse(self._buffer)
        values[: self._owned] = self._buffer[: self._owned]


def _inner_and_shared(rows: OwnedRows, blocks: Blocks) -> tuple[Blocks, Blocks]:
    halo = rows.halo
    is_inner = np.append(~rows.is_border, False)
    inner = np.logical_and.reduceat(
        is_inner[(blocks.members - halo.first).clip(-1, halo.owned)], blocks.bounds[:-1]
    )
    starts, sizes = blocks.bounds[:-1], np.diff(blocks.bounds)
    first, second = (
        Blocks(blocks.members[spans(starts[chosen], sizes[chosen])], offsets(sizes[chosen]).astype(np.int64))
        for chosen in (inner, ~inner)
    )
    return first, second


class _Relaxation:
    """Blocks on one rank, with their factors."""

    def __init__(
        self, matrix: BlockMatrix, width: int, members: Ints, bounds: Ints, diagonal: Floats
    ) -> None:
        self._blocks = Submatrices(matrix, width, members.astype(np.uint32), bounds)
        self._matrix_diagonal = diagonal
        self._work = np.zeros((np.diff(self._blocks.tile_bounds).max(initial=0), 4))
        self._added = np.zeros(len(diagonal))
        # Blocks are factorised when a sweep needs them, since the first active set changes many.
        self.diagonal = diagonal
        self._factorised: Floats | None = None

    def _update(self) -> None:
        blocks, diagonal = self._blocks, self.diagonal
        chosen, rows = np.arange(len(blocks.bounds) - 1), None
        if self._factorised is not None:
            is_changed = (diagonal != self._factorised).take(blocks.members)
            chosen = np.flatnonzero(np.logical_or.reduceat(is_changed, blocks.bounds[:-1]))
            rows = spans(blocks.tile_bounds[chosen], np.diff(blocks.tile_bounds)[chosen])
        # A pivot that rounding has spoilt only leaves its unknown to the other blocks and levels.
        blocks.factorise(diagonal, chosen, rows)
        self._factorised = diagonal
        self._added = np.where(diagonal < np.inf, diagonal - self._matrix_diagonal, 0.0)

    def sweep(self, x: Floats, right_side: Floats, is_backward: bool) -> None:
        blocks = self._blocks
        if self._factorised is not self.diagonal and len(blocks.members):
            self._update()
        layout = blocks.members, blocks.bounds, blocks.tile_bounds
        _sweep(*blocks.matrix, self._added, *layout, *blocks.factors, self._work, x, right_side, is_backward)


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
