"""Calls of meshio's readers that neither print nor exit, and their result as a ``MeshFile``.

meshio skips or misreads some valid input without an error. So the module of each format first rewrites the
file in the subset that meshio reads correctly, or refuses it.
"""

import io
import re
import tempfile
import warnings
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path
from typing import Any

from dolfinx_vi4.io.meshes.mesh_file import SOLID, ElementBlock, check_nodes
from dolfinx_vi4.io.meshes.text import whole

# A shape, meshio's names for it, and the numbers of nodes for which their order is Gmsh's.
_KINDS = [
    ("point", ("vertex",), (1,)),
    ("line", ("line", "line3", "line4", "VTK_LAGRANGE_CURVE"), (2, 3, 4)),
    ("triangle", ("triangle", "triangle6", "VTK_LAGRANGE_TRIANGLE"), (3, 6, 10)),
    ("triangle", ("polygon",), (3,)),
    ("quadrilateral", ("quad", "quad8", "quad9", "VTK_LAGRANGE_QUADRILATERAL"), (4, 8, 9)),
    ("quadrilateral", ("polygon", "pixel"), (4,)),
]
_SHAPES = {(name, size): shape for shape, names, sizes in _KINDS for name in names for size in sizes}


def call_meshio(module: str, content: bytes, suffix: str) -> Any:
    """The ``meshio.Mesh`` that ``meshio.<module>`` makes of a file's content."""
    import meshio

    printed = io.StringIO()
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        path = Path(folder, "mesh" + suffix)
        path.write_bytes(content)
        try:
            with redirect_stdout(printed), redirect_stderr(printed):
                mesh = getattr(meshio, module).read(str(path))  # meshio.read would exit at an error
        except MemoryError:
            raise ValueError("it declares more data than fit in memory. It is probably damaged.") from None
        except Exception as error:  # a damaged file fails in meshio with errors of every kind
            detail = re.sub(r"[^ -~]", "?", f"{type(error).__name__}: {error}".removesuffix(": ")[:200])
            if "cannot handle" in detail:
                raise ValueError(
                    "it has cells that are not supported, such as pixels or triangle strips (meshio stopped "
                    f"with {detail}). Write plain triangles, as ParaView's Triangulate filter does."
                ) from None
            raise ValueError(
                f"it is truncated or damaged: meshio stopped with {detail}. Write it again."
            ) from None
    for line in " ".join(printed.getvalue().split()).split("Warning: "):
        if "cannot handle" in line or "End-of-file" in line:
            raise ValueError(f"part of it is unsupported or truncated. meshio says: {line.strip()}")
    return mesh


def element_blocks(mesh: Any) -> list[ElementBlock]:
    """One block without tags for each of a ``meshio.Mesh``."""
    blocks = []
    for cells in mesh.cells:
        if cells.dim == 3:
            raise ValueError(SOLID)
        size = cells.data.shape[1] if len(cells.data) else 0
        if size and (cells.type, size) not in _SHAPES:
            raise ValueError(
                f"it holds cells of the type {cells.type} with {size} nodes, which are not supported. "
                "Mesh it with triangles or quadrilaterals of order 1 or 2."
            )
        nodes = whole(cells.data)[:, [0, 1, 3, 2]] if cells.type == "pixel" else whole(cells.data)
        blocks.append(ElementBlock(_SHAPES.get((cells.type, size), "point"), nodes.reshape(-1, size or 1)))
    check_nodes(blocks, len(mesh.points))
    return blocks
