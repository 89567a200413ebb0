"""The bending energy, cell by cell, and with the terms on edges of the C0 interior penalty method."""

from collections.abc import Sequence
from functools import cached_property
from typing import Self

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl.core.expr import Expr

from dolfinx_vi4.arrays import Floats, Mask
from dolfinx_vi4.elements.penalty import TraceConstants, warn_of_locking
from dolfinx_vi4.mesh.cells import facets_of_cells, geometry_element, is_affine, owned_cells
from dolfinx_vi4.mesh.measures import facet_measure
from dolfinx_vi4.mesh.topology import boundary_facets
from dolfinx_vi4.model.bending import Bending
from dolfinx_vi4.model.term import BoundaryCondition, PlainForm, Term
from dolfinx_vi4.parallel.collective import anywhere

# The quadrature of the proof of coercivity is the form's own only on straight triangles.
_MARGIN = 1.01


class BendingEnergy(Term):
    """½Σ_T ∫_T (∇²u − κ):C(∇²u − κ), which is all that an element with continuous slopes needs.

    Attributes:
        law: The law that was given. It includes what a user's terms add, and those integrate their own part.
        bending: The plate's own part of it, C.
        is_c1: Whether the element has continuous slopes.

    Args:
        quadrature_degree: For the bilinear form, if UFL's own estimate would be too high.
    """

    def __init__(
        self, mesh: Mesh, bending: Bending, quadrature_degree: int | None = None, is_c1: bool = False
    ) -> None:
        self.mesh, self.law, self.bending = mesh, bending, bending.plate
        self._quadrature_degree, self.is_c1 = quadrature_degree, is_c1
        self.plain_form = PlainForm(2, self.bending.coefficients)

    @property
    def penalised(self) -> "InteriorPenaltyEnergy | None":
        """This energy, if it has terms on edges."""
        return None

    def bilinear_form(self, u: Expr, v: ufl.Argument) -> ufl.Form:
        form = self.bending.form(u, v)
        if self._quadrature_degree is None:
            return form
        metadata = {"quadrature_degree": self._quadrature_degree}
        return ufl.Form([integral.reconstruct(metadata=metadata) for integral in form.integrals()])

    def linear_form(self, v: ufl.Argument) -> ufl.Form | None:
        if self.bending.curvature is None:
            return None
        return ufl.inner(self.bending.curvature, self.bending.moment(v)) * ufl.dx

    def constant_energy(self) -> float:
        if self._compiled_constant is None:
            return 0.0
        return float(self.mesh.comm.allreduce(fem.assemble_scalar(self._compiled_constant)))

    def _constant_form(self) -> ufl.Form | None:
        if (curvature := self.bending.curvature) is None:
            return None
        return ufl.inner(curvature, self.bending.apply(curvature)) / 2 * ufl.dx(self.mesh)

    @cached_property
    def _compiled_constant(self) -> fem.Form | None:
        form = self._constant_form()
        return None if form is None else fem.form(form)


