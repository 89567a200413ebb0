"""The Morley triangle."""

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real

import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh, exterior_facet_indices
from ufl.core.expr import Expr

from dolfinx_vi4.elements.dofs import DofLayout
from dolfinx_vi4.elements.energy import BendingEnergy
from dolfinx_vi4.elements.hermite import HermiteElement
from dolfinx_vi4.mesh.bends import gentle_turns
from dolfinx_vi4.mesh.skeleton import Skeleton
from dolfinx_vi4.model.bending import Bending, IsotropicBending
from dolfinx_vi4.model.boundary_condition import BoundaryCondition
from dolfinx_vi4.parallel.collective import anywhere


@dataclass(frozen=True)
class Morley(HermiteElement):
    """Nonconforming quadratics on straight-sided triangles.

    The unknowns are u at each vertex and the normal derivative at each edge's midpoint; nothing else is
    continuous. Solutions are Functions of the discontinuous space of degree 2. On a smooth problem the error
    in the energy norm is O(h).
    """

    _layout = DofLayout("Morley", "triangles", ("DG", 2), at_vertices=(0,), edge_slopes=True)

    def _energy(
        self, carrier: fem.FunctionSpace, bending: Bending, bcs: Sequence[BoundaryCondition]
    ) -> BendingEnergy:
        if (
            isinstance(bending, IsotropicBending)
            and isinstance(bending.poisson, Real)
            and bending.poisson == 1
        ):
            return _LaplacianEnergy(carrier.mesh, bending.stiffness)
        return super()._energy(carrier, bending, bcs)


class _LaplacianEnergy(BendingEnergy):
    """An energy equal to ½∫D(Δu)², which itself is not coercive on Morley's space.

    If u and v vanish on a boundary of curvature κ, then ∫Δu Δv = ∫∇²u:∇²v + ∮κ ∂ₙu ∂ₙv. Only the control
    problem has this energy, and its D is constant.
    """

    def __init__(self, mesh: Mesh, stiffness: Expr | float) -> None:
        super().__init__(mesh, IsotropicBending(stiffness, 0), quadrature_degree=0)
        curvature = _curvature(mesh)
        self._boundary_stiffness = stiffness * curvature if anywhere(mesh.comm, curvature.x.array) else None

    def bilinear_form(self, u: Expr, v: ufl.Argument) -> ufl.Form:
        form = super().bilinear_form(u, v)
        if self._boundary_stiffness is None:
            return form
        slope_u, slope_v = (ufl.dot(ufl.grad(w), ufl.FacetNormal(self.mesh)) for w in (u, v))
        return form + self._boundary_stiffness * slope_u * slope_v * ufl.ds(degree=1)


def _curvature(mesh: Mesh) -> fem.Function:
    """At the midpoints of boundary edges, the curvature of the convex curve that they stand for.

    Only the vertices support this element, so it tends to the answer of that curve, and not of the polygon.
    """
    skeleton = Skeleton(mesh)
    edges = exterior_facet_indices(mesh.topology)
    turns = gentle_turns(skeleton, edges).clip(min=0)[skeleton.edge_vertices[edges]]
    on_edges = skeleton.sum_at(1, edges, turns.mean(axis=1) / skeleton.edge_lengths[edges])
    curvature = fem.Function(fem.functionspace(mesh, ("CR", 1)))
    curvature.x.array[curvature.function_space.dofmap.list] = on_edges[skeleton.cell_edges]
    return curvature
