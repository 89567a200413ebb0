"""XDMF files: their grids, and which attribute holds the tags."""

from pathlib import Path
from typing import Any, NamedTuple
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
    check_nodes,
    tag_priority,
    with_tags,
)
from dolfinx_vi4.io.meshes.text import group_records, parse_numbers, parse_xml, whole
from dolfinx_vi4.io.meshes.xdmf_data import number_type, read_array, resolve_references

# The names of a topology, its code within a mixed one, its shape and its number of nodes.
_TOPOLOGIES = [
    (("polyvertex",), 0x01, "point", 1),
    (("polyline",), 0x02, "line", 2),
    (("edge_3",), 0x22, "line", 3),
    (("triangle",), 0x04, "triangle", 3),
    (("triangle_6", "tri_6"), 0x24, "triangle", 6),
    (("quadrilateral",), 0x05, "quadrilateral", 4),
    (("quadrilateral_8", "quad_8"), 0x25, "quadrilateral", 8),
    (("quadrilateral_9", "quad_9"), 0x23, "quadrilateral", 9),
]
_BY_NAME = {name: (shape, size) for names, _, shape, size in _TOPOLOGIES for name in names}
_BY_CODE = {code: (shape, size) for _, code, shape, size in _TOPOLOGIES}
_SOLID_NAMES = ("tet", "hex", "wedge", "pyramid")
_SOLID_CODES = {*range(0x06, 0x0A), *range(0x26, 0x49)}
_POLYLINE, _POLYGON = 0x02, 0x03  # like a list of points, these state their number of nodes
_POLYGONS = {3: "triangle", 4: "quadrilateral"}


class _TagAttribute(NamedTuple):
    priority: tuple[bool, ...]
    name: str
    values: NDArray[Any]


def read_xdmf(content: bytes, folder: Path) -> MeshFile:
    """Parse a file whose data lie in ``folder``."""
    root = parse_xml(content)
    resolve_references(root)
    grids = sorted(_grids(root), key=lambda grid: grid.get("Name") not in USUAL_TAG_NAMES)
    points = _points([geometry for grid in grids for geometry in grid.findall("Geometry[DataItem]")], folder)
    parts = [_elements(grid.findall("Topology")[0], folder) for grid in grids]
    attributes = [
        _tags(grid, folder, sum(len(rows) for _, rows in part))
        for grid, part in zip(grids, parts, strict=True)
    ]
    # Tags of separate grids mean separate things, so only one grid may tag each dimension.
    chosen: dict[int, _TagAttribute] = {}
    for part, attribute in zip(parts, attributes, strict=True):
        for block, _ in part:
            if attribute and attribute.priority < chosen.setdefault(block.dimension, attribute).priority:
                chosen[block.dimension] = attribute
    blocks = []
    for part, attribute in zip(parts, attributes, strict=True):
        for block, rows in part:
            if attribute and attribute is chosen[block.dimension]:
                blocks += with_tags(block, attribute.name, attribute.values[rows])
            else:
                blocks.append(block)
    if len(points):
        check_nodes(blocks, len(points))
    return MeshFile(points, blocks)


def _grids(parent: Element) -> list[Element]:
    """The grids that make up the mesh. Of a time series that is the first."""
    if own := parent.findall("Grid[Topology]"):
        return own[:1] if parent.get("CollectionType", "").lower() == "temporal" else own
    nested = [grids for child in parent if (grids := _grids(child))]
    is_spatial = parent.tag == "Grid" and parent.get("CollectionType", "").lower() != "temporal"
    return [grid for grids in (nested if is_spatial else nested[:1]) for grid in grids]


