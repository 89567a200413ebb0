"""The default solver: a truncated Newton method made of multigrid and local obstacle problems."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dolfinx_vi4.linalg.arrays import Floats, Mask
from dolfinx_vi4.linalg.collective import anywhere
from dolfinx_vi4.multigrid.hierarchy import Hierarchy, Solution
from dolfinx_vi4.solvers.history import History
from dolfinx_vi4.solvers.local.choice import check_local_solver
from dolfinx_vi4.solvers.nested_start import nested_start
from dolfinx_vi4.solvers.repair import Repair
from dolfinx_vi4.solvers.solver import Outcome, Solver, check_stopping, out_of_iterations
from dolfinx_vi4.system.operator import Operator
from dolfinx_vi4.system.system import System

# How far one Newton step reduces the error: usually, and at most once the contact set has settled.
_REDUCTION, _SETTLED_REDUCTION = 0.1, 1e-3
# Further Newton steps in a round, each of which holds what the one before pushed through a bound.
_MOST_CATCHES = 3
# They are taken when clipping would cost this many times the step, in the energy norm.
_DEEP = 4
# A broken contact condition waits while it is below this fraction of the step, in the energy norm.
_CAN_WAIT = 5e-3
_HALVINGS = 12
# A given start that is further off than this after one round competes with the solver's own.
_POOR_START = 1e-3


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
            key, operator = (MultilevelSchwarz, self.local_solver), system.operator
            rounds = _Rounds(
                system, operator.workspace(key, lambda: _Workspace(operator, self.local_solver)), history
            )
        point = rounds.point(rounds.first_guess() if start is None else start)
        reduction, previous_size, estimate = _REDUCTION, 0.0, math.inf
        for number in range(self.max_it):
            before = point
            done = rounds.improve(point, reduction)
            if start is not None and number == 0 and rounds.relative(done.size, done.point) > _POOR_START:
                rival = rounds.improve(rounds.point(rounds.first_guess()), reduction)
                if rounds.decrease(done.point, rival.point) > 0:
                    done = rival
            point = done.point
            rate = min(max(done.size / previous_size, _REDUCTION), 0.95) if previous_size else 0.5
            error = (
                done.linear_error
                if done.is_settled
                else max(done.linear_error, done.size * rate / (1 - rate))
            )
            estimate, previous_size = rounds.relative(error, point), done.size
            history.record(point.x, rounds.decrease(before, point), estimate)
            if estimate <= self.rtol or error <= system.rounding_floor(point.x):
                return Outcome(point.x, estimate)
            if point is before:
                return Outcome(point.x, estimate, _stalled(estimate))
            reduction = (
                np.clip(self.rtol / estimate / 2, _SETTLED_REDUCTION, _REDUCTION)
                if done.is_settled
                else _REDUCTION
            )
        return Outcome(point.x, estimate, out_of_iterations(self.max_it, estimate, self.rtol))


def _stalled(estimate: float) -> str:
    return (
        f"No step lowers the energy, though the error estimate is {estimate:.1e}. The matrix may be too "
        "ill-conditioned: look for nearly flat cells or a huge penalty, raise rtol, or use ActiveSet()."
    )


class _Workspace:
    def __init__(self, operator: Operator, local_solver: str) -> None:
        self.hierarchy = Hierarchy(operator)
        self.repair = Repair(operator, local_solver)

    def destroy(self) -> None:
        self.hierarchy.destroy()
        self.repair.destroy()


class _Point(NamedTuple):
    x: Floats
    residual: Floats


class _Round(NamedTuple):
    """Sizes are in the energy norm. ``is_settled`` if what was held is what the new point presses on."""

    point: _Point
    size: float
    linear_error: float
    is_settled: bool


@dataclass
class _Rounds:
    system: System
    workspace: _Workspace
    history: History

    def point(self, x: Floats) -> _Point:
        with self.history.timing("residual"):
            return _Point(x, self.system.residual(x))

    def decrease(self, before: _Point, after: _Point) -> float:
        return self.system.decrease(after.x - before.x, before.residual, after.residual)

    def relative(self, error: float, point: _Point) -> float:
        return self.system.relative(error, *point)

    def first_guess(self) -> Floats:
        with self.history.timing("start"):
            return self.system.clip(nested_start(self.workspace.hierarchy, self.system))

    def improve(self, start: _Point, reduction: float) -> _Round:
        """One round. Its point is feasible and lower than ``start``, or else ``start`` itself."""
        system = self.system
        held = self._pressed(start)
        step = self._newton(start, held, reduction)
        if step.norm <= system.rounding_floor(start.x):
            return _Round(start, step.norm, step.norm, True)
        target = start.x + step.x
        for halvings in range(_HALVINGS):
            length = 0.5**halvings
            trial = start.x + length * step.x if halvings else self._caught(start, target, held, step.norm)
            point = self._repaired(trial, length * step.norm)
            if (decrease := self.decrease(start, point)) > 0:
                is_settled = not anywhere(system.comm, (point.x != target) | (self._pressed(point) != held))
                return _Round(point, max(step.norm, math.sqrt(2 * decrease)), step.error, is_settled)
        return _Round(start, step.norm, step.norm, False)

    def _pressed(self, point: _Point) -> Mask:
        system, (x, residual) = self.system, point
        return ((x == system.upper) & (residual >= 0)) | ((x == system.lower) & (residual <= 0))

    def _newton(self, point: _Point, held: Mask, reduction: float) -> Solution:
        hierarchy = self.workspace.hierarchy
        with self.history.timing("galerkin"):
            hierarchy.hold(held)
        with self.history.timing("cycles"):
            step = hierarchy.solve(0, point.residual, reduction)
        self.history.cycles += step.cycles
        return step._replace(x=step.x[: len(held)])

    def _caught(self, start: _Point, x: Floats, held: Mask, size: float) -> Floats:
        """Where a step sinks far into an obstacle, hold that too and step again.

        Local problems could only push such a smooth bulge back by creasing the plate.
        """
        system = self.system
        for _ in range(_MOST_CATCHES):
            clipped = system.clip(x)
            depth = math.sqrt(system.dot(system.operator.diagonal * (x - clipped), x - clipped))
            if depth <= _DEEP * size:
                break
            held = held | (clipped != x)
            x = (
                clipped
                + self._newton(self._moved(start, clipped), held, min(_REDUCTION, 0.3 * size / depth)).x
            )
        return x

    def _repaired(self, x: Floats, size: float) -> _Point:
        system, point = self.system, self.point(x)
        with self.history.timing("repair"):
            point = _Point(*self.workspace.repair(system, *point, _CAN_WAIT * size))
        clipped = system.clip(point.x)
        return self._moved(point, clipped) if anywhere(system.comm, clipped != point.x) else point

    def _moved(self, start: _Point, x: Floats) -> _Point:
        """A short move needs no compensated residual."""
        with self.history.timing("residual"):
            return _Point(x, start.residual - self.system.operator.apply(x - start.x))
