"""Input is never dropped in silence, and bad input leaves the results as they were."""

import threading
import warnings

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import dolfinx_vi4 as vi4
from cases import COMM, disc, largest, perturbed_square, square
from cases.hard_meshes import graded_square
from dolfinx_vi4.data.markers import select_facets

pytestmark = pytest.mark.parallel
SQUARE = np.array([(0, 0), (1, 0), (1, 1), (0, 1)])


def walls(x):
    return np.isclose(np.maximum(abs(x[0] - 0.5), abs(x[1] - 0.5)), 0.5)


def pad(x):
    return np.maximum(abs(x[0] - 0.5), abs(x[1] - 0.5)) < 0.13


def left(x):
    return np.isclose(x[0], 0)


@pytest.mark.parametrize(
    ("n", "marker", "remedy"),
    [
        (16, lambda x: walls(x) | pad(x), "interior=True"),
        (16, lambda x: walls(x) | ((x[0] < 0.3) & (abs(x[1] - 0.5) < 0.13)), "interior=True"),
        (128, lambda x: np.isclose(x[0], 0.5, atol=0.01), "interior=True"),
        (16, lambda x: (x[0] < 0.3) | np.isclose(x[1], 0.5), "interior=True"),
        (16, lambda x: left(x) | (np.isclose(x[0], 1) & np.isclose(x[1], 1)), "PointSupport"),
        (16, lambda x: left(x) | (np.isclose(x[0], 0.5) & np.isclose(x[1], 0.5)), "PointSupport"),
        (16, lambda x: left(x) | np.isclose(x[0] + x[1], 1), "edges along any inner line"),
    ],
    ids=["island", "pad on a wall", "band", "line beside a region", "corner", "point", "line across cells"],
)
def test_what_a_marker_leaves_out_gets_a_warning(n, marker, remedy):
    with pytest.warns(UserWarning, match=rf"supports\[0\].where marks.*{remedy}"):
        vi4.PlateProblem(square(n), supports=[vi4.Clamped(marker)])


@pytest.mark.parametrize("n", [5, 16, 64])
def test_ordinary_markers_get_no_warning(n):
    markers = [left, walls, lambda x: x[0] < 0.5, lambda x: x[0] < 0.04, lambda x: x[0] + x[1] < 0.7]
    markers += [lambda x: x[0] > -1, lambda x: (x[0] < 0.1) | (x[0] > 0.9)]
    with warnings.catch_warnings(action="error"):
        for domain in (square(n), perturbed_square(n), square(n, "quadrilateral")):
            for marker in markers:
                select_facets("where", marker, domain)
        select_facets("where", lambda x: np.hypot(x[0], x[1]) > 0.95, disc(n))


def test_a_point_in_place_of_facet_indices_gets_a_warning():
    with pytest.warns(UserWarning, match="looks like a point"):
        vi4.PlateProblem(square(4), loads=[vi4.LineLoad((0, 1), 1)])


def test_interior_decides_the_inner_edges():
    def answer(*supports):
        return vi4.evaluate(vi4.PlateProblem(domain, 1, supports=supports).solve(), (0.2, 0.5))

    domain = square(16)
    domain.topology.create_entities(1)
    with warnings.catch_warnings(action="error"):
        both, alone = (
            answer(vi4.SimplySupported(lambda x: walls(x) | pad(x), interior=k)) for k in (True, False)
        )
        assert both == pytest.approx(
            answer(vi4.SimplySupported(), vi4.SimplySupported(mesh.locate_entities(domain, 1, pad)))
        )
        assert alone == pytest.approx(answer(vi4.SimplySupported()))
    with pytest.raises(ValueError, match=r"finds no edge.*interior=True"):
        answer(vi4.Clamped(pad))


