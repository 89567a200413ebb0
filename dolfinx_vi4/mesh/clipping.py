"""Quadrature on a polyline or a polygon that need not follow the mesh."""

from itertools import pairwise
from typing import NamedTuple

import basix
import numpy as np
from dolfinx.mesh import Mesh

from dolfinx_vi4.arrays import Floats, Ints, Mask
from dolfinx_vi4.mesh.cells import cell_nodes, owned_cells, positions, pull_back, sub_cells

# A curved cell is clipped as this many straight pieces each way. Their points are then mapped back exactly.
_PIECES = 8
# How far a curved cell may reach beyond its nodes, relative to its size.
_BULGE = 0.25
# Crossings closer than this fraction of a segment are one: mesh files often keep only seven digits.
_MERGED = 1e-6


class PolygonRule(NamedTuple):
    """The owned cells that lie ``inside`` a polygon, and points with weights for the cells that it cuts."""

    inside: Ints
    cells: Ints
    reference: Floats
    weights: Floats


def polyline_rule(mesh: Mesh, vertices: Floats, degree: int) -> tuple[Floats, Floats]:
    """Gauss points (n, 2) and weights on each stretch between two mesh edges, on every rank. Collective."""
    cells, nodes = _cells_in_box(mesh, vertices)
    fractions, weights = basix.make_quadrature(basix.CellType.interval, degree)
    points, lengths = [], []
    for start, end in pairwise(vertices):
        corners = _straight_pieces(mesh, cells[_near_segment(mesh, nodes, start, end)])[1] - start
        following, chord = np.roll(corners, -1, axis=1), end - start
        before, after = _cross(chord, corners), _cross(chord, following)
        crosses = (before * after <= 0) & (before != after)
        share = (before[crosses] / (before - after)[crosses])[:, None]
        found = ((1 - share) * corners[crosses] + share * following[crosses]) @ chord / (chord @ chord)
        found = np.unique(
            np.concatenate([[0.0], *mesh.comm.allgather(found[(found > 0) & (found < 1 - _MERGED)])])
        )
        breaks = np.append(found[np.diff(found, prepend=-1.0) > _MERGED], 1.0)
        steps = np.diff(breaks)[:, None]
        points.append(start + (breaks[:-1, None] + steps * fractions[:, 0]).reshape(-1, 1) * chord)
        lengths.append((np.hypot(*chord) * steps * weights).ravel())
    return np.vstack(points), np.concatenate(lengths)


def polygon_rule(mesh: Mesh, vertices: Floats, degree: int) -> PolygonRule:
    """A rule of this degree on the overlap of each owned cell with a simple, anticlockwise polygon."""
    cells, nodes = _cells_in_box(mesh, vertices)
    is_cut, is_inside = np.zeros((2, len(cells)), bool)
    centres = nodes.mean(axis=1)
    for start, end in zip(vertices, np.roll(vertices, -1, axis=0), strict=True):
        is_cut |= _near_segment(mesh, nodes, start, end)
        level = (start[1] > centres[:, 1]) != (end[1] > centres[:, 1])
        is_inside ^= level & ((_cross(end - start, centres - start) > 0) == (end[1] > start[1]))
    owners, corners = _straight_pieces(mesh, cells[is_cut])
    origins = corners[:, :1]
    overlaps = _clipped(vertices - origins, corners - origins)
    # A fan of signed triangles integrates over a polygon that is not convex, too.
    first, second = overlaps[:, 1:-1] - overlaps[:, :1], overlaps[:, 2:] - overlaps[:, :1]
    piece, place = np.nonzero(twice_areas := _cross(first, second))
    points, weights = basix.make_quadrature(basix.CellType.triangle, degree)
    sides = np.stack([first[piece, place], second[piece, place]], axis=1)
    x = (origins + overlaps[:, :1])[piece] + points @ sides
    owners = np.repeat(owners[piece], len(points))
    reference = pull_back(mesh, x.reshape(-1, 2), owners)[0]
    weights = np.outer(twice_areas[piece, place], weights).ravel()
    return PolygonRule(cells[is_inside & ~is_cut], owners, reference, weights)


def signed_area(vertices: Floats) -> float:
    """Positive for an anticlockwise polygon."""
    relative = vertices - vertices[0]
    return float(_cross(relative, np.roll(relative, -1, axis=0)).sum() / 2)


