"""A mesh from a drawing.

The library CDT triangulates and refines, by Ruppert's method. It knows only straight edges, so it is given
the chords of arcs. The vertices that it adds to them are moved on to the arcs, and it runs again.
Sharp corners are kept from it, behind shields.
"""

from collections.abc import Iterable
from dataclasses import replace
from numbers import Real
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx.mesh import GhostMode, Mesh, create_cell_partitioner, create_mesh

from dolfinx_vi4.arrays import Floats, Ints, Mask
from dolfinx_vi4.data.curves import (
    Circle,
    Curve,
    Points,
    checked_curve,
    is_point_list,
    place_text,
    remember_drawing,
)
from dolfinx_vi4.io.drawing import STRAIGHT, Drawing, Stroke, as_rows, drawing_of
from dolfinx_vi4.io.meshes.cell_arrays import coordinate_element, edge_keys
from dolfinx_vi4.io.sharp_corners import shielded, with_fans
from dolfinx_vi4.mesh.checks import check_mesh
from dolfinx_vi4.parallel.collective import failing_together, require

# Refinement keeps the first mesh's domain. Quartics of this angle are within 10⁻⁷ radii of their circle.
_CURVED_DEGREE, _LONGEST_ARC = 4, np.pi / 8
_LEAST_ANGLE, _GREATEST_ANGLE = np.radians([28, 135])
# Refinement stops at this share of the plate's width, so that it is sure to end.
_SHORTEST = 1e-10
# Without a size, edges are at most this fraction of the plate's width, so that a first solve has unknowns.
_COARSE = 1 / 3
# Few triangles of this area, in units of size², have an edge that is longer than size.
_LARGEST_AREA = 0.3
# An arc may take this share of the angles at its ends from a cell.
_MOST_BULGE = 0.45
_MOST_VERTICES, _MOST_ROUNDS = 20_000_000, 60
# A box round the plate, in its unit. Without one, the points along a side of the convex hull form flat
# triangles outside it, and CDT cannot split that side.
_BOX = 4.0 * np.array([(-1, -1), (1, -1), (1, 1), (-1, 1)])
# The vertices before the drawing's: CDT's own triangle round all the others, and the box.
_FRAME = 3 + len(_BOX)


