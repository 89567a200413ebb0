"""Optimal control against closed forms."""

import warnings

import numpy as np
import pytest
from scipy.special import j0, jn_zeros

import dolfinx_vi4 as vi4
from cases import disc, exact_control, from_arrays, largest, owned, perturbed_square, square, total
from cases.meshes import grid, quadratic_disc
from cases.reductions import distance, nodes_of


def rms_error(function, exact):
    errors = owned(function) - exact(nodes_of(function))[: len(owned(function))]
    comm = function.function_space.mesh.comm
    return np.sqrt(comm.allreduce(errors @ errors) / comm.allreduce(len(errors)))


@pytest.mark.slow
def test_the_exact_example_converges_at_its_rates():
    """Theory gives O(h) in H², so for the control. The state does better, but unevenly."""
    errors = []
    for n in (16, 64):
        problem = exact_control.problem(square(n, low=-4, high=4))
        state = problem.solve()
        errors.append(
            [rms_error(state, exact_control.state), rms_error(problem.control, exact_control.control)]
        )
    state_rate, control_rate = np.log(np.divide(*errors)) / np.log(4)
    assert control_rate < state_rate < 2.3
    assert 0.9 < control_rate < 1.3
    assert total(problem.contact_force) == pytest.approx(exact_control.CONTACT_FORCE, rel=1e-2)


@pytest.mark.slow
@pytest.mark.parametrize(("mesh_of", "rate"), [(quadratic_disc, 2), (disc, 1)])
def test_the_control_on_a_disc_is_the_optimal_one(mesh_of, rate):
    """For an eigenfunction of −Δ as target, the state is target/(1 + βλ²) and the control λ times that."""
    root, beta = jn_zeros(0, 1)[0], 0.1

    def state(x):
        return j0(root * np.hypot(x[0], x[1])) / (1 + beta * root**4)

    errors = []
    for rings in (8, 16):
        problem = vi4.ControlProblem(mesh_of(rings), lambda x: state(x) * (1 + beta * root**4), beta=beta)
        errors.append(distance(problem.solve(), state))
    assert np.log2(errors[0] / errors[1]) == pytest.approx(rate, abs=0.25)
    assert rms_error(problem.control, lambda x: root**2 * state(x)) < 0.1 / rate * root**2 * state(
        np.zeros(2)
    )


def test_two_sided_bounds_on_the_state():
    problem = vi4.ControlProblem(square(16), lambda x: 4 * x[0] - 2, beta=1e-5, lower=-0.5, upper=0.25)
    problem.solve()
    sides, x = problem.contact_set.x.array, nodes_of(problem.contact_set)[0]
    assert largest(x[sides < 0]) < 0.5 and largest(1 - x[sides > 0]) < 0.5
    assert largest(sides.clip(min=0)) == largest(sides.clip(max=0)) == 1


def bitten():
    """Convex corners, but an edge that curves inwards."""
    points = np.array([[0, 0], [1, 0], [0, 1], [0.45, 0.45], [0, 0.5], [0.5, 0]])
    return from_arrays(points, np.arange(6)[None], degree=2)


def slit():
    points, cells = grid(4)
    above = (points[cells, 1].mean(axis=1) > 0.5)[:, None] & (cells == 2)
    return from_arrays(np.vstack([points, points[2]]), np.where(above, len(points), cells))


@pytest.mark.parallel
@pytest.mark.parametrize(
    "make",
    [
        lambda: from_arrays(*grid(4, lambda x, y: min(x, y) < 0.5)),
        lambda: from_arrays(*grid(3, lambda x, y: (x, y) != (0.5, 0.5))),
        slit,
        bitten,
    ],
    ids=["L", "hole", "slit", "curved"],
)
def test_an_h2_element_on_a_domain_that_is_not_convex_gets_a_warning(make):
    with pytest.warns(UserWarning, match="not convex"):
        vi4.ControlProblem(make(), 1, beta=1, element=vi4.C0IP())


@pytest.mark.parallel
def test_convex_domains_get_none():
    turned = perturbed_square(5)
    turned.geometry.x[:, :2] = (turned.geometry.x[:, :2] @ [[0.6, 0.8], [-0.8, 0.6]] / 3).round(7) + 1e5
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        for domain in (turned, disc(3), quadratic_disc(2), quadratic_disc(2, "quadrilateral")):
            assert vi4.ControlProblem(domain, 1, beta=1).u.ufl_element().degree == 2
