"""What a picture marks on the plate: supports, loads and active sets. Each is gathered on rank 0."""

from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from dolfinx_vi4.arrays import Floats, Mask
from dolfinx_vi4.data.markers import NamedEdges
from dolfinx_vi4.discrete.discrete_plate import DiscretePlate, PlateSolution
from dolfinx_vi4.discrete.discrete_problem import DiscreteProblem, Solution
from dolfinx_vi4.io.raster import Raster
from dolfinx_vi4.model.loads import PatchLoad
from dolfinx_vi4.model.supports import Clamped, ElasticSupport, Guided, Resting, SimplySupported

BOUNDS = {1: ("upper", "#d1495b"), -1: ("lower", "#00629b")}  # by their value in an active set
_RESTING, _LOAD = "#1b9e77", "#e66101"
# Kinds differ in their dashes as well as their colours, so that they can be told apart in grey.
_EDGE_STYLES: dict[type, dict[str, Any]] = {
    Clamped: {"label": "clamped", "color": "black", "linewidth": 3.5},
    SimplySupported: {"label": "simply supported", "color": "#444444", "linewidth": 2.5, "dashes": (3, 1.2)},
    Guided: {"label": "guided", "color": "#7b3294", "linewidth": 2.5, "dashes": (5, 1, 1, 1)},
    Resting: {"label": "resting", "color": _RESTING, "linewidth": 1.8},
    ElasticSupport: {"label": "elastic support", "color": "#a6761d", "linewidth": 4.5, "dashes": (0.4, 0.6)},
}
_POINT = {"linestyle": "", "markersize": 8, "markeredgecolor": "white", "markeredgewidth": 0.8}
_PIN_STYLE = {"label": "point support", "color": "black", "marker": "^", **_POINT}
_SPRING_STYLE = {"label": "point spring", "color": "#a6761d", "marker": "D", **_POINT}


class Marking(NamedTuple):
    """Points (n, 2), with a row of NaN between separate lines, and the arguments of ``Axes.plot``."""

    points: Floats
    style: dict[str, Any]


class Dots(NamedTuple):
    """The vertices of an active set, with at most one in each pixel.

    Attributes:
        forces: The sum over each pixel, if the set has forces.
        total: Their sum over all vertices.
    """

    label: str
    colour: str
    points: Floats
    forces: Floats | None
    total: float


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


def contact_dots(solution: Solution, raster: Raster) -> list[Dots]:
    """The vertices on a ``Resting`` support, and those on each obstacle. Collective."""
    forces, sides, dots = solution.contact_force, solution.contact_set.x.array.copy(), []
    facets = [term.facets for term in solution.problem.bounds.resting]
    if facets and isinstance(solution, PlateSolution):
        rests = np.zeros(len(sides), bool)
        rests[fem.locate_dofs_topological(forces.function_space, 1, np.concatenate(facets))] = True
        rests &= (sides < 0) & (forces.x.array == 0)
        dots = _dots(raster, forces, rests, solution.support_reactions, "on a resting support", _RESTING)
        sides[rests] = 0
    owned = forces.x.array[: forces.function_space.dofmap.index_map.size_local]
    for side, (name, colour) in BOUNDS.items():
        # With bounds at every node, some of the force falls on vertices beside the contact set.
        total = solution.problem.mesh.comm.allreduce(float(owned[side * owned < 0].sum()))
        found = _dots(raster, forces, sides == side, forces, f"on the {name} bound", colour)
        dots += [each._replace(total=total) for each in found]
    return dots


def control_dots(sides: fem.Function, raster: Raster) -> list[Dots]:
    """The vertices at which the control is at each bound. Collective."""
    dots = []
    for side, (name, colour) in BOUNDS.items():
        dots += _dots(raster, sides, sides.x.array == side, None, f"control on its {name} bound", colour)
    return dots


def _dots(
    raster: Raster, like: fem.Function, chosen: Mask, forces: fem.Function | None, name: str, colour: str
) -> list[Dots]:
    space = like.function_space
    vertices = np.flatnonzero(chosen[: space.dofmap.index_map.size_local])
    values = np.zeros(len(vertices)) if forces is None else forces.x.array[vertices]
    count, total = (space.mesh.comm.allreduce(each, MPI.SUM) for each in (len(vertices), float(values.sum())))
    points, sums = raster.merged(space.tabulate_dof_coordinates()[vertices, :2], values)
    label = f"{name}: {count:,} {'vertex' if count == 1 else 'vertices'}"
    return [Dots(label, colour, points, None if forces is None else sums, total)] if count else []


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
