"""Solvers minimise any ``Energy``, and know none by name."""

from dataclasses import dataclass, field, replace
from fractions import Fraction

from mpi4py import MPI

import numpy as np
import pytest

import dolfinx_vi4 as vi4
from cases import largest, square
from cases.internals import discrete_of
from dolfinx_vi4.parallel.products import multiply
from dolfinx_vi4.solvers.direct import TruncatedFactor
from dolfinx_vi4.solvers.driver import minimise
from dolfinx_vi4.solvers.history import History
from dolfinx_vi4.system.nonlinear import Energy, OneSidedSprings
from dolfinx_vi4.system.operator import Operator
from dolfinx_vi4.system.system import System

pytestmark = pytest.mark.filterwarnings("ignore:The plate has a foundation but no supports")


@dataclass
class Stretching(Energy):
    """Berger's ¼ modulus·(xᵀGx)², whose Hessian has a sparse part that changes and a dense one."""

    plate: System
    membrane: object
    modulus: float
    origin: object = 0.0
    operators: list = field(default_factory=list)

    def strain(self, x):
        return self.plate.dot(x + self.origin, multiply(self.membrane, x + self.origin))

    def value(self, x):
        return self.modulus * self.strain(x) ** 2 / 4

    def gradient(self, x):
        return self.modulus * self.strain(x) * multiply(self.membrane, x + self.origin)

    def decrease(self, before, after):
        relief = self.plate.dot(before - after, multiply(self.membrane, before + after + 2 * self.origin))
        return self.modulus * relief * (self.strain(before) + self.strain(after)) / 4

    def hessian(self, x, rest):
        taut, force = rest.operator.matrix.copy(), multiply(self.membrane, x + self.origin)
        taut.axpy(self.modulus * self.strain(x), self.membrane)
        self.operators.append(Operator(taut, rest.operator.unknowns, "taut_"))
        with_tension = replace(rest, operator=self.operators[-1])
        return with_tension.plus(lambda v: 2 * self.modulus * self.plate.dot(force, v) * force)

    def shifted(self, origin):
        return replace(self, origin=self.origin + origin)


def solved(solver, system, start=None):
    history = History(system.comm)
    outcome = minimise(solver, system, start, history, check_matrix=False)
    assert outcome.failure is None
    return outcome.x, history.report(system.energy(*outcome.point(system)), 0.0, True)


@pytest.mark.study
@pytest.mark.parallel
@pytest.mark.parametrize("solver", [vi4.MultilevelSchwarz(), vi4.ActiveSet()], ids=["default", "active-set"])
@pytest.mark.parametrize("bed", [None, vi4.Winkler(1e4, -0.15, tensionless=True)], ids=["alone", "on a bed"])
def test_a_plate_that_stretches_is_the_linear_plate_under_its_own_tension(solver, bed):
    domain, tension = square(16), 300.0
    problems = [vi4.PlateProblem(domain, -3e3, lower=-0.2, tension=n, foundation=bed) for n in (0.0, tension)]
    slack, taut = (discrete_of(problem).system() for problem in problems)
    expected, _ = solved(vi4.ActiveSet(), taut)
    membrane = taut.operator.matrix.copy()
    membrane.axpy(-1.0, slack.operator.matrix)
    membrane.scale(1 / tension)
    stretching = Stretching(slack, membrane, tension / slack.dot(expected, multiply(membrane, expected)))

    x, report = solved(solver, replace(slack, nonlinear=(*slack.nonlinear, stretching)))
    assert largest(x == slack.lower)
    assert largest(x - expected) < 1e-6 * largest(expected)
    assert report.energy == pytest.approx(taut.energy(*taut.point(expected)) - stretching.value(expected))
    assert report.iterations <= (12 if solver == vi4.MultilevelSchwarz() else 25)
    slack.operator.release_workspace()
    for each in (membrane, *stretching.operators):
        each.destroy()


@pytest.mark.parallel
def test_a_linearised_solve_gives_the_response_to_a_small_load():
    bed = vi4.Winkler(1e4, -0.2, tensionless=True)
    problem = vi4.PlateProblem(square(12), -2e3, lower=-0.3, foundation=bed)
    system = discrete_of(problem).system()
    x, _ = solved(vi4.ActiveSet(), system)
    perturbed, _ = solved(vi4.ActiveSet(), replace(system, load=(1 + 1e-5) * system.load), x)

    factor = system.operator.workspace(vi4.ActiveSet, lambda: TruncatedFactor(system.operator))
    response = factor.solve(system.hessian_at(x), system.active_on_bounds(system.point(x)), system.load)
    assert largest((perturbed - x) / 1e-5 - response) < 1e-5 * largest(response)


@pytest.mark.parametrize("length", [1.0, 1e-12])
def test_the_decrease_of_springs_keeps_its_digits(length):
    stiffness, level, before, step = np.random.default_rng(0).normal(size=(4, 50))
    springs, after = OneSidedSprings(MPI.COMM_SELF, abs(stiffness), level), before + length * step

    def exact(x):
        terms = zip(*(map(Fraction, each) for each in (abs(stiffness), level, x)), strict=True)
        return sum(k * max(rest - height, 0) ** 2 / 2 for k, rest, height in terms)

    assert springs.decrease(before, after) == pytest.approx(exact(before) - exact(after), rel=1e-13, abs=0)


def test_a_nearly_rigid_bed_takes_few_cycles():
    problem = vi4.PlateProblem(square(48), -1e4, foundation=vi4.Winkler(1e11, -0.3, tensionless=True))
    problem.solve()
    assert problem.report.cycles <= 30
