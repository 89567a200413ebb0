"""Starts from an earlier solution: how to improve one, and when nested iteration would give a better."""

import math
from collections.abc import Sequence

import numpy as np

from dolfinx_vi4.arrays import Floats
from dolfinx_vi4.parallel.collective import anywhere
from dolfinx_vi4.solvers.multilevel import tuning
from dolfinx_vi4.solvers.multilevel.cg import NewtonStep
from dolfinx_vi4.solvers.multilevel.multigrid.hierarchy import Hierarchy
from dolfinx_vi4.system.system import Point, System

# Directions whose Gram matrix has a relative eigenvalue below this are dependent.
_DEPENDENT = 1e-10


def predicted(system: System, start: Point, directions: Sequence[Floats]) -> Point:
    """The best move along ``directions`` with the active set fixed, if it is of use. Collective.

    While the active set stays the same, a solution is an affine function of the data. So when one load is
    raised again, the next step is a multiple of the last. If the bounds that are touched are zero, as with no
    contact at all, the solution itself is such a step.
    """
    is_inactive, springs = ~system.active_on_bounds(start), system.spring_stiffness(start.x)
    directions = [each * is_inactive for each in directions]
    products = [system.operator.apply(each) + springs * each for each in directions]
    gram = np.array([[system.dot(each, product) for product in products] for each in directions])
    slopes = np.array([system.dot(each, start.residual) for each in directions])
    scale = np.where(np.diag(gram) > 0, np.diag(gram), np.inf) ** -0.5
    weights = scale * np.linalg.lstsq(gram * np.outer(scale, scale), scale * slopes, _DEPENDENT)[0]
    x = start.x + sum(weight * each for weight, each in zip(weights, directions, strict=True))
    clipped = system.clip(x)
    crease = system.dot(system.operator.diagonal * (x - clipped), x - clipped)
    if not crease < tuning.PREDICTION_CREASE * (weights @ slopes):
        return start
    point = system.point(clipped)
    changed, active = (
        system.comm.allreduce(np.count_nonzero(each))
        for each in (system.active_on_bounds(point) == is_inactive, ~is_inactive)
    )
    is_better = changed <= tuning.PREDICTION_CHANGE * active and system.decrease_between(start, point) > 0
    return point if is_better else start


def looks_far(system: System, start: Point, hierarchy: Hierarchy) -> bool:
    """Whether the coarse grids already show that the rim of a contact set has far to go. Collective."""
    active = system.active_on_bounds(start)
    if system.operator.free_bodies or system.springs is not None or not anywhere(system.comm, active):
        return False
    hierarchy.truncate(active)
    norm = hierarchy.smooth_norm(np.where(active, 0.0, start.residual))
    return norm > system.rounding_floor(start.x) and _travel(system, start, norm) > tuning.LOOKS_FAR


def is_far(system: System, start: Point, step: NewtonStep) -> bool:
    """Whether the Newton step from a start shows it to be worse than nested iteration's. Collective."""
    if system.relative(step.norm, *start) > tuning.LONG_STEP:
        return True
    target = start.x + step.x
    return (
        anywhere(system.comm, system.clip(target) != target)
        and _travel(system, start, step.norm) > tuning.FAR
    )


def _travel(system: System, start: Point, norm: float) -> float:
    """A step's relative length times the unknowns across the mesh. The rim moves in proportion to it."""
    return system.relative(norm, *start) * math.sqrt(system.comm.allreduce(len(start.x)))
