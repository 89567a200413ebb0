"""The size and stretch of the mesh's cells, from which grids and smoothers are chosen."""

from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import Mesh

from dolfinx_vi4.arrays import Floats, Ints
from dolfinx_vi4.mesh.cells import edge_ends, entities_of_cells
from dolfinx_vi4.system.unknowns import Unknowns


@dataclass(frozen=True, eq=False)
class CellShapes:
    """The cells of this rank, ghosts included, taken as straight-sided.

    Attributes:
        vertices: Shape (corners, cells).
        x, y: The coordinates of those vertices.
        area: Of each cell.
        stretch: a, for a rectangle of sides a ≥ 1 and 1 or its half, and likewise for any other shape.
    """

    vertices: Ints
    x: Floats
    y: Floats
    area: Floats
    stretch: Floats

    @classmethod
    def of(cls, mesh: Mesh) -> "CellShapes":
        vertices = np.ascontiguousarray(entities_of_cells(mesh, 0).T)
        nodes = np.ascontiguousarray(mesh.geometry.dofmaps[0][:, : len(vertices)].T)
        x, y = (np.ascontiguousarray(mesh.geometry.x[:, axis]).take(nodes) for axis in (0, 1))
        # Two sides of a triangle, or the diagonals of a quadrilateral.
        ax, ay, bx, by = x[-1] - x[0], y[-1] - y[0], x[2] - x[1], y[2] - y[1]
        twice_area, squares = np.abs(ax * by - ay * bx), ax**2 + ay**2 + bx**2 + by**2
        if len(vertices) == 3:
            squares = (squares + (ax - bx) ** 2 + (ay - by) ** 2) / 2
        mean = np.maximum(squares / (2 * twice_area), 1)  # (a + 1/a)/2
        return cls(vertices, x, y, twice_area / 2, mean + np.sqrt(mean**2 - 1))


def unknowns_per_vertex(unknowns: Unknowns) -> int:
    """As on an unbounded mesh: were the boundary counted, grids would miss the lines of a regular one."""
    comm, count = unknowns.mesh.comm, 0
    for dimension, entities in enumerate((1, 3, 2) if len(edge_ends(unknowns.mesh)) == 3 else (1, 2, 1)):
        on_entities = np.bincount(unknowns.entities.compress(unknowns.entity_dimensions == dimension))
        count += entities * comm.allreduce(int(on_entities.max(initial=0)), MPI.MAX)
    return count
