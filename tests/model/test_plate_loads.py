"""Loads on lines and patches are integrated exactly, and narrow callables well."""

import warnings

import numpy as np
import pytest
import ufl
from dolfinx import fem

import dolfinx_vi4 as vi4
from cases import largest, owned, perturbed_square, square
from cases.internals import discrete_of
from cases.meshes import quadratic_disc

MESHES = {
    "triangles": lambda: perturbed_square(7, 1),
    "quadrilaterals": lambda: perturbed_square(7, 2, "quadrilateral"),
    "curved": lambda: quadratic_disc(4),
}


def work(plate, v):
    """L(v), for a v that the plate's space contains."""
    discrete_of(plate).discretisation.refresh()
    test = fem.Function(plate.u.function_space)
    test.interpolate(v)
    return plate.mesh.comm.allreduce(discrete_of(plate).discretisation.load() @ owned(test))


def along(vertices, f, closed=False):
    """∫f(x, tangent) dt over each segment, by a Gauss rule that is exact here."""
    t, weights = np.polynomial.legendre.leggauss(8)
    ends = np.roll(vertices, -1, axis=0) if closed else vertices[1:]
    pairs = zip(vertices, ends, strict=False)
    return sum(weights @ f((a + np.outer(t + 1, b - a) / 2).T, b - a) / 2 for a, b in pairs)


def star(rng):
    """A polygon that is not convex, in either direction, within both the square and the disc."""
    angles = (np.arange(7) + rng.uniform(0, 0.8, 7)) * 2 * np.pi / 7 * rng.choice([-1, 1])
    return 0.4 + rng.uniform(0.05, 0.38, (7, 1)) * np.column_stack([np.cos(angles), np.sin(angles)])


@pytest.mark.study
@pytest.mark.parametrize("kind", MESHES)
@pytest.mark.parametrize("seed", [pytest.param(0, marks=pytest.mark.key), 1, 2, 3])
def test_patches_and_polylines_are_exact(kind, seed):
    domain, corners = MESHES[kind](), star(np.random.default_rng(seed))
    tolerance = 1e-6 if kind == "curved" else 1e-11

    def plate(load):
        return vi4.PlateProblem(domain, loads=[load], element=vi4.C0IP(4))

    # The load is 1 + y and the test function x². By Green's theorem, ∫x²(1 + y) = ∮x³(1 + y)/3 dy.
    patch = plate(vi4.PatchLoad(corners, lambda x: 1 + x[1]))
    expected = abs(along(corners, lambda x, t: x[0] ** 3 * (1 + x[1]) / 3 * t[1], closed=True))
    assert work(patch, lambda x: x[0] ** 2) == pytest.approx(expected, rel=tolerance)
    line = plate(vi4.LineLoad(corners, lambda x: 1 + x[1]))
    expected = along(corners, lambda x, t: x[0] ** 2 * (1 + x[1]) * np.hypot(*t))
    assert work(line, lambda x: x[0] ** 2) == pytest.approx(expected, rel=tolerance)


@pytest.mark.parallel
@pytest.mark.parametrize("element", [vi4.C0IP(2), vi4.Morley()], ids=str)
def test_a_load_that_follows_the_mesh_is_the_same_however_it_is_given(element):
    domain = square(8)
    height = fem.Function(fem.functionspace(domain, ("Lagrange", 1)))
    height.interpolate(lambda x: 1 + x[1])

    def load(*loads, pressure=0):
        plate = vi4.PlateProblem(domain, pressure, loads=loads, element=element)
        discrete_of(plate).discretisation.refresh()
        return discrete_of(plate).discretisation.load()

    for x in (0.5, 1):
        on_edges = load(vi4.LineLoad(lambda p, x=x: np.isclose(p[0], x), height))
        assert largest(on_edges - load(vi4.LineLoad([(x, 0), (x, 0.3), (x, 1)], height))) < 1e-14
    half = load(vi4.PatchLoad([(0, 0), (0.5, 0), (0.5, 1), (0, 1), (0, 0)], height))
    assert largest(half - load(pressure=lambda x: (1 + x[1]) * (x[0] < 0.5))) < 1e-14


