"""The additive Schwarz solver: its options and its outer loop."""

import math
import zlib
from dataclasses import dataclass
from functools import partial
from itertools import islice
from numbers import Real

import numpy as np

from dolfinx_vi4.arrays import Floats
from dolfinx_vi4.parallel.collective import anywhere
from dolfinx_vi4.solvers.free_motions import anchors, rigid_start, settled
from dolfinx_vi4.solvers.history import History
from dolfinx_vi4.solvers.local.choice import check_local_solver
from dolfinx_vi4.solvers.schwarz.coarse_space import CoarseSpace, check_coarse
from dolfinx_vi4.solvers.schwarz.corrections import Corrections
from dolfinx_vi4.solvers.schwarz.cover import checked_layout
from dolfinx_vi4.solvers.schwarz.steps import STEPS, decrease, rises
from dolfinx_vi4.solvers.schwarz.stopping import DistanceEstimate
from dolfinx_vi4.solvers.solver import Outcome, Solver, check_stopping, out_of_iterations
from dolfinx_vi4.system.system import System

# An anchor's stiffness, times the number of unknowns, over the diagonal: about that of the whole plate. The
# coarse problem's rounding error grows like its inverse square, and stiffer anchors slow the rigid motions.
_ANCHOR = 0.5


@dataclass(frozen=True)
class AdditiveSchwarz(Solver):
    """Algorithm 2.1 of Park, "Additive Schwarz methods for fourth-order variational inequalities".

    From a feasible u, each space V_k gives the w_k that minimises F_h(u + R_k* w_k) within the bounds, and
    u⁺ = u + τ Σ R_k* w_k. With two levels the rate depends only on H/h and H/δ. Without a start, the
    iteration begins at zero, clipped to the bounds.

    It stops when 2‖Σ R_k* w_k‖/λ ≤ rtol‖u‖ in the energy norm, where λ estimates the smallest eigenvalue of
    the preconditioned matrix, or when the step is lost in the rounding of u.

    Args:
        subdomains: ``(nx, ny)`` boxes on the mesh's bounding box, a number of parts for the graph
            partitioner, or ``None`` for boxes about eight cells wide.
        overlap: δ/h, the layers of cells added around each subdomain.
        coarse: Whether to add the coarse space, on a grid with boxes of the subdomains' size. Or a
            ``CoarseSpace`` of the problem.
        step: τ. ``None`` is 1/N_c, the number of colours with the coarse space counted as one.
        acceleration: ``None``, ``"momentum"`` (FISTA with restart) or ``"backtracking"`` (on τ).
        local_solver: ``"snes"``, ``"tao"`` or ``"active-set"``. PETSc's two read their options under the
            problem's prefix followed by ``local_``.
        rtol: The relative error in the energy norm. With 0, exactly ``max_it`` steps are taken.
        max_it: The most steps to take.
    """

    subdomains: tuple[int, int] | int | None = None
    overlap: int = 2
    coarse: bool | CoarseSpace = True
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
        if self.acceleration not in tuple(STEPS):
            raise ValueError(
                f'acceleration must be None, "momentum" or "backtracking", not {self.acceleration!r}.'
            )
        check_local_solver(self.local_solver)
        check_stopping(self.rtol, self.max_it)

    def _minimise(self, system: System, start: Floats | None, history: History) -> Outcome:
        x = system.clip(rigid_start(system)) if start is None else start
        if not anywhere(system.comm, len(x)):
            return Outcome(x, 0.0)
        if system.operator.free_bodies:
            x = settled(system, x, system.active_sides(system.point(x)) != 0)[0]
        spaces = self.subdomains, self.overlap, self.coarse, self.local_solver
        with history.timing("setup"):
            springs = _bonded_springs(system)
            fingerprint = tuple(system.comm.allgather(zlib.crc32(springs)))
            corrections = system.operator.workspace(
                (AdditiveSchwarz, spaces, fingerprint), lambda: Corrections(system.operator, springs, *spaces)
            )
        if self.rtol > 0 and _zero_is_optimal(system):
            # Iterates that only tend to zero would never have a small relative error.
            zero = np.zeros_like(x)
            history.record(zero, system.decrease_between(system.point(x), system.point(zero)), 0.0)
            return Outcome(zero, 0.0)
        return self._iterate(system, corrections, x, history)

    def _iterate(self, system: System, corrections: Corrections, x: Floats, history: History) -> Outcome:
        safe = 1 / corrections.colours
        step = safe if self.step is None else float(self.step)
        residual, error, estimate = (
            system.residual(x),
            math.inf,
            DistanceEstimate(system, corrections.eigenvalue),
        )
        steps = STEPS[self.acceleration](system, partial(corrections.at, system, history), x, residual, step)
        for taken in islice(steps, self.max_it):
            if step > safe and rises(system, x, residual, taken):
                return Outcome(
                    x, error, f"step={step:g} raises the energy. Up to 1/{corrections.colours} is safe."
                )
            gained = decrease(system, x, residual, taken)
            x, residual, correction = taken
            at_floor = safe * correction.norm <= system.rounding_floor(x)
            with history.timing("estimate"):
                estimate.update(correction)
                error = estimate.of(system.relative(correction.norm, x, residual), self.rtol)
            history.record(x, gained, error)
            if self.rtol > 0 and (at_floor or error <= self.rtol):
                return Outcome(x, error)
        return Outcome(x, error, out_of_iterations(self.max_it, error, self.rtol))


def _bonded_springs(system: System) -> Floats:
    """A diagonal that the subproblems add to A, for the correction alone, so it leaves no trace.

    With all one-sided springs in it, each subproblem lies above the true energy and still lowers that.
    Springs at the anchors of free bodies keep the coarse problem definite.
    """
    operator = system.operator
    springs = np.zeros(len(system.load)) if system.springs is None else system.springs.stiffness
    scale = _ANCHOR / system.comm.allreduce(len(springs))
    return springs + scale * operator.diagonal * anchors(operator, springs > 0)


def _zero_is_optimal(system: System) -> bool:
    outside = (system.lower > 0) | (system.upper < 0)
    return not anywhere(
        system.comm, outside | (system.clip(system.load + system.spring_forces(np.zeros(len(outside)))) != 0)
    )
