"""adapt reaches the accuracy that is asked for, or says why it cannot."""

from functools import partial

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import dolfinx_vi4 as vi4
from cases import COMM, exact_control, exact_solutions, largest, square, total
from cases.exact_solutions import EXAMPLES, Example
from cases.meshes import line


def control_state(x, step=1e-4):
    """The state, zeros for its unused slopes, and its second derivatives by differences."""

    def at(i, j):
        return exact_control.state(x[:2] + step * np.array([[i], [j]]))

    xx, yy = ((at(i, j) - 2 * at(0, 0) + at(-i, -j)) / step**2 for i, j in ((1, 0), (0, 1)))
    xy = (at(1, 1) - at(1, -1) - at(-1, 1) + at(-1, -1)) / (2 * step) ** 2
    return np.array([at(0, 0), 0 * xx, 0 * xx, xx, xy, yy])


CONTROL = Example(exact_control.problem, partial(exact_solutions.square, half_side=4), control_state, mass=1)
KNOWN = EXAMPLES | {"control": CONTROL}


def rate(history):
    return np.polyfit(*np.log([(step.unknowns, step.estimate) for step in history[-3:]]).T, 1)[0]


@pytest.mark.study
@pytest.mark.parametrize(
    ("name", "tolerance", "most_unknowns"),
    [
        pytest.param("A", 1e-2, 2_000, marks=pytest.mark.key),
        ("A", 1e-3, 8_000),
        ("C", 1e-2, 10_000),
        ("D", 1e-2, 5_000),
        ("D", 1e-3, 20_000),
        ("point load", 3e-3, 8_000),
        ("control", 1e-2, 20_000),
    ],
)
def test_the_true_error_is_within_the_tolerance(name, tolerance, most_unknowns):
    fine = KNOWN[name].coarse().adapt(tolerance)
    estimate, error = fine.estimate_error().relative, KNOWN[name].true_error(fine.u)
    assert error <= estimate <= min(3 * error, tolerance)
    assert fine.history[-1].estimate == estimate
    assert fine.history[-1].unknowns <= most_unknowns
    if name == "D" and tolerance <= 1e-3:
        assert rate(fine.history) <= -1.3
    counts = COMM.allgather(fine.mesh.topology.index_map(2).size_local)
    assert max(counts) <= 1.2 * np.mean(counts)


# The skew, the clamped and the resting plate have values from series and Ritz's method, with D = 1.
@pytest.mark.slow
def test_morleys_skew_plate_has_its_moments():
    domain = square(4)
    x, y = domain.geometry.x[:, :2].T.copy()
    domain.geometry.x[:, :2] = np.column_stack([x + y * np.sqrt(3) / 2, y / 2])
    fine = vi4.PlateProblem(domain, 1, poisson=0.3, supports=[vi4.SimplySupported()]).adapt(1e-3)
    moments = vi4.evaluate(fine.moments, [(0.5 + np.sqrt(3) / 4, 0.25)]).reshape(2, 2)
    assert np.linalg.eigvalsh(moments) == pytest.approx([0.0108573, 0.0190620], rel=3e-3)


def test_cells_that_double_precision_cannot_cut_end_it():
    domain = square(2)
    x, y = domain.geometry.x[:, :2].T.copy()
    domain.geometry.x[:, :2] = np.column_stack([1e12 + x + y * np.sqrt(3) / 2, y / 2])
    with pytest.raises(vi4.NotConvergedError, match="Double precision"):
        vi4.PlateProblem(domain, 1, supports=[vi4.SimplySupported()]).adapt(1e-2)


@pytest.mark.slow
def test_the_clamped_square_has_its_edge_moment():
    fine = vi4.PlateProblem(square(4), 1, poisson=0.3).adapt(1e-3)
    assert vi4.evaluate(fine.moments, [(0, 0.5)]).ravel()[0] == pytest.approx(-0.051334, rel=3e-3)
    assert total(fine.support_reactions) == pytest.approx(-1, rel=1e-6)


@pytest.mark.slow
def test_the_resting_square_lifts_its_corners():
    fine = vi4.PlateProblem(square(4), -1, poisson=0.3, supports=[vi4.Resting()]).adapt(1e-3)
    assert vi4.evaluate(fine.u, [(0, 0), (1, 0)]).ravel() == pytest.approx([0.0007563] * 2, rel=3e-3)


@pytest.mark.parallel
def test_data_of_every_kind_follow_and_stay_live(capsys):
    domain = square(4, "quadrilateral")
    cells = domain.topology.index_map(2).size_global
    scale, load = fem.Constant(domain, 1.0), fem.Function(fem.functionspace(domain, ("DG", 0)))
    load.x.array[:] = 1
    sides = [mesh.locate_entities_boundary(domain, 1, line(0, position)) for position in (0, 1)]
    supports = [vi4.SimplySupported(np.concatenate(sides))]
    plate = vi4.PlateProblem(domain, load, stiffness=scale, poisson=0.3, supports=supports)
    fine = plate.adapt(1e-2, progress=True)
    # Lévy's series, for two supported and two free edges.
    assert vi4.evaluate(fine.u, [(0.5, 0.5)]).item() == pytest.approx(1.3093681302e-2, rel=1e-4)
    scale.value, load.x.array[:] = 4.0, 2.0
    assert vi4.evaluate(fine.solve(), [(0.5, 0.5)]).item() == pytest.approx(1.3093681302e-2 / 2, rel=1e-4)

    assert capsys.readouterr().out.count("unknowns") == (len(fine.history) if COMM.rank == 0 else 0)
    assert (type(fine), plate.history, plate.mesh.topology.index_map(2).size_global) == (
        type(plate),
        (),
        cells,
    )
    with pytest.raises(RuntimeError, match="needs a solution"):
        plate.estimate_error()


