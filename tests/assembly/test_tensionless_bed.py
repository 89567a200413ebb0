"""A tensionless bed against the bonded one, which is assembled by other means."""

import numpy as np
import pytest

import dolfinx_vi4 as vi4
from cases import largest, owned, perturbed_square, square, total
from cases.meshes import curved_disc, line

SLAB = {"supports": [], "stiffness": 30e9 * 0.2**3 / 11.52, "poisson": 0.2}
HERTZ = 4907.76  # the moment under 20 kN on a square of side 0.2, on an endless slab


@pytest.mark.study
@pytest.mark.key
@pytest.mark.parametrize(
    ("element", "enforce", "cell"),
    [
        (vi4.C0IP(4), None, "triangle"),
        (vi4.C0IP(2), None, "triangle"),
        (vi4.C0IP(3), "everywhere", "triangle"),
        (vi4.C0IP(2), None, "quadrilateral"),
        (vi4.C0IP(3), None, "curved"),
        (vi4.Morley(), None, "triangle"),
        (vi4.Argyris(), None, "triangle"),
        (vi4.BognerFoxSchmit(), None, "rectangle"),
    ],
)
def test_where_it_bears_everywhere_it_is_the_bonded_bed(element, enforce, cell):
    if cell == "curved":
        domain, supports = curved_disc(2), []
    else:
        domain = square(5, "quadrilateral") if cell == "rectangle" else perturbed_square(5, cell=cell)
        supports = [vi4.SimplySupported(line(0, 0), value=-0.8)]
    pins = [vi4.PointSupport((0.63, 0.41), -0.9), vi4.PointSupport((0.37, 0.72), -0.7, only="up")]
    tensionless, bonded = plates = [
        vi4.PlateProblem(
            domain,
            -1e4,
            supports=supports + pins,
            foundation=vi4.Winkler(1e4, lambda x: 0.1 * x[1], tensionless=flag),
            element=element,
            enforce=enforce,
        )
        for flag in (True, False)
    ]
    for plate in plates:
        plate.solve()
    assert largest(owned(tensionless.u) - owned(bonded.u)) < 1e-5
    assert largest(owned(tensionless.foundation_force) - owned(bonded.foundation_force)) < 1e-2
    assert tensionless.reactions == pytest.approx(bonded.reactions, rel=1e-4)
    assert tensionless.report.energy == pytest.approx(bonded.report.energy, rel=1e-7)
    assert tensionless.report.cycles <= 2 * bonded.report.cycles + 8


@pytest.mark.slow
def test_a_heavy_uniform_load_costs_adapt_nothing():
    wheel = vi4.PatchLoad([(10.2, 10.1), (10.4, 10.1), (10.4, 10.3), (10.2, 10.3)], -2e4 / 0.04)
    bed = vi4.Winkler(5e7, tensionless=True)
    slab = vi4.PlateProblem(square(4, high=20.0), -5e4, foundation=bed, loads=[wheel], **SLAB)
    fine = slab.adapt(1e-2, max_unknowns=9000)
    assert vi4.evaluate(fine.moments, (10.3, 10.2))[0, 0, 0] == pytest.approx(-HERTZ, rel=1e-2)


@pytest.mark.study
@pytest.mark.parallel
@pytest.mark.parametrize(
    ("element", "enforce"), [(vi4.C0IP(3), "nodes"), (vi4.C0IP(3), "everywhere"), (vi4.Morley(), None)]
)
def test_a_bed_that_is_rigid_on_its_mesh_is_an_obstacle(element, enforce):
    options = {"load": -1e4, "supports": [vi4.Clamped()], "element": element, "enforce": enforce}
    bed = vi4.PlateProblem(square(6), foundation=vi4.Winkler(1e12, -0.3, tensionless=True), **options)
    floor = vi4.PlateProblem(bed.mesh, lower=-0.3, **options)
    assert largest(owned(bed.solve()) - owned(floor.solve())) < 1e-4
    assert total(bed.foundation_force) == pytest.approx(total(floor.contact_force), rel=1e-3)
    assert total(bed.foundation_force) + np.sum(bed.reactions) == pytest.approx(1e4)
    assert bed.report.cycles <= 40
