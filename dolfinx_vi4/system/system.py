"""The bound-constrained quadratic programme."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from dolfinx_vi4.arrays import EPSILON, Floats, Mask
from dolfinx_vi4.parallel.collective import dot
from dolfinx_vi4.system.operator import Operator

# Storing x perturbs it by about ε(Σ aᵢᵢxᵢ²)^½ in the energy norm; a few times that cannot be resolved.
_FLOOR_MULTIPLE = 8


class OneSidedSprings(NamedTuple):
    """The energy ½Σ stiffnessᵢ max(levelᵢ − xᵢ, 0)², as of a foundation that cannot pull."""

    stiffness: Floats
    level: Floats


class Point(NamedTuple):
    """A vector of unknowns, with its residual."""

    x: Floats
    residual: Floats


@dataclass(frozen=True, eq=False)
class System:
    """Minimise F(x) = ½xᵀAx − loadᵀx + F(0) over lower ≤ x ≤ upper.

    The unknowns x stand for the function u = T x + g, where g carries the supports' values. Arrays hold
    owned entries, and every method but ``clip`` and ``pressing`` is collective.

    Attributes:
        lower, upper: Infinite where there is no bound.
        energy_at_zero: F_h(g).
        lift_coupling: TᵀA_carrier g.
        lift_square: a_h(g, g).
    """

    operator: Operator
    load: Floats
    lower: Floats
    upper: Floats
    energy_at_zero: float
    lift_coupling: Floats
    lift_square: float
    springs: OneSidedSprings | None = None

    @property
    def comm(self) -> MPI.Comm:
        return self.operator.comm

    def dot(self, x: Floats, y: Floats) -> float:
        return dot(self.comm, x, y)

    def clip(self, x: Floats) -> Floats:
        return np.minimum(np.maximum(x, self.lower), self.upper)

    def residual(self, x: Floats) -> Floats:
        """load − A x, which is −∇F(x), free of cancellation error."""
        return self.operator.residual(self.load, x)

    def point(self, x: Floats) -> Point:
        return Point(x, self.residual(x))

    def energy(self, x: Floats, residual: Floats) -> float:
        """F(x)."""
        return self.energy_at_zero - 0.5 * self.dot(x, self.load + residual)

    def spring_energy(self, x: Floats) -> float:
        if self.springs is None:
            return 0.0
        compression = np.maximum(self.springs.level - x, 0.0)
        return 0.5 * self.dot(self.springs.stiffness * compression, compression)

    def decrease(self, step: Floats, residual_before: Floats, residual_after: Floats) -> float:
        """F(x) − F(x + step), accurate relative to the step where a difference of energies is not."""
        return 0.5 * self.dot(step, residual_before + residual_after)

    def decrease_between(self, before: Point, after: Point) -> float:
        """F(before) − F(after)."""
        return self.decrease(after.x - before.x, before.residual, after.residual)

    def rounding_floor(self, x: Floats) -> float:
        """The smallest error near x, in the energy norm, that double precision can tell from none."""
        return _FLOOR_MULTIPLE * EPSILON * math.sqrt(self.dot(self.operator.diagonal * x, x))

    def size(self, x: Floats, residual: Floats) -> float:
        """a_h(u, u)^½, or the rounding floor if that is larger."""
        square = self.dot(x, self.load - residual + 2 * self.lift_coupling) + self.lift_square
        return max(math.sqrt(max(square, 0.0)), self.rounding_floor(x))

    def relative(self, error: float, x: Floats, residual: Floats) -> float:
        """An error in the energy norm, over the size of u."""
        size = self.size(x, residual)
        return error / size if size > 0 else math.inf if error > 0 else 0.0

    def active_set(self, point: Point) -> Mask:
        x, residual = point
        return ((x == self.upper) & (residual >= 0)) | ((x == self.lower) & (residual <= 0))

    def pressing(self, x: Floats, residual: Floats) -> Mask:
        """Where the residual pushes an unknown on to a bound: relaxing it alone would reach or pass one.

        At the solution this is the contact set. Unlike ``x == bound`` it also holds for iterates that
        approach the obstacle without ever touching it.
        """
        push = residual / self.operator.diagonal
        return (push >= self.upper - x) | (push <= self.lower - x)
