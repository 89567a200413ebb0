"""The error of a plate's moments at every point outside the discs round its singular points.

The moments that the user reads are compared with those of the richer solution, on a lattice in each cell.
That does not show the pollution which the error inside a disc sends over the whole plate. It is estimated
from the energy η² of that error, at the disc's radius R:

- The cells at the point itself, of size h, lack the share (h/R)^2λ of the singular term. That changes the
  moments by about √D η/R (h/R)^λ.
- The disc's other cells change them by the share that their error has of the disc's energy.

The size of a moment tensor is that of its greatest principal value. Every function is collective.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh

from dolfinx_vi4.adaptivity.estimate import Comparison
from dolfinx_vi4.adaptivity.marking import halvings_left, is_smallest
from dolfinx_vi4.arrays import Floats, Ints, Mask
from dolfinx_vi4.data.refined_data import prolong
from dolfinx_vi4.discrete.corner_springs import LEFT_PER_EXPONENT
from dolfinx_vi4.discrete.discrete_plate import PlateSolution
from dolfinx_vi4.mesh.cells import (
    basis_values,
    batches,
    determinants,
    jacobians,
    lattice,
    owned_cells,
    positions,
    reference_corners,
)
from dolfinx_vi4.mesh.location import point_text
from dolfinx_vi4.results.fluxes import components
from dolfinx_vi4.results.singular_points import DISC, SingularPoints

# The estimate is the difference times this, since the richer solution has an error of its own.
_SAFETY = 1.7
# Samples along the side of a cell.
_DIVISIONS = 6
# The factor of the pollution, and the size of a cell over the length that it resolves. With these, the
# estimate was 1.3 to 2 times the pollution of simply supported corners from 158° to 178°.
_POLLUTION, _RESOLVED = 0.25, 150.0
# A cell of this many radii is wide.
_WIDE = 8.0
# Cells at a tip stay this many halvings above the smallest, so that rounding leaves its angle as it is.
_SPARE_HALVINGS = 12
# Pollution falls at least as 1/r, so half a diameter away this share is left. All points add theirs.
_FAR = 2 * DISC
# A peak of the error in cells under this share of a disc's radius is a singular point, if the error is below
# this share of it from a quarter of the radius on.
_DEEPEST, _ISOLATED = 1e-3, 0.25
# The shares of the tolerance that refinement leaves to a disc's pollution, if that is cheap to remove, and if
# it is not, as for an exponent below the last number.
_CHEAP_SHARE, _DEAR_SHARE, _DEAR_EXPONENT = 0.2, 0.6, 0.25
# Refinement aims at this fraction of what is allowed, and takes a bisection to divide the error by this.
_AIM, _GAIN = 0.75, 1.7
_MOST_CUTS, _MOST_HALVINGS = 4, 16


class _CellErrors(NamedTuple):
    """For each owned cell. Sizes are those of the richer solution's moments.

    Attributes:
        errors, sizes: The greatest difference, and the greatest size, outside the discs.
        inside, outside: The integrals of the squared size in the discs and outside them.
        counts: Whether any of it is outside.
    """

    errors: Floats
    sizes: Floats
    inside: Floats
    outside: Floats
    counts: Mask


class _Pollution(NamedTuple):
    """What each disc adds to the error at its rim, and for each owned cell whether it is part of the cause.

    Attributes:
        of_tips, of_rest: From the cells at the singular point, and from the others in its disc.
        rates: The power of h at which the first falls.
        least, room: What is left of the first when the cells are as small as they can be, and the halvings
            that this takes.
    """

    of_tips: Floats
    of_rest: Floats
    rates: Floats
    least: Floats
    room: Floats
    is_tip: Mask
    is_coarse: Mask


@dataclass(frozen=True, eq=False)
class PointErrors:
    """The errors outside the discs of the ``singular`` points.

    Attributes:
        mean: The mean error there, over the mean size of the moments there.
        squares: Each owned cell's part of its square, in the unit of energy.
        norm: That size, in the same unit.
        local: Each owned cell's greatest error without the pollution, over the greatest moment.
        nearest, reach: Each owned cell's nearest singular point, and the share of its pollution that it
            feels.
    """

    mesh: Mesh
    singular: SingularPoints
    mean: float
    squares: Floats
    norm: float
    local: Floats
    pollution: _Pollution
    nearest: Ints
    reach: Floats

    @cached_property
    def greatest(self) -> float:
        """The greatest error, over the greatest moment."""
        errors = self.local + self._felt(self.pollution.of_tips + self.pollution.of_rest)
        return float(self.mesh.comm.allreduce(errors.max(initial=0.0), MPI.MAX))

    def plan(self, tolerance: float, reduction: float) -> tuple[Ints, Ints]:
        """The bisections and halvings that go towards ``tolerance``, by a factor of about ``reduction``."""
        pollution, comm = self.pollution, self.mesh.comm
        allowed = self._allowed(tolerance)
        aims = _AIM * (tolerance - self._felt(np.minimum(pollution.of_tips, allowed) + pollution.of_rest))
        worst = comm.allreduce(self.local.max(initial=0.0), MPI.MAX)
        aims = np.maximum(aims, max(worst / (2 * reduction), 0.05 * tolerance))
        cuts = np.ceil(np.log(np.maximum(self.local / aims, 1)) / math.log(_GAIN))
        halvings = np.zeros((len(cuts), len(reference_corners(self.mesh))))
        if len(allowed):
            excess = np.where(pollution.of_tips > allowed, pollution.of_tips / (_AIM * allowed), 1)
            needed = np.ceil(np.log2(excess) / pollution.rates).clip(0, min(2 * reduction**2, _MOST_HALVINGS))
            needed = np.minimum(needed, np.ceil(pollution.room))
            corners = self.singular.at_corners(self.mesh)
            is_fixed = (corners >= 0) & (self.singular.exponents[corners] != 1)
            halvings = np.where(is_fixed, needed[corners], 0)
            is_loose = pollution.is_tip & ~is_fixed.any(axis=1)
            cuts = np.maximum(cuts, 2 * needed[self.nearest] * is_loose)
            is_polluting = (pollution.of_rest > _CHEAP_SHARE / 2 * tolerance)[self.nearest]
            cuts = np.maximum(cuts, 2 * (pollution.is_coarse & is_polluting))
        return cuts.clip(0, _MOST_CUTS).astype(int), halvings.astype(int)

    def why_hopeless(self, tolerance: float) -> str | None:
        least = self.pollution.least
        stuck = is_smallest(self.mesh) & (self.local > tolerance)
        for place in np.vstack(self.mesh.comm.allgather(_centres(self.mesh)[stuck][:1])):
            return (
                f"Double precision allows no smaller cells at {point_text(place)}. Raise the tolerance, or "
                "move the plate nearer to the origin."
            )
        if not len(least) or least.max() + _FAR * least.sum() < 0.9 * tolerance:
            return None
        worst = int(least.argmax())
        return (
            f"No mesh in double precision resolves {self.singular.describe(worst)}, and what is left there "
            f"changes the moments near it by about {least[worst]:.1e} of the largest. Raise the tolerance, "
            "or round off the corner."
        )

    def _allowed(self, tolerance: float) -> Floats:
        """The pollution that each tip may keep."""
        shares = np.where(self.singular.exponents < _DEAR_EXPONENT, _DEAR_SHARE, _CHEAP_SHARE)
        return np.maximum(shares * tolerance / (1 + _FAR * len(shares)), 1.05 * self.pollution.least)

    def _felt(self, pollution: Floats) -> Floats:
        """By each owned cell."""
        if not len(pollution):
            return np.zeros(len(self.local))
        return self.reach * pollution[self.nearest] + _FAR * pollution.sum()


def point_errors(solution: PlateSolution, comparison: Comparison) -> PointErrors:
    """The singular points that only the error shows are added to the solution's."""
    mesh, comm = solution.problem.mesh, solution.problem.mesh.comm
    stiffness, decay = solution.problem.decay()
    sizes, centres = mesh.h(2, owned_cells(mesh)), _centres(mesh)
    while True:
        singular = solution.singular_points
        samples = _sampled(solution, comparison, singular)
        if (peak := _isolated_peak(mesh, samples.errors, singular.radius)) is None:
            break
        solution.singular_points = singular.plus(
            peak[None], "a peak that no cell resolves", are_from_data=False
        )

    # A layer of width ℓ and squared energy norm E along a cell's edge has the moment √(2DE/ℓh).
    rich, flexure = comparison.rich, comparison.rich.problem.flexure
    assert flexure is not None
    layers = comparison.refinement.sum_over_children(flexure.missed_layers(rich.u))
    in_layers = np.sqrt(2 * stiffness * decay * layers / sizes) * samples.counts
    largest = comm.allreduce(np.maximum(samples.sizes, in_layers).max(initial=0.0), MPI.MAX)
    # A plate with no stress has no largest moment to compare with. Its mean error must do.
    scale = 1 / largest if largest and not comparison.is_stress_free else 0.0
    local = scale * np.maximum(_SAFETY * samples.errors, in_layers)

    distances, nearest = singular.nearest(centres)
    reach = singular.radius / np.maximum(distances - sizes / 2, singular.radius)
    pollution = _pollution(solution, comparison.squares, samples, scale)
    squares = comparison.squares * samples.counts
    inside, outside, error = comm.allreduce(
        np.array([samples.inside.sum(), samples.outside.sum(), squares.sum()])
    )
    norm = comparison.norm * (math.sqrt(outside / (inside + outside)) if scale else 1)
    mean = math.sqrt(error) / norm if norm else 0.0
    if scale:
        # At worst it falls as 1/r, and its square is spread evenly over ln r.
        spread = 2 * np.pi * singular.radius**2 * math.log(1 / DISC) * largest**2 / outside
        mean = math.hypot(
            mean, math.sqrt(spread / 2) * float(np.linalg.norm(pollution.of_tips + pollution.of_rest))
        )
    else:
        local = np.full(len(local), mean)
    return PointErrors(mesh, singular, mean, squares, norm, local, pollution, nearest, reach)


