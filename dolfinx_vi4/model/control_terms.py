"""The state equation and the two terms of the cost of an optimal control problem."""

from typing import NamedTuple

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl.core.expr import Expr

from dolfinx_vi4.arrays import Floats, Ints
from dolfinx_vi4.data.fields import NOT_NEGATIVE, POSITIVE, Field
from dolfinx_vi4.data.markers import Where, select_facets
from dolfinx_vi4.data.quadrature import AreaIntegral
from dolfinx_vi4.data.sources import Datum
from dolfinx_vi4.data.tensor_fields import VectorDatum, vector_fields
from dolfinx_vi4.mesh.cells import batches, facet_noun, owned_cells, positions, reference_corners
from dolfinx_vi4.mesh.measures import EdgeIntegral
from dolfinx_vi4.mesh.topology import boundary_facets
from dolfinx_vi4.model.loads import DistributedLoad
from dolfinx_vi4.model.term import BoundaryCondition, Functional, Term
from dolfinx_vi4.parallel.collective import anywhere, require, warn

# The degree of the polynomials that stand for the data on each cell or edge.
_DATA_DEGREE = 2
_WEIGHT_DEGREE = 2


class Diffusion(NamedTuple):
    """The coefficients of ∫conductivity ∇u·∇v + reaction·u v, and their highest degree."""

    conductivity: fem.Constant | fem.Function | None
    reaction: fem.Constant | fem.Function
    degree: int


class StateEquation(Term):
    """−div(conductivity ∇y) + velocity·∇y + reaction·y = source, in weak form: a is not symmetric.

    Attributes:
        source: The term of the right-hand side.
        neumann: The facets on which conductivity ∂ₙy + robin·y = flux. On the rest of the boundary
            y = boundary_value.
    """

    def __init__(
        self,
        mesh: Mesh,
        *,
        source: Datum,
        conductivity: Datum,
        velocity: VectorDatum | None,
        reaction: Datum,
        boundary_value: Datum,
        neumann: Where,
        flux: Datum,
        robin: Datum,
    ) -> None:
        self._mesh = mesh
        self.neumann, self._dirichlet = _split_boundary(mesh, neumann)
        self.source = DistributedLoad(Field("source", source, mesh))
        self.conductivity = Field("conductivity", conductivity, mesh, POSITIVE)
        self._velocity = [] if velocity is None else vector_fields("velocity", velocity, mesh)
        self.reaction = Field("reaction", reaction, mesh)
        self._flux = Field("flux", flux, mesh, facets=self.neumann)
        self._robin = Field("robin", robin, mesh, NOT_NEGATIVE, self.neumann)
        value = Field("boundary_value", boundary_value, mesh, facets=self._dirichlet)
        self.fields = [self.conductivity, *self._velocity, self.reaction, self._flux, self._robin]
        if anywhere(mesh.comm, len(self._dirichlet)):
            self.bcs = [BoundaryCondition(self._dirichlet, value, None)]
        elif not value.is_zero:
            raise ValueError("boundary_value applies nowhere, since neumann covers the whole boundary.")
        for field in self._flux, self._robin:
            if neumann is None and not field.is_zero:
                raise ValueError(
                    f"{field.name} applies nowhere. Name its part of the boundary with neumann=."
                )

    def bilinear_form(self, u: Expr, v: ufl.Argument) -> ufl.Form:
        integrand = self.conductivity.in_form(_DATA_DEGREE) * ufl.inner(ufl.grad(u), ufl.grad(v))
        for axis, component in enumerate(self._velocity):
            integrand += component.in_form(_DATA_DEGREE) * u.dx(axis) * v
        if not self.reaction.is_zero:
            integrand += self.reaction.in_form(_DATA_DEGREE) * u * v
        form = integrand * ufl.dx
        if not self._robin.is_zero:
            form += EdgeIntegral(self._mesh, self.neumann)(self._robin.in_form(_DATA_DEGREE) * u * v)
        return form

    @property
    def diffusion(self) -> Diffusion | None:
        """The bilinear form, if it has no convection and no Robin condition."""
        if self._velocity or not self._robin.is_zero:
            return None
        return Diffusion(
            self.conductivity.in_form(_DATA_DEGREE), self.reaction.in_form(_DATA_DEGREE), _DATA_DEGREE
        )

    def linear_form(self, v: ufl.Argument) -> ufl.Form | None:
        if self._flux.is_zero:
            return None
        return EdgeIntegral(self._mesh, self.neumann)(self._flux.in_form(_DATA_DEGREE) * v)

    def prepare_matrix(self) -> None:
        if self._velocity and (peclet := self._peclet_number()) > 1:
            warn(
                "Convection is too strong for this mesh: the cell Péclet number "
                f"|velocity| h/(2 conductivity) reaches {peclet:.3g}. Above 1 the state and the control may "
                "oscillate. Refine the mesh, or call adapt()."
            )

    def _peclet_number(self) -> float:
        """The largest over the cells, each measured along the flow at its centre."""
        mesh, largest = self._mesh, 0.0
        corners = reference_corners(mesh)
        centre = corners.mean(axis=0, keepdims=True)
        for cells in batches(mesh.comm, owned_cells(mesh)):
            velocity = np.array([component.sample(centre, cells) for component in self._velocity])
            transport = np.ptp((velocity * positions(mesh, corners, cells)).sum(axis=0), axis=1)
            largest = (transport / (2 * self.conductivity.sample(centre, cells)[:, 0])).max(initial=largest)
        return float(mesh.comm.allreduce(largest, MPI.MAX))


