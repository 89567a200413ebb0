"""Energies that are not quadratic, and the Hessians that solvers get of them.

A solver never asks which energies a ``System`` has. A new nonlinearity is a new subclass of ``Energy``.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, NamedTuple, Self, cast

from mpi4py import MPI

import numpy as np

from dolfinx_vi4.arrays import Floats, Mask
from dolfinx_vi4.parallel.collective import anywhere, dot
from dolfinx_vi4.system.operator import Operator, Workspace

type LinearMap = Callable[[Floats], Floats]


@dataclass(frozen=True, eq=False)
class Hessian:
    """H = operator + Σ parts, and a sparse matrix that is close to it. Products are collective.

    Conjugate gradients apply H. Multigrid, factorisations and local problems use the sparse matrix, which is
    the operator's stored one plus diag(``added_diagonal``), and must be positive definite. So a part may be
    dense or indefinite.

    Attributes:
        convexifiers: Semidefinite maps. H plus all of them is at least the sparse matrix.
    """

    operator: Operator
    added_diagonal: Floats
    parts: tuple[LinearMap, ...] = ()
    convexifiers: tuple[LinearMap, ...] = ()

    @classmethod
    def of(cls, operator: Operator) -> Self:
        return cls(operator, np.zeros(len(operator.diagonal)))

    def plus(self, part: LinearMap) -> Self:
        """With a part that the sparse matrix leaves out."""
        return replace(self, parts=(*self.parts, part))

    def plus_diagonal(self, diagonal: Floats) -> Self:
        return replace(self.plus(lambda x: diagonal * x), added_diagonal=self.added_diagonal + diagonal)

    def convexified(self, share: float) -> Self:
        """With this share of the convexifiers added."""
        if not share:
            return self
        return self.plus(lambda x: share * np.sum([each(x) for each in self.convexifiers], axis=0))

    def apply(self, x: Floats, wanted: Mask | None = None) -> Floats:
        """H x. Entries that are not ``wanted`` may be wrong."""
        product = self.operator.apply(x, wanted)
        for part in self.parts:
            product += part(x)
        return product

    def apply_exactly(self, x: Floats) -> Floats:
        """H x, as if the operator were applied in twice the precision."""
        others = sum((part(x) for part in self.parts), np.zeros(len(x)))
        return -self.operator.residual(-others, x)


class Stops(NamedTuple):
    """Places where one-sided springs wait.

    Attributes:
        ends: From the unknowns to the heights of this rank's places. It is collective.
        floor, ceiling: The heights beyond which a spring pushes each back. They may be infinite.
    """

    ends: LinearMap
    floor: Floats
    ceiling: Floats


class Energy(ABC):
    """A function N of the unknowns, with a continuous gradient, that is a part of what solvers minimise.

    Vectors hold owned entries, and every method is collective.

    Attributes:
        is_convex: Whether solvers may take it as it is. If not, Newton's method gives them models of it.
        resists_rising, resists_turning: Whether it may change in such a rigid motion, beyond its ``stops``.
    """

    is_convex: ClassVar[bool] = True
    resists_rising = resists_turning = False

    @abstractmethod
    def value(self, x: Floats) -> float:
        """N(x)."""

    @abstractmethod
    def gradient(self, x: Floats) -> Floats:
        """∇N(x)."""

    @abstractmethod
    def decrease(self, before: Floats, after: Floats) -> float:
        """N(before) − N(after), with a rounding error in proportion to the step."""

    @abstractmethod
    def hessian(self, x: Floats, rest: Hessian) -> Hessian:
        """``rest`` + ∇²N(x). It may have another operator, with the same unknowns and pattern."""

    def shifted(self, origin: Floats) -> "Energy":
        """The energy x ↦ N(origin + x). A convex one overrides this."""
        return _ShiftedEnergy(self, origin)

    def stored(self, x: Floats) -> float:
        """Its part in half the square of the solution's size."""
        return abs(self.value(x))

    def along(self, comm: MPI.Comm, x: Floats, step: Floats) -> Callable[[float], float]:
        """The function t ↦ (∇N(x + t·step) − ∇N(x))·step. It is NaN where N is not defined."""
        at_start = self.gradient(x)
        return lambda t: dot(comm, self.gradient(x + t * step) - at_start, step)

    def majorant(self, x: Floats, rest: Hessian) -> Hessian:
        """Like ``hessian``, for local problems. If their model lies above N, they are sure to lower it."""
        return self.hessian(x, rest)

    def piece(self, x: Floats) -> Floats | Mask:
        """Labels, such that N is one quadratic on all points with the same labels."""
        return x

    def may_kink(self, comm: MPI.Comm, x: Floats, y: Floats) -> bool:
        """Whether the Hessian may jump between two close points."""
        return self.is_convex and anywhere(comm, self.piece(x) != self.piece(y))

    def stops(self) -> list[Stops]:
        """Where it holds a free body up or down."""
        return []

    @property
    def soft_floor(self) -> Floats | float:
        """For each unknown, about the height below which N pushes it up like a spring, or −∞."""
        return -np.inf

    @property
    def soft_ceiling(self) -> Floats | float:
        """For each unknown, about the height above which N pushes it down like a spring, or ∞."""
        return np.inf


