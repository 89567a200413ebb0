"""``Preconditioner`` in a user's own KSP, SNES and SLEPc, against direct solves and closed forms."""

from mpi4py import MPI
from petsc4py import PETSc

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import NonlinearProblem, assemble_matrix

import dolfinx_vi4 as vi4
from cases import COMM, largest, square
from cases import hard_meshes as domains
from cases.linear_problems import CG, clamped_biharmonic, laplacian, under_unit_load, zero_on_boundary

LU = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}

pytestmark = pytest.mark.filterwarnings("error:The matrix is so ill-conditioned", "error:With the ksp_type")


def lagrange(domain, degree=2):
    return fem.functionspace(domain, ("Lagrange", degree))


def cube(n, cell="tetrahedron", sides=(1, 1, 1), **options):
    return mesh.create_box(COMM, [(0, 0, 0), sides], np.broadcast_to(n, 3), mesh.CellType[cell], **options)


def assembled(form, space, bcs=(), **options):
    a = fem.form(form(ufl.TrialFunction(space), ufl.TestFunction(space)))
    matrix = assemble_matrix(a, bcs=list(bcs), **options)
    matrix.assemble()
    return matrix


def conjugate_gradients(matrix, context):
    ksp = PETSc.KSP().create(matrix.comm)
    ksp.setOperators(matrix)
    ksp.setType("cg")
    ksp.setTolerances(rtol=1e-8, max_it=100)
    ksp.pc.setType("python")
    ksp.pc.setPythonContext(context)
    return ksp


def iterations_to_recover(ksp):
    """Those that it takes to find a known solution."""
    matrix = ksp.getOperators()[0]
    (wanted, load), found = matrix.createVecs(), matrix.createVecRight()
    wanted.array_w[:] = np.random.default_rng(COMM.rank).uniform(1, 2, wanted.local_size)
    matrix.mult(wanted, load)
    ksp.solve(load, found)
    assert ksp.is_converged and largest(found.array_r - wanted.array_r) < 1e-5
    return ksp.getIterationNumber()


def reason_for_refusing(ksp):
    with pytest.raises(PETSc.Error) as refusal:
        ksp.solve(*ksp.getOperators()[0].createVecs()[::-1])
    return str(refusal.value.__cause__)


def check_against_lu(form, space, most):
    bcs = zero_on_boundary(space)
    problem = under_unit_load(form, space, bcs, ksp_norm_type="unpreconditioned")
    found, expected = problem.solve().x.array, under_unit_load(form, space, bcs, **LU).solve().x.array
    assert problem.solver.getIterationNumber() <= most
    assert largest(found - expected) < 1e-5 * largest(expected)


@pytest.mark.key
@pytest.mark.parametrize("n", [1, 12, 48])
def test_the_biharmonic_problem_takes_few_iterations_at_any_size(n):
    check_against_lu(clamped_biharmonic, lagrange(square(n)), 12)


@pytest.mark.key
def test_a_solid_needs_no_ghost_cells():
    check_against_lu(laplacian, lagrange(cube(14, ghost_mode=mesh.GhostMode.none), 1), 6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("domain", "form", "degree", "most"),
    [
        (lambda: mesh.create_unit_interval(COMM, 200), clamped_biharmonic, 2, 2),
        (lambda: domains.graded(30), clamped_biharmonic, 2, 15),
        (lambda: domains.slit(30), laplacian, 3, 8),
        (lambda: cube(6), clamped_biharmonic, 2, 15),
        (lambda: cube(8, "hexahedron"), laplacian, 2, 8),
    ],
    ids=["interval", "graded", "slit", "tetrahedra", "hexahedra"],
)
def test_other_meshes_and_degrees(domain, form, degree, most):
    check_against_lu(form, lagrange(domain(), degree), most)


@pytest.mark.parallel
def test_it_follows_values_fixed_rows_and_patterns():
    space = lagrange(square(24))
    matrix = assembled(laplacian, space, zero_on_boundary(space))
    # The matrix shows which rows are fixed, so it does no harm to leave the conditions out.
    ksp = conjugate_gradients(matrix, vi4.Preconditioner(space))
    assert iterations_to_recover(ksp) <= 8
    x, y, _ = space.tabulate_dof_coordinates()[: matrix.local_size[0]].T
    scale = matrix.createVecLeft()
    scale.array_w[:] = 10 ** (2 * x)
    matrix.diagonalScale(scale, scale)
    assert iterations_to_recover(ksp) <= 8
    matrix.zeroRowsColumnsLocal(np.flatnonzero(np.hypot(x - 0.5, y - 0.5) < 0.2).astype(np.int32), 3.0)
    assert iterations_to_recover(ksp) <= 8
    for form, most in (clamped_biharmonic, 16), (laplacian, 8):
        ksp.setOperators(assembled(form, space, zero_on_boundary(space)))
        assert iterations_to_recover(ksp) <= most
    ksp.destroy()


