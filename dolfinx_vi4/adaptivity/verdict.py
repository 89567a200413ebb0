"""A comparison, as the user's tolerance counts it: over the whole plate, or away from its singular points.

Every function is collective.
"""

import math
from dataclasses import dataclass, field, replace

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from dolfinx_vi4.adaptivity.estimate import (
    FIRST_GUESS,
    Comparison,
    compared,
    completed,
    refinable,
    warn_if_wrong,
)
from dolfinx_vi4.adaptivity.marking import halvings_left
from dolfinx_vi4.adaptivity.pointwise import PointErrors, point_errors
from dolfinx_vi4.arrays import Floats
from dolfinx_vi4.discrete.discrete_plate import PlateSolution
from dolfinx_vi4.discrete.discrete_problem import Solution
from dolfinx_vi4.mesh.cells import owned_cells
from dolfinx_vi4.mesh.measures import cell_function
from dolfinx_vi4.results.singular_points import SingularPoints

# At a corner with an exponent λ below this, a higher degree finds only the share λ/this of the squared error
# that the estimate allows for.
_SLOW = 0.25
# Halving the cells at such a corner adds about this many unknowns, times the squared degree.
_PER_HALVING = 20
# Meshes that are graded so deeply must be factorised. So these corners get this many unknowns, or one for
# each so many of max_unknowns if that is more.
_WORTH_SPENDING, _LIMIT_PER_SPENT = 100_000, 20


@dataclass(frozen=True, eq=False)
class ErrorEstimate:
    """The estimated error of the discretisation. The numbers are the same on every rank.

    After ``adapt(pointwise=True)``, the first three leave out the discs round the singular points.

    Attributes:
        relative: The mean error of a plate's moments, or of a control, over their size.
        absolute: The estimate of ‖u − u_h‖ in the energy norm. That of a plate has its bending alone.
        indicators: Each cell's part, as a DG0 Function. Their squares add up to ``absolute`` squared.
        pointwise: The greatest error of a plate's moments, over the greatest moment. Both are taken over the
            points that are farther than 1% of the plate's diameter from a singular point. ``None`` for
            control.
        singular_points: The places (n, 2) where the exact moments are infinite, or too abrupt for any mesh.
    """

    relative: float
    absolute: float
    indicators: fem.Function
    pointwise: float | None = None
    singular_points: Floats = field(default_factory=lambda: np.zeros((0, 2)))

    def __str__(self) -> str:
        mean = (
            f"Estimated error in the energy norm: {self.relative:.2e} relative, {self.absolute:.2e} absolute"
        )
        return mean if self.pointwise is None else f"{mean}; {self.pointwise:.2e} at the worst point"


@dataclass(frozen=True, eq=False)
class Verdict:
    """The error of a solution.

    Attributes:
        plain: Its comparison with a richer one.
        counted: The same, with the cells' errors as they count.
        slow: The corners at which the error falls most slowly.
        at_points: The errors away from the singular points, if those are what counts.
    """

    solution: Solution
    plain: Comparison
    counted: Comparison
    slow: SingularPoints
    at_points: PointErrors | None = None

    @property
    def error(self) -> float:
        """What has to be within the tolerance."""
        return max(self.counted.relative, 0 if self.at_points is None else self.at_points.greatest)

    def estimate(self) -> ErrorEstimate:
        counted, solution = self.counted, self.solution
        indicators = cell_function(counted.refinement.parent, np.sqrt(counted.squares), "error_indicators")
        mean = ErrorEstimate(float(counted.relative), float(counted.relative * counted.norm), indicators)
        if not isinstance(solution, PlateSolution):
            return replace(mean, singular_points=np.zeros((0, solution.problem.mesh.topology.dim)))
        at_points = self.at_points or point_errors(solution, self.plain)
        return replace(mean, pointwise=at_points.greatest, singular_points=at_points.singular.points.copy())

    def why_hopeless(self, tolerance: float, max_unknowns: int) -> str | None:
        """If some corners would need cells that are too small, or far too many of them."""
        if self.at_points is not None:
            return self.at_points.why_hopeless(tolerance)
        if not len(self.slow.points) or not self.counted.norm:
            return None
        mesh, slow = self.solution.problem.mesh, self.slow
        corners = slow.at_corners(mesh).max(axis=1)
        # On larger cells, much of the error is not the corner's.
        cells = np.flatnonzero((corners >= 0) & (mesh.h(2, owned_cells(mesh)) < slow.radius))
        squares = self.counted.squares[cells] / self.counted.norm**2
        shares = 0.25 ** (slow.exponents[corners[cells]] * halvings_left(mesh)[cells])
        sums = [np.bincount(corners[cells], each, len(slow.points)) for each in (squares, shares * squares)]
        now, left = mesh.comm.allreduce(np.array(sums, float), MPI.SUM)
        worst = int(left.argmax())
        cause = (
            f"The moments are infinite at {slow.describe(worst)}, where the error falls only as "
            f"h^{slow.exponents[worst]:.2g}."
        )
        remedy = "Use adapt(pointwise=True), which leaves such corners out, or round them off."
        if (least := math.sqrt(left.sum())) > tolerance:
            return (
                f"{cause} Double precision allows no cells small enough: {least:.1e} would be left. {remedy}"
            )
        halvings = np.log2(np.maximum(len(now) * now / tolerance**2, 1)) / (2 * slow.exponents)
        needed = _PER_HALVING * refinable(self.solution).scheme.degree ** 2 * halvings.sum()
        if needed > max(_WORTH_SPENDING, max_unknowns / _LIMIT_PER_SPENT):
            return (
                f"{cause} The corners alone would take about {needed:.0e} more unknowns. {remedy} To go on, "
                f"pass max_unknowns={int(round(2 * _LIMIT_PER_SPENT * needed, -6)):_}."
            )
        return None


def slow_corners(solution: Solution) -> SingularPoints:
    return (corners := solution.singular_points).chosen(corners.exponents < _SLOW)


def judged(solution: Solution, comparison: Comparison, slow: SingularPoints, pointwise: bool) -> Verdict:
    """``slow`` are the ``slow_corners`` of this solution, or of one on a coarser mesh."""
    if pointwise:
        assert isinstance(solution, PlateSolution)
        errors = point_errors(solution, comparison)
        counted = replace(comparison, squares=errors.squares, relative=errors.mean, norm=errors.norm)
        return Verdict(solution, comparison, counted, slow, errors)
    if not len(slow.points) or not comparison.relative:
        return Verdict(solution, comparison, comparison, slow)
    mesh = solution.problem.mesh
    weights = np.append(_SLOW / slow.exponents, 1)[slow.at_corners(mesh)].max(axis=1)
    squares = weights * comparison.squares
    relative = math.sqrt(mesh.comm.allreduce(squares.sum())) / comparison.norm
    return Verdict(solution, comparison, replace(comparison, squares=squares, relative=relative), slow)


def estimate_error(solution: Solution, pointwise: bool) -> ErrorEstimate:
    """The error of a problem's latest solution."""
    problem = refinable(solution)
    if problem.data_have_changed():
        raise RuntimeError(
            "The data have changed since the last solve, so its error is unknown. Call solve() first."
        )
    warn_if_wrong(problem, problem.scheme)
    comparison = completed(solution, compared(solution, FIRST_GUESS))
    return judged(solution, comparison, slow_corners(solution), pointwise).estimate()
