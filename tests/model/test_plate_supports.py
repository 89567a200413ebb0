"""Choosing edges, and what each kind of support does to them."""

import numpy as np
import pytest
from dolfinx import mesh

import dolfinx_vi4 as vi4
from cases import disc, from_arrays, largest, square
from cases.elements import BY_NAME
from cases.meshes import grid, line
from cases.reductions import count, distance, nodes_of, value_at
from dolfinx_vi4.data.markers import select_facets

pytestmark = pytest.mark.parallel
EXACT = vi4.ActiveSet()


@pytest.mark.parametrize(
    ("marker", "edges"),
    [
        (line(0, 0), 4),
        (line(0, 0.5), 4),
        (lambda x: line(0, 0)(x) | line(1, 0.5)(x), 8),
        (lambda x: np.isclose(x[:2], 0).any(axis=0) | np.isclose(x[:2], 1).any(axis=0), 16),
        (lambda x: x[0] < 0.6, 8),
        (lambda x: True, 16),
        (lambda x: np.isclose(x[0], x[1]), 4),
    ],
    ids=["side", "inner", "junction", "no corner is cut", "region", "everything", "diagonal"],
)
def test_markers_find_lines_and_the_boundary_of_regions(marker, edges):
    domain = square(4)
    facets = select_facets("where", marker, domain)
    assert count(facets < domain.topology.index_map(1).size_local) == edges


def test_a_marker_finds_the_chords_of_an_inner_circle():
    domain = disc(4)
    facets = select_facets("support", lambda x: np.isclose(np.hypot(x[0], x[1]), 0.5), domain)
    assert count(facets < domain.topology.index_map(1).size_local) == 12


def test_facet_indices_need_be_listed_by_one_rank_only():
    domain = square(6)
    facets = mesh.locate_entities(domain, 1, line(0, 0.5))
    mine = facets[facets < domain.topology.index_map(1).size_local].tolist()
    by_index, by_marker = (
        vi4.PlateProblem(domain, 1, supports=[vi4.Clamped(where)]).solve(EXACT)
        for where in (mine, line(0, 0.5))
    )
    assert distance(by_index, by_marker) < 1e-10


@pytest.mark.parametrize("name", ["P2", "Morley", "BFS"])
def test_a_later_support_takes_edges_from_an_earlier_one(name):
    element, cell = BY_NAME[name]
    domain, left = square(6, cell), vi4.SimplySupported(line(0, 0))
    others = [vi4.Clamped(where) for where in (line(0, 1), line(1, 0), line(1, 1))]
    overridden, listed, hidden, clamped = (
        vi4.PlateProblem(domain, 1, supports=supports, element=element).solve(EXACT)
        for supports in ([vi4.Clamped(), left], [left, *others], [left, vi4.Clamped()], None)
    )
    assert distance(overridden, listed) < 1e-10
    assert distance(hidden, clamped) < 1e-10
    assert distance(overridden, clamped) > 0.1


@pytest.mark.parametrize("name", ["P2", "Morley"])
def test_a_clamped_inner_line_makes_two_independent_cantilevers(name):
    """The tip of a cantilever under a uniform load moves by qL⁴/8."""
    problem = vi4.PlateProblem(
        square(16),
        lambda x: 1.0 * (x[0] > 0.5),
        supports=[vi4.Clamped(line(0, 0.5))],
        element=BY_NAME[name][0],
    )
    u = problem.solve(EXACT)
    assert value_at(u, (1, 0.5)) == pytest.approx(0.5**4 / 8, rel=3e-2)
    assert largest(u.x.array[nodes_of(u)[0] < 0.49]) < 1e-14


def test_a_plate_is_continuous_over_a_simply_supported_inner_line():
    """Each span of the beam is a propped cantilever, which sags by qL⁴/192 in the middle."""
    supports = [vi4.SimplySupported(line(0, x)) for x in (0, 0.5, 1)]
    u = vi4.PlateProblem(square(8), 1, supports=supports, element=vi4.C0IP(3)).solve(EXACT)
    assert value_at(u, (0.25, 0.5)) == pytest.approx(0.5**4 / 192, rel=5e-3)


def test_each_piece_of_a_mesh_may_have_its_own_support():
    domain = from_arrays(*grid(6, lambda x, y: not 1 / 3 < x < 2 / 3))
    u = vi4.PlateProblem(domain, 1, supports=[vi4.Clamped(line(0, 0)), vi4.Clamped(line(0, 1))]).solve()
    assert value_at(u, (1 / 3, 0)) == pytest.approx(value_at(u, (2 / 3, 1)), rel=1e-6)


def test_a_rank_may_hold_no_cell():
    domain = from_arrays(np.array([[0, 0], [1, 0], [0, 1]]), np.array([[0, 1, 2]]))
    problem = vi4.PlateProblem(
        domain, lambda x: x[0], upper=1e-3, supports=[vi4.Clamped(line(1, 0))], point_loads=[((0.2, 0.2), 1)]
    )
    assert value_at(problem.solve(), (0, 1)) == pytest.approx(1e-3)
    forces = problem.support_reactions.x.array.sum() + problem.contact_force.x.array.sum()
    assert domain.comm.allreduce(forces) == pytest.approx(-7 / 6)
    assert largest(problem.moments.x.array) > 0
    assert problem.penetration > 0
