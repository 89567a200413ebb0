"""Users' own energies: ``NonlinearVIProblem`` and ``extra_energy``."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import dolfinx_vi4 as vi4
from cases import COMM, largest, square

SOLVERS = pytest.mark.parametrize("solver", [None, vi4.ActiveSet()], ids=["default", "active-set"])


def unknown(domain, degree=1, boundary=lambda x: 0 * x[0]):
    """A Function that is zero, and Dirichlet conditions for it."""
    space = fem.functionspace(domain, ("Lagrange", degree))
    domain.topology.create_connectivity(1, 2)
    values = fem.Function(space)
    values.interpolate(boundary)
    dofs = fem.locate_dofs_topological(space, 1, mesh.exterior_facet_indices(domain.topology))
    return fem.Function(space), [fem.dirichletbc(values, dofs)]


def area(u):
    return ufl.sqrt(1 + ufl.dot(ufl.grad(u), ufl.grad(u))) * ufl.dx


@pytest.mark.key
@SOLVERS
def test_scherks_minimal_surface(solver):
    def scherk(x):
        return np.log(np.cos(2 * x[0] - 1) / np.cos(2 * x[1] - 1)) / 2

    u, bcs = unknown(square(16), boundary=scherk)
    problem = vi4.NonlinearVIProblem(area(u), u, bcs=bcs)
    assert problem.solve(solver) is u
    assert largest(u.x.array - scherk(u.function_space.tabulate_dof_coordinates().T)) < 1e-3
    assert problem.report.iterations <= 6
    assert "Converged" in str(problem.report)
    assert problem.report.energy == pytest.approx(COMM.allreduce(fem.assemble_scalar(fem.form(area(u)))))


@pytest.mark.slow
@pytest.mark.parallel
def test_a_film_over_a_cone_is_a_catenoid_from_an_energy_or_a_residual():
    def catenoid(x):
        return -0.3 * np.arccosh(np.maximum(np.hypot(*x[:2]) / 0.3, 1))

    def dome(x):
        """It touches the catenoid smoothly at r = 0.5."""
        return -0.3 * np.arccosh(5 / 3) - 0.75 * (x[0] ** 2 + x[1] ** 2 - 0.25)

    domain = mesh.create_rectangle(COMM, [(-1, -1), (1, 1)], (48, 48))
    for is_energy in True, False:
        u, bcs = unknown(domain, boundary=catenoid)
        problem = vi4.NonlinearVIProblem(
            area(u) if is_energy else ufl.derivative(area(u), u), u, bcs=bcs, lower=dome
        )
        problem.solve()
        x = u.function_space.tabulate_dof_coordinates().T
        assert largest(u.x.array - np.where(np.hypot(*x[:2]) < 0.5, dome(x), catenoid(x))) < 2e-3
        force = problem.contact_force
        owned = force.x.array[: force.function_space.dofmap.index_map.size_local]
        assert COMM.allreduce(owned.sum()) == pytest.approx(2 * np.pi * 0.3, rel=5e-3)


@pytest.mark.study
@pytest.mark.parallel
@SOLVERS
def test_a_double_well_is_left_from_its_top_and_keeps_its_side(solver):
    u, _ = unknown(square(6))
    energy = (ufl.dot(ufl.grad(u), ufl.grad(u)) + (u**2 - 1) ** 2) * ufl.dx
    for start, upper, expected in (0, None, 1), (-0.01, None, -1), (0, 0, -1), (30, None, 1), (0.1, 0.5, 0.5):
        u.x.array[:] = start
        vi4.NonlinearVIProblem(energy, u, upper=upper).solve(solver)
        assert largest(u.x.array - expected) < 1e-6


@pytest.mark.slow
@pytest.mark.parallel
def test_a_double_well_is_left_by_the_side_that_has_no_penalty():
    u, _ = unknown(square(6))
    side = fem.Constant(u.function_space.mesh, 1.0)
    penalty = 100 * ufl.max_value(side * u, 0) ** 2
    energy = (ufl.dot(ufl.grad(u), ufl.grad(u)) + (u**2 - 1) ** 2 + penalty) * ufl.dx
    for side.value in 1, -1:
        u.x.array[:] = 0
        vi4.NonlinearVIProblem(energy, u).solve()
        assert largest(u.x.array + side.value) < 1e-6


@pytest.mark.slow
@pytest.mark.parallel
def test_a_step_into_nan_is_shortened_and_a_start_there_is_refused():
    u, _ = unknown(square(4))
    problem = vi4.NonlinearVIProblem((ufl.dot(ufl.grad(u), ufl.grad(u)) + 100 * u - ufl.ln(u)) * ufl.dx, u)
    problem.solve(initial=1)
    assert largest(u.x.array - 0.01) < 1e-8
    with pytest.raises(ValueError, match="NaN or infinite at the start"):
        problem.solve(initial=-1)
    assert largest(u.x.array - 0.01) < 1e-8


@pytest.mark.slow
def test_a_quadratic_energy_gives_the_linear_problem():
    u, bcs = unknown(square(12), 2)
    trial, v = ufl.TrialFunction(u.function_space), ufl.TestFunction(u.function_space)
    linear = vi4.VIProblem(
        vi4.c0ip_form(trial, v, clamped=ufl.ds), 1e3 * v * ufl.dx, bcs=bcs, upper=0.3, enforce="nodes"
    )
    energy = 0.5 * vi4.c0ip_form(u, u, clamped=ufl.ds) - 1e3 * u * ufl.dx
    vi4.NonlinearVIProblem(energy, u, bcs=bcs, upper=0.3).solve()
    assert largest(u.x.array - linear.solve().x.array) < 1e-6


@pytest.mark.slow
def test_an_energy_with_no_stiffness_at_the_start():
    """The 4-Laplacian's solution on a strip is ¾((½)^(4/3) − |x − ½|^(4/3))."""
    domain = mesh.create_rectangle(COMM, [(0, 0), (1, 0.1)], (80, 4))
    u, _ = unknown(domain)
    ends = fem.locate_dofs_geometrical(u.function_space, lambda x: np.isclose(np.abs(x[0] - 0.5), 0.5))
    energy = (ufl.dot(ufl.grad(u), ufl.grad(u)) ** 2 / 4 - u) * ufl.dx
    vi4.NonlinearVIProblem(energy, u, bcs=[fem.dirichletbc(0.0, ends, u.function_space)]).solve()
    assert vi4.evaluate(u, [(0.5, 0.05)]) == pytest.approx(0.75 * 0.5 ** (4 / 3), rel=3e-3)


