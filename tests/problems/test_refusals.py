"""Bad input is refused on every rank, with its cause, and leaves the user's Functions as they were."""

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import pytest
import ufl
from dolfinx import cpp, fem, mesh

import dolfinx_vi4 as vi4
from cases import COMM, dome, from_arrays, square
from cases.meshes import grid, line, quadratic_disc

pytestmark = pytest.mark.parallel
DOMAIN = square(4)
X = ufl.SpatialCoordinate(DOMAIN)


def spoilt(value, elsewhere=0.1):
    """Bad only near one corner, so that some ranks see nothing wrong."""
    return lambda x: np.where((x[0] > 0.7) & (x[1] > 0.7), value, elsewhere)


def function(values, domain=DOMAIN):
    result = fem.Function(fem.functionspace(domain, ("Lagrange", 1)))
    result.interpolate(values)
    return result


def failing(x):
    if (x[0] + x[1] > 1.9).any():
        raise ValueError("the user's own error")
    return x[0]


BAD_VALUES = [
    ({"lower": spoilt(1, -1), "upper": 0.5}, "bounds cross"),
    ({"lower": spoilt(0.01, -1)}, "lower cuts a support"),
    (
        {"upper": 0.1, "supports": [vi4.Clamped(value=spoilt(0.2, 0))]},
        r"upper cuts a support.* 0.1, .* 0.2 at",
    ),
    ({"upper": -1e-12}, "upper cuts a support"),
    ({"lower": np.inf}, "lower must be finite or -inf"),
    ({"upper": spoilt(-np.inf)}, r"upper must be finite or \+inf"),
    *(({role: np.nan}, f"{role} must be") for role in ("load", "lower", "upper", "stiffness", "poisson")),
    *(
        ({role: spoilt(np.nan)}, f"{role} must be .* nan at")
        for role in ("load", "upper", "stiffness", "poisson")
    ),
    ({"load": function(spoilt(np.inf))}, "load must be finite"),
    ({"load": ufl.sqrt(0.9 - X[0])}, "load must be finite"),
    ({"load": 1 / fem.Constant(DOMAIN, 0.0)}, "load must be finite"),
    ({"load": failing}, "the user's own error"),
    ({"load": lambda x: x[:2]}, "one value for each point"),
    ({"load": X}, "load must be scalar"),
    ({"load": ufl.FacetNormal(DOMAIN)[0]}, "facet quantities"),
    ({"load": ufl.SpatialCoordinate(square(2))[0]}, "expression on another mesh"),
    ({"load": function(dome, square(8, high=0.5))}, "does not reach"),
    ({"supports": [vi4.Clamped(value=spoilt(np.nan))]}, r"supports\[0\].value must be finite"),
    ({"supports": [vi4.Clamped(slope=spoilt(np.nan))]}, r"supports\[0\].slope must be finite"),
    ({"supports": [vi4.Clamped(line(0, 0.5), slope=1)]}, "must be zero on lines inside"),
    ({"supports": []}, "rigid motion: nothing holds it"),
    ({"supports": [vi4.SimplySupported(line(0, 0))]}, "rigid motion: it can turn"),
    ({"supports": [vi4.SimplySupported(lambda x: np.isclose(x[0], x[1]))]}, "rigid motion: it can turn"),
    ({"supports": [vi4.Clamped(), vi4.Clamped(line(0, 2))]}, r"supports\[1\].where finds no edge"),
    ({"supports": [vi4.Clamped(np.array([], np.int32))]}, "finds no edge"),
    ({"supports": [vi4.Clamped([10**6] if COMM.rank == 0 else [0])]}, "no facets here"),
    ({"point_loads": [((0.5, 0.5), 1), ((1.001, 0.5), 1)]}, r"point_loads\[1\] .* off the plate"),
    ({"point_loads": [((0.5, np.nan), 1)]}, "finite coordinates"),
    ({"point_loads": [((0.5, 0.5), np.nan)]}, "force of point_loads"),
    ({"stiffness": 0}, "stiffness must be positive"),
    ({"stiffness": spoilt(-1)}, "stiffness must be positive"),
    ({"poisson": 0.51}, "poisson must be above -1 and at most 0.5"),
    ({"poisson": spoilt(-1)}, "poisson must be above -1"),
    ({"petsc_options": {"A_mat_type": "dense"}}, "must be aij"),
]
BAD_TYPES = [
    ({"load": "1"}, "load must be a real number"),
    ({"load": 1j}, "load must be a real number"),
    ({"load": None}, "load must be a real number"),
    ({"upper": np.ones(25)}, "upper must be a real number"),
    ({"load": lambda x: 1j * x[0]}, "must return real numbers"),
    ({"load": lambda x: None}, "must return real numbers"),
    ({"load": fem.Constant(DOMAIN, 1j)}, "float64"),
    ({"load": X[0] * ufl.dx}, "load must be a real number"),
    ({"supports": [vi4.Clamped]}, "supports must list"),
    ({"supports": [vi4.Clamped(3)]}, r"facet_tags.find\(3\)"),
    ({"supports": [vi4.Clamped(lambda x: x[0])]}, "True or False"),
    ({"point_loads": ((0.5, 0.5), 1)}, "point_loads must be a list"),
    ({"point_loads": [((0.5, 0.5), dome)]}, "number or a Constant"),
    ({"element": vi4.C0IP}, "element must be"),
    ({"petsc_options": ["ksp_view"]}, "petsc_options must be"),
    ({"petsc_options_prefix": 3}, "petsc_options_prefix must be"),
]


