"""Gmsh's MSH formats 2.2 and 4.1, as text or binary.

meshio is not used: it prints, allocates what a header asks for, keeps one group of an entity that is in
several, and fails on files in which only some entities are in groups.
"""

import re
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dolfinx_vi4.arrays import Floats, Ints
from dolfinx_vi4.io.meshes.mesh_file import (
    SOLID,
    ElementBlock,
    MeshFile,
    Numbering,
    check_count,
    with_gmsh_tags,
)
from dolfinx_vi4.io.meshes.text import decoded, group_records, parse_numbers, whole

_ELEMENT_TYPES = {
    15: ("point", 1),
    1: ("line", 2),
    8: ("line", 3),
    26: ("line", 4),
    2: ("triangle", 3),
    9: ("triangle", 6),
    21: ("triangle", 10),
    3: ("quadrilateral", 4),
    16: ("quadrilateral", 8),
    10: ("quadrilateral", 9),
    36: ("quadrilateral", 16),
}
_SOLID_TYPES = {4, 5, 6, 7, 11, 12, 13, 14, 17, 18, 19, 29, 30, 31, 90, 91, 92, 93, 118, 119}
_GROUP_NAME = re.compile(r"""^[ \t]*(\d)[ \t]+(-?\d+)[ \t]+["']?(.*?)["']?\s*$""", re.MULTILINE)

type _Memberships = dict[tuple[int, int], list[int]]

_OPENING = re.compile(rb"^[ \t]*\$(\w+)[ \t]*\r?\n", re.MULTILINE)


