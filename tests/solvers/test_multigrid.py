"""Each part of the multigrid method against a naive version, on any number of ranks."""

from fractions import Fraction
from itertools import permutations

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import pytest
from scipy import linalg, sparse

import dolfinx_vi4 as vi4
from cases import COMM, hard_plates, paper_plate, robustness
from cases import hard_meshes as domains
from cases.internals import discrete_of
from cases.problems import PROBLEMS
from dolfinx_vi4.linalg.blocks import from_entries
from dolfinx_vi4.parallel.halo import Halo
from dolfinx_vi4.solvers.conjugate_gradients import ConjugateGradients
from dolfinx_vi4.solvers.multilevel.multigrid import grids
from dolfinx_vi4.solvers.multilevel.multigrid.fine_smoother import BlockSmoother
from dolfinx_vi4.solvers.multilevel.multigrid.hierarchy import Hierarchy
from dolfinx_vi4.solvers.multilevel.multigrid.mesh_survey import survey
from dolfinx_vi4.solvers.multilevel.multigrid.smoother import Smoother
from dolfinx_vi4.system.operator import IndefiniteError


@pytest.fixture(scope="module")
def graded():
    """An operator whose grids have hanging nodes, and its hierarchy."""
    problem = paper_plate(domains.graded(44), vi4.C0IP())
    operator = discrete_of(problem).system().operator
    hierarchy = Hierarchy(operator.rows, operator.unknowns)
    assert len(hierarchy.transfers) >= 2
    yield operator, hierarchy
    hierarchy.destroy()


def gathered(matrix, columns):
    """A distributed block matrix, whole on every rank, from its owned rows and the halo of its columns."""
    block = {1: (1, 1), 2: (1, 4), 3: (4, 4)}[matrix.values.ndim]
    data = matrix.values.reshape(-1, *block), columns.to_global(matrix.columns), matrix.indptr.astype(int)
    shape = matrix.height * block[0], columns.ranges[-1] * block[1]
    return sparse.vstack(COMM.allgather(sparse.bsr_array(data, shape).tocsr())).tocsr()


def whole(vector, halo):
    return np.concatenate(COMM.allgather(vector[: halo.owned])).ravel()


def noise(smoother, seed):
    vector = smoother.zeros()
    owned = vector[: smoother.halo.owned]
    owned[:] = np.random.default_rng([seed, COMM.rank]).normal(size=owned.shape)
    return vector


@pytest.mark.key
def test_updated_galerkin_matrices_equal_fresh_truncated_products(graded):
    operator, hierarchy = graded
    fine = operator.rows.halo
    for seed, share in enumerate([0.3, 0.02, 0.0]):
        rng = np.random.default_rng([seed, COMM.rank])
        active = rng.random(fine.owned) < share
        hierarchy.truncate(active)
        springs = operator.diagonal * (rng.random(fine.owned) < share)
        hierarchy.set_added_diagonal(springs)
        free = sparse.diags_array(1.0 - whole(active, fine))
        matrix = gathered(operator.rows.matrix, fine) + sparse.diags_array(whole(springs, fine))
        expected = free @ matrix @ free
        for level, transfer in enumerate(hierarchy.transfers, 1):
            prolongation = gathered(transfer.prolongation, transfer.coarse)
            expected = prolongation.T @ expected @ prolongation
            x = noise(hierarchy.smoothers[level], seed)
            product = expected @ whole(x, transfer.coarse)
            found = -whole(hierarchy.negated_product(level, x), transfer.coarse)
            assert found == pytest.approx(product, abs=1e-11 * abs(product).max())


@pytest.mark.key
@pytest.mark.parametrize(
    "domain",
    [lambda: domains.graded(44), lambda: domains.rectangle(6, 40), lambda: domains.square(1)],
    ids=["two grids", "lines", "one unknown"],
)
def test_an_updated_hierarchy_acts_as_a_fresh_one(domain):
    problem = paper_plate(domain(), vi4.C0IP())
    operator = discrete_of(problem).system().operator
    rng, count = np.random.default_rng([2, COMM.rank]), len(operator.unknowns)
    other, scale = operator.matrix.copy(), operator.matrix.createVecLeft()
    scale.array_w[:] = 2 + np.sin(3 * operator.unknowns.points.sum(axis=1))
    other.diagonalScale(scale, scale)
    residual = rng.normal(size=count)

    def applied(hierarchy, seed):
        """Before and after a truncation and an added diagonal."""
        rng, plain = np.random.default_rng([seed, COMM.rank]), hierarchy.apply(residual)
        hierarchy.truncate(rng.random(count) < 0.1)
        hierarchy.set_added_diagonal(operator.diagonal * (rng.random(count) < 0.1))
        truncated = hierarchy.apply(residual * ~hierarchy.is_active)
        assert not truncated[hierarchy.is_active].any()
        return [np.concatenate(COMM.allgather(each)) for each in (plain, truncated)]

    updated, fresh = Hierarchy(operator.rows, operator.unknowns), Hierarchy(other, operator.unknowns)
    first, transfers = applied(updated, 0), list(updated.transfers)
    for matrix, seed, expected in (other, 1, applied(fresh, 1)), (operator.rows, 0, first):
        updated.update(matrix)
        for found, wanted in zip(applied(updated, seed), expected, strict=True):
            assert found == pytest.approx(wanted, abs=1e-7 * abs(wanted).max())
    assert updated.transfers == transfers
    for each in updated, fresh, other, scale:
        each.destroy()


