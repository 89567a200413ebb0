"""Forces on vertices, as what they stand for: a pressure, forces along lines, and forces at points.

A vertex's own force depends on the size of its cells, so a picture of those would show the mesh.
"""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import ufl
from dolfinx import fem, la
from scipy.sparse import csr_array

from dolfinx_vi4.arrays import Floats, Ints
from dolfinx_vi4.discrete.discrete_plate import PlateSolution
from dolfinx_vi4.discrete.discrete_problem import Solution
from dolfinx_vi4.io.markings import BOUNDS, RESTING
from dolfinx_vi4.io.raster import Raster

if TYPE_CHECKING:
    from scipy.spatial import KDTree

# The force of a rim is scattered over the vertices within so many of their spacings.
_SCATTER = 3
# Forces along a line are averaged over this many spacings, and over at least this fraction of the picture.
_WINDOW, _LEAST_WINDOW = 1.5, 0.01
# A force below this fraction of all of them together is not drawn.
_NEGLIGIBLE = 1e-6


class ContactForces(NamedTuple):
    """The contact with one obstacle or kind of support. Forces are magnitudes, but for the ``total``.

    Attributes:
        area: ``None`` if it is not known.
        pressure: An image of the force per area, with NaN off the region of contact.
        segments, per_length: Pieces (n, 2, 2) of rims and curves, and the force per length on each.
        points, forces: Where contact is at a point (n, 2), and its force.
    """

    name: str
    colour: str
    total: float
    area: float | None
    pressure: Floats
    segments: Floats
    per_length: Floats
    points: Floats
    forces: Floats


def contacts(solution: Solution, raster: Raster) -> list[ContactForces]:
    """Those with ``Resting`` supports and with each obstacle. Collective, and right on rank 0."""
    space, forces = solution.contact_force.function_space, solution.contact_force.x.array
    comm, owned = space.mesh.comm, space.dofmap.index_map.size_local
    areas = fem.assemble_vector(fem.form(ufl.TestFunction(space) * ufl.dx))
    areas.scatter_reverse(la.InsertMode.add)
    places, regions = space.tabulate_dof_coordinates()[:owned, :2], solution.contact_regions()

    parts: list[tuple[str, str, Floats, float | None, Floats]] = []
    if solution.problem.bounds.resting and isinstance(solution, PlateSolution):
        resting = solution.problem.bounds.nodes.to_vertices(solution.resting_forces)
        parts.append(("on a resting support", RESTING, resting, None, np.full(raster.shape, np.nan)))
    for side, (name, colour) in BOUNDS.items():
        own = np.where(side * forces < 0, forces, 0.0)
        if regions is None:
            area, depths = None, side * raster.image(solution.contact_set) - 0.5
        elif side in regions:
            area, depths = regions[side].area, raster.triangles(regions[side].corners, regions[side].depths)
        else:
            continue
        parts.append((f"on the {name} bound", colour, own, area, depths))

    found = []
    for name, colour, own, area, depths in parts:
        total = comm.allreduce(float(own[:owned].sum()))
        points, sums = raster.merged(places, np.column_stack([np.abs(own[:owned]), areas.array[:owned]]))
        if comm.rank == 0 and (total or (depths > 0).any()):
            found.append(ContactForces(name, colour, total, area, *_split(raster, depths, points, *sums.T)))
    return found


