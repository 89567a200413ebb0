"""The default solver's outer loop: its starts and its stopping test."""

import math
from dataclasses import dataclass, replace

import numpy as np

from dolfinx_vi4.arrays import Floats, Mask
from dolfinx_vi4.parallel.collective import anywhere
from dolfinx_vi4.solvers.free_motions import rigid_start
from dolfinx_vi4.solvers.history import History
from dolfinx_vi4.solvers.local_solvers import check_local_solver
from dolfinx_vi4.solvers.multilevel import warm_start
from dolfinx_vi4.solvers.multilevel.iteration import Levels, NewtonIteration, Progress
from dolfinx_vi4.solvers.multilevel.nested_iteration import nested_start
from dolfinx_vi4.solvers.multilevel.newton_step import Multigrid
from dolfinx_vi4.solvers.solver import IterativeSolver, Outcome, out_of_iterations
from dolfinx_vi4.system.nonlinear import Hessian, LinearMap
from dolfinx_vi4.system.system import Point, System

# A given start whose step is this fraction of the solution is no better than nested iteration's.
_LONG_STEP = 0.5
# If the solution need not lie in H², and the first Newton step is longer than this fraction of it, the grids
# have missed a singular part. With fewer unknowns than this across the mesh, correcting gains nothing.
_SINGULAR_STEP, _SINGULAR_ACROSS = 0.1, 173

_SLOW = (
    "Multigrid converges slowly on this problem. Look for a huge penalty, or springs or parts that are far "
    "stiffer than the rest, and put rigid supports in their place; or use ActiveSet()."
)


@dataclass(frozen=True)
class MultilevelSchwarz(IterativeSolver):
    """Truncated Newton multigrid with local obstacle problems. Its cost is linear in the unknowns.

    It starts by nested iteration on coarse grids. Each iteration takes a Newton step with the active set
    fixed, by conjugate gradients with a multigrid preconditioner; solves small obstacle problems wherever a
    bound is passed or a multiplier has the wrong sign; and is accepted only if the energy has fallen. Every
    iterate is feasible.

    It stops when the estimated error ‖u − u_h‖ is at most ``rtol`` ‖u‖ in the energy norm, or below what
    double precision can resolve. While the active set changes, the estimate comes from the last steps; after
    that it is the Gauss–Radau bound of conjugate gradients.

    Args:
        rtol: The relative tolerance.
        max_it: The most iterations to take.
        local_solver: ``"active-set"``, ``"snes"`` or ``"tao"``.
    """

    rtol: float = 1e-7
    max_it: int = 200
    local_solver: str = "active-set"

    _serves_newton = True
    _multigrid = Multigrid

    def __post_init__(self) -> None:
        self._check_stopping()
        check_local_solver(self.local_solver)

    def _minimise(self, system: System, start: Floats | None, history: History) -> Outcome:
        if not anywhere(system.comm, len(system.load)):
            return Outcome(system.load, 0.0)
        with history.timing("hierarchy"):
            levels = self._levels(system)
        if levels.operator is not system.operator:
            levels.operator, levels.last_step = system.operator, None
        outcome = _Solve(system, levels, history, self.rtol).run(start, self.max_it)
        levels.last_step = np.zeros(len(outcome.x)) if start is None else outcome.x - start
        return outcome

    def _preconditioner(self, system: System, hessian: Hessian, fixed: Mask) -> LinearMap:
        return self._levels(system).multigrid.preconditioner(hessian, fixed)

    def _levels(self, system: System) -> Levels:
        operator, multigrid, local_solver = system.operator, self._multigrid, self.local_solver
        return operator.base.workspace(
            (multigrid, local_solver), lambda: Levels(operator, multigrid(operator), local_solver)
        )


class _Solve:
    """One solve. Every method is collective."""

    def __init__(self, system: System, levels: Levels, history: History, rtol: float) -> None:
        self._system, self._levels, self._history, self._rtol = system, levels, history, rtol
        self._newton = NewtonIteration(system, levels, history, rtol)

    def run(self, start: Floats | None, max_it: int) -> Outcome:
        """Iterate. The lowest point so far is ``best``, which a fresh start may lie above."""
        system, newton = self._system, self._newton
        best = None if start is None else newton.point(start)
        point = None if best is None else self._warm_start(best)
        is_warm, estimate = point is not None, math.inf
        if best is None or point is None:
            best = point = self._cold_start()
        sizes: list[float] = []
        for _ in range(max_it):
            done = newton.improve(point)
            before, point = point, done.point
            error = done.error(sizes)
            sizes.append(done.size)
            has_converged, decrease = error <= newton.tolerance(point), system.decrease_between(best, point)
            if has_converged or decrease > 0 or best is before:
                best, estimate = point, system.relative(error, *point)
            self._history.record(best.x, max(decrease, 0.0), estimate)
            if has_converged:
                return Outcome(best.x, estimate, residual=best.residual)
            if is_warm and (point is before or self._is_lost(done)):
                point, is_warm, sizes = self._cold_start(), False, []
            elif point is before:
                return Outcome(best.x, estimate, _stalled(estimate))
            elif not is_warm and len(sizes) == 1 and self._has_singular_part(done):
                point = self._smoothly_corrected(point)
        failure = out_of_iterations(max_it, estimate, self._rtol)
        is_healthy = self._levels.multigrid.spectrum.is_healthy
        return Outcome(best.x, estimate, failure if is_healthy else f"{failure} {_SLOW}")

    def _cold_start(self) -> Point:
        with self._history.timing("start"):
            x = nested_start(self._levels.multigrid, self._system, rigid_start(self._system))
        return self._newton.point(self._system.clip(x))

    def _warm_start(self, start: Point) -> Point | None:
        """A given start, improved, or ``None`` if nested iteration promises a better one."""
        system, last_step = self._system, self._levels.last_step
        with self._history.timing("prediction"):
            if system.is_continued:
                return warm_start.touching(system, start)
            if last_step is not None:
                start = warm_start.predicted(system, start, [start.x, last_step])
            start = warm_start.touching(system, start)
            return None if warm_start.looks_far(system, start, self._levels.multigrid) else start

    def _is_lost(self, done: Progress) -> bool:
        return not self._system.is_continued and self._system.relative(done.size, *done.point) > _LONG_STEP

    def _has_singular_part(self, first: Progress) -> bool:
        system = self._system
        return (
            not (first.is_settled or system.is_in_h2 or system.operator.free_bodies)
            and system.relative(first.size, *first.point) > _SINGULAR_STEP
            and warm_start.unknowns_across(system) >= _SINGULAR_ACROSS
        )

    def _smoothly_corrected(self, point: Point) -> Point:
        """The grids cannot represent a solution that is not in H², so they misplace its contact set.

        The first Newton step adds the singular part, and nested iteration for what is left finds that set.
        """
        system, x = self._system, point.x
        rest = replace(system, load=point.residual, lower=system.lower - x, upper=system.upper - x)
        with self._history.timing("start"):
            correction = nested_start(self._levels.multigrid, rest, np.zeros(len(x)))
        return self._newton.point(system.clip(x + correction))


def _stalled(estimate: float) -> str:
    return (
        f"No step lowers the energy, though the error estimate is {estimate:.1e}. The matrix may be too "
        "ill-conditioned: look for nearly flat cells or a huge penalty, raise rtol, or use ActiveSet()."
    )
