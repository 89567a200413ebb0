"""The maps from the reference cell to a mesh's cells, applied to many cells at once.

The dimension d is 1, 2 or 3. Facets are the ends of intervals, the edges of plane cells, the faces of solids.
"""

from collections.abc import Iterator
from functools import cache
from itertools import permutations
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
# After a Newton step this short, the error is rounding.
_SETTLED = 1e-10
# DOLFINx copies this whole table each time that it is asked for.
_nodes_of_cells: WeakKeyDictionary[Mesh, Ints] = WeakKeyDictionary()


def owned_cells(mesh: Mesh) -> Ints:
    return np.arange(mesh.topology.index_map(mesh.topology.dim).size_local, dtype=np.int32)


def local_cells(mesh: Mesh) -> Ints:
    """The owned cells, then the ghosts."""
    return np.arange(local_size(mesh.topology.index_map(mesh.topology.dim)), dtype=np.int32)


def batches(comm: MPI.Comm, cells: Ints, size: int = _CELLS_AT_ONCE) -> Iterator[Ints]:
    """Slices of ``cells``, as many on each rank, so that the loop's body may be collective."""
    for first in range(0, comm.allreduce(len(cells), MPI.MAX), size):
        yield cells[first : first + size]


def entities_of_cells(mesh: Mesh, dimension: int) -> Ints:
    """The vertices (0), the edges (1) and so on of each cell, a row to a cell."""
    topology = mesh.topology
    if dimension == topology.dim:
        return local_cells(mesh)[:, None]
    topology.create_connectivity(topology.dim, dimension)
    count = len(_reference_cell(topology.cell_type)[1][dimension])
    return topology.connectivity(topology.dim, dimension).array.reshape(-1, count)


def facets_of_cells(mesh: Mesh) -> Ints:
    return entities_of_cells(mesh, mesh.topology.dim - 1)


def facet_noun(mesh: Mesh) -> str:
    """What a message calls a facet."""
    return ("point", "edge", "face")[mesh.topology.dim - 1]


def is_simplex(mesh: Mesh) -> bool:
    return mesh.topology.cell_type in (CellType.interval, CellType.triangle, CellType.tetrahedron)


def reference_corners(mesh: Mesh) -> Floats:
    return _reference_cell(mesh.topology.cell_type)[0].copy()


def entity_corners(mesh: Mesh, dimension: int) -> Ints:
    """The corners of each vertex (0), edge (1) and so on of the reference cell."""
    return _reference_cell(mesh.topology.cell_type)[1][dimension].copy()


def edge_ends(mesh: Mesh) -> Ints:
    """The two corners of each edge of the reference cell."""
    return _reference_cell(mesh.topology.cell_type)[1][1].copy()


def facet_corners(mesh: Mesh) -> Ints:
    """The corners of each facet of the reference cell. The first d of them span it."""
    return _reference_cell(mesh.topology.cell_type)[1][-2].copy()


def axis_corners(mesh: Mesh) -> Ints:
    """The corners of the reference cell that lie at 1 on each axis. Corner 0 is the origin."""
    return np.flatnonzero(reference_corners(mesh).sum(axis=1) == 1)


@cache
def _reference_cell(cell_type: CellType) -> tuple[Floats, list[Ints]]:
    cell = basix.CellType[cell_type.name]
    return basix.geometry(cell), [np.array(entities) for entities in basix.topology(cell)]


def along_edges(mesh: Mesh, fractions: Floats) -> Floats:
    """Reference points (edge, fraction, d) at ``fractions`` of the way along each edge."""
    start, end = reference_corners(mesh)[edge_ends(mesh).T]
    return start[:, None] + fractions.reshape(-1, 1) * (end - start)[:, None]


def on_facets(mesh: Mesh, points: Floats) -> Floats:
    """The images (facet, point, d), on each facet of the reference cell, of points of the reference facet."""
    corners = reference_corners(mesh)[facet_corners(mesh)[:, : mesh.topology.dim]]
    origins, axes = corners[:, :1], corners[:, 1:] - corners[:, :1]
    return origins + points.reshape(len(points), mesh.topology.dim - 1) @ axes


def facet_centres(mesh: Mesh) -> Floats:
    """The reference point (facet, d) in the middle of each facet."""
    return reference_corners(mesh)[facet_corners(mesh)].mean(axis=1)


