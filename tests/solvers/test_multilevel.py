"""The default solver against the direct one, and its counts of iterations and cycles."""

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import fem

import dolfinx_vi4 as vi4
from cases import P2, dome, hard_plates, largest, owned, paper_control, paper_plate, perturbed_square, square
from cases.internals import answer_of, discrete_of, forget_answer, solve_watched, true_error
from cases.problems import example_b
from cases.robustness import HARD_PROBLEMS
from dolfinx_vi4.solvers.multilevel import multilevel_schwarz

N = 26


def waves(rng):
    """A smooth random function of size about one."""
    frequencies, phases = rng.uniform(-9, 9, (4, 2)), rng.uniform(0, 2 * np.pi, (4, 1))
    return lambda x: np.sin(frequencies @ x[:2] + phases).sum(axis=0) / 2


def is_inside(x):
    return np.maximum(abs(x[0] - 0.5), abs(x[1] - 0.5)) < 0.5 - 1e-9


def unbounded_solution(domain, load):
    return vi4.PlateProblem(domain, load).solve(vi4.ActiveSet())


def random_bounds(kind, domain, load, rng):
    shape, centre = waves(rng), rng.uniform(0.35, 0.65, (2, 1))

    def radius(x):
        return np.linalg.norm(x[:2] - centre, axis=0)

    if kind == "none":
        return {"upper": 100, "lower": -100}
    if kind == "smooth":
        return {"upper": lambda x: 0.3 + 0.1 * shape(x)}
    if kind == "two-sided":
        return {"upper": lambda x: 0.1 + 0.04 * shape(x), "lower": lambda x: 0.25 - 8 * radius(x) ** 2 - 0.2}
    if kind == "point":
        return {"upper": lambda x: np.where(np.hypot(x[0] - 0.5, x[1] - 0.5) < 0.4 / N, 0.1, np.inf)}
    if kind == "everywhere":
        return {"upper": 0}
    if kind == "curve":
        return {"upper": lambda x: np.where(abs(radius(x) - 0.2) < 0.6 / N, 0.05, np.inf)}
    if kind == "zero multipliers":
        return {"upper": unbounded_solution(domain, load)}
    if kind == "pinned":
        return {
            "upper": lambda x: np.where(radius(x) < 0.12, 0.2 + 0.01 * shape(x), 0.25),
            "lower": lambda x: np.where(radius(x) < 0.12, 0.2 + 0.01 * shape(x), -np.inf),
        }
    assert kind == "rough"
    heights = rng.uniform(0.05, 0.3, (N + 1, N + 1))
    return {"upper": lambda x: heights[tuple(np.rint(N * x[:2]).astype(int))]}


def random_problem(kind, seed, comm=MPI.COMM_WORLD):
    rng = np.random.default_rng(seed)
    domain, variation = perturbed_square(N, seed, comm=comm), waves(rng)
    load = fem.Function(fem.functionspace(domain, ("Lagrange", 1)))
    load.interpolate(lambda x: 1e3 * (1 + 0.3 * variation(x)))
    return vi4.PlateProblem(domain, load, **random_bounds(kind, domain, load, rng))


def assert_solves_like_active_sets(problem, solver=None):
    system = discrete_of(problem).system()
    energies = []

    def watch(_, x, __):
        assert np.all((system.lower <= x) & (x <= system.upper))
        energies.append(system.energy(x, system.residual(x)))

    u = owned(solve_watched(problem, solver, watch)).copy()
    report = problem.report
    assert np.all(np.diff(report.energies) <= 0)
    assert report.energies[1:] == pytest.approx(energies, rel=1e-11, abs=1e-11)

    expected = owned(problem.solve(vi4.ActiveSet(), initial=0))
    assert largest(u - expected) <= 1e-6 * largest(expected)
    assert report.energy == pytest.approx(problem.report.energy, rel=1e-11)
    assert report.iterations <= 10


KINDS = ["none", "smooth", "two-sided", "point", "everywhere", "curve", "zero multipliers", "pinned", "rough"]


@pytest.mark.study
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("seed", [pytest.param(0, marks=pytest.mark.parallel), 1, 2])
def test_random_problems(kind, seed):
    assert_solves_like_active_sets(random_problem(kind, seed))


@pytest.mark.parallel
@pytest.mark.parametrize("local_solver", ["snes", "tao"])
def test_petsc_local_solvers(local_solver):
    assert_solves_like_active_sets(
        random_problem("smooth", 3), vi4.MultilevelSchwarz(local_solver=local_solver)
    )


def values_in_order(u):
    """On every rank, all of a function's values, by position."""
    space = u.function_space
    points = space.tabulate_dof_coordinates()[: len(owned(u))].round(9)
    rows = np.vstack(space.mesh.comm.allgather(np.column_stack([points, owned(u)])))
    return rows[np.lexsort(rows.T[:2]), -1]


