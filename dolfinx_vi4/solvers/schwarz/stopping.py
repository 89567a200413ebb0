"""How far an iterate is from the solution.

The sum d of the corrections vanishes only at the solution, but a slow iteration has a small d and a large
error. Without bounds d = M⁻¹A e, so ‖e‖ ≤ ‖d‖/λ_min(M⁻¹A) in the energy norm. Contact changes that
eigenvalue, so it is also measured along the way, and the smaller of the two is used.
"""

import math
from collections import deque
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dolfinx_vi4.arrays import Floats
from dolfinx_vi4.parallel.collective import bounding_box
from dolfinx_vi4.solvers.conjugate_gradients import ConjugateGradients, LinearMap
from dolfinx_vi4.system.operator import Operator
from dolfinx_vi4.system.system import System

# Conjugate gradients cannot reduce a smooth load this far without having found the slowest mode.
_SETTLED = 1e-4
# A secant spans at least this reduction of d, once there has been one.
_SPAN = 4
_REMEMBERED_SPANS = 4
# Both values come from above.
_MARGIN = 2


class SmallestEigenvalue:
    """λ_min(M⁻¹(A + diag(springs))) from above, by the Lanczos matrix of conjugate gradients. Collective."""

    def __init__(self, operator: Operator, springs: Floats, precondition: LinearMap) -> None:
        self.value = 1.0
        self._steps = self._ritz_values(operator, springs, precondition)

    def improve(self) -> bool:
        """Take one more step, unless the value has settled. Returns whether it did."""
        value = next(self._steps, None)
        self.value = self.value if value is None else value
        return value is not None

    def destroy(self) -> None:
        self._steps = iter(())

    @staticmethod
    def _ritz_values(operator: Operator, springs: Floats, precondition: LinearMap) -> Iterator[float]:
        # The tilt breaks the symmetries of a regular mesh, alike on any number of ranks.
        low, high = bounding_box(operator.comm, operator.unknowns.points)
        position = (operator.unknowns.points - low) / max((high - low).max(), np.finfo(float).tiny)
        load = np.sqrt(operator.diagonal) * (1 + position @ [1.0, 0.7])
        cg = ConjugateGradients(operator.comm, lambda x: operator.apply(x) + springs * x, precondition, load)
        while cg.step() and cg.residual_reduction() > _SETTLED:
            yield cg.smallest_ritz_value()


class Correction(NamedTuple):
    """The sum ``direction`` of the corrections at x, with A times it and its energy norm."""

    x: Floats
    residual: Floats
    direction: Floats
    product: Floats
    norm: float


class DistanceEstimate:
    """Follows the corrections of one solve. Collective."""

    def __init__(self, system: System, eigenvalue: SmallestEigenvalue) -> None:
        self._system, self._eigenvalue = system, eigenvalue
        self._anchors: deque[Correction] = deque(maxlen=2)
        self._slopes: deque[float] = deque(maxlen=_REMEMBERED_SPANS)

    def update(self, now: Correction) -> None:
        """Measure ‖Δd‖/‖Δx‖ over a recent stretch, in which the slow modes dominate."""
        self._eigenvalue.improve()
        if not self._anchors or _SPAN * now.norm < self._anchors[-1].norm:
            self._anchors.append(now)
            self._slopes.append(math.inf)
        then = self._anchors[0]
        moved = self._system.dot(now.x - then.x, then.residual - now.residual)
        changed = self._system.dot(now.direction - then.direction, now.product - then.product)
        if moved > 0 and changed > 0:
            self._slopes[-1] = min(self._slopes[-1], math.sqrt(changed / moved))

    def of(self, correction_size: float, tolerance: float) -> float:
        """The error that goes with this size of d. It meets ``tolerance`` only on a settled eigenvalue."""
        while True:
            error = _MARGIN * correction_size / min(self._eigenvalue.value, *self._slopes)
            if error > tolerance or not self._eigenvalue.improve():
                return error
