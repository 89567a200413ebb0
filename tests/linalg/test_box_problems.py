"""Sweeps of small obstacle problems, against dense bounded least squares."""

import numpy as np
import pytest
from scipy.linalg import cholesky, solve_triangular
from scipy.optimize import lsq_linear
from scipy.sparse import csr_array

from dolfinx_vi4.linalg.blocks import BlockMatrix
from dolfinx_vi4.linalg.box_problems import BoxProblems


def dense_step(matrix, residual, lower, upper):
    root = cholesky(matrix)
    target = solve_triangular(root, residual, trans="T")
    return lsq_linear(root, target, (lower, upper), method="bvls", tol=1e-14).x


@pytest.mark.parametrize("seed", range(8))
def test_each_block_gets_its_minimum_and_the_residual_follows(seed):
    rng, size = np.random.default_rng(seed), 60
    second = np.diff(np.eye(size + 4), 2, axis=0)[:, 2:-2]
    matrix = second.T @ (rng.uniform(1, 5, (size + 2, 1)) * second)
    rows = csr_array(matrix)
    rows = BlockMatrix(rows.indptr.astype(np.uint32), rows.indices.astype(np.uint32), rows.data)
    blocks = [first + rng.permutation(rng.integers(1, 20)) for first in rng.integers(0, 40, 6)]
    bounds = np.cumsum([0, *map(len, blocks)])
    problems = BoxProblems(rows, np.diag(matrix).copy(), np.concatenate(blocks), bounds, 0.0)
    lower, upper = (sign * np.where(rng.random(size) < 0.7, rng.random(size), np.inf) for sign in (-1, 1))
    x, load = rng.standard_normal(size), rng.standard_normal(size)
    residual = load - matrix @ x

    for number, block in enumerate(blocks):
        local, before = matrix[np.ix_(block, block)], x.copy()
        step = dense_step(local, residual[block], (lower - x)[block], (upper - x)[block])
        problems.sweep(np.array([number]), x, residual, lower, upper)
        assert (x - before)[block] == pytest.approx(step, abs=1e-9)
        assert np.all((lower <= x)[block] & (x <= upper)[block])
        assert np.array_equal(np.delete(x, block), np.delete(before, block))
        assert residual == pytest.approx(load - matrix @ x, abs=1e-11)
