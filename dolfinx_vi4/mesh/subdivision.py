"""Ways to cut a mesh's cells into smaller ones. Every function is collective.

The new mesh is partitioned afresh, with a layer of ghost cells. Its nodes are placed by the maps of the old
cells, so curved cells stay curved, a periodic mesh stays periodic, and the domain does not change. DOLFINx's
own ``refine`` takes straight simplices only.

A cell's children are given by *labels*, which number the centres of its entities: its corners, then its
edges, and so on up to itself.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import cpp, fem
from dolfinx.mesh import CellType, GhostMode, Mesh, create_cell_partitioner, create_geometry, create_mesh

from dolfinx_vi4.arrays import Floats, Ints, Mask
from dolfinx_vi4.mesh.cells import (
    cell_nodes,
    determinants,
    edge_ends,
    entities_of_cells,
    entity_corners,
    geometry_element,
    is_simplex,
    lengths,
    local_cells,
    owned_cells,
    positions,
    reference_corners,
)
from dolfinx_vi4.mesh.refinement import Refinement, mapped, route_to_rows
from dolfinx_vi4.mesh.topology import entity_mask, periodic_facets
from dolfinx_vi4.parallel.collective import anywhere
from dolfinx_vi4.parallel.halo import local_size, reduce_over_ghosts
from dolfinx_vi4.parallel.lifetime import hold_communicator

#: The labels (child, corner) of a cell's children.
type Children = Sequence[Sequence[int]]

_SIMPLICES = {1: CellType.interval, 2: CellType.triangle, 3: CellType.tetrahedron}
# Lengths are measured in this slightly uneven metric, so that ties do not depend on the numbering.
_METRIC = np.array([[1 + 1e-6, 3e-7, 1.7e-7], [0, 1, 1.1e-7], [0, 0, 1 - 7.3e-7]])
# Vertices are ordered along this direction, which is normal to no edge that a mesh is likely to have.
_UPHILL = np.sqrt([1, 2, 3])
# A face whose twist is less than this, in radians, is plane: mesh files often keep only seven digits.
_PLANE = 1e-4


def bisect(mesh: Mesh, cuts: Ints) -> Refinement:
    """Longest-edge refinement: each owned cell is cut in two ``cuts`` times, but at most d times.

    One cut splits the cell's longest edge, a second that of each facet, and d of them split every edge.
    Neighbours are cut as well, until no node hangs. Each cell and each face is cut through its longest edge
    first, which keeps the angles away from zero. Other cells are first split into simplices.
    """
    if not is_simplex(mesh):
        simplices = triangulate(mesh)
        return simplices.then(bisect(simplices.mesh, simplices.inherit(cuts)[owned_cells(simplices.mesh)]))
    d, edges = mesh.topology.dim, entities_of_cells(mesh, 1)[owned_cells(mesh)]
    order = _ordered(mesh, 1, -_lengths(mesh, edge_ends(mesh)))
    places = np.argsort(order, axis=1)
    # For each dimension, the edges (cell, entity, edge) of its entities, and the longest of each.
    parts = {k: _edges_of_entities(mesh, k) for k in range(1, d + 1)}
    by_length = np.take_along_axis(edges, order, axis=1)
    bases = {
        k: np.take_along_axis(by_length, places[:, part].min(axis=2), axis=1) for k, part in parts.items()
    }
    split = entity_mask(mesh, 1, np.concatenate([bases[k][cuts > d - k].ravel() for k in parts]))
    while True:
        is_cut = split[edges]
        hanging = np.concatenate(
            [bases[k][is_cut[:, parts[k]].any(axis=2) & ~split[bases[k]]] for k in parts]
        )
        if not anywhere(mesh.comm, len(hanging)):
            break
        split |= entity_mask(mesh, 1, hanging)
    kinds = np.where(split[by_length], order, -1)
    return _subdivided(mesh, _SIMPLICES[d], kinds, partial(_bisected, edge_ends(mesh)), {1: split})


def triangulate(mesh: Mesh) -> Refinement:
    """Quadrilaterals cut into two triangles, hexahedra into six tetrahedra. Simplices stay as they are."""
    if is_simplex(mesh):
        return Refinement.identity(mesh)
    if mesh.topology.dim == 2:
        shorter = _lengths(mesh, np.array([[0, 3], [1, 2]])).argmin(axis=1, keepdims=True)
        halves = [[0, 1, 3], [0, 3, 2]], [[0, 1, 2], [1, 3, 2]]
        return _subdivided(mesh, CellType.triangle, shorter, lambda diagonal: halves[diagonal[0]], {})
    order = _ordered(mesh, 0, np.tensordot(_UPHILL, cell_nodes(mesh, owned_cells(mesh))[..., :8], 1))
    # A face of degree k in each of two coordinates has degree 2k on its triangles, and so keeps its shape.
    degree = geometry_element(mesh).degree
    degree *= 2 if degree > 1 or _has_twisted_faces(mesh) else 1
    return _subdivided(mesh, CellType.tetrahedron, order, partial(_cones, mesh), {}, degree)


def refine_uniformly(mesh: Mesh) -> Refinement:
    """Every cell cut into 2ᵈ of the same type."""
    d, count = mesh.topology.dim, len(owned_cells(mesh))
    if is_simplex(mesh):
        return bisect(mesh, np.full(count, d))
    corners = reference_corners(mesh)
    halved = (corners[:, None] + corners) / 2
    children = (halved[:, :, None] == np.vstack(_centres(mesh))).all(axis=3).argmax(axis=2)
    split = {k: entity_mask(mesh, k, entities_of_cells(mesh, k).ravel()) for k in range(1, d + 1)}
    return _subdivided(mesh, mesh.topology.cell_type, np.zeros((count, 1), int), lambda _: children, split)


def _lengths(mesh: Mesh, ends: Ints) -> Floats:
    """The distances (cell, pair) between pairs of corners of the owned cells."""
    d, nodes = mesh.topology.dim, cell_nodes(mesh, owned_cells(mesh))
    return lengths(np.tensordot(_METRIC[:d, :d], nodes[..., ends[:, 1]] - nodes[..., ends[:, 0]], 1))


def _ordered(mesh: Mesh, dimension: int, keys: Floats) -> Ints:
    """Each owned cell's entities, by their ``keys`` (cell, entity), in an order on which all cells agree."""
    entities = entities_of_cells(mesh, dimension)[owned_cells(mesh)]
    index_map = mesh.topology.index_map(dimension)
    agreed = np.full(local_size(index_map), -np.inf)
    np.maximum.at(agreed, entities.ravel(), keys.ravel())
    reduce_over_ghosts(mesh.comm, index_map, agreed, MPI.MAX)
    numbers = index_map.local_to_global(np.arange(len(agreed), dtype=np.int32))
    return np.lexsort((numbers[entities], agreed[entities]))


