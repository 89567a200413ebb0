"""VTK's unstructured grids, in its legacy format and in XML, through meshio."""

import math
import re
from dataclasses import replace

from dolfinx_vi4.io.meshes.mesh_file import MeshFile, check_count
from dolfinx_vi4.io.meshes.meshio_adapter import call_meshio, tagged_by_cell_data
from dolfinx_vi4.io.meshes.text import decoded

_COUNTS = re.compile(rb"\n[ \t]*(POINTS|CELLS|CELL_TYPES|CELL_DATA|POINT_DATA|DIMENSIONS)((?: +\d+)+)")
_LARGEST_IMAGE = 2**24  # points of a uniform grid, which the file need not list


def read_vtk(content: bytes) -> MeshFile:
    if re.search(rb"(?i)DATASET +POLYDATA", content[:1024]):
        raise ValueError(
            "it holds VTK's POLYDATA, not an unstructured grid. "
            "Convert it: gmsh old.vtk -save -format msh41 -o new.msh"
        )
    limit = _LARGEST_IMAGE if b"STRUCTURED_POINTS" in content[:1024] else len(content)
    for keyword, words in _COUNTS.findall(content):
        counts = [int(word) for word in words.split()]
        count = math.prod(counts) if keyword == b"DIMENSIONS" else max(counts)
        if count > (len(content) ** 2 if b"RECTILINEAR" in content[:1024] else limit):
            raise ValueError(
                f"its {keyword.decode()} declares {count} entries, more than it holds. "
                "It is truncated or damaged."
            )
    # meshio decodes all text as UTF-8.
    version, _, rest = [*content.split(b"\n", 2), b"", b""][:3]
    rest = decoded(rest).encode() if rest.lstrip()[:5].upper() == b"ASCII" else rest
    mesh = call_meshio("vtk", b"\n".join([version, b"title", rest]), ".vtk")
    for keyword, words in _COUNTS.findall(content):
        if keyword == b"CELL_TYPES":  # meshio takes as many cells as it finds types
            check_count(int(words.split()[0]), sum(map(len, mesh.cells)), "cells")
    file = tagged_by_cell_data(mesh)
    if not mesh.cell_data and re.search(rb"\nCELL_DATA +\d+\s+[A-OQ-Z]", content):
        return replace(file, warnings=["the cell data could not be read, so the mesh has no tags."])
    return file


def read_vtu(content: bytes) -> MeshFile:
    markup, opening, appended = content.partition(b"<AppendedData")
    if b"</VTKFile>" not in content[-1024:]:
        raise ValueError("it has no closing </VTKFile>. It is truncated: write it again.")
    kind = re.search(rb"""<VTKFile[^>]*\stype=["'](\w+)""", markup)
    if kind and kind[1] != b"UnstructuredGrid":
        raise ValueError(
            f"it holds VTK's {kind[1].decode()}, which is not supported. "
            "Write one unstructured grid (.vtu) from one process, or XDMF."
        )
    if (pieces := markup.count(b"<Piece")) > 1:
        raise ValueError(f"it has {pieces} pieces, and only one is supported. Write it as one piece.")
    compressor = re.search(rb"""compressor=["']vtk(?!ZLib|LZMA)(\w+)""", markup)
    if compressor:
        raise ValueError(
            f"it uses VTK's {compressor[1].decode()}, which is not supported. Write it with zlib."
        )
    for what, count in re.findall(rb"""NumberOf(Points|Cells)=["'] *(\d+)""", markup):
        if int(count) > 1000 * len(content):
            raise ValueError(
                f"it declares {int(count)} {what.decode().lower()}, more than it holds. It is damaged."
            )
    # Later versions differ only in the node order of solid cells. The declared encoding no longer holds.
    text = re.sub(r"""(<VTKFile[^>]*\sversion=["'])[\d.]+""", r"\g<1>1.0", decoded(markup), count=1)
    text = re.sub(r"\A\s*<\?xml[^>]*>", "", text, count=1)
    return tagged_by_cell_data(call_meshio("vtu", text.encode() + opening + appended, ".vtu"))
