"""Direct assembly, against DOLFINx's matrix of the same UFL forms."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, la
from dolfinx.fem.petsc import assemble_matrix
from scipy import sparse

import dolfinx_vi4 as vi4
from cases import COMM, from_arrays, largest, perturbed_square, square
from cases.internals import discrete_of
from cases.meshes import curved_disc, grid, line, quadratic_disc
from cases.periodic_meshes import periodic_square, sector
from dolfinx_vi4.assembly import (
    bilinear_form,
    discretisation,
    edge_matrices,
    matrix_sum,
    reference_tensors,
)
from dolfinx_vi4.linalg.rows import GlobalRows
from dolfinx_vi4.parallel.products import local_rows, multiply

SUPPORTS = [
    vi4.SimplySupported(line(0, 0), value=lambda x: 1 + x[1]),
    vi4.Clamped(line(1, 0)),
    vi4.Guided(line(0, 1)),
    vi4.Clamped(line(1, 0.5), interior=True),
]


def random_triangles(seed, n=4):
    """Uneven cells of both orientations, numbered at random. The lines of ``SUPPORTS`` stay straight."""
    rng = np.random.default_rng(seed)
    points, cells = grid(n)
    points += rng.uniform(-0.3, 0.3, points.shape) / n * (points % 0.5 > 0)
    order = rng.permutation(len(points))
    return from_arrays(points[order], rng.permuted(np.argsort(order)[rng.permutation(cells)], axis=1))


def random_parallelograms(seed, n=4):
    """A sheared grid of uneven rows and columns, whose cells start at any corner and run either way."""
    rng = np.random.default_rng(seed)
    x, y = np.linspace(0, 1, n + 1) + rng.uniform(-0.3, 0.3, (2, n + 1)) / n * (
        np.arange(n + 1) % (n // 2) > 0
    )
    points = np.array([(a + 0.4 * b, b) for a in x for b in y])
    firsts = [i * (n + 1) + j for i in range(n) for j in range(n)]
    cycles = [
        np.roll([k, k + 1, k + n + 2, k + n + 1], rng.integers(4))[:: rng.choice([-1, 1])] for k in firsts
    ]
    return from_arrays(points, np.array(cycles)[:, [0, 1, 3, 2]], "quadrilateral")


def jumping(x):
    return np.where(x[1] < 0.5, 1.0, 30.0)


def smooth(x):
    return 2 + np.sin(3 * x[0] + x[1])


def gathered(matrix):
    rows = sparse.vstack(COMM.allgather(local_rows(matrix)), format="csr")
    return rows.toarray()


def dolfinx_matrix(problem):
    """The carrier's."""
    unoptimised = {"cffi_extra_compile_args": ["-O0"]}
    total, *parts = map(
        assemble_matrix, fem.form(discrete_of(problem).discretisation.forms, jit_options=unoptimised)
    )
    total.assemble()
    for part in parts:
        part.assemble()
        total.axpy(1.0, part)
        part.destroy()
    return total


def check_against_dolfinx(problem, tolerance=1e-11):
    """The reduced matrix, the load that the supports' values cause, and the rows near the supports."""
    system, lift = discrete_of(problem).system(), discrete_of(problem).subspace.lift()
    subspace, whole = discrete_of(problem).subspace, dolfinx_matrix(problem)
    reduced = subspace.reduce(whole)
    ours, theirs = gathered(system.operator.matrix), gathered(reduced)
    scale = np.sqrt(np.diag(theirs))
    assert np.abs((ours - theirs) / scale / scale[:, None]).max() < tolerance
    close = {"rel": 1e-10, "abs": tolerance * scale.max() ** 2}
    assert system.lift_coupling == pytest.approx(subspace.restrict(multiply(whole, lift)), **close)
    u = np.random.default_rng(COMM.rank).random(len(lift))
    forces = (multiply(whole, u) - discrete_of(problem).discretisation.load())[
        discrete_of(problem).discretisation.near_supports
    ]
    assert discrete_of(problem).assembler.forces_near_supports(u) == pytest.approx(forces, **close)
    x = subspace.restrict(u)
    assert system.operator.apply(x) == pytest.approx(multiply(reduced, x), **close)
    whole.destroy()
    reduced.destroy()
    return ours


@pytest.fixture
def no_compiler(monkeypatch):
    """Make sure that it is the direct path which is compared."""
    monkeypatch.delattr(bilinear_form, "assemble_matrix")


@pytest.mark.study
@pytest.mark.key
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.usefixtures("no_compiler")
def test_quadratics_with_every_term(seed):
    rng = np.random.default_rng(seed)
    problem = vi4.PlateProblem(
        random_triangles(seed, 2 + 2 * seed),
        supports=SUPPORTS,
        stiffness=rng.uniform(1, 5),
        poisson=rng.uniform(-0.9, 0.5),
        foundation=vi4.Winkler(1e4 * rng.random()),
        tension=[[300, -70], [-70, 100]],
    )
    matrix = check_against_dolfinx(problem)
    assert np.array_equal(matrix, matrix.T)


