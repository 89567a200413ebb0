"""Supports of every kind, at any angle, on elements whose unknowns include derivatives."""

import numpy as np
import pytest
import ufl
from dolfinx import fem

import dolfinx_vi4 as vi4
from cases import COMM, disc, largest, square
from cases.calculus import Edges, Polynomial, at_vertices, inside, norm
from cases.elements import ELEMENTS, Frame, cell_of, distorted, with_derivatives
from cases.internals import discrete_of


def peak(problem):
    return largest(at_vertices(problem.solve(vi4.ActiveSet())).value)


def count(problem):
    return COMM.allreduce(len(discrete_of(problem).subspace.unknowns))


# The largest deflections of the unit square under unit pressure, from the series of Navier and Lévy.
KIRCHHOFF = {
    "clamped": (lambda frame: [vi4.Clamped()], 1.265319087e-3),
    "simply supported": (lambda frame: [vi4.SimplySupported()], 4.062352661e-3),
    "two sides free": (lambda frame: [vi4.SimplySupported(frame.line(0, 0, 1))], 1.5011256976e-2),
}


@pytest.mark.study
@pytest.mark.parametrize("case", KIRCHHOFF)
@pytest.mark.parametrize(
    ("name", "n", "tolerance"), [("Morley", 48, 1e-2), ("Argyris", 12, 1e-6), ("BFS", 16, 2e-5)]
)
def test_kirchhoff_plates_at_an_angle(name, n, tolerance, case):
    frame, (supports, deflection) = Frame(angle=np.pi / 2 if name == "BFS" else 0.6), KIRCHHOFF[case]
    domain = frame.place(square(n, cell_of(name)))
    problem = vi4.PlateProblem(domain, 1, supports=supports(frame), poisson=0.3, element=ELEMENTS[name])
    assert peak(problem) == pytest.approx(deflection, rel=tolerance)


def mixed_supports(frame):
    """Two kinds meet in line at (0, ½) and at a corner; a hinge crosses the plate to a free side."""
    return [
        vi4.SimplySupported(
            lambda x: frame.line(0, 0)(x) | frame.line(1, 0.5)(x) & (frame.local(x)[0] > 0.4)
        ),
        vi4.Clamped(lambda x: frame.line(0, 0)(x) & (frame.local(x)[1] > 0.49)),
        vi4.Clamped(frame.line(1, 0)),
    ]


@pytest.mark.key
@with_derivatives
def test_angle_unit_and_position_do_not_matter(name):
    angle = np.pi if name == "BFS" else 1.0
    answers = []
    for frame in (Frame(), Frame(angle, scale=1e-6), Frame(angle, scale=1e3), Frame(angle, shift=1e7)):
        domain = frame.place(square(4, cell_of(name)))
        problem = vi4.PlateProblem(domain, 1, supports=mixed_supports(frame), element=ELEMENTS[name])
        answers.append((count(problem), peak(problem) / frame.scale**4))
    assert np.array(answers) == pytest.approx(np.tile(answers[0], (4, 1)), rel=1e-6)


def test_sides_stay_straight_in_a_file_of_seven_digits():
    domain = Frame(angle=0.6).place(square(12))
    domain.geometry.x[:] = domain.geometry.x.astype(np.float32)
    problem = vi4.PlateProblem(domain, 1, supports=[vi4.SimplySupported()], element=vi4.Argyris())
    assert peak(problem) == pytest.approx(KIRCHHOFF["simply supported"][1], rel=1e-5)


@pytest.mark.key
@pytest.mark.parametrize(
    ("support", "on_sides", "at_corners", "on_edges"),
    [(vi4.Clamped(), 1, 0, 0), (vi4.SimplySupported(), 3, 1, 1)],
)
def test_argyris_loses_no_more_than_the_supports_fix(support, on_sides, at_corners, on_edges):
    n = 5
    domain = Frame(angle=2.0, shear=1.5).place(distorted("Argyris", n))
    within = 6 * (n - 1) ** 2 + 3 * n**2 - 2 * n
    expected = within + 4 * ((n - 1) * on_sides + at_corners + n * on_edges)
    assert count(vi4.PlateProblem(domain, supports=[support], element=vi4.Argyris())) == expected


