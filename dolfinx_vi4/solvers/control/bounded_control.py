"""The choice of method for a problem with bounds on the control, and its stopping test."""

import math
from contextlib import closing
from itertools import islice

import numpy as np

from dolfinx_vi4.arrays import Floats
from dolfinx_vi4.parallel.collective import anywhere
from dolfinx_vi4.solvers.control.admm import LOOSEST, AdmmStep, Iterate, admm_steps, unpenalised_step
from dolfinx_vi4.solvers.control.interior_point import interior_steps
from dolfinx_vi4.solvers.control.solvability import Feasibility
from dolfinx_vi4.solvers.history import History
from dolfinx_vi4.solvers.solver import Outcome, Solver, out_of_iterations
from dolfinx_vi4.system.control_system import ControlSystem

# ADMM's penalties are chosen anew if its residual has not fallen, in this many steps, by this factor.
_SLOW = 5, 10.0
# The interior point method takes over if it has not by either of these, or after this many steps in all.
_HOPELESS, _MOST_STEPS = ((12, 1.5), (24, 10.0)), 100
# In a solid, each of its factorisations costs as much as tens or hundreds of steps, so it waits longer.
_HOPELESS_IN_SOLIDS, _MOST_STEPS_IN_SOLIDS = ((48, 1.5),), 150
# ρ/β on the control's active set: at first, and once the residual is below the last figure. A high penalty
# delays the release of a wrongly active vertex, so it waits until the set is nearly right.
_LOW_PENALTY, _HIGH_PENALTY, _NEARLY_RIGHT = 4.0, 30.0, 1e-2
# Bounds are not tested for a conflict if the residual has fallen below this.
_RECONCILED = 1e-3
# The interior point method ends when its error has not halved in this many steps: the first number at any
# error, and the second below the third, where rounding is the likely cause.
_INTERIOR_PATIENCE, _FINAL_PATIENCE, _NEARLY_SOLVED = 40, 6, 1e-5


def minimise_with_control_bounds(
    solver: Solver, system: ControlSystem, start: Floats | None, unclipped: Floats | None, history: History
) -> tuple[Outcome, Floats]:
    """The state, and the control before it is clipped to its bounds, from guesses of both. Collective.

    Unless the guess has an active bound, the first step ignores the bounds on the control. ADMM follows with
    the penalty ρ = β, which is exact for short waves. It is slow where the control's active set is much wider
    than β^¼, or meets the state's. The penalty is then raised on that set. If that is not enough, an interior
    point method supplies a new start. Only ADMM's residual decides on convergence.
    """
    run = _Run(solver, system, history)
    is_cut_off = unclipped is not None and anywhere(system.comm, system.clip_control(unclipped) != unclipped)
    if start is None or unclipped is None or not is_cut_off:
        step = run.unpenalised(start)
        if not run.is_over(step):
            system.operator.release_workspace()
            step = run.admm(Iterate(step.x, step.unclipped, step.residual))
    else:
        step = run.admm(Iterate(start, unclipped, 1.0))
    if not run.is_over(step):
        step = run.admm(run.interior_point(step))
    return Outcome(step.x, step.error, run.failure(step)), step.unclipped


