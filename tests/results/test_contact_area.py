"""The area of contact, against closed forms."""

import numpy as np
import pytest
from dolfinx import fem
from scipy.optimize import brentq

import dolfinx_vi4 as vi4
from cases import disc, perturbed_square, square
from cases.exact_solutions import A_RADIUS, EXAMPLES
from cases.meshes import line

C_AREA = np.pi * 0.4697224581557**2
slow = pytest.mark.slow


def ends(x):
    return line(0, 0)(x) | line(0, 1)(x)


def lifted(load, gap=1.0):
    """The length over which a clamped end of a beam stays off a floor."""
    return (72 * gap / load) ** 0.25


def area_of(plate):
    plate.solve()
    return plate.contact_area


@slow
@pytest.mark.parallel
def test_a_disc_on_a_floor_after_adapt():
    assert EXAMPLES["C"].coarse().adapt(1e-2).contact_area == pytest.approx(C_AREA, rel=0.015)


@pytest.mark.study
@pytest.mark.key
@pytest.mark.parametrize(
    ("element", "enforce", "cell"),
    [
        (vi4.C0IP(2), None, "triangle"),
        (vi4.C0IP(3), "nodes", "triangle"),
        (vi4.C0IP(3), "everywhere", "triangle"),
        (vi4.C0IP(2), None, "quadrilateral"),
        (vi4.Morley(), None, "triangle"),
        (vi4.Argyris(), None, "triangle"),
        (vi4.BognerFoxSchmit(), None, "quadrilateral"),
    ],
)
def test_a_strip_whose_contact_reaches_its_free_edges(element, enforce, cell):
    domain = perturbed_square(24) if cell == "triangle" else square(24, cell)
    strip = vi4.PlateProblem(
        domain, 2e4, upper=1, supports=[vi4.Clamped(ends)], element=element, enforce=enforce
    )
    assert area_of(strip) == pytest.approx(1 - 2 * lifted(2e4), abs=0.02)


@pytest.mark.study
@pytest.mark.parallel
@pytest.mark.parametrize(
    ("size", "cell", "options"),
    [
        (48, "triangle", {}),
        (24, "triangle", {}),
        (128, "triangle", {}),
        (32, "triangle", {"element": vi4.C0IP(3), "enforce": "nodes"}),
        (32, "quadrilateral", {"element": vi4.BognerFoxSchmit()}),
    ],
)
def test_a_set_that_no_load_presses_is_whole(size, cell, options):
    """All of its force is on its rim, so that the active set is hollow."""
    plate = EXAMPLES["A"].problem(EXAMPLES["A"].domain(size, cell), **options)
    assert area_of(plate) == pytest.approx(np.pi * A_RADIUS**2, rel=0.03)


@pytest.mark.parallel
def test_two_sets_on_two_obstacles_in_micrometres():
    """A wall in the middle makes two strips, of which one is pushed up and the other down."""
    size, load = 1e-6, 4e5
    domain = square(48, high=size)
    walls = [vi4.Clamped(lambda x: np.isclose(x[0] / size % 0.5, 0) | np.isclose(x[0] / size, 1))]
    pressure = fem.Constant(domain, load / size**3)
    plate = vi4.PlateProblem(
        domain,
        lambda x: np.where(x[0] < size / 2, 1, -1) * pressure.value,
        lower=-size / 2,
        upper=size,
        supports=walls,
    )
    assert area_of(plate) / size**2 == pytest.approx(1 - 2 * lifted(load) - 2 * lifted(load, 0.5), abs=0.02)


@slow
def test_an_annulus():
    """A post in the middle holds the plate off the floor. Its radii are from a radial solution."""
    plate = vi4.PlateProblem(
        disc(32), -2e4, lower=-1, supports=[vi4.Clamped(), vi4.PointSupport((0, 0))], element=vi4.C0IP(3)
    )
    # Inside, u = −1 + q(a⁴ − r⁴)/64 + q a²r² ln(r/a)/16 is flat at a, and u(0) = 0.
    inner = (64 / 2e4) ** 0.25
    assert area_of(plate) == pytest.approx(np.pi * (outer_radius(2e4) ** 2 - inner**2), rel=0.02)


