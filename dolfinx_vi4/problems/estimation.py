"""Hierarchical error estimates: a problem is solved again in a richer space, and the answers are compared."""

import math
import warnings
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_vi4.arrays import Floats
from dolfinx_vi4.elements.c0ip import C0IP
from dolfinx_vi4.elements.element import Element
from dolfinx_vi4.elements.energy import BendingEnergy
from dolfinx_vi4.elements.hermite import HermiteElement
from dolfinx_vi4.mesh.cell_sums import cell_function
from dolfinx_vi4.mesh.cells import owned_cells
from dolfinx_vi4.mesh.marking import graded, singular_corners
from dolfinx_vi4.mesh.refinement import Refinement
from dolfinx_vi4.mesh.subdivision import quarter
from dolfinx_vi4.model.extra_form import ExtraTerm
from dolfinx_vi4.model.foundations import Foundation
from dolfinx_vi4.model.point_supports import PointSprings
from dolfinx_vi4.model.refined_data import prolong
from dolfinx_vi4.parallel.collective import anywhere, bounding_box, dot, require, warn
from dolfinx_vi4.problems.problem import Problem
from dolfinx_vi4.results.boundary_layers import BoundaryLayers
from dolfinx_vi4.results.estimate import LEAST_STRESSED, Difference, ErrorEstimate, Pair, moment_difference
from dolfinx_vi4.results.missed_data import cells_with_point_forces, missed_data, relief, rough_cells
from dolfinx_vi4.solvers.active_set import ActiveSet
from dolfinx_vi4.solvers.history import History
from dolfinx_vi4.solvers.multilevel import MultilevelSchwarz
from dolfinx_vi4.solvers.solver import Outcome, Solver
from dolfinx_vi4.system.system import System

#: No relative error below this can be told from rounding.
FINEST = 1e-8

# The estimate is the difference times this, since the richer solution has an error of its own.
_SAFETY = 1.8
# At a singular vertex a higher degree gains least, so the difference there counts this much more.
_AT_SINGULARITIES = 1.3
# The solver's error in the richer solution, and the effect of data that it misses, over the estimate.
_SOLVER_SHARE, _DATA_SHARE = 0.05, 0.25
_LOOSEST_RTOL = 0.01
# A norm within this factor of its own rounding error is zero.
_ROUNDING = 1e3
# The default solver goes on until its error is at most this share of the bending, however small that is.
_STRESS_ACCURACY = 1e-4
_TIGHTEST_RTOL = 1e-15
# Resolving the data may add this many cells to the richer mesh, and as many again as it had.
_SPARE_CELLS = 20_000
# Multigrid slows down once the smallest cell is this fraction of the largest.
_DEEPEST_MULTIGRID = 1e-7
_MOST_FACTORISED = 500_000


@dataclass(frozen=True, eq=False)
class Comparison[P: Problem]:
    """A solution beside a richer one.

    Attributes:
        rich: The richer problem, solved on ``refinement.mesh``.
        squares: The estimated squared error of each owned cell of the poorer mesh.
        norm: The energy norm of the exact solution, or of the computed one if that ``is_flat``.
        is_flat: Whether the richer solution has no energy, apart from rounding.
        rounding: The part of ``relative`` that rounding may explain.
        stressed: ``norm`` over the norm against which solvers measure, which includes beds and tension.
        is_stress_free: Whether the richer solution has no stress, apart from its own error.
        misses_data: Whether a part of the error is due to data that the poorer mesh does not resolve.
    """

    rich: P
    refinement: Refinement
    squares: Floats
    relative: float
    norm: float
    is_flat: bool
    rounding: float
    stressed: float = 1.0
    is_stress_free: bool = True
    misses_data: bool = False


