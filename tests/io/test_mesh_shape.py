"""Meshes from drawings, and curves as ``where``."""

import warnings

import basix
import numpy as np
import pytest

import dolfinx_vi4 as vi4
from cases import COMM, square
from cases.exact_solutions import EXAMPLES, Example, radial
from dolfinx_vi4.data.markers import select_facets
from dolfinx_vi4.mesh import cells

SQUARE = [(0, 0), (1, 0), (1, 1), (0, 1)]
RIM = vi4.Circle((0, 0), 1)


def area_of(mesh):
    points, weights = basix.make_quadrature(basix.CellType.triangle, 8)
    jacobians = cells.jacobians(mesh, points, cells.owned_cells(mesh))
    return COMM.allreduce((np.abs(cells.determinants(jacobians)) @ weights).sum())


def length_along(mesh, where):
    facets = select_facets("where", where, mesh)
    t, weights = basix.make_quadrature(basix.CellType.interval, 8)
    lengths = np.zeros(cells.entities_of_cells(mesh, 1).max(initial=0) + 1)
    for edge, (start, end) in enumerate(cells.reference_corners(mesh)[cells.edge_ends(mesh)]):
        jacobians = cells.jacobians(mesh, start + t * (end - start), cells.local_cells(mesh))
        speeds = np.hypot(*np.einsum("iacp,a->icp", jacobians, end - start))
        lengths[cells.entities_of_cells(mesh, 1)[:, edge]] = speeds @ weights
    return COMM.allreduce(lengths[facets[facets < mesh.topology.index_map(1).size_local]].sum())


def sides_and_angles(mesh):
    x, y = cells.cell_nodes(mesh, cells.owned_cells(mesh))[..., :3]
    corners = np.vstack(COMM.allgather(x + 1j * y))
    sides = np.roll(corners, -1, axis=1) - corners
    return np.abs(sides), np.degrees(np.abs(np.angle(-sides / np.roll(sides, 1, axis=1)))), corners


def length_of(curve):
    if isinstance(curve, vi4.Circle):
        return 2 * np.pi * curve.radius
    return np.hypot(*np.diff(curve, axis=0).T).sum()


def distances_to_pieces(curve, points):
    """A row for a circle, or for each side of the polygon."""
    if isinstance(curve, vi4.Circle):
        return np.abs(np.abs(points - complex(*curve.centre)) - curve.radius)[None]
    starts = (np.asarray(curve) @ [1, 1j])[:, None]
    sides = np.roll(starts, -1) - starts
    starts, sides = starts[sides != 0, None], sides[sides != 0, None]
    return np.abs(starts + sides * ((points - starts) / sides).real.clip(0, 1) - points)


def check_angles(mesh, curves):
    """No cell is blunt, and a thin one has its tip where curves meet."""
    sides, angles, corners = sides_and_angles(mesh)
    assert angles.max() < 124.1
    thin = np.flatnonzero(angles.min(axis=1) < 27.9)
    tips = corners[thin, angles[thin].argmin(axis=1)]
    distances = np.vstack([distances_to_pieces(curve, tips) for curve in curves])
    assert ((distances < 1e-4 * sides[thin].max(axis=1)).sum(axis=0) >= 2).all()


def ray(degrees, start, end):
    """Part of a line through the middle of the square."""
    return 0.5 + np.outer([start, end], [np.cos(np.radians(degrees)), np.sin(np.radians(degrees))])


def polygon(radii):
    angles = np.linspace(0, 2 * np.pi, len(radii), endpoint=False)
    return np.column_stack([radii * np.cos(angles), radii * np.sin(angles)])


def random_drawing(seed):
    """Its outline, holes, lines and area, and its unit of length."""
    rng = np.random.default_rng(seed)
    unit = 10 ** rng.uniform(-6, 3)
    origin = unit * rng.choice([0, 1, 1e4]) * np.exp(2j * np.pi * rng.random())

    def placed(points):
        points = origin + unit * np.asarray(points)
        return np.stack([points.real, points.imag], axis=-1)

    def closed_curve(centre, radius, count):
        if rng.random() < 0.5:
            return vi4.Circle(placed(centre), unit * radius), np.pi * radius**2, centre + radius
        turns = (np.arange(count) + rng.uniform(-0.2, 0.2, count)) / count * rng.choice([-1, 1])
        spokes = radius * rng.uniform(0.8, 1, count) * np.exp(2j * np.pi * turns)
        area = abs((spokes.conj() * np.roll(spokes, -1)).imag.sum()) / 2
        corners = centre + (spokes if rng.random() < 0.5 else np.append(spokes, spokes[0]))
        return placed(corners), area, corners[0]

    outline, area, on_outline = closed_curve(0, 1, rng.integers(8, 14))
    holes = []
    for centre in rng.permutation([-0.4 + 0.3j, -0.4 - 0.3j, 0.45j])[: rng.integers(4)]:
        hole, hole_area, _ = closed_curve(centre, 10 ** rng.uniform(-3, -0.9), rng.integers(4, 7))
        holes, area = [*holes, hole], area - hole_area
    lines = [placed([0, on_outline]), placed(0.25 + rng.uniform(-0.2, 0.2, 3) + [-0.3j, 0.05j, 0.25j])]
    lines += [
        vi4.Circle(placed(rng.uniform(0.15, 0.35) - 0.1j), unit * rng.uniform(0.03, 0.25)) for _ in "ab"
    ]
    return outline, holes, [line for line in lines if rng.random() < 0.6], area * unit**2, unit


