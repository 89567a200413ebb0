"""Shields round the corners where curves meet at a sharp angle.

No triangle in such a corner is good, and refinement that tries to mend it splits the corner's edges for ever.
So a small polygon about the corner is cut from the plate. Curves meet it nearly at right angles, and the rest
can have good cells. The polygon is then filled with a fan of triangles, which may be thin but are not blunt.
"""

from dataclasses import replace
from itertools import pairwise

import numpy as np

from dolfinx_vi4.arrays import Floats, Ints
from dolfinx_vi4.io.drawing import NO_CORNER, STRAIGHT, Drawing

_SHARP = np.radians(40)
# The angle that a side of a shield spans at its corner, at most.
_WIDEST = np.radians(61)
# A shield's radius, as a share of the distance to other curves. Below a half, two shields cannot meet.
_REACH = 0.4
# An arc in a shield turns through at most this share of the sharp angle, or it could fold a thin cell.
_MOST_TURN = 0.25


def shielded(drawing: Drawing, triangles: Ints, size: float) -> tuple[Drawing, Drawing]:
    """The drawing less its shields, whose sides are rims; and the spokes, which are the edges within them.

    ``triangles`` are anticlockwise and fill the plate. No spoke is longer than ``size``.
    """
    sides = np.column_stack([triangles.ravel(), np.roll(triangles, -1, axis=1).ravel()])
    with_plate_to_left = set(map(tuple, sides.tolist()))
    # Each edge as it leaves either end. Row k + count is row k backwards.
    rays, count = np.vstack([drawing.ends, drawing.ends[:, ::-1]]), len(drawing.ends)
    is_open = np.array([tuple(ray) in with_plate_to_left for ray in rays.tolist()])
    chords = np.diff(drawing.points[rays]).ravel()
    turns, lengths = np.concatenate([drawing.turns, -drawing.turns]), np.tile(drawing.lengths, 2)
    headings = np.angle(chords * np.exp(-0.5j * turns))
    order = np.lexsort([headings, rays[:, 0]])

    points, ends = drawing.points.tolist(), drawing.ends.copy()
    spokes, parents, walls = [], [], []
    for here in np.split(order, np.flatnonzero(np.diff(rays[order, 0])) + 1):
        angles = np.diff(headings[here], append=headings[here[0]] + 2 * np.pi)
        if (sharpest := angles[is_open[here]].min()) >= _SHARP:
            continue
        corner, edges, is_backwards = rays[here[0], 0], here % count, here >= count
        curvature = np.abs(turns[here] / lengths[here]).max()
        radius = min(size, _REACH * _clearance(drawing, corner))
        if curvature:
            radius = min(radius, _MOST_TURN * sharpest / curvature)
        fractions = radius / lengths[here]
        tips = len(points) + np.arange(len(here))
        points += drawing.along(edges, np.where(is_backwards, 1 - fractions, fractions)).tolist()
        ends[edges, is_backwards.astype(int)] = tips
        spokes += [
            (tip, corner) if back else (corner, tip) for tip, back in zip(tips, is_backwards, strict=True)
        ]
        parents += edges.tolist()
        for first, last in np.column_stack([tips, np.roll(tips, -1)])[is_open[here]]:
            start, end = points[first] - points[corner], points[last] - points[corner]
            between = points[corner] + start * np.exp(1j * _steps(np.angle(end / start) % (2 * np.pi)))
            path = [first, *range(len(points), len(points) + len(between)), last]
            points += between.tolist()
            walls += [(*side, corner) for side in pairwise(path)]

    table = np.array(walls, int).reshape(-1, 3)
    rest = Drawing(
        drawing.origin,
        np.array(points),
        np.vstack([ends, table[:, :2]]),
        np.append(drawing.circles, np.full(len(table), STRAIGHT)),
        np.append(drawing.is_rim, np.ones(len(table), bool)),
        np.append(drawing.shielded, table[:, 2]),
        drawing.centres,
    )
    return rest, drawing.with_edges(rest.points, np.array(spokes, int).reshape(-1, 2), np.array(parents, int))


def with_fans(drawing: Drawing, triangles: Ints, spokes: Drawing) -> tuple[Drawing, Ints]:
    """The whole plate again: the spokes are put back, and each side of a shield is joined to its corner."""
    is_wall = drawing.shielded != NO_CORNER
    fans = np.column_stack([drawing.shielded, drawing.ends])[is_wall]
    per_edge = {
        name: np.concatenate([getattr(drawing, name)[~is_wall], getattr(spokes, name)])
        for name in ("ends", "circles", "is_rim", "shielded")
    }
    return replace(drawing, **per_edge), np.vstack([triangles, fans])


def _steps(angle: float) -> Floats:
    """The directions of a shield's inner vertices in a sector of this angle."""
    return np.linspace(0, angle, int(np.ceil(angle / _WIDEST)) + 1)[1:-1]


def _clearance(drawing: Drawing, corner: int) -> float:
    """The distance from a corner to the far ends of its own edges, and to all other edges."""
    point, is_own = drawing.points[corner], (drawing.ends == corner).any(axis=1)
    own_ends = drawing.ends[is_own]
    others = [drawing.points[own_ends[own_ends != corner]], drawing.nearest(point)[~is_own]]
    return float(np.abs(np.concatenate(others) - point).min())
