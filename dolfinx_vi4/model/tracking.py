"""The tracking term of an optimal control problem."""

import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl.core.expr import Expr

from dolfinx_vi4.arrays import Floats, Ints
from dolfinx_vi4.model.fields import NOT_NEGATIVE, Datum, Field
from dolfinx_vi4.model.load_terms import DistributedLoad
from dolfinx_vi4.model.quadrature import AreaIntegral

_WEIGHT_DEGREE = 2


class Tracking(DistributedLoad):
    """½∫weight·(y − target)², less its constant.

    The matrix and the load share the polynomials that stand for the weight. Otherwise the state would aim at
    another target in each cell where the weight jumps.
    """

    def __init__(self, mesh: Mesh, target: Datum, weight: Datum) -> None:
        given = Field("weight", weight, mesh, NOT_NEGATIVE)
        self.weight = given.in_form(_WEIGHT_DEGREE)
        fitted = Field("weight", self.weight, mesh)
        super().__init__(_WeightedPower(target, 1, fitted))
        self.fields = [*self.fields, given]
        self._square = _WeightedPower(target, 2, fitted)

    def bilinear_form(self, u: Expr, v: ufl.Argument) -> ufl.Form:
        return self.weight * u * v * ufl.dx

    def constant_cost(self, space: fem.FunctionSpace) -> float:
        """½∫weight·target², by the rule that the load has on a Lagrange ``space``. Collective."""
        return float(space.mesh.comm.allreduce(AreaIntegral(space, self._square)().sum())) / 2


class _WeightedPower(Field):
    """weight·targetᵖ."""

    def __init__(self, target: Datum, power: int, weight: Field) -> None:
        super().__init__("target", target, weight.mesh)
        self._power, self._weight = power, weight
        if self.degree is not None:
            self.degree = power * self.degree + (weight.degree or 0)

    def sample(self, points: Floats, cells: Ints, edge: int | None = None) -> Floats:
        return super().sample(points, cells, edge) ** self._power * self._weight.sample(points, cells, edge)