@pytest.mark.parallel
def test_a_matrix_that_does_not_fit_is_refused_and_changes_nothing(graded):
    operator, hierarchy = graded
    count = len(operator.unknowns)
    residual = np.where(hierarchy.is_active, 0.0, 1.0)
    before = hierarchy.apply(residual)

    def identity(size):
        rows = sparse.eye_array(COMM.allreduce(size), format="csr")[COMM.scan(size) - size :][:size]
        return PETSc.Mat().createAIJ(
            [(size, None)] * 2, csr=(rows.indptr, rows.indices, rows.data), comm=COMM
        )

    negated = operator.matrix.copy()
    negated.scale(-1)
    for matrix, error, message in [
        (identity(count + (COMM.rank == 0)), ValueError, r"rows and \d+ columns on a rank with"),
        (identity(count), ValueError, "pattern of entries has changed"),
        (negated, IndefiniteError, "not positive definite"),
    ]:
        with pytest.raises(error, match=message):
            hierarchy.update(matrix)
        matrix.destroy()
    assert np.array_equal(hierarchy.apply(residual), before)


@pytest.mark.key
def test_sweeps_are_gauss_seidel_in_some_order():
    problem = paper_plate(domains.disc(9), vi4.C0IP())
    operator = discrete_of(problem).system().operator
    halo = operator.rows.halo
    smoother = Smoother(operator.rows.matrix, halo)
    phase = np.where(smoother._turn[: halo.owned] < smoother._early, 0, smoother._colour)
    order = np.lexsort([whole(smoother._turn, halo), whole(phase, halo)])
    matrix = gathered(operator.rows.matrix, halo).toarray()[np.ix_(order, order)]
    load = noise(smoother, 0)
    b = whole(load, halo)[order]

    x, residual = smoother.zeros(), load.copy()
    smoother.forward(x, residual)
    expected = linalg.solve_triangular(matrix, b, lower=True)
    assert whole(x, halo)[order] == pytest.approx(expected, abs=1e-12 * abs(expected).max())
    assert whole(residual, halo)[order] == pytest.approx(b - matrix @ expected, abs=1e-11)

    smoother.backward(x, load)
    expected += linalg.solve_triangular(matrix, b - matrix @ expected)
    assert whole(x, halo)[order] == pytest.approx(expected, abs=1e-12 * abs(expected).max())


@pytest.mark.key
def test_block_sweeps_are_multiplicative_schwarz():
    """Against dense solves on the same lines, in some order. The lines cross the ranks."""
    problem = paper_plate(domains.rectangle(4, 24), vi4.C0IP())
    operator = discrete_of(problem).system().operator
    halo, rng = operator.rows.halo, np.random.default_rng([0, COMM.rank])
    _, _, blocks, is_covered = survey(operator.unknowns)
    lines = [np.split(members, bounds[1:-1]) for members, bounds in COMM.allgather(blocks) if len(members)]
    lines = [line for part in lines for line in part]
    assert is_covered and len(lines) == 5
    smoother = BlockSmoother(operator.rows, blocks, operator.diagonal)
    diagonal = np.where(
        rng.random(halo.owned) < 0.1, np.inf, rng.choice([1, 2], halo.owned) * operator.diagonal
    )
    smoother.set_diagonal(diagonal)
    matrix, diagonal = gathered(operator.rows.matrix, halo).toarray(), whole(diagonal, halo)
    is_free = np.isfinite(diagonal)
    np.fill_diagonal(matrix, np.where(is_free, diagonal, 0))
    load = halo.extended(rng.normal(size=halo.owned))
    load[halo.owned :] = 0

    def relaxed(order):
        x = np.zeros(len(matrix))
        for line in (lines[k][is_free[lines[k]]] for k in order):
            x[line] += np.linalg.solve(matrix[np.ix_(line, line)], b[line] - matrix[line] @ x)
        return x

    b, x, residual = whole(load, halo), np.zeros(halo.size), load.copy()
    smoother.forward(x, residual)
    found = whole(x, halo)
    order = min(permutations(range(5)), key=lambda order: abs(relaxed(order) - found).max())
    assert found == pytest.approx(relaxed(order), abs=1e-9 * abs(found).max())
    assert whole(residual, halo)[is_free] == pytest.approx((b - matrix @ found)[is_free], abs=1e-8)
    smoother.backward(x, load)
    assert whole(x, halo) == pytest.approx(relaxed(order + order[::-1]), abs=1e-9 * abs(found).max())
    smoother.destroy()


