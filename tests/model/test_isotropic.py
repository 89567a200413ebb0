"""A plate that is given by its modulus and its thickness."""

import numpy as np
import pytest
from dolfinx import fem

import dolfinx_vi4 as vi4
from cases import square


def tapered(x):
    return 0.1 + 0.05 * x[0]


@pytest.mark.parallel
@pytest.mark.parametrize("thickness", [0.1, tapered])
def test_it_is_the_plate_of_that_rigidity(thickness):
    def rigidity(x):
        return 7e3 * (thickness(x) if callable(thickness) else thickness + 0 * x[0]) ** 3 / (12 * 0.91)

    mesh = square(6)
    plate = vi4.PlateProblem(mesh, 1, stiffness=vi4.Isotropic(7e3, 0.3, thickness))
    plain = vi4.PlateProblem(mesh, 1, stiffness=rigidity, poisson=0.3)
    np.testing.assert_allclose(plate.solve().x.array, plain.solve().x.array, atol=1e-9)
    np.testing.assert_allclose(plate.von_mises().x.array, plain.von_mises(thickness).x.array, rtol=1e-5)
    with pytest.raises(TypeError, match="needs the plate's thickness"):
        plain.von_mises()


@pytest.mark.parallel
def test_data_are_read_anew_and_bad_ones_change_nothing():
    mesh = square(4)
    thickness = fem.Constant(mesh, 1.0)
    plate = vi4.PlateProblem(mesh, 1, stiffness=vi4.Isotropic(12, 0, thickness))
    thin = plate.solve().x.array.copy()
    thickness.value = 2
    np.testing.assert_allclose(8 * plate.solve().x.array, thin, atol=1e-9)
    stress = plate.von_mises().x.array
    thickness.value = -1
    with pytest.raises(ValueError, match=r"stiffness\.thickness must be positive"):
        plate.solve()
    np.testing.assert_array_equal(plate.von_mises().x.array, stress)
    with pytest.raises(ValueError, match=r"stiffness\.young must be positive"):
        vi4.PlateProblem(mesh, 1, stiffness=vi4.Isotropic(lambda x: x[0] - 0.1, 0, 1)).solve()
    with pytest.raises(ValueError, match="Leave it out"):
        vi4.PlateProblem(mesh, 1, stiffness=vi4.Isotropic(1, 0.3, 1), poisson=0.3)


@pytest.mark.slow
def test_it_follows_adapt():
    mesh = square(4)
    thickness = fem.Function(fem.functionspace(mesh, ("DG", 0)))
    thickness.x.array[:] = 2
    fine = vi4.PlateProblem(mesh, 8, stiffness=vi4.Isotropic(12, 0, thickness)).adapt(1e-2)
    assert vi4.evaluate(fine.u, [(0.5, 0.5)]) == pytest.approx(1.265319e-3, rel=1e-3)
    assert fine.von_mises().function_space.mesh is fine.mesh
