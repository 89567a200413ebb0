"""The default solver's outer loop and its stopping test."""

import math
from dataclasses import dataclass

import numpy as np

from dolfinx_vi4.arrays import Floats
from dolfinx_vi4.parallel.collective import anywhere
from dolfinx_vi4.solvers.history import History
from dolfinx_vi4.solvers.local.choice import check_local_solver
from dolfinx_vi4.solvers.multilevel import tuning
from dolfinx_vi4.solvers.multilevel.iteration import Levels, NewtonIteration
from dolfinx_vi4.solvers.solver import Outcome, Solver, check_stopping, out_of_iterations
from dolfinx_vi4.system.system import System

_SLOW = (
    "Multigrid converges slowly on this problem. Look for a huge penalty, or springs or parts that are far "
    "stiffer than the plate, and put rigid supports in their place; or use ActiveSet()."
)


@dataclass(frozen=True)
class MultilevelSchwarz(Solver):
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
        outcome = self._iterate(
            system, NewtonIteration(system, workspace, history, self.rtol), start, history
        )
        workspace.last_step = np.zeros(len(outcome.x)) if start is None else outcome.x - start
        return outcome

    def _iterate(
        self, system: System, newton: NewtonIteration, start: Floats | None, history: History
    ) -> Outcome:
        best = point = newton.nested_start() if start is None else newton.point(start)
        is_warm, estimate = start is not None, math.inf
        sizes: list[float] = []
        for _ in range(self.max_it):
            done = newton.from_given_start(point) if is_warm and not sizes else newton.improve(point)
            if done is None:
                best = point = newton.nested_start()
                done, is_warm = newton.improve(point), False
            before, point = point, done.point
            error = done.error(sizes)
            sizes.append(done.size)
            has_converged, decrease = error <= newton.tolerance(point), system.decrease_between(best, point)
            if has_converged or decrease > 0 or best is before:
                best, estimate = point, system.relative(error, *point)
            history.record(best.x, max(decrease, 0.0), estimate)
            if has_converged:
                return Outcome(best.x, estimate, residual=best.residual)
            if is_warm and (point is before or (not done.is_settled and _is_creeping(sizes))):
                point, is_warm, sizes = newton.nested_start(), False, []
            elif point is before:
                return Outcome(best.x, estimate, _stalled(estimate))
            elif not is_warm and len(sizes) == 1:
                point = newton.nested_again(done)
        failure = out_of_iterations(self.max_it, estimate, self.rtol)
        return Outcome(best.x, estimate, failure if newton.is_multigrid_healthy else f"{failure} {_SLOW}")


def _is_creeping(sizes: list[float]) -> bool:
    """Whether steps hardly shrink, as when the rim of the contact set has far to go."""
    return len(sizes) > tuning.PATIENCE and sizes[-1] > tuning.REDUCTION * sizes[-1 - tuning.PATIENCE]


def _stalled(estimate: float) -> str:
    return (
        f"No step lowers the energy, though the error estimate is {estimate:.1e}. The matrix may be too "
        "ill-conditioned: look for nearly flat cells or a huge penalty, raise rtol, or use ActiveSet()."
    )
