"""The compiled active-set kernel."""

import numpy as np
from scipy.sparse import csr_array

from dolfinx_vi4.arrays import Floats, Ints, Mask
from dolfinx_vi4.linalg import skyline
from dolfinx_vi4.linalg.jit import kernel
from dolfinx_vi4.solvers.local.local_solver import LocalSolveError
from dolfinx_vi4.system.operator import IndefiniteError

# With more bounded unknowns than this, their dense Schur complement costs more than it saves.
_MOST_CONDENSED = 400
# Primal-dual steps without a new low in the number of exchanges, before the safe method takes over.
_PATIENCE = 12
# Gaps and scaled multipliers below this fraction of the correction are rounding.
_NOISE = 1e-13
_SOLVED, _INDEFINITE, _STUCK = range(3)


class ActiveSetSolver:
    """Eliminates the unbounded unknowns once, then runs active sets on the bounded ones alone.

    Primal-dual steps come first. If they stop making progress, the classical primal method, which
    changes one bound at a time and lowers the energy, finishes.
    """

    def __init__(self, matrix: csr_array, bounded: Mask) -> None:
        order = skyline.narrow_order(matrix, np.arange(len(bounded)))
        self._leading = 0
        if np.count_nonzero(bounded) <= _MOST_CONDENSED:
            order = order[np.argsort(bounded[order], kind="stable")]
            self._leading = len(order) - int(np.count_nonzero(bounded))
        self._order = order
        position = np.argsort(order)
        self._starts = skyline.envelope(matrix, position)
        self._values = skyline.fill(matrix, position, self._starts)
        if not skyline.eliminate(self._starts, self._values, self._leading):
            raise IndefiniteError
        # The latest face: which trailing unknowns were free, and the factor on them.
        self._face = np.zeros(0, np.int64), np.zeros(1, np.int64), np.zeros(0)

    def solve(self, residual: Floats, lower: Floats, upper: Floats) -> Floats:
        status, correction, self._face = _solve(
            self._starts, self._values, self._leading, self._order, self._face, residual, lower, upper
        )
        if status == _INDEFINITE:
            raise IndefiniteError
        if status == _STUCK:
            raise LocalSolveError(
                "The active-set kernel did not finish a local problem. Check the mesh for nearly flat cells, "
                'or try local_solver="snes".'
            )
        return correction

    def destroy(self) -> None:
        """Nothing but arrays is held."""


type _Face = tuple[Ints, Ints, Floats]


@kernel
def _solve(
    starts: Ints,
    values: Floats,
    leading: int,
    order: Ints,
    face: _Face,
    load: Floats,
    lower: Floats,
    upper: Floats,
) -> tuple[int, Floats, _Face]:
    size = len(order) - leading
    ordered, low, high = np.empty(len(order)), np.empty(size), np.empty(size)
    for i in range(len(order)):
        ordered[i] = load[order[i]]
    for k in range(size):
        low[k], high[k] = lower[order[leading + k]], upper[order[leading + k]]
    skyline.forward(starts, values, leading, ordered)
    status, w, face = _minimise_in_box(starts, values, leading, face, ordered[leading:].copy(), low, high)
    for k in range(size):
        ordered[leading + k] = min(max(w[k], low[k]), high[k])
    skyline.backward(starts, values, leading, ordered)
    correction = np.empty(len(order))
    for i in range(len(order)):
        correction[order[i]] = ordered[i]
    return status, correction, face


