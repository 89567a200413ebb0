"""A first guess, from the obstacle problem on each grid in turn.

On a grid the bounds are no box, so they become one-sided springs at a few fine vertices for each node.
Springs a little stiffer than the grid's own matrix blur the obstacle by no more than the grid does, and a
few semismooth Newton steps from the coarser grid's answer suffice.
"""

from dataclasses import dataclass

import numpy as np

from dolfinx_vi4.linalg import blocks
from dolfinx_vi4.linalg.arrays import Floats, Ints
from dolfinx_vi4.linalg.blocks import BlockMatrix, Indices
from dolfinx_vi4.linalg.collective import anywhere, dot
from dolfinx_vi4.linalg.jit import kernel
from dolfinx_vi4.multigrid.hierarchy import Hierarchy
from dolfinx_vi4.multigrid.transfer import Transfer
from dolfinx_vi4.system.system import System

# A spring's stiffness over its node's. Softer springs smear the contact set; stiffer ones break it up.
_STIFFNESS = 8.0
# Newton's method stops when its steps have shrunk by these factors, on the first grid and on the cheap ones.
# A needless contact recedes by one node a step, so any that is left costs far more on the next grid.
_TOLERANCES = 2e-3, 1e-5
# This is enough if the same springs stay engaged.
_SETTLED = 0.1
_MOST_STEPS = 30
_REDUCTION = 0.3


def nested_start(hierarchy: Hierarchy, system: System) -> Floats:
    """A smooth guess, which passes the bounds a little where it touches. Collective."""
    hierarchy.hold(np.zeros(len(system.load), bool))
    transfers = hierarchy.transfers
    vertices = np.flatnonzero(np.isfinite(system.lower) | np.isfinite(system.upper))
    lower, upper = system.lower[vertices], system.upper[vertices]
    at_vertices = transfers[0].prolongation.take(vertices)

    loads, nearest = [system.load], []
    nodes, weights = _heaviest(*at_vertices)
    for level, transfer in enumerate(transfers):
        if level:
            rows = transfer.with_ghost_rows
            parents, shares = _heaviest(rows.indptr, rows.columns, np.ascontiguousarray(rows.values[:, 0]))
            nodes, weights = parents[nodes], weights * shares[nodes]
        loads.append(transfer.restrict(loads[-1]))
        nearest.append((nodes, _best_of_each(nodes, weights, transfer.coarse.size)))

    x = hierarchy.cycle(len(transfers), loads[-1])
    # The coarsest grid goes twice: at first its springs are chosen with no idea of the contact set.
    for level in (len(transfers), *range(len(transfers), 0, -1)):
        sample = np.zeros(len(vertices))
        on_first = _prolonged(hierarchy, x, min(level + 1, len(transfers)), 1)
        transfers[0].coarse.forward(on_first)
        blocks.add_product(*at_vertices, on_first, sample)
        x = _prolonged(hierarchy, x, min(level + 1, len(transfers)), level)

        # The vertex nearest each node follows a smooth obstacle; the one most at fault finds spikes.
        halo, (nodes, central) = transfers[level - 1].coarse, nearest[level - 1]
        chosen = np.concatenate(
            [central, _best_of_each(nodes, np.maximum(sample - upper, lower - sample), halo.size)]
        )
        rows = at_vertices.take(chosen)
        for transfer in transfers[1:level]:
            rows = blocks.product(rows, transfer.with_ghost_rows, transfer.coarse.size)
        stiffness = _STIFFNESS * halo.extended(hierarchy.smoothers[level].diagonal[:, 0, 0])[nodes[chosen]]
        sampling = Transfer(rows, rows.height, halo)
        _Springs(hierarchy, level, loads[level], sampling, lower[chosen], upper[chosen], stiffness).minimise(
            x
        )
    return _prolonged(hierarchy, x, 1, 0)[: len(system.load)]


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
    load: Floats
    sampling: Transfer
    lower: Floats
    upper: Floats
    stiffness: Floats

    def minimise(self, x: Floats) -> None:
        hierarchy, comm = self.hierarchy, self.sampling.coarse.comm
        tolerance = _TOLERANCES[self.level > 1]
        engaged, first, last = np.zeros(len(self.stiffness)), 0.0, 0.0
        for _ in range(_MOST_STEPS * self.level**2):
            sample = self._sample(x)
            excess = self._excess(sample)
            before, engaged = engaged, np.where(excess != 0, self.stiffness, 0.0)
            if first and last <= _SETTLED * first and not anywhere(comm, engaged != before):
                break
            self._stiffen(engaged - before)
            load = self.load + self.sampling.restrict(engaged * (sample - excess))
            step = hierarchy.solve(self.level, load + hierarchy.negated_product(self.level, x), _REDUCTION)
            moved = self._sample(step.x)
            # The plate's own share of the energy's slope and curvature along the step.
            pull = step.norm**2 + dot(comm, engaged * excess, moved)
            curvature = step.norm**2 - dot(comm, engaged * moved, moved)
            x += self._line_search(sample, moved, pull, curvature) * step.x
            first, last = first or step.norm, step.norm
            if last <= tolerance * first:
                break
        self._stiffen(-engaged)

    def _sample(self, x: Floats) -> Floats:
        sample = np.zeros(len(self.stiffness))
        self.sampling.add_prolonged(x, sample)
        return sample

    def _excess(self, sample: Floats) -> Floats:
        return sample - np.clip(sample, self.lower, self.upper)

    def _stiffen(self, change: Floats) -> None:
        if anywhere(self.sampling.coarse.comm, change):
            changed = np.flatnonzero(change)
            diagonal = BlockMatrix(blocks.offsets(change != 0), changed.astype(np.uint32), change[changed])
            self.hierarchy.add(self.level, self.sampling.galerkin(diagonal))

    def _line_search(self, sample: Floats, moved: Floats, pull: float, curvature: float) -> float:
        """Roughly where the energy stops falling along a step, or 1 if it does not."""

        def is_rising(length: float) -> bool:
            force = self.stiffness * self._excess(sample + length * moved)
            return length * curvature - pull + dot(self.sampling.coarse.comm, force, moved) > 0

        low, high = 0.0, 1.0
        while high - low > 0.1 * high and high > 1e-9:
            middle = (low + high) / 2
            low, high = (low, middle) if is_rising(middle) else (middle, high)
        return high


@kernel
def _heaviest(indptr: Indices, columns: Indices, values: Floats) -> tuple[Ints, Floats]:
    """For each row, the node whose value weighs most in it, and that weight."""
    nodes, weights = np.zeros(len(indptr) - 1, np.int64), np.zeros(len(indptr) - 1)
    for row in range(len(nodes)):
        for entry in range(indptr[row], indptr[row + 1]):
            if values[entry, 0] > weights[row]:
                nodes[row], weights[row] = columns[entry], values[entry, 0]
    return nodes, weights


@kernel
def _best_of_each(groups: Ints, scores: Floats, count: int) -> Ints:
    """The member with the highest score, for each group that has any."""
    best, found = np.full(count, -1), 0
    for member, group in enumerate(groups):
        if best[group] < 0 or scores[member] > scores[best[group]]:
            best[group] = member
    for member in best:
        best[found] = member
        found += member >= 0
    return best[:found]
