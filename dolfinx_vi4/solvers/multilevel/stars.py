"""Obstacle problems on the stars of the vertices, one after another."""

from mpi4py import MPI

import numpy as np

from dolfinx_vi4.arrays import Ints, Mask, offsets
from dolfinx_vi4.linalg.blocks import BlockMatrix
from dolfinx_vi4.linalg.box_problems import BoxProblems
from dolfinx_vi4.linalg.rows import OwnedRows
from dolfinx_vi4.parallel.collective import anywhere
from dolfinx_vi4.parallel.halo import Halo
from dolfinx_vi4.solvers.multilevel.multigrid.mesh_survey import Blocks
from dolfinx_vi4.system.nonlinear import Hessian
from dolfinx_vi4.system.system import Point, System

_MOST_SWEEPS = 3
# A local problem may leave violations of this fraction of its step. Neighbours will change them anyway.
_NEGLIGIBLE = 0.02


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
        self._problems = BoxProblems(matrix, diagonal, members, blocks.bounds, _NEGLIGIBLE)
        self._blocks = blocks._replace(members=members)
        self._is_shared = self._have_any(np.pad(rows.is_border, (0, len(halo.ghosts)), constant_values=True))
        self._colours = halo.rank_colours(writing=True)

    def swept(self, system: System, start: Point, wanted: Mask | None = None) -> Point:
        """The point after one sweep, and its residual in the quadratic model about ``start``.

        Only blocks with a ``wanted`` unknown are solved. They are then feasible, even if ``start`` is not.
        """
        halo, owned = self._halo, self._halo.owned
        x, residual, lower, upper = map(halo.extended, (*start, system.lower, system.upper))
        is_chosen = True if wanted is None else self._have_any(halo.extended(wanted))
        self._problems.sweep(np.flatnonzero(is_chosen & ~self._is_shared), x, residual, lower, upper)
        for colour in range(self._colours.max() + 1):
            halo.forward(x)
            halo.forward(residual)
            old_x, old_residual = x[owned:].copy(), residual[owned:].copy()
            if colour == self._colours[halo.comm.rank]:
                self._problems.sweep(np.flatnonzero(is_chosen & self._is_shared), x, residual, lower, upper)
            residual[owned:] -= old_residual
            halo.collect(residual)
            # Values go back, not changes, so that what touches a bound touches it exactly.
            written = np.full(halo.size, -np.inf)
            written[owned:] = np.where(x[owned:] != old_x, x[owned:], -np.inf)
            halo.reverse(written, MPI.MAX)
            np.copyto(x, written, where=written > -np.inf)
        return Point(x[:owned], residual[:owned])

    def relaxed(self, system: System, point: Point, negligible: float) -> Point:
        """After a few sweeps over the blocks with a violation above ``negligible``, in the energy norm."""
        for _ in range(_MOST_SWEEPS):
            if not anywhere(system.comm, wanted := _violations(system, point, negligible)):
                break
            point = self.swept(system, point, wanted)
        return point

    def close(self) -> None:
        self._halo.destroy()

    def _have_any(self, unknowns: Mask) -> Mask:
        return np.logical_or.reduceat(unknowns[self._blocks.members], self._blocks.bounds[:-1])


def _violations(system: System, point: Point, negligible: float) -> Mask:
    """The unknowns that pass a bound, or pull away from it, by more than ``negligible``."""
    (x, residual), diagonal = point, system.operator.diagonal
    pull = np.where((x == system.lower) | (x == system.upper), residual / diagonal, 0.0)
    return diagonal * (system.clip(x + pull) - x) ** 2 > negligible**2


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
