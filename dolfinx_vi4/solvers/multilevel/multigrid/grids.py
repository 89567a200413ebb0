"""The sizes of the grids, from the sizes of the mesh's cells."""

from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from dolfinx_vi4.arrays import Floats, Ints
from dolfinx_vi4.parallel.collective import anywhere, bounding_box
from dolfinx_vi4.solvers.multilevel import tuning
from dolfinx_vi4.solvers.multilevel.multigrid.bicubics import AXIS_BITS, Sites
from dolfinx_vi4.solvers.multilevel.multigrid.cell_shapes import CellShapes, unknowns_per_vertex
from dolfinx_vi4.solvers.multilevel.multigrid.transfer import Transfer
from dolfinx_vi4.system.unknowns import Unknowns


@dataclass(frozen=True, eq=False)
class GradedGrid:
    """A graded grid over the mesh's bounding box.

    Attributes:
        cells: The number of base cells along each axis.
        sites: The unknowns, or the coefficients of the finer grid, that this rank owns.
        octaves: For each site, log₂ of the ideal spacing there, in base cells. Its grade is that rounded.
    """

    cells: Ints
    sites: Sites
    octaves: Floats

    def coarser(self, nodes: Ints, transfer: Transfer) -> "GradedGrid":
        """The grid of half the resolution everywhere, sampled at this one's nodes. Collective."""
        cells, sites = (self.cells + 1) // 2, Sites.of_nodes(nodes)
        octaves = np.zeros(len(nodes))
        if anywhere(transfer.coarse.comm, sites.grades):
            # The mean over a node's support, so that scattered small cells do not refine every grid.
            octaves = np.maximum(transfer.means(self.octaves), sites.grades)
        grades = _capped(np.rint(octaves).astype(np.int64), cells)
        return GradedGrid(cells, Sites(sites.points / 2, grades, sites.functionals, 2 * sites.unit), octaves)


def _capped(grades: Ints, cells: Ints) -> Ints:
    """No grid is coarser than the first whose one cell covers the box."""
    return np.clip(grades, 0, int(cells.max() - 1).bit_length())


def first_grid(unknowns: Unknowns, shapes: CellShapes) -> GradedGrid:
    """A grid with about the same number of unknowns in each cell, however the mesh is graded."""
    mesh, comm = unknowns.mesh, unknowns.mesh.comm
    low, high = bounding_box(comm, mesh.geometry.x[:, :2])
    octaves = _log_spacing(unknowns, shapes)
    mean = comm.allreduce(octaves.sum()) / comm.allreduce(len(octaves))
    grades = np.rint(octaves - mean).astype(np.int64)
    finest_with_keys = int(np.log2((high - low).max()) - mean) + 2 - AXIS_BITS
    finest = max(comm.allreduce(int(grades.min(initial=0)), MPI.MIN), finest_with_keys)
    typical = np.maximum(np.rint((high - low) / 2**mean / np.sqrt(tuning.UNKNOWNS_PER_GRID_CELL)), 1).astype(
        np.int64
    )
    cells = typical << -finest
    unit = (high - low) / cells
    grades = _capped(grades - finest, cells)
    return GradedGrid(
        cells,
        Sites(((unknowns.points - low) / unit).clip(0), grades, unknowns.functionals[:, None], unit),
        octaves - mean - finest,
    )


def _log_spacing(unknowns: Unknowns, shapes: CellShapes) -> Floats:
    """log₂ of the side of the square that each unknown has to itself, smoothed over neighbouring cells.

    A stretched cell counts by its long side, since the smoother's lines deal with the short one.
    """
    topology, count = unknowns.mesh.topology, len(shapes.vertices)
    flat = shapes.vertices.ravel().astype(np.intp)
    area = shapes.area * np.maximum(shapes.stretch / tuning.STRETCH_SEEN_BY_GRIDS, 1)
    of_cells, valences = np.log(area), np.bincount(flat)
    for _ in range(1 + tuning.SIZE_SMOOTHINGS):
        at_vertices = np.bincount(flat, np.tile(of_cells, count)) / valences
        of_cells = at_vertices.take(flat).reshape(count, -1).mean(axis=0)
    log_area = np.empty(len(unknowns))
    for dimension, values in enumerate((at_vertices, None, of_cells)):
        chosen = np.flatnonzero(unknowns.entity_dimensions == dimension)
        entities = unknowns.entities[chosen]
        if values is None:
            topology.create_connectivity(1, 2)
            cells = topology.connectivity(1, 2)
            values, entities = of_cells, cells.array[cells.offsets[entities]]
        log_area[chosen] = values[entities]
    return (log_area - np.log(unknowns_per_vertex(unknowns) * (count - 2) / 2)) / np.log(4)
