"""Ways from one iterate to the next, given the corrections."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from dolfinx_vi4.arrays import EPSILON, Floats
from dolfinx_vi4.solvers.schwarz.stopping import Correction
from dolfinx_vi4.system.system import Point, System

type Correct = Callable[[Floats, Floats], Correction]

_SHORTENING = 0.5
_LONGEST = 16.0


class Step(NamedTuple):
    """A feasible iterate, and the corrections that led to it."""

    x: Floats
    residual: Floats
    correction: Correction


def plain(system: System, correct: Correct, x: Floats, residual: Floats, step: float) -> Iterator[Step]:
    """u⁺ = u + τΣ R_k* w_k. For τ ≤ 1/N_c that is a mean of feasible points, and only rounding is clipped."""
    while True:
        x, residual, _ = taken = _advance(system, correct(x, residual), step)
        yield taken


def momentum(system: System, correct: Correct, x: Floats, residual: Floats, step: float) -> Iterator[Step]:
    """The plain step from FISTA's extrapolation v, restarted when a(v − u⁺, u⁺ − u) > 0.

    v is clipped to the bounds, which makes u⁺ feasible. Clipping leaves kinks, so a step that raises the
    energy is thrown away, and also restarts.
    """
    ahead, ahead_residual, weight = x, residual, 1.0
    while True:
        taken = _advance(system, correct(ahead, ahead_residual), step)
        movement = taken.x - x
        rejected = ahead is not x and rises(system, x, residual, taken)
        if not rejected:
            x, residual, _ = taken
        yield Step(x, residual, taken.correction)
        if rejected or system.dot(residual - ahead_residual, movement) > 0:
            ahead, ahead_residual, weight = x, residual, 1.0
        else:
            previous, weight = weight, (1 + math.sqrt(1 + 4 * weight**2)) / 2
            ahead = system.clip(x + (previous - 1) / weight * movement)
            ahead_residual = system.residual(ahead)


def backtracking(
    system: System, correct: Correct, x: Floats, residual: Floats, step: float
) -> Iterator[Step]:
    """Try a longer τ than the last, and shorten it until the energy falls by ½τ(r, Σ R_k* w_k).

    That holds for every τ ≤ 1/N_c, so ``step`` is the shortest tried. Longer steps are clipped to the bounds.
    """
    length = step
    while True:
        correction = correct(x, residual)
        slope = system.dot(residual, correction.direction)
        length = min(length / _SHORTENING, _LONGEST)
        while True:
            taken = _advance(system, correction, length)
            if length <= step or decrease(system, x, residual, taken) >= length * abs(slope) / 2:
                break
            length = max(length * _SHORTENING, step)
        x, residual, _ = taken
        yield taken


def decrease(system: System, x: Floats, residual: Floats, taken: Step) -> float:
    return system.decrease_between(Point(x, residual), Point(taken.x, taken.residual))


def rises(system: System, x: Floats, residual: Floats, taken: Step) -> bool:
    """Whether the energy rises by more than the work of the contact forces over the rounding of x."""
    noise = 4 * EPSILON * system.dot(np.abs(x), np.abs(residual))
    return decrease(system, x, residual, taken) < -noise


def _advance(system: System, correction: Correction, step: float) -> Step:
    x = system.clip(correction.x + step * correction.direction)
    return Step(x, system.residual(x), correction)


STEPS = {None: plain, "momentum": momentum, "backtracking": backtracking}