class _ShiftedEnergy(Energy):
    is_convex = False

    def __init__(self, energy: Energy, origin: Floats) -> None:
        self._energy, self._origin = energy, origin

    def value(self, x: Floats) -> float:
        return self._energy.value(self._origin + x)

    def gradient(self, x: Floats) -> Floats:
        return self._energy.gradient(self._origin + x)

    def decrease(self, before: Floats, after: Floats) -> float:
        return self._energy.decrease(self._origin + before, self._origin + after)

    def hessian(self, x: Floats, rest: Hessian) -> Hessian:
        return self._energy.hessian(self._origin + x, rest)

    def majorant(self, x: Floats, rest: Hessian) -> Hessian:
        return self._energy.majorant(self._origin + x, rest)

    def stored(self, x: Floats) -> float:
        return self._energy.stored(self._origin + x)

    def along(self, comm: MPI.Comm, x: Floats, step: Floats) -> Callable[[float], float]:
        return self._energy.along(comm, self._origin + x, step)

    def may_kink(self, comm: MPI.Comm, x: Floats, y: Floats) -> bool:
        return self._energy.may_kink(comm, self._origin + x, self._origin + y)


class Recent[T]:
    """A costly function of the unknowns, with its latest few results. Calls are collective."""

    def __init__(self, comm: MPI.Comm, function: Callable[[Floats], T], count: int) -> None:
        self._comm, self._function, self._count = comm, function, count
        self._known: list[tuple[Floats, T]] = []

    def __call__(self, x: Floats) -> T:
        for place, (argument, result) in enumerate(self._known):
            if not anywhere(self._comm, argument != x):
                self._known.insert(0, self._known.pop(place))
                return result
        result = self._function(x)
        self._known = [(x.copy(), result), *self._known][: self._count]
        return result


class Tangents:
    """Owns the operators and matrices that energies make for their Hessians: the latest for each role.

    Every method is collective.
    """

    def __init__(self, comm: MPI.Comm) -> None:
        self._comm = comm
        self._kept: dict[str, tuple[tuple[object, ...], Floats, Workspace]] = {}

    def at[W: Workspace](
        self, role: str, x: Floats, sources: tuple[object, ...], build: Callable[[], W]
    ) -> W:
        """What ``build`` makes at x from ``sources``. An earlier one in this role is destroyed."""
        if role in self._kept:
            earlier, point, kept = self._kept[role]
            if [id(each) for each in sources] == [id(each) for each in earlier] and not anywhere(
                self._comm, point != x
            ):
                return cast(W, kept)
            self._kept.pop(role)[2].destroy()
        made = build()
        self._kept[role] = sources, x.copy(), made
        return made

    def release(self) -> None:
        while self._kept:
            self._kept.popitem()[1][2].destroy()


@dataclass(frozen=True, eq=False)
class OneSidedSprings(Energy):
    """½Σ stiffnessᵢ max(sign·(levelᵢ − xᵢ), 0)². With sign 1 they only push up, and with −1 only down."""

    comm: MPI.Comm
    stiffness: Floats
    level: Floats
    sign: int = 1

    def value(self, x: Floats) -> float:
        return dot(self.comm, self.stiffness, self._compression(x) ** 2) / 2

    def gradient(self, x: Floats) -> Floats:
        return -self.stiffness * self._compression(x)

    def decrease(self, before: Floats, after: Floats) -> float:
        relief = self._engaged(after) - self._engaged(before)
        mean_force = self.stiffness * (self._compression(before) + self._compression(after)) / 2
        return dot(self.comm, mean_force, relief)

    def hessian(self, x: Floats, rest: Hessian) -> Hessian:
        return rest.plus_diagonal(self.stiffness * self.piece(x))

    def shifted(self, origin: Floats) -> Self:
        return replace(self, level=self.level - origin)

    def majorant(self, x: Floats, rest: Hessian) -> Hessian:
        """With every spring bonded to the plate."""
        return rest.plus_diagonal(self.stiffness)

    def piece(self, x: Floats) -> Mask:
        """Whether each spring touches the plate."""
        return (self._engaged(x) == x) & (self.stiffness > 0)

    def stops(self) -> list[Stops]:
        return [Stops(lambda x: x, self.soft_floor, self.soft_ceiling)]

    @cached_property
    def soft_floor(self) -> Floats:
        return np.where((self.stiffness > 0) & (self.sign > 0), self.level, -np.inf)

    @cached_property
    def soft_ceiling(self) -> Floats:
        return np.where((self.stiffness > 0) & (self.sign < 0), self.level, np.inf)

    def _engaged(self, x: Floats) -> Floats:
        """Where the end of each spring is."""
        return np.minimum(x, self.level) if self.sign > 0 else np.maximum(x, self.level)

    def _compression(self, x: Floats) -> Floats:
        """With the sign of the force."""
        return self.level - self._engaged(x)
