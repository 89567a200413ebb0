"""The part of the plane in which a solution lies on an obstacle.

The active set is a poor guide to it. Inside its rim there is a band without contact, and with no load it is
hollow. The gap g to the obstacle is a better one, wherever it is well above its own noise. Beside an area of
contact g grows as the cube of the distance, so the rim is ∛g/|∇∛g| away, which places it to a small part of a
cell. Beside a curve or a point g grows more slowly. The same formula then overshoots, and leaves no area.
"""

from typing import NamedTuple

from mpi4py import MPI

import basix
import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from dolfinx_vi4.arrays import Floats, Mask
from dolfinx_vi4.assembly.nodal import NodalUnknowns
from dolfinx_vi4.data.fields import Field
from dolfinx_vi4.mesh.cells import (
    basis_values,
    batches,
    determinants,
    edge_ends,
    entities_of_cells,
    jacobians,
    lattice,
    owned_cells,
    positions,
    reference_corners,
)
from dolfinx_vi4.mesh.topology import boundary_facets, connected_components, entity_mask, vertices_of
from dolfinx_vi4.parallel.collective import anywhere, bounding_box
from dolfinx_vi4.parallel.halo import local_size, reduce_over_ghosts

# A gap is real if it is this many times the noise that is seen within so many layers of cells.
_MARGIN, _LAYERS = 16, 2
# On a coarse mesh that may be every gap. So this share of the widest is real too, given a smaller margin.
_CLEAR, _LEAST_MARGIN = 0.1, 2
# An error in the slope at the rim may tilt a cell by these multiples of the noise, and of the widest gap on
# the cells that have an active node. Both must allow it.
_TILT_PER_NOISE, _TILT_PER_OPENING = 30, 0.25
# An obstacle has a step in a cell if it differs from a polynomial by this fraction of the noise.
_STEP = 0.1
# Less than this fraction of the solution is no gap.
_ROUNDING = 1e-9
# Samples stay inside their cell, so that an obstacle may jump between cells.
_INSET = 1e-6


class ContactRegion(NamedTuple):
    """Where a solution lies on one obstacle.

    Attributes:
        area: The same on every rank.
        corners: Shape (n, 3, 2): small triangles that cover this rank's part of the region.
        depths: At their corners, a function that is positive inside the region and negative outside.
    """

    area: float
    corners: Floats
    depths: Floats


def contact_regions(
    u: fem.Function, lower: Field, upper: Field, nodes: NodalUnknowns, sides: Floats
) -> dict[int, ContactRegion]:
    """The region on the upper obstacle, +1, and that on the lower, −1, if there is any. Collective.

    Args:
        sides: ±1 for the owned ``nodes`` that either pushes, and else zero.
    """
    mesh, degree = u.function_space.mesh, u.ufl_element().degree
    points, node_dofs = lattice(mesh, max(2 * degree, degree + 3)), nodes.space.dofmap.list[owned_cells(mesh)]
    sides, layout = sides.copy(), nodes.space.dofmap.index_map
    reduce_over_ghosts(mesh.comm, layout, sides, MPI.SUM)
    rounding = _ROUNDING * np.abs(bounding_box(mesh.comm, u.x.array[:, None])).max()
    fields = lower, Field("u", u, mesh), upper
    on_lattice, at_nodes = ([_sampled(each, x) for each in fields] for x in (points, nodes.points))
    regions = {}
    for side, obstacle in (1, on_lattice[2]), (-1, on_lattice[0]):
        if not anywhere(mesh.comm, np.isfinite(obstacle)):
            continue
        gaps, left = _gaps(side, *on_lattice), np.full(len(sides), np.inf)
        np.minimum.at(left, node_dofs, _gaps(side, *at_nodes))
        reduce_over_ghosts(mesh.comm, layout, left, MPI.MIN)
        # The true solution neither passes the obstacle, nor leaves it where it pushes.
        is_held = (sides == side) & np.isfinite(left)
        noise = np.maximum(np.where(is_held, left, 0)[node_dofs].max(axis=1), -gaps.min(axis=1))
        is_beside = is_held[node_dofs].any(axis=1)
        # At a step of the obstacle, that says nothing of the error elsewhere.
        nearby = _greatest_around(mesh, np.where(is_beside, noise, 0)).max(axis=1)
        is_step = _roughness(mesh, points, obstacle, degree + 2) > _STEP * nearby + rounding
        is_beside &= ~_greatest_around(mesh, is_step & is_beside).any(axis=1)
        gaps = np.abs(gaps)
        noise, opening = (_spread(mesh, np.where(is_beside, each, 0)) for each in (noise, gaps.max(axis=1)))
        widest = mesh.comm.allreduce(gaps[np.isfinite(gaps)].max(initial=0.0), MPI.MAX)
        tolerance = np.clip(_CLEAR * widest, _LEAST_MARGIN * noise, _MARGIN * noise) + rounding
        tilt = np.minimum(_TILT_PER_NOISE * noise, _TILT_PER_OPENING * opening).max(axis=1)
        regions[side] = _region(mesh, points, gaps, _with_false_holes(mesh, points, gaps, tolerance, tilt))
    return regions


