"""A check, from the geometry alone, that edge supports stop the rigid motions of a plate."""

from collections.abc import Sequence

import numpy as np
from dolfinx.mesh import Mesh

from dolfinx_vi4.arrays import EPSILON, Floats, Ints
from dolfinx_vi4.mesh.cells import along_edges, cell_nodes, entities_of_cells, owned_cells, positions
from dolfinx_vi4.mesh.location import point_text
from dolfinx_vi4.mesh.topology import boundary_facets, connected_pieces, periodic_facets
from dolfinx_vi4.model.term import BoundaryCondition
from dolfinx_vi4.parallel.collective import anywhere

# Points that stray from a line by less than this fraction of their spread lie on it.
_IN_LINE = 1e-6


def check_supported(mesh: Mesh, bcs: Sequence[BoundaryCondition]) -> None:
    """Raise on every rank if a piece has no supported edge, or only simple supports that are in line.

    What this passes and still can move is refused by the solver, which finds it from the matrix.
    """
    boundary = boundary_facets(mesh)
    has_value, has_slope = np.zeros((2, len(boundary)), bool)
    for bc in bcs:
        has_value[bc.facets] |= bc.value is not None
        has_slope[bc.facets] |= bc.slope is not None
    if not anywhere(mesh.comm, boundary & ~has_value):
        return
    if anywhere(mesh.comm, periodic_facets(mesh)):  # the seam stops some turns
        return
    count, pieces = connected_pieces(mesh)
    edges = entities_of_cells(mesh, 1)[owned_cells(mesh)]
    slopes = mesh.comm.allreduce(np.bincount(pieces[has_slope[edges].any(axis=1)], minlength=count))
    hinges = []
    for edge, points in enumerate(along_edges(mesh, np.array([0, 0.5, 1]))):
        cells = np.flatnonzero(has_value[edges[:, edge]])
        hinges.append([np.repeat(pieces[cells], len(points)), *positions(mesh, points, cells).reshape(2, -1)])
    gathered = np.hstack(mesh.comm.allgather(np.hstack(hinges)))
    for piece in range(count):
        points = gathered[1:, gathered[0] == piece].T
        if not len(points) or (not slopes[piece] and _in_line(points)):
            raise ValueError(_complaint(mesh, np.flatnonzero(pieces == piece), count, len(points) > 0))


def _in_line(points: Floats) -> bool:
    relative = points - points[0]
    along, across = np.linalg.svd(relative - relative.mean(axis=0), compute_uv=False) / np.sqrt(len(points))
    return bool(across <= _IN_LINE * along + 8 * EPSILON * np.abs(points).max())


def _complaint(mesh: Mesh, cells: Ints, count: int, hinged: bool) -> str:
    centre = np.vstack(mesh.comm.allgather(cell_nodes(mesh, cells[:1]).mean(axis=2).T))[0]
    what = "the plate" if count == 1 else f"the piece at {point_text(centre)}, one of the mesh's {count},"
    how = "it can turn about its one straight support" if hinged else "nothing holds it"
    merge = "" if count == 1 else " If the pieces should be joined, merge their nodes."
    return (
        f"supports leave {what} a rigid motion: {how}. Clamp an edge, support edges that are not in "
        f"line, or let it rest on an obstacle or a foundation.{merge}"
    )
