"""The multigrid and the default solver on intervals and in solids, against polynomials and ``ActiveSet``."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from numpy.polynomial import polynomial
from scipy.spatial.transform import Rotation

import dolfinx_vi4 as vi4
from cases import COMM, beam, from_arrays, largest
from cases.internals import discrete_of
from cases.linear_problems import laplacian
from cases.solids import Radial, box, box_arrays, notched_cube
from dolfinx_vi4.solvers.multilevel.multigrid import grids
from dolfinx_vi4.solvers.multilevel.multigrid.mesh_survey import survey

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def mapped(n, mapping, cell="tetrahedron", keep=None):
    points, cells = box_arrays(n, cell, keep)
    return from_arrays(mapping(points), cells, cell)


def towards_a_corner(points):
    """Cells of bounded shape, which shrink towards the origin."""
    return points * points.max(axis=1, keepdims=True) ** 1.5


def slab(n, layers, thickness):
    return lambda points: points * [1, 1, thickness * n / layers], "tetrahedron", lambda x: x[2] < layers / n


def pressed(domain, load=20.0, upper=0.5):
    """Poisson's problem under a ceiling, with the side x = 0 held."""
    space = fem.functionspace(domain, ("Lagrange", 1))
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    bcs = [fem.dirichletbc(0.0, fem.locate_dofs_geometrical(space, lambda x: x[0] == 0), space)]
    return vi4.VIProblem(laplacian(u, v), fem.Constant(domain, load) * v * ufl.dx, bcs=bcs, upper=upper)


def ripples(x):
    return 1 + 0.3 * np.sin(7 * x[0]) * np.cos(5 * x[1] + 3 * x[2])


def check_against_active_set(problem, most_cycles):
    found = problem.solve().x.array.copy()
    assert problem.report.cycles <= most_cycles
    assert COMM.allreduce(problem.contact_set.x.array.sum()) > 0
    expected = problem.solve(vi4.ActiveSet()).x.array
    assert largest(found - expected) < 1e-6 * largest(expected)


@pytest.mark.key
@pytest.mark.parametrize(("cell", "n"), [("interval", 300), ("tetrahedron", 14)])
def test_graded_grids_reproduce_every_product_of_cubics(cell, n):
    """At the unknowns from the first grid, and at that grid's nodes from the second."""
    problem = pressed(mapped(n, towards_a_corner, cell))
    unknowns = discrete_of(problem).subspace.unknowns
    grid = grids.GradedGrid.first(COMM, unknowns, *survey(unknowns)[:2])
    assert COMM.allreduce(grid.sites.grades.max(), max) >= 3
    axes = grid.sites.axes
    coefficients = np.random.default_rng(0).normal(size=(4,) * axes)

    def samples(at, cells):
        def derivative(orders):
            derived = coefficients
            for axis in range(axes):
                derived = polynomial.polyder(derived, orders[axis], 1 / (cells[axis] * at.unit[axis]), axis)
            return (polynomial.polyval2d, polynomial.polyval3d)[axes - 2](*(at.points / cells).T, derived)

        layers = [[derivative((*each, layer)) for each in grids.DERIVATIVES] for layer in (0, 1)]
        return np.einsum("nrk,kn->nr", at.functionals, np.where(at.layers, layers[1], layers[0]))

    sites, cells = grid.sites, grid.cells
    for _ in range(2):
        matrix, nodes = grids.interpolation(COMM, sites)
        coarse, expected = grids.Sites.of_nodes(nodes, axes), samples(sites, cells)
        blocks = matrix.values.reshape(len(matrix.columns), -1, 4)
        found = np.zeros_like(expected)
        terms = np.einsum("erk,ek->er", blocks, samples(coarse, cells)[matrix.columns])
        np.add.at(found, matrix.row_of_entries(), terms)
        assert found == pytest.approx(expected, abs=1e-5)
        sites = grids.Sites(
            coarse.points / 2, coarse.grades, coarse.layers, coarse.functionals, 2 * coarse.unit
        )
        cells = cells / 2


SOLIDS = {
    "unstructured": (lambda: box(16, "tetrahedron", jitter=0.25), 10),
    "graded": (lambda: mapped(16, towards_a_corner), 12),
    "notched hexahedra": (lambda: notched_cube(16, "hexahedron"), 10),
    "a slit": (lambda: mapped(20, np.copy, keep=lambda x: (np.abs(x[1] - 0.525) > 0.01) | (x[0] < 0.2)), 10),
    "flat cells": (lambda: mapped(14, lambda points: points * [1, 1, 0.05]), 10),
    "a foil": (lambda: mapped(36, *slab(36, 2, 1e-3)), 10),
    "an oblique plate": (
        lambda: mapped(
            36,
            lambda points: points @ Rotation.from_rotvec([0.6, 0, 0]).as_matrix(),
            keep=lambda x: x[2] < 2 / 36,
        ),
        10,
    ),
    "micrometres": (lambda: mapped(14, lambda points: 1e-6 * points), 10),
}


@pytest.mark.study
@pytest.mark.parametrize(
    "name",
    [pytest.param(name, marks=[pytest.mark.key] * (name in ("unstructured", "a foil"))) for name in SOLIDS],
)
def test_a_membrane_in_a_hard_solid(name):
    make, most_cycles = SOLIDS[name]
    domain = make()
    size = COMM.allreduce(domain.geometry.x[:, 0].max(initial=0), max)
    problem = pressed(domain, load=20 / size**2, upper=lambda x: ripples(x / size))
    check_against_active_set(problem, most_cycles)


@pytest.mark.slow
@pytest.mark.parallel
@pytest.mark.parametrize("n", [100, 4000, 10_000])
def test_a_beam_takes_few_cycles_however_fine(n):
    problem = beam.beam(box(n, "interval"))
    u = problem.solve()
    assert problem.report.cycles <= 12
    assert (
        largest(u.x.array - beam.deflection(u.function_space.tabulate_dof_coordinates().T)) < 1e-7 + 10 / n**2
    )


@pytest.mark.key
def test_rounding_on_a_fine_interval_does_not_mislead_the_start():
    """The stored matrix has a condition number of 1e14."""
    exact = Radial(1, is_robin=True)
    problem = exact.problem(box(10_000, "interval", -1))
    y = problem.solve()
    assert problem.report.cycles <= 8
    assert largest(y.x.array - exact.state(y.function_space.tabulate_dof_coordinates().T)) < 1e-6
