"""Functions as images. Each rank paints its own cells, so that only pixels and lines are gathered."""

import math

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from dolfinx_vi4.arrays import Floats, Ints, spans
from dolfinx_vi4.io.meshes.cell_arrays import cross
from dolfinx_vi4.io.named_results import lattice_space, on_lattice
from dolfinx_vi4.mesh.cells import along_edges, entities_of_cells, geometry_element, owned_cells, positions
from dolfinx_vi4.mesh.topology import boundary_facets
from dolfinx_vi4.parallel.collective import bounding_box

_PIXELS = 900  # along the longer side
_SAMPLES = 250  # across the mesh: coarser meshes have their cells subdivided
_FINEST_SUBDIVISION = 10
_MOST_PIECES = 1_000_000  # of all cells together
_SLACK = 1e-3  # by which triangles overlap, or rounding would leave gaps between them
_BATCH = 2**20  # pixels tested at once


class Raster:
    """A grid of pixels over a mesh. Every method is collective, and its result is right on rank 0.

    Attributes:
        low, high: The corners of the image.
        pixel: The sides of a pixel.
        degree: The number of parts into which each edge of a cell is divided.
        shape: Its rows, which run up in y, and its columns.
    """

    def __init__(self, mesh: Mesh) -> None:
        self._mesh = mesh
        cells = mesh.topology.index_map(2)
        self.degree = _subdivisions(mesh)
        space = lattice_space(mesh, self.degree)
        self._reference = space.element.interpolation_points
        self._nodes = space.tabulate_dof_coordinates()[space.dofmap.list[: cells.size_local], :2]
        self.low, self.high = bounding_box(mesh.comm, self._nodes.reshape(-1, 2))
        sides = self.high - self.low
        self._counts = np.maximum(np.ceil(_PIXELS * (sides / sides.max())), 90).astype(int)
        self.pixel = sides / self._counts
        self.shape = int(self._counts[1]), int(self._counts[0])

    def image(self, function: fem.Function) -> Floats:
        """A scalar Function at the centres of the pixels, and NaN off the mesh."""
        return self.painted(on_lattice(function, self.degree))

    def painted(self, values: Floats) -> Floats:
        """The same, from values on the lattice of ``degree``."""
        from scipy.spatial import Delaunay  # slow to import

        pieces = Delaunay(self._reference).simplices
        corners = self._nodes[:, pieces].reshape(-1, 3, 2)
        return self.triangles(corners, values[: len(self._nodes), pieces].reshape(-1, 3))

    def triangles(self, corners: Floats, values: Floats) -> Floats:
        """The same, from values at the ``corners`` (n, 3, 2) of any triangles."""
        painted = np.full(self.shape, -np.inf)
        _paint(painted, (corners - self.low) / self.pixel - 0.5, values)
        self._mesh.comm.Allreduce(MPI.IN_PLACE, painted, MPI.MAX)
        return np.where(np.isfinite(painted), painted, np.nan)

    def merged(self, points: Floats, values: Floats) -> tuple[Floats, Floats]:
        """The points of all ranks, but only one in each pixel, with the sums of their rows of values."""
        rows = np.column_stack([points, values])
        rows = self._merged(self._gathered(self._merged(rows)))
        return rows[:, :2], rows[:, 2:]

    def pixels(self, points: Floats) -> tuple[Ints, Ints]:
        """The row and the column of each point. Not collective."""
        columns, rows = ((points - self.low) / self.pixel).astype(int).clip(0, self._counts - 1).T
        return rows, columns

    def peak(self, values: Floats) -> tuple[float, Floats]:
        """Of values on the lattice, that of the greatest magnitude, and its point."""
        values, own = values[: len(self._nodes)].ravel(), (0.0, self.low)
        if len(values):
            best = np.nan_to_num(np.abs(values)).argmax()
            own = float(values[best]), self._nodes.reshape(-1, 2)[best]
        return max(self._mesh.comm.allgather(own), key=lambda found: abs(found[0]))

    def outline(self) -> Floats:
        """The points along each edge of the boundary."""
        return self.edges(np.flatnonzero(boundary_facets(self._mesh)))

    def edges(self, facets: Ints | None = None) -> Floats:
        """The points (edge, point, 2) along ``facets``; or along all edges, but one to a pixel at most."""
        mesh, of_cells = self._mesh, entities_of_cells(self._mesh, 1)
        owned, first = np.unique(of_cells, return_index=True)
        chosen = owned < mesh.topology.index_map(1).size_local
        if facets is not None:
            chosen &= np.isin(owned, facets)
        cells, sides = np.divmod(first[chosen], of_cells.shape[1])
        fractions = np.linspace(0, 1, 2 if geometry_element(mesh).degree == 1 else 9)
        lines = np.empty((len(cells), len(fractions), 2))
        for side, points in enumerate(along_edges(mesh, fractions)):
            lines[sides == side] = np.moveaxis(positions(mesh, points, cells[sides == side]), 0, 2)
        if facets is None:
            lines = lines[np.unique(self._pixel_numbers(lines.mean(axis=1)), return_index=True)[1]]
        return self._gathered(lines)

    def _merged(self, rows: Floats) -> Floats:
        _, first, pixels = np.unique(self._pixel_numbers(rows[:, :2]), return_index=True, return_inverse=True)
        sums = [np.bincount(pixels, column, len(first)) for column in rows[:, 2:].T]
        return np.column_stack([rows[first, :2], *sums])

    def _pixel_numbers(self, points: Floats) -> Ints:
        return ((points - self.low) / self.pixel).astype(int) @ [1, self._counts[0] + 1]

    def _gathered(self, rows: Floats) -> Floats:
        return np.concatenate(self._mesh.comm.gather(rows) or [rows])


def _subdivisions(mesh: Mesh) -> int:
    """Enough for the largest cell, which on a graded mesh is far above the mean. Collective."""
    low, high = bounding_box(mesh.comm, mesh.geometry.x[:, :2])
    largest = mesh.comm.allreduce(mesh.h(2, owned_cells(mesh)).max(initial=0.0), MPI.MAX)
    affordable = math.sqrt(_MOST_PIECES / mesh.topology.index_map(2).size_global)
    wanted = _SAMPLES * largest / np.hypot(*(high - low))
    return max(int(min(wanted + 0.5, affordable, _FINEST_SUBDIVISION)), 1)


def _paint(image: Floats, corners: Floats, values: Floats) -> None:
    """Interpolate linearly within triangles, in coordinates that put the pixels' centres at integers."""
    first = np.ceil(corners.min(axis=1) - _SLACK).astype(int)
    extents = np.floor(corners.max(axis=1) + _SLACK).astype(int) - first + 1
    a, b = corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0]
    areas = cross(a, b)
    counts = extents.prod(axis=1) * (areas != 0)
    if not len(corners):
        return
    batches = np.flatnonzero(np.diff(np.cumsum(counts) // _BATCH)) + 1
    for batch in np.split(np.arange(len(corners)), batches):
        triangle = np.repeat(batch, counts[batch])
        row, column = np.divmod(spans(np.zeros_like(batch), counts[batch]), extents[triangle, 0])
        pixel = first[triangle] + np.column_stack([column, row])
        offset = pixel - corners[triangle, 0]
        s, t = cross(offset, b[triangle]) / areas[triangle], cross(a[triangle], offset) / areas[triangle]
        weights = np.column_stack([1 - s - t, s, t])
        inside = weights.min(axis=1) >= -_SLACK
        image[pixel[inside, 1], pixel[inside, 0]] = (weights * values[triangle]).sum(axis=1)[inside]
