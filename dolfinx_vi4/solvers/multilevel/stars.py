"""Sweeps of obstacle problems on the stars of the vertices, and a measure of the error that they leave.

A solution of lower degree differs from that of its richer space mostly from cell to cell, since the
difference is nearly orthogonal to all smooth functions. Local problems remove such an error at once.
"""

import math
from contextlib import closing

from mpi4py import MPI

import numpy as np

from dolfinx_vi4.arrays import Floats, Ints, offsets
from dolfinx_vi4.linalg.blocks import BlockMatrix
from dolfinx_vi4.linalg.box_problems import BoxProblems
from dolfinx_vi4.linalg.rows import OwnedRows
from dolfinx_vi4.parallel.collective import anywhere
from dolfinx_vi4.parallel.halo import Halo
from dolfinx_vi4.solvers.conjugate_gradients import ConjugateGradients
from dolfinx_vi4.solvers.free_motions import anchors
from dolfinx_vi4.solvers.history import History
from dolfinx_vi4.solvers.multilevel.multigrid.mesh_survey import Blocks, survey
from dolfinx_vi4.solvers.multilevel.multilevel_schwarz import MultilevelSchwarz
from dolfinx_vi4.solvers.solver import Outcome, Solver
from dolfinx_vi4.system.nonlinear import Hessian
from dolfinx_vi4.system.system import Point, System

# The first sweep does the work, and the second shows how much is left.
_SWEEPS = 2
# Cycles end once the latest has moved the point by less than this fraction of the error that would matter.
_SLIGHT, _MOST_CYCLES = 0.4, 8


class StarSweeps(Solver):
    """Improves a start, for an element of degree 3 or more and a convex energy.

    Its error estimate is the length of the last sweep, which says nothing of a smooth error.
    """

    # Clipping would leave spikes, which the neighbouring stars would copy.
    _needs_feasible_start = False

    def _minimise(self, system: System, start: Floats | None, history: History) -> Outcome:
        assert start is not None
        if not anywhere(system.comm, len(start)) or not (mesh := survey(system.operator.unknowns)).is_covered:
            # The supports leave too few unknowns for stars.
            return MultilevelSchwarz()._minimise(system, system.clip(start), history)
        after = system.point(start)
        with closing(Stars(system.hessian_at(start), mesh.blocks)) as stars:
            for _ in range(_SWEEPS):
                before, after = after, system.moved(after, stars.swept(system, after))
        length = math.sqrt(abs(system.dot(after.x - before.x, before.residual - after.residual)))
        return Outcome(after.x, system.relative(length, *after), residual=after.residual)

    @property
    def _rtol(self) -> float:
        return math.inf


def is_within(system: System, point: Point, distance: float) -> bool:
    """Whether multigrid cycles, with the contact held, move the point by no more than this. Collective."""
    x, hessian = point.x, system.hessian_at(point.x)
    fixed = system.active_on_bounds(point)
    fixed |= anchors(system.operator, fixed | (hessian.added_diagonal > 0))
    cg = ConjugateGradients(
        system.comm,
        lambda v: np.where(fixed, 0.0, hessian.apply(v)),
        MultilevelSchwarz()._preconditioner(system, hessian, fixed),
        np.where(fixed, 0.0, point.residual),
    )
    distance = max(distance, system.rounding_floor(x))
    while len(cg.gains) < _MOST_CYCLES and cg.norm <= distance:
        if not cg.step() or cg.gains[-1] <= (_SLIGHT * distance) ** 2:
            return cg.norm <= distance
    return False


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

    def close(self) -> None:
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
