"""The Morley triangle."""

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh, exterior_facet_indices

from dolfinx_vi4.elements.bends import gentle_turns
from dolfinx_vi4.elements.element import BendingForms
from dolfinx_vi4.elements.freedoms import Layout
from dolfinx_vi4.elements.hermite import HermiteElement
from dolfinx_vi4.elements.skeleton import Skeleton
from dolfinx_vi4.linalg.collective import anywhere
from dolfinx_vi4.model.bending import Bending
from dolfinx_vi4.model.supports import Restraint


@dataclass(frozen=True)
class Morley(HermiteElement):
    """Nonconforming quadratics on straight-sided triangles.

    The unknowns are u at each vertex and the normal derivative at each edge's midpoint; nothing else is
    continuous. Solutions are Functions of the discontinuous space of degree 2. On a smooth problem the error
    in the energy norm is O(h).
    """

    _layout = Layout("Morley", "triangles", ("DG", 2), at_vertices=(0,), edge_slopes=True)

    def _forms(
        self, carrier: fem.FunctionSpace, bending: Bending, restraints: Sequence[Restraint]
    ) -> BendingForms:
        """The Laplacian's energy, ν = 1, is not coercive on this space, and is replaced by an equal one.

        If u and v vanish on a boundary of curvature κ, then for any number b

            ∫D Δu Δv = ∫(D − b) Δu Δv + b∫∇²u:∇²v + b∮κ ∂ₙu ∂ₙv,

        and the right side is coercive when b is the least value of D.
        """
        if not (isinstance(bending.poisson, Real) and bending.poisson == 1):
            return super()._forms(carrier, bending, restraints)
        mesh, stiffness = carrier.mesh, ufl.as_ufl(bending.stiffness)
        if isinstance(stiffness, fem.Constant | ufl.classes.ScalarValue):
            least, refresh = stiffness, lambda: None
            a = super()._forms(carrier, Bending(stiffness, 0), restraints).a
        else:
            least = fem.Constant(mesh, 0.0)
            centres = fem.Expression(stiffness, np.full((1, 2), 1 / 3), mesh.comm)
            cells = np.arange(mesh.topology.index_map(2).size_local, dtype=np.int32)

            def refresh() -> None:
                least.value = mesh.comm.allreduce(centres.eval(mesh, cells).min(initial=np.inf), MPI.MIN)

            refresh()
            a = super()._forms(carrier, Bending(stiffness, 1 - least / stiffness), restraints).a
        curvature = _curvature(mesh)
        if anywhere(mesh.comm, curvature.x.array):
            u, v = (ufl.Dn(w) for w in (ufl.TrialFunction(carrier), ufl.TestFunction(carrier)))
            a += least * curvature * u * v * ufl.ds(degree=1)
        return BendingForms(a, refresh=refresh)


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
