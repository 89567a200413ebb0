"""Bounds on the state and on the control, against the same discrete problem solved by Clarabel."""

import numpy as np
import pytest

import dolfinx_vi4 as vi4
from cases import from_arrays, largest, square
from cases.control_reference import at, at_vertices, random_domain, solve_reference
from cases.internals import answer_of
from cases.meshes import grid, line


def random_case(seed, n=12):
    """A mesh and data whose bounds cut off part of the state and of the control."""
    rng = np.random.default_rng(seed)
    points, cells = random_domain(rng, n)

    def linear(level, spread):
        a, b = rng.uniform(-spread, spread, 2)
        return lambda x: level + a * (x[0] - 0.5) + b * (x[1] - 0.5)

    data = {
        "target": linear(1.5, 3),
        "beta": 10.0 ** -(seed % 9),
        "conductivity": linear(1, 0.8),
        "velocity": (linear(rng.uniform(1, 3), 0.8), linear(-rng.uniform(1, 3), 0.8)),
        "reaction": linear(2, 1),
        "source": linear(0, 0.1),
        "weight": rng.uniform(0.5, 2),
        "boundary_value": linear(0, 1e-3),
    }
    if rng.random() < 0.5:
        data |= {"neumann": line(0, 0), "flux": linear(0, 0.01)}
    free = solve_reference(points, cells, **data)
    peak = np.quantile(free.control, 0.9)
    data["upper"] = max(rng.uniform(0.3, 0.9) * free.state.max(), 2e-3)
    data["lower"] = rng.choice([-np.inf, -2e-3])
    data["control_lower"] = rng.choice([-np.inf, 0, 0, 0.1 * peak])
    data["control_upper"] = peak * rng.choice([0.15, 0.5, 1])
    return points, cells, data


def distances(problem, reference, points):
    """Of the state, the control and the cost, relative to their sizes.

    At Dirichlet dofs the control costs so little that Clarabel leaves it inexact.
    """
    areas = reference.areas * reference.free
    state, control = (
        np.sqrt(areas @ (at_vertices(ours, points) - theirs) ** 2 / (areas @ theirs**2))
        for ours, theirs in ((problem.u, reference.state), (problem.control, reference.control))
    )
    return state, control, abs(problem.cost / reference.cost - 1)


def check_optimal(problem, points, cells, data):
    reference = solve_reference(points, cells, **data)
    assert max(distances(problem, reference, points)) < 2e-6
    state, control = at_vertices(problem.u, points), at_vertices(problem.control, points)
    for values, prefix in ((state, ""), (control, "control_")):
        assert (values >= at(data.get(prefix + "lower"), points.T, -np.inf)).all()
        assert (values <= at(data.get(prefix + "upper"), points.T, np.inf)).all()
    needed = (reference.equation @ state - reference.load) / reference.areas
    assert np.abs(needed - control)[reference.free].max() <= 2e-7 * np.abs(control).max()


@pytest.mark.study
@pytest.mark.parametrize(
    "seed", [pytest.param(seed, marks=[pytest.mark.key] * (seed in (3, 8))) for seed in range(18)]
)
def test_random_problems_agree_with_clarabel(seed):
    """β runs through 1, 0.1, …, 1e-8."""
    points, cells, data = random_case(seed)
    problem = vi4.ControlProblem(from_arrays(points, cells), **data)
    if solve_reference(points, cells, **data).state is None:
        with pytest.raises(ValueError, match="infeasible"):
            problem.solve()
    else:
        problem.solve()
        check_optimal(problem, points, cells, data)