def _gaps(side: int, lower: Floats, u: Floats, upper: Floats) -> Floats:
    """Where the obstacles meet, the contact is the upper one's."""
    return np.where(lower < upper, upper - u, 0) if side > 0 else np.where(lower < upper, u - lower, np.inf)


def _roughness(mesh: Mesh, points: Floats, values: Floats, degree: int) -> Floats:
    """How far each cell's ``values`` at the ``points`` are from a polynomial."""
    basis = basix.tabulate_polynomials(basix.PolynomialType.legendre, mesh.basix_cell(), degree, points)
    is_finite = np.isfinite(values).all(axis=1)
    misfits = np.where(is_finite[:, None], values, 0) @ (np.eye(len(points)) - np.linalg.pinv(basis) @ basis)
    return np.where(is_finite, np.abs(misfits).max(axis=1), np.inf)


def _greatest_around(mesh: Mesh, values: Floats | Mask) -> Floats:
    """At each corner of each owned cell, the greatest value of the cells there. None may be negative."""
    layout, vertices = mesh.topology.index_map(0), entities_of_cells(mesh, 0)[: len(values)]
    greatest = np.zeros(local_size(layout))
    np.maximum.at(greatest, vertices, values[:, None].astype(float))
    reduce_over_ghosts(mesh.comm, layout, greatest, MPI.MAX)
    return greatest[vertices]


def _sampled(field: Field, points: Floats) -> Floats:
    mesh, cells = field.mesh, owned_cells(field.mesh)
    inside = points + _INSET * (reference_corners(mesh).mean(axis=0) - points)
    values = np.empty((len(cells), len(points)))
    for batch in batches(mesh.comm, cells):
        values[batch] = field.sample(inside, batch)
    return values


def _spread(mesh: Mesh, values: Floats) -> Floats:
    """At each corner of each owned cell, the greatest value of the cells within a few layers."""
    for _ in range(_LAYERS):
        values = _greatest_around(mesh, values).max(axis=1)
    return _greatest_around(mesh, values)


def _with_false_holes(mesh: Mesh, points: Floats, gaps: Floats, tolerance: Floats, tilt: Floats) -> Floats:
    """The ``tolerance`` at the cells' corners, raised over each hole that a ``tilt`` of its rim explains.

    A hole is a connected set of vertices with real gaps, which does not reach the boundary.
    """
    cells, layout = owned_cells(mesh), mesh.topology.index_map(0)
    vertices, sizes = entities_of_cells(mesh, 0)[cells], mesh.h(2, cells)
    corners = np.abs(points - reference_corners(mesh)[:, None]).sum(axis=2).argmin(axis=1)
    members = entity_mask(mesh, 0, vertices[gaps[:, corners] > tolerance])
    links = vertices[:, edge_ends(mesh)].reshape(-1, 2).T
    count, labels = connected_components(mesh.comm, layout, links[:, members[links].all(axis=0)], members)
    rows, corner = np.nonzero(members[vertices])
    holes = labels[(np.cumsum(members) - 1)[vertices[rows, corner]]]
    is_outer = vertices_of(mesh, boundary_facets(mesh))[vertices[rows, corner]]
    gap, slope, size = greatest = np.zeros((3, count))
    np.maximum.at(gap, holes, np.where(is_outer, np.inf, gaps.max(axis=1)[rows]))
    np.maximum.at(slope, holes, _spread(mesh, tilt / sizes).max(axis=1)[rows])
    np.maximum.at(size, holes, sizes[rows])
    mesh.comm.Allreduce(MPI.IN_PLACE, greatest, MPI.MAX)
    area = mesh.comm.allreduce(np.bincount(holes, sizes[rows] ** 2 / 12, count).astype(float))
    width = np.maximum(np.sqrt(area), 2.5 * size)
    filling = np.zeros(len(cells))
    np.maximum.at(filling, rows, np.where(gap <= slope * width, 2 * gap, 0)[holes])
    return np.maximum(tolerance, _greatest_around(mesh, filling))


