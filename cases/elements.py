"""Elements with the meshes that suit them, placed anywhere in the plane."""

from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import fem

import dolfinx_vi4 as vi4
from cases import COMM, from_arrays, perturbed_square, square

ELEMENTS = {
    "P2": vi4.C0IP(2),
    "P3": vi4.C0IP(3),
    "Q2": vi4.C0IP(2),
    "Morley": vi4.Morley(),
    "Argyris": vi4.Argyris(),
    "BFS": vi4.BognerFoxSchmit(),
}
with_derivatives = pytest.mark.parametrize("name", ["Morley", "Argyris", "BFS"])


def cell_of(name):
    return "quadrilateral" if name in ("Q2", "BFS") else "triangle"


def distorted(name, n, seed=0, comm=COMM):
    """The unit square in perturbed triangles, or in rectangles of many widths and heights."""
    if cell_of(name) == "triangle":
        return perturbed_square(n, seed, comm=comm)
    domain = square(n, "quadrilateral", comm=comm)
    for axis, widths in enumerate(np.random.default_rng(seed).uniform(1, 3, (2, n))):
        lines = np.cumsum([0, *widths])
        domain.geometry.x[:, axis] = (lines / lines[-1])[np.rint(domain.geometry.x[:, axis] * n).astype(int)]
    return domain


def second_order(name, bulge):
    """The distorted square with quadratic geometry, its top side raised into a parabola."""
    first = distorted(name, 4, comm=MPI.COMM_SELF)
    space = fem.functionspace(first, ("Lagrange", 2))
    points = space.tabulate_dof_coordinates()[:, :2]
    points[:, 1] += bulge * np.isclose(points[:, 1], 1) * points[:, 0] * (1 - points[:, 0])
    return from_arrays(points, space.dofmap.list, cell_of(name), degree=2)


@dataclass(frozen=True)
class Frame:
    """The map from the unit square to where it is put: sheared, turned, scaled, then shifted."""

    angle: float = 0
    shear: float = 0
    scale: float = 1
    shift: float = 0

    @property
    def matrix(self):
        cos, sin = np.cos(self.angle), np.sin(self.angle)
        return self.scale * np.array([[cos, -sin], [sin, cos]]) @ [[1, self.shear], [0, 1]]

    def place(self, domain):
        domain.geometry.x[:, :2] = domain.geometry.x[:, :2] @ self.matrix.T + self.shift
        return domain

    def local(self, x):
        return np.tensordot(np.linalg.inv(self.matrix), x[:2] - self.shift, 1)

    def line(self, axis, *levels):
        """A marker for the lines of the unit square on which a coordinate has one of the ``levels``."""
        return lambda x: np.any([np.abs(self.local(x)[axis] - level) < 1e-5 for level in levels], axis=0)

    def normal(self, x):
        """The outward normal of the nearest side, and so of only one of the two at a corner."""
        s, t = self.local(x)
        inwards = np.linalg.inv(self.matrix)
        inwards /= np.linalg.norm(inwards, axis=1, keepdims=True)
        return np.moveaxis(np.vstack([-inwards, inwards])[np.argmin([s, t, 1 - s, 1 - t], axis=0)], -1, 0)

    def clamped_to(self, shape, where=None):
        return vi4.Clamped(where, shape, lambda x: (shape.gradient(x) * self.normal(x)).sum(axis=0))


#: Each element, with the cells that suit it.
BY_NAME = {
    "P2": (vi4.C0IP(2), "triangle"),
    "P3": (vi4.C0IP(3), "triangle"),
    "Q2": (vi4.C0IP(2), "quadrilateral"),
    "Morley": (vi4.Morley(), "triangle"),
    "Argyris": (vi4.Argyris(), "triangle"),
    "BFS": (vi4.BognerFoxSchmit(), "quadrilateral"),
}
