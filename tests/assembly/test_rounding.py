"""Deep grading and slender plates, against closed forms: two solvers on one matrix share its errors."""

from fractions import Fraction

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import dolfinx_vi4 as vi4
from cases import COMM, largest, square, total
from cases.hard_meshes import graded_square
from cases.internals import discrete_of
from cases.meshes import strip

# The clamped unit square under a unit force at its centre, from Timoshenko's series.
CENTRE, CENTRE_DEFLECTION = (0.5, 0.5), 5.61202e-3
TRIANGLES = [vi4.C0IP(2), vi4.C0IP(4), vi4.Morley(), vi4.Argyris()]
SOLVERS = [vi4.MultilevelSchwarz(), vi4.ActiveSet()]


def at(problem, point, solver=None):
    return vi4.evaluate(problem.solve(solver, initial=None if solver is None else 0), [point]).item()


def cantilever(length, cells, element, cell="triangle", value=0.0):
    supports = [vi4.Clamped(lambda x: x[0] < 1e-9, value=value)]
    return vi4.PlateProblem(strip(length, cells, cell), 1, supports=supports, element=element)


@pytest.fixture(scope="module")
def graded():
    return graded_square(8, n=8), graded_square(20, n=8)


@pytest.mark.study
@pytest.mark.parametrize(
    "element", [pytest.param(TRIANGLES[0], marks=pytest.mark.key), *TRIANGLES[1:]], ids=str
)
def test_more_halvings_leave_the_deflection_under_a_point_load(graded, element):
    shallow, deep = (vi4.PlateProblem(each, point_loads=[(CENTRE, 1)], element=element) for each in graded)
    expected = at(shallow, CENTRE)
    assert expected == pytest.approx(CENTRE_DEFLECTION, rel=0.1 if element in TRIANGLES[::2] else 3e-5)
    for solver in SOLVERS:
        assert at(deep, CENTRE, solver) == pytest.approx(expected, rel=1e-5)


