"""Adaptive refinement: solve, estimate, mark and refine until the error is within a tolerance."""

import math
import time
from dataclasses import dataclass
from numbers import Real
from typing import Self

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from dolfinx_vi4.arrays import Floats, Ints
from dolfinx_vi4.elements.argyris import Argyris
from dolfinx_vi4.elements.bogner_fox_schmit import BognerFoxSchmit
from dolfinx_vi4.elements.c0ip import C0IP
from dolfinx_vi4.elements.element import Element
from dolfinx_vi4.mesh.cells import geometry_element
from dolfinx_vi4.mesh.marking import is_smallest, refined_for
from dolfinx_vi4.mesh.refinement import Refinement
from dolfinx_vi4.mesh.subdivision import quarter, triangulate
from dolfinx_vi4.model.refined_data import update_copies
from dolfinx_vi4.problems.estimation import FINEST, Comparison, EstimableProblem
from dolfinx_vi4.solvers.multilevel import MultilevelSchwarz
from dolfinx_vi4.solvers.report import NotConvergedError
from dolfinx_vi4.solvers.solver import check_count
from dolfinx_vi4.system.system import System

# Third derivatives jump where contact ends, so no degree beats N^(−3/2). This is the least that reaches it.
_DEGREE = 4
# One step tries to divide the error by at most this: the first on a small mesh, where the number of steps
# decides the time, and the second on a larger one, where shorter steps waste fewer cells.
_MOST_REDUCTIONS, _SMALL_MESH = (4.0, 2.7), 4000
# The last step aims at this fraction of the tolerance.
_AIM = 0.85
# A step that would pass max_unknowns is shortened, but to no less than this reduction.
_LEAST_REDUCTION = 1.1
# The solver's error on a mesh that is not the last, over the error that is expected of that mesh.
_SOLVER_SHARE = 0.03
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
        estimate: The estimated relative error.
        seconds: The time taken to make the mesh, solve on it and estimate the error.
    """

    unknowns: int
    estimate: float
    seconds: float


class AdaptiveProblem(EstimableProblem):
    """A problem that can refine its mesh until it reaches an accuracy."""

    _given_element: Element | None
    _given_enforce: str | None
    _history: tuple[AdaptiveStep, ...] = ()
    # From the mesh of the user's data to this one.
    _ancestry: tuple[Refinement, ...] = ()

    @property
    def history(self) -> tuple[AdaptiveStep, ...]:
        """The steps of the ``adapt`` that made this problem, with their unknowns, estimate and seconds."""
        return self._history

    def adapt(
        self, tolerance: float = 1e-2, *, max_unknowns: int = 2_000_000, progress: bool = False
    ) -> Self:
        """A new, solved problem on a refined mesh, whose relative error is within ``tolerance``. Collective.

        This problem and its mesh are left as they are. If no element was given, the new problem has
        ``C0IP(4)``; if ``enforce`` was not given, it has bounds at every node. It reads the same data.

        Args:
            tolerance: For ``estimate_error().relative``.
            max_unknowns: No refined mesh has more.
            progress: Whether rank 0 prints a line for each mesh.

        Raises:
            NotConvergedError: The tolerance was not reached. Its ``problem`` is the most accurate one.
        """
        _check_tolerance(tolerance)
        check_count("max_unknowns", max_unknowns, 1)
        self._update_inherited_data()
        return _Adaptation(self, float(tolerance), int(max_unknowns), progress).run()

    def _adaptive_element(self) -> Element:
        """What ``adapt`` uses if the user gave no element."""
        needs_c1 = any(term.needs_c1 for term in self._discretisation.terms)
        is_straight = geometry_element(self.mesh).degree == 1
        return (
            Argyris()
            if needs_c1 and is_straight and self._given_enforce in (None, "vertices")
            else C0IP(_DEGREE)
        )

    def _system(self) -> tuple[System, Floats]:
        self._update_inherited_data()
        return super()._system()

    def _update_inherited_data(self) -> None:
        for refinement in self._ancestry:
            update_copies(refinement)


class _Adaptation[P: AdaptiveProblem]:
    """One run of ``adapt``. Each step's problem takes its data straight from the original."""

    def __init__(self, original: P, tolerance: float, max_unknowns: int, progress: bool) -> None:
        self._original, self._tolerance, self._max_unknowns = original, tolerance, max_unknowns
        self._comm = original.mesh.comm
        self._prints = progress and self._comm.rank == 0
        self._clock = time.perf_counter()
        self._element = original._given_element or original._adaptive_element()
        original._warn_if_wrong(self._element)
        self._enforce = original._given_enforce or "nodes"
        self._is_uniform = isinstance(self._element, BognerFoxSchmit)
        # The power of h at which the error falls at best. For LumpedP1 it is that of the control, in L².
        self._order = self._element._degree - 1 or 2
        self._steps: list[AdaptiveStep] = []
        self._streaks: Ints | None = None

    def run(self) -> P:
        mesh = self._original.mesh
        refinement = Refinement.identity(mesh) if self._is_uniform else triangulate(mesh)
        problem, expected = self._problem_on(refinement), 0.1
        start: tuple[fem.Function, Refinement] | None = None
        searches_data, previous = True, None
        while True:
            try:
                comparison = self._solved(problem, start, expected, searches_data)
            except NotConvergedError as error:
                if previous is None:
                    raise
                raise self._failure(
                    self._finished(*previous), f"On a finer mesh the solver failed. {error}"
                ) from error
            self._record(problem, comparison)
            if comparison.relative <= self._tolerance:
                return self._finished(problem, refinement, comparison)
            if comparison.is_stress_free and self._may_enforce_everywhere():
                # Only with Bernstein coefficients does a plate lie flat on a floor or a tensionless bed.
                self._enforce, start = "everywhere", None
                problem = self._problem_on(refinement)
                continue
            reason = self._why_hopeless(problem, comparison)
            if reason is None and (found := self._next(problem, refinement, comparison)) is not None:
                better = comparison.rich if comparison.refinement.is_identity else problem
                previous = problem, refinement, comparison
                for done in problem, comparison.rich:
                    done._assembler.release()
                problem, refinement, step, expected = found
                start, searches_data = (better.u, step), comparison.misses_data
                continue
            raise self._failure(self._finished(problem, refinement, comparison), reason)

    def _problem_on(self, refinement: Refinement) -> P:
        return self._original._inner(refinement, self._element, self._enforce)

    def _solved(
        self, problem: P, start: tuple[fem.Function, Refinement] | None, expected: float, searches_data: bool
    ) -> Comparison[P]:
        """Solve and estimate. What only the last mesh needs is left out until a mesh seems to be the last."""
        problem._solve_quietly(_SOLVER_SHARE * expected, start)
        comparison = problem._compared(expected)
        needed = _SOLVER_SHARE * max(comparison.relative, self._tolerance) * comparison.stressed
        while (reached := problem.report.error_estimate) > 5 * needed:
            # The mesh is better than expected, so the solver's error is a large part of the estimate.
            problem._solve_quietly(needed)
            comparison = problem._compared_with(comparison.rich, comparison.refinement)
            if not problem.report.error_estimate < reached / 2:
                break
            needed = _SOLVER_SHARE * max(comparison.relative, self._tolerance) * comparison.stressed
        if searches_data or comparison.relative <= self._tolerance:
            comparison = problem._with_missed_data(comparison)
        return comparison

    def _next(
        self, problem: P, refinement: Refinement, comparison: Comparison[P]
    ) -> tuple[P, Refinement, Refinement, float] | None:
        """The next problem, its refinements of the first mesh and of the last, and its expected error."""
        # The cells that can still be cut have to make up for those that cannot.
        squares, stuck = self._without_stuck_cells(problem, comparison)
        remaining = math.sqrt((comparison.relative**2 - stuck**2) / (self._tolerance**2 - stuck**2)) / _AIM
        most = _MOST_REDUCTIONS[self._steps[-1].unknowns > _SMALL_MESH]
        reduction = remaining ** (1 / math.ceil(math.log(remaining, most)))
        rate = min(self._order, 2)
        while reduction >= _LEAST_REDUCTION:
            if self._is_uniform:
                step, streaks = quarter(problem.mesh), None
            else:
                step, streaks = refined_for(problem.mesh, squares, reduction, rate, self._streaks)
            finer = refinement.then(step)
            candidate = self._problem_on(finer)
            if _unknowns(candidate) <= self._max_unknowns:
                self._streaks = streaks
                return candidate, finer, step, comparison.relative * comparison.stressed / reduction
            reduction = 1 if self._is_uniform else math.sqrt(reduction)
        return None

    def _without_stuck_cells(self, problem: P, comparison: Comparison[P]) -> tuple[Floats, float]:
        """The squared errors of the cells that can be cut, and the relative error of all the others."""
        is_stuck = is_smallest(problem.mesh)
        stuck = math.sqrt(self._comm.allreduce(comparison.squares[is_stuck].sum())) / (comparison.norm or 1)
        return np.where(is_stuck, 0.0, comparison.squares), stuck

    def _may_enforce_everywhere(self) -> bool:
        is_ours = self._original._given_enforce is None and self._enforce == "nodes"
        return is_ours and isinstance(self._element, C0IP)

    def _why_hopeless(self, problem: P, comparison: Comparison[P]) -> str | None:
        if comparison.is_flat:
            return (
                "The exact solution has no curvature, so no mesh makes the error small beside it. Use C0IP "
                'with enforce="everywhere", which gives such a solution exactly.'
            )
        stuck = self._without_stuck_cells(problem, comparison)[1]
        if max(comparison.rounding, stuck) > _MOST_STUCK * self._tolerance:
            return (
                "Double precision allows no more: the cells are too small beside their coordinates or the "
                "deflection. Raise the tolerance, or round off the corner where the mesh is finest."
            )
        unknowns = self._steps[-1].unknowns
        needed = unknowns * (comparison.relative / self._tolerance) ** (2 / self._order)
        if unknowns >= _WORTH_STOPPING and needed > 4 * self._max_unknowns:
            return (
                f"This element would need at least {needed:.0e} unknowns, far beyond max_unknowns. Raise the "
                "tolerance, or leave element out, so that adapt chooses one of high degree."
            )
        if len(self._steps) >= _MOST_STEPS:
            return f"{_MOST_STEPS} refinements have not reached it. Check that the data are not singular."
        return None

    def _record(self, problem: P, comparison: Comparison[P]) -> None:
        before, self._clock = self._clock, time.perf_counter()
        seconds = self._comm.allreduce(self._clock - before, MPI.MAX)
        self._steps.append(step := AdaptiveStep(_unknowns(problem), float(comparison.relative), seconds))
        if self._prints:
            print(
                f"mesh {len(self._steps):3d}   {step.unknowns:9,d} unknowns   "
                f"error estimate {step.estimate:8.2e}   {seconds:8.2f} s",
                flush=True,
            )

    def _finished(self, problem: P, refinement: Refinement, comparison: Comparison[P]) -> P:
        """The problem, solved to the default solver's own tolerance, so that its forces balance."""
        problem._reports_exact_energy = True
        solver = problem._solver()
        problem.solve(None if solver == MultilevelSchwarz() else solver)
        problem._keep(comparison)
        last = self._steps[-1]
        seconds = last.seconds + self._comm.allreduce(time.perf_counter() - self._clock, MPI.MAX)
        problem._history = (*self._steps[:-1], AdaptiveStep(last.unknowns, last.estimate, seconds))
        problem._ancestry = (*self._original._ancestry, refinement)
        problem._given_element = self._original._given_element
        problem._given_enforce = self._original._given_enforce
        problem._checks_resolution = True
        return problem

    def _failure(self, best: P, reason: str | None) -> NotConvergedError:
        last = best.history[-1]
        reason = (
            reason or f"A finer mesh would pass max_unknowns={self._max_unknowns:,}. Raise one of the two."
        )
        return NotConvergedError(
            f"The estimated error is {last.estimate:.1e} with {last.unknowns:,} unknowns, above "
            f"tolerance={self._tolerance:g}. {reason} The error's .problem is the best solution found.",
            best.report,
            best,
        )


def _unknowns(problem: AdaptiveProblem) -> int:
    return int(problem.mesh.comm.allreduce(len(problem._subspace.unknowns)))


def _check_tolerance(tolerance: object) -> None:
    if not isinstance(tolerance, Real) or isinstance(tolerance, bool):
        raise TypeError(f"tolerance must be a number, such as 1e-2, not {tolerance!r}.")
    if not 0 < float(tolerance) < math.inf:
        raise ValueError(f"tolerance must be positive and finite, not {tolerance}.")
    if float(tolerance) < FINEST:
        raise ValueError(
            f"tolerance={tolerance:g} is below what double precision allows. Use {FINEST:g} or more."
        )
