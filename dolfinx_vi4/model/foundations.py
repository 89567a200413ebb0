"""Elastic foundations."""

from dataclasses import dataclass
from functools import cached_property

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl.core.expr import Expr

from dolfinx_vi4.model.fields import NOT_NEGATIVE, Datum, Field
from dolfinx_vi4.model.term import Term
from dolfinx_vi4.parallel.collective import require


@dataclass(frozen=True, eq=False)
class Winkler:
    """A bed of independent springs under the plate, with the energy ½∫modulus·(level − u)².

    Args:
        modulus: Pressure for a unit deflection. It may be zero in places, as over a void.
        level: The height of the unloaded bed.
        tensionless: Whether the bed only pushes, where u < level, and lets the plate lift off elsewhere.
    """

    modulus: Datum
    level: Datum = 0
    tensionless: bool = False


class Foundation(Term):
    """A Winkler foundation on a mesh. A tensionless one is not quadratic, so it has no forms.

    Attributes:
        coefficient: The modulus, as a coefficient of forms.
    """

    def __init__(self, foundation: Winkler, mesh: Mesh, degree: int) -> None:
        self.modulus = Field("foundation.modulus", foundation.modulus, mesh, NOT_NEGATIVE)
        self.level = Field("foundation.level", foundation.level, mesh)
        self.fields = self.modulus, self.level
        self.coefficient, self._level = (field.in_form(degree) for field in self.fields)

    def pressure(self, u: fem.Function) -> Expr:
        """k(level − u): its force per area on the plate u, where it bears."""
        return self.coefficient * (self._level - u)

    def bearing_form(self, u: Expr, v: ufl.Argument) -> ufl.Form:
        """Its bilinear form if it bears everywhere."""
        return self.coefficient * u * v * ufl.dx


class BondedFoundation(Foundation):
    """A foundation that pulls as well as pushes."""

    def bilinear_form(self, u: Expr, v: ufl.Argument) -> ufl.Form:
        return self.bearing_form(u, v)

    def linear_form(self, v: ufl.Argument) -> ufl.Form | None:
        return None if self.level.is_zero else self.coefficient * self._level * v * ufl.dx

    def constant_energy(self) -> float:
        if self.level.is_zero:
            return 0.0
        return float(self.level.mesh.comm.allreduce(fem.assemble_scalar(self._energy_at_zero), MPI.SUM))

    @cached_property
    def _energy_at_zero(self) -> fem.Form:
        return fem.form(self.coefficient * self._level**2 / 2 * ufl.dx(self.level.mesh))


def foundation_term(foundation: object, mesh: Mesh, degree: int) -> Foundation:
    if not isinstance(foundation, Winkler):
        raise TypeError(f"foundation must be None or Winkler(modulus), not {foundation!r}.")
    is_flag = isinstance(foundation.tensionless, bool | np.bool_)
    require(mesh.comm, is_flag, "foundation.tensionless must be True or False.", TypeError)
    return (Foundation if foundation.tensionless else BondedFoundation)(foundation, mesh, degree)
