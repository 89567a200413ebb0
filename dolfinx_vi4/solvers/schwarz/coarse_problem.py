"""The obstacle problem on V₀, with its constraints at every fine vertex, and its dense dual."""

from contextlib import suppress
from functools import partial

from mpi4py import MPI

import numpy as np
from scipy.sparse import csr_array, diags_array, vstack

from dolfinx_vi4.arrays import Floats, Ints
from dolfinx_vi4.parallel.collective import anywhere, failing_together, require
from dolfinx_vi4.parallel.products import product, summed
from dolfinx_vi4.solvers.schwarz.coarse_basis import CoarseBasis, shifted_factor
from dolfinx_vi4.system.operator import IndefiniteError, Operator

# Added to the unit diagonal of A₀, for columns that are nearly dependent.
_SHIFT = 1e-13
# A violation below this fraction of the unconstrained correction is rounding.
_NOISE = 1e-13
# The ratio of the unconstrained correction to the solution above which a second solve refines the first.
_CRUSHING = 100
# Each coarse box offers at most this many squared of its violated constraints at a time.
_OFFERS_ACROSS = 4
# In the dense problem, lengths are relative to the origin's worst violation. Each attempt has a tolerance,
# and a widening that gives the polyhedron an interior, so that rounding cannot make it empty.
_ATTEMPTS = ((1e-13, 0.0), (1e-12, 1e-12), (1e-10, 1e-10))
_INFINITE = 1e30
_ACTIVE, _AT_LOWER = 1, 2


class CoarseProblem:
    """Minimises ½wᵀA₀w − fᵀw over lower ≤ Bw ≤ upper, where B gives the values at the fine vertices.

    Only a working set of the rows of B is gathered. After each solve with those, the worst violations
    among the others join it, until there are none. Those with a multiplier start the next problem's set.
    """

    def __init__(self, operator: Operator, basis: CoarseBasis, added_diagonal: Floats) -> None:
        self._comm = comm = operator.comm
        prolongation = basis.prolongation
        forces = product(comm, operator.matrix, prolongation) + prolongation.multiply(added_diagonal[:, None])
        matrix = summed(comm, prolongation.T @ forces)
        require(comm, np.all(matrix.diagonal() > 0), "", IndefiniteError)
        scale = diags_array(matrix.diagonal() ** -0.5)
        with failing_together(comm):
            self._dual = _Dual(scale @ matrix @ scale) if comm.rank == 0 else None
        self._prolongation = csr_array(prolongation @ scale)
        self._vertices = np.flatnonzero(operator.unknowns.is_bounded)
        self._rows = self._prolongation[self._vertices]
        places = basis.grid.coordinates(operator.unknowns.points[self._vertices])
        tiles = (_OFFERS_ACROSS * places).astype(int)
        self._tiles = np.ravel_multi_index(tuple(tiles.T), _OFFERS_ACROSS * basis.grid.shape + 1)
        self._multipliers = np.zeros(len(self._vertices))

    def unconstrained(self, residual: Floats) -> Floats:
        """R₀ᵀA₀⁻¹R₀ residual. Collective."""
        return np.asarray(self._prolongation @ self._free(residual))

    def solve(self, x: Floats, residual: Floats, lower: Floats, upper: Floats) -> Floats:
        """R₀ᵀw for the minimiser w at x, given bounds on the fine unknowns that admit zero. Collective."""
        bounds = lower[self._vertices], upper[self._vertices]
        free = self._free(residual)
        w = self._projected(free, *bounds)
        # Under a crushing load, w is a small difference of large vectors. All points between w and the
        # unconstrained minimiser have the same projection, so a nearer one gives the lost digits.
        far = self._largest(self._rows @ (free - w))
        near = max(self._largest(x), self._largest(self._rows @ w))
        if far > _CRUSHING * near:
            w = self._projected(w + near / far * (free - w), *bounds)
        return np.asarray(self._prolongation @ w).clip(lower, upper)

    def _projected(self, free: Floats, lower: Floats, upper: Floats) -> Floats:
        """The feasible point nearest to ``free`` in the energy norm."""
        reached = self._rows @ free
        low, high = lower - reached, upper - reached
        if not anywhere(self._comm, (low > 0) | (high < 0)):
            return free
        noise, working = _NOISE * self._largest(reached), self._multipliers != 0
        while True:
            change = self._change(np.flatnonzero(working), low, high)
            moved = self._rows @ change
            violation = np.where(working, 0.0, np.maximum(low - moved, moved - high))
            if not anywhere(self._comm, violation > noise):
                return free + change
            working[self._worst_by_tile(violation, np.flatnonzero(violation > noise))] = True

    def _largest(self, values: Floats) -> float:
        return float(self._comm.allreduce(np.abs(values).max(initial=0.0), MPI.MAX))

    def _free(self, residual: Floats) -> Floats:
        load = self._comm.reduce(residual @ self._prolongation)
        return np.asarray(self._comm.bcast(self._dual.factor.solve(load) if self._dual else None))

    def _change(self, working: Ints, low: Floats, high: Floats) -> Floats:
        """What the working constraints add to the unconstrained minimiser."""
        shares = self._comm.gather(
            (self._rows[working], low[working], high[working], self._multipliers[working])
        )
        answers = None
        with failing_together(self._comm):
            if self._dual and shares:
                rows, *vectors = zip(*shares, strict=True)
                change, multipliers = self._dual.solve(
                    vstack(rows, format="csr"), *map(np.concatenate, vectors)
                )
                ends = np.cumsum([share.shape[0] for share in rows])
                answers = [(change, share) for share in np.split(multipliers, ends[:-1])]
        change, self._multipliers[working] = self._comm.scatter(answers)
        return change

    def _worst_by_tile(self, violation: Floats, violated: Ints) -> Ints:
        ranked = violated[np.argsort(-violation[violated], kind="stable")]
        return ranked[np.unique(self._tiles[ranked], return_index=True)[1]]


