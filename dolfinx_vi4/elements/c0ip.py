"""The C0 interior penalty method."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh, meshtags
from ufl.core.expr import Expr

from dolfinx_vi4.elements.element import BendingForms, Element, Subspace
from dolfinx_vi4.elements.lagrange import LagrangeSubspace
from dolfinx_vi4.elements.penalty import AutomaticPenalty
from dolfinx_vi4.linalg.arrays import Floats
from dolfinx_vi4.model.bending import Bending
from dolfinx_vi4.model.supports import Restraint


@dataclass(frozen=True)
class C0IP(Element):
    """Continuous Lagrange elements, with jumps of the slope penalised, on triangles or quadrilaterals.

    Args:
        degree: 2 or more.
        penalty: A number σ puts σD/|e| on every edge e. ``None`` finds a value for each edge that is
            provably coercive on the mesh at hand.
    """

    degree: int = 2
    penalty: float | None = None

    def _subspace(self, mesh: Mesh, restraints: Sequence[Restraint]) -> Subspace:
        carrier = fem.functionspace(mesh, ("Lagrange", self.degree))
        nodes = [fem.locate_dofs_topological(carrier, 1, restraint.facets) for restraint in restraints]
        size = carrier.dofmap.index_map.size_local + carrier.dofmap.index_map.num_ghosts
        fixed, clamped = np.zeros(size, bool), np.zeros(size, bool)
        for restraint, held in zip(restraints, nodes, strict=True):
            fixed[held] = True
            clamped[held] |= restraint.slope is not None

        def boundary_values() -> Floats:
            values = np.zeros(size)
            for restraint, held in zip(restraints, nodes, strict=True):
                values[held] = restraint.value.at_nodes(carrier)[held]
            return values

        return LagrangeSubspace(carrier, fixed, clamped, boundary_values)

    def _forms(
        self, carrier: fem.FunctionSpace, bending: Bending, restraints: Sequence[Restraint]
    ) -> BendingForms:
        mesh = carrier.mesh
        u, v = ufl.TrialFunction(carrier), ufl.TestFunction(carrier)
        edges = _EdgeTerms(carrier, bending, self.penalty)
        a = bending.form(u, v) + edges.interior(u, v) * ufl.dS
        slopes = [(held.facets, held.slope) for held in restraints if held.slope is not None]
        marks = np.zeros(
            mesh.topology.index_map(1).size_local + mesh.topology.index_map(1).num_ghosts, np.int32
        )
        for mark, (facets, _) in enumerate(slopes, 1):
            marks[facets] = mark
        marked = np.flatnonzero(marks).astype(np.int32)
        ds = ufl.Measure("ds", mesh, subdomain_data=meshtags(mesh, 1, marked, marks[marked]))
        slope_terms = []
        for mark, (_, slope) in enumerate(slopes, 1):
            a += edges.clamped(u, v) * ds(mark)
            slope_terms.append(edges.given_slope(slope.in_form(self.degree + 1), v) * ds(mark))
        return BendingForms(a, tuple(slope_terms), edges.refresh)


def c0ip_form(
    u: Expr,
    v: Expr,
    *,
    stiffness: Expr | float = 1,
    poisson: Expr | float = 0,
    penalty: float | None = None,
    clamped: ufl.Measure | None = None,
) -> ufl.Form:
    """The C0 interior penalty form of a plate, with M = D[(1 − ν)∇²u + νΔu I]:

        Σ_T ∫_T M(u):∇²v + Σ_e ∫_e σ_e[∂ₙu][∂ₙv] − {M_nn(u)}[∂ₙv] − {M_nn(v)}[∂ₙu].

    Args:
        u, v: The trial and test functions of a Lagrange space of degree 2 or more.
        stiffness: D, a number or a UFL expression.
        poisson: ν, likewise.
        penalty: As for ``C0IP``. The automatic value is computed now; it stays right if D is scaled.
        clamped: The boundary edges that join the sum and so get a zero slope, such as ``ufl.ds``.
    """
    bending = Bending(stiffness, poisson)
    edges = _EdgeTerms(v.ufl_function_space(), bending, penalty)
    form = bending.form(u, v) + edges.interior(u, v) * ufl.dS
    return form if clamped is None else form + edges.clamped(u, v) * clamped


class _EdgeTerms:
    """The integrands on edges."""

    def __init__(self, space: fem.FunctionSpace, bending: Bending, penalty: float | None) -> None:
        self._bending = bending
        self._normal = ufl.FacetNormal(space.mesh)
        # The line element: |e| on a straight edge, and defined on curved cells, where FacetArea is not.
        length = abs(ufl.classes.FacetJacobianDeterminant(space.mesh))
        self._automatic = AutomaticPenalty(space, bending) if penalty is None else None
        if self._automatic is not None:
            self._one_sided = self._automatic.strength * length * bending.stiffness
            self._two_sided = ufl.avg(self._one_sided) / 2
        else:
            self._one_sided = fem.Constant(space.mesh, float(penalty or 0)) / length * bending.stiffness
            self._two_sided = ufl.avg(self._one_sided)

    def refresh(self) -> None:
        if self._automatic is not None:
            self._automatic.refresh()

    def interior(self, u: Expr, v: Expr) -> Expr:
        kink_u, kink_v = (ufl.jump(ufl.grad(w), self._normal) for w in (u, v))
        moment_u, moment_v = (ufl.avg(self._normal_moment(w)) for w in (u, v))
        return self._two_sided * kink_u * kink_v - moment_u * kink_v - moment_v * kink_u

    def clamped(self, u: Expr, v: Expr) -> Expr:
        return self.given_slope(self._slope(u), v) - self._normal_moment(u) * self._slope(v)

    def given_slope(self, slope: Expr, v: Expr) -> Expr:
        return slope * (self._one_sided * self._slope(v) - self._normal_moment(v))

    def _slope(self, u: Expr) -> Expr:
        return ufl.dot(ufl.grad(u), self._normal)

    def _normal_moment(self, u: Expr) -> Expr:
        return ufl.dot(self._bending.moment(u) * self._normal, self._normal)