def test_petsc_options_that_nothing_reads_get_a_warning():
    with pytest.warns(UserWarning, match=r"ksp_type.*A_.*direct_.*local_"):
        vi4.PlateProblem(square(4), 1, petsc_options={"ksp_type": "nonsense"}).solve()
    options = {"direct_mat_mumps_icntl_7": 2, "direct_pc_typo": "lu", "local_snes_max_it": 50}
    plate = vi4.PlateProblem(square(4), 1, petsc_options=options)
    with warnings.catch_warnings(action="error"):
        plate.solve()
    with pytest.warns(UserWarning, match="spelling error: direct_pc_typo[.]"):
        plate.solve(vi4.ActiveSet())


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        (
            {"supports": [vi4.Clamped(), vi4.PointSupport([(0.5, 0.5), (1.2, 0)])]},
            ValueError,
            "off the plate",
        ),
        ({"supports": [vi4.Clamped(), vi4.PointSupport((0, 0.4), 1)]}, ValueError, "another support"),
        (
            {"supports": [vi4.Clamped(), vi4.PointSupport((0.3, 0.4), -1)], "lower": -0.5},
            ValueError,
            "cuts a support",
        ),
        ({"supports": [vi4.PointSupport(SQUARE, stiffness=-1)]}, ValueError, "not negative"),
        ({"supports": [vi4.PointSupport([])]}, ValueError, "1 or more points"),
        ({"supports": [vi4.PointSupport("centre")]}, TypeError, "list of points"),
        ({"supports": [vi4.ElasticSupport(stiffness=lambda x: x[0] - 0.5)]}, ValueError, "not negative"),
        ({"supports": [vi4.Clamped(), vi4.Resting(left, 1)]}, ValueError, "cuts a support"),
        ({"supports": [vi4.Resting(value=1)], "upper": 0.5}, ValueError, "cuts a support"),
        ({"supports": [vi4.Clamped(left, interior="yes")]}, TypeError, "interior must be"),
        ({"supports": [vi4.Guided()]}, ValueError, "rigid motion"),
        ({"loads": [vi4.PatchLoad(SQUARE + 2, 1)]}, ValueError, "100% of its area off the plate"),
        ({"loads": [vi4.PatchLoad(SQUARE + 0.5, 1)]}, ValueError, "75% of its area off the plate"),
        ({"loads": [vi4.PatchLoad(SQUARE[[0, 1, 3, 2]], 1)]}, ValueError, "crosses itself"),
        ({"loads": [vi4.PatchLoad([(0, 0), (0.5, 0.5), (1, 1)], 1)]}, ValueError, "no area"),
        ({"loads": [vi4.PatchLoad(SQUARE[:2], 1)]}, ValueError, "3 or more points"),
        ({"loads": [vi4.PatchLoad(SQUARE, np.nan)]}, ValueError, "must be finite"),
        ({"loads": [vi4.LineLoad([(0.5, 0.5), (1.01, 0.5)], 1)]}, ValueError, "off the plate"),
        ({"loads": [vi4.LineLoad([(0.5, 0.5), (0.5, 0.5)], 1)]}, ValueError, "no length"),
        ({"loads": [vi4.EdgeMoment(lambda x: np.isclose(x[0], 0.5), 1)]}, ValueError, "inside the plate"),
        ({"loads": [((0.5, 0.5), 1)]}, TypeError, "loads must list"),
        ({"foundation": vi4.Winkler(-1)}, ValueError, "modulus must be finite and not negative"),
        ({"foundation": vi4.Winkler(lambda x: x[0] - 0.5, tensionless=True)}, ValueError, "not negative"),
        ({"foundation": 100}, TypeError, "Winkler"),
        ({"stiffness": vi4.Orthotropic(1, 0.1, 0.4, 0.05)}, ValueError, "positive definite"),
        ({"stiffness": vi4.Orthotropic(1, 1, lambda x: 2 * x[0], 1)}, ValueError, "positive definite"),
        ({"stiffness": vi4.Orthotropic(1, 1, 0, 0)}, ValueError, "positive definite"),
        ({"stiffness": vi4.Orthotropic(1, 1, 0, 1), "poisson": 0.3}, ValueError, "poisson cannot be given"),
        ({"tension": [[1, 2], [0, 1]]}, ValueError, "symmetric"),
        ({"curvature": [1, 2]}, ValueError, "2×2"),
        ({"extra_form": lambda u, v: u * u * v * ufl.dx}, TypeError, "linear"),
        ({"extra_form": lambda u, v: u * v}, TypeError, "UFL form"),
        ({"extra_form": lambda u, v: u.dx(0) * v * ufl.dx}, ValueError, "not symmetric"),
    ],
)
def test_bad_plates_are_refused(options, error, words):
    with pytest.raises(error, match=words):
        vi4.PlateProblem(square(4), 1, **({"supports": [vi4.Clamped()]} | options)).solve()


def test_results_first_read_after_a_refused_solve_are_those_of_the_last_solution():
    def results(spoil):
        domain = square(6)
        load, stiffness = fem.Constant(domain, 1.0), fem.Constant(domain, 1.0)
        supports = [vi4.Clamped(left), vi4.PointSupport((1, 1), stiffness=10 * stiffness)]
        plate = vi4.PlateProblem(
            domain, load, stiffness=stiffness, supports=supports, foundation=vi4.Winkler(stiffness)
        )
        plate.solve()
        if spoil:
            load.value, stiffness.value = np.nan, 7
            with pytest.raises(ValueError, match="load must be finite"):
                plate.solve()
        fields = plate.u, plate.moments, plate.shear_forces, plate.foundation_force, plate.von_mises(1)
        return np.concatenate([plate.reactions, *(field.x.array for field in fields)])

    assert largest(results(True) - results(False)) == 0