def check_random_drawing(seed):
    outline, holes, lines, area, unit = random_drawing(seed)
    size = None if seed % 3 else 0.15 * unit
    mesh = vi4.mesh_shape(outline, holes, lines, size)
    assert area_of(mesh) == pytest.approx(area, rel=1e-7, abs=0)
    for curve in [outline, *holes]:
        whole = curve if isinstance(curve, vi4.Circle) else [*curve, curve[0]]
        assert length_along(mesh, curve) == pytest.approx(length_of(whole), rel=1e-6, abs=0)
    for curve in lines:
        assert length_along(mesh, curve) == pytest.approx(length_of(curve), rel=1e-6, abs=0)
    assert sides_and_angles(mesh)[0].max() <= (size or unit) * (1 + 1e-6)
    check_angles(mesh, [outline, *holes, *lines])
    return mesh, outline, lines, area, unit


@pytest.mark.study
@pytest.mark.parametrize("seed", [pytest.param(0, marks=pytest.mark.key), *range(1, 9), 26, 36])
def test_random_drawings_have_their_area_and_lengths_and_good_angles(seed):
    check_random_drawing(seed)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [20, 60, 74])
def test_random_circles_that_nearly_touch_have_good_angles(seed):
    check_random_drawing(seed)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(16, 20))
def test_random_drawings_solve_and_balance_their_load(seed):
    mesh, outline, lines, area, unit = check_random_drawing(seed)
    supports = [vi4.Clamped(outline), *map(vi4.SimplySupported, lines)]
    plate = vi4.PlateProblem(mesh, load=1, stiffness=unit**4, supports=supports)
    assert 0 < vi4.maximum(plate.solve()).value < 1.1 / 64
    assert plate.reactions.sum() == pytest.approx(-area, rel=1e-5, abs=0)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("support", "data", "exact"),
    [
        (vi4.Clamped, {"load": -1000, "lower": -1}, EXAMPLES["C"].exact),
        (vi4.Clamped, {"load": 64}, lambda x: radial(x, 0, -2, 0, 1, load=64)),
        (
            vi4.SimplySupported,
            {"load": 64, "poisson": 0.3},
            lambda x: radial(x, 0, -2 * 3.3 / 1.3, 0, 5.3 / 1.3, load=64),
        ),
    ],
    ids=["on a floor", "clamped", "simply supported"],
)
def test_adapted_discs_have_the_error_asked_for_against_the_round_plate(support, data, exact):
    fine = vi4.PlateProblem(vi4.mesh_shape(RIM), supports=[support(RIM)], **data).adapt(1e-3)
    assert Example(None, None, exact).true_error(fine.u) < 1e-3
    assert length_along(fine.mesh, RIM) == pytest.approx(2 * np.pi)


@pytest.mark.slow
def test_a_ring_load_on_a_clamped_disc_has_its_closed_form():
    ring = vi4.Circle((0, 0), 0.5)
    plate = vi4.PlateProblem(vi4.mesh_shape(RIM, lines=[ring]), loads=[vi4.LineLoad(ring, 1)]).adapt(1e-3)
    assert vi4.maximum(plate.u).value == pytest.approx((0.75 + 0.5 * np.log(0.5)) / 16, rel=1e-4)


