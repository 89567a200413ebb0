"""The elements' accuracy, and what they tell solvers about themselves."""

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import fem

import dolfinx_vi4 as vi4
from cases import (
    COMM,
    exact_control,
    from_arrays,
    largest,
    paper_control,
    paper_plate,
    perturbed_square,
    square,
    total,
)
from cases.calculus import Edges, Polynomial, inside, norm
from cases.elements import ELEMENTS, Frame, cell_of, distorted, second_order, with_derivatives
from cases.exact_solutions import A_CONTACT_FORCE, example_a, example_a_solution
from cases.internals import discrete_of
from dolfinx_vi4.system.unknowns import DERIVATIVES

DEGREES = {"P2": 2, "P3": 3, "Morley": 2, "Argyris": 5, "BFS": 3}
every_element = pytest.mark.parametrize("name", DEGREES)


def patch_error(name, domain, frame):
    shape = Polynomial(DEGREES[name], each_variable=name == "BFS")
    problem = vi4.PlateProblem(
        domain, shape.bilaplacian, supports=[frame.clamped_to(shape)], poisson=0.3, element=ELEMENTS[name]
    )
    found = inside(problem.solve(vi4.ActiveSet()))
    return largest(found.value - shape(found.x)) / largest(found.value)


# From an independent program with the element's closed-form basis.
@pytest.mark.study
@pytest.mark.parallel
@pytest.mark.parametrize(
    ("build", "n", "energy"),
    [
        (paper_plate, 16, -139.1588494078),
        (paper_plate, 32, -139.0999524713),
        (paper_control, 16, -0.9232021384),
        (paper_control, 32, -0.9223955082),
    ],
)
def test_bogner_fox_schmit_energies(build, n, energy):
    problem = build(square(n, "quadrilateral"), vi4.BognerFoxSchmit())
    problem.solve()
    assert problem.report.energy == pytest.approx(energy, rel=1e-9)


@pytest.mark.key
@every_element
def test_patch(name):
    frame = Frame() if name == "BFS" else Frame(angle=0.4, shear=0.7)
    assert patch_error(name, frame.place(distorted(name, 5)), frame) < 1e-10


@pytest.mark.key
@with_derivatives
def test_patch_when_a_rank_holds_no_cell(name):
    corners = [[0, 0], [1, 0], [0, 1], [1, 1]]
    cells = [[0, 1, 2, 3]] if name == "BFS" else [[0, 1, 2], [1, 2, 3]]
    assert patch_error(name, from_arrays(np.array(corners), np.array(cells), cell_of(name)), Frame()) < 1e-12


@pytest.mark.parallel
@with_derivatives
def test_patch_on_cells_numbered_in_any_direction(name):
    tidy = distorted(name, 4, comm=MPI.COMM_SELF)
    turns = (
        [[0, 1, 2, 3], [1, 3, 0, 2], [3, 2, 1, 0], [0, 2, 1, 3]] if name == "BFS" else [[1, 2, 0], [1, 0, 2]]
    )
    cells = tidy.geometry.dofmaps[0]
    cells = np.take_along_axis(cells, np.random.default_rng(0).choice(turns, len(cells)), axis=1)
    assert patch_error(name, from_arrays(tidy.geometry.x[:, :2], cells, cell_of(name)), Frame()) < 1e-11


@with_derivatives
def test_patch_on_cells_a_hundred_times_longer_than_wide(name):
    domain = distorted(name, 4)
    domain.geometry.x[:, 1] /= 100
    shape = Polynomial(DEGREES[name])

    def slope(x):
        return (shape.gradient(x) * Frame().normal(x * [[1], [100], [1]])).sum(axis=0)

    supports = [vi4.Clamped(value=shape, slope=slope)]
    u = vi4.PlateProblem(domain, shape.bilaplacian, supports=supports, element=ELEMENTS[name]).solve(
        vi4.ActiveSet()
    )
    # Stretching alone multiplies the condition number by 100⁴.
    assert largest(inside(u).value - shape(inside(u).x)) < 100**4 * np.finfo(float).eps


