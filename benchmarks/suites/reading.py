"""read_mesh beside DOLFINx's create_mesh on the same arrays.

The mesh is a square of triangles, with a tag on every cell and on every edge of the boundary.
"""

import tempfile
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import meshio
import numpy as np
import ufl
from dolfinx import io, mesh

import dolfinx_vi4 as vi4
from benchmarks.measurements import Figures, Run
from benchmarks.stopwatch import timed
from benchmarks.tables import Table

FORMATS = {
    "square.xdmf": "XDMF",
    "text.msh": "Gmsh, text",
    "binary.msh": "Gmsh, binary",
    "square.vtu": "VTU",
    "square.inp": "Abaqus, without tags",
}


def tagged_square(n: int) -> meshio.Mesh:
    x, y = np.meshgrid(*[np.linspace(0, 1, n + 1)] * 2)
    index = np.arange(x.size).reshape(x.shape)
    a, b, c, d = (part.ravel() for part in (index[:-1, :-1], index[:-1, 1:], index[1:, 1:], index[1:, :-1]))
    triangles = np.column_stack([a, b, c, a, c, d]).reshape(-1, 3)
    sides = (index[0], index[-1], index[:, 0], index[:, -1])
    lines = np.vstack([np.column_stack([side[:-1], side[1:]]) for side in sides])
    tags = [np.repeat([1, 2, 3, 4], n), np.repeat([1, 2], n * n)]
    return meshio.Mesh(
        np.column_stack([x.ravel(), y.ravel(), np.zeros(x.size)]),
        [("line", lines), ("triangle", triangles)],
        cell_data={"gmsh:physical": tags, "gmsh:geometrical": tags},
    )


def write_msh(path: Path, square: meshio.Mesh, binary: bool) -> None:
    """In format 4.1, with one entity for each tag."""
    blocks = [
        (cells.dim, tag, cells.data[tags == tag] + 1)
        for cells, tags in zip(square.cells, square.cell_data["gmsh:physical"], strict=True)
        for tag in np.unique(tags)
    ]
    with path.open("wb") as file:

        def put(dtype, *values):
            np.hstack(values).astype(dtype).tofile(file, sep="" if binary else " ")
            file.write(b"" if binary else b"\n")

        file.write(
            b"$MeshFormat\n4.1 %s\n$EndMeshFormat\n$Entities\n" % (b"1 8\n\1\0\0\0" if binary else b"0 8")
        )
        put("<u8", 0, 4, 2, 0)
        for _, tag, _ in blocks:
            for dtype, values in [("<i4", tag), ("<f8", [0] * 6), ("<u8", 1), ("<i4", tag), ("<u8", 0)]:
                put(dtype, values)
        file.write(b"\n$EndEntities\n$Nodes\n")
        count = len(square.points)
        put("<u8", 1, count, 1, count)
        put("<i4", 2, 1, 0)
        put("<u8", count, np.arange(count) + 1)
        put("<f8", square.points.ravel())
        file.write(b"\n$EndNodes\n$Elements\n")
        count, first = sum(len(nodes) for _, _, nodes in blocks), 1
        put("<u8", len(blocks), count, 1, count)
        for dimension, tag, nodes in blocks:
            put("<i4", dimension, tag, dimension)
            put("<u8", len(nodes), np.column_stack([first + np.arange(len(nodes)), nodes]).ravel())
            first += len(nodes)
        file.write(b"\n$EndElements\n")


def write_xdmf(path: Path, source: Path) -> None:
    data = vi4.read_mesh(source, MPI.COMM_SELF)
    with io.XDMFFile(MPI.COMM_SELF, path, "w") as file:
        file.write_mesh(data.mesh)
        file.write_meshtags(data.cell_tags, data.mesh.geometry)
        file.write_meshtags(data.facet_tags, data.mesh.geometry)


def read_formats(n: int) -> Figures:
    """The seconds of ``create_mesh``, and those of reading each file over them."""
    square = tagged_square(n)
    cells, points = square.cells[1].data, square.points[:, :2].copy()
    element = basix.ufl.element("Lagrange", "triangle", 1, shape=(2,))
    # The first call also pays for memory that the process has not used yet.
    for _ in range(2):
        _, creating = timed(mesh.create_mesh, MPI.COMM_SELF, cells, ufl.Mesh(element), points)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        write_msh(folder / "text.msh", square, binary=False)
        write_msh(folder / "binary.msh", square, binary=True)
        write_xdmf(folder / "square.xdmf", folder / "binary.msh")
        square.write(folder / "square.vtu")
        square.write(folder / "square.inp")
        ratios = {file: timed(vi4.read_mesh, folder / file, MPI.COMM_SELF)[1] / creating for file in FORMATS}
    return {"create_mesh": creating} | ratios


def mesh_formats(run: Run) -> Table:
    """Reading a mesh, over the time of create_mesh"""
    n = 40 if run.quick else 708
    figures = run.measure(read_formats, n)
    row = 2 * n**2, figures["create_mesh"], *(figures[file] for file in FORMATS)
    return Table(["Cells", "`create_mesh`, s", *FORMATS.values()], [row])
