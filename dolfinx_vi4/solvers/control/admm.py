"""The alternating direction method of multipliers (ADMM), with Anderson acceleration.

The bounds hold for a copy z of the control u, and λ is the multiplier of u = z. With a penalty ρ at each
vertex, both are kept in v = z + λ/ρ, so that z = clip(v). A step finds the state that minimises the cost plus
½‖u − (2z − v)‖²_ρ within its own bounds, which is a problem for any solver, and then moves v along u − z.

That state is optimal for the multiplier λ = ρ(u − 2z + v). What remains of the optimality conditions is
u = clip(w), where w = u + λ/β is the desired control less the adjoint state over β. So u − clip(w) is the
residual.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from dolfinx_vi4.arrays import EPSILON, Floats
from dolfinx_vi4.solvers.driver import minimise
from dolfinx_vi4.solvers.history import History
from dolfinx_vi4.solvers.solver import Outcome, Solver
from dolfinx_vi4.system.control_system import ControlSystem

#: A subproblem is solved as accurately as the last residual, but at least to this.
LOOSEST = 0.1
# The multipliers are of the whole cost's size, so rounding leaves this much of a negligible control.
_MULTIPLIER_ROUNDING = 1e-7
_ROUNDINGS = 8
# Anderson acceleration: the steps that it combines, and its damping.
_MEMORY = 8
_REGULARISATION = 1e-8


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
    anderson, scaling = _Anderson(system.comm), np.sqrt(penalties * system.areas)
    x, residual, z = start.x, start.residual, system.clip_control(start.unclipped)
    v = z + (start.unclipped - z) / penalties
    while True:
        z = system.clip_control(v)
        subproblem = system.penalised(penalties, 2 * z - v)
        inner = _solved(solver, subproblem, x, min(max(residual, EPSILON), LOOSEST), history)
        x, u = inner.x, system.control(inner.x)
        step = _judged(system, inner, u, u + penalties * (u - 2 * z + v))
        yield step
        v, guess = anderson.next_point(np.array([v + u - z, x]), scaling * (u - z))
        x, residual = np.where((x == system.lower) | (x == system.upper), x, guess), step.residual


def unpenalised_step(
    solver: Solver, system: ControlSystem, start: Floats | None, rtol: float, history: History
) -> AdmmStep:
    """A step with no penalty and no multiplier, which ignores the bounds on the control. Collective."""
    inner = _solved(solver, system, start, rtol, history)
    u = system.control(inner.x)
    return _judged(system, inner, u, u)


def _solved(
    solver: Solver, subproblem: ControlSystem, start: Floats | None, rtol: float, history: History
) -> Outcome:
    """The solver's outcome, whose error leaves out what rounding explains."""
    with history.subproblem() as inner:
        x, error, failure, _ = minimise(solver._with_rtol(rtol), subproblem, start, inner, check_matrix=False)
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


class _Anderson:
    """Type II Anderson acceleration, which restarts when an extrapolation raises the residual. Collective."""

    def __init__(self, comm: MPI.Comm) -> None:
        self._comm = comm
        self._residual_changes: list[Floats] = []
        self._image_changes: list[Floats] = []
        self._gram = np.zeros((0, 0))
        self._last: tuple[Floats, Floats] | None = None
        self._norm = math.inf

    def next_point(self, image: Floats, residual: Floats) -> Floats:
        """The point to map next, given the latest point's image and its residual, in Euclidean scaling."""
        norm = math.sqrt(self._products([residual], residual)[0])
        if self._last is not None and self._image_changes and norm > self._norm:
            fallback, self._last = self._last[0], None
            self._residual_changes, self._image_changes, self._gram = [], [], np.zeros((0, 0))
            return fallback
        if self._last is not None:
            self._remember(image - self._last[0], residual - self._last[1])
        self._last, self._norm = (image, residual), norm
        if not self._image_changes:
            return image
        # Where the iteration only drifts, the residual hardly changes; the last term keeps the step finite.
        damping = np.diag(_REGULARISATION * (self._gram.diagonal() + norm**2))
        weights = np.linalg.solve(self._gram + damping, self._products(self._residual_changes, residual))
        point = image.copy()
        for weight, change in zip(weights, self._image_changes, strict=True):
            point -= weight * change
        return point

    def _remember(self, image_change: Floats, residual_change: Floats) -> None:
        self._image_changes = [*self._image_changes, image_change][-_MEMORY:]
        self._residual_changes = [*self._residual_changes, residual_change][-_MEMORY:]
        kept = len(self._gram) + 1 - len(self._image_changes)
        self._gram = np.pad(self._gram[kept:, kept:], (0, 1))
        self._gram[-1] = self._gram[:, -1] = self._products(self._residual_changes, residual_change)

    def _products(self, vectors: list[Floats], other: Floats) -> Floats:
        return np.asarray(self._comm.allreduce(np.array([np.einsum("i,i", each, other) for each in vectors])))
