"""One round: a Newton step, its repair, and the test of its energy."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from dolfinx_vi4.arrays import Floats, Mask
from dolfinx_vi4.parallel.collective import anywhere
from dolfinx_vi4.solvers.history import History
from dolfinx_vi4.solvers.multilevel.cg import Solution, conjugate_gradients
from dolfinx_vi4.solvers.multilevel.local_solves import Repair
from dolfinx_vi4.solvers.multilevel.multigrid.hierarchy import Hierarchy
from dolfinx_vi4.solvers.multilevel.nested_iteration import nested_start
from dolfinx_vi4.system.operator import Operator
from dolfinx_vi4.system.system import System

#: How far a Newton step reduces the error while the contact set may still change.
REDUCTION = 0.1
# Further Newton steps in a round, each of which holds what the one before pushed through a bound.
_MOST_CATCHES = 3
# They are taken when clipping would cost this many times the step, in the energy norm.
_DEEP = 4
# A broken contact condition waits while it is below this fraction of the step, in the energy norm.
_CAN_WAIT = 5e-3
_HALVINGS = 12


class Levels:
    """What depends on the matrix alone."""

    def __init__(self, operator: Operator, local_solver: str) -> None:
        self.hierarchy = Hierarchy(operator)
        self.repair = Repair(operator, local_solver)

    def destroy(self) -> None:
        self.hierarchy.destroy()
        self.repair.destroy()


class Point(NamedTuple):
    x: Floats
    residual: Floats


class Round(NamedTuple):
    """Sizes are in the energy norm. ``is_settled`` if what was held is what the new point presses on."""

    point: Point
    size: float
    linear_error: float
    is_settled: bool

    def error(self, previous_size: float) -> float:
        """The estimated error of the point. ``previous_size`` is 0 in the first round."""
        if self.is_settled:
            return self.linear_error
        rate = min(max(self.size / previous_size, REDUCTION), 0.95) if previous_size else 0.5
        return max(self.linear_error, self.size * rate / (1 - rate))


@dataclass
class Rounds:
    """Every method is collective."""

    system: System
    workspace: Levels
    history: History

    def point(self, x: Floats) -> Point:
        with self.history.timing("residual"):
            return Point(x, self.system.residual(x))

    def decrease(self, before: Point, after: Point) -> float:
        return self.system.decrease(after.x - before.x, before.residual, after.residual)

    def relative(self, error: float, point: Point) -> float:
        return self.system.relative(error, *point)

    def first_guess(self) -> Point:
        with self.history.timing("start"):
            x = nested_start(self.workspace.hierarchy, self.system)
        return self.point(self.system.clip(x))

    def improve(self, start: Point, reduction: float, longest: float = math.inf) -> Round:
        """One round. Its point is feasible and lower than ``start``, or else ``start`` itself.

        A Newton step of more than the relative size ``longest`` is not tried.
        """
        system = self.system
        held = self._pressed(start)
        step = self._newton(start, held, reduction)
        if step.norm <= system.rounding_floor(start.x):
            return Round(start, step.norm, step.norm, True)
        if self.relative(step.norm, start) > longest:
            return Round(start, step.norm, step.norm, False)
        target = start.x + step.x
        for halvings in range(_HALVINGS):
            length = 0.5**halvings
            trial = start.x + length * step.x if halvings else self._caught(start, target, held, step.norm)
            point = self._repaired(trial, length * step.norm)
            if (decrease := self.decrease(start, point)) > 0:
                is_settled = not anywhere(system.comm, (point.x != target) | (self._pressed(point) != held))
                return Round(point, max(step.norm, math.sqrt(2 * decrease)), step.error, is_settled)
        return Round(start, step.norm, step.norm, False)

    def _pressed(self, point: Point) -> Mask:
        system, (x, residual) = self.system, point
        return ((x == system.upper) & (residual >= 0)) | ((x == system.lower) & (residual <= 0))

    def _newton(self, point: Point, held: Mask, reduction: float) -> Solution:
        hierarchy = self.workspace.hierarchy
        with self.history.timing("galerkin"):
            hierarchy.hold(held)
        with self.history.timing("cycles"):
            step = conjugate_gradients(hierarchy, 0, point.residual, reduction)
        self.history.cycles += step.cycles
        return step._replace(x=step.x[: len(held)])

    def _caught(self, start: Point, x: Floats, held: Mask, size: float) -> Floats:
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
            reduction = min(REDUCTION, 0.3 * size / depth)
            x = clipped + self._newton(self._moved(start, clipped), held, reduction).x
        return x

    def _repaired(self, x: Floats, size: float) -> Point:
        system, point = self.system, self.point(x)
        with self.history.timing("repair"):
            point = Point(*self.workspace.repair(system, *point, _CAN_WAIT * size))
        clipped = system.clip(point.x)
        return self._moved(point, clipped) if anywhere(system.comm, clipped != point.x) else point

    def _moved(self, start: Point, x: Floats) -> Point:
        """A short move needs no compensated residual."""
        with self.history.timing("residual"):
            return Point(x, start.residual - self.system.operator.apply(x - start.x))
