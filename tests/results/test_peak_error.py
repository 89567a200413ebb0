"""The warning of poor stresses, against known peaks."""

import math
import re

import numpy as np
import pytest

import dolfinx_vi4 as vi4
from cases import square
from cases.meshes import l_shape
from cases.peak_moments import KNOWN_PEAKS, METHODS, judged

POOR = "probably more than 10% off"
pytestmark = pytest.mark.filterwarnings(f"error:.*{POOR}")


@pytest.mark.key
def test_a_wheel_on_default_cells_warns_once_for_each_solution():
    slab = KNOWN_PEAKS["wheel, wide slab"].plate(square(50))
    slab.solve()
    with pytest.warns(UserWarning, match=rf"{POOR}.*adapt\(\)") as caught:
        slab.von_mises(0.2)
    place = re.search(r"near \(([\d.]+), ([\d.]+)\)", str(caught[0].message)).groups()
    assert math.dist(map(float, place), (10.13, 9.94)) < 20 / 50  # within a cell of the wheel
    _ = slab.moments
    slab.solve()
    with pytest.warns(UserWarning, match=POOR):
        _ = slab.moments


@pytest.mark.study
@pytest.mark.parametrize(
    ("name", "method", "poor", "good"),
    [
        ("clamped", "C0IP(2)", 4, 16),
        ("floor", "C0IP(3)", 2, 8),
        ("wide patch", "BognerFoxSchmit", 2, 8),
        ("taut", "Morley", 8, 32),
        ("taut", "BognerFoxSchmit", 4, 16),
        ("wheel, narrow slab", "Argyris", 8, 24),
        ("wheel, narrow slab", "C0IP(4)", 8, 24),
    ],
)
def test_it_warns_on_a_poor_mesh_and_not_on_a_good_one(name, method, poor, good):
    error, has_warned = judged(name, method, poor)
    assert abs(error) > 0.15 and has_warned
    error, has_warned = judged(name, method, good)
    assert abs(error) < 0.08 and not has_warned


@pytest.mark.study
@pytest.mark.parametrize("method", ["C0IP(2)", "C0IP(4)", "Argyris"])
def test_a_patch_far_narrower_than_a_cell_is_noticed(method):
    error, has_warned = judged("small patch", method, 8)
    assert error < -0.2 and has_warned


@pytest.mark.slow
def test_it_is_quiet_after_adapt():
    _, make_mesh = METHODS["C0IP(2)"]
    plate, peak = KNOWN_PEAKS["small patch"]
    fine = plate(make_mesh(4)).adapt(5e-2)
    assert 0.5 * peak < vi4.evaluate(fine.moments, (0.41, 0.57))[0, 0, 0] < 1.1 * peak


@pytest.mark.study
@pytest.mark.parametrize(
    "plate",
    [
        pytest.param(lambda: vi4.PlateProblem(square(24), point_loads=[((0.5, 0.5), 1)]), id="point load"),
        pytest.param(lambda: vi4.PlateProblem(l_shape(48), 1), id="corner"),
        pytest.param(lambda: vi4.PlateProblem(square(6)), id="no load"),
        pytest.param(
            lambda: vi4.PlateProblem(square(6), -1, supports=[], foundation=vi4.Winkler(1e3)), id="settled"
        ),
        pytest.param(
            lambda: vi4.PlateProblem(
                square(6), curvature=1, supports=[vi4.PointSupport([(0, 0), (1, 0), (0, 1)])]
            ),
            id="curled",
        ),
    ],
)
def test_it_is_quiet_where_no_mesh_would_help(plate):
    plate = plate()
    plate.solve()
    assert np.isfinite(plate.moments.x.array).all()
