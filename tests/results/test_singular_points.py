"""The places where moments are infinite are found from the data, and no others."""

import numpy as np
import pytest
from scipy.optimize import brentq

import dolfinx_vi4 as vi4
from cases import meshes, square
from cases.meshes import line
from dolfinx_vi4.problems.problem import solution_of
from dolfinx_vi4.results.wedges import Ray, Sector, tip_of

RAYS = {
    "clamped": Ray(True, True, True),
    "hinged": Ray(True, False, True),
    "guided": Ray(False, True, True),
    "free": Ray(False, False, True),
}


def isotropic(ratio):
    return 1, ratio, 0, ratio, 1, 0, 0, 0, (1 - ratio) / 2


def exponent(first, last, degrees, moduli=None, start=0.3):
    sector = Sector(start, np.radians(degrees), RAYS[first], RAYS[last], moduli or isotropic(0.3))
    return tip_of((sector,), 1e-4).exponent


def root(equation, degrees, low, high):
    return brentq(lambda x: equation(x, np.radians(degrees)), low, high)


# Williams's equations (1952), for ν = 0.3.
@pytest.mark.parametrize(
    ("first", "last", "degrees", "expected"),
    [
        ("clamped", "clamped", 270, 0.5444837367824639),
        ("clamped", "clamped", 360, 0.5),
        ("clamped", "clamped", 90, np.inf),
        ("hinged", "hinged", 150, 0.2),
        ("hinged", "hinged", 178, 180 / 178 - 1),
        ("hinged", "hinged", 270, 1 / 3),
        ("hinged", "hinged", 90, np.inf),
        ("hinged", "hinged", 60, np.inf),
        ("hinged", "guided", 75, 0.2),
        ("hinged", "guided", 90, np.inf),
        ("clamped", "hinged", 180, 0.5),
        ("clamped", "hinged", 135, root(lambda x, a: np.sin(2 * x * a) - x * np.sin(2 * a), 135, 0.7, 0.97)),
        ("clamped", "free", 180, 0.5),
        ("hinged", "free", 90, np.inf),
        ("free", "free", 270, root(lambda x, a: np.sin(x * a) - 0.7 / 3.3 * x * -np.sin(a), 270, 0.5, 0.66)),
        ("free", "free", 90, np.inf),
        ("free", "free", 1, np.inf),
    ],
)
def test_wedges_have_williams_exponents(first, last, degrees, expected):
    assert exponent(first, last, degrees) == pytest.approx(expected, abs=1e-6)
    assert exponent(last, first, degrees, start=-2.0) == pytest.approx(expected, abs=1e-6)


def test_the_root_of_a_cantilever_depends_on_poissons_ratio():
    assert exponent("clamped", "free", 90) == pytest.approx(1.0687, abs=1e-4)
    assert exponent("clamped", "free", 90, isotropic(0)) == np.inf


def test_a_stretched_isotropic_plate_has_the_exponent_of_the_stretched_corner():
    """With D₁₂ + 2D₆₆ = √(D₁₁D₂₂), scaling y by (D₁₁/D₂₂)^¼ = 2 makes the plate isotropic."""
    moduli = 16, 1, 0, 1, 1, 0, 0, 0, 1.5
    opening = 180 - 2 * np.degrees(np.arctan(2 * np.tan(np.radians(15))))
    assert exponent("hinged", "hinged", 150, moduli, np.radians(15)) == pytest.approx(
        180 / opening - 1, abs=1e-5
    )


def between(axis, position, low, high):
    return lambda x: line(axis, position)(x) & (x[1 - axis] > low - 1e-9) & (x[1 - axis] < high + 1e-9)


