"""What all public problems share. Each is a discrete problem and its latest solution."""

import time
from copy import copy
from typing import Self, cast

from dolfinx import fem
from dolfinx.mesh import Mesh

from dolfinx_vi4.adaptivity.adaptation import AdaptiveStep, adapt
from dolfinx_vi4.adaptivity.verdict import ErrorEstimate, Verdict, estimate_error
from dolfinx_vi4.arrays import Floats
from dolfinx_vi4.data.sources import Datum
from dolfinx_vi4.discrete.description import Refinable
from dolfinx_vi4.discrete.discrete_problem import DiscreteProblem, Solution
from dolfinx_vi4.parallel.collective import warn
from dolfinx_vi4.solvers.history import Observer
from dolfinx_vi4.solvers.report import NotConvergedError, Report
from dolfinx_vi4.solvers.solver import Solver


class Problem[S: Solution]:
    """Minimise an energy F_h(u) over a subspace, within bounds.

    Each result that is a Function stays the same object, which every solve overwrites.
    """

    def __init__(self, discrete: DiscreteProblem, u: fem.Function | None = None) -> None:
        self._discrete = discrete
        self._solution: S | None = None
        self._functions = {"u": fem.Function(discrete.subspace.carrier, name="u") if u is None else u}

    def solve(
        self, solver: Solver | None = None, *, initial: Datum | None = None, progress: bool = False
    ) -> fem.Function:
        """Solve with the data's present values. Collective.

        The matrix, and the solver's hierarchy or factors, are kept while the data in them do not change.

        Args:
            solver: ``MultilevelSchwarz()`` if ``None``.
            initial: A first guess, of any kind that a load may be, which is clipped to the bounds. The
                default is the last answer, if there is one.
            progress: Whether rank 0 prints a line for each iteration.

        Returns:
            ``self.u``.

        Raises:
            ValueError, TypeError: The data are bad. ``u`` and the other results are left as they were.
            NotConvergedError: The solver stopped short. The results describe its last feasible iterate.
        """
        if solver is not None and not isinstance(solver, Solver):
            raise TypeError(f"solver must be a solver object, such as ActiveSet(), not {solver!r}.")
        observer = _printer() if progress and self.mesh.comm.rank == 0 else None
        solution = self._discrete.solve(solver, self._solution, initial, observer)
        self._show(solution)
        if solution.failure:
            raise NotConvergedError(solution.failure, solution.report)
        for message in solution.why_unresolved() + solution.why_unrealistic():
            warn(message)
        return self.u

    @property
    def mesh(self) -> Mesh:
        """The mesh."""
        return self._discrete.mesh

    @property
    def u(self) -> fem.Function:
        """The solution. It exists before the first solve, so that forms and writers can refer to it."""
        return self._functions["u"]

    @property
    def report(self) -> Report:
        """The record of the last solve."""
        return solution_of(self, "report").report

    @property
    def contact_force(self) -> fem.Function:
        """The obstacles' force on each vertex, signed like a load, as a P1 Function. Its values add up."""
        return self._result("contact_force")

    @property
    def contact_set(self) -> fem.Function:
        """A P1 Function: +1 on the upper obstacle, −1 on the lower or on a ``Resting`` support, else 0."""
        return self._result("contact_set")

    @property
    def penetration(self) -> float:
        """How far the solution passes a bound where that is not enforced. Reading it is collective."""
        return solution_of(self, "penetration").penetration.depth()

    def enrich(self, u: fem.Function | None = None) -> fem.Function:
        """E_h u: a new C1 Function with the vertex values of ``u``, which meets the supports. Collective.

        Args:
            u: A Function in the solution's space. The default is the solution.
        """
        if u is None:
            solution_of(self, "enrich()")
        return self._discrete.enriched(self.u if u is None else u)

    def _show(self, solution: Solution) -> None:
        """Make it the latest, and write its results into the Functions that the user has."""
        solution.complete()
        self._solution = cast(S, solution)
        for name, function in self._functions.items():
            function.x.array[:] = getattr(solution, name).x.array

    def _result(self, name: str) -> fem.Function:
        if name not in self._functions:
            self._functions[name] = getattr(solution_of(self, name), name).copy()
            self._functions[name].name = name
        return self._functions[name]


