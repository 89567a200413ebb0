"""What a picture marks on the plate: supports, loads and active sets. Each is gathered on rank 0."""

from typing import Any, NamedTuple

import numpy as np
from dolfinx import fem

from dolfinx_vi4.arrays import Floats
from dolfinx_vi4.data.markers import NamedEdges
from dolfinx_vi4.discrete.discrete_plate import DiscretePlate, PlateSolution
from dolfinx_vi4.discrete.discrete_problem import DiscreteProblem, Solution
from dolfinx_vi4.io.raster import Raster
from dolfinx_vi4.model.loads import PatchLoad
from dolfinx_vi4.model.supports import Clamped, ElasticSupport, Guided, Resting, SimplySupported

BOUNDS = {1: ("upper", "#d1495b"), -1: ("lower", "#00629b")}  # by their value in an active set
RESTING, _LOAD = "#1b9e77", "#e66101"
# Kinds differ in their dashes as well as their colours, so that they can be told apart in grey.
_EDGE_STYLES: dict[type, dict[str, Any]] = {
    Clamped: {"label": "clamped", "color": "black", "linewidth": 3.5},
    SimplySupported: {"label": "simply supported", "color": "#444444", "linewidth": 2.5, "dashes": (3, 1.2)},
    Guided: {"label": "guided", "color": "#7b3294", "linewidth": 2.5, "dashes": (5, 1, 1, 1)},
    Resting: {"label": "resting", "color": RESTING, "linewidth": 1.8},
    ElasticSupport: {"label": "elastic support", "color": "#a6761d", "linewidth": 4.5, "dashes": (0.4, 0.6)},
}
_POINT = {"linestyle": "", "markersize": 8, "markeredgecolor": "white", "markeredgewidth": 0.8}
_PIN_STYLE = {"label": "point support", "color": "black", "marker": "^", **_POINT}
_SPRING_STYLE = {"label": "point spring", "color": "#a6761d", "marker": "D", **_POINT}
_SINGULAR_STYLE = {
    "label": "singular point",
    "color": "#e7298a",
    "marker": "o",
    "fillstyle": "none",
    "linestyle": "",
}


class Marking(NamedTuple):
    """Points (n, 2), with a row of NaN between separate lines, and the arguments of ``Axes.plot``."""

    points: Floats
    style: dict[str, Any]


class Dots(NamedTuple):
    """The vertices of an active set, with at most one in each pixel."""

    label: str
    colour: str
    points: Floats


def supports_and_loads(plate: DiscreteProblem, u: fem.Function, raster: Raster) -> list[Marking]:
    """Collective."""
    if not isinstance(plate, DiscretePlate):
        return []
    markings = []
    for kind, style in _EDGE_STYLES.items():
        terms = [term for entry, term in plate.supports if isinstance(entry, kind)]
        facets = [term.line_facets for term in terms] + [bc.facets for term in terms for bc in term.bcs]
        facets += [moment.facets for term in terms if (moment := term.edge_moment(u)) is not None]
        if facets:
            markings.append(Marking(_joined(raster.edges(np.concatenate(facets))), style))
    for entry, term in plate.loads:
        if isinstance(entry, PatchLoad):
            points, label = np.vstack([term.force_points, term.force_points[:1]]), "patch load"
        else:
            points = _joined(
                raster.edges(entry.where.facets)
                if isinstance(entry.where, NamedEdges)
                else term.line_segments
            )
            label = "line load" if term.edge_moment(u) is None else "edge moment"
        dashes = {"patch load": (), "line load": (4, 1), "edge moment": (1, 1)}[label]
        markings.append(Marking(points, {"label": label, "color": _LOAD, "linewidth": 1.5, "dashes": dashes}))
    for term in plate.supports.terms:
        markings.append(Marking(term.force_points, _PIN_STYLE if term.is_rigid else _SPRING_STYLE))
    markings.append(
        Marking(
            plate.point_loads.force_points, {"label": "point load", "color": _LOAD, "marker": "X", **_POINT}
        )
    )
    return [marking for marking in markings if len(marking.points)]


def singular_points(solution: Solution) -> list[Marking]:
    """Those at which the moments are infinite. Collective."""
    if not isinstance(solution, PlateSolution):
        return []
    points = solution.singular_points.points[solution.singular_points.exponents <= 1]
    # Every corner of a polygon that stands for a circle may be one.
    size = min(13, max(200 / max(len(points), 1), 4))
    return [Marking(points, _SINGULAR_STYLE | {"markersize": size})] if len(points) else []


def control_dots(sides: fem.Function, raster: Raster) -> list[Dots]:
    """The vertices at which the control is at each bound. Collective."""
    space, dots = sides.function_space, []
    for side, (name, colour) in BOUNDS.items():
        vertices = np.flatnonzero(sides.x.array[: space.dofmap.index_map.size_local] == side)
        points, _ = raster.merged(space.tabulate_dof_coordinates()[vertices, :2], np.zeros(len(vertices)))
        if count := space.mesh.comm.allreduce(len(vertices)):
            label = f"control on its {name} bound: {count:,} {'vertex' if count == 1 else 'vertices'}"
            dots.append(Dots(label, colour, points))
    return dots


def _joined(edges: Floats) -> Floats:
    """Edges (edge, point, 2) as long lines, along which dashes run on however short the edges are."""
    at_end: dict[bytes, list[tuple[int, bool]]] = {}
    for edge, points in enumerate(edges):
        for is_last in (False, True):
            at_end.setdefault(points[-1 if is_last else 0].tobytes(), []).append((edge, is_last))
    parts, is_drawn = [np.empty((0, 2))], np.zeros(len(edges), bool)
    # Open lines start from their ends, and what then remains is closed.
    for vertex in sorted(at_end, key=lambda vertex: len(at_end[vertex]) == 2):
        while not all(is_drawn[edge] for edge, _ in at_end[vertex]):
            here = vertex
            while onward := [entry for entry in at_end[here] if not is_drawn[entry[0]]]:
                edge, is_backwards = onward[0]
                is_drawn[edge] = True
                parts.append(edges[edge, :: -1 if is_backwards else 1])
                here = parts[-1][-1].tobytes()
            parts.append(np.full((1, 2), np.nan))
    return np.concatenate(parts)
