"""Newton's method for an energy that need not be convex, within bounds.

Each step minimises the energy's quadratic model within the bounds, with the user's solver, and then follows
the line to that minimum for as long as the energy falls. So contact is the inner solver's work, and the
number of steps does not depend on the mesh. A point is accepted only if no negative curvature is found there.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from dolfinx_vi4.arrays import Floats, Mask
from dolfinx_vi4.parallel.collective import anywhere, require
from dolfinx_vi4.solvers.direct import StalledError
from dolfinx_vi4.solvers.history import History
from dolfinx_vi4.solvers.line_search import first_minimum
from dolfinx_vi4.solvers.solver import Outcome, Solver, out_of_iterations
from dolfinx_vi4.solvers.stability import unstable_directions
from dolfinx_vi4.system.nonlinear import Energy, Hessian, Recent
from dolfinx_vi4.system.operator import IndefiniteError
from dolfinx_vi4.system.system import Point, System

# The shares of the convexifiers that are tried in turn, until the model is convex on its inactive unknowns.
_SHARES = 0.0, 1e-3, 0.03, 0.25, 1.0
# A model is minimised until the error is about this fraction of the step. It may be the second figure.
_FORCING, _WORST_FORCING = 0.03, 0.2
# A looser ``rtol`` counts as this, since the stability of a rough solution says little.
_LOOSEST_RTOL = 1e-5
# Steps below this fraction of the solution that have stopped shrinking are rounding in the gradient.
_NOISE = 1e-8
# The walk from a saddle point starts with this fraction of the solution.
_FIRST_ESCAPE = 1e-2

UNDEFINED_AT_START = (
    "The energy or its derivative is NaN or infinite at the start. Check the data in it, and start where it "
    "is defined: within the bounds, and clear of any division by zero."
)


def suited(solver: Solver, system: System) -> Solver:
    """The solver itself, or Newton's method with it if the system needs that."""
    if system.is_convex:
        return solver
    if not solver._serves_newton:
        raise ValueError(
            f"{type(solver).__name__} cannot solve a problem with large_deflection or extra_energy, or a "
            "NonlinearVIProblem. Use the default solver or ActiveSet()."
        )
    return Newton(solver)


@dataclass(frozen=True)
class Newton(Solver):
    """It takes its tolerance and its most steps from the ``inner`` solver."""

    inner: Solver

    def _minimise(self, system: System, start: Floats | None, history: History) -> Outcome:
        if not anywhere(system.comm, len(system.load)):
            return Outcome(system.load, 0.0)
        return _Descent(system, self.inner, history).run(start)


class _Taylor(Energy):
    """The second-order expansion about x of the energies of a system that are not convex."""

    def __init__(self, system: System, x: Floats) -> None:
        self._system = replace(system, nonlinear=tuple(e for e in system.nonlinear if not e.is_convex))
        self._x, self._is_bounded = x, anywhere(system.comm, np.isfinite([system.lower, system.upper]))
        self._gradient = np.sum([energy.gradient(x) for energy in self._system.nonlinear], axis=0)
        self.exact = self._system.hessian_at(x)
        self._stored = sum(energy.stored(x) for energy in self._system.nonlinear)
        self.convexify(0.0)

    def convexify(self, share: float) -> None:
        """From now on, have this share of the convexifiers."""
        self._hessian = hessian = self.exact.convexified(share)
        x, operator, at_x = self._x, self._system.operator, self._gradient

        def gradient(y: Floats) -> Floats:
            return (
                at_x + hessian.apply(y - x) - operator.apply(y - x)
                if anywhere(operator.comm, y != x)
                else at_x
            )

        self._gradient_at = Recent(operator.comm, gradient, 4)

    def value(self, x: Floats) -> float:
        return -self.decrease(self._x, x)

    def stored(self, x: Floats) -> float:
        return self._stored

    def gradient(self, x: Floats) -> Floats:
        return self._gradient_at(x)

    def decrease(self, before: Floats, after: Floats) -> float:
        return self._system.decrease(before - after, self.gradient(before), self.gradient(after))

    def hessian(self, x: Floats, rest: Hessian) -> Hessian:
        return replace(
            self._hessian, added_diagonal=rest.added_diagonal, parts=rest.parts + self._hessian.parts
        )

    def majorant(self, x: Floats, rest: Hessian) -> Hessian:
        # With no bounds there are no local problems, and any operator will do.
        return replace(rest, operator=self._majorant.operator) if self._is_bounded else rest

    def piece(self, x: Floats) -> Mask:
        return np.zeros(0, bool)

    @cached_property
    def _majorant(self) -> Hessian:
        return self._system.majorant_at(self._x)


