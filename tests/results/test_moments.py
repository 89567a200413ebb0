"""Recovered moments, shear forces and stresses, against series and beam theory."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import dolfinx_vi4 as vi4
from cases import COMM, from_arrays, largest, perturbed_square, square
from cases.elements import BY_NAME
from cases.meshes import grid, line, quadratic_disc
from cases.reductions import nodes_of

CUBIC, QUARTIC = vi4.C0IP(3), vi4.C0IP(4)
ENDS = [vi4.SimplySupported(line(0, 0)), vi4.SimplySupported(line(0, 1))]
BESIDE = [(0.5 - 1e-6, 0.4), (0.5 + 1e-6, 0.4)]


def solved(*arguments, **options):
    plate = vi4.PlateProblem(*arguments, **options)
    plate.solve(vi4.ActiveSet())
    return plate


def errors(function, exact):
    """The difference at each node from ``exact``, which gives the components in rows."""
    expected = np.array(np.broadcast_arrays(*exact(nodes_of(function)), nodes_of(function)[0])[:-1]).T
    return function.x.array.reshape(expected.shape) - expected


@pytest.mark.study
@pytest.mark.parametrize(
    ("element", "cell", "n"),
    [
        (None, "triangle", 32),
        (vi4.C0IP(2, penalty=20), "triangle", 32),
        (None, "quadrilateral", 32),
        (vi4.Morley(), "triangle", 32),
        (CUBIC, "triangle", 10),
        (vi4.BognerFoxSchmit(), "quadrilateral", 10),
        (vi4.Argyris(), "triangle", 6),
    ],
)
def test_the_moment_on_a_clamped_edge(element, cell, n):
    plate = solved(square(n, cell), 1, poisson=0.3, element=element)
    left, top = vi4.evaluate(plate.moments, [(0, 0.5), (0.5, 1)])
    assert [left[0, 0], top[1, 1]] == pytest.approx([-0.051334] * 2, rel=1e-2)  # the series' value


def test_the_shear_force_on_a_simply_supported_edge():
    plate = solved(square(12), 1, supports=[vi4.SimplySupported()], poisson=0.3, element=CUBIC)
    shear = vi4.evaluate(plate.shear_forces, [(0, 0.5), (0.5, 1)])
    assert shear == pytest.approx(0.33765724 * np.diag([1, -1]), abs=3e-3)  # Navier's series


@pytest.mark.slow
@pytest.mark.parametrize("name", BY_NAME)
def test_shear_forces_converge_on_irregular_meshes(name):
    """The deflection is sin πx sin πy, and Q = −∇Δu."""
    element, cell = BY_NAME[name]
    relative = []
    for n in (4, 8) if name in ("P3", "Argyris", "BFS") else (16, 64):
        plate = vi4.PlateProblem(
            (square if name == "BFS" else perturbed_square)(n, cell=cell),
            lambda x: 2 * np.pi * np.sin(np.pi * x[:2]).prod(axis=0),
            supports=[vi4.SimplySupported()],
            poisson=0.3,
            element=element,
        )
        plate.solve()
        error = errors(plate.shear_forces, lambda x: np.cos(np.pi * x[:2]) * np.sin(np.pi * x[1::-1]))
        relative.append(2 * np.sqrt(np.mean(error**2)))
    assert relative[1] < min(relative[0] / 3, 0.025)


@pytest.mark.study
@pytest.mark.key
@pytest.mark.parametrize("name", ["P2", "Q2", "Morley"])
def test_any_number_of_ranks_gives_the_serial_answer(name):
    element, cell = BY_NAME[name]
    points, answers = np.random.default_rng(1).random((40, 2)), []
    for comm in (COMM, COMM.Split(COMM.rank)):
        plate = solved(
            square(12, cell, comm=comm),
            lambda x: 1 + x[1],
            supports=[vi4.Clamped(line(0, 0)), vi4.SimplySupported(line(0, 0.75))],
            stiffness=lambda x: np.where(x[1] < 0.5, 1, 1.1),
            poisson=0.3,
            element=element,
        )
        answers.append([vi4.evaluate(result, points) for result in (plate.moments, plate.shear_forces)])
    for parallel, serial in zip(*answers, strict=True):
        assert parallel == pytest.approx(serial, abs=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["P2", "P3", "Q2", "Morley", "Argyris"])
def test_turning_the_plate_turns_its_moments_and_shear_forces(name):
    element, cell = BY_NAME[name]
    points, answers = np.random.default_rng(2).random((30, 2)), []
    for angle in (0, 0.7):
        turn = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
        domain = square(6, cell)
        clamped = mesh.locate_entities_boundary(domain, 1, line(0, 0))
        domain.geometry.x[:, :2] = domain.geometry.x[:, :2] @ turn.T
        wall = vi4.LineLoad([turn @ (0.1, 0.9), turn @ (0.9, 0.1)], 1)
        plate = solved(domain, 1, supports=[vi4.Clamped(clamped)], loads=[wall], poisson=0.3, element=element)
        moments, shear = (vi4.evaluate(each, points @ turn.T) for each in (plate.moments, plate.shear_forces))
        answers.append(np.hstack([(turn.T @ moments @ turn).reshape(-1, 4), shear @ turn]))
    assert answers[1] == pytest.approx(answers[0], abs=1e-6)


@pytest.mark.key
def test_fewer_cells_than_ranks():
    plate = solved(square(1), 1, supports=ENDS, element=QUARTIC)
    assert vi4.evaluate(plate.moments, (0.5, 0.2))[0] == pytest.approx(np.diag([1 / 8, 0]), abs=1e-9)
    assert vi4.evaluate(plate.von_mises(2), (0.5, 0.2)) == pytest.approx(6 / 8 / 4)


@pytest.mark.study
@pytest.mark.parametrize("name", ["P2", "Q2", "Morley"])
@pytest.mark.parametrize("contrast", [1.02, 1e4])
def test_the_moment_along_a_jump_in_stiffness_jumps(name, contrast):
    """u = y²/2 on two bars side by side, each of which has its own moment."""
    element, cell = BY_NAME[name]
    ends = [vi4.Clamped(line(1, 0)), vi4.Clamped(line(1, 1), value=0.5, slope=1)]
    plate = solved(
        square(6, cell), supports=ends, stiffness=lambda x: np.where(x[0] < 0.5, 1, contrast), element=element
    )
    assert vi4.evaluate(plate.moments, BESIDE)[:, 1, 1] == pytest.approx([-1, -contrast], rel=1e-6)
    assert largest(plate.shear_forces.x.array) < 1e-6 * contrast


@pytest.mark.study
def test_a_jump_in_stiffness_across_cells_gives_no_false_peak():
    """The stiff disc has nearly uniform moments, which are the largest."""
    plate = solved(
        square(32),
        1,
        supports=[vi4.SimplySupported()],
        stiffness=lambda x: np.where(np.hypot(x[0] - 0.5, x[1] - 0.5) < 0.25, 8, 1),
        poisson=0.3,
    )
    assert largest(plate.moments.x.array) < 1.1 * vi4.evaluate(plate.moments, (0.5, 0.5))[0, 0, 0]


def test_a_stepped_version_of_a_smooth_stiffness_is_not_cut_into_cells():
    domain = square(24)
    stiffness = fem.Function(fem.functionspace(domain, ("DG", 0)))
    stiffness.interpolate(lambda x: 1 + x[0])
    plate = solved(domain, 1, supports=ENDS, stiffness=stiffness)
    shear = vi4.evaluate(plate.shear_forces, [(0.1, 0.3), (0.25, 0.5), (0.8, 0.72)])
    assert shear == pytest.approx(np.array([[0.4, 0], [0.25, 0], [-0.3, 0]]), abs=5e-3)


@pytest.mark.parametrize(
    ("middle", "load", "moments", "shear"),
    [
        # Two equal spans; and a propped cantilever beside a span that feels nothing.
        (vi4.SimplySupported, 1, [-1 / 32, -1 / 32], [-5 / 16, 5 / 16]),
        (vi4.Clamped, lambda x: x[0] < 0.5, [-1 / 32, 0], [-5 / 16, 0]),
    ],
)
@pytest.mark.parametrize(("element", "n", "tolerance"), [(QUARTIC, 2, 1e-4), (None, 24, 3e-2)])
def test_jumps_across_an_inner_support(middle, load, moments, shear, element, n, tolerance):
    plate = solved(square(n), load, supports=[*ENDS, middle(line(0, 0.5))], element=element)
    assert vi4.evaluate(plate.moments, BESIDE)[:, 0, 0] == pytest.approx(moments, abs=tolerance / 32)
    assert vi4.evaluate(plate.shear_forces, BESIDE)[:, 0] == pytest.approx(shear, abs=tolerance * 5 / 16)


@pytest.mark.slow
@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_a_clamped_disc_on_curved_cells(cell):
    """M_rr = −1/8 all along the rim, and Q = −x/2."""
    plate = solved(quadratic_disc(8, cell), 1, poisson=0.3)
    rim = np.array([(np.cos(angle), np.sin(angle)) for angle in range(7)])
    radial = np.einsum("pi,pij,pj->p", rim, vi4.evaluate(plate.moments, rim), rim)
    assert radial == pytest.approx(-1 / 8, rel=1e-2)
    assert vi4.evaluate(plate.shear_forces, 0.7 * rim) == pytest.approx(-0.35 * rim, abs=1e-2)


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
@pytest.mark.parametrize("width", [0.05, 1])
def test_a_turned_cantilever_one_cell_wide(cell, width):
    domain = mesh.create_rectangle(COMM, [[0, 0], [20, width]], [40, 1], mesh.CellType[cell])
    axis = np.array([0.8, 0.6])
    domain.geometry.x[:, :2] = domain.geometry.x[:, :2] @ [axis, [-0.6, 0.8]]
    plate = solved(domain, 1, supports=[vi4.Clamped(lambda x: np.isclose(axis @ x[:2], 0))])
    tensor = np.outer(axis, axis).reshape(4, 1)
    assert largest(errors(plate.moments, lambda x: -tensor * (20 - axis @ x[:2]) ** 2 / 2)) < 0.02 * 200
    middle = np.outer([3, 10, 17], axis) + width / 2 * np.array([-0.6, 0.8])
    assert vi4.evaluate(plate.shear_forces, middle) @ axis == pytest.approx([17, 10, 3], rel=0.02)


def test_polynomials_are_recovered_on_a_strongly_graded_mesh():
    points, cells = grid(10)
    domain = from_arrays(points * points.max(axis=1, keepdims=True) ** 2, cells)
    plate = solved(domain, 1, supports=ENDS, element=QUARTIC)
    assert largest(errors(plate.moments, lambda x: [x[0] * (1 - x[0]) / 2, 0, 0, 0])) < 1e-6
    assert largest(errors(plate.shear_forces, lambda x: [0.5 - x[0], 0])) < 1e-3


@pytest.mark.parallel
@pytest.mark.filterwarnings("ignore:The plate deflects by")
def test_von_mises_stress_of_a_known_moment_with_each_kind_of_thickness():
    domain = square(4)
    x, normal = ufl.SpatialCoordinate(domain), ufl.FacetNormal(domain)
    u = x[0] ** 2 - x[0] * x[1]
    plate = solved(domain, supports=[vi4.Clamped(value=u, slope=ufl.dot(ufl.grad(u), normal))], poisson=0.3)
    moments = np.array([[-2, 0.7], [0.7, -0.6]])
    assert largest(errors(plate.moments, lambda _: moments.ravel())) < 1e-9
    first, second = np.linalg.eigvalsh(6 * moments)
    unit = np.sqrt((first**2 + second**2 + (first - second) ** 2) / 2)
    step = fem.Function(fem.functionspace(domain, ("DG", 0)))
    step.interpolate(lambda x: np.where(x[0] < 0.5, 0.1, 0.2))
    for thickness in (step, lambda x: np.where(x[0] < 0.5, 0.1, 0.2), ufl.conditional(x[0] < 0.5, 0.1, 0.2)):
        assert vi4.evaluate(plate.von_mises(thickness), BESIDE) == pytest.approx([100 * unit, 25 * unit])
    for thickness in (0.1, fem.Constant(domain, 0.1)):
        assert plate.von_mises(thickness).x.array == pytest.approx(100 * unit)
    for bad in (0, -1, np.nan, lambda x: x[0] - 0.5):
        with pytest.raises(ValueError, match="thickness must be positive"):
            plate.von_mises(bad)
    with pytest.raises(TypeError, match="thickness must be a real number"):
        plate.von_mises("thin")


@pytest.mark.slow
@pytest.mark.parametrize("name", ["P2", "Q2", "Morley", "BFS"])
def test_edge_moments_and_a_free_curvature_on_a_turned_orthotropic_plate(name):
    """On three points the plate is statically determinate: only the edge moments stress it."""
    element, cell = BY_NAME[name]
    plate = solved(
        square(4, cell),
        supports=[vi4.PointSupport([(0, 0), (1, 0), (0, 1)])],
        loads=[vi4.EdgeMoment(lambda x: np.isclose(x[0] % 1, 0), 2)],
        stiffness=vi4.Orthotropic(3, 1, 0.2, 0.4, angle=0.5),
        curvature=[[1, 0.3], [0.3, -2]],
        element=element,
    )
    assert largest(errors(plate.moments, lambda _: [2, 0, 0, 0])) < 1e-7
    assert largest(plate.shear_forces.x.array) < 1e-6


@pytest.mark.slow
def test_the_moment_along_a_jump_in_the_free_curvature_jumps():
    """Clamped flat, the plate has the moment κ wherever that needs no force."""
    plate = solved(square(6), curvature=[[0, 0], [0, lambda x: np.where(x[0] < 0.5, 1, 1.1)]])
    assert vi4.evaluate(plate.moments, BESIDE)[:, 1, 1] == pytest.approx([1, 1.1])


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("where", "points", "tolerance"),
    [
        (line(0, 0.5), BESIDE, 1e-6),
        ([(0.5, 0), (0.5, 1)], BESIDE, 1e-6),
        ([(0.51, 0), (0.51, 1)], [(0.46, 0.4), (0.7, 0.4)], 0.02),
    ],
)
def test_the_shear_force_jumps_by_a_line_load(where, points, tolerance):
    plate = solved(square(12), supports=ENDS, loads=[vi4.LineLoad(where, 1)], element=CUBIC)
    assert vi4.evaluate(plate.shear_forces, points)[:, 0] == pytest.approx([0.5, -0.5], abs=tolerance)


@pytest.mark.parametrize("as_extra_form", [False, True])
def test_the_moment_on_a_rotational_spring(as_extra_form):
    """A beam's end moment is −(1/12)/(1 + 2/c) between springs c."""
    domain = square(8)
    springs = {"supports": [*ENDS, vi4.ElasticSupport(lambda x: np.isclose(x[0] % 1, 0), rotational=2)]}
    if as_extra_form:
        normal = ufl.FacetNormal(domain)
        springs = {
            "supports": ENDS,
            "extra_form": lambda u, v: 2 * normal[0] ** 2 * u.dx(0) * v.dx(0) * ufl.ds,
        }
    plate = solved(domain, 1, element=CUBIC, **springs)
    assert vi4.evaluate(plate.moments, (0, 0.5))[0, 0, 0] == pytest.approx(-1 / 24, rel=5e-3)


