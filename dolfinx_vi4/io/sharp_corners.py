"""Shields round the corners where curves meet at a sharp angle.

No triangle in such a corner is good, and refinement that tries to mend it splits the corner's edges for ever.
So a small polygon about the corner is cut from the plate. Curves meet it nearly at right angles, and the rest
can have good cells. The polygon is then filled with a fan of triangles, which may be thin but are not blunt.
"""

from dataclasses import replace
from itertools import pairwise

import numpy as np

from dolfinx_vi4.arrays import Floats, Ints, Mask
from dolfinx_vi4.data.curves import Points
from dolfinx_vi4.io.drawing import NO_CORNER, STRAIGHT, Drawing

_SHARP = np.radians(40)
# The angle that a side of a shield spans at its corner, at most.
_WIDEST = np.radians(61)
# A shield's radius, as a share of the distance to other curves. Below a half, two shields cannot meet.
_REACH = 0.4
# The turns of neighbouring spokes differ by at most this share of their angle, or they could fold a cell.
_MOST_TURN = 0.8
# An edge of a fan that would turn through less, in radians, is straight.
_LEAST_TURN = 1e-6


def shielded(drawing: Drawing, is_open: Mask, size: float) -> tuple[Drawing, Drawing]:
    """The drawing less its shields, whose sides are rims; and the spokes, which are the edges within them.

    ``is_open`` tells for each of the drawing's rays whether the plate lies to its left. No spoke is longer
    than ``size``.
    """
    rays, count = drawing.rays, len(drawing.ends)
    chords = np.diff(drawing.points[rays]).ravel()
    turns, lengths = np.concatenate([drawing.turns, -drawing.turns]), np.tile(drawing.lengths, 2)
    headings = np.angle(chords * np.exp(-0.5j * turns))
    order = np.lexsort([headings, rays[:, 0]])

    points, ends = drawing.points.tolist(), drawing.ends.copy()
    spokes, parents, walls = [], [], []
    for here in np.split(order, np.flatnonzero(np.diff(rays[order, 0])) + 1):
        angles = np.diff(headings[here], append=headings[here[0]] + 2 * np.pi)
        if angles[is_open[here]].min() >= _SHARP:
            continue
        corner, edges, is_backwards = rays[here[0], 0], here % count, here >= count
        curvatures = turns[here] / lengths[here]
        spread = (np.abs(np.roll(curvatures, -1) - curvatures) / angles)[is_open[here]].max()
        radius = min(size, _REACH * _clearance(drawing, corner), _MOST_TURN / spread if spread else np.inf)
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
    whole = replace(
        drawing,
        ends=np.vstack([drawing.ends[~is_wall], spokes.ends]),
        circles=np.append(drawing.circles[~is_wall], spokes.circles),
        is_rim=np.append(drawing.is_rim[~is_wall], spokes.is_rim),
        shielded=np.append(drawing.shielded[~is_wall], spokes.shielded),
    )
    ribs = fans[~np.isin(fans[:, 1], spokes.ends), :2]
    return _with_arcs(whole, ribs, _rib_turns(whole.points, ribs, spokes)), np.vstack([triangles, fans])


def _rib_turns(points: Points, ribs: Ints, spokes: Drawing) -> Floats:
    """A fan's other edges bend as the spokes beside them do, so that a thin cell at an arc cannot fold."""
    rays, spoke_turns = spokes.rays, np.concatenate([spokes.turns, -spokes.turns])
    directions, wanted = (np.angle(np.diff(points[pairs]).ravel()) for pairs in (rays, ribs))
    turns = np.zeros(len(ribs))
    for corner in np.unique(ribs[:, 0]):
        known, here = rays[:, 0] == corner, ribs[:, 0] == corner
        turns[here] = np.interp(wanted[here], directions[known], spoke_turns[known], period=2 * np.pi)
    return turns


def _with_arcs(drawing: Drawing, pairs: Ints, turns: Floats) -> Drawing:
    """With an arc between each pair of points, which turns anticlockwise through the given angle."""
    is_bent = np.abs(turns) > _LEAST_TURN
    pairs, turns = np.where(turns[:, None] > 0, pairs, pairs[:, ::-1])[is_bent], np.abs(turns[is_bent])
    start, end = drawing.points[pairs].T
    centres = (start + end) / 2 + 0.5j * (end - start) / np.tan(turns / 2)
    return replace(
        drawing,
        ends=np.vstack([drawing.ends, pairs]),
        circles=np.append(drawing.circles, len(drawing.centres) + np.arange(len(pairs))),
        is_rim=np.append(drawing.is_rim, np.zeros(len(pairs), bool)),
        shielded=np.append(drawing.shielded, np.full(len(pairs), NO_CORNER)),
        centres=np.append(drawing.centres, centres),
    )


def _steps(angle: float) -> Floats:
    """The directions of a shield's inner vertices in a sector of this angle."""
    return np.linspace(0, angle, int(np.ceil(angle / _WIDEST)) + 1)[1:-1]


def _clearance(drawing: Drawing, corner: int) -> float:
    """The distance from a corner to the far ends of its own edges, and to all other edges."""
    point, is_own = drawing.points[corner], (drawing.ends == corner).any(axis=1)
    own_ends = drawing.ends[is_own]
    others = [drawing.points[own_ends[own_ends != corner]], drawing.nearest(point)[~is_own]]
    return float(np.abs(np.concatenate(others) - point).min())
