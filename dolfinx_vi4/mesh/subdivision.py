"""Ways to cut a mesh's cells into smaller ones. Every function is collective.

The new mesh is partitioned afresh, with a layer of ghost cells. Its nodes are placed by the maps of the old
cells, so curved cells stay curved, a periodic mesh stays periodic, and the domain does not change. DOLFINx's
own ``refine`` takes straight triangles only.

A cell's children are given by *labels*: its corners, then the midpoints of its edges, then its centre.
"""

from collections.abc import Sequence
from dataclasses import replace

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import cpp, fem
from dolfinx.mesh import CellType, GhostMode, Mesh, create_cell_partitioner, create_geometry, create_mesh

from dolfinx_vi4.arrays import Floats, Ints, Mask
from dolfinx_vi4.mesh.cells import (
    along_edges,
    cell_nodes,
    edge_ends,
    entities_of_cells,
    geometry_element,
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

#: Owned cells, and the labels (child, corner) of the children of each.
type Pattern = tuple[Ints, Sequence[Sequence[int]]]

# Lengths are measured in this slightly uneven metric, so that ties do not depend on the numbering.
_METRIC = np.array([[1 + 1e-6, 3e-7], [0, 1]])


def bisect(mesh: Mesh, cuts: Ints) -> Refinement:
    """Longest-edge refinement: each owned cell is cut in two if ``cuts`` is 1, and in four if it is more.

    Neighbours are cut as well, until no node hangs. A triangle is always cut through its longest edge first,
    which keeps the angles away from zero at any depth. Quadrilaterals are first split into triangles.
    """
    if mesh.topology.cell_type == CellType.quadrilateral:
        triangles = triangulate(mesh)
        return triangles.then(bisect(triangles.mesh, triangles.inherit(cuts)[owned_cells(triangles.mesh)]))
    cells = owned_cells(mesh)
    edges, longest = entities_of_cells(mesh, 1)[cells], _lengths(mesh, edge_ends(mesh)).argmax(axis=1)
    bases = edges[cells, longest]
    split = entity_mask(mesh, 1, np.concatenate([bases[cuts > 0], edges[cuts > 1].ravel()]))
    while anywhere(mesh.comm, hanging := split[edges].any(axis=1) & ~split[bases]):
        split |= entity_mask(mesh, 1, bases[hanging])
    kinds = np.column_stack([longest, split[edges]]) @ [8, 4, 2, 1]
    patterns = [
        (np.flatnonzero(kinds == kind), _bisected(mesh, longest[first], split[edges[first]]))
        for kind, first in zip(*np.unique(kinds, return_index=True), strict=True)
    ]
    return _subdivided(mesh, CellType.triangle, patterns, split, centres=False)


def triangulate(mesh: Mesh) -> Refinement:
    """Quadrilaterals cut along their shorter diagonals. A mesh of triangles is left as it is."""
    if mesh.topology.cell_type == CellType.triangle:
        return Refinement.identity(mesh)
    shorter = _lengths(mesh, np.array([[0, 3], [1, 2]])).argmin(axis=1)
    patterns = [
        (np.flatnonzero(shorter == 0), [[0, 1, 3], [0, 3, 2]]),
        (np.flatnonzero(shorter == 1), [[0, 1, 2], [1, 3, 2]]),
    ]
    return _subdivided(mesh, CellType.triangle, patterns, _all_edges(mesh, False), centres=False)


def quarter(mesh: Mesh) -> Refinement:
    """Every cell cut into four of the same type."""
    cells = owned_cells(mesh)
    if mesh.topology.cell_type == CellType.triangle:
        return bisect(mesh, np.full(len(cells), 2))
    corners = reference_corners(mesh)
    quarters = (corners[:, None] + corners) / 2
    children = (quarters[:, :, None] == _labelled_points(mesh)).all(axis=3).argmax(axis=2)
    return _subdivided(
        mesh, CellType.quadrilateral, [(cells, children)], _all_edges(mesh, True), centres=True
    )


def _all_edges(mesh: Mesh, value: bool) -> Mask:
    mesh.topology.create_entities(1)
    return np.full(local_size(mesh.topology.index_map(1)), value)


def _lengths(mesh: Mesh, ends: Ints) -> Floats:
    """The distances (cell, pair) between pairs of corners of the owned cells."""
    nodes = cell_nodes(mesh, owned_cells(mesh))
    return np.hypot(*np.tensordot(_METRIC, nodes[..., ends[:, 1]] - nodes[..., ends[:, 0]], 1))


def _labelled_points(mesh: Mesh) -> Floats:
    corners = reference_corners(mesh)
    return np.vstack([corners, along_edges(mesh, np.array([0.5]))[:, 0], corners.mean(axis=0)])


def _bisected(mesh: Mesh, longest: int, split: Mask) -> list[list[int]]:
    """The children of a triangle. Each replaces one corner of its parent, and so keeps the orientation."""
    children = [[0, 1, 2]]
    for edge in sorted(np.flatnonzero(split), key=lambda edge: edge != longest):
        ends = edge_ends(mesh)[edge]
        whole = next(child for child in children if set(ends) <= set(child))
        children.remove(whole)
        children += [[3 + int(edge) if corner == end else corner for corner in whole] for end in ends]
    return children


def _subdivided(
    mesh: Mesh, cell_type: CellType, patterns: Sequence[Pattern], split: Mask, centres: bool
) -> Refinement:
    labels = np.vstack(
        [np.empty((0, 3 if cell_type == CellType.triangle else 4), int)]
        + [np.tile(children, (len(cells), 1)) for cells, children in patterns]
    )
    parents = np.concatenate([np.empty(0, int), *(np.repeat(cells, len(kids)) for cells, kids in patterns)])
    numbers, x = _new_vertices(mesh, split, centres)
    linear = basix.ufl.element("Lagrange", cell_type.name, 1, shape=(2,))
    refinement = _distributed(
        mesh,
        linear,
        numbers[parents[:, None], labels],
        x,
        parents + mesh.topology.index_map(2).local_range[0],
        _labelled_points(mesh)[labels],
    )
    if anywhere(mesh.comm, periodic_facets(mesh)):
        return _periodic(refinement)
    return refinement if geometry_element(mesh).degree == 1 else _curved(refinement)


def _new_vertices(mesh: Mesh, split: Mask, centres: bool) -> tuple[Ints, Floats]:
    """The global number (cell, label) of each new vertex, and the coordinates of the owned ones."""
    topology, cells = mesh.topology, local_cells(mesh)
    index_maps = [topology.index_map(dimension) for dimension in range(3)]
    used = [np.ones(local_size(index_maps[0]), bool), split, np.full(len(cells), centres)]
    owned = [np.flatnonzero(mask[: at.size_local]) for mask, at in zip(used, index_maps, strict=True)]
    of_cells = [entities_of_cells(mesh, 0), entities_of_cells(mesh, 1), cells[:, None]]
    corners = of_cells[0].shape[1]
    places = np.split(positions(mesh, _labelled_points(mesh), cells), [corners, 2 * corners], axis=2)
    first = mesh.comm.exscan(sum(map(len, owned))) or 0
    numbers, x = [], []
    for index_map, chosen, entities, place in zip(index_maps, owned, of_cells, places, strict=True):
        number, point = np.full(local_size(index_map), -1), np.empty((local_size(index_map), 2))
        number[chosen] = first + np.arange(len(chosen))
        reduce_over_ghosts(mesh.comm, index_map, number, MPI.MAX)
        point[entities] = np.moveaxis(place, 0, 2)
        numbers.append(number[entities])
        x.append(point[chosen])
        first += len(chosen)
    return np.hstack(numbers), np.vstack(x)


def _curved(straight: Refinement) -> Refinement:
    """The same cells, with the degree and the shape of their parents."""
    element, dofmap, x, numbers = _placed_nodes(straight, shared=True)
    cells, owned = owned_cells(straight.mesh), x[: dofmap.index_map.size_local]
    origins = straight.parents[cells], straight.corners[cells]
    return _distributed(straight.parent, element, numbers[dofmap.list[cells]], owned, *origins)


def _periodic(joined: Refinement) -> Refinement:
    """The same topology, with each cell in the place of its parent and with nodes of its own."""
    element, dofmap, x, numbers = _placed_nodes(joined, shared=False)
    shape = fem.coordinate_element(element.basix_element)
    geometry = create_geometry(dofmap.index_map, dofmap.list, shape, x, numbers)
    parts = joined.mesh.topology._cpp_object, geometry._cpp_object
    mesh = Mesh(cpp.mesh.Mesh_float64(joined.mesh.comm, *parts), ufl.Mesh(element))
    hold_communicator(mesh)
    return replace(joined, mesh=mesh)


def _placed_nodes(
    refinement: Refinement, shared: bool
) -> tuple[ufl.AbstractFiniteElement, fem.DofMap, Floats, Ints]:
    """Nodes of the parents' degree, placed by their maps: the element, layout, places and global numbers."""
    parent, mesh = refinement.parent, refinement.mesh
    shape = geometry_element(parent)
    kind = "Lagrange", mesh.basix_cell(), shape.degree, shape.lagrange_variant
    element = basix.ufl.element(*kind, shape=(2,))
    dofmap = fem.functionspace(mesh, basix.ufl.element(*kind, discontinuous=not shared)).dofmap
    points = mapped(refinement.corners, element.basix_element.points)
    basis = shape.tabulate(0, points.reshape(-1, 2)).reshape(*points.shape[:2], shape.dim)
    nodes = refinement.inherit(np.moveaxis(cell_nodes(parent, owned_cells(parent)), 0, 2))
    x = np.empty((local_size(dofmap.index_map), 2))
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