@pytest.mark.slow
@pytest.mark.parallel
def test_what_is_no_energy_is_refused():
    u, bcs = unknown(square(4))
    v = ufl.TestFunction(u.function_space)
    residual = ((1 + u**2) * ufl.dot(ufl.grad(u), ufl.grad(v)) - 10 * v) * ufl.dx
    with pytest.raises(ValueError, match="not symmetric"):
        vi4.NonlinearVIProblem(residual, u, bcs=bcs).solve()
    assert not u.x.array.any()
    with pytest.raises(TypeError, match="NonlinearVIProblem"):
        vi4.VIProblem(residual, v * ufl.dx)
    with pytest.raises(ValueError, match="AdditiveSchwarz cannot"):
        vi4.NonlinearVIProblem(area(u), u, bcs=bcs).solve(vi4.AdditiveSchwarz())


@pytest.mark.parallel
def test_arguments_that_state_no_problem_are_refused():
    u, bcs = unknown(square(2))
    other = fem.Function(fem.functionspace(u.function_space.mesh, ("Lagrange", 3)))
    for form, function, error, cause in [
        (u * ufl.dx, u, ValueError, "linear in u"),
        (area(other), u, ValueError, "does not depend on u"),
        (u**3 * ufl.TestFunction(other.function_space) * ufl.dx, u, ValueError, "in the space of u"),
        (area(u), u.x.array, TypeError, "u must be a Function"),
        (u**2, u, TypeError, "must be a UFL form"),
    ]:
        with pytest.raises(error, match=cause):
            vi4.NonlinearVIProblem(form, function, bcs=bcs)


@pytest.mark.parallel
def test_an_extra_energy_that_cannot_be_right_is_refused():
    elsewhere = square(1)
    for energy, error, cause in [
        (lambda u: u**4, TypeError, "UFL integral"),
        (lambda u: ufl.div(ufl.grad(u)) ** 2 * ufl.dx, ValueError, "no second derivatives"),
        (lambda u: ufl.avg(u) ** 2 * ufl.dS, ValueError, "no other measure"),
        (
            lambda u: fem.Constant(elsewhere, 1.0) * u**4 * ufl.dx(u.function_space.mesh),
            ValueError,
            "another mesh",
        ),
    ]:
        with pytest.raises(error, match=cause):
            vi4.PlateProblem(square(2), extra_energy=energy)


def electrostatic(**options):
    disc = vi4.mesh_shape(vi4.Circle((0, 0), 1), size=0.3)
    load = fem.Constant(disc, 10.0)
    plate = vi4.PlateProblem(
        disc, extra_energy=lambda u: -load / (1 - u) * ufl.dx, element=vi4.C0IP(3), **options
    )
    return plate, load


@pytest.mark.slow
@pytest.mark.parallel
def test_pull_in():
    plate, load = electrostatic()
    assert vi4.evaluate(plate.solve(), [(0, 0)]) == pytest.approx(0.2100726, rel=1e-3)
    pressure = fem.assemble_scalar(fem.form(load / (1 - plate.u) ** 2 * ufl.dx))
    assert plate.reactions[0] == pytest.approx(-COMM.allreduce(pressure), rel=1e-5)
    load.value = 0.998 * 13.887677
    assert 0.42 < vi4.evaluate(plate.solve(initial=0), [(0, 0)]) < 0.46268
    before, load.value = plate.u.x.array.copy(), 1.002 * 13.887677
    with pytest.raises(ValueError, match="no equilibrium"):
        plate.solve()
    np.testing.assert_array_equal(plate.u.x.array, before)


@pytest.mark.slow
def test_an_obstacle_is_reached_only_beyond_pull_in():
    plate, load = electrostatic(upper=0.9, enforce="nodes")
    load.value = 13.8
    assert vi4.evaluate(plate.solve(), [(0, 0)]) < 0.46268
    load.value = 14
    assert vi4.evaluate(plate.solve(), [(0, 0)]) == pytest.approx(0.9, rel=2e-3)
    # It stays down at a load that would not have pulled it in.
    load.value = 10
    assert vi4.evaluate(plate.solve(), [(0, 0)]) == pytest.approx(0.9, rel=2e-3)


@pytest.mark.slow
def test_extra_energy_follows_adapt_and_may_carry_the_plate():
    plate, load = electrostatic()
    fine = plate.adapt(3e-3)
    assert vi4.evaluate(fine.u, [(0, 0)]) == pytest.approx(0.2100726, rel=1e-3)
    plate.solve()
    load.value = 5
    with pytest.raises(RuntimeError, match="data have changed"):
        plate.estimate_error()
    raft = vi4.PlateProblem(square(4), -8, supports=[], extra_energy=lambda u: u**4 / 4 * ufl.dx)
    assert largest(raft.solve().x.array + 2) < 1e-6