HINGED, CORNERS = vi4.SimplySupported(), [(0, 0), (0, 1), (1, 0), (1, 1)]
PLATES = {
    "clamped": ({}, []),
    "hinged": ({"supports": [HINGED]}, []),
    "half clamped": ({"supports": [HINGED, vi4.Clamped(between(1, 0, 0, 0.5))]}, [(0.5, 0)]),
    "two entries on one line": ({"supports": [HINGED, vi4.SimplySupported(between(1, 0, 0, 0.5))]}, []),
    "a wall that ends": (
        {"supports": [HINGED, vi4.SimplySupported(between(0, 0.5, 0, 0.75))]},
        [(0.5, 0.75)],
    ),
    "walls that cross": ({"supports": [HINGED, *(vi4.SimplySupported(line(k, 0.5)) for k in (0, 1))]}, []),
    "a line load that ends": ({"loads": [vi4.LineLoad([(0.2, 0.3), (0.6, 0.7)], 1)]}, []),
    "point loads": (
        {"point_loads": [((0.3, 0.4), 1), ((0.6, 0.6), 0), ((0.3, 0), 1), ((1, 1), 1)]},
        [(0.3, 0.4)],
    ),
    "on its corners": ({"supports": [vi4.PointSupport(CORNERS)]}, []),
    "on pins, one of them idle": (
        {"load": -1, "supports": [HINGED, vi4.PointSupport([(0.5, 0.5), (0.2, 0.3)], [0, -1], only="up")]},
        [(0.5, 0.5)],
    ),
    "a load on a free edge": (
        {"supports": [vi4.SimplySupported(line(0, k)) for k in (0, 1)], "point_loads": [((0.4, 1), 1)]},
        [(0.4, 1)],
    ),
    "a load on the floor": ({"load": -1e4, "lower": -0.1, "point_loads": [((0.5, 0.5), -10)]}, []),
    # The twisting moment grows as ln r there.
    "heated and hinged": ({"supports": [HINGED], "curvature": 1}, CORNERS),
    "heated and clamped": ({"curvature": 1}, []),
    "a moment on one edge": ({"supports": [HINGED], "loads": [vi4.EdgeMoment(line(0, 0), 1)]}, CORNERS[:2]),
    "a moment that fades": (
        {"supports": [HINGED], "loads": [vi4.EdgeMoment(line(0, 0), lambda x: np.sin(np.pi * x[1]))]},
        [],
    ),
    "a stiff patch": (
        {"stiffness": lambda x: np.where(np.abs(x[:2] - 0.5).max(axis=0) < 0.25, 10, 1)},
        [(x, y) for x in (0.25, 0.75) for y in (0.25, 0.75)],
    ),
    "a jump inside cells": ({"stiffness": lambda x: np.where(x[0] + 0.3 * x[1] < 0.6, 10, 1)}, []),
    "a smooth stiffness": ({"stiffness": lambda x: 1 + 3 * x[0] * x[1], "supports": [HINGED]}, []),
    "plywood": ({"stiffness": vi4.Orthotropic(1, 0.1, 0.02, 0.05), "poisson": 0, "supports": [HINGED]}, []),
    "turned plywood": (
        {"stiffness": vi4.Orthotropic(1, 0.1, 0.02, 0.05, 0.7), "poisson": 0, "supports": [HINGED]},
        [(0, 0), (1, 1)],
    ),
}


def found(domain, **data):
    plate = vi4.PlateProblem(domain, **{"load": 1, "poisson": 0.3} | data)
    plate.solve(vi4.ActiveSet())
    return solution_of(plate, "").singular_points.points


@pytest.mark.parametrize("name", [pytest.param(name, marks=pytest.mark.parallel) for name in PLATES])
def test_a_square_has_these_and_no_others(name):
    data, expected = PLATES[name]
    assert found(square(8), **data) == pytest.approx(np.reshape(expected, (-1, 2)))


@pytest.mark.key
@pytest.mark.parametrize(("cell", "size"), [("triangle", 1e-6), ("quadrilateral", 1e3)])
def test_an_l_shape_has_its_inner_corner(cell, size):
    assert found(meshes.l_shape(4, cell, size)) == pytest.approx(np.zeros((1, 2)))


def test_a_polygon_has_its_corners_and_a_curve_has_none():
    assert len(found(meshes.disc(2), supports=[HINGED])) == 12
    assert len(found(meshes.quadratic_disc(2), supports=[HINGED])) == 0
