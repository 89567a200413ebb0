"""The vertices, edges and cells of a mesh whose cells are affine images of the reference cell."""

from typing import Any

import basix
import numpy as np
from dolfinx import la
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from dolfinx_vi4.arrays import EPSILON, Floats, Ints
from dolfinx_vi4.mesh.cells import cell_nodes, edge_ends, entities_of_cells, geometry_element, local_cells
from dolfinx_vi4.mesh.checks import require_plane
from dolfinx_vi4.mesh.outline import CORNER, STRAIGHT
from dolfinx_vi4.parallel.collective import anywhere, bounding_box, require
from dolfinx_vi4.parallel.halo import local_size

# Mesh generators place nodes to about this fraction of a cell's width.
_MISPLACED = 1e-7
_TURNED = (
    "The mesh is periodic, and the sides that it joins are not translations of each other. Morley, Argyris, "
    "BognerFoxSchmit and enrich() cannot carry derivatives across such a seam. Use element=C0IP()."
)


class Skeleton:
    """Arrays over this rank's entities, ghosts included. All ranks orient an edge alike. Collective.

    Attributes:
        shape: "triangles", "rectangles" (axis-parallel), "general quadrilaterals" or "curved cells".
        jacobians: For each cell, the derivative of its affine map.
        tangents, normals, edge_lengths: For each edge. The tangent runs from its first end to its second.
        vertex_lengths: The mean length of the edges at each vertex.
        in_line: For each vertex, the largest angle between its edges that may be due to rounding.
    """

    def __init__(self, mesh: Mesh) -> None:
        require_plane(
            mesh, "Each of enrich(), Morley, Argyris and BognerFoxSchmit", "Use Lagrange functions."
        )
        self.mesh = mesh
        topology = mesh.topology
        topology.create_connectivity(1, 0)
        topology.create_connectivity(1, 2)
        self.index_maps = [topology.index_map(dimension) for dimension in range(3)]
        self.owned = [index_map.size_local for index_map in self.index_maps]
        self.counts = [local_size(index_map) for index_map in self.index_maps]
        self.cell_vertices, self.cell_edges = entities_of_cells(mesh, 0), entities_of_cells(mesh, 1)

        corners = self.cell_vertices.shape[1]
        nodes = np.moveaxis(cell_nodes(mesh, local_cells(mesh)), 0, 2)
        self.points = np.empty((self.counts[0], 2))
        self.points[self.cell_vertices] = nodes[:, :corners]
        self._rounding = 8 * EPSILON * float(np.abs(bounding_box(mesh.comm, self.points)).max())
        self.jacobians = (nodes[:, 1:3] - nodes[:, :1]).swapaxes(1, 2)
        self.shape = self._classify(nodes, corners)

        ends = topology.connectivity(1, 0).array.reshape(-1, 2)
        numbers = self.index_maps[0].local_to_global(np.arange(self.counts[0], dtype=np.int32))
        self.edge_vertices: Ints = np.take_along_axis(ends, numbers[ends].argsort(axis=1), axis=1)
        # On a periodic mesh a vertex is in several places, so only a cell can measure its edges.
        first, second = edge_ends(mesh).T
        is_reversed = self.cell_vertices[:, first] != self.edge_vertices[self.cell_edges, 0]
        sides = (nodes[:, second] - nodes[:, first]) * np.where(is_reversed, -1, 1)[..., None]
        chords, self.midpoints = np.empty((2, self.counts[1], 2))
        chords[self.cell_edges] = sides
        self.midpoints[self.cell_edges] = (nodes[:, first] + nodes[:, second]) / 2
        self._centres = nodes[:, :corners].mean(axis=1)
        slack = STRAIGHT * np.abs(sides).max(axis=2, keepdims=True) + self._rounding
        require(mesh.comm, (np.abs(chords[self.cell_edges] - sides) <= slack).all(), _TURNED)
        if self.shape == "rectangles":
            chords, self.jacobians = _along_axes(chords), _along_axes(self.jacobians)
        self.edge_lengths: Floats = np.hypot(*chords.T)
        self.tangents = chords / self.edge_lengths[:, None]
        self.normals = self.tangents[:, ::-1] * [1, -1]
        own = self.edge_vertices[: self.owned[1]]
        total = self.sum_at(0, own, self.edge_lengths[: len(own), None])
        self.vertex_lengths = total / self.count_at(0, own)
        self.in_line = np.maximum(STRAIGHT, 4 * self._rounding / self.vertex_lengths)

    def sum_at(self, dimension: int, entities: Ints, terms: NDArray[Any]) -> Floats:
        """For each entity, the sum of the terms that all ranks address to it. Collective.

        The leading axes of ``terms`` broadcast against ``entities``; any further ones are kept.
        """
        shape = terms.shape[entities.ndim :]
        vector = la.vector(self.index_maps[dimension], int(np.prod(shape)))
        sums = vector.array.reshape(self.counts[dimension], *shape)
        np.add.at(sums, entities, terms)
        vector.scatter_reverse(la.InsertMode.add)
        vector.scatter_forward()
        return np.array(sums)

    def count_at(self, dimension: int, entities: Ints) -> Floats:
        """How often all ranks together name each entity. Collective."""
        return self.sum_at(dimension, entities, np.ones(entities.shape))

    def outward_signs(self, edges: Ints) -> Floats:
        """+1 where a boundary edge's normal leaves the mesh, else −1."""
        links = self.mesh.topology.connectivity(1, 2)
        centres = self._centres[links.array[links.offsets[edges]]]
        return np.sign(np.einsum("ei,ei->e", self.midpoints[edges] - centres, self.normals[edges]))

    def _classify(self, nodes: Floats, corners: int) -> str:
        cell = self.mesh.basix_cell()
        reference = geometry_element(self.mesh).points
        offsets = nodes - nodes[:, :1]
        longest = np.abs(offsets).max(axis=(1, 2))
        slack = (_MISPLACED * np.abs(np.linalg.det(self.jacobians)) / longest + self._rounding)[:, None, None]
        straight = basix.create_element(basix.ElementFamily.P, cell, 1).tabulate(0, reference)[0, ..., 0]
        if anywhere(self.mesh.comm, np.abs(straight @ offsets[:, :corners] - offsets) > slack):
            return "curved cells"
        if cell == basix.CellType.triangle:
            return "triangles"
        upright = basix.geometry(cell) @ _along_axes(self.jacobians).swapaxes(1, 2)
        skewed = anywhere(self.mesh.comm, np.abs(upright - offsets[:, :corners]) > slack)
        return "general quadrilaterals" if skewed else "rectangles"


