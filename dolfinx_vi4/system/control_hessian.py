"""The Hessian of an optimal control problem with a lumped control."""

from functools import cached_property
from typing import NamedTuple

from petsc4py import PETSc

import numpy as np

from dolfinx_vi4.arrays import Floats
from dolfinx_vi4.parallel.collective import anywhere
from dolfinx_vi4.system.operator import Operator
from dolfinx_vi4.system.options import configure_matrix
from dolfinx_vi4.system.unknowns import Unknowns


class ControlMatrices(NamedTuple):
    """On the unknowns: the state equation's matrix K, the tracking term's M, and the lumped mass D."""

    equation: PETSc.Mat
    tracking: PETSc.Mat
    areas: Floats


class ControlHessian(Operator):
    """Kᵀ diag(prices) D⁻¹K + M, where the price of the control is β, or more. Every method is collective.

    The stored product is rounded like any fourth-order matrix, so it only serves as a preconditioner.
    Products and residuals apply the factors one after another, which loses no more than storing x does.
    """

    def __init__(
        self, factors: ControlMatrices, prices: Floats | float, unknowns: Unknowns, options_prefix: str
    ) -> None:
        self.factors, self._prices = factors, prices
        self._repriced: ControlHessian | None = None
        self._scale = prices / factors.areas
        self._vectors = _, work = factors.equation.createVecs()
        scaled = factors.equation.copy()
        work.array_w[:] = np.sqrt(self._scale)
        scaled.diagonalScale(L=work)
        matrix = scaled.transposeMatMult(scaled)
        scaled.destroy()
        matrix.axpy(1.0, factors.tracking, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
        configure_matrix(matrix, options_prefix)
        super().__init__(matrix, unknowns, options_prefix)

    @cached_property
    def stiffness(self) -> Floats:
        """The size of K's diagonal, which is a few times the conductivity."""
        return np.abs(self._diagonal_of(self.factors.equation))

    @cached_property
    def mass(self) -> Floats:
        """M's diagonal."""
        return self._diagonal_of(self.factors.tracking)

    @cached_property
    def least_eigenvalue(self) -> float:
        """Roughly that of D⁻¹K, the ratio of a smooth control to its state. It is exact for a square."""
        stiffness, areas = self.stiffness, self.factors.areas
        total, count, area = self.comm.allreduce(np.array([stiffness.sum(), len(stiffness), areas.sum()]))
        return float(np.pi**2 / 2 * total / count / area)

    def repriced(self, prices: Floats) -> "ControlHessian":
        """The same with other prices. It lasts, with its solver's workspace, until they change again."""
        if self._repriced is None or anywhere(self.comm, self._repriced._prices != prices):
            self._release_repriced()
            self._repriced = ControlHessian(self.factors, prices, self.unknowns, self.options_prefix)
        return self._repriced

    def apply(self, x: Floats) -> Floats:
        (equation, tracking, _), (state, work) = self.factors, self._vectors
        product = np.empty(len(x))
        result = PETSc.Vec().createWithArray(product, state.getSizes(), comm=state.comm)
        state.array_w[:] = x
        equation.mult(state, work)
        work.array_w[:] *= self._scale
        tracking.mult(state, result)
        equation.multTransposeAdd(work, result, result)
        result.destroy()
        return product

    def residual(self, load: Floats, x: Floats) -> Floats:
        return load - self.apply(x)

    def energy_noise(self, x: Floats) -> Floats:
        """Zeros: the rounded entries of the stored matrix take no part in the energy."""
        return np.zeros(len(x))

    def destroy(self) -> None:
        """Free everything but the factors."""
        self._release_repriced()
        for vector in self._vectors:
            vector.destroy()
        super().destroy()

    def _release_repriced(self) -> None:
        if self._repriced is not None:
            self._repriced.destroy()
        self._repriced = None

    def _diagonal_of(self, matrix: PETSc.Mat) -> Floats:
        return np.array(matrix.getDiagonal(self._vectors[0]).array_r)