@pytest.mark.key
@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("name", ["Argyris", "BFS"])
def test_mixed_supports_hold_along_whole_edges(name, seed):
    frame = Frame() if name == "BFS" else Frame(*np.random.default_rng(seed).uniform(-1, 1, 2))
    shape = Polynomial(3, seed=seed)
    hinged, *clamped = (support.where for support in mixed_supports(frame))
    supports = [vi4.SimplySupported(hinged, shape), *(frame.clamped_to(shape, where) for where in clamped)]
    domain = frame.place(square(6, cell_of(name)))
    edges = Edges(
        vi4.PlateProblem(domain, 1e3, supports=supports, element=ELEMENTS[name]).solve(vi4.ActiveSet())
    )
    x = edges.first.x
    gaps, turns = edges.first.value - shape(x), edges.slope - (shape.gradient(x) * edges.normal).sum(axis=0)
    built_in = (clamped[0](x) | clamped[1](x)).all(axis=1)
    free_to_turn = (frame.line(0, 0)(x) | hinged(x) & (frame.local(x)[0] > 0.5)).all(axis=1) & ~built_in
    assert max(largest(gaps[built_in | free_to_turn]), largest(turns[built_in])) < 1e-11
    assert largest(turns[free_to_turn]) > 0.1


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("name", "n", "tolerance"), [("Morley", 48, 2e-2), ("Argyris", 4, 1e-9), ("BFS", 4, 1e-9)]
)
def test_two_spans_over_an_inner_line(name, n, tolerance):
    frame = Frame(angle=0 if name == "BFS" else 0.6)
    domain = frame.place(square(n, cell_of(name)))
    problem = vi4.PlateProblem(
        domain, 1, supports=[vi4.SimplySupported(frame.line(0, 0, 0.5, 1))], element=ELEMENTS[name]
    )
    found = at_vertices(problem.solve(vi4.ActiveSet()))
    # With ν = 0 each span is a beam of length ½, hinged at its outer end and clamped by symmetry.
    s = 0.5 - np.abs(frame.local(found.x)[0] - 0.5)
    beam = s * (0.5**3 - 1.5 * s**2 + 2 * s**3) / 48
    assert largest(found.value - beam) < tolerance * largest(beam)


@pytest.mark.slow
@pytest.mark.parallel
@with_derivatives
def test_data_of_every_kind_and_changes_to_them(name):
    frame = Frame() if name == "BFS" else Frame(angle=0.4, shear=0.7)
    domain = frame.place(distorted(name, 4))
    shape, level = fem.Function(fem.functionspace(domain, ("Lagrange", 2))), fem.Constant(domain, 0.0)
    slope = ufl.dot(ufl.grad(shape), ufl.FacetNormal(domain))
    bent = vi4.PlateProblem(domain, supports=[vi4.Clamped(value=shape, slope=slope)], element=ELEMENTS[name])
    raised = vi4.PlateProblem(domain, supports=[vi4.Clamped(value=level)], element=ELEMENTS[name])
    for seed in (1, 2):
        shape.interpolate(Polynomial(2, seed=seed))
        level.value = seed
        assert largest(inside(bent.solve(vi4.ActiveSet())).value - inside(shape).value) < 1e-10
        assert largest(raised.solve(vi4.ActiveSet()).x.array - seed) < 1e-10


@pytest.mark.parametrize("name", ["Argyris", "BFS"])
def test_values_win_where_slopes_contradict_them(name):
    problem = vi4.PlateProblem(
        square(4, cell_of(name)), supports=[vi4.Clamped(slope=1)], element=ELEMENTS[name]
    )
    edges = Edges(problem.solve(vi4.ActiveSet()))
    away_from_corners = edges.on_boundary & (np.abs(edges.first.x - 0.5).min(axis=0) < 0.25).all(axis=1)
    assert largest(edges.first.value[edges.on_boundary]) < 1e-13
    assert largest(edges.slope[away_from_corners] - 1) < 1e-12


def test_morley_tends_to_the_simply_supported_disc():
    problem = vi4.PlateProblem(
        disc(16), 1, supports=[vi4.SimplySupported()], poisson=0.3, element=vi4.Morley()
    )
    assert peak(problem) == pytest.approx(5.3 / (64 * 1.3), rel=5e-3)


@pytest.mark.parallel
def test_argyris_warns_of_a_simply_supported_curve():
    with pytest.warns(UserWarning, match="followed a curve"):
        vi4.PlateProblem(disc(3), 1, supports=[vi4.SimplySupported()], element=vi4.Argyris())


@pytest.mark.parallel
def test_morley_finds_the_optimal_control_on_a_disc():
    def state(x):
        """It vanishes on the circle with its Laplacian, and its bilaplacian is 64."""
        return (1 - x[0] ** 2 - x[1] ** 2) * (3 - x[0] ** 2 - x[1] ** 2)

    errors = []
    for domain in (disc(6), disc(12)):
        problem = vi4.ControlProblem(domain, lambda x: state(x) + 64, beta=1, element=vi4.Morley())
        found = inside(problem.solve(vi4.ActiveSet()))
        errors.append(norm(domain, found.value - state(found.x)))
    assert np.log2(errors[0] / errors[1]) == pytest.approx(2, abs=0.3)
