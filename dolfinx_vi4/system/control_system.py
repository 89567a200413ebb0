"""The algebraic form of an optimal control problem with a lumped control."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

from petsc4py import PETSc

import numpy as np

from dolfinx_vi4.arrays import Floats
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


def diagonal_of(matrix: PETSc.Mat) -> Floats:
    """Its owned entries. Collective."""
    vector = matrix.getDiagonal()
    values = np.array(vector.array_r)
    vector.destroy()
    return values


class ControlHessian(Operator):
    """βKᵀD⁻¹K + M. Every method is collective.

    The stored product is rounded like any fourth-order matrix, so it only serves as a preconditioner.
    Products and residuals apply the factors one after another, which loses no more than storing x does.
    """

    def __init__(
        self, factors: ControlMatrices, beta: float, unknowns: Unknowns, options_prefix: str
    ) -> None:
        self.factors, self.beta = factors, beta
        scaled = factors.equation.copy()
        scale = scaled.createVecLeft()
        scale.array_w[:] = np.sqrt(beta / factors.areas)
        scaled.diagonalScale(L=scale)
        matrix = scaled.transposeMatMult(scaled)
        scale.destroy()
        scaled.destroy()
        matrix.axpy(1.0, factors.tracking, PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN)
        configure_matrix(matrix, options_prefix)
        super().__init__(matrix, unknowns, options_prefix)

    @cached_property
    def stiffness(self) -> Floats:
        """The size of K's diagonal, which is a few times the conductivity."""
        return np.abs(diagonal_of(self.factors.equation))

    @cached_property
    def doubled(self) -> "ControlHessian":
        """The same with 2β."""
        return ControlHessian(self.factors, 2 * self.beta, self.unknowns, self.options_prefix)

    def force_of(self, control: Floats) -> Floats:
        """βKᵀcontrol, the gradient in x of the control's cost."""
        return self.beta * multiply(self.factors.equation, control, transposed=True)

    def apply(self, x: Floats) -> Floats:
        equation, tracking, areas = self.factors
        return self.force_of(multiply(equation, x) / areas) + multiply(tracking, x)

    def residual(self, load: Floats, x: Floats) -> Floats:
        return load - self.apply(x)

    def energy_noise(self, x: Floats) -> Floats:
        """Zeros: the rounded entries of the stored matrix take no part in the energy."""
        return np.zeros(len(x))

    def destroy(self) -> None:
        """Free everything but the factors."""
        if "doubled" in vars(self):
            self.doubled.destroy()
        super().destroy()


@dataclass(frozen=True, eq=False, kw_only=True)
class ControlSystem(System):
    """Minimise ½xᵀMx − tracking_loadᵀx + ½βuᵀDu, where Kx = Du + equation_load, with bounds on x and u.

    As a ``System`` it is that problem without the bounds on the control u. Its energy and size come from the
    factors, so it leaves the terms of the lift at zero. Methods are collective.

    Attributes:
        hessian: Holds K, M, D and β.
        dirichlet_control: Over the owned dofs of the carrier: the control at Dirichlet dofs, else zero.
        boundary_energy: What the Dirichlet dofs add to the energy.
        constant_cost: The cost less the energy, ½∫weight·target².
    """

    hessian: ControlHessian
    tracking_load: Floats
    equation_load: Floats
    control_lower: Floats
    control_upper: Floats
    dirichlet_control: Floats
    boundary_energy: float
    constant_cost: float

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
        return tracking + self.hessian.beta / 2 * self.control_norm(u) ** 2 + self.boundary_energy

    def negligible_control(self, x: Floats) -> float:
        """The norm of a control whose cost is nothing beside that of the target and of the state x."""
        tracking = self.dot(x, multiply(self.hessian.factors.tracking, x)) / 2
        return max(_NEGLIGIBLE * math.sqrt(abs(self.constant_cost + tracking) / self.hessian.beta), _TINY)

    def augmented(self, centre: Floats) -> Self:
        """The system with ½β‖u − centre‖² added to what solvers minimise. Its ``energy`` is unchanged."""
        force = self.hessian.force_of(self.equation_load / self.areas + centre)
        return replace(self, operator=self.hessian.doubled, load=self.load + force)

    def size(self, x: Floats, residual: Floats) -> float:
        """The control's part of the energy norm. Beside the state's part, its error would hardly count."""
        control = max(self.control_norm(self.control(x)), self.negligible_control(x))
        return max(math.sqrt(self.hessian.beta) * control, self.rounding_floor(x))

    def energy(self, x: Floats, residual: Floats) -> float:
        # Expanded about x = 0, the energy of boundary values would cancel to a part in h⁻³.
        return self.objective(x, self.control(x))
