"""A distributed mesh and its tags, from a file."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx.io.gmsh import MeshData, PhysicalGroup
from dolfinx.mesh import GhostMode, Mesh, MeshTags, create_cell_partitioner, create_mesh, meshtags

from dolfinx_vi4.arrays import Ints
from dolfinx_vi4.io.meshes.cell_arrays import coordinate_element, edge_keys
from dolfinx_vi4.io.meshes.formats import read_file
from dolfinx_vi4.io.meshes.plate_mesh import PlateMesh, plate_mesh
from dolfinx_vi4.io.meshes.tag_files import on_nodes_of, with_tags_of
from dolfinx_vi4.mesh.cells import entities_of_cells
from dolfinx_vi4.mesh.checks import mark_as_checked
from dolfinx_vi4.parallel.collective import Route, failing_together, warn
from dolfinx_vi4.parallel.halo import local_size

type _PathLike = str | os.PathLike[str]

_TAG_NAMES = ("ridge_tags", "facet_tags", "cell_tags")  # by dimension

_NO_TAG = np.iinfo(np.int64).min


def read_mesh(
    path: _PathLike,
    comm: MPI.Comm = MPI.COMM_WORLD,
    *,
    tags: _PathLike | Sequence[_PathLike] | None = None,
    merge: bool = False,
) -> MeshData:
    """Read a plane mesh of triangles or quadrilaterals, ready for any problem here. Collective.

    Rank 0 reads the file. The mesh has two coordinates, and ghost cells across every shared edge. A plate in
    another plane is laid in the xy-plane, and quadrilaterals among triangles are split.

    Args:
        path: A Gmsh, XDMF, Abaqus, Nastran, UNV, MED, VTK, Medit or DOLFIN XML file. With Gmsh installed,
            also a flat STEP or BREP model, or a ``.geo`` script, which is run.
        comm: The ranks that share the mesh.
        tags: A second file with tags for the same mesh, or several. They replace the mesh file's own tags
            of the same dimension.
        merge: Whether to join nodes that coincide. Otherwise they leave a slit, and a warning says so.

    Returns:
        What DOLFINx's Gmsh reader returns: ``mesh``; ``cell_tags``, ``facet_tags`` and ``ridge_tags``
        (of vertices), each ``None`` if the file has none; and ``physical_groups``, which maps each name
        to a ``dim`` and a ``tag``.

    Raises:
        FileNotFoundError: On every rank, if the file or one that it refers to is missing.
        ImportError: On every rank, if the format needs Gmsh and that cannot be loaded.
        ValueError: On every rank, if the file is damaged or its mesh is not that of a plate.
    """
    emptied = None
    with failing_together(comm):
        tags = [] if tags is None else tags
        tag_paths = list(tags) if isinstance(tags, list | tuple) else [tags]
        for name, value in [("path", path), *(("tags", each) for each in tag_paths)]:
            if not isinstance(value, str | os.PathLike):
                raise TypeError(f"{name} must be a string or a Path, not {type(value).__name__}.")
        if not isinstance(merge, bool | np.bool_):
            raise TypeError(f"merge must be True or False, not {merge!r}.")
        if comm.rank == 0:
            plate = _read_plate(path, tag_paths, bool(merge))
            emptied = plate.emptied()
    emptied = comm.bcast(emptied)
    if comm.rank > 0:
        plate = emptied
    for message in plate.warnings:
        warn(f"In {path}, {message}")
    return _distributed(comm, plate)


def _read_plate(path: _PathLike, tag_paths: list, merge: bool) -> PlateMesh:
    with _naming(path):
        file = read_file(Path(path), merge)
    tag_files = []
    for tag_path in tag_paths:
        with _naming(tag_path):
            tag_files.append(on_nodes_of(file, read_file(Path(tag_path), merge, tags_of=file)))
    with _naming(" with ".join(map(str, [path, *tag_paths]))):
        return plate_mesh(with_tags_of(file, tag_files), merge)


@contextmanager
def _naming(path: _PathLike) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ValueError(f"Cannot read {path}: {error}") from None


def _distributed(comm: MPI.Comm, plate: PlateMesh) -> MeshData:
    domain = ufl.Mesh(coordinate_element(plate.shape, plate.degree))
    partitioner = create_cell_partitioner(GhostMode.shared_facet, 2) if comm.size > 1 else None
    mesh = create_mesh(comm, plate.cells, domain, plate.points, partitioner)
    mesh.topology.create_connectivity(1, 2)
    mark_as_checked(mesh)
    tags = dict.fromkeys([*_TAG_NAMES, "peak_tags"])
    for dimension, memberships in plate.memberships.items():
        tags[_TAG_NAMES[dimension]] = distributed = _distribute_tags(mesh, dimension, memberships)
        distributed.name = _TAG_NAMES[dimension]
    groups = {name: PhysicalGroup(*group) for name, group in plate.groups.items()}
    return MeshData(mesh, physical_groups=groups, **tags)


class OverlappingTags(MeshTags):
    """Tags whose ``find``, and so ``dx(tag)`` and ``ds(tag)``, gives every member of a group.

    ``values`` has room for one tag an entity, and holds that of its smallest group.
    """

    def __init__(self, layers: list[MeshTags]) -> None:
        super().__init__(layers[0]._cpp_object)
        self._layers = layers

    def find(self, value: int) -> Ints:
        return np.unique(np.concatenate([layer.find(value) for layer in self._layers]))


def _distribute_tags(mesh: Mesh, dimension: int, memberships: Ints) -> MeshTags:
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
