"""A distributed mesh and its tags, from a file."""

import codecs
import os
from dataclasses import replace
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx.io.gmsh import MeshData, PhysicalGroup
from dolfinx.mesh import GhostMode, create_cell_partitioner, create_mesh

from dolfinx_vi4.io.gmsh import read_gmsh
from dolfinx_vi4.io.mesh_file import MeshFile
from dolfinx_vi4.io.plate_mesh import PlateMesh, plate_mesh
from dolfinx_vi4.io.tags import distribute_tags
from dolfinx_vi4.io.xdmf import read_xdmf
from dolfinx_vi4.parallel.collective import failing_together

_TAG_NAMES = ("ridge_tags", "facet_tags", "cell_tags")  # by dimension


def read_mesh(path: str | os.PathLike[str], comm: MPI.Comm = MPI.COMM_WORLD) -> MeshData:
    """Read a plane mesh of triangles or of quadrilaterals, ready for any problem here. Collective.

    Rank 0 reads the file. The mesh has two coordinates, and ghost cells across every shared edge.

    Args:
        path: A Gmsh file (format 2.2 or 4.1, text or binary) or an XDMF file.
        comm: The ranks that share the mesh.

    Returns:
        What DOLFINx's Gmsh reader returns: ``mesh``; ``cell_tags``, ``facet_tags`` and ``ridge_tags``
        (of vertices), each ``None`` if the file has none; and ``physical_groups``, which maps each name
        to a ``dim`` and a ``tag``.

    Raises:
        FileNotFoundError: On every rank, if the file or an XDMF file's data are missing.
        ValueError: On every rank, if the file is damaged or its mesh is not that of a plate.
    """
    outline = None
    with failing_together(comm):
        if not isinstance(path, str | os.PathLike):
            raise TypeError(f"path must be a string or a Path, not {type(path).__name__}.")
        if comm.rank == 0:
            try:
                file = _parse(Path(path))
                plate = plate_mesh(file)
            except ValueError as error:
                raise ValueError(f"Cannot read {path}: {error}") from None
            outline = _emptied(plate), file.groups
    empty, groups = comm.bcast(outline)
    if comm.rank > 0:
        plate = empty

    # Below degree 3 all variants coincide, and the default one shares compiled forms with other meshes.
    variant = basix.LagrangeVariant.equispaced if plate.degree > 2 else basix.LagrangeVariant.unset
    domain = ufl.Mesh(basix.ufl.element("Lagrange", plate.shape, plate.degree, variant, shape=(2,)))
    partitioner = create_cell_partitioner(GhostMode.shared_facet, 2)
    mesh = create_mesh(comm, plate.cells.astype(np.int64), domain, plate.points, partitioner)
    mesh.topology.create_connectivity(1, 2)
    tags = dict.fromkeys([*_TAG_NAMES, "peak_tags"])
    for dimension, memberships in plate.tagged.items():
        tags[_TAG_NAMES[dimension]] = distributed = distribute_tags(mesh, dimension, *memberships)
        distributed.name = _TAG_NAMES[dimension]
    return MeshData(mesh, physical_groups={name: PhysicalGroup(*groups[name]) for name in groups}, **tags)


def _parse(path: Path) -> MeshFile:
    """The format is told from the content, since ``.msh`` also names other programs' files."""
    content = path.read_bytes()
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        content = content.decode("utf-16", errors="replace").encode()
    content = content.removeprefix(codecs.BOM_UTF8).lstrip()
    if b"\n" not in content:
        content = content.replace(b"\r", b"\n")
    if content.startswith(b"<") and b"<Xdmf" in content:
        return read_xdmf(content, path.parent)
    if b"$MeshFormat" in content:
        return read_gmsh(content)
    raise ValueError(
        f"it is {'not a Gmsh mesh (format 2.2 or 4.1) or an XDMF file' if content else 'empty or truncated'}."
        " Mesh a .geo script with gmsh -2, or convert another format with meshio."
    )


def _emptied(plate: PlateMesh) -> PlateMesh:
    """The same kinds of cell and tag, with no data: what the other ranks contribute."""
    tagged = {dimension: (vertices[:0], tags[:0]) for dimension, (vertices, tags) in plate.tagged.items()}
    return replace(plate, points=plate.points[:0], cells=plate.cells[:0], tagged=tagged)
