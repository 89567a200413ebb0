"""Nested iteration: a start for the fine mesh, from the obstacle problem on each grid in turn.

On a grid the bounds are no box, so they become one-sided springs at a few fine vertices for each node.
Springs a little stiffer than the grid's own matrix blur the obstacle by no more than the grid does, and a
few semismooth Newton steps from the coarser grid's answer suffice.
"""

import math
from dataclasses import dataclass

import numpy as np

from dolfinx_vi4.arrays import Floats, Ints, Mask
from dolfinx_vi4.linalg import blocks
from dolfinx_vi4.linalg.blocks import BlockMatrix
from dolfinx_vi4.parallel.collective import anywhere, dot
from dolfinx_vi4.solvers.multilevel.multigrid.hierarchy import Hierarchy
from dolfinx_vi4.solvers.multilevel.multigrid.transfer import Transfer
from dolfinx_vi4.solvers.multilevel.newton_step import Multigrid
from dolfinx_vi4.system.nonlinear import Hessian
from dolfinx_vi4.system.system import System

# A penalty spring's stiffness over its node's. Softer springs smear the contact set; stiffer ones break it.
_PENALTY = 8.0
# Newton's method stops when its steps have shrunk by these factors, on the first grid, the second and the
# rest. A needless contact recedes by one node a step, so any that is left costs far more on the next grid.
# They are by dimension: a solid's grids are fewer nodes across, and a step on them costs more.
_TOLERANCES = {1: (3e-2, 5e-3, 1e-3), 2: (3e-2, 5e-3, 1e-3), 3: (1e-1, 3e-2, 1e-2)}
# This factor is enough if the same springs stay engaged.
_SETTLED = 0.1
# A step that the springs cut to this fraction was a free body's fall, whose size says nothing of the error.
_FREE_FALL = 1e-3
# The most Newton steps on the first grid. Grid l costs 4¹⁻ˡ as much, and may take l² times as many.
_MAX_STEPS = 30
# And on the coarsest grid, where the contact set may have to cross the plate.
_MAX_COARSEST_STEPS = 200


def nested_start(multigrid: Multigrid, system: System, origin: Floats) -> Floats:
    """The rigid motion ``origin`` plus a smooth correction. It may pass the bounds a little. Collective."""
    multigrid.follow(Hessian.of(system.operator), np.zeros(len(system.load), bool))
    hierarchy, operator = multigrid.hierarchy, system.operator
    if hierarchy.is_factorised:
        # Where cycles use the grids, these must stay the Galerkin images of the stored matrix.
        hierarchy.remove_false_springs(operator.apply(operator.is_value.astype(float)) + operator.anchorage)
    obstacle, loads = _Obstacle(hierarchy, system, origin), [system.load]
    for transfer in hierarchy.transfers:
        loads.append(transfer.restrict(loads[-1]))
    coarsest, tolerances = len(hierarchy.transfers), _TOLERANCES[operator.unknowns.points.shape[1]]
    x = hierarchy.cycle(coarsest, loads[coarsest])
    if operator.free_bodies:
        x[:] = 0
    # The coarsest grid goes twice: at first its springs are chosen with no idea of the contact set.
    for _ in range(2):
        obstacle.springs(coarsest, x).minimise(loads[coarsest], x, tolerances[-1], _MAX_COARSEST_STEPS)
    for level in range(coarsest - 1, 0, -1):
        x = _prolonged(hierarchy, x, level + 1, level)
        tolerance = tolerances[min(level, len(tolerances)) - 1]
        obstacle.springs(level, x).minimise(loads[level], x, tolerance, _MAX_STEPS * level**2)
    x = _prolonged(hierarchy, x, 1, 0)
    return origin + x[: len(system.load)]


