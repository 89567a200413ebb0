"""The conditions that a plate's mesh must meet."""

import zlib
from typing import Any
from weakref import WeakKeyDictionary

from mpi4py import MPI

import basix
import numpy as np
from dolfinx.mesh import CellType, Mesh

from dolfinx_vi4.arrays import EPSILON, Floats, Ints, Mask
from dolfinx_vi4.mesh.cells import (
    cell_nodes,
    edge_ends,
    entities_of_cells,
    geometry_element,
    reference_corners,
)
from dolfinx_vi4.mesh.location import point_text
from dolfinx_vi4.parallel.collective import anywhere, bounding_box, failing_together, require
from dolfinx_vi4.parallel.halo import local_size
from dolfinx_vi4.parallel.lifetime import hold_communicator

_PARTITIONER = "partitioner=dolfinx.mesh.create_cell_partitioner(dolfinx.mesh.GhostMode.shared_facet, 2)"
_READ_AGAIN = (
    "Read a Gmsh file with dolfinx_vi4.read_mesh(path), or with "
    f"dolfinx.io.gmsh.read_from_msh(path, comm, gdim=2, {_PARTITIONER}); model_to_mesh takes the same two."
)
# A cell whose height is this fraction of its length is so stiff that its neighbours are lost in rounding.
_THINNEST_CELL = 1e-8
# Few enough for the cache.
_SAMPLES_AT_ONCE = 32768
# A checksum of the coordinates with which each mesh last passed, since users may move its nodes.
_checked: WeakKeyDictionary[Mesh, int] = WeakKeyDictionary()


def check_mesh(mesh: Mesh) -> None:
    """Raise on every rank unless the mesh is a valid, plane, ghosted one of triangles or of quadrilaterals.

    A mesh that has passed is checked again only if its nodes have moved.
    """
    if not isinstance(mesh, Mesh):
        hint = " Pass its .mesh." if isinstance(getattr(mesh, "mesh", None), Mesh) else ""
        raise TypeError(f"mesh must be a dolfinx.mesh.Mesh, not {type(mesh).__name__}.{hint}")
    hold_communicator(mesh)
    if anywhere(mesh.comm, _checked.get(mesh) != _checksum(mesh)):
        _check_kind(mesh)
        _check_neighbours(mesh)
        _check_shapes(mesh)
        mark_as_checked(mesh)


def mark_as_checked(mesh: Mesh) -> None:
    """Record that a mesh passes ``check_mesh``, for code that has checked the arrays that it was made of."""
    hold_communicator(mesh)
    _checked[mesh] = _checksum(mesh)


def cell_orientations(element: Any, points: Floats, cells: Ints) -> Ints:
    """+1 for each cell that runs anticlockwise, −1 for each that runs clockwise, and 0 if it is degenerate.

    A cell is degenerate if its Jacobian determinant changes sign or comes too close to zero.

    Args:
        element: The scalar Basix element of the geometry.
        points: The coordinates of the nodes.
        cells: The nodes of each cell, in DOLFINx's order.
    """
    # At degree 1 the determinant is constant on a triangle and linear on a quadrilateral.
    divisions = 1 if element.degree == 1 else 3 * element.degree
    samples = basix.create_lattice(element.cell_type, divisions, basix.LatticeType.equispaced, True)
    slopes = element.tabulate(1, samples[:1] if element.dim == 3 else samples)[1:, ..., 0]
    coordinates = np.ascontiguousarray(points[:, :2].T)
    orientations, step = np.empty(len(cells), np.int8), _SAMPLES_AT_ONCE // len(samples)
    for first in range(0, len(cells), step):
        nodes = coordinates.take(cells[first : first + step].T, axis=1)
        jacobian = slopes @ (nodes - nodes[:, :1])[:, None]
        determinant = jacobian[0, 0] * jacobian[1, 1] - jacobian[0, 1] * jacobian[1, 0]
        size = np.abs(jacobian).max(axis=(0, 1, 2))
        least = size * (_THINNEST_CELL * size + 8 * EPSILON * np.abs(nodes[:, 0]).max(axis=0))
        positive, negative = determinant.min(axis=0) > least, determinant.max(axis=0) < -least
        orientations[first : first + step] = positive.astype(np.int8) - negative
    return orientations


