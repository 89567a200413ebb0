"""A jump or a crest of an obstacle inside cells has a right estimate, wherever the nodes happen to lie."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import mesh

import dolfinx_vi4 as vi4
from cases import square
from cases.exact_solutions import Example
from cases.meshes import line


def cantilever(brink, gap, n=4, sign=1, symbolic=False, **options):
    """Under a unit load, with a ledge ``gap`` from its root's level. With ν = 0 it is a beam."""
    domain = square(n)

    def ledge(x):
        return sign * np.where(x[0] < brink, -gap, -np.inf)

    x = ufl.SpatialCoordinate(domain)[0]
    obstacle = sign * ufl.conditional(ufl.lt(x, brink), -gap, -1) if symbolic else ledge
    options["lower" if sign > 0 else "upper"] = obstacle
    return vi4.PlateProblem(domain, -sign, supports=[vi4.Clamped(line(0, 0))], **options)


def true_error(u, brink, gap, sign=1):
    """The brink alone touches, with the force that holds the cantilever there at the gap."""
    free = brink**2 * (6 - 4 * brink + brink**2) / 24
    force = 3 * (free - gap) / brink**3

    def jet(x):
        curvature = force * np.maximum(brink - x[0], 0) - (1 - x[0]) ** 2 / 2
        return np.outer([0, 0, 0, sign, 0, 0], curvature)

    return Example(None, None, jet).true_error(u)


@pytest.mark.study
@pytest.mark.parametrize(
    ("brink", "n", "sign", "symbolic"),
    [
        pytest.param(0.43, 7, 1, False, marks=pytest.mark.key, id="just past the nodes"),
        pytest.param(0.43, 5, -1, False, id="above"),
        pytest.param(0.5, 4, 1, False, id="on edges whose nodes miss it"),
        pytest.param(0.401, 10, 1, True, id="UFL"),
    ],
)
def test_the_estimate_sees_the_brink(brink, n, sign, symbolic):
    plate = cantilever(brink, 0.01, n, sign, symbolic, element=vi4.C0IP(4), enforce="nodes")
    error = true_error(plate.solve(), brink, 0.01, sign)
    assert 1 <= plate.estimate_error().relative / error <= 3


@pytest.mark.slow
def test_adapt_stops_once_the_brink_is_resolved():
    fine = cantilever(0.43, 0.01).adapt(1e-2, max_unknowns=20_000)
    assert 1 <= fine.estimate_error().relative / true_error(fine.u, 0.43, 0.01) <= 3


@pytest.mark.slow
def test_the_estimate_sees_a_knife_edge():
    """A simply supported beam touches the crest alone, so is a continuous beam of two spans."""
    crest, strip = 0.43, mesh.create_rectangle(MPI.COMM_WORLD, [[0, 0], [1, 0.1]], [8, 1])
    ends = [vi4.SimplySupported(line(0, 0)), vi4.SimplySupported(line(0, 1))]
    fine = vi4.PlateProblem(strip, 1, upper=lambda x: 0.1 * np.abs(x[0] - crest), supports=ends).adapt(3e-2)
    force = (1 - 2 * crest**2 + crest**3) / (8 * crest * (1 - crest) ** 2)

    def jet(x):
        moment = x[0] * (1 - x[0]) / 2 - force * np.minimum(x[0] * (1 - crest), crest * (1 - x[0]))
        return np.outer([0, 0, 0, -1, 0, 0], moment)

    assert 1 <= fine.estimate_error().relative / Example(None, None, jet).true_error(fine.u) <= 3
