"""A distributed mesh and its tags, from a file."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx.io.gmsh import MeshData, PhysicalGroup
from dolfinx.mesh import GhostMode, create_cell_partitioner, create_mesh

from dolfinx_vi4.io.meshes.cell_kinds import coordinate_element
from dolfinx_vi4.io.meshes.formats import read_file
from dolfinx_vi4.io.meshes.plate_mesh import PlateMesh, plate_mesh
from dolfinx_vi4.io.meshes.tag_files import on_nodes_of, with_tags_of
from dolfinx_vi4.io.meshes.tags import distribute_tags
from dolfinx_vi4.mesh.checks import mark_as_checked
from dolfinx_vi4.parallel.collective import failing_together, warn

type _PathLike = str | os.PathLike[str]

_TAG_NAMES = ("ridge_tags", "facet_tags", "cell_tags")  # by dimension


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
        tag_paths = [] if tags is None else list(tags) if isinstance(tags, list | tuple) else [tags]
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
        tags[_TAG_NAMES[dimension]] = distributed = distribute_tags(mesh, dimension, memberships)
        distributed.name = _TAG_NAMES[dimension]
    groups = {name: PhysicalGroup(*group) for name, group in plate.groups.items()}
    return MeshData(mesh, physical_groups=groups, **tags)
