"""The levels, their Galerkin matrices, and the cycle."""

from typing import Any

from mpi4py import MPI

import numpy as np

from dolfinx_vi4.arrays import Floats, Indices, Ints, Mask, offsets
from dolfinx_vi4.linalg.blocks import BlockMatrix, diagonal_matrix
from dolfinx_vi4.linalg.jit import in_place_kernel
from dolfinx_vi4.parallel.collective import anywhere
from dolfinx_vi4.solvers.multilevel.multigrid import bicubics
from dolfinx_vi4.solvers.multilevel.multigrid.cell_shapes import CellShapes
from dolfinx_vi4.solvers.multilevel.multigrid.coarsest import CoarsestSolver
from dolfinx_vi4.solvers.multilevel.multigrid.fine_smoother import FineSmoother
from dolfinx_vi4.solvers.multilevel.multigrid.grids import GradedGrid, first_grid
from dolfinx_vi4.solvers.multilevel.multigrid.smoother import Smoother
from dolfinx_vi4.solvers.multilevel.multigrid.splitting import split_into_pieces
from dolfinx_vi4.solvers.multilevel.multigrid.stars import choose_blocks
from dolfinx_vi4.solvers.multilevel.multigrid.transfer import Transfer
from dolfinx_vi4.system.operator import Operator

_COARSEST_NODES = 120
_SHRINKAGE = 0.75
_SWEEPS = 2
_LAST_DOUBLED = 3