@pytest.mark.study
@pytest.mark.key
@pytest.mark.parametrize("kind", ["smooth", "point"])
def test_ranks_agree_also_where_some_have_no_contact(kind):
    together, alone = random_problem(kind, 4), random_problem(kind, 4, MPI.COMM_SELF)
    assert values_in_order(together.solve()) == pytest.approx(values_in_order(alone.solve()), abs=1e-6)
    assert together.report.cycles <= 1.3 * alone.report.cycles + 2


@pytest.mark.key
@pytest.mark.parametrize("n", [1, 2, 3])
def test_meshes_so_small_that_ranks_are_empty(n):
    together, alone = paper_plate(square(n)), paper_plate(square(n, comm=MPI.COMM_SELF))
    expected = values_in_order(alone.solve(vi4.ActiveSet()))
    assert values_in_order(together.solve()) == pytest.approx(expected, rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("build", "energy"),
    [
        (lambda: paper_plate(square(128)), -139.0360366),
        (lambda: paper_control(square(128)), -0.92213714),
        (lambda: example_b(square(128, low=-0.5, high=0.5), P2), 173.0658316),
    ],
    ids=["plate", "control", "example B"],
)
def test_few_iterations_to_the_energies_of_an_independent_program(build, energy):
    problem = build()
    problem.solve()
    assert problem.report.energy == pytest.approx(energy, rel=6e-9)
    assert problem.report.iterations <= 7
    assert problem.report.cycles <= 14


@pytest.mark.slow
@pytest.mark.parametrize(
    ("element", "cell", "n"),
    [
        (vi4.C0IP(3), "triangle", 12),
        (vi4.C0IP(2), "quadrilateral", 16),
        (vi4.Morley(), "triangle", 16),
        (vi4.Argyris(), "triangle", 12),
        (vi4.BognerFoxSchmit(), "quadrilateral", 16),
    ],
    ids=str,
)
def test_counts_stay_bounded_for_every_element(element, cell, n):
    for cells in (n, 2 * n, 4 * n):
        problem = paper_plate(square(cells, cell), element)
        problem.solve()
        assert problem.report.iterations <= 6
        assert problem.report.cycles <= 12


@pytest.mark.study
@pytest.mark.parametrize("name", ["plain", *HARD_PROBLEMS])
def test_the_true_error_is_within_the_tolerance(name):
    problem, answers = HARD_PROBLEMS[name](28) if name in HARD_PROBLEMS else paper_plate(square(48)), {}
    for rtol in (0.1, 1e-3, 1e-5, 1e-7):
        discrete_of(problem).assembler.release()
        forget_answer(problem)
        problem.solve(vi4.MultilevelSchwarz(rtol=rtol))
        answers[rtol] = answer_of(problem).x
    problem.solve(vi4.ActiveSet())
    for rtol, x in answers.items():
        assert true_error(problem, x, answer_of(problem).x) <= rtol


