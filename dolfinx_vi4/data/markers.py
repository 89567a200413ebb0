"""The facets that a marker function, a curve or a list of indices names, and the marked parts left out."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import Mesh

from dolfinx_vi4.arrays import Floats, Ints, Mask
from dolfinx_vi4.data.curves import Circle, Curve, edges_along, is_point_list
from dolfinx_vi4.data.sources import call_at
from dolfinx_vi4.mesh.cells import (
    batches,
    cell_nodes,
    edge_ends,
    entities_of_cells,
    facet_centres,
    facet_corners,
    facet_noun,
    facets_of_cells,
    lengths,
    local_cells,
    positions,
    reference_corners,
)
from dolfinx_vi4.mesh.checks import require_plane
from dolfinx_vi4.mesh.location import point_text
from dolfinx_vi4.mesh.topology import (
    boundary_facets,
    connected_components,
    entity_mask,
    facet_mask,
    facet_vertices,
    vertices_of,
)
from dolfinx_vi4.parallel.collective import anywhere, failing_together, require, warn

type Where = Callable[[Floats], Mask] | Curve | Ints | Sequence[int] | NamedEdges | None

_SUPPORT_REMEDY = (
    "Pass interior=True to take its inner edges too, or interior=False to leave them out on purpose."
)
# A marked part is a band if it runs this many of its half-widths away from the edges that are taken.
_NARROW = 4


@dataclass(frozen=True, eq=False)
class NamedEdges:
    """The edges that a ``where`` was found to name. Unlike a marker's answer, they follow a refinement."""

    facets: Ints


class _Marks(NamedTuple):
    """A marker's answers at the corners of each local cell and at the middles of its facets.

    ``is_region`` if it marks all corners and the centre of some cell.
    """

    corners: Mask
    middles: Mask
    is_region: bool


def select_facets(
    name: str,
    where: Where,
    mesh: Mesh,
    interior: bool | None = None,
    remedy: str = _SUPPORT_REMEDY,
    for_points: str = "Name whole facets of the mesh.",
) -> Ints:
    """The sorted local facets, ghosts included, that the argument ``name`` names. Collective.

    There must be some. A warning, which ends in ``remedy``, tells of marked parts that are left out.
    ``for_points`` ends the messages to a user who seems to mean single points.
    """
    if isinstance(where, NamedEdges):
        return where.facets
    is_flag = interior is None or isinstance(interior, bool | np.bool_)
    require(mesh.comm, is_flag, f"interior must be True, False or None, not {interior!r}.", TypeError)
    boundary, noun = boundary_facets(mesh), facet_noun(mesh)
    if where is None:
        chosen, advice = boundary, ""
    elif anywhere(mesh.comm, isinstance(where, Circle) or is_point_list(where)):
        require_plane(mesh, f"A curve for {name}", "Give a marker function or facet indices.")
        chosen, advice = edges_along(name, where, mesh, for_points), ""
    elif callable(where):
        marks = _marks(name, where, mesh)
        chosen = facet_mask(mesh, _marked_edges(mesh, marks, boundary, interior))
        place = ("at a vertex", "at both ends of an edge", "at all corners of a face")[mesh.topology.dim - 1]
        place += " on the boundary" if interior is False else ""
        advice = f"A marker must be true {place}: check its coordinates and its tolerance."
        if interior is None and marks.is_region:
            advice += f" It marks a region, of which only boundary {noun}s count. {remedy}"
        if anywhere(mesh.comm, chosen) and (omission := find_omission(mesh, marks.corners, chosen, interior)):
            warn(f"{name} {omission.words} {remedy if omission.has_edges else for_points}")
    else:
        with failing_together(mesh.comm):
            indices = _checked_indices(name, where, len(boundary), for_points)
        if anywhere(mesh.comm, isinstance(where, tuple) and len(where) == mesh.topology.dim > 1):
            warn(
                f"{name} looks like a point, but is read as facet indices. Give indices as an array. "
                f"{for_points}"
            )
        chosen = facet_mask(mesh, indices)
        advice = "Check the tag against np.unique(facet_tags.values)."
    if not anywhere(mesh.comm, chosen):
        raise ValueError(f"{name} finds no {noun}. {advice}")
    return np.flatnonzero(chosen).astype(np.int32)