class EdgeTerms:
    """The integrands on facets.

    Attributes:
        strength: The automatic penalty's factor on each cell, as a DG0 Function. ``None`` for a given one.
        rule: The metadata for the measures of a user's form.
    """

    def __init__(self, space: fem.FunctionSpace, bending: Bending, penalty: float | None) -> None:
        self._mesh = mesh = space.mesh
        self._bending, self._penalty = bending, penalty
        self._normal = ufl.FacetNormal(mesh)
        self._constants = TraceConstants(space, bending)
        self.rule = {}
        if mesh.topology.dim != 2 and not is_affine(mesh):
            # UFL would take three times as many points on a hexahedron's face, and too few in an interval.
            degree = 2 * (space.ufl_element().degree + geometry_element(mesh).degree) + bending.degree
            self.rule = {"quadrature_degree": degree}
        self.strength = None
        if penalty is None:
            self.strength = fem.Function(fem.functionspace(mesh, ("DG", 0)))
        else:
            warn_of_locking(space, float(penalty))

    @cached_property
    def one_sided(self) -> Expr:
        """The penalty σ_e on an edge with a given slope."""
        mesh, d = self._mesh, self._mesh.topology.dim
        # It is defined on curved cells, where FacetArea is not.
        surface: Expr = abs(ufl.classes.FacetJacobianDeterminant(mesh)) if d > 1 else ufl.as_ufl(1)
        stiffness = self._bending.normal_stiffness(self._normal)
        if self._penalty is None:
            return self.strength * surface * stiffness
        length = abs(ufl.JacobianDeterminant(mesh)) if d == 1 else surface if d == 2 else ufl.sqrt(surface)
        return fem.Constant(mesh, float(self._penalty)) / length * stiffness

    @cached_property
    def two_sided(self) -> Expr:
        """The penalty σ_e on any other inner edge."""
        return ufl.avg(self.one_sided) / 2 if self._penalty is None else ufl.avg(self.one_sided)

    def refresh(self) -> None:
        """Compute the automatic penalty for the present material. Collective."""
        if self.strength is not None:
            dofs = self.strength.function_space.dofmap.list[owned_cells(self._mesh), 0]
            self.strength.x.array[dofs] = 2 * self._constants()
            self.strength.x.scatter_forward()

    def sufficient_penalty(self, boundary: Mask, clamped: Mask) -> float:
        """A number above which a given penalty is sure to be coercive. Collective."""
        shares = np.where(clamped, 1.0, np.where(boundary, 0.0, 0.5))
        needed = self._constants(shares[facets_of_cells(self._mesh)])
        return float(self._mesh.comm.allreduce(needed.max(initial=0.0), MPI.MAX))

    def interior(self, u: Expr, v: Expr) -> Expr:
        kink_u, kink_v = (ufl.jump(ufl.grad(w), self._normal) for w in (u, v))
        moment_u, moment_v = (ufl.avg(self.normal_part(self._bending.moment(w))) for w in (u, v))
        return self.two_sided * kink_u * kink_v - moment_u * kink_v - moment_v * kink_u

    def clamped(self, u: Expr, v: Expr) -> Expr:
        return self.given_slope(self.slope(u), v) - self.normal_part(self._bending.moment(u)) * self.slope(v)

    def given_slope(self, slope: Expr, v: Expr) -> Expr:
        return slope * (self.one_sided * self.slope(v) - self.normal_part(self._bending.moment(v)))

    def slope(self, u: Expr) -> Expr:
        return ufl.dot(ufl.grad(u), self._normal)

    def normal_part(self, moment: Expr) -> Expr:
        return ufl.dot(moment * self._normal, self._normal)


