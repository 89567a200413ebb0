"""The probable error of the greatest moment, from one solution.

Each cell's moments are in doubt by the largest of three things:

- what the recovery could not fit of the moments that balance the load;
- the peak under a patch load that is narrower than the cell resolves. About a force P the moment grows as
  P(1 + ν)/4π times the logarithm of the distance, so that part is known;
- for an element that meets a given slope exactly, the part of a boundary layer that is too thin for it.

The constants were fitted to the plates of ``cases/peak_moments.py``.
"""

from collections.abc import Callable, Sequence

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from dolfinx_vi4.arrays import EPSILON, Floats, Ints
from dolfinx_vi4.data.fields import Field
from dolfinx_vi4.elements.bending_energy import BendingEnergy
from dolfinx_vi4.mesh.cells import entities_of_cells, owned_cells, positions, reference_corners
from dolfinx_vi4.mesh.location import point_text
from dolfinx_vi4.model.term import Term
from dolfinx_vi4.parallel.collective import bounding_box
from dolfinx_vi4.results.difference import LEAST_STRESSED
from dolfinx_vi4.results.flexure import Flexure
from dolfinx_vi4.results.singular_points import SingularPoints

_TOLERATED = 0.1
# The error over the misfit, with continuous slopes and without.
_PER_MISFIT_C1, _PER_MISFIT = 1.25, 2 / 3
# (1 + ν)/4π; and the narrowest patch that a cell resolves, in units of its diameter over its degree p.
_PER_FORCE, _RESOLVED = 0.1, 1.7
# The share of a layer's moment that is lost, over h/(ℓp²).
_PER_THINNESS = 0.25
# A singular point spoils the cells within so many of their diameters.
_SPOILED = 2
# Curvatures below this fraction of max|u|/diameter² are no more than a solver's error.
_SLIGHT = 1e-4


class PeakError:
    """Judges the ``moments`` of a solution u, whose recovery left ``misfits`` in the cells. Collective."""

    def __init__(
        self,
        u: fem.Function,
        moments: fem.Function,
        misfits: Floats,
        energy: BendingEnergy,
        terms: Sequence[Term],
        flexure: Flexure,
    ) -> None:
        self._mesh = mesh = u.function_space.mesh
        self._u, self._bending, self._degree = u, energy.bending, u.ufl_element().degree
        self._cells = cells = owned_cells(mesh)
        self._sizes = mesh.h(2, cells)
        self._centres = positions(mesh, reference_corners(mesh).mean(axis=0, keepdims=True), cells)[..., 0].T
        xx, xy, _, yy = moments.x.array.reshape(-1, 4)[moments.function_space.dofmap.list[cells]].T
        self._moments = (np.abs(xx + yy) / 2 + np.hypot((xx - yy) / 2, xy)).max(axis=0)
        doubts = [(_PER_MISFIT_C1 if energy.is_c1 else _PER_MISFIT) * misfits, self._under_patches(terms)]
        clamped = [bc.facets for term in terms for bc in term.bcs if bc.slope is not None]
        if energy.is_c1 and clamped:
            doubts.append(self._in_layers(np.concatenate(clamped), flexure))
        self._doubts = np.max(doubts, axis=0)

    def warning(self, singular_points: Callable[[], SingularPoints]) -> str | None:
        """The message, if it is too large. No mesh would mend a peak at one of the ``singular_points``."""
        comm = self._mesh.comm
        peak = comm.allreduce(self._moments.max(initial=0.0), MPI.MAX)
        excess = self._moments + self._doubts - peak
        if comm.allreduce(excess.max(initial=0.0), MPI.MAX) <= _TOLERATED * peak or peak <= self._noise():
            return None
        singular = singular_points()
        singular = singular.chosen(singular.exponents <= 1)
        excess[singular.nearest(self._centres)[0] < np.maximum(_SPOILED * self._sizes, singular.radius)] = 0
        worst = (excess.max(), tuple(self._centres[excess.argmax()])) if len(excess) else (0.0, ())
        error, place = max(comm.allgather(worst))
        if error <= _TOLERATED * peak:
            return None
        return (
            f"The greatest moment and stress are probably more than {_TOLERATED:.0%} off: the mesh is too "
            f"coarse near {point_text(np.array(place))}. Read them from the plate that adapt() returns."
        )

    def _under_patches(self, terms: Sequence[Term]) -> Floats:
        lost = np.zeros(len(self._cells))
        for term in terms:
            if (force := term.patch_force()) is not None:
                low, high = term.force_points.min(axis=0), term.force_points.max(axis=0)
                narrowness = _RESOLVED * self._sizes / (self._degree * (high - low).max())
                is_near = np.hypot(*(self._centres - (low + high) / 2).T) < 0.7 * self._sizes
                lost = np.maximum(lost, is_near * _PER_FORCE * abs(force) * np.log(narrowness))
        return lost

    def _in_layers(self, clamped: Ints, flexure: Flexure) -> Floats:
        is_beside = np.isin(entities_of_cells(self._mesh, 1)[self._cells], clamped).any(axis=1)
        return is_beside * self._moments * _PER_THINNESS * flexure.decay()[1] * self._sizes / self._degree**2

    def _noise(self) -> float:
        """The greatest moment that a plate with no stress may show."""
        mesh, bending = self._mesh, self._bending
        height = np.abs(bounding_box(mesh.comm, self._u.x.array[:, None])).max()
        low, high = bounding_box(mesh.comm, mesh.geometry.x[:, :2])
        curvature = _SLIGHT / ((high - low) ** 2).sum() + 100 * EPSILON * (self._degree**2 / self._sizes) ** 2
        noise = Field("stiffness", bending.coefficients[0], mesh).at_centres() * height * curvature
        if bending.curvature is not None:
            free = Field("curvature", bending.apply(bending.curvature) ** 2, mesh).at_centres()
            noise += LEAST_STRESSED * np.sqrt(free)
        return float(mesh.comm.allreduce(noise.max(initial=0.0), MPI.MAX))