def _sampled(solution: PlateSolution, comparison: Comparison, singular: SingularPoints) -> _CellErrors:
    refinement, rich = comparison.refinement, comparison.rich
    mesh, moments = refinement.mesh, solution.moments
    if not refinement.is_identity:
        moments = fem.Function(fem.functionspace(mesh, ("DG", moments.ufl_element().degree, (2, 2))))
        prolong(solution.moments, moments, refinement)
    points, space = lattice(mesh, _DIVISIONS), moments.function_space
    basis = basis_values(space.element.basix_element, points)
    assert rich.problem.flexure is not None
    exact = ufl.as_vector(components(-rich.problem.flexure.bending.elastic_moment(rich.u)))
    expression, parts = fem.Expression(exact, points, mesh.comm), np.zeros((5, len(owned_cells(mesh))))
    for cells in batches(mesh.comm, owned_cells(mesh)):
        better = expression.eval(mesh, cells).reshape(len(cells), len(points), 3)
        own = basis @ moments.x.array.reshape(-1, 4)[space.dofmap.list[cells]][..., [0, 3, 1]]
        errors, sizes = _principal(better - own), _principal(better)
        is_out = singular.nearest(np.moveaxis(positions(mesh, points, cells), 0, 2))[0] > singular.radius
        areas = np.abs(determinants(jacobians(mesh, points, cells))) * _volume(mesh) / len(points)
        parts[:2, cells] = (np.array([errors, sizes]) * is_out).max(axis=2)
        densities = np.array([sizes**2 * ~is_out, sizes**2 * is_out, is_out])
        parts[2:, cells] = (densities * areas).sum(axis=2)
    errors, sizes = (refinement.max_over_children(each) for each in parts[:2])
    inside, outside, area = (refinement.sum_over_children(each) for each in parts[2:])
    return _CellErrors(errors, sizes, inside, outside, area > 0)