def outer_radius(load):
    """Of a clamped unit disc's contact with a floor 1 below it."""

    def rise(a):
        # The rows are u, u′ and u″ at a, and u′ at 1, for r² ln r, r², ln r and 1.
        log = np.log(a)
        rows = [
            [a * a * log, a * a, log, 1],
            [a * (2 * log + 1), 2 * a, 1 / a, 0],
            [2 * log + 3, 2, -1 / a**2, 0],
            [1, 2, 1, 0],
        ]
        c = np.linalg.solve(rows, load / 64 * np.array([a**4, 4 * a**3, 12 * a**2, 4]))
        return c[1] + c[3] - load / 64 - 1

    return brentq(rise, 0.05, 0.95)


def ridge(x):
    return 1 - 40 * (x[0] ** 2 + x[1] ** 2 - 0.2) ** 2


@pytest.mark.study
@pytest.mark.parametrize(
    "options",
    [
        pytest.param({"lower": ridge}, id="a ring"),
        pytest.param({"lower": lambda x: ridge(x) / 5}, id="a low ring"),
        pytest.param({"load": -100, "lower": -1}, id="a point"),
        pytest.param({"load": -0.1, "lower": 0, "supports": [], "curvature": -0.1}, id="its own rim"),
        pytest.param({"load": 1, "lower": 0}, id="its support"),
        pytest.param({"load": -1, "lower": -1, "supports": [vi4.Resting()]}, id="a resting support"),
        pytest.param({"load": -10, "lower": lambda x: np.where(x[0] > 0.43, -0.02, -np.inf)}, id="a ledge"),
        pytest.param({"load": -10, "lower": lambda x: np.where(x[0] > 0.43, -0.02, -1)}, id="a step"),
    ],
)
def test_contact_on_a_curve_or_at_a_point_has_next_to_no_area(options):
    plate = vi4.PlateProblem(disc(14), **options)
    assert area_of(plate) < 0.005
    assert plate.mesh.comm.allreduce(plate.contact_set.x.array.any()) or options.get("load") == 1


def test_a_rim_that_lifts_little_is_seen_on_a_coarse_mesh():
    """Under the weight 1, a disc with the stress-free curvature 0.1 has the contact radius 0.4964."""
    curled = vi4.PlateProblem(disc(6), -1, lower=0, supports=[], curvature=0.1, poisson=0.3)
    assert np.sqrt(area_of(curled) / np.pi) == pytest.approx(0.49641564, abs=0.06)


def test_a_plate_that_lies_flat_or_has_no_obstacle():
    assert area_of(vi4.PlateProblem(square(4), -1, lower=0, supports=[])) == pytest.approx(1)
    assert area_of(vi4.PlateProblem(square(4), -1, lower=0, upper=0)) == pytest.approx(1)
    assert area_of(vi4.PlateProblem(square(4), -1)) == 0


@pytest.mark.study
@pytest.mark.parametrize(("edge", "drop"), [(0.875, 1), (0.875, np.inf), (0.885, 1), (0.885, np.inf)])
def test_a_strip_that_overhangs_a_table(edge, drop):
    """An overhang a lifts the length √2·a behind the edge, on which it then bears along a line."""
    table = vi4.PlateProblem(
        square(32), -1, lower=lambda x: np.where(x[0] <= edge, 0, -drop), supports=[], element=vi4.C0IP(3)
    )
    overhang = 1 - np.floor(32 * edge) / 32  # beyond the last vertex that is held
    assert area_of(table) == pytest.approx(1 - overhang * (1 + np.sqrt(2)), abs=0.02)


@pytest.mark.parallel
def test_the_area_is_that_of_the_last_solution():
    domain = square(24)
    height = fem.Constant(domain, 1.0)
    level, shaped = (
        vi4.PlateProblem(domain, 2e4, upper=upper, supports=[vi4.Clamped(ends)])
        for upper in (height, lambda x: height.value + 0 * x[0])
    )
    with pytest.raises(RuntimeError, match="needs a solution"):
        _ = level.contact_area
    level.solve(), shaped.solve()
    height.value = -1
    with pytest.raises(ValueError, match="cuts a support"):
        level.solve()
    assert level.contact_area == pytest.approx(1 - 2 * lifted(2e4), abs=0.02)
    with pytest.raises(RuntimeError, match="obstacle has changed"):
        _ = shaped.contact_area
