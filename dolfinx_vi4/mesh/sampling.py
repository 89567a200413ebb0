"""Points that are dense enough to show what data do between the nodes of a mesh."""

from collections.abc import Iterator
from functools import cache

import basix
import numpy as np
from dolfinx.mesh import Mesh

from dolfinx_vi4.arrays import Floats, Ints
from dolfinx_vi4.mesh.cells import batches, cell_nodes, owned_cells
from dolfinx_vi4.parallel.collective import bounding_box

# Samples along the side of a plane cell: the least of these that gives the mesh's extent enough of them.
# In other dimensions a cell has about as many in all.
_DIVISIONS = (8, 24, 72)
_ACROSS_THE_MESH = 256
_SAMPLES_AT_ONCE = 2**16


def batches_to_sample(mesh: Mesh, dense: bool) -> Iterator[tuple[int, Ints]]:
    """Batches of owned cells, each with the number of samples that they need along a side. Collective."""
    d = mesh.topology.dim
    choices = sample_divisions(d)
    needed = dense * _along_side(_ACROSS_THE_MESH, d) * cell_widths(mesh) / extent(mesh)
    classes = np.searchsorted(choices[:-1], needed)
    for number, divisions in enumerate(choices if dense else choices[:1]):
        # Even if no cell needs it, so that a UFL expression is compiled for the first mesh and no later one.
        yield divisions, np.zeros(0, np.int32)
        for cells in batches(
            mesh.comm, owned_cells(mesh)[classes == number], _SAMPLES_AT_ONCE // divisions**d
        ):
            yield divisions, cells


def sample_divisions(dimension: int) -> list[int]:
    """The numbers of samples that a cell's side may have, from the least."""
    return [_along_side(each, dimension) for each in _DIVISIONS]


@cache
def centres_of_parts(cell: basix.CellType, divisions: int) -> Floats:
    """The centres of equal parts of the reference cell. None is on an edge, where a datum may jump."""
    corners, d = basix.geometry(cell).shape
    boxes = np.indices((divisions,) * d).reshape(d, -1).T
    if corners > d + 1:
        return (boxes + 0.5) / divisions
    points = np.vstack([boxes + k / corners for k in range(1, corners)]) / divisions
    return points[points.sum(axis=1) < 1]


def extent(mesh: Mesh) -> float:
    """The longest side of its bounding box. Collective."""
    return float(np.ptp(bounding_box(mesh.comm, mesh.geometry.x), axis=0).max())


def cell_widths(mesh: Mesh) -> Floats:
    """The longest side of each owned cell's bounding box."""
    return np.ptp(cell_nodes(mesh, owned_cells(mesh)), axis=2).max(axis=0)


def _along_side(in_plane: int, dimension: int) -> int:
    """The divisions of a side that make as many samples as these do in the plane."""
    return round(in_plane ** (2 / dimension))
