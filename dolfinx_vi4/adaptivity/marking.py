"""From error indicators to a finer mesh. Every function is collective.

The aim is a mesh whose cells all have the same error. A cell is bisected as often as a model of its error
says is needed. At a singular vertex the error hardly falls that way, so the mesh is graded towards it.
"""

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import Mesh

from dolfinx_vi4.arrays import EPSILON, Floats, Ints, Mask
from dolfinx_vi4.mesh.cells import (
    axis_corners,
    cell_nodes,
    determinants,
    entities_of_cells,
    lengths,
    owned_cells,
    reference_corners,
)
from dolfinx_vi4.mesh.refinement import Refinement
from dolfinx_vi4.mesh.subdivision import bisect
from dolfinx_vi4.parallel.collective import anywhere
from dolfinx_vi4.parallel.halo import local_size, reduce_over_ghosts

# A vertex is singular if the squared errors around its neighbours are below this fraction of its own cells'.
_CONCENTRATED = 0.1
# The error near a singular vertex is taken to fall as h to this power, as at a clamped crack.
_SINGULAR_RATE = 0.5
# Halving the cells at a vertex adds this many times more cells, for each of them, than bisecting one does.
_GRADING_COST = 8
# The most times that one step bisects a cell along each axis, and halves the cells at a singular vertex.
_MOST_CUTS, _MOST_HALVINGS = 2, 8
#: A vertex that is known to be singular has this streak from the start, so is graded at once.
CERTAIN_STREAK = 2
# A cell must be this many rounding units of its coordinates high to be cut.
_SMALLEST = 32


def singular_corners(mesh: Mesh, squares: Floats) -> Mask:
    """The corners (owned cell, corner) at vertices where the squared errors ``squares`` are concentrated."""
    patch = _around(mesh, squares, MPI.SUM)
    is_peak = patch >= _around(mesh, patch.max(axis=1), MPI.MAX)
    outer = _around(mesh, np.where(is_peak.any(axis=1), 0, squares), MPI.SUM)
    return is_peak & (_around(mesh, outer.max(axis=1), MPI.MAX) < _CONCENTRATED * patch)


def refined_for(
    mesh: Mesh,
    squares: Floats,
    reduction: float,
    rate: float,
    earlier: Ints | None,
    least: tuple[Ints, Ints] | None = None,
) -> tuple[Refinement, Ints]:
    """A refinement of simplices that should divide the error by ``reduction``.

    Args:
        squares: The squared error of each owned cell.
        rate: The power of h at which the error falls where the solution is not singular.
        earlier: What the step before returned, if there was one.
        least: Bisections and halvings, as for ``graded``, that it must make in any case.

    Returns:
        The refinement, and for each corner of its owned cells the number of steps in a row that have found
        it singular. That number limits the grading, since a sharp feature near a vertex looks singular too.
    """
    # A bisection divides the squared error by 2^gain, and that of each child by twice as much.
    comm, d = mesh.comm, mesh.topology.dim
    gain = 2 * rate / d
    streaks = singular_corners(mesh, squares) * (1 if earlier is None else earlier + 1)
    limits = np.where(streaks > 0, np.minimum(2.0**streaks, _MOST_HALVINGS), 0)
    is_graded, patch = streaks.any(axis=1), _around(mesh, squares, MPI.MAX)

    def plan(level: float) -> tuple[Ints, Ints]:
        """Bisections and halvings that bring each cell's squared error down to 2^level."""
        with np.errstate(divide="ignore"):
            cuts = np.ceil((np.log2(squares) - level) / (gain + 1)).clip(0, d * _MOST_CUTS)
            halvings = np.ceil((np.log2(patch / _GRADING_COST) - level) / (2 * _SINGULAR_RATE)).clip(
                0, limits
            )
        return np.where(is_graded, 0, cuts).astype(int), halvings.astype(int)

    wanted = comm.allreduce(squares.sum()) / reduction**2
    high = float(np.log2(comm.allreduce(squares.max(initial=0.0), MPI.MAX)))
    low = float(np.log2(wanted / mesh.topology.index_map(d).size_global)) - gain - 1
    for _ in range(12):
        cuts, halvings = plan(middle := (low + high) / 2)
        # What the limits keep this step from doing is left to the next, and not made up for elsewhere.
        after = squares * 0.5 ** (gain * cuts + 2 * _SINGULAR_RATE * halvings.max(axis=1))
        after = np.minimum(after, 2.0 ** (middle + cuts) * np.where(is_graded, _GRADING_COST, 1))
        low, high = (middle, high) if comm.allreduce(after.sum()) <= wanted else (low, middle)
    cuts, halvings = plan(low) if least is None else map(np.maximum, plan(low), least)
    refinement = graded(mesh, cuts, halvings)
    return refinement, refinement.inherit_at_corners(streaks)[owned_cells(refinement.mesh)]


def graded(mesh: Mesh, cuts: Ints, halvings: Ints | None = None) -> Refinement:
    """Bisect each owned cell ``cuts`` times, and halve the cells at each corner ``halvings`` times.

    Cells that are nearly as small as their coordinates can describe are left as they are.
    """
    if halvings is None:
        halvings = np.zeros((len(cuts), len(reference_corners(mesh))), int)
    refinement = Refinement.identity(mesh)
    while True:
        now = np.where(halvings.any(axis=1), mesh.topology.dim, cuts) * ~is_smallest(refinement.mesh)
        if not anywhere(mesh.comm, now > 0):
            return refinement
        step = bisect(refinement.mesh, now)
        cells = owned_cells(step.mesh)
        done = np.rint(-np.log2(np.linalg.det(step.corners[cells, 1:] - step.corners[cells, :1])))
        cuts = step.inherit(cuts)[cells] - done.astype(int)
        halvings = (step.inherit_at_corners(halvings)[cells] - 1).clip(min=0)
        refinement = refinement.then(step)


def is_smallest(mesh: Mesh) -> Mask:
    """The owned cells that double precision does not allow to be cut, and those that touch them."""
    return np.asarray(_around(mesh, (halvings_left(mesh) < 0).astype(float), MPI.MAX).any(axis=1))


def halvings_left(mesh: Mesh) -> Floats:
    """How often double precision allows each owned cell to be halved, if it stays as far from the origin."""
    nodes = cell_nodes(mesh, owned_cells(mesh))
    sides = nodes[..., axis_corners(mesh)] - nodes[..., :1]
    heights = np.abs(determinants(sides.swapaxes(1, 2))) / lengths(np.ptp(nodes, axis=2)) ** (len(nodes) - 1)
    return np.log2(heights / (_SMALLEST * EPSILON * np.abs(nodes).max(axis=(0, 2))))


def _around(mesh: Mesh, values: Floats, operation: MPI.Op) -> Floats:
    """At each corner of each owned cell, the sum or the largest of the values of the cells there."""
    vertices, index_map = entities_of_cells(mesh, 0)[owned_cells(mesh)], mesh.topology.index_map(0)
    result = np.zeros(local_size(index_map))
    (np.add if operation == MPI.SUM else np.maximum).at(result, vertices, values[:, None])
    reduce_over_ghosts(mesh.comm, index_map, result, operation)
    return result[vertices]
