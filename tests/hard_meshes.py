"""Meshes on which rounding matters: deeply graded ones, and slender strips."""

import numpy as np
from dolfinx import mesh

from cases import COMM, square


def graded_square(halvings, point=(0.5, 0.5), n=16, comm=COMM):
    """The unit square, with the cells round a vertex halved again and again."""
    domain = square(n, comm=comm)
    for halving in range(halvings):
        domain.topology.create_entities(1)
        edges = mesh.locate_entities(
            domain, 1, lambda x, r=2.9 / n / 2**halving: np.hypot(x[0] - point[0], x[1] - point[1]) < r
        )
        domain = mesh.refine(domain, edges, mesh.create_cell_partitioner(mesh.GhostMode.shared_facet, 2))[0]
    return domain


def strip(length, cells, cell="triangle", comm=COMM):
    """The rectangle (0, length) × (0, 1)."""
    return mesh.create_rectangle(
        comm, [[0, 0], [length, 1]], cells, mesh.CellType[cell], ghost_mode=mesh.GhostMode.shared_facet
    )