@pytest.mark.slow
@pytest.mark.parallel
def test_a_users_form_keeps_its_foundation_and_gains_no_other(graded):
    deflections = []
    for domain in graded:
        space = fem.functionspace(domain, ("Lagrange", 2))
        u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
        modulus = fem.Constant(domain, 1e3)
        a = vi4.c0ip_form(u, v) + modulus * u * v * ufl.dx
        nodes = fem.locate_dofs_topological(space, 1, mesh.exterior_facet_indices(domain.topology))
        problem = vi4.VIProblem(a, modulus / 1e3 * v * ufl.dx, bcs=[fem.dirichletbc(0.0, nodes, space)])
        deflections.append(at(problem, CENTRE))
    # Navier's series for the simply supported square on a bed with k = 1000.
    assert deflections[0] == pytest.approx(1.078327928e-3, rel=2e-2)
    assert deflections[1] == pytest.approx(deflections[0], rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_grading_towards_any_point_keeps_a_quadratic_and_its_energy(seed):
    """Every element holds u = c + x² exactly, also where the cells at a raised support are tiny."""
    rng = np.random.default_rng(seed)
    point, height = rng.integers(0, 5, 2) / 4 * [1, seed % 2], rng.uniform(1, 3)

    def parabola(x):
        return height + x[0] ** 2

    def slope(x):
        return 2 * x[0]

    sides = [lambda x: (x[0] == 0) | (x[0] == 1), lambda x: (x[1] == 0) | (x[1] == 1)]
    supports = [vi4.Clamped(sides[0], parabola, slope), vi4.SimplySupported(sides[1], parabola)]
    domain = graded_square(int(rng.integers(14, 19)), point, n=4)
    problem = vi4.PlateProblem(domain, supports=supports, element=vi4.Argyris() if seed % 2 else vi4.Morley())
    assert at(problem, (0.5, 0.25)) == pytest.approx(height + 0.25, abs=1e-6)
    assert problem.report.energy == pytest.approx(2, rel=1e-5)


@pytest.mark.study
@pytest.mark.parametrize(
    ("length", "cells", "element", "cell"),
    [
        pytest.param(1000, (2000, 2), vi4.C0IP(2), "triangle", marks=pytest.mark.parallel),
        (2000, (1000, 1), vi4.BognerFoxSchmit(), "quadrilateral"),
        (2000, (1000, 1), vi4.Morley(), "triangle"),
        (2000, (40, 8), vi4.Morley(), "triangle"),
        (2000, (200, 2), vi4.C0IP(4), "triangle"),
        (2000, (40, 4), vi4.Argyris(), "triangle"),
    ],
    ids=str,
)
def test_slender_cantilevers(length, cells, element, cell):
    """Morley's own error on 40 cells is 4e-4."""
    tolerance = 1e-3 if cells == (40, 8) else 2e-5
    problem = cantilever(length, cells, element, cell)
    for solver in SOLVERS:
        assert at(problem, (length, 0.5), solver) == pytest.approx(length**4 / 8, rel=tolerance)
        assert problem.report.energy == pytest.approx(-(length**5) / 40, rel=2 * tolerance)
    assert total(problem.support_reactions) == pytest.approx(-length, rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(8))
def test_a_random_cantilever_is_right_or_refused(seed):
    rng = np.random.default_rng(seed)
    length, cells = float(10 ** rng.uniform(2, 4.3)), (int(rng.integers(30, 60)), int(rng.integers(1, 5)))
    problem = cantilever(length, cells, TRIANGLES[seed % 4], value=rng.uniform(-1, 1) * length**4)
    try:
        tip = at(problem, (length, 0.5), vi4.ActiveSet())
    except (vi4.NotConvergedError, ValueError):
        assert length / cells[0] * cells[1] > 200
    else:
        assert tip - vi4.evaluate(problem.u, [(0, 0.5)]).item() == pytest.approx(length**4 / 8, rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("element", "height"),
    [pytest.param(TRIANGLES[0], 0, marks=pytest.mark.parallel), *((each, -2e-3) for each in TRIANGLES[::3])],
    ids=str,
)
def test_the_force_of_a_column_or_a_spike_on_the_smallest_cells(graded, element, height):
    """Navier's series give the force that keeps the centre of a simply supported square at that height."""
    expected, edges = (4.062352661e-3 + height) / 1.160083977e-2, vi4.SimplySupported()
    forces = []
    for domain in graded:
        column = vi4.PlateProblem(
            domain, -1, supports=[edges, vi4.PointSupport(CENTRE, height)], element=element
        )
        column.solve()
        assert column.reactions.sum() == pytest.approx(1, abs=2e-4)
        forces.append(column.reactions[1])

    def spike(x):
        return np.where(np.hypot(x[0] - 0.5, x[1] - 0.5) < 1e-12, height, -np.inf)

    on_spike = vi4.PlateProblem(graded[1], -1, supports=[edges], lower=spike, element=element)
    on_spike.solve(vi4.ActiveSet() if height else None)
    assert forces[0] == pytest.approx(expected, rel=0.06)
    assert [forces[1], total(on_spike.contact_force)] == pytest.approx([forces[0]] * 2, abs=2e-4)


def test_what_rounding_still_spoils_raises():
    with pytest.raises((vi4.NotConvergedError, ValueError), match="double precision"):
        cantilever(2000, (10, 8), vi4.Argyris()).solve(vi4.ActiveSet())


def test_an_offset_far_larger_than_the_deflection_does_not_stop_the_solver_early():
    problem = vi4.PlateProblem(square(32), 1, supports=[vi4.Clamped(value=1e8)])
    expected = at(vi4.PlateProblem(square(32), 1), CENTRE)
    assert at(problem, CENTRE) - 1e8 == pytest.approx(expected, rel=1e-3)


@pytest.mark.key
@pytest.mark.parametrize("element", [vi4.C0IP(2), vi4.Morley()], ids=str)
def test_the_operator_is_symmetric_and_exact_on_constants(element):
    problem = vi4.PlateProblem(graded_square(20, n=4), element=element)
    operator = discrete_of(problem).system().operator
    unknowns, rng = operator.unknowns, np.random.default_rng(COMM.rank)
    constant = np.array(unknowns.functionals[:, 0])
    inside = np.abs(unknowns.points - 0.5).max(axis=1) < 0.05
    assert largest((operator.apply(constant) / operator.diagonal)[inside]) < 1e-28

    def exact_dot(x, y):
        return COMM.allreduce(sum(Fraction(a) * Fraction(b) for a, b in zip(x, y, strict=True)))

    # By symmetry, the forces of any local deformation add up to zero.
    forces = -operator.residual(
        0 * constant, np.where(inside, 1 + 1e-9 * rng.random(len(inside)), 0) * constant
    )
    assert abs(exact_dot(constant, forces)) < 1e-14 * largest(forces)