@pytest.mark.parametrize(
    ("error", "arguments", "cause"),
    [(ValueError, *case) for case in BAD_VALUES] + [(TypeError, *case) for case in BAD_TYPES],
)
def test_bad_plates(error, arguments, cause):
    with pytest.raises(error, match=cause):
        vi4.PlateProblem(DOMAIN, **arguments).solve()


@pytest.mark.parametrize(
    ("arguments", "error", "cause"),
    [
        ({"beta": 0}, ValueError, "beta must be positive"),
        ({"beta": fem.Constant(DOMAIN, -1.0)}, ValueError, "beta must be positive"),
        ({"beta": dome}, TypeError, "cannot vary"),
        ({"target": spoilt(np.nan)}, ValueError, "target must be finite"),
        ({"lower": 0.1}, ValueError, "cuts a support"),
    ],
)
def test_bad_control_problems(arguments, error, cause):
    with pytest.raises(error, match=cause):
        vi4.ControlProblem(DOMAIN, **({"target": 1, "beta": 1} | arguments)).solve()


@pytest.mark.parametrize(
    ("settings", "error"),
    [
        ((1,), ValueError),
        ((2.0,), TypeError),
        ((2, 0), ValueError),
        ((2, np.nan), ValueError),
        ((2, "5"), TypeError),
    ],
)
def test_bad_element_settings(settings, error):
    with pytest.raises(error, match=r"degree|penalty"):
        vi4.C0IP(*settings)


def test_bad_arguments_of_solve():
    problem = vi4.PlateProblem(DOMAIN, 1)
    with pytest.raises(TypeError, match="solver must be"):
        problem.solve(vi4.ActiveSet)
    with pytest.raises(ValueError, match="initial must be finite"):
        problem.solve(initial=spoilt(np.nan))


def test_rounding_does_not_make_an_obstacle_cut_a_support_or_the_other_obstacle():
    def bump(x):
        return np.sin(np.pi * x[0]) * np.sin(np.pi * x[1])

    problem = vi4.PlateProblem(DOMAIN, lower=lambda x: bump(x) * 0.1 * 3, upper=lambda x: bump(x) * 0.3)
    problem.solve()
    assert problem.report.converged


@pytest.mark.skipif(COMM.size == 1, reason="needs two ranks")
def test_point_loads_that_differ_between_ranks():
    with pytest.raises(ValueError, match="differs between ranks"):
        vi4.PlateProblem(DOMAIN, point_loads=[((0.5, 0.5), 1)] if COMM.rank == 0 else [])


@pytest.mark.parametrize("role", ["load", "upper", "stiffness", "poisson", "value", "slope"])
def test_data_that_turn_bad_leave_the_last_answer_and_can_be_mended(role):
    datum = function(lambda x: 0.01 + 0 * x[0])
    data = {"supports": [vi4.Clamped(**{role: datum})]} if role in ("value", "slope") else {role: datum}
    problem = vi4.PlateProblem(DOMAIN, **({"load": 30} | data))
    answer, report = problem.solve().x.array.copy(), problem.report
    datum.interpolate(spoilt(np.nan, 0.01))
    given = datum.x.array.copy()
    with pytest.raises(ValueError, match=role):
        problem.solve()
    assert np.array_equal(problem.u.x.array, answer) and problem.report is report
    assert np.array_equal(datum.x.array, given, equal_nan=True)
    datum.x.array[:] = 0.01
    assert problem.solve().x.array == pytest.approx(answer, rel=1e-6)


@pytest.mark.parametrize(
    ("support", "cause"), [([], "nothing holds it"), ([vi4.SimplySupported(line(0, 1))], "it can turn")]
)
def test_one_loose_piece_among_several(support, cause):
    domain = from_arrays(*grid(6, lambda x, y: not 1 / 3 < x < 2 / 3))
    with pytest.raises(ValueError, match=f"the piece at .* one of the mesh's 2, a rigid motion: {cause}"):
        vi4.PlateProblem(domain, supports=[vi4.Clamped(line(0, 0)), *support]).solve()


def test_a_piece_that_hangs_by_a_vertex():
    domain = from_arrays(*grid(4, lambda x, y: (x < 0.5) == (y < 0.5)))
    with pytest.raises(ValueError, match="rigid motion"):
        vi4.PlateProblem(domain, supports=[vi4.Clamped(line(0, 0))]).solve()


