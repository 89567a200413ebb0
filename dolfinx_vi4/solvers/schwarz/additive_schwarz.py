"""The additive Schwarz solver: its options, its outer loop, and the ways from one iterate to the next."""

import math
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import islice
from numbers import Real

import numpy as np

from dolfinx_vi4.arrays import EPSILON, Floats
from dolfinx_vi4.parallel.collective import anywhere
from dolfinx_vi4.solvers.free_motions import anchors, rigid_start, settled
from dolfinx_vi4.solvers.history import History
from dolfinx_vi4.solvers.local_solvers import check_local_solver
from dolfinx_vi4.solvers.schwarz.coarse_space import GivenCoarseSpace, check_coarse
from dolfinx_vi4.solvers.schwarz.corrections import Correction, Corrections, DistanceEstimate
from dolfinx_vi4.solvers.schwarz.subdomains import checked_layout
from dolfinx_vi4.solvers.solver import IterativeSolver, Outcome, out_of_iterations
from dolfinx_vi4.system.nonlinear import Hessian
from dolfinx_vi4.system.system import Point, System

# An anchor's stiffness, times the number of unknowns, over the diagonal: about that of the whole plate. The
# coarse problem's rounding error grows like its inverse square, and stiffer anchors slow the rigid motions.
_ANCHOR = 0.5
# Backtracking changes τ by this factor, up to this length.
_SHORTENING = 0.5
_LONGEST = 16.0

#: The corrections at a point.
type _Correct = Callable[[Point], Correction]
#: Feasible iterates without end, each with the corrections that led to it.
type _Steps = Iterator[tuple[Point, Correction]]


@dataclass(frozen=True)
class AdditiveSchwarz(IterativeSolver):
    """Algorithm 2.1 of Park, "Additive Schwarz methods for fourth-order variational inequalities".

    From a feasible u, each space V_k gives the w_k that minimises F_h(u + R_k* w_k) within the bounds, and
    u⁺ = u + τ Σ R_k* w_k. With two levels the rate depends only on H/h and H/δ. Without a start, the
    iteration begins at zero, clipped to the bounds.

    It stops when 2‖Σ R_k* w_k‖/λ ≤ rtol‖u‖ in the energy norm, where λ estimates the smallest eigenvalue of
    the preconditioned matrix, or when the step is lost in the rounding of u.

    Args:
        subdomains: ``(nx, ny)`` boxes on the mesh's bounding box, a number of parts for the graph
            partitioner, or ``None`` for boxes about eight cells wide. Off the plane there are only parts.
        overlap: δ/h, the layers of cells added around each subdomain.
        coarse: Whether to add the coarse space, on a grid with boxes of the subdomains' size. Or a
            ``CoarseSpace`` of the problem. It needs a plane mesh.
        step: τ. ``None`` is 1/N_c, the number of colours with the coarse space counted as one.
        acceleration: ``None``, ``"momentum"`` (FISTA with restart) or ``"backtracking"`` (on τ).
        local_solver: ``"snes"``, ``"tao"`` or ``"active-set"``. PETSc's two read their options under the
            problem's prefix followed by ``local_``.
        rtol: The relative error in the energy norm. With 0, exactly ``max_it`` steps are taken.
        max_it: The most steps to take.
    """

    subdomains: tuple[int, int] | int | None = None
    overlap: int = 2
    coarse: bool | GivenCoarseSpace = True
    step: float | None = None
    acceleration: str | None = None
    local_solver: str = "snes"
    rtol: float = 1e-7
    max_it: int = 10_000

    def __post_init__(self) -> None:
        object.__setattr__(self, "subdomains", checked_layout(self.subdomains, self.overlap))
        check_coarse(self.coarse)
        if self.step is not None and not isinstance(self.step, Real):
            raise TypeError(f"step must be a number or None, not {self.step!r}.")
        if self.step is not None and not 0 < self.step <= 1:
            raise ValueError(f"step must lie in (0, 1], not {self.step}. None chooses 1/colours.")
        if self.acceleration not in tuple(_STEPS):
            raise ValueError(
                f'acceleration must be None, "momentum" or "backtracking", not {self.acceleration!r}.'
            )
        check_local_solver(self.local_solver)
        self._check_stopping()

    def _minimise(self, system: System, start: Floats | None, history: History) -> Outcome:
        x = system.clip(rigid_start(system)) if start is None else start
        if not anywhere(system.comm, len(x)):
            return Outcome(x, 0.0)
        if system.operator.free_bodies:
            x = settled(system, x, system.active_sides(system.point(x)) != 0)[0]
        spaces = self.subdomains, self.overlap, self.coarse, self.local_solver
        with history.timing("setup"):
            hessian = _subproblem_hessian(system, x)
            fingerprint = hessian.operator, *system.comm.allgather(zlib.crc32(hessian.added_diagonal))
            corrections = system.operator.workspace(
                (AdditiveSchwarz, spaces, fingerprint), lambda: Corrections(hessian, *spaces)
            )
        point, zero = system.point(x), system.point(np.zeros_like(x))
        if self.rtol > 0 and _is_optimal(system, zero):
            # Iterates that only tend to zero would never have a small relative error.
            history.record(zero.x, system.decrease_between(point, zero), 0.0)
            return Outcome(zero.x, 0.0)
        return self._iterate(system, corrections, point, history)

    def _iterate(self, system: System, corrections: Corrections, point: Point, history: History) -> Outcome:
        safe = 1 / corrections.colours
        step = safe if self.step is None else float(self.step)
        error, estimate = math.inf, DistanceEstimate(system, corrections.eigenvalue)
        steps = _STEPS[self.acceleration](system, partial(corrections.at, system, history), point, step)
        for reached, correction in islice(steps, self.max_it):
            if step > safe and _rises(system, point, reached):
                failure = f"step={step:g} raises the energy. Up to 1/{corrections.colours} is safe."
                return Outcome(point.x, error, failure)
            decrease, point = system.decrease_between(point, reached), reached
            at_floor = safe * correction.norm <= system.rounding_floor(point.x)
            with history.timing("estimate"):
                estimate.update(correction)
                error = estimate.of(system.relative(correction.norm, *point), self.rtol)
            history.record(point.x, decrease, error)
            if self.rtol > 0 and (at_floor or error <= self.rtol):
                return Outcome(point.x, error)
        return Outcome(point.x, error, out_of_iterations(self.max_it, error, self.rtol))


