"""The enriching operator E_h, from any element into a C1 space."""

from collections.abc import Sequence

from dolfinx import fem

from dolfinx_vi4.elements.argyris import QUINTICS
from dolfinx_vi4.elements.bogner_fox_schmit import BICUBICS
from dolfinx_vi4.elements.hermite import HermiteSubspace
from dolfinx_vi4.elements.subspace import Subspace
from dolfinx_vi4.mesh.skeleton import Skeleton
from dolfinx_vi4.model.term import BoundaryCondition
from dolfinx_vi4.parallel.products import multiply

_CONFORMING = {layout.shape: layout for layout in (QUINTICS, BICUBICS)}


class Enrichment:
    """E_h u = T M u + g, in the Argyris space on triangles and the Bogner–Fox–Schmit space on rectangles.

    The sparse matrix M gives each unknown of that space its mean over the cells that share it, and g meets
    the supports. So E_h keeps the values at the vertices, and is the identity on the conforming space. For
    v with zero boundary data, ‖v − E_h v‖ + h|v − E_h v|₁ + h²|E_h v|₂ ≤ C h²‖v‖_h.

    Every method is collective.
    """

    def __init__(self, subspace: Subspace, bcs: Sequence[BoundaryCondition]) -> None:
        self._source = subspace.carrier
        skeleton = Skeleton(self._source.mesh)
        if skeleton.shape not in _CONFORMING:
            raise ValueError(
                f"There is no C1 space to enrich into on a mesh with {skeleton.shape}. Use a mesh of "
                "straight-sided triangles or of axis-parallel rectangles."
            )
        self._target = HermiteSubspace(skeleton, _CONFORMING[skeleton.shape], bcs)
        self._averaging = self._target.averaging(self._source)

    def __call__(self, u: fem.Function) -> fem.Function:
        """A new C1 Function with the vertex values of ``u``, which meets the supports' present data."""
        if not isinstance(u, fem.Function):
            raise TypeError(f"u must be a Function, not {type(u).__name__}.")
        space = u.function_space
        if space.mesh is not self._source.mesh or space.ufl_element() != self._source.ufl_element():
            raise ValueError(
                "u must lie in the space of the problem's solution. Interpolate it into a Function of "
                "problem.u.function_space first."
            )
        x = multiply(self._averaging, u.x.array[: space.dofmap.index_map.size_local])
        enriched = self._target.function(x, self._target.lift())
        enriched.name = u.name
        return enriched

    def destroy(self) -> None:
        self._averaging.destroy()
        self._target.destroy()
