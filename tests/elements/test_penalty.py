"""The interior penalty, against dense eigenvalues."""

import warnings

from mpi4py import MPI

import numpy as np
import pytest
import scipy.linalg
import ufl
from dolfinx import fem
from scipy.spatial import Delaunay

import dolfinx_vi4 as vi4
from cases import disc, from_arrays, paper_plate, perturbed_square, square
from cases.internals import discrete_of
from cases.meshes import grid, line, quadratic_disc
from dolfinx_vi4.elements.penalty import TraceConstants
from dolfinx_vi4.model.bending import IsotropicBending, OrthotropicBending

SELF = MPI.COMM_SELF


def slivers():
    points = np.vstack(
        [np.random.default_rng(1).random((20, 2)), [[0, 0], [1, 0], [0, 1], [1, 1], [0.5, 1e-3]]]
    )
    return from_arrays(points, Delaunay(points).simplices, comm=SELF)


def mapped(domain, mapping):
    domain.geometry.x[:, :2] = np.column_stack(mapping(*domain.geometry.x.T[:2]))
    return domain


MESHES = {
    "slivers": slivers,
    "stretched": lambda: mapped(square(4, comm=SELF), lambda x, y: (x + y / 20, y / 100)),
    "graded": lambda: mapped(square(4, comm=SELF), lambda x, y: (x**4, y**3)),
    "quadrilaterals": lambda: perturbed_square(4, 2, "quadrilateral", 0.3, SELF),
    "curved triangles": lambda: quadratic_disc(1, comm=SELF),
    "curved quadrilaterals": lambda: quadratic_disc(1, "quadrilateral", SELF),
}


def dense(problem):
    return discrete_of(problem).system().operator.matrix[:, :]


def check_automatic_penalty(problem):
    """It keeps half of the cells' energy, and a tenth of it would not be coercive."""
    matrix, a = dense(problem), discrete_of(problem).discretisation.forms[0]
    free = discrete_of(problem).subspace.restrict(np.arange(len(problem.u.x.array)))

    def assembled(form):
        return fem.assemble_matrix(fem.form(form)).to_dense()[np.ix_(free, free)]

    energy = assembled(ufl.Form(a.integrals_by_type("cell")))
    assert scipy.linalg.eigh(energy, matrix, eigvals_only=True)[-1] < 2.001
    a.coefficients()[-1].x.array[:] /= 10
    assert scipy.linalg.eigh(assembled(a), matrix, eigvals_only=True)[0] < 0


@pytest.mark.study
@pytest.mark.parametrize(
    ("name", "degree"),
    [(name, 2) for name in MESHES] + [("slivers", 3), ("stretched", 3), ("slivers", 4), ("graded", 4)],
)
@pytest.mark.parametrize("poisson", [-0.9, 0.5])
def test_the_automatic_penalty_on_bad_meshes(name, degree, poisson):
    problem = vi4.PlateProblem(MESHES[name](), poisson=poisson, element=vi4.C0IP(degree))
    check_automatic_penalty(problem)


def test_the_automatic_penalty_suits_a_clamped_inner_line():
    supports = [vi4.Clamped(line(0, 0.5))]
    check_automatic_penalty(vi4.PlateProblem(square(4, comm=SELF), supports=supports))


@pytest.mark.slow
@pytest.mark.parametrize(
    "stiffness",
    [
        lambda x: np.where(x[0] < 0.5, 1, 1e6),
        lambda x: np.exp(9 * x[1]),
        lambda x: 1 + 1e3 * (x[0] > x[1] ** 2),
    ],
    ids=["between cells", "steep", "within cells"],
)
def test_the_automatic_penalty_follows_the_stiffness(stiffness):
    check_automatic_penalty(vi4.PlateProblem(square(4, comm=SELF), stiffness=stiffness))


@pytest.mark.slow
def test_the_automatic_penalty_suits_the_laplacian_on_curved_cells():
    check_automatic_penalty(vi4.ControlProblem(quadratic_disc(2, comm=SELF), 1, beta=1e3))


LAWS = {
    "auxetic": lambda d: IsotropicBending(d, -0.5),
    "steel": lambda d: IsotropicBending(d, 0.3),
    "orthotropic": lambda d: OrthotropicBending(d, 7, 0.6, 0.9, np.cos(0.8), np.sin(0.8)),
    "Laplacian": lambda d: IsotropicBending(d, 1.0),
}