def _edges_of_entities(mesh: Mesh, dimension: int) -> Ints:
    """The edges (entity, edge) of the reference cell's entities."""
    return np.array([each[1] for each in basix.cell.sub_entity_connectivity(mesh.basix_cell())[dimension]])


def _centres(mesh: Mesh) -> list[Floats]:
    """For each dimension, those of the reference cell's entities."""
    corners = reference_corners(mesh)
    return [corners[entity_corners(mesh, k)].mean(axis=1) for k in range(mesh.topology.dim + 1)]


def _bisected(ends: Ints, edges: Ints) -> Children:
    """A simplex, cut through these edges in turn; −1 is none.

    Each child replaces one corner of its parent, and so keeps the orientation.
    """
    corners = ends.max() + 1
    children = [list(range(corners))]
    for edge in edges[edges >= 0]:
        pair = ends[edge].tolist()
        for whole in [child for child in children if set(pair) <= set(child)]:
            children.remove(whole)
            children += [[corners + edge if corner == end else corner for corner in whole] for end in pair]
    return children


def _cones(mesh: Mesh, order: Ints) -> Children:
    """A hexahedron, as tetrahedra that join the first of its corners in this order to the three far faces.

    Every face is cut through the first of its own corners, so its two cells agree.
    """
    apex, places, corners, children = order[0], np.argsort(order), reference_corners(mesh), []
    for face in entity_corners(mesh, 2):
        if apex not in face:
            first = places[face].argmin()
            diagonal = face[[first, 3 - first]]
            for third in np.setdiff1d(face, diagonal):
                is_positive = np.linalg.det(corners[[third, *diagonal]] - corners[apex]) > 0
                children.append([apex, third, *(diagonal if is_positive else diagonal[::-1])])
    return children


def _has_twisted_faces(mesh: Mesh) -> bool:
    faces = cell_nodes(mesh, owned_cells(mesh))[..., entity_corners(mesh, 2)]
    sides = np.moveaxis(faces[..., 1:] - faces[..., :1], 3, 1)
    return anywhere(mesh.comm, np.abs(determinants(sides)) > _PLANE * lengths(sides).prod(axis=0))


def _subdivided(
    mesh: Mesh,
    cell_type: CellType,
    kinds: Ints,
    children_of: Callable[[Ints], Children],
    split: Mapping[int, Mask],
    degree: int | None = None,
) -> Refinement:
    """The mesh of all children.

    Args:
        kinds: For each owned cell, a row of at most eight numbers from −1 to 7, which decides its children.
        split: By dimension, the entities whose centres become vertices.
        degree: That of the children's maps, if it is not their parents'.
    """
    d, degree = mesh.topology.dim, degree or geometry_element(mesh).degree
    linear = basix.ufl.element("Lagrange", cell_type.name, 1, shape=(d,))
    codes = kinds @ 9 ** np.arange(kinds.shape[1])
    cells = np.argsort(codes, kind="stable")
    labels, parents = [np.empty((0, linear.basix_element.dim), int)], [cells[:0]]
    for alike in np.split(cells, np.unique(codes[cells], return_index=True)[1])[1:]:
        children = children_of(kinds[alike[0]])
        labels.append(np.tile(children, (len(alike), 1)))
        parents.append(np.repeat(alike, len(children)))
    label, parent = np.vstack(labels), np.concatenate(parents)
    numbers, x = _new_vertices(mesh, split)
    origins = parent + mesh.topology.index_map(d).local_range[0], np.vstack(_centres(mesh))[label]
    refinement = _distributed(mesh, linear, numbers[parent[:, None], label], x, *origins)
    if anywhere(mesh.comm, periodic_facets(mesh)):
        return _periodic(refinement, degree)
    return refinement if degree == 1 else _curved(refinement, degree)