@pytest.mark.study
@pytest.mark.parametrize("seed", [pytest.param(2, marks=pytest.mark.parallel), 1, 3, 4, 6, 7])
def test_a_desired_control_and_robin_or_insulated_edges_agree_with_clarabel(seed):
    points, cells, data = random_case(seed)
    data |= {
        "neumann": lambda x: x[0] > -1,
        "boundary_value": 0,
        "control_lower": -0.3 * data["control_upper"],
    }
    data["desired_control"] = lambda x: data["control_upper"] * (3 * x[0] - x[1])
    data |= {"reaction": 0} if seed % 2 else {"robin": lambda x: 1 + 5 * x[1]}
    problem = vi4.ControlProblem(from_arrays(points, cells), **data)
    problem.solve()
    check_optimal(problem, points, cells, data)
    unclipped = data["desired_control"](points.T) - at_vertices(problem.adjoint, points) / data["beta"]
    assert unclipped.clip(data["control_lower"], data["control_upper"]) == pytest.approx(
        at_vertices(problem.control, points), abs=1e-9
    )


def test_the_adjoint_is_the_multiplier_of_the_state_equation_where_the_control_is_at_a_bound_too():
    problem, points, cells, data = heating(upper=None, desired_control=lambda x: 100 * x[0])
    problem.solve()
    check_optimal(problem, points, cells, data)
    adjoint = solve_reference(points, cells, **data).adjoint
    assert at_vertices(problem.adjoint, points) == pytest.approx(adjoint, abs=1e-6 * np.abs(adjoint).max())


def heating(n=12, **changes):
    """An L-shape whose heater cannot cool. Where the state is at its bound, so is the control."""
    data = {"target": 2, "beta": 1e-4, "upper": 0.6, "control_lower": 0, "control_upper": 60} | changes
    points, cells = grid(n, lambda x, y: min(x, y) < 0.5)
    return vi4.ControlProblem(from_arrays(points, cells), **data), points, cells, data


def in_corner(x):
    return (x[0] < 0.3) & (x[1] < 0.55)


@pytest.mark.study
@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"beta": 1e-8},
        {"beta": 1e-8, "control_lower": 2},
        {"beta": 1e-7, "control_upper": lambda x: np.where(in_corner(x), np.inf, 0)},
        {
            "beta": 1e-6,
            "control_lower": -50,
            "lower": lambda x: np.where(line(1, 0.25)(x) & line(0, 0.25)(x), 0.6, 0),
        },
        {"beta": 1e-6, "weight": lambda x: 1.0 * (x[0] < 0.25)},
        {"control_lower": 3, "control_upper": 3},
        {"control_lower": None, "control_upper": np.inf},
        {"beta": 1e-8, "target": -1, "lower": 0, "upper": None, "control_lower": 5},
    ],
    ids=[
        "plateau",
        "cheap",
        "opposed",
        "local heater",
        "pinned",
        "local tracking",
        "given",
        "unbounded",
        "forced",
    ],
)
def test_degenerate_problems_agree_with_clarabel(changes):
    problem, points, cells, data = heating(**changes)
    problem.solve()
    if "weight" in changes:
        # The reference's rule has points on the edges, where this weight jumps.
        data["weight"] = lambda x: np.broadcast_to(x[0].mean(axis=1, keepdims=True) < 0.25, x[0].shape)
    check_optimal(problem, points, cells, data)


@pytest.mark.parametrize("beta", [1, 1e-8])
def test_a_control_that_is_zero_everywhere_converges(beta):
    problem, *_ = heating(beta=beta, target=-1)
    assert largest(problem.solve().x.array) < 1e-9
    assert not problem.control.x.array.any()
    assert problem.cost == pytest.approx(0.75 / 2)
    assert problem.estimate_error().relative < 1e-4


def test_the_answer_does_not_depend_on_the_units():
    problem, points, cells, _ = heating(beta=1e-8)
    length, degree = 1e3, 1e-9
    scaled = vi4.ControlProblem(
        from_arrays(length * points, cells),
        2 * degree,
        beta=1e-8 * length**4,
        upper=0.6 * degree,
        control_lower=0,
        control_upper=60 * degree / length**2,
    )
    problem.solve()
    scaled.solve()
    assert scaled.cost == pytest.approx(problem.cost * (length * degree) ** 2, rel=1e-9, abs=0)
    assert scaled.report.iterations == problem.report.iterations


@pytest.mark.key
def test_a_rank_may_own_no_unknown():
    """With one unknown, the state is control/16, and the cheap control goes to its bound."""
    problem = vi4.ControlProblem(square(2), 2, beta=1e-8, upper=0.6, control_upper=1)
    assert largest(problem.solve().x.array) == pytest.approx(1 / 16)


