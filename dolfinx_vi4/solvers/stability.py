"""The search for a direction in which a stationary point is no minimum."""

import math
from collections.abc import Callable, Iterator

from mpi4py import MPI

import numpy as np
from scipy.linalg import eigh

from dolfinx_vi4.arrays import EPSILON, Floats, Ints, Mask
from dolfinx_vi4.parallel.collective import anywhere, bounding_box
from dolfinx_vi4.solvers.conjugate_gradients import ConjugateGradients
from dolfinx_vi4.solvers.direct import StalledError
from dolfinx_vi4.solvers.free_motions import anchors
from dolfinx_vi4.system.nonlinear import Hessian, LinearMap
from dolfinx_vi4.system.operator import IndefiniteError
from dolfinx_vi4.system.system import Point, System

# A curvature above minus this fraction of the convexifiers' counts as none, as when a disc rolls either way.
_NEUTRAL = 1e-5
# A mode with less than this share in the response to a random load goes unseen.
_UNSEEN = 1e-6
_MAX_STEPS = 2000
# The steps that turn a direction of negative curvature towards the lowest mode, and the gain that ends them.
_MAX_REFINEMENTS, _LEAST_GAIN = 40, 1e-4
# How often the unknowns that a mode would push into an obstacle are fixed, and the search repeated.
_MAX_ROUNDS = 8
# A point lies on a kink of the energy if it is within this fraction of the height, or the second figure.
_NEAR_KINK, _LEAST_NUDGE = 1e-9, 1e-100
# A diagonal entry that falls by this fraction in so short a way has passed a kink.
_LEAST_JUMP = 1e-7

type Preconditioning = Callable[[Hessian, Mask], LinearMap]


def unstable_directions(
    system: System, point: Point, hessian: Hessian, start: Floats, preconditioner: Preconditioning
) -> Iterator[Floats]:
    """Feasible directions of negative curvature, of unit norm in the sparse matrix. Collective.

    On a kink, as where a one-sided spring touches with no force, ``hessian`` is that of one side only, and
    the energy may rise along its mode. So the Hessians just above and just below are searched next. The
    descent's ``start`` sets the scale of the point's rounding.
    """
    if (way := _feasible_mode(system, point, hessian, preconditioner)) is not None:
        yield way
    comm, x = system.comm, point.x
    height = comm.allreduce(np.abs([x, start]).max(initial=0.0), MPI.MAX)
    nudge = max(_NEAR_KINK * height, _LEAST_NUDGE) * system.operator.is_value
    sides = {sign: x + sign * nudge for sign in (1, -1)}
    if not any(energy.may_kink(comm, sides[1], sides[-1]) for energy in system.nonlinear):
        return
    # A Hessian lasts only until the next is made.
    diagonals = {sign: _diagonals(system.hessian_at(beside)) for sign, beside in sides.items()}
    for sign, beside in sides.items():
        is_softer = (diagonals[sign] < (1 - _LEAST_JUMP) * diagonals[-sign]).any(axis=0)
        if anywhere(comm, is_softer):
            way = _feasible_mode(system, point, system.hessian_at(beside), preconditioner, sign * is_softer)
            if way is not None:
                yield way


def _diagonals(hessian: Hessian) -> Floats:
    """The plate's and the springs', apart, since the first would swamp the second."""
    return np.array([hessian.operator.diagonal, hessian.added_diagonal])


