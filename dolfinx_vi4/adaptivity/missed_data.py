"""What a mesh misses of a problem's data, found by sampling them densely. Every function is collective.

A discretisation sees a datum only at its nodes or quadrature points. So does a richer one on the same mesh,
and a narrow load or a pin can lie between the points of both.
"""

from collections.abc import Iterator
from functools import cache

from mpi4py import MPI

import basix
import numpy as np
from dolfinx import fem

from dolfinx_vi4.adaptivity.ledges import depths_at_brinks, varying_obstacles
from dolfinx_vi4.arrays import Floats, Ints, Mask
from dolfinx_vi4.assembly.bounds import Bounds
from dolfinx_vi4.assembly.discretisation import Discretisation
from dolfinx_vi4.data.fields import Field
from dolfinx_vi4.discrete.description import Refinable
from dolfinx_vi4.mesh.cells import determinants, facet_lattice, facet_rule, jacobians, owned_cells
from dolfinx_vi4.mesh.location import Locator
from dolfinx_vi4.mesh.sampling import (
    batches_to_sample,
    cell_widths,
    centres_of_parts,
    extent,
    sample_divisions,
)
from dolfinx_vi4.parallel.collective import bounding_box, dot

#: Cells, their areas or edges' lengths, and a datum's values in each: on a lattice and at quadrature points.
type Samples = tuple[Ints, Floats, Floats, Floats]

# What an element sees of a datum: its projection on this degree, by the quadrature rule of twice the degree.
_DEGREE = 5
# A cell is rough if the datum leaves that projection by this fraction of its range there.
_ROUGH = 0.05
# A change of a datum by this fraction of its size may be rounding.
_NOISE = 1e-10
# A point force bends a clamped plate this many times more, in the energy norm, than when it is spread out.
_CONCENTRATION = 4
# Pushing a plate by some fraction of its deflection changes it by at least that fraction, in the energy norm.
_PER_DEPTH = 2


def rough_cells(discretisation: Discretisation) -> Mask:
    """The owned cells in which a coefficient, such as the stiffness, jumps or is far from any polynomial."""
    mesh, loads = discretisation.subspace.carrier.mesh, _loads(discretisation)
    rough = np.zeros(len(owned_cells(mesh)), bool)
    for field in _unknown(discretisation):
        if field.facets is None and field not in loads:
            misfit, size = np.zeros((2, len(rough)))
            for cells, _, values, seen in _in_cells(field, dense=False):
                rest = values - seen @ _projection(mesh.basix_cell())
                misfit[cells] = np.abs(rest).max(axis=1) - _NOISE * np.abs(values).max(axis=1)
                size[cells] = np.ptp(values, axis=1)
            # The tail of a smooth bump is no polynomial either, but it is too small to matter.
            rough |= misfit > _ROUGH * size + 1e-4 * mesh.comm.allreduce(size.max(initial=0.0), MPI.MAX)
    return rough


def cells_with_point_forces(discretisation: Discretisation) -> Mask:
    """The owned cells with a point load, a point support, or a corner of a patch, which may be as small."""
    mesh, x = (
        discretisation.subspace.carrier.mesh,
        np.vstack([term.force_points for term in discretisation.terms]),
    )
    chosen = np.zeros(len(owned_cells(mesh)), bool)
    if len(x):
        chosen[Locator(mesh).find(x)[1]] = True
    return chosen


def missed_data(problem: Refinable, u: fem.Function, norm: float) -> Floats:
    """For each owned cell, the rough size of the error that is due to data missed there.

    The errors are relative to ``norm``, the norm of the bending of its solution u, and add up in squares.
    """
    discretisation, d = problem.discretisation, problem.mesh.topology.dim
    span, length = relief(u), extent(u.function_space.mesh)
    # A bed or a tension may carry most of the load, so a force is also judged by how much it would bend the
    # plate: where bending dies out over a length ℓ, a unit force deflects it by about ℓ⁴⁻ᵈ/8D.
    stiffness, decay = problem.decay()
    flexibility = np.maximum(decay, 4 / length) ** (d / 2 - 2) / np.sqrt(8 * stiffness)
    per_force, per_depth = (
        (flexibility / norm, 1 / (flexibility * norm)) if norm else np.zeros((2, len(decay)))
    )
    pressures = {
        field: each for term in discretisation.terms for field, each in term.pressure_per_unit(u).items()
    }
    # A datum that is far smaller than would move the plate by so much does not matter, however rough it is.
    forces = dict.fromkeys(_loads(discretisation), norm**2 / span if span else 0.0)
    heights = {bc.value: span * length ** (d - 1) for bc in discretisation.bcs} | {
        bc.slope: span for bc in discretisation.bcs
    }
    squares = _missed_obstacles(u, problem.bounds, span, per_depth) ** 2
    # On facets the element sees boundary values at its nodes, and other data at Gauss points.
    mesh, degree = problem.mesh, problem.scheme.degree
    nodes = {bc.value: facet_lattice(mesh, degree) for bc in discretisation.bcs}
    gauss_points = facet_rule(mesh, 2 * min(degree + 1, _DEGREE))[0]
    for field in _unknown(discretisation):
        missed, total = _missed_integral(field, nodes.get(field, gauss_points))
        scale = (
            max(heights[field], _NOISE * total) if field in heights else max(total, forces.get(field, 0.0))
        )
        squares += (
            missed * np.maximum(_CONCENTRATION / (scale or 1), pressures.get(field, 0) * per_force)
        ) ** 2
    return np.sqrt(squares)