def test_one_context_serves_two_solvers_and_is_symmetric():
    space = lagrange(square(16))
    bcs = zero_on_boundary(space)
    context = vi4.Preconditioner(space, bcs)
    solvers = [
        conjugate_gradients(assembled(form, space, bcs), context) for form in (laplacian, clamped_biharmonic)
    ]
    counts = [iterations_to_recover(ksp) for ksp in 2 * solvers]
    assert counts[:2] == counts[2:]
    solvers[0].destroy()
    (a, b), (of_a, of_b) = (solvers[1].getOperators()[0].createVecs() for _ in range(2))
    a.setRandom()
    b.array_w[:] = np.sin(np.arange(b.local_size))
    solvers[1].pc.apply(a, of_a)
    solvers[1].pc.applyTranspose(b, of_b)
    assert of_a.dot(b) == pytest.approx(of_b.dot(a), rel=1e-8)


@pytest.mark.parallel
def test_pure_neumann_conditions_with_a_null_space():
    space = lagrange(square(24))
    matrix = assembled(laplacian, space)
    constants = PETSc.NullSpace().create(constant=True, comm=COMM)
    matrix.setNullSpace(constants)
    ksp = conjugate_gradients(matrix, vi4.Preconditioner(space))
    (wanted, load), found = matrix.createVecs(), matrix.createVecRight()
    wanted.setRandom()
    constants.remove(wanted)
    matrix.mult(wanted, load)
    ksp.solve(load, found)
    assert ksp.getIterationNumber() <= 10 and largest(found.array_r - wanted.array_r) < 1e-6
    ksp.destroy()


@pytest.mark.parallel
def test_newton_with_a_jacobian_that_is_not_symmetric():
    """−∇·((1 + u²)∇u) = f, for a quadratic u."""
    space = lagrange(square(16))
    u, v, x = fem.Function(space), ufl.TestFunction(space), ufl.SpatialCoordinate(space.mesh)
    exact, edge = fem.Function(space), zero_on_boundary(space)[0].dof_indices()[0]
    exact.interpolate(lambda x: x[0] * x[1] + x[0] ** 2)
    given = x[0] * x[1] + x[0] ** 2
    residual = ufl.dot((1 + u**2) * ufl.grad(u) - (1 + given**2) * ufl.grad(given), ufl.grad(v)) * ufl.dx
    bcs = [fem.dirichletbc(exact, edge)]
    options = CG | {"ksp_type": "gmres", "pc_type": "python", "snes_rtol": 1e-12, "snes_stol": 0}
    problem = NonlinearProblem(residual, u, bcs=bcs, petsc_options_prefix="newton_", petsc_options=options)
    problem.solver.ksp.pc.setPythonContext(vi4.Preconditioner(space, bcs))
    u.x.array[:] = 0.5 * exact.x.array
    problem.solve()
    assert largest(u.x.array - exact.x.array) < 1e-9
    assert problem.solver.getLinearSolveIterations() <= 10 * problem.solver.getIterationNumber()


@pytest.mark.slow
@pytest.mark.parallel
@pytest.mark.parametrize("method", ["lobpcg", "krylovschur"])
def test_the_lowest_eigenvalue_by_slepc(method):
    SLEPc = pytest.importorskip("slepc4py.SLEPc")
    space = lagrange(square(20))
    bcs = zero_on_boundary(space)
    eps = SLEPc.EPS().create(COMM)
    mass = assembled(lambda u, v: u * v * ufl.dx, space, bcs, diag=1e-6)
    eps.setOperators(assembled(laplacian, space, bcs), mass)
    eps.setProblemType(SLEPc.EPS.ProblemType.GHEP)
    eps.setType(method)
    ksp = eps.getST().getKSP()
    if method == "krylovschur":
        eps.setTarget(0.0)
        eps.getST().setType("sinvert")
        ksp.setType("cg")
    ksp.pc.setType("python")
    ksp.pc.setPythonContext(vi4.Preconditioner(space, bcs))
    eps.solve()
    assert eps.getEigenvalue(0).real == pytest.approx(2 * np.pi**2, rel=1e-4)
    assert eps.getIterationNumber() <= 20
    eps.destroy()


