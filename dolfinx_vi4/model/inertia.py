"""A plate's mass."""

import ufl
from dolfinx.mesh import Mesh
from ufl.core.expr import Expr

from dolfinx_vi4.data.fields import POSITIVE, Field
from dolfinx_vi4.data.sources import Datum
from dolfinx_vi4.model.term import PlainForm, Term


class Inertia(Term):
    """The kinetic energy ½∫mass·u² of a plate whose velocity is u."""

    def __init__(self, mesh: Mesh, mass: Datum, degree: int) -> None:
        self.fields = [Field("mass", mass, mesh, POSITIVE)]
        self._mass = self.fields[0].in_form(degree)
        self.plain_form = PlainForm(0, [self._mass])

    def bilinear_form(self, u: Expr, v: ufl.Argument) -> ufl.Form:
        return self._mass * u * v * ufl.dx