def _new_vertices(mesh: Mesh, split: Mapping[int, Mask]) -> tuple[Ints, Floats]:
    """The global number (cell, label) of each new vertex, and the coordinates of the owned ones."""
    used = {0: np.ones(local_size(mesh.topology.index_map(0)), bool), **split}
    owned = {k: np.flatnonzero(mask[: mesh.topology.index_map(k).size_local]) for k, mask in used.items()}
    first, centres = mesh.comm.exscan(sum(map(len, owned.values()))) or 0, _centres(mesh)
    numbers, x = [], []
    for dimension, chosen in owned.items():
        entities, index_map = entities_of_cells(mesh, dimension), mesh.topology.index_map(dimension)
        number = np.full(local_size(index_map), -1)
        number[chosen] = first + np.arange(len(chosen))
        reduce_over_ghosts(mesh.comm, index_map, number, MPI.MAX)
        point = np.empty((len(number), mesh.topology.dim))
        point[entities] = np.moveaxis(positions(mesh, centres[dimension], local_cells(mesh)), 0, 2)
        numbers.append(number[entities])
        x.append(point[chosen])
        first += len(chosen)
    return np.hstack(numbers), np.vstack(x)


def _curved(straight: Refinement, degree: int) -> Refinement:
    """The same cells, with this degree and the shape of their parents."""
    element, dofmap, x, numbers = _placed_nodes(straight, degree, shared=True)
    cells, owned = owned_cells(straight.mesh), x[: dofmap.index_map.size_local]
    origins = straight.parents[cells], straight.corners[cells]
    return _distributed(straight.parent, element, numbers[dofmap.list[cells]], owned, *origins)


def _periodic(joined: Refinement, degree: int) -> Refinement:
    """The same topology, with each cell in the place of its parent and with nodes of its own."""
    element, dofmap, x, numbers = _placed_nodes(joined, degree, shared=False)
    shape = fem.coordinate_element(element.basix_element)
    geometry = create_geometry(dofmap.index_map, dofmap.list, shape, x, numbers)
    parts = joined.mesh.topology._cpp_object, geometry._cpp_object
    mesh = Mesh(cpp.mesh.Mesh_float64(joined.mesh.comm, *parts), ufl.Mesh(element))
    hold_communicator(mesh)
    return replace(joined, mesh=mesh)


def _placed_nodes(
    refinement: Refinement, degree: int, shared: bool
) -> tuple[ufl.AbstractFiniteElement, fem.DofMap, Floats, Ints]:
    """Nodes of a degree, placed by the parents' maps: the element, layout, places and global numbers."""
    parent, mesh = refinement.parent, refinement.mesh
    shape, d = geometry_element(parent), mesh.topology.dim
    variant = shape.lagrange_variant if degree == shape.degree else basix.LagrangeVariant.equispaced
    kind = "Lagrange", mesh.basix_cell(), degree, variant
    element = basix.ufl.element(*kind, shape=(d,))
    dofmap = fem.functionspace(mesh, basix.ufl.element(*kind, discontinuous=not shared)).dofmap
    points = mapped(refinement.corners, element.basix_element.points)
    basis = shape.tabulate(0, points.reshape(-1, d)).reshape(*points.shape[:2], shape.dim)
    nodes = refinement.inherit(np.moveaxis(cell_nodes(parent, owned_cells(parent)), 0, 2))
    x = np.empty((local_size(dofmap.index_map), d))
    x[dofmap.list] = nodes[:, :1] + basis @ (nodes - nodes[:, :1])
    return element, dofmap, x, dofmap.index_map.local_to_global(np.arange(len(x), dtype=np.int32))


def _distributed(
    parent: Mesh, element: ufl.AbstractFiniteElement, cells: Ints, x: Floats, parents: Ints, corners: Floats
) -> Refinement:
    """A new mesh of these cells. Their ``parents`` and ``corners`` follow them to their new ranks."""
    partitioner = create_cell_partitioner(GhostMode.shared_facet, 2) if parent.comm.size > 1 else None
    mesh = create_mesh(parent.comm, cells, ufl.Mesh(element), x, partitioner)
    hold_communicator(mesh)
    route, rows = route_to_rows(mesh, len(cells), np.asarray(mesh.topology.original_cell_index, np.int64))
    return Refinement(parent, mesh, route.reply(parents[rows]), route.reply(corners[rows]))