@pytest.mark.parallel
def test_a_matrix_that_does_not_suit_is_refused_by_name_and_the_solver_goes_on():
    space = lagrange(square(12))
    bcs = zero_on_boundary(space)
    good, context = assembled(laplacian, space, bcs), vi4.Preconditioner(space, bcs)
    negated, shifted, spoilt = good.copy(), good.copy(), good.copy()
    negated.scale(-1)
    shifted.shift(-0.5)
    spoilt.scale(np.nan)
    ksp = conjugate_gradients(good, context)
    for matrix, words in [
        (negated, "positive definite"),
        (shifted, "positive definite"),
        (spoilt, "NaN"),
        (assembled(laplacian, space), "same bcs"),
        (PETSc.Mat().createConstantDiagonal(good.sizes, 1.0, COMM), "of type constantdiagonal"),
    ]:
        ksp.setOperators(matrix)
        assert words in reason_for_refusing(ksp)
        ksp.setOperators(good)
        assert iterations_to_recover(ksp) <= 8
    coarser = lagrange(square(5))
    other = conjugate_gradients(assembled(laplacian, coarser), context)
    assert "121 rows and 121 columns, where the space has 625" in reason_for_refusing(other)
    ksp.destroy()
    other.destroy()


@pytest.mark.slow
@pytest.mark.parallel
def test_on_an_interval_too_small_a_penalty_is_refused_but_a_null_space_is_not():
    """The factors would leave unknowns out, and a norm that they precondition would hide the error."""
    space = lagrange(mesh.create_unit_interval(COMM, 500))
    bcs = zero_on_boundary(space)
    weak = assembled(lambda u, v: vi4.c0ip_form(u, v, penalty=0.9), space, bcs)
    ksp = conjugate_gradients(weak, vi4.Preconditioner(space))
    assert "positive definite" in reason_for_refusing(ksp)
    free = assembled(laplacian, space)
    free.setNullSpace(PETSc.NullSpace().create(constant=True, comm=COMM))
    ksp.setOperators(free)
    (wanted, load), found = free.createVecs(), free.createVecRight()
    wanted.setRandom()
    free.getNullSpace().remove(wanted)
    free.mult(wanted, load)
    ksp.solve(load, found)
    assert ksp.getIterationNumber() <= 3 and largest(found.array_r - wanted.array_r) < 1e-6
    ksp.destroy()


@pytest.mark.parallel
def test_a_matrix_that_rounding_has_spoilt_is_warned_of():
    def beam(cells):
        space = lagrange(mesh.create_unit_interval(COMM, cells))
        return under_unit_load(clamped_biharmonic, space, zero_on_boundary(space))

    assert largest(beam(1000).solve().x.array) == pytest.approx(1 / 384, rel=1e-4)
    with pytest.warns(UserWarning, match=r"rounding errors .* by [1-5]\.\d% or more.*VIProblem"):
        beam(10_000).solve()


def test_one_cycle_in_place_of_a_solve_is_warned_of():
    space = lagrange(square(12))
    with pytest.warns(UserWarning, match='"preonly", one cycle'):
        under_unit_load(laplacian, space, zero_on_boundary(space), ksp_type="preonly").solve()


def test_other_spaces_and_conditions_are_refused_by_name():
    domain = square(2)
    scalar = basix.ufl.element("Lagrange", "triangle", 2)
    mixed = fem.functionspace(domain, basix.ufl.mixed_element([scalar, scalar]))
    elements = ("DG", 2), ("Lagrange", 2, (2,)), ("N1curl", 1), ("CR", 1)
    for space in *(fem.functionspace(domain, each) for each in elements), mixed, mixed.sub(0):
        with pytest.raises(ValueError, match="Preconditioner must be a scalar, continuous Lagrange space"):
            vi4.Preconditioner(space)
    with pytest.raises(TypeError, match="not Mesh"):
        vi4.Preconditioner(domain)
    with pytest.raises(ValueError, match="another space"):
        vi4.Preconditioner(lagrange(domain), zero_on_boundary(lagrange(domain, 1)))


def test_a_flat_mesh_may_have_three_coordinates_but_a_curved_one_may_not():
    flat = square(12, comm=MPI.COMM_SELF)
    cells, points = flat.geometry.dofmaps[0].astype(np.int64), flat.geometry.x.copy()
    geometry = basix.ufl.element("Lagrange", "triangle", 1, shape=(3,))
    space = lagrange(mesh.create_mesh(MPI.COMM_SELF, cells, ufl.Mesh(geometry), points), 1)
    bcs = zero_on_boundary(space)
    ksp = conjugate_gradients(assembled(laplacian, space, bcs), vi4.Preconditioner(space, bcs))
    assert iterations_to_recover(ksp) <= 8
    space.mesh.geometry.x[:, 2] = space.mesh.geometry.x[:, 0] ** 2
    with pytest.raises(ValueError, match="not planar"):
        vi4.Preconditioner(space)