@pytest.mark.parametrize(
    ("name", "n", "energy_rate", "value_rate"),
    [("P2", 16, 1, 2), ("P3", 8, 2, 4), ("Morley", 8, 1, 2), ("Argyris", 6, 4, 6), ("BFS", 8, 2, 4)],
)
def test_rates_on_a_smooth_problem(name, n, energy_rate, value_rate):
    def wave(x):
        return np.sin(2 * x[0] + 3 * x[1])

    wave.gradient = lambda x: np.multiply.outer([2, 3], np.cos(2 * x[0] + 3 * x[1]))
    errors = []
    for cells in (n, 2 * n):
        domain = square(cells, cell_of(name))
        x = domain.geometry.x
        x[:, :2] += 0.05 * np.sin(2 * np.pi * x[:, :2])
        supports = [Frame().clamped_to(wave)]
        problem = vi4.PlateProblem(domain, lambda x: 169 * wave(x), supports=supports, element=ELEMENTS[name])
        found = inside(problem.solve(vi4.ActiveSet()))
        hessian = -np.multiply.outer(np.outer([2, 3], [2, 3]), wave(found.x))
        errors.append([norm(domain, found.hessian - hessian), norm(domain, found.value - wave(found.x))])
    rates = np.log2(np.divide(*errors))
    assert rates[0] == pytest.approx(energy_rate, abs=0.25)
    assert rates[1] == pytest.approx(value_rate, abs=0.5)


@pytest.mark.study
@every_element
def test_example_a_converges(name):
    errors = []
    for n in (4, 32):
        problem = example_a(square(n, cell_of(name), -0.5, 0.5), ELEMENTS[name])
        found = inside(problem.solve())
        errors.append(largest(found.value - example_a_solution(found.x)))
    # The third derivatives jump at the free boundary, so no element does much better than h².
    assert 1.6 < np.log2(errors[0] / errors[1]) / 3 < 3
    assert total(problem.contact_force) == pytest.approx(A_CONTACT_FORCE, rel=0.02)


@pytest.mark.slow
@every_element
def test_the_exact_control_example_converges(name):
    errors = []
    for n in (8, 32):
        domain = square(n, cell_of(name), exact_control.LOW, exact_control.HIGH)
        problem = exact_control.problem(domain, ELEMENTS[name])
        found = inside(problem.solve())
        misses = (
            found.value - exact_control.state(found.x),
            np.trace(found.hessian) + exact_control.control(found.x),
        )
        errors.append([norm(domain, miss) for miss in misses])
    state_rate, control_rate = np.log2(np.divide(*errors)) / 2
    # The multiplier on the circle limits every element to about h² in the state and h^1.5 in the control.
    assert 1.5 < state_rate < 2.5
    assert 0.9 < control_rate < 1.6
    assert total(problem.contact_force) == pytest.approx(exact_control.CONTACT_FORCE, rel=0.02)


@pytest.mark.study
@with_derivatives
@pytest.mark.parametrize("build", [pytest.param(paper_plate, marks=pytest.mark.parallel), paper_control])
def test_the_three_solvers_agree(name, build):
    domain = distorted(name, 8)
    reference = build(domain, ELEMENTS[name]).solve(vi4.ActiveSet()).x.array
    for solver in (vi4.MultilevelSchwarz(), vi4.AdditiveSchwarz((2, 2), acceleration="momentum")):
        assert largest(build(domain, ELEMENTS[name]).solve(solver).x.array - reference) < 1e-5


@pytest.mark.parallel
@with_derivatives
def test_the_solution_meets_its_bound_to_the_last_bit(name):
    problem = vi4.PlateProblem(distorted(name, 8), 1e4, upper=0.3, element=ELEMENTS[name])
    u = problem.solve()
    corners = u.x.array[u.function_space.dofmap.list[:, : 4 if name == "BFS" else 3]]
    assert largest(corners) == 0.3


@pytest.mark.key
@with_derivatives
def test_random_members_are_as_smooth_as_promised(name):
    problem = vi4.PlateProblem(distorted(name, 4), element=ELEMENTS[name])
    subspace = discrete_of(problem).subspace
    x = np.random.default_rng(COMM.rank).standard_normal(len(subspace.unknowns))
    u, values = fem.Function(subspace.carrier), subspace.extend(x)
    u.x.array[: len(values)] = values
    u.x.scatter_forward()
    edges = Edges(u)
    kinks = edges.first.gradient - edges.second.gradient
    slopes = edges.slope[edges.on_boundary]
    if name == "Morley":
        kinks, slopes = kinks @ edges.weights, slopes @ edges.weights
    assert max(largest(kinks), largest(slopes)) < 1e-12 * largest(edges.first.gradient)
    assert largest(subspace.sample(u) - x) < 1e-11