def _checked_indices(name: str, where: Any, count: int, for_points: str) -> Ints:
    indices = np.asarray(where)
    if indices.ndim != 1 or (indices.size and indices.dtype.kind not in "iu"):
        raise TypeError(
            f"{name} must be None, a marker function, a Circle, a polyline or an array of facet indices such "
            f"as facet_tags.find(3), not {type(where).__name__}. {for_points}"
        )
    if ((indices < 0) | (indices >= count)).any():
        raise ValueError(f"{name} holds indices that are no facets here. Take them from this mesh's tags.")
    return indices.astype(np.int32)


def _marks(name: str, marker: Callable[[Floats], Mask], mesh: Mesh) -> _Marks:
    corners = reference_corners(mesh)
    points = np.vstack([corners, facet_centres(mesh), corners.mean(axis=0)])
    marks = np.zeros((len(local_cells(mesh)), len(points)), bool)
    for cells in batches(mesh.comm, local_cells(mesh)):
        x = positions(mesh, points, cells).reshape(mesh.topology.dim, -1)
        with failing_together(mesh.comm):
            answers = call_at(name, marker, x)
            if not np.isin(answers, (0, 1)).all():
                raise TypeError(f"{name} must return True or False for each point, as np.isclose does.")
        marks[cells] = answers.reshape(-1, len(points))
    at_corners, at_middles, at_centres = np.split(marks, [len(corners), -1], axis=1)
    return _Marks(at_corners, at_middles, anywhere(mesh.comm, at_centres[:, 0] & at_corners.all(axis=1)))


def _marked_edges(mesh: Mesh, marks: _Marks, boundary: Mask, interior: bool | None) -> Ints:
    """The boundary edges whose ends are marked, and the inner ones if ``interior`` or the marker asks."""
    edges, ends = facets_of_cells(mesh), facet_corners(mesh)
    chosen = marks.corners[:, ends].all(axis=2)
    if marks.is_region if interior is None else not interior:
        return edges[chosen & boundary[edges]]
    # An edge with only its ends marked is a chord of a curved line, unless it cuts a corner or a strip.
    shortcut = vertices_of(mesh, boundary)[entities_of_cells(mesh, 0)][:, ends].all(axis=2)
    if interior is None:
        shortcut |= facet_mask(mesh, edges[marks.corners.all(axis=1)].ravel())[edges]
    return edges[chosen & (boundary[edges] | marks.middles | ~shortcut)]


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
    points = np.empty((len(marked), mesh.topology.dim))
    points[corners] = np.moveaxis(cell_nodes(mesh, local_cells(mesh)), 0, 2)[:, : corners.shape[1]]
    ends = corners[marked[corners].any(axis=1)][:, edge_ends(mesh)].reshape(-1, 2)
    links = ends[marked[ends].all(axis=1)]
    linked = entity_mask(mesh, 0, links.ravel())
    if (where := _first(mesh.comm, points[marked & ~linked & ~taken])) is not None:
        words = f"marks the vertex at {where}, but no {facet_noun(mesh)} there, so that vertex is left out."
        return Omission(words, False)
    if interior is not None:
        return None
    covered = entity_mask(mesh, 0, corners[corner_marks.all(axis=1)].ravel())
    explained = entity_mask(mesh, 0, links[(taken | covered)[links].any(axis=1)].ravel())
    where = _first(mesh.comm, points[marked & ~explained])
    where = where or _stray_region(mesh, points, marked, taken, covered, ends, chosen)
    if where is None:
        return None
    return Omission(f"marks a part of the mesh at {where} whose inner edges are left out.", True)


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
    first, last = points[facet_vertices(mesh)[chosen][:, [0, -1]].T]
    longest = lengths((last - first).T).max(initial=0.0)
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
