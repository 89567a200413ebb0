"""Functions as images. Each rank paints its own cells, so that only pixels and the outline are gathered."""

import math

from mpi4py import MPI

import basix
import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh, exterior_facet_indices

from dolfinx_vi4.arrays import Floats, Ints
from dolfinx_vi4.io.sampling import lattice_space, on_lattice
from dolfinx_vi4.parallel.collective import bounding_box

_PIXELS = 900  # along the longer side
_SAMPLES = 250  # across a square mesh: coarser meshes have their cells subdivided
_FINEST_SUBDIVISION = 10
_SLACK = 1e-3  # by which triangles overlap, or rounding would leave gaps between them
_BATCH = 2**20  # pixels tested at once


class Raster:
    """A grid of pixels over a mesh. Every method is collective, and its result is right on rank 0.

    Attributes:
        low, high: The corners of the image.
        shape: Its rows, which run up in y, and its columns.
    """

    def __init__(self, mesh: Mesh) -> None:
        self._mesh = mesh
        cells = mesh.topology.index_map(2)
        self._degree = min(math.ceil(_SAMPLES / math.sqrt(cells.size_global)), _FINEST_SUBDIVISION)
        space = lattice_space(mesh, self._degree)
        self._reference = space.element.interpolation_points
        self._nodes = space.tabulate_dof_coordinates()[space.dofmap.list[: cells.size_local], :2]
        self.low, self.high = bounding_box(mesh.comm, self._nodes.reshape(-1, 2))
        sides = self.high - self.low
        self._counts = np.maximum(np.ceil(_PIXELS * (sides / sides.max())), 32).astype(int)
        self._pixel = sides / self._counts
        self.shape = int(self._counts[1]), int(self._counts[0])

    def image(self, function: fem.Function) -> Floats:
        """The values at the centres of the pixels, and NaN off the mesh."""
        values = on_lattice(function, self._degree)[: len(self._nodes), :, 0]
        from scipy.spatial import Delaunay  # slow to import

        pieces = Delaunay(self._reference).simplices
        corners = ((self._nodes - self.low) / self._pixel - 0.5)[:, pieces].reshape(-1, 3, 2)
        painted = np.full(self.shape, -np.inf)
        _paint(painted, corners, values[:, pieces].reshape(-1, 3))
        self._mesh.comm.Allreduce(MPI.IN_PLACE, painted, MPI.MAX)
        return np.where(np.isfinite(painted), painted, np.nan)

    def thinned(self, points: Floats) -> Floats:
        """The points of all ranks, but only one in each pixel."""
        kept = np.unique(((points - self.low) / self._pixel).astype(int), axis=0, return_index=True)[1]
        return self._gathered(points[kept])

    def outline(self) -> Floats:
        """The points along each edge of the boundary."""
        topology = self._mesh.topology
        topology.create_connectivity(1, 2)
        topology.create_connectivity(2, 1)
        facets = exterior_facet_indices(topology)
        pairs = fem.compute_integration_domains(fem.IntegralType.exterior_facet, topology, facets)
        cells, sides = pairs.reshape(-1, 2).T
        cell_type = self._mesh.basix_cell()
        ends = np.asarray(basix.geometry(cell_type))[basix.topology(cell_type)[1]]
        along = ends[:, :1] + np.linspace(0, 1, self._degree + 1)[:, None] * (ends[:, 1:] - ends[:, :1])
        nodes_of_side = np.abs(along[:, :, None] - self._reference).sum(axis=3).argmin(axis=2)
        return self._gathered(self._nodes[cells[:, None], nodes_of_side[sides]])

    def _gathered(self, rows: Floats) -> Floats:
        return np.concatenate(self._mesh.comm.gather(rows) or [rows])


def _paint(image: Floats, corners: Floats, values: Floats) -> None:
    """Interpolate linearly within triangles, in coordinates that put the pixels' centres at integers."""
    first = np.ceil(corners.min(axis=1) - _SLACK).astype(int)
    extents = np.floor(corners.max(axis=1) + _SLACK).astype(int) - first + 1
    a, b = corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0]
    areas = _cross(a, b)
    counts = extents.prod(axis=1) * (areas != 0)
    batches = np.flatnonzero(np.diff(np.cumsum(counts) // _BATCH)) + 1
    for batch in np.split(np.arange(len(corners)), batches):
        triangle = np.repeat(batch, counts[batch])
        row, column = np.divmod(_counting_up(counts[batch]), extents[triangle, 0])
        pixel = first[triangle] + np.column_stack([column, row])
        offset = pixel - corners[triangle, 0]
        s, t = _cross(offset, b[triangle]) / areas[triangle], _cross(a[triangle], offset) / areas[triangle]
        weights = np.column_stack([1 - s - t, s, t])
        inside = weights.min(axis=1) >= -_SLACK
        image[pixel[inside, 1], pixel[inside, 0]] = (weights * values[triangle]).sum(axis=1)[inside]


def _cross(a: Floats, b: Floats) -> Floats:
    return a[:, 0] * b[:, 1] - a[:, 1] * b[:, 0]


def _counting_up(counts: Ints) -> Ints:
    """0, 1, …, n − 1 for each n in turn."""
    return np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
