"""Plates whose deflections, moments and forces are known in closed form or from series."""

import numpy as np
import pytest

import dolfinx_vi4 as vi4
from cases import largest, owned, perturbed_square, square, total
from cases.elements import BY_NAME
from cases.exact_solutions import radial_biharmonic
from cases.meshes import line, quadratic_disc
from cases.reductions import distance, nodes_of, value_at

CUBIC = vi4.C0IP(3)
CENTRE = (0.5, 0.5)


# Navier's and Lévy's series, and the clamped square's, for D = 1 on the unit square.
@pytest.mark.parametrize(
    ("support", "under_pressure", "under_force"),
    [(vi4.Clamped(), 1.265319087e-3, 5.61202e-3), (vi4.SimplySupported(), 4.062352661e-3, 1.160083977e-2)],
)
def test_square(support, under_pressure, under_force):
    options = {"supports": [support], "poisson": 0.3, "element": CUBIC}
    u = vi4.PlateProblem(square(24), 1, **options).solve()
    assert value_at(u, CENTRE) == pytest.approx(under_pressure, rel=1e-4)
    u = vi4.PlateProblem(square(24), point_loads=[(CENTRE, 1)], **options).solve()
    assert value_at(u, CENTRE) == pytest.approx(under_force, rel=3e-3)


@pytest.mark.study
@pytest.mark.parametrize("name", BY_NAME)
def test_moments_of_the_simply_supported_square(name):
    element, cell = BY_NAME[name]
    problem = vi4.PlateProblem(
        square(24, cell), 1, supports=[vi4.SimplySupported()], stiffness=7, poisson=0.3, element=element
    )
    problem.solve()
    assert problem.moments.ufl_shape == (2, 2)
    moments = problem.moments.x.array.reshape(-1, 4)
    central = np.hypot(*(nodes_of(problem.moments)[:2] - 0.5)) < 0.035
    assert moments[central].mean(axis=0) == pytest.approx([0.0478864, 0, 0, 0.0478864], abs=8e-4)


def test_two_edges_supported_and_two_free():
    supports = [vi4.SimplySupported(line(0, 0)), vi4.SimplySupported(line(0, 1))]
    u = vi4.PlateProblem(square(16), 1, supports=supports, poisson=0.3, element=CUBIC).solve()
    assert value_at(u, CENTRE) == pytest.approx(1.3093681302e-2, rel=2e-5)
    assert value_at(u, (0.5, 0)) == pytest.approx(1.5011256976e-2, rel=2e-5)


@pytest.mark.study
@pytest.mark.parametrize(("cell", "degree", "rings"), [("triangle", 2, 8), ("quadrilateral", 2, 4)])
@pytest.mark.parametrize(
    ("support", "deflection"), [(vi4.Clamped(), 1 / 64), (vi4.SimplySupported(), 5.3 / (64 * 1.3))]
)
def test_discs_on_curved_cells(cell, degree, rings, support, deflection):
    errors = []
    for fineness in (rings, 2 * rings):
        problem = vi4.PlateProblem(
            quadratic_disc(fineness, cell), 1, supports=[support], poisson=0.3, element=vi4.C0IP(degree)
        )
        errors.append(abs(value_at(problem.solve(), (0, 0)) / deflection - 1))
    assert errors[1] < 1e-2
    assert 3 < errors[0] / errors[1] < 5


def test_clamped_disc_on_a_floor():
    """Radial: u = −1 up to r₀, then −1000r⁴/64 plus the biharmonic function that makes it C² and clamped."""
    contact_radius = 0.4697224581557
    constants = (51.87113285895, 1.11333285944, 8.402201422168, 14.51166714056)

    def exact(x):
        r = np.hypot(x[0], x[1]).clip(min=contact_radius)
        return radial_biharmonic(constants, r) - 1000 * r**4 / 64

    problem = vi4.PlateProblem(quadratic_disc(24), -1000, lower=-1)
    assert distance(problem.solve(), exact) < 2e-2
    assert total(problem.contact_force) == pytest.approx(1303.663759384, rel=2e-2)
    radii = np.hypot(*nodes_of(problem.contact_set)[:2])
    assert largest(radii * problem.contact_set.x.array) == pytest.approx(contact_radius, abs=1 / 24)