class _Run:
    """One solve, whose methods share a count of iterations. Every method is collective."""

    def __init__(self, solver: Solver, system: ControlSystem, history: History) -> None:
        self._solver, self._system, self._history = solver, system, history
        self._rtol, self._max_it = solver._rtol, solver.max_it
        self._count, self._energy = 0, math.nan
        self._has_tried_extremes = False

    def is_over(self, step: AdmmStep) -> bool:
        return self._has_converged(step) or self._count >= self._max_it

    def failure(self, last: AdmmStep) -> str | None:
        if self._has_converged(last):
            return None
        if self._count >= self._max_it:
            return out_of_iterations(self._max_it, last.error, self._rtol)
        return last.failure or (
            f"The optimality conditions hold only to {last.error:.1e}, and the iteration has stalled. The "
            "bounds on state and control may be almost infeasible: widen one, or raise beta or rtol."
        )

    def unpenalised(self, x: Floats | None) -> AdmmStep:
        """A rough solve, and then an accurate one if that has met the bounds on the control."""
        for rtol in (LOOSEST, self._rtol):
            step = unpenalised_step(self._solver, self._system, x, rtol, self._history)
            x = step.x
            self._record(x, step.energy, step.error)
            if step.residual or self.is_over(step):
                break
        return step

    def admm(self, start: Iterate) -> AdmmStep:
        """The step with which ADMM is over, or hopeless."""
        penalties = np.ones(len(start.unclipped))
        is_solid = self._system.operator.unknowns.mesh.topology.dim == 3
        paces, most = (_HOPELESS_IN_SOLIDS, _MOST_STEPS_IN_SOLIDS) if is_solid else (_HOPELESS, _MOST_STEPS)
        residuals: list[float] = []
        while True:
            chosen_at = len(residuals)
            for step in admm_steps(self._solver, self._system, penalties, start, self._history):
                self._record(step.x, step.energy, step.error)
                residuals.append(min([step.residual, *residuals[-1:]]))
                is_hopeless = any(_is_slow(residuals, *pace) for pace in paces)
                if self.is_over(step) or step.failure or is_hopeless or len(residuals) >= most:
                    return step
                if _is_slow(residuals[chosen_at:], *_SLOW):
                    break
            if step.residual > _RECONCILED:
                self._try_extreme_controls(step.x)
            penalties, start = self._penalties(step), Iterate(step.x, step.unclipped, step.residual)

    def interior_point(self, start: AdmmStep) -> Iterate:
        """Its best iterate."""
        system, beta, desired = self._system, self._system.beta, self._system.desired_control
        self._try_extreme_controls(start.x)
        feasibility = Feasibility(system, start.x)
        best, errors = Iterate(start.x, start.unclipped, start.residual), [math.inf]
        with (
            self._history.timing("interior point"),
            closing(interior_steps(system, start.x, beta * (start.unclipped - desired))) as steps,
        ):
            for step in islice(steps, self._max_it - self._count - 1):
                if not math.isfinite(step.error):
                    break
                feasibility.check(step.p)
                size = math.sqrt(beta) * max(system.control_norm(step.u), system.negligible_control(step.x))
                self._record(step.x, system.objective(step.x, step.u), step.error / size)
                if step.error < errors[-1]:
                    best = Iterate(step.x, desired + step.p / beta, min(step.error / size, self._rtol) / 10)
                errors.append(min(errors[-1], step.error))
                if step.error <= max(self._rtol * size, system.rounding_floor(step.x)):
                    break
                is_near = errors[-1] <= _NEARLY_SOLVED * size
                if _is_slow(errors, _FINAL_PATIENCE if is_near else _INTERIOR_PATIENCE, 2):
                    break
        return best

    def _has_converged(self, step: AdmmStep) -> bool:
        return step.error <= self._rtol or step.at_floor

    def _penalties(self, step: AdmmStep) -> Floats:
        is_active = self._system.clip_control(step.unclipped) != step.unclipped
        return np.where(is_active, _HIGH_PENALTY if step.residual <= _NEARLY_RIGHT else _LOW_PENALTY, 1.0)

    def _try_extreme_controls(self, x: Floats) -> None:
        if not self._has_tried_extremes:
            self._has_tried_extremes = True
            with self._history.timing("feasibility"):
                Feasibility(self._system, x).check_extreme_controls()

    def _record(self, x: Floats, energy: float, error: float) -> None:
        self._history.record(x, self._energy - energy if self._count else 0.0, error)
        self._count, self._energy = self._count + 1, energy


def _is_slow(errors: list[float], steps: int, reduction: float) -> bool:
    return len(errors) > steps and not reduction * errors[-1] < errors[-1 - steps]
