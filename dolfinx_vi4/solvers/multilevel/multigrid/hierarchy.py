"""The levels, their Galerkin matrices, and the cycle."""

import math
from typing import Any

import numpy as np

from dolfinx_vi4.arrays import Floats, Mask
from dolfinx_vi4.linalg.blocks import BlockMatrix, diagonal_matrix
from dolfinx_vi4.parallel.collective import anywhere, dot
from dolfinx_vi4.solvers.multilevel import tuning
from dolfinx_vi4.solvers.multilevel.multigrid import bicubics
from dolfinx_vi4.solvers.multilevel.multigrid.cell_shapes import CellShapes
from dolfinx_vi4.solvers.multilevel.multigrid.coarsest import CoarsestSolver
from dolfinx_vi4.solvers.multilevel.multigrid.fine_smoother import FineSmoother
from dolfinx_vi4.solvers.multilevel.multigrid.grids import GradedGrid, first_grid
from dolfinx_vi4.solvers.multilevel.multigrid.smoother import Smoother
from dolfinx_vi4.solvers.multilevel.multigrid.splitting import split_into_pieces
from dolfinx_vi4.solvers.multilevel.multigrid.stars import choose_blocks
from dolfinx_vi4.solvers.multilevel.multigrid.transfer import Transfer
from dolfinx_vi4.solvers.multilevel.multigrid.truncation import change_of_truncation
from dolfinx_vi4.system.operator import Operator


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
        self._added_diagonal, self._has_added_diagonal = np.zeros(halo.owned), False
        self._is_active, self.active = np.zeros(halo.size, bool), np.zeros(0, np.int64)
        self._is_border = operator.rows.is_border
        shapes = CellShapes.of(unknowns.mesh)
        grid, blocks = first_grid(unknowns, shapes), choose_blocks(unknowns, shapes, halo.first)
        del shapes
        self._halo = halo
        self.smoothers: list[Any] = []
        self.transfers: list[Transfer] = []
        self._coarsest = self._coarsen(grid)
        del grid
        # Last, so that it can use the memory that the grids' set-up has freed.
        self._fine = FineSmoother(operator.rows, operator.diagonal, *blocks)
        self.smoothers.insert(0, self._fine)
        self._first_doubling = int(self._fine.has_point_sweeps)

    def truncate(self, is_active: Mask) -> None:
        """From now on, fix these fine unknowns at zero. Only rows near a change are updated."""
        halo = self._halo
        before, after = self._is_active, halo.extended(is_active)
        if anywhere(halo.comm, before != after):
            self._is_active, self.active = after, np.flatnonzero(after)
            self._fine.set_diagonal(self._fine.diagonal, is_active)
            change = change_of_truncation(self._matrix, self._is_border, before, after)
            self.add(1, self.transfers[0].galerkin(change))
            if self._has_added_diagonal:
                self._add_diagonal_to_grids(self._added_diagonal * (1.0 * before[: halo.owned] - is_active))

    def add_diagonal(self, change: Floats) -> None:
        """Add a diagonal, given by its owned entries, to the fine matrix. The sum must stay definite."""
        self._added_diagonal += change
        self._has_added_diagonal = True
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

    def smooth_norm(self, residual: Floats) -> float:
        """Roughly the energy norm of the smooth part of A⁻¹ residual, at a tenth of the cost of a cycle."""
        transfers = self.transfers[:2]
        for transfer in transfers:
            residual = transfer.restrict(residual)
        square = dot(self._halo.comm, residual.ravel(), self.cycle(len(transfers), residual).ravel())
        return math.sqrt(max(square, 0.0))

    def cycle(self, level: int, right_side: Floats) -> Floats:
        """A symmetric positive definite approximation of A⁻¹ right_side.

        Grids that ignore the boundary lose a little on each level, so the second and third are visited
        twice, as in a W-cycle. Doing so further down would save no cycles, and cost many messages. So is the
        first, if the fine level has blocks everywhere, since a visit then costs little beside their sweeps.
        """
        if level == len(self.transfers):
            return self._coarsest.solve(right_side)
        smoother, transfer, sweeps = (
            self.smoothers[level],
            self.transfers[level],
            tuning.POINT_SWEEPS if level else 1,
        )
        x, residual = smoother.zeros(), right_side.copy()
        for _ in range(sweeps):
            smoother.forward(x, residual)
        if level == 0:
            residual[self.active] = 0
        coarse_residual = transfer.restrict(residual)
        correction = self.cycle(level + 1, coarse_residual)
        if self._first_doubling <= level < min(len(self.transfers) - 1, tuning.LAST_DOUBLED_LEVEL):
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
        matrix, halo = self._matrix, self._halo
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
            if (
                halo.ranges[-1] <= tuning.COARSEST_NODES
                or halo.ranges[-1] > tuning.LEAST_SHRINKAGE * finer_size
            ):
                across, along = grid.sites.points.T[np.argsort(grid.cells)]
                return CoarsestSolver(matrix, halo, along + 1e-6 * across / grid.cells.min())

    def _add_diagonal_to_grids(self, change: Floats) -> None:
        if anywhere(self._halo.comm, change):
            self.add(1, self.transfers[0].galerkin(diagonal_matrix(change)))
