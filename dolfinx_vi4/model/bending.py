"""The laws that give a Kirchhoff plate's moments from its curvature."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import ClassVar, Self

import numpy as np
import ufl
from ufl.algorithms import estimate_total_polynomial_degree
from ufl.core.expr import Expr

from dolfinx_vi4.arrays import Floats
from dolfinx_vi4.model.integrands import with_derivatives

type Coefficient = Expr | float


def unit_curvature(i: int, j: int, dimension: int = 2) -> Expr:
    """The symmetric κ with M:κ = Mᵢⱼ for every symmetric M."""
    one, other = np.eye(dimension)[[i, j]]
    return ufl.as_matrix(((np.outer(one, other) + np.outer(other, one)) / 2).tolist())


@dataclass(frozen=True, eq=False)
class Bending(ABC):
    """A linear law C, with the energy ½∫(∇²u − κ):C(∇²u − κ). Engineers' moments are −C(∇²u − κ).

    Attributes:
        curvature: The stress-free curvature κ, as a 2×2 expression, if there is one.
    """

    curvature: Expr | None = field(default=None, kw_only=True)
    #: How a message calls its coefficients.
    name: ClassVar[str] = "stiffness"
    is_isotropic: ClassVar[bool] = False

    @abstractmethod
    def apply(self, curvature: Expr) -> Expr:
        """C times a symmetric expression."""

    def normal_stiffness(self, normal: Expr) -> Coefficient:
        """The stiffness nn:C(nn) for bending across an edge."""
        return ufl.dot(self.apply(ufl.outer(normal, normal)) * normal, normal)

    @property
    @abstractmethod
    def coefficients(self) -> tuple[Coefficient, ...]:
        """The scalar expressions that C is made of."""

    @abstractmethod
    def moduli(self, *coefficients: Floats) -> tuple[Floats, ...]:
        """From values of ``coefficients``: D₁₁, D₂₂, D₁₂, D₆₆, cos 2θ and sin 2θ, as in orthotropy.

        A law with no symmetry appends D₁₆ and D₂₆.
        """

    @abstractmethod
    def degree_with(self, degrees: Sequence[int]) -> int:
        """The polynomial degree of C on a cell, if ``coefficients`` have these."""

    @property
    def degree(self) -> int:
        return self.degree_with([estimate_total_polynomial_degree(ufl.as_ufl(c)) for c in self.coefficients])

    @property
    def plate(self) -> "Bending":
        """The law of the plate's own material."""
        return self

    @property
    def stress_free_moment(self) -> Expr | None:
        """Cκ."""
        return None if self.curvature is None else self.apply(self.curvature)

    def moment(self, u: Expr) -> Expr:
        """M(u) = C∇²u, which is linear in u."""
        return self.apply(ufl.grad(ufl.grad(u)))

    def elastic_moment(self, u: Expr) -> Expr:
        """C(∇²u − κ)."""
        return self.moment(u) if self.curvature is None else self.moment(u) - self.apply(self.curvature)

    def form(self, u: Expr, v: Expr) -> ufl.Form:
        """Σ_T ∫_T M(u):∇²v."""
        return ufl.inner(self.moment(u), ufl.grad(ufl.grad(v))) * ufl.dx


@dataclass(frozen=True, eq=False)
class IsotropicBending(Bending):
    """The law M(u) = D[(1 − ν)∇²u + νΔu I]. With ν = 1 its energy is that of the Laplacian, ∫D Δu Δv."""

    stiffness: Coefficient
    poisson: Coefficient
    is_isotropic: ClassVar[bool] = True

    def apply(self, curvature: Expr) -> Expr:
        ratio, identity = self.poisson, ufl.Identity(curvature.ufl_shape[0])
        return self.stiffness * ((1 - ratio) * curvature + ratio * ufl.tr(curvature) * identity)

    def normal_stiffness(self, normal: Expr) -> Coefficient:
        return self.stiffness

    @property
    def coefficients(self) -> tuple[Coefficient, ...]:
        return self.stiffness, self.poisson

    def moduli(self, *coefficients: Floats) -> tuple[Floats, ...]:
        d, ratio = coefficients
        return d, d, ratio * d, (1 - ratio) * d / 2, np.ones_like(d), np.zeros_like(d)

    def degree_with(self, degrees: Sequence[int]) -> int:
        return sum(degrees)


