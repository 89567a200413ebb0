"""All that the multigrid reads from the mesh: its box, the unknowns' spacing, and the smoother's blocks.

A block is the star of a vertex, which holds the unknowns of that vertex and of the edges, faces and cells
that touch it. Across stretched cells, stars are joined into lines. An interval is one line, so is factorised.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

from mpi4py import MPI

import basix
import numpy as np
from dolfinx.mesh import Mesh
from scipy.sparse import csr_array

from dolfinx_vi4.arrays import Floats, Ints, Mask, offsets, spans
from dolfinx_vi4.linalg import keys
from dolfinx_vi4.linalg.skyline import cuthill_mckee
from dolfinx_vi4.mesh.cells import (
    adjugates,
    cell_corners,
    edge_ends,
    entities_of_cells,
    is_simplex,
    reference_corners,
)
from dolfinx_vi4.parallel.collective import Route, anywhere, bounding_box
from dolfinx_vi4.parallel.halo import Halo, local_size
from dolfinx_vi4.system.unknowns import Unknowns

# Grids take no cell to be flatter than this, since the smoother's lines deal with its short side.
_FLATNESS_SEEN_BY_GRIDS = 4
# Cell sizes are averaged over neighbours this often, so that one small cell does not refine a grid.
_SIZE_SMOOTHINGS = 2
# Point sweeps lose their effect on cells stretched more than this, so those cells get blocks.
_STRETCHED = 1.7
# Vertices that are closer than this fraction of their cell's longest edge are relaxed in one line.
_SHORT_LINK = 0.5
# With more unknowns than this for each vertex, as from degree 3, every vertex gets a block.
_HIGH_ORDER = 8
# The vertices, edges, faces and cells to each vertex of an unbounded structured mesh.
_ENTITIES_PER_VERTEX = {
    "interval": (1, 1),
    "triangle": (1, 3, 2),
    "quadrilateral": (1, 2, 1),
    "tetrahedron": (1, 7, 12, 6),
    "hexahedron": (1, 3, 3, 1),
}
# Few enough for the cache.
_CELLS_AT_ONCE = 8192
# A sort key packs a block's number above this many bits of an unknown's.
_MEMBER_BITS = 36


class Blocks(NamedTuple):
    """Block k holds the unknowns with the global numbers ``members[bounds[k]:bounds[k + 1]]``."""

    members: Ints
    bounds: Ints

    def take(self, is_chosen: Mask) -> "Blocks":
        starts, sizes = self.bounds[:-1][is_chosen], np.diff(self.bounds)[is_chosen]
        return Blocks(self.members[spans(starts, sizes)], offsets(sizes).astype(np.int64))


class MeshSurvey(NamedTuple):
    """What the grids and the fine smoother are made from.

    Attributes:
        box: The lower and upper corners of the box round the whole mesh.
        log_spacing: For each unknown, log₂ of the side of the square or cube that it has to itself.
        blocks: Those that this rank relaxes.
        is_covered: Whether every star, on every rank, is in a block.
    """

    box: tuple[Floats, Floats]
    log_spacing: Floats
    blocks: Blocks
    is_covered: bool


def survey(unknowns: Unknowns) -> MeshSurvey:
    """Collective."""
    mesh = unknowns.mesh
    shapes, entities = _CellShapes.of(mesh), _ENTITIES_PER_VERTEX[mesh.topology.cell_type.name]
    on_entity = _most_on_an_entity(unknowns)
    # As on an unbounded mesh: were the boundary counted, grids would miss the lines of a regular one.
    per_vertex = sum(entities[dimension] * count for dimension, count in on_entity.items())
    return MeshSurvey(
        bounding_box(mesh.comm, mesh.geometry.x[:, : mesh.topology.dim]),
        _log_spacing(unknowns, shapes, list(on_entity), per_vertex / entities[-1]),
        *_choose_blocks(unknowns, shapes, list(on_entity), everywhere=per_vertex > _HIGH_ORDER),
    )


@dataclass(frozen=True, eq=False)
class _CellShapes:
    """The cells of this rank, ghosts included, taken as straight-sided.

    Attributes:
        vertices: Shape (corners, cells).
        volume: Of each cell; in the plane, its area.
        stretch: a, for a rectangle of sides a ≥ 1 and 1 or its half, and likewise for any other shape.
        flatness: Roughly the second shortest side over the shortest. It is the stretch, but for a needle.
    """

    vertices: Ints
    volume: Floats
    stretch: Floats
    flatness: Floats

    @classmethod
    def of(cls, mesh: Mesh) -> "_CellShapes":
        vertices, dimension = np.ascontiguousarray(entities_of_cells(mesh, 0).T), mesh.topology.dim
        corners, count = reference_corners(mesh), vertices.shape[1]
        # Corners times this matrix give the best linear map from a regular simplex or a cube.
        fit = np.linalg.svd(corners - corners.mean(axis=0), full_matrices=False)[0].T
        # The part of a square or a cube that structured meshes are made of counts as not stretched.
        unit = np.tri(dimension + 1, dimension, -1) if is_simplex(mesh) else corners
        measures = np.empty((3, count))
        for first in range(0, count, _CELLS_AT_ONCE):
            last = min(first + _CELLS_AT_ONCE, count)
            x = cell_corners(mesh, np.arange(first, last))
            measures[:, first:last] = _measures(fit @ (x - x[:, :1]))
        measures /= _measures(fit @ unit.T[..., None])
        determinant, norm, adjugate_norm = measures
        mean = np.maximum(norm * adjugate_norm / determinant, 1)  # of the stretch and its inverse
        stretch = flatness = mean + np.sqrt(mean**2 - 1)
        if dimension == 3:
            flatness = np.minimum(stretch, 2 * adjugate_norm**2 / (norm * determinant))
        volume = determinant / (math.factorial(dimension) if is_simplex(mesh) else 1)
        return cls(vertices, volume, stretch, flatness)


def _measures(matrices: Floats) -> list[Floats]:
    """|det J|, and Frobenius' norms of J and its adjugate, for matrices indexed (row, column, n)."""
    adjugate = adjugates(matrices)
    determinants = np.abs(np.einsum("jn,jn->n", matrices[0], adjugate[:, 0]))
    return [determinants, *(np.sqrt(np.einsum("ijn,ijn->n", each, each)) for each in (matrices, adjugate))]


