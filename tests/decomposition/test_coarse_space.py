"""The partition-of-unity space V₀ and the positivity-preserving interpolation J_H."""

import numpy as np
import pytest
from dolfinx import fem
from scipy.optimize import minimize

import dolfinx_vi4 as vi4
from cases import disc, largest, paper_plate, perturbed_square, square
from cases.elements import ELEMENTS, distorted
from cases.internals import discrete_of
from cases.schwarz import gathered, paper_problem, unknowns_of

LEFT = [vi4.Clamped(lambda x: np.isclose(x[0], 0))]


def coordinates(function):
    return function.function_space.tabulate_dof_coordinates().T


def at_vertices(function):
    values = fem.Function(fem.functionspace(function.function_space.mesh, ("Lagrange", 1)))
    values.interpolate(function)
    values.x.scatter_forward()
    return values


def waves(seed):
    (a, b, c, d), level = np.random.default_rng(seed).uniform(-8, 8, 4), (1 + seed % 3) / 3
    return lambda x: level + np.sin(a * x[0] + b * x[1]) * np.cos(c * x[0] + d * x[1])


def distance_from(space, problem, function):
    columns, x = gathered(space._basis.prolongation).toarray(), unknowns_of(problem, function)
    return np.abs(columns @ np.linalg.lstsq(columns, x)[0] - x).max()


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("name", "boxes", "dim"), [("plate", 2, 3), ("plate", 4, 27), ("plate", 8, 147), ("control", 4, 39)]
)
def test_dimension(name, boxes, dim):
    """Three functions at an inner node, one on a simply supported side, and none on a clamped one."""
    assert vi4.CoarseSpace(paper_problem(name, 16), cells=(boxes, boxes)).dim == dim


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("name", ELEMENTS)
def test_the_space_holds_the_products_that_define_it(name, degree):
    problem = paper_plate(distorted(name, 7), ELEMENTS[name])
    space = vi4.CoarseSpace(problem, (2, 2), degree)
    unknowns = discrete_of(problem).subspace.unknowns

    # φ on the middle patch, times a polynomial; the derivatives that the unknowns take are by differences.
    def product(x, y):
        s, t = np.abs(2 * x - 1), np.abs(2 * y - 1)
        return (1 - 3 * s**2 + 2 * s**3) * (1 - 3 * t**2 + 2 * t**3) * (1 + x - 2 * y) ** degree

    stencils = {0: [0, 1, 0], 1: [-0.5e4, 0, 0.5e4], 2: [1e8, -2e8, 1e8]}
    shifts = np.array([-1e-4, 0, 1e-4])
    x, y = unknowns.points.T[..., None, None]
    table = product(x + shifts[:, None], y + shifts)
    orders = ((0, 0), (1, 0), (0, 1), (2, 0), (1, 1), (0, 2))
    expected = sum(
        weights * (table @ stencils[j] @ stencils[i])
        for weights, (i, j) in zip(unknowns.functionals.T, orders, strict=True)
    )
    columns = space._basis.prolongation.toarray()
    assert columns @ np.linalg.lstsq(columns, expected)[0] == pytest.approx(expected, abs=1e-4)


@pytest.mark.parallel
@pytest.mark.parametrize("cells", [(3, 3), (7, 6), (20, 20)])
def test_the_prolongation_is_injective_on_any_grid(cells):
    space = vi4.CoarseSpace(vi4.PlateProblem(disc(4)), cells)
    columns = gathered(space._basis.prolongation).toarray()
    assert np.linalg.matrix_rank(columns / np.linalg.norm(columns, axis=0), 1e-5) == space.dim > 0


@pytest.mark.parallel
@pytest.mark.parametrize("seed", range(6))
def test_interpolant_lies_between_zero_and_v_at_every_vertex(seed):
    name = list(ELEMENTS)[seed]
    problem = vi4.PlateProblem(distorted(name, 12, seed), supports=LEFT, element=ELEMENTS[name])
    space = vi4.CoarseSpace(problem, (6, 5))
    v = at_vertices(problem.u)
    v.interpolate(lambda x: np.where(np.hypot(x[0] - 0.7, x[1] - 0.7) < 0.15, 0, waves(seed)(x)))
    interpolant = space.interpolate_positive(v)
    found, given = at_vertices(interpolant).x.array, v.x.array
    assert largest(found - found.clip(given.clip(max=0), given.clip(min=0))) < 1e-14
    assert largest(found) > 0.1 * largest(given)
    assert distance_from(space, problem, interpolant) < 1e-9