class _Dual:
    """The paper's dual form: the constraints change the minimiser by −A₀⁻¹Bᵀλ.

    λ depends on A₀ only through BA₀⁻¹Bᵀ. The working rows involve few coarse unknowns; with LLᵀ the block of
    A₀⁻¹ on those, λ is the multiplier of a small dense least-distance problem with the rows BL.
    """

    def __init__(self, matrix: csr_array) -> None:
        self.factor = shifted_factor(matrix, _SHIFT)
        if not np.all(self.factor.U.diagonal() > 0):
            raise IndefiniteError
        self._involved: Ints = np.zeros(0, np.int64)
        self._root = np.zeros((0, 0))

    def solve(self, rows: csr_array, lower: Floats, upper: Floats, guess: Floats) -> tuple[Floats, Floats]:
        """The change, and λ."""
        if not np.array_equal(involved := np.unique(rows.indices), self._involved):
            units = np.zeros((self.factor.shape[0], len(involved)), order="F")
            units[involved, np.arange(len(involved))] = 1
            self._involved, self._root = involved, np.linalg.cholesky(self.factor.solve(units)[involved])
        multipliers = least_distance(rows[:, self._involved] @ self._root, lower, upper, guess)
        return -self.factor.solve(multipliers @ rows), multipliers


def least_distance(rows: Floats, lower: Floats, upper: Floats, guess: Floats | None = None) -> Floats:
    """The multipliers λ of min ½|z|² over lower ≤ rows·z ≤ upper, which must be feasible; z = −rowsᵀλ.

    λ is positive at an upper bound and negative at a lower one. DAQP's dual active set method is exact and
    starts from the signs of ``guess``, but nearly parallel rows can defeat it. So each answer is checked,
    and nonnegative least squares step in where it fails.

    Raises:
        RuntimeError: If no answer passes.
    """
    norms = np.linalg.norm(rows, axis=1)
    norms[norms == 0] = np.inf
    with np.errstate(invalid="ignore"):
        size = np.nanmax(np.maximum(lower, -upper) / norms, initial=0.0)
        if size == 0:
            return np.zeros(len(rows))
        rows = rows / norms[:, None]
        lower = np.nan_to_num(lower / norms / size, nan=-_INFINITE).clip(-_INFINITE, _INFINITE)
        upper = np.nan_to_num(upper / norms / size, nan=_INFINITE).clip(-_INFINITE, _INFINITE)
    for tolerance, widening in _ATTEMPTS:
        for method in (partial(_by_active_sets, tolerance=tolerance, guess=guess), _by_least_squares):
            multipliers = method(rows, lower - widening, upper + widening)
            if _defect(rows, lower, upper, multipliers) <= 100 * tolerance:
                return multipliers * size / norms
    raise RuntimeError(
        "No method solved a quadratic programme on the coarse space. Choose other subdomains or coarse "
        "cells, or coarse=False."
    )


def _defect(rows: Floats, lower: Floats, upper: Floats, multipliers: Floats) -> float:
    """The worst violation, or the mean slack weighted by the multipliers, relative to the answer."""
    z = -multipliers @ rows
    values = rows @ z
    slack = np.where(multipliers > 0, upper - values, values - lower)
    weights = np.abs(multipliers)
    gap = weights @ np.abs(slack) / max(weights.sum(), 1.0)
    return float(np.max([(values - upper).max(), (lower - values).max(), gap]) / max(np.linalg.norm(z), 1.0))


def _by_active_sets(
    rows: Floats, lower: Floats, upper: Floats, tolerance: float, guess: Floats | None
) -> Floats:
    import daqp  # only Park's method needs it

    sense = np.zeros(len(rows), np.intc)
    if guess is not None:
        sense[(guess > 0) & (upper < _INFINITE)] = _ACTIVE
        sense[(guess < 0) & (lower > -_INFINITE)] = _ACTIVE + _AT_LOWER
    size = rows.shape[1]
    *_, flag, info = daqp.solve(
        np.eye(size), np.zeros(size), rows, upper, lower, sense,
        primal_tol=tolerance, zero_tol=tolerance, iter_limit=20 * (size + 50),
    )  # fmt: skip
    return np.asarray(info["lam"]) if flag > 0 else np.zeros(len(rows))


def _by_least_squares(rows: Floats, lower: Floats, upper: Floats) -> Floats:
    """For G z ≤ h, the multipliers are u/m, where u ≥ 0 gives the least value m of |Gᵀu|² + (hᵀu + 1)²."""
    from scipy.optimize import nnls  # slow to import

    limits = np.concatenate([upper, -lower])
    is_finite = limits < _INFINITE
    columns = np.column_stack([np.vstack([rows, -rows]), limits])[is_finite].T
    target = np.append(np.zeros(rows.shape[1]), -1.0)
    multipliers = np.zeros(len(limits))
    # Without convergence they stay zero, which the caller refuses.
    with suppress(RuntimeError, ZeroDivisionError):
        weights, misfit = nnls(columns, target, maxiter=30 * columns.shape[1])
        multipliers[is_finite] = weights * float(misfit) ** -2
    return multipliers[: len(rows)] - multipliers[len(rows) :]