@pytest.mark.parametrize(("degree", "law"), [*((2, law) for law in LAWS), (3, "steel"), (4, "orthotropic")])
def test_the_shortcuts_for_a_constant_material_give_the_general_eigenvalue(degree, law):
    space = fem.functionspace(slivers(), ("Lagrange", degree))
    short, general = (TraceConstants(space, LAWS[law](d)) for d in (2, lambda x: 2 + 1e-8 * (x[0] + x[1])))
    shares = np.random.default_rng(0).choice([0, 0.5, 1], (len(short()), 3))
    assert short() == pytest.approx(general(), rel=1e-6)
    assert short(shares) == pytest.approx(general(shares), rel=1e-6)


def least_penalty(domain):
    """By dense eigenvalues: the matrix is B + σJ, and singular at the least σ that makes it definite."""
    with warnings.catch_warnings(action="ignore"):
        one, large = (dense(vi4.PlateProblem(domain, element=vi4.C0IP(2, sigma))) for sigma in (1e3, 2e3))
    return 1e3 - 1e3 / scipy.linalg.eigh(large - one, one, eigvals_only=True)[-1]


@pytest.mark.parametrize("name", ["graded", "curved triangles"])
def test_the_advised_penalty_is_enough_and_of_the_right_size(name):
    domain = MESHES[name]()
    with pytest.raises(ValueError, match="too small") as refusal:
        vi4.PlateProblem(domain, element=vi4.C0IP(2, 0.5)).solve()
    advised = float(str(refusal.value).split()[-1].rstrip("."))
    assert 1 < advised / least_penalty(domain) < 4


@pytest.mark.parallel
@pytest.mark.parametrize("solver", ["ActiveSet", "AdditiveSchwarz", "MultilevelSchwarz"])
def test_a_penalty_is_refused_just_below_the_least_and_accepted_just_above(solver):
    """With no load, zero is a stationary point, at which no solver would meet the negative curvature."""
    least = least_penalty(disc(4, comm=SELF))
    vi4.PlateProblem(disc(4), 1, element=vi4.C0IP(2, 1.01 * least)).solve(getattr(vi4, solver)())
    with pytest.raises(ValueError, match=r"penalty=.* is too small for this mesh"):
        vi4.PlateProblem(disc(4), element=vi4.C0IP(2, 0.99 * least)).solve(getattr(vi4, solver)())


@pytest.mark.parallel
def test_one_bad_cell_in_a_mesh_too_large_to_factorise_is_found():
    n = 80
    points, cells = grid(n)
    points[(n + 1) * (n // 3) + n // 2, 0] += 0.9 / n
    domain = from_arrays(points, cells)
    with pytest.raises(ValueError, match="too small"):
        paper_plate(domain).solve()


def test_the_papers_penalty_needs_no_test_of_the_matrix():
    assert discrete_of(paper_plate(square(8))).discretisation.why_indefinite() is None


@pytest.mark.parallel
@pytest.mark.parametrize(("degree", "penalty"), [(2, 100), (2, 1e4), (3, 1e4)])
def test_a_penalty_that_locks_gives_one_warning(degree, penalty):
    domain = square(8)
    with pytest.warns(UserWarning, match=r"locks.*penalty=None") as caught:
        locked = vi4.PlateProblem(domain, 1, element=vi4.C0IP(degree, penalty))
        locked.solve(vi4.ActiveSet())
    sound = vi4.PlateProblem(domain, 1, element=vi4.C0IP(degree))
    sound.solve(vi4.ActiveSet())
    assert [each.filename for each in caught] == [__file__]
    assert locked.report.energy / sound.report.energy < 0.92


@pytest.mark.filterwarnings("error")
def test_usual_penalties_and_those_that_a_bad_mesh_needs_give_no_warning():
    for domain, degree, penalty in [
        (disc(6), 2, 40),
        (square(4, "quadrilateral"), 2, 20),
        (disc(6), 3, 300),
        (disc(6), 4, 1e4),
        (MESHES["stretched"](), 2, 1000),
    ]:
        vi4.PlateProblem(domain, element=vi4.C0IP(degree, penalty))


def test_a_users_form_warns_of_locking_and_refuses_callables_clearly():
    space = fem.functionspace(square(4), ("Lagrange", 2))
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    with pytest.warns(UserWarning, match="locks"):
        vi4.c0ip_form(u, v, penalty=1e4)
    for form in (vi4.c0ip_form, vi4.hessian_form):
        for name in ("stiffness", "poisson"):
            with pytest.raises(TypeError, match=f"{name} must be a number or a UFL.*SpatialCoordinate"):
                form(u, v, **{name: lambda x: 0.1 + 0 * x[0]})
        with pytest.raises(ValueError, match="stiffness must be scalar"):
            form(u, v, stiffness=ufl.SpatialCoordinate(space.mesh))