def _pollution(solution: PlateSolution, squares: Floats, samples: _CellErrors, scale: float) -> _Pollution:
    problem, singular = solution.problem, solution.singular_points
    mesh, count, radius = problem.mesh, len(singular.points), singular.radius
    sizes, stiffness = mesh.h(2, owned_cells(mesh)), problem.decay()[0]
    if not count:
        return _Pollution(*np.zeros((5, 0)), *np.zeros((2, len(sizes)), bool))
    distances, nearest = singular.nearest(_centres(mesh))
    corners = singular.at_corners(mesh).max(axis=1)
    nearest = np.where(corners >= 0, corners, nearest)
    # A force need not be at a vertex. Contact may even be misplaced, with an effect of the first order in η.
    is_force = singular.exponents == 1
    is_tip = (corners >= 0) | (is_force[nearest] & (distances < 0.7 * sizes))

    def in_discs(values: Floats) -> Floats:
        return mesh.comm.allreduce(np.bincount(nearest, values, count).astype(float))

    # The cells beside a tip have their error from it.
    tips = in_discs(1.0 * is_tip).clip(min=1)
    is_rest = ~is_tip & (distances < radius) & (distances > 4 * (in_discs(is_tip * sizes) / tips)[nearest])
    exponents, relative = singular.exponents[nearest], sizes / radius
    # On cells much wider than the disc, the error at its rim grows no further.
    weights = (np.minimum(relative, _WIDE) / _RESOLVED) ** exponents
    of_forces = np.where(singular.are_from_data[nearest], np.minimum(relative / 2, 1), 1)
    weights = np.where(is_force[nearest], of_forces * np.minimum(_WIDE / relative, 1), weights)
    of_tips = _POLLUTION * np.sqrt(in_discs(is_tip * stiffness * squares * weights**2)) / radius
    if problem.corner_springs is not None:
        has_spring = singular.nearest(problem.corner_springs.tips)[1]
        of_tips[has_spring] *= LEFT_PER_EXPONENT * singular.exponents[has_spring]
    rates = np.where(singular.are_from_data, 2 * singular.exponents, 1)
    room = (in_discs(is_tip * halvings_left(mesh)) / tips - _SPARE_HALVINGS).clip(min=0)

    rest = in_discs(is_rest * stiffness * squares)
    on_rim = np.zeros(count)
    np.maximum.at(on_rim, nearest, samples.sizes * (distances < 2 * radius + sizes))
    mesh.comm.Allreduce(MPI.IN_PLACE, on_rim, MPI.MAX)
    # The singular term has the energy πM²R²/2λD in its disc, for the moment M on the rim.
    of_rest = (
        2
        / np.pi
        * singular.exponents
        * rest
        / np.maximum(on_rim * radius, np.sqrt(rest)).clip(min=1e-150)
        / radius
    )
    typical = rest / in_discs(1.0 * is_rest).clip(min=1)
    is_coarse = is_rest & (stiffness * squares >= 0.5 * typical[nearest])
    of_tips, of_rest = scale * of_tips, scale * of_rest
    return _Pollution(of_tips, of_rest, rates, of_tips * 0.5 ** (rates * room), room, is_tip, is_coarse)


