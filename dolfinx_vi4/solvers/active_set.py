"""The primal-dual active set method."""

import hashlib
import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice

from mpi4py import MPI

import numpy as np

from dolfinx_vi4.arrays import EPSILON, Floats, Ints, Mask
from dolfinx_vi4.parallel.collective import anywhere
from dolfinx_vi4.solvers.direct import StalledError, TruncatedFactor
from dolfinx_vi4.solvers.free_motions import rigid_start, settled
from dolfinx_vi4.solvers.history import History
from dolfinx_vi4.solvers.solver import EXACT, Outcome, Solver, check_count
from dolfinx_vi4.system.nonlinear import Hessian, LinearMap
from dolfinx_vi4.system.system import Point, System

# Steps without a new low in the number of unknowns to exchange, before the method counts as lost.
_PATIENCE = 100


@dataclass(frozen=True)
class ActiveSet(Solver):
    """Primal-dual active sets with a MUMPS factorisation at each step: slow, and exact to rounding.

    Each step fixes the active unknowns on their bounds and minimises over the rest. Then those that passed a
    bound join the active set, and those whose multiplier has the wrong sign leave it. It stops when nothing
    changes. A fourth-order matrix is no M-matrix, so the sets can cycle; if they do, projected Newton steps,
    which always lower the energy, finish the solve. The report follows the best feasible point found.

    Args:
        max_it: The most steps to take.
    """

    max_it: int = 1000

    _option_readers = ("A_", "direct_")
    _serves_newton = True

    def __post_init__(self) -> None:
        check_count("max_it", self.max_it, 1)

    def _minimise(self, system: System, start: Floats | None, history: History) -> Outcome:
        best = system.point(system.clip(rigid_start(system)) if start is None else start)
        if not anywhere(system.comm, len(best.x)):
            return Outcome(best.x, 0.0)
        with history.timing("factorise"):
            factor = _factor_of(system)
        estimate = math.inf
        try:
            for point, error, finished in islice(_Search(system, factor, history, best).steps(), self.max_it):
                estimate = system.relative(error, *point)
                history.record(point.x, max(system.decrease_between(best, point), 0.0), estimate)
                best = point
                if finished:
                    return Outcome(best.x, estimate)
        except StalledError as stalled:
            return Outcome(best.x, math.inf, str(stalled))
        failure = f"The active set still changes after max_it={self.max_it} steps. Raise max_it."
        return Outcome(best.x, estimate, failure)

    def _preconditioner(self, system: System, hessian: Hessian, fixed: Mask) -> LinearMap:
        return _factor_of(system).preconditioner(hessian, fixed)


def _factor_of(system: System) -> TruncatedFactor:
    return system.operator.workspace(ActiveSet, lambda: TruncatedFactor(system.operator))


