"""Point values, extrema, files and pictures on intervals, tetrahedra and hexahedra."""

import numpy as np
import pyfive
import pytest
import ufl
from dolfinx import fem, io

import dolfinx_vi4 as vi4
from cases import COMM
from cases.solids import DIMENSIONS, box, curved_box
from dolfinx_vi4.io import sections

CELLS = ["interval", "tetrahedron", "hexahedron"]


def interpolated(domain, element, formula):
    function = fem.Function(fem.functionspace(domain, element))
    function.interpolate(formula)
    return function


def projection(domain):
    """The function x + 2y + 4z, cut off at ½."""
    space = fem.functionspace(domain, ("Lagrange", 1))
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    ramp, dx = interpolated(domain, ("Lagrange", 1), lambda x: [1, 2, 4] @ x), ufl.dx
    problem = vi4.VIProblem(u * v * dx, ramp * v * dx, upper=0.5)
    problem.solve(vi4.ActiveSet())
    return problem


@pytest.mark.parallel
@pytest.mark.parametrize("cell", CELLS)
def test_values_in_curved_cells(cell):
    function = interpolated(curved_box(2, cell), ("Lagrange", 2), lambda x: [1, -2, 3] @ x)
    points = np.random.default_rng(1).uniform(0.1, 0.9, (20, DIMENSIONS[cell]))
    assert vi4.evaluate(function, points) == pytest.approx(points @ [1, -2, 3][: DIMENSIONS[cell]])


def test_points_on_a_line_may_be_plain_numbers():
    function = interpolated(box(3, "interval"), ("Lagrange", 2), lambda x: x[0] ** 2)
    assert vi4.evaluate(function, 0.5) == pytest.approx([0.25])
    assert vi4.evaluate(function, [0.1, 0.2, 1]) == pytest.approx([0.01, 0.04, 1])
    assert vi4.evaluate(function, [(0.1, 0, 0)]) == pytest.approx([0.01])
    with pytest.raises(ValueError, match=r"one \(x, y, z\) or a list"):
        vi4.evaluate(interpolated(box(1, "tetrahedron"), ("DG", 0), lambda x: x[0]), (0.5, 0.5))


@pytest.mark.parametrize("cell", CELLS[1:])
def test_at_a_jump_each_cell_counts_by_its_solid_angle(cell):
    octant = interpolated(box(2, cell), ("DG", 0), lambda x: 1.0 * (x < 0.5).all(axis=0))
    points = [(0.5, 0.5, 0.5), (0.5, 0.5, 0.2), (0.5, 0.2, 0.2), (0.2, 0.2, 0.2), (0, 0.5, 0.5)]
    assert vi4.evaluate(octant, points) == pytest.approx([1 / 8, 1 / 4, 1 / 2, 1, 1 / 4])


@pytest.mark.parametrize(
    "cell", ["interval", "tetrahedron", pytest.param("hexahedron", marks=pytest.mark.slow)]
)
def test_extrema_between_the_nodes_and_on_the_boundary(cell):
    d = DIMENSIONS[cell]
    centre = np.array([0.31, 0.43, 1.2][:d])
    bowl = interpolated(box(2, cell), ("Lagrange", 2), lambda x: ((x[:d].T - centre) ** 2).sum(axis=1))
    value, point = vi4.minimum(bowl)
    assert value == pytest.approx(0.04 * (d == 3), abs=1e-12)
    assert point == pytest.approx(centre.clip(max=1), abs=1e-6)


@pytest.mark.parallel
@pytest.mark.study
@pytest.mark.parametrize("cell", CELLS)
def test_files_hold_the_mesh_and_the_values(cell, tmp_path):
    problem = projection(box(4, cell))
    vi4.save(problem, tmp_path / "u.bp")
    vi4.save(problem, tmp_path / "u.xdmf")
    with io.XDMFFile(COMM, tmp_path / "u.xdmf", "r") as file:
        assert file.read_mesh().topology.cell_name() == cell
    with pyfive.File(str(tmp_path / "u.h5")) as file:
        points, values = file["Mesh/mesh/geometry"][...], file["Function/u/0"][...].ravel()
    assert values == pytest.approx(vi4.evaluate(problem.u, points[:, : DIMENSIONS[cell]]))


@pytest.mark.parallel
def test_a_line_is_drawn_as_a_curve(tmp_path):
    problem = projection(box(8, "interval"))
    figure = vi4.plot_solution(problem, tmp_path / "line.png")
    x, y = COMM.bcast(figure and figure.axes[0].lines[0].get_data())
    assert (x[0], x[-1]) == pytest.approx((0, 1))
    assert np.diff(x).min() > -1e-12
    assert y == pytest.approx(vi4.evaluate(problem.u, x))


@pytest.mark.slow
@pytest.mark.parallel
def test_a_solid_is_drawn_as_three_slices(tmp_path, monkeypatch):
    monkeypatch.setattr(sections, "_PIXELS", 20)
    problem = projection(box(2, "tetrahedron"))
    ramp = interpolated(problem.mesh, ("Lagrange", 1), lambda x: [1, 2, 4] @ x)
    figure = vi4.plot_solution(problem, tmp_path / "solid.png", ramp)
    for axes, (across, up, fixed) in zip(
        figure.axes if figure else [], [(1, 2, 4), (1, 4, 2), (2, 4, 1)], strict=False
    ):
        image, level = np.asarray(axes.images[0].get_array()), float(axes.get_title().split()[-1])
        centres = (np.arange(len(image)) + 0.5) / len(image)
        assert image == pytest.approx(across * centres + up * centres[:, None] + fixed * level)
