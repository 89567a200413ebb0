"""The primal-dual active set method."""

import hashlib
import math
from collections.abc import Iterator
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from dolfinx_vi4.arrays import EPSILON, Floats, Ints, Mask
from dolfinx_vi4.parallel.collective import anywhere
from dolfinx_vi4.solvers.direct import StalledError, TruncatedFactor
from dolfinx_vi4.solvers.history import History
from dolfinx_vi4.solvers.solver import Outcome, Solver, check_count
from dolfinx_vi4.system.system import System

# Steps without a new low in the number of unknowns to exchange, before the method counts as lost.
_PATIENCE = 100
# Where multipliers vanish, rounding decides the active set: exchanges this small in energy end the solve.
_NEGLIGIBLE = 1e-10


@dataclass(frozen=True)
class ActiveSet(Solver):
    """Primal-dual active sets with a MUMPS factorisation at each step: slow, and exact to rounding.

    Each step holds some unknowns on their bounds, minimises over the rest, then holds those that passed
    a bound and frees those whose multiplier has the wrong sign. It stops when nothing changes. A
    fourth-order matrix is no M-matrix, so the sets can cycle; if they do, projected Newton steps, which
    always lower the energy, finish the solve. The report follows the best feasible point found.

    Args:
        max_it: The most steps to take.
    """

    max_it: int = 1000

    def __post_init__(self) -> None:
        check_count("max_it", self.max_it, 1)

    def _minimise(self, system: System, start: Floats | None, history: History) -> Outcome:
        best = _Point(system, system.clip(np.zeros_like(system.load)) if start is None else start)
        if not anywhere(system.comm, len(best.x)):
            return Outcome(best.x, 0.0)
        with history.timing("factorise"):
            factor = system.operator.workspace(ActiveSet, lambda: TruncatedFactor(system.operator))
        search = _Search(system, factor, history, best)
        estimate = math.inf
        try:
            for _, (point, error, finished) in zip(range(self.max_it), search.steps(), strict=False):
                estimate = system.relative(error, point.x, point.residual)
                history.record(point.x, max(point.gain_over(best), 0.0), estimate)
                best = point
                if finished:
                    return Outcome(best.x, estimate)
        except StalledError as stalled:
            return Outcome(best.x, math.inf, str(stalled))
        failure = f"The active set still changes after max_it={self.max_it} steps. Raise max_it."
        return Outcome(best.x, estimate, failure)


class _Point:
    """A vector with its residual."""

    def __init__(self, system: System, x: Floats) -> None:
        self.system = system
        self.x = x
        self.residual = system.residual(x)

    def gain_over(self, other: "_Point") -> float:
        return self.system.decrease(self.x - other.x, other.residual, self.residual)

    def distance(self, other: "_Point") -> float:
        return math.sqrt(abs(self.system.dot(self.x - other.x, other.residual - self.residual)))

    def sides(self, previous: Ints) -> Ints:
        """+1 or −1 where the next step should hold the upper or the lower bound. Ties keep ``previous``."""
        system = self.system
        noise = 4 * EPSILON * system.comm.allreduce(np.abs(self.x).max(initial=0.0), MPI.MAX)
        relaxed = self.x + self.residual / system.operator.diagonal
        above = relaxed - system.upper > np.where(previous > 0, -noise, noise)
        below = system.lower - relaxed > np.where(previous < 0, -noise, noise)
        return np.where(above | (system.lower == system.upper), 1, np.where(below, -1, 0)).astype(np.int8)


@dataclass
class _Search:
    system: System
    factor: TruncatedFactor
    history: History
    best: _Point

    def steps(self) -> Iterator[tuple[_Point, float, bool]]:
        """For each factorisation: the best feasible point, its error in energy norm, whether it is final."""
        yield from self._primal_dual_steps()
        yield from self._descent_steps()

    def _primal_dual_steps(self) -> Iterator[tuple[_Point, float, bool]]:
        system, point = self.system, self.best
        sides = point.sides(np.zeros(len(point.x), np.int8))
        seen: set[bytes] = set()
        fewest, waited = math.inf, 0
        while waited < _PATIENCE and (fingerprint := self._fingerprint(sides)) not in seen:
            seen.add(fingerprint)
            previous = point
            x = np.where(sides > 0, system.upper, np.where(sides < 0, system.lower, point.x))
            point = self._face_minimum(_Point(system, x), sides != 0)
            feasible = _Point(system, system.clip(point.x))
            sides, held = point.sides(sides), sides
            exchanges = system.comm.allreduce(np.count_nonzero(sides != held))
            error = feasible.distance(point) + (point.distance(previous) if exchanges else 0.0)
            finished = not exchanges or self._negligible(error, feasible)
            if finished or feasible.gain_over(self.best) > 0:
                self.best = feasible
            yield self.best, error + feasible.distance(self.best), finished
            fewest, waited = (exchanges, 0) if exchanges < fewest else (fewest, waited + 1)

    def _descent_steps(self) -> Iterator[tuple[_Point, float, bool]]:
        """Bounds are freed only at the minimum of a face, so no face is left twice."""
        system = self.system
        at_face_minimum = True
        while True:
            previous = self.best
            if at_face_minimum:
                held = system.pressing(previous.x, previous.residual) & self._touching(previous.x)
            else:
                held = self._touching(previous.x)
            target = self._face_minimum(previous, held)
            was_free, at_face_minimum = (
                at_face_minimum,
                not anywhere(system.comm, system.clip(target.x) != target.x),
            )
            self.best = target if at_face_minimum else self._projected_search(previous, target, held)
            error = target.distance(previous)
            yield self.best, error, was_free and self._negligible(error, self.best)

    def _projected_search(self, start: _Point, target: _Point, held: Mask) -> _Point:
        """A lower point on the clipped path towards ``target``, if possible touching one more bound."""
        system, step = self.system, target.x - start.x
        bound = np.where(step > 0, system.upper, system.lower)
        with np.errstate(divide="ignore", invalid="ignore"):
            reach = np.where(held | (step == 0), np.inf, (bound - start.x) / step)
        first_contact = system.comm.allreduce(reach[reach > 0].min(initial=1.0), MPI.MIN)
        length = 1.0
        while True:
            trial = _Point(system, np.where(reach <= length, bound, system.clip(start.x + length * step)))
            if trial.gain_over(start) >= 0:
                return trial
            length = max(length / 2, first_contact) if length > first_contact else length / 2

    def _face_minimum(self, point: _Point, held: Mask) -> _Point:
        # The second pass is iterative refinement: one solve loses the digits of a condition number h⁻⁴.
        for _ in range(2):
            with self.history.timing("factorise"):
                step = self.factor.solve(held, point.residual)
            point = _Point(self.system, point.x + step)
        return point

    def _touching(self, x: Floats) -> Mask:
        return (x == self.system.lower) | (x == self.system.upper)

    def _negligible(self, error: float, point: _Point) -> bool:
        system = self.system
        relative = system.relative(error, point.x, point.residual)
        return error <= system.rounding_floor(point.x) or relative <= _NEGLIGIBLE

    def _fingerprint(self, sides: Ints) -> bytes:
        return b"".join(self.system.comm.allgather(hashlib.blake2b(sides.tobytes(), digest_size=8).digest()))
