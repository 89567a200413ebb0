"""One-sided springs that act on combinations of the unknowns."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from dolfinx_vi4.arrays import Floats, Mask
from dolfinx_vi4.system.nonlinear import Energy, Hessian, OneSidedSprings, Stops


class Links(ABC):
    """A linear map W from the unknowns to the ends of this rank's springs. Every method is collective."""

    @abstractmethod
    def ends(self, x: Floats) -> Floats:
        """W x."""

    @abstractmethod
    def spread(self, forces: Floats) -> Floats:
        """Wᵀ forces."""

    @abstractmethod
    def lumped(self, stiffness: Floats) -> Floats:
        """A diagonal that is close to Wᵀ diag(stiffness) W."""


@dataclass(frozen=True, eq=False)
class LinkedSprings(Energy):
    """N(x) = S(W x).

    Attributes:
        springs, links: S and W.
        lumped: Springs on the unknowns themselves, which are much like these.
    """

    springs: OneSidedSprings
    links: Links
    lumped: OneSidedSprings

    def value(self, x: Floats) -> float:
        return self.springs.value(self.links.ends(x))

    def gradient(self, x: Floats) -> Floats:
        return self.links.spread(self.springs.gradient(self.links.ends(x)))

    def decrease(self, before: Floats, after: Floats) -> float:
        # Measured from the start, the step keeps its digits.
        springs, step = self.springs.shifted(self.links.ends(before)), self.links.ends(after - before)
        return springs.decrease(np.zeros(len(step)), step)

    def hessian(self, x: Floats, rest: Hessian) -> Hessian:
        links, stiffness = self.links, self.springs.stiffness * self.piece(x)
        exact = rest.plus(lambda v: links.spread(stiffness * links.ends(v)))
        return replace(exact, added_diagonal=rest.added_diagonal + links.lumped(stiffness))

    def shifted(self, origin: Floats) -> Self:
        springs = self.springs.shifted(self.links.ends(origin))
        return replace(self, springs=springs, lumped=self.lumped.shifted(origin))

    def majorant(self, x: Floats, rest: Hessian) -> Hessian:
        return self.lumped.majorant(x, rest)

    def piece(self, x: Floats) -> Mask:
        return self.springs.piece(self.links.ends(x))

    def stops(self) -> list[Stops]:
        return [self.springs.stops()[0]._replace(ends=self.links.ends)]

    @property
    def soft_floor(self) -> Floats:
        return self.lumped.soft_floor

    @property
    def soft_ceiling(self) -> Floats:
        return self.lumped.soft_ceiling
