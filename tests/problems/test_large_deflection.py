"""Von Kármán's plate. The discs' values are from collocation, and the squares' from Ritz's method."""

import warnings

import numpy as np
import pytest
from dolfinx import fem, mesh

import dolfinx_vi4 as vi4
from cases import COMM, largest, square

UNIT = vi4.Isotropic(young=1, poisson=0.3, thickness=1)
RIGIDITY = 1 / (12 * 0.91)
CENTRE, RIM = (0, 0), (1, 0)


def plate_on(domain, load=0, stiffness=UNIT, **options):
    return vi4.PlateProblem(domain, load, stiffness=stiffness, large_deflection=True, **options)


def hinged(in_plane, where=None):
    return [vi4.SimplySupported(where, in_plane=in_plane)]


def disc(size=None):
    return vi4.mesh_shape(vi4.Circle(CENTRE, 1), size=size)


def at(function, point):
    return np.ravel(vi4.evaluate(function, [point]))


def total(function):
    return COMM.allreduce(function.x.array[: function.function_space.dofmap.index_map.size_local].sum())


@pytest.mark.key
@pytest.mark.parametrize("solver", [None, vi4.ActiveSet()], ids=["default", "active-set"])
@pytest.mark.parametrize(("supports", "deflection"), [(None, 1.863149), (hinged("free"), 4.73176)])
def test_squares(supports, deflection, solver):
    plate = plate_on(square(8), 400, supports=supports, element=vi4.C0IP(3))
    assert at(plate.solve(solver), (0.5, 0.5)) == pytest.approx(deflection, rel=3e-3)
    assert plate.reactions[0] == pytest.approx(-400, rel=1e-6)
    assert plate.report.iterations <= 8


@pytest.mark.parallel
@pytest.mark.parametrize("supports", [None, hinged("free")])
def test_algebraic_multigrid_may_solve_the_plane(supports):
    options = {"membrane_direct_ksp_type": "cg", "membrane_direct_pc_type": "gamg"}
    direct, iterative = (
        plate_on(square(6), 400, supports=supports, element=vi4.C0IP(3), petsc_options=each).solve()
        for each in ({}, options)
    )
    assert at(iterative, (0.3, 0.4)) == pytest.approx(at(direct, (0.3, 0.4)), rel=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("supports", "load", "deflection", "values"),
    [
        (None, 10, 1.051957, {"N": 1.057206, "M": 0.4277271, "rim M": -0.9740161}),
        (None, 100, 2.855709, {"N": 7.751658, "rim N": 4.973912, "rim M": -5.203117}),
        (hinged("free"), 10, 2.505095, {"N": 1.534908, "hoop N": -3.22004}),
        (hinged("fixed"), 10, 1.380023, {"N": 1.789084}),
    ],
)
def test_discs(supports, load, deflection, values):
    plate = plate_on(disc(), load, supports=supports).adapt(5e-3)
    forces, moments = plate.membrane_forces, plate.moments
    found = {"N": at(forces, CENTRE)[0], "rim N": at(forces, RIM)[0], "hoop N": at(forces, RIM)[3]}
    found |= {"M": at(moments, CENTRE)[0], "rim M": at(moments, RIM)[0]}
    assert at(plate.u, CENTRE) == pytest.approx(deflection, rel=3e-3)
    assert {name: found[name] for name in values} == pytest.approx(values, rel=0.02)
    if "M" in values:
        assert at(plate.von_mises(), CENTRE) == pytest.approx(values["N"] + 6 * values["M"], rel=0.02)


@pytest.mark.slow
def test_a_disc_on_a_floor_in_micrometres():
    radius, young, thickness = 250e-6, 170e9, 2e-6
    pressure = young * (thickness / radius) ** 4
    plate = plate_on(
        vi4.mesh_shape(vi4.Circle(CENTRE, radius)),
        -200 * pressure,
        vi4.Isotropic(young, 0.3, thickness),
        lower=-2 * thickness,
    ).adapt(5e-3)
    assert total(plate.contact_force) == pytest.approx(159.9779 * pressure * radius**2, rel=3e-3)
    assert total(plate.contact_force) + plate.reactions[0] == pytest.approx(
        200 * pressure * np.pi * radius**2, rel=1e-4
    )
    assert at(plate.membrane_forces, CENTRE)[0] == pytest.approx(
        6.037488 * young * thickness**3 / radius**2, rel=0.02
    )
    assert at(plate.moments, (radius, 0))[0] == pytest.approx(7.07121 * pressure * radius**2, rel=0.02)
    assert np.sqrt(plate.contact_area / np.pi) == pytest.approx(0.3883193 * radius, rel=0.01)


