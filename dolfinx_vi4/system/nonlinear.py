"""Energies that are not quadratic, and the Hessians that solvers get of them.

A solver never asks which energies a ``System`` has. A new nonlinearity is a new subclass of ``Energy``.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

from mpi4py import MPI

import numpy as np

from dolfinx_vi4.arrays import Floats, Mask
from dolfinx_vi4.parallel.collective import dot
from dolfinx_vi4.system.operator import Operator

type LinearMap = Callable[[Floats], Floats]


@dataclass(frozen=True, eq=False)
class Hessian:
    """H = operator + Σ parts, and a sparse matrix that is close to it. Products are collective.

    Conjugate gradients apply H. Multigrid, factorisations and local problems use the sparse matrix, which is
    the operator's stored one plus diag(``added_diagonal``), and must be positive definite. So a part may be
    dense or indefinite.
    """

    operator: Operator
    added_diagonal: Floats
    parts: tuple[LinearMap, ...] = ()

    @classmethod
    def of(cls, operator: Operator) -> Self:
        return cls(operator, np.zeros(len(operator.diagonal)))

    def plus(self, part: LinearMap) -> Self:
        """With a part that the sparse matrix leaves out."""
        return replace(self, parts=(*self.parts, part))

    def plus_diagonal(self, diagonal: Floats) -> Self:
        return replace(self.plus(lambda x: diagonal * x), added_diagonal=self.added_diagonal + diagonal)

    def apply(self, x: Floats) -> Floats:
        """H x."""
        product = self.operator.apply(x)
        for part in self.parts:
            product += part(x)
        return product

    def apply_exactly(self, x: Floats) -> Floats:
        """H x, as if the operator were applied in twice the precision."""
        others = sum((part(x) for part in self.parts), np.zeros(len(x)))
        return -self.operator.residual(-others, x)


class Energy(ABC):
    """A function N of the unknowns, with a continuous gradient, that is a part of what solvers minimise.

    Vectors hold owned entries, and every method is collective.
    """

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

    @abstractmethod
    def shifted(self, origin: Floats) -> "Energy":
        """The energy x ↦ N(origin + x)."""

    def majorant(self, x: Floats, rest: Hessian) -> Hessian:
        """Like ``hessian``, for local problems. If their model lies above N, they are sure to lower it."""
        return self.hessian(x, rest)

    def piece(self, x: Floats) -> Floats | Mask:
        """A label for each unknown, such that N is one quadratic on all points with the same labels."""
        return x

    @property
    def soft_floor(self) -> Floats | float:
        """For each unknown, the height below which N pushes it up like a spring, or −∞."""
        return -np.inf

    @property
    def soft_ceiling(self) -> Floats | float:
        """For each unknown, the height above which N pushes it down like a spring, or ∞."""
        return np.inf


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