def _feasible_mode(
    system: System, point: Point, hessian: Hessian, preconditioner: Preconditioning, signs: Ints | int = 0
) -> Floats | None:
    """Contact that carries a force holds its unknowns. Where it carries none, they may only leave it.

    Unknowns whose ``signs`` are +1 may only rise, and those with −1 only fall.
    """
    if not hessian.convexifiers:
        return None
    comm, (x, residual) = system.comm, point
    noise = 16 * EPSILON * comm.allreduce(np.abs(x).max(initial=0.0), MPI.MAX)
    on_lower, on_upper = x <= system.lower + noise, x >= system.upper - noise
    pushed = residual / hessian.operator.diagonal
    fixed = (on_lower & (pushed < -noise)) | (on_upper & (pushed > noise))
    on_lower, on_upper = on_lower | (signs > 0), on_upper | (signs < 0)
    fixed |= on_lower & on_upper
    exact, hessian = hessian, hessian.convexified(_NEUTRAL)
    on_springs = ((x <= system.soft_floor) | (x >= system.soft_ceiling)) & (signs == 0)
    for _ in range(_MAX_ROUNDS):
        held = fixed | anchors(system.operator, fixed | on_springs)
        mode = _lowest_mode(system, hessian, held, preconditioner(exact, held))
        if mode is None:
            return None
        # Of two ways that are alike, the plate goes up.
        mode *= math.copysign(1, system.dot(mode, hessian.operator.is_value + 1e-3 * _scattered(system)))
        ways = [(way, (on_lower & (way < 0)) | (on_upper & (way > 0))) for way in (mode, -mode)]
        way, blocked = min(ways, key=lambda pair: system.diagonal_norm(pair[0] * pair[1]))
        way = np.where(blocked, 0.0, way)
        if not anywhere(comm, blocked) or system.dot(way, hessian.apply(way)) < 0:
            return way
        fixed = fixed | blocked
    return None


def _lowest_mode(system: System, hessian: Hessian, fixed: Mask, precondition: LinearMap) -> Floats | None:
    """Conjugate gradients cannot reduce a load's part in a mode of negative energy without meeting it."""

    def apply(x: Floats) -> Floats:
        return np.where(fixed, 0.0, hessian.apply(x))

    cg = ConjugateGradients(system.comm, apply, precondition, np.where(fixed, 0.0, _scattered(system)))
    try:
        while cg.step() and cg.residual_reduction() > _UNSEEN:
            if len(cg.gains) == _MAX_STEPS:
                raise StalledError(
                    "The solution is in equilibrium, but conjugate gradients could not decide whether it is "
                    "stable. Use ActiveSet(), or look for nearly flat cells."
                )
    except IndefiniteError:
        if cg.concave_direction is None:
            raise
        return _refined(
            system,
            cg.concave_direction,
            apply,
            lambda x: np.where(fixed, 0.0, hessian.operator.apply(x)),
            precondition,
        )
    return None


def _refined(
    system: System, x: Floats, apply: LinearMap, metric: LinearMap, precondition: LinearMap
) -> Floats:
    """Lower xᵀHx/xᵀPx by Knyazev's locally optimal preconditioned conjugate gradients."""

    def with_products(vector: Floats) -> Floats:
        return np.array([vector, apply(vector), metric(vector)])

    best, quotient = with_products(x), 0.0
    last: list[Floats] = []
    for _ in range(_MAX_REFINEMENTS):
        before, quotient = quotient, system.dot(best[0], best[1]) / system.dot(best[0], best[2])
        if before - quotient <= _LEAST_GAIN * abs(quotient):
            break
        basis = np.array([best, with_products(precondition(best[1] - quotient * best[2])), *last])
        energies, gram = system.comm.allreduce(np.einsum("ai,bki->kab", basis[:, 0], basis[:, 1:]))
        if not (np.diag(gram) > 0).all():
            break
        scale = np.diag(gram) ** -0.5
        if np.linalg.eigvalsh(gram * np.outer(scale, scale))[0] < 1e-10:
            break
        weights = scale * eigh(*(each * np.outer(scale, scale) for each in (energies, gram)))[1][:, 0]
        last = [np.tensordot(weights[1:], basis[1:], 1)]
        best = weights[0] * best + last[0]
    return best[0] / math.sqrt(system.dot(best[0], best[2]))


def _scattered(system: System) -> Floats:
    """A load with no symmetry. It depends on position alone, so a plate buckles alike on any ranks."""
    points = system.operator.unknowns.points
    low, high = bounding_box(system.comm, points)
    scaled = (points - low) / ((high - low).max() or 1)
    phases = scaled @ np.sqrt([2.0, 3.0, 5.0][: points.shape[1]]) + 1
    functionals = system.operator.unknowns.functionals
    return np.sin(1e4 * phases**2 + functionals @ np.arange(functionals.shape[1], dtype=float))
