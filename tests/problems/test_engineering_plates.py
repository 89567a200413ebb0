"""Plates with known answers, from series, closed forms and Ritz's method. D = 1 and ν = 0.3 unless stated."""

import numpy as np
import pytest
from dolfinx import mesh

import dolfinx_vi4 as vi4
from cases import COMM, square, total
from cases.meshes import quadratic_disc

P3 = vi4.C0IP(3)
CENTRE = (0.5, 0.5)
SIMPLY = [vi4.SimplySupported()]
CORNERS = [(0, 0), (1, 0), (1, 1), (0, 1)]


def solved(domain, load=0, element=P3, **options):
    if not isinstance(options.get("stiffness"), vi4.Orthotropic):
        options.setdefault("poisson", 0.3)
    plate = vi4.PlateProblem(domain, load, element=element, **options)
    plate.solve()
    return plate


def at(function, point):
    return vi4.evaluate(function, [point])[0]


def round_plate(rings, radius=1):
    """A disc of curved cells, turned to have a vertex at (radius, 0)."""
    domain = quadratic_disc(rings)
    z = radius * np.exp(-1j * rings) * (domain.geometry.x[:, :2] @ [1, 1j])
    domain.geometry.x[:, :2] = np.column_stack([z.real, z.imag])
    return domain


def deflection(value):
    return pytest.approx(value, rel=3e-3)


def moment(value):
    return pytest.approx(value, rel=2e-2)


force = deflection


def on_sides(x):
    return np.isclose(x[1], 0) | np.isclose(x[1], 1)


# For each: its arguments on the unit square, the deflection at the centre, and the moment Mxx there if known.
SQUARES = {
    "resting": ({"load": -1, "supports": [vi4.Resting()]}, -0.0043825, -0.05088),
    "corner points": ({"load": 1, "supports": [vi4.PointSupport(CORNERS)]}, 0.025506501, 0.11171084),
    "tension": ({"load": 1, "supports": SIMPLY, "tension": 100}, 6.39242979e-4, 0.00633559),
    "bonded bed": (
        {"load": 1, "supports": SIMPLY, "foundation": vi4.Winkler(1000)},
        1.078327928e-3,
        0.01009422,
    ),
    "orthotropic": (
        {"load": 1, "supports": SIMPLY, "stiffness": vi4.Orthotropic(1, 0.1, 0.02, 0.05)},
        0.01191740508,
        0.1158568,
    ),
    "line load": (
        {"supports": SIMPLY, "loads": [vi4.LineLoad(lambda x: np.isclose(x[0], 0.5), 1)]},
        0.006740906,
        None,
    ),
    "polyline load": (
        {"supports": SIMPLY, "loads": [vi4.LineLoad([(0.5, 0), (0.5, 1)], 1)]},
        0.006740906,
        None,
    ),
    "edge moments": ({"supports": SIMPLY, "loads": [vi4.EdgeMoment(on_sides, 1)]}, 0.03683567664, None),
    "patch": (
        {"supports": SIMPLY, "loads": [vi4.PatchLoad(0.375 + np.array(CORNERS) / 4, 16)]},
        0.010542485,
        0.1893315,
    ),
    "clamped": ({"load": 1}, 1.265319087e-3, 0.02290509),
}


@pytest.mark.study
@pytest.mark.parametrize("name", SQUARES)
def test_squares(name):
    options, w, m = SQUARES[name]
    plate = solved(square(26), **options)
    assert at(plate.u, CENTRE) == deflection(w)
    assert m is None or at(plate.moments, CENTRE)[0, 0] == moment(m)


@pytest.mark.slow
@pytest.mark.parametrize("name", SQUARES)
@pytest.mark.parametrize(
    ("element", "cell", "n", "tolerance"),
    [
        (vi4.C0IP(2), "triangle", 16, 2e-2),
        (vi4.Morley(), "triangle", 20, 2e-2),
        (vi4.Argyris(), "triangle", 8, 3e-3),
        (vi4.BognerFoxSchmit(), "quadrilateral", 8, 3e-3),
    ],
    ids=["C0IP(2)", "Morley", "Argyris", "BognerFoxSchmit"],
)
def test_the_other_elements_converge(name, element, cell, n, tolerance):
    options, w, _ = SQUARES[name]
    coarse, fine = (
        abs(at(solved(square(m, cell), element=element, **options).u, CENTRE) / w - 1) for m in (n, 2 * n)
    )
    assert fine < tolerance
    assert fine < max(coarse / 2, 2e-4)


@pytest.mark.key
def test_a_resting_square_lifts_its_corners():
    plate = solved(square(32), **SQUARES["resting"][0])
    assert vi4.evaluate(plate.u, CORNERS) == deflection(0.0007563)
    assert plate.reactions == force([1])
    assert total(plate.contact_force) == 0
    assert vi4.evaluate(plate.contact_set, [(0.5 - 7 / 32, 0), (0.5 - 9 / 32, 0)]) == pytest.approx([-1, 0])


