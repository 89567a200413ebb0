"""The linear problem of a Newton step, by conjugate gradients with a multigrid cycle."""

import math
from typing import NamedTuple

import numpy as np

from dolfinx_vi4.arrays import Floats
from dolfinx_vi4.solvers.conjugate_gradients import ConjugateGradients
from dolfinx_vi4.solvers.multilevel import tuning
from dolfinx_vi4.solvers.multilevel.multigrid.hierarchy import Hierarchy
from dolfinx_vi4.system.operator import Operator


class NewtonStep(NamedTuple):
    """A step, its energy norm, the estimated norm of its linear error, and the cycles that it took."""

    x: Floats
    norm: float
    error: float
    cycles: int


class TruncatedProblem:
    """(A + diag(springs)) x = residual, with x = 0 on the hierarchy's active set. Collective.

    Args:
        least_eigenvalue: What is known so far of the smallest eigenvalue of the preconditioned operator.
    """

    def __init__(
        self,
        operator: Operator,
        springs: Floats | None,
        hierarchy: Hierarchy,
        residual: Floats,
        least_eigenvalue: float,
    ) -> None:
        self.least_eigenvalue = least_eigenvalue
        active = hierarchy.active[hierarchy.active < len(residual)]

        def truncated(vector: Floats) -> Floats:
            vector[active] = 0
            return vector

        def apply(x: Floats) -> Floats:
            product = operator.apply(x)
            return truncated(product if springs is None else product + springs * x)

        def cycle(right_side: Floats) -> Floats:
            padded = hierarchy.smoothers[0].zeros()
            padded[: len(right_side)] = right_side
            return hierarchy.cycle(0, padded)[: len(right_side)]

        self._cg = ConjugateGradients(operator.comm, apply, cycle, truncated(residual.copy()))

    def advance(self, reduction: float, tolerance: float, floor: float) -> NewtonStep:
        """Go on until the error is about ``reduction`` times this step, or surely within ``tolerance``.

        A step below the rounding ``floor`` is the last, so it goes on to the tolerance.
        """
        cg = self._cg
        start, done = cg.x.copy(), len(cg.gains)
        norm = error = 0.0
        while len(cg.gains) < done + tuning.MAX_CYCLES:
            if not cg.step():
                error = 0.0
                break
            norm = math.sqrt(sum(cg.gains[done:]))
            self.least_eigenvalue = min(self.least_eigenvalue, cg.smallest_ritz_value())
            error = cg.error_bound(tuning.RITZ_SAFETY * self.least_eigenvalue)
            is_healthy = self.least_eigenvalue >= tuning.HEALTHY_RITZ_VALUE
            likely = min(error, _extrapolated(cg.gains)) if is_healthy else error
            if error <= tolerance or (norm > floor and tolerance < likely <= reduction * norm):
                break
        return NewtonStep(np.subtract(cg.x, start, out=start), norm, error, len(cg.gains) - done)


def _extrapolated(gains: list[float]) -> float:
    """The error, if the gains go on falling at their last rate."""
    rate = min(gains[-1] / gains[-2], 0.9) if len(gains) > 1 else 0.5
    return math.sqrt(gains[-1] * rate / (1 - rate))
