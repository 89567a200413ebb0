"""The compiled local solver against the optimality conditions."""

import numpy as np
import pytest
from scipy import sparse

from dolfinx_vi4.solvers.local_solvers import make_local_solver


def assert_solves(solver, matrix, load, lower, upper):
    w = solver.solve(load, lower, upper)
    residual = (load - matrix @ w) / (np.abs(matrix) @ np.abs(w))
    assert np.all((lower <= w) & (w <= upper))
    assert np.all(residual[w < upper] < 1e-12)
    assert np.all(residual[w > lower] > -1e-12)


@pytest.mark.parametrize("seed", range(8))
def test_ill_conditioned_dense_problems_on_which_primal_dual_steps_cycle(seed):
    rng = np.random.default_rng(seed)
    size = 30
    rotation = np.linalg.qr(rng.normal(size=(size, size)))[0]
    matrix = rotation * np.logspace(0, 6, size) @ rotation.T
    bounded = rng.random(size) < 0.8
    solver = make_local_solver("active-set", sparse.csr_array(matrix), "")
    for _ in range(10):
        lower = np.where(bounded, rng.normal(size=size), -np.inf)
        upper = np.where(bounded, lower.clip(-9) + rng.choice([0, 0.5, 2, np.inf], size), np.inf)
        assert_solves(solver, matrix, matrix @ rng.normal(size=size), lower, upper)


@pytest.mark.parametrize("side", [8, 21])
def test_shuffled_plate(side):
    rng = np.random.default_rng(side)
    line = sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(side, side))
    laplacian = sparse.kronsum(line, line).toarray()
    shuffle = rng.permutation(side**2)
    matrix = (laplacian @ laplacian)[np.ix_(shuffle, shuffle)]
    solver = make_local_solver("active-set", sparse.csr_array(matrix), "")
    assert_solves(solver, matrix, np.ones(side**2), np.full(side**2, -np.inf), rng.uniform(5, 6, side**2))


def test_indefinite_matrix_is_refused():
    infinite = np.full(2, np.inf)
    with pytest.raises(ValueError, match="positive definite"):
        solver = make_local_solver("active-set", sparse.csr_array([[1.0, 2.0], [2.0, 1.0]]), "")
        solver.solve(np.ones(2), -infinite, infinite)
