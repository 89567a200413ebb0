"""Starts from an earlier solution: how to improve one, and when nested iteration would give a better."""

from collections.abc import Sequence

import numpy as np

from dolfinx_vi4.arrays import Floats
from dolfinx_vi4.parallel.collective import anywhere
from dolfinx_vi4.solvers.free_motions import settled
from dolfinx_vi4.solvers.multilevel.newton_step import Multigrid
from dolfinx_vi4.system.system import Point, System

# Directions whose Gram matrix has a relative eigenvalue below this are dependent.
_DEPENDENT = 1e-10
# The rim of a contact set moves in proportion to a step's relative length times the unknowns across the
# mesh. Above this, it has to cross more cells than local solves reach in an iteration. A solution from
# a mesh that is twice as coarse has about 10.
_FAR = 12


def predicted(system: System, start: Point, directions: Sequence[Floats]) -> Point:
    """The best move along ``directions`` with the active set fixed, if it is of use. Collective.

    While the active set stays the same, a solution is an affine function of the data. So when one load is
    raised again, the next step is a multiple of the last. If the bounds that are touched are zero, as with no
    contact at all, the solution itself is such a step.
    """
    is_inactive, hessian = ~system.active_on_bounds(start), system.hessian_at(start.x)
    directions = [each * is_inactive for each in directions]
    products = [hessian.apply(each) for each in directions]
    gram = np.array([[system.dot(each, product) for product in products] for each in directions])
    slopes = np.array([system.dot(each, start.residual) for each in directions])
    scale = np.where(np.diag(gram) > 0, np.diag(gram), np.inf) ** -0.5
    weights = scale * np.linalg.lstsq(gram * np.outer(scale, scale), scale * slopes, _DEPENDENT)[0]
    x = start.x + sum(weight * each for weight, each in zip(weights, directions, strict=True))
    point = system.point(system.clip(x))
    return point if system.decrease_between(start, point) > 0 else start


def touching(system: System, start: Point) -> Point:
    """With the active set on its bounds. An interpolated solution hovers just over them. Collective."""
    x = system.on_bounds(start.x, system.active_sides(start))
    return system.moved(start, x) if anywhere(system.comm, x != start.x) else start


def unknowns_across(system: System) -> float:
    """As many as along a side, if they filled a line, a square or a cube. Collective."""
    count, dimension = system.operator.unknowns.points.shape
    return float(system.comm.allreduce(count) ** (1 / dimension))


def looks_far(system: System, start: Point, multigrid: Multigrid) -> bool:
    """Whether the coarse grids show that the rim of a contact set has far to go. Collective."""
    if not anywhere(system.comm, system.is_obstructed):
        return False
    x, active, pins = settled(system, start.x, system.active_on_bounds(start))
    hessian = system.hessian_at(x)
    if multigrid.factor(hessian, active | pins) is not None:
        return False
    multigrid.follow(hessian, active | pins)
    norm = multigrid.hierarchy.smooth_norm(np.where(active | pins, 0.0, start.residual))
    across = unknowns_across(system)
    return norm > system.rounding_floor(x) and system.relative(norm, *start) * across > _FAR
