"""Users' own forms, and the exported ones."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem, NonlinearProblem

import dolfinx_vi4 as vi4
from cases import dome, largest, owned, paper_plate, square
from cases.meshes import line
from cases.reductions import distance

pytestmark = pytest.mark.parallel
DOMAIN = square(8)
SPACE = fem.functionspace(DOMAIN, ("Lagrange", 2))
U, V = ufl.TrialFunction(SPACE), ufl.TestFunction(SPACE)
LOAD = fem.Constant(DOMAIN, 1e3) * V * ufl.dx


def held(value=0.0, where=lambda x: np.ones(x.shape[1], bool), space=SPACE):
    nodes = fem.locate_dofs_topological(space, 1, mesh.locate_entities_boundary(space.mesh, 1, where))
    return [fem.dirichletbc(value, nodes, *([] if isinstance(value, fem.Function) else [space]))]


def family(consistency=1.0, penalty=8.0, mass=0.0):
    """The form of DOLFINx's biharmonic demo, with Constants by which to spoil it."""
    consistency, penalty, mass = (fem.Constant(DOMAIN, c) for c in (consistency, penalty, mass))
    n, h = ufl.FacetNormal(DOMAIN), ufl.avg(ufl.CellDiameter(DOMAIN))
    (lap_u, lap_v), (kink_u, kink_v) = (
        [ufl.div(ufl.grad(w)) for w in (U, V)],
        [ufl.jump(ufl.grad(w), n) for w in (U, V)],
    )
    edges = penalty / h * kink_u * kink_v - ufl.avg(lap_u) * kink_v - consistency * ufl.avg(lap_v) * kink_u
    return (lap_u * lap_v + mass * U * V) * ufl.dx + edges * ufl.dS


@pytest.mark.slow
def test_with_no_obstacle_it_is_linear_problem():
    value = fem.Function(SPACE)
    options = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
    bcs, mine = held(value), fem.Function(SPACE)
    linear = LinearProblem(family(), LOAD, bcs=bcs, petsc_options_prefix="linear_", petsc_options=options)
    problem = vi4.VIProblem(family(), LOAD, bcs=bcs, u=mine)
    for height in (1, -3):
        value.interpolate(lambda x, height=height: height * x[0] ** 2)
        assert problem.solve() is mine
        assert distance(mine, linear.solve()) < 1e-6


@pytest.mark.study
@pytest.mark.parametrize("penalty", [None, 5])
def test_the_exported_form_gives_the_plate(penalty):
    a = vi4.c0ip_form(U, V, penalty=penalty, clamped=ufl.ds)
    problem, plate = vi4.VIProblem(a, LOAD, bcs=held(), upper=dome), paper_plate(DOMAIN, vi4.C0IP(2, penalty))
    assert distance(problem.solve(), plate.solve()) < 1e-6
    assert distance(problem.contact_force, plate.contact_force) < 1e-4


def test_the_hessian_form_of_a_quadratic():
    x = ufl.SpatialCoordinate(DOMAIN)
    w = x[0] ** 2 + 3 * x[0] * x[1] + 2 * x[1] ** 2
    energy = fem.assemble_scalar(fem.form(vi4.hessian_form(w, w, stiffness=2, poisson=0.25)))
    assert DOMAIN.comm.allreduce(energy) == pytest.approx(2 * (0.75 * (4 + 18 + 16) + 0.25 * 36))


@pytest.mark.slow
def test_enrichment_follows_the_dirichlet_conditions():
    value = fem.Constant(DOMAIN, 0.0)
    problem = vi4.VIProblem(family(), LOAD, bcs=held(value), upper=1)
    for value.value in (0.0, 0.5):
        problem.solve()
        enriched = problem.enrich()
        on_side = line(0, 0)(enriched.function_space.tabulate_dof_coordinates().T)
        assert largest(enriched.x.array[on_side] - value.value) < 1e-12
        assert largest(enriched.x.array) == pytest.approx(largest(problem.u.x.array), rel=2e-2)