def _split(
    raster: Raster, depths: Floats, points: Floats, forces: Floats, areas: Floats
) -> tuple[Floats, Floats, Floats, Floats, Floats]:
    """The last fields of ``ContactForces``, from an image positive in its region and the vertices."""
    from scipy import ndimage
    from scipy.spatial import KDTree

    region, pixels, spacings = depths > 0, raster.pixels(points), np.sqrt(areas)
    least_window = _LEAST_WINDOW * (raster.high - raster.low).max()
    rims = _rims(raster, depths, KDTree(points), spacings)
    # Each vertex is judged by the spacing at the nearest rim, since a graded mesh is coarser further in.
    apart, scatter, on_rim = np.full(len(points), np.inf), np.zeros(len(points)), points
    if len(rims):
        middles = rims.mean(axis=1)
        at_rims = spacings[KDTree(points).query(middles)[1]]
        apart, nearest = KDTree(middles).query(points)
        scatter, on_rim = _SCATTER * at_rims[nearest], middles[nearest]
    parts = ndimage.label(region)[0]
    is_wide = np.zeros(parts.max() + 1, bool)
    is_wide[parts[pixels][region[pixels] & (apart > scatter)]] = True
    if not len(rims):
        is_wide &= np.bincount(parts.ravel()) * raster.pixel.prod() > _SCATTER**2 * areas.min()
    is_inside = is_wide[parts[pixels]]
    is_deep = is_inside & (apart > scatter)

    pressure = np.zeros(raster.shape)
    if is_deep.any():
        known = np.full(raster.shape, np.nan)
        known[pixels[0][is_deep], pixels[1][is_deep]] = (forces / areas)[is_deep]
        rows, columns = ndimage.distance_transform_edt(
            np.isnan(known), return_distances=False, return_indices=True
        )
        pressure = (
            ndimage.gaussian_filter(known[rows, columns], least_window / raster.pixel[::-1]) * is_wide[parts]
        )

    segments, per_length = [np.zeros((0, 2, 2))], [np.zeros(0)]
    is_of_rim = (apart <= scatter) & ~is_deep
    if len(rims):
        excess = (forces - is_inside * pressure[pixels] * areas)[is_of_rim]
        segments.append(rims)
        per_length.append(_per_length(rims, _WINDOW * at_rims + least_window, on_rim[is_of_rim], excess))
    is_loose = ~is_deep & ~is_of_rim & (forces > _NEGLIGIBLE * forces.sum())
    x, loose, windows = points[is_loose], forces[is_loose], _WINDOW * spacings[is_loose] + least_window
    lone = [np.zeros((0, 3))]
    for members in _clusters(x, 2 * windows):
        place, force, window = x[members], loose[members], windows[members]
        centre = force @ place / force.sum()
        if np.sqrt(force @ ((place - centre) ** 2).sum(axis=1) / force.sum()) <= window.mean():
            lone.append(np.array([[*centre, force.sum()]]))
            continue
        curve, ends = _curve(place, force, window)
        segments.append(curve)
        per_length.append(_per_length(curve, window[ends], place, force))
    at_points = np.vstack(lone)
    pressure[~region] = np.nan
    return pressure, np.vstack(segments), np.concatenate(per_length), at_points[:, :2], at_points[:, 2]


def _rims(raster: Raster, depths: Floats, vertices: "KDTree", spacings: Floats) -> Floats:
    """The segments (n, 2, 2) of the line of zero depth, but for loops that are too small to resolve."""
    from contourpy import contour_generator  # a part of matplotlib

    rims = [np.zeros((0, 2, 2))]
    for line in contour_generator(z=np.ma.masked_invalid(depths), line_type="Separate").lines(0.0):
        points = raster.low + (np.asarray(line) + 0.5) * raster.pixel
        if np.ptp(points, axis=0).max() > _SCATTER * np.median(spacings[vertices.query(points)[1]]):
            points = np.vstack([points[:-1:3], points[-1:]])
            rims.append(np.stack([points[:-1], points[1:]], axis=1))
    return np.vstack(rims)


def _weights(places: Floats, windows: Floats, points: Floats) -> csr_array:
    """For each place, a Gaussian weight of each point that is near it."""
    from scipy.spatial import KDTree

    near = KDTree(points).query_ball_point(places, 3 * windows)
    rows = np.repeat(np.arange(len(places)), [len(each) for each in near])
    columns = np.concatenate([np.zeros(0), *near]).astype(int)
    squares = ((places[rows] - points[columns]) ** 2).sum(axis=1) / windows[rows] ** 2
    return csr_array((np.exp(-squares / 2), (rows, columns)), shape=(len(places), len(points)))


def _per_length(segments: Floats, windows: Floats, points: Floats, forces: Floats) -> Floats:
    """The forces near each segment, over the length of the segments near it."""
    middles, lengths = segments.mean(axis=1), np.linalg.norm(segments[:, 1] - segments[:, 0], axis=1)
    force, length = _weights(middles, windows, points) @ forces, _weights(middles, windows, middles) @ lengths
    return force.clip(min=0) / length


def _clusters(points: Floats, reaches: Floats) -> list[Ints]:
    """The groups of points that steps within their ``reaches`` connect."""
    from scipy.sparse.csgraph import connected_components

    if not len(points):
        return []
    count, labels = connected_components(_weights(points, reaches / 3, points), directed=False)
    return [np.flatnonzero(labels == label) for label in range(count)]


def _curve(points: Floats, forces: Floats, windows: Floats) -> tuple[Floats, Ints]:
    """Segments through the local centres of force of a cluster, and for each the point at its start."""
    from scipy.sparse.csgraph import minimum_spanning_tree

    weights = _weights(points, windows / _WINDOW, points)
    centres = weights @ (forces[:, None] * points) / (weights @ forces)[:, None]
    near = _weights(points, windows, points).tocoo()
    lengths = np.linalg.norm(centres[near.row] - centres[near.col], axis=1) + 1e-9 * windows.min()
    starts, ends = minimum_spanning_tree(csr_array((lengths, (near.row, near.col)), near.shape)).nonzero()
    # A tree leaves a ring open, so join the tips that are near each other.
    is_tip = np.bincount(np.concatenate([starts, ends]), minlength=len(points)) == 1
    closes = is_tip[near.row] & is_tip[near.col] & (near.row < near.col)
    starts, ends = np.append(starts, near.row[closes]), np.append(ends, near.col[closes])
    return np.stack([centres[starts], centres[ends]], axis=1), starts
