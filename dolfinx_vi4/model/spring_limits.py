"""The stiffness beyond which a spring is as good as rigid."""

from collections.abc import Sequence

from dolfinx.mesh import Mesh

from dolfinx_vi4.mesh.cells import owned_cells
from dolfinx_vi4.model.edge_supports import ElasticEdges, SupportTerm
from dolfinx_vi4.model.materials import Material
from dolfinx_vi4.model.point_supports import PointSprings
from dolfinx_vi4.model.term import Term

# In units of the plate's stiffness and its largest cell. More would change the deflection by under 1e-5.
_STIFFEST_HINGE, _STIFFEST_POINT = 1e6, 1e10


class SpringLimits(Term):
    """Caps rotational and point springs, which users set to 1e20 to mean rigid. It precedes them in the list.

    Such a spring couples several dofs, and would drown the plate's own stiffness there in rounding.
    """

    def __init__(self, mesh: Mesh, material: Material, supports: Sequence[SupportTerm]) -> None:
        self._mesh, self._material = mesh, material
        self._springs = [term for term in supports if isinstance(term, ElasticEdges | PointSprings)]

    def refresh(self) -> None:
        if not self._springs:
            return
        sizes = self._mesh.h(2, owned_cells(self._mesh))
        stiffness, size = (
            self._material.greatest_stiffness(),
            max(self._mesh.comm.allgather(sizes.max(initial=0))),
        )
        for term in self._springs:
            is_hinge = isinstance(term, ElasticEdges)
            term.cap[()] = stiffness * (_STIFFEST_HINGE / size if is_hinge else _STIFFEST_POINT / size**2)