def _isolated_peak(mesh: Mesh, errors: Floats, radius: float) -> Floats | None:
    """The centre of the worst of the tiny cells, if the error a short way off is far smaller."""
    centres = _centres(mesh)
    deep = np.flatnonzero(mesh.h(2, owned_cells(mesh)) < _DEEPEST * radius)
    own = [(errors[cell], tuple(centres[cell])) for cell in deep[np.argsort(errors[deep])[-1:]]]
    worst, place = max([(0.0, ()), *(each for part in mesh.comm.allgather(own) for each in part)])
    if not worst:
        return None
    distances = np.hypot(*(centres - place).T)
    around = mesh.comm.allreduce(
        errors[(distances > radius / 4) & (distances < radius)].max(initial=0), MPI.MAX
    )
    return np.array(place) if around < _ISOLATED * worst else None


def _principal(tensors: Floats) -> Floats:
    xx, yy, xy = np.moveaxis(tensors, -1, 0)
    return np.abs(xx + yy) / 2 + np.hypot((xx - yy) / 2, xy)


def _centres(mesh: Mesh) -> Floats:
    return positions(mesh, reference_corners(mesh).mean(axis=0, keepdims=True), owned_cells(mesh))[..., 0].T


def _volume(mesh: Mesh) -> float:
    return (len(reference_corners(mesh)) - 2) / 2