@pytest.mark.parallel
def test_a_patch_inside_one_cell_tends_to_a_point_load():
    corners = np.array([(0, 0), (1, 0), (1, 1), (0, 1)]) - 0.5
    patch = vi4.PlateProblem(square(6), loads=[vi4.PatchLoad((0.45, 0.37) + 1e-5 * corners, 1e10)]).solve()
    point = vi4.PlateProblem(square(6), point_loads=[((0.45, 0.37), 1)]).solve()
    assert largest(owned(patch) - owned(point)) < 1e-7 * largest(owned(point))


@pytest.mark.slow
@pytest.mark.parametrize("n", [8, pytest.param(32, marks=pytest.mark.parallel), 64])
@pytest.mark.parametrize("shape", ["disc", "square", "bell"])
def test_a_load_about_one_cell_wide_totals_its_force(shape, n):
    rng, domain = np.random.default_rng(n), square(n)
    for centre, radius in zip(rng.uniform(0.4, 0.6, (4, 2, 1)), rng.uniform(0.3, 0.8, 4) / n, strict=True):
        density = {
            "disc": lambda r: (np.hypot(*r) < 1) / np.pi,
            "square": lambda r: (np.abs(r).max(axis=0) < 1) / 4,
            "bell": lambda r: 4 * np.exp(-4 * np.hypot(*r) ** 2) / np.pi,
        }[shape]
        plate = vi4.PlateProblem(domain, lambda x, f=density, c=centre, r=radius: f((x[:2] - c) / r) / r**2)
        assert work(plate, lambda x: 1 + 0 * x[0]) == pytest.approx(1, abs=3e-3)
        assert discrete_of(plate).discretisation.why_unresolved() == []


def test_a_narrow_ufl_load_totals_its_force():
    domain = square(16)
    x = ufl.SpatialCoordinate(domain)
    wheel = ufl.conditional((x[0] - 0.51) ** 2 + (x[1] - 0.43) ** 2 < 0.04**2, 1 / (np.pi * 0.04**2), 0)
    assert work(vi4.PlateProblem(domain, wheel), lambda x: 1 + 0 * x[0]) == pytest.approx(1, abs=3e-3)


@pytest.mark.parallel
def test_a_load_that_cannot_be_integrated_gets_a_warning_and_a_smooth_one_none():
    with pytest.warns(UserWarning, match="does not resolve load"):
        vi4.PlateProblem(square(24), lambda x: np.sin(1e7 * x[0] ** 2 + 1e6 * x[1]) > 0.9).solve()
    with warnings.catch_warnings(action="error"):
        vi4.PlateProblem(square(4), lambda x: np.sin(20 * x[0] * x[1])).solve()
        vi4.PlateProblem(square(24), lambda x: 1.0 * (x[0] + 0.3 * x[1] < 0.51)).solve()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("element", "cell"),
    [(vi4.C0IP(2), "triangle"), (vi4.Morley(), "triangle"), (vi4.BognerFoxSchmit(), "quadrilateral")],
    ids=str,
)
def test_a_free_plate_takes_its_stress_free_curvature(element, cell):
    curvature = np.array([[0.3, 0.1], [0.1, -0.2]])
    pins = vi4.PointSupport([(0, 0), (1, 0), (0, 1)], value=lambda x: bowed(x))

    def bowed(x):
        return np.einsum("ip,ij,jp->p", x[:2], curvature, x[:2]) / 2

    plate = vi4.PlateProblem(
        square(4, cell), supports=[pins], curvature=curvature, poisson=0.3, element=element
    )
    for _ in range(2):
        u = plate.solve(vi4.ActiveSet())
        assert largest(u.x.array - bowed(u.function_space.tabulate_dof_coordinates().T)) < 1e-10
        assert plate.report.energy == pytest.approx(0, abs=1e-10)
        curvature *= -2


@pytest.mark.slow
@pytest.mark.parallel
def test_a_clamped_plate_stays_flat_under_a_uniform_curvature():
    supports = [vi4.Clamped(), vi4.Clamped(lambda x: np.isclose(x[0], 0.5))]
    plate = vi4.PlateProblem(square(4), supports=supports, curvature=lambda x: 0.2 + 0 * x[0], poisson=0.3)
    assert largest(plate.solve().x.array) < 1e-13
    assert plate.report.energy == pytest.approx(1.3 * 0.2**2)
    assert vi4.evaluate(plate.moments, (0.3, 0.4))[0] == pytest.approx(1.3 * 0.2 * np.eye(2), abs=1e-10)