def facet_normals(mesh: Mesh) -> Floats:
    """The outward unit normals (facet, d) of the reference cell."""
    return basix.cell.facet_outward_normals(mesh.basix_cell())


def cell_rule(mesh: Mesh, degree: int) -> tuple[Floats, Floats]:
    """The points and the positive weights of a quadrature rule on the reference cell."""
    points, weights = basix.make_quadrature(mesh.basix_cell(), degree)
    if weights.min() > 0:
        return points, weights
    return basix.make_quadrature(mesh.basix_cell(), degree, basix.QuadratureType.xiao_gimbutas)


def facet_rule(mesh: Mesh, degree: int) -> tuple[Floats, Floats]:
    """The points (n, d − 1) and the weights of a quadrature rule on the reference facet."""
    if mesh.topology.dim == 1:
        return np.zeros((1, 0)), np.ones(1)
    return basix.make_quadrature(_facet_type(mesh), degree)


def facet_lattice(mesh: Mesh, divisions: int) -> Floats:
    """Evenly spaced points (n, d − 1) of the reference facet, the corners among them."""
    if mesh.topology.dim == 1:
        return np.zeros((1, 0))
    return basix.create_lattice(_facet_type(mesh), divisions, basix.LatticeType.equispaced, True)


def _facet_type(mesh: Mesh) -> basix.CellType:
    return basix.cell.subentity_types(mesh.basix_cell())[-2][0]


def lattice(mesh: Mesh, divisions: int) -> Floats:
    """Evenly spaced reference points, the corners among them."""
    return basix.create_lattice(mesh.basix_cell(), divisions, basix.LatticeType.equispaced, True)


def sub_cells(mesh: Mesh, divisions: int) -> Floats:
    """The corners (piece, corner, d) of divisionsᵈ pieces of the reference cell, all of one volume."""
    d = mesh.topology.dim
    origins = np.indices((divisions,) * d).reshape(d, -1).T[:, None]
    if not is_simplex(mesh):
        return (origins + reference_corners(mesh)) / divisions
    # With yᵢ = xᵢ + … + x_d the simplex is y₁ ≥ … ≥ y_d, which paths along the edges of small cubes fill.
    steps = np.tri(d + 1, d, -1)
    y = np.vstack([origins + steps[:, order] for order in permutations(range(d))])
    inside = y[(np.diff(y.sum(axis=1)) < 0).all(axis=1)]
    return -np.diff(inside, append=0) / divisions


def in_sub_cells(mesh: Mesh, points: Floats, divisions: int) -> Floats:
    """The images (piece, point, d) of reference points in each of ``sub_cells``."""
    pieces = sub_cells(mesh, divisions)
    return pieces[:, :1] + points @ (pieces[:, axis_corners(mesh)] - pieces[:, :1])


def into_reference_cell(mesh: Mesh, points: Floats) -> Floats:
    """Reference points (…, d), of which those outside the cell are moved to its boundary."""
    points = points.clip(0, 1)
    return points / points.sum(axis=-1, keepdims=True).clip(min=1) if is_simplex(mesh) else points


def basis_values(element: Any, points: Floats) -> Floats:
    """A scalar Basix element's functions (point, function), exactly 0 or 1 at its nodes."""
    table = element.tabulate(0, points)[0, ..., 0]
    for whole in 0, 1:
        table[(whole - 64 * EPSILON < table) & (table < whole + 64 * EPSILON)] = whole
    return table


def geometry_element(mesh: Mesh) -> Any:
    return mesh.ufl_domain().ufl_coordinate_element().basix_element


def is_affine(mesh: Mesh) -> bool:
    return is_simplex(mesh) and geometry_element(mesh).degree == 1


def node_table(mesh: Mesh) -> Ints:
    """The rows of ``mesh.geometry.x`` that shape each cell, corners first."""
    if mesh not in _nodes_of_cells:
        _nodes_of_cells[mesh] = mesh.geometry.dofmaps[0]
    return _nodes_of_cells[mesh]


def cell_nodes(mesh: Mesh, cells: Ints) -> Floats:
    """The coordinates (d, cell, node) that shape each cell, corners first."""
    return _coordinates(mesh, node_table(mesh).take(cells, axis=0), mesh.geometry.dim)


def cell_corners(mesh: Mesh, cells: Ints) -> Floats:
    """The coordinates (d, corner, cell). Arithmetic on corners is quickest with the cells last."""
    nodes = node_table(mesh).take(cells, axis=0).T[: len(reference_corners(mesh))]
    return _coordinates(mesh, nodes, mesh.topology.dim)


