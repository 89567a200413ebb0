"""Point supports that act one way, and the force at each point."""

from itertools import product

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import mesh

import dolfinx_vi4 as vi4
from cases import COMM, owned, perturbed_square, square
from cases.meshes import line, quadratic_disc

EXACT = vi4.MultilevelSchwarz(rtol=1e-10)
SOLVERS = pytest.mark.parametrize("solver", [None, vi4.ActiveSet()], ids=["default", "active-set"])
PROBES = np.random.default_rng(0).uniform(0.05, 0.95, (12, 2))
TRIPOD = np.array([(0.13, 0.17), (0.88, 0.21), (0.47, 0.93)])
SIGNS = {"up": 1, "down": -1}
slow = pytest.mark.slow


def resultant(plate):
    """The force and the two moments of all that carries the plate."""
    values = sum(map(owned, (plate.support_reactions, plate.contact_force, plate.foundation_force)))
    points = plate.contact_force.function_space.tabulate_dof_coordinates()[: len(values), :2]
    return plate.mesh.comm.allreduce(values @ np.column_stack([np.ones(len(values)), points]))


def base_plate(cells, bolt=2e8):
    """200 kN down and 100 kNm about y, on grout and four anchors."""
    domain = mesh.create_rectangle(COMM, [(-0.25, -0.2), (0.25, 0.2)], cells)
    anchors = [(-0.2, -0.15), (-0.2, 0.15), (0.2, -0.15), (0.2, 0.15)]
    return vi4.PlateProblem(
        domain,
        lambda x: -200e3 / 0.2 - 100e3 * x[0] / (0.4 * 0.5**3 / 12),
        supports=[vi4.PointSupport(anchors, stiffness=bolt, only="down")],
        stiffness=1e11,
        poisson=0.3,
        foundation=vi4.Winkler(1e11, tensionless=True),
    )


@SOLVERS
@pytest.mark.parametrize("cells", [pytest.param((20, 16), marks=pytest.mark.parallel), (23, 17)])
def test_two_anchors_hold_a_rigid_base_plate(cells, solver):
    """The equilibrium of a plane on these springs gives 71,417 N."""
    plate = base_plate(cells)
    plate.solve(solver)
    assert plate.point_reactions == pytest.approx([-71417, -71417, 0, 0], rel=3e-3)
    assert resultant(plate) == pytest.approx([200e3, 100e3, 0], abs=1)


@pytest.mark.study
@pytest.mark.parametrize(
    ("seed", "element", "cell", "enforce"),
    [
        pytest.param(0, vi4.C0IP(2), "triangle", None, marks=pytest.mark.key),
        (1, vi4.C0IP(2), "triangle", None),
        (2, vi4.C0IP(3), "triangle", "nodes"),
        pytest.param(3, vi4.C0IP(3), "triangle", "everywhere", marks=slow),
        pytest.param(4, vi4.Morley(), "triangle", None, marks=slow),
        pytest.param(5, vi4.Argyris(), "triangle", None, marks=slow),
        pytest.param(6, vi4.BognerFoxSchmit(), "quadrilateral", None, marks=slow),
        pytest.param(7, vi4.C0IP(2), "quadrilateral", None, marks=slow),
    ],
    ids=str,
)
def test_the_answer_is_that_of_the_one_admissible_set_of_two_sided_pins(seed, element, cell, enforce):
    rng, domain = np.random.default_rng(seed), square(5, cell)
    points, heights = rng.uniform(0.05, 0.95, (3, 2)), rng.normal(0, 3e-3, 3)
    bed = vi4.Winkler(300, level=2e-3, tensionless=bool(seed % 2))
    springs = [10 ** rng.uniform(1, 4) if k == 0 else None for k in range(3)]
    ways = rng.permutation(["up", "down", "up"])
    signs = np.array([SIGNS[way] for way in ways])
    others = [vi4.SimplySupported(line(0, 0), 1e-3), vi4.PointSupport(points[1] + 0.03, -1e-3)]

    def solved(pins, solver):
        plate = vi4.PlateProblem(
            domain, lambda x: np.cos(5 * x[1]) - 1, supports=pins + others, foundation=bed, poisson=0.3,
            element=element, enforce=enforce,
        )  # fmt: skip
        plate.solve(solver)
        return plate

    pins = list(zip(points, heights, springs, strict=True))
    for chosen in map(np.array, product([True, False], repeat=3)):
        exact = solved([vi4.PointSupport(*pins[k]) for k in np.flatnonzero(chosen)], vi4.ActiveSet())
        forces = np.zeros(3)
        forces[chosen] = exact.reactions[:-2]
        gaps = signs * (vi4.evaluate(exact.u, points) - heights)
        if (signs * forces >= 0).all() and (gaps[~chosen] >= 0).all():
            break
    else:
        pytest.fail("No set of pins is admissible.")
    for solver in EXACT, vi4.ActiveSet():
        plate = solved([vi4.PointSupport(*pin, way) for pin, way in zip(pins, ways, strict=True)], solver)
        assert vi4.evaluate(plate.u, PROBES) == pytest.approx(vi4.evaluate(exact.u, PROBES), abs=1e-8)
        assert plate.reactions == pytest.approx([*forces, *exact.reactions[-2:]], abs=1e-6)
        assert plate.point_reactions == pytest.approx([*forces, exact.reactions[-1]], abs=1e-6)
        assert plate.report.energy == pytest.approx(exact.report.energy, rel=1e-6)


