"""Circles and lists of points, as users draw them, and the edges of a mesh that follow them."""

from dataclasses import dataclass
from itertools import pairwise
from typing import Any
from weakref import WeakKeyDictionary

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import Mesh
from numpy.typing import ArrayLike, NDArray

from dolfinx_vi4.arrays import EPSILON, Floats, Ints, Mask
from dolfinx_vi4.data.point_sets import checked_points
from dolfinx_vi4.mesh.cells import along_edges, entities_of_cells, local_cells, positions
from dolfinx_vi4.mesh.location import point_text
from dolfinx_vi4.mesh.outline import CORNER
from dolfinx_vi4.mesh.topology import boundary_facets, entity_mask
from dolfinx_vi4.parallel.collective import anywhere, bounding_box, require, warn

#: Points of the plane, as x + iy.
type Points = NDArray[np.complex128]

# Points closer than this fraction of the plate's width are one: drawings often keep only seven digits.
_SAME_POINT = 1e-6
# An edge that leaves a curve more steeply does not follow it, however short the edge is.
_STEEPEST = 0.25
# The lists that each mesh's outline and holes were given as. Those are known to be closed.
_polygons: WeakKeyDictionary[Mesh, list[Any]] = WeakKeyDictionary()
# The stretches of each mesh's lines that pass over holes, as rows of start, end and middle.
_bridges: WeakKeyDictionary[Mesh, Points] = WeakKeyDictionary()


@dataclass(frozen=True)
class Circle:
    """A curve for ``mesh_shape``, and for the ``where`` of a support or a load.

    Args:
        centre: A point ``(x, y)``.
        radius: A positive number.
    """

    centre: tuple[float, float]
    radius: float

    def __post_init__(self) -> None:
        try:
            (x, y), radius = map(float, self.centre), float(self.radius)
        except (TypeError, ValueError):
            raise TypeError(f"Circle takes a centre (x, y) and a number, but was given {self}.") from None
        if not (np.isfinite([x, y, radius]).all() and radius > 0):
            raise ValueError(f"Circle needs a finite centre and a finite, positive radius, but is {self}.")
        object.__setattr__(self, "centre", (x, y))
        object.__setattr__(self, "radius", radius)


type Curve = Circle | ArrayLike


def is_point_list(given: Any) -> bool:
    is_list = isinstance(given, list | tuple) or (isinstance(given, np.ndarray) and given.ndim > 0)
    return is_list and len(given) > 0 and np.ndim(given[0]) > 0


def checked_curve(comm: MPI.Comm, name: str, curve: Any, least: int) -> Circle | Points:
    """A circle or at least so many points, the same on every rank. Collective."""
    if not anywhere(comm, isinstance(curve, Circle)):
        return checked_points(comm, name, curve, least) @ np.array([1, 1j])
    circle = curve if isinstance(curve, Circle) else None
    require(comm, circle == comm.bcast(circle), f"{name} differs between ranks. Give each the same Circle.")
    return curve


def resolution(low: Floats, high: Floats) -> float:
    """The distance within which points of a plate with this bounding box are one."""
    return float(_SAME_POINT * (high - low).max() + 16 * EPSILON * np.abs([low, high]).max())


def place_text(point: complex) -> str:
    return point_text(np.array([point.real, point.imag]))


def remember_drawing(mesh: Mesh, rims: list[Any], bridges: Points) -> None:
    _polygons[mesh], _bridges[mesh] = rims, bridges


def passes_over_hole(mesh: Mesh, curve: Circle | Points) -> bool:
    """Whether a circle or a polyline follows one of the mesh's lines over a hole. Collective."""
    if not len(bridges := _bridges.get(mesh, np.empty(0))):
        return False
    if isinstance(curve, Circle):
        offsets = np.abs(bridges - complex(*curve.centre))[None] - curve.radius
    else:
        starts, sides = curve[:-1, None, None], np.diff(curve)[:, None, None]
        offsets = starts + sides * ((bridges - starts) / sides).real.clip(0, 1) - bridges
    return bool((np.abs(offsets) <= _tolerance(mesh)).all(axis=2).any())


def _tolerance(mesh: Mesh) -> float:
    return 2 * resolution(*bounding_box(mesh.comm, mesh.geometry.x[:, :2]))


def closed_if_polygon(mesh: Mesh, points: Any) -> Any:
    """The points, with the first again if they are the very list that gave the mesh's outline or a hole."""
    if anywhere(mesh.comm, any(points is polygon for polygon in _polygons.get(mesh, []))):
        return [*points, points[0]]
    return points


def edges_along(name: str, where: Any, mesh: Mesh, for_points: str) -> Mask:
    """The local facets that make up a circle or a polyline, all of which they must cover. Collective."""
    if not anywhere(mesh.comm, isinstance(where, Circle)):
        where = closed_if_polygon(mesh, where)
    curve, edges = checked_curve(mesh.comm, name, where, least=1), _Edges(mesh)
    if isinstance(curve, Circle):
        stretches = [edges.on_circle(curve)]
    else:
        sides = [(a, b) for a, b in pairwise(curve) if abs(b - a) > edges.tolerance]
        if not sides:
            raise ValueError(f"{name} has no length. {for_points}")
        stretches = [edges.on_segment(*side) for side in sides]
    chosen = entity_mask(mesh, 1, np.concatenate([facets for facets, _ in stretches]))
    if gaps := [gap for _, gap in stretches if gap is not None]:
        fault = "edges follow only in part" if anywhere(mesh.comm, chosen) else "no edges follow"
        raise ValueError(
            f"{name} is a curve that {fault}: the mesh has none along it at {place_text(gaps[0])}. Check its "
            f"coordinates, or give it to mesh_shape among the lines. {for_points}"
        )
    if not isinstance(curve, Circle) and _lacks_last_side(mesh, edges, curve, chosen):
        warn(
            f"{name} is read as an open polyline, so the side from {place_text(curve[-1])} back to "
            f"{place_text(curve[0])} is left out. To include it, repeat the first point at the end. To leave "
            "it out on purpose, split the polyline between two entries."
        )
    return chosen