def _points(geometries: list[Element], folder: Path) -> Floats:
    if not geometries:
        return np.empty((0, 3))
    count = len({" ".join(map(str.strip, geometry.itertext())).strip() for geometry in geometries})
    if count > 1:
        raise ValueError(
            f"it must hold one set of points, and has {count}. "
            "To choose one of several meshes, use dolfinx.io.XDMFFile.read_mesh(name=...)."
        )
    kind = geometries[0].get("GeometryType", geometries[0].get("Type", "XYZ")).upper()
    if kind not in ("XY", "XYZ", "X_Y", "X_Y_Z"):
        raise ValueError(f"its geometry of the type {kind} is not supported. Use XY, XYZ, X_Y or X_Y_Z.")
    arrays = [read_array(item, folder).astype(float) for item in geometries[0].findall("DataItem")]
    if "_" in kind:
        if len(arrays) != len(kind.split("_")) or len({array.size for array in arrays}) > 1:
            raise ValueError(
                f"its geometry {kind} needs an array of one length for each axis. It is damaged."
            )
        return np.column_stack([array.ravel() for array in arrays])
    points = arrays[0]
    if points.ndim == 1 and points.size % len(kind) == 0:
        return points.reshape(-1, len(kind))
    if points.ndim != 2 or points.shape[1] not in (2, 3):
        raise ValueError(f"its points have the shape {points.shape}, not two or three coordinates each.")
    return points


def _elements(topology: Element, folder: Path) -> list[tuple[ElementBlock, Ints]]:
    """The elements of each kind, and their positions in the topology."""
    kind = topology.get("TopologyType", topology.get("Type", "")).lower()
    if kind.startswith(_SOLID_NAMES):
        raise ValueError(SOLID)
    item = topology.find("DataItem")
    if item is None or kind not in ("mixed", "polygon", *_BY_NAME):
        raise ValueError(f"its topology {kind!r} is not supported: it must list triangles or quadrilaterals.")
    words = whole(read_array(item, folder)).ravel()
    first_node = int(_integers(topology, "BaseOffset").sum())
    if kind == "mixed":
        return [
            (ElementBlock(shape, table[:, -size:] - first_node), rows)
            for (shape, size, _), (table, rows) in group_records(words, _describe).items()
        ]
    stated = int(_integers(topology, "NodesPerElement").sum())
    if kind == "polygon":
        shape, size = _polygon(stated), stated
    else:
        shape, size = _BY_NAME[kind]
        if kind == "polyline":
            _check_polyline(stated or size)
    if len(words) % size:
        raise ValueError(f"its cells do not have {size} nodes each. It is damaged.")
    if _integers(topology, "Order").tolist() not in ([], list(range(size))):
        raise ValueError("its topology has an Order, which is not supported. List nodes in XDMF's own order.")
    return [(ElementBlock(shape, words.reshape(-1, size) - first_node), np.arange(len(words) // size))]


def _integers(element: Element, name: str) -> Ints:
    return whole(parse_numbers(element.get(name, "")))


def _describe(words: list[int]) -> tuple[tuple[str, int, int], int, slice]:
    """A record of a mixed topology, for ``group_records``."""
    code, stated = words[:2]
    if code == _POLYGON:
        shape, size = _polygon(stated), stated
    elif code in _BY_CODE:
        shape, size = _BY_CODE[code]
    else:
        raise ValueError(SOLID if code in _SOLID_CODES else f"it holds elements of XDMF's type {code}.")
    if code == _POLYLINE:
        _check_polyline(stated)
    header = 2 if code <= _POLYGON else 1
    return (shape, size, code), header + size, slice(header)


def _polygon(size: int) -> str:
    if size not in _POLYGONS:
        raise ValueError(f"it holds polygons of {size} nodes. Mesh it with triangles or quadrilaterals.")
    return _POLYGONS[size]


def _check_polyline(size: int) -> None:
    if size != 2:
        raise ValueError(f"it holds polylines of {size} nodes, which are not supported. List single edges.")


def _tags(grid: Element, folder: Path, count: int) -> _TagAttribute | None:
    """The attribute that is most likely to be the tags of the grid's ``count`` elements."""
    candidates = []
    for attribute in grid.findall("Attribute[DataItem]"):
        name, item = attribute.get("Name", ""), attribute.findall("DataItem")[0]
        if attribute.get("Center", "").lower() == "cell":
            candidates.append((tag_priority(name, is_integer=number_type(item) != "float"), name, item))
    for priority, name, item in sorted(candidates, key=lambda candidate: candidate[0]):
        values = read_array(item, folder).ravel()
        if len(values) == count and can_be_tags(name, values):
            return _TagAttribute((grid.get("Name") not in USUAL_TAG_NAMES, *priority), name, values)
    return None
