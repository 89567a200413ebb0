"""The algebraic form of an optimal control problem with a lumped control, and its Hessian."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, NamedTuple, Self

from petsc4py import PETSc

import numpy as np

from dolfinx_vi4.arrays import Floats, Ints, Mask
from dolfinx_vi4.parallel.collective import anywhere
from dolfinx_vi4.parallel.products import multiply
from dolfinx_vi4.system.operator import Operator
from dolfinx_vi4.system.options import configure_matrix
from dolfinx_vi4.system.system import System
from dolfinx_vi4.system.unknowns import Unknowns

# The square root of a share of the cost that is next to nothing, and a size whose square is still a double.
_NEGLIGIBLE, _TINY = 1e-6, 1e-150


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
        # Unless K has been pruned it has M's pattern, and the product need not be copied to make room for M.
        counts = {each.getInfo()["nz_used"] for each in (factors.equation, factors.tracking)}
        pattern = PETSc.Mat.Structure.SUBSET if len(counts) == 1 else PETSc.Mat.Structure.DIFFERENT
        matrix.axpy(1.0, factors.tracking, pattern)
        configure_matrix(matrix, options_prefix)
        super().__init__(matrix, unknowns, options_prefix)

    @cached_property
    def stiffness(self) -> Floats:
        """The size of K's diagonal."""
        return np.abs(self._diagonal_of(self.factors.equation))

    @cached_property
    def conductivity(self) -> Floats:
        """Roughly that at each unknown: on a grid in d dimensions, K's diagonal is 2d·hᵈ⁻² times it."""
        dimension = self.unknowns.mesh.topology.dim
        return self.stiffness * self.factors.areas ** (2 / dimension - 1) / (2 * dimension)

    @cached_property
    def mass(self) -> Floats:
        """M's diagonal."""
        return self._diagonal_of(self.factors.tracking)

    @cached_property
    def least_eigenvalue(self) -> float:
        """Roughly that of D⁻¹K, the ratio of a smooth control to its state. It is exact for a cube."""
        dimension, areas = self.unknowns.mesh.topology.dim, self.factors.areas
        total, count, size = self.comm.allreduce(np.array([self.conductivity.sum(), len(areas), areas.sum()]))
        return float(dimension * np.pi**2 * total / count / size ** (2 / dimension))

    def repriced(self, prices: Floats) -> "ControlHessian":
        """The same with other prices. It lasts, with its solver's workspace, until they change again."""
        if self._repriced is None or anywhere(self.comm, self._repriced._prices != prices):
            self._release_repriced()
            self._repriced = ControlHessian(self.factors, prices, self.unknowns, self.options_prefix)
        return self._repriced

    def apply(self, x: Floats, wanted: Mask | None = None) -> Floats:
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


@dataclass(frozen=True, eq=False, kw_only=True)
class ControlSystem(System):
    """Minimise ½xᵀMx − tracking_loadᵀx + ½β‖u − desired_control‖², where Kx = Du + equation_load.

    Both the state x and the control u have bounds. As a ``System`` it is that problem without those on u. Its
    energy and size come from the factors, so it leaves the terms of the lift at zero. Methods are collective.

    Attributes:
        hessian: βKᵀD⁻¹K + M, with its factors. It is also the ``operator``, until ``penalised``.
        dirichlet_control: Over the owned dofs of the carrier: the control at Dirichlet dofs, else zero.
        boundary_energy: What the Dirichlet dofs add to the energy.
        floating_pieces: The unknowns of each piece of the mesh whose constants K takes to zero.
    """

    is_in_h2: ClassVar[bool] = False

    hessian: ControlHessian
    beta: float
    tracking_load: Floats
    equation_load: Floats
    desired_control: Floats
    control_lower: Floats
    control_upper: Floats
    dirichlet_control: Floats
    boundary_energy: float
    floating_pieces: list[Ints]

    @property
    def areas(self) -> Floats:
        return self.hessian.factors.areas

    @property
    def has_control_bounds(self) -> bool:
        return anywhere(self.comm, np.isfinite([self.control_lower, self.control_upper]))

    def control(self, x: Floats) -> Floats:
        """The control that gives the state x."""
        return (multiply(self.hessian.factors.equation, x) - self.equation_load) / self.areas

    def clip_control(self, u: Floats) -> Floats:
        return np.minimum(np.maximum(u, self.control_lower), self.control_upper)

    def control_norm(self, u: Floats) -> float:
        """(uᵀDu)^½, the lumped L² norm."""
        return self.dot(u, self.areas * u) ** 0.5

    def objective(self, x: Floats, u: Floats) -> float:
        """The energy of a state and a control."""
        tracking = self.dot(x, multiply(self.hessian.factors.tracking, x) / 2 - self.tracking_load)
        return (
            tracking + self.beta / 2 * self.control_norm(u - self.desired_control) ** 2 + self.boundary_energy
        )

    def typical_cost(self, x: Floats) -> float:
        """About ∫weight·(x² + target²) + β∫desired_control², the size of the terms of the cost."""
        return self.dot(x, self.hessian.mass * x) + self._data_square

    def negligible_control(self, x: Floats) -> float:
        """The norm of a control whose cost is nothing beside the typical one."""
        return max(_NEGLIGIBLE * math.sqrt(self.typical_cost(x) / self.beta), _TINY)

    def penalised(self, penalties: Floats, centre: Floats) -> Self:
        """With ½β Σ penalties·D·(u − centre)² added to what solvers minimise. Its ``energy`` is unchanged."""
        pushed = self.with_multiplier(-penalties * (self.equation_load / self.areas + centre))
        return replace(pushed, operator=self.hessian.repriced(self.beta * (1 + penalties)), is_continued=True)

    def with_multiplier(self, multiplier: Floats) -> Self:
        """With β multiplierᵀDu added to what solvers minimise. Its ``energy`` is unchanged."""
        force = multiply(self.hessian.factors.equation, self.beta * multiplier, transposed=True)
        return replace(self, load=self.load - force)

    def size(self, x: Floats, residual: Floats) -> float:
        """The control's part of the energy norm. Beside the state's part, its error would hardly count."""
        control = max(self.control_norm(self.control(x)), self.negligible_control(x))
        return max(math.sqrt(self.beta) * control, self.rounding_floor(x))

    def energy(self, x: Floats, residual: Floats) -> float:
        # Expanded about x = 0, the energy of boundary values would cancel to a part in h⁻³.
        return self.objective(x, self.control(x))

    @cached_property
    def _data_square(self) -> float:
        mass = self.hessian.mass
        target = self.dot(self.tracking_load, self.tracking_load / np.where(mass > 0, 4 * mass, np.inf))
        return target + self.beta * self.control_norm(self.desired_control) ** 2
