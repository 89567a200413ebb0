"""Errors that no refinement reduces. They show as cells that shrink from mesh to mesh, and keep their error.

Every method is collective.
"""

import math
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import Mesh

from dolfinx_vi4.adaptivity.ledges import cells_with_jumps
from dolfinx_vi4.adaptivity.verdict import Verdict
from dolfinx_vi4.arrays import Floats, Ints
from dolfinx_vi4.discrete.discrete_plate import PlateSolution
from dolfinx_vi4.mesh.cells import owned_cells, positions, reference_corners

# An error that keeps this share of its size has not fallen.
_KEPT = 0.7
# How far cells must shrink to show that. At a corner that is not slow the error falls at least as h^¼, and
# along a line at least as h.
_AT_A_POINT, _ALONG_A_LINE = 1e3, 3.0
# Bisection may still come to follow a jump in cells that are wider than this many radii of a singular disc.
_NARROW = 4.0


class _Worst(NamedTuple):
    """The cell with the greatest error."""

    error: float
    size: float
    place: tuple[float, ...]

    def has_stalled(self, earlier: list["_Worst"], shrinkage: float) -> bool:
        wider = [each for each in earlier if each.size >= shrinkage * self.size]
        return bool(wider) and self.error > _KEPT * wider[-1].error


class Stalls:
    """Follows the worst cells of a plate through one run of ``adapt``."""

    def __init__(self, tolerance: float) -> None:
        self._tolerance = tolerance
        self._at_points: list[_Worst] = []
        self._at_jumps: list[_Worst] = []

    def why_hopeless(self, verdict: Verdict) -> str | None:
        """Given the verdict on each mesh in turn."""
        if not isinstance(solution := verdict.solution, PlateSolution):
            return None
        return self._infinite_energy(verdict, solution) or self._jump_inside_cells(verdict, solution)

    def _infinite_energy(self, verdict: Verdict, solution: PlateSolution) -> str | None:
        mesh, radius = solution.problem.mesh, verdict.slow.radius
        cells = np.flatnonzero((verdict.slow.at_corners(mesh) < 0).all(axis=1))
        worst = _worst(mesh, np.sqrt(verdict.plain.squares), cells)
        if worst is None or worst.size > radius:
            return None
        self._at_points.append(worst)
        if verdict.slow.nearest(np.array(worst.place))[0] < radius:
            return None
        there = [each for each in self._at_points if math.dist(each.place, worst.place) < 2 * each.size]
        if not worst.has_stalled(there, _AT_A_POINT):
            return None
        place = verdict.slow.roughly(worst.place)
        return (
            f"The error at {place} does not fall as the cells there shrink, so the "
            "plate's energy is infinite. That happens where given deflections or slopes disagree, as where "
            "one support has settled and the next has not. Let the data change smoothly, or use an "
            "ElasticSupport."
        )

    def _jump_inside_cells(self, verdict: Verdict, solution: PlateSolution) -> str | None:
        fields = [each for each in solution.problem.material.fields if each.degree is None]
        if verdict.at_points is None or not fields:
            return None
        mesh, errors, radius = solution.problem.mesh, verdict.at_points.local, verdict.slow.radius
        greatest = mesh.comm.allreduce(errors.max(initial=0.0), MPI.MAX)
        suspects = owned_cells(mesh)[errors > max(self._tolerance, greatest / 2)]
        cut = np.concatenate([cells_with_jumps(field, suspects) for field in fields])
        if (worst := _worst(mesh, errors, cut)) is None:
            return None
        self._at_jumps.append(worst)
        if worst.size > _NARROW * radius or not worst.has_stalled(self._at_jumps, _ALONG_A_LINE):
            return None
        place = verdict.slow.roughly(worst.place)
        return (
            f"The stiffness or the stress-free curvature jumps inside cells near {place}, and the moments of "
            "such a cell stay wrong however small it is. Let edges of the first mesh follow the jump, as the "
            "lines of mesh_shape do, or leave out pointwise=True."
        )


def _worst(mesh: Mesh, errors: Floats, cells: Ints) -> _Worst | None:
    """Among these owned cells, on all ranks."""
    own = cells[np.argsort(errors[cells])[-1:]].astype(np.int32)
    centres = positions(mesh, reference_corners(mesh).mean(axis=0, keepdims=True), own)[..., 0].T
    found = [_Worst(*each) for each in zip(errors[own], mesh.h(2, own), map(tuple, centres), strict=True)]
    return max((each for part in mesh.comm.allgather(found) for each in part), default=None)
