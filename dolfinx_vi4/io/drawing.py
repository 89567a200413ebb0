"""The curves of a drawing, checked, and cut where they meet into segments and arcs that share only ends."""

from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from dolfinx_vi4.arrays import Floats, Ints, Mask
from dolfinx_vi4.data.curves import Circle, Points, place_text, resolution

#: A straight edge's entry in ``Drawing.circles``.
STRAIGHT = -1
#: The entry in ``Drawing.shielded`` of an edge that is no side of a shield.
NO_CORNER = -1
# Curves that part at a smaller angle, in radians, are tangent.
_TANGENT = 2e-3


class Stroke(NamedTuple):
    """A curve, by its argument's name. ``is_rim`` for the outline and the holes, which are closed."""

    name: str
    shape: Circle | Points
    is_rim: bool


@dataclass(frozen=True, eq=False)
class Drawing:
    """Points, and the segments and anticlockwise arcs that join them.

    Attributes:
        points: Measured from ``origin``, so that a far plate loses no more digits.
        ends: The two points of each edge.
        circles: For each edge, its row in ``centres``, or ``STRAIGHT``.
        is_rim: Whether each edge bounds the plate.
        shielded: For each edge, the sharp corner that it runs anticlockwise round, or ``NO_CORNER``.
    """

    origin: complex
    points: Points
    ends: Ints
    circles: Ints
    is_rim: Mask
    shielded: Ints
    centres: Points

    @property
    def unit(self) -> float:
        """About the plate's width, and a power of two, so that dividing by it changes no digit."""
        return float(2.0 ** np.frexp(np.abs(self.points).max())[1])

    @property
    def rays(self) -> Ints:
        """The ends of every edge, and then those of every edge backwards."""
        return np.vstack([self.ends, self.ends[:, ::-1]])

    @property
    def turns(self) -> Floats:
        """The angle through which each edge turns."""
        arcs, turns = self.circles != STRAIGHT, np.zeros(len(self.ends))
        start, end = self.points[self.ends[arcs]].T - self.centres[self.circles[arcs]]
        turns[arcs] = 2 * np.pi - np.angle(start / end) % (2 * np.pi)
        turns[self.ends[:, 0] == self.ends[:, 1]] = 2 * np.pi
        return turns

    @property
    def lengths(self) -> Floats:
        start, end = self.points[self.ends].T
        radii = np.abs(start - np.append(self.centres, 0)[self.circles])
        return np.where(self.circles == STRAIGHT, np.abs(end - start), radii * self.turns)

    def along(self, edges: Ints, fractions: Floats | float) -> Points:
        """The points at these fractions of the edges' lengths."""
        start, end = self.points[self.ends[edges, 0]], self.points[self.ends[edges, 1]]
        spokes = start - np.append(self.centres, 0)[self.circles[edges]]
        on_arcs = start + spokes * np.expm1(1j * fractions * self.turns[edges])
        return np.where(self.circles[edges] == STRAIGHT, start + fractions * (end - start), on_arcs)

    def nearest(self, point: complex) -> Points:
        """The point of each edge that is nearest to this one."""
        edges, arcs = np.arange(len(self.ends)), self.circles != STRAIGHT
        start, end = self.points[self.ends].T
        fractions = ((point - start) / (end - start)).real
        centres, middles = self.centres[self.circles[arcs]], self.along(edges[arcs], 0.5)
        fractions[arcs] = 0.5 + np.angle((point - centres) / (middles - centres)) / self.turns[arcs]
        return self.along(edges, fractions.clip(0, 1))

    def with_edges(self, points: Points, ends: Ints, parents: Ints) -> "Drawing":
        """With new edges, each a part of its parent."""
        circles, is_rim, shielded = self.circles[parents], self.is_rim[parents], self.shielded[parents]
        return replace(self, points=points, ends=ends, circles=circles, is_rim=is_rim, shielded=shielded)

    def divided(self, counts: Ints) -> "Drawing":
        """With each edge in so many equal parts."""
        parents = np.repeat(np.arange(len(counts)), counts)
        steps = np.arange(len(parents)) - (np.cumsum(counts) - counts)[parents]
        inner = np.flatnonzero(steps)
        added = self.along(parents[inner], steps[inner] / counts[parents[inner]])
        ends = self.ends[parents]
        ends[inner, 0] = ends[inner - 1, 1] = len(self.points) + np.arange(len(inner))
        return self.with_edges(np.concatenate([self.points, added]), ends, parents)


