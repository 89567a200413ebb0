"""The Morley triangle."""

from collections.abc import Sequence
from dataclasses import dataclass

from dolfinx.mesh import Mesh

from dolfinx_vi4.elements.element import Element, Subspace
from dolfinx_vi4.elements.freedoms import Layout
from dolfinx_vi4.elements.hermite import HermiteSubspace
from dolfinx_vi4.elements.skeleton import Skeleton
from dolfinx_vi4.model.supports import Restraint

MORLEY = Layout("Morley", "triangles", ("DG", 2), at_vertices=(0,), edge_slopes=True)


@dataclass(frozen=True)
class Morley(Element):
    """Nonconforming quadratics on straight-sided triangles.

    The unknowns are u at each vertex and the normal derivative at each edge's midpoint; nothing else is
    continuous. Solutions are Functions of the discontinuous space of degree 2. On a smooth problem the error
    in the energy norm is O(h).
    """

    def _subspace(self, mesh: Mesh, restraints: Sequence[Restraint]) -> Subspace:
        return HermiteSubspace(Skeleton(mesh), MORLEY, restraints)
