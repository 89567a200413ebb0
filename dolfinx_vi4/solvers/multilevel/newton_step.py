"""The linear problem of a Newton step, by conjugate gradients with a multigrid cycle."""

import math
from typing import NamedTuple

import numpy as np

from dolfinx_vi4.arrays import Floats, Mask
from dolfinx_vi4.parallel.collective import anywhere
from dolfinx_vi4.solvers.conjugate_gradients import ConjugateGradients
from dolfinx_vi4.solvers.direct import TruncatedFactor
from dolfinx_vi4.solvers.multilevel.inactive_factor import inactive_factor
from dolfinx_vi4.solvers.multilevel.multigrid.hierarchy import Hierarchy
from dolfinx_vi4.system.nonlinear import Hessian, LinearMap
from dolfinx_vi4.system.operator import Operator

# Conjugate gradients pause after this many cycles, so that ``max_it`` bounds the work.
_MAX_CYCLES = 100
# Ritz values approach the smallest eigenvalue from above, so the error bound uses this fraction of them.
_RITZ_SAFETY = 0.5
# With a smallest Ritz value below this, multigrid is missing some modes, and convergence is irregular.
_HEALTHY_RITZ_VALUE = 0.1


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
        return self.least >= _HEALTHY_RITZ_VALUE

    def record(self, ritz_value: float) -> None:
        self._least_after_each_cycle.append(min(self.least, ritz_value))

    def lower_estimate(self) -> float:
        """A small Ritz value that is still falling is assumed to fall twice as far again."""
        halfway = self._least_after_each_cycle[len(self._least_after_each_cycle) // 2]
        return _RITZ_SAFETY * self.least * (1.0 if self.is_healthy else (self.least / halfway) ** 2)


class Multigrid:
    """A hierarchy that follows the Hessian and the active set. Every method is collective."""

    def __init__(self, operator: Operator) -> None:
        self.hierarchy, self.spectrum = Hierarchy(operator.rows, operator.unknowns), Spectrum()
        self._operator = operator
        self._factorised: tuple[Hessian, Mask, LinearMap] | None = None

    def preconditioner(self, hessian: Hessian, active: Mask) -> LinearMap:
        """A cycle, or a ``factor`` if there is one. It holds until the next call."""
        if (factor := self.factor(hessian, active)) is not None:
            return factor
        self.follow(hessian, active)
        return self.hierarchy.apply

    def factor(self, hessian: Hessian, active: Mask) -> LinearMap | None:
        """The inverse on the inactive unknowns, if they are so few that it costs less than cycles."""
        if self._factorised is not None:
            earlier, was_active, kept = self._factorised
            differs = (active != was_active) | (hessian.added_diagonal != earlier.added_diagonal)
            if hessian.operator is earlier.operator and not anywhere(hessian.operator.comm, differs):
                return kept
        factor = inactive_factor(hessian, active)
        self._factorised = None if factor is None else (hessian, active.copy(), factor)
        return factor

    def follow(self, hessian: Hessian, active: Mask) -> None:
        """From now on, precondition this Hessian less the rows and columns that are ``active``."""
        if hessian.operator is not self._operator:
            self._operator, self.spectrum = hessian.operator, Spectrum()
            self.hierarchy.update(hessian.operator.rows)
        self.hierarchy.truncate(active)
        self.hierarchy.set_added_diagonal(hessian.added_diagonal)

    def destroy(self) -> None:
        self.hierarchy.destroy()


class FactorisedMultigrid(Multigrid):
    """Sparse factors take the place of every cycle. The grids serve nested iteration alone."""

    def __init__(self, operator: Operator) -> None:
        self._factors = TruncatedFactor(operator)
        super().__init__(operator)

    def factor(self, hessian: Hessian, active: Mask) -> LinearMap:
        return self._factors.preconditioner(hessian, active)

    def destroy(self) -> None:
        super().destroy()
        self._factors.destroy()


class TruncatedProblem:
    """H x = residual, with x = 0 where ``active``, until ``multigrid`` follows another. Collective."""

    def __init__(self, multigrid: Multigrid, hessian: Hessian, active: Mask, residual: Floats) -> None:
        precondition = multigrid.preconditioner(hessian, active)
        self._spectrum, inactive = multigrid.spectrum, ~active

        def truncated(vector: Floats) -> Floats:
            np.copyto(vector, 0.0, where=active)
            return vector

        self._cg = ConjugateGradients(
            hessian.operator.comm,
            lambda x: truncated(hessian.apply(x, inactive)),
            precondition,
            truncated(residual.copy()),
        )

    def advance(self, reduction: float, tolerance: float, floor: float) -> NewtonStep:
        """Go on until the error is about ``reduction`` times this step, or surely within ``tolerance``.

        A step below the rounding ``floor`` is the last, so it goes on to the tolerance.
        """
        cg = self._cg
        done = len(cg.gains)
        start = cg.x.copy() if done else 0.0
        norm = error = 0.0
        while len(cg.gains) < done + _MAX_CYCLES:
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
