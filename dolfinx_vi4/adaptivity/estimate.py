"""Hierarchical error estimates: a solution is improved in a richer space, and the two are compared.

Small obstacle problems on the stars of the vertices usually find the whole difference. Two measures show when
they have not: the length of a second sweep, and what multigrid cycles make of the residual that is left. If
either is large beside the estimate, the richer problem is solved as a whole.

Every function is collective.
"""

import math
import warnings
from dataclasses import dataclass, replace

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from dolfinx_vi4.adaptivity.ledges import Ledges, cells_at_bearing_brinks, depths_at_brinks
from dolfinx_vi4.adaptivity.marking import graded, singular_corners
from dolfinx_vi4.adaptivity.missed_data import cells_with_point_forces, missed_data, relief, rough_cells
from dolfinx_vi4.arrays import Floats, Mask
from dolfinx_vi4.data.refined_data import prolong
from dolfinx_vi4.discrete.description import Description, Refinable
from dolfinx_vi4.discrete.discrete_problem import TIGHTEST_RTOL, Solution
from dolfinx_vi4.elements.c0ip import InteriorPenalty
from dolfinx_vi4.elements.element import Scheme
from dolfinx_vi4.mesh.cells import owned_cells
from dolfinx_vi4.mesh.refinement import Refinement
from dolfinx_vi4.mesh.subdivision import refine_uniformly
from dolfinx_vi4.parallel.collective import anywhere, bounding_box, dot, warn
from dolfinx_vi4.solvers.active_set import ActiveSet
from dolfinx_vi4.solvers.multilevel import MultilevelSchwarz
from dolfinx_vi4.solvers.multilevel.star_solvers import StarFactors, StarMultigrid, StarSweeps, is_within
from dolfinx_vi4.solvers.report import NotConvergedError
from dolfinx_vi4.solvers.solver import Solver
from dolfinx_vi4.system.system import Point

#: No relative error below this can be told from rounding.
FINEST = 1e-8
#: The relative error that is expected of a mesh about which nothing is known.
FIRST_GUESS = 0.1

# The estimate is the difference times this, since the richer solution has an error of its own.
_SAFETY = 1.8
# The solver's error in the richer solution, and the effect of data that it misses, over the estimate.
_SOLVER_SHARE, _DATA_SHARE = 0.05, 0.25
# A richer solution with an error of this share of the estimate gives the difference to about a twentieth.
_TOLERATED_SHARE = 0.16
_LOOSEST_RTOL = 0.01
# A norm within this factor of its own rounding error is zero.
_ROUNDING = 1e3
# Resolving the data may add this many cells to the richer mesh, and as many again as it had.
_SPARE_CELLS = 20_000
# Multigrid slows down once the smallest cell is this fraction of the largest, since no grid is so fine.
_DEEPEST_MULTIGRID = 1e-7
_MOST_FACTORISED = 500_000


@dataclass(frozen=True, eq=False)
class Comparison:
    """A solution beside a richer one.

    Attributes:
        rich: The richer solution, on ``refinement.mesh``.
        squares: The estimated squared error of each owned cell of the poorer mesh.
        norm: The norm of the exact solution, or of the computed one if that ``is_flat``.
        rounding: The part of ``relative`` that rounding may explain.
        stressed: ``norm`` over the norm against which solvers measure, which includes beds and tension.
        is_flat: Whether the richer solution has no curvature, apart from rounding.
        is_stress_free: Whether it has no stress, apart from its own error.
        misses_data: Whether a part of the error is due to data that the poorer mesh does not resolve.
        is_local: Whether ``rich`` comes from local problems, and may yet prove to lack a smooth part.
    """

    rich: Solution
    refinement: Refinement
    squares: Floats
    relative: float = 0.0
    norm: float = 0.0
    rounding: float = 0.0
    stressed: float = 1.0
    is_flat: bool = True
    is_stress_free: bool = True
    misses_data: bool = False
    is_local: bool = False

    @property
    def error_over_size(self) -> float:
        """The estimate, over the norm against which solvers measure."""
        return max(self.relative, FINEST) * self.stressed