@pytest.mark.key
def test_point_sweeps_leave_active_rows_alone():
    problem = paper_plate(domains.disc(9), vi4.C0IP())
    operator = discrete_of(problem).system().operator
    halo = operator.rows.halo
    is_active = np.random.default_rng([1, COMM.rank]).random(halo.owned) < 0.4
    smoother = Smoother(operator.rows.matrix, halo)
    smoother.set_diagonal(operator.diagonal, is_active)
    turns, is_active = whole(smoother._turn, halo), whole(is_active, halo)
    phase = np.where(smoother._turn[: halo.owned] < smoother._early, 0, smoother._colour)
    order = np.lexsort([turns, whole(phase, halo)])
    order = order[~is_active[order]]
    matrix, load = gathered(operator.rows.matrix, halo).toarray(), noise(smoother, 0)
    b, expected, x = whole(load, halo), np.zeros(len(matrix)), smoother.zeros()
    for is_forward in (True, False, True):
        residual = np.pad((b - matrix @ expected)[halo.first :][: halo.owned], (0, len(halo.ghosts)))
        rest = (b - matrix @ expected)[order]
        expected[order] += linalg.solve_triangular(matrix[np.ix_(order, order)], rest, lower=is_forward)
        if is_forward:
            smoother.forward(x, residual)
            assert whole(residual, halo) == pytest.approx(b - matrix @ expected, abs=1e-11)
        else:
            smoother.backward(x, load)
        assert is_active.any() and not whole(x, halo)[is_active].any()
        assert whole(x, halo) == pytest.approx(expected, abs=1e-12 * abs(expected).max())


@pytest.mark.key
def test_the_product_with_a_sparse_vector_misses_no_row(graded):
    operator, _ = graded
    halo, rng = operator.rows.halo, np.random.default_rng([0, COMM.rank])
    matrix = gathered(operator.rows.matrix, halo)
    x = rng.normal(size=halo.owned) * (rng.random(halo.owned) < 0.02)
    expected = matrix @ whole(x, halo)
    assert whole(operator.apply(x), halo) == pytest.approx(expected, abs=1e-13 * abs(expected).max())


@pytest.mark.parametrize("seed", range(20))
def test_the_error_bounds_of_conjugate_gradients_hold(seed):
    rng = np.random.default_rng(seed)
    least = rng.uniform(0.05, 0.6)
    eigenvalues = least + (1 - least) * rng.beta(*rng.uniform(0.1, 3, 2), size=60)
    exact = rng.normal(size=60) * eigenvalues ** rng.uniform(-3, 3)
    cg = ConjugateGradients(MPI.COMM_SELF, lambda x: eigenvalues * x, np.copy, eigenvalues * exact)
    for _ in range(6):
        cg.step()
        error = np.sqrt(eigenvalues @ (exact - cg.x) ** 2)
        assert error <= cg.error_bound_below_one(least) <= cg.error_bound(least)


def test_a_change_outside_the_pattern_is_refused():
    halo = Halo(MPI.COMM_SELF, 3, np.zeros(0, int))
    tiles = np.tile(np.eye(4), (5, 1, 1))
    smoother = Smoother(from_entries(np.array([0, 0, 1, 1, 2]), np.array([0, 1, 0, 1, 2]), tiles, 3), halo)
    with pytest.raises(IndexError, match="outside the pattern"):
        smoother.add(from_entries(np.array([1, 2]), np.array([0, 0]), tiles[:2], 3))
    halo.destroy()


@pytest.mark.key
def test_the_cycle_is_symmetric_and_positive(graded):
    _, hierarchy = graded
    smoother = hierarchy.smoothers[0]
    hierarchy.truncate(np.zeros(smoother.halo.owned, bool))
    a, b = noise(smoother, 1), noise(smoother, 2)
    solved_a, solved_b = (whole(hierarchy.cycle(0, each), smoother.halo) for each in (a, b))
    a, b = whole(a, smoother.halo), whole(b, smoother.halo)
    assert a @ solved_a > 0
    assert abs(a @ solved_b - b @ solved_a) < 1e-7 * (a @ solved_a)