def uneven(points):
    """Parallelograms of many sizes."""
    x, y = points.T + 0.1 * np.sin(2 * np.pi * points.T)
    return np.column_stack([x + 0.4 * y, y])


@pytest.mark.study
@pytest.mark.parametrize(
    ("axes", "cell", "place", "element"),
    [
        pytest.param((0, 1), "triangle", uneven, vi4.C0IP(), marks=pytest.mark.key),
        ((0,), "quadrilateral", uneven, vi4.C0IP()),
        ((0,), "triangle", sector, vi4.C0IP(3)),
        ((0,), "triangle", lambda points: points * (1 + points[:, ::-1]), vi4.C0IP()),
        ((0,), "triangle", lambda points: points * (1 + points[:, ::-1]), vi4.C0IP(2, 30.0)),
    ],
    ids=["torus", "quadrilaterals", "turned", "unequal sides", "given penalty"],
)
@pytest.mark.usefixtures("no_compiler")
def test_periodic_meshes(axes, cell, place, element):
    problem = vi4.PlateProblem(
        periodic_square(4, axes, cell, place, seed=0),
        supports=[] if len(axes) == 2 else None,
        stiffness=vi4.Orthotropic(3, 1, 0.4, 0.7, angle=0.5),
        foundation=vi4.Winkler(100),
        element=element,
    )
    check_against_dolfinx(problem)


@pytest.mark.study
@pytest.mark.parametrize(("degree", "penalty"), [(2, 7.0), (3, None), (4, 90.0), (5, None)])
@pytest.mark.usefixtures("no_compiler")
def test_any_degree_and_a_stiffness_that_jumps_or_varies(degree, penalty):
    for seed, stiffness in enumerate([jumping, smooth]):
        element = vi4.C0IP(degree, penalty and 5 * penalty)
        problem = vi4.PlateProblem(
            random_triangles(seed), supports=SUPPORTS, stiffness=stiffness, poisson=0.3, element=element
        )
        matrix = check_against_dolfinx(problem)
        assert np.array_equal(matrix, matrix.T)


@pytest.mark.slow
@pytest.mark.usefixtures("no_compiler")
def test_orthotropy_with_a_varying_foundation_and_tension():
    for seed, field in enumerate([jumping, smooth]):
        problem = vi4.PlateProblem(
            random_triangles(seed),
            supports=SUPPORTS[:3],
            stiffness=vi4.Orthotropic(field, 7, 0.6, 0.9, angle=lambda x, field=field: field(x) / 5),
            foundation=vi4.Winkler(lambda x, field=field: 1e4 * field(x)),
            tension=lambda x, field=field: 100 * field(x),
        )
        check_against_dolfinx(problem)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("degree", "stiffness"), [(2, vi4.Orthotropic(1, 7, 0.6, 0.9, angle=0.4)), (3, smooth)], ids=["Q2", "Q3"]
)
@pytest.mark.usefixtures("no_compiler")
def test_parallelograms(degree, stiffness):
    supports = [vi4.Clamped(line(1, 0), value=1), vi4.SimplySupported(line(1, 1))]
    for seed in range(2):
        domain = random_parallelograms(seed)
        check_against_dolfinx(
            vi4.PlateProblem(domain, supports=supports, stiffness=stiffness, element=vi4.C0IP(degree))
        )


@pytest.mark.study
@pytest.mark.parametrize(
    "element",
    [pytest.param(vi4.Morley(), marks=pytest.mark.parallel), vi4.Argyris(), vi4.BognerFoxSchmit()],
    ids=repr,
)
@pytest.mark.usefixtures("no_compiler")
def test_hermite_elements(element):
    domain = square(3, "quadrilateral") if isinstance(element, vi4.BognerFoxSchmit) else random_triangles(0)
    problem = vi4.PlateProblem(domain, supports=SUPPORTS[:2], poisson=0.3, element=element)
    # Argyris's functions for second derivatives have a million times less energy than the carrier's.
    check_against_dolfinx(problem, 1e-9 if isinstance(element, vi4.Argyris) else 1e-11)


@pytest.mark.parallel
@pytest.mark.usefixtures("no_compiler")
def test_batches_fit_together(monkeypatch):
    monkeypatch.setattr(reference_tensors, "_FACTORS_AT_ONCE", 200)
    monkeypatch.setattr(edge_matrices, "_EDGES_AT_ONCE", 7)
    check_against_dolfinx(vi4.PlateProblem(random_triangles(0), supports=SUPPORTS))


