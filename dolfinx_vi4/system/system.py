"""The bound-constrained quadratic programme."""

import math
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

from mpi4py import MPI

import numpy as np

from dolfinx_vi4.arrays import EPSILON, Floats, Ints, Mask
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
    """Minimise F(x) = ½xᵀAx − loadᵀx + energy_at_zero + the springs' energy, over lower ≤ x ≤ upper.

    The unknowns x stand for the function u = T x + g, where g carries the supports' values. Arrays hold
    owned entries, and methods that give a number or a residual are collective.

    Attributes:
        lower, upper: Infinite where there is no bound.
        energy_at_zero: F_h(g), without the springs.
        lift_coupling: TᵀA_carrier g.
        lift_square: a_h(g, g).
        is_continued: Whether a given start has nearly the right active set, even if it is far off.
    """

    #: Whether the exact solution has second derivatives, so that smooth functions approximate it well.
    is_in_h2: ClassVar[bool] = True

    operator: Operator
    load: Floats
    lower: Floats
    upper: Floats
    energy_at_zero: float
    lift_coupling: Floats
    lift_square: float
    springs: OneSidedSprings | None = None
    is_continued: bool = False

    @property
    def comm(self) -> MPI.Comm:
        return self.operator.comm

    def dot(self, x: Floats, y: Floats) -> float:
        return dot(self.comm, x, y)

    def clip(self, x: Floats) -> Floats:
        raised = np.maximum(x, self.lower)
        return np.minimum(raised, self.upper, out=raised)

    def residual(self, x: Floats) -> Floats:
        """−∇F(x), free of cancellation error. Without springs it is load − A x."""
        load = self.load if self.springs is None else self.load + self.spring_forces(x)
        return self.operator.residual(load, x)

    def point(self, x: Floats) -> Point:
        return Point(x, self.residual(x))

    def compressed(self, x: Floats) -> Mask:
        """Where a spring touches the plate."""
        if self.springs is None:
            return np.zeros(len(x), bool)
        return (x <= self.springs.level) & (self.springs.stiffness > 0)

    def spring_stiffness(self, x: Floats) -> Floats:
        """What the springs add to the diagonal of the Hessian at x."""
        return np.zeros(len(x)) if self.springs is None else self.springs.stiffness * self.compressed(x)

    def spring_forces(self, x: Floats) -> Floats:
        if self.springs is None:
            return np.zeros(len(x))
        return self.springs.stiffness * np.maximum(self.springs.level - x, 0.0)

    def spring_energy(self, x: Floats) -> float:
        return 0.0 if self.springs is None else 0.5 * self.dot(self.spring_forces(x), self.springs.level - x)

    def energy(self, x: Floats, residual: Floats) -> float:
        """F(x)."""
        return self.energy_at_zero - 0.5 * (self.dot(x, self.load + residual) - self._springs_at_level(x))

    def decrease(self, step: Floats, residual_before: Floats, residual_after: Floats) -> float:
        """F(x) − F(x + step) if no spring switches. Unlike a difference of energies, it keeps its digits."""
        return 0.5 * self.dot(step, residual_before + residual_after)

    def decrease_between(self, before: Point, after: Point) -> float:
        """F(before) − F(after)."""
        decrease = self.decrease(after.x - before.x, before.residual, after.residual)
        if self.springs is None:
            return decrease
        # The trapezoidal rule is exact but for springs that touch at one end of the step only.
        stiffness, level = self.springs
        gaps_before, gaps_after = before.x - level, after.x - level
        switched = np.minimum(gaps_before * gaps_after, 0.0)
        return decrease + 0.5 * self.dot(stiffness * switched, np.sign(gaps_after))

    def rounding_floor(self, x: Floats) -> float:
        """The smallest error near x, in the energy norm, that double precision can tell from none."""
        return _FLOOR_MULTIPLE * EPSILON * math.sqrt(self.dot(self.operator.diagonal * x, x))

    def size(self, x: Floats, residual: Floats) -> float:
        """a_h(u, u)^½ with the springs' share, or the rounding floor if that is larger."""
        square = self.dot(x, self.load - residual) + self.lift_square
        if self.lift_square:
            square += 2 * self.dot(x, self.lift_coupling)
        square += self._springs_at_level(x)
        return max(math.sqrt(max(square, 0.0)), self.rounding_floor(x))

    def relative(self, error: float, x: Floats, residual: Floats) -> float:
        """An error in the energy norm, over the size of u."""
        size = self.size(x, residual)
        return error / size if size > 0 else math.inf if error > 0 else 0.0

    def active_sides(self, point: Point, margin: Floats | float = 0.0) -> Ints:
        """The active set: +1 or −1 where relaxing an unknown alone would reach its upper or lower bound.

        At the solution this is the contact set. Unlike ``x == bound`` it also suits iterates that pass the
        obstacle, or approach it without ever touching. The bound must be passed by ``margin``.
        """
        return _sides(point.x, point.residual / self.operator.diagonal, self.lower, self.upper, margin)

    def active_on_bounds(self, point: Point) -> Mask:
        """The part of the active set that is on its bound already."""
        is_active = (point.x == self.upper) | (point.x == self.lower)
        touching = np.flatnonzero(is_active)
        x, residual, lower, upper, diagonal = (
            each[touching] for each in (*point, self.lower, self.upper, self.operator.diagonal)
        )
        sides = _sides(x, residual / diagonal, lower, upper, 0.0)
        is_active[touching] = np.where(sides > 0, x == upper, (sides < 0) & (x == lower))
        return is_active

    def _springs_at_level(self, x: Floats) -> float:
        return 0.0 if self.springs is None else self.dot(self.spring_forces(x), self.springs.level)


def _sides(x: Floats, relaxation: Floats, lower: Floats, upper: Floats, margin: Floats | float) -> Ints:
    above, below = relaxation - margin >= upper - x, relaxation + margin <= lower - x
    return (above | ((lower == upper) & ~below)).view(np.int8) - (below & ~above).view(np.int8)
