"""The levels, their Galerkin matrices, and the cycle."""

from mpi4py import MPI

import numpy as np

from dolfinx_vi4.arrays import Floats, Indices, Ints, Mask
from dolfinx_vi4.linalg.blocks import BlockMatrix, diagonal_matrix
from dolfinx_vi4.linalg.jit import kernel
from dolfinx_vi4.parallel.collective import anywhere
from dolfinx_vi4.solvers.multilevel.multigrid import bicubics
from dolfinx_vi4.solvers.multilevel.multigrid.coarsest import CoarsestSolver
from dolfinx_vi4.solvers.multilevel.multigrid.grids import first_grid
from dolfinx_vi4.solvers.multilevel.multigrid.smoother import Smoother
from dolfinx_vi4.solvers.multilevel.multigrid.splitting import split_into_pieces
from dolfinx_vi4.solvers.multilevel.multigrid.transfer import Transfer
from dolfinx_vi4.system.operator import Operator

_COARSEST_NODES = 120
_SHRINKAGE = 0.75
_SWEEPS = 2
_LAST_DOUBLED = 3


class Hierarchy:
    """Level 0 is the problem's own; the others are Hermite grids. Every method is collective."""

    def __init__(self, operator: Operator) -> None:
        self._matrix = matrix = operator.rows.matrix
        halo, grid = operator.rows.halo, first_grid(operator.unknowns)
        self.smoothers = [Smoother(matrix, halo)]
        self.transfers: list[Transfer] = []
        self._is_held, self.active = np.zeros(halo.size, bool), np.zeros(0, np.int64)
        self._added_diagonal = np.zeros(halo.owned)
        while True:
            interpolation, nodes = bicubics.interpolation(halo.comm, grid.sites.with_ghosts(halo), grid.cells)
            prolongation, coarse, nodes = split_into_pieces(halo, matrix, interpolation, nodes)
            self.transfers.append(Transfer(prolongation, halo.owned, coarse))
            matrix = self.transfers[-1].galerkin(matrix)
            halo, finer_size, grid = self.transfers[-1].coarse, halo.ranges[-1], grid.coarser(nodes)
            self.smoothers.append(Smoother(matrix, halo))
            # Grids stop shrinking once they are coarser than the plate's separate parts.
            if halo.ranges[-1] <= _COARSEST_NODES or halo.ranges[-1] > _SHRINKAGE * finer_size:
                break
        across, along = grid.sites.points.T[np.argsort(grid.cells)]
        self._coarsest = CoarsestSolver(matrix, halo, along + 1e-6 * across / grid.cells.min())

    def truncate(self, held: Mask) -> None:
        """From now on, solve with these fine unknowns fixed. Only rows near a change are updated."""
        halo = self.smoothers[0].halo
        before, after = self._is_held, halo.extended(held)
        changed = np.flatnonzero(before != after)
        if anywhere(halo.comm, len(changed)):
            self._is_held, self.active = after, np.flatnonzero(after)
            self.smoothers[0].hold(held)
            near = np.zeros(halo.size, bool)
            near[self._matrix.take(changed[changed < halo.owned]).columns] = True
            # The matrix is symmetric, so the owner of a change knows which rows here it touches.
            halo.reverse(near, MPI.MAX)
            change = _change_of_holds(*self._matrix, np.flatnonzero(near[: halo.owned]), before, after)
            self.add(1, self.transfers[0].galerkin(BlockMatrix(*change)))
            self._add_diagonal_to_grids(self._added_diagonal * (before[: halo.owned] - held.astype(float)))

    hold = truncate

    def add_diagonal(self, change: Floats) -> None:
        """Add a diagonal, given by its owned entries, to the fine matrix. The sum must stay definite."""
        self._added_diagonal += change
        is_active = self._is_held[: len(change)]
        self.smoothers[0].diagonal += change
        self.smoothers[0].hold(is_active)
        self._add_diagonal_to_grids(np.where(is_active, 0.0, change))

    def _add_diagonal_to_grids(self, change: Floats) -> None:
        if anywhere(self.smoothers[0].halo.comm, change):
            self.add(1, self.transfers[0].galerkin(diagonal_matrix(change)))

    def add(self, level: int, change: BlockMatrix) -> None:
        """Add to the matrix of a grid, and its Galerkin images to those below."""
        self.smoothers[level].add(change)
        if level == len(self.transfers):
            self._coarsest.add(change)
        else:
            self.add(level + 1, self.transfers[level].galerkin(change))

    def negated_product(self, level: int, x: Floats) -> Floats:
        """−A x, or zero where an unknown is held."""
        result = self.smoothers[level].zeros()
        self.smoothers[level].subtract_product(x, result)
        if level == 0:
            result[self.active] = 0
        return result

    def cycle(self, level: int, right_side: Floats) -> Floats:
        """A symmetric positive definite approximation of A⁻¹ right_side.

        Grids that ignore the boundary lose a little on each level, so the second and third are visited
        twice, as in a W-cycle. Doing so further down would save no cycles, and cost many messages.
        """
        if level == len(self.transfers):
            return self._coarsest.solve(right_side)
        smoother, transfer = self.smoothers[level], self.transfers[level]
        x, residual = smoother.zeros(), right_side.copy()
        for _ in range(_SWEEPS):
            smoother.forward(x, residual)
        if level == 0:
            residual[self.active] = 0
        coarse_residual = transfer.restrict(residual)
        correction = self.cycle(level + 1, coarse_residual)
        if 0 < level < min(len(self.transfers) - 1, _LAST_DOUBLED):
            self.smoothers[level + 1].subtract_product(correction, coarse_residual)
            correction += self.cycle(level + 1, coarse_residual)
        transfer.add_prolonged(correction, x)
        if level == 0:
            x[self.active] = 0
        for _ in range(_SWEEPS):
            smoother.backward(x, right_side)
        return x

    def destroy(self) -> None:
        for transfer in self.transfers:
            transfer.coarse.destroy()


@kernel
def _change_of_holds(
    indptr: Indices, columns: Indices, values: Floats, rows: Ints, before: Mask, after: Mask
) -> tuple[Indices, Indices, Floats]:
    """What is added to a matrix when the rows and columns cleared in it go from ``before`` to ``after``."""
    most = 0
    for row in rows:
        most += indptr[row + 1] - indptr[row]
    starts, changed, changes, count = np.zeros_like(indptr), np.empty(most, np.uint32), np.empty(most), 0
    for row in rows:
        for entry in range(indptr[row], indptr[row + 1]):
            column = columns[entry]
            was, now = before[row] | before[column], after[row] | after[column]
            if was != now:
                changed[count], changes[count] = column, values[entry] if was else -values[entry]
                count += 1
        starts[row + 1] = count
    for row in range(len(indptr) - 1):
        starts[row + 1] = max(starts[row + 1], starts[row])
    return starts, changed[:count], changes[:count]