def test_the_stress_includes_the_tension():
    plate = solved(square(2), tension=[[3, 0], [0, 0]], curvature=[[1, 0], [0, 0]])
    assert plate.von_mises(2).x.array == pytest.approx(3 / 2 + 6 / 4)


def test_the_edge_moment_on_an_adapted_mesh():
    plate = vi4.PlateProblem(square(4), 1, poisson=0.3).adapt(1e-3)
    edge, centre = vi4.evaluate(plate.moments, [(0, 0.5), (0.5, 0.5)])[:, 0, 0]
    assert [edge, centre] == pytest.approx([-0.051334, 0.02290509], rel=1e-3)


@pytest.mark.slow
def test_recovery_adds_little_error_at_the_rim_of_a_contact_set():
    """The clamped disc on a floor. Outside r₀, Δu = 4C₁(ln r + 1) + 4C₂ − 250r², and inside it is zero."""
    plate = vi4.PlateProblem(quadratic_disc(4), -1000, lower=-1).adapt(1e-2)
    r = ufl.sqrt(ufl.dot(x := ufl.SpatialCoordinate(plate.mesh), x))
    outside = 4 * 51.87113285895 * (ufl.ln(r) + 1) + 4 * 1.11333285944 - 250 * r**2
    exact = ufl.conditional(r < 0.4697224581557, 0, outside)
    own, recovered = (
        fem.assemble_scalar(fem.form((laplacian - exact) ** 2 * ufl.dx(degree=8)))
        for laplacian in (ufl.div(ufl.grad(plate.u)), -ufl.tr(plate.moments))
    )
    assert np.sqrt(recovered / own) < 1.1  # the patch polynomials alone give about 1.7
