"""Moments and controls are as accurate as promised, however little of the energy is theirs."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import dolfinx_vi4 as vi4
from cases import COMM, square
from cases.meshes import line

WHEEL = np.array([9.3, 10.4])
PRINT = WHEEL + 0.1 * np.array([(-1, -1), (1, -1), (1, 1), (-1, 1)])
# Hertz's infinite slab, under 20 kN on a square of side 0.2.
HERTZ = 4907.76


def slab(load=0.0, level=0.0, n=4, wheel=True, **options):
    return vi4.PlateProblem(
        square(n, high=20.0),
        load,
        supports=[],
        stiffness=30e9 * 0.2**3 / 11.52,
        poisson=0.2,
        foundation=vi4.Winkler(5e7, level),
        loads=[vi4.PatchLoad(PRINT, 2e4 / 0.04)] * wheel,
        **options,
    )


def ends(x):
    return line(0, 0)(x) | line(0, 1)(x)


def root_mean_square(domain, expression):
    return COMM.allreduce(fem.assemble_scalar(fem.form(expression**2 * ufl.dx(domain, degree=12)))) ** 0.5


@pytest.mark.study
@pytest.mark.parametrize(
    ("load", "level"),
    [pytest.param(3e4, 0, marks=pytest.mark.parallel), (0, -0.01), (5e3, lambda x: 0.01 * x[0] - 30)],
    ids=["loaded", "sunk", "tilted"],
)
def test_a_wheel_has_its_moment_whatever_the_slab_settles(load, level):
    fine = slab(load, level).adapt(1e-2)
    assert vi4.evaluate(fine.moments, WHEEL)[0, 0, 0] == pytest.approx(HERTZ, rel=5e-3)
    assert fine.history[-1].unknowns < 9000


def test_a_plain_solve_keeps_the_moments_of_a_slab_far_above_the_datum():
    plates = [slab(level=level, n=16) for level in (0, 500)]
    for plate in plates:
        plate.solve()
    low, high = (vi4.evaluate(plate.moments, WHEEL + np.array([(0, 0), (1, 0), (2, 3)])) for plate in plates)
    assert high == pytest.approx(low, abs=2e-4 * np.abs(low).max())


def test_a_slab_that_settles_evenly_has_no_error():
    fine = slab(3e4, -1, wheel=False).adapt(1e-3)
    assert (len(fine.history), fine.estimate_error().relative) == (1, 0)


def test_a_narrow_load_is_found_beside_a_heavy_uniform_one():
    def load(x):
        return 3e5 + 2e4 / 0.04 * (np.abs(x[:2].T - WHEEL).max(axis=1) < 0.1)

    plate = slab(load, wheel=False, element=vi4.C0IP(4))
    plate.solve()
    assert plate.estimate_error().relative > 0.5


def test_a_taut_strip_has_its_wall_moment():
    """M = qℓ(½L coth(L/2ℓ) − ℓ) at the wall, with ℓ = √(D/N)."""
    layer, width = 1e-3, 4e-3
    strip = mesh.create_rectangle(COMM, [[0, 0], [1, width]], [64, 1], ghost_mode=mesh.GhostMode.shared_facet)
    fine = vi4.PlateProblem(strip, 1, supports=[vi4.Clamped(ends)], tension=layer**-2).adapt(1e-2)
    assert vi4.evaluate(fine.moments, (0, width / 2))[0, 0, 0] == pytest.approx(
        -layer * (0.5 - layer), rel=1e-2
    )


@pytest.mark.study
@pytest.mark.parametrize(
    ("data", "error"),
    [
        pytest.param(
            {"supports": [vi4.Clamped(ends)], "tension": 1e10}, 1, marks=pytest.mark.key, id="clamped"
        ),
        # The moment qℓ² falls to zero in two layers, which have the share ℓ of its square.
        pytest.param({"supports": [vi4.SimplySupported(ends)], "tension": 1e8}, 1e-2, id="hinged"),
        pytest.param(
            {
                "supports": [vi4.SimplySupported(ends)],
                "tension": 1e10,
                "loads": [vi4.LineLoad(line(0, 0.5), 1)],
            },
            1,
            id="line load",
        ),
        pytest.param(
            {
                "supports": [vi4.Clamped(ends)],
                "extra_form": lambda u, v: 1e10 * ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx,
            },
            1,
            id="extra form",
        ),
    ],
)
def test_layers_that_no_degree_shows_are_estimated(data, error):
    plate = vi4.PlateProblem(square(4), 1, element=vi4.C0IP(4), **data)
    plate.solve()
    assert 1 <= plate.estimate_error().relative / error <= 3


@pytest.mark.slow
def test_the_moments_of_a_stiff_part_count():
    """A cantilever with ν = 0 has the moments of statics, whatever its stiffness."""
    domain = square(4)
    plate = vi4.PlateProblem(
        domain,
        lambda x: np.where(x[0] < 0.5, 1e4 * np.sin(8 * np.pi * x[0]), 0),
        loads=[vi4.EdgeMoment(line(0, 1), 1)],
        supports=[vi4.Clamped(line(0, 0))],
        stiffness=lambda x: np.where(x[0] < 0.5, 1e6, 1),
        element=vi4.C0IP(4),
    )
    u, x, wave = plate.solve(), ufl.SpatialCoordinate(domain)[0], 8 * np.pi
    is_stiff = ufl.lt(x, 0.5)
    exact = 1 + ufl.conditional(is_stiff, 1e4 * (ufl.sin(wave * x) / wave**2 + (0.5 - x) / wave), 0)
    moments = -ufl.conditional(is_stiff, 1e6, 1) * ufl.grad(ufl.grad(u))
    error = root_mean_square(domain, moments - ufl.diag(ufl.as_vector([exact, 0])))
    assert 1 <= plate.estimate_error().relative / (error / root_mean_square(domain, exact)) <= 3


@pytest.mark.slow
@pytest.mark.parametrize(
    ("element", "cell", "tolerance"),
    [
        (None, "triangle", 3e-2),
        (vi4.Argyris(), "triangle", 0.1),
        (vi4.BognerFoxSchmit(), "quadrilateral", 0.1),
    ],
    ids=["default", "Argyris", "BognerFoxSchmit"],
)
def test_the_tolerance_covers_the_control(element, cell, tolerance):
    """Each sine of the target, with the eigenvalue λ, gives λ/(1 + βλ²) times itself to the control."""
    beta, sines = 1e-8, {1: 1, 12: 0.005}

    def target(x):
        return sum(size * np.sin(k * np.pi * x[0]) * np.sin(k * np.pi * x[1]) for k, size in sines.items())

    fine = vi4.ControlProblem(square(4, cell), target, beta=beta, element=element).adapt(tolerance)
    x, exact = ufl.SpatialCoordinate(fine.mesh), 0
    for k, size in sines.items():
        eigenvalue = 2 * (k * np.pi) ** 2
        exact += (
            size
            * eigenvalue
            / (1 + beta * eigenvalue**2)
            * ufl.sin(k * np.pi * x[0])
            * ufl.sin(k * np.pi * x[1])
        )
    error = root_mean_square(fine.mesh, fine.control - exact) / root_mean_square(fine.mesh, exact)
    assert error <= fine.estimate_error().relative <= min(tolerance, 3 * error)


def ribbed(cell="triangle", **options):
    """A simply supported square with a beam along y = ½, whose EI is 2."""
    domain = square(4, cell)
    edges = mesh.locate_entities(domain, 1, line(1, 0.5))
    rib = ufl.dS(domain, subdomain_data=mesh.meshtags(domain, 1, edges, 1))(1)
    return vi4.PlateProblem(
        domain,
        1,
        supports=[vi4.SimplySupported()],
        extra_form=lambda u, v: 2 * ufl.avg(u.dx(0).dx(0)) * ufl.avg(v.dx(0).dx(0)) * rib,
        **options,
    )


def ribbed_deflection():
    """At the centre, by Navier's series: the beam couples the terms that have the same sine in x."""
    m, n = np.meshgrid(np.arange(1, 200, 2), np.arange(1, 200, 2), indexing="ij")
    sign, stiffness, beam = (-1) ** (n // 2), np.pi**4 * (m**2 + n**2) ** 2 / 4, (np.pi * m[:, 0]) ** 4
    free, flexibility = (sign * 4 / (np.pi**2 * m * n) / stiffness).sum(axis=1), (1 / stiffness).sum(axis=1)
    return sign[0] @ (free / (1 + beam * flexibility))


@pytest.mark.study
@pytest.mark.filterwarnings("ignore:extra_form has second derivatives on edges")
@pytest.mark.parametrize(
    ("element", "cell"),
    [
        pytest.param(None, "triangle", marks=pytest.mark.parallel),
        (vi4.Argyris(), "triangle"),
        (vi4.BognerFoxSchmit(), "quadrilateral"),
    ],
    ids=str,
)
def test_adapt_is_right_for_a_rib(element, cell):
    fine = ribbed(cell, element=element).adapt(1e-2)
    assert vi4.evaluate(fine.u, (0.5, 0.5)) == pytest.approx([ribbed_deflection()], rel=1e-3)


@pytest.mark.slow
def test_adapt_does_not_vouch_for_an_element_that_cannot_take_a_rib():
    with pytest.warns(UserWarning, match="rib"):
        plate = ribbed(element=vi4.C0IP(3))
    with pytest.warns(UserWarning, match="cannot be trusted.*Argyris"):
        plate.adapt(0.5)