@pytest.mark.parametrize("seed", range(3))
def test_interpolant_meets_supports_that_v_does_not(seed):
    supports = [*LEFT, vi4.SimplySupported(lambda x: np.isclose(x[1], 0))]
    problem = vi4.PlateProblem(square(12, "quadrilateral"), supports=supports, element=vi4.BognerFoxSchmit())
    space = vi4.CoarseSpace(problem, (3, 3))
    interpolant = space.interpolate_positive(lambda x: 2 + waves(seed)(x))
    (x, y, _), values = coordinates(interpolant), interpolant.x.array
    assert largest(values[(x < 1e-9) | (y < 1e-9)]) < 1e-14
    # In V₀ the conditions hold on the patches, and not just because the supported unknowns are left out.
    assert distance_from(space, problem, interpolant) < 1e-9
    assert largest(values[x < 0.03]) < 0.2 * largest(values[y < 0.03])


@pytest.mark.parametrize("name", ELEMENTS)
def test_linear_functions_are_kept_away_from_the_supports(name):
    problem = vi4.PlateProblem(distorted(name, 9), supports=LEFT, element=ELEMENTS[name])
    space = vi4.CoarseSpace(problem, (5, 4))
    for a, b, c in np.random.default_rng(0).normal(size=(3, 3)):

        def linear(x, a=a, b=b, c=c):
            return a * (x[0] - 0.7) + b * (x[1] - 0.5) + 0.1 * c

        interpolant = space.interpolate_positive(linear)
        x = coordinates(interpolant)
        assert largest((interpolant.x.array - linear(x))[x[0] > 0.45]) < 1e-10


def test_the_linear_function_on_a_patch_is_the_closest_allowed():
    problem = paper_plate(square(8, "quadrilateral"), vi4.BognerFoxSchmit())

    def v(x):
        return 1 + x[0] + 0.7 * np.sin(5 * x[0] - 3 * x[1])

    # With 2 × 2 boxes, the middle patch is the whole square and the only one with functions.
    found = at_vertices(vi4.CoarseSpace(problem, (2, 2)).interpolate_positive(v))
    x = coordinates(found)
    basis, weights = (
        np.column_stack([x[0] ** 0, x[0], x[1]]),
        np.where(np.abs(x[:2] - 0.5) > 0.49, 0.5, 1).prod(axis=0),
    )
    best = minimize(
        lambda p: weights @ (basis @ p - v(x)) ** 2 / 64,
        np.zeros(3),
        method="SLSQP",
        constraints={"type": "ineq", "fun": lambda p: np.r_[basis @ p, v(x) - basis @ p]},
        tol=1e-13,
    )
    t = np.abs(2 * x[:2] - 1)
    assert found.x.array == pytest.approx((1 - 3 * t**2 + 2 * t**3).prod(axis=0) * (basis @ best.x), abs=1e-6)


@pytest.mark.slow
def test_the_error_falls_as_the_square_of_h():
    def v(x):
        return np.sin(2 * np.pi * x[0]) * np.sin(np.pi * x[1]) * (1 + x[1])

    errors = []
    for boxes in (12, 24, 48):
        problem = vi4.PlateProblem(square(2 * boxes), supports=[vi4.SimplySupported()])
        interpolant = vi4.CoarseSpace(problem, (boxes, boxes)).interpolate_positive(v)
        errors.append(np.sqrt(np.mean((interpolant.x.array - v(coordinates(interpolant))) ** 2)))
    assert np.log2(errors[:-1]) - np.log2(errors[1:]) == pytest.approx([2, 2], abs=0.25)


def test_enriching_first_changes_nothing():
    problem = paper_plate(perturbed_square(8))
    space, u = vi4.CoarseSpace(problem, (4, 4)), problem.solve(vi4.ActiveSet())
    direct, enriched = space.interpolate_positive(u), space.interpolate_positive(problem.enrich())
    assert largest(direct.x.array - enriched.x.array) < 1e-10 * largest(direct.x.array)


def test_bad_arguments_are_named():
    problem = paper_plate(square(4))
    with pytest.raises(TypeError, match="cells"):
        vi4.CoarseSpace(problem, 4)
    with pytest.raises(ValueError, match="degree"):
        vi4.CoarseSpace(problem, (2, 2), degree=3)
    with pytest.raises(ValueError, match="v must be finite"):
        vi4.CoarseSpace(problem, (2, 2)).interpolate_positive(float("nan"))
