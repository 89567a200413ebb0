"""adapt stops early, with the true reason, at an error that no refinement reduces."""

import numpy as np
import pytest

import dolfinx_vi4 as vi4
from cases import square

LEFT = [(0, 0), (0, 1)]


@pytest.mark.parametrize(
    ("support", "pointwise"),
    [
        pytest.param(
            vi4.SimplySupported(LEFT, value=lambda x: 0.01 * x[1]),
            False,
            marks=[pytest.mark.slow, pytest.mark.parallel],
        ),
        pytest.param(vi4.Clamped(LEFT, slope=lambda x: 0.1 * x[1]), True, marks=pytest.mark.slow),
    ],
    ids=["settlement", "slope"],
)
def test_supports_that_disagree_are_named(support, pointwise):
    plate = vi4.PlateProblem(square(2), supports=[vi4.SimplySupported(), support])
    with pytest.raises(vi4.NotConvergedError, match=r"error at \(0, 1\).*energy is infinite"):
        plate.adapt(3e-2, pointwise, max_unknowns=15_000)


def strip(**material):
    """Statically determinate: the moment is x(1 − x)/2, whatever the material."""
    domain = vi4.mesh_shape([(0, 0), (1, 0), (1, 0.1), (0, 0.1)], lines=material.pop("lines", ()), size=0.2)
    ends = vi4.SimplySupported(lambda x: np.isclose(x[0], 0) | np.isclose(x[0], 1))
    return vi4.PlateProblem(domain, 1, supports=[ends], **material)


def stepped(x):
    return np.where(x[0] < 0.43, 1.0, 5.0)


@pytest.mark.parallel
def test_a_jump_inside_cells_is_named():
    with pytest.raises(vi4.NotConvergedError, match=r"jumps inside cells near \(0\.4[1-4]"):
        strip(stiffness=stepped).adapt(3e-2, pointwise=True, max_unknowns=15_000)


@pytest.mark.slow
@pytest.mark.parametrize(
    "material",
    [
        {"stiffness": stepped, "lines": [[(0.43, 0), (0.43, 0.1)]]},
        {"stiffness": lambda x: 3 + 2 * np.tanh((x[0] - 0.43) / 0.01)},
    ],
    ids=["along edges", "steep"],
)
def test_a_change_that_cells_can_follow_is_resolved(material):
    fine = strip(**material).adapt(3e-2, pointwise=True)
    x = np.linspace(0.4, 0.46, 50)
    moments = vi4.evaluate(fine.moments, np.column_stack([x, np.full(50, 0.04)]))
    assert moments[:, 0, 0] == pytest.approx(x * (1 - x) / 2, abs=3e-2 / 8)


@pytest.mark.slow
def test_a_steep_settlement_has_a_finite_energy():
    settled = vi4.SimplySupported(LEFT, value=lambda x: 0.01 * x[1] * np.tanh((1 - x[1]) / 1e-3))
    fine = vi4.PlateProblem(square(2), supports=[vi4.SimplySupported(), settled]).adapt(0.1)
    assert vi4.evaluate(fine.u, (0, 0.999)) == pytest.approx(0.00999 * np.tanh(1), rel=1e-2)
