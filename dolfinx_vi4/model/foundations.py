"""Elastic foundations."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl.core.expr import Expr

from dolfinx_vi4.arrays import Floats, Mask
from dolfinx_vi4.data.fields import NOT_NEGATIVE, Field
from dolfinx_vi4.data.sources import Datum
from dolfinx_vi4.mesh.cells import owned_cells
from dolfinx_vi4.model.term import PlainForm, Term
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
    """A Winkler foundation on a mesh. A tensionless one is not quadratic, so it has no forms."""

    def __init__(self, foundation: object, mesh: Mesh, degree: int) -> None:
        if not isinstance(foundation, Winkler):
            raise TypeError(f"foundation must be None or Winkler(modulus), not {foundation!r}.")
        is_flag = isinstance(foundation.tensionless, bool | np.bool_)
        require(mesh.comm, is_flag, "foundation.tensionless must be True or False.", TypeError)
        self.is_bonded = not foundation.tensionless
        self.modulus = Field("foundation.modulus", foundation.modulus, mesh, NOT_NEGATIVE)
        self.level = Field("foundation.level", foundation.level, mesh)
        self.fields = self.modulus, self.level
        self._k, self._level = self.modulus.in_form(degree), self.level.in_form(degree, is_height=True)
        self._has_load = self.is_bonded and not self.level.is_zero
        if self.is_bonded:
            self.plain_form = PlainForm(0, [self._k])

    def bearing_form(self, u: Expr, v: ufl.Argument) -> ufl.Form:
        return self._k * u * v * ufl.dx

    def bilinear_form(self, u: Expr, v: ufl.Argument) -> ufl.Form | None:
        return self.bearing_form(u, v) if self.is_bonded else None

    def linear_form(self, v: ufl.Argument) -> ufl.Form | None:
        return self.bearing_form(self._level, v) if self._has_load else None

    def constant_energy(self) -> float:
        if not self._has_load:
            return 0.0
        return float(self.level.mesh.comm.allreduce(fem.assemble_scalar(self._energy_at_zero)))

    def pressure(self, u: fem.Function) -> Expr:
        """k(level − u): its force per area on the plate u, where it bears."""
        return self._k * (self._level - u)

    def at(self, points: Floats) -> tuple[Floats, Floats]:
        """The modulus and the level that the forms have, at reference points of each owned cell."""
        mesh = self.level.mesh
        modulus, level = (
            Field("foundation", each, mesh).sample(points, owned_cells(mesh))
            for each in (self._k, self._level)
        )
        return modulus.clip(min=0), level

    def pressure_per_unit(self, u: fem.Function) -> dict[Field, Floats | float]:
        gap = self.level.at_centres() - Field("u", u, self.level.mesh).at_centres()
        return {self.level: self.modulus.at_centres(), self.modulus: np.abs(gap)}

    def bears(self, u: fem.Function, space: fem.FunctionSpace) -> Mask:
        """The nodes of ``space`` where the plate u lies on it."""
        is_there = self.modulus.at_nodes(space) > 0
        if self.is_bonded:
            return is_there
        return is_there & (Field("u", u, space.mesh).at_nodes(space) <= self.level.at_nodes(space))

    @cached_property
    def _energy_at_zero(self) -> fem.Form:
        return fem.form(self._k * self._level**2 / 2 * ufl.dx(self.level.mesh))
