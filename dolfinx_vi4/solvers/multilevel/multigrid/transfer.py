"""Moves vectors and matrices between two levels."""

import math

import numpy as np

from dolfinx_vi4.arrays import Floats, Ints
from dolfinx_vi4.linalg import blocks
from dolfinx_vi4.linalg.blocks import BlockMatrix
from dolfinx_vi4.linalg.triple_product import TripleProduct
from dolfinx_vi4.parallel.collective import Route
from dolfinx_vi4.parallel.halo import Halo


class Transfer:
    """A prolongation P, whose columns are positions in the halo ``coarse``. Every method is collective.

    Args:
        prolongation: The rows that this rank owns, then any that it borrows.
        owned: The number of the former.
        coarse: The halo.
    """

    def __init__(self, prolongation: BlockMatrix, owned: int, coarse: Halo) -> None:
        self.coarse = coarse
        self.with_ghost_rows = prolongation
        self.prolongation = prolongation.top(owned)

    def restrict(self, fine: Floats) -> Floats:
        """Pᵀ fine, with zeros for ghosts."""
        result = np.zeros((self.coarse.size, 4))
        blocks.add_transposed_product(*self.prolongation, fine, result)
        self.coarse.collect(result)
        return result

    def add_prolonged(self, coarse: Floats, fine: Floats) -> None:
        """fine += P coarse."""
        self.coarse.forward(coarse)
        blocks.add_product(*self.prolongation, coarse, fine)

    def means(self, fine: Floats) -> Floats:
        """For each owned node, the mean of one number for each fine row, weighted by the node's function."""
        rows = self.prolongation
        weights = (
            np.abs(rows.values.reshape(len(rows.values), math.prod(rows.values.shape[1:]))[:, 0]) + 1e-12
        )
        terms = weights * np.repeat(fine, np.diff(rows.indptr)), weights
        sums = np.column_stack([np.bincount(rows.columns, each, self.coarse.size) for each in terms]).astype(
            float
        )
        self.coarse.collect(sums)
        return sums[: self.coarse.owned, 0] / sums[: self.coarse.owned, 1]

    def galerkin(self, matrix: BlockMatrix) -> BlockMatrix:
        """The owned rows of Pᵀ matrix P. The first call may add ghosts to ``coarse``, replacing it."""
        coarse = self.coarse
        product = TripleProduct(matrix, self.with_ghost_rows, coarse.size)
        arrived = _no_entries(coarse.owned)
        if coarse.comm.size > 1:
            foreign = product.rows(coarse.owned, _no_entries(len(coarse.ghosts)), coarse.size)
            rows = coarse.ghosts[foreign.row_of_entries()]
            route = Route(coarse.comm, coarse.owners(rows))
            rows, columns = route.send(np.column_stack([rows, coarse.to_global(foreign.columns)])).T
            arrived = blocks.from_entries(
                rows - coarse.first, self._positions(columns), route.send(foreign.values), coarse.owned
            )
        return product.rows(0, arrived, self.coarse.size)

    def _positions(self, columns: Ints) -> Ints:
        old = self.coarse
        missing = np.unique(columns[old.to_local(columns) < 0])
        if old.comm.allreduce(len(missing)):
            self.coarse = Halo(old.comm, old.owned, np.concatenate([old.ghosts, missing]))
            old.destroy()
        return self.coarse.to_local(columns)


def _no_entries(height: int) -> BlockMatrix:
    return BlockMatrix(np.zeros(height + 1, np.uint32), np.empty(0, np.uint32), np.empty((0, 4, 4)))
