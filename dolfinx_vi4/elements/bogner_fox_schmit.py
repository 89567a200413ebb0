"""The Bogner–Fox–Schmit rectangle."""

from collections.abc import Sequence
from dataclasses import dataclass

from dolfinx.mesh import Mesh

from dolfinx_vi4.elements.element import Element, Subspace
from dolfinx_vi4.elements.freedoms import Layout
from dolfinx_vi4.elements.hermite import HermiteSubspace
from dolfinx_vi4.elements.skeleton import Skeleton
from dolfinx_vi4.model.supports import Restraint

BOGNER_FOX_SCHMIT = Layout(
    "BognerFoxSchmit", "rectangles", ("Lagrange", 3), at_vertices=(0, 1, 2, 4), edge_slopes=False
)


@dataclass(frozen=True)
class BognerFoxSchmit(Element):
    """C1 bicubics on axis-parallel rectangles, with u, ∂ₓu, ∂ᵧu and ∂ₓᵧu at each vertex.

    Solutions are Functions of the Lagrange space of degree 3. On a smooth problem the error in the energy
    norm is O(h²).
    """

    def _subspace(self, mesh: Mesh, restraints: Sequence[Restraint]) -> Subspace:
        return HermiteSubspace(Skeleton(mesh), BOGNER_FOX_SCHMIT, restraints)
