"""Periodic meshes, against Fourier modes and against meshes that show the same cells with another seam."""

import numpy as np
import pytest

import dolfinx_vi4 as vi4
from cases import COMM, total
from cases.periodic_meshes import periodic_square, sector
from dolfinx_vi4.mesh.subdivision import refine_uniformly
from dolfinx_vi4.mesh.topology import boundary_facets, periodic_facets

POINTS = np.array([(0, 0.5), (1, 0.5), (0.02, 0.4), (0.5, 0.5), (0.97, 0.3)])
EIGENVALUE = 5 * np.pi**2


def mode(x):
    return np.sin(2 * np.pi * x[0] + 1) * np.sin(np.pi * x[1])


def amplitudes(function):
    return vi4.evaluate(function, POINTS) / mode(POINTS.T)


def strip(domain, **options):
    return vi4.PlateProblem(
        domain, lambda x: EIGENVALUE**2 * mode(x), supports=[vi4.SimplySupported()], **options
    )


@pytest.mark.parametrize(
    ("element", "cell", "error"),
    [
        pytest.param(vi4.C0IP(), "triangle", 0.03, marks=pytest.mark.parallel),
        (vi4.C0IP(3), "quadrilateral", 1e-3),
        (vi4.Morley(), "triangle", 0.05),
        pytest.param(vi4.Argyris(), "triangle", 1e-5, marks=pytest.mark.parallel),
        (vi4.BognerFoxSchmit(), "quadrilateral", 1e-3),
    ],
)
@pytest.mark.filterwarnings("error")
def test_every_element_finds_a_fourier_mode(element, cell, error):
    u = strip(periodic_square(16, cell=cell), element=element).solve()
    assert amplitudes(u) == pytest.approx(1, abs=error)


@pytest.mark.parametrize("element", [vi4.C0IP(), vi4.Morley(), vi4.Argyris()])
@pytest.mark.filterwarnings("ignore:The solution passes")
def test_the_place_of_the_seam_does_not_matter(element):
    """On a sheared strip with given slopes, an obstacle and a point load."""
    answers = []
    for shift in (0, 0.375):
        plate = vi4.PlateProblem(
            periodic_square(8, place=lambda points, shift=shift: points @ [[1, 0], [0.25, 1]] + [shift, 0]),
            lambda x: 1e3 * mode(x),
            upper=0.1,
            supports=[vi4.Clamped(slope=lambda x: np.cos(2 * np.pi * x[0]))],
            point_loads=[((0.9, 0.3), -20)],
            element=element,
        )
        values = vi4.evaluate(plate.solve(), [(0.55, 0.5), (1.1, 0.5), (0.7, 0.9)])
        answers.append([*values, total(plate.contact_force), *plate.reactions])
    assert answers[0] == pytest.approx(answers[1], rel=1e-5)


@pytest.mark.key
@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_adapt_keeps_the_mesh_periodic(cell):
    domain = periodic_square(3, cell=cell)
    fine = refine_uniformly(domain).mesh
    counts = [
        COMM.allreduce(facets(fine)[: fine.topology.index_map(1).size_local].sum())
        for facets in (periodic_facets, boundary_facets)
    ]
    assert counts == [6, 12]
    plate = strip(domain).adapt(2e-3)
    assert plate.mesh.topology.index_map(2).size_global > 18
    assert amplitudes(plate.u) == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize("element", [vi4.C0IP(3), vi4.LumpedP1()])
def test_control_finds_a_fourier_mode(element):
    problem = vi4.ControlProblem(periodic_square(24), mode, beta=EIGENVALUE**-2, element=element)
    assert amplitudes(problem.solve()) == pytest.approx(0.5, rel=0.01)


def test_a_sector_stands_for_a_ring():
    """Clamped on both rims, under unit pressure: u = r⁴/64 + (a + b r²) ln r + c + d r²."""

    def terms(r):
        return np.array([r**4 / 64, np.log(r), r**2 * np.log(r), 1, r**2])

    rims = np.array([row for r in (1, 2) for row in (terms(r), terms(r + 1e-20j).imag * 1e20)])
    exact = terms(1.5) @ [1, *np.linalg.solve(rims[:, 1:], -rims[:, 0])]
    domain = periodic_square(16, place=sector)
    u = vi4.PlateProblem(domain, 1, element=vi4.C0IP(3)).solve()
    assert vi4.evaluate(u, sector(np.array([(0, 0.5), (0.5, 0.5)]))) == pytest.approx(exact, rel=5e-3)
    with pytest.raises(ValueError, match=r"periodic.*not translations.*C0IP"):
        vi4.PlateProblem(domain, 1, element=vi4.Morley())


@pytest.mark.parallel
def test_moments_are_right_at_the_seam():
    plate = strip(periodic_square(16), element=vi4.C0IP(3))
    plate.solve()
    exact = 4 * np.pi**2 * mode(POINTS.T)
    assert vi4.evaluate(plate.moments, POINTS)[:, 0, 0] == pytest.approx(exact, rel=5e-3)


def test_a_plate_with_no_boundary_needs_something_to_hold_it():
    with pytest.raises(ValueError, match="move up and down"):
        vi4.PlateProblem(periodic_square(4, axes=(0, 1)), 1, supports=[]).solve()


def test_one_line_of_support_holds_a_periodic_strip():
    """Each span is a clamped beam."""
    wall = vi4.SimplySupported(lambda x: np.isclose(x[0], 0.5), interior=True)
    u = vi4.PlateProblem(periodic_square(8), 1, supports=[wall], element=vi4.C0IP(3)).solve()
    assert vi4.evaluate(u, (0, 0.5)) == pytest.approx(1 / 384, rel=1e-3)