@dataclass
class _Search:
    """The steps of one solve. A *face* is an active set together with a quadratic piece of the energy."""

    system: System
    factor: TruncatedFactor
    history: History
    best: Point

    def steps(self) -> Iterator[tuple[Point, float, bool]]:
        """For each factorisation: the best feasible point, its error in energy norm, whether it is final."""
        yield from self._primal_dual_steps()
        yield from self._descent_steps()

    def _primal_dual_steps(self) -> Iterator[tuple[Point, float, bool]]:
        system, point = self.system, self.best
        sides = self._next_sides(point, np.zeros(len(point.x), np.int8))
        seen: set[bytes] = set()
        fewest, waited = math.inf, 0
        while waited < _PATIENCE and (fingerprint := self._fingerprint(sides, point)) not in seen:
            seen.add(fingerprint)
            previous = point
            x, active, pins = settled(system, system.on_bounds(point.x, sides), sides != 0)
            landed = active & (sides == 0)
            used = np.where(landed, np.where(x == system.upper, 1, -1), sides)
            point = self._face_minimum(system.point(x), active | pins)
            feasible = system.point(system.clip(point.x))
            sides = self._next_sides(point, used)
            exchanges = system.comm.allreduce(np.count_nonzero(sides != used)) + system.switches(x, point.x)
            error = self._distance(feasible, point)
            if exchanges:
                error += max(self._distance(point, previous), system.pull(point, active))
            finished = not exchanges or self._is_negligible(error, feasible)
            if finished or system.decrease_between(self.best, feasible) > 0:
                self.best = feasible
            yield self.best, error + self._distance(feasible, self.best), finished
            fewest, waited = (exchanges, 0) if exchanges < fewest else (fewest, waited + 1)

    def _descent_steps(self) -> Iterator[tuple[Point, float, bool]]:
        """Bounds are released only at the minimum of a face, so no face is left twice."""
        system = self.system
        at_face_minimum = True
        while True:
            x = self.best.x
            touching = (x == system.lower) | (x == system.upper)
            x, active, pins = settled(
                system, x, system.active_on_bounds(self.best) if at_face_minimum else touching
            )
            start = system.point(x)
            target = self._face_minimum(start, active | pins)
            error = self._distance(target, self.best)
            if at_face_minimum:
                error = max(error, system.pull(start, active))
            leaves = anywhere(system.comm, system.clip(target.x) != target.x) or system.switches(x, target.x)
            could_release, at_face_minimum = at_face_minimum, not leaves
            is_negligible = self._is_negligible(error, start)
            self.best = target if at_face_minimum else self._projected_search(start, target, active)
            at_face_minimum |= is_negligible
            yield self.best, error, could_release and is_negligible

    def _projected_search(self, start: Point, target: Point, active: Mask) -> Point:
        """A lower point on the clipped path towards ``target``, if possible touching one more bound."""
        system, step = self.system, target.x - start.x
        bound = np.where(step > 0, system.upper, system.lower)
        with np.errstate(divide="ignore", invalid="ignore"):
            reach = np.where(active | (step == 0), np.inf, (bound - start.x) / step)
        first_contact = system.comm.allreduce(reach[reach > 0].min(initial=1.0), MPI.MIN)
        length = 1.0
        while True:
            trial = system.point(np.where(reach <= length, bound, system.clip(start.x + length * step)))
            if system.decrease_between(start, trial) >= 0:
                return trial
            length = max(length / 2, first_contact) if length > first_contact else length / 2

    def _face_minimum(self, start: Point, fixed: Mask) -> Point:
        """Newton's step with these unknowns fixed. It is the minimiser if it stays on the face."""
        system, point, hessian = self.system, start, self.system.hessian_at(start.x)
        # The second pass is iterative refinement: one solve gives six digits.
        for _ in range(2):
            with self.history.timing("factorise"):
                step = self.factor.solve(hessian, fixed, point.residual)
            point = system.point(point.x + step)
            if system.switches(start.x, point.x):
                break
        return point

    def _next_sides(self, point: Point, previous: Ints) -> Ints:
        """The active set, in which unknowns within rounding of a change stay as they were."""
        noise = 4 * EPSILON * self.system.comm.allreduce(np.abs(point.x).max(initial=0.0), MPI.MAX)
        sides = self.system.active_sides(point, np.where(previous, -noise, noise))
        return np.where(self.system.lower == self.system.upper, 1, sides)

    def _distance(self, first: Point, second: Point) -> float:
        return math.sqrt(abs(self.system.dot(first.x - second.x, second.residual - first.residual)))

    def _is_negligible(self, error: float, point: Point) -> bool:
        """Where multipliers vanish, rounding decides the active set. So tiny exchanges end the solve."""
        system = self.system
        return error <= system.rounding_floor(point.x) or system.relative(error, *point) <= EXACT

    def _fingerprint(self, sides: Ints, point: Point) -> bytes:
        face = b"".join(labels.tobytes() for labels in (sides.astype(np.int8), *self.system.piece(point.x)))
        return b"".join(self.system.comm.allgather(hashlib.blake2b(face, digest_size=8).digest()))
