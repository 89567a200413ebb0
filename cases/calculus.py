"""Derivatives, norms and jumps of Functions on affine cells, from Basix alone: no form is compiled."""

from typing import NamedTuple

import basix
import numpy as np
from numpy.polynomial import polynomial


class Jet(NamedTuple):
    """Each array ends in the axes (cell, point), over the owned cells and then the ghosts."""

    x: np.ndarray
    value: np.ndarray
    gradient: np.ndarray
    hessian: np.ndarray


def affine_maps(domain):
    corners = domain.geometry.x[domain.geometry.dofmaps[0][:, :3], :2]
    return corners[:, 0], (corners[:, 1:] - corners[:, :1]).swapaxes(1, 2)


def jet(u, points):
    """A Function's derivatives at the same reference points of every cell."""
    space = u.function_space
    origins, jacobians = affine_maps(space.mesh)
    inverse = np.linalg.inv(jacobians)
    table = space.element.basix_element.tabulate(2, points)[..., 0]
    reference = u.x.array[space.dofmap.list] @ table.swapaxes(1, 2)

    def mapped(derivatives):
        return np.einsum("cai,a...cp->i...cp", inverse, derivatives)

    hessian = mapped(mapped(reference[[[3, 4], [4, 5]]]).swapaxes(0, 1))
    x = origins.T[..., None] + jacobians.swapaxes(0, 1) @ points.T
    return Jet(x, reference[0], mapped(reference[1:3]), hessian)


def inside(u):
    """The jet at quadrature points."""
    return jet(u, basix.make_quadrature(u.function_space.mesh.basix_cell(), 10)[0])


def at_vertices(u):
    return jet(u, basix.geometry(u.function_space.mesh.basix_cell()))


def norm(domain, values):
    """The L2 norm of values at the points of ``inside``."""
    owned = domain.topology.index_map(2).size_local
    areas = np.abs(np.linalg.det(affine_maps(domain)[1]))
    weights = areas[:, None] * basix.make_quadrature(domain.basix_cell(), 10)[1]
    return np.sqrt(domain.comm.allreduce((values**2 * weights)[..., :owned, :].sum()))


class Edges:
    """A Function at Gauss points of this rank's owned edges, from both sides. Arrays end in (edge, point).

    Attributes:
        first, second: The jets from the two cells, which are the same on the boundary.
        normal: It leaves the first cell.
    """

    def __init__(self, u):
        domain = u.function_space.mesh
        topology, cell = domain.topology, domain.basix_cell()
        topology.create_connectivity(1, 2)
        topology.create_connectivity(2, 1)
        along, self.weights = basix.make_quadrature(basix.CellType.interval, 9)
        along, self.weights = np.sort(along, axis=0), self.weights[along[:, 0].argsort()]
        ends = basix.geometry(cell)[np.array(basix.topology(cell)[1])]
        everywhere = jet(u, np.vstack([start + along * (end - start) for start, end in ends]))
        links, edges = topology.connectivity(1, 2), np.arange(topology.index_map(1).size_local)
        cells = links.array[[links.offsets[edges], links.offsets[edges + 1] - 1]]
        of_cells = topology.connectivity(2, 1).array.reshape(-1, len(ends))
        points = (of_cells[cells] == edges[:, None]).argmax(axis=2)[..., None] * len(along) + np.arange(
            len(along)
        )
        x = everywhere.x[:, cells[..., None], points]
        chords = x[..., -1] - x[..., 0]
        opposed = (chords[:, 0] * chords[:, 1]).sum(axis=0) < 0
        points[1, opposed] = points[1, opposed, ::-1]
        self.first, self.second = (
            Jet(*(part[..., side[:, None], chosen] for part in everywhere))
            for side, chosen in zip(cells, points, strict=True)
        )
        self.on_boundary = cells[0] == cells[1]
        normal = np.array([chords[1, 0], -chords[0, 0]]) / np.hypot(*chords[:, 0])
        outwards = x[:, 0, :, 0] - everywhere.x[:, cells[0]].mean(axis=2)
        self.normal = (normal * np.sign((normal * outwards).sum(axis=0)))[..., None]

    @property
    def slope(self):
        return (self.first.gradient * self.normal).sum(axis=0)


class Polynomial:
    """A random polynomial of the given total degree, or of that degree in each variable."""

    def __init__(self, degree, each_variable=False, seed=0):
        powers = np.arange(degree + 1)
        kept = each_variable | (powers[:, None] + powers <= degree)
        self.coefficients = np.random.default_rng(seed).uniform(-1, 1, kept.shape) * kept

    def __call__(self, x, dx=0, dy=0):
        derived = polynomial.polyder(polynomial.polyder(self.coefficients, dx, axis=0), dy, axis=1)
        return polynomial.polyval2d(x[0], x[1], derived)

    def gradient(self, x):
        return np.array([self(x, 1, 0), self(x, 0, 1)])

    def bilaplacian(self, x):
        return self(x, 4, 0) + 2 * self(x, 2, 2) + self(x, 0, 4)
