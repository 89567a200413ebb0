"""The direct solver's safeguards."""

import dataclasses
import pickle
from types import SimpleNamespace

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import pytest
from scipy import sparse

import dolfinx_vi4 as vi4
from cases import paper_plate, square
from dolfinx_vi4.solvers import active_set
from dolfinx_vi4.solvers.history import History
from dolfinx_vi4.system.operator import Operator
from dolfinx_vi4.system.system import System


class BareUnknowns(list):
    mesh = SimpleNamespace(comm=MPI.COMM_SELF)
    functionals = np.ones((8, 1))


def cycles(matrix, load):
    """Whether the plain primal-dual method for x ≤ 0, from x = 0, returns to an earlier set."""
    active, seen = load > 0, []
    while active.tolist() not in seen:
        seen.append(active.tolist())
        x = np.zeros(len(load))
        x[~active] = np.linalg.solve(matrix[np.ix_(~active, ~active)], load[~active])
        active = np.where(active, load - matrix @ x > 0, x > 0)
    return active.tolist() != seen[-1]


def test_problems_on_which_the_plain_method_cycles():
    rng, found = np.random.default_rng(0), 0
    while found < 5:
        factor, load = rng.normal(size=(8, 8)) * np.logspace(0, 3, 8), rng.normal(size=8)
        matrix = factor @ factor.T
        if not cycles(matrix, load):
            continue
        found += 1
        rows = sparse.csr_array(matrix)
        aij = PETSc.Mat().createAIJ(8, csr=(rows.indptr, rows.indices, rows.data), comm=MPI.COMM_SELF)
        operator = Operator(aij, BareUnknowns(load), "cycling_")
        system = System(operator, load, np.full(8, -np.inf), np.zeros(8), 0.0, np.zeros(8), 0.0)
        x, _, failure, _ = vi4.ActiveSet()._minimise(system, None, History(MPI.COMM_SELF))
        operator.destroy()
        residual = load - matrix @ x
        assert failure is None
        assert np.all(x <= 0)
        assert np.all(np.where(x < 0, abs(residual), -residual) < 1e-7)


@pytest.mark.parallel
def test_the_descent_steps_alone_solve_the_plate(monkeypatch):
    monkeypatch.setattr(active_set, "_PATIENCE", 0)
    problem = paper_plate(square(16))
    problem.solve(vi4.ActiveSet())
    assert problem.report.energy == pytest.approx(-136.80133660, rel=1e-10)
    assert np.all(np.diff(problem.report.energies) <= 0)


@pytest.mark.parallel
def test_too_few_steps_raise():
    with pytest.raises(vi4.NotConvergedError, match="max_it"):
        paper_plate(square(16)).solve(vi4.ActiveSet(max_it=2))


@pytest.mark.slow
@pytest.mark.parametrize("pc_type", ["gamg", "jacobi"])
def test_an_inexact_preconditioner_still_gives_the_solution(pc_type):
    problem = paper_plate(square(16), petsc_options={"direct_pc_type": pc_type})
    problem.solve(vi4.ActiveSet())
    assert problem.report.energy == pytest.approx(-136.80133660, rel=1e-10)


def test_reports_and_their_errors_can_be_pickled():
    with pytest.raises(vi4.NotConvergedError) as raised:
        paper_plate(square(16)).solve(vi4.ActiveSet(max_it=2))
    report, copy = raised.value.report, pickle.loads(pickle.dumps(raised.value))
    assert (str(copy), copy.report) == (str(raised.value), report)
    assert dataclasses.asdict(report)["timings"] == report.timings
    assert "not of the mesh" in str(report)
    with pytest.raises(TypeError):
        copy.report.timings["solve"] = 0
