"""The nonlinear smoother: obstacle problems on small patches, where contact conditions are violated."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from scipy.linalg.lapack import dsyev

from dolfinx_vi4.arrays import Floats, Indices, Ints
from dolfinx_vi4.linalg.blocks import BlockMatrix
from dolfinx_vi4.linalg.jit import in_place_kernel
from dolfinx_vi4.linalg.rows import WideRows, row_of, widened
from dolfinx_vi4.parallel.collective import anywhere, failing_together
from dolfinx_vi4.solvers.local_solvers import make_patch_solver
from dolfinx_vi4.system.operator import Operator
from dolfinx_vi4.system.system import Point, System

# Unknowns in a patch, by dimension: in the plane, about 6 cells in radius with P2. Smaller ones move the
# contact set too slowly. In a solid it has fewer cells to cross, and patches are many and costly.
_SIZE = {1: 500, 2: 500, 3: 250}
# With more unknowns on a rank, patches grow like their square root, since a Newton step then costs more.
_GROW_FROM = 250_000
# A solve that drags on with so few violations on a rank is moving a stray contact by one patch at a time.
# Its patches are doubled. Many violations would make a large patch take many active set steps.
_FEW_VIOLATIONS = 30
# Patches grow no larger than this, since the cost of one rises like the square of its size.
_LARGEST = 2400
# A violation within this inner fraction of a patch needs no patch of its own.
_CORE = 0.45
# By dimension, the links of the matrix that a patch may reach into another rank. Each copies a ring of rows.
_RINGS = {1: 4, 2: 4, 3: 2}
# Sweeps over the patches in one iteration. What is left after these needs a Newton step.
_MAX_SWEEPS = 4
# A local solve may leave this fraction of a negligible violation, so that it is not called again for it.
_LOCAL_TOLERANCE = 0.5


class _Patch(NamedTuple):
    """Some unknowns, as positions in the halo, in an order that keeps their matrix banded.

    Attributes:
        entries: The number of entries in their rows.
        is_shared: Whether changing them is felt on another rank.
    """

    members: Ints
    entries: int
    is_shared: bool


class _State(NamedTuple):
    """Arrays over the patches' halo, and the violation in the energy norm that a local solve may leave."""

    x: Floats
    residual: Floats
    lower: Floats
    upper: Floats
    added_diagonal: Floats
    tolerance: float


