"""VTK's legacy files, and its unstructured grids in XML.

meshio is not used: it swaps appended arrays, skips cells that it does not know, and fails on strings, on
metadata and on polygonal data.
"""

import base64
import lzma
import math
import re
import zlib
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple
from xml.etree.ElementTree import Element

import numpy as np
from numpy.typing import NDArray

from dolfinx_vi4.arrays import Floats, Ints
from dolfinx_vi4.io.meshes.mesh_file import (
    SOLID,
    ElementBlock,
    MeshFile,
    can_be_tags,
    check_count,
    check_nodes,
    concatenated,
    tag_priority,
    with_tags,
)
from dolfinx_vi4.io.meshes.text import parse_numbers, parse_xml, whole, xml_integer

_EMPTY, _POLY_VERTEX, _POLY_LINE, _STRIP, _POLYGON, _PIXEL, _QUAD = 0, 2, 4, 6, 7, 8, 9
# A shape, VTK's types for it, and the numbers of nodes for which their order is Gmsh's.
_KINDS = [
    ("point", (1,), (1,)),
    ("line", (3, 21, 35, 68), (2, 3, 4)),
    ("triangle", (5, 22, 69), (3, 6, 10)),
    ("triangle", (_POLYGON,), (3,)),
    ("quadrilateral", (_QUAD, 23, 28, 70), (4, 8, 9)),
    ("quadrilateral", (_POLYGON, _PIXEL), (4,)),
]
_SHAPES = {(kind, size): shape for shape, kinds, sizes in _KINDS for kind in kinds for size in sizes}
_SOLIDS = {*range(10, 17), *range(24, 28), 29, 31, 32, 33, 37, 41, 42, *range(71, 75), *range(78, 82)}

# NumPy's names for the types of numbers, by their names in XML and in legacy files.
_SIZED_TYPES = {
    **{f"{sign}int{bits}": f"{sign or 'i'}{bits // 8}" for sign in ("", "u") for bits in (8, 16, 32, 64)},
    "float32": "f4",
    "float64": "f8",
}
_LEGACY_TYPES = {
    **{f"vtktype{name}": code for name, code in _SIZED_TYPES.items()},
    **{"char": "i1", "signed_char": "i1", "short": "i2", "int": "i4", "long": "i8", "vtkidtype": "i4"},
    **{"unsigned_char": "u1", "unsigned_short": "u2", "unsigned_int": "u4", "unsigned_long": "u8"},
    **{"float": "f4", "double": "f8"},
}
# The lists of polygonal data, in the order that its cell data follow.
_POLYDATA = {"VERTICES": _POLY_VERTEX, "LINES": _POLY_LINE, "POLYGONS": _POLYGON, "TRIANGLE_STRIPS": _STRIP}
_COMPONENTS = {
    "VECTORS": 3,
    "NORMALS": 3,
    "TENSORS": 9,
    "TENSORS6": 6,
    "GLOBAL_IDS": 1,
    "PEDIGREE_IDS": 1,
    "EDGE_FLAGS": 1,
}
_LARGEST_GRID = 2**24  # points of a structured grid, which the file need not list
_WORD = re.compile(rb"\s*([^\s\x1a]*)")
_DECOMPRESSORS: dict[str, Callable[[], Any]] = {
    "vtkZLibDataCompressor": zlib.decompressobj,
    "vtkLZMADataCompressor": lzma.LZMADecompressor,
}


class _CellList(NamedTuple):
    """The type and the number of nodes of each cell, and the nodes of one cell after another."""

    types: Ints
    sizes: Ints
    nodes: Ints


class _CellArray(NamedTuple):
    """Cell data of one component, which are decoded only if they may be the tags."""

    name: str
    is_integer: bool
    read: Callable[[], NDArray[Any]]


