"""Solvers for a start from a poorer space, of a lower degree or on a coarser mesh.

Its error varies mostly from cell to cell, since it is nearly orthogonal to all smooth functions. Obstacle
problems on the stars of the vertices remove such an error at once.
"""

import math
from contextlib import closing
from dataclasses import dataclass

import numpy as np

from dolfinx_vi4.arrays import Floats
from dolfinx_vi4.parallel.collective import anywhere
from dolfinx_vi4.solvers.conjugate_gradients import ConjugateGradients
from dolfinx_vi4.solvers.free_motions import anchors
from dolfinx_vi4.solvers.history import History
from dolfinx_vi4.solvers.multilevel.multigrid.mesh_survey import survey
from dolfinx_vi4.solvers.multilevel.multilevel_schwarz import MultilevelSchwarz
from dolfinx_vi4.solvers.multilevel.newton_step import FactorisedMultigrid
from dolfinx_vi4.solvers.multilevel.stars import Stars
from dolfinx_vi4.solvers.solver import Outcome, Solver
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
                before, after = after, system.moved(after, stars.swept(system, after).x)
        length = math.sqrt(abs(system.dot(after.x - before.x, before.residual - after.residual)))
        return Outcome(after.x, system.relative(length, *after), residual=after.residual)

    @property
    def _rtol(self) -> float:
        return math.inf


@dataclass(frozen=True)
class StarMultigrid(MultilevelSchwarz):
    """The default solver, for a convex energy and a start whose contact set is right to about a cell.

    It sweeps over the stars at that set before the first Newton step, and after each. The default solver's
    patches reach farther, but at a high degree cost ten times more. They join in if the solve drags on.
    """

    _needs_feasible_start = False

    def _minimise(self, system: System, start: Floats | None, history: History) -> Outcome:
        has_bounds = anywhere(system.comm, np.isfinite([system.lower, system.upper]))
        if start is None or not has_bounds or not (mesh := survey(system.operator.unknowns)).is_covered:
            return super()._minimise(system, None if start is None else system.clip(start), history)
        levels, point = self._levels(system), system.point(start)
        is_near = (start <= system.lower) | (start >= system.upper) | (system.active_sides(point) != 0)
        levels.stars = stars = Stars(system.majorant_at(start), mesh.blocks)
        try:
            return super()._minimise(system, stars.swept(system, point, is_near).x, history)
        finally:
            levels.stars = None
            stars.close()


class StarFactors(StarMultigrid):
    """The same iteration with sparse factors in place of cycles, for a mesh that is finer than any grid.

    Its local problems move the contact set, so it needs far fewer factorisations than ``ActiveSet``.
    """

    _multigrid = FactorisedMultigrid
    _option_readers = ("A_", "direct_")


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
