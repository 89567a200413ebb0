"""The Argyris triangle."""

from collections.abc import Sequence
from dataclasses import dataclass

from dolfinx.mesh import Mesh

from dolfinx_vi4.elements.element import Element, Subspace
from dolfinx_vi4.elements.freedoms import Layout
from dolfinx_vi4.elements.hermite import HermiteSubspace
from dolfinx_vi4.elements.skeleton import Skeleton
from dolfinx_vi4.model.supports import Restraint

ARGYRIS = Layout("Argyris", "triangles", ("Lagrange", 5), at_vertices=(0, 1, 2, 3, 4, 5), edge_slopes=True)


@dataclass(frozen=True)
class Argyris(Element):
    """C1 quintics on straight-sided triangles.

    The unknowns are u with its first and second derivatives at each vertex, and the normal derivative at
    each edge's midpoint. Solutions are Functions of the Lagrange space of degree 5. On a smooth problem the
    error in the energy norm is O(h⁴).
    """

    def _subspace(self, mesh: Mesh, restraints: Sequence[Restraint]) -> Subspace:
        return HermiteSubspace(Skeleton(mesh), ARGYRIS, restraints)
