"""Plates that only contact or a tensionless foundation holds."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from scipy.optimize import minimize

import dolfinx_vi4 as vi4
from cases import COMM, from_arrays, largest, owned, perturbed_square, square, total
from cases.internals import answer_of, discrete_of
from cases.meshes import strip

pytestmark = pytest.mark.filterwarnings("error:The position", "ignore:The solution passes")
SCHWARZ = vi4.AdditiveSchwarz(acceleration="momentum", local_solver="active-set", rtol=1e-6)
SOLVERS = [vi4.MultilevelSchwarz(), vi4.ActiveSet(), SCHWARZ]
every_solver = pytest.mark.parametrize("solver", SOLVERS, ids=lambda solver: type(solver).__name__)
DOMAIN = square(10)


def left(x):
    return x[0] < 1e-9


def free_plate(load=-1, domain=DOMAIN, **options):
    return vi4.PlateProblem(domain, load, **{"supports": [], "poisson": 0.3, **options})


def resultant(forces):
    """The sum of forces at the vertices, and its two moments."""
    points = forces.function_space.tabulate_dof_coordinates()[: len(owned(forces))]
    return COMM.allreduce(owned(forces) @ np.column_stack([np.ones(len(points)), points[:, :2]]))


def squares(*corners, n=4):
    """Unit squares with these lower left corners, joined where they touch."""
    i, j = np.meshgrid(range(n), range(n))
    first = np.column_stack([i.ravel(), j.ravel()])[:, None]
    triangles = np.vstack([first + np.array([(0, 0), (1, k), (1 - k, 1)]) for k in (0, 1)])
    vertices = np.vstack([triangles + n * np.array(corner) for corner in corners])
    points, cells = np.unique(vertices.reshape(-1, 2), axis=0, return_inverse=True)
    return from_arrays(points / n, cells.reshape(-1, 3))


@pytest.mark.study
@pytest.mark.parallel
@every_solver
@pytest.mark.parametrize("depth", [0.01, 1e3])
def test_a_hinged_flap_that_falls_on_to_a_stop_is_a_simply_supported_beam(solver, depth):
    stop = {"lower": lambda x: np.where(x[0] > 1 - 1e-9, -depth, -np.inf)}
    flap = free_plate(
        supports=[vi4.SimplySupported(left)],
        poisson=0,
        element=vi4.C0IP(4),
        domain=square(3),
        enforce="nodes",
        **stop,
    )
    sag = -vi4.evaluate(flap.solve(solver), [(0.5, 0.5)]).item() - depth / 2
    assert sag == pytest.approx(5 / 384, rel=1e-3)
    assert total(flap.contact_force) == pytest.approx(0.5, rel=1e-4)


@pytest.mark.parallel
@pytest.mark.parametrize("solver", SOLVERS[:2], ids=["default", "active-set"])
def test_a_plate_that_falls_flat_on_to_a_floor_still_lifts_where_it_is_pulled(solver):
    """All nodes land at once, so that Newton's step is zero."""
    plate = free_plate(lambda x: np.where(x[0] < 0.2, 1.0, -1.0), lower=0, poisson=0, enforce="nodes")
    from_the_floor = plate.solve(vi4.ActiveSet(), initial=0).x.array.copy()
    assert largest(from_the_floor) > 1e-3
    assert largest(plate.solve(solver, initial=1).x.array - from_the_floor) < 1e-8


@pytest.mark.parametrize("solver", SOLVERS[:2], ids=["default", "active-set"])
def test_a_strip_with_one_end_raised_from_a_floor(solver):
    """Beam theory gives the lifted length 24^¼, and half of its weight at the end."""
    supports = [vi4.SimplySupported(left, value=1)]
    plate = free_plate(domain=strip(4, (120, 1)), supports=supports, lower=0, poisson=0, element=vi4.C0IP(3))
    plate.solve(solver)
    assert plate.reactions[0] == pytest.approx(24**0.25 / 2, rel=1e-3)


@every_solver
def test_a_stiff_footing_on_a_tensionless_bed_has_a_triangle_of_pressure(solver):
    """With the force at 0.2 from an edge, the pressure falls from 2/0.6 there to zero at 0.6."""
    bed = vi4.Winkler(2.0, level=-3, tensionless=True)
    loads = [vi4.LineLoad([(0.2, 0), (0.2, 1)], -1)]
    footing = free_plate(0, square(20), foundation=bed, loads=loads, stiffness=1e3, poisson=0)
    heights = vi4.evaluate(footing.solve(solver), [(0, 0.5), (0.6, 0.5)]).ravel()
    assert heights + 3 == pytest.approx([-1 / 0.6, 0], abs=0.02)


