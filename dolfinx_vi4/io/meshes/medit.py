"""Medit meshes, as text or binary. The references of entities become their tags."""

import io
import re
import tempfile
import warnings
from contextlib import redirect_stderr
from pathlib import Path

import numpy as np

from dolfinx_vi4.arrays import Floats, Ints
from dolfinx_vi4.io.meshes.mesh_file import SOLID, ElementBlock, MeshFile, check_count, check_nodes
from dolfinx_vi4.io.meshes.text import parse_numbers, whole

_KEYWORD = re.compile(r"^[ \t]*([A-Z][A-Za-z][A-Za-z\d]+)\b", re.MULTILINE)
_NODE_COUNTS = {"Edges": 2, "Triangles": 3, "Quadrilaterals": 4}
_SHAPES = {2: "line", 3: "triangle", 4: "quadrilateral"}
_SOLIDS = ("Tetrahedra", "Prisms", "Pyramids", "Hexahedra", "Hexaedra")


def read_medit(text: str) -> MeshFile:
    """meshio is not used, since it stops at any section that it does not know."""
    _, *parts = _KEYWORD.split(re.sub(r"#.*", "", text))
    sections = [(keyword, body.split()) for keyword, body in zip(parts[::2], parts[1::2], strict=True)]
    dimension = dict(sections).get("Dimension")
    if dimension not in (["2"], ["3"]):
        raise ValueError("its Dimension is not 2 or 3. It is truncated or damaged.")
    vertices, elements = np.empty((0, 3)), []
    for keyword, body in sections:
        count, *words = body or [""]
        if keyword.startswith(_SOLIDS) and count != "0":
            raise ValueError(SOLID)
        if re.fullmatch(r"(Triangles|Quadrilaterals)[PQ]\d|Polygons", keyword):
            raise ValueError(f"it holds {keyword}, which are not supported. Write cells of order 1.")
        if keyword == "Vertices" or keyword in _NODE_COUNTS:
            width = _NODE_COUNTS.get(keyword, int(dimension[0])) + 1
            if not count.isdecimal() or len(words) % width:
                raise ValueError(f"its section {keyword} is incomplete. It is truncated or damaged.")
            check_count(int(count), len(words) // width, keyword.lower())
            table = parse_numbers(" ".join(words)).reshape(-1, width)
            if keyword == "Vertices":
                vertices = table.astype(float)
            else:
                elements.append((whole(table[:, :-1]) - 1, whole(table[:, -1])))
    if "End" not in dict(sections):
        raise ValueError("it has no keyword End, so it may be truncated. If it is complete, add that line.")
    return _with_references(vertices[:, :-1], whole(vertices[:, -1]), elements)


def read_binary_medit(content: bytes) -> MeshFile:
    import meshio

    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        path = Path(folder, "mesh.meshb")
        path.write_bytes(content)
        try:
            with redirect_stderr(io.StringIO()) as printed:
                mesh = meshio.medit.read(str(path))  # meshio.read would exit at an error
        except Exception as error:  # a damaged file fails in meshio with errors of every kind
            raise ValueError(f"it is truncated or damaged ({repr(error)[:200]}). Write it again.") from None
    if "End-of-file" in printed.getvalue() or mesh.points.ndim != 2:
        raise ValueError("it has no vertices or no end. It is truncated or damaged.")
    if any(cells.dim == 3 for cells in mesh.cells):
        raise ValueError(SOLID)
    nodes, references = [whole(cells.data) for cells in mesh.cells], map(whole, mesh.cell_data["medit:ref"])
    return _with_references(
        mesh.points, whole(mesh.point_data["medit:ref"]), list(zip(nodes, references, strict=True))
    )


def _with_references(points: Floats, of_points: Ints, elements: list[tuple[Ints, Ints]]) -> MeshFile:
    """``elements`` are tables of nodes, with their references.

    Zero is a tag like any other, unless all entities of its dimension have it. On vertices it is none.
    """
    blocks = [ElementBlock(_SHAPES[nodes.shape[1]], nodes, references) for nodes, references in elements]
    check_nodes(blocks, len(points))
    tagged = {block.dimension for block in blocks if np.any(block.tags)}
    blocks = [
        block if block.dimension in tagged else ElementBlock(block.shape, block.nodes) for block in blocks
    ]
    blocks.append(ElementBlock("point", np.argwhere(of_points), of_points[of_points != 0]))
    return MeshFile(points.astype(float), blocks)
