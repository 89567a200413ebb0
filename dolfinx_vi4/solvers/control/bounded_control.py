"""The choice of method for a problem with bounds on the control, and its stopping test."""

import math
from contextlib import closing
from typing import NamedTuple

import numpy as np

from dolfinx_vi4.arrays import Floats
from dolfinx_vi4.solvers.control.admm import AdmmStep, admm_steps
from dolfinx_vi4.solvers.control.feasibility import Feasibility
from dolfinx_vi4.solvers.control.interior_point import interior_steps
from dolfinx_vi4.solvers.history import History
from dolfinx_vi4.solvers.solver import Outcome, Solver, out_of_iterations
from dolfinx_vi4.system.control_system import ControlSystem

# For a solver that has no such settings.
_RTOL, _MAX_IT = 1e-10, 200
# ADMM is slow if its error has not fallen tenfold in this many steps: after the first count the bounds are
# tested for a conflict, and after the second the interior point method takes over.
_SUSPICIOUS, _TOO_SLOW = 6, 20
_MOST_INTERIOR_STEPS = 80
# The interior point method ends when its error has not halved in this many steps.
_INTERIOR_PATIENCE = 15


class ControlOutcome(NamedTuple):
    """The last iterate, with its ``AdmmStep``'s ``unclipped`` control and ``subproblem``."""

    outcome: Outcome
    unclipped: Floats
    subproblem: ControlSystem


def minimise_with_control_bounds(
    solver: Solver, system: ControlSystem, start: Floats | None, unclipped: Floats, history: History
) -> ControlOutcome:
    """Solve by ADMM, with ``solver`` for its subproblems. Collective.

    ADMM slows down as β⁻¹ times the fourth power of the width of the control's active set grows, and where
    the two active sets meet. An interior point method then supplies a new start. Only ADMM's residual decides
    on convergence.
    """
    run = _Run(solver, system, history)
    step = run.admm(start, unclipped, 1.0, may_suspect=True)
    if not run.is_over(step):
        step = run.admm(*run.interior_point(step), run.rtol, may_suspect=False)
    failure = None
    if not run.has_converged(step):
        failure = step.failure or (
            out_of_iterations(run.max_it, step.error, run.rtol) if run.is_over(step) else _stalled(step.error)
        )
    return ControlOutcome(Outcome(step.x, step.error, failure), step.unclipped, step.subproblem)


class _Run:
    def __init__(self, solver: Solver, system: ControlSystem, history: History) -> None:
        self._solver, self._system, self._history = solver, system, history
        self.rtol: float = getattr(solver, "rtol", _RTOL)
        self.max_it: int = getattr(solver, "max_it", _MAX_IT)
        self._count, self._energy = 0, math.nan

    def has_converged(self, step: AdmmStep) -> bool:
        return step.error <= self.rtol or step.at_floor

    def is_over(self, step: AdmmStep) -> bool:
        return self.has_converged(step) or self._count >= self.max_it

    def admm(self, x: Floats | None, unclipped: Floats, error: float, *, may_suspect: bool) -> AdmmStep:
        """The step with which ADMM is over, or too slow."""
        errors: list[float] = []
        steps = admm_steps(self._solver, self._system, x, unclipped, error, self._history)
        while True:
            step = next(steps)
            self._record(step.x, step.energy, step.error)
            errors.append(min([step.error, *errors[-1:]]))
            if may_suspect and not self.has_converged(step) and _is_slow(errors, _SUSPICIOUS):
                may_suspect = False
                with self._history.timing("feasibility"):
                    Feasibility(self._system, step.x).check_extreme_controls()
            if self.is_over(step) or step.failure or _is_slow(errors, _TOO_SLOW):
                return step

    def interior_point(self, start: AdmmStep) -> tuple[Floats, Floats]:
        """The state and the unclipped control of its best iterate."""
        system, beta = self._system, self._system.hessian.beta
        feasibility = Feasibility(system, start.x)
        best, errors = (start.x, start.unclipped), [math.inf]
        with (
            self._history.timing("interior point"),
            closing(interior_steps(system, start.x, beta * start.unclipped)) as steps,
        ):
            for _, step in zip(
                range(min(_MOST_INTERIOR_STEPS, self.max_it - self._count - 1)), steps, strict=False
            ):
                feasibility.check(step.p_direction)
                size = math.sqrt(beta) * system.control_norm(step.u)
                self._record(
                    step.x,
                    system.objective(step.x, step.u),
                    step.error / max(size, step.error, np.finfo(float).tiny),
                )
                if step.error < errors[-1]:
                    best = step.x, step.p / beta
                errors.append(min(errors[-1], step.error))
                if step.error <= max(self.rtol * size, system.rounding_floor(step.x)):
                    break
                if _is_slow(errors, _INTERIOR_PATIENCE, 2):
                    break
        return best

    def _record(self, x: Floats, energy: float, error: float) -> None:
        self._history.record(x, self._energy - energy if self._count else 0.0, error)
        self._count, self._energy = self._count + 1, energy


def _is_slow(errors: list[float], steps: int, reduction: float = 10) -> bool:
    return len(errors) > steps and not reduction * errors[-1] <= errors[-1 - steps]


def _stalled(error: float) -> str:
    return (
        f"The optimality conditions hold only to {error:.1e}, and the iteration has stalled. The bounds on "
        "the state and on the control may be almost infeasible: widen one, raise beta, or raise rtol."
    )
