"""Frequencies and buckling factors, against closed forms, published values and dense matrices."""

import itertools
import sys
import warnings
from dataclasses import replace

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem
from scipy.linalg import eigh
from scipy.optimize import brentq

import dolfinx_vi4 as vi4
from cases import COMM, from_arrays, perturbed_square, square
from cases.elements import BY_NAME
from cases.meshes import grid, line, strip
from dolfinx_vi4.solvers.eigen import lanczos, spectrum

P4, HINGED, PI2 = vi4.C0IP(4), [vi4.SimplySupported()], np.pi**2
ALONG_X, SHEAR = [[-1, 0], [0, 0]], [[0, 1], [1, 0]]
M, N = (each.ravel() for each in np.mgrid[1:60, 1:60])
pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def plate(n=6, domain=None, **data):
    return vi4.PlateProblem(domain or square(n), **{"poisson": 0.3, "element": P4} | data)


def omegas(problem, count, mass=1):
    return 2 * np.pi * problem.modes(count, mass).frequencies


def navier_factors(count, along=1, across=0, bed=0):
    """Of the simply supported unit square, under these compressions."""
    work = PI2 * (along * M**2 + across * N**2)
    return np.sort((PI2**2 * (M**2 + N**2) ** 2 + bed)[work > 0] / work[work > 0])[:count]


@pytest.fixture(params=["factors", "multigrid"])
def method(request, monkeypatch):
    """Multigrid is made to take small problems, with nothing to fall back on."""
    if request.param == "multigrid":
        monkeypatch.setattr(spectrum, "_FACTORISED", 0)
        monkeypatch.delattr(spectrum, "by_lanczos")


@pytest.mark.parametrize(
    ("supports", "expected"),
    [
        (HINGED, [2 * PI2, 5 * PI2, 5 * PI2]),
        (None, [35.98519, 73.39385, 73.39385]),
        pytest.param([], [0, 0, 0, 13.46820, 19.59614], marks=pytest.mark.key),
    ],
    ids=["hinged", "clamped", "free"],
)
def test_frequencies_of_squares(supports, expected, method):
    assert omegas(plate(supports=supports), len(expected)) == pytest.approx(expected, rel=1e-3, abs=0)


@pytest.mark.parametrize(
    ("supports", "tension", "expected"),
    [
        (HINGED, ALONG_X, 4),
        pytest.param(HINGED, SHEAR, 9.32452, marks=pytest.mark.parallel),
        (None, ALONG_X, 10.073948),
    ],
    ids=["hinged", "shear", "clamped"],
)
def test_buckling_of_squares(supports, tension, expected, method):
    factors = plate(supports=supports, tension=tension).buckling().factors
    assert factors == pytest.approx([expected * PI2], rel=1e-3)


@pytest.mark.slow
def test_the_clamped_disc():
    disc = vi4.mesh_shape(vi4.Circle((0, 0), 1), size=0.4)
    assert omegas(plate(domain=disc), 1) == pytest.approx([10.215826], rel=1e-3)
    assert plate(domain=disc, tension=-1).buckling().factors == pytest.approx([14.681971], rel=1e-3)


def test_shapes_peak_at_one():
    points = np.random.default_rng(0).uniform(size=(20, 2))
    hinged = plate(supports=HINGED, tension=ALONG_X)
    for shape in hinged.modes(1, 1).shapes[0], hinged.buckling().shapes[0]:
        assert vi4.evaluate(shape, points) == pytest.approx(np.sin(np.pi * points).prod(axis=1), abs=1e-4)


def test_equal_pieces_repeat_every_frequency(method):
    def pieces(keep):
        return plate(domain=from_arrays(*grid(9, keep)), supports=[])

    one = omegas(pieces(lambda x, y: max(x, y) < 1 / 3), 5)
    four = omegas(pieces(lambda x, y: min(abs(x - 0.5), abs(y - 0.5)) > 1 / 6), 20)
    assert four == pytest.approx(np.repeat(one, 4), rel=1e-7, abs=0)


@pytest.mark.parametrize("count", [2, 7])
def test_the_last_frequency_parts_from_a_close_neighbour(count, method):
    """On a nearly square plate, the next one is less than 0.1% higher."""
    width = 1.0005
    oblong = plate(domain=strip(width, (8, 8)), supports=HINGED)
    expected = PI2 * np.sort((M / width) ** 2 + N**2)[:count]
    assert omegas(oblong, count) == pytest.approx(expected, rel=1e-4)


