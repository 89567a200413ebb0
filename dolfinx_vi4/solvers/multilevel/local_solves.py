"""Local obstacle problems, one after another, wherever the contact conditions are violations."""

from mpi4py import MPI

import numpy as np

from dolfinx_vi4.arrays import Floats, Ints
from dolfinx_vi4.linalg.jit import in_place_kernel
from dolfinx_vi4.linalg.overlap import WideRows, row_of
from dolfinx_vi4.parallel.collective import anywhere, failing_together
from dolfinx_vi4.solvers.local.choice import make_local_solver
from dolfinx_vi4.solvers.multilevel.patches import Patches
from dolfinx_vi4.system.operator import Operator
from dolfinx_vi4.system.system import System

_MOST_SWEEPS = 4


class LocalSolves:
    """Multiplicative Schwarz on the patches that need it. Every method is collective.

    Ranks solve their inner patches at once. Patches that reach across a rank's border follow, one colour
    of ranks at a time, so every local problem sees the latest values and the energy cannot rise.
    """

    def __init__(self, operator: Operator, local_solver: str) -> None:
        self._patches = Patches(operator)
        self._local_solver, self._options_prefix = local_solver, operator.options_prefix
        self._colour = int(self._patches.halo.rank_colours(writing=True)[operator.comm.rank])
        self._diagonal = operator.diagonal
        self._added_diagonal = np.zeros(self._patches.halo.size)

    def add_diagonal(self, change: Floats) -> None:
        """Add a diagonal, given by its owned entries, to the matrix of all later calls."""
        self._added_diagonal += self._patches.halo.extended(change)

    def __call__(
        self, system: System, x: Floats, residual: Floats, negligible: float
    ) -> tuple[Floats, Floats]:
        """A new point and its residual. Faults below ``negligible`` in the energy norm may remain."""
        halo, patches = self._patches.halo, self._patches.patches
        owned = halo.owned
        state = x, residual, lower, upper = [
            halo.extended(each) for each in (x, residual, system.lower, system.upper)
        ]
        diagonal = self._diagonal + self._added_diagonal[:owned]
        for sweep in range(_MOST_SWEEPS):
            violations = _violations(x[:owned], residual, lower, upper, diagonal, negligible)
            if not anywhere(halo.comm, len(violations)):
                break
            numbers = self._patches.covering(violations)[:: -1 if sweep % 2 else 1].tolist()
            shared = [number for number in numbers if patches[number].is_shared]
            self._relax([number for number in numbers if not patches[number].is_shared], state)
            for colour in sorted({*halo.comm.allgather(self._colour if shared else -1)} - {-1}):
                self._relax_across_ranks(shared if colour == self._colour else [], state)
        return x[:owned], residual[:owned]

    def destroy(self) -> None:
        self._patches.destroy()

    def _relax_across_ranks(self, numbers: list[int], state: list[Floats]) -> None:
        halo, (x, residual, *_) = self._patches.halo, state
        owned = halo.owned
        halo.forward(x)
        halo.forward(residual)
        old_x, old_residual = x[owned:].copy(), residual[owned:].copy()
        self._relax(numbers, state)
        residual[owned:] -= old_residual
        halo.collect(residual)
        # Values go back, not changes, so that what touches a bound touches it exactly.
        written = np.full(halo.size, -np.inf)
        written[owned:] = np.where(x[owned:] != old_x, x[owned:], -np.inf)
        halo.reverse(written, MPI.MAX)
        np.copyto(x[:owned], written[:owned], where=written[:owned] > -np.inf)

    def _relax(self, numbers: list[int], state: list[Floats]) -> None:
        x, residual, lower, upper = state
        patches = self._patches
        with failing_together(patches.halo.comm):
            for number in numbers:
                patch = patches.patches[number]
                members, matrix = patch.members, patches.matrix(patch, self._added_diagonal)
                old, low, high = x[members], lower[members], upper[members]
                solver = make_local_solver(
                    self._local_solver, matrix, patches.is_bounded[members], self._options_prefix
                )
                try:
                    step = solver.solve(residual[members], low - old, high - old)
                finally:
                    solver.destroy()
                # Adding a gap back to a value need not give the bound itself.
                new = np.minimum(np.maximum(old + step, low), high)
                x[members] = new = np.where(step >= high - old, high, np.where(step <= low - old, low, new))
                _subtract_columns(patches.rows, members, new - old, self._added_diagonal, residual)


def _violations(
    x: Floats, residual: Floats, lower: Floats, upper: Floats, diagonal: Floats, negligible: float
) -> Ints:
    """The unknowns that pass a bound, or touch one and pull away from it, by more than ``negligible``."""
    touching = np.flatnonzero((x <= lower[: len(x)]) | (x >= upper[: len(x)]))
    x, residual, lower, upper, diagonal = (each[touching] for each in (x, residual, lower, upper, diagonal))
    move = x.clip(lower, upper) - x
    move = np.where(move == 0, (x + residual / diagonal).clip(lower, upper) - x, move)
    return touching[diagonal * move**2 > negligible**2]


@in_place_kernel
def _subtract_columns(
    rows: WideRows, members: Ints, step: Floats, diagonal: Floats, residual: Floats
) -> None:
    for k in range(len(members)):
        row, factor = members[k], step[k]
        columns, values, first, last = row_of(rows, row)
        residual[row] -= diagonal[row] * factor
        for entry in range(first, last):
            residual[columns[entry]] -= values[entry] * factor