@SOLVERS
@pytest.mark.parametrize("stiffness", [None, 50, 1e20])
@pytest.mark.parametrize("only", [pytest.param("up", marks=pytest.mark.parallel), "down"])
def test_a_plate_lies_on_pins_alone(only, stiffness, solver):
    sign = SIGNS[only]
    pins = vi4.PointSupport([*TRIPOD, (0.5, 0.45)], sign * np.array([3, 3, 3, -1]), stiffness, only)
    plate = vi4.PlateProblem(square(8), -sign, supports=[pins])
    plate.solve(solver)
    statics = np.linalg.solve(np.vstack([np.ones(3), TRIPOD.T]), [1, 0.5, 0.5])
    assert plate.point_reactions == pytest.approx([*(sign * statics), 0], abs=1e-6)
    assert not plate.contact_force.x.array.any()
    assert not plate.contact_set.x.array.any()


@pytest.mark.parallel
@pytest.mark.parametrize("stiffness", [None, 50])
@pytest.mark.parametrize("only", SIGNS)
def test_a_plate_that_would_leave_its_pins_is_refused_and_nothing_is_lost(only, stiffness):
    sign = SIGNS[only]
    load, force = np.array(-1.0 * sign), np.array(0.0)
    pins = [vi4.PointSupport(TRIPOD, 0, stiffness, only)]
    plate = vi4.PlateProblem(square(4), load, supports=pins, point_loads=[((0, 1), force)])
    plate.solve()
    force[()] = -10 * sign
    with pytest.raises(ValueError, match="tips over"):
        plate.solve()
    load[()], force[()] = sign, 0
    with pytest.raises(ValueError, match=f"lifts off and moves {only}"):
        plate.solve()
    assert plate.point_reactions.sum() == pytest.approx(sign)


@pytest.mark.study
@pytest.mark.key
@pytest.mark.parametrize("enforce", [None, "nodes"])
def test_pins_among_obstacles_balance_and_ranks_agree(enforce):
    def solved(comm):
        supports = [
            vi4.SimplySupported(line(0, 0)),
            vi4.PointSupport([(0.31, 0.42), (0.06, 0.7), (1, 1)], [1e-3, 1e-3, -1], only="up"),
            vi4.PointSupport([(0.83, 0.52), (1, 0), (0.2, 0.45)], -5e-4, stiffness=300, only="down"),
        ]
        domain = perturbed_square(8, comm=comm)
        plate = vi4.PlateProblem(domain, -30, lower=-2e-3, supports=supports, enforce=enforce)
        plate.solve(EXACT)
        return plate

    plate = solved(COMM)
    assert resultant(plate) == pytest.approx([30, 15, 15], abs=1e-6)
    assert np.sign(plate.point_reactions) == pytest.approx([1, 1, 0, 0, 0, -1])
    assert plate.point_reactions == pytest.approx(solved(MPI.COMM_SELF).point_reactions, abs=1e-6)


@pytest.mark.parallel
def test_points_that_repeat_or_stand_on_other_supports():
    place, column, edge = (0.37, 0.58), (0.7, 0.2), (0.43, 0)
    common = [vi4.SimplySupported(), vi4.PointSupport(column)]
    exact = vi4.PlateProblem(square(6), -1, supports=[*common, vi4.PointSupport(place)])
    exact.solve(EXACT)
    rigid = vi4.PointSupport([place, place, place, edge, column], [0, 0, -1, 0, -1], only="up")
    springs = vi4.PointSupport([place, place, edge, column], [0.01, 0.02, 0.03, 0.04], 1, only="up")
    plate = vi4.PlateProblem(
        square(6), -1, supports=[*common, rigid, springs, vi4.PointSupport(place, only="down")]
    )
    plate.solve(EXACT)
    edges, first, second = exact.reactions
    half = (second - 0.03) / 2
    assert plate.point_reactions == pytest.approx(
        [first - 0.04, half, half, 0, 0, 0, 0.01, 0.02, 0.03, 0.04, 0]
    )
    assert plate.reactions[0] == pytest.approx(edges - 0.03)
    assert plate.report.energy == pytest.approx(exact.report.energy + 30e-4 / 2)