@pytest.mark.parallel
def test_a_strip_lifted_off_a_floor_by_one_end():
    domain = mesh.create_rectangle(COMM, [[0, 0], [4, 0.1]], [100, 2], ghost_mode=mesh.GhostMode.shared_facet)
    raised = vi4.SimplySupported(lambda x: np.isclose(x[0], 0), value=1)
    plate = solved(domain, -1, lower=0, supports=[raised], poisson=0)
    assert plate.reactions == force([1.10668192 * 0.1])
    length = 24**0.25
    assert vi4.evaluate(plate.u, [(length / 2, 0.05)]) == deflection([3 / 16])
    assert vi4.evaluate(plate.u, [(length + 0.05, 0.05)]) == pytest.approx(0, abs=1e-5)


def lowest_radius_off(plate, height):
    """Where the plate first rises above a height, going out along the x axis."""
    radii = np.linspace(0, 0.999 * plate.mesh.comm.allreduce(plate.mesh.geometry.x.max(initial=0), max), 2000)
    return radii[np.argmax(vi4.evaluate(plate.u, np.column_stack([radii, 0 * radii])) > height)]


@pytest.mark.slow
def test_a_curled_disc_on_a_floor():
    plate = solved(round_plate(20), -1, lower=0, supports=[], curvature=0.1)
    assert at(plate.u, (1, 0)) == deflection(0.009191394)
    assert total(plate.contact_force) == force(np.pi)
    radii = np.hypot(*plate.contact_set.function_space.tabulate_dof_coordinates().T[:2])
    assert radii[plate.contact_set.x.array != 0].max() == pytest.approx(0.49641564, abs=1 / 20)


@pytest.mark.slow
@pytest.mark.parallel
def test_a_disc_on_a_tensionless_bed():
    bed = vi4.Winkler(1, tensionless=True)
    plate = solved(round_plate(16, 5), supports=[], foundation=bed, point_loads=[((0, 0), -1)])
    assert vi4.evaluate(plate.u, [(0, 0), (5, 0)]) == deflection([-0.13321001, 0.06628667])
    assert lowest_radius_off(plate, 0) == deflection(2.7735713)
    assert total(plate.foundation_force) == force(1)
    assert vi4.evaluate(plate.foundation_contact, [(2.3, 0), (3.2, 0)]) == pytest.approx([1, 0])


@pytest.mark.slow
def test_a_clamped_disc_pressed_on_a_floor():
    plate = solved(round_plate(24), -1000, lower=-1)
    assert at(plate.moments, (1, 0))[0, 0] == moment(38.062137)
    assert total(plate.contact_force) == force(1303.663759384)
    # Inside the ring, the floor carries the pressure alone.
    assert total(plate.contact_force) - 1000 * np.pi * 0.4697224581557**2 == force(610.50531)


@pytest.mark.parallel
def test_a_square_on_its_corners():
    plate = solved(square(12), 1, supports=[vi4.PointSupport(corner) for corner in CORNERS])
    assert at(plate.u, (0.5, 0)) == deflection(0.017747406)
    assert plate.reactions == force([-0.25] * 4)


def test_shear_and_corner_forces_of_a_simply_supported_square():
    plate = solved(square(32), 1, supports=SIMPLY)
    assert at(plate.shear_forces, (0, 0.5))[0] == moment(0.33765724)
    assert 2 * abs(at(plate.moments, (0, 0))[0, 1]) == force(0.0649647)


@pytest.mark.key
@pytest.mark.parametrize("n", [24, 25])
def test_a_column_under_the_centre(n):
    plate = solved(
        square(n, "quadrilateral" if n % 2 else "triangle"), 1, supports=[*SIMPLY, vi4.PointSupport(CENTRE)]
    )
    assert plate.reactions == force([0.35017746 - 1, -0.35017746])
    assert at(plate.u, CENTRE) == pytest.approx(0, abs=1e-15)


def test_the_weak_moment_of_an_orthotropic_square():
    assert at(solved(square(16), **SQUARES["orthotropic"][0]).moments, CENTRE)[1, 1] == moment(0.0110364)


def test_the_edge_moment_of_a_clamped_square():
    assert at(solved(square(16), 1).moments, (0, 0.5))[0, 0] == moment(-0.051334)


@pytest.mark.slow
@pytest.mark.parallel
def test_a_disc_on_rim_springs():
    plate = solved(round_plate(10), 1, supports=[vi4.ElasticSupport(stiffness=100, rotational=2)])
    assert at(plate.u, (0, 0)) == deflection(0.03956439394)
    assert plate.reactions == force([-np.pi])
