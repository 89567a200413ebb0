"""Medit meshes, as text or binary, through meshio. The references of entities become their tags."""

import re
from typing import Any

import numpy as np

from dolfinx_vi4.io.meshes.mesh_file import SOLID, ElementBlock, MeshFile, check_count
from dolfinx_vi4.io.meshes.meshio_adapter import call_meshio, element_blocks

_KEYWORD = re.compile(r"^[ \t]*([A-Z][A-Za-z][A-Za-z\d]+)\b", re.MULTILINE)
_NODE_COUNTS = {"Edges": 2, "Triangles": 3, "Quadrilaterals": 4}
_SOLIDS = ("Tetrahedra", "Prisms", "Pyramids", "Hexahedra", "Hexaedra")


def read_medit(text: str) -> MeshFile:
    """Only the sections that describe the mesh go to meshio, which stops at any that it does not know."""
    _, *parts = _KEYWORD.split(re.sub(r"#.*", "", text))
    sections = [(keyword, body.split()) for keyword, body in zip(parts[::2], parts[1::2], strict=True)]
    dimension = dict(sections).get("Dimension")
    if dimension not in (["2"], ["3"]):
        raise ValueError("its Dimension is not 2 or 3. It is truncated or damaged.")
    # Version 2 makes meshio keep double precision.
    lines = ["MeshVersionFormatted 2", f"Dimension {dimension[0]}"]
    for keyword, (count, *words) in ((keyword, words or ["?"]) for keyword, words in sections):
        if keyword.startswith(_SOLIDS) and count != "0":
            raise ValueError(SOLID)
        if re.fullmatch(r"(Triangles|Quadrilaterals)[PQ]\d|Polygons", keyword):
            raise ValueError(f"it holds {keyword}, which are not supported. Write cells of order 1.")
        if keyword == "Vertices" or keyword in _NODE_COUNTS:
            width = _NODE_COUNTS.get(keyword, int(dimension[0])) + 1
            if not count.isdecimal() or len(words) % width:
                raise ValueError(f"its section {keyword} is incomplete. It is truncated or damaged.")
            check_count(int(count), len(words) // width, keyword.lower())
            lines += [keyword, count, " ".join(words)] if words else []
    if "End" not in dict(sections):
        raise ValueError("it has no keyword End, so it may be truncated. If it is complete, add that line.")
    return _with_references(call_meshio("medit", "\n".join([*lines, "End\n"]).encode(), ".mesh"))


def read_binary_medit(content: bytes) -> MeshFile:
    return _with_references(call_meshio("medit", content, ".meshb"))


def _with_references(mesh: Any) -> MeshFile:
    """Zero is a tag like any other, unless all entities of its dimension have it. On vertices it is none."""
    if mesh.points.ndim != 2:
        raise ValueError("it has no vertices. It is truncated or damaged.")
    pairs = list(zip(element_blocks(mesh), mesh.cell_data["medit:ref"], strict=True))
    tagged = {block.dimension for block, references in pairs if references.any()}
    blocks = [
        ElementBlock(block.shape, block.nodes, references.astype(int) if block.dimension in tagged else None)
        for block, references in pairs
    ]
    references = mesh.point_data["medit:ref"].astype(int)
    blocks.append(ElementBlock("point", np.argwhere(references), references[references != 0]))
    return MeshFile(mesh.points.astype(float), blocks)
