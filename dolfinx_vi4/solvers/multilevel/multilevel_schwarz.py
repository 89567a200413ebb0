"""The iteration and its stopping test."""

import math
from dataclasses import dataclass

from dolfinx_vi4.arrays import Floats
from dolfinx_vi4.parallel.collective import anywhere
from dolfinx_vi4.solvers.history import History
from dolfinx_vi4.solvers.local.choice import check_local_solver
from dolfinx_vi4.solvers.multilevel.iteration import REDUCTION, Levels, Point, Round, Rounds
from dolfinx_vi4.solvers.solver import Outcome, Solver, check_stopping, out_of_iterations
from dolfinx_vi4.system.system import System

# Once the contact set has settled, one Newton step may reduce the error by this much.
_SETTLED_REDUCTION = 1e-3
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
        rounds = Rounds(system, workspace, history)
        point = rounds.first_guess() if start is None else rounds.point(start)
        reduction, previous_size, estimate = REDUCTION, 0.0, math.inf
        for number in range(self.max_it):
            is_given = start is not None and number == 0
            done = _from_given_start(rounds, point) if is_given else rounds.improve(point, reduction)
            before, point = point, done.point
            error, previous_size = done.error(previous_size), done.size
            estimate = rounds.relative(error, point)
            history.record(point.x, rounds.decrease(before, point), estimate)
            if estimate <= self.rtol or error <= system.rounding_floor(point.x):
                return Outcome(point.x, estimate)
            if point is before:
                return Outcome(point.x, estimate, _stalled(estimate))
            to_finish = max(self.rtol / estimate / 2, _SETTLED_REDUCTION)
            reduction = min(to_finish, REDUCTION) if done.is_settled else REDUCTION
        return Outcome(point.x, estimate, out_of_iterations(self.max_it, estimate, self.rtol))


def _from_given_start(rounds: Rounds, start: Point) -> Round:
    """A round from ``start`` if its Newton step is short, else rounds from a fresh guess until one is lower.

    A long step means that the contact set is wrong, even if the start is close: it may hover over the
    obstacle without touching.
    """
    own = rounds.improve(start, REDUCTION, longest=_POOR_START)
    if own.point is not start or own.is_settled:
        return own
    point = rounds.first_guess()
    for _ in range(_MOST_FRESH_ROUNDS):
        fresh = rounds.improve(point, REDUCTION)
        if rounds.decrease(start, fresh.point) > 0:
            return fresh
        if fresh.point is point:
            # Nothing lower can be found, so the start is within rounding of this point.
            return fresh._replace(point=start) if fresh.is_settled else own
        point = fresh.point
    return own


def _stalled(estimate: float) -> str:
    return (
        f"No step lowers the energy, though the error estimate is {estimate:.1e}. The matrix may be too "
        "ill-conditioned: look for nearly flat cells or a huge penalty, raise rtol, or use ActiveSet()."
    )