class _Obstacle:
    """The unknowns with a bound or a one-sided spring, and for each the nearest node of every grid."""

    def __init__(self, hierarchy: Hierarchy, system: System, origin: Floats) -> None:
        self._hierarchy = hierarchy
        unknowns = np.flatnonzero(system.is_obstructed)
        self._lower, self._upper = (system.lower - origin)[unknowns], (system.upper - origin)[unknowns]
        self._is_bounded = np.isfinite(self._lower) | np.isfinite(self._upper)
        self._soft = [
            (np.flatnonzero(np.isfinite(heights[unknowns])), (heights - origin)[unknowns])
            for heights in (system.soft_floor, system.soft_ceiling)
        ]
        self._moduli = system.majorant_at(origin).added_diagonal[unknowns]
        self._rows = hierarchy.transfers[0].prolongation.take(unknowns)
        has_value = [
            transfer.coarse.extended(owned)
            for transfer, owned in zip(hierarchy.transfers, hierarchy.has_value, strict=True)
        ]
        self._nearest = [_heaviest(self._rows, has_value[0])]
        for transfer, candidates in zip(hierarchy.transfers[1:], has_value[1:], strict=True):
            rows, (nodes, weights) = transfer.with_ghost_rows, self._nearest[-1]
            parents, shares = _heaviest(rows, candidates)
            self._nearest.append((parents[nodes], weights * shares[nodes]))

    def springs(self, level: int, x: Floats) -> "_Springs":
        """For each node, one at its nearest bound, one at its most violated, and one for each soft side."""
        hierarchy = self._hierarchy
        first, halo = hierarchy.transfers[0].coarse, hierarchy.transfers[level - 1].coarse
        sample = np.zeros(self._rows.height)
        Transfer(self._rows, len(sample), first).add_prolonged(_prolonged(hierarchy, x, level, 1), sample)
        violations = np.maximum(sample - self._upper, self._lower - sample)
        nodes, weights = self._nearest[level - 1]
        penalties = _PENALTY * halo.extended(hierarchy.smoothers[level].diagonal[:, 0, 0])
        scores = np.where(self._is_bounded, weights, -1.0), violations
        chosen = np.concatenate([_best_of_each(nodes, each, halo.size) for each in scores])
        chosen = chosen[self._is_bounded[chosen]]
        lower, upper, stiffness = self._lower[chosen], self._upper[chosen], penalties[nodes[chosen]]
        for is_ceiling, (members, heights) in enumerate(self._soft):
            # A node's share of a soft floor or ceiling is lumped at the unknown that is nearest to it.
            centres = members[_best_of_each(nodes[members], weights[members], halo.size)]
            lumped = np.minimum(np.bincount(nodes[members], self._moduli[members], halo.size), penalties)
            lower = np.append(lower, np.where(is_ceiling, -np.inf, heights[centres]))
            upper = np.append(upper, np.where(is_ceiling, heights[centres], np.inf))
            stiffness, chosen = np.append(stiffness, lumped[nodes[centres]]), np.append(chosen, centres)
        rows = self._rows.take(chosen)
        for transfer in hierarchy.transfers[1:level]:
            rows = blocks.product(rows, transfer.with_ghost_rows, transfer.coarse.size)
        return _Springs(hierarchy, level, Transfer(rows, rows.height, halo), lower, upper, stiffness)


def _prolonged(hierarchy: Hierarchy, x: Floats, source: int, target: int) -> Floats:
    for level in range(source - 1, target - 1, -1):
        coarse, x = x, hierarchy.smoothers[level].zeros()
        hierarchy.transfers[level].add_prolonged(coarse, x)
    return x