def test_an_exception_that_does_not_pickle_reaches_every_rank():
    class SensorError(ArithmeticError):
        def __init__(self, sensor, lock):
            super().__init__(f"sensor {sensor} is offline")
            self.lock = lock

    def load(x):
        if COMM.rank == COMM.size - 1:
            raise SensorError(7, threading.Lock())
        return x[0]

    with pytest.raises(ArithmeticError, match="sensor 7 is offline") as raised:
        vi4.PlateProblem(square(4), load).solve()
    assert isinstance(raised.value, SensorError) == (COMM.rank == COMM.size - 1)


def test_the_energy_with_a_given_slope_is_the_plates():
    """A strip with end slopes 1 lies on a ceiling at 1/9 over its middle third."""
    domain = mesh.create_rectangle(COMM, [[0, 0], [1, 0.1]], [30, 3], ghost_mode=mesh.GhostMode.shared_facet)
    ends = vi4.Clamped(lambda x: left(x) | np.isclose(x[0], 1), slope=-1)
    for element in (vi4.C0IP(2), vi4.C0IP(3), vi4.Morley()):
        plate = vi4.PlateProblem(domain, upper=1 / 9, supports=[ends], element=element)
        plate.solve()
        assert plate.report.energy == pytest.approx(0.4, rel=1e-2)


def test_argyris_warns_at_an_obtuse_simply_supported_corner():
    domain = square(4)
    with warnings.catch_warnings(action="error"):
        vi4.PlateProblem(domain, supports=[vi4.SimplySupported()], element=vi4.Argyris())
        domain.geometry.x[:, 0] -= np.sqrt(3) * domain.geometry.x[:, 1]
        vi4.PlateProblem(domain, element=vi4.Argyris())
    with pytest.warns(UserWarning, match="obtuse"):
        vi4.PlateProblem(domain, supports=[vi4.SimplySupported()], element=vi4.Argyris())


def test_argyris_warns_of_its_moments_on_a_clamped_polygon():
    with warnings.catch_warnings(action="error"):
        plate = vi4.PlateProblem(disc(3), 1, element=vi4.Argyris())
        plate.solve()
    with pytest.warns(UserWarning, match="moments and shear forces near those edges"):
        plate.von_mises(0.1)


@pytest.mark.slow
def test_results_that_rounding_spoils_on_tiny_cells_get_a_warning():
    def plate(halvings):
        graded = vi4.PlateProblem(
            graded_square(halvings, n=8),
            1,
            supports=[vi4.SimplySupported()],
            poisson=0.3,
            element=vi4.C0IP(3),
        )
        graded.solve()
        return graded

    with warnings.catch_warnings(action="error"):
        sound = plate(8)
        assert vi4.evaluate(sound.moments, (0.5, 0.5))[0, 0, 0] == pytest.approx(0.0478864, rel=1e-2)
        assert largest(vi4.evaluate(sound.shear_forces, (0.5, 0.5))) < 1e-2
    spoiled = plate(20)
    for name in ("moments", "shear_forces"):
        with pytest.warns(UserWarning, match=f"{name} is spoiled by rounding"):
            getattr(spoiled, name)


def test_more_point_supports_than_the_mesh_can_carry_get_a_warning():
    points = np.random.default_rng(0).random((81, 2))
    with pytest.warns(UserWarning, match="They lock it"):
        vi4.PlateProblem(square(3), 1, supports=[vi4.PointSupport(points)]).solve()


@pytest.mark.filterwarnings("error::UserWarning")
def test_a_raft_with_no_supports_is_clamped_with_a_warning():
    domain, bed = square(4), vi4.Winkler(100)
    with pytest.warns(UserWarning, match=r"supports=\[\].*supports=\[Clamped\(\)\]"):
        raft = vi4.PlateProblem(domain, -1, foundation=bed)
    clamped = vi4.PlateProblem(domain, -1, foundation=bed, supports=[vi4.Clamped()])
    assert raft.solve().x.array == pytest.approx(clamped.solve().x.array)
    vi4.PlateProblem(domain, -1, foundation=bed, supports=[])
    raft.estimate_error()
