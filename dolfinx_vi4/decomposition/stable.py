"""The decomposition on which the convergence proofs rest, with its constant measured."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from dolfinx import fem

from dolfinx_vi4.arrays import Floats
from dolfinx_vi4.data.fields import interpolated
from dolfinx_vi4.data.sources import Datum
from dolfinx_vi4.decomposition.spaces import CoarseSpace
from dolfinx_vi4.elements.subspace import Subspace
from dolfinx_vi4.parallel.collective import require
from dolfinx_vi4.problems.problem import Problem, discrete_of
from dolfinx_vi4.solvers.schwarz.cell_sets import membership
from dolfinx_vi4.solvers.schwarz.coarse_space import (
    check_coarse,
    chosen_basis,
    interpolate_positive,
    within_all_bounds,
)
from dolfinx_vi4.solvers.schwarz.subdomains import Cover, checked_layout
from dolfinx_vi4.system.system import System

# How far v or v + w may pass a bound by rounding, relative to their size.
_ROUNDING = 1e-12


@dataclass(frozen=True, eq=False)
class StableDecomposition:
    """w = ``coarse`` + Σ ``local``, where v plus any one part is feasible.

    Attributes:
        coarse: R₀* J_H E_h w, or zero with one level.
        local: R_k* w_k for each subdomain. Each is made when it is asked for, which is collective.
        constant: The least C₀² for which these parts have Σ a_h(part, part) ≤ ½C₀² a_h(w, w).
    """

    coarse: fem.Function
    local: Sequence[fem.Function]
    constant: float


def stable_decomposition(
    problem: Problem,
    v: Datum,
    w: Datum,
    subdomains: tuple[int, int] | int | None = None,
    overlap: int = 2,
    coarse: bool | CoarseSpace = True,
) -> StableDecomposition:
    """Split the step w from v as Theorems 3.2 and 4.7 of Park's paper do. Collective.

    The coarse part is w₀ = J_H E_h w, and w_k interpolates θ_k(w − R₀* w₀) for a partition of unity θ_k.
    J_H reads only values at vertices, which E_h keeps, so J_H E_h w = J_H w on any mesh.

    Args:
        problem: Gives the space, the form a_h and the bounds.
        v, w: Interpolated into the problem's space. Both v and v + w must be feasible, and so w has zero
            data on the supports.
        subdomains, overlap, coarse: As for ``AdditiveSchwarz``.
    """
    layout = checked_layout(subdomains, overlap)
    check_coarse(coarse)
    discrete = discrete_of(problem)
    space, system = discrete.subspace, discrete.system()
    start, step = (space.sample(interpolated(name, f, space.carrier)) for name, f in (("v", v), ("w", w)))
    _require_feasible(system, start, step)
    cover = Cover(system.operator, layout, overlap)
    basis = chosen_basis(coarse, space.unknowns, cover)
    smooth = np.zeros_like(step)
    if basis is not None:
        smooth = interpolate_positive(
            basis, interpolated("w", space.function(step), basis.cells.vertex_space)
        )
        smooth = within_all_bounds(system.operator, basis, smooth, step)
    by_colour = _split_by_colour(space, cover, overlap, step - smooth)
    # The parts of one colour are orthogonal, so their energies add up to that of their sum.
    whole, *parts = (system.operator.norm_squared(x) for x in (step, smooth, *by_colour))
    constant = 2 * sum(parts) / whole if whole > 0 else 0.0
    return StableDecomposition(space.function(smooth), _LocalParts(space, cover, by_colour), constant)


def _require_feasible(system: System, start: Floats, step: Floats) -> None:
    size = max(system.comm.allgather(np.abs([start, step]).max(initial=0.0)))
    for name, x in (("v", start), ("v + w", start + step)):
        feasible = np.all(np.abs(x - system.clip(x)) <= _ROUNDING * size)
        require(
            system.comm, feasible, f"{name} must lie between the problem's bounds wherever they are enforced."
        )


def _split_by_colour(space: Subspace, cover: Cover, overlap: int, x: Floats) -> Floats:
    """For each colour, the unknowns of θ times the function x, with θ summed over that colour."""
    function = space.function(x)
    values = function.x.array.copy()
    thetas = _partition_of_unity(space, cover, overlap)

    def sampled(nodal_values: Floats) -> Floats:
        function.x.array[:] = nodal_values
        return space.sample(function).copy()

    parts = np.array([sampled(theta * values) for theta in thetas])
    # The Bernstein coefficients of θx need not lie between 0 and those of x, so those of θ and x are
    # multiplied.
    bounded = space.unknowns.is_bounded
    shares = np.array([sampled(theta)[bounded] for theta in thetas]).clip(min=0)
    parts[:, bounded] = x[bounded] * shares / shares.sum(axis=0)
    # An interpolated product leaves small derivatives on the rim of Ω_k. Those go to the other subdomains.
    inside = (cover.members @ membership(cover.colours, len(parts))).toarray().T
    kept = inside * parts
    return np.array(kept + inside / inside.sum(axis=0) * (x - kept.sum(axis=0)))


def _partition_of_unity(space: Subspace, cover: Cover, overlap: int) -> Floats:
    """At the carrier's nodes, by colour: smooth steps that rise across the 2δ that neighbours share."""
    cells = cover.cells
    depth = layer = cells.interior(0, cover.regions)
    for _ in range(2 * overlap - 1):
        layer = cells.interior(0, cells.spanned(layer))
        depth = depth + layer
    depths = (depth @ membership(cover.colours, int(cover.colours.max()) + 1)).toarray().T
    ramp, steps = fem.Function(cells.vertex_space), []
    for heights in depths / (2 * overlap):
        ramp.x.array[cells.vertex_nodes[: len(heights)]] = heights
        ramp.x.scatter_forward()
        t = interpolated("θ", ramp, space.carrier).x.array.clip(0, 1)
        steps.append(t**2 * (3 - 2 * t))
    return np.array(steps / np.sum(steps, axis=0))


class _LocalParts(Sequence[fem.Function]):
    """Holding all N parts as Functions would take N times the memory of w."""

    def __init__(self, space: Subspace, cover: Cover, by_colour: Floats) -> None:
        self._space, self._by_colour = space, by_colour
        self._colours, self._members = cover.colours, cover.members.tocsc()

    def __len__(self) -> int:
        return len(self._colours)

    def __getitem__(self, k: Any) -> Any:
        if isinstance(k, slice):
            return [self[each] for each in range(len(self))[k]]
        return self._space.function(self._by_colour[self._colours[k]] * self._members[:, [k]].toarray()[:, 0])
