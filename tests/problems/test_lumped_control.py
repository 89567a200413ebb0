"""Optimal control with LumpedP1: closed forms, the choice of element, the released members and bad input."""

import warnings

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import dolfinx_vi4 as vi4
from cases import exact_bounded_control as exact
from cases import from_arrays, largest, paper_control, square, total
from cases.exact_bounded_control import relative_error
from cases.internals import discrete_of
from cases.meshes import grid, line, quadratic_disc
from cases.reductions import distance
from dolfinx_vi4.system.operator import IndefiniteError

pytestmark = pytest.mark.filterwarnings("ignore:The solution passes a bound")

# Relative L² errors of the state and the control, from an independent program with the same method.
SQUARE_ERRORS = {32: (1.5e-3, 3.5e-2), 128: (7.7e-5, 3.8e-3)}
L_ERRORS = {32: (2.1e-3, 4.9e-2), 128: (3.3e-4, 6.7e-3)}


def l_shape(n):
    return from_arrays(*grid(n, lambda x, y: min(x, y) < 0.5))


def errors_of(problem, state, control):
    return np.array([relative_error(problem.solve(), state), relative_error(problem.control, control)])


@pytest.mark.study
@pytest.mark.parametrize(
    ("n", "options"),
    [
        (32, {}),
        (128, {"neumann": line(0, 1)}),
        (32, {"neumann": line(0, 1)}),
        (32, {"velocity": (3, -2), "reaction": 1.5}),
        (32, {"cell": "quadrilateral"}),
    ],
    ids=["Dirichlet", "fine", "Neumann", "convection", "quadrilaterals"],
)
def test_the_square_example_has_the_reference_errors(n, options):
    errors = errors_of(exact.square_problem(n, **options), exact.state, exact.control)
    assert (errors <= 1.5 * np.array(SQUARE_ERRORS[n])).all()


@pytest.mark.slow
@pytest.mark.parametrize("n", [pytest.param(32, marks=pytest.mark.parallel), 128])
def test_the_l_shape_example_has_the_reference_errors(n):
    errors = errors_of(exact.l_problem(n), exact.l_state, exact.l_control)
    assert (errors <= 1.5 * np.array(L_ERRORS[n])).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "control"),
    [
        (lambda: exact.l_problem(32), exact.l_control),
        (lambda: exact.square_problem(32, "quadrilateral"), exact.control),
    ],
    ids=["L", "quadrilaterals"],
)
def test_the_estimate_is_one_to_three_times_the_error_of_the_control(make, control):
    problem = make()
    problem.solve()
    assert 1 <= problem.estimate_error().relative / relative_error(problem.control, control) <= 3


@pytest.mark.slow
def test_adapt_delivers_the_error_in_the_control():
    fine = exact.l_problem(8).adapt(1e-2)
    error = relative_error(fine.control, exact.l_control)
    assert error <= fine.estimate_error().relative <= min(3 * error, 1e-2)
    assert fine.history[-1].unknowns < 10_000


@pytest.mark.slow
@pytest.mark.parallel
def test_neumann_edges_and_their_flux_follow_a_refinement():
    """The solution depends on x₁ alone. Only the side x₁ = 1 is a Dirichlet edge."""
    domain = square(4)
    edges = mesh.locate_entities_boundary(domain, 1, lambda x: ~np.isclose(x[0], 1) | (x[1] % 1 == 0))

    def control(x):
        return np.cos(np.pi * x[0] / 2)

    def state(x):
        return 4 / np.pi**2 * control(x) + x[0]

    fine = vi4.ControlProblem(
        domain,
        lambda x: state(x) + np.pi**2 / 4 * control(x),
        beta=1,
        neumann=edges,
        flux=ufl.FacetNormal(domain)[0],
        boundary_value=1,
    ).adapt(5e-3)
    assert relative_error(fine.control, control) <= 5e-3
    assert relative_error(fine.u, state) <= 5e-3