@pytest.mark.slow
def test_a_curled_disc_is_round_and_then_rolls_one_way():
    domain = disc(0.3)
    curvature, pins = fem.Constant(domain, 2.0), vi4.PointSupport([(0, 0), (0.3, 0), (0, 0.3)])
    plate = plate_on(domain, curvature=curvature, supports=[pins], element=vi4.C0IP(3))
    circle = np.column_stack([f(np.linspace(0, 2 * np.pi, 24, endpoint=False)) for f in (np.cos, np.sin)])

    def bows():
        rim = vi4.evaluate(plate.solve(), circle)
        return (rim[:12] + rim[12:]) / 2 - at(plate.u, CENTRE)

    assert bows() == pytest.approx(0.8405994, rel=3e-3)
    curvature.value = 5.5
    assert np.ptp(bows()) < 0.05
    curvature.value = 8
    assert np.ptp(bows()) > 2


@pytest.mark.parallel
@pytest.mark.parametrize("angle", [0, 0.5])
def test_a_long_strip_between_lines_of_symmetry(angle):
    domain = mesh.create_rectangle(COMM, [(0, 0), (1, 0.2)], (16, 2))
    turn = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
    domain.geometry.x[:, :2] = domain.geometry.x[:, :2] @ turn
    ends = hinged("fixed", lambda x: np.isclose(np.abs(turn[0] @ x[:2] - 0.5), 0.5))
    plate = plate_on(domain, 100, supports=[vi4.Guided(), *ends], element=vi4.C0IP(3))
    assert at(plate.solve(), (0.5, 0.1) @ turn) == pytest.approx(1.585588, rel=1e-3)
    forces = turn @ at(plate.membrane_forces, (0.3, 0.05) @ turn).reshape(2, 2) @ turn.T
    assert forces == pytest.approx(7.0888 * np.diag([1, 0.3]), abs=0.02)


@pytest.mark.slow
def test_a_glass_pane():
    pane, glass = (
        mesh.create_rectangle(COMM, [(0, 0), (1.5, 1.2)], (5, 4)),
        vi4.Isotropic(71.7e9, 0.22, 5.56e-3),
    )
    plate = plate_on(pane, 1800, glass, supports=hinged("free")).adapt()
    assert at(plate.u, (0.75, 0.6)) == pytest.approx(12.1423e-3, rel=3e-3)
    with pytest.warns(UserWarning, match="membrane action"):
        vi4.PlateProblem(pane, 1800, stiffness=glass, supports=hinged("free")).adapt()


def compressed_strip(load=0, pins=(), **options):
    """At three times Euler's force. Unloaded, it buckles with the amplitude √(2/3)."""
    domain = mesh.create_rectangle(COMM, [(0, 0), (1, 0.2)], (12, 2))
    supports = [vi4.Guided(), *hinged("fixed", lambda x: np.isclose(np.abs(x[0] - 0.5), 0.5)), *pins]
    tension = [[-3 * np.pi**2 * RIGIDITY, 0], [0, 0]]
    return plate_on(domain, load, supports=supports, tension=tension, element=vi4.C0IP(3), **options)


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("options", "sign"),
    [
        ({"foundation": vi4.Winkler(1e4, tensionless=True)}, 1),
        ({"pins": [vi4.PointSupport((0.5, 0.1), stiffness=1e3, only="up")]}, 1),
        ({"pins": [vi4.PointSupport((0.5, 0.1), stiffness=1e3, only="down")]}, -1),
    ],
    ids=["bed", "pin", "anchor"],
)
def test_a_strip_buckles_away_from_springs_that_touch_it_with_no_force(options, sign):
    plate = compressed_strip(**options)
    assert at(plate.solve(), (0.5, 0.1)) == pytest.approx(sign * np.sqrt(2 / 3), rel=1e-3)


@pytest.mark.slow
@pytest.mark.parallel
def test_adapt_keeps_the_side_to_which_a_strip_has_buckled():
    plate = compressed_strip()
    plate.solve(initial=lambda x: -np.sin(np.pi * x[0]))
    fine = plate.adapt(0.02, max_unknowns=20_000)
    assert at(fine.u, (0.5, 0.1)) == pytest.approx(-np.sqrt(2 / 3), rel=1e-3)


@pytest.mark.parallel
@pytest.mark.parametrize(("lower", "upper", "sign"), [(None, None, 1), (0, None, 1), (None, 0, -1)])
def test_a_compressed_strip_buckles(lower, upper, sign):
    """Its force falls to Euler's, π²D, so the amplitude a has (πa/2)²·12D = 2π²D."""
    plate = compressed_strip(lower=lower, upper=upper)
    assert at(plate.solve(), (0.5, 0.1)) == pytest.approx(sign * np.sqrt(2 / 3), rel=1e-3)
    assert at(plate.membrane_forces, (0.3, 0.1))[0] == pytest.approx(-(np.pi**2) * RIGIDITY, rel=0.01)
    if lower is None and upper is None:
        # About that state, ω² is 2π² times the excess of the compression.
        assert 2 * np.pi * plate.modes(1, mass=1).frequencies == pytest.approx(
            2 * np.pi**2 * RIGIDITY**0.5, rel=1e-3
        )