def _region(mesh: Mesh, points: Floats, gaps: Floats, tolerance: Floats) -> ContactRegion:
    """From the ``gaps`` at a lattice of ``points`` in each owned cell."""
    from scipy.spatial import Delaunay  # slow to import

    hats = basis_values(basix.create_element(basix.ElementFamily.P, mesh.basix_cell(), 1), points)
    is_near: Mask = gaps <= tolerance @ hats.T
    cells, pieces = owned_cells(mesh)[is_near.any(axis=1)], Delaunay(points).simplices
    places, gaps, is_near = np.moveaxis(positions(mesh, points, cells), 0, 2), gaps[cells], is_near[cells]

    rows, piece = np.nonzero(is_near[:, pieces].any(axis=2) & ~is_near[:, pieces].all(axis=2))
    on_border = rows[:, None], pieces[piece]
    bearings = _bearings(places[on_border], gaps[on_border], (_LAYERS + 2) * mesh.h(2, cells[rows]))
    depths = _depths(places, np.vstack(mesh.comm.allgather(bearings)))
    depths = np.where(is_near, depths, -np.abs(depths))[:, pieces].reshape(-1, 3)

    reference = points[pieces]
    stretch = determinants(jacobians(mesh, reference.mean(axis=1), cells))
    areas = np.abs(stretch * np.linalg.det(reference[:, 1:] - reference[:, :1])) / 2
    area = mesh.comm.allreduce(areas.ravel() @ _positive_shares(depths))
    return ContactRegion(float(area), places[:, pieces].reshape(-1, 3, 2), depths)


def _bearings(corners: Floats, gaps: Floats, farthest: Floats) -> Floats:
    """A row for each triangle: its centre, the direction and the distance to the rim, and its size."""
    is_finite = np.isfinite(gaps).all(axis=1, keepdims=True)
    # Where the obstacle ends, the rim lies half way to the corners that are off it.
    roots = np.where(is_finite, np.cbrt(gaps), np.isinf(gaps) - 0.5)
    sides = corners[:, 1:] - corners[:, :1]
    downhill = np.linalg.solve(sides, (roots[:, :1] - roots[:, 1:])[..., None])[..., 0]
    steepness = np.linalg.norm(downhill, axis=1).clip(min=np.finfo(float).tiny ** 0.5)
    distances = np.minimum(roots.mean(axis=1) / steepness, farthest)
    sizes = np.linalg.norm(sides, axis=2).max(axis=1)
    return np.column_stack([corners.mean(axis=1), downhill / steepness[:, None], distances, sizes])


def _depths(places: Floats, bearings: Floats) -> Floats:
    """How far each place (cell, point, 2) lies beyond the rim, by the nearest bearing."""
    from scipy.spatial import KDTree  # slow to import

    if not len(bearings):
        return np.ones(places.shape[:2])
    centres, directions, (distances, sizes) = bearings[:, :2], bearings[:, 2:4], bearings[:, 4:].T
    reach = distances.max() + 2 * sizes.max()
    apart, nearest = KDTree(centres).query(places, distance_upper_bound=reach)
    depths, found = np.full(places.shape[:2], reach), np.isfinite(apart)
    nearest = nearest[found]
    ahead = ((places[found] - centres[nearest]) * directions[nearest]).sum(axis=1)
    # A bearing says nothing of places that are far to its side.
    depths[found] = np.maximum(ahead, apart[found] - sizes[nearest]) - distances[nearest]
    return depths


def _positive_shares(values: Floats) -> Floats:
    """The share of each triangle on which the linear function with these corner values is positive."""
    low, middle, high = np.sort(values, axis=1).T
    with np.errstate(divide="ignore", invalid="ignore"):
        tip, rest = high**2 / ((high - low) * (high - middle)), 1 - low**2 / ((high - low) * (middle - low))
    return np.select([high <= 0, low >= 0, middle <= 0], [0, 1, tip], rest)
