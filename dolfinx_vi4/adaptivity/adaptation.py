"""Adaptive refinement: solve, estimate, mark and refine until the error is within a tolerance."""

import math
import time
from contextlib import suppress
from dataclasses import dataclass, replace
from numbers import Real
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from dolfinx_vi4.adaptivity.estimate import (
    FINEST,
    FIRST_GUESS,
    Comparison,
    compared,
    compared_again,
    completed,
    converged,
    direct_if_deep,
    posed_on,
    refinable,
    solved,
    solver_for,
    warn_if_wrong,
    with_missed_data,
)
from dolfinx_vi4.adaptivity.marking import CERTAIN_STREAK, graded, is_smallest, refined_for
from dolfinx_vi4.adaptivity.stalls import Stalls
from dolfinx_vi4.adaptivity.verdict import Verdict, judged, slow_corners
from dolfinx_vi4.arrays import Floats, Ints
from dolfinx_vi4.discrete.description import Refinable
from dolfinx_vi4.discrete.discrete_problem import Solution
from dolfinx_vi4.elements.argyris import Argyris
from dolfinx_vi4.elements.c0ip import InteriorPenalty
from dolfinx_vi4.elements.element import Scheme, scheme_of
from dolfinx_vi4.mesh.cells import geometry_element
from dolfinx_vi4.mesh.refinement import Refinement
from dolfinx_vi4.mesh.subdivision import refine_uniformly, triangulate
from dolfinx_vi4.results.singular_points import SingularPoints
from dolfinx_vi4.solvers.multilevel import MultilevelSchwarz
from dolfinx_vi4.solvers.report import NotConvergedError
from dolfinx_vi4.solvers.solver import check_count

# Third derivatives jump where contact ends, so no degree beats N^(−3/2). This is the least that reaches it.
_DEGREE = 4
# A step tries to divide the error by at most this. A long one misplaces cells, which only later steps can
# use. So the last step is planned to be at most the second figure, and may be the third.
_MOST_REDUCTION, _LAST_REDUCTION, _MOST_LAST_REDUCTION = 10.0, 4.0, 6.0
# Errors at points fall less predictably, so their steps are all of this length.
_POINTWISE_REDUCTION = 4.0
# The last step aims at this fraction of the tolerance. To miss it narrowly costs a whole further mesh.
_AIM = 0.8
# A step that would pass max_unknowns is shortened, but to no less than this reduction.
_LEAST_REDUCTION = 1.1
# The solver's error on a mesh that is not the last, over the error that is expected of that mesh.
_SOLVER_SHARE = 0.1
# That error may be concentrated on a few small cells.
_POINTWISE_SOLVER_SHARE = 1e-3
# The error on the last mesh, over the norm of the bending, if a bed or a tension has nearly all of the
# energy.
_STRESS_ACCURACY = 1e-5
# From this size on, a run that cannot succeed is stopped before it reaches max_unknowns.
_WORTH_STOPPING = 50_000
_MOST_STEPS = 100
# The fraction of the tolerance that rounding, or cells too small to cut, may use up.
_MOST_STUCK = 0.97


@dataclass(frozen=True)
class AdaptiveStep:
    """One mesh of ``adapt``.

    Attributes:
        unknowns: Their number, on all ranks together.
        estimate: The estimated relative error. With ``pointwise``, the greater of the two errors.
        seconds: The time taken to make the mesh, solve on it and estimate the error.
    """

    unknowns: int
    estimate: float
    seconds: float


class Adapted(NamedTuple):
    """The last and most accurate solution, and the cause and the remedy if that is not accurate enough."""

    verdict: Verdict
    history: tuple[AdaptiveStep, ...]
    failure: str | None


def adapt(
    problem: Refinable,
    latest: Solution | None,
    tolerance: float,
    pointwise: bool,
    max_unknowns: int,
    progress: bool,
) -> Adapted:
    """If the problem may have several solutions, this follows the ``latest``. Collective."""
    _check_tolerance(tolerance)
    if not isinstance(pointwise, bool | np.bool_):
        raise TypeError(f"pointwise must be True or False, not {pointwise!r}.")
    check_count("max_unknowns", max_unknowns, 1)
    return _Adaptation(problem, float(tolerance), bool(pointwise), int(max_unknowns), progress).run(latest)


