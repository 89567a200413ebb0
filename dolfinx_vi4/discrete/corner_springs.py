"""Springs that stand for the energy which a gentle corner holds closer to its tip than any cell can be.

At a simply supported kink of 178° the slope falls to zero as r^0.011, and so has lost only a third of its
size at r = 1e-16. Every mesh therefore sees the corner as rounded off, and the moments at 1% of the plate's
diameter from it are a tenth of the largest off. Within any radius, the exact energy is that of a rotational
spring whose stiffness does not depend on the radius. With that spring at the tip, the error falls by a factor
of about λ.
"""

from collections.abc import Sequence

import numpy as np
from dolfinx import fem

from dolfinx_vi4.arrays import Floats
from dolfinx_vi4.mesh.cells import jacobians, reference_corners
from dolfinx_vi4.model.bending import Bending
from dolfinx_vi4.model.term import BoundaryCondition, CellMatrices, Term
from dolfinx_vi4.results.fans import Fans
from dolfinx_vi4.results.singular_points import SingularPoints
from dolfinx_vi4.results.wedges import Tip

#: What is left of a corner's error with its spring, over λ. It was measured for 155° to 200°.
LEFT_PER_EXPONENT = 1.2
# The cells at the tip hold this much of that energy themselves, over λ²D.
_IN_CELLS = 6.7


class CornerSprings(Term):
    """½Σ ∇u·S∇u at the tips of the wedges that ``terms`` make. The cells at a tip share its spring.

    Attributes:
        tips: Those that had a spring at the latest assembly.
    """

    def __init__(self, terms: Sequence[Term], law: Bending) -> None:
        self._terms, self._law, self.tips = terms, law, np.zeros((0, 2))

    @staticmethod
    def suit(bcs: Sequence[BoundaryCondition]) -> bool:
        """Whether the supports are level, as the springs are."""
        return all(
            (bc.value is None or bc.value.is_uniform) and (bc.slope is None or bc.slope.is_zero) for bc in bcs
        )

    def cell_matrices(self, space: fem.FunctionSpace) -> CellMatrices | None:
        mesh = space.mesh
        places, tips, causes = Fans(self._terms, self._law, space).tips()
        springs = np.reshape([_spring(tip) for tip in tips], (-1, 2, 2))
        has_spring = springs.any(axis=(1, 2))
        corners = SingularPoints.at(places, tips, causes, 0.0).chosen(has_spring)
        self.tips, indices = corners.points, corners.at_corners(mesh)
        if not len(self.tips):
            return None
        cells, at = np.nonzero(indices >= 0)
        counts = mesh.comm.allreduce(np.bincount(indices[cells, at], minlength=len(self.tips)))
        shares = (springs[has_spring] / counts[:, None, None])[indices[cells, at]]

        reference = space.element.basix_element.tabulate(1, reference_corners(mesh))[1:, ..., 0][:, at]
        maps = np.moveaxis(
            jacobians(mesh, reference_corners(mesh), cells)[:, :, np.arange(len(at)), at], 2, 0
        )
        gradients = np.einsum("cai,acn->cin", np.linalg.inv(maps), reference)
        return CellMatrices(cells.astype(np.int32), gradients.swapaxes(1, 2) @ shares @ gradients)


def _spring(tip: Tip) -> Floats:
    if not (whole := np.trace(tip.core)):
        return tip.core
    return tip.core * whole / (whole + _IN_CELLS * tip.exponent**2 * tip.stiffness)
