"""Sets of facets, as masks over the owned and ghost facets on which all ranks agree. All is collective."""

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import Mesh, exterior_facet_indices

from dolfinx_vi4.arrays import EPSILON, Ints, Mask
from dolfinx_vi4.mesh.cells import cell_nodes, edge_ends, entities_of_cells, local_cells
from dolfinx_vi4.parallel.ghosts import local_size, reduce_over_ghosts

# Copies of a node that are this fraction of an edge apart differ only by rounding in a file.
_SAME_PLACE = 1e-4


def boundary_facets(mesh: Mesh) -> Mask:
    mesh.topology.create_connectivity(1, 2)
    return entity_mask(mesh, 1, exterior_facet_indices(mesh.topology))


def periodic_facets(mesh: Mesh) -> Mask:
    """The facets whose two cells put them in different places."""
    edges, nodes = entities_of_cells(mesh, 1), cell_nodes(mesh, local_cells(mesh))
    start, end = (nodes[0] + 1j * nodes[1]).T[edge_ends(mesh).T].swapaxes(1, 2)
    middles, of_one_side = (start + end) / 2, np.empty(local_size(mesh.topology.index_map(1)), complex)
    of_one_side[edges] = middles
    slack = _SAME_PLACE * np.abs(end - start) + 16 * EPSILON * np.abs(middles)
    return entity_mask(mesh, 1, edges[np.abs(of_one_side[edges] - middles) > slack])


def entity_mask(mesh: Mesh, dimension: int, entities: Ints) -> Mask:
    """The entities that any rank lists."""
    index_map = mesh.topology.index_map(dimension)
    marks = np.zeros(local_size(index_map), np.int8)
    marks[entities] = 1
    reduce_over_ghosts(mesh.comm, index_map, marks, MPI.MAX)
    return marks.astype(bool)


def vertices_of(mesh: Mesh, facets: Mask | Ints) -> Mask:
    """The ends of ``facets``, as a mask over the vertices."""
    mesh.topology.create_connectivity(1, 0)
    return entity_mask(mesh, 0, mesh.topology.connectivity(1, 0).array.reshape(-1, 2)[facets].ravel())
