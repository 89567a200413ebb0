"""Bounds at vertices, at nodes and everywhere, and the warning for what passes in between."""

import warnings

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import dolfinx_vi4 as vi4
from cases import dome, largest, owned, paper_plate, perturbed_square, square, total
from cases.exact_solutions import A_CONTACT_FORCE, example_a_slope, example_a_solution

POINTS = np.random.default_rng(0).random((4000, 2))
SOLVERS = {
    "default": None,
    "active-set": vi4.ActiveSet(),
    "additive": vi4.AdditiveSchwarz((2, 2), acceleration="momentum", local_solver="active-set"),
}


@pytest.mark.study
@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
@pytest.mark.parametrize("degree", [2, pytest.param(3, marks=pytest.mark.key), 4])
def test_each_mode_holds_where_it_says_and_the_forces_add_up(degree, cell):
    domain, energies = perturbed_square(6, degree, cell), []
    for enforce in ("vertices", "nodes", "everywhere"):
        plate = paper_plate(domain, vi4.C0IP(degree), enforce=enforce)
        u = plate.solve(vi4.MultilevelSchwarz(rtol=1e-10))
        at_nodes = (u.x.array - dome(u.function_space.tabulate_dof_coordinates().T)).clip(min=0)
        between = (vi4.evaluate(u, POINTS) - dome(POINTS.T)).max()
        assert (largest(at_nodes) < 1e-14) == (enforce != "vertices")
        assert (between < 1e-14) == (plate.penetration < 1e-14) == (enforce == "everywhere")
        assert plate.contact_force.ufl_element().degree == 1
        assert total(plate.contact_force) + plate.reactions.sum() == pytest.approx(-1e3, rel=1e-8)
        energies.append(plate.report.energy)
    assert energies == sorted(energies)


@pytest.mark.slow
@pytest.mark.parallel
@pytest.mark.parametrize("enforce", ["nodes", "everywhere"])
@pytest.mark.parametrize("solver", SOLVERS)
def test_every_solver_finds_example_a(solver, enforce):
    plate = vi4.PlateProblem(
        square(16, low=-0.5, high=0.5),
        lower=lambda x: 1 - x[0] ** 2 - x[1] ** 2,
        supports=[vi4.Clamped(value=example_a_solution, slope=example_a_slope)],
        element=vi4.C0IP(3),
        enforce=enforce,
    )
    u = plate.solve(SOLVERS[solver])
    # That is the error of C0IP(2) on this mesh.
    assert largest(u.x.array - example_a_solution(u.function_space.tabulate_dof_coordinates().T)) < 1.5e-4
    assert total(plate.contact_force) == pytest.approx(A_CONTACT_FORCE, rel=5e-3)


@pytest.mark.parametrize(
    "obstacle",
    [
        lambda x: 0.2 + 0.05 * np.sin(17 * x[0]) * np.cos(13 * x[1]),
        lambda x: np.where(x[0] + 0.3 * x[1] < 0.61, 0.2, 0.4),
        lambda x: np.where(np.hypot(x[0] - 0.53, x[1] - 0.46) < 0.02, 0.2, np.inf),
    ],
    ids=["waves", "step", "pin"],
)
def test_other_obstacles_are_bounded_from_the_safe_side(obstacle):
    plate = vi4.PlateProblem(square(8), 1e3, upper=obstacle, element=vi4.C0IP(3), enforce="everywhere")
    assert (vi4.evaluate(plate.solve(), POINTS) <= obstacle(POINTS.T) + 1e-14).all()
    assert total(plate.contact_force) < 0


@pytest.mark.slow
@pytest.mark.parallel
@pytest.mark.parametrize("enforce", ["nodes", "everywhere"])
def test_a_users_own_forms_give_the_plate(enforce):
    domain = square(6)
    space = fem.functionspace(domain, ("Lagrange", 2))
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    domain.topology.create_connectivity(1, 2)
    boundary = fem.locate_dofs_topological(space, 1, mesh.exterior_facet_indices(domain.topology))
    a, load = vi4.c0ip_form(u, v, clamped=ufl.ds), 1e3 * v * ufl.dx
    own = vi4.VIProblem(a, load, bcs=[fem.dirichletbc(-0.1, boundary, space)], upper=dome, enforce=enforce)
    plate = paper_plate(domain, vi4.C0IP(2), supports=[vi4.Clamped(value=-0.1)], enforce=enforce)
    assert largest(owned(own.solve()) - owned(plate.solve())) < 1e-6


@pytest.mark.parallel
def test_what_an_element_cannot_enforce_is_refused():
    for enforce in ("nodes", "everywhere"):
        with pytest.raises(ValueError, match="at vertices only"):
            paper_plate(square(4), vi4.Morley(), enforce=enforce)
    with pytest.raises(ValueError, match="enforce must be"):
        paper_plate(square(4), enforce="edges")


@pytest.mark.parallel
def test_a_bound_that_is_passed_between_vertices_gets_a_warning():
    with pytest.warns(UserWarning, match="passes a bound between vertices"):
        vi4.ControlProblem(square(32), 2, beta=1e-8, upper=1).solve()
    with pytest.warns(UserWarning, match="passes a bound between vertices"):
        vi4.PlateProblem(
            square(4), 1, upper=lambda x: np.where(np.hypot(x[0] - 0.4, x[1] - 0.6) < 0.05, 0, 1)
        ).solve()
    with warnings.catch_warnings(action="error"):
        paper_plate(square(16)).solve()
        vi4.PlateProblem(square(8), -1, supports=[], lower=-3).solve()


@pytest.mark.parametrize("n", [8, pytest.param(48, marks=pytest.mark.parallel)])
def test_penetration_is_that_of_the_obstacle_that_was_solved_for(n):
    height = [0.3]
    plates = [vi4.PlateProblem(square(n), 1e3, upper=lambda x: height[0] + 0 * x[0]) for _ in range(2)]
    for plate in plates:
        plate.solve()
    expected, height[0] = plates[0].penetration, 0.1
    assert 0 < expected < 0.01
    assert plates[1].penetration == pytest.approx(expected)
