"""The conditions that a mesh must meet."""

import zlib
from typing import Any
from weakref import WeakKeyDictionary

from mpi4py import MPI

import basix
import numpy as np
from dolfinx.mesh import CellType, Mesh

from dolfinx_vi4.arrays import EPSILON, Floats, Ints, Mask
from dolfinx_vi4.mesh.cells import (
    adjugates,
    cell_nodes,
    determinants,
    entities_of_cells,
    facet_centres,
    facet_corners,
    facet_noun,
    facets_of_cells,
    geometry_element,
    reference_corners,
)
from dolfinx_vi4.mesh.location import point_text
from dolfinx_vi4.mesh.topology import count_facets
from dolfinx_vi4.parallel.collective import anywhere, bounding_box, failing_together, require
from dolfinx_vi4.parallel.lifetime import hold_communicator

_PARTITIONER = "partitioner=dolfinx.mesh.create_cell_partitioner(dolfinx.mesh.GhostMode.shared_facet, 2)"
_CELL_TYPES = (
    CellType.interval,
    CellType.triangle,
    CellType.quadrilateral,
    CellType.tetrahedron,
    CellType.hexahedron,
)
# A cell whose height is this fraction of its length is so stiff that its neighbours are lost in rounding.
_THINNEST_CELL = 1e-8
# Few enough for the cache.
_SAMPLES_AT_ONCE = 32768
# A checksum of the coordinates with which each mesh last passed, since users may move its nodes.
_checked: WeakKeyDictionary[Mesh, int] = WeakKeyDictionary()


def check_mesh(mesh: Mesh) -> None:
    """Raise on every rank unless the mesh is valid and ghosted, and has as many coordinates as dimensions.

    A mesh that has passed is checked again only if its nodes have moved.
    """
    if not isinstance(mesh, Mesh):
        hint = " Pass its .mesh." if isinstance(getattr(mesh, "mesh", None), Mesh) else ""
        raise TypeError(f"mesh must be a dolfinx.mesh.Mesh, not {type(mesh).__name__}.{hint}")
    hold_communicator(mesh)
    if anywhere(mesh.comm, _checked.get(mesh) != _checksum(mesh)):
        check_cells(mesh)
        _check_coordinates(mesh)
        _check_neighbours(mesh)
        _check_shapes(mesh)
        mark_as_checked(mesh)


def check_plane_mesh(mesh: Mesh, subject: str, remedy: str) -> None:
    """As ``check_mesh``, for a ``subject`` that exists in two dimensions alone."""
    if isinstance(mesh, Mesh):
        require_plane(mesh, subject, remedy)
    check_mesh(mesh)


def require_plane(mesh: Mesh, subject: str, remedy: str) -> None:
    if (d := mesh.topology.dim) != 2:
        raise ValueError(
            f"{subject} needs a plane mesh, of triangles or quadrilaterals, but this one is "
            f"{'solid' if d == 3 else 'not a surface'}: its cells have dimension {d}. {remedy}"
        )


def mark_as_checked(mesh: Mesh) -> None:
    """Record that a mesh passes ``check_mesh``, for code that has checked the arrays that it was made of."""
    hold_communicator(mesh)
    _checked[mesh] = _checksum(mesh)


def cell_orientations(element: Any, points: Floats, cells: Ints) -> Ints:
    """The sign of each cell's Jacobian determinant, so +1 if it runs anticlockwise; or 0 if it is degenerate.

    A cell is degenerate if the determinant changes sign or comes too close to zero.

    Args:
        element: The scalar Basix element of the geometry.
        points: The coordinates of the nodes.
        cells: The nodes of each cell, in DOLFINx's order.
    """
    d = element.points.shape[1]
    # At degree 1 the determinant is constant on a simplex, and has degree d − 1 along each axis of a cube.
    divisions = max(d - 1, 1) if element.degree == 1 else 3 * element.degree
    samples = basix.create_lattice(element.cell_type, divisions, basix.LatticeType.equispaced, True)
    slopes = element.tabulate(1, samples[:1] if element.dim == d + 1 else samples)[1:, ..., 0]
    coordinates = np.ascontiguousarray(points[:, :d].T)
    orientations, step = np.empty(len(cells), np.int8), _SAMPLES_AT_ONCE // len(samples)
    for first in range(0, len(cells), step):
        nodes = coordinates.take(cells[first : first + step].T, axis=1)
        jacobian = slopes @ (nodes - nodes[:, :1])[:, None]
        determinant, size = determinants(jacobian), np.abs(jacobian).max(axis=(0, 1, 2))
        # The determinant over the largest facet's size is the cell's least height.
        base = size if d == 2 else np.abs(adjugates(jacobian)).max(axis=(0, 1, 2))
        least = base * (_THINNEST_CELL * size + 8 * EPSILON * np.abs(nodes[:, 0]).max(axis=0))
        positive, negative = determinant.min(axis=0) > least, determinant.max(axis=0) < -least
        orientations[first : first + step] = positive.astype(np.int8) - negative
    return orientations


def _checksum(mesh: Mesh) -> int:
    return zlib.crc32(np.ascontiguousarray(mesh.geometry.x).ravel().data)


def check_cell_type(mesh: Mesh) -> None:
    kinds = mesh.topology.entity_types[mesh.topology.dim]
    if len(kinds) > 1:
        raise ValueError(f"mesh mixes {' and '.join(map(_plural, kinds))}. Mesh it with one kind of cell.")
    if kinds[0] not in _CELL_TYPES:
        *others, last = map(_plural, _CELL_TYPES)
        raise ValueError(f"mesh is made of {_plural(kinds[0])}. Use {', '.join(others)} or {last}.")