@pytest.mark.parallel
@pytest.mark.parametrize("enforce", ["vertices", "everywhere"])
@pytest.mark.usefixtures("no_compiler")
def test_unknowns_that_are_not_nodal_values(enforce):
    supports = [*SUPPORTS, vi4.PointSupport((0.7, 0.8), value=0.3)]
    check_against_dolfinx(vi4.PlateProblem(random_triangles(1), supports=supports, enforce=enforce))


@pytest.mark.parallel
@pytest.mark.usefixtures("no_compiler")
def test_a_plain_plate_compiles_no_form_and_makes_no_petsc_matrix(monkeypatch):
    monkeypatch.delattr(fem, "form")
    monkeypatch.delattr(GlobalRows, "to_petsc")
    problem = vi4.PlateProblem(square(32), 1)
    problem.solve()
    assert vi4.evaluate(problem.u, [(0.5, 0.5)]) == pytest.approx(0.00126532, rel=0.02)


@pytest.mark.study
@pytest.mark.parametrize(
    ("make", "element", "stiffness"),
    [
        pytest.param(random_triangles, vi4.C0IP(2), 3, marks=pytest.mark.key),
        (random_triangles, vi4.C0IP(4, 90), smooth),
        (random_parallelograms, vi4.C0IP(2), vi4.Orthotropic(1, 7, 0.6, 0.9, angle=0.4)),
    ],
)
def test_the_load_and_the_energy_of_given_slopes(make, element, stiffness, monkeypatch):
    supports = [vi4.Clamped(line(1, 0), slope=smooth), vi4.Guided(line(1, 1), slope=-2)]
    domain = make(0)
    direct = vi4.PlateProblem(domain, supports=supports, stiffness=stiffness, element=element)
    with monkeypatch.context() as patch:
        patch.delattr(fem, "form")
        ours = discrete_of(direct).system()
    monkeypatch.setattr(discretisation, "with_direct_load", lambda *_: [])
    compiled = vi4.PlateProblem(domain, supports=supports, stiffness=stiffness, element=element)
    theirs = discrete_of(compiled).system()
    assert largest(ours.load - theirs.load) < 1e-12 * largest(theirs.load)
    assert ours.energy_at_zero == pytest.approx(theirs.energy_at_zero, rel=1e-12)


@pytest.mark.study
@pytest.mark.key
@pytest.mark.parametrize("seed", range(2))
@pytest.mark.usefixtures("no_compiler")
def test_local_matrices_that_take_each_others_room(seed, monkeypatch):
    monkeypatch.setattr(matrix_sum, "_BATCH", 3 + seed)
    monkeypatch.setattr(matrix_sum, "_ROWS_AT_ONCE", 1 + 6 * seed)
    options = {"supports": SUPPORTS, "foundation": vi4.Winkler(1e4), "stiffness": smooth}
    matrix = check_against_dolfinx(vi4.PlateProblem(random_triangles(seed, 10), **options))
    assert np.array_equal(matrix, matrix.T)


@pytest.mark.key
def test_a_compiled_term_is_added_to_the_direct_ones():
    domain = random_triangles(0)
    check_against_dolfinx(
        vi4.PlateProblem(domain, supports=SUPPORTS, extra_form=lambda u, v: 1e4 * u * v * ufl.dx)
    )


@pytest.mark.key
@pytest.mark.usefixtures("no_compiler")
def test_ranks_may_own_nothing():
    domain = from_arrays(*grid(1))
    assert check_against_dolfinx(vi4.PlateProblem(domain)).shape == (1, 1)


@pytest.mark.study
@pytest.mark.parallel
@pytest.mark.usefixtures("no_compiler")
@pytest.mark.parametrize(
    ("make", "data"),
    [
        (lambda: quadratic_disc(1), {}),
        (
            lambda: perturbed_square(4, 0, "quadrilateral", 0.1),
            {"tension": 3, "foundation": vi4.Winkler(50), "element": vi4.C0IP(2, 40)},
        ),
        (
            lambda: curved_disc(2, 3),
            {"stiffness": vi4.Orthotropic(smooth, 2, 0.3, 0.7, 0.4), "element": vi4.C0IP(3)},
        ),
    ],
    ids=["curved", "skew", "orthotropic"],
)
def test_cells_that_are_not_affine(make, data):
    plate = vi4.PlateProblem(make(), supports=[vi4.Clamped(value=smooth, slope=smooth)], **data)
    check_against_dolfinx(plate)
    discrete = discrete_of(plate)
    form = discrete.energy.linear_form(ufl.TestFunction(discrete.subspace.carrier))
    theirs = fem.assemble_vector(fem.form(form))
    theirs.scatter_reverse(la.InsertMode.add)
    ours = discrete.discretisation.load()
    # UFL gives the load another rule than the matrix.
    assert largest(ours - theirs.array[: len(ours)]) < 1e-8 * largest(ours)
