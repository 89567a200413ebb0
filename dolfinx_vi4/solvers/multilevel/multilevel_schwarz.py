"""The iteration and its stopping test."""

import math
from dataclasses import dataclass

from dolfinx_vi4.arrays import Floats
from dolfinx_vi4.parallel.collective import anywhere
from dolfinx_vi4.solvers.history import History
from dolfinx_vi4.solvers.local.choice import check_local_solver
from dolfinx_vi4.solvers.multilevel.iteration import Levels, NewtonIteration, Progress
from dolfinx_vi4.solvers.solver import Outcome, Solver, check_stopping, out_of_iterations
from dolfinx_vi4.system.system import Point, System

# A given start whose Newton step is longer than this, relative to the solution, gives way to a fresh guess.
_POOR_START = 1e-3
_MOST_FRESH_ROUNDS = 50


@dataclass(frozen=True)
class MultilevelSchwarz(Solver):
    """Truncated Newton multigrid with local obstacle problems. Its cost is linear in the unknowns.

    From a first guess made on coarse grids, each round takes a Newton step with the contact set held,
    by conjugate gradients with a multigrid cycle; solves small obstacle problems wherever a bound is
    passed or a multiplier has the wrong sign; and is accepted only if the energy has fallen. Every iterate
    is feasible.

    It stops when the estimated error ‖u − u_h‖ is at most ``rtol`` ‖u‖ in the energy norm, or below what
    double precision can resolve. While the contact set changes, the estimate is the last step times
    q/(1 − q), where q is the ratio of the last two steps; after that it is conjugate gradients' own.

    Args:
        rtol: The relative tolerance.
        max_it: The most rounds to take.
        local_solver: ``"active-set"``, ``"snes"`` or ``"tao"``.
    """

    rtol: float = 1e-7
    max_it: int = 200
    local_solver: str = "active-set"

    def __post_init__(self) -> None:
        check_stopping(self.rtol, self.max_it)
        check_local_solver(self.local_solver)

    def _minimise(self, system: System, start: Floats | None, history: History) -> Outcome:
        if not anywhere(system.comm, len(system.load)):
            return Outcome(system.load, 0.0)
        with history.timing("hierarchy"):
            workspace = system.operator.workspace(
                (MultilevelSchwarz, self.local_solver), lambda: Levels(system.operator, self.local_solver)
            )
        iteration = NewtonIteration(system, workspace, history, self.rtol)
        point = iteration.nested_start() if start is None else iteration.point(start)
        previous_size, estimate = 0.0, math.inf
        for number in range(self.max_it):
            is_given = start is not None and number == 0
            done = _from_given_start(system, iteration, point) if is_given else iteration.improve(point)
            before, point = point, done.point
            error, previous_size = done.error(previous_size), done.size
            estimate = system.relative(error, *point)
            history.record(point.x, max(system.decrease_between(before, point), 0.0), estimate)
            if error <= iteration.tolerance(point):
                return Outcome(point.x, estimate)
            if point is before:
                return Outcome(point.x, estimate, _stalled(estimate))
        return Outcome(point.x, estimate, out_of_iterations(self.max_it, estimate, self.rtol))


def _from_given_start(system: System, iteration: NewtonIteration, start: Point) -> Progress:
    """A step from ``start`` if it is short, else steps from nested iteration until one is lower."""
    own = iteration.improve(start, longest=_POOR_START)
    if own.point is not start or own.is_settled:
        return own
    point = iteration.nested_start()
    for _ in range(_MOST_FRESH_ROUNDS):
        fresh = iteration.improve(point)
        if system.decrease_between(start, fresh.point) > 0:
            return fresh
        if fresh.point is point or fresh.size <= system.rounding_floor(point.x):
            # Nothing lower can be found, so the start is within rounding of this point.
            return fresh if fresh.is_settled else own
        point = fresh.point
    return own


def _stalled(estimate: float) -> str:
    return (
        f"No step lowers the energy, though the error estimate is {estimate:.1e}. The matrix may be too "
        "ill-conditioned: look for nearly flat cells or a huge penalty, raise rtol, or use ActiveSet()."
    )
