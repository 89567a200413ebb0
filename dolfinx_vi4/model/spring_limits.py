"""The stiffness beyond which a spring is as good as rigid."""

from collections.abc import Sequence

import numpy as np
from dolfinx.mesh import Mesh

from dolfinx_vi4.model.edge_supports import ElasticEdges, SupportTerm
from dolfinx_vi4.model.materials import Material
from dolfinx_vi4.model.point_supports import PointSprings
from dolfinx_vi4.model.term import Term
from dolfinx_vi4.parallel.collective import bounding_box

# In units of the plate's stiffness and diameter. Stiffer springs would change the deflection by about 1e-6.
_STIFFEST_HINGE, _STIFFEST_POINT = 1e7, 1e11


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
        low, high = bounding_box(self._mesh.comm, self._mesh.geometry.x)
        stiffness, diameter = self._material.greatest_stiffness(), float(np.linalg.norm(high - low))
        for term in self._springs:
            is_hinge = isinstance(term, ElasticEdges)
            term.cap[()] = stiffness * (
                _STIFFEST_HINGE / diameter if is_hinge else _STIFFEST_POINT / diameter**2
            )
