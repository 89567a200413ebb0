"""Mesh tags for groups that may overlap."""

from mpi4py import MPI

import numpy as np
from dolfinx.graph import adjacencylist
from dolfinx.io import distribute_entity_data
from dolfinx.mesh import Mesh, MeshTags, meshtags_from_entities

from dolfinx_vi4.arrays import Ints


class OverlappingTags(MeshTags):
    """Tags whose ``find``, and so ``dx(tag)`` and ``ds(tag)``, gives every member of a group.

    ``values`` has room for one tag an entity, and holds that of its smallest group.
    """

    def __init__(self, layers: list[MeshTags]) -> None:
        super().__init__(layers[0]._cpp_object)
        self._layers = layers

    def find(self, value: int) -> Ints:
        return np.unique(np.concatenate([layer.find(value) for layer in self._layers]))


def distribute_tags(mesh: Mesh, dimension: int, vertices: Ints, tags: Ints) -> MeshTags:
    """Tag the entities with the given vertices, which are numbered as the mesh's input. Collective.

    Rank 0 lists an entity once for each group that it is in, and the other ranks list nothing.
    """
    vertices, tags, depths = _layered(vertices, tags)
    mesh.topology.create_connectivity(dimension, 2)
    layers = []
    for depth in range(mesh.comm.allreduce(int(depths.max(initial=0)), MPI.MAX) + 1):
        chosen = depths == depth
        entities, values = distribute_entity_data(
            mesh, dimension, vertices[chosen].astype(np.int64), tags[chosen].astype(np.int32)
        )
        layers.append(meshtags_from_entities(mesh, dimension, adjacencylist(entities), values))
    return layers[0] if len(layers) == 1 else OverlappingTags(layers)


def _layered(vertices: Ints, tags: Ints) -> tuple[Ints, Ints, Ints]:
    """The distinct memberships, and the place of each among its entity's, from the smallest group up."""
    entities = np.unique(np.sort(vertices), axis=0, return_inverse=True)[1].ravel()
    distinct = np.unique(np.column_stack([entities, tags]), axis=0, return_index=True)[1]
    _, groups, sizes = np.unique(tags[distinct], return_inverse=True, return_counts=True)
    order = distinct[np.lexsort((groups, sizes[groups], entities[distinct]))]
    depths = np.arange(len(order)) - np.searchsorted(entities[order], entities[order])
    return vertices[order], tags[order], depths