class EstimableProblem(Problem, ABC):
    """A problem that can be posed again on a refined mesh, and so can estimate its own error."""

    _element: Element
    _estimate: ErrorEstimate | None = None
    # Of the data when they were last read, and when they were last solved for.
    _digest: Floats
    _solved_digest: Floats
    # That of a tensionless foundation, which has no form.
    _bed_energy: float
    # The norm of the solution against which solvers measure.
    _size: float
    _energy: BendingEnergy | None = None

    def estimate_error(self) -> ErrorEstimate:
        """The error of the last solution against the exact one. Collective.

        The problem is solved once more, loosely, with a degree higher by one and with bounds at every node.
        Where the mesh misses a narrow load or obstacle, that solve is on a finer mesh. The estimate is a
        multiple of the difference, chosen to be one to three times the true error. It is kept until the next
        solve.
        """
        self._solved("estimate_error()")
        if self._estimate is not None:
            return self._estimate
        with self._options.in_force():
            self._system()
        require(
            self.mesh.comm,
            np.all(np.abs(self._digest - self._solved_digest) <= 1e-10 * self._digest[:, :1]),
            "The data have changed since the last solve, so its error is unknown. Call solve() first.",
            RuntimeError,
        )
        self._warn_if_wrong(self._element)
        return self._keep(self._with_missed_data(self._compared(expected=0.1)))

    @abstractmethod
    def _refined(self, refinement: Refinement, element: Element, enforce: str) -> Self:
        """The same problem, not yet solved, on ``refinement.mesh``. Collective."""

    def _difference(self, coarse: Self, refinement: Refinement) -> Difference:
        """How this solution differs from that of ``coarse``, on ``refinement.parent``. Collective."""
        assert self._energy is not None
        difference = moment_difference(Pair(coarse.u, self.u, refinement), self._energy.bending)
        least = difference.least + LEAST_STRESSED**2 * 2 * self._bed_energy
        return difference.plus(self.mesh.comm, self._layers().missed_by(self.u))._replace(least=least)

    def _layers(self) -> BoundaryLayers:
        assert self._energy is not None
        return BoundaryLayers(self._subspace.carrier, self._energy, self._discretisation.terms)

    def _decay(self) -> tuple[Floats, Floats]:
        """On each owned cell, the stiffness, and the reciprocal of the length over which bending dies out."""
        layers = self._layers()
        return layers.stiffness, layers.decay

    def _finer_solver(self, system: System, lift: Floats, outcome: Outcome) -> MultilevelSchwarz | None:
        """Solvers measure against the whole energy, and little of that bends a settled or taut plate."""
        if self._bending_square is None or not outcome.error_estimate:
            return None
        (u, form), values = self._bending_square, self._subspace.extend(outcome.x) + lift
        u.x.array[: len(values)] = values
        u.x.scatter_forward()
        bending = math.sqrt(abs(self.mesh.comm.allreduce(fem.assemble_scalar(form))))
        needed = _STRESS_ACCURACY * bending / system.size(*outcome.point(system))
        return (
            MultilevelSchwarz(max(needed / 10, _TIGHTEST_RTOL)) if needed < outcome.error_estimate else None
        )

    @cached_property
    def _bending_square(self) -> tuple[fem.Function, fem.Form] | None:
        """∫M:C⁻¹M of a Function, if the energy has any other part."""
        space, terms = self._subspace.carrier, self._discretisation.terms
        u, v = fem.Function(space), ufl.TestFunction(space)
        if self._energy is None:
            return None
        bending = self._energy.bending
        others = [term for term in terms if term is not self._energy]
        if bending.curvature is None and not any(
            isinstance(term, Foundation | PointSprings)
            or term.bilinear_form(ufl.TrialFunction(space), v) is not None
            for term in others
        ):
            return None
        curvature = ufl.grad(ufl.grad(u))
        if bending.curvature is not None:
            curvature -= bending.curvature
        return u, fem.form(ufl.inner(bending.apply(curvature), curvature) * ufl.dx)

    def _system(self) -> tuple[System, Floats]:
        system, lift = super()._system()
        self._digest = _digest(system, lift)
        return system, lift

    def _record(self, system: System, lift: Floats, outcome: Outcome, history: History) -> None:
        self._solved_digest, self._estimate = self._digest, None
        self._bed_energy, self._size = system.nonlinear_energy(outcome.x), system.size(*outcome.point(system))
        super()._record(system, lift, outcome, history)

    def _inner(self, refinement: Refinement, element: Element, enforce: str) -> Self:
        """``_refined``, for a problem that the user has not asked for and should not be warned about."""
        with warnings.catch_warnings(action="ignore"):
            problem = self._refined(refinement, element, enforce)
        problem._checks_resolution = problem._reports_exact_energy = False
        return problem

    def _solve_quietly(self, rtol: float, start: tuple[fem.Function, Refinement] | None = None) -> None:
        """Solve from the last answer, or from a Function on the parent of a refinement."""
        initial = None
        if start is not None:
            initial = fem.Function(self.u.function_space)
            prolong(start[0], initial, start[1])
        with warnings.catch_warnings(action="ignore"):
            self.solve(self._solver(min(max(rtol, _TIGHTEST_RTOL), _LOOSEST_RTOL)), initial=initial)

    def _solver(self, rtol: float = MultilevelSchwarz.rtol) -> Solver:
        """The default solver, or a direct one if the mesh is graded too deeply for multigrid."""
        comm, sizes = self.mesh.comm, self.mesh.h(2, owned_cells(self.mesh))
        least, most = bounding_box(comm, sizes[:, None])
        is_deep = least[0] < _DEEPEST_MULTIGRID * most[0]
        if is_deep and comm.allreduce(len(self._subspace.unknowns)) <= _MOST_FACTORISED:
            return ActiveSet()
        return MultilevelSchwarz(rtol=rtol)

    @property
    def _may_raise_degree(self) -> bool:
        """Whether ``C0IP`` of a higher degree solves the same problem."""
        needs_c1 = any(term.needs_c1 for term in self._discretisation.terms)
        return isinstance(self._element, C0IP | HermiteElement) and not (needs_c1 and self._element._is_c1)

    def _warn_if_wrong(self, element: Element) -> None:
        """No refinement shows the error of an element that converges to the wrong answer."""
        for term in self._discretisation.terms:
            if isinstance(term, ExtraTerm) and (reason := term.why_wrong(element._is_c1)) is not None:
                warn(f"The error estimate cannot be trusted. {reason}")

    def _compared(self, expected: float) -> Comparison[Self]:
        """With a richer solution, given a guess at the relative error."""
        refinement = Refinement.identity(self.mesh) if self._may_raise_degree else quarter(self.mesh)
        # A higher degree gains nothing on a jump inside a cell, and little on a point force.
        cuts = np.maximum(
            4 * rough_cells(self._discretisation), 2 * cells_with_point_forces(self._discretisation)
        )
        finer = graded(refinement.mesh, refinement.inherit(cuts)[owned_cells(refinement.mesh)])
        return self._compared_on(refinement.then(finer), expected)

    def _compared_on(self, refinement: Refinement, expected: float) -> Comparison[Self]:
        comm, element = self.mesh.comm, self._element
        if self._may_raise_degree:
            element = C0IP(element._degree + 1)
        # A plate that lies on a plane floor would lift at any node whose basis function has a negative mean.
        height = np.abs(bounding_box(comm, self.u.x.array[:, None])).max()
        lies_flat = anywhere(comm, self.contact_force.x.array) and relief(self.u) <= 1e-12 * height
        rich = self._inner(refinement, element, "everywhere" if lies_flat else "nodes")
        rich._solve_quietly(_SOLVER_SHARE * expected, (self.u, refinement))
        return self._compared_with(rich, refinement)

    def _compared_with(self, rich: Self, refinement: Refinement) -> Comparison[Self]:
        """``rich`` is solved further until its solver's error is small beside the difference."""
        comm = self.mesh.comm
        while True:
            difference = rich._difference(self, refinement)
            squares = _SAFETY**2 * refinement.sum_over_children(difference.cells)
            if isinstance(self._element, C0IP):
                squares[singular_corners(self.mesh, squares).any(axis=1)] *= _AT_SINGULARITIES**2
            error, norm, rounding, least, reference = np.sqrt(
                [comm.allreduce(squares.sum()), *difference[1:]]
            )
            if is_flat := norm <= _ROUNDING * rounding:
                norm = error / _SAFETY
                if norm <= _ROUNDING * rounding:
                    return Comparison(rich, refinement, 0 * squares, 0.0, 0.0, True, 0.0)
            if is_stress_free := norm < min(least, 2 * error / _SAFETY):
                norm = reference = least
            stressed = min(reference, norm, rich._size) / (rich._size or 1) or 1.0
            reached, needed = rich.report.error_estimate, _SOLVER_SHARE * max(error / norm, FINEST) * stressed
            if reached > 2 * needed:
                rich._solve_quietly(min(needed, reached / 10))
            if not rich.report.error_estimate < reached / 2:
                return Comparison(
                    rich, refinement, squares, error / norm, norm, is_flat, rounding / norm, stressed,
                    is_flat or is_stress_free,
                )  # fmt: skip

    def _with_missed_data(self, comparison: Comparison[Self]) -> Comparison[Self]:
        """The comparison, on a richer mesh if that is needed to see all of the data."""
        comm = self.mesh.comm

        def missed_by(problem: Self) -> tuple[Floats, float]:
            norm = comparison.stressed * comparison.rich._size
            cells = missed_data(problem._discretisation, problem._bounds, problem.u, norm, *problem._decay())
            return cells, math.sqrt(dot(comm, cells, cells))

        own, own_size = missed_by(self)
        if own_size <= _DATA_SHARE * max(comparison.relative, FINEST):
            return comparison
        most_cells = 2 * _cell_count(comparison.rich) + _SPARE_CELLS
        while True:
            rich = comparison.rich
            missed, size = missed_by(rich)
            if size <= _DATA_SHARE * max(comparison.relative, FINEST):
                size = 0.0
                break
            finer = graded(rich.mesh, 2 * (missed > 0.1 * max(comm.allgather(missed.max(initial=0.0)))))
            if finer.is_identity or _cell_count(rich) > most_cells:
                break
            comparison = self._compared_on(
                comparison.refinement.then(finer), comparison.relative * comparison.stressed or 0.1
            )
        # Missed data cause an error all over the plate. It is charged to the cells that miss them.
        relative = math.hypot(comparison.relative, size)
        share = min(_SAFETY * own_size / relative, 0.9) ** 2 if relative else 0.0
        kept = (1 - share) * (relative / (comparison.relative or 1)) ** 2 * comparison.squares
        squares = kept + share * (relative * comparison.norm * own / own_size) ** 2
        return replace(comparison, squares=squares, relative=relative, misses_data=True)

    def _keep(self, comparison: Comparison[Self]) -> ErrorEstimate:
        indicators = cell_function(self.mesh, np.sqrt(comparison.squares), "error_indicators")
        relative = float(comparison.relative)
        self._estimate = ErrorEstimate(relative, relative * float(comparison.norm), indicators)
        return self._estimate


def _digest(system: System, lift: Floats) -> Floats:
    """For each array in the system, its size and a weighted sum: they change if a datum does."""
    parts = [*vars(system).values(), lift, system.operator.diagonal]
    parts += [part for energy in system.nonlinear for part in vars(energy).values()]
    arrays = [np.where(np.isfinite(part), part, 0).ravel() for part in parts if isinstance(part, np.ndarray)]
    return np.array([[np.abs(array).sum(), (array[::2].sum() - array[1::3].sum())] for array in arrays])


def _cell_count(problem: Problem) -> int:
    return int(problem.mesh.topology.index_map(2).size_global)
