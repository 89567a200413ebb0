"""The blocks of the fine smoother: vertex stars, joined into lines across stretched cells.

The star of a vertex holds the unknowns of that vertex and of the edges and cells that touch it.
"""

from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import Mesh
from scipy.sparse import csr_array

from dolfinx_vi4.arrays import Floats, Ints, Mask
from dolfinx_vi4.linalg import keys
from dolfinx_vi4.linalg.skyline import cuthill_mckee
from dolfinx_vi4.mesh.cells import edge_ends
from dolfinx_vi4.parallel.collective import Route, anywhere
from dolfinx_vi4.parallel.halo import Halo
from dolfinx_vi4.solvers.multilevel import tuning
from dolfinx_vi4.solvers.multilevel.multigrid.cell_shapes import CellShapes, unknowns_per_vertex
from dolfinx_vi4.system.unknowns import Unknowns

# A sort key packs a block's number above this many bits of an unknown's.
_MEMBER_BITS = 36
_MEMBER = (1 << _MEMBER_BITS) - 1


class Blocks(NamedTuple):
    """Block k holds the unknowns with the global numbers ``members[bounds[k]:bounds[k + 1]]``."""

    members: Ints
    bounds: Ints


def choose_blocks(unknowns: Unknowns, shapes: CellShapes, first: int) -> tuple[Blocks, Mask]:
    """The blocks that this rank relaxes, and its unknowns all of whose stars are in blocks. Collective.

    With a high-order element every vertex has a block, and otherwise those of stretched cells.

    Args:
        first: The global number of this rank's first unknown.
    """
    mesh, comm = unknowns.mesh, unknowns.mesh.comm
    is_stretched = shapes.stretch > tuning.STRETCHED
    everywhere = unknowns_per_vertex(unknowns) > tuning.HIGH_ORDER
    if not (everywhere or anywhere(comm, is_stretched)):
        return Blocks(np.zeros(0, np.int64), np.zeros(1, np.int64)), np.zeros(len(unknowns), bool)
    index_map = mesh.topology.index_map(0)
    halo = Halo(comm, index_map.size_local, index_map.ghosts)
    has_block = np.full(halo.size, everywhere)
    has_block[shapes.vertices[:, is_stretched]] = True
    _combine(halo, has_block, MPI.MAX)
    links = _links(mesh, shapes, is_stretched, halo)
    members, vertices = _stars(unknowns)
    is_kept, is_covered = has_block.take(vertices), np.ones(len(unknowns), bool)
    is_covered[members[~is_kept]] = False
    members, vertices = members[is_kept], vertices[is_kept]
    if comm.size > 1:
        ranks = _ranks_of_lines(links, halo)
        route = Route(comm, ranks[vertices])
        members, vertices = route.send(members + first), route.send(halo.to_global(vertices))
        links = Route(comm, ranks[links[0]]).send(halo.to_global(links).T).T
    halo.destroy()
    return _joined(members, vertices, links), is_covered


def _combine(halo: Halo, values: Floats | Ints | Mask, operation: MPI.Op) -> None:
    """Give every copy of a vertex the reduction over all its copies."""
    halo.reverse(values, operation)
    halo.forward(values)


def _stars(unknowns: Unknowns) -> tuple[Ints, Ints]:
    """Each pair of an unknown and a vertex in whose star it is."""
    topology, members, vertices = unknowns.mesh.topology, [], []
    for dimension, count in enumerate((1, 2, len(edge_ends(unknowns.mesh)))):
        chosen = np.flatnonzero(unknowns.entity_dimensions == dimension)
        topology.create_connectivity(dimension, 0)
        corners = topology.connectivity(dimension, 0).array.reshape(-1, count)
        members.append(np.repeat(chosen, count))
        vertices.append(corners.take(unknowns.entities[chosen], axis=0).ravel())
    return np.concatenate(members), np.concatenate(vertices, dtype=np.int64)


def _links(mesh: Mesh, shapes: CellShapes, is_stretched: Mask, halo: Halo) -> Ints:
    """Pairs of vertices, shape (2, n), that are close compared with their cells. None has more than two."""
    links, squares = _close_pairs(
        mesh, *(each.compress(is_stretched, axis=1) for each in (shapes.vertices, shapes.x, shapes.y))
    )
    # Ties are broken alike on every rank.
    squares *= 1 + 1e-9 * _scattered(halo.to_global(links)).sum(axis=0)
    shortest = np.zeros(halo.size)
    for _ in range(2):
        longer = np.where(squares > shortest[links], squares, np.inf)
        shortest = np.full(halo.size, np.inf)
        np.minimum.at(shortest, links.ravel(), longer.ravel())
        _combine(halo, shortest, MPI.MIN)
    return links.compress(squares <= shortest[links].min(axis=0), axis=1)