class _Section:
    """The numbers of one section, in order. Each count is checked before anything is allocated.

    Args:
        name: The section's name.
        body: Its content.
        byte_order: ``"<"`` or ``">"`` for a binary section, and ``None`` for text.
        size_bytes: The width of the writer's ``size_t``.
    """

    def __init__(self, name: str, body: bytes, byte_order: str | None, size_bytes: int) -> None:
        self.binary = byte_order is not None
        self._name = name
        self._order = byte_order or "="
        self._size = f"u{size_bytes}"
        self._data: Any = body if self.binary else parse_numbers(body)
        self._position = 0

    def ints(self, count: int, what: str = "numbers") -> Ints:
        return whole(self._take("i4", count, what))

    def sizes(self, count: int, what: str = "numbers") -> Ints:
        return whole(self._take(self._size, count, what))

    def floats(self, count: int, what: str = "numbers") -> Floats:
        return self._take("f8", count, what).astype(float)

    def size(self) -> int:
        return int(self.sizes(1)[0])

    def count_line(self) -> int:
        """A count that is a line of text even in a binary file."""
        if not self.binary:
            return self.size()
        self._position = self._data.find(b"\n") + 1
        return _Section(self._name, self._data[: self._position], None, 8).size()

    def numbered_points(self, count: int) -> tuple[Ints, Floats]:
        """Records of a number and three coordinates."""
        if not self.binary:
            table = self.floats(4 * count).reshape(count, 4)
            return whole(table[:, 0]), table[:, 1:]
        records = self._take(f"i4,(3,){self._order}f8", count, "nodes")
        return whole(records["f0"]), records["f1"].astype(float)

    def remaining_ints(self) -> Ints:
        return self.ints(self._left() // (4 if self.binary else 1))

    def expect(self, count: int, what: str, numbers_each: int) -> None:
        """Refuse a count of things that the rest of the section could not hold."""
        if not 0 <= count * numbers_each * (4 if self.binary else 1) <= self._left():
            raise self._overdrawn(count, what)

    def finish(self) -> None:
        rest = self._data[self._position :]
        if len(rest.strip() if self.binary else rest):
            raise ValueError(f"its section ${self._name} holds more than it declares. It is damaged.")

    def _take(self, kind: str, count: int, what: str) -> NDArray[Any]:
        dtype = np.dtype(self._order + kind)
        start, length = self._position, count * (dtype.itemsize if self.binary else 1)
        if not 0 <= length <= self._left():
            raise self._overdrawn(count, what)
        self._position += length
        if self.binary:
            return np.frombuffer(self._data, dtype, count, start)
        return self._data[start : self._position]

    def _left(self) -> int:
        return len(self._data) - self._position

    def _overdrawn(self, count: int, what: str) -> ValueError:
        return ValueError(
            f"its section ${self._name} declares {count} {what}, more than it holds. "
            "It is truncated or damaged: write it again."
        )


def read_msh(content: bytes) -> MeshFile:
    sections = _split_sections(content)
    if "ParametricNodes" in sections:
        raise ValueError(
            "it has parametric nodes in format 2.2. Save it in 4.1, or with Mesh.SaveParametric = 0."
        )
    for name in ("MeshFormat", "Nodes", "Elements"):
        if name not in sections:
            raise ValueError(f"it has no section ${name}. It is truncated, or was saved before meshing.")
    version, byte_order, size_bytes = _header(sections["MeshFormat"])

    def numbers(name: str) -> _Section:
        return _Section(name, sections[name], byte_order, size_bytes)

    if version == 2:
        node_numbers, points = _nodes_2(numbers("Nodes"))
        blocks = _elements_2(numbers("Elements"))
    else:
        memberships = _entities(numbers("Entities")) if "Entities" in sections else {}
        if "PartitionedEntities" in sections:
            memberships |= _entities(numbers("PartitionedEntities"), partitioned=True)
        node_numbers, points = _nodes_4(numbers("Nodes"))
        blocks = _elements_4(numbers("Elements"), memberships)
    numbering = Numbering(node_numbers, "node")
    blocks = [ElementBlock(block.shape, numbering.rows(block.nodes), block.tags) for block in blocks]
    return MeshFile(points, blocks, _group_names(sections.get("PhysicalNames", b"")))


def _header(body: bytes) -> tuple[int, str | None, int]:
    """The major version, the byte order if the file is binary, and the width of ``size_t``."""
    line, _, one = body.lstrip().partition(b"\n")
    words = line.decode("latin-1").split()
    if len(words) != 3 or words[1] not in ("0", "1") or words[2] not in ("4", "8"):
        raise ValueError(f"its header {' '.join(words)!r} is not of the form '4.1 0 8'. It is damaged.")
    if not re.fullmatch(r"2(\.\d+)?|4\.10*", words[0]):
        raise ValueError(
            f"it has version {words[0]} of Gmsh's format, not 2.2 or 4.1. "
            "Convert it: gmsh old.msh -save -format msh41 -o new.msh"
        )
    byte_order = "<" if one.startswith(b"\1") else ">"
    return int(words[0][0]), byte_order if words[1] == "1" else None, int(words[2])


def _group_names(body: bytes) -> dict[str, tuple[int, int]]:
    groups: dict[str, tuple[int, int]] = {}
    # Where a curve and a surface share a name, the curve keeps it: supports are found by it.
    for dimension, tag, name in sorted(_GROUP_NAME.findall(decoded(body)), key=lambda group: group[0] != "1"):
        # MED files pad their names with blanks, and Gmsh keeps them.
        groups.setdefault(name.strip(), (int(dimension), abs(int(tag))))
    return groups


def _element_type(number: int) -> tuple[str, int]:
    if number in _SOLID_TYPES:
        raise ValueError(SOLID)
    if number not in _ELEMENT_TYPES:
        raise ValueError(
            f"it holds elements of Gmsh's type {number}. Use triangles or quadrilaterals of order 1 to 3, "
            "complete ones at order 3."
        )
    return _ELEMENT_TYPES[number]


def _nodes_2(numbers: _Section) -> tuple[Ints, Floats]:
    count = numbers.count_line()
    numbers.expect(count, "nodes", 4)
    nodes = numbers.numbered_points(count)
    numbers.finish()
    return nodes


def _elements_2(numbers: _Section) -> list[ElementBlock]:
    """A text record is (number, type, tag count, tags, nodes). A binary one is (type, count, tag count)
    and then (number, tags, nodes) that many times. The first tag is the physical group."""
    count = numbers.count_line()
    numbers.expect(count, "elements", 2)

    def describe(words: list[int]) -> tuple[tuple[int, int, int], int, slice]:
        first, second, tags = words[:3]
        kind, repeats = (first, second) if numbers.binary else (second, 1)
        if repeats < 0 or tags < 0:
            raise ValueError("its section $Elements has a negative count. It is damaged.")
        width = (1 if numbers.binary else 0) + tags + _element_type(kind)[1]
        return (kind, tags, repeats), 3 + repeats * width, slice(0 if numbers.binary else 1, 3)

    blocks = []
    for (kind, tags, _), (records, _) in group_records(numbers.remaining_ints(), describe).items():
        shape, size = _element_type(kind)
        table = records[:, 3:].reshape(-1, 1 + tags + size)[:, 1:] if numbers.binary else records[:, 3:]
        block = ElementBlock(shape, table[:, tags:])
        blocks += with_gmsh_tags(block, table[:, 0]) if tags else [block]
    check_count(count, sum(len(block.nodes) for block in blocks), "elements")
    return blocks


def _entities(numbers: _Section, partitioned: bool = False) -> _Memberships:
    """The physical groups of each geometrical entity, by its dimension and tag."""
    if partitioned:
        numbers.size()
        numbers.ints(2 * numbers.size())  # ghost entities
    memberships = {}
    for dimension, count in enumerate(numbers.sizes(4).tolist()):
        numbers.expect(count, "entities", 5)
        for _ in range(count):
            tag, parent_dimension = int(numbers.ints(1)[0]), dimension
            if partitioned:
                parent_dimension = numbers.ints(2)[0]
                numbers.ints(numbers.size())  # partitions
            numbers.floats(6 if dimension else 3)  # bounding box
            groups = np.abs(numbers.ints(numbers.size()))  # the sign is an orientation
            if dimension:
                numbers.ints(numbers.size())  # boundary
            # A cut between partitions lists the groups of the surface that it crosses.
            memberships[dimension, tag] = groups[groups > 0].tolist() if parent_dimension == dimension else []
    return memberships


def _nodes_4(numbers: _Section) -> tuple[Ints, Floats]:
    block_count, total = numbers.sizes(4)[:2].tolist()
    numbers.expect(total, "nodes", 4)
    numbers.expect(block_count, "blocks of nodes", 4)
    node_numbers, points = [np.empty(0, np.int64)], [np.empty((0, 3))]
    for _ in range(block_count):
        dimension, _, parametric = numbers.ints(3).tolist()
        count, width = numbers.size(), 3 + (abs(dimension) if parametric else 0)
        node_numbers.append(numbers.sizes(count, "nodes"))
        points.append(numbers.floats(count * width, "coordinates").reshape(count, width)[:, :3])
    numbers.finish()
    check_count(total, sum(map(len, points)), "nodes")
    return np.concatenate(node_numbers), np.concatenate(points)


def _elements_4(numbers: _Section, memberships: _Memberships) -> list[ElementBlock]:
    block_count, total = numbers.sizes(4)[:2].tolist()
    numbers.expect(total, "elements", 2)
    numbers.expect(block_count, "blocks of elements", 4)
    blocks, found = [], 0
    for _ in range(block_count):
        dimension, entity, kind = numbers.ints(3).tolist()
        count, (shape, size) = numbers.size(), _element_type(kind)
        numbers.expect(count, "elements", 1 + size)
        nodes = numbers.sizes(count * (1 + size)).reshape(count, 1 + size)[:, 1:]
        groups = memberships.get((dimension, entity), [])
        tagged = [ElementBlock(shape, nodes, np.full(count, tag)) for tag in groups]
        blocks += tagged or [ElementBlock(shape, nodes)]
        found += count
    numbers.finish()
    check_count(total, found, "elements")
    return blocks


def _split_sections(content: bytes) -> dict[str, bytes]:
    """What lies between each ``$Name`` and its ``$EndName``."""
    sections, position = {}, 0
    while opening := _OPENING.search(content, position):
        name = opening[1].decode()
        position = content.find(b"$End" + opening[1], opening.end())
        if position < 0:
            raise ValueError(f"its section ${name} has no $End{name}. It is truncated: write it again.")
        if name in sections and name in ("Nodes", "Elements"):
            raise ValueError(f"it has several ${name} sections. Open it in Gmsh and save it again.")
        sections[name] = content[opening.end() : position]
        position += len("$End")
    return sections