class _Edges:
    """A mesh's local edges. Its methods give those on a curve, and a point of it that they miss, if any.

    Where one of the mesh's lines passes over a hole, nothing is missed.
    """

    def __init__(self, mesh: Mesh) -> None:
        self._comm = mesh.comm
        reference = along_edges(mesh, np.array([0, 1, 0.5])).reshape(-1, 2)
        x, y = positions(mesh, reference, local_cells(mesh))
        points = np.empty((len(boundary_facets(mesh)), 3), complex)
        points[entities_of_cells(mesh, 1).ravel()] = (x + 1j * y).reshape(-1, 3)
        self._count = len(points)
        points = np.vstack([points, _bridges.get(mesh, points[:0])])
        self._points, self._lengths = points, np.abs(points[:, 1] - points[:, 0])
        self.tolerance = _tolerance(mesh)

    def on_segment(self, start: complex, end: complex) -> tuple[Ints, complex | None]:
        length = abs(end - start)
        direction = (end - start) / length
        local = (self._points - start) / direction
        is_between = np.abs(local.real - length / 2) <= length / 2 + self.tolerance
        facets = np.flatnonzero(self._follow(local.imag) & is_between.all(axis=1))
        spans = np.sort(local.real[facets, :2])
        kept = self._nearest(spans, local.imag[facets])
        facets, gap = facets[kept], self._first_gap(spans[kept], length)
        return facets[facets < self._count], None if gap is None else start + gap * direction

    def on_circle(self, circle: Circle) -> tuple[Ints, complex | None]:
        """Straight edges count too, if they join neighbouring vertices and turn as gently as an octagon's."""
        centre, radius = complex(*circle.centre), circle.radius
        local = self._points - centre
        offsets = np.abs(local) - radius
        facets = np.flatnonzero(self._follow(offsets[:, :2]))
        start, end, _ = local[facets].T
        turns = np.angle(end / start)
        firsts = np.angle(np.where(turns > 0, start, end)) % (2 * np.pi)
        spans = radius * np.column_stack([firsts, firsts + np.abs(turns)])
        around = 2 * np.pi * radius
        vertices = np.concatenate(self._comm.allgather(spans.ravel() % around))
        vertices = np.sort(np.concatenate([vertices, vertices + around]))
        before, after = np.searchsorted(vertices, spans + self.tolerance * np.array([1, -1])).T
        is_chord = (np.abs(turns) < CORNER) & (after <= before)
        is_arc = np.abs(offsets[facets, 2]) <= 0.1 * radius * (1 - np.cos(turns / 2))
        kept = np.flatnonzero(is_chord | is_arc)
        kept = kept[self._nearest(spans[kept], offsets[facets[kept], :2])]
        facets, spans = facets[kept], spans[kept]
        gap = self._first_gap(np.vstack([spans - around, spans]), around)
        missed = None if gap is None else centre + radius * np.exp(1j * gap / radius)
        return facets[facets < self._count], missed

    def _follow(self, offsets: Floats) -> Mask:
        """Given the signed distances from a curve of points on each edge."""
        is_near = (np.abs(offsets) <= self.tolerance).all(axis=1)
        return is_near & (np.ptp(offsets, axis=1) <= _STEEPEST * self._lengths)

    def _nearest(self, spans: Floats, offsets: Floats) -> Mask:
        """Of edges that run side by side, as where two curves cross at a small angle, the nearer."""
        middles, distances = spans.mean(axis=1), np.abs(offsets).max(axis=1)
        rivals = np.vstack(self._comm.allgather(np.column_stack([spans, distances])))
        order = np.argsort(middles)
        firsts, stops = np.searchsorted(middles[order], rivals[:, :2]).T
        counts = stops - firsts
        beside = np.arange(counts.sum()) + np.repeat(stops - np.cumsum(counts), counts)
        least = distances.copy()
        np.minimum.at(least, order[beside], np.repeat(rivals[:, 2], counts))
        # Both lips of a slit count.
        return distances <= 2 * least + _SAME_POINT * self.tolerance

    def _first_gap(self, spans: Floats, length: float) -> float | None:
        """The middle of the first part of (0, length) that no rank's intervals cover."""
        spans = np.vstack([*self._comm.allgather(spans), [(-np.inf, 0), (length, np.inf)]])
        starts, ends = spans[np.argsort(spans[:, 0])].T
        reached = np.maximum.accumulate(ends)[:-1]
        middles = ((reached + starts[1:]) / 2)[starts[1:] - reached > self.tolerance]
        return float(middles[0]) if len(middles) else None


def _lacks_last_side(mesh: Mesh, edges: _Edges, points: Points, chosen: Mask) -> bool:
    """Whether one more side would take a polyline right round the outline or a hole."""
    if abs(points[-1] - points[0]) <= edges.tolerance:
        return False
    facets, gap = edges.on_segment(points[-1], points[0])
    last = entity_mask(mesh, 1, facets)
    leaves_boundary = anywhere(mesh.comm, (chosen | last) & ~boundary_facets(mesh))
    return gap is None and not leaves_boundary and anywhere(mesh.comm, last & ~chosen)