class _Step(NamedTuple):
    """The way to the minimum of a model.

    Attributes:
        norm, error: Its length, and the inner solver's error, over the solution's size.
        is_newton: Whether the model has the true Hessian.
        failure: That of the inner solver.
    """

    target: Floats
    norm: float
    error: float
    is_newton: bool
    failure: str | None


class _Descent:
    """One solve. Every method is collective."""

    def __init__(self, system: System, solver: Solver, history: History) -> None:
        self._system, self._solver, self._history = system, solver, history
        self._convex = tuple(energy for energy in system.nonlinear if energy.is_convex)
        self._rtol, self._floor = min(solver._rtol, _LOOSEST_RTOL), 0.0

    def run(self, start: Floats | None) -> Outcome:
        system = self._system
        point = system.point(self._unloaded() if start is None else start)
        require(system.comm, np.isfinite(point.residual).all(), UNDEFINED_AT_START)
        self._floor, first = system.rounding_floor(point.x), point.x
        guess, is_continued, expected, before = start, system.is_continued, 1.0, math.inf
        for _ in range(self._solver.max_it):
            with self._history.timing("tangent"):
                taylor = _Taylor(system, point.x)
            model = replace(system, nonlinear=(taylor, *self._convex), is_continued=is_continued)
            step = self._step(model, taylor, point, guess, expected)
            estimate = step.norm + step.error
            is_noise = before / 2 < estimate <= max(_NOISE, 100 * self._tolerance(point, 0.0))
            if not step.failure and (estimate <= self._tolerance(point, self._rtol) or is_noise):
                point = self._recorded(point, step.target, estimate)
                try:
                    with self._history.timing("stability"):
                        x = self._escaped(model, taylor, point, first)
                except StalledError as stalled:
                    return Outcome(point.x, estimate, str(stalled))
                if x is None:
                    return Outcome(point.x, estimate, residual=point.residual)
                estimate, guess, expected = math.inf, x, 1.0
            else:
                length, x = self._searched(point, step.target, is_newton=step.is_newton)
                if not length:
                    if estimate <= _NOISE and before != estimate:
                        before = estimate
                        continue
                    return Outcome(point.x, estimate, step.failure or _stalled(estimate))
                # A shortened step has left the obstacles, which its target still touches.
                touches = (step.target != point.x) & (
                    (step.target == system.lower) | (step.target == system.upper)
                )
                guess = step.target if 0.5 < length < 1 and anywhere(system.comm, touches) else x
                rate = max(step.norm, (estimate / before) ** 2) if length == 1 else length
                expected = step.norm * min(rate, 1.0)
            point, is_continued, before = self._recorded(point, x, estimate), True, estimate
        return Outcome(point.x, estimate, out_of_iterations(self._solver.max_it, estimate, self._rtol))

    def _unloaded(self) -> Floats:
        """The shape that the supports' values and the obstacles alone would give a linear plate."""
        system, zero = self._system, np.zeros(len(self._system.load))
        if not anywhere(system.comm, (system.clip(zero) != 0) | (system.lift_coupling != 0)):
            return zero
        unloaded = replace(system, load=-system.lift_coupling, nonlinear=self._convex, is_continued=False)
        with self._history.subproblem() as inner:
            return self._solver._with_rtol(_LOOSEST_RTOL)._minimise(unloaded, None, inner).x

    def _tolerance(self, point: Point, rtol: float) -> float:
        """``rtol``, or what rounding allows here and at the start."""
        floor = max(self._floor, self._system.rounding_floor(point.x))
        return max(
            rtol,
            min(self._system.relative(floor, *point), 1.0) if anywhere(self._system.comm, point.x) else 0.0,
        )

    def _step(
        self, model: System, taylor: _Taylor, point: Point, guess: Floats | None, expected: float
    ) -> _Step:
        """The step of the least convexified model that has a minimum downhill."""
        for share in _SHARES if taylor.exact.convexifiers else _SHARES[:1]:
            taylor.convexify(share)
            try:
                step = self._minimum(model, point, guess, expected, is_newton=not share)
                if not self._is_downhill(point, step) and guess is not point.x:
                    model, guess = replace(model, is_continued=True), point.x
                    step = self._minimum(model, point, guess, expected, is_newton=not share)
            except IndefiniteError:
                if share == 1 or not taylor.exact.convexifiers:
                    raise
            else:
                if self._is_downhill(point, step):
                    break
        return step

    def _is_downhill(self, point: Point, step: _Step) -> bool:
        is_negligible = step.norm <= max(self._tolerance(point, self._rtol), _NOISE)
        return is_negligible or self._system.dot(point.residual, step.target - point.x) > 0

    def _minimum(
        self, model: System, point: Point, guess: Floats | None, expected: float, *, is_newton: bool
    ) -> _Step:
        finest, rtol = self._rtol / 3, _FORCING * expected
        while True:
            with self._history.subproblem() as inner:
                rtol = min(max(rtol, finest), _FORCING)
                outcome = self._solver._with_rtol(rtol)._minimise(model, guess, inner)
            target = outcome.point(model)
            square = model.dot(target.x - point.x, point.residual - target.residual)
            size = max(model.size(*target), model.size(*point))
            norm = math.sqrt(abs(square)) / size if size else 0.0
            error = outcome.error_estimate * model.size(*target) / size if size else 0.0
            if outcome.failure or error <= _WORST_FORCING * norm or rtol <= finest:
                return _Step(target.x, norm, error, is_newton, outcome.failure)
            model, guess, rtol = replace(model, is_continued=True), target.x, min(_FORCING * norm, rtol / 10)

    def _escaped(self, model: System, taylor: _Taylor, point: Point, start: Floats) -> Floats | None:
        """A lower point beside a stationary one, unless that is stable."""
        system = self._system
        taylor.convexify(0.0)
        hessian = model.hessian_at(point.x)
        preconditioner = partial(self._solver._preconditioner, system)
        for direction in unstable_directions(system, point, hessian, start, preconditioner):
            way = direction * _FIRST_ESCAPE * (system.size(*point) or 1.0)
            # What slope there is at the point is the solver's error.
            slope = self._slope_along(point._replace(residual=0 * way), way)
            if length := first_minimum(slope, self._reach(point.x, way), is_newton=False):
                return self._moved(point.x, way, length)
        return None

    def _searched(self, point: Point, target: Floats, *, is_newton: bool) -> tuple[float, Floats]:
        """The length of the step, and its end."""
        step = target - point.x
        with self._history.timing("line search"):
            longest = max(self._reach(point.x, step), 1.0)
            length = first_minimum(self._slope_along(point, step), longest, is_newton=is_newton)
        return length, target if length == 1 else self._moved(point.x, step, length)

    def _slope_along(self, point: Point, step: Floats) -> Callable[[float], float]:
        system = self._system
        at_start, curvature = -system.dot(point.residual, step), system.operator.norm_squared(step)
        changes = [energy.along(system.comm, point.x, step) for energy in system.nonlinear]
        return lambda t: at_start + t * curvature + sum(change(t) for change in changes) if t else at_start

    def _reaches(self, x: Floats, step: Floats) -> tuple[Floats, Floats]:
        """The bound that each unknown moves towards, and the length at which it arrives."""
        bounds = np.where(step > 0, self._system.upper, self._system.lower)
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            return bounds, np.where(step == 0, np.inf, (bounds - x) / step)

    def _reach(self, x: Floats, step: Floats) -> float:
        return float(self._system.comm.allreduce(self._reaches(x, step)[1].min(initial=np.inf), MPI.MIN))

    def _moved(self, x: Floats, step: Floats, length: float) -> Floats:
        bounds, reaches = self._reaches(x, step)
        return np.where(reaches <= length, bounds, self._system.clip(x + length * step))

    def _recorded(self, before: Point, x: Floats, estimate: float) -> Point:
        after = self._system.point(x)
        self._history.record(x, max(self._system.decrease_between(before, after), 0.0), estimate)
        return after


def _stalled(estimate: float) -> str:
    return (
        f"No step of Newton's method lowers the energy, though the error estimate is {estimate:.1e}. The "
        "energy may have a kink, or its minimum may lie at the edge of where it is defined: smooth it, or "
        "give bounds that keep the solution inside."
    )