@dataclass(frozen=True, eq=False)
class OrthotropicBending(Bending):
    """The energy density ½(D₁₁κ₁₁² + 2D₁₂κ₁₁κ₂₂ + D₂₂κ₂₂² + 4D₆₆κ₁₂²), in axes that are turned by θ.

    The angle enters as cos 2θ and sin 2θ, which are smooth where θ jumps by π.
    """

    d11: Coefficient
    d22: Coefficient
    d12: Coefficient
    d66: Coefficient
    cosine: Coefficient
    sine: Coefficient

    def apply(self, curvature: Expr) -> Expr:
        c, s = self.cosine, self.sine
        k11, k22, k12 = turned(
            curvature[0, 0], curvature[1, 1], (curvature[0, 1] + curvature[1, 0]) / 2, c, s
        )
        m11, m22 = self.d11 * k11 + self.d12 * k22, self.d12 * k11 + self.d22 * k22
        xx, yy, xy = turned(m11, m22, 2 * self.d66 * k12, c, -s)
        return ufl.as_matrix([[xx, xy], [xy, yy]])

    @property
    def coefficients(self) -> tuple[Coefficient, ...]:
        return self.d11, self.d22, self.d12, self.d66, self.cosine, self.sine

    def moduli(self, *coefficients: Floats) -> tuple[Floats, ...]:
        return coefficients

    def degree_with(self, degrees: Sequence[int]) -> int:
        *rigidities, cosine, sine = degrees
        return max(rigidities) + 2 * max(cosine, sine)


@dataclass(frozen=True, eq=False)
class StiffenedBending(Bending):
    """A plate's law plus a user's terms (added − applied):∇²v in cells. It need have no symmetry.

    Attributes:
        added: A 2×2 expression that is linear in ``trial``. It may contain its value and its slope too.
        applied: One that is free of it.
    """

    material: Bending
    trial: ufl.Argument
    added: Expr
    applied: Expr | None
    name: ClassVar[str] = "For a positive definite energy, the stiffness with extra_form"

    @classmethod
    def of(cls, material: Bending, trial: ufl.Argument, added: Expr | None, applied: Expr | None) -> Self:
        law = cls(material, trial, ufl.zero(2, 2) if added is None else added, applied)
        if (moment := law.stress_free_moment) is None:
            return law
        d11, d22, d12, d66, d16, d26 = law.coefficients
        compliance = ufl.inv(ufl.as_matrix([[d11, d12, d16], [d12, d22, d26], [d16, d26, d66]]))
        xx, yy, twist = compliance * ufl.as_vector([moment[0, 0], moment[1, 1], moment[0, 1]])
        return replace(law, curvature=ufl.as_matrix([[xx, twist / 2], [twist / 2, yy]]))

    def apply(self, curvature: Expr) -> Expr:
        return self.material.apply(curvature) + with_derivatives(self.added, self.trial, {2: curvature})

    def moment(self, u: Expr) -> Expr:
        return self.material.moment(u) + ufl.replace(self.added, {self.trial: u})

    @property
    def plate(self) -> Bending:
        return self.material

    @property
    def stress_free_moment(self) -> Expr | None:
        own = self.material.stress_free_moment
        return own if self.applied is None else self.applied if own is None else own + self.applied

    @property
    def coefficients(self) -> tuple[Coefficient, ...]:
        """D₁₁, D₂₂, D₁₂, D₆₆, D₁₆ and D₂₆."""
        xx, yy, xy = (self.apply(unit_curvature(*place)) for place in ((0, 0), (1, 1), (0, 1)))
        return xx[0, 0], yy[1, 1], xx[1, 1], xy[0, 1], xx[0, 1], yy[0, 1]

    def moduli(self, *coefficients: Floats) -> tuple[Floats, ...]:
        zero = np.zeros_like(coefficients[0])
        return *coefficients[:4], zero + 1, zero, *coefficients[4:]

    def degree_with(self, degrees: Sequence[int]) -> int:
        return 2 * max(degrees)


def turned[T: (Expr, Floats)](xx: T, yy: T, xy: T, cosine: T, sine: T) -> tuple[T, T, T]:
    """A symmetric tensor's components 11, 22 and 12 in axes that are turned by θ, from cos 2θ and sin 2θ."""
    mean, half_difference = (xx + yy) / 2, (xx - yy) / 2
    deviation = cosine * half_difference + sine * xy
    return mean + deviation, mean - deviation, cosine * xy - sine * half_difference


def bending_in_forms(stiffness: Coefficient, poisson: Coefficient) -> IsotropicBending:
    """The law for a user's own form, whose data must already be fit for UFL."""
    for name, datum in (("stiffness", stiffness), ("poisson", poisson)):
        if isinstance(datum, Expr):
            if datum.ufl_shape:
                raise ValueError(f"{name} must be scalar, but has shape {datum.ufl_shape}.")
        elif np.ndim(datum) or np.asarray(datum).dtype.kind not in "iuf":
            raise TypeError(
                f"{name} must be a number or a UFL expression in a form, not {type(datum).__name__}. In "
                "place of a callable, write it in ufl.SpatialCoordinate(mesh) or interpolate it into a "
                "Function."
            )
    return IsotropicBending(stiffness, poisson)


def hessian_form(u: Expr, v: Expr, *, stiffness: Expr | float = 1, poisson: Expr | float = 0) -> ufl.Form:
    """The bending form, cell by cell: Σ_T ∫_T D[(1 − ν) ∇²u:∇²v + ν Δu Δv].

    Args:
        u, v: Usually the trial and the test function.
        stiffness: D, a number or a UFL expression.
        poisson: ν, likewise.
    """
    return bending_in_forms(stiffness, poisson).form(u, v)
