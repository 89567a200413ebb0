"""Refined meshes, and the data and forms that follow them."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

from cases import COMM, largest, perturbed_square, square
from cases.meshes import quadratic_disc
from cases.solids import box
from dolfinx_vi4.data.refined_data import transferred, transferred_form, update_copies
from dolfinx_vi4.mesh.cells import (
    cell_nodes,
    determinants,
    edge_ends,
    jacobians,
    lengths,
    local_cells,
    owned_cells,
)
from dolfinx_vi4.mesh.checks import check_mesh
from dolfinx_vi4.mesh.refinement import Refinement
from dolfinx_vi4.mesh.subdivision import bisect, refine_uniformly, triangulate
from dolfinx_vi4.mesh.topology import boundary_facets

MESHES = {
    "triangles": lambda: perturbed_square(3),
    "quadrilaterals": lambda: perturbed_square(3, cell="quadrilateral"),
    "curved triangles": lambda: quadratic_disc(2),
    "curved quadrilaterals": lambda: quadratic_disc(2, "quadrilateral"),
    "two cells": lambda: square(1),
    "intervals": lambda: box(3, "interval", jitter=0.2),
    "tetrahedra": lambda: box(2, "tetrahedron", jitter=0.2),
    "hexahedra": lambda: box(2, "hexahedron"),
}


def centres(domain):
    return cell_nodes(domain, owned_cells(domain)).mean(axis=2)


def scattered(domain, times=3):
    """Refined here and there, in the same way on any number of ranks."""
    refinement = Refinement.identity(domain)
    for _ in range(times):
        x = centres(refinement.mesh)
        cuts = np.digitize(np.sin([37, 91, 53][: len(x)] @ x), [0, 0.6, 0.9])
        refinement = refinement.then(bisect(refinement.mesh, cuts))
    return refinement


def areas(domain):
    points, weights = basix.make_quadrature(domain.basix_cell(), 6)
    return np.abs(determinants(jacobians(domain, points, owned_cells(domain)))) @ weights


def facet_ends(domain, facets):
    domain.topology.create_connectivity(1, 2)
    return domain.geometry.x[mesh.entities_to_geometry(domain, 1, facets.astype(np.int32))[:, :2], :2]


def interpolated(domain, element, values):
    function = fem.Function(fem.functionspace(domain, element))
    function.interpolate(values)
    return function


@pytest.mark.key
@pytest.mark.parametrize("name", MESHES)
def test_children_fill_their_parents_and_no_node_hangs(name):
    domain = MESHES[name]()
    for refinement in scattered(domain), refine_uniformly(domain):
        fine = refinement.mesh
        check_mesh(fine)
        assert fine.geometry.cmaps[0].degree == domain.geometry.cmaps[0].degree
        assert refinement.sum_over_children(areas(fine)) == pytest.approx(areas(domain), rel=1e-12)
        rim = refinement.facets(np.flatnonzero(boundary_facets(domain)))
        assert np.array_equal(rim, np.flatnonzero(boundary_facets(fine)))


@pytest.mark.parallel
def test_deep_refinement_keeps_the_angles_and_the_balance():
    def least_angle(domain):
        x, y = cell_nodes(domain, owned_cells(domain))
        sides = np.roll(x + 1j * y, 1, axis=1) - (x + 1j * y)
        angles = np.abs(np.angle(-sides / np.roll(sides, 1, axis=1)))
        return COMM.allreduce(angles.min(initial=np.pi), MPI.MIN)

    fine = domain = perturbed_square(3, amount=0.3)
    for level in range(25):
        distance = np.hypot(*(centres(fine) - [[0.3], [0.4]]))
        fine = bisect(fine, np.where(distance < 0.7 * 0.5**level, 2, 0)).mesh
    assert largest(1 / areas(fine)) > 4**24
    assert least_angle(fine) >= least_angle(domain) / 2
    counts = COMM.allgather(len(owned_cells(fine)))
    assert sum(counts) < 3000
    assert max(counts) < 1.15 * np.mean(counts)


@pytest.mark.slow
@pytest.mark.parametrize("jitter", [0, 0.2])
def test_deep_refinement_keeps_the_shape_of_tetrahedra(jitter):
    def worst_shape(domain):
        start, end = np.moveaxis(cell_nodes(domain, owned_cells(domain))[..., edge_ends(domain)], 3, 0)
        return largest(lengths(end - start).max(axis=1) ** 3 / areas(domain))

    fine = domain = box(2, "tetrahedron", jitter=jitter)
    for level in range(20):
        distance = lengths(centres(fine) - [[0.3], [0.4], [0.55]])
        fine = bisect(fine, np.where(distance < 0.5 * 0.5**level, 3, 0)).mesh
    assert largest(1 / areas(fine)) > 8**19
    assert worst_shape(fine) <= (3 if jitter else 1.1) * worst_shape(domain)


@pytest.mark.parallel
def test_tetrahedra_keep_the_twisted_faces_of_hexahedra():
    domain = box(2, "hexahedron", jitter=0.2)
    domain.geometry.x[:, 2] *= 1 + domain.geometry.x[:, 0] * domain.geometry.x[:, 1] / 2
    for refinement in triangulate(domain), scattered(domain, 2):
        check_mesh(refinement.mesh)
        assert refinement.sum_over_children(areas(refinement.mesh)) == pytest.approx(areas(domain), rel=1e-12)


@pytest.mark.parallel
@pytest.mark.parametrize("cell", ["tetrahedron", "hexahedron"])
@pytest.mark.parametrize("dimension", [0, 1, 2, 3])
def test_the_entities_of_a_solid_are_inherited(cell, dimension):
    def marker(x):
        """A box of that dimension."""
        return (x[:dimension] < 0.501).all(axis=0) & np.isclose(x[dimension:], 0.5).all(axis=0)

    domain = box(2, cell)
    for refinement in scattered(domain, 2), refine_uniformly(domain):
        coarse, fine = (mesh.locate_entities(each, dimension, marker) for each in (domain, refinement.mesh))
        assert COMM.allreduce(len(fine))
        assert np.array_equal(refinement.entities(dimension, coarse), np.sort(fine))


@pytest.mark.key
@pytest.mark.parametrize(("cell", "n", "times"), [("triangle", 3, 4), ("hexahedron", 2, 3)])
def test_the_mesh_does_not_depend_on_the_number_of_ranks(cell, n, times):
    alone, together = (
        centres(scattered(box(n, cell, comm=comm), times).mesh) for comm in (MPI.COMM_SELF, COMM)
    )
    key = [1, np.pi, np.e][: len(alone)]
    assert np.sort(np.concatenate(COMM.allgather(key @ together))) == pytest.approx(np.sort(key @ alone))


@pytest.mark.key
@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_an_inner_line_is_inherited_with_its_ghosts(cell):
    domain = square(4, cell)
    line = mesh.locate_entities(domain, 1, lambda x: np.isclose(x[0], 0.5) & (x[1] < 0.8))
    refinement = scattered(domain)
    ends = facet_ends(refinement.mesh, np.arange(len(boundary_facets(refinement.mesh))))
    on_line = (np.isclose(ends[..., 0], 0.5) & (ends[..., 1] < 0.7501)).all(axis=1)
    assert np.array_equal(refinement.facets(line), np.flatnonzero(on_line))


@pytest.mark.study
@pytest.mark.parallel
@pytest.mark.parametrize(
    "name",
    ["triangles", "quadrilaterals", "curved triangles", "curved quadrilaterals", "intervals", "tetrahedra"],
)
@pytest.mark.parametrize(("family", "shape"), [("P", None), ("DG", (2,)), ("P", (2, 2))])
def test_a_function_keeps_its_values(name, family, shape):
    def linear(x):
        return np.arange(1, 1 + np.prod(shape or 1))[:, None] * (1 + 2 * x[0] - 3 * x[1] + x[2])

    domain = MESHES[name]()
    copy = transferred(interpolated(domain, (family, 2, shape), linear), scattered(domain, 2))
    expected = linear(copy.function_space.tabulate_dof_coordinates().T).T.ravel()
    assert copy.x.array == pytest.approx(expected, abs=1e-11)


@pytest.mark.parallel
def test_tetrahedra_keep_a_trilinear_function():
    domain = box(2, "hexahedron")
    copy = transferred(interpolated(domain, ("P", 1), lambda x: x.prod(axis=0)), scattered(domain, 1))
    assert copy.x.array == pytest.approx(copy.function_space.tabulate_dof_coordinates().prod(axis=1))


@pytest.mark.parallel
def test_jumps_and_infinities_stay_where_they_are():
    domain = square(4)
    refinement = scattered(domain)
    for family, degree in ("DG", 0), ("P", 1):
        wall = interpolated(domain, (family, degree), lambda x: np.where(x[0] > 0.51, np.inf, 3.0))
        copy = transferred(wall, refinement)
        x = copy.function_space.tabulate_dof_coordinates()[:, 0]
        assert copy.x.array == pytest.approx(np.where(x > 0.5 + 1e-9, np.inf, 3.0))


@pytest.mark.parallel
def test_expressions_follow_their_constants_and_functions():
    domain = square(2)
    refinement = scattered(domain)
    scale, x = fem.Constant(domain, 2.0), ufl.SpatialCoordinate(domain)
    bump = interpolated(domain, ("P", 2), lambda x: x[0] * x[1])
    flow = interpolated(domain, ("RT", 1), lambda x: x[:2])
    expression, number = transferred((scale * bump + x[0] + flow[1], 5), refinement)
    scale.value, bump.x.array[:] = 3.0, -bump.x.array
    update_copies(refinement)
    fine, middle = refinement.mesh, np.full((1, 2), 1 / 3)
    values = fem.Expression(expression, middle).eval(fine, local_cells(fine)).ravel()
    x, y = cell_nodes(fine, local_cells(fine)).mean(axis=2)
    assert values == pytest.approx(-3 * x * y + x + y)
    assert number == 5


@pytest.mark.parallel
def test_a_form_keeps_its_tagged_measures():
    domain = square(4)
    refinement = scattered(domain)
    measures = []
    for kind, dimension, marker in ("dx", 2, lambda x: x[0] < 0.3), ("ds", 1, lambda x: x[1] > 0.7):
        chosen = mesh.locate_entities(domain, dimension, marker)
        measures.append(ufl.Measure(kind, domain, subdomain_data=mesh.meshtags(domain, dimension, chosen, 7)))
    dx, ds = measures
    x, force = ufl.SpatialCoordinate(domain), fem.Constant(domain, 4.0)
    make = transferred_form(lambda u, v: x[1] * v * dx(7) + force * v * ds(7), refinement)
    space = fem.functionspace(refinement.mesh, ("P", 2))
    load = fem.assemble_vector(fem.form(make(ufl.TrialFunction(space), ufl.TestFunction(space))))
    assert COMM.allreduce(load.array.sum()) == pytest.approx(0.25 / 2 + 4 * 1.5)


def test_data_that_are_tied_to_the_cells_are_refused():
    domain = square(2)
    refinement = refine_uniformly(domain)
    at_points = fem.Function(fem.functionspace(domain, basix.ufl.quadrature_element("triangle", degree=2)))
    with pytest.raises(ValueError, match="quadrature points only"):
        transferred(at_points, refinement)
    with pytest.raises(ValueError, match="CellVolume would change"):
        transferred(1 / ufl.CellVolume(domain), refinement)
