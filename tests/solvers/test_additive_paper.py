"""Park's algorithm step by step, and the findings of his experiments."""

import numpy as np
import pytest

import dolfinx_vi4 as vi4
from cases import disc, paper_plate, square
from cases.schwarz import energy_errors, paper_problem, steps

# From an independent serial program with exact local and coarse solves: Bogner–Fox–Schmit, H/h = 8,
# δ/h = 2, τ = 1/5, u⁰ = 0. For (problem, 1/h, levels): min F_h, e₁, e₁₀, steps to 1e-6, those with momentum.
TABLE = {
    ("plate", 16, 1): (-139.1588494078, 0.87566246, 0.35428662, 53, None),
    ("plate", 16, 2): (-139.1588494078, 0.70789173, 0.03324521, 42, 24),
    ("plate", 32, 1): (-139.0999524713, 0.98567979, 0.90703574, 532, None),
    ("plate", 32, 2): (-139.0999524713, 0.74331152, 0.06916756, 116, 35),
    ("plate", 64, 1): (-139.09934828, 0.99883595, 0.99196631, None, None),
    ("plate", 64, 2): (-139.09934828, 0.82207237, 0.18169230, 166, 41),
    ("control", 32, 1): (-0.9223955082, 0.91151175, 0.49730957, 177, None),
    ("control", 32, 2): (-0.9223955082, 0.66422978, 0.02643063, 91, 36),
}


def row_errors(row, count, **options):
    name, n, levels = row
    options = {"subdomains": (n // 8, n // 8), "coarse": levels == 2, "step": 1 / 5, **options}
    return energy_errors(paper_problem(name, n), TABLE[row][0], count, **options)


def check_row(row, local_solver, counting=True):
    _, first, tenth, count, _ = TABLE[row]
    count = count if counting else None
    errors = row_errors(row, (count or 9) + 1, local_solver=local_solver)
    assert errors[[1, 10]] == pytest.approx([first, tenth], rel=1e-6)
    assert np.all(np.diff(errors) < 0)
    if count:
        assert np.argmax(errors <= 1e-6) == pytest.approx(count, abs=1)


@pytest.mark.study
@pytest.mark.parametrize("local_solver", ["snes", "tao", "active-set"])
@pytest.mark.parametrize("levels", [1, pytest.param(2, marks=pytest.mark.parallel)])
def test_the_table_with_each_local_solver(levels, local_solver):
    check_row(("plate", 16, levels), local_solver)


@pytest.mark.slow
@pytest.mark.parametrize("row", list(TABLE)[2:], ids=str)
def test_the_rest_of_the_table(row):
    check_row(row, "active-set", counting=row[1:] == (32, 2))


@pytest.mark.slow
@pytest.mark.parametrize("row", [row for row in TABLE if TABLE[row][4] and row[1] < 64], ids=str)
def test_momentum_takes_the_listed_steps(row):
    errors = row_errors(row, int(1.2 * TABLE[row][4]), acceleration="momentum", local_solver="active-set")
    assert -1e-8 < errors[-1] <= 1e-6
    assert np.all(np.diff(errors) <= 1e-14)


def test_backtracking_halves_the_steps():
    errors = row_errors(("plate", 32, 2), 116 // 2, acceleration="backtracking", local_solver="active-set")
    assert -1e-8 < errors[-1] <= 1e-6
    assert np.all(np.diff(errors) <= 1e-14)


@pytest.mark.slow
def test_quadratic_coarse_space_takes_the_listed_steps():
    problem = paper_problem("plate", 64)
    coarse = vi4.CoarseSpace(problem, (8, 8), degree=2)
    errors = energy_errors(problem, TABLE["plate", 64, 2][0], 71, coarse=coarse, local_solver="active-set")
    assert np.argmax(errors <= 1e-6) == pytest.approx(70, abs=1)


@pytest.mark.parametrize(("coarse", "step"), [(True, 1 / 5), (False, 1 / 4)])
def test_the_default_step_is_one_over_the_colours(coarse, step):
    problem = paper_plate(square(18))
    options = {"subdomains": (3, 3), "coarse": coarse}
    assert steps(problem, 2, **options).energies == pytest.approx(
        steps(problem, 2, step=step, **options).energies
    )


@pytest.mark.slow
def test_on_an_unstructured_disc_one_level_stalls_and_two_keep_their_rate():
    rates = {True: [], False: []}
    for rings in (16, 32):
        problem = vi4.PlateProblem(disc(rings), -200, lower=-1, element=vi4.C0IP())
        problem.solve()
        least = problem.report.energy
        for coarse, found in rates.items():
            boxes = (rings // 4, rings // 4)
            errors = energy_errors(
                problem, least, 60, subdomains=boxes, coarse=coarse, local_solver="active-set"
            )
            found.append(np.log(errors[30] / errors[60]) / 30)
    # Halving H divides the one-level rate by up to 16.
    assert rates[False][1] < rates[False][0] / 8
    assert 0.7 < rates[True][1] / rates[True][0] < 1.3
    assert rates[True][1] > 10 * rates[False][1]
