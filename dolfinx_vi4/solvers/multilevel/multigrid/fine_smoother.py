"""The smoother of the problem's own level."""

import numpy as np

from dolfinx_vi4.arrays import Floats, Mask
from dolfinx_vi4.linalg.rows import OwnedRows
from dolfinx_vi4.parallel.collective import anywhere
from dolfinx_vi4.solvers.multilevel import tuning
from dolfinx_vi4.solvers.multilevel.multigrid.block_smoother import BlockSmoother
from dolfinx_vi4.solvers.multilevel.multigrid.smoother import Smoother
from dolfinx_vi4.solvers.multilevel.multigrid.stars import Blocks


class FineSmoother:
    """Point Gauss–Seidel on the unknowns that blocks do not cover, and then block Gauss–Seidel.

    Every method is collective. Vectors are as for ``Smoother``.
    """

    def __init__(self, rows: OwnedRows, diagonal: Floats, blocks: Blocks, is_covered: Mask) -> None:
        self.halo, self.diagonal = rows.halo, diagonal
        self._points = (
            Smoother(rows.matrix, rows.halo, is_covered) if anywhere(rows.halo.comm, ~is_covered) else None
        )
        self._blocks = BlockSmoother(rows, blocks, diagonal)

    @property
    def has_point_sweeps(self) -> bool:
        return self._points is not None

    def zeros(self) -> Floats:
        return np.zeros(self.halo.size)

    def set_diagonal(self, diagonal: Floats, is_active: Mask) -> None:
        """Replace the matrix's diagonal, and let sweeps skip the active unknowns."""
        self.diagonal = diagonal
        if self._points:
            self._points.set_diagonal(diagonal, is_active)
        self._blocks.set_diagonal(np.where(is_active, np.inf, diagonal))

    def forward(self, x: Floats, residual: Floats) -> None:
        """Sweeps that improve x and keep its ``residual`` up to date."""
        if self._points:
            for _ in range(tuning.POINT_SWEEPS):
                self._points.forward(x, residual)
        self._blocks.forward(x, residual)

    def backward(self, x: Floats, right_side: Floats) -> None:
        """The adjoint sweeps."""
        self._blocks.backward(x, right_side)
        if self._points:
            for _ in range(tuning.POINT_SWEEPS):
                self._points.backward(x, right_side)

    def destroy(self) -> None:
        self._blocks.destroy()
