"""The choice of a reader for a file."""

import re
import shlex
from pathlib import Path

from dolfinx_vi4.io.meshes.abaqus import read_abaqus
from dolfinx_vi4.io.meshes.dolfin_xml import read_dolfin_xml
from dolfinx_vi4.io.meshes.gmsh_process import GMSH_SUFFIXES, read_with_gmsh
from dolfinx_vi4.io.meshes.medit import read_binary_medit, read_medit
from dolfinx_vi4.io.meshes.mesh_file import MeshFile
from dolfinx_vi4.io.meshes.msh import read_msh
from dolfinx_vi4.io.meshes.nastran import read_nastran
from dolfinx_vi4.io.meshes.salome import read_med, read_unv
from dolfinx_vi4.io.meshes.text import decoded, decompressed, normalised
from dolfinx_vi4.io.meshes.vtk import read_vtk, read_vtu
from dolfinx_vi4.io.meshes.xdmf import read_xdmf

_NASTRAN_SUFFIXES = (".bdf", ".nas", ".fem", ".dat", ".blk")
_HEAD = 2**16  # bytes in which a format must show itself


def read_file(path: Path, merge: bool, tags_of: MeshFile | None = None) -> MeshFile:
    """Read a file of any format. Its content comes before its suffix, which several programs may share.

    Args:
        path: The file.
        merge: Whether a CAD model's faces are fused before they are meshed.
        tags_of: The mesh, if this is a file of tags.
    """
    raw = decompressed(path.read_bytes())
    suffix = Path(path.name.lower().removesuffix(".gz")).suffix
    content = normalised(raw)
    head = content[:_HEAD].lstrip()
    if not head:
        raise ValueError("it is empty or truncated.")
    if head.startswith(b"<"):
        if b"<VTKFile" in head:
            return read_vtu(content)
        if b"<Xdmf" in content:
            return read_xdmf(content, path.parent)
        if b"<dolfin" in head:
            return read_dolfin_xml(content, path, tags_of)
    if b"$MeshFormat" in content and (suffix != ".geo" or head.startswith(b"$")):
        return read_msh(content)
    if head.startswith(b"# vtk DataFile"):
        return read_vtk(content.lstrip())
    if suffix == ".med":
        return read_med(raw)
    if suffix == ".unv":
        return read_unv(decoded(content))
    if suffix in GMSH_SUFFIXES:
        return read_with_gmsh(content, path, suffix, merge)
    if suffix == ".meshb":
        return read_binary_medit(raw)
    if b"MeshVersionFormatted" in head:
        return read_medit(decoded(content))
    if suffix == ".inp" and re.search(rb"(?m)^[ \t]*\*[ \t]*[A-Za-z]", content):
        return read_abaqus(decoded(content), path.parent)
    if suffix in _NASTRAN_SUFFIXES and re.search(rb"(?im)^[ \t]*(GRID|BEGIN\s+BULK|INCLUDE)\b", content):
        return read_nastran(decoded(content), path.parent)
    raise ValueError(_unknown_format(path, suffix, head))


def _unknown_format(path: Path, suffix: str, head: bytes) -> str:
    if head.startswith(b"$NOD"):
        return "it has version 1 of Gmsh's format. Convert it: gmsh old.msh -save -format msh41 -o new.msh"
    if suffix in (".h5", ".hdf5"):
        return "it holds HDF5 data only. Read the .xdmf file that describes them."
    if suffix in (".pvd", ".pvtu"):
        return "it is a list of other files. Read the .vtu file that it names, written from one process."
    return (
        "it is not a Gmsh mesh, nor an XDMF, Abaqus, Nastran, VTK, Medit or DOLFIN XML file; or its start is "
        "damaged. Gmsh scripts, UNV, MED and CAD files are recognised by their suffix. For another format "
        "that meshio reads, such as STL, OBJ, PLY or OFF, convert it: "
        f"meshio convert {shlex.quote(path.name)} {shlex.quote(path.stem + '.vtu')}"
    )
