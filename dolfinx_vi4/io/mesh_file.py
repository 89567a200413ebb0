"""What a mesh file holds, whatever its format."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from dolfinx_vi4.arrays import Floats, Ints

#: The dimension and the number of corners of each shape that a plate's file may hold.
SHAPES = {"point": (0, 1), "line": (1, 2), "triangle": (2, 3), "quadrilateral": (2, 4)}

SOLID = (
    "it holds solid cells, but a plate is a surface. "
    "Mesh the plate's mid-plane with triangles or quadrilaterals (in Gmsh: gmsh -2)."
)


@dataclass(frozen=True, eq=False)
class Block:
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


@dataclass(frozen=True, eq=False)
class MeshFile:
    """Points with two or three coordinates, elements, and the dimension and tag of each named group."""

    points: Floats
    blocks: list[Block]
    groups: dict[str, tuple[int, int]] = field(default_factory=dict)


def without_zero_tags(block: Block) -> list[Block]:
    """Split off the elements whose tag is zero, which is Gmsh's way to say that they have none."""
    if block.tags is None:
        return [block]
    tagged = block.tags != 0
    return [
        Block(block.shape, block.nodes[tagged], np.abs(block.tags[tagged])),
        Block(block.shape, block.nodes[~tagged]),
    ]


def parse_numbers(text: str | bytes) -> Floats:
    """The numbers of a text, which are separated by white space."""
    try:
        return np.array(text.split(), dtype=float)
    except ValueError as error:
        raise ValueError(
            f"it has text in place of a number ({error}). Numbers need a decimal point and spaces between."
        ) from None


def whole(numbers: Floats | Ints) -> Ints:
    """Counts or indices, which a text holds like any other number."""
    if numbers.dtype.kind == "f":
        wrong = ~((np.abs(numbers) < 2**63) & (numbers == np.rint(numbers)))
        if wrong.any():
            raise ValueError(f"it has {numbers[wrong][0]} in place of a count or an index. It is damaged.")
    return numbers.astype(np.int64)


def group_records[K](words: Ints, describe: Callable[[list[int], int], tuple[K, int]]) -> dict[K, Ints]:
    """Sort a run of records of varying length into one table for each kind.

    ``describe(words, start)`` gives the kind and the positive length of the record that begins at ``start``.
    """
    listed, start = words.tolist(), 0
    starts: dict[tuple[K, int], list[int]] = {}
    try:
        while start < len(listed):
            record = describe(listed, start)
            starts.setdefault(record, []).append(start)
            start += record[1]
    except IndexError:
        start = -1
    if start != len(listed):
        raise ValueError("its list of elements ends in the middle of one. It is truncated or damaged.")
    return {kind: words[np.add.outer(rows, np.arange(length))] for (kind, length), rows in starts.items()}
