"""The sections of a Gmsh file as streams of numbers, so that text and binary files read alike."""

import re
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dolfinx_vi4.arrays import Floats, Ints
from dolfinx_vi4.io.meshes.text import parse_numbers, whole

_OPENING = re.compile(rb"^[ \t]*\$(\w+)[ \t]*\r?\n", re.MULTILINE)


def split_sections(content: bytes) -> dict[str, bytes]:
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


class Numbers:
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
        return Numbers(self._name, self._data[: self._position], None, 8).size()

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
