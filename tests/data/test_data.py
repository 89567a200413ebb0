"""Every kind of datum in every role."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem

import dolfinx_vi4 as vi4
from cases import disc, largest, perturbed_square, square, total
from cases.elements import BY_NAME
from cases.internals import discrete_of
from cases.meshes import line, quadratic_disc
from cases.reductions import distance, nodes_of, value_at

EXACT = vi4.ActiveSet()
DOMAIN = square(6)
SIZES = {
    "load": 300,
    "lower": -0.02,
    "upper": 0.02,
    "stiffness": 2,
    "poisson": 0.2,
    "value": 0.01,
    "slope": 0.1,
}


def function(domain, element, values):
    result = fem.Function(fem.functionspace(domain, element))
    result.interpolate(values)
    return result


def profile(x):
    return 1 + x[0] / 2 - x[1] / 4


def solve_with(make, domain=DOMAIN, element=None):
    """A plate with data of one kind in all roles, and which touches both obstacles."""
    data = {role: make(size) for role, size in SIZES.items()}
    supports = [vi4.Clamped(value=data.pop("value"), slope=data.pop("slope"))]
    loads = [((0.3, 0.3), -100)]
    problem = vi4.PlateProblem(domain, supports=supports, point_loads=loads, element=element, **data)
    problem.solve(EXACT, initial=make(0.01))
    assert (
        largest(problem.contact_set.x.array.clip(min=0))
        == largest(problem.contact_set.x.array.clip(max=0))
        == 1
    )
    return problem


UNIFORM = {
    "NumPy scalar": np.float64,
    "0-d array": np.array,
    "Constant": lambda size: fem.Constant(DOMAIN, float(size)),
    "Constant of another mesh": lambda size: fem.Constant(square(1), float(size)),
    "UFL with no domain": lambda size: size * ufl.exp(ufl.as_ufl(1.0)) / np.e,
    "UFL of Constants": lambda size: ufl.sqrt(fem.Constant(DOMAIN, [1.0, 4.0])[1]) * size / 2,
    "UFL whose derivatives leave a number": lambda size: (
        size / 4 * ufl.div(ufl.grad(ufl.inner(*2 * [ufl.SpatialCoordinate(DOMAIN)])))
    ),
    "callable giving a number": lambda size: lambda x: size,
    "DG0 Function": lambda size: function(DOMAIN, ("DG", 0), lambda x: size + 0 * x[0]),
}
VARYING = {
    "P1 Function": lambda size: function(DOMAIN, ("Lagrange", 1), lambda x: size * profile(x)),
    "P4 Function": lambda size: function(DOMAIN, ("Lagrange", 4), lambda x: size * profile(x)),
    "component of a Function": lambda size: function(
        DOMAIN, ("Lagrange", 2, (2,)), lambda x: [x[0], size * profile(x)]
    ).sub(1),
    "Function on a finer mesh": lambda size: function(
        perturbed_square(7, cell="quadrilateral"), ("Lagrange", 2), lambda x: size * profile(x)
    ),
    "Function on each rank's own mesh": lambda size: function(
        square(2, low=-1, high=2, comm=MPI.COMM_SELF), ("Lagrange", 1), lambda x: size * profile(x)
    ),
    "UFL": lambda size: fem.Constant(DOMAIN, float(size)) * profile(ufl.SpatialCoordinate(DOMAIN)),
    "callable giving a row": lambda size: lambda x: size * profile(x)[None],
}


@pytest.mark.study
@pytest.mark.parametrize("kind", UNIFORM)
def test_uniform_data_act_like_numbers(kind):
    assert distance(solve_with(UNIFORM[kind]).u, solve_with(float).u) < 1e-9


@pytest.mark.study
@pytest.mark.parallel
@pytest.mark.parametrize("kind", VARYING)
def test_varying_data_act_like_callables(kind):
    problem, expected = solve_with(VARYING[kind]), solve_with(lambda size: lambda x: size * profile(x))
    # The automatic penalty's quadrature follows the data's degree, so it differs in its last digits.
    assert distance(problem.u, expected.u) < 1e-6
    assert problem.penetration == pytest.approx(expected.penetration, rel=1e-5)


def test_the_load_vector_is_that_of_dolfinx():
    domain = quadratic_disc(3)
    x = ufl.SpatialCoordinate(domain)
    problem = vi4.PlateProblem(domain, lambda x: x[0] ** 3 + x[1])
    v = ufl.TestFunction(problem.u.function_space)
    expected = fem.assemble_vector(fem.form((x[0] ** 3 + x[1]) * v * ufl.dx)).array
    assert discrete_of(problem).system().load == pytest.approx(
        discrete_of(problem).subspace.restrict(expected), abs=1e-14
    )


def test_a_function_outside_the_lagrange_family_is_a_load():
    load = function(DOMAIN, ("CR", 1), profile)
    assert distance(vi4.PlateProblem(DOMAIN, load).solve(), vi4.PlateProblem(DOMAIN, profile).solve()) < 1e-9


def test_a_quadrature_function_is_a_load():
    load = function(DOMAIN, basix.ufl.quadrature_element("triangle", degree=3), profile)
    assert distance(vi4.PlateProblem(DOMAIN, load).solve(), vi4.PlateProblem(DOMAIN, profile).solve()) < 1e-9


@pytest.mark.study
@pytest.mark.parallel
@pytest.mark.parametrize("kind", ["callable", "Function", "UFL"])
def test_a_bound_may_be_infinite_in_places(kind):
    def stop(x, far=np.inf):
        return np.where(x[0] < 0.4, 0.02, far)

    upper = {
        "callable": stop,
        "Function": function(DOMAIN, ("Lagrange", 1), stop),
        "UFL": ufl.conditional(ufl.SpatialCoordinate(DOMAIN)[0] < 0.4, 0.02, np.inf),
    }[kind]
    problem = vi4.PlateProblem(DOMAIN, 100, lower=-np.inf, upper=upper)
    expected = vi4.PlateProblem(DOMAIN, 100, upper=lambda x: stop(x, 1e30)).solve(EXACT)
    assert distance(problem.solve(EXACT), expected) < 1e-10
    assert largest(problem.contact_set.x.array) == 1
    assert 0 < problem.penetration < 0.02


@pytest.mark.parallel
def test_a_bound_that_jumps_holds_at_its_tighter_value():
    step = function(DOMAIN, ("DG", 0), lambda x: np.where(x[0] < 0.5, 0.02, 1.0))
    assert value_at(vi4.PlateProblem(DOMAIN, 100, upper=step).solve(), (0.5, 0.5)) <= 0.02
    step.x.array[:] *= -1
    assert value_at(vi4.PlateProblem(DOMAIN, -100, lower=step).solve(), (0.5, 0.5)) >= -0.02


def test_a_stiffness_may_jump_as_a_callable_a_function_or_a_conditional():
    def stiffness(x):
        return np.where(x[0] < 0.5, 1.0, 50.0)

    conditional = ufl.conditional(ufl.SpatialCoordinate(DOMAIN)[0] < 0.5, 1.0, 50.0)
    expected = vi4.PlateProblem(DOMAIN, 1, stiffness=function(DOMAIN, ("DG", 0), stiffness)).solve(EXACT)
    for datum in (stiffness, conditional):
        assert distance(vi4.PlateProblem(DOMAIN, 1, stiffness=datum).solve(EXACT), expected) < 1e-9


def test_a_jump_within_cells_leaves_the_plate_between_its_two_materials():
    soft, mixed, stiff = (
        value_at(vi4.PlateProblem(DOMAIN, 1, stiffness=stiffness).solve(), (0.5, 0.5))
        for stiffness in (1, lambda x: np.where(x[0] + x[1] / 3 < 0.57, 1, 1e4), 1e4)
    )
    assert soft > mixed > stiff


@pytest.mark.parallel
@pytest.mark.parametrize("name", ["P2", "Morley"])
def test_support_data_are_evaluated_on_their_edges_alone(name):
    def lift(x):
        assert np.allclose(x[0], 0)
        return 0.1 + 0 * x[0]

    supports = [vi4.Clamped(line(0, 0), value=lift, slope=lift)]
    u = vi4.PlateProblem(DOMAIN, supports=supports, element=BY_NAME[name][0]).solve(EXACT)
    assert distance(u, lambda x: 0.1 - 0.1 * x[0]) < 1e-9


@pytest.mark.slow
@pytest.mark.parallel
def test_a_slope_may_use_the_facet_normal():
    domain = disc(3)
    x = ufl.SpatialCoordinate(domain)
    exact = x[0] ** 2 + 3 * x[0] * x[1]
    support = vi4.Clamped(value=exact, slope=ufl.dot(ufl.grad(exact), ufl.FacetNormal(domain)))
    u = vi4.PlateProblem(domain, supports=[support]).solve(EXACT)
    assert distance(u, lambda x: x[0] ** 2 + 3 * x[0] * x[1]) < 1e-10


@pytest.mark.parallel
def test_a_coarser_mesh_of_a_curved_domain_gives_a_first_guess():
    coarse, fine = (vi4.PlateProblem(disc(rings), -1000, lower=-1) for rings in (7, 12))
    fine.solve(EXACT)
    cold = fine.report
    fine.solve(EXACT, initial=coarse.solve())
    assert fine.report.energy == pytest.approx(cold.energy, rel=1e-10)
    assert fine.report.energies[0] < 0.5 * cold.energy


@pytest.mark.key
@pytest.mark.parametrize("name", ["P2", "Morley"])
def test_point_loads_count_once_wherever_they_are(name):
    points = [(i / 12, j / 12) for i in range(13) for j in range(13)] + [(0.123, 0.456, 0)]
    problem = vi4.PlateProblem(DOMAIN, point_loads=[(point, 1) for point in points], element=BY_NAME[name][0])
    problem.solve(EXACT)
    assert total(problem.support_reactions) == pytest.approx(-len(points), rel=1e-10)


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_a_point_load_on_curved_cells_does_its_work_at_its_point(cell):
    """The load vector reproduces x and y, which lie in the space. This point is beyond its edge's chord."""
    domain, angle = quadratic_disc(2, cell), 2 + np.pi / 24
    point = 0.998 * np.array([np.cos(angle), np.sin(angle)])
    problem = vi4.PlateProblem(domain, point_loads=[(point, 1)])
    assert nodes_of(problem.u)[:2] @ discrete_of(problem).discretisation._functionals[-1]() == pytest.approx(
        point, abs=1e-12
    )