@pytest.mark.parametrize(
    ("outline", "holes", "lines", "area"),
    [
        (RIM, [vi4.Circle((0.899 * np.cos(0.2), 0.899 * np.sin(0.2)), 0.1)], [], 0.99 * np.pi),
        (RIM, [vi4.Circle((0, 0), 0.99)], [], np.pi * (1 - 0.99**2)),
        (RIM, [], [[(-1, 0), (1, 0)], [(0, -1), (0, 1)], [(0, 0), (0.7071068, 0.7071068)], RIM], np.pi),
        (RIM, [], [[(1, 0), (np.cos(0.1), np.sin(0.1))]], np.pi),
        (SQUARE, [], [[(0, 0), (0.6, 0)], [(0, 0), (1, 1)], [(0.2, 0.2), (0.7, 0.7)]], 1),
        (SQUARE, [], [vi4.Circle((0.5, 0.5), 0.3), [(0, 0.799), (1, 0.799)]], 1),
        ([(0, 0), (1, 0), (1, 0.02)], [], [], 0.01),
        ([(0, 0), (100, 0), (100, 1), (0, 1)], vi4.Circle((50, 0.5), 0.01), [], 100 - 1e-4 * np.pi),
    ],
    ids=["ligament", "ring", "spokes", "cap", "overlaps", "grazing", "wedge", "strip"],
)
def test_awkward_drawings(outline, holes, lines, area):
    mesh = vi4.mesh_shape(outline, holes, lines)
    assert area_of(mesh) == pytest.approx(area, rel=1e-6)
    assert mesh.topology.index_map(2).size_global < 2500
    for line in lines:
        assert length_along(mesh, line) == pytest.approx(length_of(line), rel=1e-6)
    check_angles(mesh, [outline, *([holes] if isinstance(holes, vi4.Circle) else holes), *lines])


@pytest.mark.parametrize(
    ("outline", "holes", "lines", "most_cells"),
    [
        ([(0, 0), (1, 0), (0.996, 0.087)], [], [], 30),
        ([(0, 0), (1, 0), (0.8, 0.014)], [], [], 120),
        (polygon(np.tile([1, 0.25], 12)), [], [], 300),
        (polygon(np.ones(200)), [], [], 1100),
        (SQUARE, [], [ray(0, -0.4, 0.43), ray(3, -0.33, 0.4)], 700),
        (SQUARE, [], [ray(degrees, -0.4, 0.45) for degrees in (0, 7, 30, 34, 90, 125)], 700),
        (SQUARE, [], [[(0, 0.2), (1 - 1e-5, 0)]], 500),
        (SQUARE, [], [vi4.Circle((x, 0.5), 0.3) for x in (0.5, 0.51)], 4000),
        (SQUARE, [vi4.Circle((0.5, 0.2), 0.1)], [ray(1, 0, 0.4) - (0, 0.2)], 900),
        (SQUARE, [vi4.Circle((0.4, 0.5), 2e-5)], [], 1200),
        (SQUARE, [vi4.Circle((0.4, 0.2001), 0.2)], [], 500),
    ],
    ids=["5°", "1°", "star", "200-gon", "3°", "pencil", "by a corner", "lunes", "cusp", "pinhole", "neck"],
)
def test_only_cells_at_sharp_corners_are_thin(outline, holes, lines, most_cells):
    mesh = vi4.mesh_shape(outline, holes, lines)
    check_angles(mesh, [outline, *holes, *lines])
    assert mesh.topology.index_map(2).size_global < most_cells
    for line in lines:
        assert length_along(mesh, line) == pytest.approx(length_of(line), rel=1e-6)


@pytest.mark.slow
def test_straight_lines_that_meet_on_a_circle_are_no_cusp():
    lines = [[(1, 0), (0, 0)], [(1, 0), (0.8, 3e-4)]]
    check_angles(vi4.mesh_shape(RIM, lines=lines), [RIM, *lines])


@pytest.mark.slow
def test_thin_curved_cells_keep_a_disc_accurate():
    lines = [vi4.Circle((x, 0), 0.5) for x in (0, 0.04)] + [[(1, 0), (np.cos(0.2), np.sin(0.2))]]
    fine = vi4.PlateProblem(vi4.mesh_shape(RIM, lines=lines), load=64).adapt(1e-3)
    assert Example(None, None, lambda x: radial(x, 0, -2, 0, 1, load=64)).true_error(fine.u) < 1e-3


