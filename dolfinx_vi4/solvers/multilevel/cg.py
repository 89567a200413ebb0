"""Conjugate gradients, preconditioned by a multigrid cycle."""

import math
from typing import NamedTuple

from dolfinx_vi4.arrays import Floats
from dolfinx_vi4.parallel.collective import dot
from dolfinx_vi4.solvers.multilevel.multigrid.hierarchy import Hierarchy
from dolfinx_vi4.system.operator import IndefiniteError

_MOST_CYCLES = 100


class Solution(NamedTuple):
    """x, its energy norm, the estimated norm of its error, and the cycles that it took."""

    x: Floats
    norm: float
    error: float
    cycles: int


def conjugate_gradients(hierarchy: Hierarchy, level: int, right_side: Floats, reduction: float) -> Solution:
    """Conjugate gradients, until the error's energy norm has fallen by about ``reduction``."""
    smoother = hierarchy.smoothers[level]
    comm, residual, x = smoother.halo.comm, smoother.zeros(), smoother.zeros()
    residual[: len(right_side)] = right_side
    if level == 0:
        residual[hierarchy.active] = 0
    direction, previous, energy, gained = x, math.inf, 0.0, 0.0
    for cycles in range(1, _MOST_CYCLES + 1):
        preconditioned = hierarchy.cycle(level, residual)
        rz = dot(comm, residual.ravel(), preconditioned.ravel())
        direction = preconditioned + rz / previous * direction
        minus_ap = hierarchy.negated_product(level, direction)
        curvature = -dot(comm, minus_ap.ravel(), direction.ravel())
        if not (curvature > 0 and rz):
            # A grid's functions can be dependent, and there rounding alone may give this.
            if rz and level == 0:
                raise IndefiniteError
            return Solution(x, math.sqrt(energy), 0.0, cycles)
        alpha = rz / curvature
        x += alpha * direction
        residual += alpha * minus_ap
        # Each step's energy is what the error lost, so two of them foretell what is left.
        previous, before, gained = rz, gained, alpha * rz
        energy += gained
        rate = min(gained / before, 0.9) if before else 0.5
        left = 0.0 if level == len(hierarchy.transfers) else gained * rate / (1 - rate)
        if left <= reduction**2 * energy:
            break
    return Solution(x, math.sqrt(energy), math.sqrt(left), cycles)