def test_a_free_plate_is_refused_only_by_solve():
    free = plate(supports=[])
    assert list(free.modes(2, 1).frequencies) == [0, 0]
    with pytest.raises(ValueError, match="rigid motion: nothing holds it"):
        free.solve()
    assert np.count_nonzero(omegas(plate(supports=[vi4.SimplySupported(line(0, 0))]), 3)) == 2
    assert np.count_nonzero(omegas(plate(supports=[], tension=1), 3)) == 2


@pytest.mark.study
@pytest.mark.parametrize("tension", [3e-4, 1e-3, 1e-2])
def test_a_slight_tension_leaves_the_translation_free(tension):
    squares = omegas(plate(supports=[], tension=tension), 3) ** 2
    assert squares == pytest.approx([0, 12 * tension, 12 * tension], rel=1e-3, abs=0)


def test_a_hold_that_rounding_hides_is_reported():
    with pytest.warns(UserWarning, match="held so weakly"):
        plate(supports=[], foundation=vi4.Winkler(1e-6)).modes(3, 1)


def test_a_failure_inside_slepc_comes_out_as_itself(monkeypatch):
    solve, calls = lanczos._Shifted.solve, itertools.count()

    def failing(shifted, load):
        if next(calls) == 3:
            raise MemoryError
        return solve(shifted, load)

    monkeypatch.setattr(lanczos._Shifted, "solve", failing)
    with pytest.raises(MemoryError):
        plate(3).modes(1, 1)


def test_quadratics_on_a_first_mesh_are_too_coarse():
    """The frequency is 12% too high, and the factor 28%."""
    coarse = plate(4, element=vi4.C0IP(2), tension=-1)
    for call in coarse.buckling, lambda: coarse.modes(1, 1):
        with pytest.warns(UserWarning, match="too coarse"):
            call()


@pytest.mark.parallel
def test_a_plate_in_contact_everywhere_has_no_modes():
    lying = plate(3, load=-1, lower=0, supports=[])
    with warnings.catch_warnings(action="ignore"):
        lying.solve()
    with pytest.warns(UserWarning, match="moves where it is in contact"):
        lying.modes(1, 1)


@pytest.mark.study
@pytest.mark.parametrize("modulus", [1e-4, 1e3, 1e8])
def test_a_bed_adds_to_each_square(modulus):
    bare = omegas(plate(supports=[]), 6) ** 2
    bedded = omegas(plate(supports=[], foundation=vi4.Winkler(modulus)), 6) ** 2
    assert bedded == pytest.approx(bare + modulus, rel=1e-4)
    assert bedded[3:] - modulus == pytest.approx(bare[3:], rel=1e-4)


@pytest.mark.study
@pytest.mark.parametrize(("across", "bed"), [(0, 1e6), (-20, 0), (1, 0)])
def test_clustered_indefinite_and_repeated_factors(across, bed):
    tension = [[-1, 0], [0, -across]]
    loaded = plate(14, supports=HINGED, tension=tension, foundation=vi4.Winkler(bed))
    assert loaded.buckling(4).factors == pytest.approx(navier_factors(4, 1, across, bed), rel=2e-3)


@pytest.mark.study
@pytest.mark.parametrize(("side", "rigidity", "mass"), [(5e-6, 1e-10, 2e-4), (8e3, 2e10, 5e-7)])
def test_any_units(side, rigidity, mass, method):
    force = rigidity / side**2
    scaled = plate(domain=square(6, high=side), supports=HINGED, stiffness=rigidity, tension=-force)
    expected = np.sqrt((4 * PI2**2 - 2 * PI2) * rigidity / mass) / side**2
    assert omegas(scaled, 1, mass) == pytest.approx([expected], rel=1e-4)
    assert scaled.buckling().factors == pytest.approx([2 * PI2], rel=1e-4)


@pytest.mark.slow
def test_a_slender_cantilever():
    root = brentq(lambda k: np.cos(k) * np.cosh(k) + 1, 1, 2)
    beam = plate(domain=strip(300, (300, 1)), supports=[vi4.Clamped(line(0, 0))], poisson=0, tension=ALONG_X)
    assert beam.buckling().factors == pytest.approx([PI2 / 4 / 300**2], rel=1e-5)
    beam = plate(domain=beam.mesh, supports=[vi4.Clamped(line(0, 0))], poisson=0)
    assert omegas(beam, 1) == pytest.approx([root**2 / 300**2], rel=1e-5)


@pytest.mark.slow
def test_buckling_with_rigid_motions_that_do_no_harm():
    column = plate(supports=[vi4.Guided()], tension=ALONG_X)
    assert column.buckling(2).factors == pytest.approx([PI2, 4 * PI2], rel=1e-3)
    # The pull across resists the turn about the hinge. A weak spring on that turn changes little.
    hinge, pulled = vi4.SimplySupported(line(1, 0)), [[-1, 0], [0, 1]]
    held = plate(supports=[hinge], tension=pulled, foundation=vi4.Winkler(1e-3)).buckling(2).factors
    assert plate(supports=[hinge], tension=pulled).buckling(2).factors == pytest.approx(held, rel=1e-3)


