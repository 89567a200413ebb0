"""Small overlapping patches of unknowns, grown round the places that need one."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dolfinx_vi4.arrays import Floats, Indices, Ints, Mask
from dolfinx_vi4.linalg.blocks import BlockMatrix
from dolfinx_vi4.linalg.jit import in_place_kernel
from dolfinx_vi4.linalg.rows import WideRows, row_of, widened
from dolfinx_vi4.solvers.multilevel import tuning
from dolfinx_vi4.system.operator import Operator


class Patch(NamedTuple):
    """Some unknowns, as positions in the halo, in an order that keeps their matrix banded.

    Attributes:
        entries: The number of entries in their rows.
        is_shared: Whether changing them is felt on another rank.
    """

    members: Ints
    entries: int
    is_shared: bool


class Patches:
    """Discs round seeds, each as far as the material is joined, on a mesh of any grading.

    Attributes:
        rows, halo: The owned rows and enough of the neighbours' for a patch to cross to them.
    """

    def __init__(self, operator: Operator) -> None:
        self.rows, self.halo = widened(operator.rows, tuning.PATCH_RINGS)
        self._points = self.halo.readable(operator.unknowns.points)
        self._is_bounded = self.halo.extended(operator.unknowns.is_bounded)
        self._place = np.full(self.halo.size, -1, np.int32)
        share = self.halo.ranges[-1] / operator.comm.size
        self._size = round(tuning.PATCH_SIZE * max(share / tuning.PATCHES_GROW_FROM, 1) ** 0.5)
        self._found = np.empty(self.halo.size, np.int64)

    def covering(self, unknowns: Ints, is_touching: Mask, growth: float) -> Iterator[Patch]:
        """Patches whose cores hold these owned unknowns. For a few, they are ``growth`` times larger.

        Where nearly all bounds are touched, a correction dies out within a cell or two, so cores are larger.
        """
        growth = growth if len(unknowns) <= tuning.FEW_VIOLATIONS else 1.0
        is_covered, size = (
            np.zeros(self.halo.size, bool),
            min(round(growth * self._size), tuning.LARGEST_PATCH),
        )
        for seed in unknowns.tolist():
            if not is_covered[seed]:
                count, found, entries, is_shared, xx, xy, yy = _grow(
                    self.rows, self._points, seed, size, self._place, self._found
                )
                self._place[self._found[:found]] = -1
                members = self._found[:count]
                is_pinned = np.count_nonzero(is_touching[members]) >= tuning.PINNED * np.count_nonzero(
                    self._is_bounded[members]
                )
                core = tuning.PINNED_PATCH_CORE if is_pinned else tuning.PATCH_CORE
                is_covered[members[: round(core * size)]] = True
                # The band is narrowest for a sweep in the direction of the seed's shortest links.
                angle = math.atan2(2 * xy, xx - yy) / 2 + 0.01
                points = self._points.take(members, axis=0)
                sweep = points[:, 1] * math.cos(angle) - points[:, 0] * math.sin(angle)
                yield Patch(members[sweep.argsort()], entries, is_shared)

    def matrix(self, patch: Patch) -> BlockMatrix:
        """The patch's principal submatrix."""
        size, room = len(patch.members), patch.entries + 1
        matrix = BlockMatrix(np.zeros(size + 1, np.uint32), np.empty(room, np.uint32), np.empty(room))
        _extract(self.rows, patch.members, self._place, *matrix)
        return matrix.top(size)

    def destroy(self) -> None:
        self.halo.destroy()


@in_place_kernel
def _grow(
    rows: WideRows, points: Floats, seed: int, size: int, seen: Ints, found: Ints
) -> tuple[int, int, int, bool, float, float, float]:
    """Take the unknowns that are linked to those already taken, within a radius that grows in small steps.

    ``found`` gets those taken and then their other neighbours, and ``seen`` marks them all.

    Returns:
        The numbers taken and found; the entries in the rows taken, and whether any is in a ghost's column;
        and the second moments of the seed's links.
    """
    owned = len(rows.owned.indptr) - 1
    with_rows = owned + len(rows.borrowed.indptr) - 1
    found[0], seen[seed] = seed, 0
    count, end, entries, is_shared, reach, xx, xy, yy = 0, 1, 0, False, 0.0, 0.0, 0.0, 0.0
    while count < end and count < size:
        nearest, place = np.inf, count
        while place < end and count < size:
            row = found[place]
            dx, dy = points[row, 0] - points[seed, 0], points[row, 1] - points[seed, 1]
            square = dx * dx + dy * dy
            if square <= reach:
                found[place], found[count] = found[count], row
                count += 1
                columns, _, first, last = row_of(rows, row)
                entries += np.int64(last - first)  # type: ignore[assignment]
                for entry in range(first, last):
                    other = columns[entry]
                    is_shared |= other >= owned
                    if seen[other] < 0 and other < with_rows:
                        found[end], seen[other] = other, 0
                        end += 1
            elif square < nearest:
                nearest = square
            if reach == 0:
                xx, xy, yy = xx + dx * dx, xy + dx * dy, yy + dy * dy
            place += 1
        reach = 1.1 * nearest
    return count, end, entries, is_shared, xx, xy, yy


@in_place_kernel
def _extract(
    rows: WideRows, members: Ints, place: Ints, indptr: Indices, kept: Indices, entries: Floats
) -> None:
    """``place`` is −1 throughout, before and after."""
    for k in range(len(members)):
        place[members[k]] = k
    count = 0
    for k in range(len(members)):
        columns, values, first, last = row_of(rows, members[k])
        for entry in range(first, last):
            other = place[columns[entry]]
            kept[np.uint32(count)], entries[np.uint32(count)] = other, values[entry]
            count += other >= 0
        indptr[k + 1] = count
    for k in range(len(members)):
        place[members[k]] = -1