@pytest.mark.parallel
@pytest.mark.parametrize("name", BY_NAME)
@pytest.mark.filterwarnings("ignore:The solution passes a bound")
def test_loads_contact_force_and_reactions_balance(name):
    element, cell = BY_NAME[name]
    inner = vi4.SimplySupported(line(0, 0.75), value=0.01)
    problem = vi4.PlateProblem(
        square(8, cell),
        lambda x: 100 * x[1],
        lower=-0.001,
        upper=0.012,
        supports=[vi4.Clamped(line(0, 0), slope=0.01), inner],
        point_loads=[((1, 0.3), -30), ((0.25, 0.5), 7), ((0.75, 0.6), 2), ((0.01, 0.02), 1)],
        poisson=0.3,
        element=element,
    )
    problem.solve()
    sides, force = problem.contact_set.x.array, problem.contact_force.x.array
    assert largest(force[sides > 0]) > 1 and largest(force[sides < 0]) > 1
    assert total(problem.support_reactions) + total(problem.contact_force) == pytest.approx(-30, rel=1e-5)
    x = nodes_of(problem.support_reactions)[0]
    assert not problem.support_reactions.x.array[~np.isclose(x, 0) & ~np.isclose(x, 0.75)].any()


@pytest.mark.parametrize("name", BY_NAME)
def test_reactions_of_a_beam_on_two_supports_obey_the_lever_rule(name):
    element, cell = BY_NAME[name]
    supports = [vi4.SimplySupported(line(0, 0)), vi4.SimplySupported(line(0, 1))]
    problem = vi4.PlateProblem(
        square(4, cell), supports=supports, point_loads=[((0.3, 0.6), 10)], element=element
    )
    problem.solve()
    reactions = problem.support_reactions
    assert owned(reactions) @ nodes_of(reactions)[0] == pytest.approx(-3, rel=1e-6)


@pytest.mark.slow
@pytest.mark.parallel
@pytest.mark.parametrize("name", ["P2", "Morley"])
def test_a_stiffness_that_jumps_is_exact_under_pure_bending(name):
    """With ν = 0 and a constant moment, the curvature is 1/D on each side of the jump."""

    def exact(x):
        return x[0] ** 2 / 2 - (1 - 1e-3) * np.maximum(x[0] - 0.5, 0) ** 2 / 2

    ends = [vi4.Clamped(line(0, 0)), vi4.Clamped(line(0, 1), value=exact, slope=0.5 + 0.5e-3)]
    problem = vi4.PlateProblem(
        square(6), supports=ends, stiffness=lambda x: np.where(x[0] < 0.5, 1, 1e3), element=BY_NAME[name][0]
    )
    assert distance(problem.solve(vi4.ActiveSet()), exact) < 1e-8
    assert largest(problem.moments.x.array.reshape(-1, 4) - [-1, 0, 0, 0]) < 1e-6


def test_a_smooth_stiffness_keeps_the_rate():
    """u = x²(1 − x)² solves (e^x u'')'' = e^x (12x² + 36x + 2)."""
    errors = []
    for n in (16, 32):
        problem = vi4.PlateProblem(
            square(n),
            lambda x: np.exp(x[0]) * (12 * x[0] ** 2 + 36 * x[0] + 2),
            supports=[vi4.Clamped(line(0, 0)), vi4.Clamped(line(0, 1))],
            stiffness=lambda x: np.exp(x[0]),
        )
        errors.append(distance(problem.solve(), lambda x: (x[0] * (1 - x[0])) ** 2))
    assert 3.3 < errors[0] / errors[1] < 4.7


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_patch_test_on_distorted_cells_with_a_slope_that_jumps_at_corners(cell):
    def exact(x):
        return 1 + x[0] - 2 * x[1] + x[0] ** 2 + 3 * x[0] * x[1]

    def slope(x):
        dx, dy = 1 + 2 * x[0] + 3 * x[1], 3 * x[0] - 2
        return np.select(
            [line(0, 0)(x), line(0, 1)(x), line(1, 0)(x), line(1, 1)(x)], [-dx, dx, -dy, dy], np.nan
        )

    problem = vi4.PlateProblem(
        perturbed_square(5, cell=cell), supports=[vi4.Clamped(value=exact, slope=slope)], poisson=0.3
    )
    assert distance(problem.solve(vi4.ActiveSet()), exact) < 1e-8