def refinable(solution: Solution) -> Refinable:
    assert isinstance(solution.problem, Refinable)
    return solution.problem


def warn_if_wrong(problem: Refinable, scheme: Scheme) -> None:
    """No refinement shows the error of an element that converges to the wrong answer."""
    for reason in problem.discretisation.why_wrong(scheme.is_c1):
        warn(f"The error estimate cannot be trusted. {reason}")


def posed_on(description: Description, refinement: Refinement, scheme: Scheme, enforce: str) -> Refinable:
    """The same problem on a refinement. The user has not asked for it, and is not warned about it."""
    with warnings.catch_warnings(action="ignore"):
        return description.on(refinement).discretised(scheme, enforce if scheme.bounds_nodes else None)


def solved(
    problem: Refinable, rtol: float, start: Solution | None, step: Refinement | None = None
) -> Solution:
    """Solve quietly from an earlier solution, or from one on the parent mesh of a ``step``."""
    return _solved_by(solver_for(problem, rtol, start), problem, start, step)


def solver_for(problem: Refinable, rtol: float, start: Solution | None) -> Solver:
    rtol = min(max(rtol, TIGHTEST_RTOL), _LOOSEST_RTOL)
    if problem.scheme.has_hessians and start is not None and start.system.is_convex:
        return StarFactors(rtol) if _needs_factors(problem) else StarMultigrid(rtol)
    return direct_if_deep(problem) or MultilevelSchwarz(rtol)


def _solved_by(
    solver: Solver, problem: Refinable, start: Solution | None, step: Refinement | None
) -> Solution:
    initial = None
    if start is not None and step is not None:
        initial = fem.Function(problem.subspace.carrier)
        prolong(start.u, initial, step)
    with warnings.catch_warnings(action="ignore"):
        return converged(problem.solve(solver, start, initial))


def converged(solution: Solution) -> Solution:
    if solution.failure:
        raise NotConvergedError(solution.failure, solution.report)
    return solution


def direct_if_deep(problem: Refinable) -> Solver | None:
    return ActiveSet() if _needs_factors(problem) else None


def _needs_factors(problem: Refinable) -> bool:
    """Whether the mesh is graded too deeply for multigrid, and small enough to factorise."""
    mesh = problem.mesh
    (least,), (most,) = bounding_box(mesh.comm, mesh.h(mesh.topology.dim, owned_cells(mesh))[:, None])
    is_deep = least < _DEEPEST_MULTIGRID * most
    return bool(is_deep) and problem.count_unknowns() <= _MOST_FACTORISED


def compared(solution: Solution, expected: float) -> Comparison:
    """With a richer solution, given a guess at the error over the solution's ``size``."""
    problem = refinable(solution)
    mesh, discretisation = problem.mesh, problem.discretisation
    refinement = (
        refine_uniformly(mesh) if _richer_scheme(problem) is problem.scheme else Refinement.identity(mesh)
    )
    # A higher degree gains nothing on a jump inside a cell, and little on a point force or a brink.
    has_force = cells_with_point_forces(discretisation) | cells_at_bearing_brinks(solution)
    cuts = np.maximum(4 * rough_cells(discretisation), 2 * has_force)
    finer = graded(refinement.mesh, refinement.inherit(cuts)[owned_cells(refinement.mesh)])
    return _compared_on(solution, refinement.then(finer), expected)


def compared_again(solution: Solution, earlier: Comparison) -> Comparison:
    """For a more accurate solution of the same problem."""
    if earlier.is_local:
        return _compared_locally(solution, refinable(earlier.rich), earlier.refinement)
    return compared_with(solution, earlier.rich, earlier.refinement)


