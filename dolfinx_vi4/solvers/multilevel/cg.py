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


class Spectrum:
    """What conjugate gradients have shown so far of the preconditioned operator's smallest eigenvalue."""

    def __init__(self) -> None:
        self._least_after_each_cycle = [1.0]

    @property
    def least(self) -> float:
        return self._least_after_each_cycle[-1]

    @property
    def is_healthy(self) -> bool:
        return self.least >= tuning.HEALTHY_RITZ_VALUE

    def record(self, ritz_value: float) -> None:
        self._least_after_each_cycle.append(min(self.least, ritz_value))

    def lower_estimate(self) -> float:
        """A small Ritz value that is still falling is assumed to fall twice as far again."""
        halfway = self._least_after_each_cycle[len(self._least_after_each_cycle) // 2]
        return tuning.RITZ_SAFETY * self.least * (1.0 if self.is_healthy else (self.least / halfway) ** 2)


class TruncatedProblem:
    """(A + diag(springs)) x = residual, with x = 0 on the hierarchy's active set. Collective."""

    def __init__(
        self,
        operator: Operator,
        springs: Floats | None,
        hierarchy: Hierarchy,
        residual: Floats,
        spectrum: Spectrum,
    ) -> None:
        self._spectrum = spectrum
        active = np.flatnonzero(hierarchy.is_active)

        def truncated(vector: Floats) -> Floats:
            vector[active] = 0
            return vector

        def apply(x: Floats) -> Floats:
            product = operator.apply(x)
            return truncated(product if springs is None else product + springs * x)

        self._cg = ConjugateGradients(operator.comm, apply, hierarchy.apply, truncated(residual.copy()))

    def advance(self, reduction: float, tolerance: float, floor: float) -> NewtonStep:
        """Go on until the error is about ``reduction`` times this step, or surely within ``tolerance``.

        A step below the rounding ``floor`` is the last, so it goes on to the tolerance.
        """
        cg = self._cg
        done = len(cg.gains)
        start = cg.x.copy() if done else 0.0
        norm = error = 0.0
        while len(cg.gains) < done + tuning.MAX_CYCLES:
            if not cg.step():
                error = 0.0
                break
            norm = math.sqrt(sum(cg.gains[done:]))
            self._spectrum.record(cg.smallest_ritz_value())
            if self._spectrum.is_healthy:
                error = cg.error_bound_below_one(self._spectrum.lower_estimate())
                likely = min(error, _extrapolated(cg.gains))
            else:
                likely = error = cg.error_bound(self._spectrum.lower_estimate())
            if error <= tolerance or (norm > floor and tolerance < likely <= reduction * norm):
                break
        return NewtonStep(cg.x - start, norm, error, len(cg.gains) - done)


def _extrapolated(gains: list[float]) -> float:
    """The error, if the gains go on falling at their last rate."""
    rate = min(gains[-1] / gains[-2], 0.9) if len(gains) > 1 else 0.5
    return math.sqrt(gains[-1] * rate / (1 - rate))