def _checksum(mesh: Mesh) -> int:
    return zlib.crc32(np.ascontiguousarray(mesh.geometry.x).ravel().data)


def _check_kind(mesh: Mesh) -> None:
    topology, x = mesh.topology, mesh.geometry.x
    if topology.dim != 2:
        raise ValueError(
            f"mesh is {'solid' if topology.dim == 3 else 'not a surface'}: its cells have dimension "
            f"{topology.dim}. Mesh the plate's mid-plane with triangles or quadrilaterals."
        )
    if topology.entity_types[2] not in ([CellType.triangle], [CellType.quadrilateral]):
        raise ValueError("mesh mixes triangles and quadrilaterals. Mesh the plate with one of the two.")
    if x.dtype != np.float64:
        raise TypeError(
            f"mesh has coordinates of type {x.dtype}, and fourth-order problems need double precision. "
            "Create it with dtype=np.float64."
        )
    require(mesh.comm, topology.index_map(2).size_global, "mesh has no cells.")
    require(mesh.comm, np.isfinite(x).all(), "mesh has coordinates that are NaN or infinite.")
    low, high = bounding_box(mesh.comm, x)
    if high[2] - low[2] > 1e-9 * (high - low).max():
        raise ValueError(
            f"mesh is not planar: z runs from {low[2]:g} to {high[2]:g}. A plate must lie in the x-y plane."
        )
    if mesh.geometry.dim != 2:
        raise ValueError(f"mesh has three coordinates, and a plate needs two (gdim=2). {_READ_AGAIN}")


def _check_neighbours(mesh: Mesh) -> None:
    topology = mesh.topology
    topology.create_connectivity(1, 2)
    cells_beside = np.diff(topology.connectivity(1, 2).offsets)
    if anywhere(mesh.comm, cells_beside[topology.interprocess_facets()] < 2):
        raise ValueError(
            "mesh has no ghost cells, which integrals over edges need in parallel. Pass ghost_mode="
            f"dolfinx.mesh.GhostMode.shared_facet where you make it, or {_PARTITIONER} to create_mesh. "
            f"{_READ_AGAIN}"
        )
    require(
        mesh.comm,
        (cells_beside <= 2).all(),
        "mesh has an edge with more than two cells. Remove repeated cells.",
    )


def _check_shapes(mesh: Mesh) -> None:
    """Cells may have either orientation, but two cells must lie on opposite sides of a shared edge."""
    orientations = cell_orientations(geometry_element(mesh), mesh.geometry.x, mesh.geometry.dofmaps[0])
    _refuse(
        mesh, np.flatnonzero(orientations == 0), "degenerate: it is flat, not convex, or turned inside out"
    )
    sides = _sides_of_edges(mesh, orientations > 0)
    edges = entities_of_cells(mesh, 1)
    folded = np.abs(np.bincount(edges.ravel(), sides.ravel(), local_size(mesh.topology.index_map(1)))) > 1
    _refuse(mesh, np.flatnonzero(folded[edges]) // edges.shape[1], "inverted: it overlaps its neighbour")


def _sides_of_edges(mesh: Mesh, anticlockwise: Mask) -> Floats:
    """±1 for each edge of each cell, as the cell lies left or right of the way to the higher vertex."""
    corners, (first, second) = reference_corners(mesh), edge_ends(mesh).T
    (dx, dy), (x, y) = (corners[second] - corners[first]).T, (corners.mean(axis=0) - corners[first]).T
    vertices = entities_of_cells(mesh, 0)
    left = (dx * y > dy * x) ^ anticlockwise[:, None] ^ (vertices[:, first] < vertices[:, second])
    return np.where(left, 1.0, -1.0)


def _refuse(mesh: Mesh, cells: Ints, defect: str) -> None:
    if mesh.comm.allreduce(len(cells), MPI.MAX):
        with failing_together(mesh.comm):
            for centre in cell_nodes(mesh, cells[:1]).mean(axis=2).T:
                raise ValueError(
                    f"The mesh's cell at {point_text(centre)} is {defect}. Mesh that part again."
                )
