"""Moves vectors and matrices between two levels."""

import numpy as np

from dolfinx_vi4.linalg import blocks
from dolfinx_vi4.linalg.arrays import Floats, Ints
from dolfinx_vi4.linalg.blocks import BlockMatrix
from dolfinx_vi4.linalg.collective import Route
from dolfinx_vi4.linalg.halo import Halo


class Transfer:
    """A prolongation P, whose columns are positions in the halo ``coarse``. Every method is collective.

    Args:
        prolongation: The rows that this rank owns, then any that it borrows.
        owned: The number of the former.
        coarse: Its ghosts must cover the Galerkin matrix's columns too before ``galerkin`` is called.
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

    def galerkin(self, matrix: BlockMatrix) -> BlockMatrix:
        """The owned rows of Pᵀ matrix P. The first call may add ghosts to ``coarse``, replacing it."""
        coarse = self.coarse
        half = blocks.product(matrix, self.with_ghost_rows, coarse.size)
        partial = blocks.transposed_product(self.prolongation, half, coarse.size)
        if coarse.comm.size == 1:
            return partial
        foreign = partial.take(np.arange(coarse.owned, partial.height))
        rows = coarse.ghosts[foreign.row_of_entries()]
        route = Route(coarse.comm, coarse.owners(rows))
        places = route.send(np.column_stack([rows, coarse.to_global(foreign.columns.astype(np.int64))]))
        arrived = blocks.from_entries(
            places[:, 0] - coarse.first,
            self._positions(places[:, 1]),
            route.send(foreign.values),
            coarse.owned,
        )
        return blocks.total(partial.top(coarse.owned), arrived, self.coarse.size)

    def _positions(self, columns: Ints) -> Ints:
        old = self.coarse
        missing = np.unique(columns[old.to_local(columns) < 0])
        if old.comm.allreduce(len(missing)):
            self.coarse = Halo(old.comm, old.owned, np.concatenate([old.ghosts, missing]))
            old.destroy()
        return self.coarse.to_local(columns)
