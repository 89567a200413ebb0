"""Legacy DOLFIN's XML meshes and their markers, most of which meshio would leave out."""

import glob
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np
from numpy.typing import NDArray

from dolfinx_vi4.arrays import Floats, Ints
from dolfinx_vi4.io.meshes.mesh_file import (
    SOLID,
    USUAL_TAG_NAMES,
    ElementBlock,
    MeshFile,
    can_be_tags,
    check_count,
    check_nodes,
    with_tags,
)
from dolfinx_vi4.io.meshes.text import normalised, parse_numbers, parse_xml, whole, xml_integer

_NUMBERED_EDGES = (
    "marks edges by their numbers, which are internal to legacy DOLFIN. "
    "Write the markers from there as XDMF, and pass that file as tags=."
)
_OPPOSITE_EDGES = np.array([(1, 2), (0, 2), (0, 1)])


def read_dolfin_xml(content: bytes, path: Path, tags_of: MeshFile | None) -> MeshFile:
    """A mesh with its markers and those of the files ``<name>_*.xml``; or only markers, for ``tags_of``."""
    root = parse_xml(content)
    if (mesh := root.find("mesh")) is None:
        if tags_of is None:
            raise ValueError(
                "it holds no mesh. If it holds markers, pass it as read_mesh(mesh_path, tags=path)."
            )
        return MeshFile(np.empty((0, 3)), _markers(root, _triangles(tags_of), len(tags_of.points)))
    if (cell_type := mesh.get("celltype")) in ("tetrahedron", "hexahedron"):
        raise ValueError(SOLID)
    if cell_type != "triangle":
        raise ValueError(
            f"its cells have the type {cell_type}, and only triangles are supported in DOLFIN XML."
        )
    points = _table(mesh, "vertices", "vertex", "xyz" if mesh.get("dim") == "3" else "xy").astype(float)
    cells, point_count = whole(_table(mesh, "cells", "triangle", ("v0", "v1", "v2"))), len(points)
    blocks, warnings = [ElementBlock("triangle", cells)], []
    check_nodes(blocks, point_count)
    blocks += _markers(mesh, cells, point_count)
    name = path.name.removesuffix(".gz").rpartition(".")[0]
    others = {other.stem[len(name) + 1 :]: other for other in path.parent.glob(f"{glob.escape(name)}_*.xml")}
    # The files of dolfin-convert come first.
    for label in sorted(
        others, key=lambda label: (not label.endswith("_region"), label not in USUAL_TAG_NAMES, label)
    ):
        other = others[label]
        if b"<mesh " not in (markers := normalised(other.read_bytes())) and b"<dolfin" in markers:
            try:
                found = _markers(parse_xml(markers), cells, point_count, label)
            except ValueError as error:
                warnings.append(f"the markers of {other.name} were not read: {error}")
            else:
                tagged = {block.dimension for block in blocks if block.tags is not None}
                blocks += [block for block in found if block.dimension not in tagged]
    return MeshFile(points, blocks, warnings=warnings)


def _table(mesh: Element, name: str, kind: str, attributes: Iterable[str]) -> NDArray[Any]:
    """A row of attributes for each entry of the list ``name``, in the order of their indices."""
    if (listed := mesh.find(name)) is None:
        raise ValueError(f"it has no {name}. It is damaged.")
    entries = listed.findall(kind)
    indices = whole(_column(entries, "index"))
    check_count(xml_integer(listed, "size"), len(indices), name)
    if not np.array_equal(np.sort(indices), np.arange(len(indices))):
        raise ValueError(f"its {name} are not numbered from 0 without gaps. It is damaged.")
    return np.column_stack([_column(entries, attribute) for attribute in attributes])[np.argsort(indices)]


def _triangles(file: MeshFile) -> Ints:
    blocks = [block for block in file.blocks if block.shape == "triangle"]
    if not blocks:
        raise ValueError("it marks triangles, and the mesh has none.")
    return blocks[0].nodes


def _column(elements: list[Element], name: str) -> Floats | Ints:
    text = " ".join(element.get(name, "").strip() or "missing" for element in elements)
    return parse_numbers(re.sub(r"np\.\w+\(|\)", "", text))  # meshio writes NumPy's repr of a number


def _markers(parent: Element, cells: Ints, point_count: int, name: str = "") -> list[ElementBlock]:
    blocks = []
    for markers in [*parent.iter("mesh_value_collection"), *parent.iter("mesh_function")]:
        if not (entries := markers.findall("value") or markers.findall("entity")):
            continue
        if can_be_tags(name, values := _column(entries, "value")):
            check_count(xml_integer(markers, "size"), len(entries), "markers")
            blocks += with_tags(_marked(markers, entries, cells, point_count), name, values)
    return [block for block in blocks if block.tags is not None]


def _marked(markers: Element, entries: list[Element], cells: Ints, point_count: int) -> ElementBlock:
    """The entities of a mesh function or of a value collection."""
    dimension = min(int(_column([markers], "dim")[0]), 2)  # meshio writes that of the space
    try:
        if markers.tag == "mesh_function":
            if dimension == 1:
                raise ValueError(f"it {_NUMBERED_EDGES}")
            entities = cells if dimension == 2 else np.arange(point_count)[:, None]
            if len(entries) != len(entities):
                raise IndexError
            nodes = entities[whole(_column(entries, "index"))]
        else:
            # DOLFIN sorts the vertices of a cell, and gives each edge the number of the vertex opposite.
            nodes = np.sort(cells[whole(_column(entries, "cell_index"))])
            if dimension < 2:
                local = whole(_column(entries, "local_entity"))
                nodes = np.take_along_axis(nodes, _OPPOSITE_EDGES[local] if dimension else local[:, None], 1)
        return ElementBlock(("point", "line", "triangle")[dimension], nodes)
    except IndexError:
        raise ValueError("its markers do not fit the mesh. They belong to another, or are damaged.") from None
