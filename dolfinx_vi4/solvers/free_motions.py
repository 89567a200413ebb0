"""Bodies that contact alone holds: whether an equilibrium exists, how they settle, whether it is unique.

A rigid motion of zero energy is *admissible* if it can go on for ever: it rises wherever there is a lower
bound or a spring below, and falls wherever there is an upper bound or a spring above. The energy has a
minimum exactly if the load does no positive work in any such motion. That is a linear programme in d + 1
unknowns for each piece.
"""

from dataclasses import replace

from mpi4py import MPI

import numpy as np

from dolfinx_vi4.arrays import EPSILON, Floats, Mask
from dolfinx_vi4.mesh.location import point_text
from dolfinx_vi4.parallel.collective import anywhere, warn
from dolfinx_vi4.system.free_body import IN_LINE, FreeBody
from dolfinx_vi4.system.operator import Operator
from dolfinx_vi4.system.system import System

# Work below this fraction of the sum of its terms' sizes is rounding.
_NO_WORK = 1e-12
# A contact force below this fraction of all loads does not hold the plate in place.
_NO_FORCE = 1e-8
# A body goes this fraction further than its first spring, or rounding might leave that slack.
_INTO_SPRING = 1e-9


class UnheldError(ValueError):
    """Nothing stops some rigid motion."""


class _Places:
    """Where a free body can be held: at its unknowns, and then at the ``stops`` of the nonlinear energies.

    Every method is collective.

    Attributes:
        floor, ceiling: The height at which each place first meets something below it, and above it.
        body: The body, with the places for its unknowns.
    """

    def __init__(self, system: System, body: FreeBody) -> None:
        self._stops = [stops for energy in system.nonlinear for stops in energy.stops()]
        self._count = len(system.load)
        self.floor = np.concatenate([system.lower, *(each.floor for each in self._stops)])
        self.ceiling = np.concatenate([system.upper, *(each.ceiling for each in self._stops)])
        modes = np.zeros((body.modes.shape[1], self._count))
        modes[:, body.members] = body.modes.T
        modes = np.array([self.heights(mode) for mode in modes])
        members = np.flatnonzero(modes.any(axis=0))
        is_value = self.padded(system.operator.is_value)[members]
        self.body = replace(body, members=members, modes=modes.take(members, axis=1).T, is_value=is_value)

    def heights(self, x: Floats) -> Floats:
        return np.concatenate([x, *(each.ends(x) for each in self._stops)])

    def padded(self, unknowns: Mask) -> Mask:
        return np.pad(unknowns, (0, len(self.floor) - self._count))

    def held(self, x: Floats, active: Mask) -> Mask:
        """The ``active`` unknowns, and the springs that touch."""
        heights = self.heights(x)
        held = (heights <= self.floor) | (heights >= self.ceiling)
        held[: self._count] = active
        return held

    def obstructed(self) -> tuple[Mask, Mask]:
        """Those that cannot fall for ever, and those that cannot rise for ever."""
        return np.isfinite(self.floor), np.isfinite(self.ceiling)

    def limits(self, below: Mask, above: Mask) -> Floats:
        """This rank's rows of the condition limits·motion ≥ 0."""
        members, modes = self.body.members, self.body.modes
        return np.vstack([modes[below[members]], -modes[above[members]]])


def check_equilibrium_exists(system: System) -> None:
    """Raise an ``UnheldError`` on every rank if some free body has no position of rest. Collective."""
    for body in system.operator.free_bodies or ():
        places, (work, noise) = _Places(system, body), _work(system, body)
        below, above = places.obstructed()
        if (unopposed := places.body.left_free(below | above)).size:
            is_driven = np.linalg.norm(work @ unopposed) > noise
            motion = unopposed @ (work @ unopposed) if is_driven else unopposed[:, 0]
            name, line = _described(body, motion)
            raise UnheldError(
                f"The supports leave {name} a rigid motion that nothing opposes: it can "
                f"{f'turn about {line}' if line else 'move up and down'}. So the energy is not positive "
                "definite, and there is no single equilibrium. Add a support or an obstacle there."
            )
        limits = places.limits(below, above)
        motion = _projected(body.comm, work, limits, noise)
        if motion.any():
            raise UnheldError(_no_equilibrium(body, work, noise, limits, motion))


