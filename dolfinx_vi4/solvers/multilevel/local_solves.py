"""Local obstacle problems, one after another, wherever the contact conditions are broken."""

from collections import OrderedDict

from mpi4py import MPI

import numpy as np

from dolfinx_vi4.arrays import Floats, Ints
from dolfinx_vi4.linalg.jit import exact_kernel, kernel
from dolfinx_vi4.linalg.overlap import WideRows, row_of
from dolfinx_vi4.parallel.collective import anywhere, failing_together
from dolfinx_vi4.solvers.local.choice import make_local_solver
from dolfinx_vi4.solvers.local.local_solver import LocalSolver
from dolfinx_vi4.solvers.multilevel.patches import Patches
from dolfinx_vi4.system.operator import Operator
from dolfinx_vi4.system.system import System

_MOST_SWEEPS = 4
# A patch's factor takes about 0.4 MB, so keeping one for this many unknowns bounds memory at any contact.
_UNKNOWNS_PER_FACTOR = 800
_FEWEST_FACTORS = 300


class LocalSolves:
    """Multiplicative Schwarz on the patches that need it. Every method is collective.

    Ranks solve their inner patches at once. Patches that reach across a rank's border follow, one colour
    of ranks at a time, so every local problem sees the latest values and the energy cannot rise.
    """

    def __init__(self, operator: Operator, local_solver: str) -> None:
        self._patches = Patches(operator)
        self._local_solver, self._options_prefix = local_solver, operator.options_prefix
        self._solvers: OrderedDict[int, LocalSolver] = OrderedDict()
        self._most_solvers = max(_FEWEST_FACTORS, len(operator.unknowns) // _UNKNOWNS_PER_FACTOR)
        self._colour = int(self._patches.halo.rank_colours(writing=True)[operator.comm.rank])
        self._diagonal = operator.diagonal
        self._added_diagonal = np.zeros(self._patches.halo.size)

    def add_diagonal(self, change: Floats) -> None:
        """Add a diagonal, given by its owned entries, to the matrix of all later calls."""
        change = self._patches.halo.extended(change)
        self._added_diagonal += change
        for number in [each for each in self._solvers if change[self._patches.patches[each].members].any()]:
            self._solvers.pop(number).destroy()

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
            broken = _broken(x[:owned], residual, lower, upper, diagonal, negligible)
            if not anywhere(halo.comm, len(broken)):
                break
            numbers = self._patches.covering(broken)[:: -1 if sweep % 2 else 1].tolist()
            shared = [number for number in numbers if patches[number].is_shared]
            self._relax([number for number in numbers if not patches[number].is_shared], state)
            for colour in sorted({*halo.comm.allgather(self._colour if shared else -1)} - {-1}):
                self._relax_across_ranks(shared if colour == self._colour else [], state)
        return x[:owned], residual[:owned]

    def destroy(self) -> None:
        for solver in self._solvers.values():
            solver.destroy()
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
        with failing_together(self._patches.halo.comm):
            for number in numbers:
                members = self._patches.patches[number].members
                here = x[members]
                correction = self._solver(number).solve(
                    residual[members], lower[members] - here, upper[members] - here
                )
                _correct(self._patches.rows, members, correction, x, residual, lower, upper)
                residual[members] -= self._added_diagonal[members] * (x[members] - here)

    def _solver(self, number: int) -> LocalSolver:
        if number not in self._solvers:
            if len(self._solvers) == self._most_solvers:
                self._solvers.popitem(last=False)[1].destroy()
            patch = self._patches.patches[number]
            matrix, bounded = self._patches.problem(patch)
            if (added := self._added_diagonal[patch.members]).any():
                matrix.setdiag(matrix.diagonal() + added)
            self._solvers[number] = make_local_solver(
                self._local_solver, matrix, bounded, self._options_prefix
            )
        self._solvers.move_to_end(number)
        return self._solvers[number]


Repair = LocalSolves


@kernel
def _broken(
    x: Floats, residual: Floats, lower: Floats, upper: Floats, diagonal: Floats, negligible: float
) -> Ints:
    """The unknowns that pass a bound, or touch one and pull away from it."""
    found, count = np.empty(len(x), np.int64), 0
    for i in range(len(x)):
        if lower[i] < x[i] < upper[i]:
            continue
        move = max(x[i] - upper[i], lower[i] - x[i])
        if move == 0:
            move = min(max(x[i] + residual[i] / diagonal[i], lower[i]), upper[i]) - x[i]
        found[count] = i
        count += diagonal[i] * move * move > negligible * negligible
    return found[:count]


@exact_kernel
def _correct(
    rows: WideRows, members: Ints, correction: Floats,
    x: Floats, residual: Floats, lower: Floats, upper: Floats,
) -> None:  # fmt: skip
    for k, row in enumerate(members):
        old = x[row]
        # Adding a gap back to a value need not give the bound itself.
        if correction[k] >= upper[row] - old:
            x[row] = upper[row]
        elif correction[k] <= lower[row] - old:
            x[row] = lower[row]
        else:
            x[row] = min(max(old + correction[k], lower[row]), upper[row])
        step = x[row] - old
        columns, values = row_of(rows, row)
        for entry in range(len(columns)):
            residual[columns[entry]] -= values[entry] * step