def _most_on_an_entity(unknowns: Unknowns) -> dict[int, int]:
    """For each dimension whose entities have unknowns on some rank, the most that one has."""
    mesh, most = unknowns.mesh, {}
    for dimension in range(mesh.topology.dim + 1):
        on_entities = np.bincount(unknowns.entities.compress(unknowns.entity_dimensions == dimension))
        if count := mesh.comm.allreduce(int(on_entities.max(initial=0)), MPI.MAX):
            most[dimension] = count
    return most


def _log_spacing(unknowns: Unknowns, shapes: _CellShapes, dimensions: list[int], per_cell: float) -> Floats:
    """From the geometric mean of the volumes of the cells nearby."""
    topology = unknowns.mesh.topology
    corners, count = shapes.vertices.shape
    starts, vertices = np.arange(0, corners * count + 1, corners), entities_of_cells(unknowns.mesh, 0).ravel()
    size = local_size(topology.index_map(0))
    means = csr_array((np.full(len(vertices), 1 / corners), vertices, starts.astype(np.int32)), (count, size))
    of_cells = np.log(shapes.volume * np.maximum(shapes.flatness / _FLATNESS_SEEN_BY_GRIDS, 1))
    weights = means.T @ np.ones(count)
    for _ in range(1 + _SIZE_SMOOTHINGS):
        at_vertices = means.T @ of_cells / weights
        of_cells = means @ at_vertices
    log_volume = np.empty(len(unknowns))
    for dimension in dimensions:
        chosen = np.flatnonzero(unknowns.entity_dimensions == dimension)
        entities = unknowns.entities[chosen]
        if 0 < dimension < topology.dim:
            topology.create_connectivity(dimension, topology.dim)
            cells = topology.connectivity(dimension, topology.dim)
            entities = cells.array[cells.offsets[entities]]
        log_volume[chosen] = (of_cells if dimension else at_vertices)[entities]
    return (log_volume - np.log(per_cell)) / np.log(2**topology.dim)


def _choose_blocks(
    unknowns: Unknowns, shapes: _CellShapes, dimensions: list[int], everywhere: bool
) -> tuple[Blocks, bool]:
    """A block for every vertex, or else for those of stretched cells; and whether that is all."""
    mesh, comm = unknowns.mesh, unknowns.mesh.comm
    is_interval = mesh.topology.dim == 1
    is_stretched = (shapes.stretch > _STRETCHED) | is_interval
    if not (everywhere or anywhere(comm, is_stretched)):
        return Blocks(np.zeros(0, np.int64), np.zeros(1, np.int64)), False
    index_map = mesh.topology.index_map(0)
    halo = Halo(comm, index_map.size_local, index_map.ghosts)
    links = shapes.vertices.astype(np.int64) if is_interval else _links(mesh, shapes, is_stretched, halo)
    # Most vertices of a solid touch some poor cell, and stars of one unknown would only repeat a point sweep.
    needs_lines = mesh.topology.dim == 3 and dimensions == [0]
    has_block = np.full(halo.size, everywhere)
    has_block[links if needs_lines else shapes.vertices[:, is_stretched]] = True
    _combine(halo, has_block, MPI.MAX)
    members, vertices = _stars(unknowns, dimensions)
    is_kept = has_block.take(vertices)
    members, vertices = members[is_kept], vertices[is_kept]
    if comm.size > 1:
        ranks, first = _ranks_of_lines(links, halo), sum(comm.allgather(len(unknowns))[: comm.rank])
        route = Route(comm, ranks[vertices])
        members, vertices = route.send(members + first), route.send(halo.to_global(vertices))
        links = Route(comm, ranks[links[0]]).send(halo.to_global(links).T).T
    halo.destroy()
    return _joined(members, vertices, links), not anywhere(comm, ~is_kept)