@pytest.mark.study
@pytest.mark.parametrize(
    "solver",
    [vi4.ActiveSet(), vi4.AdditiveSchwarz((2, 2), acceleration="momentum", local_solver="active-set")],
    ids=["active set", "additive"],
)
@pytest.mark.parametrize("beta", [1e-3, 1e-7])
def test_every_solver_serves(solver, beta):
    problem, *case = heating(beta=beta, upper=0.3, control_upper=15)
    problem.solve(solver)
    check_optimal(problem, *case)


def test_cycles_are_few_and_a_second_solve_resumes():
    problem, *_ = heating(48)
    problem.solve()
    assert problem.report.cycles <= 100
    assert "interior point" not in problem.report.timings
    assert largest(problem.contact_set.x.array) == 1
    assert np.array_equal(answer_of(problem).control_set.x.array > 0, problem.control.x.array == 60)
    problem.solve()
    assert problem.report.iterations <= 2


def test_an_unfinished_solve_says_so_and_can_go_on():
    problem, *case = heating()
    with pytest.raises(vi4.NotConvergedError, match="max_it=3") as stopped:
        problem.solve(vi4.MultilevelSchwarz(max_it=3))
    assert stopped.value.report.iterations == 3
    assert largest(problem.u.x.array) <= 0.6 and largest(problem.control.x.array) <= 60
    problem.solve()
    check_optimal(problem, *case)


def band(centre, value, elsewhere):
    return lambda x: np.where((abs(x[0] - centre) < 0.01) & (abs(x[1] - 0.5) < 0.2), value, elsewhere)


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("changes", "most_iterations"),
    [
        ({"control_lower": 20, "control_upper": None}, 15),
        ({"lower": band(0.25, 0.5, -np.inf), "control_upper": 5, "beta": 1}, 15),
        ({"lower": band(3 / 12, 0.8, -np.inf), "upper": band(4 / 12, 0, np.inf), "control_lower": -20}, 45),
    ],
    ids=["too hot", "too cold", "too steep"],
)
def test_infeasible_bounds_are_refused_early(changes, most_iterations):
    problem, points, cells, data = heating(**changes)
    assert solve_reference(points, cells, **data).state is None
    with pytest.raises(ValueError, match="infeasible: no control between"):
        problem.solve(vi4.MultilevelSchwarz(max_it=most_iterations))
    assert not problem.u.x.array.any()


@pytest.mark.parametrize("beta", [1, 1e-8])
def test_a_dip_is_infeasible_for_a_heater_of_any_power(beta):
    """By the minimum principle. Most bounds are infinite, which makes the proof hard to find."""

    def radius(x):
        return np.hypot(x[0] - 0.3, x[1] - 0.3)

    problem, *_ = heating(
        40,
        beta=beta,
        upper=lambda x: np.where(radius(x) < 0.03, 0.2, np.inf),
        lower=lambda x: np.where(abs(radius(x) - 0.15) < 0.03, 0.21, -np.inf),
        control_upper=None,
    )
    with pytest.raises(ValueError, match="infeasible"):
        problem.solve()


@pytest.mark.parametrize("margin", [-1e-4, 1e-4, 1e-7])
def test_the_edge_of_feasibility(margin):
    _, points, cells, data = heating(control_lower=10, control_upper=10, upper=None)
    peak = solve_reference(points, cells, **data).state.max()
    problem, *_ = heating(control_lower=10, upper=peak * (1 + margin))
    if margin < 0:
        with pytest.raises(ValueError, match="infeasible"):
            problem.solve()
    else:
        assert largest(problem.solve().x.array) == pytest.approx(peak * (1 + margin), rel=1e-12)


def test_a_tiny_beta_keeps_the_state_below_its_bound():
    problem = vi4.ControlProblem(square(32), 2, beta=1e-8, upper=1, element=vi4.LumpedP1())
    assert largest(problem.solve().x.array) == 1
