"""Values at points, against the polynomials that were interpolated."""

import basix.ufl
import numpy as np
import pytest
from dolfinx import fem

import dolfinx_vi4 as vi4
from cases import COMM, perturbed_square, square
from cases.meshes import quadratic_disc

pytestmark = pytest.mark.parallel
POINTS = np.vstack([np.random.default_rng(0).random((20, 2)), [(0, 0), (1, 1), (0.5, 0), (0.5, 0.5)]])


def interpolated(domain, element, formula):
    function = fem.Function(fem.functionspace(domain, element))
    function.interpolate(formula)
    return function


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
@pytest.mark.parametrize("family", ["Lagrange", "DG"])
@pytest.mark.parametrize("shape", [(), (2,), (2, 2)])
def test_a_polynomial_of_any_shape(cell, family, shape):
    def formula(x):
        return np.array([x[0] ** 3, x[0] * x[1], 1 - x[1], x[1] ** 2])[: int(np.prod(shape))]

    function = interpolated(perturbed_square(4, cell=cell), (family, 3, shape or None), formula)
    values = vi4.evaluate(function, POINTS)
    assert values.shape == (len(POINTS), *shape)
    assert values.reshape(len(POINTS), -1) == pytest.approx(formula(POINTS.T).T, abs=1e-12)
    assert vi4.evaluate(function, (0.25, 1)).shape == (1, *shape)
    assert vi4.evaluate(function, []).shape == (0, *shape)


def test_other_families_and_parts_of_a_function():
    domain = perturbed_square(3)
    for element in [("RT", 2), ("N1curl", 2), ("Lagrange", 1, (2,))]:
        function = interpolated(domain, element, lambda x: [x[0] - x[1], 2 * x[1]])
        assert vi4.evaluate(function, [(0.3, 0.4, 0)]) == pytest.approx(np.array([[-0.1, 0.8]]))
    assert vi4.evaluate(function.sub(1), POINTS) == pytest.approx(2 * POINTS[:, 1])
    symmetric = basix.ufl.element("P", "triangle", 1, shape=(2, 2), symmetry=True)
    function = interpolated(domain, symmetric, lambda x: [x[0], x[1], x[1], 3 * x[0]])
    assert vi4.evaluate(function, (0.1, 0.2)) == pytest.approx(np.array([[[0.1, 0.2], [0.2, 0.3]]]))


@pytest.mark.key
@pytest.mark.parametrize("n", [1, 4])
def test_a_jump_is_averaged_by_angle(n):
    step = interpolated(square(n), ("DG", 0), lambda x: np.where(x[0] > x[1], 1.0, 3.0))
    assert vi4.evaluate(step, [(0.3, 0.3), (0.5, 0.5), (0, 0), (0.6, 0.5)]) == pytest.approx([2, 2, 2, 1])
    quadrant = interpolated(square(4), ("DG", 0), lambda x: (x[0] > 0.5) & (x[1] > 0.5))
    assert vi4.evaluate(quadrant, (0.5, 0.5)) == pytest.approx([0.25])


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
@pytest.mark.parametrize(("scale", "shift"), [(1, 0), (1e-5, 1)])
def test_the_rim_of_a_curved_disc_in_any_unit(cell, scale, shift):
    domain = quadratic_disc(3, cell)
    function = interpolated(domain, ("Lagrange", 2), lambda x: x[0] - 2 * x[1])
    domain.geometry.x[:, :2] = scale * domain.geometry.x[:, :2] + shift
    angles = np.linspace(0, 6, 17)
    rim = np.column_stack([np.cos(angles), np.sin(angles)])
    assert vi4.evaluate(function, scale * 0.9 * rim + shift) == pytest.approx(0.9 * rim @ [1, -2], abs=1e-9)
    assert vi4.evaluate(function, scale * rim + shift) == pytest.approx(rim @ [1, -2], abs=1e-3)
    with pytest.raises(ValueError, match="off the mesh"):
        vi4.evaluate(function, scale * 1.01 * rim + shift)


@pytest.mark.parametrize(
    ("points", "error", "words"),
    [
        ([(0.5, 0.5), (1.5, 0.5)], ValueError, r"points\[1\] is at \(1.5, 0.5\), which is off the mesh"),
        ((1.0001, 0.5), ValueError, "off the mesh by about 0.0001"),
        ([(0.5, np.nan)], ValueError, "finite"),
        ([(0.5, 0.5, 1)], ValueError, r"\(x, y, 0\)"),
        (np.zeros((2, 5)), ValueError, "one point to a row"),
        ([(0, 0), (1,)], TypeError, "real coordinates"),
        ("centre", TypeError, "real coordinates"),
        (0.5, TypeError, "real coordinates"),
    ],
)
def test_bad_points(points, error, words):
    with pytest.raises(error, match=words):
        vi4.evaluate(fem.Function(fem.functionspace(square(2), ("Lagrange", 1))), points)


def test_bad_functions_and_ranks_that_disagree():
    function = fem.Function(fem.functionspace(square(2), ("Lagrange", 1)))
    with pytest.raises(TypeError, match="must be a DOLFINx Function"):
        vi4.evaluate(2 * function, (0, 0))
    if COMM.size > 1:
        with pytest.raises(ValueError, match="differs between ranks"):
            vi4.evaluate(function, [(0.5, 0.5)] * COMM.rank)
