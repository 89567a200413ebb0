"""The Bogner–Fox–Schmit rectangle."""

from dataclasses import dataclass

from dolfinx_vi4.elements.dofs import DofLayout
from dolfinx_vi4.elements.element import Element, Scheme
from dolfinx_vi4.elements.hermite import Hermite

BICUBICS = DofLayout(
    "BognerFoxSchmit", "rectangles", ("Lagrange", 3), at_vertices=(0, 1, 2, 4), edge_slopes=False
)


@dataclass(frozen=True)
class BognerFoxSchmit(Element):
    """C1 bicubics on axis-parallel rectangles, with u, ∂ₓu, ∂ᵧu and ∂ₓᵧu at each vertex.

    Solutions are Functions of the Lagrange space of degree 3. On a smooth problem the error in the energy
    norm is O(h²).
    """

    @property
    def _scheme(self) -> Scheme:
        return Hermite(BICUBICS)
