"""The point of a polyhedron that is nearest the origin, by QP libraries."""

import numpy as np
from scipy.sparse import csc_array, eye_array

from dolfinx_vi4.arrays import Floats

# Lengths are relative to the origin's worst violation. Each attempt has a tolerance, and a widening that
# gives the polyhedron an interior, so that rounding cannot make it empty.
_ATTEMPTS = ((1e-13, 0.0), (1e-13, 1e-13), (1e-12, 1e-12), (1e-11, 1e-11))
_LAST_TOLERANCE = 1e-12
_LAST_ACCEPTED = 1e-8
_INFINITE = 1e30
_ACTIVE, _AT_LOWER = 1, 2


def least_distance(rows: Floats, lower: Floats, upper: Floats, guess: Floats | None = None) -> Floats:
    """The multipliers λ of min ½|z|² over lower ≤ rows·z ≤ upper, which must be feasible; z = −rowsᵀλ.

    λ is positive at an upper bound and negative at a lower one. DAQP's dual active set method is exact and
    starts from the signs of ``guess``, but nearly parallel rows can defeat it. So each answer is checked,
    and the last resort is Clarabel's interior point method.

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
    for start in [None] if guess is None else [guess, None]:
        for tolerance, widening in _ATTEMPTS:
            multipliers = _by_active_sets(rows, lower - widening, upper + widening, tolerance, start)
            if _defect(rows, lower, upper, multipliers) <= 100 * tolerance:
                return multipliers * size / norms
    multipliers = _by_interior_points(rows, lower - _LAST_TOLERANCE, upper + _LAST_TOLERANCE)
    if _defect(rows, lower, upper, multipliers) <= _LAST_ACCEPTED:
        return multipliers * size / norms
    raise RuntimeError(
        "Neither DAQP nor Clarabel solved a quadratic programme on the coarse space. Choose other subdomains "
        "or coarse cells, or coarse=False."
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
    import daqp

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


def _by_interior_points(rows: Floats, lower: Floats, upper: Floats) -> Floats:
    import clarabel

    limits = np.concatenate([upper, -lower])
    finite = limits < _INFINITE
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.tol_feas = settings.tol_gap_abs = settings.tol_gap_rel = _LAST_TOLERANCE
    size = rows.shape[1]
    solver = clarabel.DefaultSolver(
        eye_array(size, format="csc"),
        np.zeros(size),
        csc_array(np.vstack([rows, -rows])[finite]),
        limits[finite],
        [clarabel.NonnegativeConeT(int(finite.sum()))],
        settings,
    )
    multipliers = np.zeros(len(limits))
    multipliers[finite] = solver.solve().z
    return multipliers[: len(rows)] - multipliers[len(rows) :]