def _combine(halo: Halo, values: Floats | Ints | Mask, operation: MPI.Op) -> None:
    """Give every copy of a vertex the reduction over all its copies."""
    halo.reverse(values, operation)
    halo.forward(values)


def _stars(unknowns: Unknowns, dimensions: list[int]) -> tuple[Ints, Ints]:
    """Each pair of an unknown and a vertex in whose star it is."""
    topology, members, vertices = unknowns.mesh.topology, [], []
    for dimension in dimensions:
        count = len(basix.topology(unknowns.mesh.basix_cell())[dimension][0])
        chosen = np.flatnonzero(unknowns.entity_dimensions == dimension)
        topology.create_connectivity(dimension, 0)
        corners = topology.connectivity(dimension, 0).array.reshape(-1, count)
        members.append(np.repeat(chosen, count))
        vertices.append(corners.take(unknowns.entities[chosen], axis=0).ravel())
    return np.concatenate(members), np.concatenate(vertices, dtype=np.int64)


def _links(mesh: Mesh, shapes: _CellShapes, is_stretched: Mask, halo: Halo) -> Ints:
    """The ends, shape (2, n), of the short edges of stretched cells.

    Each vertex keeps only its two shortest, or lines would merge into blocks too wide to factorise.
    """
    cells, ends = np.flatnonzero(is_stretched), edge_ends(mesh).T
    vertices = shapes.vertices.take(cells, axis=1)
    squares = np.sum([(x[ends[0]] - x[ends[1]]) ** 2 for x in cell_corners(mesh, cells)], axis=0)
    is_short = squares < _SHORT_LINK**2 * squares.max(axis=0)
    links, squares = vertices[ends][:, is_short].astype(np.int64, order="C"), squares[is_short]
    # Ties are broken alike on every rank.
    squares *= 1 + 1e-9 * _scattered(halo.to_global(links)).sum(axis=0)
    shortest = np.zeros(halo.size)
    for _ in range(2):
        longer = np.where(squares > shortest[links], squares, np.inf)
        shortest = np.full(halo.size, np.inf)
        np.minimum.at(shortest, links.ravel(), longer.ravel())
        _combine(halo, shortest, MPI.MIN)
    return links.compress(squares <= shortest[links].min(axis=0), axis=1)


def _scattered(numbers: Ints) -> Floats:
    """A fraction for each number that looks random."""
    return np.asarray(numbers * ((5**0.5 - 1) / 2) % 1, float)


def _graph(links: Ints, size: int) -> csr_array:
    return csr_array((np.ones(links.size, bool), (links.ravel(), links[::-1].ravel())), shape=(size, size))


def _lines(graph: csr_array) -> Ints:
    from scipy.sparse.csgraph import connected_components  # slow to import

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
    if links.size:
        names, places = keys.number(np.concatenate([vertices, links.ravel()]), repeats=4)
        vertices, ends = np.split(places.astype(np.int32), [len(vertices)])
        graph = _graph(ends.reshape(2, -1), len(names))
        order = cuthill_mckee(graph)
        line_at = _lines(graph)[order].astype(np.int64)
        positions, members = _unpacked(np.sort(_packed(np.argsort(order)[vertices], members)))
        # An edge along a line is in two of its stars.
        pairs, _ = keys.number(_packed(line_at[positions], members), repeats=1)
    else:
        lowest = vertices.min() if len(vertices) else 0
        pairs = np.sort(_packed(vertices - lowest, members))
    blocks, members = _unpacked(pairs)
    starts = np.flatnonzero(np.diff(blocks, prepend=-1))
    return Blocks(members, np.append(starts, len(members)))


def _packed(blocks: Ints, members: Ints) -> Ints:
    return blocks << _MEMBER_BITS | members


def _unpacked(pairs: Ints) -> tuple[Ints, Ints]:
    return pairs >> _MEMBER_BITS, pairs & ((1 << _MEMBER_BITS) - 1)
