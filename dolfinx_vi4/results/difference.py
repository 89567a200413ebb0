"""How a solution differs from that of the same problem in a richer space."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from dolfinx_vi4.arrays import EPSILON, Floats
from dolfinx_vi4.data.refined_data import prolong
from dolfinx_vi4.mesh.measures import CellSums, each_cell
from dolfinx_vi4.mesh.refinement import Refinement
from dolfinx_vi4.mesh.sampling import cell_widths
from dolfinx_vi4.model.bending import Bending

#: A plate that curls or settles freely has no stress. Its error is measured against this share of the norm
#: of its stress-free curvature and of its tensionless bed's compression.
LEAST_STRESSED = 1e-3


class Difference(NamedTuple):
    """How a coarse solution differs from a richer one. All entries are squares, in the unit of energy.

    Attributes:
        cells: The difference, on each owned cell of the richer solution's mesh.
        norm: What the difference is relative to.
        rounding: What rounding the richer solution's coefficients to double precision adds to it.
        least: What takes the place of ``norm`` if that is smaller, and is itself mostly error.
        reference: What a solver's error is relative to, if that is less than ``norm``.
    """

    cells: Floats
    norm: float
    rounding: float = 0.0
    least: float = 0.0
    reference: float = np.inf

    def plus(self, comm: MPI.Comm, cells: Floats) -> "Difference":
        """With a part of the exact solution that both of them lack."""
        return self._replace(cells=self.cells + cells, norm=self.norm + comm.allreduce(cells.sum()))

    def traced(self, comm: MPI.Comm, local: Floats, causes: Floats) -> "Difference":
        """With all but the ``local`` part of each cell shared out in proportion to the ``causes``."""
        kept = np.minimum(self.cells, local)
        pollution, total = (comm.allreduce(each.sum()) for each in (self.cells - kept, causes))
        return self._replace(cells=kept + pollution * causes / total) if total else self

    def or_larger(self, comm: MPI.Comm, other: "Difference") -> "Difference":
        """This difference, with ``norm`` scaled so that it is relatively as large as the larger of the two.

        The cells share it out as they do the two relative differences together.
        """
        total = comm.allreduce(self.cells.sum())
        if not total or not self.norm or not other.norm:
            return self
        relative = [self.cells / self.norm, other.cells / other.norm]
        sums = comm.allreduce(np.sum(relative, axis=1))
        return self._replace(
            cells=sum(relative) * total / sums.sum(),
            norm=total / sums.max(),
            reference=min(self.norm, other.norm),
        )


class Pair:
    """A coarse and a richer Function, cell by cell on the richer one's mesh. Every method is collective.

    Attributes:
        w: What stands for either in a density.
    """

    def __init__(self, coarse: fem.Function, rich: fem.Function, refinement: Refinement) -> None:
        self.mesh = mesh = refinement.mesh
        self.w = fem.Function(fem.functionspace(mesh, ("DG", rich.ufl_element().degree)))
        prolong(coarse, self.w, refinement)
        self._coarse = self.w.x.array.copy()
        prolong(rich, self.w, Refinement.identity(mesh))
        self._rich = self.w.x.array.copy()

    def difference(self, density: Expr) -> Difference:
        """In the norm whose square is the integral of a ``density`` that is quadratic in ``w``."""
        integrals = self._integrals(density)
        noise = EPSILON * self._rich * (-1) ** np.arange(len(self._rich))
        norm, rounding = (self.mesh.comm.allreduce(integrals(each).sum()) for each in (self._rich, noise))
        return Difference(integrals(self._rich - self._coarse), float(norm), float(rounding))

    def local_squares(self) -> Floats:
        """For linear Functions: the part of each cell's squared L² difference that varies from node to node.

        A hat function has all of its square in h²|∇w|²/3, and a smooth difference next to none.
        """
        density = ufl.grad(self.w) ** 2 / 3
        return cell_widths(self.mesh) ** 2 * self._integrals(density)(self._rich - self._coarse)

    def of_rich(self, density: Expr) -> float:
        """The integral of any density for the richer Function."""
        return float(self.mesh.comm.allreduce(self._integrals(density)(self._rich).sum()))

    def _integrals(self, density: Expr) -> Callable[[Floats], Floats]:
        sums = CellSums(density * each_cell(self.mesh) * ufl.dx)

        def integrals(values: Floats) -> Floats:
            self.w.x.array[:] = values
            return np.abs(sums())

        return integrals


def moment_difference(pair: Pair, bending: Bending) -> Difference:
    """The difference of the moments M, in the norm (∫M:C⁻¹M)^½ of the bending energy. Collective.

    That norm hardly sees the stiffest parts of a plate. So where the stiffness varies, the relative
    difference in (∫M:M)^½ counts if it is larger.
    """
    comm, hessian = pair.mesh.comm, ufl.grad(ufl.grad(pair.w))

    def measured(density: Callable[[Expr], Expr]) -> Difference:
        difference = pair.difference(density(hessian))
        if bending.curvature is None:
            return difference
        free, elastic = (
            pair.of_rich(density(each)) for each in (bending.curvature, hessian - bending.curvature)
        )
        # Loads that cancel, as a stress-free curvature's do on a clamped plate, leave their rounding errors.
        rounding = difference.rounding + 1e-24 * free
        return Difference(difference.cells, min(difference.norm, elastic), rounding, LEAST_STRESSED**2 * free)

    in_energy = measured(lambda curvature: ufl.inner(bending.apply(curvature), curvature))
    if not isinstance(stiffness := bending.coefficients[0], fem.Function):
        return in_energy
    stiffest = fem.Constant(pair.mesh, comm.allreduce(stiffness.x.array.max(initial=0.0), MPI.MAX))
    return in_energy.or_larger(comm, measured(lambda curvature: bending.apply(curvature) ** 2 / stiffest))


def control_difference(comm: MPI.Comm, parts: Sequence[Difference], control: Difference) -> Difference:
    """From the differences in the ``parts`` of the energy, and in β∫control². Collective.

    The state often dominates the energy, and users want the control. So the larger relative one counts.
    """
    cells, norm = np.sum([each.cells for each in parts], axis=0), sum(each.norm for each in parts)
    energy = Difference(cells, max(norm, control.least), sum(each.rounding for each in parts))
    return energy.or_larger(comm, control._replace(norm=max(control.norm, energy.rounding)))