def relief(u: fem.Function) -> float:
    """The range of a Lagrange Function less the plane that fits it best, which no rigid motion changes."""
    space = u.function_space
    comm, owned = space.mesh.comm, space.dofmap.index_map.size_local
    x, values = space.tabulate_dof_coordinates()[:owned, : space.mesh.topology.dim], u.x.array[:owned]
    low, high = bounding_box(comm, x)
    planes = np.column_stack([np.ones(owned), (x - (low + high) / 2) / (high - low)])
    gram = comm.allreduce(planes.T @ planes)
    for _ in range(2):  # the second pass removes the rounding errors of the first
        values = values - planes @ np.linalg.lstsq(gram, comm.allreduce(values @ planes))[0]
    return float(np.ptp(bounding_box(comm, values[:, None])))


def _loads(discretisation: Discretisation) -> list[Field]:
    return [field for term in discretisation.terms for field in term.pressures]


def _unknown(discretisation: Discretisation) -> list[Field]:
    """The data that are not known to be polynomials, and have values between quadrature points."""
    return [field for field in discretisation.fields() if field.degree is None and field.rule is None]


def _missed_integral(field: Field, facet_points: Floats) -> tuple[Floats, float]:
    """Each owned cell's integral of the peaks between its quadrature points, and the integral of |datum|.

    A datum on facets is seen at ``facet_points``. A feature that is seen is left to the richer solution.
    """
    missed, total = np.zeros(len(owned_cells(field.mesh))), 0.0
    for cells, sizes, values, seen in (
        _in_cells(field, dense=True) if field.facets is None else _on_edges(field, facet_points)
    ):
        low, high = seen.min(axis=1, keepdims=True), seen.max(axis=1, keepdims=True)
        margin = high - low + _NOISE * np.abs(high)
        hidden = values - values.clip(low - margin, high + margin)
        missed[cells] += sizes * np.abs(hidden).mean(axis=1)
        total += float(sizes @ np.abs(values).mean(axis=1))
    return missed, field.mesh.comm.allreduce(total)


def _missed_obstacles(u: fem.Function, bounds: Bounds, span: float, per_depth: Floats) -> Floats:
    """From how far u passes an obstacle, relative to its relief, or else times each cell's ``per_depth``."""
    mesh = u.function_space.mesh
    depths, solution = depths_at_brinks(bounds, u), Field("u", u, mesh)
    for obstacle, sign in varying_obstacles(bounds):
        for divisions, cells in batches_to_sample(mesh, dense=True):
            points = centres_of_parts(mesh.basix_cell(), divisions)
            values = solution.sample(points, cells)
            beyond = sign * (obstacle.sample(points, cells) - values) - 1e-12 * np.abs(values)
            depths[cells] = np.maximum(depths[cells], beyond.max(axis=1))
    if not (deepest := mesh.comm.allreduce(depths.max(initial=0.0), MPI.MAX)):
        return depths
    locally = mesh.comm.allreduce((depths * per_depth).max(initial=0.0), MPI.MAX)
    error = max(_PER_DEPTH * deepest / (span + deepest), min(locally, _PER_DEPTH))
    # Lifting the plate at the deepest point lifts it at the others too, so the depths do not add up.
    return depths / np.sqrt(dot(mesh.comm, depths, depths)) * error


def _in_cells(field: Field, dense: bool) -> Iterator[Samples]:
    mesh, cell = field.mesh, field.mesh.basix_cell()
    for divisions, cells in batches_to_sample(mesh, dense):
        points = centres_of_parts(cell, divisions)
        scales = np.abs(determinants(jacobians(mesh, points.mean(axis=0, keepdims=True), cells)))[:, 0]
        values, seen = (field.sample(each, cells) for each in (points, _rule(cell)[0]))
        yield cells, basix.cell.volume(cell) * scales, values, seen


def _on_edges(field: Field, seen_at: Floats) -> Iterator[Samples]:
    mesh, d = field.mesh, field.mesh.topology.dim
    if d == 1:
        return
    widths, facet = cell_widths(mesh), basix.cell.subentity_types(mesh.basix_cell())[-2][0]
    lattice = centres_of_parts(facet, sample_divisions(d)[-1])
    dense, sparse = (field.on_edges(each) for each in (lattice, seen_at))
    for (_, cells, values), (*_, seen) in zip(dense, sparse, strict=True):
        ours = cells < len(widths)
        yield cells[ours], widths[cells[ours]] ** (d - 1), values[ours], seen[ours]


def _rule(cell: basix.CellType) -> tuple[Floats, Floats]:
    return basix.make_quadrature(cell, 2 * _DEGREE)


@cache
def _projection(cell: basix.CellType) -> Floats:
    """The matrix from values at the points of ``_rule`` to their projection, on the coarsest lattice."""
    points, weights = _rule(cell)
    at_rule, at_lattice = (
        basix.tabulate_polynomials(basix.PolynomialType.legendre, cell, _DEGREE, each)
        for each in (points, centres_of_parts(cell, sample_divisions(points.shape[1])[0]))
    )
    return (at_rule * weights).T @ at_lattice