@pytest.mark.parallel
def test_a_line_over_a_hole_supports_the_plate_but_takes_no_load():
    holes = [vi4.Circle((0.5, 0.5), 0.1), [(0.7, 0.4), (0.9, 0.4), (0.9, 0.6), (0.7, 0.6)]]
    wall, spoke, ring = [(0, 0.5), (1, 0.5)], [(0.5, 0.5), (0.5, 1)], vi4.Circle((0.4, 0.5), 0.1)
    mesh = vi4.mesh_shape(SQUARE, holes, [wall, spoke, ring])
    assert area_of(mesh) == pytest.approx(0.96 - 0.01 * np.pi)
    assert length_along(mesh, wall) == pytest.approx(0.6)
    assert length_along(mesh, spoke) == pytest.approx(0.4)
    assert length_along(mesh, ring) == pytest.approx(0.4 * np.pi / 3)
    assert length_along(mesh, holes[0]) == pytest.approx(0.2 * np.pi)
    with pytest.raises(ValueError, match="only in part"):
        length_along(mesh, [(0.5, 0), (0.5, 1)])
    for line in (wall, ring):
        with pytest.raises(ValueError, match="hole"):
            vi4.PlateProblem(mesh, loads=[vi4.LineLoad(line, 1)])


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"outline": [(0, 0), (1, 1), (1, 0), (0, 1)]}, r"outline crosses .* \(0.5, 0.5\)"),
        ({"outline": [(0, 0), (1, 0), (2, 0)]}, "outline crosses or touches itself"),
        ({"outline": [(0, 0), (1, 0), (0, 0)]}, "no area"),
        ({"holes": [vi4.Circle((3, 3), 0.1)]}, r"holes\[0\] is off the plate"),
        ({"holes": [vi4.Circle((0, 0), 5)]}, "outside the outline"),
        ({"holes": [vi4.Circle((0.2, 0.5), 0.2)]}, "touches or crosses the outline"),
        ({"holes": [[(0.5, 0), (0.6, 0.2), (0.4, 0.2)]]}, "touches or crosses the outline"),
        ({"holes": [vi4.Circle((x, 0.5), 0.2) for x in (0.4, 0.6)]}, r"overlaps or touches holes\[0\]"),
        ({"holes": [vi4.Circle((0.5, 0.5), 0.2)] * 2}, "overlaps"),
        ({"holes": [vi4.Circle((0.5, 0.5), r) for r in (0.1, 0.2)]}, r"inside holes\[1\]"),
        ({"holes": [vi4.Circle((0.5, 0.5), 1e-9)]}, "too small"),
        ({"lines": [[(0.5, 0.5), (1.5, 0.5)]]}, r"lines\[0\] is off the plate"),
        ({"holes": [vi4.Circle((0.5, 0.5), 0.1)], "lines": [ray(0, 0, 0.1)]}, r"inside holes\[0\]"),
        ({"lines": [vi4.Circle((0.5, 0.5), 0.5)]}, "tangent"),
        ({"size": 0}, "positive"),
        ({"size": 1e-6}, "units"),
    ],
)
def test_bad_drawings_are_refused(arguments, words):
    with pytest.raises(ValueError, match=words):
        vi4.mesh_shape(**({"outline": SQUARE} | arguments))


@pytest.mark.parametrize("arguments", [((0, 0), 0), ((0, np.nan), 1), (0, 1), ((0, 0), "wide")])
def test_bad_circles_are_refused(arguments):
    with pytest.raises((TypeError, ValueError), match="Circle"):
        vi4.Circle(*arguments)


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("where", "words"),
    [
        (vi4.Circle((0.5, 0.5), 0.3), "no edges follow"),
        (vi4.Circle((0.5, 0.5), 0.5**0.5), "no edges follow"),
        ([(0, 0.3), (1, 0.3)], "no edges follow"),
        ([(0, 0), (0.6, 0)], r"only in part.*\(0.55, 0\)"),
        ([(0, 0), (2, 0)], "only in part"),
        ([(0.5, 0.5)], "PointSupport"),
    ],
)
def test_a_curve_that_edges_do_not_follow_is_refused(where, words):
    with pytest.raises(ValueError, match=words):
        vi4.PlateProblem(square(4), supports=[vi4.Clamped(where)])


@pytest.mark.key
def test_a_polygon_never_loses_its_last_side_in_silence():
    mesh = vi4.mesh_shape(SQUARE)
    with warnings.catch_warnings(action="error"):
        assert length_along(mesh, SQUARE) == pytest.approx(4)
        assert length_along(mesh, [*SQUARE, SQUARE[0]]) == pytest.approx(4)
        assert length_along(mesh, SQUARE[:3]) == pytest.approx(2)
    with pytest.warns(UserWarning, match="open polyline"):
        assert length_along(mesh, list(SQUARE)) == pytest.approx(3)
    plate = vi4.PlateProblem(mesh, loads=[vi4.LineLoad(SQUARE, 1)], supports=[vi4.Clamped(SQUARE[:2])])
    plate.solve()
    assert plate.reactions == pytest.approx([-4])
