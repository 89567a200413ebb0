"""Greatest and least values, and the principal stress."""

import numpy as np
import pytest
from dolfinx import fem

import dolfinx_vi4 as vi4
from cases import COMM, square


def interpolated(formula, element, cell="triangle", n=3):
    function = fem.Function(fem.functionspace(square(n, cell), element))
    function.interpolate(formula)
    return function


@pytest.mark.key
@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
@pytest.mark.parametrize(("centre", "point"), [((0.41, 0.57), (0.41, 0.57)), ((1.2, 0.3), (1, 0.4))])
def test_a_peak_is_found_between_nodes_and_on_the_boundary(cell, centre, point):
    def bowl(x):
        a, b = x[0] - centre[0], x[1] - centre[1]
        return 2 + a**2 + a * b + b**2

    least = vi4.minimum(interpolated(bowl, ("Lagrange", 2), cell, n=1))
    assert least.value == pytest.approx(bowl(point), rel=1e-12)
    assert least.point == pytest.approx(point, abs=1e-6)


@pytest.mark.study
@pytest.mark.parametrize("degree", [0, 1, 4])
def test_no_sample_of_a_random_function_passes_its_extrema(degree):
    rng = np.random.default_rng(degree)
    function = interpolated(lambda x: rng.normal(size=x.shape[1]), ("DG", degree))
    samples = vi4.evaluate(function, COMM.bcast(rng.random((3000, 2))))
    assert vi4.minimum(function).value <= min(samples.min(), function.x.array.min()) + 1e-12
    assert vi4.maximum(function).value >= max(samples.max(), function.x.array.max()) - 1e-12


def test_a_vector_is_refused_and_its_component_is_not():
    vector = interpolated(lambda x: np.array([x[0], 3 * x[1]]), ("Lagrange", 1, (2,)))
    with pytest.raises(ValueError, match="scalar"):
        vi4.maximum(vector)
    assert vi4.maximum(vector.sub(1)).value == pytest.approx(3)


def test_the_principal_stress_is_the_greatest_eigenvalue_on_either_face():
    tension = np.array([[3.0, 1.0], [1.0, -2.0]])
    plate = vi4.PlateProblem(square(4), load=1, tension=tension, stiffness=vi4.Isotropic(1e3, 0.3, 0.2))
    plate.solve()
    bending = 6 * plate.moments.x.array.reshape(-1, 2, 2) / 0.2**2
    faces = np.linalg.eigvalsh([tension / 0.2 + bending, tension / 0.2 - bending])
    assert plate.principal_stress().x.array == pytest.approx(faces.max(axis=(0, 2)))