def test_a_membrane_may_have_degree_one_and_no_load():
    space = fem.functionspace(DOMAIN, ("Lagrange", 1))
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    bcs = held(0.0, line(0, 0), space) + held(0.0, line(0, 1), space)
    ridge = vi4.VIProblem(
        ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx,
        0 * v * ufl.dx(DOMAIN),
        bcs=bcs,
        lower=lambda x: np.where(line(0, 0.5)(x), 1, -np.inf),
    )
    assert distance(ridge.solve(), lambda x: 1 - 2 * abs(x[0] - 0.5)) < 1e-6


@pytest.mark.parametrize("solver", ["ActiveSet", "AdditiveSchwarz", "MultilevelSchwarz"])
@pytest.mark.parametrize(
    ("spoilt", "cause"),
    [
        ({"consistency": -1.0}, "not symmetric"),
        ({"consistency": 1.001}, "not symmetric"),
        ({"penalty": 2.0}, "not positive definite"),
        ({"mass": -500.0}, "not positive definite"),
        ({"mass": np.nan}, "a assembles to NaN"),
    ],
)
def test_a_bad_form_is_refused_and_leaves_u(spoilt, cause, solver):
    mine = fem.Function(SPACE)
    mine.x.array[:] = 7
    with pytest.raises(ValueError, match=cause):
        vi4.VIProblem(family(**spoilt), LOAD, bcs=held(), u=mine, lower=0, upper=0).solve(
            getattr(vi4, solver)()
        )
    assert (mine.x.array == 7).all()


@pytest.mark.study
@pytest.mark.parametrize("sides", [[], [line(0, 0)]], ids=["no conditions", "a hinge"])
@pytest.mark.parametrize("n", [3, 80])
def test_a_rigid_motion_is_refused(sides, n):
    space = fem.functionspace(square(n), ("Lagrange", 2))
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    bcs = [condition for side in sides for condition in held(0.0, side, space)]
    with pytest.raises(ValueError, match="rigid motion"):
        vi4.VIProblem(vi4.c0ip_form(u, v), 0 * v * ufl.dx(space.mesh), bcs=bcs).solve()


def arguments(element):
    space = fem.functionspace(DOMAIN, element)
    return ufl.TrialFunction(space), ufl.TestFunction(space)


def mass(element):
    return ufl.inner(*arguments(element)) * ufl.dx


@pytest.mark.parametrize(
    ("changes", "error", "cause"),
    [
        ({"a": LOAD}, TypeError, "a must be a UFL form that is linear"),
        ({"a": family() - LOAD}, TypeError, "ufl.lhs"),
        ({"L": family()}, TypeError, "L must be"),
        ({"L": arguments(("Lagrange", 3))[1] * ufl.dx}, ValueError, "L must have its test function"),
        ({"L": fem.Constant(DOMAIN, np.nan) * V * ufl.dx}, ValueError, "L assembles to NaN"),
        ({"a": mass(("DG", 2))}, ValueError, "scalar, continuous Lagrange"),
        ({"a": mass(("Lagrange", 2, (2,)))}, ValueError, "scalar, continuous Lagrange"),
        ({"a": vi4.hessian_form(*arguments(("Lagrange", 1)))}, ValueError, "not degree 1"),
        ({"bcs": [0.0]}, TypeError, "bcs must list"),
        ({"bcs": held(space=fem.functionspace(DOMAIN, ("Lagrange", 3)))}, ValueError, "another space"),
        ({"bcs": held(np.nan)}, ValueError, "bcs give NaN"),
        ({"bcs": held(2.0), "upper": 1}, ValueError, "upper cuts a support"),
        ({"u": fem.Function(fem.functionspace(DOMAIN, ("Lagrange", 1)))}, ValueError, "u must be"),
    ],
)
def test_bad_arguments(changes, error, cause):
    with pytest.raises(error, match=cause):
        vi4.VIProblem(**({"a": family(), "L": LOAD, "bcs": held()} | changes)).solve()