@pytest.mark.parallel
@with_derivatives
def test_unknowns_describe_themselves(name):
    frame = Frame() if name == "BFS" else Frame(angle=0.4, shear=0.7)
    supports = [vi4.Clamped(frame.line(0, 0)), vi4.SimplySupported(frame.line(1, 0, 1))]
    domain = frame.place(distorted(name, 4))
    problem = vi4.PlateProblem(domain, supports=supports, element=ELEMENTS[name])
    subspace = discrete_of(problem).subspace
    shape, u, unknowns = Polynomial(DEGREES[name]), fem.Function(subspace.carrier), subspace.unknowns
    u.interpolate(shape)
    derivatives = np.column_stack([shape(unknowns.points.T, *orders) for orders in DERIVATIVES])
    assert largest(subspace.sample(u) - (unknowns.functionals * derivatives).sum(axis=1)) < 1e-10
    assert not largest(unknowns.functionals[unknowns.is_vertex_value] - np.eye(6)[0])
    assert not largest(unknowns.functionals[~unknowns.is_vertex_value, 0])
    assert not largest(unknowns.supported_slopes != frame.line(0, 0)(unknowns.supported_points.T))


@pytest.mark.parallel
@pytest.mark.parametrize(("name", "widest"), [("Morley", 7 + 12), ("Argyris", 7 * 6 + 12), ("BFS", 9 * 4)])
def test_only_unknowns_of_one_cell_are_coupled(name, widest):
    problem = paper_plate(distorted(name, 6), ELEMENTS[name])
    system = discrete_of(problem).system()
    assert largest(np.diff(system.operator.matrix.getValuesCSR()[0])) == widest


@with_derivatives
def test_the_matrix_does_not_depend_on_the_length_unit(name):
    diagonals = []
    for scale in (1, 1e-6):
        problem = vi4.PlateProblem(Frame(scale=scale).place(distorted(name, 4)), element=ELEMENTS[name])
        diagonals.append(discrete_of(problem).system().operator.diagonal * scale**2)
    assert diagonals[0] == pytest.approx(diagonals[1], rel=1e-9)


def test_straight_cells_of_a_second_order_mesh_are_accepted():
    assert patch_error("Morley", second_order("Morley", 0), Frame()) < 1e-11


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("name", "build", "found"),
    [
        ("BFS", lambda: square(3), "has triangles"),
        ("BFS", lambda: perturbed_square(3, cell="quadrilateral", amount=1e-4), "general quadrilaterals"),
        ("BFS", lambda: Frame(angle=0.1).place(square(3, "quadrilateral")), "general quadrilaterals"),
        ("BFS", lambda: second_order("BFS", 0.1), "curved cells"),
        ("Morley", lambda: square(3, "quadrilateral"), "has rectangles. Use element=BognerFoxSchmit"),
        ("Argyris", lambda: second_order("Argyris", 0.1), "curved cells. Use element=C0IP"),
    ],
)
def test_unsuitable_meshes_are_refused(name, build, found):
    with pytest.raises(ValueError, match=found):
        vi4.PlateProblem(build(), element=ELEMENTS[name])


def test_rounding_does_not_act_as_a_foundation():
    def wave(x):
        return np.sin(np.pi * x[0]) * np.sin(np.pi * x[1])

    problem = vi4.PlateProblem(
        square(32), lambda x: 4 * np.pi**4 * wave(x), supports=[vi4.SimplySupported()], element=vi4.Argyris()
    )
    found = inside(problem.solve(vi4.ActiveSet()))
    # The discretisation error is 1e-10. An unmended matrix gives 3e-8.
    assert largest(found.value - wave(found.x)) < 1e-9


@pytest.mark.slow
@pytest.mark.parallel
@pytest.mark.filterwarnings("error::UserWarning")
def test_morley_warns_of_a_material_for_which_it_is_too_soft():
    def solve(n=16, **options):
        options = {"load": 1, "supports": [vi4.SimplySupported()]} | options
        return vi4.PlateProblem(square(n), element=vi4.Morley(), **options).solve()

    no_twist = vi4.Orthotropic(1, 1, 0, 0.005)
    for options in {"stiffness": no_twist}, {"poisson": -0.99, "supports": None}:
        with pytest.warns(UserWarning, match="Morley is far too soft.*C0IP"):
            solve(**options)
    # Navier's series.
    assert vi4.evaluate(solve(64, stiffness=no_twist), (0.5, 0.5)) == pytest.approx(8.121962e-3, rel=0.04)
    solve(stiffness=vi4.Orthotropic(1, 0.1, 0.02, 0.05))
    solve(4, poisson=0.5)
    solve(4, stiffness=no_twist, load=0, supports=[vi4.SimplySupported(value=lambda x: 1 + x[0])])
    solve(4, stiffness=no_twist, load=-1, supports=[], foundation=vi4.Winkler(10))