class _Stage(NamedTuple):
    """A problem on a ``refinement`` of the first mesh, to be solved from one on the parent of a ``step``."""

    problem: Refinable
    refinement: Refinement
    expected: float = FIRST_GUESS
    start: Solution | None = None
    step: Refinement | None = None
    may_miss_data: bool = True

    def on_branch_of(self, solution: Solution | None, step: Refinement) -> "_Stage":
        """Starting from a solution on the parent of ``step``, if the answer may depend on the start."""
        is_unique = solution is None or solution.system.is_convex
        return self if is_unique else self._replace(start=solution, step=step)


class _Adaptation:
    """One run of ``adapt``. Each stage takes its data straight from the original problem."""

    def __init__(
        self, original: Refinable, tolerance: float, pointwise: bool, max_unknowns: int, progress: bool
    ) -> None:
        self._original, self._tolerance, self._max_unknowns = original, tolerance, max_unknowns
        self._comm = original.mesh.comm
        self._prints = progress and self._comm.rank == 0
        self._clock = time.perf_counter()
        self._scheme, self._enforce = _scheme_for(original), original.description.enforce or "nodes"
        warn_if_wrong(original, self._scheme)
        # The power of h at which the error falls at best. For LumpedP1 it is that of the control, in L².
        self._order = self._scheme.degree - 1 if self._scheme.has_hessians else 2
        self._steps: list[AdaptiveStep] = []
        self._streaks: Ints | None = None
        self._is_pointwise, self._stalls = pointwise, Stalls(tolerance)
        self._slow: SingularPoints | None = None
        self._description = original.description.for_point_values() if pointwise else original.description

    def run(self, latest: Solution | None) -> Adapted:
        mesh = self._original.mesh
        stage = self._stage_on(
            Refinement.identity(mesh) if self._scheme.needs_rectangles else triangulate(mesh)
        )
        verdict = self._solved(stage.on_branch_of(latest, stage.refinement))
        while verdict.error > self._tolerance:
            solution, comparison = verdict.solution, verdict.counted
            if comparison.is_stress_free and self._may_enforce_everywhere():
                # Only with Bernstein coefficients does a plate lie flat on a floor.
                self._enforce = "everywhere"
                same_mesh = Refinement.identity(stage.refinement.mesh)
                stage = self._stage_on(stage.refinement).on_branch_of(solution, same_mesh)
            elif (reason := self._why_hopeless(verdict)) is not None:
                return self._finished(verdict, reason)
            elif (finer := self._next(verdict, stage.refinement)) is None:
                reason = f"A finer mesh would pass max_unknowns={self._max_unknowns:,}. Raise one of the two."
                return self._finished(verdict, reason)
            else:
                stage = finer
            for done in solution, comparison.rich:
                done.problem.assembler.release()
            try:
                verdict = self._solved(stage)
            except NotConvergedError as error:
                return self._finished(verdict, f"On a finer mesh the solver failed. {error}")
        return self._finished(verdict, None)

    def _stage_on(self, refinement: Refinement) -> _Stage:
        return _Stage(posed_on(self._description, refinement, self._scheme, self._enforce), refinement)

    def _solved(self, stage: _Stage) -> Verdict:
        """Solve and estimate. What only the last mesh needs is left out until a mesh seems to be the last."""
        share = _POINTWISE_SOLVER_SHARE if self._is_pointwise else _SOLVER_SHARE
        solution = solved(stage.problem, share * stage.expected, stage.start, stage.step)
        comparison, before = compared(solution, stage.expected), math.inf
        while solution.error_estimate < before / 2:
            needed = share * max(comparison.relative, self._tolerance) * comparison.stressed
            if (before := solution.error_estimate) <= 2 * needed:
                break
            # The mesh is better than expected, so the solver's error is a large part of the estimate.
            solution = solved(stage.problem, needed, solution)
            comparison = compared_again(solution, comparison)
        if self._slow is None:
            self._slow, singular = slow_corners(solution), solution.singular_points
            is_known = singular.chosen(singular.exponents < 1).at_corners(stage.problem.mesh) >= 0
            self._streaks = CERTAIN_STREAK * is_known
        verdict = judged(solution, comparison, self._slow, self._is_pointwise)
        if verdict.error <= self._tolerance:
            comparison = completed(solution, comparison)
        elif stage.may_miss_data:
            comparison = with_missed_data(solution, comparison)
        if comparison.squares is verdict.plain.squares:
            verdict = replace(verdict, plain=comparison)
        else:
            verdict = judged(solution, comparison, self._slow, self._is_pointwise)
        self._record(AdaptiveStep(stage.problem.count_unknowns(), float(verdict.error), self._lap()))
        return verdict

    def _next(self, verdict: Verdict, refinement: Refinement) -> _Stage | None:
        """The next stage, unless even a short step would pass ``max_unknowns``."""
        # The cells that can still be cut have to make up for those that cannot.
        comparison, points = verdict.counted, verdict.at_points
        mesh, (squares, stuck) = refinement.mesh, self._without_stuck_cells(comparison)
        remaining = (
            math.sqrt(max(comparison.relative**2 - stuck**2, 0) / (self._tolerance**2 - stuck**2)) / _AIM
        )
        of_mean = _next_reduction(remaining) if remaining > 1 / _AIM else 1.0
        reduction = of_mean if points is None else _POINTWISE_REDUCTION
        start = comparison.rich if comparison.refinement.is_identity else verdict.solution
        while reduction >= _LEAST_REDUCTION:
            least = None if points is None else points.plan(self._tolerance, reduction)
            if self._scheme.needs_rectangles:
                step, streaks = refine_uniformly(mesh), None
            elif least is not None and of_mean == 1:
                step, streaks = graded(mesh, *least), None
            else:
                rate = min(self._order, 2)
                step, streaks = refined_for(
                    mesh, squares, min(of_mean, reduction), rate, self._streaks, least
                )
            stage = self._stage_on(refinement.then(step))
            if stage.problem.count_unknowns() <= self._max_unknowns:
                self._streaks, expected = streaks, comparison.relative * comparison.stressed / reduction
                return stage._replace(
                    expected=expected, start=start, step=step, may_miss_data=comparison.misses_data
                )
            reduction = 1 if self._scheme.needs_rectangles else math.sqrt(reduction)
        return None

    def _without_stuck_cells(self, comparison: Comparison) -> tuple[Floats, float]:
        """The squared errors of the cells that can be cut, and the relative error of all the others."""
        is_stuck = is_smallest(comparison.refinement.parent)
        stuck = math.sqrt(self._comm.allreduce(comparison.squares[is_stuck].sum())) / (comparison.norm or 1)
        return np.where(is_stuck, 0.0, comparison.squares), stuck

    def _may_enforce_everywhere(self) -> bool:
        is_ours = self._original.description.enforce is None and self._enforce == "nodes"
        return is_ours and self._scheme.bounds_nodes and self._scheme.has_hessians

    def _why_hopeless(self, verdict: Verdict) -> str | None:
        comparison = verdict.counted
        if (reason := verdict.why_hopeless(self._tolerance, self._max_unknowns)) is not None:
            return reason
        if comparison.is_flat:
            return (
                "The exact solution has no curvature, so no mesh makes the error small beside it. Use C0IP "
                'with enforce="everywhere", which gives such a solution exactly.'
            )
        if max(comparison.rounding, self._without_stuck_cells(comparison)[1]) > _MOST_STUCK * self._tolerance:
            return (
                "Double precision allows no more: the cells are too small beside their coordinates or the "
                "solution. Raise the tolerance, or round off the corner where the mesh is finest."
            )
        if (reason := self._stalls.why_hopeless(verdict)) is not None:
            return reason
        unknowns = self._steps[-1].unknowns
        needed = unknowns * (verdict.error / self._tolerance) ** (
            self._original.mesh.topology.dim / self._order
        )
        if unknowns >= _WORTH_STOPPING and needed > 4 * self._max_unknowns:
            has_choice = self._scheme.has_hessians and self._original.description.element is not None
            other = (
                "leave element out, so that adapt chooses one of high degree"
                if has_choice
                else "max_unknowns"
            )
            return (
                f"This element would need at least {needed:.0e} unknowns, far beyond max_unknowns. Raise the "
                f"tolerance, or {other}."
            )
        if len(self._steps) >= _MOST_STEPS:
            return f"{_MOST_STEPS} refinements have not reached it. Check that the data are not singular."
        return None

    def _lap(self) -> float:
        before, self._clock = self._clock, time.perf_counter()
        return float(self._comm.allreduce(self._clock - before, MPI.MAX))

    def _record(self, step: AdaptiveStep) -> None:
        self._steps.append(step)
        if self._prints:
            print(
                f"mesh {len(self._steps):3d}   {step.unknowns:9,d} unknowns   "
                f"error estimate {step.estimate:8.2e}   {step.seconds:8.2f} s",
                flush=True,
            )

    def _finished(self, verdict: Verdict, reason: str | None) -> Adapted:
        """With the solution taken to the default solver's own tolerance, so that its forces balance."""
        solution, comparison = verdict.solution, verdict.counted
        problem, (*earlier, last) = refinable(solution), self._steps
        rtol = min(MultilevelSchwarz.rtol, _STRESS_ACCURACY * comparison.stressed)
        solver = direct_if_deep(problem) if comparison.is_stress_free else solver_for(problem, rtol, solution)
        solution = converged(problem.solve(solver, solution))
        if verdict.at_points is not None:
            solution.singular_points = verdict.at_points.singular
        if verdict.plain.is_local:  # it stopped short
            with suppress(NotConvergedError):
                comparison = completed(solution, compared_again(solution, verdict.plain))
                verdict = judged(solution, comparison, verdict.slow, self._is_pointwise)
        verdict.plain.rich.problem.assembler.release()
        last = AdaptiveStep(last.unknowns, float(verdict.error), last.seconds + self._lap())
        history, failure = (*earlier, last), None
        if last.estimate > self._tolerance:
            failure = (
                f"The estimated error is {last.estimate:.1e} with {last.unknowns:,} unknowns, above "
                f"tolerance={self._tolerance:g}. {reason} The error's .problem is the best solution found."
            )
        return Adapted(replace(verdict, solution=solution), history, failure)


