"""One iteration: a truncated Newton step, local obstacle solves, and a test of the energy."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from dolfinx_vi4.arrays import Floats, Mask
from dolfinx_vi4.parallel.collective import anywhere
from dolfinx_vi4.solvers.free_motions import rigid_start, settled
from dolfinx_vi4.solvers.history import History
from dolfinx_vi4.solvers.multilevel import tuning, warm_start
from dolfinx_vi4.solvers.multilevel.cg import NewtonStep, Spectrum, TruncatedProblem
from dolfinx_vi4.solvers.multilevel.local_solves import LocalSolves
from dolfinx_vi4.solvers.multilevel.multigrid.hierarchy import Hierarchy
from dolfinx_vi4.solvers.multilevel.nested_iteration import nested_start
from dolfinx_vi4.system.operator import Operator
from dolfinx_vi4.system.system import Point, System


class Levels:
    """What depends on the matrix alone, and so is kept from solve to solve.

    Attributes:
        last_step: From the start to the answer of the latest solve, if any. It is zero after a cold start.
    """

    def __init__(self, operator: Operator, local_solver: str) -> None:
        self.hierarchy = Hierarchy(operator.rows, operator.unknowns)
        self.local_solves = LocalSolves(operator, local_solver)
        self.spectrum = Spectrum()
        self.last_step: Floats | None = None
        self._comm = operator.comm
        self._in_local_solves = np.zeros(len(operator.diagonal))

    def set_springs(self, compressed: Floats, bonded: Floats) -> None:
        """Let the hierarchy and the local solves have these diagonals on top of the matrix. Collective."""
        self.hierarchy.set_added_diagonal(compressed)
        if anywhere(self._comm, bonded != self._in_local_solves):
            self.local_solves.add_diagonal(bonded - self._in_local_solves)
        self._in_local_solves = bonded

    def destroy(self) -> None:
        self.hierarchy.destroy()
        self.local_solves.destroy()


class Progress(NamedTuple):
    """What an iteration did. Sizes are in the energy norm.

    Attributes:
        is_settled: Whether the Newton step was feasible, and left the active set as it was.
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


class _Proposal(NamedTuple):
    """A Newton step, with what it was computed from. Sizes are in the energy norm."""

    start: Point
    active: Mask
    pins: Mask
    linear: TruncatedProblem
    step: NewtonStep
    tolerance: float
    floor: float


