"""Users' own forms on intervals, tetrahedra and hexahedra."""

import re

import numpy as np
import pytest
import ufl
from dolfinx import fem, la, mesh

import dolfinx_vi4 as vi4
from cases import COMM, largest, total
from cases.beam import CONTACT_FORCE, LOAD, beam, beam_forms, curvature_error, deflection
from cases.solids import box, curved_box

slow = pytest.mark.slow


def bar(cell, n):
    if cell == "interval":
        return mesh.create_unit_interval(COMM, n)
    across = 2 if cell == "tetrahedron" else 1
    return mesh.create_unit_cube(COMM, n, across, across, mesh.CellType[cell])


def arguments(domain, degree):
    space = fem.functionspace(domain, ("Lagrange", degree))
    return ufl.TrialFunction(space), ufl.TestFunction(space)


def membrane(domain, degree=2, is_held=True, load=8.0, **options):
    """Held at x = 0, and under a ceiling at 1, it is 1 − max(1 − 2x, 0)²."""
    u, v = arguments(domain, degree)
    space = u.ufl_function_space()
    held = fem.dirichletbc(0.0, fem.locate_dofs_geometrical(space, lambda x: np.isclose(x[0], 0)), space)
    a, L = ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx, fem.Constant(domain, load) * v * ufl.dx
    return vi4.VIProblem(a, L, bcs=[held] if is_held else [], **options)


def nodes(problem):
    return problem.u.function_space.tabulate_dof_coordinates().T


@pytest.mark.parametrize(
    "cell",
    [
        pytest.param("interval", marks=pytest.mark.key),
        pytest.param("tetrahedron", marks=pytest.mark.parallel),
        pytest.param("hexahedron", marks=[slow, pytest.mark.parallel]),
    ],
)
def test_the_beam_on_a_floor_converges_at_its_rate(cell):
    problems = [beam(bar(cell, n)) for n in ((8, 16, 32) if cell == "interval" else (8, 16))]
    errors = np.array([curvature_error(problem.solve()) for problem in problems])
    assert np.log2(errors[:-1] / errors[1:]) == pytest.approx(1, abs=0.15)
    finest = problems[-1]
    assert largest(finest.u.x.array - deflection(nodes(finest))) < errors[-1] / 10
    assert total(finest.contact_force) == pytest.approx(CONTACT_FORCE, rel=errors[-1] / 10)


@slow
@pytest.mark.parametrize(("degree", "penalty"), [(3, None), (2, 1e4)])
def test_a_fine_beam_is_accurate_and_does_not_lock(degree, penalty):
    problem = beam(bar("interval", 200), degree, penalty)
    problem.solve()
    assert largest(problem.u.x.array - deflection(nodes(problem))) < 1e-4
    assert total(problem.contact_force) == pytest.approx(CONTACT_FORCE, rel=1e-3)


@slow
@pytest.mark.parallel
def test_the_solvers_agree_on_distorted_tetrahedra():
    def floor(x):
        return -0.6 - (x[1] - 0.3) ** 2 - x[2] / 2

    default, direct = (beam(domain, lower=floor) for domain in [box(4, "tetrahedron", jitter=0.2)] * 2)
    difference = default.solve().x.array - direct.solve(vi4.ActiveSet()).x.array
    assert largest(difference) < 1e-6
    assert total(default.contact_force) == pytest.approx(total(direct.contact_force), rel=1e-5)
    assert total(direct.contact_force) > LOAD / 10


@pytest.mark.parametrize("cell", ["interval", "tetrahedron", pytest.param("hexahedron", marks=slow)])
def test_bounds_that_hold_everywhere_give_a_piecewise_quadratic_solution_exactly(cell):
    problem = membrane(box(2, cell), upper=lambda x: 1 + 0 * x[2], enforce="everywhere")
    problem.solve()
    assert largest(problem.u.x.array - 1 + np.maximum(1 - 2 * nodes(problem)[0], 0) ** 2) < 1e-7
    assert total(problem.contact_force) == pytest.approx(-4)
    assert problem.penetration < 1e-12


