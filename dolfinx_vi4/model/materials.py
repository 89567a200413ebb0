"""A plate's material, and the forces in its plane."""

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real

import numpy as np
import ufl
from dolfinx.mesh import Mesh
from ufl.algorithms import expand_indices
from ufl.core.expr import Expr

from dolfinx_vi4.arrays import Floats
from dolfinx_vi4.data.derived import DerivedField
from dolfinx_vi4.data.fields import FINITE, POSITIVE, Field, Range, joint_samples
from dolfinx_vi4.data.sources import Datum
from dolfinx_vi4.data.tensor_fields import TensorDatum, TensorField
from dolfinx_vi4.model.bending import Bending, IsotropicBending, OrthotropicBending
from dolfinx_vi4.model.term import PlainForm, Term
from dolfinx_vi4.parallel.collective import require

_POISSON = Range(lambda values: (values > -1) & (values <= 0.5), "above -1 and at most 0.5")


@dataclass(frozen=True, eq=False)
class Isotropic:
    """A plate of one isotropic material, whose flexural rigidity is D = E t³/(12(1 − ν²)).

    Args:
        young: Young's modulus E.
        poisson: Poisson's ratio ν, in (−1, ½].
        thickness: t.
    """

    young: Datum
    poisson: Datum
    thickness: Datum


@dataclass(frozen=True, eq=False)
class Orthotropic:
    """The bending stiffness of a plate with two material axes, such as plywood or a ribbed slab.

    In those axes the plate equation is D₁₁u₁₁₁₁ + 2(D₁₂ + 2D₆₆)u₁₁₂₂ + D₂₂u₂₂₂₂ = load. An isotropic plate
    has D₁₁ = D₂₂ = D, D₁₂ = νD and D₆₆ = (1 − ν)D/2.

    Args:
        d11, d22, d12, d66: The rigidities, with d11, d22 and d66 positive and d12² < d11·d22.
        angle: From the x axis to the first material axis, in radians.
    """

    d11: Datum
    d22: Datum
    d12: Datum
    d66: Datum
    angle: Datum = 0


type Stiffness = Datum | Isotropic | Orthotropic


class Material(Term):
    """The data of a bending law. An element turns the law into an energy.

    Attributes:
        bending: The law, in coefficients of at most ``degree`` that ``refresh`` fills.
        thickness: The same for the thickness, if the law gives one.
    """

    bending: Bending
    thickness: Expr | None = None

    def __init__(
        self, mesh: Mesh, stiffness: Stiffness, poisson: Datum, curvature: TensorDatum, degree: int
    ) -> None:
        self._curvature = TensorField("curvature", curvature, mesh)
        free = None if self._curvature.is_zero else self._curvature.in_form(degree)
        law: Sequence[Field]
        if isinstance(stiffness, Isotropic):
            require(
                mesh.comm,
                isinstance(poisson, Real) and poisson == 0,
                "poisson cannot be given with an Isotropic stiffness, which has its own. Leave it out.",
            )
            young, ratio, thickness = (
                Field(f"stiffness.{name}", getattr(stiffness, name), mesh, allowed)
                for name, allowed in (("young", POSITIVE), ("poisson", _POISSON), ("thickness", POSITIVE))
            )
            law = DerivedField("stiffness", _rigidity, (young, ratio, thickness), POSITIVE), ratio
            self.bending = IsotropicBending(*(field.in_form(degree) for field in law), curvature=free)
            self.thickness = thickness.in_form(degree)
            self.fields = [*law, thickness, *self._curvature.fields]
            return
        if not isinstance(stiffness, Orthotropic):
            law = (
                Field("stiffness", stiffness, mesh, POSITIVE),
                Field("poisson", poisson, mesh, _POISSON),
            )
            self.bending = IsotropicBending(*(field.in_form(degree) for field in law), curvature=free)
            self.fields = [*law, *self._curvature.fields]
            return
        require(
            mesh.comm,
            isinstance(poisson, Real) and poisson == 0,
            "poisson cannot be given with an Orthotropic stiffness, whose d12 has its role. Leave it out.",
        )
        ranges = {"d11": POSITIVE, "d22": POSITIVE, "d12": FINITE, "d66": POSITIVE, "angle": FINITE}
        *rigidities, angle = (
            Field(f"stiffness.{name}", getattr(stiffness, name), mesh, _definite(allowed))
            for name, allowed in ranges.items()
        )
        law = (
            *rigidities,
            angle.mapped(lambda a: np.cos(2 * a)),
            angle.mapped(lambda a: np.sin(2 * a)),
        )
        self.bending = OrthotropicBending(*(field.in_form(degree) for field in law), curvature=free)
        self.fields = [*law, *self._curvature.fields]
        if all(isinstance(getattr(stiffness, name), Real) for name in ranges):
            self._require_definite()

    def refresh(self) -> None:
        if not self.bending.is_isotropic:
            self._require_definite()
        self._curvature.require_symmetry()
        super().refresh()

    def _require_definite(self) -> None:
        for d11, d22, d12 in joint_samples(self.fields[:3]):
            require(
                self.fields[0].mesh.comm,
                np.all(np.abs(d12) < np.sqrt(d11) * np.sqrt(d22)),
                "The Orthotropic stiffness is not positive definite: d12² must be less than d11·d22.",
            )


def _rigidity(young: Floats, poisson: Floats, thickness: Floats) -> Floats:
    return young * thickness**3 / (12 * (1 - poisson**2))


def _definite(allowed: Range) -> Range:
    if allowed is FINITE:
        return allowed
    return allowed._replace(words=f"{allowed.words}, for the Orthotropic stiffness to be positive definite")


class Tension(Term):
    """The energy ½∫∇u·N∇u of the in-plane force per length N.

    Attributes:
        force: N, as a 2×2 coefficient.
    """

    def __init__(self, mesh: Mesh, tension: TensorDatum, degree: int) -> None:
        self._field = TensorField("tension", tension, mesh)
        self.fields, self.is_zero = self._field.fields, self._field.is_zero
        self.force = self._field.in_form(degree)
        if not self.is_zero:
            components = [expand_indices(self.force[place]) for place in ((0, 0), (1, 1), (0, 1))]
            self.plain_form = PlainForm(1, components)

    def refresh(self) -> None:
        self._field.require_symmetry()
        super().refresh()

    def bilinear_form(self, u: Expr, v: ufl.Argument) -> ufl.Form:
        return ufl.dot(self.force * ufl.grad(u), ufl.grad(v)) * ufl.dx

    def why_indefinite(self) -> str | None:
        if self._field.is_semidefinite():
            return None
        return (
            "tension is a compression at or beyond the plate's buckling load, so the plate buckles and has "
            "no stable equilibrium. Reduce the compression, or make the plate or its supports stiffer. "
            "Obstacles, one-sided supports and a tensionless foundation do not raise the buckling load."
        )
