"""Small overlapping patches of unknowns, grown round the places that need one."""

import heapq
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from dolfinx_vi4.arrays import Floats, Ints, Mask
from dolfinx_vi4.linalg.jit import kernel
from dolfinx_vi4.linalg.overlap import WideRows, row_of, widened
from dolfinx_vi4.system.operator import Operator

# Unknowns in a patch, and in its core. With P2 their radii are about 6 and 3.5 cells.
_SIZE, _CORE = 500, 150
# Links that a patch may reach into another rank.
_RINGS = 4


class Patch(NamedTuple):
    """``members`` are positions in the halo. ``is_shared`` if changing them is felt on another rank."""

    members: Ints
    is_shared: bool


class Patches:
    """Each patch is a disc round its seed, as far as the material is joined, on a mesh of any grading.

    Attributes:
        rows, halo: The owned rows and enough of the neighbours' for a patch to cross to them.
    """

    def __init__(self, operator: Operator) -> None:
        self.rows, self.halo = widened(operator.rows, _RINGS)
        self._points = self.halo.extended(operator.unknowns.points)
        self._bounded = self.halo.extended(operator.unknowns.is_bounded)
        self._scratch = np.full(self.halo.size, -1, np.int32)
        self._home = np.full(self.halo.size, -1, np.int32)
        self._depth = np.full(self.halo.size, np.inf, np.float32)
        self.patches: list[Patch] = []

    def covering(self, unknowns: Ints) -> Ints:
        """The numbers of patches whose cores hold these owned unknowns. Missing ones are grown."""
        place = 0
        while (place := _next_homeless(unknowns, self._home, place)) < len(unknowns):
            members, is_shared = _grow(self.rows, self._points, unknowns[place], _SIZE, self._scratch)
            core = members[:_CORE]
            closer = np.flatnonzero(np.arange(len(core)) < self._depth[core])
            self._home[core[closer]], self._depth[core[closer]] = len(self.patches), closer
            x, y = self._points[members].T
            self.patches.append(Patch(members[np.lexsort((x, y))], is_shared))
        return np.unique(self._home[unknowns])

    def problem(self, patch: Patch) -> tuple[csr_array, Mask]:
        """The patch's matrix, and which of its unknowns can carry a bound."""
        size = len(patch.members)
        return csr_array(
            _principal_part(self.rows, patch.members, self._scratch), (size, size)
        ), self._bounded[patch.members]

    def destroy(self) -> None:
        self.halo.destroy()


@kernel
def _next_homeless(unknowns: Ints, home: Ints, place: int) -> int:
    while place < len(unknowns) and home[unknowns[place]] >= 0:
        place += 1
    return place


@kernel
def _grow(rows: WideRows, points: Floats, seed: int, size: int, seen: Ints) -> tuple[Ints, bool]:
    """Take the nearest unknown that is linked to one already taken, ``size`` times."""
    members, count, is_shared = np.empty(size, np.int64), 0, False
    owned = len(rows.owned.indptr) - 1
    with_rows = owned + len(rows.borrowed.indptr) - 1
    frontier = [(0.0, seed)]
    seen[seed] = 0
    while frontier and count < size:
        row = members[count] = heapq.heappop(frontier)[1]
        count += 1
        for column in row_of(rows, row)[0]:
            other: Any = np.int64(column)
            is_shared |= other >= owned
            if seen[other] < 0 and other < with_rows:
                seen[other] = 0
                distance = (points[other, 0] - points[seed, 0]) ** 2 + (
                    points[other, 1] - points[seed, 1]
                ) ** 2
                heapq.heappush(frontier, (distance, other))
    for _, other in frontier:
        seen[other] = -1
    for other in members[:count]:
        seen[other] = -1
    return members[:count], is_shared


@kernel
def _principal_part(rows: WideRows, members: Ints, place: Ints) -> tuple[Floats, Ints, Ints]:
    most = 0
    for k, row in enumerate(members):
        place[row] = k
        most += len(row_of(rows, row)[0])
    starts, kept, entries, count = (
        np.zeros(len(members) + 1, np.int32),
        np.empty(most, np.int32),
        np.empty(most),
        0,
    )
    for k, row in enumerate(members):
        columns, values = row_of(rows, row)
        for entry in range(len(columns)):
            kept[count], entries[count] = place[columns[entry]], values[entry]
            count += place[columns[entry]] >= 0
        starts[k + 1] = count
    for row in members:
        place[row] = -1
    return entries[:count], kept[:count], starts