def _close_pairs(mesh: Mesh, vertices: Ints, x: Floats, y: Floats) -> tuple[Ints, Floats]:
    """Coupled vertices that are close beside the longest edge of their cell, and the squared distances."""
    ends = edge_ends(mesh).T
    squares = (x[ends[0]] - x[ends[1]]) ** 2 + (y[ends[0]] - y[ends[1]]) ** 2
    limits = tuning.SHORT_LINK**2 * squares.max(axis=0)
    is_short = (squares < limits).ravel()
    pairs, distances = vertices[ends].reshape(2, -1).compress(is_short, axis=1), squares.ravel()[is_short]
    if len(vertices) == 3:
        # Two flat triangles have close tips across their longest edge. Edge k faces vertex k.
        cells = np.flatnonzero(squares.min(axis=0) > tuning.FLAT_TRIANGLE * limits)
        tips = squares[:, cells].argmax(axis=0)
        base = np.sort(vertices[ends[:, tips], cells], axis=0).astype(np.int64)
        names = base[0] << 32 | base[1]
        order = np.argsort(names)
        shared = np.flatnonzero(np.diff(names[order]) == 0)
        twins = order[np.array([shared, shared + 1])]
        tips, cells = tips[twins], cells[twins]
        across = np.diff(x[tips, cells], axis=0)[0] ** 2 + np.diff(y[tips, cells], axis=0)[0] ** 2
        is_close = across < limits[cells[0]]
        pairs = np.hstack([pairs, vertices[tips, cells][:, is_close]])
        distances = np.append(distances, across[is_close])
    return pairs.astype(np.int64), distances


def _scattered(numbers: Ints) -> Floats:
    """A fraction for each number that looks random."""
    return np.asarray(numbers * ((5**0.5 - 1) / 2) % 1, float)


def _graph(links: Ints, size: int) -> csr_array:
    return csr_array((np.ones(links.size, bool), (links.ravel(), links[::-1].ravel())), shape=(size, size))


def _lines(graph: csr_array) -> Ints:
    from scipy.sparse.csgraph import connected_components  # slow to import, and not always needed

    return connected_components(graph, directed=False)[1]


def _ranks_of_lines(links: Ints, halo: Halo) -> Ints:
    """For each vertex, the rank that gets its line: the owner of one of its vertices, chosen at random."""
    comm = halo.comm
    lines = _lines(_graph(links, halo.size))
    lots = (2**30 * _scattered(halo.first + np.arange(halo.owned))).astype(np.int64)
    lots = halo.extended(lots * comm.size + comm.rank)
    while True:
        lowest = np.full(halo.size, np.iinfo(np.int64).max)
        np.minimum.at(lowest, lines, lots)
        before, lots = lots, lowest[lines]
        _combine(halo, lots, MPI.MIN)
        if not anywhere(comm, lots != before):
            return lots % comm.size


def _joined(members: Ints, vertices: Ints, links: Ints) -> Blocks:
    """One block for each line, ordered along it, from the pairs of ``_stars`` and the links of vertices."""
    position = vertices - vertices.min(initial=np.iinfo(np.int64).max)
    if links.size:
        names, places = keys.number(np.concatenate([vertices, links.ravel()]), repeats=4)
        graph = _graph(places[len(vertices) :].astype(np.int32).reshape(2, -1), len(names))
        order = cuthill_mckee(graph)
        position, lines = np.argsort(order)[places[: len(vertices)]], _lines(graph)[order].astype(np.int64)
    pairs = np.sort(position << _MEMBER_BITS | members)
    if links.size:
        # An edge along a line is in two of its stars.
        pairs = keys.number(lines[pairs >> _MEMBER_BITS] << _MEMBER_BITS | pairs & _MEMBER, repeats=1)[0]
    starts = np.flatnonzero(np.diff(pairs >> _MEMBER_BITS, prepend=-1))
    return Blocks(pairs & _MEMBER, np.append(starts, len(pairs)))
