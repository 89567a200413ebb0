"""What every element provides."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl.core.expr import Expr

from dolfinx_vi4.elements.bending_energy import BendingEnergy
from dolfinx_vi4.elements.subspace import Subspace
from dolfinx_vi4.model.bending import Bending, IsotropicBending
from dolfinx_vi4.model.term import BoundaryCondition


class Scheme(ABC):
    """How an element discretises a problem. It holds no mesh, and its methods are collective.

    Attributes:
        degree: That of its carrier.
        is_c1: Whether its functions have continuous slopes.
        has_hessians: Whether they can bend at all.
        bounds_nodes: Whether its unknowns are all values, so that bounds can hold at more than the vertices.
        needs_rectangles: Whether its meshes can only be refined uniformly.
        singular_weight: The factor on its error at a singular vertex, where a higher degree gains least.
    """

    degree: int
    is_c1 = needs_rectangles = False
    has_hessians = bounds_nodes = True
    singular_weight = 1.0

    @abstractmethod
    def subspace(self, mesh: Mesh, bcs: Sequence[BoundaryCondition]) -> Subspace:
        """The element's space on a mesh, or a ``ValueError`` on every rank if the mesh does not suit it."""

    @abstractmethod
    def energy(
        self, carrier: fem.FunctionSpace, law: Bending, bcs: Sequence[BoundaryCondition]
    ) -> BendingEnergy:
        """The element's version of the bending energy."""

    def laplacian_energy(
        self, carrier: fem.FunctionSpace, stiffness: Expr, bcs: Sequence[BoundaryCondition]
    ) -> BendingEnergy:
        """Its version of ½∫D(Δu)², for a uniform D and functions that vanish on the boundary."""
        return self.energy(carrier, IsotropicBending(stiffness, 1), bcs)

    def why_too_soft(self, law: Bending, u: fem.Function) -> str | None:
        """A warning, if a solution shows that the element does not suit the material."""
        return None

    def why_moments_mislead(self, subspace: Subspace) -> str | None:
        """A warning, if its moments do not converge at the supports of ``subspace``."""
        return None


class Element(ABC):
    """A choice of discretisation, as users make it. It holds no mesh, so one may serve many problems."""

    @property
    @abstractmethod
    def _scheme(self) -> Scheme: ...


def scheme_of(element: object) -> Scheme:
    if not isinstance(element, Element):
        raise TypeError(f"element must be an element object, such as C0IP(2) or Argyris(), not {element!r}.")
    return element._scheme
