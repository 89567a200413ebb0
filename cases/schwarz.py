"""Ways to run and to measure the additive Schwarz method."""

import numpy as np
import pytest
from scipy.sparse import vstack

import dolfinx_vi4 as vi4
from cases import COMM, paper_control, paper_plate, square
from cases.internals import discrete_of
from dolfinx_vi4.parallel.products import local_rows


def paper_problem(name, n):
    build = {"plate": paper_plate, "control": paper_control}[name]
    return build(square(n, "quadrilateral"), vi4.BognerFoxSchmit())


def steps(problem, count, **options):
    """The report of exactly ``count`` steps from zero."""
    with pytest.raises(vi4.NotConvergedError) as stopped:
        problem.solve(vi4.AdditiveSchwarz(rtol=0, max_it=count, **options), initial=0)
    assert stopped.value.report.iterations == count
    return stopped.value.report


def energy_errors(problem, least, count, **options):
    """The paper's eₙ for n = 0, …, count."""
    return (np.array(steps(problem, count, **options).energies) - least) / abs(least)


def gathered(rows):
    """A distributed vector or sparse matrix, whole."""
    shares = COMM.allgather(rows)
    return np.concatenate(shares) if isinstance(rows, np.ndarray) else vstack(shares, format="csr")


def whole_matrix(problem):
    return gathered(local_rows(discrete_of(problem).system().operator.matrix))


def unknowns_of(problem, function):
    return gathered(discrete_of(problem).subspace.sample(function))
