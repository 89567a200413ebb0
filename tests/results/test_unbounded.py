"""A number that grows without bound comes with a warning that names the place, and no other number does."""

import numpy as np
import pytest
import ufl
from dolfinx import fem

import dolfinx_vi4 as vi4
from cases import meshes, square
from cases.meshes import line

pytestmark = pytest.mark.filterwarnings("error:.*no limit")
HINGED = vi4.SimplySupported()


def solved(domain, **data):
    plate = vi4.PlateProblem(domain, **{"load": 1, "poisson": 0.3} | data)
    plate.solve(vi4.ActiveSet())
    return plate


def half_of_an_edge(x):
    return line(1, 0)(x) & (x[0] < 0.5 + 1e-9)


@pytest.mark.key
def test_the_reactions_of_a_half_clamped_edge_have_no_limit():
    plates = [solved(square(n), supports=[HINGED, vi4.Clamped(half_of_an_edge)]) for n in (4, 16, 48)]
    with pytest.warns(UserWarning, match=r"supports\[0\] and supports\[1\] have no limit.*\(0.5, 0\)"):
        coarse, middle, fine = (plate.reactions for plate in plates)
    assert fine[1] - middle[1] < middle[1] - coarse[1] < 0
    assert fine.sum() == pytest.approx(-1)
    assert len(plates[0].point_reactions) == 0
    with pytest.warns(UserWarning, match=r"minimum of support_reactions has no limit"):
        vi4.minimum(plates[1].support_reactions)


@pytest.mark.parametrize(
    "supports",
    [
        [vi4.Clamped(half_of_an_edge)],
        [vi4.Clamped(half_of_an_edge), vi4.SimplySupported(line(1, 1))],
        [HINGED, vi4.SimplySupported(half_of_an_edge)],
        [HINGED, vi4.Clamped(line(1, 0))],
        [vi4.ElasticSupport(stiffness=100), vi4.Clamped(half_of_an_edge)],
        [HINGED, vi4.PointSupport((0.3, 0.4))],
    ],
    ids=["alone", "apart", "alike", "at right angles", "springs", "a column"],
)
def test_reactions_that_converge_are_quiet(supports):
    assert solved(square(4), supports=supports).reactions.sum() == pytest.approx(-1)


@pytest.mark.parallel
def test_the_stress_under_a_point_force_has_no_limit_until_it_is_taken_off():
    force = np.array(1.0)
    plate = solved(square(16), supports=[HINGED], point_loads=[((0.3, 0.4), force)])
    moment = plate.moments.sub(0)
    for function in moment, plate.von_mises(0.1), plate.principal_stress(0.1):
        with pytest.warns(UserWarning, match=r"maximum of .* has no limit.*a point load at \(0.3, 0.4\)"):
            vi4.maximum(function)
    assert vi4.maximum(plate.u).value > 0
    assert vi4.minimum(moment).value < 0.01
    assert vi4.minimum(plate.von_mises(0.1)).value < 0.1 * vi4.evaluate(plate.von_mises(0.1), (0.3, 0.4))

    force[()] = 0
    plate.solve(vi4.ActiveSet())
    assert vi4.maximum(moment).value == pytest.approx(0.0478864, rel=0.05)


def test_the_stress_at_an_inner_corner_has_no_limit_wherever_the_mesh_puts_the_peak():
    plate = solved(
        meshes.l_shape(8), load=0, loads=[vi4.PatchLoad([(-0.8, 0.7), (-0.7, 0.7), (-0.7, 0.8)], 1)]
    )
    with pytest.warns(UserWarning, match=r"no limit.*a corner at \(0, 0\)"):
        assert np.hypot(*vi4.maximum(plate.von_mises(0.1)).point) > 0.5


@pytest.mark.parametrize(
    "supports", [[vi4.Clamped(line(0, 0))], [vi4.PointSupport([(0, 0), (0, 1), (1, 0), (1, 1)])]]
)
def test_finite_stresses_are_quiet(supports):
    assert vi4.maximum(solved(square(8), supports=supports).von_mises(0.1)).value > 0


def test_moments_are_still_a_function_for_forms():
    plate = solved(square(4), supports=[HINGED], point_loads=[((0.5, 0.5), 1)])
    own, plain = (fem.form(ufl.tr(each) * ufl.dx) for each in (plate.moments, plate.moments.copy()))
    assert plate.moments is plate.moments
    assert fem.assemble_scalar(own) == fem.assemble_scalar(plain)
    with pytest.warns(UserWarning, match="no limit"):
        vi4.maximum(plate.moments.split()[3].collapse())