def _along_axes(vectors: Floats) -> Floats:
    """The vectors, whose components lie along axis 1, with the smaller component cleared."""
    return np.where(np.abs(vectors) == np.abs(vectors).max(axis=1, keepdims=True), vectors, 0.0)


def turns(skeleton: Skeleton, edges: Ints) -> Floats:
    """At each vertex where just two of the ranks' owned ``edges`` meet, the angle by which they turn.

    It is positive where the boundary is convex, and zero on straight lines and at other vertices. Collective.
    """
    ends = skeleton.edge_vertices[edges]
    outwards = skeleton.sum_at(
        0, ends, (skeleton.normals[edges] * skeleton.outward_signs(edges)[:, None])[:, None]
    )
    away = skeleton.sum_at(0, ends, skeleton.tangents[edges, None] * [[1], [-1]])
    angles = 2 * np.arcsin(np.minimum(np.hypot(*away.T) / 2, 1))
    turning = (skeleton.count_at(0, ends) == 2) & (skeleton.in_line < angles)
    return np.where(turning, np.copysign(angles, -np.einsum("vi,vi->v", away, outwards)), 0.0)


def gentle_turns(skeleton: Skeleton, edges: Ints) -> Floats:
    """``turns`` without the true corners: those of a polygon that stands for a curve. Collective."""
    angles = turns(skeleton, edges)
    return np.where(np.abs(angles) < CORNER, angles, 0.0)
