"""Discrete solutions that independent programs computed."""

import pytest

import dolfinx_vi4 as vi4
from cases import P2, largest, paper_control, paper_plate, square, total
from cases.exact_solutions import example_a, example_a_solution
from cases.problems import example_b

pytestmark = pytest.mark.parallel
both_solvers = pytest.mark.parametrize("solver", [None, vi4.ActiveSet()], ids=["default", "active-set"])


@both_solvers
@pytest.mark.parametrize(("n", "energy"), [(16, -136.80133660), (32, -138.28427732)])
def test_plate_energy(solver, n, energy):
    problem = paper_plate(square(n))
    problem.solve(solver)
    assert problem.report.energy == pytest.approx(energy, rel=1e-10)


@both_solvers
@pytest.mark.parametrize(("n", "energy"), [(16, -0.917528219), (32, -0.920503608)])
def test_control_energy(solver, n, energy):
    problem = paper_control(square(n))
    problem.solve(solver)
    assert problem.report.energy == pytest.approx(energy, rel=1e-8)


@pytest.mark.key
@both_solvers
def test_plate_contact_force(solver):
    problem = paper_plate(square(32))
    problem.solve(solver)
    assert total(problem.contact_force) == pytest.approx(-160.568955, rel=1e-6)


@pytest.mark.study
@both_solvers
@pytest.mark.parametrize(("n", "error"), [(4, 3.5160e-3), (8, 6.2684e-4), (16, 1.4770e-4), (32, 7.5174e-5)])
def test_example_a_error(solver, n, error):
    u = example_a(square(n, low=-0.5, high=0.5), P2).solve(solver)
    exact = example_a_solution(u.function_space.tabulate_dof_coordinates().T)
    assert largest(u.x.array - exact) == pytest.approx(error, rel=1e-4)


@both_solvers
def test_example_b_energy(solver):
    problem = example_b(square(32, low=-0.5, high=0.5), P2)
    problem.solve(solver)
    assert problem.report.energy == pytest.approx(175.5411206, rel=1e-9)
