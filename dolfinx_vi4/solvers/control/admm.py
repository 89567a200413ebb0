"""The alternating direction method of multipliers (ADMM), with Anderson acceleration.

With p the adjoint state, the optimal control is clip(p/β). Given a guess v of p/β, let z = clip(v). The state
then minimises the cost plus ½β‖u − (2z − v)‖² within its own bounds, which is a problem for any solver, with
one matrix throughout. All optimality conditions hold if its control u equals z, so u − z is the residual,
and v moves along it. The penalty parameter is β itself, which is exact for short waves.
"""

import math
from collections.abc import Iterator
from contextlib import AbstractContextManager
from dataclasses import replace
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np

from dolfinx_vi4.arrays import Floats
from dolfinx_vi4.solvers.control.anderson import Anderson
from dolfinx_vi4.solvers.driver import minimise
from dolfinx_vi4.solvers.history import History
from dolfinx_vi4.solvers.solver import Solver
from dolfinx_vi4.system.control_system import ControlSystem

_RELAXATION = 1.5
# A subproblem is solved to this fraction of the last residual, but at least to the second number.
_INNER_FRACTION, _LOOSEST = 1.0, 0.1
# The multipliers are of the whole cost's size, so rounding leaves this much of a negligible control.
_MULTIPLIER_ROUNDING = 1e-7


class AdmmStep(NamedTuple):
    """An iterate.

    Attributes:
        x: The state, within its bounds.
        unclipped: v. Clipped, it is the control.
        subproblem: The system that x solves. Its residual is the state's multiplier.
        error: The larger of the residual's relative L² and maximum norms, plus the error of x.
        at_floor: Whether rounding hides what is left.
        failure: The solver's message, if it failed on the subproblem.
    """

    x: Floats
    unclipped: Floats
    subproblem: ControlSystem
    energy: float
    error: float
    at_floor: bool
    failure: str | None


def admm_steps(
    solver: Solver, system: ControlSystem, x: Floats | None, v: Floats, error: float, history: History
) -> Iterator[AdmmStep]:
    """Steps without end from the state x and from v, whose relative error is about ``error``. Collective."""
    anderson, scaling, beta = Anderson(system.comm), np.sqrt(system.areas), system.hessian.beta
    root_area = system.control_norm(np.ones(len(v)))
    while True:
        z = system.clip_control(v)
        subproblem, inner = system.augmented(2 * z - v), _InnerHistory(system.comm, history)
        wanted = min(_INNER_FRACTION * error, _LOOSEST)
        x, reached, failure = minimise(
            _with_tolerance(solver, wanted), subproblem, x, inner, check_matrix=False
        )
        history.cycles += inner.cycles
        # A solver that succeeds with more error than was asked for has reached the rounding floor.
        inner_error = reached if failure else min(reached, wanted)
        u, negligible = system.control(x), system.negligible_control(x)
        residual, size = u - z, max(system.control_norm(u), negligible)
        error = system.control_norm(residual) / size
        peak = _largest(system, residual) / max(_largest(system, u), size / root_area)
        floor = subproblem.rounding_floor(x) / math.sqrt(beta) + _MULTIPLIER_ROUNDING * negligible
        at_floor = (error + inner_error) * size <= floor
        yield AdmmStep(
            x, v, subproblem, system.objective(x, u), max(error, peak) + inner_error, at_floor, failure
        )
        v, guess = anderson.next_point(np.array([v + _RELAXATION * residual, x]), scaling * residual)
        x = np.where((x == system.lower) | (x == system.upper), x, guess)


class _InnerHistory(History):
    """Counts a subproblem's cycles and seconds, but not its iterations."""

    def __init__(self, comm: MPI.Comm, outer: History) -> None:
        super().__init__(comm)
        self._outer = outer

    def timing(self, phase: str) -> AbstractContextManager[None]:  # type: ignore[override]
        return self._outer.timing(phase)


def _with_tolerance(solver: Any, rtol: float) -> Solver:
    return replace(solver, rtol=rtol) if hasattr(solver, "rtol") else solver


def _largest(system: ControlSystem, values: Floats) -> float:
    return float(system.comm.allreduce(np.abs(values).max(initial=0.0), MPI.MAX))