def _coordinates(mesh: Mesh, nodes: Ints, axes: int) -> Floats:
    places, x = np.multiply(nodes, 3, dtype=np.int64, order="C"), mesh.geometry.x.ravel()
    coordinates = np.empty((axes, *places.shape))
    for axis, values in enumerate(coordinates):
        # "clip" lets NumPy write straight into the result.
        x[axis:].take(places, out=values, mode="clip")
    return coordinates


def positions(mesh: Mesh, points: Floats, cells: Ints) -> Floats:
    """The images (d, cell, point) of reference points."""
    if not len(cells):
        return np.zeros((mesh.geometry.dim, 0, len(points)))
    return cell_nodes(mesh, cells) @ basis_values(geometry_element(mesh), points).T


def scattered_positions(mesh: Mesh, points: Floats, cells: Ints) -> Floats:
    """The images (d, n) of one reference point in each listed cell."""
    return (cell_nodes(mesh, cells) * basis_values(geometry_element(mesh), points)).sum(axis=2)


def jacobians(mesh: Mesh, points: Floats, cells: Ints) -> Floats:
    """∂xᵢ/∂Xₐ, indexed (i, a, cell, point)."""
    if len(points) == 1 and is_affine(mesh):
        corners = cell_corners(mesh, cells)[..., None]
        return corners[:, 1:] - corners[:, :1]
    nodes = cell_nodes(mesh, cells)
    slopes = geometry_element(mesh).tabulate(1, points)[1:, ..., 0]
    return (nodes - nodes[..., :1])[:, None] @ slopes.transpose(0, 2, 1)


def determinants(jacobian: Floats) -> Floats:
    """Of matrices whose two indices come first."""
    if len(jacobian) == 1:
        return jacobian[0, 0]
    if len(jacobian) == 2:
        return jacobian[0, 0] * jacobian[1, 1] - jacobian[0, 1] * jacobian[1, 0]
    return (jacobian[0] * _cross(jacobian[1], jacobian[2])).sum(axis=0)


def adjugates(jacobian: Floats) -> Floats:
    """The inverses times the determinants: ∂Xₐ/∂xᵢ det J, indexed (a, i, …)."""
    if len(jacobian) == 1:
        return np.ones_like(jacobian)
    if len(jacobian) == 2:
        (a, b), (c, d) = jacobian
        return np.array([[d, -b], [-c, a]])
    return np.array([_cross(jacobian[:, a - 2], jacobian[:, a - 1]) for a in range(3)])


def _cross(a: Floats, b: Floats) -> Floats:
    """Several times faster than NumPy's, which moves the components to the last axis."""
    return np.array([a[i - 2] * b[i - 1] - a[i - 1] * b[i - 2] for i in range(3)])


def lengths(vectors: Floats) -> Floats:
    """Of vectors whose components come first."""
    return np.sqrt(np.square(vectors).sum(axis=0))


def pull_back(mesh: Mesh, x: Floats, cells: Ints) -> tuple[Floats, Floats]:
    """For each point of ``x`` (n, d) and its cell: the nearest reference point, and how far it falls short.

    The shortfall is relative to the cell's size, and zero if rounding explains it.
    """
    element, nodes = geometry_element(mesh), cell_nodes(mesh, cells)
    wanted, nodes = x.T - nodes[..., 0], nodes - nodes[..., :1]
    points = np.tile(reference_corners(mesh).mean(axis=0), (len(x), 1))
    for _ in range(1 if is_affine(mesh) else _NEWTON_STEPS):
        mapped = np.einsum("icn,acn->iac", nodes, element.tabulate(1, points)[..., 0])
        misfit, jacobian = wanted - mapped[:, 0], mapped[:, 1:]
        step = (adjugates(jacobian) * misfit).sum(axis=1) / determinants(jacobian)
        before, points = points, into_reference_cell(mesh, points + step.T)
        if np.abs(points - before).max(initial=0.0) < _SETTLED:
            break
    miss = lengths(wanted - np.einsum("icn,cn->ic", nodes, element.tabulate(0, points)[0, ..., 0]))
    rounding = 16 * EPSILON * np.abs(x).max(axis=1)
    return points, np.maximum(miss - rounding, 0) / lengths(nodes).max(axis=1)