@pytest.mark.slow
def test_adapting_again_goes_on_and_compiles_nothing(monkeypatch):
    domain = square(4)
    fine = vi4.PlateProblem(domain, ufl.SpatialCoordinate(domain)[0]).adapt(0.2)
    monkeypatch.setattr("ffcx.codegeneration.jit._compile_objects", None)
    finer = fine.adapt(2e-3)
    assert finer.history[0].unknowns == fine.history[-1].unknowns
    assert len(finer.history) > 2


@pytest.mark.study
@pytest.mark.parametrize("element", [vi4.C0IP(2), vi4.Morley(), vi4.BognerFoxSchmit()], ids=repr)
def test_a_given_element_is_kept(element):
    example = EXAMPLES["A"]
    cell = "quadrilateral" if isinstance(element, vi4.BognerFoxSchmit) else "triangle"
    fine = example.problem(example.domain(4, cell), element=element).adapt(6e-2)
    assert fine.u.ufl_element() == example.problem(example.domain(4, cell), element=element).u.ufl_element()
    assert len(fine.history) > 1
    assert 1 <= fine.estimate_error().relative / example.true_error(fine.u) <= 3


def test_a_pin_between_the_nodes_is_found():
    def pin(x):
        return np.where(np.hypot(x[0] - 0.43, x[1] - 0.57) < 0.005, 0, -np.inf)

    fine = vi4.PlateProblem(square(4), -100, lower=pin).adapt(0.1)
    propped = vi4.PlateProblem(
        square(16), -100, element=vi4.C0IP(4), supports=[vi4.Clamped(), vi4.PointSupport((0.43, 0.57))]
    )
    propped.solve()
    assert total(fine.contact_force) == pytest.approx(propped.reactions[1], rel=0.03)


@pytest.mark.study
@pytest.mark.parametrize(
    ("data", "height"),
    [
        ({}, 0),
        ({"supports": [vi4.SimplySupported(value=3)]}, 3),
        ({"curvature": 0.3}, 0),
        ({"load": -1, "lower": 2, "supports": [vi4.SimplySupported(value=2)]}, 2),
    ],
    ids=["unloaded", "raised", "clamped against its curvature", "on a floor"],
)
def test_a_plate_that_stays_flat_needs_no_refinement(data, height):
    fine = vi4.PlateProblem(square(4), **data).adapt(1e-3)
    assert fine.estimate_error().relative == 0
    assert fine.mesh.topology.index_map(2).size_global == 32
    assert largest(fine.u.x.array - height) < 1e-10


def test_a_plate_that_settles_evenly_needs_no_refinement():
    fine = vi4.PlateProblem(square(4), -1, supports=[], foundation=vi4.Winkler(10, tensionless=True)).adapt(
        1e-3
    )
    assert fine.mesh.topology.index_map(2).size_global == 32
    assert largest(fine.u.x.array + 0.1) < 1e-7


def test_a_solver_that_fails_leaves_the_best_problem(monkeypatch):
    def solver(problem, rtol, start):
        is_fine = problem.mesh.topology.index_map(2).size_global > 32
        return vi4.MultilevelSchwarz(rtol=0, max_it=1) if is_fine else vi4.MultilevelSchwarz()

    monkeypatch.setattr("dolfinx_vi4.adaptivity.estimate.solver_for", solver)
    with pytest.raises(vi4.NotConvergedError, match="the solver failed") as stopped:
        EXAMPLES["A"].coarse().adapt(1e-3)
    assert [step.unknowns for step in stopped.value.problem.history] == [15**2]


def test_bounds_that_let_a_flat_plate_sag_are_refused():
    with pytest.raises(vi4.NotConvergedError, match="no curvature"):
        vi4.PlateProblem(square(4), -1, lower=0, enforce="vertices").adapt()


@pytest.mark.parallel
def test_max_unknowns_ends_it_with_the_best_problem():
    with pytest.raises(vi4.NotConvergedError, match="max_unknowns=1,000") as stopped:
        EXAMPLES["A"].coarse().adapt(1e-5, max_unknowns=1000)
    best = stopped.value.problem
    assert 600 < best.history[-1].unknowns <= 1000
    assert best.report.converged
    assert EXAMPLES["A"].true_error(best.u) < best.estimate_error().relative < 1e-2


@pytest.mark.parametrize(
    ("arguments", "error", "words"),
    [
        ({"tolerance": 0}, ValueError, "positive"),
        ({"tolerance": -1e-2}, ValueError, "positive"),
        ({"tolerance": np.nan}, ValueError, "positive"),
        ({"tolerance": 1e-12}, ValueError, "double precision"),
        ({"tolerance": "1%"}, TypeError, "number"),
        ({"max_unknowns": 0}, ValueError, "at least 1"),
    ],
)
def test_bad_arguments_are_refused(arguments, error, words):
    with pytest.raises(error, match=words):
        vi4.PlateProblem(square(2), 1).adapt(**arguments)


@pytest.mark.slow
def test_a_stress_free_curvature_does_not_hide_the_stresses():
    corners = [vi4.PointSupport([(0, 0), (1, 0), (0, 1), (1, 1)])]
    fine = vi4.PlateProblem(square(4), 1, poisson=0.3, curvature=10, supports=corners).adapt(1e-2)
    flat = vi4.PlateProblem(square(4), 1, poisson=0.3, supports=corners).adapt(1e-2)
    # The plate curls into a sphere, which keeps its four corners level and adds no stress.
    assert fine.estimate_error().relative == pytest.approx(flat.estimate_error().relative, rel=0.2)
    assert vi4.evaluate(fine.moments, [(0.5, 0.5)]).ravel()[0] == pytest.approx(0.11171084, rel=3e-3)
