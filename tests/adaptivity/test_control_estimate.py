"""Errors of optimal control that arise far from where they show, or between the vertices."""

import numpy as np
import pytest

import dolfinx_vi4 as vi4
from cases.exact_bounded_control import relative_error
from cases.solids import box


def everywhere(x):
    return np.ones(x.shape[1], bool)


def narrow(x):
    """1 on a strip that holds no vertex of four or of eight equal cells."""
    return 1.0 * (abs(x[0] - 0.3) < 0.01)


@pytest.mark.parallel
def test_cells_with_a_saturated_control_are_refined_at_any_level_of_the_state():
    """y = 293 + cos πx and p = 3β cos 2πx. The state's relative error is tiny, but it shifts the control."""

    def control(x):
        return np.clip(-3 * np.cos(2 * np.pi * x[0]), -1, 2)

    problem = vi4.ControlProblem(
        box(4, "interval"),
        lambda x: 293 + np.cos(np.pi * x[0]) - 0.12 * np.pi**2 * np.cos(2 * np.pi * x[0]),
        beta=0.01,
        source=lambda x: np.pi**2 * np.cos(np.pi * x[0]) - control(x),
        control_lower=-1,
        control_upper=2,
        neumann=everywhere,
    )
    assert relative_error(problem.adapt(2e-3, max_unknowns=200).control, control) <= 2e-3


def test_a_desired_control_between_the_vertices_is_found():
    def desired(x):
        return 1 + 50 * np.exp(-(((x[0] - 0.3) / 0.005) ** 2))

    problem = vi4.ControlProblem(box(4, "interval"), 0, beta=1, weight=0, desired_control=desired)
    assert vi4.maximum(problem.adapt(0.05).control).value == pytest.approx(51, rel=0.05)


@pytest.mark.parallel
def test_a_heater_between_the_vertices_is_found():
    """The target is out of reach, so the heater has its full power of 1, and y(½) is 0.3·½."""
    problem = vi4.ControlProblem(
        box(4, "interval"), 100, beta=1e-3, control_lower=0, control_upper=lambda x: 50 * narrow(x)
    )
    assert vi4.evaluate(problem.adapt(0.1).u, [0.5]) == pytest.approx(0.15, rel=0.03)


@pytest.mark.parametrize(
    "data",
    [
        {"neumann": everywhere, "robin": lambda x: 50 * narrow(x)},
        {"neumann": everywhere, "flux": lambda x: 50 * narrow(x)},
        {"boundary_value": lambda x: 1 + narrow(x)},
    ],
    ids=["robin", "flux", "boundary_value"],
)
def test_the_estimate_sees_narrow_data_on_edges(data):
    """The mesh misses them, so its state is the target and its control is zero."""
    problem = vi4.ControlProblem(box(4, "triangle"), 1, beta=0.01, **data)
    assert np.allclose(problem.solve().x.array, 1)
    assert problem.estimate_error().relative > 0.2