@kernel
def _minimise_in_box(
    starts: Ints, values: Floats, leading: int, face: _Face, load: Floats, low: Floats, high: Floats
) -> tuple[int, Floats, _Face]:
    """Minimise ½wᵀSw − loadᵀw. ``sides`` is +1 or −1 where w is held at ``high`` or ``low``."""
    size = len(load)
    sides, w, push, feasible = np.zeros(size, np.int64), np.zeros(size), np.zeros(size), np.zeros(size)
    for k in range(size):
        sides[k] = 1 if high[k] <= 0 else -1 if low[k] >= 0 else 0
    fewest, waited = size + 1, 0
    for _ in range(20 * size + 10 * _PATIENCE):
        definite, face = _minimise_on_face(starts, values, leading, face, load, low, high, sides, w, push)
        if not definite:
            return _INDEFINITE, w, face
        noise = 0.0
        for k in range(size):
            noise = max(noise, _NOISE * abs(w[k]))
        if waited > _PATIENCE:
            if _primal_step(feasible, w, push, low, high, sides, noise):
                return _SOLVED, feasible, face
            continue
        exchanges = _exchange_all(w, push, low, high, sides, noise)
        if exchanges == 0:
            return _SOLVED, w, face
        fewest, waited = (exchanges, 0) if exchanges < fewest else (fewest, waited + 1)
        for k in range(size):
            feasible[k] = min(max(w[k], low[k]), high[k])
    return _STUCK, w, face


@kernel
def _minimise_on_face(
    starts: Ints,
    values: Floats,
    leading: int,
    face: _Face,
    load: Floats,
    low: Floats,
    high: Floats,
    sides: Ints,
    w: Floats,
    push: Floats,
) -> tuple[bool, _Face]:
    """Set w to the minimiser with ``sides`` held, and ``push`` to its residual over the diagonal."""
    free, count = np.empty(len(load), np.int64), 0
    same = True
    for k in range(len(load)):
        w[k] = high[k] if sides[k] > 0 else low[k] if sides[k] < 0 else 0.0
        push[k] = load[k]
        if sides[k] == 0:
            free[count] = leading + k
            same = same and count < len(face[0]) and face[0][count] == leading + k
            count += 1
    if not same or count != len(face[0]):
        face_starts, factor = skyline.principal_part(starts, values, free[:count])
        if not skyline.eliminate(face_starts, factor, count):
            return False, face
        face = free[:count], face_starts, factor
    skyline.subtract_trailing_product(starts, values, leading, w, push)
    unheld = np.empty(count)
    for k in range(count):
        unheld[k] = push[free[k] - leading]
    skyline.forward(face[1], face[2], count, unheld)
    skyline.backward(face[1], face[2], count, unheld)
    for k in range(count):
        w[free[k] - leading] = unheld[k]
    for k in range(len(load)):
        push[k] = load[k]
    skyline.subtract_trailing_product(starts, values, leading, w, push)
    for k in range(len(load)):
        push[k] /= values[starts[leading + k + 1] - 1]
    return True, face


@kernel
def _exchange_all(w: Floats, push: Floats, low: Floats, high: Floats, sides: Ints, noise: float) -> int:
    exchanges = 0
    for k in range(len(w)):
        if sides[k] == 0:
            sides[k] = 1 if w[k] > high[k] + noise else -1 if w[k] < low[k] - noise else 0
            exchanges += sides[k] != 0
        elif low[k] < high[k] and sides[k] * push[k] < -noise:
            sides[k] = 0
            exchanges += 1
    return exchanges


@kernel
def _primal_step(
    feasible: Floats, w: Floats, push: Floats, low: Floats, high: Floats, sides: Ints, noise: float
) -> bool:
    """Move towards w and hold the first bound met, or free the worst one. Returns whether w is optimal."""
    length, blocking = 1.0, -1
    for k in range(len(w)):
        if w[k] > high[k] + noise or w[k] < low[k] - noise:
            reach = ((high[k] if w[k] > high[k] else low[k]) - feasible[k]) / (w[k] - feasible[k])
            if reach <= length:
                length, blocking = reach, k
    worst, wrongness = -1, noise
    for k in range(len(w)):
        feasible[k] = (
            w[k] if sides[k] else min(max(feasible[k] + length * (w[k] - feasible[k]), low[k]), high[k])
        )
        if low[k] < high[k] and -sides[k] * push[k] > wrongness:
            worst, wrongness = k, -sides[k] * push[k]
    if blocking >= 0:
        sides[blocking] = 1 if w[blocking] > high[blocking] else -1
    elif worst >= 0:
        sides[worst] = 0
    return blocking < 0 and worst < 0
