"""Meshes of about 2n² triangles that are hard for a multigrid method, each in its own way."""

from collections.abc import Callable

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import mesh
from numpy.typing import ArrayLike
from scipy.spatial import Delaunay


def from_arrays(
    points: ArrayLike,
    cells: ArrayLike,
    cell: str = "triangle",
    degree: int = 1,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> mesh.Mesh:
    """A ghosted mesh from the arrays of rank 0. Points that no cell uses are left out."""
    used, cells = np.unique(np.array(cells, np.int64), return_inverse=True)
    points = np.array(points, float)
    points, cells = (points[used], cells) if comm.rank == 0 else (points[:0], cells[:0])
    domain = ufl.Mesh(basix.ufl.element("Lagrange", cell, degree, shape=(2,)))
    partitioner = mesh.create_cell_partitioner(mesh.GhostMode.shared_facet, 2)
    return mesh.create_mesh(comm, cells, domain, points, partitioner)


def square(n: int) -> mesh.Mesh:
    return mesh.create_unit_square(MPI.COMM_WORLD, n, n)


def stretched(n: int) -> mesh.Mesh:
    """The unit square in cells three times as wide as high."""
    columns = round(n / 3**0.5)
    return mesh.create_unit_square(MPI.COMM_WORLD, columns, 3 * columns)


def sheared(n: int) -> mesh.Mesh:
    """A parallelogram, sheared the way that flattens the triangles."""
    domain = square(n)
    domain.geometry.x[:, 0] += 0.5 * (domain.geometry.x[:, 1] - 0.5)
    return domain


def _rings(radii: np.ndarray, spacing: Callable[[float], float]) -> np.ndarray:
    """Points on circles round the origin, each circle turned at random."""
    rng = np.random.default_rng(0)
    circles = [np.zeros(1)]
    for radius in radii:
        count = round(2 * np.pi * radius / spacing(radius))
        circles.append(radius * np.exp(2j * np.pi * (np.arange(count) / count + rng.random())))
    points = np.concatenate(circles)
    return np.column_stack([points.real, points.imag])


def disc(n: int) -> mesh.Mesh:
    """A Delaunay mesh of the disc in the unit square."""
    rings = round(n / np.pi**0.5)
    points = 0.5 + _rings(np.arange(1, rings + 1) / (2 * rings), lambda _: 0.5 / rings)
    return from_arrays(points, Delaunay(points).simplices)


def graded(n: int) -> mesh.Mesh:
    """The same disc, in cells that grow steadily to 20 times the size of those at the centre."""
    rings = round(1.17 * n / np.pi**0.5 * 1.25)
    growth = np.log(20) / rings
    radii = 0.5 * np.expm1(growth * np.arange(1, rings + 1)) / 19
    points = 0.5 + _rings(radii, lambda radius: growth * (radius + 0.5 / 19))
    return from_arrays(points, Delaunay(points).simplices)


HOLES = np.array([[0.2, 0.2], [0.8, 0.25], [0.25, 0.8], [0.75, 0.75]])
HOLE_RADIUS = 0.08


def holes(n: int) -> mesh.Mesh:
    """A Delaunay mesh of the unit square, from jittered points, less four discs."""
    lattice = np.stack(np.meshgrid(*[np.linspace(0, 1, n + 1)] * 2), axis=-1)
    lattice[1:-1, 1:-1] += np.random.default_rng(0).uniform(-0.15 / n, 0.15 / n, (n - 1, n - 1, 2))
    lattice = lattice.reshape(-1, 2)

    def clearance(points: np.ndarray) -> np.ndarray:
        return np.linalg.norm(points[:, None] - HOLES, axis=2).min(axis=1) - HOLE_RADIUS

    rim = _rings(np.array([HOLE_RADIUS]), lambda _: 1 / n)[1:]
    points = np.vstack([lattice[clearance(lattice) > 0.6 / n], *(centre + rim for centre in HOLES)])
    cells = Delaunay(points).simplices
    return from_arrays(points, cells[clearance(points[cells].mean(axis=1)) > 0])


def slit(n: int) -> mesh.Mesh:
    """The unit square, cut from its left side to x = 0.4 along a line near y = 0.3."""
    index = np.arange((n + 1) ** 2).reshape(n + 1, n + 1)
    points = np.stack(np.meshgrid(*[np.linspace(0, 1, n + 1)] * 2), axis=-1).reshape(-1, 2)
    below, above = index[:-1].copy(), index[1:]
    row, length = round(0.3 * n) | 1, round(0.4 * n)
    below[row, :length] += len(points)
    corners = [(below[:, :-1], below[:, 1:], above[:, 1:]), (below[:, :-1], above[:, 1:], above[:, :-1])]
    cells = np.vstack([np.stack(triangle, axis=-1).reshape(-1, 3) for triangle in corners])
    return from_arrays(np.vstack([points, points]), cells)


def rectangle(columns: int, rows: int, width: float = 1.0, height: float = 1.0) -> mesh.Mesh:
    return mesh.create_rectangle(MPI.COMM_WORLD, [[0, 0], [width, height]], [columns, rows])


def lattice(xs: np.ndarray, ys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The points and triangles of a tensor-product mesh."""
    points = np.stack(np.meshgrid(xs, ys), axis=-1).reshape(-1, 2)
    corners = np.arange(len(points)).reshape(len(ys), -1)[:-1, :-1].reshape(-1, 1)
    above = len(xs)
    return points, np.vstack(
        [corners + np.array([0, 1, above + 1]), corners + np.array([0, above + 1, above])]
    )


def tensor_graded(n: int) -> mesh.Mesh:
    """The unit square, in columns and rows that widen steadily to 10 times the first."""
    lines = np.expm1(np.log(10) * np.linspace(0, 1, n + 1)) / 9
    return from_arrays(*lattice(lines, lines))


def random_points(n: int) -> mesh.Mesh:
    """A Delaunay mesh of uniformly random points in the unit square, with its slivers."""
    points = lattice(*[np.linspace(0, 1, n + 1)] * 2)[0]
    inside = np.all((points > 0) & (points < 1), axis=1)
    points[inside] = np.random.default_rng(0).uniform(0.3 / n, 1 - 0.3 / n, (inside.sum(), 2))
    return from_arrays(points, Delaunay(points).simplices)


def l_shape(n: int) -> mesh.Mesh:
    """(−1, 1)² without its lower right quarter, from n × n squares."""
    points, cells = lattice(*[np.linspace(-1, 1, n + 1)] * 2)
    x, y = points[cells].mean(axis=1).T
    return from_arrays(points, cells[(x < 0) | (y > 0)])


def refined(domain: mesh.Mesh, size: Callable[[np.ndarray], np.ndarray]) -> mesh.Mesh:
    """The mesh with edges halved until none is longer than ``size`` at its middle."""
    while True:
        domain.topology.create_connectivity(1, 2)
        edges = np.arange(domain.topology.index_map(1).size_local, dtype=np.int32)
        ends = domain.geometry.x[mesh.entities_to_geometry(domain, 1, edges)]
        long = edges[np.linalg.norm(ends[:, 1] - ends[:, 0], axis=1) > size(ends.mean(axis=1).T)]
        if not domain.comm.allreduce(len(long)):
            return domain
        partitioner = mesh.create_cell_partitioner(mesh.GhostMode.shared_facet, 2)
        domain = mesh.refine(domain, long, partitioner)[0]
