"""What a mesh must be for a plate to live on it."""

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import CellType, Mesh

from dolfinx_vi4.arrays import EPSILON, Floats, Ints, Mask
from dolfinx_vi4.mesh.cells import (
    batches,
    cell_nodes,
    determinants,
    edge_ends,
    entities_of_cells,
    is_affine,
    jacobians,
    lattice,
    local_cells,
    reference_corners,
)
from dolfinx_vi4.mesh.location import point_text
from dolfinx_vi4.parallel.collective import anywhere, bounding_box, failing_together, require
from dolfinx_vi4.parallel.ghosts import local_size

_PARTITIONER = "partitioner=dolfinx.mesh.create_cell_partitioner(dolfinx.mesh.GhostMode.shared_facet, 2)"
_READ_AGAIN = (
    "Read a Gmsh file with dolfinx_vi4.read_mesh(path), or with "
    f"dolfinx.io.gmsh.read_from_msh(path, comm, gdim=2, {_PARTITIONER}); model_to_mesh takes the same two."
)
# A cell whose height is this fraction of its length has a stiffness that drowns its neighbours' in rounding.
_FLAT = 1e-8


def check_mesh(mesh: Mesh) -> None:
    """Raise on every rank unless the mesh is a sound, flat, ghosted one of triangles or of quadrilaterals."""
    if not isinstance(mesh, Mesh):
        hint = " Pass its .mesh." if isinstance(getattr(mesh, "mesh", None), Mesh) else ""
        raise TypeError(f"mesh must be a dolfinx.mesh.Mesh, not {type(mesh).__name__}.{hint}")
    _check_kind(mesh)
    _check_neighbours(mesh)
    _check_shapes(mesh)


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
    """Cells may run either way round, but each must keep one orientation, and lie opposite its neighbours."""
    points = (
        reference_corners(mesh)[:1] if is_affine(mesh) else lattice(mesh, 3 * mesh.geometry.cmaps[0].degree)
    )
    anticlockwise = np.empty(len(local_cells(mesh)), bool)
    for cells in batches(mesh.comm, local_cells(mesh)):
        jacobian = jacobians(mesh, points, cells)
        areas, size = determinants(jacobian), np.abs(jacobian).max(axis=(0, 1, 3))
        least = size * (_FLAT * size + 8 * EPSILON * np.abs(cell_nodes(mesh, cells)[..., 0]).max(axis=0))
        anticlockwise[cells] = areas[:, 0] > 0
        sound = (areas * np.sign(areas[:, :1])).min(axis=1) > least
        _refuse(mesh, cells[~sound], "degenerate: it is flat, not convex, or turned inside out")
    sides = _sides_of_edges(mesh, anticlockwise)
    edges = entities_of_cells(mesh, 1)
    folded = np.abs(np.bincount(edges.ravel(), sides.ravel(), local_size(mesh.topology.index_map(1)))) > 1
    _refuse(mesh, np.flatnonzero(folded[edges].any(axis=1)), "inverted: it overlaps its neighbour")


def _sides_of_edges(mesh: Mesh, anticlockwise: Mask) -> Floats:
    """±1 for each edge of each cell, as the cell lies left or right of the way to the higher vertex."""
    corners, (first, second) = reference_corners(mesh), edge_ends(mesh).T
    (dx, dy), (x, y) = (corners[second] - corners[first]).T, (corners.mean(axis=0) - corners[first]).T
    vertices = entities_of_cells(mesh, 0)
    left = (dx * y > dy * x) ^ anticlockwise[:, None] ^ (vertices[:, first] < vertices[:, second])
    return np.where(left, 1.0, -1.0)


def _refuse(mesh: Mesh, cells: Ints, fault: str) -> None:
    if mesh.comm.allreduce(len(cells), MPI.MAX):
        with failing_together(mesh.comm):
            for centre in cell_nodes(mesh, cells[:1]).mean(axis=2).T:
                raise ValueError(f"The mesh's cell at {point_text(centre)} is {fault}. Mesh that part again.")