def _subproblem_hessian(system: System, x: Floats) -> Hessian:
    """The majorant, with springs at the anchors of free bodies to keep the coarse problem definite.

    It acts on the corrections alone, so it leaves no trace in the answer.
    """
    operator, majorant = system.operator, system.majorant_at(x)
    scale = _ANCHOR / system.comm.allreduce(len(x))
    return majorant.plus_diagonal(scale * operator.diagonal * anchors(operator, majorant.added_diagonal > 0))


def _is_optimal(system: System, point: Point) -> bool:
    return not anywhere(system.comm, system.clip(point.x + point.residual) != point.x)


def _plain(system: System, correct: _Correct, point: Point, step: float) -> _Steps:
    """u⁺ = u + τΣ R_k* w_k. For τ ≤ 1/N_c that is a mean of feasible points, and only rounding is clipped."""
    while True:
        correction = correct(point)
        point = _advance(system, correction, step)
        yield point, correction


def _momentum(system: System, correct: _Correct, point: Point, step: float) -> _Steps:
    """The plain step from FISTA's extrapolation v, restarted when a(v − u⁺, u⁺ − u) > 0.

    v is clipped to the bounds, which makes u⁺ feasible. Clipping leaves kinks, so a step that raises the
    energy is thrown away, and also restarts.
    """
    ahead, weight = point, 1.0
    while True:
        correction = correct(ahead)
        reached = _advance(system, correction, step)
        movement = reached.x - point.x
        is_rejected = ahead is not point and _rises(system, point, reached)
        if not is_rejected:
            point = reached
        yield point, correction
        if is_rejected or system.dot(point.residual - ahead.residual, movement) > 0:
            ahead, weight = point, 1.0
        else:
            previous, weight = weight, (1 + math.sqrt(1 + 4 * weight**2)) / 2
            ahead = system.point(system.clip(point.x + (previous - 1) / weight * movement))


def _backtracking(system: System, correct: _Correct, point: Point, step: float) -> _Steps:
    """Try a longer τ than the last, and shorten it until the energy falls by ½τ(r, Σ R_k* w_k).

    That holds for every τ ≤ 1/N_c, so ``step`` is the shortest tried. Longer steps are clipped to the bounds.
    """
    length = step
    while True:
        correction = correct(point)
        slope = system.dot(point.residual, correction.direction)
        length = min(length / _SHORTENING, _LONGEST)
        while True:
            reached = _advance(system, correction, length)
            if length <= step or system.decrease_between(point, reached) >= length * abs(slope) / 2:
                break
            length = max(length * _SHORTENING, step)
        point = reached
        yield point, correction


def _rises(system: System, before: Point, after: Point) -> bool:
    """Whether the energy rises by more than the work of the contact forces over the rounding of x."""
    noise = 4 * EPSILON * system.dot(np.abs(before.x), np.abs(before.residual))
    return system.decrease_between(before, after) < -noise


def _advance(system: System, correction: Correction, step: float) -> Point:
    return system.point(system.clip(correction.point.x + step * correction.direction))


_STEPS = {None: _plain, "momentum": _momentum, "backtracking": _backtracking}
