"""The content of a mesh file, whatever its format.

Every reader returns a ``MeshFile``, or raises a ``ValueError`` that completes "Cannot read the file: …".
"""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dolfinx_vi4.arrays import Floats, Ints

#: The dimension and the number of corners of each shape that a plate's file may contain.
SHAPES = {"point": (0, 1), "line": (1, 2), "triangle": (2, 3), "quadrilateral": (2, 4)}

SOLID = (
    "it holds solid cells, but a plate is a surface. "
    "Mesh the plate's mid-plane with triangles or quadrilaterals (in Gmsh: gmsh -2)."
)

#: The names that Gmsh, meshio's usual recipe and DOLFINx give to arrays of tags.
USUAL_TAG_NAMES = ("gmsh:physical", "name_to_read", "cell_tags", "facet_tags")


@dataclass(frozen=True, eq=False)
class ElementBlock:
    """Elements of one kind. One that is in several groups is listed once for each.

    Attributes:
        shape: A key of ``SHAPES``.
        nodes: For each element, its rows of the points in Gmsh's order: the corners come first, in turn.
        tags: The group of each element, or ``None`` if they are in no group.
    """

    shape: str
    nodes: Ints
    tags: Ints | None = None

    @property
    def dimension(self) -> int:
        return SHAPES[self.shape][0]

    @property
    def corners(self) -> Ints:
        return self.nodes[:, : SHAPES[self.shape][1]]

    def partly_tagged(self, tags: Ints, is_tagged: NDArray[np.bool_]) -> "list[ElementBlock]":
        """The elements that have a tag, and the others."""
        if is_tagged.all():
            return [ElementBlock(self.shape, self.nodes, tags)]
        return [
            ElementBlock(self.shape, self.nodes[is_tagged], tags[is_tagged]),
            ElementBlock(self.shape, self.nodes[~is_tagged]),
        ]


@dataclass(frozen=True, eq=False)
class MeshFile:
    """The nodes, elements and groups of a file.

    Attributes:
        points: Two or three coordinates each. A file of tags may have no points.
        blocks: The elements.
        groups: The dimension and the tag of each named group.
        warnings: What the user must be told about the file. Each completes "In the file, …".
        is_deck: Whether it is the input of a structural solver. Its lines may then be beams that are no
            edges of the plate, and no count shows that an element is lost.
    """

    points: Floats
    blocks: list[ElementBlock]
    groups: dict[str, tuple[int, int]] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    is_deck: bool = False


class Numbering:
    """The numbers that a file gives to its nodes or its elements. They may be sparse and in any order."""

    def __init__(self, numbers: Ints, what: str) -> None:
        self.numbers = numbers
        self._order = np.argsort(numbers, kind="stable")
        self._sorted = numbers[self._order]
        if len(repeated := self._sorted[1:][np.diff(self._sorted) == 0]):
            raise ValueError(f"it lists {what} {repeated[0]} more than once. It is damaged.")

    def find(self, wanted: Ints) -> Ints:
        """The row of each number, or −1 if the file does not list it."""
        count = len(self._sorted)
        if not count:
            return np.full(wanted.shape, -1)
        is_consecutive = int(self._sorted[-1]) - int(self._sorted[0]) == count - 1
        places = wanted - self._sorted[0] if is_consecutive else np.searchsorted(self._sorted, wanted)
        places = places.clip(0, count - 1)
        return np.where(self._sorted[places] == wanted, self._order[places], -1)

    def rows(self, nodes: Ints) -> Ints:
        """The rows of the nodes of elements."""
        rows = self.find(nodes)
        if len(missing := nodes[rows < 0]):
            raise ValueError(
                f"an element uses node {missing[0]}, which the file does not list. It is damaged."
            )
        return rows


def concatenated(arrays: Iterable[NDArray[Any]]) -> Ints:
    """All entries of any number of arrays of integers."""
    return np.concatenate([np.empty(0, np.int64), *(array.ravel() for array in arrays)])


def nodes_of(blocks: list[ElementBlock]) -> Ints:
    return np.unique(concatenated(block.nodes for block in blocks))


def with_gmsh_tags(block: ElementBlock, tags: Ints) -> list[ElementBlock]:
    """Tag elements by Gmsh's rule: zero means no tag, and the sign is an orientation."""
    return block.partly_tagged(np.abs(tags), tags != 0)


def tag_priority(name: str, is_integer: bool) -> tuple[bool, bool]:
    """A key that sorts arrays of cell data, so that the one most likely to be the tags comes first."""
    return name not in USUAL_TAG_NAMES, not is_integer


def can_be_tags(name: str, values: NDArray[Any]) -> bool:
    """Whether an array of cell data holds whole numbers that are not a program's own bookkeeping."""
    if name == "gmsh:geometrical" or name.startswith("vtk"):
        return False
    real = values.astype(float)
    return bool(np.all((real == np.rint(real)) & ((np.abs(real) < 2**31) | _unmarked(values))))


def with_tags(block: ElementBlock, name: str, values: NDArray[Any]) -> list[ElementBlock]:
    """Tag elements with an array that ``can_be_tags``."""
    unmarked = _unmarked(values)
    tags = np.where(unmarked, 0, values).astype(np.int64)
    return with_gmsh_tags(block, tags) if name == "gmsh:physical" else block.partly_tagged(tags, ~unmarked)


def _unmarked(values: NDArray[Any]) -> NDArray[np.bool_]:
    """Legacy DOLFIN gives the largest unsigned integer to entities that have no tag."""
    return np.isin(values.astype(float), (2.0**32 - 1, 2.0**64))


def check_nodes(blocks: list[ElementBlock], point_count: int) -> None:
    for block in blocks:
        if block.nodes.size and not 0 <= block.nodes.min() <= block.nodes.max() < point_count:
            raise ValueError(f"an element uses a node beyond the {point_count} that the file lists.")


def check_count(declared: int, found: int, what: str) -> None:
    if declared != found:
        raise ValueError(f"it declares {declared} {what} but holds {found}. It is truncated or damaged.")