@pytest.mark.study
@pytest.mark.parametrize("enforce", ["nodes", "everywhere"])
@pytest.mark.parametrize("degree", [pytest.param(2, marks=pytest.mark.parallel), 4])
def test_all_solvers_agree_when_every_unknown_is_bounded(enforce, degree):
    solvers = (
        vi4.ActiveSet(),
        vi4.MultilevelSchwarz(),
        vi4.AdditiveSchwarz((2, 2), acceleration="momentum", local_solver="active-set"),
    )
    answers = []
    for solver in solvers:
        domain = perturbed_square(16 // degree)
        problem = vi4.PlateProblem(domain, 3e3, upper=dome, element=vi4.C0IP(degree), enforce=enforce)
        problem.solve(solver)
        answers.append(answer_of(problem).x)
        assert true_error(problem, answers[-1], answers[0]) < 2e-7


def test_a_load_step_and_a_coarser_solution_need_no_nested_iteration():
    domain = square(64)
    load = fem.Constant(domain, 1e3)
    problem = vi4.PlateProblem(domain, load, upper=dome, element=P2)
    problem.solve(initial=paper_plate(square(32)).solve())
    for _ in range(2):
        assert "start" not in problem.report.timings
        assert problem.report.cycles <= 12
        load.value *= 1.02
        problem.solve()


def raised_in_steps(factor, steps, **options):
    """The cycles of each load step, whose answer is checked against the direct solver's."""
    domain = perturbed_square(24)
    load = fem.Constant(domain, -1e3)
    problem, direct = (vi4.PlateProblem(domain, load, **options) for _ in range(2))
    problem.solve()
    cycles = []
    for _ in range(steps):
        load.value *= factor
        problem.solve()
        direct.solve(vi4.ActiveSet())
        assert true_error(problem, answer_of(problem).x, answer_of(direct).x) < 1e-7
        cycles.append(problem.report.cycles)
    return cycles


@pytest.mark.parametrize(
    "options",
    [
        pytest.param({}, id="no contact"),
        pytest.param({"supports": [vi4.Resting()], "poisson": 0.3}, id="resting", marks=pytest.mark.key),
        pytest.param({"foundation": vi4.Winkler(1e4, tensionless=True)}, id="tensionless bed"),
    ],
)
def test_a_solution_that_is_proportional_to_the_load_is_predicted(options):
    assert max(raised_in_steps(1.3, 2, **options)) <= 2


@pytest.mark.parallel
def test_a_load_step_on_the_same_active_set_is_predicted_from_the_last():
    def peg(x):
        return np.where(np.hypot(x[0] - 0.5, x[1] - 0.5) < 0.025, -0.5, -np.inf)

    first, *later = raised_in_steps(1.1, 3, lower=peg)
    assert max(later) <= 3 < first


@pytest.mark.slow
@pytest.mark.parametrize("factor", [0.7, 0.98, 1.02, 1.5])
def test_load_steps_that_move_the_contact_set(factor):
    assert max(raised_in_steps(factor, 3, lower=lambda x: -dome(x) / 2)) <= 20


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_long_cantilever_reaches_its_floor():
    """Halving its steps would only approach the floor."""
    problem = hard_plates.cantilever(2000)
    problem.solve()
    assert problem.report.iterations <= 8
    assert problem.report.cycles <= 16
    assert largest(owned(problem.u)) == pytest.approx(0.5, rel=1e-6)


def test_a_start_with_far_too_much_contact_is_given_up():
    problem = vi4.PlateProblem(square(128), 1e3, upper=0.3)
    problem.solve()
    energy, iterations = problem.report.energy, problem.report.iterations
    problem.solve(
        initial=lambda x: (
            0.3 * np.sin(np.pi / 2 * np.minimum(20 * np.minimum(x[:2], 1 - x[:2]), 1)).prod(0) ** 2
        )
    )
    assert problem.report.energy == pytest.approx(energy, rel=1e-11)
    assert problem.report.iterations <= iterations + 5
    assert np.all(np.diff(problem.report.energies) <= 0)


@pytest.mark.parametrize("n", [2, 12])
def test_a_huge_error_in_nested_iteration_leaves_no_trace(n, monkeypatch):
    """The step that removes it is rounded like the error, not like the answer."""
    monkeypatch.setattr(
        multilevel_schwarz, "nested_start", lambda _, system, __: np.full(len(system.load), -1e13)
    )
    problem = vi4.PlateProblem(square(n), 1e3, upper=100)
    problem.solve()
    x = answer_of(problem).x
    problem.solve(vi4.ActiveSet())
    assert true_error(problem, x, answer_of(problem).x) < 1e-7


def test_a_start_is_no_hindrance_when_the_solution_is_zero():
    problem = vi4.PlateProblem(square(16), 0, lower=-1)
    assert largest(owned(problem.solve(initial=lambda x: np.sin(np.pi * x[:2]).prod(0) ** 2))) == 0


def test_running_out_of_iterations_names_slow_multigrid():
    with pytest.raises(vi4.NotConvergedError, match="far stiffer than the rest"):
        HARD_PROBLEMS["stiff inclusion"](20).solve(vi4.MultilevelSchwarz(max_it=2))


def test_a_zero_tolerance_stops_at_the_rounding_floor():
    problem = paper_plate(square(48))
    problem.solve(vi4.MultilevelSchwarz(rtol=0))
    assert problem.report.error_estimate < 1e-11


@pytest.mark.parallel
def test_too_few_iterations_raise_and_leave_a_feasible_iterate():
    problem = paper_plate(square(32))
    with pytest.raises(vi4.NotConvergedError, match="max_it") as raised:
        problem.solve(vi4.MultilevelSchwarz(max_it=1))
    assert not raised.value.report.converged
    assert raised.value.report.iterations == 1
    points = problem.u.function_space.tabulate_dof_coordinates().T
    is_vertex = np.all(np.isclose(32 * points, np.rint(32 * points)), axis=0)
    assert np.all(problem.u.x.array[is_vertex] <= dome(points)[is_vertex] + 1e-14)


@pytest.mark.parallel
def test_a_far_start_costs_no_more_iterations_than_none():
    problem = paper_plate(square(64))
    problem.solve()
    cold = problem.report.iterations
    problem.solve()
    assert problem.report.iterations == 1
    problem.solve(initial=lambda x: np.where(is_inside(x), 9.0, 0.0))
    assert problem.report.iterations <= cold + 1


@pytest.mark.slow
@pytest.mark.parallel
@pytest.mark.parametrize("gap", [1e-15, 1e-11, 1e-8, 1e-5])
def test_a_start_that_hovers_over_the_obstacle(gap):
    problem = paper_plate(square(48))
    expected = problem.solve(vi4.ActiveSet()).copy()
    hovering = expected.copy()
    hovering.x.array[:] *= 1 - gap
    u = problem.solve(initial=hovering)
    assert largest(u.x.array - expected.x.array) < 1e-7
    assert np.all(np.diff(problem.report.energies) <= 0)