@dataclass
class _Springs:
    """The energy ½xᵀAx − loadᵀx + ½Σ stiffness · (how far a sample of x passes its bounds)² on a grid."""

    hierarchy: Hierarchy
    level: int
    sampling: Transfer
    lower: Floats
    upper: Floats
    stiffness: Floats

    def minimise(self, load: Floats, x: Floats, tolerance: float, steps: int) -> None:
        """Improve x in place, and leave the hierarchy as it was."""
        hierarchy, comm = self.hierarchy, self.sampling.coarse.comm
        engaged, first, earlier, last = np.zeros(len(self.stiffness)), 0.0, math.inf, math.inf
        sample, unbalanced = self._sample(x), load + hierarchy.negated_product(self.level, x)
        for _ in range(steps):
            excess = self._excess(sample)
            before, engaged = engaged, np.where(excess != 0, self.stiffness, 0.0)
            # With the same springs, steps that grow are rounding errors in the grid's null space.
            is_over = last <= _SETTLED * first or last > earlier
            if first and is_over and not anywhere(comm, engaged != before):
                break
            self._stiffen(engaged - before)
            step, response, norm = self._step(unbalanced - self.sampling.restrict(engaged * excess))
            moved = self._sample(step)
            # The plate's own share of the energy's slope and curvature along the step.
            slope = norm**2 + dot(comm, engaged * excess, moved)
            curvature = norm**2 - dot(comm, engaged * moved, moved)
            length = self._line_search(sample, moved, slope, curvature)
            x += length * step
            sample += length * moved
            unbalanced += length * (response + self.sampling.restrict(engaged * moved))
            if length < _FREE_FALL:
                continue
            first, earlier, last = first or norm, last, norm
            if last <= tolerance * first:
                break
        self._stiffen(-engaged)

    def _step(self, residual: Floats) -> tuple[Floats, Floats, float]:
        """A Newton step s, −A s and the norm of s. One cycle will do, as the next step has other springs."""
        comm, direction = self.sampling.coarse.comm, self.hierarchy.cycle(self.level, residual)
        rz = dot(comm, residual.ravel(), direction.ravel())
        response = self.hierarchy.negated_product(self.level, direction)
        curvature = -dot(comm, response.ravel(), direction.ravel())
        # A grid's functions can be dependent, and then rounding may leave no curvature.
        alpha = rz / curvature if curvature > 0 else 0.0
        return alpha * direction, alpha * response, math.sqrt(alpha * rz)

    def _sample(self, x: Floats) -> Floats:
        sample = np.zeros(len(self.stiffness))
        self.sampling.add_prolonged(x, sample)
        return sample

    def _excess(self, sample: Floats) -> Floats:
        return sample - np.clip(sample, self.lower, self.upper)

    def _stiffen(self, change: Floats) -> None:
        if anywhere(self.sampling.coarse.comm, change):
            self.hierarchy.add(self.level, self.sampling.galerkin(blocks.diagonal_matrix(change)))

    def _line_search(self, sample: Floats, moved: Floats, slope: float, curvature: float) -> float:
        """Roughly where the energy stops falling along a step, or 1 if it does not."""

        # Springs that are slack at both ends of the step are slack in between.
        chosen = np.flatnonzero((self._excess(sample) != 0) | (self._excess(sample + moved) != 0))
        sample, moved, lower, upper, stiffness = (
            each[chosen] for each in (sample, moved, self.lower, self.upper, self.stiffness)
        )

        def is_rising(length: float) -> bool:
            reached = sample + length * moved
            force = stiffness * (reached - np.minimum(np.maximum(reached, lower), upper))
            return length * curvature - slope + dot(self.sampling.coarse.comm, force, moved) > 0

        low, high = 0.0, 1.0
        while high - low > 0.1 * high and high > 1e-16:
            middle = (low + high) / 2
            low, high = (low, middle) if is_rising(middle) else (middle, high)
        return high


def _heaviest(rows: BlockMatrix, has_value: Mask) -> tuple[Ints, Floats]:
    """For each row, the node whose value weighs most in it, and that weight."""
    weights = rows.values[:, 0] if rows.values.ndim == 2 else rows.values[:, 0, 0]
    if not has_value.all():
        weights = np.where(has_value.take(rows.columns), weights, -np.inf)
    entries = _best_of_each(rows.row_of_entries(), weights, rows.height)
    return rows.columns[entries].astype(np.int64), weights[entries]


def _best_of_each(groups: Ints, scores: Floats, count: int) -> Ints:
    """The first member with the highest score, for each group that has any."""
    highest, best = np.full(count, -np.inf), np.full(count, -1)
    np.maximum.at(highest, groups, scores)
    winners = np.flatnonzero(scores == highest.take(groups))[::-1]
    best[groups[winners]] = winners
    return best[best >= 0]
