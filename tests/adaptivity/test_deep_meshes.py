"""Contact on a mesh that is graded beyond the reach of multigrid takes few factorisations."""

import numpy as np
import pytest

import dolfinx_vi4 as vi4
from cases import largest, square
from dolfinx_vi4.adaptivity import estimate
from dolfinx_vi4.adaptivity.marking import graded
from dolfinx_vi4.mesh.cells import cell_nodes, owned_cells
from dolfinx_vi4.problems.problem import solution_of
from dolfinx_vi4.solvers.direct import TruncatedFactor


@pytest.mark.parametrize(
    "data",
    [
        pytest.param({"lower": -0.5}, marks=pytest.mark.key, id="floor"),
        pytest.param({"lower": lambda x: np.where(x[0] + x[1] / 3 < 0.6, -0.1, -0.2)}, id="ledge"),
        pytest.param(
            {"lower": -0.3, "foundation": vi4.Winkler(1e3, tensionless=True), "supports": [vi4.Clamped()]},
            marks=pytest.mark.slow,
            id="tensionless bed",
        ),
    ],
)
def test_local_problems_spare_factorisations(data, monkeypatch):
    domain = square(5)
    plate = vi4.PlateProblem(domain, -4e3, element=vi4.C0IP(4), enforce="nodes", **data)
    plate.solve()
    coarse, cells = solution_of(plate, "the test"), owned_cells(domain)
    at_origin = ~cell_nodes(domain, cells).any(axis=0)
    step = graded(domain, np.full(len(cells), 2), 26 * at_origin)
    fine = estimate.posed_on(coarse.problem.description, step, coarse.problem.scheme, "nodes")

    factorisations, truncate = [], TruncatedFactor._truncate
    monkeypatch.setattr(TruncatedFactor, "_truncate", lambda *each: factorisations.append(truncate(*each)))
    solution = estimate.solved(fine, 1e-8, coarse, step)
    count, x = len(factorisations), solution.x.copy()
    exact = estimate._solved_by(vi4.ActiveSet(), fine, coarse, step)
    assert largest(x - exact.x) < 1e-8
    assert 0 < count <= min(7, 0.7 * (len(factorisations) - count))
