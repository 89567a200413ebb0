"""The maps from the reference cell to a mesh's cells, applied to many cells at once."""

from collections.abc import Iterator
from functools import cache
from typing import Any
from weakref import WeakKeyDictionary

from mpi4py import MPI

import basix
import numpy as np
from dolfinx.mesh import CellType, Mesh

from dolfinx_vi4.arrays import EPSILON, Floats, Ints
from dolfinx_vi4.parallel.halo import local_size

# Few enough for the cache, and for memory that does not grow with the mesh.
_CELLS_AT_ONCE = 8192
_NEWTON_STEPS = 12
# DOLFINx copies this whole table each time that it is asked for.
_nodes_of_cells: WeakKeyDictionary[Mesh, Ints] = WeakKeyDictionary()


def owned_cells(mesh: Mesh) -> Ints:
    return np.arange(mesh.topology.index_map(2).size_local, dtype=np.int32)


def local_cells(mesh: Mesh) -> Ints:
    """The owned cells, then the ghosts."""
    return np.arange(local_size(mesh.topology.index_map(2)), dtype=np.int32)


def batches(comm: MPI.Comm, cells: Ints, size: int = _CELLS_AT_ONCE) -> Iterator[Ints]:
    """Slices of ``cells``, as many on each rank, so that the loop's body may be collective."""
    for first in range(0, comm.allreduce(len(cells), MPI.MAX), size):
        yield cells[first : first + size]


def entities_of_cells(mesh: Mesh, dimension: int) -> Ints:
    """The vertices (0) or the edges (1) of each cell, a row to a cell."""
    mesh.topology.create_connectivity(2, dimension)
    return mesh.topology.connectivity(2, dimension).array.reshape(-1, len(reference_corners(mesh)))


def reference_corners(mesh: Mesh) -> Floats:
    return _reference_cell(mesh.topology.cell_type)[0].copy()


def edge_ends(mesh: Mesh) -> Ints:
    """The two corners of each edge of the reference cell."""
    return _reference_cell(mesh.topology.cell_type)[1].copy()


@cache
def _reference_cell(cell_type: CellType) -> tuple[Floats, Ints]:
    cell = basix.CellType[cell_type.name]
    return basix.geometry(cell), np.array(basix.topology(cell)[1])


def along_edges(mesh: Mesh, fractions: Floats) -> Floats:
    """Reference points (edge, fraction, 2) at ``fractions`` of the way along each edge."""
    start, end = reference_corners(mesh)[edge_ends(mesh).T]
    return start[:, None] + fractions.reshape(-1, 1) * (end - start)[:, None]


def lattice(mesh: Mesh, divisions: int) -> Floats:
    """Evenly spaced reference points, the corners among them."""
    return basix.create_lattice(mesh.basix_cell(), divisions, basix.LatticeType.equispaced, True)


def sub_cells(mesh: Mesh, divisions: int) -> Floats:
    """The corners (piece, corner, 2) of the divisions² congruent pieces of the reference cell."""
    corners = reference_corners(mesh)
    origins = np.indices((divisions, divisions)).reshape(2, -1).T
    if len(corners) == 4:
        return (origins[:, None] + corners) / divisions
    upright, inverted = (origins[origins.sum(axis=1) < divisions - k, None] for k in (0, 1))
    return np.vstack([upright + corners, inverted + 1 - corners]) / divisions


def basis_values(element: Any, points: Floats) -> Floats:
    """A scalar Basix element's functions (point, function), exactly 0 or 1 at its nodes."""
    table = element.tabulate(0, points)[0, ..., 0]
    whole = np.rint(table)
    return np.where(np.abs(table - whole) < 64 * EPSILON, whole, table)


def geometry_element(mesh: Mesh) -> Any:
    return mesh.ufl_domain().ufl_coordinate_element().basix_element


def is_affine(mesh: Mesh) -> bool:
    return mesh.topology.cell_type == CellType.triangle and geometry_element(mesh).degree == 1


def node_table(mesh: Mesh) -> Ints:
    """The rows of ``mesh.geometry.x`` that shape each cell, corners first."""
    if mesh not in _nodes_of_cells:
        _nodes_of_cells[mesh] = mesh.geometry.dofmaps[0]
    return _nodes_of_cells[mesh]


def cell_nodes(mesh: Mesh, cells: Ints) -> Floats:
    """The coordinates (2, cell, node) that shape each cell, corners first."""
    places, x = node_table(mesh).take(cells, axis=0) * np.int64(3), mesh.geometry.x.ravel()
    coordinates = np.empty((2, *places.shape))
    for axis, values in enumerate(coordinates):
        # "clip" lets NumPy write straight into the result.
        x[axis:].take(places, out=values, mode="clip")
    return coordinates


def positions(mesh: Mesh, points: Floats, cells: Ints) -> Floats:
    """The images (2, cell, point) of reference points."""
    return cell_nodes(mesh, cells) @ basis_values(geometry_element(mesh), points).T


def scattered_positions(mesh: Mesh, points: Floats, cells: Ints) -> Floats:
    """The images (2, n) of one reference point in each listed cell."""
    return (cell_nodes(mesh, cells) * basis_values(geometry_element(mesh), points)).sum(axis=2)


def jacobians(mesh: Mesh, points: Floats, cells: Ints) -> Floats:
    """∂xᵢ/∂Xₐ, indexed (i, a, cell, point)."""
    nodes = cell_nodes(mesh, cells)
    slopes = geometry_element(mesh).tabulate(1, points)[1:, ..., 0]
    return (nodes - nodes[..., :1])[:, None] @ slopes.transpose(0, 2, 1)


def determinants(jacobian: Floats) -> Floats:
    return jacobian[0, 0] * jacobian[1, 1] - jacobian[0, 1] * jacobian[1, 0]


def pull_back(mesh: Mesh, x: Floats, cells: Ints) -> tuple[Floats, Floats]:
    """For each point of ``x`` (n, 2) and its cell: the nearest reference point, and how far it falls short.

    The shortfall is relative to the cell's size, and zero if rounding explains it.
    """
    element, nodes = geometry_element(mesh), cell_nodes(mesh, cells)
    wanted, nodes = x.T - nodes[..., 0], nodes - nodes[..., :1]
    points = np.tile(reference_corners(mesh).mean(axis=0), (len(x), 1))
    for _ in range(1 if is_affine(mesh) else _NEWTON_STEPS):
        mapped = np.einsum("icn,acn->iac", nodes, element.tabulate(1, points)[..., 0])
        (dx, dy), ((a, b), (c, d)) = wanted - mapped[:, 0], mapped[:, 1:]
        points = (points + (np.array([d * dx - b * dy, a * dy - c * dx]) / (a * d - b * c)).T).clip(0, 1)
        if mesh.basix_cell() == basix.CellType.triangle:
            points /= points.sum(axis=1, keepdims=True).clip(min=1)
    miss = np.hypot(*(wanted - np.einsum("icn,cn->ic", nodes, element.tabulate(0, points)[0, ..., 0])))
    rounding = 16 * EPSILON * np.abs(x).max(axis=1)
    return points, np.maximum(miss - rounding, 0) / np.hypot(*nodes).max(axis=1)
