"""The blocks of the fine smoother: vertex stars, joined into lines across stretched cells.

The star of a vertex holds the unknowns of that vertex and of the edges and cells that touch it.
"""

from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import Mesh
from scipy.sparse import csr_array

from dolfinx_vi4.arrays import Floats, Ints, Mask, offsets
from dolfinx_vi4.linalg.skyline import cuthill_mckee
from dolfinx_vi4.mesh.cells import edge_ends
from dolfinx_vi4.parallel.collective import Route, anywhere
from dolfinx_vi4.parallel.halo import Halo
from dolfinx_vi4.solvers.multilevel.multigrid.cell_shapes import CellShapes, unknowns_per_vertex
from dolfinx_vi4.system.unknowns import Unknowns

_STRETCHED = 2.2
_SHORT = 0.5
_HIGH_ORDER = 8


class Blocks(NamedTuple):
    """Block k holds the unknowns with the global numbers ``members[bounds[k]:bounds[k + 1]]``."""

    members: Ints
    bounds: Ints


def choose_blocks(unknowns: Unknowns, shapes: CellShapes, first: int) -> tuple[Blocks, bool]:
    """The blocks that this rank relaxes, and whether those of all ranks cover the mesh. Collective.

    With a high-order element every vertex has a block, and otherwise those of stretched cells.

    Args:
        first: The global number of this rank's first unknown.
    """
    mesh, comm = unknowns.mesh, unknowns.mesh.comm
    is_stretched = shapes.stretch > _STRETCHED
    everywhere = unknowns_per_vertex(unknowns) > _HIGH_ORDER
    if not (everywhere or anywhere(comm, is_stretched)):
        return Blocks(np.zeros(0, np.int64), np.zeros(1, np.int64)), False
    index_map = mesh.topology.index_map(0)
    halo = Halo(comm, index_map.size_local, index_map.ghosts)
    has_block = np.full(halo.size, everywhere)
    has_block[shapes.vertices[:, is_stretched]] = True
    _combine(halo, has_block, MPI.MAX)
    links = _links(mesh, shapes, is_stretched, halo)
    ranks = _ranks_of_lines(links, halo)
    members, vertices = _stars(unknowns, has_block)
    stars = np.column_stack([members + first, halo.to_global(vertices)])
    stars = Route(comm, ranks[vertices]).send(stars)
    links = Route(comm, ranks[links[:, 0]]).send(halo.to_global(links.ravel()).reshape(-1, 2))
    halo.destroy()
    return _joined(stars, links), not anywhere(comm, ~has_block)


def _combine(halo: Halo, values: Floats | Ints | Mask, operation: MPI.Op) -> None:
    """Give every copy of a vertex the reduction over all its copies."""
    halo.reverse(values, operation)
    halo.forward(values)


def _stars(unknowns: Unknowns, has_block: Mask) -> tuple[Ints, Ints]:
    """Each pair of an unknown and a chosen vertex in whose star it is."""
    topology, members, vertices = unknowns.mesh.topology, [], []
    for dimension in range(3):
        chosen = np.flatnonzero(unknowns.entity_dimensions == dimension)
        topology.create_connectivity(dimension, 0)
        corners = topology.connectivity(dimension, 0).array.reshape(
            -1, (1, 2, len(edge_ends(unknowns.mesh)))[dimension]
        )
        corners = corners[unknowns.entities[chosen]]
        rows, columns = np.nonzero(has_block[corners])
        members.append(chosen[rows])
        vertices.append(corners[rows, columns])
    return np.concatenate(members), np.concatenate(vertices)


def _links(mesh: Mesh, shapes: CellShapes, is_stretched: Mask, halo: Halo) -> Ints:
    """Pairs of vertices that are close compared with their stretched cells, at most two at each vertex."""
    cells = np.flatnonzero(is_stretched)
    points = np.zeros((halo.size, 2))
    points[shapes.vertices, 0], points[shapes.vertices, 1] = shapes.x, shapes.y
    pairs = shapes.vertices[:, cells][edge_ends(mesh)].transpose(0, 2, 1)
    sides = np.linalg.norm(points[pairs[..., 0]] - points[pairs[..., 1]], axis=2)
    limits = np.broadcast_to(_SHORT * sides.max(axis=0), sides.shape)
    pairs, limits = pairs.reshape(-1, 2), limits.ravel()
    if len(shapes.vertices) == 3:
        # Edge k of a triangle faces its vertex k. Two that face one edge are coupled, and may be close.
        facing = shapes.vertices[:, cells].ravel()
        keys = pairs.min(axis=1).astype(np.int64) * halo.size + pairs.max(axis=1)
        order = np.argsort(keys)
        twins = np.flatnonzero(keys[order[1:]] == keys[order[:-1]])
        across = np.column_stack([facing[order[twins]], facing[order[twins + 1]]])
        pairs, limits = np.vstack([pairs, across]), np.concatenate([limits, limits[order[twins]]])
    lengths = np.linalg.norm(points[pairs[:, 0]] - points[pairs[:, 1]], axis=1)
    pairs, lengths = pairs[lengths < limits], lengths[lengths < limits]
    # Ties are broken alike on every rank.
    lengths *= 1 + 1e-9 * _scattered(halo.to_global(pairs.ravel())).reshape(-1, 2).sum(axis=1)
    second = np.zeros(halo.size)
    for _ in range(2):
        longer = np.where(lengths[:, None] > second[pairs], lengths[:, None], np.inf)
        second = np.full(halo.size, np.inf)
        np.minimum.at(second, pairs.ravel(), longer.ravel())
        _combine(halo, second, MPI.MIN)
    return pairs[lengths <= second[pairs].min(axis=1)]


def _scattered(numbers: Ints) -> Floats:
    """A fraction for each number that looks random."""
    return numbers * ((5**0.5 - 1) / 2) % 1


def _graph(links: Ints, size: int) -> csr_array:
    return csr_array((np.ones(links.size, bool), (links.ravel(), links[:, ::-1].ravel())), shape=(size, size))


def _lines(graph: csr_array) -> Ints:
    from scipy.sparse.csgraph import connected_components  # slow to import, and not always needed

    return connected_components(graph, directed=False)[1]


def _ranks_of_lines(links: Ints, halo: Halo) -> Ints:
    """For each vertex, the rank that gets its line: the owner of one of its vertices, chosen at random."""
    comm = halo.comm
    if comm.size == 1:
        return np.zeros(halo.size, np.int64)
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


def _joined(stars: Ints, links: Ints) -> Blocks:
    """One block for each line, ordered along it, from pairs (unknown, vertex) and links of vertices."""
    names, vertices = np.unique(np.concatenate([stars[:, 1], links.ravel()]), return_inverse=True)
    members, vertices, links = stars[:, 0], vertices[: len(stars)], vertices[len(stars) :].reshape(-1, 2)
    if len(links):
        graph = _graph(links, len(names))
        lines, position = _lines(graph)[vertices], np.argsort(cuthill_mckee(graph))[vertices]
        keys = lines.astype(np.int64) * (members.max(initial=0) + 1) + members
        _, kept, copies = np.unique(keys, return_index=True, return_inverse=True)
        members, lines = members[kept], lines[kept]
        order = np.lexsort((np.bincount(copies, position) / np.bincount(copies), lines))
    else:
        lines, order = vertices, np.argsort(vertices, kind="stable")
    sizes = np.bincount(lines)
    return Blocks(members[order], offsets(sizes[sizes > 0]).astype(np.int64))