@pytest.mark.slow
@pytest.mark.parallel
def test_contact_is_held_and_results_stay(method):
    load = fem.Constant(domain := square(6), -1e3)
    pressed = plate(domain=domain, load=load, supports=HINGED, lower=-4.0)
    assert omegas(pressed, 1) == pytest.approx([2 * PI2], rel=1e-4)
    before = pressed.solve().x.array.copy()
    pinned = plate(domain=domain, supports=[*HINGED, vi4.PointSupport([(0.5, 0.5)])])
    assert omegas(pressed, 4) == pytest.approx(omegas(pinned, 4), rel=1e-7)
    load.value = 0
    with pytest.warns(UserWarning, match="data have changed"):
        assert omegas(pressed, 1) == pytest.approx([5 * PI2], rel=1e-3)
    assert np.array_equal(pressed.u.x.array, before)
    assert pressed.reactions.sum() > 900


@pytest.mark.slow
@pytest.mark.parametrize("stiffness", [None, 300])
def test_a_one_sided_pin_acts_only_if_it_bears(stiffness):
    load, point = fem.Constant(domain := square(6), -1.0), [(0.4, 0.45)]
    pin = vi4.PointSupport(point, stiffness=stiffness)
    propped = plate(domain=domain, load=load, supports=[*HINGED, replace(pin, only="up")])
    for load.value, supports in (-1, [*HINGED, pin]), (1, HINGED):
        propped.solve()
        assert omegas(propped, 2) == pytest.approx(omegas(plate(supports=supports), 2), rel=1e-6)


@pytest.mark.slow
def test_a_tensionless_bed_acts_where_it_bears():
    load = fem.Constant(domain := square(6), -1.0)
    bedded = plate(domain=domain, load=load, supports=HINGED, foundation=vi4.Winkler(500, tensionless=True))
    for load.value, modulus in (-1, 500), (1, 0):
        bedded.solve()
        assert omegas(bedded, 1) ** 2 == pytest.approx([4 * PI2**2 + modulus], rel=1e-3)
    raft = plate(load=-1, supports=[], foundation=vi4.Winkler(100, tensionless=True))
    raft.solve()
    assert omegas(raft, 3) == pytest.approx([10] * 3, rel=1e-2)


@pytest.mark.study
@pytest.mark.parametrize("least_for_multigrid", [0, 10**6])
def test_refusals_give_the_buckling_factor(least_for_multigrid, monkeypatch):
    monkeypatch.setattr(spectrum, "_FACTORISED", least_for_multigrid)
    for force, words in (2.5 * PI2, "0.8:"), (2e9 * PI2, "1e-09"):
        buckled = plate(supports=HINGED, tension=-force)
        for call in buckled.solve, lambda buckled=buckled: buckled.modes(2, 1):
            with pytest.raises(ValueError, match=f"buckling factor is {words}"):
                call()
    with pytest.raises(ValueError, match="buckling factor is 0,"):
        plate(supports=[], tension=-1).modes(1, 1)


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("data", "call", "error", "cause"),
    [
        ({}, lambda p: p.modes(1, 0), ValueError, "mass must be positive"),
        ({}, lambda p: p.modes(1, lambda x: 1.8 - x[0] - x[1]), ValueError, "mass must be positive"),
        ({}, lambda p: p.modes(1, None), TypeError, "mass must be"),
        ({}, lambda p: p.modes(0, 1), ValueError, "at least 1"),
        ({}, lambda p: p.modes(2.0, 1), TypeError, "integer"),
        ({}, lambda p: p.modes(50, 1), ValueError, "only 49 unknowns"),
        ({}, lambda p: p.buckling(), ValueError, "compresses the plate nowhere"),
        ({"tension": [[2, 1], [1, 2]]}, lambda p: p.buckling(), ValueError, "compresses the plate nowhere"),
        ({"tension": [[1, 0], [0, -1e-6]]}, lambda p: p.buckling(), ValueError, "0 ways to buckle"),
        ({"tension": SHEAR}, lambda p: p.buckling(40), ValueError, "ways to buckle"),
        ({"tension": SHEAR, "supports": []}, lambda p: p.buckling(), ValueError, "factor is zero"),
        ({"lower": 0}, lambda p: p.modes(1, 1), UserWarning, "hold no contact"),
        ({"lower": 0, "tension": -1}, lambda p: p.buckling(), UserWarning, "leaves out obstacles"),
        ({}, lambda p: p.modes(12, 1), UserWarning, "too coarse for mode 7"),
    ],
)
def test_bad_input(data, call, error, cause):
    with pytest.raises(error, match=cause):
        call(plate(2, **data))