def completed(solution: Solution, comparison: Comparison) -> Comparison:
    """With the errors that local problems and the mesh's nodes do not see. Only this can be relied on."""
    return with_missed_data(solution, _with_smooth_part(solution, comparison))


def compared_with(solution: Solution, rich: Solution, refinement: Refinement) -> Comparison:
    """``rich`` is solved further until its solver's error is small beside the difference."""
    while True:
        comparison, reached = _comparison(solution, rich, refinement), rich.error_estimate
        needed = _SOLVER_SHARE * comparison.error_over_size
        if not comparison.norm or reached <= 2 * needed:
            return comparison
        rich = solved(refinable(rich), min(needed, reached / 10), rich)
        if not rich.error_estimate < reached / 2:
            return replace(comparison, rich=rich)


def with_missed_data(solution: Solution, comparison: Comparison) -> Comparison:
    """The comparison, on a richer mesh if that is needed to see all of the data."""
    comm = solution.problem.mesh.comm

    def missed_by(one: Solution) -> tuple[Floats, float]:
        """Each cell's part of the error that missed data cause, and the whole, or zero if that is slight."""
        cells = missed_data(refinable(one), one.u, comparison.stressed * comparison.rich.size)
        size = math.sqrt(dot(comm, cells, cells))
        return cells, size if size > _DATA_SHARE * max(comparison.relative, FINEST) else 0.0

    own, own_size = missed_by(solution)
    if not own_size:
        return comparison
    most_cells = 2 * _cell_count(comparison) + _SPARE_CELLS
    while True:
        missed, size = missed_by(comparison.rich)
        if not size or _cell_count(comparison) > most_cells:
            break
        is_worst = missed > 0.1 * comm.allreduce(missed.max(initial=0.0), MPI.MAX)
        if (finer := graded(comparison.refinement.mesh, 2 * is_worst)).is_identity:
            break
        expected = comparison.relative * comparison.stressed or FIRST_GUESS
        comparison = _compared_on(solution, comparison.refinement.then(finer), expected)
        comparison = _with_smooth_part(solution, comparison)
    # Missed data cause an error all over the plate. It is charged to the cells that miss them.
    relative = math.hypot(comparison.relative, size)
    share = min(_SAFETY * own_size / relative, 0.9) ** 2 if relative else 0.0
    kept = (1 - share) * (relative / (comparison.relative or 1)) ** 2 * comparison.squares
    squares = kept + share * (relative * comparison.norm * own / own_size) ** 2
    return replace(comparison, squares=squares, relative=relative, misses_data=True)


def _richer_scheme(problem: Refinable) -> Scheme:
    """``C0IP`` of a higher degree if that solves the same problem, and else the problem's own."""
    scheme = problem.scheme
    if not scheme.has_hessians or (scheme.is_c1 and problem.discretisation.needs_c1):
        return scheme
    return InteriorPenalty(scheme.degree + 1)


def _compared_on(solution: Solution, refinement: Refinement, expected: float) -> Comparison:
    problem, u = refinable(solution), solution.u
    # A plate that lies on a plane floor would lift at any node whose basis function has a negative mean.
    height = np.abs(bounding_box(problem.mesh.comm, u.x.array[:, None])).max()
    lies_flat = anywhere(problem.mesh.comm, solution.contact_force.x.array) and relief(u) <= 1e-12 * height
    rich = posed_on(
        problem.description, refinement, _richer_scheme(problem), "everywhere" if lies_flat else "nodes"
    )
    # The nodes of LumpedP1 are among those of its richer space.
    minds_brinks = rich.scheme.has_hessians and not lies_flat
    if minds_brinks and anywhere(problem.mesh.comm, bears := cells_at_bearing_brinks(solution)):
        return _compared_at_ledges(solution, rich, refinement, expected, bears)
    if _suits_sweeps(solution, rich):
        return _compared_locally(solution, rich, refinement)
    return compared_with(solution, solved(rich, _SOLVER_SHARE * expected, solution, refinement), refinement)


