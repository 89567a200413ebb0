"""Sets of facets, as masks over the owned and ghost facets on which all ranks agree. All is collective."""

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import Mesh, exterior_facet_indices

from dolfinx_vi4.arrays import Ints, Mask
from dolfinx_vi4.parallel.ghosts import local_size, reduce_over_ghosts


def boundary_facets(mesh: Mesh) -> Mask:
    mesh.topology.create_connectivity(1, 2)
    return entity_mask(mesh, 1, exterior_facet_indices(mesh.topology))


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
