"""Preconditioned conjugate gradients, one step at a time, with estimates of the error."""

import math

from mpi4py import MPI

import numpy as np
from scipy.linalg import eigvalsh_tridiagonal

from dolfinx_vi4.arrays import Floats
from dolfinx_vi4.parallel.collective import dot
from dolfinx_vi4.system.nonlinear import LinearMap
from dolfinx_vi4.system.operator import IndefiniteError

# The recursive residual is rounding once rᵀM⁻¹r has fallen by this factor.
_EXHAUSTED = 1e-28
# A step is never trusted to leave less than this fraction of what it took from the error's square.
_LEAST_LEFT = 0.25


class ConjugateGradients:
    """Solves A x = b from x = 0. Every method is collective.

    Each direction is made A-orthogonal to the last explicitly, so rounding in the preconditioner M only
    slows the iteration.

    Attributes:
        gains: For each step, what it took from the square of the error's energy norm.
        concave_direction: The direction of no positive energy, once a step has met one.
    """

    concave_direction: Floats | None = None

    def __init__(self, comm: MPI.Comm, apply: LinearMap, precondition: LinearMap, right_side: Floats) -> None:
        self._comm, self._apply, self._precondition = comm, apply, precondition
        self.x, self._residual = np.zeros_like(right_side), right_side.copy()
        self.gains: list[float] = []
        self._rz: list[float] = []
        self._alphas: list[float] = []
        self._last: tuple[Floats, Floats, float] | None = None

    @property
    def norm(self) -> float:
        """The energy norm of x."""
        return math.sqrt(sum(self.gains))

    def step(self) -> bool:
        """Take a step, unless x is exact to rounding. Returns whether it did.

        Raises:
            IndefiniteError: The direction has no positive energy.
        """
        direction = self._precondition(self._residual)
        rz = self._dot(self._residual, direction)
        if rz == 0 or (self._rz and abs(rz) <= _EXHAUSTED * self._rz[0]):
            return False
        if self._last is not None:
            p, ap, curvature = self._last
            direction -= np.multiply(p, self._dot(direction, ap) / curvature, out=p)
        ap = self._apply(direction)
        curvature = self._dot(direction, ap)
        if not curvature > 0:
            self.concave_direction = direction
            raise IndefiniteError
        alpha = rz / curvature
        work = np.empty_like(ap) if self._last is None else self._last[0]
        self.x += np.multiply(direction, alpha, out=work)
        self._residual -= np.multiply(ap, alpha, out=work)
        self._last = direction, ap, curvature
        self._rz.append(abs(rz))
        self._alphas.append(abs(alpha))
        self.gains.append(alpha * rz)
        return True

    def residual_reduction(self) -> float:
        """The preconditioned norm of the residual before the last step, over that of the first."""
        return math.sqrt(self._rz[-1] / self._rz[0])

    def smallest_ritz_value(self) -> float:
        """The smallest eigenvalue of M⁻¹A, from above, by the Lanczos matrix of the steps so far."""
        rz, inverses = np.array(self._rz), 1 / np.array(self._alphas)
        betas = rz[1:] / rz[:-1]
        diagonal = inverses + np.append(0, betas * inverses[:-1])
        beside = np.sqrt(betas) * inverses[:-1]
        return float(eigvalsh_tridiagonal(diagonal, beside, select="i", select_range=(0, 0))[0])

    def error_bound(self, least_eigenvalue: float) -> float:
        """A bound on the error's energy norm, if M⁻¹A has no eigenvalue below the one given.

        It is the Gauss–Radau rule for the error before the last step, less what that step gained.
        """
        gap = math.inf
        for rz, before, alpha in zip(self._rz, [math.inf, *self._rz], self._alphas, strict=False):
            gap = max(1 / (least_eigenvalue + rz / before / gap) - alpha, 1e-3 * alpha)
        return math.sqrt(gap * self._rz[-1])

    def error_bound_below_one(self, least_eigenvalue: float) -> float:
        """A sharper bound, if M⁻¹A also has no eigenvalue above 1, as with a multigrid cycle.

        Before the last step the error's square is rᵀM⁻¹r times the mean of 1/λ over the residual's spectrum.
        The mean of λ is known, and 1/λ lies below its chord from the least eigenvalue to 1.
        """
        rz, alpha = self._rz[-1], self._alphas[-1]
        mean = 1 / alpha + (rz / self._rz[-2] / self._alphas[-2] if len(self._rz) > 1 else 0.0)
        gap = 1 + (1 - mean) / least_eigenvalue - alpha
        bound = self.error_bound(least_eigenvalue)
        return min(bound, math.sqrt(max(gap, _LEAST_LEFT * alpha) * rz)) if gap > 0 else bound

    def _dot(self, x: Floats, y: Floats) -> float:
        return dot(self._comm, x.ravel(), y.ravel())