def settled(system: System, x: Floats, active: Mask) -> tuple[Floats, Mask, Mask]:
    """Make the problem on an active set definite. Collective.

    While the active set and the springs leave a motion in which the load does work, the body makes
    it, up to the first contact. This lowers the energy, as a step of the simplex method does. Any motion that
    is left costs no energy and feels no force, so it is stopped by fixing values that then carry no force.

    Returns:
        The new x, the active set with the new contacts, and those further values.
    """
    pins = np.zeros(len(x), bool)
    for body in system.operator.free_bodies or ():
        places, (work, noise) = _Places(system, body), _work(system, body)
        held = places.held(x, active)
        # A turn about a spring may leave it slack, so there may be more moves than modes.
        for _ in range(2 * len(work)):
            free = places.body.left_free(held)
            if np.linalg.norm(work @ free) <= noise:
                break
            x, active = _moved_to_contact(system, places, free @ (work @ free), x, held)
            held = places.held(x, active)
        if free.size:
            pins |= places.body.pins(held)[: len(x)]
    return x, active, pins


def anchors(operator: Operator, fixed: Mask | None = None) -> Mask:
    """A few values that stop every motion of every free body, with those that are ``fixed``. Collective."""
    pins = np.zeros(len(operator.diagonal), bool)
    for body in operator.free_bodies or ():
        pins |= body.pins(pins if fixed is None else fixed)
    return pins


def rigid_start(system: System) -> Floats:
    """A rigid motion that takes each free body close to what holds it. Collective."""
    x = np.zeros(len(system.load))
    if not system.operator.free_bodies:
        return x
    nearest = system.clip(x)
    for body in system.operator.free_bodies:
        rows = body.modes[nearest[body.members] != 0]
        fit = np.linalg.lstsq(body.comm.allreduce(rows.T @ rows), body.work(nearest), rcond=1e-4)[0]
        x[body.members] = body.displacement(fit)
    nearest = system.clip(x)
    return x + (settled(system, nearest, np.zeros(len(x), bool))[0] - nearest)


def warn_if_not_unique(system: System, x: Floats) -> None:
    """Warn if a rigid motion takes the solution x to another. Collective."""
    if not system.operator.free_bodies:
        return
    point = system.point(x)
    sides = system.active_sides(point)
    forces = np.abs(np.where(sides, point.residual, 0.0))
    forces += np.abs(sum(energy.gradient(x) for energy in system.nonlinear if energy.is_convex))
    for body in system.operator.free_bodies:
        places, (work, noise) = _Places(system, body), _work(system, body)
        limits = places.limits(*places.obstructed())
        if np.linalg.norm(work) > noise:
            limits = np.vstack([limits, work / np.linalg.norm(work)])
        motion = _any_motion(body.comm, limits)
        if motion is None:
            loads = body.comm.allreduce(np.abs(system.load + system.lift_coupling)[body.members].sum())
            free = body.left_free(forces > _NO_FORCE * loads)
            heights = places.heights(x)
            touching = places.limits(
                places.padded(sides < 0) | (heights <= places.floor), heights >= places.ceiling
            )
            among_free = _any_motion(body.comm, touching @ free)
            motion = None if among_free is None else free @ among_free
        if motion is not None:
            name, line = _described(body, motion)
            warn(
                f"The position of {name} is not unique: it can "
                f"{f'turn about {line}' if line else 'move up or down'} with no change of energy. The "
                "shape is unique, and this is one of the positions. Add a support, or a load that presses "
                "it on to the obstacle, to choose one."
            )


def _work(system: System, body: FreeBody) -> tuple[Floats, float]:
    """The load's work in each mode, and what rounding can add to it."""
    sizes = _NO_WORK * np.abs(system.load + system.lift_coupling)
    sizes += 100 * EPSILON * np.abs(system.lift_coupling)
    noise = np.einsum("i,ik", sizes[body.members], np.abs(body.modes))
    return body.work(system.load), float(body.comm.allreduce(noise.sum()))


def _projected(comm: MPI.Comm, target: Floats, limits: Floats, noise: float) -> Floats:
    """The nearest motion to ``target`` within the limits of all ranks, or zero if it is below ``noise``.

    The dual is a nonnegative least squares problem. The most violated limit joins it, until none is.
    """
    # Imported here because it takes longer than solving a small plate.
    from scipy.optimize import nnls

    motion, size, gathered = target, float(np.linalg.norm(target)), np.empty((0, len(target)))
    while (length := np.linalg.norm(motion)) > noise + 1e-13 * size:
        margins = np.einsum("ik,k", limits, motion / length)
        worst = (margins.min(), limits[margins.argmin()]) if len(limits) else (0.0, target)
        margin, row = min(comm.allgather(worst), key=lambda pair: pair[0])
        if margin >= -IN_LINE:
            return motion
        if (gathered == row).all(axis=1).any():
            # The projection meets this limit, so what is left of the motion is rounding.
            break
        gathered = np.vstack([gathered, row])
        motion = target + size * nnls(gathered.T, -target / size)[0] @ gathered
    return np.zeros(len(target))


