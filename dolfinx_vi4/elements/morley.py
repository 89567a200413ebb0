"""The Morley triangle."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh, exterior_facet_indices
from ufl.core.expr import Expr

from dolfinx_vi4.data.fields import Field, joint_samples
from dolfinx_vi4.elements.bending_energy import BendingEnergy
from dolfinx_vi4.elements.dofs import DofLayout
from dolfinx_vi4.elements.element import Element, Scheme
from dolfinx_vi4.elements.hermite import Hermite
from dolfinx_vi4.mesh.skeleton import Skeleton, gentle_turns
from dolfinx_vi4.model.bending import Bending, IsotropicBending
from dolfinx_vi4.model.term import BoundaryCondition
from dolfinx_vi4.parallel.collective import anywhere

# A law is lopsided if the cube of its mean eigenvalue is this many times their product. That spares ν ≥ −0.6.
_LOPSIDED = 2
_TOLERATED_SHARE = 0.07
# Over one cell, a bend of less than this fraction of the deflection is none.
_FLAT = 1e-8


@dataclass(frozen=True)
class Morley(Element):
    """Nonconforming quadratics on straight-sided triangles.

    The unknowns are u at each vertex and the normal derivative at each edge's midpoint; nothing else is
    continuous. Solutions are Functions of the discontinuous space of degree 2. On a smooth problem the error
    in the energy norm is O(h).
    """

    @property
    def _scheme(self) -> Scheme:
        return _Nonconforming(DofLayout("Morley", "triangles", ("DG", 2), at_vertices=(0,), edge_slopes=True))


class _Nonconforming(Hermite):
    def laplacian_energy(
        self, carrier: fem.FunctionSpace, stiffness: Expr, bcs: Sequence[BoundaryCondition]
    ) -> BendingEnergy:
        return _LaplacianEnergy(carrier.mesh, stiffness)

    def why_too_soft(self, law: Bending, u: fem.Function) -> str | None:
        if (
            not _is_lopsided(law, u.function_space.mesh)
            or (share := _zigzag_share(law, u)) < _TOLERATED_SHARE
        ):
            return None
        return (
            "Morley is far too soft for this material on this mesh: the material resists some curvatures "
            f"much less than others, and about {100 * round(share, 1):.0f}% of the bending energy is in a "
            "false zigzag of those. Use element=C0IP(3) or Argyris(), or refine the mesh, as adapt() does."
        )


def _is_lopsided(law: Bending, mesh: Mesh) -> bool:
    """Whether the eigenvalues of C are far apart somewhere. Collective."""
    found = False
    for samples in joint_samples([Field(law.name, each, mesh) for each in law.coefficients]):
        d11, d22, d12, d66, _, _, *couplings = law.moduli(*samples)
        d16, d26 = couplings or (0, 0)
        product = 2 * (d66 * (d11 * d22 - d12**2) + 2 * d12 * d16 * d26 - d11 * d26**2 - d22 * d16**2)
        found |= bool(np.any(((d11 + d22 + 2 * d66) / 3) ** 3 > _LOPSIDED * product))
    return anywhere(mesh.comm, found)


def _zigzag_share(law: Bending, u: fem.Function) -> float:
    """The part of the bending energy that is in curvatures ±δ which alternate between cells. Collective.

    Nothing ties the cells' twists and tangential curvatures together but the material. The plate's compliance
    is too large by about the energy of δ, which is of order h² over the least eigenvalue of C.
    """
    mesh, curvature = u.function_space.mesh, ufl.grad(ufl.grad(u))
    # CellVolume and FacetArea refuse a second-order mesh, even if it is straight.
    area, length = abs(ufl.JacobianDeterminant(mesh)) / 2, abs(ufl.classes.FacetJacobianDeterminant(mesh))
    # Each cell has 3/2 edges, and the jump across each is 2δ.
    zigzag = ufl.avg(area / length) / 6 * ufl.inner(ufl.jump(curvature), ufl.jump(law.apply(curvature)))
    # A plate that only moves rigidly has nothing but the solver's error in its curvatures.
    noise = law.coefficients[0] * (_FLAT * u / area) ** 2
    whole = ufl.inner(curvature, law.apply(curvature)) + noise
    false, total = (
        mesh.comm.allreduce(fem.assemble_scalar(fem.form(form))) for form in (zigzag * ufl.dS, whole * ufl.dx)
    )
    return min(float(false / total), 1.0) if total > 0 else 0.0


class _LaplacianEnergy(BendingEnergy):
    """An energy equal to ½∫D(Δu)², which itself is not coercive on Morley's space.

    If u and v vanish on a boundary of curvature κ, then ∫Δu Δv = ∫∇²u:∇²v + ∮κ ∂ₙu ∂ₙv. Only the control
    problem has this energy, and its D is constant.
    """

    def __init__(self, mesh: Mesh, stiffness: Expr | float) -> None:
        super().__init__(mesh, IsotropicBending(stiffness, 0), quadrature_degree=0)
        self.plain_form = None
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