def moved(domain, point, to):
    x = domain.geometry.x
    x[np.hypot(*(x[:, :2] - point).T) < 1e-9, :2] = to
    return domain


def test_a_mesh_that_moves_after_the_problem_is_made():
    domain = square(4)
    problem = vi4.PlateProblem(domain, 1)
    moved(domain, (0.75, 0.75), 0.8)
    with pytest.raises(ValueError, match="mesh has moved"):
        problem.solve()


def in_space(height):
    points, cells = grid(2)
    points = np.column_stack([points, height * points[:, 0]])
    domain = ufl.Mesh(basix.ufl.element("Lagrange", "triangle", 1, shape=(3,)))
    return mesh.create_mesh(
        COMM, cells[: None if COMM.rank == 0 else 0], domain, points[: None if COMM.rank == 0 else 0]
    )


def mixed():
    keep = slice(None if COMM.rank == 0 else 0)
    points = np.array([[0, 0], [1, 0], [0, 1], [1, 1], [2, 0]], float)[keep]
    cells = [np.array([1, 4, 3])[keep], np.array([0, 1, 2, 3])[keep]]
    maps = [
        fem.coordinate_element(mesh.CellType[name], 1)._cpp_object for name in ("triangle", "quadrilateral")
    ]
    partitioner = mesh.create_cell_partitioner(mesh.GhostMode.none, 2)
    return mesh.Mesh(cpp.mesh.create_mesh(COMM, cells, maps, points, partitioner, 2), None)


def bent_inside_out():
    domain = quadratic_disc(1)
    return moved(domain, (np.cos(1 + np.pi / 6), np.sin(1 + np.pi / 6)), (-0.01, -0.1))


@pytest.mark.parametrize(
    ("make", "error", "cause"),
    [
        (lambda: "plate.msh", TypeError, "mesh must be"),
        (lambda: mesh.create_unit_square(COMM, 2, 2, dtype=np.float32), TypeError, "double precision"),
        (lambda: in_space(0.1), ValueError, "not planar"),
        (lambda: in_space(0), ValueError, r"read_from_msh\(path, comm, gdim=2, partitioner="),
        (mixed, ValueError, "mixes triangles and quadrilaterals"),
        (lambda: moved(square(4), (0.75, 0.75), np.nan), ValueError, "NaN"),
        (lambda: moved(square(4), (0.75, 0.75), (1, 0.75)), ValueError, "degenerate"),
        (lambda: moved(square(4), (0.75, 0.75), (0.9, 0.55)), ValueError, "inverted"),
        (lambda: moved(square(4, "quadrilateral"), (0.75, 0.75), (0.9, 0.9)), ValueError, "not convex"),
        (bent_inside_out, ValueError, "inside out"),
    ],
)
def test_bad_meshes(make, error, cause):
    domain = make()
    with pytest.raises(error, match=cause):
        vi4.PlateProblem(domain, 1)
    with pytest.raises(error, match=cause):
        vi4.ControlProblem(domain, 1, beta=1)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: mesh.create_unit_cube(COMM, 2, 2, 2), "solid"),
        (lambda: mesh.create_unit_interval(COMM, 4), "not a surface"),
    ],
)
def test_plates_and_their_elements_need_a_plane_mesh(make, cause):
    with pytest.raises(ValueError, match=cause):
        vi4.PlateProblem(make(), 1)
    with pytest.raises(ValueError, match=f"Argyris.*{cause}.*LumpedP1"):
        vi4.ControlProblem(make(), 1, beta=1, element=vi4.Argyris())


def test_ghosts_are_needed_in_parallel_only_and_the_message_mends_the_mesh():
    vi4.PlateProblem(mesh.create_unit_square(MPI.COMM_SELF, 2, 2, ghost_mode=mesh.GhostMode.none), 1).solve()
    if COMM.size > 1:
        with pytest.raises(ValueError, match="no ghost cells") as refusal:
            vi4.PlateProblem(mesh.create_unit_square(COMM, 4, 4, ghost_mode=mesh.GhostMode.none), 1)
        argument = str(refusal.value).split("partitioner=")[1].split(" to create_mesh")[0]
        points, cells = (array[: None if COMM.rank == 0 else 0] for array in grid(4))
        shape = basix.ufl.element("Lagrange", "triangle", 1, shape=(2,))
        domain = mesh.create_mesh(COMM, cells, shape, points, eval(argument, {"dolfinx": dolfinx}))
        vi4.PlateProblem(domain, 1).solve()


@pytest.mark.parametrize(
    "name", ["report", "contact_force", "contact_set", "penetration", "moments", "support_reactions"]
)
def test_results_need_a_solve(name):
    with pytest.raises(RuntimeError, match=rf"{name} needs a solution. Call solve\(\)"):
        getattr(vi4.PlateProblem(DOMAIN, 1), name)
