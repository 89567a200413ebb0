"""Whether the supports hold every piece of a plate still."""

from collections.abc import Sequence

import numpy as np
from dolfinx.mesh import Mesh

from dolfinx_vi4.arrays import EPSILON, Floats, Ints
from dolfinx_vi4.mesh.cells import along_edges, cell_nodes, entities_of_cells, owned_cells, positions
from dolfinx_vi4.mesh.facets import boundary_facets
from dolfinx_vi4.mesh.location import point_text
from dolfinx_vi4.mesh.pieces import connected_pieces
from dolfinx_vi4.model.boundary_condition import BoundaryCondition
from dolfinx_vi4.parallel.collective import anywhere

# Points that stray from a line by less than this fraction of their spread lie on it.
_IN_LINE = 1e-6
_FREE, _HINGED, _CLAMPED = range(3)


def check_held(mesh: Mesh, bcs: Sequence[BoundaryCondition]) -> None:
    """Raise on every rank unless each piece has a clamped edge, or supported edges that are not in line."""
    boundary = boundary_facets(mesh)
    holds = np.full(len(boundary), _FREE, np.int8)
    for bc in bcs:
        holds[bc.facets] = _HINGED if bc.slope is None else _CLAMPED
    if not anywhere(mesh.comm, boundary & (holds == _FREE)):
        return
    count, pieces = connected_pieces(mesh)
    holds = holds[entities_of_cells(mesh, 1)[owned_cells(mesh)]]
    clamped = mesh.comm.allreduce(np.bincount(pieces[(holds == _CLAMPED).any(axis=1)], minlength=count))
    hinges = []
    for edge, points in enumerate(along_edges(mesh, np.array([0, 0.5, 1]))):
        cells = np.flatnonzero((holds[:, edge] == _HINGED) & (clamped[pieces] == 0))
        hinges.append([np.repeat(pieces[cells], len(points)), *positions(mesh, points, cells).reshape(2, -1)])
    gathered = np.hstack(mesh.comm.allgather(np.hstack(hinges)))
    for piece in np.flatnonzero(clamped == 0):
        points = gathered[1:, gathered[0] == piece].T
        if not len(points) or _in_line(points):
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
        f"supports leave {what} a rigid motion: {how}. Clamp an edge, or support edges that are not in "
        f"line. Obstacles do not count as supports.{merge}"
    )