def _split_boundary(mesh: Mesh, neumann: Where) -> tuple[Ints, Ints]:
    """The Neumann facets and the Dirichlet facets."""
    boundary, named = boundary_facets(mesh), np.zeros(0, np.int32)
    if neumann is not None:
        named = select_facets("neumann", neumann, mesh, interior=False)
        noun = facet_noun(mesh)
        require(
            mesh.comm,
            callable(neumann) or boundary[named].all(),
            f"neumann names {noun}s inside the domain, where no flux can be given. Name outer {noun}s only.",
        )
        named = named[boundary[named]]
        require(mesh.comm, anywhere(mesh.comm, len(named)), f"neumann finds no {noun} of the boundary.")
    return named, np.setdiff1d(np.flatnonzero(boundary), named).astype(np.int32)


class ControlCost(Term):
    """½β∫(control − desired)². It has no form, since each formulation eliminates the control itself."""

    def __init__(self, mesh: Mesh, beta: Datum, desired: Datum) -> None:
        self.beta, self.desired = Field("beta", beta, mesh, POSITIVE), Field("desired_control", desired, mesh)
        if not self.beta.is_uniform:
            raise TypeError("beta must be a number or a Constant: it cannot vary in space.")
        # The desired control acts on the state as a source does.
        self.fields, self.pressures = [self.beta, self.desired], [self.desired]


class Tracking(DistributedLoad):
    """½∫weight·(y − target)², less its constant.

    The matrix and the load share the polynomials that stand for the weight. Otherwise the state would aim at
    another target in each cell where the weight jumps.
    """

    def __init__(self, mesh: Mesh, target: Datum, weight: Datum) -> None:
        given = Field("weight", weight, mesh, NOT_NEGATIVE)
        self.weight = given.in_form(_WEIGHT_DEGREE)
        self._weighted = _WeightedTarget(target, Field("weight", self.weight, mesh))
        super().__init__(self._weighted)
        self.fields = [*self.fields, given]
        self.diffusion = Diffusion(None, self.weight, _WEIGHT_DEGREE)

    def bilinear_form(self, u: Expr, v: ufl.Argument) -> ufl.Form:
        return self.weight * u * v * ufl.dx

    def functional(self, space: fem.FunctionSpace) -> Functional | None:
        if not self.density.is_zero:
            self._integral = self._integral or AreaIntegral(
                space, self.density, companion=self._weighted.squared
            )
        return self._integral

    def constant_cost(self) -> float:
        """½∫weight·target², as the latest load found it. Collective."""
        share = 0.0 if self._integral is None else self._integral.of_companion
        return float(self.density.mesh.comm.allreduce(share)) / 2


class _WeightedTarget(Field):
    """weight·target. Its degree is such that a rule for the load suits weight·target² too."""

    def __init__(self, target: Datum, weight: Field) -> None:
        super().__init__("target", target, weight.mesh)
        self._weight = weight
        if self.degree is not None:
            self.degree = max(self.degree, 2 * self.degree - 1) + (weight.degree or 0)

    def sample(self, points: Floats, cells: Ints, facet: int | None = None) -> Floats:
        return super().sample(points, cells, facet) * self._weights(points, cells, facet)

    def squared(self, samples: Floats, points: Floats, cells: Ints) -> Floats:
        """weight·target², given this field's samples."""
        weights = self._weights(points, cells, None)
        return samples**2 / np.where(weights == 0, np.inf, weights)

    def _weights(self, points: Floats, cells: Ints, facet: int | None) -> Floats | float:
        return self._weight.value() if self._weight.is_uniform else self._weight.sample(points, cells, facet)
