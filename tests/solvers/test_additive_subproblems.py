"""The local and coarse problems, against their optimality conditions."""

from mpi4py import MPI

import numpy as np
import pytest
from scipy.optimize import nnls
from scipy.sparse import csr_array

import dolfinx_vi4 as vi4
from cases import paper_plate, square
from cases.internals import discrete_of
from cases.schwarz import gathered, whole_matrix
from dolfinx_vi4.parallel.products import local_rows
from dolfinx_vi4.solvers.local_solvers import BoxMethod, make_local_solver
from dolfinx_vi4.solvers.schwarz import coarse_problem
from dolfinx_vi4.solvers.schwarz.coarse_problem import CoarseProblem
from dolfinx_vi4.system.operator import IndefiniteError

petsc_solvers = pytest.mark.parametrize("name", ["snes", "tao"])


@pytest.fixture(scope="module")
def patch():
    """A plate's matrix, and which of its unknowns are at vertices."""
    problem = paper_plate(square(6, comm=MPI.COMM_SELF))
    return local_rows(discrete_of(problem).system().operator.matrix), discrete_of(
        problem
    ).subspace.unknowns.is_vertex_value


@petsc_solvers
def test_local_answers_are_optimal_at_any_scale(name, patch):
    matrix, bounded = patch
    rng = np.random.default_rng(0)
    solver = make_local_solver(name, matrix, "test_")
    for size in 10.0 ** rng.integers(-14, 8, 12):
        residual = rng.normal(30, 100, len(bounded))
        middle, width = rng.normal(0, 0.01, len(bounded)), rng.choice([0, 0.02, np.inf], (2, len(bounded)))
        width[:, ~bounded] = np.inf
        lower, upper = middle - width[0], middle + width[1]
        w = solver.solve(size * residual, size * lower, size * upper)
        assert np.all((size * lower <= w) & (w <= size * upper))
        push = (residual - matrix @ (w / size)) / 100
        assert np.all(push[w > size * lower] > -1e-9)
        assert np.all(push[w < size * upper] < 1e-9)
    solver.destroy()


@petsc_solvers
def test_petsc_is_not_called_without_contact_or_for_the_same_contact(name, patch, monkeypatch):
    matrix, bounded = patch
    runs, run = [], BoxMethod.run
    monkeypatch.setattr(BoxMethod, "run", lambda *arguments: runs.append(1) or run(*arguments))
    solver = make_local_solver(name, matrix, "test_")
    lower, upper = np.full(len(bounded), -np.inf), np.where(bounded, 0.2, np.inf)
    for load, expected in ((0.0, 0), (1e-3, 0), (10, 1), (10.001, 1)):
        solver.solve(np.full(len(bounded), load), lower, upper)
        assert len(runs) == expected
    solver.destroy()


@petsc_solvers
def test_an_indefinite_local_matrix_is_refused(name):
    with pytest.raises(IndefiniteError):
        make_local_solver(name, csr_array([[1.0, 2.0], [2.0, 1.0]]), "test_")


def without_daqp(monkeypatch):
    monkeypatch.setattr(coarse_problem, "_by_active_sets", lambda rows, *_, **__: np.zeros(len(rows)))


@pytest.mark.parallel
@pytest.mark.parametrize("fallback", [False, True], ids=["daqp", "least squares"])
def test_the_coarse_answer_is_optimal_with_a_constraint_at_every_vertex(fallback, monkeypatch):
    if fallback:
        without_daqp(monkeypatch)
    problem = paper_plate(square(16))
    system = discrete_of(problem).system()
    basis = vi4.CoarseSpace(problem, (4, 4))._basis
    coarse = CoarseProblem(system.operator, basis, np.zeros(len(system.load)))
    matrix, columns = whole_matrix(problem), gathered(basis.prolongation).toarray()
    x, y = system.operator.unknowns.points.T
    bounded = system.operator.unknowns.is_vertex_value
    for wave in (0, 5, 9):
        residual = 30 * np.cos(wave * x) * np.cos(wave * y / 2)
        # The gap closes on a whole region, where far more vertices touch than V₀ has unknowns.
        gap = np.where(bounded, np.maximum(np.hypot(x - 0.4, y - 0.5) - 0.2, 0) ** 2, np.inf)
        w = gathered(coarse.solve(np.ones(len(x)), residual, -gap - 0.01, gap))
        residual, gap = gathered(residual), gathered(gap)
        assert np.linalg.lstsq(columns, w)[1] < 1e-18
        normals = np.vstack([columns[w > gap - 1e-8], -columns[w < -gap - 0.01 + 1e-8]])
        _, unbalanced = nnls(normals.T, columns.T @ (residual - matrix @ w))
        assert unbalanced < 1e-6 * np.linalg.norm(columns.T @ residual)


@pytest.mark.parallel
def test_a_failed_coarse_problem_is_raised_on_every_rank(monkeypatch):
    without_daqp(monkeypatch)
    monkeypatch.setattr(coarse_problem, "_by_least_squares", lambda rows, *_: np.full(len(rows), np.nan))
    with pytest.raises(RuntimeError, match="No method solved a quadratic programme"):
        paper_plate(square(13)).solve(vi4.AdditiveSchwarz())
