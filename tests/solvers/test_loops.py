"""Steps of a user's loop: a reaction that changes, the test of definiteness, and few inactive unknowns."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem

import dolfinx_vi4 as vi4
from benchmarks.suites import loops
from cases import COMM, largest, perturbed_square, square
from cases.fracture import Tearing
from cases.internals import discrete_of
from cases.reductions import distance
from dolfinx_vi4.solvers import driver
from dolfinx_vi4.solvers.multilevel.multigrid.hierarchy import Hierarchy

LU = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}


def calls_of(monkeypatch, owner, name):
    calls, original = [], getattr(owner, name)

    def counted(*arguments):
        calls.append(name)
        return original(*arguments)

    monkeypatch.setattr(owner, name, counted)
    return calls


def diffusion(domain):
    """With natural boundary conditions, so that only the reaction k stops a translation."""
    space = fem.functionspace(domain, ("Lagrange", 1))
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    k, conductivity = (fem.Function(fem.functionspace(domain, ("DG", 0))) for _ in range(2))
    k.x.array[:] = conductivity.x.array[:] = 1
    a = (k * u * v + conductivity * ufl.dot(ufl.grad(u), ufl.grad(v))) * ufl.dx
    return a, (1 - 3 * ufl.SpatialCoordinate(domain)[0]) * v * ufl.dx, k, conductivity


@pytest.mark.parametrize(
    ("model", "order"),
    [
        pytest.param("AT1", 2, marks=pytest.mark.key),
        pytest.param("AT1", 4, marks=pytest.mark.slow),
        pytest.param("AT2", 2, marks=[pytest.mark.slow, pytest.mark.parallel]),
    ],
)
def test_damage_steps_agree_with_new_problems_and_repeat_no_set_up(model, order, monkeypatch):
    case = Tearing(model, order, 100 if (model, order) == ("AT1", 2) else 40)
    problem = vi4.VIProblem(case.a, case.L, lower=case.previous, upper=1)
    spied = [(driver, "_test_definite"), (Hierarchy, "__init__"), (Hierarchy, "apply")]
    tests, hierarchies, cycles = (calls_of(monkeypatch, *each) for each in spied)
    for step in range(4):
        case.load(step)
        before = len(tests), len(hierarchies), len(cycles)
        damage = problem.solve()
        if step < 3:
            case.previous.x.array[:] = damage.x.array
    assert (len(tests), len(hierarchies)) == before[:2]
    if order == 2:
        assert (len(cycles) == before[2]) == (model == "AT1") or COMM.size > 2
    assert problem.report.iterations <= 6 and case.crack_length() > 0.31
    # An option for the matrix has it assembled whole.
    whole = vi4.VIProblem(case.a, case.L, lower=case.previous, upper=1, petsc_options={"A_mat_type": "aij"})
    assert distance(damage, whole.solve(vi4.ActiveSet(), initial=damage)) < 1e-6
    assert problem.report.energy == pytest.approx(whole.report.energy, rel=1e-10)
    assert distance(problem.contact_force, whole.contact_force) < 1e-5


@pytest.mark.parallel
@pytest.mark.parametrize("spoilt", ["reaction", "stiffness"])
def test_a_form_that_turns_indefinite_where_the_bound_holds_is_refused(spoilt):
    a, L, k, conductivity = diffusion(square(12))
    problem = vi4.VIProblem(a, L, lower=0)
    for k.x.array[:] in 1, 2, 300:
        answer = problem.solve().copy()
    assert not answer.x.array[answer.function_space.tabulate_dof_coordinates()[:, 0] > 0.6].any()
    if spoilt == "reaction":
        k.interpolate(lambda x: np.where(x[0] > 0.75, -100, 300))
    else:
        conductivity.interpolate(lambda x: np.where(x[0] > 0.75, -0.2, 1))
    for _ in range(2):
        with pytest.raises(ValueError, match="not positive definite"):
            problem.solve()
        k.x.array[:] *= 1.01
    k.x.array[:], conductivity.x.array[:] = 300, 1
    assert distance(problem.solve(), answer) < 1e-6


@pytest.mark.parallel
def test_a_reaction_that_vanishes_frees_a_rigid_motion():
    a, L, k, _ = diffusion(square(12))
    problem = vi4.VIProblem(a, L, upper=1)
    for k.x.array[:] in 1, 2, 3:
        problem.solve()
    k.x.array[:] = 0
    with pytest.raises(ValueError, match="no equilibrium"):
        problem.solve()


@pytest.mark.parallel
@pytest.mark.parametrize("least", [0.0, -1e-3])
def test_a_reaction_may_hold_what_the_stiffness_does_not(least):
    a, L, k, conductivity = diffusion(square(12))
    conductivity.interpolate(
        lambda x: np.where(np.hypot(x[0] - 0.5, x[1] - 0.5) < 0.06 + 0.2 * (least == 0), least, 1)
    )
    problem = vi4.VIProblem(a, L)
    for k.x.array[:] in 50, 60, 70:
        exact = LinearProblem(a, L, petsc_options_prefix="linear_", petsc_options=LU).solve()
        assert distance(problem.solve(), exact) < 1e-6


def _on_tags(domain, k, u, v):
    cells = np.arange(len(domain.geometry.dofmaps[0]), dtype=np.int32)
    tags = mesh.meshtags(domain, 2, cells, 1 + (mesh.compute_midpoints(domain, 2, cells)[:, 0] > 0.5))
    dx = ufl.Measure("dx", domain, subdomain_data=tags)
    return ufl.exp(k) * u * v * dx((1, 2)) + k * u * v * ufl.dx(2) + u * v * ufl.ds


def _at_quadrature_points(domain, k, u, v):
    history = fem.Function(
        fem.functionspace(domain, basix.ufl.quadrature_element(domain.basix_cell(), degree=2))
    )
    history.interpolate(lambda x: 1 + x[1])
    return history * k * u * v * ufl.dx


def _lumped(domain, k, u, v):
    return k * u * v * ufl.dx(scheme="vertex", degree=1) + (u * v.dx(0) + v * u.dx(0)) / 9 * ufl.dx


@pytest.mark.slow
@pytest.mark.parametrize(
    ("reaction", "enforce"),
    [
        pytest.param(_on_tags, "nodes", marks=pytest.mark.parallel),
        (_at_quadrature_points, "everywhere"),
        (_lumped, "nodes"),
    ],
)
def test_the_two_parts_have_the_quadrature_rules_of_the_whole(reaction, enforce):
    domain = perturbed_square(4)
    space = fem.functionspace(domain, ("Lagrange", 3))
    u, v, x = ufl.TrialFunction(space), ufl.TestFunction(space), ufl.SpatialCoordinate(domain)
    k, value = fem.Function(fem.functionspace(domain, ("Lagrange", 1))), fem.Function(space)
    a = reaction(domain, k, u, v) + (2 + ufl.sin(30 * x[0])) * ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx
    if reaction is _at_quadrature_points:
        a += u * v * ufl.dx(degree=6) + ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx(degree=4)
    value.interpolate(lambda x: 1 + x[1] ** 2)
    bcs = [fem.dirichletbc(value, fem.locate_dofs_geometrical(space, lambda x: x[0] < 1e-9))]
    problem = vi4.VIProblem(a, v * ufl.dx, bcs=bcs, enforce=enforce)
    linear = LinearProblem(a, v * ufl.dx, bcs=bcs, petsc_options_prefix="linear_", petsc_options=LU)
    for scale in 1, 2, 3:
        k.interpolate(lambda x, scale=scale: scale * (1 + x[0] * x[1]))
        assert distance(problem.solve(vi4.MultilevelSchwarz(1e-12)), linear.solve()) < 1e-10
    assert discrete_of(problem).system().operator.is_above_base


@pytest.mark.slow
@pytest.mark.parallel
@pytest.mark.parametrize("is_energy", [True, False])
def test_a_quadratic_energy_takes_newtons_steps_only_when_it_is_not_convex(is_energy):
    a, L, k, _ = diffusion(square(12))
    space, dx = L.arguments()[0].ufl_function_space(), ufl.dx(k.function_space.mesh)
    u, value = fem.Function(space), fem.Constant(space.mesh, 0.3)
    bcs = [fem.dirichletbc(value, fem.locate_dofs_geometrical(space, lambda x: x[1] < 1e-9), space)]
    energy = ufl.action(0.5 * ufl.action(a, u) - L, u) + 5 * dx
    problem = vi4.NonlinearVIProblem(
        energy if is_energy else ufl.action(a, u) - L, u, bcs=bcs, lower=0, upper=1
    )
    linear, compiled = vi4.VIProblem(a, L, bcs=bcs, lower=0, upper=1), fem.form(energy)
    u.x.array[:] = 0.3
    for k.x.array[:] in 1, 2, 3, -1, -40:
        before = COMM.allreduce(fem.assemble_scalar(compiled))
        problem.solve()
        after = COMM.allreduce(fem.assemble_scalar(compiled))
        assert problem.report.energy == pytest.approx(after if is_energy else after - before, rel=1e-7)
        assert ("tangent" in problem.report.timings) == (k.x.array[0] < 0)
        if k.x.array[0] > -40:
            assert distance(u, linear.solve()) < 1e-6
    assert largest(u.x.array) == 1


@pytest.mark.slow
def test_a_nonlinear_damage_step_agrees_with_snes_and_tests_no_matrix_after_the_first_steps(monkeypatch):
    tests = calls_of(monkeypatch, driver, "_test_definite")
    assert loops.damage_steps("rational", 2, 24)["error"] < 1e-6
    assert len(tests) <= 4


@pytest.mark.slow
@pytest.mark.parallel
@pytest.mark.parametrize("cell", ["interval", "triangle", "curved", "hexahedron"])
def test_a_reaction_in_variables_and_conditionals_changes_in_any_dimension(cell):
    domain = {
        "interval": lambda: mesh.create_unit_interval(COMM, 40),
        "triangle": lambda: square(1),
        "curved": lambda: vi4.mesh_shape(vi4.Circle((0, 0), 1), size=0.5),
        "hexahedron": lambda: mesh.create_unit_cube(COMM, 4, 4, 4, mesh.CellType.hexahedron),
    }[cell]()
    space, k = fem.functionspace(domain, ("Lagrange", 1)), fem.Constant(domain, 1.0)
    u, v, x = ufl.variable(ufl.TrialFunction(space)), ufl.TestFunction(space), ufl.SpatialCoordinate(domain)
    a = (ufl.conditional(x[0] < 0.6, k * u, u) * v + ufl.inner(ufl.grad(u), ufl.grad(v))) * ufl.dx
    problem = vi4.VIProblem(a, v * ufl.dx)
    linear = LinearProblem(a, v * ufl.dx, petsc_options_prefix="linear_", petsc_options=LU)
    for k.value in 1, 20, 300:
        assert distance(problem.solve(), linear.solve()) < 1e-6
    assert discrete_of(problem).system().operator.is_above_base


@pytest.mark.slow
@pytest.mark.parallel
def test_penetration_of_a_bound_in_the_space_is_kept_when_the_bound_moves_on():
    domain = square(40)
    lower = fem.Function(fem.functionspace(domain, ("Lagrange", 2)))
    lower.interpolate(lambda x: -1 + 0.02 * np.sin(90 * x[0]) * np.sin(70 * x[1]))
    # An expression hides the bound's space, so every cell is sampled.
    plate, twin = (
        vi4.PlateProblem(domain, -1e5, lower=each, enforce="nodes") for each in (lower, lower + 1e-30)
    )
    plate.solve()
    twin.solve()
    by_search = twin.penetration
    lower.x.array[:] = -5
    assert plate.penetration == pytest.approx(by_search, rel=1e-5) and by_search > 1e-4
