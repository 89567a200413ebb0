"""One iteration: a truncated Newton step, local obstacle solves, and a test of the energy."""

import math
from collections.abc import Iterator
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from dolfinx_vi4.arrays import Floats, Mask
from dolfinx_vi4.parallel.collective import anywhere
from dolfinx_vi4.solvers.free_motions import settled
from dolfinx_vi4.solvers.history import History
from dolfinx_vi4.solvers.multilevel.newton_step import Multigrid, NewtonStep, TruncatedProblem
from dolfinx_vi4.solvers.multilevel.patches import LocalSolves
from dolfinx_vi4.solvers.multilevel.stars import Stars
from dolfinx_vi4.system.operator import Operator
from dolfinx_vi4.system.system import Point, System

# A Newton step reduces the linear error by this factor. More would be wasted if the active set changes.
_REDUCTION = 0.1
# The factor once the active set has settled. The set is checked again after that.
_SETTLED_REDUCTION = 1e-3
# Clipping a step that overshoots the bounds by this multiple of its energy norm would crease the plate.
_DEEP_OVERSHOOT = 16
# Violations below this fraction of the step's energy norm are left to the next iteration.
_NEGLIGIBLE_VIOLATION = 2e-3
# A step that keeps the active set must lower the energy by this fraction of what its slope promises.
_SUFFICIENT_DECREASE = 0.1
# The step of a soft plate with few contacts can be many thousand times too long.
_MAX_HALVINGS = 31
# A step to the first contact goes this much further. Otherwise its linear error would decide which of
# several simultaneous contacts is made, and the others would take an iteration each.
_PAST_CONTACT = 1e-4

# A looser ``rtol`` counts as this. The few cycles that it would take cannot reveal a slow mode.
_LOOSEST_RTOL = 1e-2
# The residual along a step shows only a part of what rounding did to it, so counts this many times.
_DRIFT_MARGIN = 10
# A step from a point this much larger than its result leaves the rounding errors of that point.
_CANCELLATION = 10
# The linear error that is not worth removing, as a fraction of the rounding floor. Rounding the answer
# itself causes about 1/40 of the floor.
_BELOW_FLOOR = 1e-3


class Levels:
    """What is kept from solve to solve, for as long as the system's operator has the same base.

    Attributes:
        last_step: From the start to the answer of the latest solve, if that had the present operator. It is
            zero after a cold start.
        stars: What a solve has put here comes before the patches, and takes their place until it is late.
    """

    def __init__(self, operator: Operator, multigrid: Multigrid, local_solver: str) -> None:
        self.multigrid = multigrid
        self.operator = operator
        self.last_step: Floats | None = None
        self.stars: Stars | None = None
        self._local_solves = LocalSolves(operator, local_solver)

    def relaxed(self, system: System, start: Point, negligible: float, is_late: bool) -> Floats:
        """``LocalSolves.relaxed``, for the system's majorant at ``start``. Collective."""
        if self.stars is not None:
            start = self.stars.relaxed(system, start, negligible)
            if not is_late:
                return start.x
        majorant = system.majorant_at(start.x)
        if majorant.operator is not self._local_solves.operator:
            self._local_solves.destroy()
            self._local_solves = LocalSolves(majorant.operator, self._local_solves.local_solver)
        return self._local_solves.relaxed(system, start, majorant.added_diagonal, negligible, is_late)

    def destroy(self) -> None:
        self.multigrid.destroy()
        self._local_solves.destroy()


class Progress(NamedTuple):
    """What an iteration did. Sizes are in the energy norm.

    Attributes:
        is_settled: Whether the Newton step was feasible, and changed neither the active set nor the Hessian.
    """

    point: Point
    size: float
    linear_error: float
    is_settled: bool

    def error(self, earlier_sizes: list[float]) -> float:
        """The estimated error of the point: the sum of all later steps, if they go on shrinking."""
        if self.is_settled:
            return self.linear_error
        rate = min(max(self.size / earlier_sizes[-1], 0.5), 0.95) if earlier_sizes else 0.95
        return max(self.linear_error, self.size * rate / (1 - rate))


