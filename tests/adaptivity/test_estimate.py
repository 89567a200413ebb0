"""The estimate is one to three times the true error, whatever the element and the data."""

import warnings

import numpy as np
import pytest
import ufl
from dolfinx import fem

import dolfinx_vi4 as vi4
from cases import COMM, owned, square
from cases.exact_solutions import EXAMPLES
from cases.internals import discrete_of
from cases.reductions import nodes_of
from dolfinx_vi4.mesh.refinement import Refinement
from dolfinx_vi4.results.difference import Pair, moment_difference

SPOT = (0.43, 0.57)


def from_spot(x):
    return np.hypot(x[0] - SPOT[0], x[1] - SPOT[1])


def quietly_solved(problem):
    with warnings.catch_warnings(action="ignore"):
        problem.solve()
    return problem


@pytest.mark.study
@pytest.mark.parametrize("name", ["A", "D", "point load"])
@pytest.mark.parametrize(
    "element", [vi4.C0IP(2), vi4.C0IP(4), vi4.Morley(), vi4.Argyris(), vi4.BognerFoxSchmit()], ids=repr
)
def test_one_calibration_suits_every_element(name, element):
    example = EXAMPLES[name]
    cell = "quadrilateral" if isinstance(element, vi4.BognerFoxSchmit) else "triangle"
    problem = quietly_solved(example.problem(example.domain(6, cell), element=element))
    assert 1 <= problem.estimate_error().relative / example.true_error(problem.u) <= 3


@pytest.mark.slow
@pytest.mark.parametrize(
    "data",
    [
        pytest.param({"load": lambda x: 1 + 1e4 * np.exp(-((from_spot(x) / 0.004) ** 2))}, id="narrow load"),
        pytest.param({"load": 1, "stiffness": lambda x: np.where(x[0] < 0.5, 1, 20)}, id="stiffness jump"),
        pytest.param(
            {"load": 1, "supports": [vi4.ElasticSupport(None, 100, 2)], "foundation": vi4.Winkler(300)},
            id="springs",
        ),
        pytest.param({"load": 1, "extra_form": lambda u, v: 1e5 * u * v * ufl.dx}, id="extra form"),
    ],
)
def test_it_agrees_with_a_much_finer_solution(data):
    problem = quietly_solved(vi4.PlateProblem(square(8), **data))
    estimate = problem.estimate_error()
    fine = problem.adapt(estimate.relative / 8)
    (refinement,) = discrete_of(fine).description.ancestry or [Refinement.identity(fine.mesh)]
    difference = moment_difference(Pair(problem.u, fine.u, refinement), discrete_of(fine).energy.bending)
    assert 1 <= estimate.absolute / np.sqrt(difference.cells.sum()) <= 3


@pytest.mark.key
def test_the_indicators_point_at_a_pin_that_the_solution_ignores():
    problem = vi4.PlateProblem(
        square(4), -1, lower=lambda x: np.where(from_spot(x) < 0.005, 0, -np.inf), element=vi4.C0IP(4)
    )
    estimate = quietly_solved(problem).estimate_error()
    assert estimate.relative > 1
    squares = owned(estimate.indicators) ** 2
    assert COMM.allreduce(squares.sum()) == pytest.approx(estimate.absolute**2)
    is_near = from_spot(nodes_of(estimate.indicators))[: len(squares)] < 0.15
    assert COMM.allreduce(squares[is_near].sum()) > estimate.absolute**2 / 2


def test_it_follows_the_latest_solve_and_ignores_units():
    domain = square(4)
    load, stiffness = fem.Constant(domain, 1.0), fem.Constant(domain, 1.0)
    problem = quietly_solved(vi4.PlateProblem(domain, load, stiffness=stiffness))
    before, answer = problem.estimate_error(), problem.u.x.array.copy()
    assert np.array_equal(problem.u.x.array, answer)
    load.value, stiffness.value = 3e-6, 1e8
    after = quietly_solved(problem).estimate_error()
    assert after.relative == pytest.approx(before.relative, rel=1e-2)
    assert after.absolute == pytest.approx(3e-10 * before.absolute, rel=1e-2)


def test_data_that_are_rounding_noise_are_not_taken_for_features():
    def zero(x):
        return np.sin(np.pi * x[0]) * np.sin(np.pi * x[1]) * np.sin(1e6 * (x[0] + x[1]))

    plain, noisy = (
        quietly_solved(vi4.PlateProblem(square(4), 1, supports=[vi4.Clamped(value=value)]))
        for value in (0, zero)
    )
    assert noisy.estimate_error().relative == pytest.approx(plain.estimate_error().relative, rel=1e-3)


@pytest.mark.parallel
def test_data_that_changed_after_the_solve_are_refused():
    domain = square(4)
    data = {name: fem.Constant(domain, 1.0) for name in ("load", "stiffness", "upper")}
    problem = quietly_solved(vi4.PlateProblem(domain, **data))
    for constant in data.values():
        constant.value = 2.0
        with pytest.raises(RuntimeError, match="data have changed"):
            problem.estimate_error()
        constant.value = 1.0
    assert problem.estimate_error().relative > 0
