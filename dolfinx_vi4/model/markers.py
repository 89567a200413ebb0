"""The edges that a marker function or a list of indices names."""

from collections.abc import Callable, Sequence
from typing import Any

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
from dolfinx_vi4.model.sources import call_at
from dolfinx_vi4.parallel.collective import anywhere, failing_together

type Where = Callable[[Floats], Mask] | Ints | Sequence[int] | None


def select_facets(name: str, where: Where, mesh: Mesh, interior: bool | None = None) -> Ints:
    """The facets that a support's ``where`` names. There must be some."""
    boundary, name = boundary_facets(mesh), f"{name}.where"
    if where is None:
        return np.flatnonzero(boundary).astype(np.int32)
    if callable(where):
        chosen = entity_mask(mesh, 1, _marked(name, where, mesh, boundary))
        mend = "A marker must be true at both ends of an edge: check its coordinates and its tolerance."
    else:
        with failing_together(mesh.comm):
            indices = _checked_indices(name, where, len(boundary))
        chosen = entity_mask(mesh, 1, indices)
        mend = "Check the tag against np.unique(facet_tags.values)."
    if not anywhere(mesh.comm, chosen):
        raise ValueError(f"{name} finds no edge. {mend}")
    return np.flatnonzero(chosen).astype(np.int32)


def _checked_indices(name: str, where: Any, count: int) -> Ints:
    indices = np.asarray(where)
    if indices.ndim != 1 or (indices.size and indices.dtype.kind not in "iu"):
        raise TypeError(
            f"{name} must be None, a marker function or an array of facet indices such as "
            f"facet_tags.find(3), not {type(where).__name__}."
        )
    if ((indices < 0) | (indices >= count)).any():
        raise ValueError(f"{name} holds indices that are no facets here. Take them from this mesh's tags.")
    return indices.astype(np.int32)


def _marked(name: str, marker: Callable[[Floats], Mask], mesh: Mesh, boundary: Mask) -> Ints:
    """The boundary edges whose ends are marked and, if the marker draws lines, the inner edges on those."""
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
    edges, ends = entities_of_cells(mesh, 1), edge_ends(mesh)
    chosen = at_corners[:, ends].all(axis=2)
    if anywhere(mesh.comm, at_centres[:, 0] & at_corners.all(axis=1)):
        return edges[chosen & boundary[edges]]
    # An edge with only its ends marked is a chord of a curved line, unless it cuts a corner or a strip.
    from_rim = vertices_of(mesh, boundary)[entities_of_cells(mesh, 0)][:, ends].all(axis=2)
    shortcut = from_rim | entity_mask(mesh, 1, edges[at_corners.all(axis=1)].ravel())[edges]
    return edges[chosen & (boundary[edges] | at_middles | ~shortcut)]
