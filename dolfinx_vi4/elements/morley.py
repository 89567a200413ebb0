"""The Morley triangle."""

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real

import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh, exterior_facet_indices

from dolfinx_vi4.elements.dofs import DofLayout
from dolfinx_vi4.elements.element import BendingForms
from dolfinx_vi4.elements.hermite import HermiteElement
from dolfinx_vi4.mesh.bends import gentle_turns
from dolfinx_vi4.mesh.skeleton import Skeleton
from dolfinx_vi4.model.bending import Bending
from dolfinx_vi4.model.supports import BoundaryCondition
from dolfinx_vi4.parallel.collective import anywhere


@dataclass(frozen=True)
class Morley(HermiteElement):
    """Nonconforming quadratics on straight-sided triangles.

    The unknowns are u at each vertex and the normal derivative at each edge's midpoint; nothing else is
    continuous. Solutions are Functions of the discontinuous space of degree 2. On a smooth problem the error
    in the energy norm is O(h).
    """

    _layout = DofLayout("Morley", "triangles", ("DG", 2), at_vertices=(0,), edge_slopes=True)

    def _forms(
        self, carrier: fem.FunctionSpace, bending: Bending, bcs: Sequence[BoundaryCondition]
    ) -> BendingForms:
        """The Laplacian's energy, ν = 1, is not coercive on this space, and is replaced by an equal one.

        If u and v vanish on a boundary of curvature κ, then ∫Δu Δv = ∫∇²u:∇²v + ∮κ ∂ₙu ∂ₙv. Only the
        control problem has ν = 1, and its D is constant.
        """
        if not (isinstance(bending.poisson, Real) and bending.poisson == 1):
            return super()._forms(carrier, bending, bcs)
        mesh = carrier.mesh
        a = super()._forms(carrier, Bending(bending.stiffness, 0), bcs).a
        curvature = _curvature(mesh)
        if anywhere(mesh.comm, curvature.x.array):
            normal = ufl.FacetNormal(mesh)
            u, v = (
                ufl.dot(ufl.grad(w), normal) for w in (ufl.TrialFunction(carrier), ufl.TestFunction(carrier))
            )
            a += bending.stiffness * curvature * u * v * ufl.ds(degree=1)
        return BendingForms(a)


def _curvature(mesh: Mesh) -> fem.Function:
    """At the midpoints of boundary edges, the curvature of the convex curve that they stand for.

    Only the vertices hold this element, so it tends to the answer of that curve, and not of the polygon.
    """
    skeleton = Skeleton(mesh)
    edges = exterior_facet_indices(mesh.topology)
    turns = gentle_turns(skeleton, edges).clip(min=0)[skeleton.edge_vertices[edges]]
    on_edges = skeleton.sum_at(1, edges, turns.mean(axis=1) / skeleton.edge_lengths[edges])
    curvature = fem.Function(fem.functionspace(mesh, ("CR", 1)))
    curvature.x.array[curvature.function_space.dofmap.list] = on_edges[skeleton.cell_edges]
    return curvature