def test_both_formulations_tend_to_the_same_cost():
    """The energy of Bogner–Fox–Schmit at 1/h = 64 is −0.92228; it still moves in the fifth digit."""
    domain = square(64)
    x = ufl.SpatialCoordinate(domain)
    target = ufl.sin(4 * ufl.pi * x[0] * x[1]) + 1.5
    for element in (vi4.LumpedP1(), None):
        problem = paper_control(domain, element)
        y = problem.solve()
        form = fem.form(((y - target) ** 2 + 1e-4 * problem.control**2) / 2 * ufl.dx(degree=6))
        assert problem.cost == pytest.approx(domain.comm.allreduce(fem.assemble_scalar(form)), rel=1e-2)
        assert problem.report.energy == pytest.approx(-0.92228, rel=2e-3)


def test_curved_cells_converge_at_second_order():
    """For y = (1 − r²)(3 − r²), the control 16(1 − r²) is zero on the rim, and Δ²y = 64."""

    def state(x):
        return (1 - x[0] ** 2 - x[1] ** 2) * (3 - x[0] ** 2 - x[1] ** 2)

    errors = []
    for rings in (6, 12):
        problem = vi4.ControlProblem(
            quadratic_disc(rings), lambda x: state(x) + 0.64, beta=0.01, element=vi4.LumpedP1()
        )
        errors.append(relative_error(problem.solve(), state))
    assert np.log2(errors[0] / errors[1]) == pytest.approx(2, abs=0.25)


def test_an_offset_in_temperature_costs_no_accuracy():
    def control(offset):
        problem = vi4.ControlProblem(
            l_shape(32),
            2 + offset,
            beta=1e-6,
            upper=1 + offset,
            boundary_value=offset,
            element=vi4.LumpedP1(),
        )
        problem.solve()
        return problem.control

    assert distance(control(1e3), control(0)) < 1e-6


def test_data_are_read_anew_and_the_matrix_is_kept_while_it_can_be():
    domain = l_shape(12)
    first = {
        "beta": 1e-3,
        "conductivity": 1,
        "source": 0,
        "control_upper": 20,
        "boundary_value": 0,
        "weight": 1,
        "desired_control": 0,
    }
    constants = {name: fem.Constant(domain, float(value)) for name, value in first.items()}
    velocity = np.array([1.0, 0.0])
    problem = vi4.ControlProblem(domain, 2, upper=0.5, velocity=velocity, **constants)
    problem.solve()
    changes = {
        "source": 3,
        "control_upper": 15,
        "boundary_value": 0.1,
        "beta": 2e-3,
        "conductivity": 2,
        "weight": 3,
        "desired_control": 5,
    }
    for name, value in changes.items():
        operator, constants[name].value = discrete_of(problem).system().operator, value
        assert (discrete_of(problem).system().operator is operator) == (
            name not in ("beta", "conductivity", "weight")
        )
    velocity[1] = 2
    fresh = vi4.ControlProblem(domain, 2, upper=0.5, velocity=(1, 2), **changes)
    assert distance(problem.solve(), fresh.solve()) < 1e-6
    assert problem.cost == pytest.approx(fresh.cost)


@pytest.mark.slow
def test_every_kind_of_velocity_gives_the_same_state():
    domain = square(8)
    x = ufl.SpatialCoordinate(domain)
    function = fem.Function(fem.functionspace(domain, ("Lagrange", 1, (2,))))
    function.interpolate(lambda x: np.array([x[1], -x[0]]))
    kinds = [function, ufl.as_vector([x[1], -x[0]]), lambda x: (x[1], -x[0]), (lambda x: x[1], -x[0])]
    first, *others = (vi4.ControlProblem(domain, 1, beta=1e-3, velocity=kind).solve() for kind in kinds)
    assert max(distance(other, first) for other in others) < 1e-6


def test_the_default_element_is_the_released_one_only_where_that_is_right():
    def degree(domain, **data):
        return vi4.ControlProblem(domain, 1, beta=1, **data).u.ufl_element().degree

    domain = square(4)
    with warnings.catch_warnings(action="error"):
        assert degree(domain) == degree(domain, source=0, conductivity=1.0, weight=1) == 2
        assert degree(l_shape(4)) == degree(domain, control_lower=0) == 1
        assert degree(domain, source=fem.Constant(domain, 0.0)) == degree(domain, neumann=line(0, 0)) == 1


