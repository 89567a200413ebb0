"""Small overlapping patches of unknowns, grown round the places that need one."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from dolfinx_vi4.arrays import Floats, Ints
from dolfinx_vi4.linalg.jit import in_place_kernel
from dolfinx_vi4.linalg.overlap import WideRows, row_of, widened
from dolfinx_vi4.system.operator import Operator

# Unknowns in a patch, and in its core. With P2 their radii are about 6 and 3.5 cells.
_SIZE, _CORE = 500, 150
# Links that a patch may reach into another rank.
_RINGS = 4


class Patch(NamedTuple):
    """``members`` are positions in the halo. ``is_shared`` if changing them is felt on another rank."""

    members: Ints
    entries: int
    is_shared: bool


class Patches:
    """Each patch is a disc round its seed, as far as the material is joined, on a mesh of any grading.

    Attributes:
        rows, halo: The owned rows and enough of the neighbours' for a patch to cross to them.
    """

    def __init__(self, operator: Operator) -> None:
        self.rows, self.halo = widened(operator.rows, _RINGS)
        self._points = self.halo.extended(operator.unknowns.points)
        self.is_bounded = self.halo.extended(operator.unknowns.is_bounded)
        self._found = np.empty(self.halo.size, np.int64)
        self._scratch = np.full(self.halo.size, -1, np.int32)
        self._patch_of = np.full(self.halo.size, -1, np.int32)
        self._depth = np.full(self.halo.size, np.inf, np.float32)
        self.patches: list[Patch] = []

    def covering(self, unknowns: Ints) -> Ints:
        """The numbers of patches whose cores hold these owned unknowns. Missing ones are grown."""
        uncovered = unknowns[self._patch_of[unknowns] < 0]
        while len(uncovered):
            self._add_patch(uncovered[0])
            uncovered = uncovered[self._patch_of[uncovered] < 0]
        return np.unique(self._patch_of[unknowns])

    def matrix(self, patch: Patch, diagonal: Floats) -> csr_array:
        """The patch's principal submatrix, with the entries of ``diagonal`` added."""
        size = len(patch.members)
        indptr, columns, values = (
            np.zeros(size + 1, np.int32),
            np.empty(patch.entries + 1, np.int32),
            np.empty(patch.entries + 1),
        )
        self._scratch[patch.members] = np.arange(size)
        _extract(self.rows, patch.members, self._scratch, diagonal, indptr, columns, values)
        self._scratch[patch.members] = -1
        return csr_array((values, columns, indptr), (size, size))

    def destroy(self) -> None:
        self.halo.destroy()

    def _add_patch(self, seed: int) -> None:
        count, found, entries, is_shared = _grow(
            self.rows, self._points, seed, _SIZE, self._scratch, self._found
        )
        self._scratch[self._found[:found]] = -1
        members = self._found[:count]
        core = members[:_CORE]
        closer = np.flatnonzero(np.arange(len(core)) < self._depth[core])
        self._patch_of[core[closer]], self._depth[core[closer]] = len(self.patches), closer
        x, y = self._points[members].T
        self.patches.append(Patch(members[np.lexsort((x, y))], entries, is_shared))


@in_place_kernel
def _grow(
    rows: WideRows, points: Floats, seed: int, size: int, seen: Ints, found: Ints
) -> tuple[int, int, int, bool]:
    """Take the unknowns that are linked to those already taken, within a radius that grows in small steps.

    ``found`` gets those taken and then their other neighbours, and ``seen`` marks them all.

    Returns:
        The numbers taken and found, the entries in the rows taken, and whether any is in a ghost's column.
    """
    owned = len(rows.owned.indptr) - 1
    with_rows = owned + len(rows.borrowed.indptr) - 1
    found[0], seen[seed] = seed, 0
    count, end, entries, is_shared, reach = 0, 1, 0, False, 0.0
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
                entries += np.int64(last - first)
                for entry in range(first, last):
                    other = columns[entry]
                    is_shared |= other >= owned
                    if seen[other] < 0 and other < with_rows:
                        found[end], seen[other] = other, 0
                        end += 1
            elif square < nearest:
                nearest = square
            place += 1
        reach = 1.1 * nearest
    return count, end, entries, is_shared


@in_place_kernel
def _extract(
    rows: WideRows, members: Ints, place: Ints, diagonal: Floats, indptr: Ints, kept: Ints, entries: Floats
) -> None:
    count = 0
    for k in range(len(members)):
        row = members[k]
        columns, values, first, last = row_of(rows, row)
        for entry in range(first, last):
            other = place[columns[entry]]
            kept[np.uint32(count)] = other
            entries[np.uint32(count)] = values[entry] + (diagonal[row] if other == k else 0.0)
            count += other >= 0
        indptr[k + 1] = count
