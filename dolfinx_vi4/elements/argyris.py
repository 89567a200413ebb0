"""The Argyris triangle."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from dolfinx.mesh import Mesh

from dolfinx_vi4.arrays import Ints
from dolfinx_vi4.elements.dofs import DofLayout
from dolfinx_vi4.elements.element import Element, Scheme
from dolfinx_vi4.elements.hermite import Hermite, HermiteSubspace
from dolfinx_vi4.elements.subspace import Subspace
from dolfinx_vi4.mesh.location import point_text
from dolfinx_vi4.mesh.skeleton import Skeleton, gentle_turns, turns
from dolfinx_vi4.model.term import BoundaryCondition
from dolfinx_vi4.parallel.collective import anywhere, warn

QUINTICS = DofLayout(
    "Argyris", "triangles", ("Lagrange", 5), at_vertices=(0, 1, 2, 3, 4, 5), edge_slopes=True
)

# At a corner of angle ω the deflection's error is O(h^(2π/ω − 2)). This turn is a corner of 105°.
_LEAST_TURN = np.radians(75)


@dataclass(frozen=True)
class Argyris(Element):
    """C1 quintics on straight-sided triangles.

    The unknowns are u with its first and second derivatives at each vertex, and the normal derivative at
    each edge's midpoint. Solutions are Functions of the Lagrange space of degree 5. On a smooth problem the
    error in the energy norm is O(h⁴).

    A C1 function that vanishes on two edges at an angle is flat where they meet. So a simply supported
    polygon that stands for a curve acts as if clamped, and gets a warning. So does an obtuse corner.
    """

    @property
    def _scheme(self) -> Scheme:
        return _Quintics(QUINTICS)


class _Quintics(Hermite):
    def subspace(self, mesh: Mesh, bcs: Sequence[BoundaryCondition]) -> HermiteSubspace:
        subspace = super().subspace(mesh, bcs)
        skeleton, constraints = subspace.all_dofs.skeleton, subspace.constraints
        hinges = np.flatnonzero((constraints.fixed[1] ^ constraints.clamped[1])[: skeleton.owned[1]])
        angles = turns(skeleton, hinges)
        singular = np.flatnonzero((angles != 0) & (angles < _LEAST_TURN))
        corners = np.vstack(mesh.comm.allgather(skeleton.points[singular[:1]]))
        if _follow_a_curve(skeleton, hinges):
            warn(
                "Simply supported or guided edges turn at one vertex after another, as if they followed a "
                "curve. Argyris has no slope at such vertices, so the answer is too stiff and does not tend "
                "to that of the curved domain. Use Morley(), or C0IP() on curved cells."
            )
        elif len(corners):
            warn(
                "Simply supported or guided edges meet at an obtuse or re-entrant corner at "
                f"{point_text(corners[0])}. The moments are infinite there, and Argyris converges very "
                "slowly: its deflection may be several percent too small on a fine mesh. Use adapt(), "
                "with element left out."
            )
        return subspace

    def why_moments_mislead(self, subspace: Subspace) -> str | None:
        assert isinstance(subspace, HermiteSubspace)
        skeleton, constraints = subspace.all_dofs.skeleton, subspace.constraints
        if not _follow_a_curve(
            skeleton, np.flatnonzero((constraints.fixed[1] & constraints.clamped[1])[: skeleton.owned[1]])
        ):
            return None
        return (
            "Clamped edges turn at one vertex after another, as if they followed a curve. Argyris has no "
            "curvature at such vertices, so its moments and shear forces near those edges are wrong on any "
            "mesh. Use C0IP(3), if possible on curved cells."
        )


def _follow_a_curve(skeleton: Skeleton, edges: Ints) -> bool:
    """Whether one of the ranks' owned ``edges`` has a gentle turn at both ends. Collective."""
    is_bent = gentle_turns(skeleton, edges) != 0
    return anywhere(skeleton.mesh.comm, is_bent[skeleton.edge_vertices[edges]].all(axis=1))
