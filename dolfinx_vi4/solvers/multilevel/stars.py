"""Sweeps of obstacle problems on the stars of the vertices. They remove an error that is not smooth."""

import numpy as np
from mpi4py import MPI

from dolfinx_vi4.arrays import Floats, Ints, offsets
from dolfinx_vi4.linalg.blocks import BlockMatrix
from dolfinx_vi4.linalg.box_problems import BoxProblems
from dolfinx_vi4.linalg.rows import OwnedRows
from dolfinx_vi4.parallel.halo import Halo
from dolfinx_vi4.solvers.multilevel.multigrid.mesh_survey import Blocks
from dolfinx_vi4.system.nonlinear import Hessian
from dolfinx_vi4.system.system import Point, System


class Stars:
    """Multiplicative Schwarz on some blocks, for a Hessian's sparse matrix. Every method is collective.

    Blocks that no other rank feels are solved on all ranks at once. The others follow, one colour of ranks
    at a time, so every local problem sees the latest values.
    """

    def __init__(self, hessian: Hessian, blocks: Blocks) -> None:
        rows = hessian.operator.rows
        matrix, self._halo = _with_rows_of(rows, blocks.members)
        halo, members = self._halo, self._halo.to_local(blocks.members)
        diagonal = halo.extended(hessian.operator.diagonal + hessian.added_diagonal)
        self._problems = BoxProblems(matrix, diagonal, members, blocks.bounds)
        is_felt = np.pad(rows.is_border, (0, len(halo.ghosts)), constant_values=True)
        is_shared = np.logical_or.reduceat(is_felt[members], blocks.bounds[:-1])
        self._inner, self._shared = np.flatnonzero(~is_shared), np.flatnonzero(is_shared)
        self._colours = halo.rank_colours(writing=True)

    def swept(self, system: System, start: Point) -> Floats:
        """The point after one sweep. What lies in a block is then feasible, even if ``start`` is not."""
        halo, owned = self._halo, self._halo.owned
        x, residual, lower, upper = map(halo.extended, (*start, system.lower, system.upper))
        self._problems.sweep(self._inner, x, residual, lower, upper)
        for colour in range(self._colours.max() + 1):
            halo.forward(x)
            halo.forward(residual)
            old_x, old_residual = x[owned:].copy(), residual[owned:].copy()
            if colour == self._colours[halo.comm.rank]:
                self._problems.sweep(self._shared, x, residual, lower, upper)
            residual[owned:] -= old_residual
            halo.collect(residual)
            # Values go back, not changes, so that what touches a bound touches it exactly.
            written = np.full(halo.size, -np.inf)
            written[owned:] = np.where(x[owned:] != old_x, x[owned:], -np.inf)
            halo.reverse(written, MPI.MAX)
            np.copyto(x, written, where=written > -np.inf)
        return x[:owned]

    def destroy(self) -> None:
        self._halo.destroy()


def _with_rows_of(rows: OwnedRows, unknowns: Ints) -> tuple[BlockMatrix, Halo]:
    """The owned rows, then those of the ghosts and of these global unknowns; and a halo for the columns."""
    halo, own = rows.halo, rows.matrix
    if halo.comm.size == 1:
        return own, Halo(halo.comm, halo.owned, halo.ghosts)
    further = np.unique(unknowns[halo.to_local(unknowns) < 0])
    fetched = [rows.fetch(each) for each in (halo.ghosts, further)]
    lengths, columns, values = (np.concatenate(part) for part in zip(*fetched, strict=True))
    beyond = np.setdiff1d(columns[halo.to_local(columns) < 0], further)
    wide = Halo(halo.comm, halo.owned, np.concatenate([halo.ghosts, further, beyond]))
    matrix = BlockMatrix(
        offsets(np.concatenate([np.diff(own.indptr), lengths])),
        np.concatenate([own.columns, wide.to_local(columns).astype(np.uint32)]),
        np.concatenate([own.values, values]),
    )
    return matrix, wide