def test_a_missing_slepc_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "slepc4py", None)
    with pytest.raises(ImportError, match="need slepc4py"):
        plate(2).modes(1, 1)
    with pytest.raises(ValueError, match="buckles"):
        plate(2, tension=-1e3).solve()


@pytest.mark.slow
@pytest.mark.parallel
def test_shapes_are_drawn_and_saved_with_no_solve(tmp_path):
    folder, free = COMM.bcast(tmp_path), plate(3, supports=[])
    shapes = free.modes(4, 1).shapes
    vi4.save(free, folder / "modes.xdmf", shapes)
    figure = vi4.plot_solution(free, folder / "mode.png", result=shapes[3])
    if COMM.rank == 0:
        assert figure.axes[0].get_title() == "Mode 4"
        assert all(f'"mode_{k}"' in (folder / "modes.xdmf").read_text() for k in range(1, 5))
    with pytest.raises(ValueError, match="same name"):
        vi4.save(free, folder / "modes.xdmf", shapes * 2)


@pytest.mark.slow
@pytest.mark.parametrize("name", BY_NAME)
def test_every_element(name, method):
    element, cell = BY_NAME[name]
    hinged = plate(
        domain=square(24 if name in ("P2", "Q2", "Morley") else 8, cell),
        supports=HINGED,
        element=element,
        tension=ALONG_X,
    )
    assert omegas(hinged, 3) ** 2 == pytest.approx(
        PI2**2 * np.array([4, 25, 25]) - PI2 * np.array([1, 4, 1]), rel=0.05
    )
    assert hinged.buckling().factors == pytest.approx([4 * PI2], rel=0.02)
    free = plate(domain=hinged.mesh, supports=[], element=element)
    assert omegas(free, 4) == pytest.approx([0, 0, 0, 13.4682], rel=0.01, abs=0)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(8))
def test_random_plates_against_dense_matrices(seed):
    warnings.filterwarnings("ignore", "The mesh is too coarse")
    random = np.random.default_rng(seed)
    domain = perturbed_square(int(random.integers(2, 7)), seed, comm=MPI.COMM_SELF)
    space, x = fem.functionspace(domain, ("Lagrange", 2)), ufl.SpatialCoordinate(domain)
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    modulus, slope = (fem.Constant(domain, 10 ** random.uniform(*span)) for span in [(0, 6), (-1, 1)])
    force = fem.Constant(domain, np.array([[-1, shear := random.normal()], [shear, random.normal()]]))
    stiffness, mass, geometric = (
        fem.assemble_matrix(fem.form(form)).to_dense()
        for form in (
            vi4.c0ip_form(u, v, poisson=0.3, penalty=20) + modulus * u * v * ufl.dx,
            (1 + slope * x[0]) * u * v * ufl.dx,
            ufl.dot(force * ufl.grad(u), ufl.grad(v)) * ufl.dx,
        )
    )
    data = {"supports": [], "foundation": vi4.Winkler(modulus), "element": vi4.C0IP(2, penalty=20)}
    count = int(random.integers(1, 8))
    squares = omegas(plate(domain=domain, **data), count, 1 + slope * x[0]) ** 2
    assert squares == pytest.approx(eigh(stiffness, mass)[0][:count], rel=1e-7)
    factors = plate(domain=domain, tension=force, **data).buckling(count).factors
    assert factors == pytest.approx(-1 / eigh(geometric, stiffness)[0][:count], rel=1e-7)


@pytest.mark.slow
def test_clusters_that_stall_multigrid_fall_back_on_factors(monkeypatch):
    monkeypatch.setattr(spectrum, "_FACTORISED", 0)
    bedded = plate(8, supports=HINGED, foundation=vi4.Winkler(1e9))
    assert omegas(bedded, 4) ** 2 - 1e9 == pytest.approx(PI2**2 * np.array([4, 25, 25, 64]), rel=1e-3)


@pytest.mark.slow
def test_modes_of_an_adapted_plate():
    with warnings.catch_warnings(action="ignore"):
        adapted = vi4.PlateProblem(square(4), load=1, poisson=0.3, tension=ALONG_X).adapt(1e-3)
    estimate = adapted.estimate_error().relative
    assert adapted.buckling().factors == pytest.approx([10.073948 * PI2], rel=1e-3)
    assert 35 < omegas(adapted, 1)[0] < 35.98
    assert adapted.estimate_error().relative == estimate