class InteriorPenaltyEnergy(BendingEnergy):
    """The cells' energy plus Σ_e ∫_e ½σ_e j² − {M_nn} j, with M = C(∇²u − κ).

    On an inner edge j is the jump [∂ₙu]. Where the slope g is given, each side has j = ∂ₙu − g: this is
    Nitsche's method. Other boundary edges have no term.

    Attributes:
        edges: The integrands and penalties.
        penalty: The user's number, or ``None`` for the automatic one.
        boundary, clamped: Masks over the facets: on the boundary, and with a given slope.
        slopes: The facets of each given slope that is not zero, and its coefficient.
    """

    def __init__(
        self,
        carrier: fem.FunctionSpace,
        bending: Bending,
        penalty: float | None,
        bcs: Sequence[BoundaryCondition],
    ) -> None:
        super().__init__(mesh := carrier.mesh, bending)
        self.edges, self.penalty = EdgeTerms(carrier, bending, penalty), penalty
        self.boundary = boundary = boundary_facets(mesh)
        self.clamped = clamped = np.zeros_like(boundary)
        self.slopes = []
        for bc in bcs:
            if bc.slope is not None:
                clamped[bc.facets] = True
                if not bc.slope.is_zero:
                    self.slopes.append((bc.facets, bc.slope.in_form(carrier.ufl_element().degree + 1)))
        self._has_clamped_lines = anywhere(mesh.comm, clamped & ~boundary)
        self._has_clamped_boundary = anywhere(mesh.comm, clamped & boundary)
        strength = [] if self.edges.strength is None else [self.edges.strength]
        # What a user's terms add to the moments on edges needs the compiler.
        self.plain_form = (
            PlainForm(2, [*bending.coefficients, *strength]) if bending is self.bending else None
        )

    @property
    def penalised(self) -> Self:
        return self

    def bilinear_form(self, u: Expr, v: ufl.Argument) -> ufl.Form:
        mesh, edges, form = self.mesh, self.edges, super().bilinear_form(u, v)
        if self._has_clamped_lines:
            # The two sides of a clamped line do not feel each other.
            inner = facet_measure("dS", mesh, [np.flatnonzero(~self.clamped), np.flatnonzero(self.clamped)])
            form += edges.interior(u, v) * inner(1) + 2 * ufl.avg(edges.clamped(u, v)) * inner(2)
        else:
            form += edges.interior(u, v) * ufl.dS
        if self._has_clamped_boundary:
            form += edges.clamped(u, v) * facet_measure("ds", mesh, [np.flatnonzero(self.clamped)])(1)
        return form

    def linear_form(self, v: ufl.Argument) -> ufl.Form | None:
        edges, form = self.edges, super().linear_form(v) or ufl.Form([])
        ds, zero_slope = self._slope_measure()
        for mark, (_, slope) in enumerate(self.slopes, 1):
            form += edges.given_slope(slope, v) * ds(mark)
        if (free := self._stress_free_moment()) is not None:
            form -= free * edges.slope(v) * ds((*range(1, zero_slope), zero_slope))
            inner = facet_measure(
                "dS", self.mesh, [np.flatnonzero(~self.clamped), np.flatnonzero(self.clamped)]
            )
            form -= ufl.avg(free) * 2 * ufl.avg(edges.slope(v)) * inner(1)
            if self._has_clamped_lines:
                form -= 2 * ufl.avg(free * edges.slope(v)) * inner(2)
        return None if form.empty() else form

    def coefficient_arrays(self) -> list[Floats]:
        strength = self.edges.strength
        return super().coefficient_arrays() + ([] if strength is None else [strength.x.array])

    def prepare_matrix(self) -> None:
        self.edges.refresh()

    def why_indefinite(self) -> str | None:
        if self.penalty is None:
            return None
        enough = _MARGIN * self.edges.sufficient_penalty(self.boundary, self.clamped)
        if self.penalty >= enough:
            return None
        return (
            f"penalty={self.penalty:g} is too small for this mesh: the form is not coercive (not positive "
            f"definite). Use penalty=None, which is safe on any mesh, or a number above {1.005 * enough:.3g}."
        )

    def _constant_form(self) -> ufl.Form | None:
        form, free = super()._constant_form() or ufl.Form([]), self._stress_free_moment()
        ds, _ = self._slope_measure()
        for mark, (_, slope) in enumerate(self.slopes, 1):
            form += slope * (self.edges.one_sided * slope / 2 - (0 if free is None else free)) * ds(mark)
        return None if form.empty() else form

    def _slope_measure(self) -> tuple[ufl.Measure, int]:
        """ds with a subdomain for each of ``slopes``, and the last one's number: the other clamped edges."""
        rest = self.clamped.copy()
        for facets, _ in self.slopes:
            rest[facets] = False
        parts = [*(facets for facets, _ in self.slopes), np.flatnonzero(rest)]
        return facet_measure("ds", self.mesh, parts), len(parts)

    def _stress_free_moment(self) -> Expr | None:
        moment = self.law.stress_free_moment
        return None if moment is None else self.edges.normal_part(moment)