class Hierarchy:
    """A multigrid preconditioner. Level 0 is the problem's own, and the others are Hermite grids.

    Every method is collective.

    Attributes:
        smoothers: A ``FineSmoother``, then a ``Smoother`` for each grid.
        transfers: Entry l joins levels l and l + 1.
        active: The fine unknowns, ghosts included, that are truncated.
    """

    def __init__(self, operator: Operator) -> None:
        unknowns, halo = operator.unknowns, operator.rows.halo
        self._matrix, self._diagonal = operator.rows.matrix, operator.diagonal
        self._added_diagonal = np.zeros(halo.owned)
        self._is_active, self.active = np.zeros(halo.size, bool), np.zeros(0, np.int64)
        shapes = CellShapes.of(unknowns.mesh)
        grid, blocks = first_grid(unknowns, shapes), choose_blocks(unknowns, shapes, halo.first)
        del shapes
        self._fine = FineSmoother(operator.rows, operator.diagonal, *blocks)
        self.smoothers: list[Any] = [self._fine]
        self.transfers: list[Transfer] = []
        self._coarsest = self._coarsen(grid)

    def truncate(self, is_active: Mask) -> None:
        """From now on, fix these fine unknowns at zero. Only rows near a change are updated."""
        halo = self._fine.halo
        before, after = self._is_active, halo.extended(is_active)
        changed = np.flatnonzero(before != after)
        if anywhere(halo.comm, len(changed)):
            self._is_active, self.active = after, np.flatnonzero(after)
            self._fine.set_diagonal(self._fine.diagonal, is_active)
            near = np.zeros(halo.size, bool)
            near[self._matrix.take(changed[changed < halo.owned]).columns] = True
            # The matrix is symmetric, so the owner of a change knows which rows here it touches.
            halo.reverse(near, MPI.MAX)
            change = _change_of_truncation(self._matrix, np.flatnonzero(near[: halo.owned]), before, after)
            self.add(1, self.transfers[0].galerkin(change))
            self._add_diagonal_to_grids(
                self._added_diagonal * (before[: halo.owned] ^ is_active) * (1 - 2 * is_active)
            )

    def add_diagonal(self, change: Floats) -> None:
        """Add a diagonal, given by its owned entries, to the fine matrix. The sum must stay definite."""
        self._added_diagonal += change
        is_active = self._is_active[: len(change)]
        self._fine.set_diagonal(self._diagonal + self._added_diagonal, is_active)
        self._add_diagonal_to_grids(np.where(is_active, 0.0, change))

    def add(self, level: int, change: BlockMatrix) -> None:
        """Add to the matrix of a grid, and its Galerkin images to those below."""
        self.smoothers[level].add(change)
        if level == len(self.transfers):
            self._coarsest.add(change)
        else:
            self.add(level + 1, self.transfers[level].galerkin(change))

    def negated_product(self, level: int, x: Floats) -> Floats:
        """−A x on a grid."""
        result = self.smoothers[level].zeros()
        self.smoothers[level].subtract_product(x, result)
        return result

    def cycle(self, level: int, right_side: Floats) -> Floats:
        """A symmetric positive definite approximation of A⁻¹ right_side.

        Grids that ignore the boundary lose a little on each level, so the second and third are visited
        twice, as in a W-cycle. Doing so further down would save no cycles, and cost many messages.
        """
        if level == len(self.transfers):
            return self._coarsest.solve(right_side)
        smoother, transfer, sweeps = self.smoothers[level], self.transfers[level], _SWEEPS if level else 1
        x, residual = smoother.zeros(), right_side.copy()
        for _ in range(sweeps):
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
        for _ in range(sweeps):
            smoother.backward(x, right_side)
        return x

    def destroy(self) -> None:
        self._fine.destroy()
        for transfer in self.transfers:
            transfer.coarse.destroy()

    def _coarsen(self, grid: GradedGrid) -> CoarsestSolver:
        """Add grids until one is small enough to factorise."""
        matrix, halo = self._matrix, self._fine.halo
        while True:
            interpolation, nodes = bicubics.interpolation(halo.comm, grid.sites.with_ghosts(halo))
            prolongation, coarse, nodes = split_into_pieces(halo, matrix, interpolation, nodes)
            transfer = Transfer(prolongation, halo.owned, coarse)
            del interpolation
            matrix = transfer.galerkin(matrix)
            halo, finer_size, grid = transfer.coarse, halo.ranges[-1], grid.coarser(nodes, transfer)
            self.transfers.append(transfer)
            self.smoothers.append(Smoother(matrix, halo))
            # Grids stop shrinking once they are coarser than the plate's separate parts or refined spots.
            if halo.ranges[-1] <= _COARSEST_NODES or halo.ranges[-1] > _SHRINKAGE * finer_size:
                across, along = grid.sites.points.T[np.argsort(grid.cells)]
                return CoarsestSolver(matrix, halo, along + 1e-6 * across / grid.cells.min())

    def _add_diagonal_to_grids(self, change: Floats) -> None:
        if anywhere(self._fine.halo.comm, change):
            self.add(1, self.transfers[0].galerkin(diagonal_matrix(change)))


def _change_of_truncation(matrix: BlockMatrix, rows: Ints, before: Mask, after: Mask) -> BlockMatrix:
    """What is added to some rows when the cleared rows and columns go from ``before`` to ``after``."""
    most = int((matrix.indptr[rows + 1] - matrix.indptr[rows]).sum()) + 1
    lengths, columns, values = np.zeros(matrix.height, np.uint32), np.empty(most, np.uint32), np.empty(most)
    _collect_changes(*matrix, rows, before, after, lengths, columns, values)
    return BlockMatrix(offsets(lengths), columns, values).top(matrix.height)


@in_place_kernel
def _collect_changes(
    indptr: Indices, columns: Indices, values: Floats, rows: Ints, before: Mask, after: Mask,
    lengths: Indices, changed: Indices, changes: Floats,
) -> None:  # fmt: skip
    count = 0
    for row in rows:
        start = count
        for entry in range(indptr[row], indptr[row + 1]):
            column = columns[entry]
            sign = np.int64(before[row] | before[column]) - (after[row] | after[column])
            changed[count], changes[count] = column, sign * values[entry]
            count += sign != 0
        lengths[row] = count - start
