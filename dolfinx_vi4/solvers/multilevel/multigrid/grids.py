"""The sizes of the grids, from the sizes of the mesh's cells."""

from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from dolfinx_vi4.arrays import Floats, Ints
from dolfinx_vi4.parallel.collective import bounding_box
from dolfinx_vi4.solvers.multilevel.multigrid.bicubics import AXIS_BITS, Sites
from dolfinx_vi4.system.unknowns import Unknowns

# A node has four coefficients, so this makes the first grid a quarter of the problem.
_UNKNOWNS_PER_CELL = 16


@dataclass(frozen=True, eq=False)
class GradedGrid:
    """A graded grid over the mesh's bounding box, with ``cells`` base cells along each axis."""

    cells: Ints
    sites: Sites

    def coarser(self, nodes: Ints) -> "GradedGrid":
        """The grid of half the resolution everywhere, sampled at this one's nodes."""
        cells, sites = (self.cells + 1) // 2, Sites.of_nodes(nodes)
        return GradedGrid(
            cells, Sites(sites.points / 2, _capped(sites.grades, cells), sites.functionals, 2 * sites.unit)
        )


def _capped(grades: Ints, cells: Ints) -> Ints:
    """No grid is coarser than the first whose one cell covers the box."""
    return np.clip(grades, 0, int(cells.max() - 1).bit_length())


def first_grid(unknowns: Unknowns) -> GradedGrid:
    """A grid with about the same number of unknowns in each cell, however the mesh is graded."""
    mesh, comm = unknowns.mesh, unknowns.mesh.comm
    low, high = bounding_box(comm, mesh.geometry.x[:, :2])
    octaves = np.log2(_spacing(unknowns))
    mean = comm.allreduce(octaves.sum()) / comm.allreduce(len(octaves))
    grades = np.rint(octaves - mean).astype(np.int64)
    finest_with_keys = int(np.log2((high - low).max()) - mean) + 4 - AXIS_BITS
    finest = max(comm.allreduce(int(grades.min(initial=0)), MPI.MIN), finest_with_keys)
    typical = np.maximum(np.rint((high - low) / 2**mean / np.sqrt(_UNKNOWNS_PER_CELL)), 1).astype(np.int64)
    cells = typical << -finest
    unit = (high - low) / cells
    grades = _capped(grades - finest, cells)
    return GradedGrid(
        cells, Sites((unknowns.points - low) / unit, grades, unknowns.functionals[:, None], unit)
    )


def _spacing(unknowns: Unknowns) -> Floats:
    """The side of the square that each unknown has to itself, smoothed over neighbouring cells."""
    mesh = unknowns.mesh
    topology = mesh.topology
    count = 3 if topology.cell_type.name == "triangle" else 4
    vertices = topology.connectivity(2, 0).array.reshape(-1, count)
    x, y = (
        np.ascontiguousarray(mesh.geometry.x[:, axis])[mesh.geometry.dofmaps[0][:, :count].T]
        for axis in (0, 1)
    )
    # Half the cross product of two sides of a triangle, or of the diagonals of a quadrilateral.
    area = np.abs((x[-1] - x[0]) * (y[2] - y[1]) - (y[-1] - y[0]) * (x[2] - x[1])) / 2
    flat = vertices.ravel()
    at_vertices = np.bincount(flat, np.repeat(np.log(area), count)) / np.bincount(flat)
    of_cells = at_vertices[vertices.T].mean(axis=0)
    log_area = np.empty(len(unknowns))
    for dimension, values in enumerate((at_vertices, None, of_cells)):
        chosen = np.flatnonzero(unknowns.entity_dimensions == dimension)
        entities = unknowns.entities[chosen]
        if values is None:
            topology.create_connectivity(1, 2)
            cells = topology.connectivity(1, 2)
            values, entities = of_cells, cells.array[cells.offsets[entities]]
        log_area[chosen] = values[entities]
    return np.exp(log_area / 2) / np.sqrt(_unknowns_per_cell(unknowns, count))


def _unknowns_per_cell(unknowns: Unknowns, corners: int) -> float:
    """As on an unbounded mesh: were the boundary counted, grids would miss the lines of a regular one."""
    comm, per_cell = unknowns.mesh.comm, 0.0
    for dimension, entities_per_cell in enumerate((corners / 2 - 1, corners / 2, 1)):
        on_entities = np.bincount(unknowns.entities[unknowns.entity_dimensions == dimension])
        per_cell += entities_per_cell * comm.allreduce(int(on_entities.max(initial=0)), MPI.MAX)
    return per_cell
