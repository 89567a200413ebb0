"""Meshes in one, two and three dimensions; for control, a closed form and a solid with a notch."""

from itertools import permutations

import basix.ufl
import numpy as np
from dolfinx import mesh

import dolfinx_vi4 as vi4
from cases.meshes import COMM, from_arrays

DIMENSIONS = {"interval": 1, "triangle": 2, "quadrilateral": 2, "tetrahedron": 3, "hexahedron": 3}
BETA = 0.01


def box_arrays(n, cell, keep=None, jitter=0.0):
    """The unit interval, square or cube, with the boxes of side 1/n at whose centres ``keep`` holds.

    Inner vertices move at random, by up to ``jitter`` times that side.
    """
    d = DIMENSIONS[cell]
    strides = (n + 1) ** np.arange(d)
    points, boxes = (np.indices((count,) * d).reshape(d, -1)[::-1] for count in (n + 1, n))
    if keep is not None:
        boxes = boxes[:, keep((boxes + 0.5) / n)]
    if cell in ("quadrilateral", "hexahedron"):
        pattern = [strides @ np.indices((2,) * d).reshape(d, -1)[::-1]]
    else:
        pattern = [np.cumsum([0, *steps]) for steps in permutations(strides)]
    points = points.T + np.random.default_rng(n).uniform(-jitter, jitter, points.T.shape) * (points.T % n > 0)
    return points / n, ((strides @ boxes)[:, None, None] + pattern).reshape(-1, len(pattern[0]))


def box(n, cell, low=0.0, jitter=0.0, comm=COMM):
    """(low, 1)ᵈ."""
    points, cells = box_arrays(n, cell, jitter=jitter)
    return from_arrays(low + (1 - low) * points, cells, cell, comm=comm)


def curved_box(n, cell, comm=COMM):
    """The unit box in quadratic cells, all of whose sides are bent."""
    points, corners = box_arrays(n, cell)
    linear, quadratic = (basix.ufl.element("Lagrange", cell, degree).basix_element for degree in (1, 2))
    nodes = linear.tabulate(0, quadratic.points)[0, ..., 0] @ points[corners]
    places, cells = np.unique(
        np.rint(2 * n * nodes).reshape(-1, points.shape[1]), axis=0, return_inverse=True
    )
    x = places / (2 * n)
    return from_arrays(
        x + 0.05 * np.sin(3 * np.roll(x, 1, axis=1)), cells.reshape(len(corners), -1), cell, 2, comm
    )


def notched_cube(n, cell="tetrahedron", comm=COMM) -> mesh.Mesh:
    """The unit cube, with a slot a quarter wide and a half deep across its top."""
    points, cells = box_arrays(n, cell, lambda x: (np.abs(x[0] - 0.5) > 0.125) | (x[2] < 0.5))
    return from_arrays(points, cells, cell, comm=comm)


def drilled_arrays(size):
    """Unstructured tetrahedra of that solid, with a hole under the slot. It needs Gmsh. Collective."""
    import gmsh

    arrays = None
    if COMM.rank == 0:
        gmsh.initialize(readConfigFiles=False, interruptible=False)
        gmsh.option.setNumber("General.Terminal", 0)
        gmsh.option.setNumber("Mesh.MeshSizeMin", size)
        gmsh.option.setNumber("Mesh.MeshSizeMax", size)
        shapes = gmsh.model.occ
        cube, slot = shapes.addBox(0, 0, 0, 1, 1, 1), shapes.addBox(0.375, 0, 0.5, 0.25, 1, 0.5)
        shapes.cut([(3, cube)], [(3, slot), (3, shapes.addCylinder(0, 0.5, 0.25, 1, 0, 0, 0.12))])
        shapes.synchronize()
        gmsh.model.mesh.generate(3)
        tags, coordinates, _ = gmsh.model.mesh.getNodes()
        used, cells = np.unique(gmsh.model.mesh.getElementsByType(4)[1], return_inverse=True)
        gmsh.finalize()
        order = np.argsort(tags)
        arrays = coordinates.reshape(-1, 3)[order[np.searchsorted(tags[order], used)]], cells.reshape(-1, 4)
    return COMM.bcast(arrays)


def solid_target(x):
    return np.sin(4 * np.pi * x[0] * x[1] * x[2]) + 1.5


def solid_control(domain, **changes) -> vi4.ControlProblem:
    """The paper's control problem, carried over to a solid."""
    return vi4.ControlProblem(domain, solid_target, **{"beta": 1e-4, "upper": 1} | changes)


class Radial:
    """On (−1, 1)ᵈ with y ≤ 0, the state −max(r² − ¼, 0)⁴ and the control Π cos(kxᵢ), plus any desired one.

    The adjoint −β Π cos(kxᵢ) meets Dirichlet conditions for k = π/2, and else Robin's, with k tan k.
    """

    def __init__(self, d, is_robin, desired=lambda x: 0 * x[0]):
        self.d, self.k, self.is_robin, self.desired = d, 1.0 if is_robin else np.pi / 2, is_robin, desired

    def state(self, x):
        return -(self._excess(x) ** 4)

    def control(self, x):
        return self.desired(x) - self.adjoint(x) / BETA

    def adjoint(self, x):
        return -BETA * np.cos(self.k * x[: self.d]).prod(axis=0)

    def problem(self, domain, **options):
        d, k = self.d, self.k

        def source(x):
            s = self._excess(x)
            return 8 * d * s**3 + 48 * s**2 * (s + 0.25) - self.control(x)

        def target(x):
            return self.state(x) - d * k**2 * self.adjoint(x) + (self._excess(x) == 0)

        def flux(x):
            return -8 * self._excess(x) ** 3 + k * np.tan(k) * self.state(x)

        if self.is_robin:
            options |= {"neumann": lambda x: x[0] > -2, "robin": k * np.tan(k), "flux": flux}
        else:
            options |= {"boundary_value": self.state}
        return vi4.ControlProblem(
            domain, target, beta=BETA, upper=0, source=source, desired_control=self.desired, **options
        )

    def _excess(self, x):
        return np.maximum((x[: self.d] ** 2).sum(axis=0) - 0.25, 0)