@pytest.mark.parametrize("cell", ["tetrahedron", pytest.param("hexahedron", marks=slow)])
def test_penetration_is_what_dense_samples_find(cell):
    def ceiling(x):
        return 0.6 + np.sin(3 * x[1]) * x[2] / 4

    domain, points = box(3, cell, jitter=0.15), np.random.default_rng(0).random((4000, 3))
    loose, strict = (membrane(domain, upper=ceiling, enforce=each) for each in ("vertices", "everywhere"))
    with pytest.warns(UserWarning, match=r'Use enforce="nodes" or "everywhere", or refine the mesh\.'):
        loose.solve()
    strict.solve()
    passed = [(vi4.evaluate(each.u, points) - ceiling(points.T)).max() for each in (loose, strict)]
    assert 0.7 * loose.penetration < passed[0] < 1.02 * loose.penetration
    assert passed[1] <= 1e-12


@slow
@pytest.mark.parametrize("cell", ["interval", "tetrahedron", "hexahedron"])
def test_the_form_is_consistent_on_curved_cells(cell):
    """For a smooth u with no fourth derivatives, a(u, v) is the integral of ∇²u n·∇v over the boundary."""
    domain = curved_box(2, cell)
    v, x = arguments(domain, 2)[1], ufl.SpatialCoordinate(domain)
    u = sum(x) ** 2 + x[0] ** 2
    on_boundary = ufl.dot(ufl.grad(ufl.grad(u)) * ufl.FacetNormal(domain), ufl.grad(v)) * ufl.ds(degree=8)
    given, wanted = (fem.assemble_vector(fem.form(each)) for each in (vi4.c0ip_form(u, v), on_boundary))
    for vector in given, wanted:
        vector.scatter_reverse(la.InsertMode.add)
        vector.scatter_forward()
    assert largest(given.array - wanted.array) < 1e-4 * largest(wanted.array)


@pytest.mark.parallel
@pytest.mark.parametrize("cell", ["interval", "tetrahedron"])
def test_contact_alone_holds_a_body_or_its_motion_is_named(cell):
    domain = box(4 if cell == "interval" else 2, cell)
    resting = membrane(domain, is_held=False, upper=lambda x: x[0] ** 2 + x[2])
    resting.solve()
    assert total(resting.contact_force) == pytest.approx(-8)
    with pytest.raises(ValueError, match="the solution lifts off and moves up"):
        membrane(domain, is_held=False, lower=0).solve()


@slow
@pytest.mark.parametrize(
    ("cell", "pivot"),
    [
        ("interval", "x = 0.25"),
        ("tetrahedron", r"the plane through \(0.25, 0.5, 0.5\) with the normal \(-1, 0, 0\)"),
    ],
)
def test_a_free_body_rests_on_a_wide_floor_and_tips_off_a_narrow_one(cell, pivot):
    u, v = arguments(box(4, cell), 2)
    a, L = vi4.c0ip_form(u, v), -v * ufl.dx
    resting = vi4.VIProblem(a, L, lower=lambda x: np.where(x[0] < 0.8, 0, -np.inf))
    resting.solve()
    x = resting.contact_force.function_space.tabulate_dof_coordinates()[:, 0]
    moments = resting.contact_force.copy()
    moments.x.array[:] *= x
    assert [total(resting.contact_force), total(moments)] == pytest.approx([1, 0.5], rel=1e-5)
    with pytest.raises(ValueError, match=f"tips over about {pivot}"):
        vi4.VIProblem(a, L, lower=lambda x: np.where(x[0] < 0.3, 0, -np.inf)).solve()


