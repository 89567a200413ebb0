"""XDMF files: their grids, the attribute that holds the tags, and arrays in XML, HDF5 or raw binary."""

import math
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree.ElementTree import Element

import numpy as np
from numpy.typing import NDArray

from dolfinx_vi4.arrays import Floats, Ints
from dolfinx_vi4.io.meshes.hdf5 import read_dataset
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
from dolfinx_vi4.io.meshes.text import (
    file_beside,
    group_records,
    parse_numbers,
    parse_xml,
    whole,
    xml_integer,
)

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
_STATED_SIZES = {_POLYLINE: {2: "line"}, _POLYGON: {3: "triangle", 4: "quadrilateral"}}

_ROLE = "the XDMF file keeps its data in"
_BINARY_KINDS = {"float": "f", "int": "i", "uint": "u", "char": "i", "uchar": "u"}


class _TagAttribute(NamedTuple):
    priority: tuple[bool, ...]
    name: str
    values: NDArray[Any]


def read_xdmf(content: bytes, folder: Path) -> MeshFile:
    """Parse a file whose data lie in ``folder``."""
    root = parse_xml(content)
    _resolve_references(root)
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
    arrays = [_read_array(item, folder).astype(float) for item in geometries[0].findall("DataItem")]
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
    words = whole(_read_array(item, folder)).ravel()
    first_node = xml_integer(topology, "BaseOffset")
    if kind == "mixed":
        return [
            (ElementBlock(shape, table[:, -size:] - first_node), rows)
            for (shape, size, _), (table, rows) in group_records(words, _describe).items()
        ]
    stated = xml_integer(topology, "NodesPerElement")
    if kind == "polygon":
        shape, size = _of_stated_size(_POLYGON, stated), stated
    elif kind == "polyline":
        shape, size = _of_stated_size(_POLYLINE, stated or 2), 2
    else:
        shape, size = _BY_NAME[kind]
    if len(words) % size:
        raise ValueError(f"its cells do not have {size} nodes each. It is damaged.")
    if parse_numbers(topology.get("Order", "")).tolist() not in ([], list(range(size))):
        raise ValueError("its topology has an Order, which is not supported. List nodes in XDMF's own order.")
    return [(ElementBlock(shape, words.reshape(-1, size) - first_node), np.arange(len(words) // size))]


def _describe(words: list[int]) -> tuple[tuple[str, int, int], int, slice]:
    """A record of a mixed topology, for ``group_records``."""
    code, stated = words[:2]
    if code in _STATED_SIZES:
        shape, size = _of_stated_size(code, stated), stated
    elif code in _BY_CODE:
        shape, size = _BY_CODE[code]
    else:
        raise ValueError(SOLID if code in _SOLID_CODES else f"it holds elements of XDMF's type {code}.")
    header = 2 if code <= _POLYGON else 1
    return (shape, size, code), header + size, slice(header)


def _of_stated_size(code: int, size: int) -> str:
    if size not in _STATED_SIZES[code]:
        raise ValueError(
            f"it holds {'polygons' if code == _POLYGON else 'polylines'} of {size} nodes, which are not "
            "supported. List triangles, quadrilaterals and single edges."
        )
    return _STATED_SIZES[code][size]


def _tags(grid: Element, folder: Path, count: int) -> _TagAttribute | None:
    """The attribute that is most likely to be the tags of the grid's ``count`` elements."""
    candidates = []
    for attribute in grid.findall("Attribute[DataItem]"):
        name, item = attribute.get("Name", ""), attribute.findall("DataItem")[0]
        if attribute.get("Center", "").lower() == "cell":
            candidates.append((tag_priority(name, is_integer=_number_type(item) != "float"), name, item))
    for priority, name, item in sorted(candidates, key=lambda candidate: candidate[0]):
        values = _read_array(item, folder).ravel()
        if len(values) == count and can_be_tags(name, values):
            return _TagAttribute((grid.get("Name") not in USUAL_TAG_NAMES, *priority), name, values)
    return None


def _resolve_references(root: Element) -> None:
    """Give each element that has a ``Reference`` the content of the element that it refers to."""
    for element in [element for element in root.iter() if "Reference" in element.attrib]:
        target, visited = element, set()
        while reference := target.get("Reference"):
            path = ((target.text or "") if reference == "XML" else reference).strip()
            visited.add(target)
            try:
                found = root.find("." + path.removeprefix("/Xdmf"))
            except (SyntaxError, TypeError, KeyError):
                found = None
            if found is None or found in visited or element in found.iter():
                raise ValueError(f"its Reference {path!r} leads to no data. Put the data in its place.")
            target = found
        own_name = {"Name": element.attrib["Name"]} if "Name" in element.attrib else {}
        element.attrib, element.text, element[:] = target.attrib | own_name, target.text, list(target)


def _number_type(item: Element) -> str:
    return item.get("DataType", item.get("NumberType", "Float")).lower()


def _read_array(item: Element, folder: Path) -> NDArray[Any]:
    """The values of a ``DataItem``, whose files lie in ``folder``."""
    kind = item.get("ItemType", item.get("Type", "Uniform"))
    if kind.lower() != "uniform" and len(item):
        raise ValueError(
            f"it has a DataItem of the type {kind}, which is not supported. Store the values themselves."
        )
    shape = whole(parse_numbers(item.get("Dimensions", ""))).tolist()
    storage, text = item.get("Format", "XML").upper(), (item.text or "").strip()
    if storage == "XML":
        values: NDArray[Any] = parse_numbers(text)
    elif storage == "HDF":
        name, _, dataset = text.rpartition(":")
        values = read_dataset(file_beside(folder, name.strip(), _ROLE), dataset.strip())
    elif storage == "BINARY":
        values = _binary(item, file_beside(folder, text, _ROLE), math.prod(shape))
    else:
        raise ValueError(f"it stores data as {storage}, which is not supported. Use HDF5 or XML data.")
    if not shape:
        return values
    if values.size != math.prod(shape):
        raise ValueError(
            f"it declares {' × '.join(map(str, shape))} numbers where it holds {values.size}. "
            "It is truncated or damaged: write it again."
        )
    return values.reshape(shape)


def _binary(item: Element, path: Path, count: int) -> NDArray[Any]:
    kind, order = _number_type(item), ">" if item.get("Endian") == "Big" else "<"
    width = "1" if kind.endswith("char") else item.get("Precision", "4")
    widths = ("4", "8") if kind == "float" else ("1", "2", "4", "8")
    if kind not in _BINARY_KINDS or width not in widths or item.get("Compression", "Raw") != "Raw":
        raise ValueError(f"it stores data as {item.attrib}, which is not supported. Use HDF5 or XML data.")
    size = path.stat().st_size
    start = min(max(xml_integer(item, "Seek"), 0), size)
    available = (size - start) // int(width)
    # Several arrays may share a file.
    return np.fromfile(path, f"{order}{_BINARY_KINDS[kind]}{width}", min(count, available), offset=start)
