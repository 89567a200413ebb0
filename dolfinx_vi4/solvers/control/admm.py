"""The alternating direction method of multipliers (ADMM), with Anderson acceleration.

The bounds hold for a copy z of the control u, and λ is the multiplier of u = z. With a penalty ρ at each
vertex, both are kept in v = z + λ/ρ, so that z = clip(v). A step finds the state that minimises the cost plus
½‖u − (2z − v)‖²_ρ within its own bounds, which is a problem for any solver, and then moves v along u − z.

That state is optimal for the multiplier λ = ρ(u − 2z + v). What remains of the optimality conditions is
u = clip(w), where w = u + λ/β is the adjoint state over β. So u − clip(w) is the residual.
"""

import math
from collections.abc import Iterator
from contextlib import AbstractContextManager
from dataclasses import replace
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np

from dolfinx_vi4.arrays import EPSILON, Floats
from dolfinx_vi4.solvers.control.anderson import Anderson
from dolfinx_vi4.solvers.driver import minimise
from dolfinx_vi4.solvers.history import History
from dolfinx_vi4.solvers.solver import Outcome, Solver
from dolfinx_vi4.system.control_system import ControlSystem

_RELAXATION = 1.5
#: A subproblem is solved as accurately as the last residual, but at least to this.
LOOSEST = 0.1
# The multipliers are of the whole cost's size, so rounding leaves this much of a negligible control.
_MULTIPLIER_ROUNDING = 1e-7
_ROUNDINGS = 8


class Iterate(NamedTuple):
    """A state, w, and their relative residual in L²."""

    x: Floats
    unclipped: Floats
    residual: float


class AdmmStep(NamedTuple):
    """The result of a step.

    Attributes:
        x, unclipped, residual: As for an ``Iterate``. The state is within its bounds.
        error: The larger of the residual's relative L² and maximum norms, plus the subproblem's error.
        at_floor: Whether rounding hides what is left.
        failure: The solver's message, if it failed on the subproblem.
    """

    x: Floats
    unclipped: Floats
    residual: float
    energy: float
    error: float
    at_floor: bool
    failure: str | None


def admm_steps(
    solver: Solver, system: ControlSystem, penalties: Floats, start: Iterate, history: History
) -> Iterator[AdmmStep]:
    """Steps without end. ``penalties`` are ρ/β. Collective."""
    anderson, scaling = Anderson(system.comm), np.sqrt(penalties * system.areas)
    x, residual, z = start.x, start.residual, system.clip_control(start.unclipped)
    v = z + (start.unclipped - z) / penalties
    while True:
        z = system.clip_control(v)
        subproblem = system.penalised(penalties, 2 * z - v)
        inner = _solved(solver, subproblem, x, min(max(residual, EPSILON), LOOSEST), history)
        x, u = inner.x, system.control(inner.x)
        step = _judged(system, inner, u, u + penalties * (u - 2 * z + v))
        yield step
        v, guess = anderson.next_point(np.array([v + _RELAXATION * (u - z), x]), scaling * (u - z))
        x, residual = np.where((x == system.lower) | (x == system.upper), x, guess), step.residual


def unpenalised_step(
    solver: Solver, system: ControlSystem, start: Floats | None, rtol: float, history: History
) -> AdmmStep:
    """A step with no penalty and no multiplier, which ignores the bounds on the control. Collective."""
    inner = _solved(solver, system, start, rtol, history)
    u = system.control(inner.x)
    return _judged(system, inner, u, u)


def _solved(
    solver: Any, subproblem: ControlSystem, start: Floats | None, rtol: float, history: History
) -> Outcome:
    """The solver's outcome, whose error leaves out what rounding explains."""
    inner = _InnerHistory(subproblem.comm, history)
    loose = replace(solver, rtol=rtol) if hasattr(solver, "rtol") else solver
    x, error, failure, _ = minimise(loose, subproblem, start, inner, check_matrix=False)
    history.cycles += inner.cycles
    # A solver that succeeds with more error than was asked for has reached the rounding floor.
    return Outcome(x, error if failure else min(error, rtol), failure)


def _judged(system: ControlSystem, inner: Outcome, u: Floats, unclipped: Floats) -> AdmmStep:
    x, inner_error, failure, _ = inner
    gap, negligible = u - system.clip_control(unclipped), system.negligible_control(x)
    size = max(system.control_norm(u), negligible)
    # On a tiny cell, rounding the state changes the control there by much more than its L² norm shows.
    beyond_rounding = np.abs(gap) - _ROUNDINGS * EPSILON * system.hessian.stiffness * np.abs(x) / system.areas
    largest_gap, largest = (
        system.comm.allreduce(each.max(initial=0.0), MPI.MAX) for each in (beyond_rounding, np.abs(u))
    )
    residual = system.control_norm(gap) / size
    peak = largest_gap / max(largest, size / math.sqrt(system.comm.allreduce(system.areas.sum())))
    floor = system.rounding_floor(x) / math.sqrt(system.beta) + _MULTIPLIER_ROUNDING * negligible
    at_floor = (residual + inner_error) * size <= floor
    return AdmmStep(
        x, unclipped, residual, system.objective(x, u), max(residual, peak) + inner_error, at_floor, failure
    )


class _InnerHistory(History):
    """Passes on a subproblem's seconds, but not its iterations."""

    def __init__(self, comm: MPI.Comm, outer: History) -> None:
        super().__init__(comm)
        self._outer = outer

    def timing(self, phase: str) -> AbstractContextManager[None]:  # type: ignore[override]
        return self._outer.timing(phase)
