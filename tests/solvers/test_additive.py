"""``AdditiveSchwarz`` as a solver: its answers, its stopping test and its refusals."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import dolfinx_vi4 as vi4
from cases import P2, disc, dome, largest, paper_control, paper_plate, perturbed_square, square, total
from cases.elements import ELEMENTS, distorted
from cases.exact_solutions import example_a
from cases.internals import answer_of, discrete_of, solve_watched
from cases.schwarz import steps
from dolfinx_vi4.solvers.local_solvers import LocalSolveError


def check_against_active_set(problem, solver):
    """Every iterate is feasible, the energy never rises, and the answer is the reference solver's."""
    system = discrete_of(problem).system()
    feasible = []
    u = solve_watched(
        problem, solver, lambda _, x, __: feasible.append(np.array_equal(x, system.clip(x)))
    ).x.array.copy()
    report, force = problem.report, total(problem.contact_force)
    assert report.converged
    assert all(feasible)
    assert np.all(np.diff(report.energies) <= 1e-11 * abs(report.energy))
    reference = problem.solve(vi4.ActiveSet()).x.array
    assert largest(u - reference) <= 1e-6 * largest(reference)
    assert force == pytest.approx(total(problem.contact_force), rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("name", ELEMENTS)
def test_the_defaults_solve_the_plate_with_every_element(name):
    check_against_active_set(paper_plate(distorted(name, 13), ELEMENTS[name]), vi4.AdditiveSchwarz())


@pytest.mark.parallel
def test_the_defaults_solve_the_control_problem():
    check_against_active_set(paper_control(square(13)), vi4.AdditiveSchwarz())


def test_the_defaults_solve_a_users_own_forms():
    domain = square(14)
    space = fem.functionspace(domain, ("Lagrange", 2))
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    domain.topology.create_connectivity(1, 2)
    edge = fem.locate_dofs_topological(space, 1, mesh.exterior_facet_indices(domain.topology))
    problem = vi4.VIProblem(
        vi4.c0ip_form(u, v, clamped=ufl.ds),
        fem.Constant(domain, 1e3) * v * ufl.dx,
        bcs=[fem.dirichletbc(0.0, edge, space)],
        upper=dome,
    )
    check_against_active_set(problem, vi4.AdditiveSchwarz())


def pinched(elsewhere):
    return lambda x: np.where(np.abs(x[0] - 0.5) + np.abs(x[1] - 0.5) < 0.25, 0.1, elsewhere)


CASES = {
    "no contact": lambda: vi4.PlateProblem(square(14), 1e3, element=P2),
    "a crushing load": lambda: vi4.PlateProblem(square(14), 1e11, upper=0.01, element=P2),
    "lower = upper": lambda: vi4.PlateProblem(
        square(14), 1e3, lower=pinched(-1), upper=pinched(1), element=P2
    ),
    "given slopes": lambda: example_a(square(14, low=-0.5, high=0.5), P2),
    "a cantilever": lambda: vi4.PlateProblem(
        square(14), 10, upper=0.3, supports=[vi4.Clamped(lambda x: np.isclose(x[0], 0))], element=P2
    ),
    "a disc": lambda: vi4.PlateProblem(disc(7), -1e3, lower=-1),
}


@pytest.mark.study
@pytest.mark.parametrize("acceleration", [None, "momentum", "backtracking"])
@pytest.mark.parametrize("case", CASES)
def test_kinds_of_contact_and_support(case, acceleration):
    check_against_active_set(CASES[case](), vi4.AdditiveSchwarz(acceleration=acceleration))


@pytest.mark.study
@pytest.mark.parametrize("seed", [0, 1, pytest.param(2, marks=pytest.mark.parallel)])
def test_random_problems_on_parts_of_the_graph(seed):
    a, b, c, d = np.random.default_rng(seed).uniform(2, 9, 4)
    problem = vi4.PlateProblem(
        perturbed_square(12, seed),
        lambda x: 3e4 * np.sin(a * x[0] + b * x[1]),
        lower=lambda x: -0.2 + 0.1 * np.sin(c * x[0]),
        upper=lambda x: 0.2 + 0.1 * np.sin(d * x[1]),
    )
    local_solver = ("snes", "tao", "active-set")[seed]
    solver = vi4.AdditiveSchwarz(3 + seed, 1 + seed, acceleration="momentum", local_solver=local_solver)
    check_against_active_set(problem, solver)


@pytest.mark.key
@pytest.mark.parametrize(("n", "subdomains"), [(1, None), (1, 2), (3, (5, 4))])
def test_tiny_meshes_and_more_boxes_than_cells(n, subdomains):
    check_against_active_set(paper_plate(square(n)), vi4.AdditiveSchwarz(subdomains))


@pytest.mark.key
@pytest.mark.parametrize("acceleration", [None, "momentum"])
def test_boxes_give_the_iterates_of_one_rank(acceleration):
    energies = [
        steps(
            vi4.PlateProblem(disc(6, comm=comm), -1e3, lower=-1),
            6,
            subdomains=(3, 2),
            acceleration=acceleration,
        ).energies
        for comm in (MPI.COMM_WORLD, MPI.COMM_SELF)
    ]
    assert energies[0] == pytest.approx(energies[1], rel=1e-7, abs=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("local_solver", ["snes", "tao"])
def test_units_and_origin_do_not_matter(local_solver):
    found = []
    for length, origin, depth in ((1, 0, 1), (1e-6, 1e-2, 1e-9), (1e3, 1e7, 1e3)):
        domain = square(12, low=origin, high=origin + length)
        problem = vi4.PlateProblem(domain, 1e3 * depth / length**4, upper=0.3 * depth, element=P2)
        u = problem.solve(vi4.AdditiveSchwarz((2, 2), acceleration="momentum", local_solver=local_solver))
        found.append((problem.report.iterations, total(u) / depth))
    counts, sums = zip(*found, strict=True)
    assert max(counts) - min(counts) <= 1
    assert sums == pytest.approx([sums[0]] * 3, rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("acceleration", [None, "momentum", "backtracking"])
@pytest.mark.parametrize("fraction", [0, 0.9])
def test_the_estimate_is_honest_when_steps_are_small_and_the_error_large(fraction, acceleration):
    problem = paper_plate(square(16))
    start = problem.solve(vi4.ActiveSet()).copy()
    start.x.array[:] *= fraction
    system, exact = discrete_of(problem).system(), answer_of(problem).x
    solver = vi4.AdditiveSchwarz((3, 3), 1, False, None, acceleration, "active-set", rtol=0.02)
    problem.solve(solver, initial=start)
    error, size = (
        system.dot(x, system.operator.apply(x)) ** 0.5 for x in (answer_of(problem).x - exact, exact)
    )
    assert error / size <= problem.report.error_estimate <= 0.02


def test_solving_again_follows_the_data_and_keeps_the_factors():
    domain = square(13)
    load = fem.Constant(domain, 1e3)
    problem = vi4.PlateProblem(domain, load, upper=dome, element=P2)
    problem.solve(vi4.AdditiveSchwarz())
    workspace = discrete_of(problem).system().operator._workspace
    load.value = 0.0
    assert largest(problem.solve(vi4.AdditiveSchwarz()).x.array) == 0
    assert discrete_of(problem).system().operator._workspace is workspace
    load.value = 2e3
    check_against_active_set(problem, vi4.AdditiveSchwarz())


def test_a_tolerance_below_rounding_stops_at_the_floor():
    problem = paper_plate(square(13))
    problem.solve(vi4.AdditiveSchwarz(rtol=1e-20, max_it=400))
    assert 1e-20 < problem.report.error_estimate < 1e-10


@pytest.mark.parallel
def test_a_step_that_raises_the_energy_is_reported():
    problem = paper_plate(square(13))
    with pytest.raises(vi4.NotConvergedError, match="Up to 1/5 is safe"):
        problem.solve(vi4.AdditiveSchwarz(step=1))
    assert np.all(np.diff(problem.report.energies) <= 0)


@pytest.mark.key
@pytest.mark.parametrize(
    ("local_solver", "options"), [("snes", {"local_snes_max_it": 0}), ("tao", {"local_tao_gatol": 1e30})]
)
def test_a_local_solve_that_options_cut_short_fails_on_every_rank(local_solver, options):
    problem = paper_plate(square(8), petsc_options=options)
    with pytest.raises(LocalSolveError, match="vi4_local_"):
        problem.solve(vi4.AdditiveSchwarz(local_solver=local_solver))


@pytest.mark.study
@pytest.mark.parametrize(("local_solver", "method"), [("tao", "tron"), ("tao", "bntr"), ("tao", "blmvm")])
def test_other_petsc_methods_give_the_same_iterates(local_solver, method):
    problem = paper_plate(square(6), petsc_options={f"local_{local_solver}_type": method})
    found, expected = (
        steps(problem, 8, subdomains=(2, 2), local_solver=name).energies
        for name in (local_solver, "active-set")
    )
    assert found == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize(("local_solver", "method"), [("snes", "vinewtonssls"), ("tao", "asils")])
def test_semismooth_methods_are_refused(local_solver, method):
    problem = paper_plate(square(6), petsc_options={f"local_{local_solver}_type": method})
    with pytest.raises(ValueError, match=method):
        problem.solve(vi4.AdditiveSchwarz(local_solver=local_solver))


@pytest.mark.parametrize(
    ("name", "value", "error"),
    [
        ("subdomains", 0, ValueError),
        ("subdomains", (2, 0), ValueError),
        ("subdomains", (2, 2, 2), TypeError),
        ("subdomains", 2.5, TypeError),
        ("overlap", 0, ValueError),
        ("overlap", 0.1, TypeError),
        ("coarse", "yes", TypeError),
        ("step", 0, ValueError),
        ("step", float("nan"), ValueError),
        ("step", "1/5", TypeError),
        ("acceleration", "fista", ValueError),
        ("local_solver", "newton", ValueError),
        ("rtol", -1, ValueError),
        ("max_it", 0, ValueError),
    ],
)
def test_bad_options_are_named(name, value, error):
    with pytest.raises(error, match=name):
        vi4.AdditiveSchwarz(**{name: value})


@pytest.mark.parallel
def test_options_that_do_not_suit_the_problem_are_refused():
    problem = paper_plate(square(4))
    with pytest.raises(ValueError, match="32 cells"):
        problem.solve(vi4.AdditiveSchwarz(33))
    with pytest.raises(ValueError, match="another problem"):
        problem.solve(vi4.AdditiveSchwarz(coarse=vi4.CoarseSpace(paper_plate(square(4)), (2, 2))))
