"""What solvers minimise: an energy of the unknowns, within bounds."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, NamedTuple

from mpi4py import MPI

import numpy as np

from dolfinx_vi4.arrays import EPSILON, Floats, Ints, Mask
from dolfinx_vi4.parallel.collective import dot
from dolfinx_vi4.system.nonlinear import Energy, Hessian
from dolfinx_vi4.system.operator import Operator

# Storing x perturbs it by about ε(Σ aᵢᵢxᵢ²)^½ in the energy norm; a few times that cannot be resolved.
_FLOOR_MULTIPLE = 8


class Point(NamedTuple):
    """A vector of unknowns, with its residual."""

    x: Floats
    residual: Floats


@dataclass(frozen=True, eq=False)
class System:
    """Minimise F(x) = ½xᵀAx − loadᵀx + energy_at_zero + N(x), over lower ≤ x ≤ upper.

    The unknowns x stand for the function u = T x + g, where g carries the supports' values. Arrays hold
    owned entries, and methods that give a number or a residual are collective.

    Attributes:
        lower, upper: Infinite where there is no bound.
        energy_at_zero: F_h(g), without N.
        lift_coupling: TᵀA_carrier g.
        lift_square: a_h(g, g).
        nonlinear: The energies whose sum is N.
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
    nonlinear: tuple[Energy, ...] = ()
    is_continued: bool = False

    @property
    def comm(self) -> MPI.Comm:
        return self.operator.comm

    @property
    def is_convex(self) -> bool:
        return all(energy.is_convex for energy in self.nonlinear)

    def dot(self, x: Floats, y: Floats) -> float:
        return dot(self.comm, x, y)

    def clip(self, x: Floats) -> Floats:
        raised = np.maximum(x, self.lower)
        return np.minimum(raised, self.upper, out=raised)

    def residual(self, x: Floats) -> Floats:
        """−∇F(x), free of cancellation error."""
        load = self.load
        for energy in self.nonlinear:
            load = load - energy.gradient(x)
        return self.operator.residual(load, x)

    def point(self, x: Floats) -> Point:
        return Point(x, self.residual(x))

    def moved(self, start: Point, x: Floats) -> Point:
        """``point(x)`` for an x near ``start``. It is cheap if the two differ in few places."""
        residual = start.residual - self.operator.apply(x - start.x)
        for energy in self.nonlinear:
            residual -= energy.gradient(x) - energy.gradient(start.x)
        return Point(x, residual)

    def hessian_at(self, x: Floats) -> Hessian:
        """∇²F(x)."""
        hessian = Hessian.of(self.operator)
        for energy in self.nonlinear:
            hessian = energy.hessian(x, hessian)
        return hessian

    def majorant_at(self, x: Floats) -> Hessian:
        """What local problems about x take for the Hessian."""
        majorant = Hessian.of(self.operator)
        for energy in self.nonlinear:
            majorant = energy.majorant(x, majorant)
        return majorant

    def energy(self, x: Floats, residual: Floats) -> float:
        """F(x)."""
        quadratic = -0.5 * (self.dot(x, self.load + residual) + self.nonlinear_slope(x, x))
        return self.energy_at_zero + quadratic + self.nonlinear_energy(x)

    def nonlinear_energy(self, x: Floats) -> float:
        """N(x)."""
        return sum(energy.value(x) for energy in self.nonlinear)

    def nonlinear_slope(self, x: Floats, direction: Floats) -> float:
        """∇N(x)·direction."""
        return sum(self.dot(energy.gradient(x), direction) for energy in self.nonlinear)

    def decrease(self, step: Floats, residual_before: Floats, residual_after: Floats) -> float:
        """F(x) − F(x + step) by the trapezoidal rule, which is exact where F is quadratic."""
        return 0.5 * self.dot(step, residual_before + residual_after)

    def decrease_between(self, before: Point, after: Point) -> float:
        """F(before) − F(after). Unlike a difference of energies, it keeps its digits."""
        step = after.x - before.x
        decrease = self.decrease(step, before.residual, after.residual)
        for energy in self.nonlinear:
            trapezoid = self.decrease(step, -energy.gradient(before.x), -energy.gradient(after.x))
            decrease += energy.decrease(before.x, after.x) - trapezoid
        return decrease

    def piece(self, x: Floats) -> list[Floats | Mask]:
        """Labels of the unknowns, such that F is one quadratic on all points with the same labels."""
        return [energy.piece(x) for energy in self.nonlinear]

    def switches(self, x: Floats, y: Floats) -> int:
        """How many labels differ between two points. With none, the Hessian at one holds up to the other."""
        pairs = zip(self.piece(x), self.piece(y), strict=True)
        return sum(self.comm.allreduce(np.count_nonzero(first != second)) for first, second in pairs)

    @cached_property
    def soft_floor(self) -> Floats:
        """For each unknown, the height below which N pushes it up like a spring, or −∞."""
        floor = np.broadcast_to(-np.inf, len(self.load))
        for energy in self.nonlinear:
            floor = np.maximum(floor, energy.soft_floor)
        return floor

    @cached_property
    def soft_ceiling(self) -> Floats:
        """For each unknown, the height above which N pushes it down like a spring, or ∞."""
        ceiling = np.broadcast_to(np.inf, len(self.load))
        for energy in self.nonlinear:
            ceiling = np.minimum(ceiling, energy.soft_ceiling)
        return ceiling

    @property
    def is_obstructed(self) -> Mask:
        """Which unknowns have a bound, a soft floor or a soft ceiling."""
        is_soft = np.isfinite(self.soft_floor) | np.isfinite(self.soft_ceiling)
        return np.isfinite(self.lower) | np.isfinite(self.upper) | is_soft

    def for_correction(self, x: Floats, load: Floats, size: float) -> "System":
        """The system for a change of x, with this load. Its errors count relative to ``size``."""
        nonlinear = tuple(energy.shifted(x) for energy in self.nonlinear)
        lower, upper = self.lower - x, self.upper - x
        return System(self.operator, load, lower, upper, 0.0, np.zeros(len(x)), size**2, nonlinear)

    def diagonal_norm(self, x: Floats) -> float:
        """(Σ aᵢᵢxᵢ²)^½, which is about the energy norm if x is rough."""
        return math.sqrt(self.dot(self.operator.diagonal * x, x))

    def rounding_floor(self, x: Floats) -> float:
        """The smallest error near x, in the energy norm, that double precision can tell from none."""
        return _FLOOR_MULTIPLE * EPSILON * self.diagonal_norm(x)

    def size(self, x: Floats, residual: Floats) -> float:
        """(a_h(u, u) + 2|N(x)|)^½, or the rounding floor if that is larger."""
        square = self.dot(x, self.load - residual) + self.lift_square
        if self.lift_square:
            square += 2 * self.dot(x, self.lift_coupling)
        square += 2 * sum(energy.stored(x) for energy in self.nonlinear) - self.nonlinear_slope(x, x)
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

    def on_bounds(self, x: Floats, sides: Ints) -> Floats:
        """x, with the unknowns of an active set put on their bounds."""
        return np.where(sides > 0, self.upper, np.where(sides < 0, self.lower, x))

    def active_on_bounds(self, point: Point) -> Mask:
        """The part of the active set that is on its bound already."""
        x, residual = point
        return ((x == self.upper) & (residual >= 0)) | ((x == self.lower) & (residual <= 0))

    def pull(self, point: Point, held: Mask) -> float:
        """How far the ``held`` unknowns would leave their bounds if each were let go, by ``diagonal_norm``.

        A free body that falls on to an obstacle makes contacts whatever the signs of their forces. Its fall
        has no length in the energy norm, so only this shows that it is not yet at rest.
        """
        relaxed = self.clip(point.x + point.residual / self.operator.diagonal)
        return self.diagonal_norm(np.where(held, relaxed - point.x, 0.0))


def _sides(x: Floats, relaxation: Floats, lower: Floats, upper: Floats, margin: Floats | float) -> Ints:
    above, below = relaxation - margin >= upper - x, relaxation + margin <= lower - x
    # An unknown whose bounds are equal is always active: at the upper one, unless it is pushed down.
    at_upper = above | ((lower == upper) & ~below)
    at_lower = below & ~above
    return at_upper.view(np.int8) - at_lower.view(np.int8)
