"""Mesh tags for groups that may overlap."""

import numpy as np
from dolfinx.mesh import Mesh, MeshTags, meshtags

from dolfinx_vi4.arrays import Ints
from dolfinx_vi4.io.meshes.edges import edge_keys
from dolfinx_vi4.mesh.cells import entities_of_cells
from dolfinx_vi4.parallel.collective import Route
from dolfinx_vi4.parallel.ghosts import local_size

_NO_TAG = np.iinfo(np.int64).min


class OverlappingTags(MeshTags):
    """Tags whose ``find``, and so ``dx(tag)`` and ``ds(tag)``, gives every member of a group.

    ``values`` has room for one tag an entity, and holds that of its smallest group.
    """

    def __init__(self, layers: list[MeshTags]) -> None:
        super().__init__(layers[0]._cpp_object)
        self._layers = layers

    def find(self, value: int) -> Ints:
        return np.unique(np.concatenate([layer.find(value) for layer in self._layers]))


def distribute_tags(mesh: Mesh, dimension: int, memberships: Ints) -> MeshTags:
    """The tags of owned and ghost entities, from rank 0's ``PlateMesh.memberships``. Collective."""
    comm, local_keys = mesh.comm, _input_keys(mesh, dimension)
    mesh.topology.create_connectivity(dimension, 2)
    route = Route(comm, np.zeros(len(local_keys), np.int64))
    wanted = route.send(local_keys)
    keys, tags = _sorted_by_entity(memberships)
    depths = np.arange(len(keys)) - np.searchsorted(keys, keys)
    first = np.searchsorted(keys, wanted)
    layers = []
    for depth in range(comm.bcast(int(depths.max(initial=0))) + 1):
        rows = (first + depth).clip(max=len(keys) - 1)
        is_member = (keys[rows] == wanted) & (depths[rows] == depth)
        values = route.reply(np.where(is_member, tags[rows], _NO_TAG))
        entities = np.flatnonzero(values != _NO_TAG)
        layers.append(meshtags(mesh, dimension, entities.astype(np.int32), values[entities].astype(np.int32)))
    return layers[0] if len(layers) == 1 else OverlappingTags(layers)


def _input_keys(mesh: Mesh, dimension: int) -> Ints:
    """The key that each of this rank's entities had in the arrays from which the mesh was made."""
    topology, geometry = mesh.topology, mesh.geometry
    if dimension == 2:
        return np.asarray(topology.original_cell_index, np.int64)
    vertices = entities_of_cells(mesh, 0)
    rows = np.empty(local_size(topology.index_map(0)), np.int64)
    rows[vertices] = geometry.input_global_indices[geometry.dofmaps[0][:, : vertices.shape[1]]]
    if dimension == 0:
        return rows
    ends = rows[topology.connectivity(1, 0).array]
    return edge_keys(ends[::2], ends[1::2], geometry.index_map().size_global)


def _sorted_by_entity(memberships: Ints) -> tuple[Ints, Ints]:
    """The keys and tags of the distinct memberships. Those of one entity go from its smallest group up."""
    keys, tags = memberships[np.argsort(memberships[:, 0], kind="stable")].T
    if np.diff(keys).all():
        return np.ascontiguousarray(keys), tags
    order = np.lexsort((tags, keys))
    keys, tags = keys[order], tags[order]
    is_new = np.append(True, (np.diff(keys) != 0) | (np.diff(tags) != 0))
    keys, tags = keys[is_new], tags[is_new]
    _, groups, sizes = np.unique(tags, return_inverse=True, return_counts=True)
    return keys, tags[np.lexsort((sizes[groups], keys))]