def random_plate(seed, n=12):
    rng = np.random.default_rng(seed)
    point, waves = tuple(rng.uniform(0.05, 0.95, 2)), rng.uniform(-6, 6, 2)
    height, roughness = rng.choice([0, -5, 2]), rng.choice([0, 1e-3, 3e-2])

    def ground(x):
        return height + roughness * np.sin(waves @ x[:2])

    options = {"point_loads": [(point, -1)], "curvature": rng.uniform(-0.1, 0.1)}
    if seed % 3 != 0:
        options["foundation"] = vi4.Winkler(10 ** rng.uniform(0, 5), ground, tensionless=True)
    if seed % 3 != 1:
        options["lower"] = lambda x: ground(x) - 1e-3
    return free_plate(-1, perturbed_square(n, seed), **options), [2, 0.5 + point[0], 0.5 + point[1]]


@pytest.mark.study
@pytest.mark.parametrize(
    "seed", [*(pytest.param(seed, marks=pytest.mark.key) for seed in range(3)), *range(3, 15)]
)
def test_random_plates_balance_their_loads_with_no_trace_of_a_spring(seed):
    deflections = []
    for solver in SOLVERS[: 3 if seed in (3, 4, 5) else 2]:
        plate, loads = random_plate(seed)
        deflections.append(owned(plate.solve(solver)).copy())
        forces = resultant(plate.contact_force) + (resultant(plate.foundation_force) if seed % 3 else 0)
        assert forces == pytest.approx(loads, rel=1e-9 if isinstance(solver, vi4.ActiveSet) else 1e-3)
        assert np.all(np.diff(plate.report.energies) <= 1e-12)
        assert largest(deflections[-1] - deflections[0]) < 1e-5 * largest(deflections[0] - deflections[0][0])
        assert plate.report.cycles <= 30


def test_springs_and_bounds_against_a_general_optimiser():
    bed = vi4.Winkler(300, lambda x: 0.01 * x[0], tensionless=True)
    domain = square(2)
    plate = free_plate(domain=domain, foundation=bed, lower=1e-3, curvature=0.2)
    plate.solve()
    system = discrete_of(plate).system()
    (linked,) = system.nonlinear
    matrix, stiffness, level = system.operator.matrix[:, :], linked.springs.stiffness, linked.springs.level
    ends = np.array([linked.links.ends(unit) for unit in np.eye(len(matrix))])

    def energy(x):
        compression = np.maximum(level - x @ ends, 0)
        value = x @ matrix @ x / 2 - system.load @ x + stiffness @ compression**2 / 2
        return value, matrix @ x - system.load - ends @ (stiffness * compression)

    bounds, options = np.column_stack([system.lower, system.upper]), {"ftol": 0, "gtol": 1e-12}
    best = minimize(energy, 0 * system.load, jac=True, bounds=bounds, method="L-BFGS-B", options=options)
    assert answer_of(plate).x == pytest.approx(best.x, abs=1e-7)
    assert plate.report.energy == pytest.approx(best.fun + system.energy_at_zero, rel=1e-9)


@pytest.mark.key
@every_solver
def test_each_piece_finds_its_own_floor(solver):
    """One piece is clamped, one hangs from it by a vertex, and one is loose."""
    domain, supports = squares((0, 0), (1, 1), (3, 0)), [vi4.Clamped(left)]
    plate = free_plate(domain=domain, supports=supports, lower=lambda x: np.where(x[0] > 2.5, -2.0, -0.5))
    plate.solve(solver)
    assert vi4.evaluate(plate.u, [(3.5, 0.5), (2, 2)]).ravel() == pytest.approx([-2, -0.5], abs=1e-5)
    is_loose = plate.contact_force.function_space.tabulate_dof_coordinates()[:, 0] > 2.5
    plate.contact_force.x.array[~is_loose] = 0
    assert resultant(plate.contact_force) == pytest.approx([1, 3.5, 0.5], rel=1e-3)


@pytest.mark.parallel
def test_a_users_semidefinite_form():
    space = fem.functionspace(DOMAIN, ("Lagrange", 2))
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)

    def bowl(x):
        return 0.01 * ((x[0] - 0.4) ** 2 + x[1] ** 2)

    problem = vi4.VIProblem(vi4.c0ip_form(u, v), -v * ufl.dx, lower=bowl)
    expected = owned(free_plate(lower=bowl, poisson=0).solve(vi4.ActiveSet()))
    assert largest(owned(problem.solve()) - expected) < 1e-8


@pytest.mark.parametrize("element", [vi4.C0IP(2), vi4.Morley()], ids=str)
def test_a_narrow_strip_far_from_the_origin_neither_rolls_nor_is_refused(element):
    domain = strip(300, (40, 2))
    domain.geometry.x[:, :2] += 1e5
    plate = free_plate(domain=domain, lower=-1, point_loads=[((1e5 + 100, 1e5 + 0.8), -30)], element=element)
    plate.solve()
    force, *moments = resultant(plate.contact_force)
    assert force == pytest.approx(330, rel=1e-6)
    assert np.array(moments) / force - 1e5 == pytest.approx([48000 / 330, 174 / 330], rel=1e-4)


