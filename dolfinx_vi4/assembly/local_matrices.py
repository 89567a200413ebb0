"""Small symmetric matrices on sets of dofs, which exist only while they are needed.

Together they are larger than their sum. But DOLFINx numbers cells, edges and dofs along the same front, so
few are needed at any time.
"""

from collections.abc import Callable, Iterator, Sequence
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from dolfinx_vi4.arrays import Floats, Ints, Mask

# The number of matrices that are made, and dropped, together.
_BATCH = 4096


class LocalMatrices(NamedTuple):
    """k symmetric matrices of order m. No other rank has the same ones.

    Attributes:
        dofs: Shape (k, m): the local dofs, ghosts included, of each matrix.
        fill: Writes the lower triangles of those at some places, row by row, into an array (·, m(m + 1)/2).
        annul_constants: Whether each row sums to zero, but for rounding.
    """

    dofs: Ints
    fill: Callable[[Ints, Floats], None]
    annul_constants: bool = True

    @property
    def width(self) -> int:
        """The number of entries in a triangle."""
        return int(self.dofs.shape[1] * (self.dofs.shape[1] + 1) // 2)

    def triangles(self, places: Ints) -> Floats:
        self.fill(places, result := np.empty((len(places), self.width)))
        return result


class MatrixPool:
    """The triangles of the local matrices that the present rows need. Each is computed once.

    Args:
        is_needed: For the matrices of each group in turn, and then those that have ``arrived``.

    Attributes:
        starts: For each of those, its place in ``values`` while it is held.
    """

    def __init__(self, groups: Sequence[LocalMatrices], is_needed: Mask, arrived: Sequence[Floats]) -> None:
        self._groups = groups
        self._offsets = list(accumulate((len(group.dofs) for group in groups), initial=0))
        self._waiting: list[tuple[int, int, int, Ints]] = []
        for index, group in enumerate(groups):
            for places in in_batches(
                np.flatnonzero(is_needed[self._offsets[index] : self._offsets[index + 1]])
            ):
                dofs = group.dofs.take(places, axis=0)
                self._waiting.append((int(dofs.min()), int(dofs.max()), index, places))
        self._waiting.sort(key=lambda batch: -batch[0])
        self._held: list[tuple[int, int, int]] = []
        self._vacant: list[list[int]] = [[] for _ in groups]

        self.starts = np.empty(len(is_needed), np.uint64)
        self._used: int = 0
        # Pages of the surplus are never touched.
        room = sum(_BATCH * groups[index].width for _, _, index, _ in self._waiting)
        self.values = np.empty(room + sum(each.size for each in arrived))
        first = self._offsets[-1]
        for triangles in arrived:
            self._room(first + np.arange(len(triangles)), triangles.shape[1], self._used)[:] = triangles
            first, self._used = first + len(triangles), self._used + triangles.size

    def hold(self, first_row: int, last_row: int) -> None:
        """Have the matrices with a dof in this range, which follows all earlier ones."""
        for last, index, start in self._held:
            if last < first_row:
                self._vacant[index].append(start)
        self._held = [batch for batch in self._held if batch[0] >= first_row]
        while self._waiting and self._waiting[-1][0] <= last_row:
            _, last, index, places = self._waiting.pop()
            group, vacant = self._groups[index], self._vacant[index]
            if not vacant:
                vacant.append(self._used)
                self._used += _BATCH * group.width
            self._held.append((last, index, start := vacant.pop()))
            group.fill(places, self._room(self._offsets[index] + places, group.width, start))

    def _room(self, matrices: Ints, width: int, start: int) -> Floats:
        self.starts[matrices] = start + width * np.arange(len(matrices))
        return self.values[start : start + width * len(matrices)].reshape(-1, width)


def in_batches(places: Ints) -> Iterator[Ints]:
    return (places[first : first + _BATCH] for first in range(0, len(places), _BATCH))