def crosses_itself(vertices: Floats) -> bool:
    """Whether two sides of a polygon that are not neighbours have a point in common."""
    ends = np.roll(vertices, -1, axis=0)
    for side in range(len(vertices) - 2):
        others = slice(side + 2, None if side else -1)
        a, b, c, d = vertices[side], ends[side], vertices[others], ends[others]
        boxes_meet = (np.minimum(a, b) <= np.maximum(c, d)) & (np.minimum(c, d) <= np.maximum(a, b))
        straddles = np.sign(_cross(b - a, c - a)) * np.sign(_cross(b - a, d - a)) <= 0
        is_straddled = np.sign(_cross(d - c, a - c)) * np.sign(_cross(d - c, b - c)) <= 0
        if (boxes_meet.all(axis=1) & straddles & is_straddled).any():
            return True
    return False


def _cross(a: Floats, b: Floats) -> Floats:
    return a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]


def _is_curved(mesh: Mesh) -> bool:
    return bool(mesh.geometry.cmaps[0].degree > 1)


def _cells_in_box(mesh: Mesh, points: Floats) -> tuple[Ints, Floats]:
    """The owned cells that may meet the box round some points, and their nodes (cell, node, 2)."""
    cells = owned_cells(mesh)
    nodes = np.moveaxis(cell_nodes(mesh, cells), 0, 2)
    x, y = (_may_meet(mesh, nodes[..., k], points[:, k].min(), points[:, k].max()) for k in (0, 1))
    return cells[x & y], nodes[x & y]


def _near_segment(mesh: Mesh, nodes: Floats, start: Floats, end: Floats) -> Mask:
    chord, relative = end - start, nodes - start
    return _may_meet(mesh, _cross(chord, relative), 0, 0) & _may_meet(
        mesh, relative @ chord, 0, float(chord @ chord)
    )


def _may_meet(mesh: Mesh, values: Floats, low: float, high: float) -> Mask:
    """Whether an affine function, with these values (cell, node), may lie in [low, high] on each cell."""
    least, most = values.min(axis=1), values.max(axis=1)
    margin = (_BULGE if _is_curved(mesh) else _MERGED) * (most - least)
    return (least - margin <= high) & (most + margin >= low)


def _straight_pieces(mesh: Mesh, cells: Ints) -> tuple[Ints, Floats]:
    """Convex polygons (piece, corner, 2), anticlockwise, that tile these cells; and the cell of each."""
    pieces = sub_cells(mesh, _PIECES if _is_curved(mesh) else 1)
    count = pieces.shape[1]
    round_the_cell = pieces[:, [0, 1, 2] if count == 3 else [0, 1, 3, 2]]
    corners = np.moveaxis(positions(mesh, round_the_cell.reshape(-1, 2), cells), 0, 2).reshape(-1, count, 2)
    clockwise = _cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0]) < 0
    corners[clockwise] = corners[clockwise, ::-1]
    return np.repeat(cells, len(pieces)), corners


def _clipped(polygons: Floats, windows: Floats) -> Floats:
    """Sutherland–Hodgman clipping of each polygon by its convex window. Short results repeat a vertex."""
    for start, end in zip(windows.swapaxes(0, 1), np.roll(windows, -1, axis=1).swapaxes(0, 1), strict=True):
        depth = _cross((end - start)[:, None], polygons - start[:, None])
        following, next_depth = np.roll(polygons, -1, axis=1), np.roll(depth, -1, axis=1)
        crosses = (depth >= 0) != (next_depth >= 0)
        share = np.divide(depth, depth - next_depth, out=np.zeros_like(depth), where=crosses)[..., None]
        shape = len(polygons), 2 * polygons.shape[1]
        candidates = np.stack([polygons, polygons + share * (following - polygons)], axis=2).reshape(
            *shape, 2
        )
        kept = np.stack([depth >= 0, crosses], axis=2).reshape(shape)
        counts = kept.sum(axis=1, keepdims=True)
        places = np.minimum(np.arange(counts.max(initial=3)), np.maximum(counts - 1, 0))
        chosen = np.take_along_axis(np.argsort(~kept, axis=1, kind="stable"), places, axis=1)
        polygons = np.take_along_axis(candidates, chosen[..., None], axis=1)
    return polygons