class AdaptiveProblem[S: Solution](Problem[S]):
    """A problem that can estimate its error, and refine its mesh until it reaches an accuracy."""

    _discrete: Refinable
    _estimate: ErrorEstimate | None = None
    _verdict: Verdict | None = None
    _is_pointwise = False
    _history: tuple[AdaptiveStep, ...] = ()

    @property
    def history(self) -> tuple[AdaptiveStep, ...]:
        """The steps of the ``adapt`` that made this problem, with their unknowns, estimate and seconds."""
        return self._history

    def adapt(
        self,
        tolerance: float = 1e-2,
        pointwise: bool = False,
        *,
        max_unknowns: int = 2_000_000,
        progress: bool = False,
    ) -> Self:
        """A new, solved problem on a refined mesh, whose relative error is within ``tolerance``. Collective.

        This problem and its mesh are left as they are. If no element was given, the new problem has
        ``C0IP(4)``; if ``enforce`` was not given, it has bounds at every node. It reads the same data.
        A nonlinear plate starts from its last solution, as in ``solve``.

        Args:
            tolerance: For ``estimate_error().relative``.
            pointwise: Whether the tolerance also holds for a plate's ``estimate_error().pointwise``, the
                error of its moments at the worst point. Both then leave out a disc round each singular point.
            max_unknowns: No refined mesh has more.
            progress: Whether rank 0 prints a line for each mesh.

        Raises:
            NotConvergedError: The tolerance was not reached. Its ``problem`` is the most accurate one.
        """
        adapted = adapt(self._discrete, self._solution, tolerance, pointwise, max_unknowns, progress)
        fine = copy(self)
        Problem.__init__(fine, adapted.verdict.solution.problem)
        fine._show(adapted.verdict.solution)
        fine._verdict, fine._history, fine._is_pointwise = adapted.verdict, adapted.history, bool(pointwise)
        if adapted.failure:
            raise NotConvergedError(adapted.failure, fine.report, fine)
        adapted.verdict.solution.meets_tolerance = True
        for message in adapted.verdict.solution.why_unrealistic():
            warn(message)
        return fine

    def estimate_error(self) -> ErrorEstimate:
        """The error of the last solution against the exact one. Collective.

        The solution is improved with a degree higher by one and with bounds at every node, by local problems
        if those suffice. Where the mesh misses a narrow load or obstacle, that is done on a finer mesh. The
        estimate is a multiple of the difference, chosen to be one to three times the true error. It is kept
        until the next solve.
        """
        if self._verdict is not None:
            self._estimate, self._verdict = self._verdict.estimate(), None
        if self._estimate is None:
            self._estimate = estimate_error(solution_of(self, "estimate_error()"), self._is_pointwise)
        return self._estimate

    def _show(self, solution: Solution) -> None:
        self._estimate = self._verdict = None
        super()._show(solution)


def discrete_of(problem: object) -> DiscreteProblem:
    """What stands behind a public problem."""
    if not isinstance(problem, Problem):
        raise TypeError(
            f"problem must be a PlateProblem, a ControlProblem or a VIProblem, not {type(problem).__name__}."
        )
    return problem._discrete


def is_solved(problem: Problem) -> bool:
    discrete_of(problem)
    return problem._solution is not None


def solution_of[S: Solution](problem: Problem[S], wanted_by: str) -> S:
    """Its latest solution."""
    discrete_of(problem)
    if problem._solution is None:
        raise RuntimeError(f"{wanted_by} needs a solution. Call solve() first.")
    return problem._solution


def _printer() -> Observer:
    started = time.perf_counter()

    def observe(iteration: int, x: Floats, error_estimate: float) -> None:
        seconds = time.perf_counter() - started
        print(
            f"iteration {iteration:4d}   error estimate {error_estimate:8.1e}   {seconds:8.2f} s", flush=True
        )

    return observe