@pytest.mark.parallel
@pytest.mark.parametrize("element", [vi4.C0IP(), vi4.Argyris()], ids=str)
def test_graded_grids_reproduce_every_bicubic(element):
    problem = paper_plate(domains.graded(20), element)
    unknowns = discrete_of(problem).subspace.unknowns
    grid = grids.GradedGrid.first(COMM, unknowns, *survey(unknowns)[:2])
    sites = grid.sites
    assert COMM.allreduce(sites.grades.max(), MPI.MAX) >= 3
    coefficients = np.random.default_rng(0).normal(size=(4, 4))

    def derivative(points, order, unit):
        polynomial = np.polynomial.polynomial
        derived = coefficients
        for axis in (0, 1):
            derived = polynomial.polyder(derived, order[axis], 1 / (grid.cells[axis] * unit[axis]), axis)
        return polynomial.polyval2d(*(points / grid.cells).T, derived)

    def samples(at):
        derivatives = np.column_stack([derivative(at.points, order, at.unit) for order in grids.DERIVATIVES])
        return np.einsum("nrk,nk->nr", at.functionals, derivatives).ravel()

    matrix, nodes = grids.interpolation(COMM, sites)
    terms = (matrix.values * samples(grids.Sites.of_nodes(nodes, 2)).reshape(-1, 4)[matrix.columns]).sum(
        axis=1
    )
    assert np.bincount(matrix.row_of_entries(), terms) == pytest.approx(samples(sites), abs=1e-5)


@pytest.mark.parallel
def test_the_residual_is_exact_where_a_plain_one_is_noise(graded):
    operator, _ = graded
    rows = operator.rows
    x = np.sin(operator.unknowns.points.sum(axis=1))
    load, extended = operator.apply(x), rows.halo.extended(x)
    residual = rows.residual(load, x)
    for row in range(0, len(x), 97):
        entries = range(rows.matrix.indptr[row], rows.matrix.indptr[row + 1])
        terms = (
            Fraction(rows.matrix.values[k]) * Fraction(extended[rows.matrix.columns[k]]) for k in entries
        )
        assert residual[row] == pytest.approx(float(Fraction(load[row]) - sum(terms)), rel=1e-10, abs=1e-20)


@pytest.mark.study
@pytest.mark.parametrize(
    "name",
    [
        *(pytest.param(name, marks=pytest.mark.parallel) for name in ("graded", "slit")),
        *("disc", "holes", "sheared", "stretched", "thin-obstacle", "zero-multipliers"),
    ],
)
def test_counts_on_hard_meshes_and_obstacles(name):
    problem = PROBLEMS[name](72)
    problem.solve()
    assert problem.report.iterations <= 7
    assert problem.report.cycles <= 28
    energy = problem.report.energy
    problem.solve(vi4.ActiveSet())
    assert energy == pytest.approx(problem.report.energy, rel=1e-12)


def test_a_plate_of_many_separate_parts():
    part = np.stack(np.meshgrid(*[np.linspace(0, 0.9, 4)] * 2), axis=-1).reshape(-1, 2)
    corners = np.arange(16).reshape(4, 4)[:3, :3].reshape(-1, 1)
    cells = np.vstack([corners + np.array([0, 1, 5]), corners + np.array([0, 5, 4])])
    points = np.vstack([part + shift for shift in np.ndindex(19, 19)])
    domain = domains.from_arrays(points, np.vstack([cells + 16 * k for k in range(19**2)]))
    many = vi4.PlateProblem(domain, 1e3, upper=0.1)
    one = vi4.PlateProblem(domains.from_arrays(part, cells), 1e3, upper=0.1)
    many.solve()
    one.solve(vi4.ActiveSet())
    assert many.report.energy == pytest.approx(19**2 * one.report.energy, rel=1e-11)


@pytest.mark.study
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    ("cause", "cycles"),
    [
        ("none: the unit square", 8),
        pytest.param("cells stretched 30 to 1", 12, marks=pytest.mark.key),
        ("a Delaunay mesh of random points, with slivers", 9),
        pytest.param("C0IP(4), refined at a corner and round the contact", 9, marks=pytest.mark.parallel),
        ("C0IP(4), halved 20 times towards a point load", 41),
        ("an inclusion 100 times stiffer", 19),
    ],
)
def test_cycles_are_those_of_the_manual(cause, cycles):
    assert robustness.counts(robustness.SLOW_CASES[cause]())[2] <= cycles + 4


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(8))
def test_random_hard_plates_take_few_cycles(seed):
    assert robustness.counts(hard_plates.random_plate(seed))[2] <= 40