def _suits_sweeps(solution: Solution, rich: Refinable) -> bool:
    return rich.scheme is not refinable(solution).scheme and solution.system.is_convex


def _compared_at_ledges(
    solution: Solution, problem: Refinable, refinement: Refinement, expected: float, bears: Mask
) -> Comparison:
    """A brink causes an error all over the plate. That is charged to the cells where it ``bears``."""
    comm, ledges = problem.mesh.comm, Ledges(problem, solution.u, refinement)
    ledges.excuse()
    solver = solver_for(problem, _SOLVER_SHARE * expected, solution)
    rich = _solved_by(
        StarSweeps() if _suits_sweeps(solution, problem) else solver, problem, solution, refinement
    )
    without = _comparison(solution, rich, refinement)
    ledges.hold()
    comparison = compared_with(solution, solved(problem, _SOLVER_SHARE * expected, rich), refinement)
    ledges.move_forces(comparison.rich)
    comparison = _compared_wholly(solution, comparison)

    depths = depths_at_brinks(solution.problem.bounds, solution.u)
    weights = depths**2 if anywhere(comm, depths) else bears.astype(float)
    whole, rest, total = (
        comm.allreduce(each.sum()) for each in (comparison.squares, without.squares, weights)
    )
    if whole <= rest:
        return comparison
    return replace(comparison, squares=without.squares + (whole - rest) * weights / total)


def _compared_locally(solution: Solution, problem: Refinable, refinement: Refinement) -> Comparison:
    """By sweeps in the richer ``problem``, unless the last of them was still long."""
    rich = _solved_by(StarSweeps(), problem, solution, refinement)
    comparison = _comparison(solution, rich, refinement)
    if not comparison.norm or rich.error_estimate <= _TOLERATED_SHARE * comparison.error_over_size:
        return replace(comparison, is_local=True)
    return _compared_wholly(solution, comparison)


def _with_smooth_part(solution: Solution, comparison: Comparison) -> Comparison:
    """Locking, a stiffness that jumps inside cells and an unfinished solve all leave a smooth error."""
    rich = comparison.rich
    tolerated = _TOLERATED_SHARE * comparison.error_over_size * rich.size
    if not comparison.is_local or is_within(rich.system, Point(rich.x, rich.residual), tolerated):
        return replace(comparison, is_local=False)
    return _compared_wholly(solution, comparison)


def _compared_wholly(solution: Solution, rough: Comparison) -> Comparison:
    rich = solved(refinable(rough.rich), _SOLVER_SHARE * rough.error_over_size, rough.rich)
    return compared_with(solution, rich, rough.refinement)


def _comparison(solution: Solution, rich: Solution, refinement: Refinement) -> Comparison:
    problem = refinable(solution)
    difference = refinable(rich).difference(solution, rich, refinement)
    squares = _SAFETY**2 * refinement.sum_over_children(difference.cells)
    squares[singular_corners(problem.mesh, squares).any(axis=1)] *= problem.scheme.singular_weight**2
    error = math.sqrt(problem.mesh.comm.allreduce(squares.sum()))
    norm, rounding, least, reference = map(math.sqrt, difference[1:])
    if is_flat := norm <= _ROUNDING * rounding:
        norm = error / _SAFETY
        if norm <= _ROUNDING * rounding:
            return Comparison(rich, refinement, 0 * squares)
    if is_mostly_error := norm < min(least, 2 * error / _SAFETY):
        norm = reference = least
    stressed = min(reference, norm, rich.size) / rich.size if rich.size else 1.0
    return Comparison(
        rich,
        refinement,
        squares,
        error / norm,
        norm,
        rounding / norm,
        stressed,
        is_flat,
        is_flat or is_mostly_error,
    )


def _cell_count(comparison: Comparison) -> int:
    topology = comparison.refinement.mesh.topology
    return int(topology.index_map(topology.dim).size_global)
