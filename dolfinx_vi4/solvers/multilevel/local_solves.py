"""The nonlinear smoother: local obstacle problems wherever the contact conditions are violated."""

from collections.abc import Iterable
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from dolfinx_vi4.arrays import Floats, Ints
from dolfinx_vi4.linalg.jit import in_place_kernel
from dolfinx_vi4.linalg.rows import WideRows, row_of
from dolfinx_vi4.parallel.collective import anywhere, failing_together
from dolfinx_vi4.solvers.local.choice import make_patch_solver
from dolfinx_vi4.solvers.multilevel import tuning
from dolfinx_vi4.solvers.multilevel.patches import Patch, Patches
from dolfinx_vi4.system.operator import Operator
from dolfinx_vi4.system.system import System


class _State(NamedTuple):
    """Arrays over the patches' halo, and the violation in the energy norm that a local solve may leave."""

    x: Floats
    residual: Floats
    lower: Floats
    upper: Floats
    tolerance: float


class LocalSolves:
    """Multiplicative Schwarz on the patches that need it. Every method is collective.

    Ranks solve their inner patches at once. Patches that reach across a rank's border follow, one colour
    of ranks at a time, so every local problem sees the latest values.
    """

    def __init__(self, operator: Operator, local_solver: str) -> None:
        self._patches = Patches(operator)
        self._halo = halo = self._patches.halo
        self._local_solver, self._options_prefix = local_solver, operator.options_prefix
        self._colour = int(halo.rank_colours(writing=True)[operator.comm.rank])
        self._diagonal = halo.readable(operator.diagonal)
        self._added_diagonal = np.zeros(halo.size)

    def add_diagonal(self, change: Floats) -> None:
        """Add a diagonal, given by its owned entries, to the matrix of all later calls."""
        self._added_diagonal += self._halo.extended(change)

    def __call__(
        self, system: System, x: Floats, residual: Floats, negligible: float, growth: float = 1.0
    ) -> tuple[Floats, Floats]:
        """A new point and its residual. Violations below ``negligible`` in the energy norm may remain.

        The patches for a few violations have ``growth`` times their usual size.
        """
        halo = self._halo
        x, residual = halo.extended(x), halo.extended(residual)
        lower, upper = halo.readable(system.lower), halo.readable(system.upper)
        state = _State(x, residual, lower, upper, tuning.LOCAL_TOLERANCE * negligible)
        for sweep in range(tuning.MAX_LOCAL_SWEEPS):
            is_touching = (x <= lower) | (x >= upper)
            violations = self._violations(state, np.flatnonzero(is_touching[: halo.owned]), negligible)
            if not anywhere(halo.comm, len(violations)):
                break
            patches = list(self._patches.covering(violations[:: -1 if sweep % 2 else 1], is_touching, growth))
            shared = [patch for patch in patches if patch.is_shared]
            self._relax((patch for patch in patches if not patch.is_shared), state)
            for colour in sorted({*halo.comm.allgather(self._colour if shared else -1)} - {-1}):
                self._relax_across_ranks(shared if colour == self._colour else [], state)
        return x[: halo.owned], residual[: halo.owned]

    def destroy(self) -> None:
        self._patches.destroy()

    def _violations(self, state: _State, touching: Ints, negligible: float) -> Ints:
        """Those of the unknowns that pass a bound, or pull away from it, by more than ``negligible``."""
        x, residual, lower, upper = (each[touching] for each in state[:4])
        diagonal = self._diagonal[touching] + self._added_diagonal[touching]
        move = x.clip(lower, upper) - x
        move = np.where(move == 0, (x + residual / diagonal).clip(lower, upper) - x, move)
        return touching[diagonal * move**2 > negligible**2]

    def _relax_across_ranks(self, patches: list[Patch], state: _State) -> None:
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

    def _relax(self, patches: Iterable[Patch], state: _State) -> None:
        with failing_together(self._halo.comm):
            for patch in patches:
                self._solve_on(patch, state)

    def _solve_on(self, patch: Patch, state: _State) -> None:
        members, matrix = patch.members, self._patches.matrix(patch)
        old, residual, lower, upper = (each[members] for each in state[:4])
        added, below, above = self._added_diagonal[members], lower - old, upper - old
        if added.any():
            matrix.values[matrix.columns == matrix.row_of_entries()] += added
        solver = make_patch_solver(
            self._local_solver, matrix, self._diagonal[members] + added, self._options_prefix, state.tolerance
        )
        try:
            step = solver.solve(residual, below, above)
        finally:
            solver.destroy()
        # Adding a gap back to a value need not give the bound itself.
        new = np.minimum(np.maximum(old + step, lower), upper)
        state.x[members] = new = np.where(step >= above, upper, np.where(step <= below, lower, new))
        _subtract_columns(self._patches.rows, members, new - old, added, state.residual)


@in_place_kernel
def _subtract_columns(rows: WideRows, members: Ints, step: Floats, added: Floats, residual: Floats) -> None:
    for k in range(len(members)):
        row, factor = members[k], step[k]
        columns, values, first, last = row_of(rows, row)
        residual[row] -= added[k] * factor
        for entry in range(first, last):
            residual[columns[entry]] -= values[entry] * factor
