"""The terms of supports along edges."""

from numbers import Real

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl.core.expr import Expr

from dolfinx_vi4.arrays import Floats, Ints
from dolfinx_vi4.mesh.facets import boundary_facets
from dolfinx_vi4.mesh.measures import EdgeIntegral
from dolfinx_vi4.model.boundary_condition import BoundaryCondition
from dolfinx_vi4.model.fields import NOT_NEGATIVE, Field
from dolfinx_vi4.model.supports import Clamped, EdgeSupport, ElasticSupport, Guided, Resting, SimplySupported
from dolfinx_vi4.model.term import EdgeMomentDensity, Term
from dolfinx_vi4.parallel.collective import anywhere

# The degree of the polynomials that stand for a spring's stiffness on each edge.
_SPRING_DEGREE = 3


class SupportTerm(Term):
    """A support, placed on a mesh.

    Attributes:
        facets: The edges on which it gives or bounds the deflection, so that the force there is its own.
    """

    facets: Ints = np.zeros(0, np.int32)

    def spring_forces(self, u: fem.Function, space: fem.FunctionSpace) -> Floats | None:
        """This rank's share of the force of its springs on each basis function of ``space``."""
        return None


class RigidEdges(SupportTerm):
    """A given deflection on ``facets``, and a given slope on ``slope_facets``."""

    def __init__(
        self,
        support: Clamped | SimplySupported | Guided,
        name: str,
        mesh: Mesh,
        facets: Ints,
        slope_facets: Ints,
    ) -> None:
        self.bcs = bcs = []
        if isinstance(support, SimplySupported):
            slope_facets = facets[:0]
        if not isinstance(support, Guided):
            self.facets = self.line_facets = facets
        for edges, has_slope in ((slope_facets, True), (np.setdiff1d(self.facets, slope_facets), False)):
            value = slope = None
            if not isinstance(support, Guided):
                value = Field(f"{name}.value", support.value, mesh, facets=edges)
            if has_slope and not isinstance(support, SimplySupported):
                slope = Field(f"{name}.slope", support.slope, mesh, facets=edges)
            if anywhere(mesh.comm, len(edges)):
                bcs.append(BoundaryCondition(edges, value, slope))


class RestingEdges(SupportTerm):
    """The bound u ≥ ``height`` on ``facets``."""

    def __init__(self, support: Resting, name: str, mesh: Mesh, facets: Ints) -> None:
        self.facets = self.line_facets = facets
        self.height = Field(f"{name}.value", support.value, mesh, facets=facets)
        self.fields = [self.height]


class ElasticEdges(SupportTerm):
    """½∫k u² on ``spring_facets`` and ½∫c (∂ₙu)² on ``slope_facets``. An inner line takes the mean slope."""

    def __init__(
        self, support: ElasticSupport, name: str, mesh: Mesh, spring_facets: Ints, slope_facets: Ints
    ) -> None:
        self._normal, self.line_facets = ufl.FacetNormal(mesh), spring_facets
        self._stiffness, self._rotational = (
            Field(f"{name}.stiffness", support.stiffness, mesh, NOT_NEGATIVE, spring_facets),
            Field(f"{name}.rotational", support.rotational, mesh, NOT_NEGATIVE, slope_facets),
        )
        self.cap = cap = np.array(np.inf)
        self.fields = self._stiffness, self._rotational.mapped(lambda values: np.minimum(values, cap))
        # DOLFINx allows one set of tags in a form. Each coefficient vanishes off its own edges.
        self._integral, self._slope_facets = (
            EdgeIntegral(mesh, np.union1d(spring_facets, slope_facets)),
            slope_facets,
        )
        self._k, self._c = (field.in_form(_SPRING_DEGREE) for field in self.fields)

    def bilinear_form(self, u: Expr, v: ufl.Argument) -> ufl.Form | None:
        form = ufl.Form([])
        if not self._stiffness.is_zero:
            form += self._integral(self._k * u * v)
        if not self._rotational.is_zero:
            slopes = [ufl.dot(ufl.grad(w), self._normal) for w in (u, v)]
            across = [(slope("+") - slope("-")) / 2 for slope in slopes]
            form += self._integral(self._c * slopes[0] * slopes[1], ufl.avg(self._c) * across[0] * across[1])
        return None if form.empty() else form

    def spring_forces(self, u: fem.Function, space: fem.FunctionSpace) -> Floats | None:
        form = self._integral(-self._k * u * ufl.TestFunction(space))
        return None if self._stiffness.is_zero or form.empty() else fem.assemble_vector(fem.form(form)).array

    def edge_moment(self, u: fem.Function) -> EdgeMomentDensity | None:
        if self._rotational.is_zero:
            return None
        return EdgeMomentDensity(self._slope_facets, self._c * ufl.dot(ufl.grad(u), self._normal))


def is_rotational_only(support: EdgeSupport) -> bool:
    """Whether it says nothing about the deflection of its edges."""
    return (
        isinstance(support, ElasticSupport) and isinstance(support.stiffness, Real) and not support.stiffness
    )


def edge_term(support: EdgeSupport, name: str, mesh: Mesh, facets: Ints, slope_facets: Ints) -> SupportTerm:
    """A support that decides the deflection on ``facets`` and the rotation on ``slope_facets``."""
    if isinstance(support, Resting):
        return RestingEdges(support, name, mesh, facets)
    if isinstance(support, ElasticSupport):
        return ElasticEdges(support, name, mesh, facets, slope_facets)
    return RigidEdges(support, name, mesh, facets, slope_facets)


def simply_supported_boundary(mesh: Mesh) -> RigidEdges:
    """u = 0 on the whole boundary."""
    facets = np.flatnonzero(boundary_facets(mesh)).astype(np.int32)
    return RigidEdges(SimplySupported(), "the boundary", mesh, facets, facets)
