"""The active set method for local problems, with a banded Cholesky factor of the inactive unknowns."""

import numpy as np

from dolfinx_vi4.arrays import Floats, Ints, Mask
from dolfinx_vi4.linalg.blocks import BlockMatrix
from dolfinx_vi4.linalg.rows import subtract_product
from dolfinx_vi4.linalg.skyline import Submatrices
from dolfinx_vi4.solvers.local.local_solver import LocalSolveError
from dolfinx_vi4.system.operator import IndefiniteError

# Primal-dual steps without a new low in the number of exchanges, before the primal method takes over.
_PATIENCE = 12
# Gaps and scaled multipliers below this fraction of the correction are rounding.
_NOISE = 1e-13
_ONLY_SUBMATRIX = np.zeros(1, np.int64)


class ActiveSetSolver:
    """A local solver that takes primal-dual active set steps.

    If those stop making progress, the classical primal method finishes: it changes one bound at a time and
    lowers the energy. The latest factor is kept for as long as the active set stays the same.

    Args:
        matrix: Symmetric, with no entry twice.
        diagonal: Its diagonal.
        order: An order of the unknowns in which its envelope is narrow.
        tolerance: The violation by any one unknown, in the energy norm, that needs no further step.
    """

    def __init__(self, matrix: BlockMatrix, diagonal: Floats, order: Ints, tolerance: float = 0.0) -> None:
        self._matrix, self._diagonal, self._order = matrix, diagonal, order.astype(np.uint32)
        self._slack = tolerance / np.sqrt(diagonal)
        self._factorised: tuple[bytes, Submatrices] | None = None

    def solve(self, residual: Floats, lower: Floats, upper: Floats) -> Floats:
        at_upper = upper <= 0
        at_lower = (lower >= 0) & ~at_upper
        fewest, waited = len(residual) + 1, 0
        while waited <= _PATIENCE:
            w, push, noise = self._face_minimum(residual, lower, upper, at_lower, at_upper)
            slack = noise + self._slack
            above, below = w > upper + slack, w < lower - slack
            released = ((at_upper & (push < -slack)) | (at_lower & (push > slack))) & (lower < upper)
            exchanges = int(np.count_nonzero(above | below | released))
            if not exchanges:
                return np.minimum(np.maximum(w, lower), upper)
            at_lower, at_upper = (at_lower & ~released) | below, (at_upper & ~released) | above
            fewest, waited = (exchanges, 0) if exchanges < fewest else (fewest, waited + 1)
        return self._primal_method(residual, lower, upper, w.clip(lower, upper))

    def destroy(self) -> None:
        """There is nothing but arrays to free."""

    def _primal_method(self, load: Floats, lower: Floats, upper: Floats, feasible: Floats) -> Floats:
        """Move towards each face's minimum and activate the first bound met, or release the worst one."""
        at_upper = feasible == upper
        at_lower = (feasible == lower) & ~at_upper
        for _ in range(20 * len(load) + 100):
            w, push, noise = self._face_minimum(load, lower, upper, at_lower, at_upper)
            passing = np.flatnonzero((w > upper + noise) | (w < lower - noise))
            if len(passing):
                reach = (w.clip(lower, upper) - feasible)[passing] / (w - feasible)[passing]
                blocking = passing[reach.argmin()]
                feasible = (feasible + reach.min() * (w - feasible)).clip(lower, upper)
                (at_upper if w[blocking] > upper[blocking] else at_lower)[blocking] = True
                continue
            feasible = w.clip(lower, upper)
            wrong_sign = np.where(lower < upper, push * at_lower - push * at_upper, 0.0)
            worst = wrong_sign.argmax()
            if wrong_sign[worst] <= noise:
                return feasible
            at_lower[worst] = at_upper[worst] = False
        raise LocalSolveError(
            "The active set method did not finish a local problem. Check the mesh for nearly flat cells, "
            'or try local_solver="snes".'
        )

    def _face_minimum(
        self, load: Floats, lower: Floats, upper: Floats, at_lower: Mask, at_upper: Mask
    ) -> tuple[Floats, Floats, float]:
        """The minimiser with these bounds active, its residual over the diagonal, and the rounding level."""
        active = at_lower | at_upper
        inactive = self._factor(active)
        w = np.where(at_upper, upper, np.where(at_lower, lower, 0.0))
        count = len(inactive.members)
        padded = np.zeros(count + -count % 4)
        padded[:count] = (self._residual(load, w) if w.any() else load)[inactive.members]
        inactive.factors.solve(padded.reshape(-1, 4))
        w[inactive.members] = padded[:count]
        push = self._residual(load, w) / self._diagonal if count < len(w) else np.zeros(count)
        return w, push, _NOISE * np.abs(w).max(initial=0.0)

    def _residual(self, load: Floats, w: Floats) -> Floats:
        residual = load.copy()
        subtract_product(*self._matrix, w, residual)
        return residual

    def _factor(self, active: Mask) -> Submatrices:
        if self._factorised is None or self._factorised[0] != active.tobytes():
            self._factorised = None
            members = self._order[~active[self._order]]
            inactive = Submatrices(self._matrix, len(active), members, np.array([0, len(members)]))
            if inactive.factorise(self._diagonal, _ONLY_SUBMATRIX):
                raise IndefiniteError
            self._factorised = active.tobytes(), inactive
        return self._factorised[1]
