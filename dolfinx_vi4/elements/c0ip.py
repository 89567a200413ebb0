"""The C0 interior penalty method."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral, Real

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl.core.expr import Expr

from dolfinx_vi4.arrays import Floats
from dolfinx_vi4.elements.bending_energy import EdgeTerms, InteriorPenaltyEnergy
from dolfinx_vi4.elements.element import Element, Scheme
from dolfinx_vi4.elements.lagrange import LagrangeSubspace, check_lagrange
from dolfinx_vi4.elements.subspace import Subspace
from dolfinx_vi4.mesh.checks import check_mesh
from dolfinx_vi4.model.bending import Bending, bending_in_forms
from dolfinx_vi4.model.term import BoundaryCondition
from dolfinx_vi4.parallel.halo import local_size


@dataclass(frozen=True)
class C0IP(Element):
    """Continuous Lagrange elements, with jumps of the slope penalised. Cells may be curved.

    Args:
        degree: 2 or more.
        penalty: A number σ puts σD/|e| on every edge e; one too small for the mesh is refused by ``solve``.
            One so large that the plate locks gives a warning. ``None`` finds a value for each edge that is
            provably coercive on the mesh at hand.
    """

    degree: int = 2
    penalty: float | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.degree, Integral) or isinstance(self.degree, bool):
            raise TypeError(f"degree must be an integer, not {self.degree!r}.")
        _check_settings(self.degree, self.penalty)

    @property
    def _scheme(self) -> Scheme:
        return InteriorPenalty(int(self.degree), self.penalty)


@dataclass(frozen=True)
class InteriorPenalty(Scheme):
    degree: int
    penalty: float | None = None
    singular_weight = 1.3

    def subspace(self, mesh: Mesh, bcs: Sequence[BoundaryCondition]) -> Subspace:
        carrier = fem.functionspace(mesh, ("Lagrange", self.degree))
        given = [(bc, bc.value) for bc in bcs if bc.value is not None]
        dofs = [fem.locate_dofs_topological(carrier, mesh.topology.dim - 1, bc.facets) for bc, _ in given]
        size = local_size(carrier.dofmap.index_map)
        fixed, clamped = np.zeros(size, bool), np.zeros(size, bool)
        for (bc, _), located in zip(given, dofs, strict=True):
            fixed[located] = True
            clamped[located] |= bc.slope is not None

        def boundary_values() -> Floats:
            values = np.zeros(size)
            for (_, value), located in zip(given, dofs, strict=True):
                values[located] = 0.0 if value.is_zero else value.at_nodes(carrier)[located]
            return values

        return LagrangeSubspace(carrier, fixed, clamped, boundary_values)

    def energy(
        self, carrier: fem.FunctionSpace, law: Bending, bcs: Sequence[BoundaryCondition]
    ) -> InteriorPenaltyEnergy:
        return InteriorPenaltyEnergy(carrier, law, self.penalty, bcs)


def c0ip_form(
    u: Expr,
    v: Expr,
    *,
    stiffness: Expr | float = 1,
    poisson: Expr | float = 0,
    penalty: float | None = None,
    clamped: ufl.Measure | None = None,
) -> ufl.Form:
    """The C0 interior penalty form, with M = D[(1 − ν)∇²u + νΔu I]. Collective.

        Σ_T ∫_T M(u):∇²v + Σ_e ∫_e σ_e[∂ₙu][∂ₙv] − {M_nn(u)}[∂ₙv] − {M_nn(v)}[∂ₙu]

    The e are the facets: points between intervals, edges in the plane, faces in a solid.

    Args:
        u, v: Usually the trial and test functions. One must be a function of a Lagrange space of degree
            2 or more; the other may be any expression.
        stiffness: D, a number or a UFL expression. If it jumps, give a discontinuous Function: a
            conditional has only one value on a facet.
        poisson: ν, likewise. With ν = 1 this is the form of ∫D Δu Δv.
        penalty: As for ``C0IP``. The automatic value is computed now; it stays right if D is scaled.
        clamped: The boundary facets that join the sum and so get a zero slope, such as ``ufl.ds``.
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
    bending = bending_in_forms(stiffness, poisson)
    edges = EdgeTerms(spaces[0], bending, penalty)
    edges.refresh()
    form = ufl.Form([each.reconstruct(metadata=edges.rule) for each in bending.form(u, v).integrals()])
    form += edges.interior(u, v) * ufl.dS(metadata=edges.rule)
    if clamped is None:
        return form
    return form + edges.clamped(u, v) * clamped.reconstruct(metadata=edges.rule | clamped.metadata())


def _check_settings(degree: int, penalty: object) -> None:
    if degree < 2:
        raise ValueError(f"degree must be at least 2, not {degree}: linear functions cannot bend.")
    if penalty is None:
        return
    if not isinstance(penalty, Real) or isinstance(penalty, bool):
        raise TypeError(f"penalty must be a number, or None for an automatic one, not {penalty!r}.")
    if not 0 < float(penalty) < math.inf:
        raise ValueError(f"penalty must be positive and finite, not {penalty}. None chooses a safe one.")