def test_bad_arguments_of_the_exported_form():
    with pytest.raises(ValueError, match="degree must be at least 2"):
        vi4.c0ip_form(*arguments(("Lagrange", 1)))
    with pytest.raises(ValueError, match="stiffness must be positive"):
        vi4.c0ip_form(U, V, stiffness=-1)
    with pytest.raises(TypeError, match="clamped must be a measure"):
        vi4.c0ip_form(U, V, clamped=True)


@pytest.mark.filterwarnings("error::UserWarning")
def test_second_derivatives_with_no_edge_terms_are_warned_of():
    bare = vi4.hessian_form(U, V)
    for a in bare, bare + ufl.avg(U * V) * ufl.dS, U.dx(0).dx(0) * V.dx(0).dx(0) * ufl.dx:
        with pytest.warns(UserWarning, match="kink.*c0ip_form"):
            vi4.VIProblem(a, LOAD, bcs=held())
    for a in vi4.c0ip_form(U, V), family(), U * V * ufl.dx:
        vi4.VIProblem(a, LOAD, bcs=held())


@pytest.mark.study
@pytest.mark.parametrize("bound", ["own space", "equal space", "expression", "u itself"])
def test_damage_does_not_heal_at_any_node_as_with_snes(bound):
    centre, x = fem.Constant(DOMAIN, 0.0), ufl.SpatialCoordinate(DOMAIN)
    a = (0.01 * ufl.dot(ufl.grad(U), ufl.grad(V)) + U * V) * ufl.dx
    L = (2 - 40 * (x[0] - centre) ** 2) * V * ufl.dx
    damage, expected, floor, one = (fem.Function(SPACE) for _ in range(4))
    one.x.array[:] = 1
    options = {"snes_type": "vinewtonrsls", "snes_atol": 1e-13, "snes_rtol": 0, "pc_type": "lu"}
    options |= {"pc_factor_mat_solver_type": "mumps", "snes_error_if_not_converged": True}
    snes = NonlinearProblem(
        ufl.action(a, expected) - L, expected, petsc_options_prefix="snes_", petsc_options=options
    )
    snes.solver.setVariableBounds(floor.x.petsc_vec, one.x.petsc_vec)

    space = fem.functionspace(DOMAIN, ("Lagrange", 2)) if bound == "equal space" else SPACE
    previous = damage if bound == "u itself" else fem.Function(space)
    lower = ufl.max_value(previous, 0) if bound == "expression" else previous
    problem = vi4.VIProblem(a, L, u=damage, lower=lower, upper=1)
    for centre.value in (0.3, 0.7):
        before = damage.x.array.copy()
        floor.x.array[:], previous.x.array[:] = expected.x.array, before
        problem.solve()
        snes.solve()
        assert largest(np.maximum(before - damage.x.array, 0)) <= (1e-15 if bound == "expression" else 0)
        assert largest(damage.x.array - expected.x.array) < 1e-6


def test_a_bound_from_the_space_is_met_exactly_and_its_ghosts_may_be_stale():
    u, v = arguments(("Lagrange", 5))
    floor = fem.Function(u.ufl_function_space())
    floor.x.array[:] = 9
    owned(floor)[:] = np.random.default_rng(0).uniform(1, 1.1, len(owned(floor)))
    solution = vi4.VIProblem(u * v * ufl.dx, 0 * v * ufl.dx(DOMAIN), lower=floor, upper=floor).solve()
    assert largest(owned(solution) - owned(floor)) == 0
    assert largest(solution.x.array) < 2


def test_second_derivatives_that_the_edge_terms_leave_out_are_warned_of():
    space = fem.functionspace(square(4), ("Lagrange", 2))
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    ribbed = vi4.c0ip_form(u, v, clamped=ufl.ds) + 10 * u.dx(0).dx(0) * v.dx(0).dx(0) * ufl.dx
    with pytest.warns(UserWarning, match="do not cover.*whole tensor"):
        vi4.VIProblem(ribbed, v * ufl.dx)