def drawing_of(strokes: list[Stroke]) -> tuple[Drawing, Drawing]:
    """The edges on the plate, and those of lines over holes. The first stroke is the outline.

    Raises a ``ValueError`` unless the strokes describe one plate.
    """
    outline = strokes[0].shape
    if isinstance(outline, Circle):
        outline = complex(*outline.centre) + outline.radius * np.array([-1 - 1j, 1 + 1j])
    corners = np.column_stack([outline.real, outline.imag])
    low, high = corners.min(axis=0), corners.max(axis=0)
    # The box's nearest point to zero: a plate that reaches an axis keeps its coordinates exactly.
    pieces = _Pieces(strokes, complex(*np.clip(0, low, high)), resolution(low, high))
    points = pieces.junctions()
    on_pieces = [pieces.points_on(piece, points) for piece in range(len(pieces.strokes))]
    _check_rims(strokes, pieces, points, on_pieces)

    # Where curves run together the first keeps the edge, so a rim stays a rim.
    edges: dict[tuple[int, int, int], list[int]] = {}
    for piece, found in enumerate(on_pieces):
        circle = pieces.first_alike(piece) if pieces.radii[piece] else STRAIGHT
        path = found if circle == STRAIGHT else np.append(found, found[0])
        for pair in pairwise(path):
            start, end = sorted(pair) if circle == STRAIGHT else pair
            edges.setdefault((start, end, circle), []).append(pieces.strokes[piece])
    table, owners = np.array(list(edges)), np.array([users[0] for users in edges.values()])
    is_rim = np.array([stroke.is_rim for stroke in strokes])[owners]
    shielded = np.full(len(table), NO_CORNER)
    drawing = Drawing(pieces.origin, points, table[:, :2], table[:, 2], is_rim, shielded, pieces.starts)
    is_over_hole = _over_holes(strokes, pieces, drawing, list(edges.values()))
    on_plate, over_holes = (
        drawing.with_edges(points, drawing.ends[chosen], np.flatnonzero(chosen))
        for chosen in (~is_over_hole, is_over_hole)
    )
    _check_cusps(strokes, on_plate, owners[~is_over_hole])
    return on_plate, over_holes