@pytest.mark.parametrize("cell", ["interval", pytest.param("tetrahedron", marks=slow)])
def test_a_shortest_path_over_a_dome(cell):
    """It follows the circle between the tangents from its two ends."""
    domain = bar(cell, 64)
    space = fem.functionspace(domain, ("Lagrange", 1))
    u, ends = (
        fem.Function(space),
        fem.locate_dofs_geometrical(space, lambda x: np.isclose(x[0] * (1 - x[0]), 0)),
    )
    length = ufl.sqrt(1 + ufl.dot(ufl.grad(u), ufl.grad(u))) * ufl.dx
    problem = vi4.NonlinearVIProblem(
        length,
        u,
        bcs=[fem.dirichletbc(0.0, ends, space)],
        lower=lambda x: np.sqrt(np.maximum(1 / 16 - (x[0] - 0.5) ** 2, 0)),
    )
    problem.solve()
    assert problem.report.energy == pytest.approx(np.sqrt(3) / 2 + np.pi / 12, rel=2e-4)


@slow
@pytest.mark.parallel
@pytest.mark.parametrize("cell", ["interval", "tetrahedron"])
def test_one_level_schwarz_needs_no_plane(cell):
    domain = box(12 if cell == "interval" else 4, cell)
    schwarz, direct = (membrane(domain, 1, upper=1) for _ in range(2))
    schwarz.solve(vi4.AdditiveSchwarz(3, 1, coarse=False, local_solver="active-set", acceleration="momentum"))
    assert largest(schwarz.u.x.array - direct.solve(vi4.ActiveSet()).x.array) < 1e-5


@pytest.mark.parametrize("cell", ["interval", "tetrahedron"])
def test_what_is_plane_says_so(cell):
    problem = membrane(box(2, cell), upper=2, enforce="nodes")
    problem.solve()
    for call, name in [
        (lambda: vi4.PlateProblem(problem.mesh, 1), "PlateProblem"),
        (problem.enrich, r"enrich\(\).*"),
        (lambda: problem.solve(vi4.AdditiveSchwarz()), "Park's coarse space"),
        (lambda: vi4.CoarseSpace(problem, (2, 2)), "Park's coarse space"),
        (lambda: vi4.Subdomains(problem, (2, 2)), "A grid of subdomains"),
    ]:
        with pytest.raises(ValueError, match=f"{name} needs a plane mesh"):
            call()


@pytest.mark.parametrize(("cell", "point"), [("interval", "x = 0"), ("tetrahedron", r"\(0, \S+, \S+\)")])
def test_messages_give_whole_points_and_speak_of_no_plate(cell, point):
    domain = box(2, cell)
    u, v = arguments(domain, 2)
    for call, words in [
        (membrane(domain, upper=-1).solve, f"upper cuts a support or boundary condition.* at {point}"),
        (membrane(domain, upper=lambda x: np.log(x[0])).solve, f"upper must be finite.* at {point}"),
        (membrane(domain, is_held=False).solve, "nothing opposes"),
        (lambda: vi4.evaluate(membrane(domain).u, [[2, 0, 0]]), "off the mesh"),
        (lambda: vi4.c0ip_form(u, v, stiffness=np.exp), "must be a number"),
    ]:
        with pytest.raises((ValueError, TypeError), match=words) as refusal:
            call()
        assert not re.search("(?i)plate|deflection", str(refusal.value))


@pytest.mark.parametrize("cell", ["interval", pytest.param("tetrahedron", marks=slow)])
def test_forms_that_lack_terms_between_cells_or_a_safe_penalty_are_noticed(cell):
    domain = box(2, cell)
    a, L, bcs = beam_forms(domain)
    cells_alone = vi4.hessian_form(*a.arguments()[::-1])
    with pytest.warns(UserWarning, match="no terms for the jumps"):
        vi4.VIProblem(cells_alone, L, bcs=bcs)
    with pytest.warns(UserWarning, match="do not cover"):
        vi4.VIProblem(a + cells_alone, L, bcs=bcs)
    with pytest.raises(ValueError, match="not positive definite"):
        beam(domain, penalty=0.3).solve()
