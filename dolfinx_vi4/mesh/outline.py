"""The shape of a mesh's boundary."""

from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import Mesh

from dolfinx_vi4.arrays import EPSILON, Floats, Mask
from dolfinx_vi4.mesh.cells import (
    along_edges,
    edge_ends,
    entities_of_cells,
    owned_cells,
    positions,
    reference_corners,
)
from dolfinx_vi4.mesh.checks import require_plane
from dolfinx_vi4.mesh.topology import boundary_facets, vertices_of
from dolfinx_vi4.parallel.collective import anywhere
from dolfinx_vi4.parallel.halo import reduce_over_ghosts

# A turn of less than this, in radians, is none: mesh files often keep only seven digits.
STRAIGHT = 1e-4
# A sharper turn is a true corner: those of a hexagon are, and those of an octagon are not.
CORNER = 0.3 * np.pi


class Outline(NamedTuple):
    """A summary of the boundary.

    Attributes:
        is_curved: Whether it has curved edges, or turns gently as a polygon does that follows a curve.
        reflex_point: A point where it turns inwards, as it must round a hole, if there is one.
    """

    is_curved: bool
    reflex_point: Floats | None


def outline_of(mesh: Mesh) -> Outline:
    """Collective."""
    require_plane(mesh, "This element", "Use element=LumpedP1().")
    boundary = boundary_facets(mesh)
    middles, bulges = _bulges(mesh, boundary)
    corners, turns = _turns(mesh, vertices_of(mesh, boundary))
    reflex = np.vstack([corners[turns < 0], middles[bulges < 0]])
    found = np.vstack(mesh.comm.allgather(reflex[:1]))
    curved = bulges.any() or ((turns != 0) & (np.abs(turns) < CORNER)).any()
    return Outline(anywhere(mesh.comm, curved), found[0] if len(found) else None)


def _bulges(mesh: Mesh, boundary: Mask) -> tuple[Floats, Floats]:
    """The middles of boundary edges, and the angles by which they stand out from their chords."""
    middles, bulges = [], []
    on_boundary = boundary[entities_of_cells(mesh, 1)[owned_cells(mesh)]]
    for edge, points in enumerate(along_edges(mesh, np.array([0, 1, 0.5]))):
        points = np.vstack([points, reference_corners(mesh)])
        x, y = positions(mesh, points, np.flatnonzero(on_boundary[:, edge]))
        start, end, middle, *corners = (x + 1j * y).T
        bulge = np.angle((middle - start) / (end - start))
        inwards = np.sign(np.angle((np.mean(corners, axis=0) - start) / (end - start)))
        middles.append(np.column_stack([middle.real, middle.imag]))
        bulges.append(_significant(-inwards * bulge, np.abs(start) / np.abs(end - start)))
    return np.vstack(middles), np.concatenate(bulges)


def _turns(mesh: Mesh, rim: Mask) -> tuple[Floats, Floats]:
    """Boundary vertices, and π less the angle that the cells fill round them."""
    vertices = entities_of_cells(mesh, 0)[owned_cells(mesh)]
    cells = np.flatnonzero(rim[vertices].any(axis=1))
    x, y = positions(mesh, reference_corners(mesh), cells)
    z, ends, vertices = x + 1j * y, edge_ends(mesh), vertices[cells]
    angles = np.zeros(len(rim))
    for corner in range(z.shape[1]):
        one, other = (z[:, pair.sum() - corner] - z[:, corner] for pair in ends if corner in pair)
        np.add.at(angles, vertices[:, corner], np.abs(np.angle(one / other)))
    reduce_over_ghosts(mesh.comm, mesh.topology.index_map(0), angles, MPI.SUM)
    remoteness = np.abs(z) / np.abs(z[:, ends[:, 0]] - z[:, ends[:, 1]]).min(axis=1, keepdims=True)
    chosen = rim[vertices]
    turns = _significant(np.pi - angles[vertices], remoteness)
    return np.column_stack([x[chosen], y[chosen]]), turns[chosen]


def _significant(angles: Floats, remoteness: Floats) -> Floats:
    """Zero where rounding explains an angle, given the distance from the origin in edge lengths."""
    return np.where(np.abs(angles) > STRAIGHT + 16 * EPSILON * remoteness, angles, 0.0)