@pytest.mark.parametrize("element", [vi4.C0IP(2), vi4.Morley(), vi4.Argyris()], ids=str)
def test_a_guided_edge_that_meets_a_hinge_does_not_clamp_it(element):
    supports = [vi4.SimplySupported(left), vi4.Guided(lambda x: x[1] > 1 - 1e-9)]
    flap = free_plate(supports=supports, lower=-0.5, poisson=0, element=element)
    flap.solve(vi4.ActiveSet())
    assert total(flap.contact_force) == pytest.approx(0.5, rel=1e-8)
    with pytest.raises(ValueError, match="no equilibrium"):
        free_plate(1, supports=supports, lower=-0.5, element=element).solve()


def shelf(x):
    return np.where(x[0] < 0.31, 0, -np.inf)


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"load": 1, "lower": 0}, "no equilibrium.* lifts off and moves up"),
        ({"upper": 0}, "no equilibrium.* moves down"),
        ({"load": 1, "foundation": vi4.Winkler(1, tensionless=True)}, "no equilibrium.* lifts off"),
        ({"lower": shelf}, r"no equilibrium.* tips over about the line through \(0.3, 0\) and \(0.3, 1\)"),
        (
            {"load": 1, "lower": -1, "supports": [vi4.SimplySupported(left)]},
            r"equilibrium.* \(0, 0\) and \(0, 1\)",
        ),
        ({"supports": [vi4.Resting(left)]}, r"rigid motion that nothing opposes: it can turn .* \(0, 1\)"),
        ({"load": 0, "tension": 1}, "rigid motion that nothing opposes: it can move up and down"),
        ({"supports": [vi4.Guided()]}, "rigid motion"),
        ({"supports": [vi4.PointSupport([(0.2, 0.33), (0.8, 0.67)])]}, "rigid motion"),
        ({"lower": 0, "tension": -1e-3}, "buckl"),
        ({"lower": 0, "tension": [[-100, 0], [0, 0]], "supports": [vi4.Guided(left)]}, "buckl"),
    ],
)
def test_plates_with_no_position_of_rest_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        free_plate(**options).solve()


def test_compression_that_leaves_the_rigid_motions_free_still_buckles():
    guides = [vi4.Guided(lambda x: abs(x[0] - 0.5) > 0.5 - 1e-9)]
    thrust = fem.Constant(DOMAIN, [[-9.0, 0], [0, 0]])
    plate = free_plate(lower=0, tension=thrust, supports=guides, poisson=0)
    plate.solve()
    thrust.value[0, 0] = -11  # Euler's load is π².
    with pytest.raises(ValueError, match="buckl"):
        plate.solve()


@pytest.mark.parallel
@every_solver
@pytest.mark.parametrize(
    "options",
    [
        {"load": 0, "lower": 0, "curvature": 0.1},
        {"load": 0, "lower": -1, "upper": 1},
        {"lower": lambda x: -((x[0] - 0.5) ** 2) - (x[1] - 0.5) ** 2},
    ],
    ids=["weightless", "loose in a gap", "balanced on a tip"],
)
def test_a_position_that_is_not_unique_gets_a_warning(solver, options):
    plate = free_plate(**options)
    with pytest.warns(UserWarning, match="not unique"):
        plate.solve(solver)
    assert total(plate.contact_force) == pytest.approx(-options.get("load", -1), abs=1e-4)


@pytest.mark.study
@pytest.mark.parametrize(
    "options",
    [
        {"supports": [vi4.Resting()]},
        {"curvature": 0.03, "lower": -1},
        {
            "curvature": 0.05,
            "foundation": vi4.Winkler(1e3, tensionless=True),
            "point_loads": [((0.9, 0.9), -1)],
        },
    ],
    ids=["resting", "curled on a floor", "on a bed"],
)
def test_they_take_as_few_cycles_as_a_clamped_plate(options):
    plate = free_plate(domain=square(64), **options)
    plate.solve()
    assert plate.report.cycles <= 16


def pins(centres, radius=0.004):
    def height(x):
        distances = np.linalg.norm(x[:2].T[:, None] - centres, axis=2)
        return np.where(distances.min(axis=1) < radius, 0, -np.inf)

    return height


@pytest.mark.parallel
@pytest.mark.parametrize("first", [(0.23, 0.24), (0.2, 0.2)], ids=["all missed", "one at a vertex"])
def test_pins_that_the_vertices_miss_are_named_as_the_cause(first):
    with pytest.raises(ValueError, match=r"lower is finite at .* no vertex .* a vertex on each pin"):
        free_plate(lower=pins([first, (0.77, 0.24), (0.52, 0.83)])).solve()


def test_pins_too_thin_to_find_are_still_named():
    with pytest.raises(ValueError, match="lower is finite at no vertex"):
        free_plate(lower=pins([(0.2345, 0.2468)], radius=1e-9)).solve()


def test_pins_at_vertices_are_not_blamed_for_tipping():
    with pytest.raises(ValueError, match="tips over"):
        free_plate(lower=pins([(0.1, 0.1), (0.3, 0.1), (0.1, 0.3)], radius=0.08)).solve()
