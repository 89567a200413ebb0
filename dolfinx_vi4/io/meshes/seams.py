"""Places where the boundary of a mesh meets itself: surfaces that touch without being joined, or overlap.

Only the boundary is searched. Inner edges have a cell on each side, so the number of cells that cover a
point is the winding number of the boundary about it.
"""

from dataclasses import dataclass
from itertools import chain

import numpy as np

from dolfinx_vi4.arrays import EPSILON, Floats, Ints, Mask, spans
from dolfinx_vi4.io.meshes.cell_arrays import BoundaryEdges, cross, edge_keys
from dolfinx_vi4.mesh.location import point_text

# Points this close, in heights of the cells beside them, are at the same place.
_TOUCHING = 1e-4
_SEGMENTS_OF_A_CURVED_EDGE = 8
_DEEPEST_PROBE = 0.25  # of the way from the boundary to a cell's centre
_PAIRS_AT_ONCE = 2**20

FUSE = "In Gmsh, fuse the surfaces with BooleanFragments, and mesh them again."


@dataclass(frozen=True, eq=False)
class Seams:
    """Where surfaces touch.

    Attributes:
        representatives: For each node, the first node that is at the same place.
        hanging: The points at which a vertex lies on an edge, away from its ends.
    """

    representatives: Ints
    hanging: Floats


@dataclass(frozen=True, eq=False)
class _Segments:
    """The boundary as straight pieces, each within its ``tolerance`` of the true curve."""

    starts: Floats
    ends: Floats
    tolerances: Floats
    edges: Ints


def find_seams(points: Floats, boundary: BoundaryEdges) -> Seams:
    """Find where surfaces touch, and refuse surfaces that overlap."""
    rounding = 16 * EPSILON * np.abs(points).max()
    tolerances = _TOUCHING * boundary.heights + rounding
    representatives = _coincident(points, boundary.nodes, tolerances)
    nodes = representatives[boundary.nodes]

    # Two edges that run opposite ways between the same places add nothing to any winding number.
    keys = edge_keys(nodes[:, 0], nodes[:, -1], len(points))
    _, group, counts = np.unique(keys, return_inverse=True, return_counts=True)
    cancels = (counts == 2) & (np.bincount(group, nodes[:, 0] < nodes[:, -1]) == 1)
    kept = ~cancels[group]
    nodes, centres = nodes[kept], boundary.centres[kept]

    segments = _straightened(points[nodes], tolerances[kept])
    first, second = _neighbours(segments)
    middles = (segments.starts + segments.ends) / 2
    # Count the covering cells just inside the boundary, beyond the tolerance of every segment nearby.
    reach = segments.tolerances.copy()
    np.maximum.at(reach, first, segments.tolerances[second])
    depths = (12 * reach / boundary.heights[kept][segments.edges]).clip(max=_DEEPEST_PROBE)
    probes = middles + depths[:, None] * (centres[segments.edges] - middles)
    overlaps = np.vstack(
        [_crossings(segments, first, second), probes[_winding_numbers(segments, probes) > 1]]
    )
    if len(overlaps):
        raise ValueError(
            f"its surfaces overlap near {point_text(overlaps[0])}, so it is not a plate. {FUSE} "
            "If one was meant as a hole, subtract it with BooleanDifference."
        )

    vertices = nodes[segments.edges[first], 0]
    is_foreign = (vertices[:, None] != nodes[segments.edges[second]][:, [0, -1]]).all(axis=1)
    vertices, first, second = vertices[is_foreign], first[is_foreign], second[is_foreign]
    is_on_edge = _distances(points[vertices], segments, second) <= np.minimum(
        tolerances[kept][segments.edges[first]] + segments.tolerances[second], 2 * segments.tolerances[second]
    )
    return Seams(representatives, points[np.unique(vertices[is_on_edge])])


def _coincident(points: Floats, nodes: Ints, tolerances: Floats) -> Ints:
    reach = np.full(len(points), np.inf)
    np.minimum.at(reach, nodes, tolerances[:, None])
    candidates = np.flatnonzero(np.isfinite(reach))
    first, second = candidates[np.array(_pairs_within(points[candidates], reach[candidates]))]
    is_close = np.hypot(*(points[first] - points[second]).T) <= reach[second]
    representatives = np.arange(len(points))
    np.minimum.at(representatives, first[is_close], second[is_close])
    while (representatives[representatives] != representatives).any():
        representatives = representatives[representatives]
    return representatives