class _Pieces:
    """Every circle, and every side of a polyline.

    Attributes:
        starts, ends: Those of a side. For a circle, both are its centre.
        radii: Zero for a side.
        strokes: The stroke that each belongs to.
    """

    def __init__(self, strokes: list[Stroke], origin: complex, tolerance: float) -> None:
        self.origin, self.tolerance = origin, tolerance
        rows = [(*row, index) for index, stroke in enumerate(strokes) for row in self._rows(stroke)]
        self.starts, self.ends, self.radii, self.strokes = map(np.array, zip(*rows, strict=True))

    def _rows(self, stroke: Stroke) -> list[tuple[complex, complex, float]]:
        name, shape, is_rim = stroke
        if isinstance(shape, Circle):
            if shape.radius < 10 * self.tolerance:
                raise ValueError(
                    f"{name} is too small to mesh: its radius must be at least {10 * self.tolerance:.2g} on "
                    "this plate. Check its units, or leave it out."
                )
            centre = complex(*shape.centre) - self.origin
            return [(centre, centre, shape.radius)]
        corners = [shape[0] - self.origin]
        for corner in shape[1:] - self.origin:
            if abs(corner - corners[-1]) > self.tolerance:
                corners.append(corner)
        if is_rim and abs(corners[-1] - corners[0]) <= self.tolerance:
            corners.pop()
        if len(corners) < (3 if is_rim else 2):
            raise ValueError(f"{name} has no {'area' if is_rim else 'length'}: too few of its points differ.")
        following = corners[1:] + corners[:1] if is_rim else corners[1:]
        return [(start, end, 0.0) for start, end in zip(corners, following, strict=False)]

    def first_alike(self, circle: int) -> int:
        differences = np.abs(self.starts - self.starts[circle]) + np.abs(self.radii - self.radii[circle])
        return int(np.argmax(differences <= self.tolerance))

    def nearest(self, piece: int, points: Points) -> Points:
        start, chord = self.starts[piece], self.ends[piece] - self.starts[piece]
        if self.radii[piece]:
            return start + self.radii[piece] * np.exp(1j * np.angle(points - start))
        return start + ((points - start) / chord).real.clip(0, 1) * chord

    def is_on(self, piece: int, points: Points) -> Mask:
        return np.abs(self.nearest(piece, points) - points) <= self.tolerance

    def points_on(self, piece: int, points: Points) -> Ints:
        """Those that lie on a piece, in order along it."""
        found = np.flatnonzero(self.is_on(piece, points))
        spokes = points[found] - self.starts[piece]
        return found[np.argsort(np.angle(spokes) if self.radii[piece] else np.abs(spokes))]

    def junctions(self) -> Points:
        """The distinct ends and crossings, and a point of each circle that has none."""
        from scipy.spatial import KDTree  # slow to import

        sides = self.radii == 0
        ends = np.column_stack([self.starts[sides], self.ends[sides]]).ravel()
        found: list[Points] = []
        # Of points that are taken as one the first is kept, so lines give way to the rims.
        for piece in range(len(sides)):
            own = np.array([self.starts[piece], self.ends[piece]] if sides[piece] else [])
            found += [own, self.nearest(piece, ends[self.is_on(piece, ends)]), self._crossings(piece)]
        points = np.concatenate(found).astype(complex)
        for circle in np.flatnonzero(~sides).tolist():
            if not self.is_on(circle, points).any():
                points = np.append(points, self.starts[circle] + self.radii[circle])
        pairs = KDTree(as_rows(points)).query_pairs(self.tolerance, output_type="ndarray")
        return np.delete(points, pairs[:, 1])

    def _crossings(self, piece: int) -> Points:
        """With later pieces."""
        later = np.arange(piece + 1, len(self.radii))
        sides, circles = later[self.radii[later] == 0], later[self.radii[later] > 0]
        start, end, radius = self.starts[piece], self.ends[piece], self.radii[piece]
        if radius:
            with_sides = self._side_with_circle(self.starts[sides], self.ends[sides], start, radius)
            return np.concatenate([with_sides, self._circle_with_circles(piece, circles)])
        direction = (end - start) / abs(end - start)
        first, last = (self.starts[sides] - start) / direction, (self.ends[sides] - start) / direction
        # A side with an end on this one's line meets it there, if at all.
        is_clear = np.minimum(np.abs(first.imag), np.abs(last.imag)) > self.tolerance
        crosses = is_clear & (first.imag * last.imag < 0)
        first, last = first[crosses], last[crosses]
        distances = first.real + (last - first).real * first.imag / (first - last).imag
        with_sides = start + direction * distances[(distances > 0) & (distances < abs(end - start))]
        with_circles = self._side_with_circle(start, end, self.starts[circles], self.radii[circles])
        return np.concatenate([with_sides, with_circles])

    def _side_with_circle(self, start: Points, end: Points, centre: Points, radius: Floats) -> Points:
        length = np.abs(end - start)
        direction = (end - start) / length
        local = (centre - start) / direction
        depth = radius - np.abs(local.imag)
        half_chord = np.sqrt(np.where(depth > self.tolerance, radius**2 - local.imag**2, 0))
        distances = local.real + np.array([-half_chord, half_chord])
        points = start + direction * distances
        meets = (depth >= -self.tolerance) & (distances > 0) & (distances < length)
        # An end that lies on the circle is a junction already.
        for tip, distance in ((start, 0), (end, length)):
            is_nearer = np.abs(distances - distance) <= np.abs(distances[::-1] - distance)
            meets &= ~(is_nearer & (np.abs(np.abs(tip - centre) - radius) <= self.tolerance))
        return points[meets]

    def _circle_with_circles(self, circle: int, others: Ints) -> Points:
        radius, radii, offsets = (
            self.radii[circle],
            self.radii[others],
            self.starts[others] - self.starts[circle],
        )
        depths = np.minimum(radius + radii - np.abs(offsets), np.abs(offsets) - np.abs(radius - radii))
        meets = (depths >= -self.tolerance) & (np.abs(offsets) > self.tolerance)
        radii, offsets, depths = radii[meets], offsets[meets], depths[meets]
        cosines = (radius**2 + np.abs(offsets) ** 2 - radii**2) / (2 * radius * np.abs(offsets))
        angles = np.arccos(np.where(depths > self.tolerance, cosines, np.sign(cosines)))
        return (
            self.starts[circle]
            + radius * np.exp(1j * (np.angle(offsets) + np.array([angles, -angles]))).ravel()
        )

    def encloses(self, stroke: int, points: Points) -> Mask:
        """For a closed stroke."""
        is_inside = np.zeros(len(points), bool)
        for piece in np.flatnonzero(self.strokes == stroke):
            start, end = self.starts[piece], self.ends[piece]
            if self.radii[piece]:
                return np.abs(points - start) < self.radii[piece]
            is_level = (start.imag > points.imag) != (end.imag > points.imag)
            is_inside ^= is_level & ((((points - start) / (end - start)).imag > 0) == (end.imag > start.imag))
        return is_inside


