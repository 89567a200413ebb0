"""A few one-sided springs that act on combinations of the unknowns."""

from dataclasses import dataclass, replace
from typing import Self

from mpi4py import MPI

import numpy as np
from scipy.sparse import csr_array

from dolfinx_vi4.arrays import Floats, Mask
from dolfinx_vi4.system.nonlinear import Energy, Hessian, OneSidedSprings


@dataclass(frozen=True, eq=False)
class LinkedSprings(Energy):
    """N(x) = S(W x). It claims no soft floor, so solvers do not count on it to stop a rigid motion.

    Attributes:
        springs: S, which every rank has whole.
        links: This rank's columns of W.
        nearest: This rank's rows of a matrix with a one for each spring, at the unknown that is most like it.
    """

    comm: MPI.Comm
    springs: OneSidedSprings
    links: csr_array
    nearest: csr_array

    def value(self, x: Floats) -> float:
        return self.springs.value(self._ends(x))

    def gradient(self, x: Floats) -> Floats:
        return self.links.T @ self.springs.gradient(self._ends(x))

    def decrease(self, before: Floats, after: Floats) -> float:
        # Measured from the start, the step keeps its digits.
        springs, step = self.springs.shifted(self._ends(before)), self._ends(after - before)
        return springs.decrease(np.zeros(len(step)), step)

    def hessian(self, x: Floats, rest: Hessian) -> Hessian:
        stiffness = self.springs.stiffness * self.springs.piece(self._ends(x))
        exact = rest.plus(lambda v: self.links.T @ (stiffness * self._ends(v)))
        return replace(exact, added_diagonal=rest.added_diagonal + self.nearest @ stiffness)

    def shifted(self, origin: Floats) -> Self:
        return replace(self, springs=self.springs.shifted(self._ends(origin)))

    def majorant(self, x: Floats, rest: Hessian) -> Hessian:
        """By (w·x)² ≤ Σ|wᵢ| Σ|wᵢ|xᵢ²."""
        sizes = abs(self.links)
        return rest.plus_diagonal(sizes.T @ (self.springs.stiffness * self.comm.allreduce(sizes.sum(axis=1))))

    def piece(self, x: Floats) -> Mask:
        return self.nearest @ self.springs.piece(self._ends(x)).astype(float) > 0

    def _ends(self, x: Floats) -> Floats:
        return self.comm.allreduce(self.links @ x)
