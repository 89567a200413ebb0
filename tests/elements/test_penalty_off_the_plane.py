"""The automatic penalty on bad intervals, tetrahedra and hexahedra, against dense eigenvalues."""

from mpi4py import MPI

import numpy as np
import pytest
import scipy.linalg
import ufl
from dolfinx import fem
from scipy.spatial import Delaunay

import dolfinx_vi4 as vi4
from cases import from_arrays
from cases.solids import box, box_arrays, curved_box

SELF = MPI.COMM_SELF


def slivers():
    points = np.random.default_rng(2).random((16, 3))
    return from_arrays(points, Delaunay(points).simplices, "tetrahedron", comm=SELF)


def mapped(n, cell, mapping):
    points, cells = box_arrays(n, cell, jitter=0.2)
    return from_arrays(mapping(points), cells, cell, comm=SELF)


MESHES = {
    "graded intervals": lambda: mapped(6, "interval", lambda x: x**4),
    "slivers": slivers,
    "stretched": lambda: mapped(2, "tetrahedron", lambda x: 1e-6 * x * [1, 0.2, 0.03]),
    "curved tetrahedra": lambda: curved_box(1, "tetrahedron", SELF),
    "hexahedra": lambda: box(2, "hexahedron", jitter=0.35, comm=SELF),
}


@pytest.mark.study
@pytest.mark.parametrize(
    ("name", "degree", "poisson"),
    [
        ("slivers", 2, 0.3),
        ("graded intervals", 4, 0.3),
        ("slivers", 2, -0.45),
        ("stretched", 2, 1.0),
        ("curved tetrahedra", 2, 0.3),
        ("hexahedra", 2, 0.3),
    ],
)
def test_it_keeps_half_of_the_energy_and_a_twentieth_of_it_would_not_do(name, degree, poisson):
    domain = MESHES[name]()
    space = fem.functionspace(domain, ("Lagrange", degree))
    u, v, ratio = ufl.TrialFunction(space), ufl.TestFunction(space), fem.Constant(domain, poisson)
    a = vi4.c0ip_form(u, v, poisson=ratio, clamped=ufl.ds)
    form, (strength,) = fem.form(a), a.coefficients()

    def assembled(share):
        kept = strength.x.array.copy()
        strength.x.array[:] *= share
        matrix = fem.assemble_matrix(form).to_dense()
        strength.x.array[:] = kept
        return matrix[1:, 1:]  # one fixed value stops the constant

    cells = fem.assemble_matrix(fem.form(vi4.hessian_form(u, v, poisson=ratio))).to_dense()[1:, 1:]
    matrix = assembled(1)
    scale = np.outer(*[np.diag(matrix) ** -0.5] * 2)
    excess, weak = (scipy.linalg.eigvalsh(scale * each)[0] for each in (matrix - cells / 2, assembled(0.05)))
    assert excess > -1e-12
    assert weak < -1e-6
