"""Local problems give the estimate of a whole richer solve, and say when they do not."""

import warnings

import basix
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import dolfinx_vi4 as vi4
from cases import COMM, square
from cases.exact_solutions import EXAMPLES
from cases.internals import discrete_of
from cases.point_values import KNOWN
from dolfinx_vi4.adaptivity import estimate
from dolfinx_vi4.problems.problem import solution_of


def comparisons(plate, solver=None):
    """By sweeps alone, as completed, and with the exact richer solution."""
    with warnings.catch_warnings(action="ignore"):
        plate.solve(solver)
    solution = solution_of(plate, "the test")
    local = estimate.compared(solution, estimate.FIRST_GUESS)
    completed = estimate.completed(solution, local)
    exact = estimate.solved(local.rich.problem, 1e-8, local.rich)
    return local, completed, estimate.compared_with(solution, exact, local.refinement)


@pytest.mark.study
@pytest.mark.parametrize(
    "data",
    [
        pytest.param({"load": -4e3, "lower": -0.3}, marks=pytest.mark.key, id="floor"),
        pytest.param({"load": 1, "tension": 1e3}, id="tension"),
        pytest.param({"load": -1, "poisson": 0.3, "supports": [vi4.Resting()]}, id="resting"),
        pytest.param({"load": 1, "foundation": vi4.Winkler(1e5), "supports": [vi4.Clamped()]}, id="bed"),
    ],
)
def test_two_sweeps_find_the_whole_difference_in_every_cell(data):
    plate = vi4.PlateProblem(square(6), element=vi4.C0IP(4), enforce="nodes", **data)
    local, completed, exact = comparisons(plate)
    assert local.is_local
    assert completed.rich is local.rich
    assert local.relative == pytest.approx(exact.relative, rel=0.06)
    misplaced = COMM.allreduce(np.abs(local.squares - exact.squares).sum())
    assert misplaced < 0.15 * COMM.allreduce(exact.squares.sum())


@pytest.mark.study
@pytest.mark.parametrize(
    "make",
    [
        pytest.param(
            lambda: vi4.PlateProblem(
                square(8), 1, stiffness=lambda x: np.where(x[0] < 0.43, 1, 20), element=vi4.C0IP(4)
            ),
            marks=pytest.mark.parallel,
            id="a stiffness that jumps inside cells",
        ),
        pytest.param(
            lambda: vi4.PlateProblem(square(24), 1, element=vi4.C0IP(2, penalty=3000)), id="locking"
        ),
        pytest.param(lambda: vi4.PlateProblem(mesh.create_unit_square(COMM, 60, 4), 1), id="thin cells"),
        pytest.param(lambda: EXAMPLES["A"].coarse(element=vi4.C0IP(3), enforce="vertices"), id="sagging"),
    ],
)
def test_what_sweeps_leave_is_found(make):
    with warnings.catch_warnings(action="ignore"):
        _, completed, exact = comparisons(make())
    assert completed.relative == pytest.approx(exact.relative, rel=0.1)


def test_the_smooth_error_of_an_unfinished_solve_counts():
    plate = vi4.PlateProblem(square(12), 1, element=vi4.C0IP(4))
    plate.solve()
    finished = plate.estimate_error().relative
    with pytest.raises(vi4.NotConvergedError):
        plate.solve(vi4.AdditiveSchwarz(max_it=1), initial=0)
    assert plate.estimate_error().relative > 0.5 > 20 * finished


@pytest.mark.key
def test_ranks_may_own_no_star():
    plate = vi4.PlateProblem(square(1), -1e3, lower=-0.1, element=vi4.C0IP(4), enforce="nodes")
    _, completed, exact = comparisons(plate)
    assert completed.relative == pytest.approx(exact.relative, rel=0.1)


def true_error(plate, exact):
    """In the norm (∫M:C⁻¹M)^½ of the bending energy, for a uniform isotropic plate on straight cells."""
    domain, law = plate.mesh, discrete_of(plate).energy.bending
    points, weights = basix.make_quadrature(domain.basix_cell(), 8)
    cells, poisson = np.arange(domain.topology.index_map(2).size_local, dtype=np.int32), float(law.poisson)
    x, moments, areas = (
        fem.Expression(each, points).eval(domain, cells)
        for each in (
            ufl.SpatialCoordinate(domain),
            -law.moment(plate.u),
            abs(ufl.JacobianDeterminant(domain)),
        )
    )
    right = exact(x.reshape(-1, 2))

    def square_of(m):
        density = np.square(m).sum(axis=(1, 2)) - poisson / (1 + poisson) * (m[:, 0, 0] + m[:, 1, 1]) ** 2
        return COMM.allreduce(density @ (areas * weights).ravel())

    return np.sqrt(square_of(moments.reshape(-1, 2, 2) - right) / square_of(right))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["patch", "small patch", "Hertz's slab", "taut strip"])
def test_the_mean_error_is_within_the_tolerance(name):
    fine = KNOWN[name].problem().adapt(1e-2)
    error = true_error(fine, KNOWN[name].moments)
    assert error <= fine.estimate_error().relative <= min(3 * error, 1e-2)