def _pairs_within(points: Floats, radii: Floats) -> tuple[Ints, Ints]:
    """Each point with each other point that is within its radius."""
    # Imported here because only reading a file needs it.
    from scipy.spatial import KDTree

    found = KDTree(points).query_ball_point(points, radii, return_sorted=False)
    first = np.repeat(np.arange(len(points)), np.fromiter(map(len, found), int, len(found)))
    second = np.fromiter(chain.from_iterable(found), int, len(first))
    return first[first != second], second[first != second]


def _straightened(edges: Floats, tolerances: Floats) -> _Segments:
    """From the coordinates (edge, node, 2) of evenly spaced nodes."""
    size = edges.shape[1]
    count = 1 if size == 2 else _SEGMENTS_OF_A_CURVED_EDGE
    at_nodes, at_samples = (np.vander(np.linspace(0, 1, n), size) for n in (size, 2 * count + 1))
    samples = edges[:, :1] + at_samples @ np.linalg.inv(at_nodes) @ (edges - edges[:, :1])
    samples[:, 0], samples[:, -1] = edges[:, 0], edges[:, -1]  # exactly, so that the polygon is closed
    starts, middles, ends = (samples[:, k : 2 * count + k : 2].reshape(-1, 2) for k in range(3))
    bulges = np.abs(cross(ends - starts, middles - starts)) / np.hypot(*(ends - starts).T)
    owners = np.repeat(np.arange(len(edges)), count)
    return _Segments(starts, ends, tolerances[owners] + 2 * bulges, owners)


def _neighbours(segments: _Segments) -> tuple[Ints, Ints]:
    """The pairs of segments that may meet, in both orders. The longer of the two finds the other."""
    lengths = np.hypot(*(segments.ends - segments.starts).T)
    first, second = _pairs_within((segments.starts + segments.ends) / 2, lengths + 2 * segments.tolerances)
    return np.concatenate([first, second]), np.concatenate([second, first])


def _crossings(segments: _Segments, first: Ints, second: Ints) -> Floats:
    """The points at which two segments cross by more than their tolerances."""
    margin = segments.tolerances[first] + segments.tolerances[second]

    def offsets(these: Ints, lines: Ints) -> Floats:
        """The signed distances of both ends of ``these`` from the lines through other segments."""
        along = segments.ends[lines] - segments.starts[lines]
        ends = np.array([segments.starts[these], segments.ends[these]]) - segments.starts[lines]
        return cross(along, ends) / np.hypot(*along.T)

    def straddles(distances: Floats) -> Mask:
        return (distances.min(axis=0) < -margin) & (distances.max(axis=0) > margin)

    one = offsets(first, second)
    crossing = straddles(one) & straddles(offsets(second, first))
    (before, after), first = one[:, crossing, None], first[crossing]
    return (after * segments.starts[first] - before * segments.ends[first]) / (after - before)


def _winding_numbers(segments: _Segments, probes: Floats) -> Ints:
    """By the signed count of the segments that a ray from each probe in the direction of x crosses."""
    order = np.argsort(probes[:, 1])
    start, end = (np.searchsorted(probes[order, 1], ends[:, 1]) for ends in (segments.starts, segments.ends))
    lowest, counts, upwards = np.minimum(start, end), np.abs(end - start), np.sign(end - start)
    windings = np.zeros(len(probes))
    cuts = np.flatnonzero(np.diff(np.cumsum(counts) // _PAIRS_AT_ONCE)) + 1
    for batch in np.split(np.arange(len(counts)), cuts):
        segment, probe = np.repeat(batch, counts[batch]), order[spans(lowest[batch], counts[batch])]
        origin = segments.starts[segment]
        is_ahead = upwards[segment] * cross(segments.ends[segment] - origin, probes[probe] - origin) > 0
        windings += np.bincount(probe, upwards[segment] * is_ahead, len(probes))
    return windings.astype(int)


def _distances(points: Floats, segments: _Segments, chosen: Ints) -> Floats:
    offset, along = points - segments.starts[chosen], segments.ends[chosen] - segments.starts[chosen]
    fraction = ((offset * along).sum(axis=1) / (along**2).sum(axis=1)).clip(0, 1)
    return np.hypot(*(offset - fraction[:, None] * along).T)