def test_point_reactions_of_two_sided_supports_add_up_to_their_reactions():
    pins = vi4.PointSupport([(0, 0.5), (0.3, 0.3), (0, 0.5), (1, 0.25)])
    springs = vi4.PointSupport([(0.6, 0.7), (0.7, 0.2)], stiffness=[100, 200])
    plate = vi4.PlateProblem(square(8), 1, supports=[pins, vi4.SimplySupported(), springs])
    deflections, forces = vi4.evaluate(plate.solve(), springs.points), plate.point_reactions
    assert forces[4:] == pytest.approx(-deflections * [100, 200])
    assert forces[[0, 2, 3]] == pytest.approx(
        vi4.evaluate(plate.support_reactions, pins.points)[[0, 2, 3]] / [4, 4, 2]
    )
    assert plate.reactions.sum() == pytest.approx(-1)


def test_data_are_read_at_each_solve():
    heights, stiffness = np.array([-1.0, -1.0]), np.array(10.0)
    supports = [vi4.Clamped(), vi4.PointSupport((0.3, 0.4), heights[:1], only="up")]
    supports += [vi4.PointSupport((0.7, 0.6), heights[1:], stiffness, "up")]
    plate = vi4.PlateProblem(square(6), -1, supports=supports)
    plate.solve()
    assert not plate.point_reactions.any()
    heights[:], stiffness[()] = 1e-3, 20
    with pytest.raises(RuntimeError, match="data have changed"):
        plate.estimate_error()
    first, second = vi4.evaluate(plate.solve(), [(0.3, 0.4), (0.7, 0.6)])
    assert first == pytest.approx(1e-3)
    assert plate.point_reactions[1] == pytest.approx(20 * (1e-3 - second))


@slow
@pytest.mark.parallel
def test_a_disc_lies_on_pins_under_its_true_rim():
    angles = 0.1 + 2 * np.pi * np.arange(3) / 3
    pins = vi4.PointSupport(np.column_stack([np.cos(angles), np.sin(angles)]), only="up")
    plate = vi4.PlateProblem(quadratic_disc(6), -1, supports=[pins], poisson=0.25, element=vi4.C0IP(3))
    # Timoshenko and Woinowsky-Krieger give 0.0362 of the total load.
    assert vi4.evaluate(plate.solve(), (0, 0)) == pytest.approx([-0.0362 * np.pi], rel=1e-2)
    assert plate.point_reactions == pytest.approx([np.pi / 3] * 3, rel=1e-3)


@slow
@pytest.mark.parametrize("size", [1, 1e-6])
def test_adapt_finds_the_force_of_a_prop(size):
    """Navier's series give the centre of a square 4.062353e-3 under a unit pressure, and 1.160084e-2 under a
    unit force.
    """
    supports = [vi4.SimplySupported(), vi4.PointSupport((size / 2, size / 2), -1e-3 * size**4, only="up")]
    supports += [vi4.PointSupport((0.3 * size, 0.2 * size), only="down")]
    plate = vi4.PlateProblem(square(3, high=size), -1, supports=supports).adapt(1e-2)
    assert plate.point_reactions / size**2 == pytest.approx([3.062353e-3 / 1.160084e-2, 0], rel=1e-3)


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("pins", "words"),
    [
        *(([vi4.PointSupport((0.4, 0.3), only=bad)], "only must be") for bad in ("Up", True, ["up"], 1)),
        ([vi4.PointSupport((0.4, 0), 0.1, only="up")], "another support holds"),
        ([vi4.PointSupport((0.4, 0.3), 2, only="up")], "upper is 1"),
        (
            [vi4.PointSupport((0.4, 0.3), 0.1 * k, only=way) for way, k in SIGNS.items()],
            "another support stops",
        ),
        ([vi4.PointSupport([(x, 0.5) for x in (0.3, 0.35, 0.4, 0.45)], only="up")], "Refine the mesh"),
    ],
)
def test_bad_pins_are_refused(pins, words):
    with pytest.raises(ValueError, match=words):
        vi4.PlateProblem(square(4), -1, upper=1, supports=[vi4.Clamped(), *pins]).solve()


@slow
@pytest.mark.parametrize("stiffness", [None, 500])
def test_modes_hold_the_pins_that_bear(stiffness):
    def frequencies(*pins):
        plate = vi4.PlateProblem(square(12), -1, supports=pins, element=vi4.C0IP(3))
        plate.solve()
        return plate.modes(2, 1).frequencies

    slack = vi4.PointSupport((0.52, 0.41), 0, stiffness, "down")
    expected = frequencies(vi4.PointSupport(TRIPOD, 0, stiffness))
    assert frequencies(vi4.PointSupport(TRIPOD, 0, stiffness, "up"), slack) == pytest.approx(
        expected, rel=1e-5
    )