@pytest.mark.parallel
def test_the_released_members_work_on_an_l_shape(tmp_path):
    problem = vi4.ControlProblem(l_shape(16), 2, beta=1e-4, upper=0.5)
    state = problem.solve().copy()
    assert total(problem.contact_force) < 0 and problem.penetration == 0
    assert largest(vi4.evaluate(problem.enrich(), [(0.25, 0.25)]) - 0.5) < 1e-12
    vi4.save(problem, tmp_path / "control.bp")
    assert len(vi4.Subdomains(problem, (2, 2))) == 3
    coarse = vi4.CoarseSpace(problem, (4, 4))
    parts = vi4.stable_decomposition(problem, 0, state, (4, 4), coarse=coarse)
    assert largest(parts.coarse.x.array + sum(part.x.array for part in parts.local) - state.x.array) < 1e-12
    solver = vi4.AdditiveSchwarz((4, 4), coarse=coarse, acceleration="momentum", local_solver="active-set")
    assert distance(problem.solve(solver, initial=0), state) < 1e-6


def everywhere(x):
    return np.ones(x.shape[1], bool)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ({"element": vi4.C0IP(), "control_lower": 0, "source": 1}, "cannot honour control_lower, source"),
        ({"conductivity": 0}, "conductivity must be positive"),
        ({"conductivity": lambda x: x[0] - 0.2}, "conductivity must be positive"),
        ({"weight": lambda x: x[0] - 0.2}, "weight must be finite and not negative"),
        ({"neumann": everywhere, "weight": 0}, "no unique solution"),
        (
            {"neumann": everywhere, "weight": 0, "reaction": lambda x: 0 * x[0], "velocity": (1, 0)},
            "no unique",
        ),
        ({"neumann": everywhere, "source": 1, "control_lower": -0.9}, "add up to zero.*Lower control_lower"),
        ({"neumann": everywhere, "flux": -1, "control_upper": 3.9}, "add up to zero.*Raise control_upper"),
        (
            {"neumann": everywhere, "source": 1, "control_lower": 0, "velocity": (1, 0)},
            "infeasible.*balances",
        ),
        ({"element": vi4.C0IP(), "robin": 1, "desired_control": 1}, "cannot honour robin, desired_control"),
        ({"robin": 1}, "robin applies nowhere"),
        ({"neumann": everywhere, "robin": lambda x: x[0] - 0.5}, "robin must be finite and not negative"),
        ({"desired_control": np.inf}, "desired_control must be finite"),
        ({"reaction": -2 * np.pi**2}, "no unique solution"),
        ({"reaction": -5 * np.pi**2}, "no unique solution"),
        ({"neumann": everywhere, "reaction": 1, "boundary_value": 1}, "boundary_value applies nowhere"),
        ({"flux": 1}, "flux applies nowhere"),
        ({"neumann": line(0, 2)}, "neumann finds no edge"),
        ({"neumann": line(0, 0.5)}, "neumann finds no edge.* on the boundary"),
        ({"velocity": 1}, "velocity must be a vector"),
        ({"velocity": lambda x: x[0]}, "velocity must return two components"),
        ({"control_lower": 1, "control_upper": lambda x: 2 * x[0]}, "bounds on the control cross"),
        ({"control_upper": np.nan}, "control_upper must be finite or"),
    ],
)
def test_bad_data_are_refused(data, message):
    with pytest.raises(ValueError, match=message):
        vi4.ControlProblem(square(16), 1, beta=1, **data).solve()


def test_inner_edges_take_no_flux():
    domain = square(4)
    with pytest.raises(ValueError, match="inside the domain"):
        vi4.ControlProblem(domain, 1, beta=1, neumann=mesh.locate_entities(domain, 1, line(0, 0.5)))


def test_a_plate_refuses_the_element():
    with pytest.raises(ValueError, match="ControlProblem only"):
        vi4.PlateProblem(square(4), 1, element=vi4.LumpedP1())


def test_neumann_edges_all_round_and_a_negative_reaction_are_solved():
    """With no Dirichlet edge, a constant state y needs the control reaction·y."""
    for reaction in (2, -2):
        problem = vi4.ControlProblem(square(16), 5, beta=1, neumann=everywhere, reaction=reaction)
        assert largest(problem.solve().x.array - 1) < 1e-6
        assert largest(problem.control.x.array - reaction) < 1e-5


