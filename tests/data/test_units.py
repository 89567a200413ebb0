"""A plate's answer does not depend on the unit of length or on where it lies."""

from functools import cache

import numpy as np
import pytest

import dolfinx_vi4 as vi4
from cases import largest, perturbed_square, square, total
from cases.elements import BY_NAME
from cases.reductions import distance


def steel_plate(solver, name="P2", metre=1.0, origin=0.0, strain=1.0):
    """A plate of 1 m by 10 mm between stops. ``strain`` scales its loads and so its deflection."""
    element, cell = BY_NAME[name]
    domain = square(12, cell) if name == "BFS" else perturbed_square(12)
    domain.geometry.x[:, :2] = (domain.geometry.x[:, :2] + origin) * metre
    gap = 1e-3 * strain * metre

    def side(position):
        return lambda x: np.abs(x[0] / metre - origin - position) < 1e-6

    problem = vi4.PlateProblem(
        domain,
        3e4 * strain / metre**2,
        lower=-gap,
        upper=lambda x: gap * (1 + (x[1] / metre - origin - 0.5) ** 2),
        supports=[vi4.Clamped(side(0), slope=1e-3 * strain), vi4.SimplySupported(side(1), value=gap / 2)],
        point_loads=[((np.array([0.7, 0.0]) + origin) * metre, -3e4 * strain)],
        stiffness=210e9 * 0.01**3 / (12 * (1 - 0.3**2)) * metre,
        poisson=0.3,
        element=element,
    )
    problem.solve(getattr(vi4, solver)())
    problem.u.x.array[:] /= gap
    return problem


in_metres = cache(steel_plate)


def check(solver, name, **scales):
    problem, expected = steel_plate(solver, name, **scales), in_metres(solver, name)
    assert distance(problem.u, expected.u) < 1e-5
    assert abs(problem.report.iterations - expected.report.iterations) <= 1
    assert largest(problem.contact_set.x.array - expected.contact_set.x.array) == 0
    force = total(problem.contact_force) / scales.get("strain", 1)
    assert force == pytest.approx(total(expected.contact_force), rel=1e-4)


@pytest.mark.study
@pytest.mark.parametrize("solver", ["ActiveSet", "AdditiveSchwarz", "MultilevelSchwarz"])
@pytest.mark.parametrize(
    "scales",
    [{"metre": 1e3}, {"metre": 1e6, "origin": 1e3}, {"metre": 1e-6}, {"origin": 1e5}, {"strain": 1e-6}],
    ids=["millimetres", "micrometres, far away", "tiny", "far away", "deflection 1e-9"],
)
def test_every_solver(solver, scales):
    check(solver, "P2", **scales)


@pytest.mark.parametrize("name", ["P3", pytest.param("Morley", marks=pytest.mark.parallel), "BFS"])
def test_other_elements(name):
    check("MultilevelSchwarz", name, metre=1e6, origin=1e2, strain=1e-6)
