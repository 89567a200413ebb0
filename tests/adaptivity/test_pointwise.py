"""With pointwise=True the moments that users read are right at every point away from the singular ones."""

import numpy as np
import pytest

import dolfinx_vi4 as vi4
from cases import meshes, square
from cases.exact_solutions import EXAMPLES
from cases.meshes import line
from cases.point_values import KNOWN, kinked_square, regular_polygon, true_errors
from cases.random_plates import judged, random_adaptive_plate


@pytest.mark.study
@pytest.mark.parametrize(
    ("name", "singular"),
    [
        pytest.param("D", 1, marks=pytest.mark.key),
        ("A", 0),
        ("C", 0),
        ("point load", 1),
        ("patch", 0),
        ("small patch", 0),
        ("Hertz's slab", 0),
        ("taut strip", 0),
        ("178° kink", 3),
    ],
)
def test_the_true_error_is_within_the_tolerance_at_every_point(name, singular):
    fine = KNOWN[name].problem().adapt(1e-2, pointwise=True)
    estimate, (greatest, mean) = fine.estimate_error(), true_errors(fine, KNOWN[name].moments)
    assert len(estimate.singular_points) == singular
    assert greatest <= estimate.pointwise <= min(3 * greatest, 1e-2)
    # The mean estimate is that of ∇²u, and recovery improves on it.
    assert mean <= estimate.relative <= 1e-2
    if name in EXAMPLES and not singular:
        assert 1 <= estimate.relative / EXAMPLES[name].true_error(fine.u) <= 3
    assert fine.history[-1].estimate == max(estimate.pointwise, estimate.relative)


def test_a_plain_solve_has_its_worst_error_estimated():
    plate = KNOWN["patch"].problem(element=vi4.C0IP(4))
    plate.solve()
    assert 1 <= plate.estimate_error().pointwise / true_errors(plate, KNOWN["patch"].moments)[0] <= 3
    assert f"{plate.estimate_error().pointwise:.2e} at the worst point" in str(plate.estimate_error())


@pytest.mark.study
@pytest.mark.parametrize(
    "domain", [lambda: kinked_square(178), lambda: regular_polygon(16)], ids=["kink", "16-gon"]
)
def test_the_default_stops_early_at_corners_that_no_mesh_resolves(domain):
    plate = vi4.PlateProblem(domain(), 1, poisson=0.3, supports=[vi4.SimplySupported()])
    with pytest.raises(vi4.NotConvergedError, match=r"infinite at a corner at.*pointwise=True") as stopped:
        plate.adapt(1e-2)
    assert stopped.value.problem.history[-1].unknowns < 25_000


@pytest.mark.slow
def test_a_polygon_has_its_moments_and_not_those_of_a_disc():
    fine = KNOWN["16-gon"].problem().adapt(0.1, pointwise=True)
    assert len(fine.estimate_error().singular_points) == 16
    assert true_errors(fine, KNOWN["16-gon"].moments)[0] <= fine.estimate_error().pointwise <= 0.1


@pytest.mark.slow
@pytest.mark.parallel
def test_the_spring_at_a_kink_follows_the_stiffness():
    stiffness = np.array(1.0)
    plate = vi4.PlateProblem(kinked_square(178), 1, stiffness=stiffness, supports=[vi4.SimplySupported()])
    fine = plate.adapt(3e-2, pointwise=True)
    before = vi4.evaluate(fine.moments, (0.51, 0.01))
    stiffness[()] = 1e6
    fine.solve()
    assert vi4.evaluate(fine.moments, (0.51, 0.01)) == pytest.approx(before, abs=1e-5)
    assert fine.estimate_error().relative <= 3e-2
    assert fine.reactions.sum() == pytest.approx(-1 - np.tan(np.radians(1)) / 4)


@pytest.mark.slow
@pytest.mark.parallel
def test_contact_at_a_point_is_found():
    """The plate rests on the tip of a cone, as it would on a pin."""
    tip = np.array([0.43, 0.57])
    fine = vi4.PlateProblem(square(4), -1, lower=lambda x: -1e-4 - 1e-2 * np.hypot(*(x[:2].T - tip).T)).adapt(
        2e-2, pointwise=True
    )
    assert fine.estimate_error().singular_points == pytest.approx(tip[None], abs=3e-3)
    pinned = vi4.PlateProblem(square(4), -1, supports=[vi4.Clamped(), vi4.PointSupport(tip, -1e-4)])
    points = tip + np.array([(0.016, 0), (0, -0.016), (-0.1, 0.1), (0.57, 0)])
    expected = vi4.evaluate(pinned.adapt(1e-2, pointwise=True).moments, points)
    assert vi4.evaluate(fine.moments, points) == pytest.approx(expected, abs=2e-2 * np.abs(expected).max())


@pytest.mark.slow
def test_a_cantilever_leaves_out_the_corners_of_its_root():
    plate = vi4.PlateProblem(square(4), 1, poisson=0.3, supports=[vi4.Clamped(line(0, 0))])
    fine = plate.adapt(1e-2, pointwise=True)
    assert fine.estimate_error().singular_points == pytest.approx(np.array([(0, 0), (0, 1)]))
    across = np.column_stack([np.full(200, 0.25), (np.arange(200) + 0.5) / 200])
    assert vi4.evaluate(fine.moments, across)[:, 0, 0].mean() == pytest.approx(-(0.75**2) / 2, rel=2e-3)


@pytest.mark.slow
def test_a_peak_that_the_data_do_not_announce_is_found():
    """The edge is bent as r^1.7 about its middle."""
    supports = [vi4.SimplySupported(value=lambda x: np.hypot(x[0] - 0.5, x[1]) ** 1.7)]
    fine = vi4.PlateProblem(square(4), supports=supports).adapt(3e-2, pointwise=True)
    assert np.hypot(*(fine.estimate_error().singular_points - (0.5, 0)).T).min() < 1e-4
    with pytest.warns(UserWarning, match=r"no cell resolves at \(0\.5, 0\)"):
        vi4.maximum(fine.von_mises(100))


@pytest.mark.slow
def test_units_do_not_matter():
    plates = [vi4.PlateProblem(meshes.l_shape(4, half_side=size), 1, stiffness=size) for size in (1, 1e-6)]
    large, small = (plate.adapt(3e-2, pointwise=True) for plate in plates)
    assert small.estimate_error().pointwise == pytest.approx(large.estimate_error().pointwise, rel=0.3)


def test_a_flat_plate_needs_no_refinement():
    fine = vi4.PlateProblem(square(4)).adapt(1e-3, pointwise=True)
    assert (len(fine.history), fine.estimate_error().pointwise) == (1, 0)


def test_bad_requests_are_refused():
    with pytest.raises(TypeError, match="True or False"):
        vi4.PlateProblem(square(2), 1).adapt(1e-2, 5000)
    with pytest.raises(ValueError, match="plate's moments"):
        vi4.ControlProblem(square(2), 1, beta=1).adapt(pointwise=True)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [2, 4])
def test_random_plates_are_within_the_tolerance_of_a_finer_answer(seed):
    answer = judged(random_adaptive_plate(seed), 3e-2)
    assert answer.stop is None
    assert answer.error <= 3e-2