@pytest.mark.parallel
def test_neumann_edges_all_round_need_no_reaction():
    """For y = 3 + cos πx, the control is π² cos πx. Only the target fixes the level."""

    def wave(x):
        return np.cos(np.pi * x[0])

    beta, errors = 0.1, []
    for n in 12, 24:
        problem = vi4.ControlProblem(
            square(n), lambda x: 3 + (1 + beta * np.pi**4) * wave(x), beta=beta, neumann=everywhere
        )
        errors.append(errors_of(problem, lambda x: 3 + wave(x), lambda x: np.pi**2 * wave(x)))
    assert np.log2(errors[0] / errors[1]) == pytest.approx([2, 2], abs=0.2)


@pytest.mark.parallel
@pytest.mark.parametrize(("data", "level"), [({}, 2), ({"control_upper": 9}, 2), ({"upper": 1.5}, 1.5)])
def test_the_target_fixes_the_level_of_an_insulated_body_however_dear_the_control(data, level):
    """The control cancels the mean of the source, and the rest gives y = c + cos(πx)/π²."""
    problem = vi4.ControlProblem(
        square(16), 2, beta=1e14, source=lambda x: 1 + np.cos(np.pi * x[0]), neumann=everywhere, **data
    )
    middle = level - np.pi**-2 * ("upper" in data)
    assert vi4.evaluate(problem.solve(), [(0.5, 0.5)]) == pytest.approx(middle, abs=2e-3)


def test_a_matrix_that_rounding_spoils_is_not_blamed_on_a_penalty(monkeypatch):
    def fail(*_, **__):
        raise IndefiniteError

    monkeypatch.setattr("dolfinx_vi4.discrete.discrete_problem.minimise", fail)
    with pytest.raises(ValueError, match=r"ill-conditioned.*Use larger cells"):
        vi4.ControlProblem(square(4), 1, beta=1, source=1).solve()


@pytest.mark.parallel
def test_an_insulated_piece_needs_a_weight_and_a_balance_of_its_own():
    domain = from_arrays(*grid(8, lambda x, y: abs(x - 0.5) > 0.125))

    def on_right(x):
        return x[0] > 0.5

    def solved(**data):
        return vi4.ControlProblem(domain, 3, beta=1, neumann=on_right, **data).solve()

    assert vi4.evaluate(solved(weight=on_right), [(0.2, 0.5), (0.8, 0.5)]) == pytest.approx([0, 3], abs=1e-6)
    with pytest.raises(ValueError, match="a piece of the mesh has only Neumann"):
        solved(weight=lambda x: ~on_right(x))
    with pytest.raises(ValueError, match="add up to zero"):
        solved(control_lower=lambda x: np.where(on_right(x), 1, -100))


def test_the_adjoint_of_an_element_for_plates_gives_its_control():
    problem = paper_control(square(4))
    problem.solve()
    assert problem.adjoint.x.array == pytest.approx(-1e-4 * problem.control.x.array)


@pytest.mark.slow
def test_the_estimate_sees_a_jump_in_the_desired_control():
    """With no weight on the state, the control is the desired one."""

    def step(x):
        return 1.0 + (x[0] > 0.5)

    problem = vi4.ControlProblem(square(8), 0, beta=1, weight=0, desired_control=step, neumann=line(0, 1))
    problem.solve()
    assert 1 <= problem.estimate_error().relative / relative_error(problem.control, step) <= 3


@pytest.mark.parallel
def test_strong_convection_gets_a_warning():
    with warnings.catch_warnings(action="error"):
        vi4.ControlProblem(square(16), 1, beta=1, velocity=(30, 0)).solve()
    with pytest.warns(UserWarning, match="Péclet number .* reaches 2"):
        vi4.ControlProblem(square(16), 1, beta=1, velocity=(32, 0), conductivity=0.5).solve()


@pytest.mark.slow
@pytest.mark.parallel
def test_the_singular_part_of_the_state_costs_few_cycles():
    problem = paper_control(l_shape(208), vi4.LumpedP1())
    problem.solve()
    assert problem.report.cycles <= 20