class NewtonIteration:
    """The Newton iterations of one solve. Every method is collective."""

    def __init__(self, system: System, levels: Levels, history: History, rtol: float) -> None:
        self._system, self._levels, self._history = system, levels, history
        self._rtol, self._count = min(rtol, _LOOSEST_RTOL), 0
        # While the active set stays the same, conjugate gradients go on and keep what they have learnt.
        self._paused: tuple[Point, TruncatedProblem] | None = None

    def point(self, x: Floats) -> Point:
        with self._history.timing("residual"):
            return self._system.point(x)

    def tolerance(self, point: Point) -> float:
        """The error, in the energy norm, at which to stop."""
        system = self._system
        return max(self._rtol * system.size(*point), _BELOW_FLOOR * system.rounding_floor(point.x))

    def improve(self, start: Point) -> Progress:
        """One iteration. Its point is feasible and lower than ``start``, or else ``start`` itself."""
        system = self._system
        x, active, pins = settled(system, start.x, system.active_on_bounds(start))
        if x is not start.x:
            start = self.point(x)
        if self._paused is not None and self._paused[0] is start:
            linear, reduction = self._paused[1], _SETTLED_REDUCTION
        else:
            linear, reduction = self._linearised(start, active | pins), _REDUCTION
        self._paused, self._count = None, self._count + 1
        floor = system.rounding_floor(start.x)
        step = self._advance(linear, reduction, self.tolerance(start), floor)
        target = start.x + step.x
        if step.norm <= floor and system.pull(start, active) <= floor:
            # The energy cannot judge so short a step, but it may still be smooth and matter.
            return Progress(self.point(system.clip(target)), step.norm, step.error, True)

        point, decrease = self._lower_point(start, step, active, pins)
        if point is start:
            return Progress(start, step.norm, step.error, False)

        size = max(step.norm, math.sqrt(2 * decrease))
        changed = (point.x != target) | (system.active_on_bounds(point) != active)
        if anywhere(system.comm, changed) or system.switches(start.x, point.x):
            return Progress(point, size, step.error, False)
        if rounding := self._rounding_error(step, floor, point):
            return Progress(point, size, max(step.error, rounding), True)
        self._paused = point, linear
        return Progress(point, size, step.error, True)

    def _lower_point(self, start: Point, step: NewtonStep, active: Mask, pins: Mask) -> tuple[Point, float]:
        """What local problems make of a part of the step, or else ``start``; and the fall in energy."""
        system, best = self._system, (start, 0.0)
        for length in self._lengths(start, step):
            if length == 1:
                trial = self._without_deep_overshoot(start, start.x + step.x, active | pins, step.norm)
            else:
                trial = start.x + length * step.x
            point = self._relaxed(trial, _NEGLIGIBLE_VIOLATION * length * step.norm)
            if (decrease := system.decrease_between(start, point)) <= 0:
                continue
            best = max(best, (point, decrease), key=lambda each: each[1])
            # Local problems may undo the step and keep its active set. The next step would then be the same.
            if (
                decrease >= _SUFFICIENT_DECREASE * length * step.norm**2
                or anywhere(system.comm, system.active_on_bounds(point) != active)
                or not anywhere(system.comm, point.x != trial)
            ):
                return point, decrease
        return best

    def _rounding_error(self, step: NewtonStep, floor_before: float, point: Point) -> float:
        """What rounding has hidden from conjugate gradients in a whole step to ``point``, if that matters."""
        system = self._system
        floor = system.rounding_floor(point.x)
        if floor_before > _CANCELLATION * floor:
            return floor_before
        # The true residual should be orthogonal to the step.
        drift = _DRIFT_MARGIN * abs(system.dot(point.residual, step.x)) / step.norm
        return drift if drift > max(self.tolerance(point), floor) else 0.0

    def _lengths(self, start: Point, step: NewtonStep) -> Iterator[float]:
        """The lengths to try. That of the first contact is among them, or it might never be reached."""
        yield 1.0
        target = start.x + step.x
        clipped = self._system.clip(target)
        passing = np.flatnonzero(clipped != target)
        reach = (clipped - start.x)[passing] / step.x[passing]
        contact = self._system.comm.allreduce(reach.min(initial=1.0), MPI.MIN) * (1 + _PAST_CONTACT)
        lengths = [0.5**k for k in range(1, _MAX_HALVINGS + 1)]
        if lengths[-1] < contact < lengths[0]:
            lengths.append(contact)
        yield from sorted(lengths, reverse=True)

    def _linearised(self, point: Point, active: Mask) -> TruncatedProblem:
        with self._history.timing("galerkin"):
            hessian = self._system.hessian_at(point.x)
            return TruncatedProblem(self._levels.multigrid, hessian, active, point.residual)

    def _advance(
        self, linear: TruncatedProblem, reduction: float, tolerance: float, floor: float
    ) -> NewtonStep:
        with self._history.timing("cycles"):
            step = linear.advance(reduction, tolerance, floor)
        self._history.cycles += step.cycles
        return step

    def _without_deep_overshoot(self, start: Point, x: Floats, active: Mask, size: float) -> Floats:
        """Where a step of this size goes far into an obstacle, add that to the active set and step again.

        Local problems could only push such a smooth bulge back by creasing the plate.
        """
        system = self._system
        clipped = system.clip(x)
        depth = system.diagonal_norm(x - clipped)
        if depth <= _DEEP_OVERSHOOT * size:
            return x
        linear = self._linearised(self._moved(start, clipped), active | (clipped != x))
        return clipped + self._advance(linear, 0.3 * size / depth, 0.0, 0.0).x

    def _relaxed(self, x: Floats, negligible: float) -> Point:
        """The feasible point that local obstacle problems make of x."""
        system, point = self._system, self.point(x)
        with self._history.timing("repair"):
            relaxed = self._levels.relaxed(system, point, negligible, self._count > 2)
        relaxed = system.clip(relaxed)
        return self._moved(point, relaxed) if anywhere(system.comm, relaxed != x) else point

    def _moved(self, start: Point, x: Floats) -> Point:
        with self._history.timing("residual"):
            return self._system.moved(start, x)