class NewtonIteration:
    """The Newton iterations of one solve. Every method is collective."""

    def __init__(self, system: System, levels: Levels, history: History, rtol: float) -> None:
        self._system, self._levels, self._history = system, levels, history
        self._rtol, self._iterations = min(rtol, tuning.LOOSEST_RTOL), 0
        # With every spring bonded, a local problem lies above the true energy, and so lowers it.
        self._bonded = (
            np.zeros(len(system.load)) if system.springs is None else system.springs.stiffness.copy()
        )
        # While the active set stays the same, conjugate gradients go on and keep what they have learnt.
        self._paused: tuple[Point, TruncatedProblem] | None = None

    @property
    def is_multigrid_healthy(self) -> bool:
        return self._levels.spectrum.is_healthy

    def point(self, x: Floats) -> Point:
        with self._history.timing("residual"):
            return self._system.point(x)

    def nested_start(self) -> Point:
        system = self._system
        with self._history.timing("start"):
            self._levels.set_springs(np.zeros(len(self._bonded)), self._bonded)
            origin = rigid_start(system)
            x = nested_start(self._levels.hierarchy, system, origin)
        point = self.point(system.clip(x))
        if system.springs is None:
            return point
        # Grids that are too coarse for a stiff foundation let the plate sag between their springs.
        rigid = self.point(system.clip(origin))
        return point if system.decrease_between(rigid, point) > 0 else rigid

    def nested_again(self, first: Progress) -> Point:
        """The point after the ``first`` iteration from a nested start, smoothly corrected if need be.

        The grids cannot represent a solution that is not in H², so they misplace its contact set. The first
        Newton step adds the singular part, and nested iteration for what is left then finds that set.
        """
        system, (x, residual) = self._system, first.point
        if (
            first.is_settled
            or system.is_in_h2
            or system.springs is not None
            or system.operator.free_bodies
            or system.relative(first.size, x, residual) <= tuning.SINGULAR_STEP
            or system.comm.allreduce(len(x)) < tuning.SINGULAR_UNKNOWNS
        ):
            return first.point
        rest = replace(system, load=residual, lower=system.lower - x, upper=system.upper - x)
        with self._history.timing("start"):
            correction = nested_start(self._levels.hierarchy, rest, np.zeros(len(x)))
        return self.point(system.clip(x + correction))

    def tolerance(self, point: Point) -> float:
        """The error, in the energy norm, at which to stop."""
        system = self._system
        return max(self._rtol * system.size(*point), tuning.BELOW_FLOOR * system.rounding_floor(point.x))

    def improve(self, start: Point) -> Progress:
        """One iteration. Its point is feasible and lower than ``start``, or else ``start`` itself."""
        return self._accepted(self._proposed(start))

    def from_given_start(self, start: Point) -> Progress | None:
        """The first iteration from a user's start, or ``None`` if nested iteration promises a better one."""
        system = self._system
        if (last := self._levels.last_step) is not None and not system.is_continued:
            with self._history.timing("prediction"):
                start = warm_start.predicted(system, start, [start.x, last])
                if warm_start.looks_far(system, start, self._levels.hierarchy):
                    return None
        # An interpolated solution hovers just over the obstacle, and would fall through it.
        sides = system.active_sides(start)
        touching = np.where(sides > 0, system.upper, np.where(sides < 0, system.lower, start.x))
        if anywhere(system.comm, touching != start.x):
            start = self._moved(start, touching)
        proposal = self._proposed(start)
        is_in_doubt = proposal.step.norm > proposal.floor and not system.is_continued
        if is_in_doubt and warm_start.is_far(system, proposal.start, proposal.step):
            return None
        return self._accepted(proposal)

    def _proposed(self, start: Point) -> _Proposal:
        system = self._system
        x, active, pins = settled(system, start.x, system.active_on_bounds(start))
        if x is not start.x:
            start = self.point(x)
        if self._paused is not None and self._paused[0] is start:
            linear, reduction = self._paused[1], tuning.SETTLED_REDUCTION
        else:
            linear, reduction = self._linearised(start, active | pins), tuning.REDUCTION
        self._paused = None
        limits = self.tolerance(start), system.rounding_floor(start.x)
        return _Proposal(start, active, pins, linear, self._advance(linear, reduction, *limits), *limits)

    def _accepted(self, proposal: _Proposal) -> Progress:
        system, (start, active, pins, _, step, tolerance, floor) = self._system, proposal
        target, self._iterations = start.x + step.x, self._iterations + 1
        if step.norm <= floor:
            # The energy cannot judge so short a step, but it may still be smooth and matter.
            return Progress(self.point(system.clip(target)), step.norm, step.error, True)
        for length in self._lengths(start, step):
            trial = (
                start.x + length * step.x
                if length < 1
                else self._enlarged(start, target, active | pins, step.norm)
            )
            negligible = max(tuning.NEGLIGIBLE_VIOLATION * step.norm, tuning.HARMLESS_VIOLATION * tolerance)
            point = self._relaxed(trial, length * negligible)
            if (decrease := system.decrease_between(start, point)) > 0:
                changed = (point.x != target) | (system.active_on_bounds(point) != active)
                changed |= system.compressed(point.x) != system.compressed(start.x)
                size = max(step.norm, math.sqrt(2 * decrease))
                if anywhere(system.comm, changed):
                    return Progress(point, size, step.error, False)
                return Progress(point, size, self._settled_error(proposal, point), True)
        return Progress(start, step.norm, step.error, False)

    def _settled_error(self, proposal: _Proposal, point: Point) -> float:
        """The error after a whole step. Conjugate gradients may go on, unless rounding has misled them."""
        system, step = self._system, proposal.step
        floor = system.rounding_floor(point.x)
        if proposal.floor > tuning.CANCELLATION * floor:
            return max(step.error, proposal.floor)
        # The true residual should be orthogonal to the step.
        drift = tuning.DRIFT_MARGIN * abs(system.dot(point.residual, step.x)) / step.norm
        if drift > max(self.tolerance(point), floor):
            return max(step.error, drift)
        self._paused = point, proposal.linear
        return step.error

    def _lengths(self, start: Point, step: NewtonStep) -> Iterator[float]:
        """The lengths to try. That of the first contact is among them, or it might never be reached."""
        yield 1.0
        system, longest = self._system, min(0.5, self._descent_length(start, step))
        target = start.x + step.x
        clipped = system.clip(target)
        passing = np.flatnonzero(clipped != target)
        reach = (clipped - start.x)[passing] / step.x[passing]
        contact = system.comm.allreduce(reach.min(initial=1.0), MPI.MIN) * (1 + 1e-9)
        for fraction in tuning.SHORTENINGS:
            if longest * fraction < contact < longest:
                yield contact
                contact = 0.0
            yield longest * fraction

    def _descent_length(self, start: Point, step: NewtonStep) -> float:
        """Within a factor 2, the length at which springs that the step newly compresses stop its descent."""
        system, length = self._system, 1.0
        if system.springs is not None:
            new = np.flatnonzero(system.compressed(start.x + step.x) & ~system.compressed(start.x))
            stiffness, gaps, falls = (
                system.springs.stiffness[new],
                (start.x - system.springs.level)[new],
                -step.x[new],
            )
            while system.dot(stiffness * np.maximum(length / 2 * falls - gaps, 0.0), falls) > step.norm**2:
                length /= 2
        return length

    def _linearised(self, point: Point, active: Mask) -> TruncatedProblem:
        levels, springs = self._levels, self._system.spring_stiffness(point.x)
        with self._history.timing("galerkin"):
            levels.hierarchy.truncate(active)
            levels.set_springs(springs, self._bonded)
        return TruncatedProblem(
            self._system.operator,
            None if self._system.springs is None else springs,
            levels.hierarchy,
            point.residual,
            levels.spectrum,
        )

    def _advance(
        self, linear: TruncatedProblem, reduction: float, tolerance: float, floor: float
    ) -> NewtonStep:
        with self._history.timing("cycles"):
            step = linear.advance(reduction, tolerance, floor)
        self._history.cycles += step.cycles
        return step

    def _enlarged(self, start: Point, x: Floats, active: Mask, size: float) -> Floats:
        """Where a step goes far into an obstacle or a foundation, add that to the active set and step again.

        Local problems could only push such a smooth bulge back by creasing the plate.
        """
        system, compressed = self._system, self._system.compressed(start.x)
        for _ in range(tuning.MAX_ENLARGEMENTS):
            clipped = system.clip(x)
            depth = math.sqrt(system.dot(system.operator.diagonal * (x - clipped), x - clipped))
            if system.springs is not None:
                forces = np.where(compressed, 0.0, system.spring_forces(clipped))
                depth = math.hypot(depth, math.sqrt(system.dot(forces, system.springs.level - clipped)))
                compressed = system.compressed(clipped)
            if depth <= tuning.DEEP_OVERSHOOT * size:
                break
            active = active | (clipped != x)
            linear = self._linearised(self._moved(start, clipped), active)
            x = clipped + self._advance(linear, min(tuning.REDUCTION, 0.3 * size / depth), 0.0, 0.0).x
        return x

    def _relaxed(self, x: Floats, negligible: float) -> Point:
        """The feasible point that local obstacle problems make of x."""
        system, point = self._system, self.point(x)
        growth = tuning.PATCH_GROWTH[: self._iterations][-1]
        with self._history.timing("repair"):
            relaxed, _ = self._levels.local_solves(system, *point, negligible, growth)
        relaxed = system.clip(relaxed)
        return self._moved(point, relaxed) if anywhere(system.comm, relaxed != x) else point

    def _moved(self, start: Point, x: Floats) -> Point:
        """A short move needs no compensated residual."""
        with self._history.timing("residual"):
            system, residual = self._system, start.residual - self._system.operator.apply(x - start.x)
            if system.springs is not None:
                residual += system.spring_forces(x) - system.spring_forces(start.x)
            return Point(x, residual)