@pytest.mark.slow
@pytest.mark.parametrize("cells", [8, 32])
@pytest.mark.parametrize(
    "options",
    [
        {"load": 400},
        {"load": 4e4},
        {"load": 1e3, "supports": hinged("free")},
        {"load": -1e4, "lower": -3, "enforce": "nodes"},
        {"tension": -16, "supports": hinged("fixed")},
    ],
    ids=["clamped", "taut", "sliding", "floor", "buckled"],
)
def test_newton_takes_few_steps(options, cells):
    plate = plate_on(square(cells), **options)
    plate.solve()
    assert plate.report.iterations <= 12


@pytest.mark.slow
@pytest.mark.parallel
@pytest.mark.parametrize("element", [vi4.C0IP(), vi4.Argyris(), vi4.Morley()], ids=str)
@pytest.mark.parametrize("tensionless", [False, True])
def test_forces_balance_and_a_small_load_gives_the_linear_plate(element, tensionless):
    domain = square(6)
    load = fem.Constant(domain, -1e-3)
    supports = [vi4.Clamped(lambda x: np.isclose(x[0], 0)), vi4.PointSupport((0.8, 0.7))]
    options = {
        "supports": supports,
        "tension": 0.5,
        "foundation": vi4.Winkler(20, 0, tensionless),
        "element": element,
    }
    plate, linear = (
        plate_on(domain, load, **options),
        vi4.PlateProblem(domain, load, stiffness=UNIT, **options),
    )
    assert largest(plate.solve().x.array - linear.solve().x.array) < 1e-5 * largest(linear.u.x.array)
    load.value = -300
    plate.solve()
    assert plate.reactions.sum() + total(plate.foundation_force) == pytest.approx(300, rel=1e-5)


@pytest.mark.parallel
def test_bad_input_leaves_the_results():
    domain = square(4)
    with pytest.raises(ValueError, match="Isotropic"):
        plate_on(domain, stiffness=1)
    with pytest.raises(ValueError, match='in_plane="fixed" or'):
        plate_on(domain, supports=hinged(None))
    with pytest.raises(ValueError, match="in_plane must be"):
        plate_on(domain, supports=hinged("sliding"))
    with pytest.raises(TypeError, match="True or False"):
        vi4.PlateProblem(domain, stiffness=UNIT, large_deflection="yes")
    with pytest.raises(ValueError, match="free to turn"):
        plate_on(domain, -1, supports=[vi4.Resting(in_plane="fixed")]).solve()
    young = fem.Constant(domain, 1.0)
    plate = plate_on(domain, 400, vi4.Isotropic(young, 0.3, 1))
    deflection, forces = plate.solve().x.array.copy(), plate.membrane_forces.x.array.copy()
    young.value = -1
    with pytest.raises(ValueError, match="young must be positive"):
        plate.solve()
    np.testing.assert_array_equal(plate.membrane_forces.x.array, forces)
    young.value = 2
    stiffer = plate_on(domain, 200).solve().x.array
    assert largest(plate.solve().x.array - stiffer) < 1e-6 < largest(stiffer - deflection)


def left(x):
    return np.isclose(x[0], 0)


@pytest.mark.parametrize(
    ("options", "is_wrong"),
    [
        ({"load": 30}, False),
        ({"load": 50}, True),
        ({"load": 12, "supports": hinged("free")}, False),
        ({"load": 30, "supports": hinged("free")}, True),
        ({"load": 12, "supports": hinged("fixed")}, True),
        ({"load": 1e6, "supports": hinged("fixed", lambda x: np.isclose(np.abs(x[0] - 0.5), 0.5))}, True),
        ({"load": 20, "supports": [vi4.Clamped(left)]}, False),
        ({"load": lambda x: -50 - 20 * x[0], "supports": [], "foundation": vi4.Winkler(1)}, False),
    ],
    ids=["slight", "clamped", "slight and sliding", "sliding", "hinged", "taut", "cantilever", "settled"],
)
def test_a_linear_plate_warns_if_stretching_changes_it_by_a_tenth(options, is_wrong):
    domain = square(12)
    with warnings.catch_warnings(record=True, action="always") as caught:
        linear = vi4.PlateProblem(domain, stiffness=UNIT, **options).solve().x.array
    assert ["membrane action" in str(each.message) for each in caught] == [True] * is_wrong
    change = largest(plate_on(domain, **options).solve().x.array - linear) / largest(linear)
    assert (change > 0.1) == is_wrong


@pytest.mark.slow
def test_reading_a_stress_gives_the_warning_too():
    plate = vi4.PlateProblem(square(8), 400, stiffness=RIGIDITY, poisson=0.3)
    plate.solve()
    with pytest.warns(UserWarning, match="membrane action"):
        plate.von_mises(1)
