"""The parts of a marker's set that its edges leave out, and that the user is unlikely to have meant to."""

from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import Mesh

from dolfinx_vi4.arrays import Floats, Ints, Mask
from dolfinx_vi4.mesh.cells import cell_nodes, entities_of_cells, local_cells
from dolfinx_vi4.mesh.facets import boundary_facets, entity_mask, vertices_of
from dolfinx_vi4.mesh.location import point_text
from dolfinx_vi4.mesh.pieces import connected_components
from dolfinx_vi4.parallel.collective import anywhere

# A marked part is a band if it runs this many of its half-widths away from the edges that are taken.
_NARROW = 4


class Omission(NamedTuple):
    """What is left out, as the rest of a sentence; and whether taking inner edges would include it."""

    words: str
    has_edges: bool


def find_omission(mesh: Mesh, corner_marks: Mask, chosen: Mask, interior: bool | None) -> Omission | None:
    """A region such as x < ½ names the boundary edges in it, and its inside is no omission. Collective.

    Args:
        corner_marks: The marker's answers at the corners of the local cells.
        chosen: The facets that are taken.
    """
    corners = entities_of_cells(mesh, 0)
    marked, taken = entity_mask(mesh, 0, corners[corner_marks]), vertices_of(mesh, chosen)
    if interior is not None and not interior:
        marked &= vertices_of(mesh, boundary_facets(mesh))
    if not anywhere(mesh.comm, marked & ~taken):
        return None
    points = np.empty((len(marked), 2))
    points[corners] = np.moveaxis(cell_nodes(mesh, local_cells(mesh)), 0, 2)[:, : corners.shape[1]]
    ends = mesh.topology.connectivity(1, 0).array.reshape(-1, 2)
    links = ends[marked[ends].all(axis=1)]
    linked = entity_mask(mesh, 0, links.ravel())
    if (where := _first(mesh.comm, points[marked & ~linked])) is not None:
        return Omission(f"marks the vertex at {where}, but no edge there, so that vertex is left out.", False)
    if interior is not None:
        return None
    covered = entity_mask(mesh, 0, corners[corner_marks.all(axis=1)].ravel())
    explained = entity_mask(mesh, 0, links[(taken | covered)[links].any(axis=1)].ravel())
    where = _first(mesh.comm, points[marked & ~explained])
    where = where or _stray_region(mesh, points, marked, taken, covered, ends, chosen)
    if where is None:
        return None
    return Omission(f"marks a part of the plate at {where} whose inner edges are left out.", True)


def _stray_region(
    mesh: Mesh, points: Floats, marked: Mask, taken: Mask, covered: Mask, ends: Ints, chosen: Mask
) -> str | None:
    """A point in an island, in a band that leaves the boundary, or in a region that hangs on marked lines."""
    comm, vertices = mesh.comm, np.flatnonzero(marked)
    count, part = connected_components(
        comm, mesh.topology.index_map(0), ends[marked[ends].all(axis=1)].T, marked
    )
    # Only curves are gathered: the taken edges, and the outline of the marked set.
    outline = ends[marked[ends].sum(axis=1) == 1].ravel()
    reach, width = (
        _distances(comm, points[vertices], points[each]) for each in (taken, outline[~marked[outline]])
    )
    longest = np.hypot(*(points[ends[chosen, 0]] - points[ends[chosen, 1]]).T).max(initial=0.0)
    longest = comm.allreduce(longest, MPI.MAX)

    largest = np.zeros((2, count))
    for row, distances in zip(largest, (reach, width), strict=True):
        np.maximum.at(row, part, distances)
    comm.Allreduce(MPI.IN_PLACE, largest, MPI.MAX)
    is_owned = vertices < mesh.topology.index_map(0).size_local
    on_edges, on_lines = (
        comm.allreduce(np.bincount(part[each[vertices] & is_owned], minlength=count))
        for each in (taken, taken & ~covered)
    )
    is_band = largest[0] > _NARROW * largest[1]
    is_attached = (on_lines > on_edges / 2) & (largest[0] > 1.5 * longest)
    is_stray = (on_edges == 0) | is_band | is_attached
    return _first(comm, points[vertices[is_stray[part] & (reach == largest[0, part])]])


def _distances(comm: MPI.Comm, points: Floats, targets: Floats) -> Floats:
    """From each point to the nearest target of any rank."""
    from scipy.spatial import KDTree  # slow to import, and needed for markers of regions alone

    targets = np.unique(np.vstack(comm.allgather(targets)), axis=0)
    return KDTree(targets).query(points, eps=0.2)[0] if len(targets) else np.full(len(points), np.inf)


def _first(comm: MPI.Comm, points: Floats) -> str | None:
    """The lowest of all ranks' points, in words."""
    found = np.vstack(comm.allgather(points[np.lexsort(points.T)[:1]]))
    return point_text(found[np.lexsort(found.T)[0]]) if len(found) else None