def _any_motion(comm: MPI.Comm, limits: Floats) -> Floats | None:
    """A motion other than zero within the limits, if there is one."""
    axes = np.eye(limits.shape[1])
    motions = (_projected(comm, target, limits, IN_LINE) for target in (*axes, *-axes))
    return next((motion for motion in motions if motion.any()), None)


def _moved_to_contact(
    system: System, places: _Places, motion: Floats, x: Floats, held: Mask
) -> tuple[Floats, Mask]:
    """The new x, and the new active set."""
    body, heights, count = places.body, places.heights(x), len(x)
    direction = np.zeros(len(heights))
    direction[body.members] = body.displacement(motion / np.linalg.norm(motion))
    direction[held] = 0
    moving = np.flatnonzero(np.abs(direction) > IN_LINE / 10)
    stops = np.where(direction > 0, places.ceiling, places.floor)[moving]
    reach = np.maximum((stops - heights[moving]) / direction[moving], 0.0)
    scale = body.comm.allreduce(np.abs(x).max(initial=0.0), MPI.MAX)
    reach = np.where(moving < count, reach, reach * (1 + _INTO_SPRING) + 64 * EPSILON * scale)
    distance, active = body.comm.allreduce(reach.min(initial=np.inf), MPI.MIN), held[:count].copy()
    if np.isinf(distance):
        return x, active
    x = system.clip(x + distance * direction[:count])
    arrived = (reach <= distance * (1 + 1e-12)) & (moving < count)
    x[moving[arrived]], active[moving[arrived]] = stops[arrived], True
    return x, active


def _no_equilibrium(body: FreeBody, work: Floats, noise: float, limits: Floats, motion: Floats) -> str:
    translation = _translation(body)
    if translation is not None:
        translation *= np.sign(work @ translation)
        if work @ translation > noise and not anywhere(body.comm, limits @ translation < -IN_LINE):
            motion = translation
    name, line = _described(body, motion)
    way = "up" if body.linear_parts[_most_moved(body, motion), 0] @ motion > 0 else "down"
    what = f"tips over about {line}" if line else f"lifts off and moves {way}"
    return (
        f"There is no equilibrium: under this load {name} {what}, a rigid motion that no obstacle or support "
        "stops. Check the signs of the loads, which are positive upwards, and where they act; or add a "
        "support."
    )


def _most_moved(body: FreeBody, motion: Floats) -> int:
    return int(np.argmax(np.linalg.norm(body.linear_parts @ motion, axis=1)))


def _translation(body: FreeBody) -> Floats | None:
    """The motion that raises the whole body by one, if it is free to."""
    wanted = np.tile(np.eye(body.linear_parts.shape[1])[0], len(body.centres))
    parts = body.linear_parts.reshape(len(wanted), -1)
    translation = np.linalg.lstsq(parts, wanted)[0]
    return translation if np.allclose(parts @ translation, wanted, atol=IN_LINE) else None


def _described(body: FreeBody, motion: Floats) -> tuple[str, str | None]:
    """The piece that moves most, and the point, line or plane about which it turns, if it does."""
    piece = _most_moved(body, motion)
    height, *slope = body.linear_parts[piece] @ motion
    centre, radius = body.centres[piece], body.half_sizes[piece].max()
    name = "the solution" if body.is_whole else f"the piece around {point_text(centre)}"
    steepness = np.linalg.norm(slope)
    if steepness <= IN_LINE * abs(height):
        return name, None
    normal = np.array(slope) / steepness
    nearest, digits = -radius * height / steepness * normal, 5 - int(np.floor(np.log10(radius)))
    if len(normal) != 2:
        point = point_text(np.round(centre + nearest, digits) + 0.0)
        direction = point_text(np.round(normal, 5) + 0.0)
        return name, point if len(normal) == 1 else f"the plane through {point} with the normal {direction}"
    # A line is named by where it leaves the bounding box.
    along = normal[::-1] * [-1, 1]
    axes = np.abs(along) > IN_LINE
    crossings = np.sort(
        ((np.outer([-1, 1], body.half_sizes[piece]) - nearest)[:, axes] / along[axes]), axis=0
    )
    first, last = crossings[0].max(), crossings[1].min()
    reaches = (first, last) if last - first > 0.01 * radius else (-radius, radius)
    ends = sorted(tuple(np.round(centre + nearest + reach * along, digits) + 0.0) for reach in reaches)
    return name, f"the line through {' and '.join(point_text(np.array(end)) for end in ends)}"