def _mesh_file(points: Floats, cells: _CellList, arrays: list[_CellArray]) -> MeshFile:
    check_count(len(cells.types), len(cells.sizes), "cells")
    if (cells.sizes < 0).any() or cells.sizes.sum() != len(cells.nodes):
        raise ValueError("its cells do not have the nodes that they declare. It is truncated or damaged.")
    starts = np.cumsum(cells.sizes) - cells.sizes
    parts = []
    for kind in np.unique(cells.types[cells.types != _EMPTY]).tolist():
        for size in np.unique(cells.sizes[cells.types == kind]).tolist():
            rows = np.flatnonzero((cells.types == kind) & (cells.sizes == size))
            block = _block(kind, cells.nodes[starts[rows, None] + np.arange(size)])
            parts.append((block, np.repeat(rows, len(block.nodes) // len(rows))))
    check_nodes([block for block, _ in parts], len(points))
    for name, _, read in sorted(arrays, key=lambda array: tag_priority(array.name, array.is_integer)):
        check_count(len(cells.types), len(values := read()), f"values of {name}")
        if can_be_tags(name, values):
            return MeshFile(
                points, [part for block, rows in parts for part in with_tags(block, name, values[rows])]
            )
    return MeshFile(points, [block for block, _ in parts])


def _block(kind: int, nodes: Ints) -> ElementBlock:
    if kind in _SOLIDS:
        raise ValueError(SOLID)
    if kind == _POLY_VERTEX:
        return ElementBlock("point", nodes.reshape(-1, 1))
    if kind == _POLY_LINE:
        return ElementBlock("line", np.stack([nodes[:, :-1], nodes[:, 1:]], axis=2).reshape(-1, 2))
    if (kind, nodes.shape[1]) not in _SHAPES:
        raise ValueError(
            f"it holds unsupported cells, of VTK's type {kind} with {nodes.shape[1]} nodes. Write "
            "triangles or quadrilaterals of order 1 or 2, as ParaView's Triangulate filter does."
        )
    return ElementBlock(_SHAPES[kind, nodes.shape[1]], nodes[:, [0, 1, 3, 2]] if kind == _PIXEL else nodes)


def read_vtk(content: bytes) -> MeshFile:
    """A legacy file of any version, as text or binary."""
    stream = _LegacyStream(content)
    geometry: dict[str, Any] = {}
    arrays: list[_CellArray] = []
    section, count = "", 0
    while keyword := stream.word().upper():
        if keyword == "DATASET":
            geometry[keyword] = stream.word().upper()
        elif keyword in ("POINTS", "X_COORDINATES", "Y_COORDINATES", "Z_COORDINATES"):
            size, kind = stream.count(), stream.word()
            geometry[keyword] = stream.array(kind, size, 3 if keyword == "POINTS" else 1)().astype(float)
        elif keyword in ("DIMENSIONS", "ORIGIN", "SPACING", "ASPECT_RATIO"):
            numbers = parse_numbers(" ".join(stream.word() or "nothing" for _ in range(3)))
            geometry["SPACING" if keyword == "ASPECT_RATIO" else keyword] = numbers
        elif keyword == "CELLS" or keyword in _POLYDATA:
            geometry[keyword] = stream.cell_list()
        elif keyword == "CELL_TYPES":
            geometry[keyword] = whole(stream.array("int", stream.count())())
        elif keyword in ("CELL_DATA", "POINT_DATA"):
            section, count = keyword, stream.count()
        else:
            found = stream.attribute(keyword, count)
            arrays += found if section == "CELL_DATA" else []
    try:
        points, cells = _legacy_geometry(geometry)
    except KeyError as error:
        raise ValueError(f"it has no {error.args[0]}. It is truncated or damaged.") from None
    return _mesh_file(points, cells, arrays)


def _legacy_geometry(geometry: dict[str, Any]) -> tuple[Floats, _CellList]:
    if geometry["DATASET"] == "UNSTRUCTURED_GRID":
        return geometry["POINTS"].reshape(-1, 3), _CellList(geometry["CELL_TYPES"], *geometry["CELLS"])
    if geometry["DATASET"] == "POLYDATA":
        lists = {kind: geometry[keyword] for keyword, kind in _POLYDATA.items() if keyword in geometry}
        return geometry["POINTS"].reshape(-1, 3), _CellList(
            concatenated(np.full(len(sizes), kind) for kind, (sizes, _) in lists.items()),
            concatenated(sizes for sizes, _ in lists.values()),
            concatenated(nodes for _, nodes in lists.values()),
        )
    counts = whole(geometry["DIMENSIONS"]).tolist()
    if min(counts) > 1:
        raise ValueError(SOLID)
    if min(counts) < 1 or math.prod(counts) > _LARGEST_GRID:
        raise ValueError(f"its DIMENSIONS declares {math.prod(counts)} points. It is damaged, or too large.")
    if geometry["DATASET"] == "STRUCTURED_GRID":
        points = geometry["POINTS"].reshape(-1, 3)
    else:
        if geometry["DATASET"] == "RECTILINEAR_GRID":
            x, y, z = (geometry[f"{axis}_COORDINATES"] for axis in "XYZ")
        else:
            origin, spacing = geometry.get("ORIGIN", np.zeros(3)), geometry.get("SPACING", np.ones(3))
            x, y, z = (origin[axis] + spacing[axis] * np.arange(counts[axis]) for axis in range(3))
        check_count(math.prod(counts), len(x) * len(y) * len(z), "points")
        points = np.stack(np.meshgrid(z, y, x, indexing="ij")[::-1], axis=-1).reshape(-1, 3).astype(float)
    check_count(math.prod(counts), len(points), "points")
    grid = np.arange(len(points)).reshape(-1, next((count for count in counts if count > 1), 1))
    nodes = np.stack([grid[:-1, :-1], grid[:-1, 1:], grid[1:, 1:], grid[1:, :-1]], axis=-1).ravel()
    return points, _CellList(np.full(len(nodes) // 4, _QUAD), np.full(len(nodes) // 4, 4), nodes)


class _LegacyStream:
    """The words and arrays of a legacy file, in order. Each count is checked before anything is allocated."""

    def __init__(self, content: bytes) -> None:
        self._content, self._position = content, 0
        self._line()  # the version
        if self._next_word() not in ("ASCII", "BINARY") or not re.match(rb"(?i)\w+\s+DATASET", self._ahead()):
            self._line()  # the title, which may be empty
        encoding = self.word().upper()
        if encoding not in ("ASCII", "BINARY"):
            raise ValueError("its third line is not ASCII or BINARY. It is truncated or damaged.")
        self._is_binary = encoding == "BINARY"
        if not self._is_binary:
            in_word = np.frombuffer(content + b"\n", np.uint8) > ord(" ")
            self._word_ends = np.flatnonzero(in_word[:-1] & ~in_word[1:]) + 1

    def word(self) -> str:
        match = _WORD.match(self._content, self._position)
        assert match is not None
        self._position = match.end()
        return match[1].decode("latin-1")

    def count(self) -> int:
        if not (word := self.word()).isdecimal():
            raise ValueError(f"it has {word[:20]!r} in place of a count. It is truncated or damaged.")
        return int(word)

    def array(self, kind: str, count: int, components: int = 1) -> Callable[[], NDArray[Any]]:
        """Pass over an array and its metadata. Returns a function that decodes it, if it holds numbers."""
        kind, size = kind.lower(), count * components
        is_text = kind in ("string", "utf8_string", "variant")
        if kind not in _LEGACY_TYPES and kind != "bit" and not is_text:
            raise ValueError(
                f"it has an array of the unknown type {kind[:20]!r}. It is truncated or damaged."
            )
        if self._is_binary or is_text:
            self._line()
        start, dtype = self._position, np.dtype(">" + _LEGACY_TYPES.get(kind, "u1"))
        if size > 8 * len(self._content):
            self._position = len(self._content) + 1
        elif is_text:
            self._skip_strings(size, self._is_binary and kind != "variant")
        elif self._is_binary:
            self._position += (size + 7) // 8 if kind == "bit" else size * dtype.itemsize
        elif size:
            last = np.searchsorted(self._word_ends, start, side="right") + size - 1
            self._position = (
                int(self._word_ends[last]) if last < len(self._word_ends) else len(self._content) + 1
            )
        if self._position > len(self._content):
            raise ValueError(f"it declares {count} entries, more than it holds. It is truncated or damaged.")
        data = self._content[start : self._position]
        self._skip_metadata(components)
        return partial(np.frombuffer, data, dtype) if self._is_binary else partial(parse_numbers, data)

    def cell_list(self) -> tuple[Ints, Ints]:
        """The sizes and the nodes of cells. Before version 5, each size stands before its cell's nodes."""
        count, length = self.count(), self.count()
        if self._next_word() == "OFFSETS":
            self.word()
            offsets = whole(self.array(self.word(), count)())
            self.word()
            return np.diff(offsets), whole(self.array(self.word(), length)())
        words = whole(self.array("int", length)())
        starts, start, listed = [], 0, words.tolist()
        while start < length and listed[start] >= 0:
            starts.append(start)
            start += 1 + listed[start]
        check_count(count, len(starts), "cells")
        return words[starts], np.delete(words, starts)

    def attribute(self, keyword: str, count: int) -> list[_CellArray]:
        """Pass over data for ``count`` points or cells. Returns the arrays that could be tags."""
        name, colour = self.word(), "unsigned_char" if self._is_binary else "float"
        if keyword == "SCALARS":
            kind, components = self.word(), 1
            if re.match(rb"[ \t]+\d", self._content[self._position : self._position + 80]):
                components = self.count()
            if self._next_word() == "LOOKUP_TABLE":
                self.word(), self.word()
            return self._candidate(name, kind, count, components)
        if keyword == "FIELD":
            found = []
            for _ in range(self.count()):
                if (name := self.word()) != "NULL_ARRAY":
                    components, size, kind = self.count(), self.count(), self.word()
                    candidate = self._candidate(name, kind, size, components)
                    found += candidate if size == count else []
            return found
        if keyword in _COMPONENTS:
            self.array(self.word(), count, _COMPONENTS[keyword])
        elif keyword == "TEXTURE_COORDINATES":
            components = self.count()
            self.array(self.word(), count, components)
        elif keyword == "COLOR_SCALARS":
            self.array(colour, count, self.count())
        elif keyword == "LOOKUP_TABLE":
            self.array(colour, self.count(), 4)
        else:
            raise ValueError(f"it has {keyword[:20]!r} in place of a keyword. It is truncated or damaged.")
        return []

    def _candidate(self, name: str, kind: str, count: int, components: int) -> list[_CellArray]:
        read, code = self.array(kind, count, components), _LEGACY_TYPES.get(kind.lower())
        return [_CellArray(name, code[0] != "f", read)] if code and components == 1 else []

    def _ahead(self) -> bytes:
        return self._content[self._position : self._position + 80]

    def _next_word(self) -> str:
        position, word = self._position, self.word()
        self._position = position
        return word.upper()

    def _line(self) -> bytes:
        start = self._position
        self._position = self._content.find(b"\n", start) + 1 or len(self._content)
        return self._content[start : self._position].strip()

    def _skip_strings(self, count: int, have_lengths: bool) -> None:
        """The first two bits of a binary string say how many bytes its length has. Others are lines."""
        for _ in range(count):
            if have_lengths and (first := self._ahead()[:8]):
                width = 8 >> (first[0] >> 6)
                self._position += width + int.from_bytes(first[:width]) % 2 ** (8 * width - 2)
            else:
                self._line()

    def _skip_metadata(self, components: int) -> None:
        """An empty line ends them, unless it is the name of a component."""
        if self._next_word() == "METADATA":
            self.word(), self._line()
            while line := self._line():
                if line.upper() == b"COMPONENT_NAMES":
                    self._skip_strings(components, have_lengths=False)


def read_vtu(content: bytes) -> MeshFile:
    if b"</VTKFile>" not in content[-1024:]:
        raise ValueError("it has no closing </VTKFile>. It is truncated: write it again.")
    # Appended data may be raw bytes, which are no XML.
    markup, is_appended, appended = content.partition(b"<AppendedData")
    root = parse_xml(markup + b"</VTKFile>" if is_appended else markup)
    if (kind := root.get("type")) != "UnstructuredGrid":
        raise ValueError(
            f"it holds VTK's {kind}, which is not supported. "
            "Write one unstructured grid (.vtu) from one process, or XDMF."
        )
    if len(pieces := root.findall("UnstructuredGrid/Piece")) != 1:
        raise ValueError(f"it has {len(pieces)} pieces, and only one is supported. Write it as one piece.")
    piece, decoder = pieces[0], _XmlArrays(root, appended)

    def required(path: str) -> Element:
        if (element := piece.find(path)) is None:
            raise ValueError(f"it has no {path}. It is damaged.")
        return element

    coordinates = required("Points/DataArray")
    width = xml_integer(coordinates, "NumberOfComponents", 3)
    points = decoder.read(coordinates).astype(float)
    if width not in (2, 3) or len(points) % width:
        raise ValueError("its points do not have two or three coordinates each. It is damaged.")
    check_count(xml_integer(piece, "NumberOfPoints"), len(points) // width, "points")
    types, ends, nodes = (
        whole(decoder.read(required(f"Cells/DataArray[@Name='{name}']")))
        for name in ("types", "offsets", "connectivity")
    )
    check_count(xml_integer(piece, "NumberOfCells"), len(types), "cells")
    arrays = [
        _CellArray(array.get("Name", ""), "Int" in array.get("type", ""), partial(decoder.read, array))
        for array in piece.findall("CellData/DataArray")
        if array.get("type", "").lower() in _SIZED_TYPES and xml_integer(array, "NumberOfComponents", 1) == 1
    ]
    return _mesh_file(points.reshape(-1, width), _CellList(types, np.diff(ends, prepend=0), nodes), arrays)


class _XmlArrays:
    """The arrays of an XML file: text or binary, in place or appended, raw or base64, packed or not."""

    def __init__(self, root: Element, appended: bytes) -> None:
        self._order = ">" if root.get("byte_order") == "BigEndian" else "<"
        self._header = np.dtype(self._order + ("u8" if root.get("header_type") == "UInt64" else "u4"))
        self._compressor = root.get("compressor", "")
        attributes, _, rest = appended.partition(b">")
        self._is_raw = b"raw" in attributes
        self._appended = rest.partition(b"_")[2].rpartition(b"</AppendedData")[0]
        self._offsets = [xml_integer(element, "offset") for element in root.iterfind(".//*[@offset]")]

    def read(self, array: Element) -> NDArray[Any]:
        # Keys of information may stand among the values.
        text = " ".join([array.text or "", *(child.tail or "" for child in array)])
        storage = array.get("format", "ascii").lower()
        if storage == "ascii":
            return parse_numbers(text)
        if self._compressor and self._compressor not in _DECOMPRESSORS:
            raise ValueError(f"it uses VTK's {self._compressor}, which is not supported. Write it with zlib.")
        try:
            if storage == "appended":
                start = xml_integer(array, "offset")
                data = self._appended[
                    start : min((end for end in self._offsets if end > start), default=None)
                ]
                data = data if self._is_raw else _from_base64(data)
            else:
                data = _from_base64(text.encode())
            return np.frombuffer(
                self._payload(data), self._order + _SIZED_TYPES[array.get("type", "").lower()]
            )
        except (ValueError, KeyError, OverflowError, zlib.error, lzma.LZMAError) as error:
            raise ValueError(
                f"its array {array.get('Name', '')} is truncated or damaged ({error}). Write it again."
            ) from None

    def _payload(self, data: bytes) -> bytes:
        """Plain data follow their length. Packed blocks follow their count, two sizes and their lengths."""
        width = self._header.itemsize
        first = int(np.frombuffer(data, self._header, 1)[0])
        if not self._compressor:
            if len(data) < width + first:
                raise ValueError(f"it has {len(data) - width} of its {first} bytes")
            return data[width : width + first]
        _, block_size, _, *lengths = np.frombuffer(data, self._header, 3 + first).tolist()
        blocks, start = [], (3 + first) * width
        for length in lengths:
            decompressor = _DECOMPRESSORS[self._compressor]()
            blocks.append(decompressor.decompress(data[start : start + length], block_size + 1))
            if not decompressor.eof:
                raise ValueError("a compressed block does not end")
            start += length
        return b"".join(blocks)


def _from_base64(text: bytes) -> bytes:
    """The header and the values may be encoded apart, each with its own padding."""
    parts = b"".join(text.split()).split(b"=")
    return b"".join(base64.b64decode(part + b"==") for part in parts if part)