def as_rows(points: Points) -> Floats:
    return np.column_stack([points.real, points.imag])


def _check_rims(strokes: list[Stroke], pieces: _Pieces, points: Points, on_pieces: list[Ints]) -> None:
    """No point may be passed twice by the outline and the holes."""
    passed: dict[int, int] = {}
    for piece, found in enumerate(on_pieces):
        stroke = pieces.strokes[piece]
        if not strokes[stroke].is_rim:
            break
        for point in found if pieces.radii[piece] else found[:-1]:
            if point not in passed:
                passed[point] = stroke
                continue
            name, other = strokes[stroke].name, passed[point]
            place = place_text(points[point] + pieces.origin)
            if other == stroke:
                raise ValueError(
                    f"{name} crosses or touches itself at {place}. List its corners in order round an area."
                )
            if other == 0:
                raise ValueError(
                    f"{name} touches or crosses the outline at {place}. Move it inside, or draw the notch as "
                    "part of the outline."
                )
            raise ValueError(
                f"{name} overlaps or touches {strokes[other].name} at {place}. Move them apart, or draw them "
                "as one hole."
            )


def _over_holes(strokes: list[Stroke], pieces: _Pieces, drawing: Drawing, users: list[list[int]]) -> Mask:
    """Which edges are inside a hole, given the strokes that run along each.

    No edge may be outside the outline, and no stroke wholly inside holes.
    """
    middles, owners = drawing.along(np.arange(len(users)), 0.5), np.array([each[0] for each in users])
    is_off = np.zeros(len(users), bool)
    for index, rim in enumerate(strokes):
        if not rim.is_rim:
            break
        is_beyond = (pieces.encloses(index, middles) == (index > 0)) & (owners != index)
        is_off |= is_beyond
        if not is_beyond.any():
            continue
        # A line may pass over a hole, but not leave the outline.
        excused = {user for edge in np.flatnonzero(~is_off) for user in users[edge]} if index else set()
        for edge in np.flatnonzero(is_beyond):
            for stray in (strokes[user] for user in users[edge] if user not in excused):
                fault = f"inside {rim.name}" if index else "outside the outline"
                is_lost = stray.is_rim or index > 0
                remedy = "Move it, or leave it out." if is_lost else "End it where it leaves the plate."
                place = place_text(complex(middles[edge]) + drawing.origin)
                raise ValueError(f"{stray.name} is off the plate at {place}, {fault}. {remedy}")
    return is_off


def _check_cusps(strokes: list[Stroke], drawing: Drawing, owners: Ints) -> None:
    """No valid cell fits between a circle and its tangent."""
    start, end = drawing.points[drawing.ends].T
    centres, is_straight = np.append(drawing.centres, 0)[drawing.circles], drawing.circles == STRAIGHT
    leaving = np.where(
        is_straight, [end - start, start - end], [1j * (start - centres), 1j * (centres - end)]
    )
    points, owners, leaving = drawing.ends.T.ravel(), np.tile(owners, 2), leaving.ravel()
    for point in np.unique(drawing.ends[~is_straight]).tolist():
        here = np.flatnonzero(points == point)
        angles = np.abs(np.angle(leaving[here, None] / leaving[here]))
        is_arc = np.tile(~is_straight, 2)[here]
        is_cusp = (angles < _TANGENT) & (is_arc[:, None] | is_arc)
        for first, second in owners[here[np.argwhere(np.triu(is_cusp, 1))]]:
            raise ValueError(
                f"{strokes[second].name} is tangent to {strokes[first].name} at "
                f"{place_text(drawing.points[point] + drawing.origin)}, and no cell fits in the cusp between "
                "them. Move them apart, or let them cross."
            )