def _next_reduction(remaining: float) -> float:
    """The factor by which the next step should divide the error, of the ``remaining`` one."""
    if remaining <= _MOST_LAST_REDUCTION:
        return remaining
    before_last = max(remaining / _LAST_REDUCTION, math.sqrt(remaining))
    return float(before_last ** (1 / math.ceil(math.log(before_last, _MOST_REDUCTION))))


def _scheme_for(problem: Refinable) -> Scheme:
    """That of the element that was given or that control needs, and else one of high degree."""
    description = problem.description
    if description.element is not None or not problem.scheme.has_hessians:
        return problem.scheme
    suits_argyris = geometry_element(problem.mesh).degree == 1 and description.enforce in (None, "vertices")
    return (
        scheme_of(Argyris())
        if problem.discretisation.needs_c1 and suits_argyris
        else InteriorPenalty(_DEGREE)
    )


def _check_tolerance(tolerance: object) -> None:
    if not isinstance(tolerance, Real) or isinstance(tolerance, bool):
        raise TypeError(f"tolerance must be a number, such as 1e-2, not {tolerance!r}.")
    if not 0 < float(tolerance) < math.inf:
        raise ValueError(f"tolerance must be positive and finite, not {tolerance}.")
    if float(tolerance) < FINEST:
        raise ValueError(
            f"tolerance={tolerance:g} is below what double precision allows. Use {FINEST:g} or more."
        )
