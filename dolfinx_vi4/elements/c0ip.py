"""The C0 interior penalty method."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from numbers import Integral, Real

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh, meshtags
from ufl.core.expr import Expr

from dolfinx_vi4.arrays import Floats, Ints, Mask
from dolfinx_vi4.elements.element import BendingForms, Element, Subspace
from dolfinx_vi4.elements.lagrange import LagrangeSubspace, check_lagrange
from dolfinx_vi4.elements.penalty import TraceConstants
from dolfinx_vi4.mesh.cells import entities_of_cells, owned_cells
from dolfinx_vi4.mesh.checks import check_mesh
from dolfinx_vi4.mesh.facets import boundary_facets
from dolfinx_vi4.model.bending import Bending
from dolfinx_vi4.model.supports import BoundaryCondition
from dolfinx_vi4.parallel.collective import anywhere
from dolfinx_vi4.parallel.ghosts import local_size


@dataclass(frozen=True, eq=False)
class PenalisedForms(BendingForms):
    """Forms with a penalty that the user chose.

    Attributes:
        sufficient_penalty: A value above which they are sure to be coercive. Collective.
    """

    penalty: float = 0.0
    sufficient_penalty: Callable[[], float] = lambda: math.inf


@dataclass(frozen=True)
class C0IP(Element):
    """Continuous Lagrange elements, with jumps of the slope penalised. Cells may be curved.

    Args:
        degree: 2 or more.
        penalty: A number σ puts σD/|e| on every edge e; one too small for the mesh is refused by ``solve``.
            ``None`` finds a value for each edge that is provably coercive on the mesh at hand.
    """

    degree: int = 2
    penalty: float | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.degree, Integral) or isinstance(self.degree, bool):
            raise TypeError(f"degree must be an integer, not {self.degree!r}.")
        _check_settings(self.degree, self.penalty)

    def _subspace(self, mesh: Mesh, bcs: Sequence[BoundaryCondition]) -> Subspace:
        carrier = fem.functionspace(mesh, ("Lagrange", int(self.degree)))
        nodes = [fem.locate_dofs_topological(carrier, 1, bc.facets) for bc in bcs]
        size = local_size(carrier.dofmap.index_map)
        fixed, clamped = np.zeros(size, bool), np.zeros(size, bool)
        for bc, held in zip(bcs, nodes, strict=True):
            fixed[held] = True
            clamped[held] |= bc.slope is not None

        def boundary_values() -> Floats:
            values = np.zeros(size)
            for bc, held in zip(bcs, nodes, strict=True):
                values[held] = bc.value.at_nodes(carrier)[held]
            return values

        return LagrangeSubspace(carrier, fixed, clamped, boundary_values)

    def _forms(
        self, carrier: fem.FunctionSpace, bending: Bending, bcs: Sequence[BoundaryCondition]
    ) -> BendingForms:
        mesh = carrier.mesh
        u, v = ufl.TrialFunction(carrier), ufl.TestFunction(carrier)
        edges = _EdgeTerms(carrier, bending, self.penalty)
        boundary = boundary_facets(mesh)
        clamped = np.zeros_like(boundary)
        slope_terms = []
        slopes = [(held.facets, held.slope) for held in bcs if held.slope is not None]
        given = _measure("ds", mesh, [facets for facets, _ in slopes])
        for mark, (facets, slope) in enumerate(slopes, 1):
            clamped[facets] = True
            if not slope.is_zero:
                slope_terms.append(edges.given_slope(slope.in_form(self.degree + 1), v) * given(mark))

        a = bending.form(u, v)
        if anywhere(mesh.comm, clamped & ~boundary):
            # The two sides of a clamped line do not feel each other.
            inner = _measure("dS", mesh, [np.flatnonzero(~clamped), np.flatnonzero(clamped)])
            a += edges.interior(u, v) * inner(1) + 2 * ufl.avg(edges.clamped(u, v)) * inner(2)
        else:
            a += edges.interior(u, v) * ufl.dS
        if anywhere(mesh.comm, clamped & boundary):
            a += edges.clamped(u, v) * _measure("ds", mesh, [np.flatnonzero(clamped & boundary)])(1)

        if self.penalty is None:
            return BendingForms(a, tuple(slope_terms), edges.refresh)
        return PenalisedForms(
            a,
            tuple(slope_terms),
            penalty=float(self.penalty),
            sufficient_penalty=lambda: edges.sufficient_penalty(boundary, clamped),
        )


def c0ip_form(
    u: Expr,
    v: Expr,
    *,
    stiffness: Expr | float = 1,
    poisson: Expr | float = 0,
    penalty: float | None = None,
    clamped: ufl.Measure | None = None,
) -> ufl.Form:
    """The C0 interior penalty form of a plate, with M = D[(1 − ν)∇²u + νΔu I]. Collective.

        Σ_T ∫_T M(u):∇²v + Σ_e ∫_e σ_e[∂ₙu][∂ₙv] − {M_nn(u)}[∂ₙv] − {M_nn(v)}[∂ₙu]

    Args:
        u, v: Usually the trial and test functions. One must be a function of a Lagrange space of degree
            2 or more; the other may be any expression.
        stiffness: D, a number or a UFL expression. If it jumps, give a discontinuous Function: a
            conditional has only one value on an edge.
        poisson: ν, likewise. With ν = 1 this is the form of ∫D Δu Δv.
        penalty: As for ``C0IP``. The automatic value is computed now; it stays right if D is scaled.
        clamped: The boundary edges that join the sum and so get a zero slope, such as ``ufl.ds``.
    """
    spaces = [w.ufl_function_space() for w in (v, u) if isinstance(w, ufl.Argument | fem.Function)]
    if not spaces:
        raise TypeError("u or v must be a trial function, a test function or a Function.")
    check_mesh(spaces[0].mesh)
    check_lagrange("The space of u and v", spaces[0])
    _check_settings(spaces[0].ufl_element().degree, penalty)
    if clamped is not None and not (
        isinstance(clamped, ufl.Measure) and clamped.integral_type() == "exterior_facet"
    ):
        raise TypeError(
            f"clamped must be a measure on the boundary, such as ufl.ds or ds(1), not {clamped!r}."
        )
    bending = Bending(stiffness, poisson)
    edges = _EdgeTerms(spaces[0], bending, penalty)
    edges.refresh()
    form = bending.form(u, v) + edges.interior(u, v) * ufl.dS
    return form if clamped is None else form + edges.clamped(u, v) * clamped


def _check_settings(degree: int, penalty: object) -> None:
    if degree < 2:
        raise ValueError(f"degree must be at least 2, not {degree}: linear functions cannot bend.")
    if penalty is None:
        return
    if not isinstance(penalty, Real) or isinstance(penalty, bool):
        raise TypeError(f"penalty must be a number, or None for an automatic one, not {penalty!r}.")
    if not 0 < float(penalty) < math.inf:
        raise ValueError(f"penalty must be positive and finite, not {penalty}. None chooses a safe one.")


def _measure(kind: str, mesh: Mesh, parts: Sequence[Ints]) -> ufl.Measure:
    """A measure on facets, whose subdomains 1, 2, … are ``parts``."""
    marks = np.zeros(local_size(mesh.topology.index_map(1)), np.int32)
    for mark, facets in enumerate(parts, 1):
        marks[facets] = mark
    marked = np.flatnonzero(marks).astype(np.int32)
    return ufl.Measure(kind, mesh, subdomain_data=meshtags(mesh, 1, marked, marks[marked]))


class _EdgeTerms:
    """The integrands on edges."""

    def __init__(self, space: fem.FunctionSpace, bending: Bending, penalty: float | None) -> None:
        self._mesh = mesh = space.mesh
        self._bending = bending
        self._normal = ufl.FacetNormal(mesh)
        self._constants = TraceConstants(space, bending)
        self._strength = None
        # The line element: |e| on a straight edge, and defined on curved cells, where FacetArea is not.
        length = abs(ufl.classes.FacetJacobianDeterminant(mesh))
        if penalty is None:
            self._strength = fem.Function(fem.functionspace(mesh, ("DG", 0)))
            self._one_sided = self._strength * length * bending.stiffness
            self._two_sided = ufl.avg(self._one_sided) / 2
        else:
            self._one_sided = fem.Constant(mesh, float(penalty)) / length * bending.stiffness
            self._two_sided = ufl.avg(self._one_sided)

    def refresh(self) -> None:
        """Compute the automatic penalty for the present material. Collective."""
        if self._strength is not None:
            nodes = self._strength.function_space.dofmap.list[owned_cells(self._mesh), 0]
            self._strength.x.array[nodes] = 2 * self._constants()
            self._strength.x.scatter_forward()

    def sufficient_penalty(self, boundary: Mask, clamped: Mask) -> float:
        shares = np.where(clamped, 1.0, np.where(boundary, 0.0, 0.5))
        needed = self._constants(shares[entities_of_cells(self._mesh, 1)])
        return float(self._mesh.comm.allreduce(needed.max(initial=0.0), MPI.MAX))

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