class LocalSolves:
    """Multiplicative Schwarz on the patches that need it. Every method is collective.

    A patch is a ball round a seed, as far as the material is joined, on a mesh of any grading. Ranks solve
    their inner patches at once. Patches that reach across a rank's border follow, one colour of ranks at a
    time, so every local problem sees the latest values.
    """

    def __init__(self, operator: Operator, local_solver: str) -> None:
        self.operator, self.local_solver = operator, local_solver
        dimension = operator.unknowns.points.shape[1]
        # The owned rows, and enough of the neighbours' for a patch to cross to them.
        self._rows, halo = widened(operator.rows, _RINGS[dimension])
        self._halo = halo
        self._colour = int(halo.rank_colours(writing=True)[operator.comm.rank])
        self._diagonal = halo.readable(operator.diagonal)
        self._points = halo.readable(operator.unknowns.points)
        self._place, self._found = np.full(halo.size, -1, np.int32), np.empty(halo.size, np.int64)
        share = halo.ranges[-1] / operator.comm.size
        self._size = round(_SIZE[dimension] * max(share / _GROW_FROM, 1) ** 0.5)

    def relaxed(
        self, system: System, start: Point, added_diagonal: Floats, negligible: float, is_late: bool
    ) -> Floats:
        """A lower point for the model of the energy whose matrix is the operator's plus ``added_diagonal``.

        Violations below ``negligible`` in the energy norm may remain. ``is_late`` says that the solve has
        taken a few iterations already.
        """
        halo = self._halo
        x, residual = halo.extended(start.x), halo.extended(start.residual)
        lower, upper, added = (halo.readable(each) for each in (system.lower, system.upper, added_diagonal))
        state = _State(x, residual, lower, upper, added, _LOCAL_TOLERANCE * negligible)
        for sweep in range(_MAX_SWEEPS):
            is_wrong = (x < lower) | (x > upper)
            is_wrong |= ((x == lower) & (residual > 0)) | ((x == upper) & (residual < 0))
            suspects = np.flatnonzero(is_wrong[: halo.owned])
            violations = self._violations(state, suspects, negligible)
            if not anywhere(halo.comm, len(violations)):
                break
            growth = 2 if is_late and len(violations) <= _FEW_VIOLATIONS else 1
            seeds = violations[::-1] if sweep % 2 else violations
            patches = list(self._covering(seeds, min(growth * self._size, _LARGEST)))
            shared = [patch for patch in patches if patch.is_shared]
            self._relax((patch for patch in patches if not patch.is_shared), state)
            colours = set(halo.comm.allgather(self._colour if shared else None))
            for colour in sorted(colours - {None}):
                self._relax_across_ranks(shared if colour == self._colour else [], state)
        return x[: halo.owned]

    def destroy(self) -> None:
        self._halo.destroy()

    def _violations(self, state: _State, suspects: Ints, negligible: float) -> Ints:
        """Those of the unknowns that pass a bound, or pull away from it, by more than ``negligible``."""
        x, residual, lower, upper = (each[suspects] for each in state[:4])
        diagonal = self._diagonal[suspects] + state.added_diagonal[suspects]
        move = x.clip(lower, upper) - x
        move = np.where(move == 0, (x + residual / diagonal).clip(lower, upper) - x, move)
        return suspects[diagonal * move**2 > negligible**2]

    def _covering(self, unknowns: Ints, size: int) -> Iterator[_Patch]:
        """Patches whose cores hold these owned unknowns."""
        is_covered = np.zeros(self._halo.size, bool)
        dimension = self._points.shape[1]
        tilt = 0.01 ** np.arange(dimension)
        for seed in unknowns.tolist():
            if not is_covered[seed]:
                centre, moments = tuple(self._points[seed].tolist()), np.zeros((dimension, dimension))
                count, found, entries, is_shared = _grow(
                    self._rows, self._points, seed, centre, size, self._place, self._found, moments
                )
                self._place[self._found[:found]] = -1
                members = self._found[:count]
                is_covered[members[: round(_CORE * size)]] = True
                # The band is narrowest for a sweep in the direction of the seed's shortest links.
                sweep = self._points.take(members, axis=0) @ (dsyev(moments)[1] @ tilt)
                yield _Patch(members[sweep.argsort()], entries, is_shared)

    def _matrix(self, patch: _Patch) -> BlockMatrix:
        """The patch's principal submatrix."""
        size, room = len(patch.members), patch.entries + 1
        matrix = BlockMatrix(np.zeros(size + 1, np.uint32), np.empty(room, np.uint32), np.empty(room))
        _extract(self._rows, patch.members, self._place, *matrix)
        return matrix.top(size)

    def _relax_across_ranks(self, patches: list[_Patch], state: _State) -> None:
        halo, owned, x, residual = self._halo, self._halo.owned, state.x, state.residual
        halo.forward(x)
        halo.forward(residual)
        old_x, old_residual = x[owned:].copy(), residual[owned:].copy()
        self._relax(patches, state)
        residual[owned:] -= old_residual
        halo.collect(residual)
        # Values go back, not changes, so that what touches a bound touches it exactly.
        written = np.full(halo.size, -np.inf)
        written[owned:] = np.where(x[owned:] != old_x, x[owned:], -np.inf)
        halo.reverse(written, MPI.MAX)
        np.copyto(x[:owned], written[:owned], where=written[:owned] > -np.inf)

    def _relax(self, patches: Iterable[_Patch], state: _State) -> None:
        with failing_together(self._halo.comm):
            for patch in patches:
                self._solve_on(patch, state)

    def _solve_on(self, patch: _Patch, state: _State) -> None:
        members, matrix = patch.members, self._matrix(patch)
        old, residual, lower, upper = (each[members] for each in state[:4])
        added, below, above = state.added_diagonal[members], lower - old, upper - old
        if added.any():
            matrix.values[matrix.columns == matrix.row_of_entries()] += added
        diagonal = self._diagonal[members] + added
        solver = make_patch_solver(
            self.local_solver, matrix, diagonal, self.operator.options_prefix, state.tolerance
        )
        try:
            step = solver.solve(residual, below, above)
        finally:
            solver.destroy()
        # Adding a gap back to a value need not give the bound itself.
        new = np.minimum(np.maximum(old + step, lower), upper)
        state.x[members] = new = np.where(step >= above, upper, np.where(step <= below, lower, new))
        _subtract_columns(self._rows, members, new - old, added, state.residual)


@in_place_kernel
def _subtract_columns(rows: WideRows, members: Ints, step: Floats, added: Floats, residual: Floats) -> None:
    for k in range(len(members)):
        row, factor = members[k], step[k]
        columns, values, first, last = row_of(rows, row)
        residual[row] -= added[k] * factor
        for entry in range(first, last):
            residual[columns[entry]] -= values[entry] * factor


@in_place_kernel
def _grow(
    rows: WideRows, points: Floats, seed: int, centre: tuple[float, ...], size: int, seen: Ints, found: Ints,
    moments: Floats,
) -> tuple[int, int, int, bool]:  # fmt: skip
    """Take the unknowns that are linked to those already taken, within a radius that grows in small steps.

    ``found`` gets those taken and then their other neighbours, and ``seen`` marks them all. ``moments`` gets
    the second moments of the seed's links. ``centre`` is its point, as a tuple so that loops over it unroll.

    Returns:
        The numbers taken and found; the entries in the rows taken, and whether any is in a ghost's column.
    """
    owned = len(rows.owned.indptr) - 1
    with_rows = owned + len(rows.borrowed.indptr) - 1
    found[0], seen[seed] = seed, 0
    count, end, entries, is_shared, reach = 0, 1, 0, False, 0.0
    while count < end and count < size:
        nearest, place = np.inf, count
        while place < end and count < size:
            row, square = found[place], 0.0
            for axis in range(len(centre)):
                square += (points[row, axis] - centre[axis]) ** 2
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
                for i in range(len(centre)):
                    for j in range(len(centre)):
                        moments[i, j] += (points[row, i] - centre[i]) * (points[row, j] - centre[j])
            place += 1
        reach = 1.1 * nearest
    return count, end, entries, is_shared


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
