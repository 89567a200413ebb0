"""The partition-of-unity coarse space, and the positivity-preserving interpolation J_H into it."""

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from dolfinx_vi4.arrays import Floats, Ints
from dolfinx_vi4.parallel.collective import Route, anywhere, failing_together
from dolfinx_vi4.solvers.schwarz.boxes import monomials
from dolfinx_vi4.solvers.schwarz.coarse_basis import CoarseBasis, check_plane
from dolfinx_vi4.solvers.schwarz.coarse_problem import CoarseProblem, least_distance
from dolfinx_vi4.solvers.schwarz.subdomains import Cover
from dolfinx_vi4.system.operator import Operator
from dolfinx_vi4.system.unknowns import Unknowns

# The sign conditions are met to this fraction of the largest value on a patch.
_SLACK = 1e-13


class GivenCoarseSpace:
    """What the solver needs of a ``CoarseSpace`` that the user has made."""

    def __init__(self, basis: CoarseBasis) -> None:
        self._basis = basis


def check_coarse(coarse: object) -> None:
    if not isinstance(coarse, bool | GivenCoarseSpace):
        raise TypeError(f"coarse must be True, False or a CoarseSpace, not {coarse!r}.")


def chosen_basis(coarse: bool | GivenCoarseSpace, unknowns: Unknowns, cover: Cover) -> CoarseBasis | None:
    """What ``coarse`` stands for, given the subdomains; ``None`` if it is {0}. Collective."""
    if coarse is False:
        return None
    check_plane(unknowns)
    basis = (
        coarse._basis
        if isinstance(coarse, GivenCoarseSpace)
        else CoarseBasis(unknowns, cover.grid_shape(), 1)
    )
    if basis.unknowns is not unknowns:
        raise ValueError("coarse was built for another problem. Make a CoarseSpace from this one.")
    return basis if basis.prolongation.shape[1] else None


def interpolate_positive(basis: CoarseBasis, v: fem.Function) -> Floats:
    """The unknowns of R₀* J_H v = Σ (J_i v) φ_i, given v in the space of vertex values. Collective."""
    cells, unknowns = basis.cells, basis.unknowns
    polynomials, allowed = basis.admissible(1)
    nodes, samples = _patch_samples(basis, v)
    coefficients = np.zeros((basis.grid.node_count, 3))
    patches, starts = np.unique(nodes, return_index=True)
    with failing_together(cells.comm):
        for node, patch in zip(patches, np.split(samples, starts)[1:], strict=True):
            if allowed[node].any():
                linears = polynomials[node][:, allowed[node]]
                at_vertices = monomials(patch[:, :2], 1) @ linears
                coefficients[node] = linears @ _closest_between(at_vertices, patch[:, 2], patch[:, 3])
    x = basis.interpolation(1) @ cells.comm.allreduce(coefficients).ravel()
    # The sum meets the sign conditions to rounding. Make that exact, since feasibility is.
    values = v.x.array[cells.vertex_nodes[unknowns.entities[unknowns.is_vertex_value]]]
    x[unknowns.is_vertex_value] = x[unknowns.is_vertex_value].clip(values.clip(max=0), values.clip(min=0))
    return x


def within_all_bounds(operator: Operator, basis: CoarseBasis, x: Floats, v: Floats) -> Floats:
    """The member of V₀ nearest to x in energy that lies between 0 and v at every bounded unknown. Collective.

    J_H looks at vertices only, and bounds may also hold at other nodes or on Bernstein coefficients.
    """
    is_bounded = operator.unknowns.is_bounded
    lower, upper = np.where(is_bounded, v.clip(max=0), -np.inf), np.where(is_bounded, v.clip(min=0), np.inf)
    if not anywhere(operator.comm, (x < lower) | (x > upper)):
        return x
    # A foundation about as stiff as the whole plate makes the energy a norm, even with no supports.
    springs = operator.diagonal / operator.comm.allreduce(len(x)) ** 2
    # R₀* gives Bernstein coefficients only to second order, so those of φ_i dip below zero at the rim of ω_i.
    # With no slack for that, V₀ would have no feasible member but zero.
    is_approximate = operator.unknowns.functionals[:, 1:].any(axis=1)
    dip = np.abs(x[is_bounded & is_approximate & (x * v <= 0)]).max(initial=0.0)
    slack = operator.comm.allreduce(dip, MPI.MAX) * is_approximate
    coarse = CoarseProblem(operator, basis, springs)
    return coarse.solve(x, operator.apply(x) + springs * x, lower - slack, upper + slack).clip(lower, upper)


def _patch_samples(basis: CoarseBasis, v: fem.Function) -> tuple[Ints, Floats]:
    """The vertices of the cells that meet each patch, with each patch on one rank.

    Returns:
        Sorted grid nodes, and for each a row (ξ, η, value of v, area that the vertex stands for).
    """
    cells, grid = basis.cells, basis.grid
    coordinates = grid.coordinates(cells.nodes)
    first = np.floor(coordinates.min(axis=1)).astype(np.int64)
    spans = np.ceil(coordinates.max(axis=1)).astype(np.int64) - first + 1
    counts = spans.prod(axis=1)
    cell = np.repeat(np.arange(cells.owned), counts)
    within = np.arange(len(cell)) - np.repeat(np.cumsum(counts) - counts, counts)
    positions = first[cell] + np.column_stack(np.divmod(within, spans[cell, 1]))

    dofs = v.function_space.dofmap.list[cell].ravel()
    nodes = np.repeat(grid.number(positions), cells.corners)
    offsets = (coordinates[cell, : cells.corners] - positions[:, None]).reshape(-1, 2)
    route = Route(cells.comm, nodes % cells.comm.size)
    numbering = v.function_space.dofmap.index_map
    keys = route.send(nodes * numbering.size_global + numbering.local_to_global(dofs))
    rows = route.send(
        np.column_stack([offsets, v.x.array[dofs], np.repeat(cells.areas[cell], cells.corners)])
    )
    keys, one_of_each, inverse = np.unique(keys, return_index=True, return_inverse=True)
    samples = rows[one_of_each]
    samples[:, 3] = np.bincount(inverse, rows[:, 3])
    return keys // numbering.size_global, samples


def _closest_between(basis: Floats, values: Floats, weights: Floats) -> Floats:
    """The combination of the columns that lies between 0 and ``values`` and is closest to them."""
    root = np.sqrt(weights)
    orthonormal, triangle = np.linalg.qr(root[:, None] * basis)
    rows, fit = orthonormal / root[:, None], (root * values) @ orthonormal
    # On a support the rows are zero but for rounding, and without slack that noise would be a constraint.
    slack = _SLACK * np.abs(values).max()
    lower, upper = values.clip(max=0) - slack - rows @ fit, values.clip(min=0) + slack - rows @ fit
    return np.linalg.solve(triangle, fit - least_distance(rows, lower, upper) @ rows)