def mesh_shape(
    outline: Curve,
    holes: Iterable[Curve] = (),
    lines: Iterable[Curve] = (),
    size: float | None = None,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> Mesh:
    """A mesh of good triangles whose edges follow every curve. Collective.

    Each curve is a ``Circle`` or a list of points ``(x, y)``, the same on every rank. Cells are smaller where
    curves are small or near each other. With a circle they are curved, of degree 4.

    Args:
        outline: A circle, or a polygon's corners in either order. The first may be repeated at the end.
        holes: More such curves, inside the outline. They must touch neither it nor each other.
        lines: Circles and polylines on the plate, for supports, loads or changes of material. They may end
            on other curves, cross each other and pass over holes. A polyline is closed if it ends at its
            first point.
        size: The greatest length of an edge. ``None`` gives a coarse mesh, for ``adapt``.
        comm: The ranks that share the mesh. Rank 0 makes it.

    Raises:
        ValueError: On every rank, if the curves do not describe one plate.
    """
    with failing_together(comm):
        holes, lines = _listed("holes", holes), _listed("lines", lines)
        if size is not None and (isinstance(size, bool) or not isinstance(size, Real)):
            raise TypeError(f"size must be a number or None, not {size!r}.")
        if size is not None and not size > 0:
            raise ValueError(f"size must be positive, not {size}.")
    given = len(holes), len(lines), size
    require(comm, given == comm.bcast(given), "holes, lines and size must be the same on every rank.")
    named = [("outline", outline, True)]
    named += [(f"holes[{index}]", hole, True) for index, hole in enumerate(holes)]
    named += [(f"lines[{index}]", line, False) for index, line in enumerate(lines)]
    strokes = [
        Stroke(name, checked_curve(comm, name, curve, least=3 if is_rim else 2), is_rim)
        for name, curve, is_rim in named
    ]
    is_curved = any(isinstance(stroke.shape, Circle) for stroke in strokes)
    element = coordinate_element("triangle", _CURVED_DEGREE if is_curved else 1)
    reference = element.basix_element.points
    points, cells = np.empty((0, 2)), np.empty((0, len(reference)), np.int64)
    bridges = None
    with failing_together(comm):
        if comm.rank == 0:
            on_plate, over_holes = drawing_of(strokes)
            points, cells = _nodes(*_triangulated(on_plate, size), reference)
            bridges = _ends_and_middles(over_holes)
    partitioner = create_cell_partitioner(GhostMode.shared_facet, 2) if comm.size > 1 else None
    mesh = create_mesh(comm, cells, ufl.Mesh(element), points, partitioner)
    check_mesh(mesh)
    mesh.topology.create_connectivity(1, 2)
    remember_drawing(mesh, [outline, *holes], comm.bcast(bridges))
    return mesh


def _listed(name: str, curves: Any) -> list[Any]:
    """One curve stands for a list of it."""
    if isinstance(curves, Circle):
        return [curves]
    if isinstance(curves, str) or not isinstance(curves, Iterable):
        raise TypeError(
            f"{name} must be a list of curves, each a Circle or a list of points, not {curves!r}."
        )
    listed = list(curves)
    starts_with_point = listed and isinstance(listed[0], Iterable) and not is_point_list(listed[0])
    return [curves] if starts_with_point else listed


def _ends_and_middles(drawing: Drawing) -> Points:
    """A row for each edge, with arcs divided as a mesh's are."""
    drawing = drawing.divided(_parts(drawing.turns / _LONGEST_ARC))
    middles = drawing.along(np.arange(len(drawing.ends)), 0.5)
    return drawing.origin + np.column_stack([drawing.points[drawing.ends], middles])


def _triangulated(drawing: Drawing, size: float | None) -> tuple[Drawing, Ints]:
    """The drawing with the mesh's vertices, and its edges cut at them; and anticlockwise triangles."""
    # An arc gets two parts at least, or its chord could be another edge too.
    drawing = drawing.divided(
        _parts(drawing.turns / _LONGEST_ARC).clip(min=1 + (drawing.circles != STRAIGHT))
    )
    extent = np.ptp(as_rows(drawing.points), axis=0)
    size = _COARSE * extent.max() if size is None else min(size, extent.max())
    if extent.prod() > _MOST_VERTICES * _LARGEST_AREA * size**2:
        raise ValueError(
            f"size = {size:.3g} is too small for a plate that is {extent.max():.3g} wide: it would take tens "
            "of millions of cells. Check its units."
        )
    drawing, spokes = shielded(drawing, _has_plate_to_left(drawing), size)
    drawing = drawing.divided(_parts(drawing.lengths / size))
    for _ in range(_MOST_ROUNDS):
        drawing = _uncrowded(drawing)
        drawing, triangles, trouble = _refined(drawing, _LARGEST_AREA * size**2)
        if len(trouble):
            continue
        count = len(drawing.points)
        drawing = _mended(drawing, triangles, size)
        if not len(trouble := drawing.points[count:]):
            return with_fans(drawing, triangles, spokes)
    raise _too_close(trouble[0] + drawing.origin)


def _too_close(place: complex) -> ValueError:
    return ValueError(
        f"The drawing cannot be meshed near {place_text(place)}, where curves all but "
        "touch. Move them apart, or let them cross at a larger angle."
    )


def _parts(ratios: Floats) -> Ints:
    return np.ceil(ratios * (1 - 1e-10)).astype(int).clip(min=1)


def _uncrowded(drawing: Drawing) -> Drawing:
    """With arcs halved until their chords can stand for them."""
    for _ in range(_MOST_ROUNDS):
        if not (crowded := _crowded_arcs(drawing)).any():
            return drawing
        drawing = drawing.divided(1 + crowded)
    raise _too_close(drawing.points[-1] + drawing.origin)


def _crowded_arcs(drawing: Drawing) -> Mask:
    """Those with a point between arc and chord, or nearly so. Their chords might cross other edges."""
    from scipy.spatial import KDTree  # slow to import

    arcs, crowded = np.flatnonzero(drawing.circles != STRAIGHT), np.zeros(len(drawing.ends), bool)
    on_curves = drawing.points[np.unique(drawing.ends)]
    start, end = drawing.points[drawing.ends[arcs]].T
    near = KDTree(as_rows(on_curves)).query_ball_point(as_rows((start + end) / 2), np.abs(end - start) / 2)
    rows = np.repeat(np.arange(len(arcs)), [len(each) for each in near])
    points = on_curves[[point for each in near for point in each]]
    # Seen from the arc itself, the directions from its start and to its end differ by half its turn.
    bends = (end[rows] - points) * np.conj(points - start[rows])
    crowded[arcs[rows[(bends != 0) & (np.abs(np.angle(bends)) < drawing.turns[arcs[rows]])]]] = True
    return crowded


def _mesher(drawing: Drawing) -> Any:
    """CDT's constrained Delaunay triangulation of the points and chords."""
    try:
        import pythoncdt as cdt
    except ImportError as error:
        raise ImportError(f"mesh_shape needs PythonCDT: pip install pythoncdt. ({error})") from None

    mesher = cdt.Triangulation(
        cdt.VertexInsertionOrder.AUTO, cdt.IntersectingConstraintEdges.NOT_ALLOWED, 0.0
    )
    mesher.insert_vertices(np.vstack([_BOX, as_rows(drawing.points / drawing.unit)]))
    mesher.insert_edges(np.ascontiguousarray(drawing.ends + len(_BOX), np.uint32))
    return mesher


def _triangles(mesher: Any, drawing: Drawing) -> Ints:
    return mesher.triangles_array()["vertices"][_on_plate(mesher, drawing)].astype(np.int64) - _FRAME


def _has_plate_to_left(drawing: Drawing) -> Mask:
    """For each of the drawing's rays."""
    fine = _uncrowded(drawing)
    sides = _sides(_triangles(_mesher(fine), fine)).reshape(-1, 2)
    # Division keeps the edges in order, so these are the first parts of the drawing's own rays.
    rays = fine.rays[fine.rays[:, 0] < len(drawing.points)]
    digits = np.array([len(fine.points), 1])
    return np.isin(rays @ digits, sides @ digits)


def _refined(drawing: Drawing, largest_area: float) -> tuple[Drawing, Ints, Points]:
    """One run of CDT: the new drawing, its triangles, and the new vertices, moved on to arcs."""
    mesher, unit = _mesher(drawing), drawing.unit
    from pythoncdt import RefinementCriterion

    for criterion, threshold in (
        (RefinementCriterion.LARGEST_AREA, largest_area / unit**2),
        (RefinementCriterion.SMALLEST_ANGLE, _LEAST_ANGLE),
    ):
        outside = np.flatnonzero(~_on_plate(mesher, _as_cut(mesher, drawing)[0]))
        mesher.refine_triangles(_MOST_VERTICES, criterion, threshold, set(outside.tolist()), _SHORTEST)
    cut, parents = _as_cut(mesher, drawing)
    is_moved = (cut.circles != STRAIGHT) & (cut.ends[:, 0] >= len(drawing.points))
    moved, arcs = cut.ends[is_moved, 0], parents[is_moved]
    start, end = drawing.points[drawing.ends[arcs]].T
    cut.points[moved] = drawing.along(arcs, ((cut.points[moved] - start) / (end - start)).real)
    return cut, _triangles(mesher, cut), cut.points[moved]


def _as_cut(mesher: Any, drawing: Drawing) -> tuple[Drawing, Ints]:
    """The drawing with the mesher's vertices and constrained edges, and the old edge that each lies on."""
    points = drawing.unit * mesher.vertices_array().view(complex)[_FRAME:]
    wholes = mesher.piece_to_originals
    pairs = [(piece, wholes.get(piece, [piece])[0]) for piece in mesher.fixed_edges]
    table = np.array(sorted((piece.v1, piece.v2, whole.v1, whole.v2) for piece, whole in pairs)) - _FRAME
    ends, parents = table[:, :2], _edges_at(drawing, table[:, 2:])
    is_reversed = (np.diff(points[ends]) / np.diff(points[drawing.ends[parents]])).real < 0
    return drawing.with_edges(points, np.where(is_reversed, ends[:, ::-1], ends), parents), parents


def _on_plate(mesher: Any, drawing: Drawing) -> Mask:
    """Which of the mesher's triangles are reached from outside by crossing one rim."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    table = mesher.triangles_array()
    triangles, neighbours = table["vertices"].astype(np.int64) - _FRAME, table["neighbors"].astype(np.int64)
    is_rim = np.append(drawing.is_rim, False)[_edges_at(drawing, _sides(triangles))]
    cells, sides = np.nonzero(~is_rim & (neighbours < len(table)))
    links = coo_array((np.ones(len(cells), bool), (cells, neighbours[cells, sides])), (len(table),) * 2)
    regions = connected_components(links, directed=False)[1]
    is_outside = regions == regions[triangles.min(axis=1).argmin()]
    return regions == regions[neighbours[is_rim & is_outside[:, None]][0]]


def _sides(triangles: Ints) -> Ints:
    """(cell, side, end): side k runs from corner k to the next."""
    return np.stack([triangles, np.roll(triangles, -1, axis=1)], axis=2)


def _edges_at(drawing: Drawing, pairs: Ints) -> Ints:
    """The drawing's edge that joins each pair of points, or −1."""
    count = len(drawing.points)
    keys, wanted = (edge_keys(ends[..., 0], ends[..., 1], count) for ends in (drawing.ends, pairs))
    order = np.argsort(keys)
    edges = order.take(np.searchsorted(keys[order], wanted), mode="clip")
    return np.where(keys[edges] == wanted, edges, -1)


def _shapes(drawing: Drawing, triangles: Ints) -> tuple[Floats, Points]:
    """The length of each side, and where the opposite corner lies if the side runs from 0 to 1."""
    corners = drawing.points[triangles]
    sides = np.roll(corners, -1, axis=1) - corners
    return np.abs(sides), (np.roll(corners, 1, axis=1) - corners) / sides


def _mended(drawing: Drawing, triangles: Ints, size: float) -> Drawing:
    """With a point on each side that is too long, faces too blunt an angle, or bends far into its cell."""
    sides, (lengths, apexes) = _sides(triangles), _shapes(drawing, triangles)
    edges, angles = _edges_at(drawing, sides), np.angle(apexes)
    is_long = lengths > size * (1 + 1e-9)
    is_blunt = np.roll(angles, 1, axis=1) > _GREATEST_ANGLE
    runs_back = drawing.ends[edges, 0] != triangles
    room = _MOST_BULGE * np.minimum(angles, np.roll(angles, -1, axis=1))
    bulges = runs_back & (drawing.turns[edges] / 2 > room)
    # The foot of a blunt corner's altitude leaves two right angles.
    fractions = np.where(is_blunt, np.where(runs_back, 1 - apexes.real, apexes.real), 0.5)
    to_cut = (is_long | is_blunt | bulges) & (edges >= 0)
    cut, firsts = np.unique(edges[to_cut], return_index=True)
    divided = drawing.divided(1 + np.isin(np.arange(len(drawing.ends)), cut))
    divided.points[len(drawing.points) :] = drawing.along(cut, fractions[to_cut][firsts])
    middles = np.unique(drawing.points[sides[is_long & (edges < 0)]].mean(axis=1))
    return replace(divided, points=np.concatenate([divided.points, middles]))


def _nodes(drawing: Drawing, triangles: Ints, reference: Floats) -> tuple[Floats, Ints]:
    """The coordinates and the cells of a Lagrange geometry with these equally spaced reference nodes.

    A side with the barycentric coordinates λ and μ, whose arc lies d(t) off its chord, moves its cell by
    λμ d(t)/(t(1 − t)) with t = (1 + μ − λ)/2. That is smooth, and so keeps the elements' order of accuracy.
    """
    # With rising vertices, both cells at an edge run along it the same way.
    triangles = np.sort(triangles)
    weights = np.column_stack([1 - reference.sum(axis=1), reference]).round(12)
    corners = drawing.points[triangles]
    nodes = corners[:, :1] + (corners[:, 1:] - corners[:, :1]) @ weights[:, 1:].T
    nodes[:, :3] = corners
    count = len(drawing.points)
    numbers = np.empty(nodes.shape, np.int64)
    numbers[:] = count + np.arange(nodes.size).reshape(nodes.shape)
    numbers[:, :3] = triangles
    pairs = np.array([(1, 2), (0, 2), (0, 1)])
    keys = edge_keys(triangles[:, pairs[:, 0]], triangles[:, pairs[:, 1]], count)
    shared = np.unique(keys, return_inverse=True)[1].reshape(keys.shape)
    for side, pair in enumerate(pairs):
        first, second = weights[:, pair].T
        inner = np.flatnonzero(first * second)
        on_side = inner[weights[inner, side] == 0]
        numbers[:, on_side] = count + nodes.size + len(on_side) * shared[:, [side]] + np.arange(len(on_side))

        edges = _edges_at(drawing, triangles[:, pair])
        cells = np.flatnonzero(np.append(drawing.circles, STRAIGHT)[edges] != STRAIGHT)
        arcs, t = edges[cells, None], (1 + second[inner] - first[inner]) / 2
        t = np.where(drawing.ends[arcs, 0] == triangles[cells, pair[0], None], t, 1 - t)
        start, end = drawing.points[drawing.ends[arcs, 0]], drawing.points[drawing.ends[arcs, 1]]
        offsets = drawing.along(arcs, t) - start - t * (end - start)
        nodes[np.ix_(cells, inner)] += (first * second)[inner] * offsets / (t * (1 - t))
    _, firsts, cells = np.unique(numbers, return_index=True, return_inverse=True)
    return as_rows(nodes.ravel()[firsts] + drawing.origin), cells.reshape(nodes.shape)