def check_cells(mesh: Mesh) -> None:
    """The part of ``check_mesh`` that the multigrid needs: one known kind of cell, along the first axes."""
    hold_communicator(mesh)
    topology, x, d = mesh.topology, mesh.geometry.x, mesh.topology.dim
    check_cell_type(mesh)
    if x.dtype != np.float64:
        raise TypeError(
            f"mesh has coordinates of type {x.dtype}, and fourth-order problems need double precision. "
            "Create it with dtype=np.float64."
        )
    require(mesh.comm, topology.index_map(d).size_global, "mesh has no cells.")
    require(mesh.comm, np.isfinite(x).all(), "mesh has coordinates that are NaN or infinite.")
    low, high = bounding_box(mesh.comm, x)
    for axis in d + np.flatnonzero((high - low)[d:] > 1e-9 * (high - low).max()):
        raise ValueError(
            f"mesh is not {'planar' if d == 2 else 'along the x axis'}: {'xyz'[axis]} runs from "
            f"{low[axis]:g} to {high[axis]:g}. Curves and surfaces in space are not supported. Let it lie "
            f"{'in the x-y plane' if d == 2 else 'on that axis'}, with gdim={d}."
        )


def _check_coordinates(mesh: Mesh) -> None:
    if mesh.geometry.dim != (d := mesh.topology.dim):
        raise ValueError(
            f"mesh has {'three' if mesh.geometry.dim == 3 else 'two'} coordinates, and its cells need "
            f"{'two' if d == 2 else 'one'} (gdim={d}). {_how_to_read(d)}"
        )


def _plural(kind: CellType) -> str:
    return kind.name.removesuffix("on") + "a" if kind.name.endswith("hedron") else f"{kind.name}s"


def _how_to_read(d: int) -> str:
    return (
        f"Read a Gmsh file with {'dolfinx_vi4.read_mesh(path), or with ' if d == 2 else ''}"
        f"dolfinx.io.gmsh.read_from_msh(path, comm, gdim={d}, {_PARTITIONER}); "
        "model_to_mesh takes the same two."
    )


def _check_neighbours(mesh: Mesh) -> None:
    topology, d = mesh.topology, mesh.topology.dim
    topology.create_connectivity(d - 1, d)
    cells_beside = np.diff(topology.connectivity(d - 1, d).offsets)
    if anywhere(mesh.comm, cells_beside[topology.interprocess_facets()] < 2):
        raise ValueError(
            "mesh has no ghost cells, which integrals between cells need in parallel. Pass ghost_mode="
            f"dolfinx.mesh.GhostMode.shared_facet where you make it, or {_PARTITIONER} to create_mesh. "
            f"{_how_to_read(d)}"
        )
    require(
        mesh.comm,
        (cells_beside <= 2).all(),
        f"mesh has more than two cells at one {facet_noun(mesh)}. Remove repeated cells.",
    )


def _check_shapes(mesh: Mesh) -> None:
    """Cells may have either orientation, but two cells must lie on opposite sides of a shared facet."""
    orientations = cell_orientations(geometry_element(mesh), mesh.geometry.x, mesh.geometry.dofmaps[0])
    _refuse(
        mesh, np.flatnonzero(orientations == 0), "degenerate: it is flat, not convex, or turned inside out"
    )
    sides, facets = _sides_of_facets(mesh, orientations > 0), facets_of_cells(mesh)
    folded = np.abs(np.bincount(facets.ravel(), sides.ravel(), count_facets(mesh))) > 1
    _refuse(mesh, np.flatnonzero(folded[facets]) // facets.shape[1], "inverted: it overlaps its neighbour")


def _sides_of_facets(mesh: Mesh, is_positive: Mask) -> Floats:
    """±1 for each facet of each cell, as the cell lies on one side or the other of the way it is numbered."""
    d, corners, of_facets = mesh.topology.dim, reference_corners(mesh), facet_corners(mesh)
    inwards = corners.mean(axis=0) - facet_centres(mesh)
    frames = np.hstack([corners[of_facets[:, 1:d]] - corners[of_facets[:, :1]], inwards[:, None]])
    is_ascending = _is_ascending(entities_of_cells(mesh, 0)[:, of_facets])
    return np.where((np.linalg.det(frames) > 0) ^ is_positive[:, None] ^ is_ascending, 1.0, -1.0)


def _is_ascending(vertices: Ints) -> Mask:
    """Whether an edge runs to its higher vertex, or a face from its lowest to the lower one beside it."""
    count = vertices.shape[-1]
    if count <= 2:
        return vertices[..., 0] <= vertices[..., -1]
    if count == 3:
        a, b, c = np.moveaxis(vertices, -1, 0)
        return (a > b) ^ (b > c) ^ (c > a)
    cycle = vertices[..., [0, 1, 3, 2]]
    lowest = cycle.argmin(axis=-1, keepdims=True)
    after, before = (np.take_along_axis(cycle, (lowest + step) % count, -1)[..., 0] for step in (1, -1))
    return after < before


def _refuse(mesh: Mesh, cells: Ints, defect: str) -> None:
    if mesh.comm.allreduce(len(cells), MPI.MAX):
        with failing_together(mesh.comm):
            for centre in cell_nodes(mesh, cells[:1]).mean(axis=2).T:
                raise ValueError(
                    f"The mesh's cell at {point_text(centre)} is {defect}. Mesh that part again."
                )
