"""The edges that a marker function or a list of indices names."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from dolfinx.mesh import Mesh

from dolfinx_vi4.arrays import Floats, Ints, Mask
from dolfinx_vi4.mesh.cells import (
    along_edges,
    batches,
    edge_ends,
    entities_of_cells,
    local_cells,
    positions,
    reference_corners,
)
from dolfinx_vi4.mesh.facets import boundary_facets, entity_mask, vertices_of
from dolfinx_vi4.model.omissions import find_omission
from dolfinx_vi4.model.sources import call_at
from dolfinx_vi4.parallel.collective import anywhere, failing_together, require, warn

type Where = Callable[[Floats], Mask] | Ints | Sequence[int] | None

_POINT_REMEDY = "Use PointSupport or point_loads for points, and a mesh with edges along any inner line."
_SUPPORT_REMEDY = (
    "Pass interior=True to take its inner edges too, or interior=False to leave them out on purpose."
)


class _Marks(NamedTuple):
    """A marker's answers at the corners of each local cell and at the middles of its edges.

    ``is_region`` if it marks all corners and the centre of some cell.
    """

    corners: Mask
    middles: Mask
    is_region: bool


def select_facets(
    name: str, where: Where, mesh: Mesh, interior: bool | None = None, remedy: str = _SUPPORT_REMEDY
) -> Ints:
    """The sorted local facets, ghosts included, that the argument ``name`` names. Collective.

    There must be some. A warning, which ends in ``remedy``, tells of marked parts that are left out.
    """
    is_flag = interior is None or isinstance(interior, bool | np.bool_)
    require(mesh.comm, is_flag, f"interior must be True, False or None, not {interior!r}.", TypeError)
    boundary = boundary_facets(mesh)
    if where is None:
        chosen, advice = boundary, ""
    elif callable(where):
        marks = _marks(name, where, mesh)
        chosen = entity_mask(mesh, 1, _marked_edges(mesh, marks, boundary, interior))
        advice = "A marker must be true at both ends of an edge: check its coordinates and its tolerance."
        if interior is None and marks.is_region:
            advice += f" It marks a region, of which only boundary edges count. {remedy}"
        if anywhere(mesh.comm, chosen) and (omission := find_omission(mesh, marks.corners, chosen, interior)):
            warn(f"{name} {omission.words} {remedy if omission.has_edges else _POINT_REMEDY}")
    else:
        with failing_together(mesh.comm):
            indices = _checked_indices(name, where, len(boundary))
        if anywhere(mesh.comm, isinstance(where, tuple) and len(where) == 2):
            warn(
                f"{name} looks like a point, but is read as two facet indices. Give indices as an array; for "
                "a point, use PointSupport or point_loads."
            )
        chosen = entity_mask(mesh, 1, indices)
        advice = "Check the tag against np.unique(facet_tags.values)."
    if not anywhere(mesh.comm, chosen):
        raise ValueError(f"{name} finds no edge. {advice}")
    return np.flatnonzero(chosen).astype(np.int32)


def _checked_indices(name: str, where: Any, count: int) -> Ints:
    indices = np.asarray(where)
    if indices.ndim != 1 or (indices.size and indices.dtype.kind not in "iu"):
        raise TypeError(
            f"{name} must be None, a marker function or an array of facet indices such as "
            f"facet_tags.find(3), not {type(where).__name__}. For points, use PointSupport."
        )
    if ((indices < 0) | (indices >= count)).any():
        raise ValueError(f"{name} holds indices that are no facets here. Take them from this mesh's tags.")
    return indices.astype(np.int32)


def _marks(name: str, marker: Callable[[Floats], Mask], mesh: Mesh) -> _Marks:
    corners = reference_corners(mesh)
    points = np.vstack([corners, along_edges(mesh, np.array([0.5]))[:, 0], corners.mean(axis=0)])
    marks = np.zeros((len(local_cells(mesh)), len(points)), bool)
    for cells in batches(mesh.comm, local_cells(mesh)):
        x = positions(mesh, points, cells).reshape(2, -1)
        with failing_together(mesh.comm):
            answers = call_at(name, marker, x)
            if not np.isin(answers, (0, 1)).all():
                raise TypeError(f"{name} must return True or False for each point, as np.isclose does.")
        marks[cells] = answers.reshape(-1, len(points))
    at_corners, at_middles, at_centres = np.split(marks, [len(corners), -1], axis=1)
    return _Marks(at_corners, at_middles, anywhere(mesh.comm, at_centres[:, 0] & at_corners.all(axis=1)))


def _marked_edges(mesh: Mesh, marks: _Marks, boundary: Mask, interior: bool | None) -> Ints:
    """The boundary edges whose ends are marked, and the inner ones if ``interior`` or the marker asks."""
    edges, ends = entities_of_cells(mesh, 1), edge_ends(mesh)
    chosen = marks.corners[:, ends].all(axis=2)
    if marks.is_region if interior is None else not interior:
        return edges[chosen & boundary[edges]]
    # An edge with only its ends marked is a chord of a curved line, unless it cuts a corner or a strip.
    shortcut = vertices_of(mesh, boundary)[entities_of_cells(mesh, 0)][:, ends].all(axis=2)
    if interior is None:
        shortcut |= entity_mask(mesh, 1, edges[marks.corners.all(axis=1)].ravel())[edges]
    return edges[chosen & (boundary[edges] | marks.middles | ~shortcut)]
