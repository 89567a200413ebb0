"""The maps and the checks of cells of every kind."""

from mpi4py import MPI

import basix
import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import dolfinx_vi4 as vi4
from cases import COMM, from_arrays
from cases.solids import DIMENSIONS, box, box_arrays, curved_box
from dolfinx_vi4.data.fields import Field
from dolfinx_vi4.data.markers import select_facets
from dolfinx_vi4.data.quadrature import AreaIntegral
from dolfinx_vi4.mesh import cells
from dolfinx_vi4.mesh.checks import check_mesh

OFF_THE_PLANE = ["interval", "tetrahedron", "hexahedron"]


@pytest.mark.parametrize("cell", DIMENSIONS)
def test_sub_cells_tile_the_reference_cell(cell):
    domain = box(1, cell)
    points, weights = basix.make_quadrature(domain.basix_cell(), 4)
    pieces = cells.in_sub_cells(domain, points, 3)
    slopes = np.array([1.0, -2.0, 0.7][: DIMENSIONS[cell]])
    assert len(pieces) == 3 ** DIMENSIONS[cell]
    assert ((1 + pieces @ slopes) ** 4 @ weights).mean() == pytest.approx(
        (1 + points @ slopes) ** 4 @ weights
    )


@pytest.mark.parametrize("cell", DIMENSIONS)
def test_jacobians_at_one_point_are_those_at_several(cell):
    for domain in box(2, cell, jitter=0.2), curved_box(2, cell):
        owned, points = cells.owned_cells(domain), cells.lattice(domain, 2)
        several = cells.jacobians(domain, points, owned)
        assert cells.jacobians(domain, points[-1:], owned) == pytest.approx(several[..., -1:], abs=1e-14)


@pytest.mark.parametrize("cell", DIMENSIONS)
def test_pulling_back_undoes_the_map_of_curved_cells(cell):
    domain = curved_box(2, cell)
    owned = cells.owned_cells(domain)
    corners = cells.reference_corners(domain)
    points = np.random.default_rng(0).dirichlet(np.ones(len(corners)), len(owned)) @ corners
    found, shortfall = cells.pull_back(domain, cells.scattered_positions(domain, points, owned).T, owned)
    assert found == pytest.approx(points, abs=1e-12)
    assert (shortfall < 1e-13).all()


def symmetries(cell):
    """Orders of a cell's corners that describe the same cell, with either orientation."""
    corners = basix.geometry(basix.CellType[cell])
    if cell != "hexahedron":
        return [np.random.default_rng(seed).permutation(len(corners)) for seed in range(24)]
    turned = [np.abs(corners[:, np.random.default_rng(k).permutation(3)] - corners[k % 8]) for k in range(24)]
    return [(each @ [1, 2, 4]).astype(int) for each in turned]


@pytest.mark.parallel
@pytest.mark.parametrize("cell", OFF_THE_PLANE)
def test_cells_may_be_numbered_in_any_way_but_not_folded_or_flat(cell):
    points, nodes = box_arrays(3, cell, jitter=0.1)
    orders = symmetries(cell)
    nodes = np.array([row[orders[k % len(orders)]] for k, row in enumerate(nodes)])
    check_mesh(from_arrays(1e-6 * points, nodes, cell))
    inner = np.linalg.norm(points - 1 / 3, axis=1).argmin()
    for place, defect in [(points[inner + 1], "degenerate"), (points[inner] + 0.5, "inverted|degenerate")]:
        moved = points.copy()
        moved[inner] = place
        with pytest.raises(ValueError, match=f"cell at .* is ({defect})"):
            check_mesh(from_arrays(moved, nodes, cell))


@pytest.mark.parametrize("cell", OFF_THE_PLANE)
def test_a_sound_cell_that_lies_inside_its_neighbour_is_refused(cell):
    points, nodes = box_arrays(2, cell)
    points[points[:, 0] == 1, 0] = 0.25
    with pytest.raises(ValueError, match="overlaps its neighbour"):
        check_mesh(from_arrays(points, nodes, cell))


def test_a_needle_is_no_flat_cell():
    points, nodes = box_arrays(2, "tetrahedron")
    check_mesh(from_arrays(points * [1, 1e-5, 1e-5], nodes, "tetrahedron"))


def one_cell(cell, points):
    domain = ufl.Mesh(basix.ufl.element("Lagrange", cell, 1, shape=(np.shape(points)[1],)))
    return mesh.create_mesh(MPI.COMM_SELF, [np.arange(len(points))], domain, np.array(points, float))


@pytest.mark.parametrize(
    ("cell", "points", "words"),
    [
        ("prism", basix.geometry(basix.CellType.prism), "made of prisms. Use intervals"),
        ("pyramid", basix.geometry(basix.CellType.pyramid), "made of pyramids"),
        ("interval", [(0, 0), (1, 1)], "Curves and surfaces in space are not supported"),
        ("interval", [(0, 0, 0), (1, 0, 0)], "three coordinates.*gdim=1"),
        ("triangle", np.eye(3), "Curves and surfaces in space are not supported"),
    ],
)
def test_other_cells_are_refused_by_name(cell, points, words):
    space = fem.functionspace(one_cell(cell, points), ("Lagrange", 1))
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    with pytest.raises(ValueError, match=words):
        vi4.VIProblem(u * v * ufl.dx, v * ufl.dx)
    with pytest.raises(ValueError, match=r"made of|in space"):
        vi4.evaluate(fem.Function(space), [points[0]])


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("cell", OFF_THE_PLANE)
def test_a_marker_names_facets_on_which_a_datum_is_read(cell):
    domain = box(2, cell)
    facets = select_facets("where", lambda x: np.isclose(x[0], 1), domain, interior=False)
    space = fem.functionspace(domain, ("Lagrange", 2))
    x = space.tabulate_dof_coordinates().T
    values = Field("value", lambda x: 1 + x[1] - x[2] / 2, domain, facets=facets).at_nodes(space)
    assert values == pytest.approx(np.isclose(x[0], 1) * (1 + x[1] - x[2] / 2))
    with pytest.raises(ValueError, match=r"finds no (point|face)\. A marker must be true at"):
        select_facets("where", lambda x: x[0] > 2, domain)


@pytest.mark.study
@pytest.mark.parametrize(
    ("cell", "n"), [("interval", 7), ("tetrahedron", 4), ("tetrahedron", 24), ("hexahedron", 16)]
)
def test_a_density_that_jumps_inside_cells_is_integrated_with_no_alarm(cell, n):
    domain, d = box(n, cell), DIMENSIONS[cell]
    ball = Field("load", lambda x: 1.0 * (np.linalg.norm(x[:d] - 0.47, axis=0) < 0.3), domain)
    integral = AreaIntegral(fem.functionspace(domain, ("Lagrange", 1)), ball)
    assert COMM.allreduce(integral().sum()) == pytest.approx(0.6 if d == 1 else 0.036 * np.pi, rel=5e-3)
    assert integral.why_unresolved is None


@pytest.mark.slow
def test_a_layer_thinner_than_the_cells_of_a_solid_gets_a_warning():
    domain = box(20, "tetrahedron")
    layer = Field("load", lambda x: 1.0 * (np.abs(x[0] - 0.5125) < 0.006), domain)
    integral = AreaIntegral(fem.functionspace(domain, ("Lagrange", 1)), layer)
    assert COMM.allreduce(integral().sum()) != pytest.approx(0.012, rel=1e-2)
    assert "does not resolve load" in integral.why_unresolved
